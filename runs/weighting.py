"""Separate games on weighted days, as one result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from stackgrid.market.outcome import Outcome, mean_outcome, weighted_mean
from stackgrid.market.ties import mean_ties
from stackgrid.market.verification import OPTIMAL_GAP, Verification, not_checked
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Settings
from stackgrid.scenarios.case import Case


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
