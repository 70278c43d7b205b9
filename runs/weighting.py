"""Separate games on weighted days, as one result."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from stackgrid.market.outcome import Commitment, Outcome
from stackgrid.market.ties import mean_ties
from stackgrid.market.verification import OPTIMAL_GAP, Verification, not_checked
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Settings
from stackgrid.scenarios.case import Case

_WORST_FIRST = ("interrupted", "time_limit", "round_limit", "cycling", "converged", "optimal")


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


def _mean(weights: Sequence[float], values: Sequence[Any]) -> Any:
    """The weighted mean of numbers, arrays or tables of them. It is None where any of them is."""
    if not values or any(value is None for value in values):
        return None
    if isinstance(values[0], dict):
        shared = [key for key in values[0] if all(key in value for value in values)]
        return {key: _mean(weights, [value[key] for value in values]) for key in shared}
    return sum(weight * value for weight, value in zip(weights, values, strict=True)) / sum(weights)


def mean_outcome(outcomes: Sequence[Outcome], probabilities: Iterable[float]) -> Outcome:
    """The weighted mean of the feasible outcomes, with the rounds of all."""
    rounds = sum(outcome.rounds for outcome in outcomes)
    weights = [float(p) for p, outcome in zip(probabilities, outcomes, strict=True) if outcome.feasible]
    if not weights:
        reason = f"None of the {len(outcomes):,} scenarios has an answer. In the first: {outcomes[0].reason}"
        return Outcome(outcomes[0].status, reason, rounds=rounds)
    outcomes = [outcome for outcome in outcomes if outcome.feasible]
    figures = ("leader_profit", "supply_cost", "dispatch", "upper_bound", "objective")
    return Outcome(
        min((outcome.status for outcome in outcomes), key=_WORST_FIRST.index),
        followers={
            name: Commitment(**_mean(weights, [vars(outcome.followers[name]) for outcome in outcomes]))
            for name in outcomes[0].followers
        },
        rounds=rounds,
        **_mean(weights, [{name: getattr(outcome, name) for name in figures} for outcome in outcomes]),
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
    bound = _mean(weights, [check.upper_bound for check in checks])
    gap = max(bound - outcome.leader_profit, 0.0) / max(abs(bound), 1e-9)
    if set(verdicts) == {"optimal"} and gap > OPTIMAL_GAP:  # profits of both signs cancel, which leaves round-off
        gap = max(check.gap or 0.0 for check in checks)
    return Verification(
        "optimal" if gap <= OPTIMAL_GAP else "suboptimal" if "suboptimal" in verdicts else "bounded",
        _mean(weights, [check.exact_profit for check in checks]),
        *(bound, gap, all(check.proven for check in checks)),
        **regret,
    )
