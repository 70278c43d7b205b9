"""A run folder, read back as a record. Nothing in the folder is run."""

import codecs
import csv
import json
from collections.abc import Callable, Container
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar

from stackgrid.errors import InputError, listing, warn
from stackgrid.report.record import FORMAT, RunRecord
from stackgrid.runs.folder.placing import MANIFEST, REPORT, is_run_folder
from stackgrid.runs.folder.tables import from_csv
from stackgrid.runs.folder.transcript import StoredTranscript
from stackgrid.runs.folder.writing import CASE, SUMMARY, checksum
from stackgrid.scenarios.casefile import load_toml

T = TypeVar("T")
_RUN_KEYS = ("status", "leader_profit", "leader_cost", "total_cost", "rounds", "seconds", "units", "verification")
_STRUCTURE = ("format", "kind", "files", "tables", "plugins", "parts", "transcript")


def read_record(path: str | Path) -> RunRecord:
    """`path` is a run folder, or its summary, manifest or report."""
    folder = Path(path).expanduser()
    if folder.name in (MANIFEST, SUMMARY, REPORT) and not folder.is_dir():
        folder = folder.parent
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name a run folder, such as one under results/.")
    if not (folder / MANIFEST).exists() and not (folder / SUMMARY).exists():
        inside = sorted(str(entry) for entry in folder.iterdir() if is_run_folder(entry))
        remedy = f"It holds the run folders {listing(inside, most=3)}." if inside else f"It has no {MANIFEST}."
        raise InputError(f"{folder} is not a run folder. {remedy}")
    return _Reader(folder).record()


class _Reader:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._sums: dict[str, str | None] = {}

    def record(self) -> RunRecord:
        manifest = self._parse(MANIFEST, self._versioned)
        try:
            self._sums = dict(manifest["files"])
            stored = manifest.get("transcript")
            record = RunRecord(
                manifest["kind"],
                self._parse(SUMMARY, self._versioned),
                {
                    name: self._parse(f"{name}.csv", partial(from_csv, layout=v))
                    for name, v in manifest["tables"].items()
                },
                self._parse(CASE, lambda text: load_toml(text, str(self._folder / CASE))),
                {key: value for key, value in manifest.items() if key not in _STRUCTURE},
                {name: _Reader(self._path(name)).record() for name in manifest["parts"]},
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
            self._check(MANIFEST, record.tables, ("prices", "exchange", "dispatch", "followers", "history"))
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
