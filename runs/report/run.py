"""The report of one run."""

from stackgrid.runs.report import money, outages, prices, scenarios
from stackgrid.runs.report.dispatch import Dispatch
from stackgrid.runs.report.network import network_panel
from stackgrid.runs.report.parts import Report, Section, Tile
from stackgrid.runs.report.verdict import has_answer, percent, remarks, status, tone, verdict
from stackgrid.runs.report.view import View
from stackgrid.runs.terminal import figure

_SUBJECTS = {
    "iterative": "A pricing game, played by the strategy {strategy}",
    "exact": "A pricing game, solved exactly",
    "fixed": "Followers' answers to fixed prices",
    "central": "One planner schedules every device",
    "direct": "The leader controls its followers directly",
}


def run_report(view: View) -> Report:
    summary = view.summary
    subject = _SUBJECTS.get(summary["method"], "A run").format(strategy=summary["strategy"])
    sections = _answered(view) if has_answer(summary) else _unanswered(view)
    days = summary.get("uncertainty", {})
    notes = remarks(summary) + [scenarios.origin(days)] * (days.get("plan") == "mean")
    warnings = [*summary.get("warnings", ()), *scenarios.synthetic(days)]
    return Report(subject, verdict(summary), tone(summary), notes, _tiles(view), sections, warnings)


def _tiles(view: View) -> list[Tile]:
    summary, check, tiles = view.summary, view.summary["verification"], []
    if summary["leader_profit"] is not None:
        tiles.append(Tile("Leader's profit", figure(summary["leader_profit"]), view.currency))
    tiles += [Tile(name, figure(value), view.currency) for name, value in prices.exact_levels(check).items()]
    if check["gap"] is not None:
        tiles.append(Tile("Gap to the bound", percent(round(check["gap"], 6))))
    if has_answer(summary):
        tiles.append(Tile("Total cost", figure(summary["total_cost"]), view.currency))
    rounds = f"{summary['rounds']:,} rounds, " if summary["strategy"] else ""
    return [*tiles, Tile("Status", status(summary), f"{rounds}{summary['seconds']:,.1f} s")]


def _unanswered(view: View) -> list[Section]:
    return [Section("What was tried", panels=[prices.tariff(view), prices.progress(view)]), scenarios.section(view)]


def _answered(view: View) -> list[Section]:
    tables = view.tables
    means = "These figures are means over the scenarios, by probability." * ("scenarios" in view.summary)
    market = [prices.tariff(view), prices.exchange(view), money.payments(view), prices.progress(view)]
    sections = [
        Section("Costs" if view.tables["prices"].empty else "Market", means, market),
        scenarios.section(view),
        Section(
            "Dispatch and storage",
            "Power fed in is above zero, and power drawn is below. The solid areas balance.",
            Dispatch(view).panels(),
            money.accounts(view),
        ),
    ]
    if "lines" in tables:
        about = "The true power flow of the plan, with the grid connected."
        panel = network_panel(view, tables["buses"], tables["lines"], view.clock[:-1], about)
        sections.append(Section("Network", panels=[panel]))
    if replay := view.record.parts.get("replay"):
        sections.append(outages.section(View(replay)))
    return sections
