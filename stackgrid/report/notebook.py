"""Cases and results as a notebook shows them: a few lines of HTML, however many followers there are."""

from collections import Counter
from collections.abc import Iterable, Mapping

import pandas as pd
from markupsafe import Markup

from stackgrid.errors import listing
from stackgrid.report.page import report_of
from stackgrid.report.record import RunRecord
from stackgrid.report.verdict import figure
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Device

MOST_ROWS = 12
_MOST_WARNINGS = 3
_MAIN_TABLES = ("league", "table", "days", "findings", "events", "followers")


def case_view(case: Case) -> Markup:
    """A case's horizon, units, tariff and network, and a row for each agent."""
    horizon, leader, network = case.horizon, case.leader, case.network
    start = f" from {horizon.edges()[0]:%Y-%m-%d %H:%M} {horizon.timezone or ''}" if horizon.start else ""
    facts = {
        "Horizon": f"{horizon.steps:,} steps of {horizon.step_hours:g} h{start}",
        "Units": f"{case.units.power}, {case.units.currency}",
        "Followers": f"{len(case.followers):,} ({sum(f.count for f in case.followers.values()):,} members)",
        "Tariff": "none: it is solved centrally",
    }
    if tariff := leader.tariff:
        band = f"{figure(tariff.min.min())} to {figure(tariff.max.max())} {case.units.currency}/{case.units.power}h"
        facts |= {"Tariff": f"{band}, scope {tariff.scope}, on {listing(tariff.bands)}", "Objective": leader.objective}
    if network:
        size = f"{len(network.buses):,} buses, {len(network.lines):,} lines"
        facts["Network"] = f"{network.type.upper()}, {network.voltage:,g} V, {size}"
    if uncertainty := case.uncertainty:
        uncertain = [*uncertainty.series, *["trips"] * bool(uncertainty.trips)]
        facts["Uncertain"] = f"{listing(uncertain, most=6)}; plan {uncertainty.plan}"
    rows = [(leader.name, leader.role, "", 1, _kinds(leader.devices))]
    rows += [(name, f.role, case.bus_of(f), f.count, _kinds(f.devices)) for name, f in case.followers.items()]
    agents = pd.DataFrame(rows, columns=["agent", "role", "bus", "count", "devices"]).set_index("agent")
    agents = agents if len(case.buses) > 1 else agents.drop(columns="bus")
    return _view(f"Case {case.name}", [_facts(facts), *_warnings(list(case._warnings)), _table(agents)])


def result_view(record: RunRecord) -> Markup:
    """The top of a result's report, its main table, and the names of its tables and figures."""
    report = report_of(record)
    tiles = {tile.label: f"{tile.value} {tile.unit}" for tile in report.tiles}
    main = [record.tables[name] for name in _MAIN_TABLES if name in record.tables][:1]
    names = {".tables": list(record.tables), ".plot()": [panel.name for panel in report.panels()]}
    return _view(
        f"{record.case['name']}: {report.subject}",
        [
            Markup("<p>{}</p>").format(" ".join([report.verdict, *report.remarks])),
            *_warnings(list(report.warnings)),
            _facts(tiles),
            *(_table(table) for table in main if len(table)),
            *(Markup("<p><code>{}</code>: {}</p>").format(how, listing(what)) for how, what in names.items() if what),
        ],
    )


def _view(title: str, parts: Iterable[Markup]) -> Markup:
    """The classes keep MathJax from reading text between two dollar signs as a formula."""
    frame = Markup('<div class="stackgrid tex2jax_ignore mathjax_ignore"><p><b>{}</b></p>{}</div>')
    return frame.format(title, Markup("\n").join(parts))


def _facts(facts: Mapping[str, str]) -> Markup:
    row = Markup('<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>')
    return Markup("<table>{}</table>").format(Markup().join(row.format(*fact) for fact in facts.items()))


def _warnings(warnings: list[str]) -> list[Markup]:
    more = [f"There are {len(warnings) - _MOST_WARNINGS:,} more."] * (len(warnings) > _MOST_WARNINGS)
    return [Markup("<p><b>Warning.</b> {}</p>").format(text) for text in warnings[:_MOST_WARNINGS] + more]


def _table(table: pd.DataFrame) -> Markup:
    shown = table.head(MOST_ROWS).dropna(axis=1, how="all")
    shown = shown.where(shown.notna())  # None would be printed as a word
    html = Markup(shown.to_html(escape=True, border=0, na_rep="–", float_format="{:,.6g}".format, max_cols=16))
    cut = Markup("<p>The first {} of {:,} rows.</p>").format(MOST_ROWS, len(table))
    return html + cut * (len(table) > MOST_ROWS)


def _kinds(devices: Mapping[str, Device]) -> str:
    kinds = Counter(d.type if d.type and ".py" not in d.type else type(d).__name__ for d in devices.values())
    return ", ".join(kind if count == 1 else f"{count:,} × {kind}" for kind, count in kinds.items())
