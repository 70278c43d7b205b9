"""Run folders: written whole or not at all, and read back without running any of their code."""

import codecs
import csv
import gzip
import json
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Sized
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any, TextIO, TypeVar

import tomli_w

from stackgrid.errors import InputError, listing, warn
from stackgrid.market.wire import dumps, loads
from stackgrid.report.record import FORMAT, RunRecord
from stackgrid.runs.tables import from_csv, to_csv
from stackgrid.scenarios.casefile import load_toml

MANIFEST = "manifest.json"
REPORT = "report.html"
RESULTS = Path("results")
DAYS = "days"
DAYS_TABLES = ("days", "steps", "storage", "bills", "followers")
SCRATCH = ".writing-"
"""How the name of a folder begins in which files wait until they are whole. A killed process leaves it behind."""
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "__pycache__"}

TRANSCRIPT_FORMAT = 1
MOST_UNCOMPRESSED = 20_000  # messages, or about 10 MB

SUMMARY = "summary.json"
CASE = "case.toml"

T = TypeVar("T")
_RUN_KEYS = ("status", "leader_profit", "leader_cost", "total_cost", "rounds", "seconds", "units", "verification")
_STRUCTURE = ("format", "kind", "files", "tables", "plugins", "parts", "transcript")


def is_run_folder(path: str | Path) -> bool:
    """Whether `path` was written as a run folder, sound or not."""
    try:
        return b'"stackgrid"' in (Path(path) / MANIFEST).read_bytes()
    except (OSError, ValueError):
        return False


def safe_name(name: str, most: int = 40) -> str:
    """`name` as part of a file's name, on any system."""
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:most] or "case"


def check_free(folder: str | Path | None, overwrite: bool = False) -> None:
    """Refuse a place where a run folder could not be written, or not without losing something."""
    target = RESULTS if folder is None else Path(folder).expanduser()
    try:
        nearest = next(path for path in (target, *target.absolute().parents) if path.exists() or path.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"{target} cannot be a run folder, because {nearest} is a file. Choose another folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{target} cannot be written: {nearest} is read-only. Choose another folder.")
        if folder is not None and nearest is target and _entries(target):
            _check_replaceable(target, overwrite)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}. Choose another folder.") from error


def _check_replaceable(target: Path, overwrite: bool) -> None:
    if not is_run_folder(target):
        raise InputError(f"{target} is not empty, and is not a run folder. Name a new or an empty folder.")
    if not overwrite:
        raise InputError(f"{target} already holds a run. Name another folder, or replace it with --overwrite.")
    try:
        own = _own_files(target)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{target} is damaged, so it is not replaced. Delete it, or name another folder.") from error
    held = [path for entry in _entries(target) for path in (entry, *entry.rglob("*")) if not path.is_dir()]
    held = [path for path in held if _LITTER.isdisjoint(path.parts[-2:])]
    if added := sorted(str(path.relative_to(target)) for path in held if path not in own):
        raise InputError(
            f"{target} also holds {listing(added, most=5)}, which replacing it would lose. "
            "Move them out, or name another folder."
        )


def _own_files(folder: Path) -> set[Path]:
    manifest = json.loads((folder / MANIFEST).read_bytes())
    own = {folder / name for name in (MANIFEST, REPORT, *manifest["files"])}
    parts = [folder / part for part in manifest["parts"]]
    if "run" in manifest:  # a run of days, whose manifest lists neither its days nor, while it is open, its tables
        parts += (folder / DAYS).glob("*")
        own |= {folder / f"{name}.csv" for name in DAYS_TABLES}
    return own.union(*map(_own_files, filter(is_run_folder, parts)))


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.name not in _LITTER and not path.name.startswith(SCRATCH)]


def place(fill: Callable[[Path], None], folder: str | Path | None, overwrite: bool, name: str) -> Path:
    """Let `fill` write into a hidden folder, and then move that to `folder`, or to a fresh one called after `name`."""
    check_free(folder, overwrite)
    target = None if folder is None else Path(folder).expanduser()
    beside = RESULTS if target is None else target if target.is_dir() else target.parent
    try:
        beside.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=beside) as scratch:
            written = Path(scratch) / "new"
            written.mkdir()
            fill(written)
            if target is None:
                return _move_to_fresh(written, name)
            if target == beside:
                _swap(written, target)
            else:
                written.rename(target)
            return target
    except OSError as error:
        raise InputError(f"{target or RESULTS} cannot be written: {error.strerror or error}.") from error


def _move_to_fresh(written: Path, name: str) -> Path:
    stem = f"{safe_name(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    for number in count(1):
        target = RESULTS / (stem if number == 1 else f"{stem}-{number}")
        try:
            if not target.exists():
                return written.rename(target)
        except OSError:
            if not target.exists():  # otherwise another run took the name first
                raise
    raise AssertionError


def _swap(written: Path, target: Path) -> None:
    """Exchange the contents of a folder that must stay, since it may be the working folder or a mount point.

    The manifest leaves first and arrives last, so that no mixture of two runs ever counts as a run folder.
    """
    scratch = written.parent
    old = sorted(_entries(target), key=lambda path: path.name != MANIFEST)
    new = sorted(written.iterdir(), key=lambda path: path.name == MANIFEST)
    (scratch / "old").mkdir()
    moves = [(path, scratch / "old" / path.name) for path in old] + [(path, target / path.name) for path in new]
    done = []
    try:
        for source, destination in moves:
            source.rename(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            shutil.move(destination, source)
        raise


def write_transcript(messages: Iterable[Any], folder: Path) -> str:
    """Returns the file's name."""
    assert isinstance(messages, Sized)
    path = folder / ("transcript.jsonl.gz" if len(messages) > MOST_UNCOMPRESSED else "transcript.jsonl")
    with _open(path, "w") as file:
        file.write(json.dumps({"format": TRANSCRIPT_FORMAT, "messages": len(messages)}) + "\n")
        file.writelines(dumps(message) + "\n" for message in messages)
    return path.name


@dataclass(frozen=True)
class StoredTranscript:
    """Reads its messages one at a time, each time that it is iterated."""

    path: Path
    length: int

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        read = 0
        try:
            with _open(self.path, "r") as file:
                file.readline()
                for line in filter(str.strip, file):
                    yield loads(line)
                    read += 1
        except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path} is damaged at message {read + 1}: {error}") from error
        if read != self.length:
            raise InputError(f"{self.path} is damaged: it holds {read} of {self.length} messages.")


def _open(path: Path, mode: Any) -> TextIO:
    encoding = "utf-8-sig" if mode == "r" else "utf-8"
    file: Any = gzip.open(path, mode + "t", 1, encoding) if path.suffix == ".gz" else path.open(mode, encoding=encoding)  # noqa: SIM115
    return file  # type: ignore[no-any-return]


def write_record(record: RunRecord, folder: Path) -> None:
    """Fill an empty folder with everything but the report."""
    texts, layouts = {SUMMARY: _json(record.summary), CASE: tomli_w.dumps(record.case)}, {}
    for name, table in record.tables.items():
        texts[f"{name}.csv"], layouts[name] = to_csv(table)
    contents = {name: text.encode() for name, text in texts.items()} | dict(record.plugins)
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    files: dict[str, str | None] = {name: checksum(content) for name, content in contents.items()}
    manifest = {"format": FORMAT, "kind": record.kind, **record.about}
    manifest |= {"files": files, "tables": layouts, "plugins": list(record.plugins), "parts": list(record.parts)}
    if isinstance(record.transcript, Sized) and len(record.transcript):
        name = write_transcript(record.transcript, folder)
        files[name], manifest["transcript"] = None, {"file": name, "messages": len(record.transcript)}
    for name, part in record.parts.items():
        write_record(part, folder / name)
    (folder / MANIFEST).write_bytes(_json(manifest).encode())


def checksum(content: bytes) -> str:
    """CRC-32 of a text, whatever its line ends: version control may change those."""
    return format(zlib.crc32(content.replace(b"\r", b"").strip()), "08x")


def _json(value: Any) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False, default=str) + "\n"


def read_record(path: str | Path, only: Container[str] | None = None) -> RunRecord:
    """`path` is a run folder, or its summary, manifest or report. With `only`, it has those tables and no parts."""
    folder = Path(path).expanduser()
    if folder.name in (MANIFEST, SUMMARY, REPORT) and not folder.is_dir():
        folder = folder.parent
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name a run folder, such as one under results/.")
    if not (folder / MANIFEST).exists() and not (folder / SUMMARY).exists():
        inside = sorted(str(entry) for entry in folder.iterdir() if is_run_folder(entry))
        remedy = f"It holds the run folders {listing(inside, most=3)}." if inside else f"It has no {MANIFEST}."
        raise InputError(f"{folder} is not a run folder. {remedy}")
    return _Reader(folder).record(only)


class _Reader:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._sums: dict[str, str | None] = {}

    def record(self, only: Container[str] | None = None) -> RunRecord:
        manifest = self._parse(MANIFEST, self._versioned)
        try:
            self._sums = {} if manifest.get("open") else dict(manifest["files"])  # a run of days may be rewriting them
            stored = manifest.get("transcript")
            record = RunRecord(
                manifest["kind"],
                self._parse(SUMMARY, self._versioned),
                {
                    name: self._parse(f"{name}.csv", partial(from_csv, layout=v))
                    for name, v in manifest["tables"].items()
                    if only is None or name in only
                },
                self._parse(CASE, lambda text: load_toml(text, str(self._folder / CASE))),
                {key: value for key, value in manifest.items() if key not in _STRUCTURE},
                {name: _Reader(self._path(name)).record() for name in manifest["parts"] if only is None},
                {name: self._content(name) for name in manifest["plugins"]},
                StoredTranscript(self._path(stored["file"]).absolute(), stored["messages"]) if stored else (),
                self._folder,
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise self._damaged(f"{MANIFEST} lacks an entry or has a wrong one ({error})") from error
        self._check(MANIFEST, record.about, ("created", "settings", "versions"))
        self._check(CASE, record.case, ("name", "units", "horizon", "leader", "followers"))
        if record.kind == "run":
            self._check(SUMMARY, record.summary, _RUN_KEYS)
            self._check(MANIFEST, manifest["tables"], ("prices", "exchange", "dispatch", "followers", "history"))
        return record

    def _check(self, name: str, found: Container[str], keys: tuple[str, ...]) -> None:
        if missing := [key for key in keys if key not in found]:
            raise self._damaged(f"{name} lacks {listing(missing)}")

    def _versioned(self, text: str) -> dict[str, Any]:
        found = json.loads(text)
        if not isinstance(found, dict) or not isinstance(version := found.get("format", FORMAT), int):
            raise ValueError("it is not the JSON object that was written")
        if version > FORMAT:
            raise InputError(
                f"{self._folder} has format {version}, but this version of Stackgrid reads run folders up to "
                f"format {FORMAT}. Upgrade Stackgrid."
            )
        return found

    def _parse(self, name: str, parse: Callable[[str], T]) -> T:
        content = self._content(name)
        try:
            parsed = parse(content.decode())
        except InputError:
            raise
        except (ValueError, csv.Error) as error:
            raise self._damaged(f"{name} cannot be read: {str(error).splitlines()[0]}") from error
        if self._sums.get(name) not in (None, checksum(content)):
            warn(f"{self._folder / name} has been changed since the run, and may no longer agree with the rest.")
        return parsed

    def _content(self, name: str) -> bytes:
        try:
            return self._path(name).read_bytes().removeprefix(codecs.BOM_UTF8)
        except FileNotFoundError as error:
            raise self._damaged(f"{name} is missing") from error
        except OSError as error:
            raise InputError(f"{self._folder / name} cannot be read: {error.strerror}.") from error

    def _path(self, name: str) -> Path:
        relative = PureWindowsPath(name)  # which knows both separators, and drives
        if relative.anchor or not relative.parts or ".." in relative.parts:
            raise self._damaged(f"{MANIFEST} names {name!r}, which is not inside it")
        return self._folder / name

    def _damaged(self, fault: str) -> InputError:
        return InputError(f"The run folder {self._folder} is damaged: {fault}. Restore it, or run the case again.")
