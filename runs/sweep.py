"""One case, solved at every point of a grid of values."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from stackgrid.parallel import map_jobs
from stackgrid.report.record import FORMAT, RunRecord, plain
from stackgrid.runs.journal import Journal
from stackgrid.runs.loading import CaseLike
from stackgrid.runs.points import Point, lay_out, solve_point
from stackgrid.runs.result import Result
from stackgrid.runs.run import with_strategy
from stackgrid.runs.settings import Settings
from stackgrid.runs.storable import Storable
from stackgrid.runs.watcher import Watcher
from stackgrid.scenarios.case import Case

_FIGURES = ("leader_profit", "total_cost", "rounds", "seconds")


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Storable):
    """The points that were finished, in the order given: their `table`, their `results`, `plot()` and `save()`."""

    kind: ClassVar[str] = "sweep"

    case: Case
    settings: Settings
    results: tuple[Result, ...]
    _finished: tuple[Point, ...]
    _size: int
    _varied: tuple[str, ...]

    @property
    def summary(self) -> dict[str, Any]:
        runs = zip(self._finished, self.results, strict=True)
        return {
            "format": FORMAT,
            "case": self.case.name,
            "status": "complete" if len(self.results) == self._size else "interrupted",
            "points": self._size,
            "runs": [result.summary | {"set": plain(point.values)} for point, result in runs],
        }

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point: the values of its keys, its status, its figures and its verdict."""
        rows = [
            [json.dumps(v, default=str) if isinstance(v, list | dict) else v for v in run["set"].values()]
            + [run["status"], *(run[key] for key in _FIGURES)]
            + [run["verification"]["gap"], run["verification"]["verdict"], run.get("reason")]
            for run in self.summary["runs"]
        ]
        table = pd.DataFrame(rows, columns=[*self._varied, "status", *_FIGURES, "gap", "verdict", "reason"])
        return table.astype(dict.fromkeys(("leader_profit", "total_cost", "gap"), float))

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return {"table": self.table}

    @property
    def parts(self) -> dict[str, Storable]:
        return {f"runs/{number}": result for number, result in enumerate(self.results, 1)}

    def _record(self) -> RunRecord:
        record = super()._record()
        return replace(record, about=record.about | {"points": [point.key for point in self._finished]})

    def __repr__(self) -> str:
        return f"<Sweep of {self.case.name}: {len(self.results)} of {self._size} points>"


def sweep(
    case: CaseLike,
    vary: Mapping[str, Iterable[Any]],
    *,
    method: str = "iterative",
    leader_strategy: Any = None,
    set: Mapping[str, Any] | None = None,
    verify: bool = True,
    time_limit: float | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Sweep:
    """Run a case for every combination of the values in `vary`, as in `{"leader.tariff.max": [60, 80]}`.

    The other arguments are those of `run`. An infeasible point is a row. An interruption returns what is finished.
    With `out`, each point is kept as it finishes, and the same call resumes from there.
    """
    settings = Settings(method, verify, time_limit, seed, workers, scheduler)
    points = lay_out(case, vary, with_strategy(set, leader_strategy), settings)
    journal = None if out is None else Journal(points[0].case.name, [point.key for point in points], out, overwrite)
    swept = run_points(points, settings, Watcher(), journal)
    if journal:
        journal.close(swept)
    return swept


def run_points(points: Sequence[Point], settings: Settings, watcher: Watcher, journal: Journal | None) -> Sweep:
    done: dict[str, Result] = journal.finished() if journal else {}
    left = list({point.key: point for point in points if point.key not in done}.values())
    resumed = f"Resuming after {len(done)} finished points. " if done else ""
    watcher.stage(f"{resumed}Solving {len(left)} of {len(points)} points")
    try:
        for at, result in map_jobs(solve_point, left, settings.workers, settings.scheduler):
            done[left[at].key] = result
            if journal:
                journal.keep(left[at].key, result)
            watcher.stage(f"{len(done)} of {len(points)} points are done. {left[at]}: {result.outcome.status}")
    except KeyboardInterrupt:
        if not done:
            raise
    finished = tuple(point for point in points if point.key in done)
    results = tuple(done[point.key] for point in finished)
    return Sweep(points[0].case, settings, results, finished, len(points), tuple(points[0].values))
