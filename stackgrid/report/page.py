"""A record's whole report: as one HTML file that needs no other and no network, or as figures for a notebook."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape
from plotly.offline import get_plotlyjs

from stackgrid.errors import InputError, hint, warn
from stackgrid.report import bills, outages, prices, scenarios, style
from stackgrid.report.days import days_report
from stackgrid.report.dispatch import Dispatch, other_carriers
from stackgrid.report.network import network_panel, voltage_over_time, voltage_profile
from stackgrid.report.outages import replay_report
from stackgrid.report.parts import Panel, Report, Section, Tile, View
from stackgrid.report.published import reproduction_report
from stackgrid.report.record import RunRecord, plain
from stackgrid.report.studies import comparison_report, stress_report, sweep_report
from stackgrid.report.style import TEMPLATE, Figure
from stackgrid.report.verdict import figure, has_answer, percent, remarks, status, tone, verdict

_SUBJECTS = {
    "iterative": "A pricing game, played by the strategy {strategy}",
    "exact": "A pricing game, solved exactly",
    "fixed": "Followers' answers to fixed prices",
    "central": "One planner schedules every device",
    "direct": "The leader controls its followers directly",
}


_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def run_report(view: View) -> Report:
    """The report of one run."""
    summary = view.summary
    subject = _SUBJECTS.get(summary["method"], "A run").format(strategy=summary["strategy"])
    sections = _answered(view) if has_answer(summary) else _unanswered(view)
    days = summary.get("uncertainty", {})
    notes = remarks(summary) + [scenarios.origin(days)] * (days.get("plan") == "mean")
    warnings = [*summary.get("warnings", ()), *scenarios.synthetic(days)]
    return Report(subject, verdict(summary), tone(summary), notes, _tiles(view), sections, warnings)


def _tiles(view: View) -> list[Tile]:
    summary, check, aim = view.summary, view.summary["verification"], view.aim
    tiles = [] if aim.value is None else [Tile(aim.title, figure(aim.value), aim.unit)]
    tiles += [Tile(name, figure(value), aim.unit) for name, value in prices.exact_levels(check, aim.sense).items()]
    if check["gap"] is not None:
        tiles.append(Tile("Gap to the bound", percent(round(check["gap"], 6))))
    others = {"Leader's profit": summary["leader_profit"], "CVaR": summary.get("risk", {}).get("cvar")}
    others["Total cost"] = summary["total_cost"]
    tiles += [Tile(name, figure(v), view.currency) for name, v in others.items() if v is not None and name != aim.title]
    rounds = f"{summary['rounds']:,} rounds, " if summary["strategy"] else ""
    return [*tiles, Tile("Status", status(summary), f"{rounds}{summary['seconds']:,.1f} s")]


def _unanswered(view: View) -> list[Section]:
    return [
        Section("Market", panels=[prices.tariff(view), prices.progress(view)]),
        scenarios.section(view),
    ]


def _answered(view: View) -> list[Section]:
    tables = view.tables
    means = "These figures are probability-weighted means over the scenarios." * ("scenarios" in view.summary)
    if scenarios.has_one_tariff(view.summary):
        means = "One tariff serves all scenarios. The other figures are probability-weighted means."
    market = [prices.tariff(view), *prices.other_tariffs(view), prices.exchange(view), prices.net_import(view)]
    market += [bills.bills_panel(view), prices.payments(view), prices.progress(view)]
    sections = [
        Section("Costs" if view.tables["prices"].empty else "Market", means, market, bills.tariff_listing(view)),
        scenarios.section(view),
        Section(
            "Dispatch and storage",
            "Supply is above zero, and demand below. The solid areas sum to zero.",
            Dispatch(view).panels(),
            prices.accounts(view),
        ),
        *(Section(f"Dispatch of {name}", panels=Dispatch(view, name).panels()) for name in other_carriers(view)),
    ]
    if "lines" in tables:
        about = f"The full power flow of the {'mean ' * ('scenarios' in view.summary)}plan, with the grid connected."
        buses, times = tables["buses"], view.clock[:-1]
        panels = [voltage_profile(view, buses, times), voltage_over_time(view, buses)]
        sections.append(Section("Network", about, [*panels, network_panel(view, buses, tables["lines"], times)]))
    if replay := view.record.parts.get("replay"):
        section = outages.section(View(replay))
        worst = "This is the scenario in which an outage is worst. " * ("scenarios" in view.summary)
        sections.append(replace(section, lead=worst + section.lead))
    return sections


_REPORTS = {
    "run": run_report,
    "replay": replay_report,
    "comparison": comparison_report,
    "sweep": sweep_report,
    "stress": stress_report,
    "simulation": days_report,
    "reproduction": reproduction_report,
}


def report_of(record: RunRecord) -> Report:
    if record.kind not in _REPORTS:
        raise InputError(f"This version of Stackgrid cannot draw a result of the kind {record.kind!r}. Upgrade it.")
    return _REPORTS[record.kind](View(record))


class Gallery(dict[str, Any]):
    """Plotly figures by name. A notebook displays them all."""

    def show(self) -> None:
        for plotted in self.values():
            plotted.show()

    _ipython_display_ = show

    def __repr__(self) -> str:
        return f"<Figures: {', '.join(self)}>"


def plot(record: RunRecord, name: str | None) -> Any:
    panels = {panel.name: panel for panel in report_of(record).panels()}
    if name is None:
        return Gallery({key: _titled(panel.figure, panel.title) for key, panel in panels.items()})
    panel = named_panel(record, panels, name)
    return _titled(panel.figure, panel.title)


def named_panel(record: RunRecord, panels: Mapping[str, Panel], name: str) -> Panel:
    """The one of `panels` with this name, or the dispatch of the follower with this name."""
    if name in panels:
        return panels[name]
    follower = name.removeprefix("follower ")
    if record.kind == "run" and follower in record.tables["exchange"]:
        return Dispatch(View(record)).follower_panel(follower)
    raise InputError(f"There is no figure {name!r}. {hint(name, panels)}")


def _titled(figure: Figure, title: str) -> Any:
    from plotly.graph_objects import Figure as Plotted

    below_toolbar = {"x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 34}}
    heading = {"text": style.text(title, 90), "font": {"size": 15}, **below_toolbar}
    layout = figure["layout"] | {
        "template": style.TEMPLATE,
        "title": heading,
        "height": figure["layout"]["height"] + 70,
    }
    return Plotted(figure | {"layout": layout | {"margin": layout.get("margin", {}) | {"t": 76}}})


def first_page(record: RunRecord) -> str:
    """The page for a new run folder. A fault in drawing must not cost the user a long run."""
    try:
        return render(record, report_of(record))
    except Exception as error:
        fault = f"The report could not be drawn: {error!r}. The summary and the tables are saved in full."
        warn(fault)
        return f'<!doctype html><meta charset="utf-8"><title>Stackgrid</title><p>{escape(fault)}</p>'


def render(record: RunRecord, report: Report) -> str:
    return _TEMPLATES.get_template("report.html").render(
        name=record.case["name"],
        report=report,
        sections=[section for section in report.sections if section.drawn or section.listing],
        scope=_scope(View(record)),
        facts=_facts(record),
        figures=_embedded(report),
        plotly=Markup(get_plotlyjs()),
    )


def _embedded(report: Report) -> Markup:
    """The figures as JSON that cannot end its script element. A panel's choices share what they can of its x axis."""
    figures = [
        [panel.figure, *(_own_axis(each, panel) for each in [*panel.choices.values()][1:])] for panel in report.panels()
    ]
    text = json.dumps({"template": TEMPLATE, "figures": figures}, separators=(",", ":"), allow_nan=False, default=plain)
    return Markup(text.replace("<", "\\u003c"))


def _own_axis(figure: Figure, panel: Panel) -> Figure:
    axis, shared = figure["layout"]["xaxis"], panel.figure["layout"]["xaxis"]
    own = {key: value for key, value in axis.items() if value != shared.get(key)} | {"anchor": axis.get("anchor", "y")}
    return figure | {"layout": figure["layout"] | {"xaxis": own}}


def _scope(view: View) -> str:
    horizon, count = view.horizon, len(view.followers)
    members = sum(follower["count"] for follower in view.followers.values())
    followers = f" and {count:,} follower{'s' * (count > 1)}" + f" ({members:,} members)" * (members > count)
    start = f" from {horizon.edges()[0]:%Y-%m-%d %H:%M}" if horizon.start else ""
    step = f"{horizon.step_hours:g} h" if horizon.step_hours >= 1 else f"{60 * horizon.step_hours:.4g} min"
    zoom = " · Figures open on the first week: double-click one for the whole" * view.is_long
    steps = sum(day["steps"] for day in view.summary["days"]) if view.record.kind == "simulation" else horizon.steps
    return f"{view.leader['name']}{followers * bool(count)} · {steps:,} steps of {step}{start}{zoom}"


def _facts(record: RunRecord) -> dict[str, str]:
    about = record.about
    settings = (f"{key} = {json.dumps(value)}" for key, value in about["settings"].items() if value is not None)
    return {
        "Made": about["created"].replace("T", " "),
        "Settings": ", ".join(settings),
        "Versions": ", ".join(f"{name} {version}" for name, version in about["versions"].items()),
        "Data": ", ".join(["summary.json", "case.toml", *(f"{name}.csv" for name in record.tables)]),
    }
