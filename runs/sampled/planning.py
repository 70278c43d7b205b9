"""A run by the case's `uncertainty.plan`: on its own day, on the mean of many, or on each of them."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.market.verification import not_checked
from stackgrid.runs.methods import solve
from stackgrid.runs.result import Result
from stackgrid.runs.sampled.central import solve_many
from stackgrid.runs.sampled.games import MAX_GAMES, expected_fixed, play_each
from stackgrid.runs.sampled.statistics import weighted_spread
from stackgrid.runs.settings import Settings
from stackgrid.runs.watcher import Watcher
from stackgrid.runs.weighting import weighted
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.draws import TRIPS, changes_on, replaced
from stackgrid.scenarios.scenario_sets import Scenarios, scenarios_of

MANY = 50  # past this many scenarios, central ones share one compiled model and are listed briefly


def solve_sampled(
    case: Case, settings: Settings, watcher: Watcher, solve_day: Callable[[Case, Settings, Watcher], Result] = solve
) -> Result:
    """Any case, on the days that its plan names. Where they are drawn, the result's case is their mean day."""
    if not case.uncertainty or case.uncertainty.plan == "forecast":
        return solve_day(case, settings, watcher)
    if settings.broker:
        raise InputError(
            f"{case.name} plans on days that it draws, which followers at a broker do not have. "
            "Leave out --broker, or set uncertainty.plan=forecast."
        )
    if case.leader.tariff is None:
        settings = replace(settings, method="central")
    watcher.stage(f"Making the days of {case.name}")
    started = time.perf_counter()
    scenarios = scenarios_of(case, settings.seed, most=None if settings.method == "central" else MAX_GAMES)
    seconds = time.perf_counter() - started
    if scenarios.facts["plan"] == "mean":
        result = solve_day(_mean_day(case, scenarios, scenarios.probabilities), settings, watcher)
        return replace(result, seconds=seconds + result.seconds, uncertainty={"uncertainty": scenarios.facts})

    if settings.method == "central" and len(scenarios) > MANY:
        watcher.stage(f"Solving {len(scenarios):,} scenarios by the method central")
        outcome, rows, breaches = solve_many(case, scenarios, settings.time_limit)
        unchecked = not_checked("Under the method central, followers do not choose for themselves.")
        result = Result(case, settings, outcome, unchecked, time.perf_counter() - started, _breaches=breaches)
        numbers, further = list(range(len(rows))), {"scenarios": rows}
    else:
        games, stopped = play_each(case, scenarios, settings, watcher, solve_day)
        numbers = sorted(games)
        result = weighted(case, settings, [(scenarios.probabilities[at], games[at]) for at in numbers])
        outcome = replace(result.outcome, status="interrupted") if stopped else result.outcome
        result = replace(result, outcome=outcome, seconds=seconds + result.seconds)
        rows = [game.summary for game in result.scenarios]
        further = expected_fixed(rows)

    weights = np.zeros(len(scenarios))
    weights[numbers] = [row["probability"] * (row["total_cost"] is not None) for row in rows]
    day = _mean_day(case, scenarios, weights if weights.any() else scenarios.probabilities)
    return replace(result, case=day, uncertainty={"uncertainty": _facts(scenarios, rows), **further})


def _mean_day(case: Case, scenarios: Scenarios, weights: Array) -> Case:
    """Trips are drawn around each car's own, so their mean is known and the cars stay as they are."""
    day = {name: values for name, values in scenarios.mean(weights).items() if name not in TRIPS}
    return replaced(case, changes_on(case, day))


def _facts(scenarios: Scenarios, rows: list[dict[str, Any]]) -> dict[str, Any]:
    answered = [row for row in rows if row["total_cost"] is not None]
    failed = [row["probability"] for row in rows if row["status"] == "infeasible"]
    facts = scenarios.facts | {"infeasible": {"count": len(failed), "probability": float(sum(failed))}}
    if 0 < len(answered) < len(scenarios):
        unsolved = len(scenarios) - len(answered) - len(failed)
        counts = [f"{count:,} {what}" for count, what in ((len(failed), "infeasible"), (unsolved, "unsolved")) if count]
        warn(f"The figures leave out some of the {len(scenarios):,} scenarios: {' and '.join(counts)}.")
    weights = np.array([row["probability"] for row in answered])
    plain_sample = bool(facts["drawn"]) and "reduction" not in facts
    for figure in ("leader_profit", "total_cost"):
        if answered and answered[0].get(figure) is not None:
            facts[figure] = weighted_spread(np.array([row[figure] for row in answered]), weights, plain_sample)
    return facts
