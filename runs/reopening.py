"""Results read back from their run folders."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from stackgrid.errors import InputError
from stackgrid.market.outcome import Outcome
from stackgrid.market.ties import Ties
from stackgrid.market.verification import Verification
from stackgrid.report.page import render, report_of
from stackgrid.report.record import RunRecord
from stackgrid.runs.folder.packing import unpack
from stackgrid.runs.folder.placing import REPORT
from stackgrid.runs.folder.reading import read_record
from stackgrid.runs.frames import outcome_of
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Settings
from stackgrid.runs.storable import Storable
from stackgrid.scenarios.case import Case


def open_run(folder: str | Path) -> Any:
    """Open a run folder. A run comes back as a `Result`; any other kind with its `summary`, tables and `plot()`.

    Opening runs no code. Using `.case`, as a replay does, runs the plug-in files that the folder holds.
    """
    return _reopened(read_record(Path(folder).expanduser().absolute()))


def _reopened(record: RunRecord) -> "Reopened":
    return (ReopenedResult if record.kind == "run" else Reopened)(record)


class Reopened(Storable):
    """A stored result of any kind. Each of its tables is also an attribute."""

    _stored: RunRecord

    def __init__(self, record: RunRecord) -> None:
        vars(self).update(_stored=record, kind=record.kind)

    @property
    def summary(self) -> dict[str, Any]:
        return deepcopy(self._stored.summary)

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return self._stored.tables

    @cached_property
    def case(self) -> Case:
        return unpack(self._stored)

    @cached_property
    def parts(self) -> dict[str, Storable]:
        return {path: _reopened(part) for path, part in self._stored.parts.items()}

    def _record(self) -> RunRecord:
        return self._stored

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.tables:
            return self.tables[name].copy()
        raise AttributeError(f"A stored {vars(self).get('kind')} has no attribute {name!r}.")

    def __repr__(self) -> str:
        return f"<Stored {self.kind} of {self._stored.case['name']}, with the tables {', '.join(self.tables)}>"


class ReopenedResult(Reopened, Result):
    def __init__(self, record: RunRecord) -> None:
        super().__init__(record)
        summary, parts = record.summary, self.parts
        extra = ["uncertainty", "fixed", "series", *([] if record.under("scenarios") else ["scenarios"])]
        vars(self).update(
            settings=_filled(Settings, record.about["settings"]),
            verification=_filled(Verification, summary["verification"]),
            seconds=summary["seconds"],
            replay=parts.get("replay"),
            scenarios=tuple(part for path, part in parts.items() if path.startswith("scenarios/")),
            probability=summary.get("probability"),
            ties=_filled(Ties, summary["ties"]) if "ties" in summary else None,
            uncertainty={key: summary[key] for key in extra if key in summary},
        )

    @cached_property
    def outcome(self) -> Outcome:
        return outcome_of(self._stored)

    @property
    def cautions(self) -> list[str]:
        return list(self._stored.summary.get("warnings", ()))

    __repr__ = Result.__repr__


def _filled(made: Any, given: Mapping[str, Any]) -> Any:
    """A dataclass from those of `given` that it knows: a later release may have stored more."""
    return made(**{field.name: given[field.name] for field in fields(made) if field.name in given})


def redraw(folder: Path) -> tuple[Path, str]:
    """Replace a run folder's report. Returns its path and its verdict."""
    record = read_record(folder)
    assert record.folder is not None
    try:
        report = report_of(record)
        page = render(record, report)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{record.folder} cannot be drawn, and may be damaged: {error!r:.200}") from error
    path = record.folder / REPORT
    try:
        with TemporaryDirectory(prefix=".writing-", dir=record.folder) as scratch:
            (Path(scratch) / REPORT).write_text(page, encoding="utf-8")
            (Path(scratch) / REPORT).replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error
    return path, report.verdict
