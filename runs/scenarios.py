"""A run on many days, by the case's `uncertainty.plan`: on their mean, as a game on each, or under one tariff."""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stackgrid.agents.aim import Aim
from stackgrid.arrays import Array
from stackgrid.errors import InputError, StackgridError, warn
from stackgrid.market.outcome import Outcome, mean_outcome, weighted_mean
from stackgrid.market.ties import mean_ties
from stackgrid.market.verification import OPTIMAL_GAP, Verification, not_checked
from stackgrid.parallel import map_jobs
from stackgrid.parallel.workers import WorkersLost
from stackgrid.runs.monte_carlo import solve_many
from stackgrid.runs.result import Result
from stackgrid.runs.settings import CENTRAL, FIXED, GAME_METHODS, Labelled, Observer, Settings
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.draws import TRIPS, case_on, changes_on, replaced, series_by_follower
from stackgrid.scenarios.edits import as_loaded
from stackgrid.scenarios.scenario_sets import Scenarios, scenarios_of

MANY = 50  # past this many scenarios, central ones share one compiled model and are listed briefly

MAX_GAMES = 1000  # each is kept whole, with a folder of its own


SolveDay = Callable[[Case, Settings, Observer], Result]


def solve_sampled(case: Case, settings: Settings, observer: Observer, solve_day: SolveDay) -> Result:
    """The result on the days that the case's plan names. Its own case is their mean day."""
    if case.leader.tariff is None:
        settings = replace(settings, method=CENTRAL)
    observer.stage(f"Making the days of {case.name}")
    started = time.perf_counter()
    scenarios = scenarios_of(case, settings.seed, most=None if settings.method == CENTRAL else MAX_GAMES)
    seconds = time.perf_counter() - started
    if case.plan == "mean":
        result = solve_day(_mean_day(case, scenarios, scenarios.probabilities), settings, observer)
        return replace(result, seconds=seconds + result.seconds, uncertainty={"uncertainty": scenarios.facts})

    if case.plan == "stochastic" and settings.method != CENTRAL:
        result = play_together(case, scenarios, settings, observer, solve_day)
        rows = [game.summary for game in result.scenarios]
        further = {"uncertainty": _facts(scenarios, rows), **expected_fixed(rows)}
        return replace(result, seconds=seconds + result.seconds, uncertainty=further)

    if settings.method == CENTRAL and len(scenarios) > MANY:
        observer.stage(f"Solving {len(scenarios):,} scenarios by the method central")
        outcome, rows, breaches = solve_many(case, scenarios, settings.time_limit)
        unchecked = not_checked("Under the method central, followers do not choose for themselves.")
        result = Result(case, settings, outcome, unchecked, time.perf_counter() - started, _breaches=breaches)
        numbers, further = list(range(len(rows))), {"scenarios": rows}
    else:
        games, stopped = play_each(case, scenarios, settings, observer, solve_day)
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
    return as_loaded(replaced(case, changes_on(case, day)), case._origin)  # a variant starts from the forecast again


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
            facts[figure] = _spread(np.array([row[figure] for row in answered]), weights, plain_sample)
    return facts


def _spread(values: Array, weights: Array, plain_sample: bool) -> dict[str, float]:
    """The standard deviation, the 5th and 95th percentiles and, for an unweighted sample, the standard error."""
    sigma = float(np.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)))
    low, high = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf").tolist()
    error = {"standard_error": sigma / (len(values) - 1) ** 0.5} if plain_sample and len(values) > 1 else {}
    return {"sigma": sigma, "p5": low, "p95": high, **error}


def play_each(
    case: Case,
    scenarios: Scenarios,
    settings: Settings,
    observer: Observer,
    solve_day: SolveDay,
) -> tuple[dict[int, Result], bool]:
    """The games by their scenario's place, and whether an interruption or lost workers cut them short."""
    count, alone = len(scenarios), settings.for_one_of(len(scenarios))
    listener = observer if alone == settings else Observer()
    neutral = replaced(case, {"leader.risk": None})  # one day has no risk
    days = [(at, case_on(neutral, scenarios[at])) for at in range(count)]  # a bad day is refused before any is solved

    def play(job: tuple[int, Case]) -> Result:
        at, day = job
        result = solve_day(day, alone, Labelled(listener, f"Scenario {at + 1} of {count}"))
        fixed = _at_fixed_prices(day, result, solve_day)
        return replace(result, uncertainty={"fixed": _in_brief(fixed)} if fixed else {})

    games: dict[int, Result] = {}
    try:
        for at, game in map_jobs(
            play, days, settings.workers, settings.scheduler, lambda job: f"scenario {job[0] + 1}"
        ):
            games[at] = replace(game, uncertainty={**game.uncertainty, "series": _series(scenarios, at)})
            if game.outcome.status == "interrupted":
                return games, True
            if listener is not observer:
                observer.stage(f"Solved {len(games)} of {count} scenarios")
    except KeyboardInterrupt:
        if not games:
            raise
    except WorkersLost as lost:
        if not games:
            raise
        warn(f"{lost} The figures rest on {len(games):,} of the {count:,} scenarios.")
    return games, len(games) < count


def one_game(case: Case, scenarios: Scenarios) -> Case:
    """The game of one tariff for all scenarios. A tariff rule that moves with a series is that of the mean day."""
    days = [(float(p), case_on(case, scenarios[at])) for at, p in enumerate(scenarios.probabilities)]
    game = _mean_day(case, scenarios, scenarios.probabilities).over(days)
    game._series = [series_by_follower(case, scenarios[at]) for at in range(len(scenarios))]
    return game


def planned_case(case: Case, seed: int) -> Case:
    """The one game that the case's plan names. A plan of separate games has none."""
    if case.plan == "forecast":
        return case
    if case.plan == "scenarios" or (case.plan == "stochastic" and not case.leader.tariff):
        raise InputError(
            f"{case.name} has a plan for each of its scenarios, and so no single model. Name the case.toml of a folder "
            f"under its run's scenarios/, or set uncertainty.plan to mean{' or stochastic' * bool(case.leader.tariff)}."
        )
    scenarios = scenarios_of(case, seed, most=MAX_GAMES if case.leader.tariff else None)
    if case.plan == "mean":
        return _mean_day(case, scenarios, scenarios.probabilities)
    return one_game(case, scenarios)


def play_together(
    case: Case, scenarios: Scenarios, settings: Settings, observer: Observer, solve_day: SolveDay
) -> Result:
    """The result of `one_game`: expected values, one verification, and each scenario as a result of its own."""
    game, mean_day = one_game(case, scenarios), _mean_day(case, scenarios, scenarios.probabilities)
    try:
        played = solve_day(game, settings, observer)
    except StackgridError as error:
        error.args = (_in_words(str(error), game),)
        error.partial = error.partial and _by_follower(error.partial, mean_day)
        raise
    result = _by_follower(played, mean_day)
    further: list[dict[str, Any]] = [{"series": _series(scenarios, at)} for at in range(len(result.scenarios))]
    if result.scenarios and (fixed := _at_fixed_prices(game, played, solve_day)):
        days = _by_follower(fixed, mean_day).scenarios or [fixed] * len(further)
        further = [{"fixed": _in_brief(day), **keys} for day, keys in zip(days, further, strict=True)]
    listed = (replace(day, uncertainty=keys) for day, keys in zip(result.scenarios, further, strict=True))
    return replace(result, scenarios=tuple(listed))


def _by_follower(played: Result, mean_day: Case) -> Result:
    """A result of `one_game`, with the followers under their own names. Each one's regret is its largest."""
    game, outcome, check = played.case, played.outcome, played.verification
    regrets: list[dict[str, float]] = [{} for _ in game.scenarios]
    for name, regret in (check.follower_regret or {}).items():
        regrets[game.identity_of(name).scenario][game.identity_of(name).follower] = regret
    unseen = tuple(dict.fromkeys(game.identity_of(name).follower for name in outcome.unseen))
    together = not_checked("This is one scenario of a tariff that is posted, and verified, for all of them together.")
    days = tuple(
        Result(
            game.in_scenario(at),
            played.settings,
            replace(day, status=outcome.status, unseen=unseen),
            replace(together, **_worst(regrets[at : at + 1])),
            0.0,
            probability=game.scenarios[at].probability,
        )
        for at, day in enumerate(outcome.scenarios)
    )
    outcome = replace(outcome, reason=_in_words(outcome.reason, game), unseen=unseen)
    if days:
        mean, first = mean_outcome(outcome.scenarios, [p for p, _ in game.scenarios]), outcome.scenarios[0].followers
        followers = {
            name: replace(follower, prices=first[name].prices, other_prices=first[name].other_prices)
            for name, follower in mean.followers.items()
        }
        outcome = replace(outcome, dispatch=mean.dispatch, followers=followers, scenarios=())
    case = mean_day.model_copy(update={"network": game.network})  # with the margins that tightening found
    check = replace(check, reason=_in_words(check.reason, game), **_worst(regrets))
    return replace(played, case=case, outcome=outcome, verification=check, scenarios=days)


def _in_words(text: str | None, game: Case) -> str | None:
    """`home@2.car` becomes `home.car (scenario 2)`."""
    own = "|".join({re.escape(game.identity_of(name).follower) for name in game.followers})
    return text and re.sub(rf"({own})@(\d+)((?:\.[\w-]+)*)", r"\1\3 (scenario \2)", text)


def _worst(regrets: Sequence[dict[str, float] | None]) -> dict[str, Any]:
    """A verification's fields on regret, from the regrets in several scenarios."""
    known = [day for day in regrets if day]
    worst = {name: max(day[name] for day in known) for name in known[0]} if known else None
    return {"follower_regret": worst, "max_follower_regret": worst and max(worst.values())}


def _series(scenarios: Scenarios, at: int) -> dict[str, list[float]]:
    return {name: values.tolist() for name, values in scenarios[at].items()}


def _at_fixed_prices(case: Case, played: Result, solve_day: SolveDay) -> Result | None:
    """The benchmark beside a game in which the leader chose its prices."""
    settings = played.settings
    if settings.method not in GAME_METHODS or settings.broker or played.outcome.status == "interrupted":
        return None
    return solve_day(case, Settings(FIXED, verify=False, seed=settings.seed), Observer())


def _in_brief(result: Result) -> dict[str, Any]:
    summary = result.summary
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
    verification = _verification(Aim(case), results, outcome)
    return Result(
        case,
        replace(settings, method=results[0].settings.method),
        outcome,
        verification,
        sum(result.seconds for result in results),
        scenarios=results,
        ties=mean_ties(weights, [result.ties for result in answered]) if answered else None,
    )


def _verification(aim: Aim, games: Sequence[Result], outcome: Outcome) -> Verification:
    """That of the mean. It has no verdict if it leaves out a scenario for which the exact solver found an answer."""
    if not outcome.feasible:
        return not_checked("There is no feasible outcome to check.")
    answered = [game for game in games if game.outcome.feasible]
    weights, checks = [game.probability or 0.0 for game in answered], [game.verification for game in answered]
    regret, verdicts = _worst([check.follower_regret for check in checks]), [check.verdict for check in checks]
    for number, game in enumerate(games, 1):
        if game.outcome.feasible and game.verification.verdict == "not_checked":
            where = "" if len(set(verdicts)) == 1 else f"Scenario {number}: "
            return Verification("not_checked", reason=f"{where}{game.verification.reason}", **regret)
        if not game.outcome.feasible and game.verification.exact_objective is not None:
            reason = f"The figures leave out scenario {number}, which other prices can serve. Use the method exact."
            return Verification("not_checked", reason=reason, **regret)
    bound = weighted_mean(weights, [check.objective_bound for check in checks])
    gap = max(aim.sense * (bound - outcome.objective), 0.0) / max(abs(bound), 1e-9)
    if set(verdicts) == {"optimal"} and gap > OPTIMAL_GAP:  # profits of both signs cancel, which leaves round-off
        gap = max(check.gap or 0.0 for check in checks)
    steps = [check.locally_optimal_steps or 0 for check in checks if check.verdict != "optimal"]
    return Verification.of(
        aim,
        "optimal" if gap <= OPTIMAL_GAP else "suboptimal" if "suboptimal" in verdicts else "bounded",
        weighted_mean(weights, [check.exact_objective for check in checks]),
        bound,
        gap=gap,
        proven=all(check.proven for check in checks),
        locally_optimal_steps=min(steps, default=None) or None if gap > OPTIMAL_GAP else None,
        stalled=any(check.stalled for check in checks),
        polished=any(check.polished for check in checks),
        **regret,
    )
