"""A run's summary in plain sentences, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Summary = Mapping[str, Any]
_ENDINGS = {
    "cycling": "The loop went round in a cycle, and did not converge.",
    "round_limit": "The loop reached its limit of rounds before it had converged.",
    "time_limit": "The loop reached its time limit before it had converged.",
    "interrupted": "The loop was interrupted before it had converged.",
}
_TOLERANCE = 1e-4  # the largest gap of an `optimal` verdict
_TARIFF_SHAPES = {
    "flat": "one price for all steps",
    "time-of-use": "one peak and one off-peak price",
    "cost-plus": "one markup on the wholesale price",
}


def figure(value: float | None) -> str:
    """Two decimals, or more where the value is small."""
    if value is None:
        return "–"
    return f"{round(value, 2) + 0:,.2f}" if abs(value) >= 1 or abs(value) < 1e-9 else f"{value:.3g}"


def percent(share: float) -> str:
    value = 100 * share
    return f"{value:,.0f}%" if abs(value) >= 99.95 or abs(value) < 1e-6 else f"{value:.{3 if value >= 1 else 2}g}%"


def _percent_above(share: float) -> str:
    """`share` rounded up to the digits that `percent` shows, so that "at most" stays true."""
    if share <= 0:
        return percent(0)
    unit = min(10.0 ** (math.floor(math.log10(share)) - (2 if share >= 0.01 else 1)), 0.01)
    return percent(math.ceil(round(share / unit, 6)) * unit)


def known_optimum(check: Summary) -> float | None:
    """The exact solver's profit where it meets the upper bound, within the tolerance."""
    best, bound = check["exact_profit"], check["upper_bound"]
    return best if best is not None and bound is not None and bound - best <= _TOLERANCE * abs(bound) + 1e-9 else None


def _only_within_tolerance(summary: Summary) -> bool:
    """Whether the verdict is `optimal`, though the printed gap or bound leaves room for a higher profit."""
    check, profit = summary["verification"], summary["leader_profit"]
    if check["verdict"] != "optimal":
        return False
    bound = check["upper_bound"]
    return round(check["gap"], 6) > 0 or (bound > profit and figure(bound) != figure(profit))


def _restricted(summary: Summary) -> bool:
    """Whether the outcome falls short of an optimum that its strategy's shape of tariff may not be able to reach."""
    short = summary["verification"]["verdict"] in ("suboptimal", "bounded")
    return short and summary.get("strategy") in _TARIFF_SHAPES


def has_answer(summary: Summary) -> bool:
    return summary["total_cost"] is not None


def status(summary: Summary) -> str:
    """The status in words. That a benchmark's own program ended as `optimal` says nothing of its prices."""
    benchmark = summary["status"] == "optimal" and summary["method"] in ("fixed", "direct")
    return "solved" if benchmark else str(summary["status"]).replace("_", " ")


def tone(summary: Summary) -> str:
    """`good` for a proved optimum, `bad` for no answer, and `open` for the rest."""
    if not has_answer(summary):
        return "bad"
    if not all(map(has_answer, summary.get("scenarios", ()))):
        return "open"
    central = summary["method"] == "central" and summary["status"] == "optimal"
    return "good" if central or summary["verification"]["verdict"] == "optimal" else "open"


def verdict(summary: Summary) -> str:
    """What came out, and how sure that is."""
    if not has_answer(summary):
        endings = {"infeasible": "No feasible answer was found.", "interrupted": "The run was interrupted."}
        return endings.get(summary["status"], "No answer was found before the run reached its limit.")
    check, games = summary["verification"], summary.get("scenarios", ())
    answered = sum(map(has_answer, games))
    counted = f"{answered:,}" if answered == len(games) else f"the {answered:,} feasible of {len(games):,}"
    mean = f" on average over {counted} scenarios" if len(games) > 1 else ""

    def money(value: float) -> str:
        return f"{figure(value)} {summary['units']['currency']}"

    if summary["leader_profit"] is None:
        cost = money(summary["total_cost"]) + mean
        if summary["status"] == "optimal":
            return f"The {'least ' * (summary['method'] == 'central')}total cost is {cost}, with one planner for all."
        return f"The best plan found in time costs {cost} in all. A cheaper one may exist."
    profit = summary["leader_profit"]
    earns = f"leader {'loses' if round(profit, 9) < 0 else 'earns'} {money(abs(profit))}{mean}"
    best, bound = check["exact_profit"], check["upper_bound"]
    against = " against the best tariff of any allowed shape" * _restricted(summary)
    match check["verdict"]:
        case "optimal" if _only_within_tolerance(summary):
            within = f"within {percent(_TOLERANCE)} of"
            if check["proven"]:
                most = f"the optimum is at most {money(bound)}"
                return f"The outcome is proven {within} the optimum: the {earns}, and {most}."
            return f"The outcome is {within} the exact solver's unproven bound of {money(bound)}: the {earns}."
        case "optimal" if check["proven"]:
            return f"The outcome is proven optimal: the {earns}, and no allowed prices do better."
        case "optimal":
            return f"The outcome is optimal: the {earns}, which meets the exact solver's unproven bound."
        case "suboptimal" if best is not None and best > profit:
            return (
                f"The outcome is suboptimal{against}: the {earns}, which is {money(best - profit)} short of "
                f"the exact solver's profit of {money(best)}."
            )
        case "suboptimal" | "bounded":
            limit = "the optimum, which cannot exceed" if check["proven"] else "the exact solver's unproven bound of"
            return (
                f"The outcome is {check['verdict']}{against}: the {earns}, "
                f"at most {_percent_above(check['gap'])} short of {limit} {money(bound)}."
            )
    return f"The {earns}. This was not checked against the optimum."


def remarks(summary: Summary) -> list[str]:
    """What a reader should know besides the verdict."""
    check, found = summary["verification"], [summary.get("reason")]
    if has_answer(summary):
        if summary["method"] == "iterative":
            found.append(_ENDINGS.get(summary["status"]))
        if _restricted(summary):
            found.append(_compared_with(summary["strategy"]))
        if check["verdict"] == "bounded" and not check.get("reason"):  # with a reason, it declined the game
            found.append("The exact solver ran out of time. A higher --time-limit may close the gap.")
        if summary["leader_profit"] is not None:
            found.append(check.get("reason"))
        if lost := [game["probability"] for game in summary.get("scenarios", ()) if not has_answer(game)]:
            found.append(f"Scenarios with {percent(sum(lost))} of the probability have no answer, and are left out.")
        if "ties" in summary:
            found.append(_ties(summary))
    return [sentence for sentence in found if sentence]


def study_remarks(runs: Sequence[Summary]) -> list[str]:
    """What the verdicts in a table of runs mean, where the one word could mislead."""
    found = [_compared_with(strategy) for strategy in dict.fromkeys(r["strategy"] for r in runs if _restricted(r))]
    if any(map(_only_within_tolerance, runs)):
        found.append(f"The verdict optimal means within {percent(_TOLERANCE)} of the optimum.")
    checks = [run["verification"] for run in runs if run["leader_profit"] is not None]
    unchecked = [check["reason"] for check in checks if check["verdict"] == "not_checked" and check["reason"]]
    return found + list(dict.fromkeys(unchecked))[:2]


def _compared_with(strategy: str) -> str:
    return (
        f"The strategy {strategy} posts {_TARIFF_SHAPES[strategy]}. It is compared with the best tariff that the rule "
        "allows, which has a price of its own in every step unless leader.tariff.periods groups the steps. "
        "Set that key to find and prove the best flat or time-of-use tariff."
    )


def _ties(summary: Summary) -> str | None:
    ties, against = summary["ties"], "Followers break ties in the leader's favour. If they did the opposite"
    if ties["servable"] is None:
        return None
    if not ties["servable"]:
        return f"{against}, it could not serve them."
    worst = ties["pessimistic_profit"]
    if ties["exact"] and figure(worst) == figure(summary["leader_profit"]):
        return "The profit does not depend on how followers break their ties."
    amount = f"{figure(worst)} {summary['units']['currency']}"
    return f"{against}, its profit would be {amount if ties['exact'] else f'at most {amount}, the worst case found'}."


def clock(hour: float) -> str:
    """Hours from the first midnight, as `07:30` or `day 2 07:30`."""
    day, minutes = divmod(round(60 * hour), 1440)
    return f"day {day + 1} " * bool(day) + "{:02}:{:02}".format(*divmod(minutes, 60))


def outage_verdict(summary: Summary, energy: str) -> str:
    """A replay's summary in words. `energy` is the unit."""
    failed = sum(not event["converged"] for event in summary["events"])
    doubt = f" The power flow found no solution in {failed:,} of {len(summary['events']):,} events."
    return _losses(summary, energy) + doubt * bool(failed)


def _losses(summary: Summary, energy: str) -> str:
    events = summary["events"]
    worst = max(events, key=lambda event: round(event["unserved_energy"], 9))
    what = f"{worst['hours']:g} h {'without the grid' if summary['event']['grid_lost'] else 'of the event'}"
    lost, start = sum(event["unserved_energy"] > 0 for event in events), clock(worst["start"])
    amount = f"{figure(worst['unserved_energy'])} {energy}"
    if len(events) == 1:
        return f"In {what} from {start}, {f'{amount} goes unserved' if lost else 'all load is served'}."
    if not lost:
        return f"In {what}, all load is served, from each of {len(events):,} start times."
    return f"In {what}, load is lost from {lost:,} of {len(events):,} start times: at worst {amount}, from {start}."
