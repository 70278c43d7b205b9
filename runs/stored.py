"""Results read back from their run folders, and their reports drawn again."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import fields
from datetime import date
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from stackgrid.errors import InputError
from stackgrid.market.outcome import Outcome
from stackgrid.market.ties import Ties
from stackgrid.market.verification import Verification
from stackgrid.report.days import days_verdict
from stackgrid.report.page import render, report_of
from stackgrid.report.record import RunRecord
from stackgrid.runs.days_folder import KIND, copy_days, on_run_steps, stored_days, summed
from stackgrid.runs.folder import REPORT, SCRATCH, read_record
from stackgrid.runs.result import Result, selling_prices
from stackgrid.runs.settings import Settings
from stackgrid.runs.storable import Storable, unpack
from stackgrid.runs.tables import outcome_of
from stackgrid.scenarios.case import Case


def open_run(folder: str | Path) -> "Result | StoredResult":
    """Return the result that a run folder holds.

    Opening runs no code. Using `.case`, as a replay does, runs the plug-in files that the folder holds.

    Args:
        folder: The run folder, or its summary, manifest or report.

    Returns:
        A `Result` for a run, a `RunOfDays` for a simulation, and otherwise a `StoredResult`.

    Examples:
        >>> folder = stackgrid.run("time-of-use", method="fixed", verify=False).save("first")
        >>> stackgrid.open_run(folder).summary["method"]
        'fixed'
    """
    return _reopened(summed(read_record(Path(folder).expanduser().absolute())))


def _reopened(record: RunRecord) -> "StoredResult":
    kinds: dict[str, type[StoredResult]] = {"run": ReopenedResult, KIND: RunOfDays}
    return kinds.get(record.kind, StoredResult)(record)


class StoredResult(Storable):
    """What `open_run` returns for a study of any kind: its `summary`, its `tables`, `plot()` and `save()`.

    Each table is also an attribute. A sweep has its `results`, and a comparison its `runs`.
    """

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

    @property
    def results(self) -> tuple[Result, ...]:
        """The runs of a sweep, a comparison or a reproduced study, in the order of `summary["runs"]`."""
        if "runs" not in self._stored.summary:
            raise AttributeError("results")
        return tuple(part for part in self.parts.values() if isinstance(part, Result))

    @property
    def runs(self) -> Mapping[str, Result]:
        """The runs of a comparison, by label."""
        if self.kind != "comparison":
            raise AttributeError("runs")
        return {run["label"]: result for run, result in zip(self._stored.summary["runs"], self.results, strict=True)}

    @property
    def warnings(self) -> list[str]:
        """The warnings that belong with these figures."""
        return list(self._stored.summary.get("warnings", ()))

    def _record(self) -> RunRecord:
        return self._stored

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.tables})

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.tables:
            return self.tables[name].copy()
        raise AttributeError(f"A stored {vars(self).get('kind')} has no attribute {name!r}.")

    def __repr__(self) -> str:
        return f"<Stored {self.kind} of {self._stored.case['name']}, with the tables {', '.join(self.tables)}>"


class ReopenedResult(StoredResult, Result):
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

    __repr__ = Result.__repr__


_JOINED = ("prices", "exchange", "dispatch")  # the tables that a run of days joins from those of its days


class RunOfDays(StoredResult):
    """A run of days: its `summary`, the tables `days`, `steps`, `storage`, `bills` and `followers`, and each `day()`.

    `prices`, `exchange` and `dispatch` are those of a run, over all the days.
    """

    def __init__(self, record: RunRecord, keeper: Any = None) -> None:
        """`keeper` holds a temporary folder in being."""
        super().__init__(record)
        assert record.folder
        self.folder, self._keeper = record.folder, keeper
        self._days = list(stored_days(record.folder, record.about["run"]))[: len(record.summary["days"])]

    def day(self, which: int | str | date) -> Result:
        """Return one day as a run.

        Args:
            which: Its date, or its number from 1.

        Returns:
            That day's `Result`.
        """
        named = {path.name: path for path in self._days} | {str(n): path for n, path in enumerate(self._days, 1)}
        if (path := named.get(str(which)[:10])) is None:
            held = f"from {self._days[0].name} to {self._days[-1].name}" if self._days else "none"
            raise InputError(f"The run has no day {which}. Its days are {held}.")
        result = ReopenedResult(read_record(path))
        vars(result)["_keeper"] = self._keeper
        return result

    @property
    def sell_prices(self) -> pd.DataFrame:
        """What a follower is paid for what it feeds in, in each step. Without `tariff.sell`, it is the buying price."""
        return selling_prices(self.prices, self._stored.summary["days"])

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_JOINED})

    def __getattr__(self, name: str) -> Any:
        if name not in _JOINED:
            return super().__getattr__(name)
        firsts = accumulate((day["steps"] for day in self._stored.summary["days"]), initial=0)
        tables = (read_record(path, only=[name]).tables[name] for path in self._days)
        whole = pd.concat(map(on_run_steps, tables, firsts))
        return whole.sort_index(axis=1) if name == "dispatch" else whole

    def save(self, folder: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write a copy of the run folder, with every day.

        Args:
            folder: A new or empty folder. The default is a fresh one under `results/`.
            overwrite: Whether an earlier run folder there may be replaced.

        Returns:
            The folder's path.
        """
        return copy_days(self._stored, self._days, folder, overwrite)

    def __repr__(self) -> str:
        return f"<Run of days of {self._stored.summary['case']}. {days_verdict(self._stored.summary)}>"


def _filled(made: Any, given: Mapping[str, Any]) -> Any:
    """A dataclass from those of `given` that it knows: a later release may have stored more."""
    return made(**{field.name: given[field.name] for field in fields(made) if field.name in given})


def redraw(folder: Path) -> tuple[Path, str]:
    """Replace a run folder's report. Returns its path and its verdict."""
    record = summed(read_record(folder))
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
        with TemporaryDirectory(prefix=SCRATCH, dir=record.folder) as scratch:
            (Path(scratch) / REPORT).write_text(page, encoding="utf-8")
            (Path(scratch) / REPORT).replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error
    return path, report.verdict
