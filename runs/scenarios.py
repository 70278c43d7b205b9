"""A run by the case's `uncertainty.plan`: on its own day, on the mean of many, or as a weighted game on each."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.market.outcome import Outcome, mean_outcome, weighted_mean
from stackgrid.market.ties import mean_ties
from stackgrid.market.verification import OPTIMAL_GAP, Verification, not_checked
from stackgrid.parallel import map_jobs
from stackgrid.runs.methods import solve
from stackgrid.runs.monte_carlo import solve_many, weighted_spread
from stackgrid.runs.result import Result
from stackgrid.runs.settings import GAME_METHODS, Labelled, Settings, Watcher
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.draws import TRIPS, case_on, changes_on, replaced
from stackgrid.scenarios.scenario_sets import Scenarios, scenarios_of

MANY = 50  # past this many scenarios, central ones share one compiled model and are listed briefly

MAX_GAMES = 1000  # each is kept whole, with a folder of its own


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


def play_each(
    case: Case,
    scenarios: Scenarios,
    settings: Settings,
    watcher: Watcher,
    solve_day: Callable[[Case, Settings, Watcher], Result],
) -> tuple[dict[int, Result], bool]:
    """The games by their scenario's place, and whether an interruption cut them short."""
    count, alone = len(scenarios), replace(settings, workers=1, scheduler=None)
    listener = watcher if alone == settings else Watcher()
    days = [(at, case_on(case, scenarios[at])) for at in range(count)]  # a bad day is refused before any is solved

    def play(job: tuple[int, Case]) -> Result:
        at, day = job
        result = solve_day(day, alone, Labelled(listener, f"Scenario {at + 1} of {count}"))
        compared = alone.method in GAME_METHODS and result.outcome.status != "interrupted"
        return replace(result, uncertainty={"fixed": _at_fixed_prices(day, alone.seed)} if compared else {})

    games: dict[int, Result] = {}
    try:
        for at, game in map_jobs(
            play, days, settings.workers, settings.scheduler, lambda job: f"scenario {job[0] + 1}"
        ):
            series = {name: values.tolist() for name, values in scenarios[at].items()}
            games[at] = replace(game, uncertainty={**game.uncertainty, "series": series})
            if game.outcome.status == "interrupted":
                return games, True
            if listener is not watcher:
                watcher.stage(f"Solved {len(games)} of {count} scenarios")
    except KeyboardInterrupt:
        if not games:
            raise
    return games, len(games) < count


def _at_fixed_prices(day: Case, seed: int) -> dict[str, Any]:
    summary = solve(day, Settings("fixed", verify=False, seed=seed), Watcher()).summary
    costs = {name: {"cost": follower["cost"]} for name, follower in summary["followers"].items()}
    return {key: summary[key] for key in ("status", "leader_profit", "total_cost")} | {"followers": costs}


def expected_fixed(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """The summary's `fixed`, over the scenarios that the game's own figures cover. It must serve every one of them."""
    answered = [summary for summary in summaries if summary["total_cost"] is not None]
    if not answered or not all("fixed" in summary for summary in answered):
        return {}
    fixed, weights = [summary["fixed"] for summary in answered], [summary["probability"] for summary in answered]
    if unserved := [run for run in fixed if run["total_cost"] is None]:
        return {"fixed": unserved[0]}

    def mean(values: list[float]) -> float:
        return float(np.average(values, weights=weights))

    figures = {key: mean([run[key] for run in fixed]) for key in ("leader_profit", "total_cost")}
    costs = {name: {"cost": mean([run["followers"][name]["cost"] for run in fixed])} for name in fixed[0]["followers"]}
    return {"fixed": fixed[0] | figures | {"followers": costs}}


def weighted(case: Case, settings: Settings, games: Sequence[tuple[float, Result]]) -> Result:
    """Figures are means over the games that have an answer, and the status is the worst among those."""
    results = tuple(replace(result, probability=float(probability)) for probability, result in games)
    outcome = mean_outcome([result.outcome for result in results], [probability for probability, _ in games])
    answered = [result for result in results if result.outcome.feasible]
    weights = [result.probability or 0.0 for result in answered]
    verification = _verification(weights, [result.verification for result in answered], outcome)
    return Result(
        case,
        replace(settings, method=results[0].settings.method),
        outcome,
        verification,
        sum(result.seconds for result in results),
        scenarios=results,
        ties=mean_ties(weights, [result.ties for result in answered]) if answered else None,
    )


def _verification(weights: Sequence[float], checks: Sequence[Verification], outcome: Outcome) -> Verification:
    if not outcome.feasible:
        return not_checked("There is no feasible outcome to check.")
    regrets = [check.follower_regret for check in checks if check.follower_regret]
    worst = {name: max(game[name] for game in regrets) for name in regrets[0]} if regrets else None
    regret: dict[str, Any] = {"follower_regret": worst, "max_follower_regret": worst and max(worst.values())}
    verdicts = [check.verdict for check in checks]
    if "not_checked" in verdicts:
        at = verdicts.index("not_checked")
        where = "" if len(set(verdicts)) == 1 else f"Scenario {at + 1}: "
        return Verification("not_checked", reason=f"{where}{checks[at].reason}", **regret)
    bound = weighted_mean(weights, [check.upper_bound for check in checks])
    gap = max(bound - outcome.leader_profit, 0.0) / max(abs(bound), 1e-9)
    if set(verdicts) == {"optimal"} and gap > OPTIMAL_GAP:  # profits of both signs cancel, which leaves round-off
        gap = max(check.gap or 0.0 for check in checks)
    return Verification(
        "optimal" if gap <= OPTIMAL_GAP else "suboptimal" if "suboptimal" in verdicts else "bounded",
        weighted_mean(weights, [check.exact_profit for check in checks]),
        *(bound, gap, all(check.proven for check in checks)),
        **regret,
    )
