"""The report of a reproduced paper: our figures beside the print, the paper's kind of charts, and the schedules."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from stackgrid.report import style
from stackgrid.report.dispatch import Dispatch
from stackgrid.report.parts import Listing, Panel, Report, Section, Tile, View
from stackgrid.report.style import Figure
from stackgrid.report.verdict import figure, status

Line = Mapping[str, Any]
"""A published figure and ours, as the summary's `lines` hold them."""
VERDICTS = ("matches", "agrees in direction", "differs")


@dataclass(frozen=True, eq=False)
class Chart:
    """A figure with a trace for each column of `table`. A table that is made `by_choice` gives a menu of figures."""

    name: str
    title: str
    caption: str
    axis: str
    """The title of the vertical axis."""
    table: pd.DataFrame
    kind: Literal["lines", "areas", "sweep", "bars"] = "lines"
    """`lines` and stacked `areas` have a row for each step. The others run along the table's named index."""
    unstacked: Sequence[str] = ()
    """The columns that are drawn as lines over the areas."""

    def __post_init__(self) -> None:
        if self.kind in ("lines", "areas"):
            object.__setattr__(self, "table", self.table.rename_axis("step"))

    @property
    def layout(self) -> dict[str, Any]:
        """All but its table, as a run folder's manifest holds it."""
        return {key: value for key, value in vars(self).items() if key != "table"}


def by_choice(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table for a `Chart`, from a table for each entry of its menu."""
    return pd.concat(tables, axis=1, names=["choice", "series"])


def tally(lines: Sequence[Line]) -> str:
    """How many lines have each verdict."""
    counts = Counter(line["verdict"] for line in lines)
    return " ".join(f"{verdict.capitalize()}: {counts[verdict]}." for verdict in VERDICTS)


def comparison(summary: Mapping[str, Any]) -> tuple[list[str], list[list[str]], list[str]]:
    """A study's table for the console, the report and the manual: its header, its rows, and the notes below it."""
    causes = list(dict.fromkeys(line["cause"] for line in summary["lines"] if line["cause"]))

    def cell(value: float, change: float | None) -> str:
        return figure(round(value, 6)) + ("" if change is None else f" ({round(change, 4) + 0:+.2%})")

    rows = [
        [
            f"{line['figure']} ({line['unit']})",
            line["verdict"] + (f" [{causes.index(line['cause']) + 1}]" if line["cause"] else ""),
            cell(line["published"], line["published_change"]),
            cell(line["ours"], line["our_change"]),
        ]
        for line in summary["lines"]
    ]
    notes = [f"[{number}] {cause}" for number, cause in enumerate(causes, 1)] + [
        f"The run for {run['label']} ended as {run['status']}: its figures are the best that it found."
        for run in summary["runs"]
        if run["status"] not in ("optimal", "converged")
    ]
    return ["Figure", "Verdict", "Published (change)", "Ours (change)"], rows, notes


def reproduction_report(view: View) -> Report:
    """The report of one study."""
    summary = view.summary
    header, rows, notes = comparison(summary)
    counts = Counter(line["verdict"] for line in summary["lines"])
    tiles = [Tile(verdict.capitalize(), str(counts[verdict]), f"of {len(rows)} figures") for verdict in VERDICTS]
    charts = [Chart(table=view.tables[layout["name"]], **layout) for layout in view.record.about["charts"]]
    runs = [
        [f"runs/{number}", run["label"], run["case"], run["method"], _overrides(run["set"]), status(run)]
        for number, run in enumerate(summary["runs"], 1)
    ]
    sections = [
        Section("Against the paper", summary["rule"], listing=Listing(header, rows, "\n".join(notes), words=2)),
        Section("The paper's figures", "Drawn from our runs.", [_panel(view, chart) for chart in charts]),
        Section("Schedules", "Supply is above zero, and demand below.", _schedules(view)),
        Section(
            "Runs",
            "Games are played by the loop, and not verified. The command run verifies any of them.",
            listing=Listing(["Folder", "Run", "Case", "Method", "Set", "Status"], runs, words=6),
        ),
    ]
    matching = {0: "none matches", 1: "1 matches"}.get(counts["matches"], f"{counts['matches']} match")
    verdict = f"Of {len(rows)} comparisons with published values, {matching}."
    return Report("A published study, reproduced", verdict, "plain", [summary["source"]], tiles, sections)


def _overrides(keys: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={str(value).lower() if isinstance(value, bool) else value}" for key, value in keys.items())


def _panel(view: View, chart: Chart) -> Panel:
    if chart.table.columns.nlevels == 1:
        return Panel(chart.name, chart.title, chart.caption, _draw(view, chart, chart.table))
    choices = {choice: _draw(view, chart, chart.table[choice]) for choice in chart.table.columns.unique(0)}
    return Panel(chart.name, chart.title, chart.caption, next(iter(choices.values())), choices=choices)


def _draw(view: View, chart: Chart, table: pd.DataFrame) -> Figure:
    columns = [(at, name, column.dropna()) for at, (name, column) in enumerate(table.items()) if column.count()]
    if chart.kind == "sweep":
        data = [style.line(name, y.index, y, "lines+markers", line=style.pen(at)) for at, name, y in columns]
        return style.figure(data, style.axis(table.index.name), style.axis(chart.axis), showlegend=True)
    if chart.kind == "bars":
        data = [style.bars(name, range(len(y)), y, style.pen(at)["color"]) for at, name, y in columns]
        return style.figure(
            data, style.categories(table.index.name, table.index, tickangle=-30), style.axis(chart.axis)
        )
    data = []
    for at, name, values in columns:
        if chart.kind == "lines":
            data.append(view.steps(name, values, style.pen(at)))
        elif name in chart.unstacked:
            data.append(view.steps(name, values, {"color": style.INK, "width": 2}))
        else:  # Plotly stacks what lies above zero and what lies below it as two groups
            colour = style.pen(at)["color"]
            area = {"fillcolor": style.faded(colour, 0.85), "legendgroup": name}
            for side in [1, -1] if values.min() < -1e-6 else [1]:
                part, line = side * (side * values).clip(lower=0), {"width": 0, "color": colour}
                data.append(view.steps(name, part, line, stackgroup=str(side), showlegend=side > 0, **area))
    return view.over_time(data, chart.axis)


def _schedules(view: View) -> list[Panel]:
    """A panel for each agent, or for many followers together, with a menu of the runs."""
    titles: dict[str, str] = {}
    figures: dict[str, dict[str, Figure]] = defaultdict(dict)
    for run, part in zip(view.summary["runs"], view.record.under("runs"), strict=True):
        for panel in Dispatch(View(part)).panels():
            titles[panel.name], figures[panel.name][run["label"]] = panel.title, panel.figure
    caption = "The schedule in one run. With scenarios, it is their mean."
    return [
        Panel(name, titles[name], caption, next(iter(choices.values())), name == "dispatch", choices)
        for name, choices in figures.items()
    ]
