"""Scenarios and stress tests, as the terminal shows them."""

from typing import Any

from stackgrid.errors import listing
from stackgrid.report.verdict import figure
from stackgrid.runs.terminal import out, print_table
from stackgrid.scenarios.scenario_sets import DEFAULT_ERRORS

MOST_ROWS = 10


def show_uncertainty(summary: dict[str, Any]) -> None:
    """How a run's days were made, and what came of each. It prints nothing for a run on one known day."""
    if not (facts := summary.get("uncertainty")):
        return
    days, scenarios = f"{facts['days']:,} {'drawn' if facts['drawn'] else 'past'} days", summary.get("scenarios", [])
    if facts["plan"] == "mean":
        settled = facts.get("settled_after")
        out.print(f"Planned on the mean of {days}" + (f", which had settled after {settled:,}." if settled else "."))
    elif "reduction" in facts:
        score = max(facts["scores"], key=lambda score: score["silhouette"])
        out.print(
            f"Expected values over {score['k']:,} scenarios, reduced from {days} by {facts['reduction']} "
            f"(silhouette {score['silhouette']:.2f})."
        )
    else:
        out.print(f"Expected values over {days}.")
    _name_synthetic(facts["synthetic"])
    if 0 < len(scenarios) <= MOST_ROWS:
        _print_scenarios(summary)
    elif "total_cost" in facts:
        name = "leader_profit" if "leader_profit" in facts else "total_cost"
        spread, error = facts[name], facts[name].get("standard_error")
        out.print(
            f"{'Profit' if name == 'leader_profit' else 'Total cost'}: standard deviation {figure(spread['sigma'])}, "
            f"90% of days from {figure(spread['p5'])} to {figure(spread['p95'])}"
            + ("" if error is None else f", standard error of the mean {figure(error)}")
            + f". Infeasible scenarios: {facts['infeasible']['count']:,}."
        )
        if "fixed" in summary:
            out.print(f"Expected profit at fixed prices: {_fixed_profit(summary)}.")
    out.print()


def _print_scenarios(summary: dict[str, Any]) -> None:
    currency, compared = summary["units"]["currency"], "fixed" in summary

    def row(name: str, run: dict[str, Any], probability: str) -> list[str]:
        money = figure(run["leader_profit"]), figure(run["total_cost"])
        return [name, run["status"], probability, *money, *[_fixed_profit(run)] * compared]

    header = ["Scenario", "Status", "Probability", f"Profit ({currency})", f"Total cost ({currency})"]
    rows = [row(str(number), run, f"{run['probability']:.3f}") for number, run in enumerate(summary["scenarios"], 1)]
    print_table(header + ["Profit at fixed prices"] * compared, [*rows, row("expected", summary, "")], words=2)


def _fixed_profit(summary: dict[str, Any]) -> str:
    fixed = summary.get("fixed", {"status": "–", "leader_profit": None})
    return fixed["status"] if fixed["leader_profit"] is None else figure(fixed["leader_profit"])


def _name_synthetic(names: list[str]) -> None:
    if names:
        out.print(f"The history of {listing(names)} is synthetic.")


def show_stress(summary: dict[str, Any]) -> None:
    hours, currency, energy = summary["outage_hours"], summary["units"]["currency"], summary["units"]["power"] + "h"
    outages = f", each with one outage of {hours:g} h" if hours else ""
    out.print(
        f"The plan of {summary['case']} ({summary['method']}) on {summary['samples']:,} days{outages}.", style="bold"
    )
    if summary["errors"] == "default":
        errors = listing(f"{kind} {key} {sigma:.0%}" for kind, (key, sigma) in DEFAULT_ERRORS.items())
        out.print(f"The case declares no uncertainty, so these default errors apply: {errors}.")
    _name_synthetic(summary["synthetic"])
    planned, connected = summary["planned"], summary["without_outage"]
    figures = [
        (f"Profit ({currency})", planned["leader_profit"], summary["leader_profit"]),
        (f"Total cost ({currency})", planned["total_cost"], summary["total_cost"]),
        (f"Unserved energy ({energy})", 0, summary["unserved_energy"]),
        ("  without the outage", 0, connected["unserved_energy"] if hours else None),
        (f"Spilled surplus ({energy})", 0, summary["spilled_energy"] if summary["spilled_energy"]["max"] else None),
    ]
    rows = [
        [name, figure(plan), figure(s["mean"]), " to ".join(map(figure, s["interval"]))]
        + [figure(s[key]) for key in ("sigma", "p5", "p95")]
        for name, plan, s in figures
        if s
    ]
    out.print()
    print_table(["A day", "Planned", "Mean", "95% interval", "Std", "P5", "P95"], rows)
    out.print()
    _print_chance("Chance of losing load", summary["loss_of_load"])
    if hours:
        _print_chance("  without the outage", connected["loss_of_load"])
    if summary["missed_limits"]["days"]:
        _print_chance("Chance that a device misses a limit of its own, such as comfort", summary["missed_limits"])


def _print_chance(name: str, chance: dict[str, Any]) -> None:
    low, high = chance["interval"]
    out.print(f"{name}: {chance['probability']:.1%} (95% interval {low:.1%} to {high:.1%})")
