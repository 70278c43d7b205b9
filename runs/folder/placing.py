"""Where a run folder goes, and how it gets there in one piece."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from datetime import datetime
from itertools import count
from pathlib import Path

from stackgrid.errors import InputError, listing

MANIFEST = "manifest.json"
REPORT = "report.html"
RESULTS = Path("results")
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "__pycache__"}


def is_run_folder(path: str | Path) -> bool:
    """Whether `path` was written as a run folder, sound or not."""
    try:
        return b'"stackgrid"' in (Path(path) / MANIFEST).read_bytes()
    except (OSError, ValueError):
        return False


def safe_name(name: str) -> str:
    """`name` as part of a file's name, on any system."""
    return re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "case"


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
    held = (path for path in target.rglob("*") if not path.is_dir() and _LITTER.isdisjoint(path.parts[-2:]))
    if added := sorted(str(path.relative_to(target)) for path in held if path not in own):
        raise InputError(
            f"{target} also holds {listing(added, most=5)}, which replacing it would lose. "
            "Move them out, or name another folder."
        )


def _own_files(folder: Path) -> set[Path]:
    manifest = json.loads((folder / MANIFEST).read_bytes())
    own = {folder / name for name in (MANIFEST, REPORT, *manifest["files"])}
    return own.union(*(_own_files(folder / part) for part in manifest["parts"] if is_run_folder(folder / part)))


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.name not in _LITTER]


def place(fill: Callable[[Path], None], folder: str | Path | None, overwrite: bool, name: str) -> Path:
    """Let `fill` write into a hidden folder, and then move that to `folder`, or to a fresh one called after `name`."""
    check_free(folder, overwrite)
    target = None if folder is None else Path(folder).expanduser()
    beside = RESULTS if target is None else target if target.is_dir() else target.parent
    try:
        beside.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=beside) as scratch:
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
    old = sorted((path for path in _entries(target) if path.name != scratch.name), key=lambda p: p.name != MANIFEST)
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
