"""`sweep`: one case at every point of a grid of values, with a checkpoint from which it resumes."""

import hashlib
import json
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import islice, product
from math import prod
from pathlib import Path
from typing import Any, ClassVar
from uuid import uuid4

import pandas as pd

from stackgrid import __version__
from stackgrid.agents.aim import Aim
from stackgrid.errors import InputError, StackgridError
from stackgrid.parallel import map_jobs
from stackgrid.report.record import FORMAT, RunRecord, plain
from stackgrid.runs.checks import refuse_unsolvable
from stackgrid.runs.folder import MANIFEST, RESULTS, SUMMARY, check_free, safe_name, write_record
from stackgrid.runs.loading import CaseLike, load_case, with_strategy
from stackgrid.runs.result import Result
from stackgrid.runs.run import run_case
from stackgrid.runs.settings import Observer, Settings
from stackgrid.runs.storable import Storable, pack
from stackgrid.runs.stored import open_run
from stackgrid.scenarios.case import Case

MAX_POINTS = 10_000

_FIGURES = ("leader_profit", "total_cost", "rounds", "seconds")


def identify(case: Case, settings: Settings) -> str:
    """A hash of all that a result depends on. A class with no file cannot be hashed, so its points never resume."""
    tables, plugins, fileless = pack(case)
    chosen: list[Any] = [settings.method, settings.verify, settings.time_limit, settings.seed]
    if settings.polish or settings.solver != "highs":  # absent otherwise, so that earlier checkpoints resume
        chosen += [settings.solver, settings.polish]
    text = json.dumps([__version__, tables, plugins, chosen], default=str)
    return uuid4().hex if fileless else hashlib.sha256(text.encode()).hexdigest()[:32]


class Checkpoint:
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
        return {key: result for key, result in found.items() if isinstance(result, Result)}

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


@dataclass(frozen=True)
class SweepPoint:
    values: dict[str, Any]
    case: Case
    settings: Settings
    key: str
    """Equal for two points only if they give the same result."""

    def __str__(self) -> str:
        return _describe(self.values)


def grid_points(
    case: CaseLike, vary: Mapping[str, Iterable[Any]], overrides: Mapping[str, Any], settings: Settings
) -> list[SweepPoint]:
    """Every point, with the last key changing fastest. A bad one is refused before any is solved."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError('There is nothing to vary. Give keys and their values, as in {"leader.tariff.max": [60, 80]}.')
    axes = {key: _listed(key, values) for key, values in vary.items()}
    if (size := prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"The sweep has {size:,} points, and the limit is {MAX_POINTS:,}. Vary fewer values.")
    points = []
    for combination in product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        keys = {key: value for key, value in {**overrides, **values}.items() if key != "seed"}
        try:
            if type(seed := plain(values.get("seed", settings.seed))) is not int:
                raise InputError("The seed must be a whole number.")
            loaded, own = load_case(case, keys), replace(settings.for_one_of(size), seed=seed)
            refuse_unsolvable(loaded, own)
        except InputError as error:
            raise InputError(f"At {_describe(values)}: {error}") from error
        points.append(SweepPoint(values, loaded, own, identify(loaded, own)))
    return points


def solve_point(point: SweepPoint) -> Result:
    try:
        with noting_ctrl_c() as presses:
            result = run_case(point.case, point.settings, Observer())
    except StackgridError as error:
        raise type(error)(f"At {point}: {error}") from error
    if presses or result.outcome.status == "interrupted" or "interrupted" in (result.verification.reason or ""):
        raise KeyboardInterrupt
    return _without_transcript(result)


@contextmanager
def noting_ctrl_c() -> Iterator[list[int]]:
    """A run returns what it has after Ctrl-C in any of its stages, and that is no finished point."""
    presses: list[int] = []
    before = signal.getsignal(signal.SIGINT)
    if not callable(before) or threading.current_thread() is not threading.main_thread():
        yield presses
        return

    def note(number: int, frame: Any) -> None:
        presses.append(number)
        before(number, frame)

    signal.signal(signal.SIGINT, note)
    try:
        yield presses
    finally:
        signal.signal(signal.SIGINT, before)


def _without_transcript(result: Result) -> Result:
    scenarios = tuple(map(_without_transcript, result.scenarios))
    return replace(result, outcome=replace(result.outcome, transcript=()), scenarios=scenarios)


def _listed(key: str, values: Iterable[Any]) -> list[Any]:
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = list(islice(values, MAX_POINTS + 1)) if is_list else []
    if len(listed) > MAX_POINTS:
        raise InputError(f"{key} has over {MAX_POINTS:,} values, which is the limit on points. Vary fewer values.")
    if not listed:
        raise InputError(f"{key} is to vary over {values!r}, but needs a list of one or more values.")
    return [value.item() if getattr(value, "shape", None) == () else value for value in listed]


def _describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value!s:.60}" for key, value in values.items())


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Storable):
    """The points that were finished, in the order given: their `table`, their `results`, `plot()` and `save()`."""

    kind: ClassVar[str] = "sweep"

    case: Case
    settings: Settings
    results: tuple[Result, ...]
    _finished: tuple[SweepPoint, ...]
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
        """A row for each point: the values of its keys, its status, its figures and its verdict.

        Where some point's aim is not plain profit, it has the column `objective` too.
        """
        rows = [
            [json.dumps(v, default=str) if isinstance(v, list | dict) else v for v in run["set"].values()]
            + [run["status"], *(run[key] for key in _FIGURES)]
            + [run["verification"]["gap"], run["verification"]["verdict"], run.get("reason")]
            for run in self.summary["runs"]
        ]
        table = pd.DataFrame(rows, columns=[*self._varied, "status", *_FIGURES, "gap", "verdict", "reason"])
        if not all(Aim(point.case).is_profit for point in self._finished):
            objectives = pd.Series([result.outcome.objective for result in self.results], dtype=float)
            table.insert(len(self._varied) + 1, "objective", objectives)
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
    solver: str = "highs",
    threads: int | None = None,
    polish: bool = False,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Sweep:
    """Return a run of a case for every combination of the values in `vary`.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        vary: The values of each dotted key, in the case's units, or of `seed`. The last key changes fastest.
        method: `iterative` (the agents' loop), `exact` (the MILP), `fixed` (given prices), `direct` (the leader
            schedules its followers) or `central` (least total cost).
        leader_strategy: How the leader looks for prices: a name, `FILE.py[:CLASS]`, a table, or a `LeaderStrategy`. The
            default is the case's own.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        verify: Whether the exact solver checks the outcome.
        time_limit: Seconds for each exact solve. By default at most 30 when it verifies, 60 for `direct`, and otherwise
            no limit.
        solver: The exact solver's MILP solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads for the exact solver, which the workers share. The default is one a core.
        polish: Whether to commit the better prices, if verification finds any.
        seed: Seed of everything random.
        workers: Number of local processes to work in.
        scheduler: Address of a Dask scheduler whose cluster does the work.
        out: A run folder in which each point is kept as it finishes. The same call resumes from there.
        overwrite: Whether to replace an earlier run folder there, instead of resuming.

    Returns:
        The `table` with a row for each point, infeasible ones too, and their `results`. After an interruption, the
        points that are finished.

    Examples:
        >>> swept = stackgrid.sweep("time-of-use", {"leader.tariff.max": [0.4, 0.5]}, method="fixed", verify=False)
        >>> swept.table["leader.tariff.max"].tolist()
        [0.4, 0.5]
    """
    settings = Settings(method, verify, time_limit, seed, workers, scheduler, None, solver, threads, polish).checked()
    points = grid_points(case, vary, with_strategy(set, leader_strategy), settings)
    checkpoint = (
        None if out is None else Checkpoint(points[0].case.name, [point.key for point in points], out, overwrite)
    )
    swept = run_points(points, settings, Observer(), checkpoint)
    if checkpoint:
        checkpoint.close(swept)
    return swept


def run_points(
    points: Sequence[SweepPoint], settings: Settings, observer: Observer, checkpoint: Checkpoint | None
) -> Sweep:
    done: dict[str, Result] = checkpoint.finished() if checkpoint else {}
    left = list({point.key: point for point in points if point.key not in done}.values())
    resumed = f"Resuming after {len(done)} finished points. " if done else ""
    observer.stage(f"{resumed}Solving {len(left)} of {len(points)} points")
    try:
        for at, result in map_jobs(solve_point, left, settings.workers, settings.scheduler):
            done[left[at].key] = result
            if checkpoint:
                checkpoint.keep(left[at].key, result)
            observer.stage(f"{len(done)} of {len(points)} points are done. {left[at]}: {result.outcome.status}")
    except KeyboardInterrupt:
        if not done:
            raise
    finished = tuple(point for point in points if point.key in done)
    results = tuple(done[point.key] for point in finished)
    return Sweep(points[0].case, settings, results, finished, len(points), tuple(points[0].values))
