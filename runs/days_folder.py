"""The run folder of a run of days, which grows day by day, and the totals and tables that are summed from it.

Each day is a run folder of its own under `days/`, and arrives whole or not at all. While days are being added, the
manifest is marked `open` and lists no table, so the folder is sound whenever the process is killed.
"""

import json
import shutil
import tempfile
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from stackgrid.errors import InputError, listing
from stackgrid.report.page import first_page
from stackgrid.report.record import FORMAT, RunRecord
from stackgrid.runs.folder import (
    DAYS,
    DAYS_TABLES,
    MANIFEST,
    REPORT,
    RESULTS,
    SCRATCH,
    check_free,
    place,
    read_record,
    write_record,
)

KIND = "simulation"
OF_THE_PLAN = "The verification is that of the plan: with its look-ahead, and before any deviation."
AT_MIDNIGHT = "The verification is that of the day, with the levels of its stores at midnight taken as given."
"""These two are warnings for whoever opens one day. They are no news about the run."""

_MONEY = ["leader_profit", "leader_cost", "total_cost"]
_BILLS = ["bought", "sold", "bill", "own_cost", "cost"]
_MONTH = 30  # days, in a run without dates
_MOST_WARNINGS = 8


def day_name(first: str | None, day: int) -> str:
    """The name of a day's folder: its date, or else its number from 1. `day` counts from 0."""
    return str(date.fromisoformat(first) + timedelta(days=day)) if first else str(day + 1)


def stored_days(folder: Path, run: Mapping[str, Any]) -> Iterator[Path]:
    """The folders of the finished days, in order, up to the first that is missing."""
    for day in range(run["days"]):
        if not (path := folder / DAYS / day_name(run["first"], day)).is_dir():
            return
        yield path


class DaysFolder:
    """Where a run keeps its days. `run` describes it, with its `key`, its `first` date and the number of its `days`.

    Without `keep`, that is a temporary folder, which lasts as long as this object.
    """

    def __init__(self, run: dict[str, Any], keep: bool, out: str | Path | None = None, overwrite: bool = False) -> None:
        self.path = None if out is None else Path(out).expanduser().absolute()
        self._run, self._keep, self._overwrite = run, keep, overwrite
        self._top: RunRecord | None = None
        self._is_open = False
        self.is_named = out is not None
        if keep and out is None and not overwrite:
            earlier = sorted(RESULTS.glob(f"*-{KIND}-*"), reverse=True)
            self.path = next((folder.absolute() for folder in earlier if self._is_unfinished(folder)), None)
        self.earlier: list[Path] = []
        """The days that an earlier run has left here."""
        if self.path and not overwrite and (manifest := _manifest(self.path)).get("kind") == KIND:
            self._top, self._overwrite = read_record(self.path, only=()), not any((self.path / DAYS).glob("*"))
            self.earlier = list(stored_days(self.path, manifest["run"]))
        if keep and not self.earlier:
            self._top = None
            check_free(self.path, self._overwrite)

    def _is_unfinished(self, folder: Path) -> bool:
        manifest = _manifest(folder)
        return manifest.get("run") == self._run and len(list(stored_days(folder, self._run))) < self._run["days"]

    def add(self, day: int, record: RunRecord) -> None:
        """Keep a finished day. The first makes the folder."""
        with self._writing():
            if not self._is_open:
                self._open(record if self._top is None else self._top, day)
            assert self.path
            with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=self.path) as scratch:
                write_record(record, Path(scratch) / "day")
                (self.path / DAYS).mkdir(exist_ok=True)
                (Path(scratch) / "day").rename(self.path / DAYS / day_name(self._run["first"], day))

    def _open(self, first: RunRecord, day: int) -> None:
        about = {key: first.about[key] for key in ("created", "settings", "versions", "fileless", "wholesale")}
        heading = {key: first.summary[key] for key in ("format", "case", "method", "strategy", "units")}
        heading |= {"status": "interrupted", "note": "The days so far are under days/. `stackgrid report` sums them."}
        top = RunRecord(KIND, heading, {}, first.case, about | {"run": self._run, "open": True}, {}, first.plugins)
        if self._top is None:
            if not self._keep:
                self.path = Path(tempfile.mkdtemp(prefix="stackgrid-"))
                weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
            name = f"{first.case['name'][:28]}-{KIND}"
            self.path = place(lambda empty: write_record(top, empty), self.path, self._overwrite, name).absolute()
        else:
            assert self.path
            self._replace(top, manifest_first=True)
            for name in (REPORT, *(f"{table}.csv" for table in DAYS_TABLES)):
                (self.path / name).unlink(missing_ok=True)
            later = (self.path / DAYS / day_name(self._run["first"], at) for at in range(day, self._run["days"]))
            for stale in filter(Path.is_dir, reversed(list(later))):
                shutil.rmtree(stale)
        self._top, self._is_open = top, True

    def close(self) -> RunRecord:
        """The record of the days so far, whose summary, tables and report are written out if the folder is kept."""
        assert self.path
        assert self._top
        about = self._top.about | {"run": self._run, "open": True}
        record = summed(replace(self._top, about=about, folder=self.path))
        if self._keep:
            with self._writing():
                self._replace(replace(record, tables={}, about=about), manifest_first=True)
                self._replace(record, page=first_page(record))
                for left_by_a_kill in self.path.glob(f"{SCRATCH}*"):
                    shutil.rmtree(left_by_a_kill)
            self._is_open = False
        return record

    def _replace(self, record: RunRecord, manifest_first: bool = False, page: str | None = None) -> None:
        """Replace the top-level files one by one. A manifest must never list a file that has yet to arrive."""
        assert self.path
        with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=self.path) as scratch:
            write_record(record, written := Path(scratch))
            if page:
                (written / REPORT).write_text(page, encoding="utf-8")
            files = (path for path in written.iterdir() if path.is_file())
            for path in sorted(files, key=lambda path: (path.name == MANIFEST) != manifest_first):
                path.replace(self.path / path.name)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self.path} cannot be written: {error.strerror}. See that it has room, and that no other run uses it."
            ) from error


def copy_days(record: RunRecord, days: list[Path], folder: str | Path | None, overwrite: bool) -> Path:
    """Write the run folder of a run of days elsewhere, and return its path."""

    def fill(empty: Path) -> None:
        for day in days:
            shutil.copytree(day, empty / DAYS / day.name)
        write_record(record, empty)
        (empty / REPORT).write_text(first_page(record), encoding="utf-8")

    return place(fill, folder, overwrite, f"{record.case['name'][:28]}-{KIND}")


def _manifest(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / MANIFEST).read_bytes()))
    return {}


def summed(record: RunRecord) -> RunRecord:
    """A record with the summary and the tables of its days, where it is that of an open run of days."""
    if record.kind != KIND or not record.about.get("open"):
        return record
    assert record.folder
    run, days, first_step = record.about["run"], [], 0
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    bills: dict[str, pd.DataFrame] = {}
    for number, path in enumerate(stored_days(record.folder, run)):
        day = read_record(path, only=("steps", "storage", "followers"))
        days.append(day.summary)
        parts["steps"].append(on_run_steps(day.tables["steps"], first_step).assign(day=number + 1))
        parts["storage"].append(on_run_steps(day.tables["storage"], first_step))
        first_step += day.summary["steps"]
        if len(own := day.tables["followers"][_BILLS]):
            month = _month(run, number)
            bills[month] = bills[month] + own if month in bills else own
    tables = {"days": _days_table(days, run)} | {name: pd.concat(each) for name, each in parts.items()}
    empty = pd.DataFrame(columns=_BILLS, dtype=float).rename_axis("follower")
    tables["bills"] = pd.concat(bills or {"": empty}, names=["month"]).reset_index()
    tables["followers"] = tables["bills"].groupby("follower", sort=False)[_BILLS].sum()
    about = {key: value for key, value in record.about.items() if key != "open"}
    return replace(record, summary=_summary(record.summary, run, days), tables=tables, about=about)


def on_run_steps(table: pd.DataFrame, first_step: int) -> pd.DataFrame:
    """A day's table by step, with the steps of a run without dates counted from the start of the run."""
    return table.set_axis(table.index + first_step) if table.index.name == "step" else table


def _month(run: Mapping[str, Any], day: int) -> str:
    since = day // _MONTH * _MONTH
    return day_name(run["first"], day)[:7] if run["first"] else f"days {since + 1}-{min(since + _MONTH, run['days'])}"


def _days_table(days: list[dict[str, Any]], run: Mapping[str, Any]) -> pd.DataFrame:
    figures = [*_MONEY, "unserved_energy", "outage_hours", "seconds"]
    columns = ["day", "date", "steps", "status", *figures, "rounds", "objective", "verdict", "gap", "reason"]
    rows = [
        day | day["verification"] | {"objective": day.get("objective", {}).get("value"), "reason": day.get("reason")}
        for day in days
    ]
    table = pd.DataFrame(rows, columns=columns).set_index("day")
    for carrier in days[0].get("unserved_carriers", ()) if days else ():
        table[f"unserved_carriers.{carrier}"] = [day["unserved_carriers"][carrier] for day in days]
    table.insert(1, "month", [_month(run, day) for day in range(len(days))])
    return table.astype(dict.fromkeys([*figures, "objective", "gap"], float))


def _summary(heading: Mapping[str, Any], run: Mapping[str, Any], days: list[dict[str, Any]]) -> dict[str, Any]:
    answered = [day for day in days if day["total_cost"] is not None]
    costs: dict[str, float] = defaultdict(float)
    for day in answered:
        for name, follower in day["followers"].items():
            costs[name] += follower["cost"]
    summary = {
        "format": FORMAT,
        **{key: heading[key] for key in ("case", "method", "strategy")},
        "status": "complete" if len(days) == run["days"] else "interrupted",
        **{key: _total([day[key] for day in answered]) for key in _MONEY},
        **{key: sum(day[key] for day in days) for key in ("unserved_energy", "outage_hours", "rounds", "seconds")},
        "units": heading["units"],
        "followers": {name: {"cost": cost} for name, cost in costs.items()},
        "planned_days": run["days"],
        "infeasible_days": len(days) - len(answered),
        "look_ahead": run["look_ahead"],
        "verdicts": dict(Counter(day["verification"]["verdict"] for day in answered)),
    }
    if carriers := days and days[0].get("unserved_carriers"):
        summary["unserved_carriers"] = {c: sum(day["unserved_carriers"][c] for day in days) for c in carriers}
    if aims := [day["objective"] for day in answered if "objective" in day]:
        values, name = [aim["value"] for aim in aims], aims[0]["name"]
        summary["objective"] = {"name": name, "value": max(values) if name == "peak" else _total(values)}
    if warnings := _warnings(days, [_label(day) for day in days if day["total_cost"] is None]):
        summary["warnings"] = warnings
    return summary | {"days": days}


def _total(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) if known else None


def _label(day: Mapping[str, Any]) -> str:
    return str(day["date"] or f"day {day['day']}")


def _warnings(days: list[dict[str, Any]], unanswered: list[str]) -> list[str]:
    """The days' own warnings. Those that begin alike are given once, in the words of the first."""
    alike: dict[str, tuple[str, dict[str, None]]] = {}
    for day in days:
        for text in (text for text in day.get("warnings", ()) if text not in (OF_THE_PLAN, AT_MIDNIGHT)):
            alike.setdefault(text.partition(" during ")[0][:45], (text, {}))[1][_label(day)] = None
    found = [
        text if all(text in day.get("warnings", ()) for day in days) else f"On {_first_of(list(labels))}: {text}"
        for text, labels in list(alike.values())[:_MOST_WARNINGS]
    ]
    if unanswered:
        found.insert(0, f"The sums of money leave out {listing(unanswered, most=4)}, for want of a feasible answer.")
    return found


def _first_of(labels: list[str]) -> str:
    more = len(labels) - 1
    return labels[0] + f", and likewise on {more:,} more day{'s' * (more > 1)}" * bool(more)
