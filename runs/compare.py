"""`compare`: methods and strategies on one game, judged by the same exact optimum, in a league table."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stackgrid.agents.aim import Aim
from stackgrid.agents.strategies import LEADER_STRATEGIES
from stackgrid.errors import StackgridError, warn
from stackgrid.market.exact import Equilibrium, OutOfReach, posted_prices
from stackgrid.market.outcome import Outcome
from stackgrid.market.verification import find_optimum
from stackgrid.optim.backends import LicenceError, using
from stackgrid.report.record import FORMAT
from stackgrid.runs.checks import refuse_unsolvable
from stackgrid.runs.folder import check_free
from stackgrid.runs.island import with_replay
from stackgrid.runs.loading import CaseLike, load_case
from stackgrid.runs.methods import solve, solve_case
from stackgrid.runs.result import Result
from stackgrid.runs.run import saving_partial
from stackgrid.runs.settings import (
    CENTRAL,
    CONTROL_METHODS,
    EXACT,
    FIXED,
    GAME_METHODS,
    ITERATIVE,
    Labelled,
    Observer,
    Settings,
)
from stackgrid.runs.storable import Storable
from stackgrid.scenarios.case import Case

_FIGURES = ("leader_profit", "followers_cost", "total_cost", "gap", "rounds", "seconds", "unserved_energy")

SEARCH_SECONDS = 15.0  # for each strategy of the default league, apart from negotiate and the case's own
Entry = tuple[str, Case, str]
"""A row's label, its case and its method."""


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Storable):
    """Several runs of one case: their `summary`, the `league` table, `plot()` and `save()`."""

    kind: ClassVar[str] = "comparison"

    case: Case
    settings: Settings
    runs: Mapping[str, Result]
    """Each row's result, by its label."""
    interrupted: bool = False

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints: each run's summary with its `label`, in the order in which they ran."""
        return {
            "format": FORMAT,
            "case": self.case.name,
            "status": "interrupted" if self.interrupted else "complete",
            "runs": [{"label": label, **result.summary} for label, result in self.runs.items()],
        }

    @property
    def league(self) -> pd.DataFrame:
        """A row for each run, from the best objective down. `followers_cost` is that of all members together.

        Where the aim is not plain profit, the table has the column `objective` too.
        """
        rows = {label: _row(result) for label, result in self.runs.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["status", "verdict", *_FIGURES])
        table = table.astype(dict.fromkeys(_FIGURES, float)).rename_axis("label")
        aim = Aim(self.case)
        if not aim.is_profit:
            table.insert(2, "objective", np.array([run.outcome.objective for run in self.runs.values()], dtype=float))
        by = "leader_profit" if aim.is_profit else "objective"
        return table.sort_values(by, kind="stable", key=lambda values: -aim.sense * values.round(6))

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return {"league": self.league}

    @property
    def parts(self) -> dict[str, Storable]:
        return {f"runs/{number}": result for number, result in enumerate(self.runs.values(), 1)}

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.runs)} runs of {self.case.name}>\n{self.league.to_string()}"


def _row(result: Result) -> list[Any]:
    summary, members = result.summary, result.case.followers
    costs = [members[name].count * follower["cost"] for name, follower in summary["followers"].items()]
    return [
        summary["status"],
        summary["verification"]["verdict"],
        summary["leader_profit"],
        None if summary["leader_profit"] is None else sum(costs),  # without prices there are no bills
        summary["total_cost"],
        summary["verification"]["gap"],
        summary["rounds"] if summary["method"] == ITERATIVE else None,
        summary["seconds"],
        summary.get("replay", {}).get("worst_unserved_energy"),
    ]


def compare(
    case: CaseLike,
    *,
    methods: Sequence[str] = (),
    leader_strategies: Sequence[Any] = (),
    set: Mapping[str, Any] | None = None,
    verify: bool = True,
    time_limit: float | None = None,
    solver: str = "highs",
    threads: int | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Comparison:
    """Return the runs of several methods and leader strategies on one case, judged by the same exact optimum.

    By default they are `exact`, every built-in strategy, `fixed` and `central`.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        methods: Some of `iterative`, `exact`, `fixed`, `direct` and `central`.
        leader_strategies: Strategies for the loop, each a name, `FILE.py[:CLASS]`, a table, or a `LeaderStrategy`.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        verify: Whether the exact solver checks the outcome.
        time_limit: Seconds for each exact solve. By default at most 30 when it verifies, 60 for `direct`, and otherwise
            no limit.
        solver: The exact solver's MILP solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads for the exact solver. The default is one a core.
        seed: Seed of everything random.
        workers: Number of local processes to work in.
        scheduler: Address of a Dask scheduler whose cluster does the work.
        out: A run folder to write, with the report. By default nothing is written.
        overwrite: Whether an earlier run folder there may be replaced.

    Returns:
        The `league` table, and the `runs` by label. A run with no feasible answer stays in it, as `infeasible`.

    Examples:
        >>> list(stackgrid.compare("time-of-use", methods=["fixed", "central"], verify=False).runs)
        ['fixed', 'central']
    """
    settings = Settings(ITERATIVE, verify, time_limit, seed, workers, scheduler, None, solver, threads).checked()
    check_free(out, overwrite)
    with saving_partial(out, overwrite):
        comparison = compare_case(load_case(case, set), methods, leader_strategies, settings, Observer())
    if out is not None:
        comparison.save(out, overwrite=overwrite)
    return comparison


def compare_case(case: Case, methods: Any, strategies: Any, settings: Settings, observer: Observer) -> Comparison:
    entries = _entries(case, _listed(methods), _listed(strategies))
    rows = _solvable([(label, played, replace(settings, method=method)) for label, played, method in entries])
    referee = _Referee()
    runs: dict[str, Result] = {}
    for label, played, own in rows:
        shown = Labelled(observer, label)
        try:
            result = with_replay(solve_case(played, own, shown, referee), shown)
        except (OutOfReach, LicenceError) as refusal:
            if len(rows) == 1:
                raise
            warn(f"The method {own.method} is left out. {refusal}")
            continue
        except StackgridError as error:
            if error.partial is not None:
                error.partial = Comparison(case, settings, runs | {label: error.partial}, interrupted=True)
            raise
        except KeyboardInterrupt:
            return Comparison(case, settings, runs, interrupted=True)
        runs[label] = result
        result._warn(f"{label}: ")
        if result.outcome.status == "interrupted":
            return Comparison(case, settings, runs, interrupted=True)
    return Comparison(case, settings, runs)


def _solvable(rows: list[tuple[str, Case, Settings]]) -> list[tuple[str, Case, Settings]]:
    """The rows whose method can take the case. The others are left out with a warning, unless that is all of them."""
    refusals = {}
    for label, case, settings in rows:
        try:
            refuse_unsolvable(case, settings)
        except OutOfReach as refusal:
            refusals[label] = refusal
    if len(refusals) == len(rows):
        raise OutOfReach(" ".join(map(str, refusals.values())))
    for label, why in refusals.items():
        warn(f"The method {label} is left out. {why}")
    return [row for row in rows if row[0] not in refusals]


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _entries(case: Case, methods: list[str], strategies: list[Any]) -> list[Entry]:
    """Every case is loaded here, so that a bad strategy is refused before anything is solved."""
    if case.leader.tariff is None:
        if strategies or any(method != CENTRAL for method in methods):
            warn(f"{case.name} has no leader.tariff, so it is only solved centrally.")
        return [(CENTRAL, case, CENTRAL)]
    if not methods and not strategies:
        methods = [EXACT, ITERATIVE, FIXED, CENTRAL]
        others = [name for name in LEADER_STRATEGIES.built_in if name != _strategy_label(case)]
        strategies = [name if name == "negotiate" else {"name": name, "max_seconds": SEARCH_SECONDS} for name in others]
    games = [case] * (ITERATIVE in methods) + [load_case(case, {"leader.strategy": given}) for given in strategies]
    entries: list[Entry] = [(EXACT, case, EXACT)] * (EXACT in methods)
    entries += [(_strategy_label(game), game, ITERATIVE) for game in games]
    entries += [(method, case, method) for method in dict.fromkeys(methods) if method not in GAME_METHODS]
    labels = [label for label, _, _ in entries]
    return [
        (label if labels.count(label) == 1 else f"{label} ({labels[: at + 1].count(label)})", game, method)
        for at, (label, game, method) in enumerate(entries)
    ]


def _strategy_label(case: Case) -> str:
    strategy: Any = case.leader.strategy
    return str(strategy.label)


class _Referee:
    """Solves a day by any method. The exact solver runs once for each day, and its answer judges every later row."""

    def __init__(self) -> None:
        self._optima: dict[str, Equilibrium | str] = {}

    def __call__(self, case: Case, settings: Settings, observer: Observer) -> Result:
        if case.network and case.network.tighten_limits:  # each row ends in a game of its own
            return solve(case, settings, observer)
        if settings.method in CONTROL_METHODS or not (settings.verify or settings.method == EXACT):
            return solve(case, settings, observer)
        day, started = repr(case.model_dump(exclude={"leader": {"strategy"}, "uncertainty": True})), time.perf_counter()
        if day not in self._optima:
            observer.stage("Solving for the exact optimum")
            with using(settings.backend):
                self._optima[day] = find_optimum(case, Outcome("infeasible"), settings.time_limit, observer.bracket)
        optimum, seconds = self._optima[day], time.perf_counter() - started
        result = solve(case, settings, observer, optimum)
        self._optima[day] = _tightened(case, optimum, result.outcome)
        return replace(result, seconds=result.seconds + seconds) if settings.method == EXACT else result


def _tightened(case: Case, optimum: Equilibrium | str, outcome: Outcome) -> Equilibrium | str:
    """Where the exact solver ran out of time, a row's own objective and bound may say more than it could."""
    if isinstance(optimum, str) or optimum.status != "time_limit" or outcome.objective is None:
        return optimum
    sense = Aim(case).sense
    if optimum.objective is None or sense * (outcome.objective - optimum.objective) > 0:
        optimum = replace(optimum, objective=outcome.objective, prices=posted_prices(case, outcome), quantities=None)
    if outcome.upper_bound is not None and (optimum.bound is None or sense * (outcome.upper_bound - optimum.bound) < 0):
        optimum = replace(optimum, bound=outcome.upper_bound, proven=True)
    return optimum
