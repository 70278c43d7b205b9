"""A run's summary in plain sentences, for the terminal and the report alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stackgrid.errors import listing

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
    value = 100 * share + 0.0  # which clears the sign of −0
    return f"{value:,.0f}%" if abs(value) >= 99.95 or abs(value) < 1e-6 else f"{value:.{3 if value >= 1 else 2}g}%"


def _percent_above(share: float) -> str:
    """`share` rounded up to the digits that `percent` shows, so that "at most" stays true."""
    if share <= 0:
        return percent(0)
    unit = min(10.0 ** (math.floor(math.log10(share)) - (2 if share >= 0.01 else 1)), 0.01)
    return percent(math.ceil(round(share / unit, 6)) * unit)


@dataclass(frozen=True)
class Objective:
    """A run's aim, as its words and figures need it."""

    noun: str
    unit: str
    value: float | None

    @classmethod
    def of(cls, summary: Summary) -> "Objective":
        stated = summary.get("objective", {"name": "profit"})
        noun = "risk-weighted profit" if "risk" in summary else stated["name"].replace("_", " ")
        value = summary["leader_profit"] if noun == "profit" else stated["value"]
        return cls(noun, summary["units"]["power" if noun == "peak" else "currency"], value)

    @property
    def sense(self) -> int:
        """1 where more is better, and otherwise −1."""
        return 1 if self.noun.endswith("profit") else -1

    @property
    def title(self) -> str:
        return "Leader's profit" if self.noun == "profit" else self.noun.capitalize()

    @property
    def is_extra(self) -> bool:
        """Whether it is a figure of its own, besides the profit and the total cost."""
        return self.noun not in ("profit", "total cost")

    def amount(self, value: float | None) -> str:
        return f"{figure(value)} {self.unit}"


def best_and_bound(check: Summary) -> tuple[float | None, float | None]:
    """The exact solver's best objective, and the bound on any other. Older run folders hold them as profits."""
    profits = check["exact_profit"], check["upper_bound"]
    return (check.get("exact_objective"), check.get("objective_bound")) if profits == (None, None) else profits


def known_optimum(check: Summary) -> float | None:
    """The exact solver's objective where it meets the bound, within the tolerance."""
    best, bound = best_and_bound(check)
    met = best is not None and bound is not None and abs(bound - best) <= _TOLERANCE * abs(bound) + 1e-9
    return best if met else None


def _only_within_tolerance(summary: Summary) -> bool:
    """Whether the verdict is `optimal`, though the printed gap or bound leaves room for a better objective."""
    check, aim = summary["verification"], Objective.of(summary)
    _, bound = best_and_bound(check)
    if check["verdict"] != "optimal" or bound is None or aim.value is None:
        return False
    return round(check["gap"], 6) > 0 or (aim.sense * (bound - aim.value) > 0 and figure(bound) != figure(aim.value))


def _restricted(summary: Summary) -> bool:
    """Whether the outcome falls short of an optimum that its strategy's shape of tariff may not be able to reach."""
    short = summary["verification"]["verdict"] in ("suboptimal", "bounded")
    return short and not summary["verification"].get("polished") and summary.get("strategy") in _TARIFF_SHAPES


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

    aim, profit, currency = Objective.of(summary), summary["leader_profit"], summary["units"]["currency"]
    if profit is None or aim.value is None:
        cost = f"{figure(summary['total_cost'])} {currency}{mean}"
        if summary["status"] == "optimal":
            return f"The {'least ' * (summary['method'] == 'central')}total cost is {cost}, with one planner for all."
        return f"The best plan found in time costs {cost} in all. A cheaper one may exist."
    if aim.noun == "profit":
        reached = f"leader {'loses' if round(profit, 9) < 0 else 'earns'} {aim.amount(abs(profit))}{mean}"
    else:
        reached = f"{aim.noun} is {aim.amount(aim.value)}{mean.replace(' on average', '') if aim.sense > 0 else mean}"
    best, bound = best_and_bound(check)
    against = " against the best tariff of any allowed shape" * _restricted(summary)
    worse, at_most, exceed = ("short of", "at most", "exceed") if aim.sense > 0 else ("above", "at least", "be below")
    match check["verdict"]:
        case "optimal" if _only_within_tolerance(summary):
            within = f"within {percent(_TOLERANCE)} of"
            if check["proven"]:
                most = f"the optimum is {at_most} {aim.amount(bound)}"
                return f"The outcome is proven {within} the optimum: the {reached}, and {most}."
            return f"The outcome is {within} the exact solver's unproven bound of {aim.amount(bound)}: the {reached}."
        case "optimal" if check["proven"]:
            return f"The outcome is proven optimal: the {reached}, and no allowed prices do better."
        case "optimal":
            return f"The outcome is optimal: the {reached}, which meets the exact solver's unproven bound."
        case "suboptimal" if best is not None and aim.sense * (best - aim.value) > 0:
            return (
                f"The outcome is suboptimal{against}: the {reached}, which is {aim.amount(abs(best - aim.value))} "
                f"{worse} the exact solver's {aim.noun} of {aim.amount(best)}."
            )
        case "suboptimal" | "bounded":
            limit = f"the optimum, which cannot {exceed}" if check["proven"] else "the exact solver's unproven bound of"
            return (
                f"The outcome is {check['verdict']}{against}: the {reached}, "
                f"at most {_percent_above(check['gap'])} {worse} {limit} {aim.amount(bound)}."
            )
    return f"The {reached}. This was not checked against the optimum."


def remarks(summary: Summary) -> list[str]:
    """What a reader should know besides the verdict."""
    check, found = summary["verification"], [summary.get("reason")]
    if has_answer(summary):
        found += [_risk(summary), _limits(summary)]
        if summary["method"] == "iterative":
            found.append(_ENDINGS.get(summary["status"]))
        if _restricted(summary):
            found.append(_compared_with(summary["strategy"]))
        found += _beyond_the_verdict(summary)
        if summary["leader_profit"] is not None:
            found.append(check.get("reason"))
        if lost := [game["probability"] for game in summary.get("scenarios", ()) if not has_answer(game)]:
            found.append(f"Scenarios with {percent(sum(lost))} of the probability have no answer, and are left out.")
        if "ties" in summary:
            found.append(_ties(summary))
    return [sentence for sentence in found if sentence]


def _beyond_the_verdict(summary: Summary) -> list[str]:
    """What polishing gained, why the proof ended, and the local certificate or where the better prices are."""
    check, aim, found = summary["verification"], Objective.of(summary), []
    if check.get("polished"):
        before = check["loop_objective"]
        loop = "" if before is None else f" The loop's own {aim.noun} was {aim.amount(before)}."
        found.append(f"The outcome was polished: better prices from the exact solver were committed.{loop}")
    if check.get("stalled"):
        found.append("The proof had stalled, and was stopped early. With a --time-limit it runs for all of that time.")
    elif check["verdict"] == "bounded" and not check.get("reason"):  # with a reason, it declined the game
        found.append("The exact solver ran out of time. A higher --time-limit may close the gap.")
    if steps := check.get("locally_optimal_steps"):
        better = "earns more" if aim.sense > 0 else f"lowers the {aim.noun}"
        found.append(
            f"The prices are locally optimal: no change within any {steps} consecutive steps {better}, "
            f"to within {percent(_TOLERANCE)}."
        )
    if check.get("better_prices") and summary["method"] == "iterative" and not check.get("polished"):
        found.append("The summary has the better prices under verification.better_prices, and --polish commits them.")
    return found


def _risk(summary: Summary) -> str | None:
    if (risk := summary.get("risk")) is None or risk["cvar"] is None:
        return None
    mean, tail = (f"{figure(v)} {summary['units']['currency']}" for v in (summary["leader_profit"], risk["cvar"]))
    return (
        f"It weighs the expected profit, {mean}, by {1 - risk['weight']:g}, and the CVaR, {tail}, by "
        f"{risk['weight']:g}. The CVaR is the mean profit of the worst {percent(1 - risk['level'])} of the probability."
    )


def _limits(summary: Summary) -> str | None:
    """Which of `min_profit` and the followers' `max_cost` bind."""
    if not (limits := summary.get("limits")):
        return None

    def binds(value: float, limit: float) -> bool:
        return abs(value - limit) <= _TOLERANCE * max(abs(limit), 1e-3 * abs(summary["total_cost"]))

    clauses, profit, currency = [], summary["leader_profit"], summary["units"]["currency"]
    if (least := limits["min_profit"]) is not None:
        above = "just" if binds(profit, least) else f"{figure(profit - least)} {currency} more than"
        clauses.append(f"The leader earns {above} its min_profit of {figure(least)} {currency}.")
    if most := limits["max_cost"]:
        held = [name for name, limit in most.items() if binds(summary["followers"][name]["cost"], limit)]
        clauses.append(f"The max_cost of {listing(held, most=4)} binds." if held else "No max_cost binds.")
    return " ".join(clauses)


def study_remarks(runs: Sequence[Summary]) -> list[str]:
    """What the verdicts in a table of runs mean, where the one word could mislead."""
    found = [_compared_with(strategy) for strategy in dict.fromkeys(r["strategy"] for r in runs if _restricted(r))]
    if any(map(_only_within_tolerance, runs)):
        found.append(f"The verdict optimal means within {percent(_TOLERANCE)} of the optimum.")
    checks = [run["verification"] for run in runs if run["leader_profit"] is not None]
    bounded = [check.get("locally_optimal_steps") for check in checks if check["verdict"] == "bounded"]
    if steps := [each for each in bounded if each]:
        found.append(
            f"In {len(steps):,} of the {len(bounded):,} bounded runs, no change of prices within any {min(steps)} "
            f"consecutive steps does better, to within {percent(_TOLERANCE)}."
        )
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
    aim = Objective.of(summary)
    worst = ties["pessimistic_profit" if aim.noun == "profit" else "pessimistic_objective"]
    if ties["exact"] and figure(worst) == figure(aim.value):
        return f"The {aim.noun} does not depend on how followers break their ties."
    found = f"at {'most' if aim.sense > 0 else 'least'} {aim.amount(worst)}, the worst case found"
    whose = "the" if aim.noun == "total cost" else "its"
    return f"{against}, {whose} {aim.noun} would be {aim.amount(worst) if ties['exact'] else found}."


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
