"""`stress`: an out-of-sample test of a committed plan, on sampled days and outage hours."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.arrays import Array
from stackgrid.errors import InfeasibleError, InputError, listing, warn
from stackgrid.market.outcome import Outcome
from stackgrid.parallel import map_jobs
from stackgrid.parallel.workers import WorkersLost
from stackgrid.report.record import FORMAT
from stackgrid.runs.folder import check_free, is_run_folder
from stackgrid.runs.loading import CaseLike, load_case, with_strategy
from stackgrid.runs.result import Result
from stackgrid.runs.run import run_case, saving_partial
from stackgrid.runs.settings import CONTROL_METHODS, ITERATIVE, Observer, Settings
from stackgrid.runs.storable import Storable
from stackgrid.runs.stored import open_run
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY
from stackgrid.scenarios.scenario_sets import OutOfSampleDays
from stackgrid.scenarios.uncertainty.schema import MAX_SAMPLES
from stackgrid.simulation.events import MAX_HOURS, Event
from stackgrid.simulation.flows import broken_limits, flows_of
from stackgrid.simulation.replay import Replay

_ROUND_OFF = 1e-6  # of the largest power in the plan, for an hour

_DAYS_A_JOB = 10
_RESAMPLES = 2000
_UNSERVED = "unserved_carriers."  # before a carrier's name, in the table of days


class OutOfSampleTest:
    """Holds only what a day needs, so that it can be sent to workers. `hours` is 0 where there are no outages."""

    def __init__(self, result: Result, sample: OutOfSampleDays, hours: float) -> None:
        games = [game for game in result.scenarios if game.outcome.feasible and "series" in game.uncertainty]
        self._plans = [_schedules(game.outcome) for game in games or [result]]
        self._numbers = [number for number, game in enumerate(result.scenarios, 1) if game in games]
        self._nearest = _nearest(sample, games) if games else None
        self._sample, self._choose = sample, result.settings.method not in CONTROL_METHODS
        self._replans = result.case.plan == "stochastic" and self._choose
        own = (Behaviour(device, result.case.horizon, leader=True) for device in result.case.leader.devices.values())
        self.hours = hours if any(each.needs_grid for each in own) else 0.0
        owners = [self._plans[0].dispatch, *(follower.dispatch for follower in self._plans[0].followers.values())]
        powers = [np.abs(schedule["injection"]).max() for owner in owners for schedule in owner.values()]
        self._least = _ROUND_OFF * (max(powers, default=0) or 1)

    def run(self, at: int) -> dict[str, Any]:
        """One row of the table of days, and the `breaches` of the true power flow with the grid in place."""
        day, pick = self._sample.case_on(at), 0 if self._nearest is None else self._nearest[at]
        replay = Replay(day, self._plans[pick], self._choose, self._replans)
        replay.reveal(day, self._steady(day))
        horizon, settlement = day.horizon, replay.settlement
        row: dict[str, Any] = {"scenario": self._numbers[pick]} if self._numbers else {}
        row |= {"leader_profit": settlement.outcome.leader_profit, "total_cost": settlement.total_cost}
        if day.leader.objective == "peak":
            row["peak"] = settlement.outcome.objective
        unserved = {carrier: energies.sum() for carrier, energies in settlement.unserved_by_carrier.items()}
        if self.hours:
            start = int(np.random.default_rng([self._sample.seed, 3, at]).integers(horizon.steps))
            since = (np.arange(horizon.steps) - start) % horizon.steps
            after = np.clip(since + 1 - self.hours / horizon.step_hours, 0, 1)  # each step's share outside the outage
            trace = replay.play(Event(start, self.hours), recover=False)
            during = {ELECTRICITY: trace.unserved_energy, **trace.unserved_carriers}
            unserved = {key: during[key] + energies @ after for key, energies in settlement.unserved_by_carrier.items()}
            row["outage_start"] = horizon.clock()[start]
        energies = {
            "unserved_energy": unserved.pop(ELECTRICITY),
            "unserved_without_outage": settlement.unserved.sum(),
            "spilled_energy": settlement.spilled.sum(),
        } | {_UNSERVED + carrier: energy for carrier, energy in unserved.items()}
        row |= {name: float(energy) if energy > self._least else 0.0 for name, energy in energies.items()}
        flows = flows_of(day, settlement.outcome)
        return row | {"missed_limits": settlement.missed, "breaches": flows.breaches() if flows else []}

    def _steady(self, day: Case) -> list[str]:
        """The followers that choose for themselves, on the day that they planned for."""
        planned = self._sample.case.followers if self._choose and not self._numbers else {}
        return [name for name, follower in planned.items() if day.followers[name] is follower]


def _schedules(outcome: Outcome) -> Outcome:
    return replace(outcome, transcript=(), history=())


def _nearest(sample: OutOfSampleDays, games: list[Result]) -> Any:
    """For each day, the game whose day is most like it. As in the reduction, every series has the same say."""
    distances = np.zeros((len(games), 1))
    for name, days in sample.days.items():
        if all(name in game.uncertainty["series"] for game in games):
            away = np.array([((days - game.uncertainty["series"][name]) ** 2).sum(axis=1) for game in games])
            distances = distances + away / (days.var(axis=0).sum() or 1)
    return np.broadcast_to(distances.argmin(axis=0), sample.count)


@dataclass(frozen=True, repr=False, eq=False)
class Stress(Storable):
    """A plan's `summary` over sampled days, and `days`, a table with a row for each."""

    kind: ClassVar[str] = "stress"

    case: Case
    settings: Settings
    summary: dict[str, Any]
    days: pd.DataFrame

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {"days": self.days}

    def __repr__(self) -> str:
        lost = self.summary["loss_of_load"]["days"]
        return f"<Stress of {self.case.name}: load is lost on {lost:,} of {len(self.days):,} days>"


def stress(
    case: CaseLike | Result,
    *,
    samples: int = 200,
    hours: float = 1.0,
    seed: int = 0,
    method: str | None = None,
    leader_strategy: Any = None,
    set: Mapping[str, Any] | None = None,
    solver: str = "highs",
    threads: int | None = None,
    workers: int = 1,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Stress:
    """Return how a committed plan fares on sampled days, each of which loses the grid from a random step.

    Args:
        case: A `Result` or a run folder, whose plan is used, or a case, which is solved first.
        samples: Number of days to draw.
        hours: Length of each day's outage, in hours; 0 for none.
        seed: Seed of everything random.
        method: How a case is solved, as in `run`. The default is `iterative`.
        leader_strategy: How the leader looks for prices: a name, `FILE.py[:CLASS]`, a table, or a `LeaderStrategy`. The
            default is the case's own.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        solver: The exact solver's MILP solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads for the exact solver. The default is one a core.
        workers: Number of local processes to work in.
        out: A run folder to write, with the report. By default nothing is written.
        overwrite: Whether an earlier run folder there may be replaced.

    Returns:
        The spread of profit and of unserved energy in `summary`, and `days`, a row for each.

    Examples:
        >>> len(stackgrid.stress("time-of-use", samples=3, method="fixed").days)
        3
    """
    check_free(out, overwrite)
    with saving_partial(out, overwrite):
        settings = Settings(verify=False, seed=seed, workers=workers, solver=solver, threads=threads)
        result = stress_case(case, samples, hours, method, with_strategy(set, leader_strategy), settings, Observer())
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


def stress_case(
    source: CaseLike | Result,
    samples: int,
    hours: float,
    method: str | None,
    overrides: Mapping[str, Any],
    settings: Settings,
    observer: Observer,
) -> Stress:
    if not isinstance(samples, Integral) or not 2 <= samples <= MAX_SAMPLES:
        raise InputError(f"The number of samples is {samples!r}, but must be a whole number from 2 to {MAX_SAMPLES:,}.")
    if not isinstance(hours, Real) or not (hours == 0 or 1e-3 <= hours <= MAX_HOURS):
        raise InputError(f"An outage of {hours} hours cannot be replayed. Give 0 for none, or 0.001 to {MAX_HOURS}.")
    settings, seed = replace(settings, method=method or ITERATIVE).checked(), settings.seed
    plan, case = _plan(source, settings, method, overrides, observer)
    if not plan.outcome.feasible:
        raise InfeasibleError(f"{case.name} has no plan to stress. {plan.outcome.reason}")
    warnings = []
    if unseen := plan.outcome.unseen:
        warnings.append(
            f"The devices of {listing(unseen, most=4)} are not in the case. Each keeps its committed exchange on every "
            "day and offers no help in an outage, so the spread may be too narrow, and unserved energy too high."
        )
    sample = OutOfSampleDays(case, samples, seed)
    test = OutOfSampleTest(plan, sample, float(hours))
    days = _try_days(test, samples, settings.workers, observer)
    warnings += broken_limits(case, days.pop("breaches").tolist(), sampled=True)
    for warning in warnings:
        warn(warning)

    planned = plan.summary
    figures = [name for name in ("leader_profit", "total_cost") if planned[name] is not None] + ["peak"] * (
        "peak" in days
    )
    summary = {
        "format": FORMAT,
        "case": case.name,
        "method": planned["method"],
        "status": "complete" if len(days) == samples else "interrupted",
        "samples": len(days),
        "seed": seed,
        "outage_hours": test.hours,
        "units": planned["units"],
        "errors": "default" if sample.default else "case",
        "synthetic": [name for name, s in case.uncertainty.series.items() if s.synthetic] if case.uncertainty else [],
        "planned": {name: planned[name] for name in ("status", "leader_profit", "total_cost")},
        "leader_profit": None,
        **{name: spread(days[name].to_numpy(float)) for name in figures},
        **_losses(days["unserved_energy"]),
        "without_outage": _losses(days["unserved_without_outage"]),
        "spilled_energy": spread(days["spilled_energy"].to_numpy()),
        "missed_limits": chance(int(days["missed_limits"].sum()), len(days)),
    }
    if warnings := plan.warnings + warnings:
        summary["warnings"] = warnings
    if "peak" in days:
        summary["planned"]["peak"] = plan.outcome.objective
    if carriers := [name for name in days if name.startswith(_UNSERVED)]:
        summary["unserved_carriers"] = {
            name.removeprefix(_UNSERVED): spread(days[name].to_numpy()) for name in carriers
        }
    return Stress(case, replace(settings, method=plan.settings.method), summary, days.dropna(axis="columns"))


def _plan(
    source: Any, settings: Settings, method: str | None, overrides: Mapping[str, Any], observer: Observer
) -> tuple[Result, Case]:
    """The plan, and the case whose days it meets."""
    if isinstance(source, str | Path) and is_run_folder(source):
        source = open_run(source)
    if not isinstance(source, Storable):
        plan = run_case(load_case(source, overrides), settings, observer)
        if plan.outcome.status == "interrupted":
            raise KeyboardInterrupt
        return plan, plan.case
    if not isinstance(source, Result):
        raise InputError(f"A {source.kind} holds no single plan. Give a case, or the folder or result of one run.")
    if fixed := [key for key in overrides if key.split(".")[0] != "uncertainty"] + ["the method"] * bool(method):
        raise InputError(
            f"This run's plan is committed, so {listing(fixed)} cannot change: only keys under uncertainty can. "
            "To plan anew, give its case instead."
        )
    source._warn()
    return source, load_case(source.case, overrides) if overrides else source.case


def _try_days(test: OutOfSampleTest, samples: int, workers: int, observer: Observer) -> pd.DataFrame:
    jobs = [range(first, min(first + _DAYS_A_JOB, samples)) for first in range(0, samples, _DAYS_A_JOB)]
    rows: dict[int, dict[str, Any]] = {}
    observer.stage(f"Trying the plan on {samples:,} days")
    try:
        for _, found in map_jobs(lambda job: {at: test.run(at) for at in job}, jobs, workers, name=_name_days):
            if (len(rows) + len(found)) * 10 // samples > len(rows) * 10 // samples:
                observer.stage(f"Tried the plan on {len(rows) + len(found):,} of {samples:,} days")
            rows |= found
    except KeyboardInterrupt:
        if len(rows) < 2:
            raise
        warn(f"Interrupted: the figures rest on {len(rows):,} of the {samples:,} days.")
    except WorkersLost as lost:
        if len(rows) < 2:
            raise
        warn(f"{lost} The figures rest on {len(rows):,} of the {samples:,} days.")
    return pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis("day")


def _name_days(days: range) -> str:
    return f"days {days[0]} to {days[-1]}"


def _losses(unserved: pd.Series) -> dict[str, Any]:
    lost = int((unserved > 0).sum())
    return {"unserved_energy": spread(unserved.to_numpy()), "loss_of_load": chance(lost, len(unserved))}


def spread(values: Array) -> dict[str, Any]:
    """A sample's mean with its 95% bootstrap interval, its standard deviation and its quantiles.

    Unserved energy is mostly zero, so a normal interval would not hold.
    """
    from scipy.stats import bootstrap  # slow to import

    resampled = bootstrap([values], np.mean, n_resamples=_RESAMPLES, batch=100, method="percentile", rng=0)
    shares = {"min": 0, "p5": 0.05, "median": 0.5, "p95": 0.95, "max": 1}
    return {
        "mean": float(values.mean()),
        "interval": [float(end) for end in resampled.confidence_interval],
        "sigma": float(values.std(ddof=1)),
        **{name: float(np.quantile(values, share)) for name, share in shares.items()},
    }


def chance(hits: int, count: int) -> dict[str, Any]:
    """A probability with its 95% Clopper-Pearson interval, which has a width even where there is no hit."""
    from scipy.stats import binomtest

    low, high = binomtest(hits, count).proportion_ci()
    return {"probability": hits / count, "interval": [float(low), float(high)], "days": hits}
