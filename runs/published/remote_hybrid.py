"""A remote microgrid with an AC and a DC bus: the printed figures, and ours."""

from collections.abc import Iterator, Mapping

import pandas as pd

from stackgrid.report.published import Chart
from stackgrid.runs.published.findings import Finding, StudyRunner
from stackgrid.runs.result import Result

SOURCE = "Battistelli, Agalgaonkar and Pal, on the probabilistic dispatch of remote hybrid microgrids"

CASES = {  # what sets it apart, its published cost in EUR, and its baseline
    "A": ("the base", 9_475, None),
    "B": ("one generator", 14_933, "A"),
    "C": ("no battery", 18_637, "A"),
    "D": ("a 500 kW converter", 9_395, "A"),
    "E": ("fewer charging cuts", 9_486, "A"),
    "F": ("residential", 22_492, "A"),
    "G": ("F with vehicle-to-grid", 20_682, "F"),
}
LEAST_CONVERTER, LEAST_CUTS = 500, 45  # kW and % of the charging load, below which its model has no solution
CONVERTER, CHARGING_CUTS = "leader.devices.converter.max_power", "leader.devices.station.curtail_share"
SCHEDULES = {  # a chart's title, its axis, and the devices whose variable it sums
    "generation": ("Generation", "Power (kW)", ["generator1", "generator2"], "injection"),
    "load-cut": ("Flexible load cut", "Power (kW)", ["flexible_ac", "flexible_dc"], "cut"),
    "charging-cut": ("Charging load cut", "Power (kW)", ["station"], "cut"),
    "converter": ("Flow from the AC to the DC bus", "Power (kW)", ["converter"], "to_injection"),
    "battery": ("Energy in the battery", "Energy (kWh)", ["battery"], "energy"),
}

PRICES = "The paper's own prices cannot give its costs, as the manual shows, and some loads are stand-ins."
SMALLER = "A smaller converter only removes options, so it cannot lower the cost as the paper prints."
LOADS = "The limit rests on critical and charging loads that the paper does not list."


def study(runner: StudyRunner) -> Iterator[Finding | Chart]:
    """Each case on 10,000 drawn days reduced to 1,000, as in the paper, and at its mean values."""
    drawn = {x: runner.solve(f"case {x} over the scenarios", f"{_name(x)}-scenarios", "central") for x in CASES}
    at_mean = {x: runner.solve(f"case {x}", _name(x), "central") for x in CASES}
    yield from _costs("Cost", at_mean)
    yield from _costs("Expected cost", drawn)
    rating = runner.least_feasible(_name("A"), CONVERTER, 500)
    share = runner.least_feasible(_name("A"), CHARGING_CUTS, 1)
    yield Finding("Smallest feasible converter", "kW", LEAST_CONVERTER, rating, LOADS)
    yield Finding("Least feasible share of charging cuts", "%", LEAST_CUTS, 100 * share, LOADS)

    for name, (title, axis, devices, variable) in SCHEDULES.items():
        table = pd.DataFrame(
            {
                f"Case {letter}": sum(schedule[variable] for schedule in schedules)
                for letter, result in drawn.items()
                if (schedules := [own for device, own in result.outcome.dispatch.items() if device in devices])
            }
        )
        table = table.reindex(columns=[f"Case {letter}" for letter in CASES])  # so that each keeps its colour
        yield Chart(name, title, "The mean over each case's scenarios.", axis, table)
    for name, axis, key, values in (
        ("converter-sweep", "Converter's rating (kW)", CONVERTER, [rating, 250, 300, 350, 400, 450, 500, 600]),
        ("charging-sweep", "Share of charging that may be cut", CHARGING_CUTS, [share, 0.4, 0.5, 0.6, 0.7, 0.85]),
    ):
        costs = runner.sweep(_name("A"), key, values).rename_axis(axis).to_frame("Case A")
        caption = "At mean values. Left of the first point, no plan exists."
        yield Chart(name, f"Cost by {axis.partition(' (')[0].lower()}", caption, "Cost (EUR)", costs, "sweep")


def _name(letter: str) -> str:
    return f"remote-hybrid-{letter.lower()}"


def _costs(figure: str, results: Mapping[str, Result]) -> Iterator[Finding]:
    costs: dict[str | None, Finding] = {}
    for letter, (what, published, baseline) in CASES.items():
        summary, cause = results[letter].summary, SMALLER if letter == "D" else PRICES
        if infeasible := summary.get("uncertainty", {}).get("infeasible", {}).get("probability"):
            cause += f" The mean of {letter} leaves out {infeasible:.2%} of the days, on which no plan exists."
        name = f"{figure} of {letter}, {what}"
        costs[letter] = Finding(name, "EUR", published, summary["total_cost"], cause, costs.get(baseline))
        yield costs[letter]
