"""A sweep's finished points, kept so that it can resume after an interruption, an error or a crash."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from stackgrid import __version__
from stackgrid.errors import InputError
from stackgrid.runs.folder.packing import pack
from stackgrid.runs.folder.placing import MANIFEST, RESULTS, check_free, safe_name
from stackgrid.runs.folder.writing import SUMMARY, write_record
from stackgrid.runs.reopening import open_run
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Settings
from stackgrid.runs.storable import Storable
from stackgrid.scenarios.case import Case


def identify(case: Case, settings: Settings) -> str:
    """A hash of all that a result depends on. A class with no file cannot be hashed, so its points never resume."""
    tables, plugins, fileless = pack(case)
    chosen = settings.method, settings.verify, settings.time_limit, settings.seed
    text = json.dumps([__version__, tables, plugins, chosen], default=str)
    return uuid4().hex if fileless else hashlib.sha256(text.encode()).hexdigest()[:32]


class Journal:
    """Points wait in a hidden folder beside the run folder until that is written.

    An earlier sweep in `out` is carried on if all its points belong to this one, since nothing is then lost.
    Without `out`, an interrupted one under `results/` is.
    """

    def __init__(self, name: str, keys: Sequence[str], out: str | Path | None, overwrite: bool) -> None:
        self._keys, self._afresh = set(keys), overwrite
        self._out = None if out is None else Path(out).expanduser()
        beside = RESULTS / f"{name}-sweep" if self._out is None else self._out.resolve()
        self._waiting = beside.parent / f".{safe_name(beside.name)}-unfinished"
        if self._out is None and not overwrite:
            earlier = sorted(RESULTS.glob("*-sweep-*"), reverse=True)
            self._out = next((folder for folder in earlier if self._points(folder) and _is_unfinished(folder)), None)
        self._earlier = [] if overwrite or self._out is None else self._points(self._out)
        check_free(self._out, overwrite or bool(self._earlier))

    def finished(self) -> dict[str, Result]:
        folders = {} if self._afresh else {key: self._waiting / key for key in self._keys}
        if self._out:
            folders |= {key: self._out / "runs" / str(number) for number, key in enumerate(self._earlier, 1)}
        found = {}
        for key, folder in folders.items():
            with suppress(InputError):  # a missing or damaged point is solved again
                found[key] = open_run(folder) if folder.is_dir() else None
        return {key: result for key, result in found.items() if result is not None}

    def keep(self, key: str, result: Result) -> None:
        try:
            self._waiting.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._waiting) as scratch:
                write_record(result._record(), Path(scratch) / key)
                shutil.rmtree(self._waiting / key, ignore_errors=True)
                (Path(scratch) / key).rename(self._waiting / key)
        except OSError as error:
            raise InputError(f"{self._waiting} cannot be written: {error.strerror}. Choose another folder.") from error

    def close(self, sweep: Storable) -> Path:
        """Write the run folder, which now holds every point."""
        folder = sweep.save(self._out, overwrite=self._afresh or bool(self._earlier))
        for key in self._keys:
            shutil.rmtree(self._waiting / key, ignore_errors=True)
        with suppress(OSError):
            self._waiting.rmdir()
        return folder

    def _points(self, folder: Path) -> list[str]:
        points = _read(folder / MANIFEST).get("points")
        return points if isinstance(points, list) and self._keys.issuperset(map(str, points)) else []


def _is_unfinished(folder: Path) -> bool:
    return bool(_read(folder / SUMMARY).get("status") == "interrupted")


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
