"""The report of a comparison: methods and strategies side by side."""

from collections.abc import Sequence
from typing import Any

from stackgrid.runs.report import style
from stackgrid.runs.report.parts import Panel, Report, Section
from stackgrid.runs.report.prices import exact_levels
from stackgrid.runs.report.studies import MONEY, PANELS, Run, runs_listing, study_report, tariffs_panel
from stackgrid.runs.report.view import View
from stackgrid.runs.terminal import figure


def comparison_report(view: View) -> Report:
    runs = sorted(view.summary["runs"], key=lambda run: (run["leader_profit"] is None, -(run["leader_profit"] or 0)))
    names = [run["label"] for run in runs]
    panels = [_ranking(view, runs, names, key) for key in MONEY]
    sections = [
        Section("Side by side", "", panels, runs_listing(view, runs, ["Run"], [[name] for name in names])),
        Section("Prices", panels=[tariffs_panel(view, runs, names), _progress(view)]),
    ]
    return study_report(view, f"A comparison of {len(runs)} methods and strategies", runs, names, "under", sections)


def _ranking(view: View, runs: list[Run], names: Sequence[str], key: str) -> Panel | None:
    """Profits are bars. Total costs differ by little, so they are dots on an axis that need not start at zero."""
    rows = [(name, run[key]) for name, run in zip(names, runs, strict=True) if run[key] is not None]
    if not rows:
        return None
    labels, values = zip(*rows, strict=True)
    places, written = range(len(rows)), {"text": [*map(figure, values)], "showlegend": False}
    x = style.axis(f"{MONEY[key]} ({view.currency})", showgrid=True)
    if key == "leader_profit":
        data = [style.bars(MONEY[key], values, places, style.BLUE, orientation="h", **written)]
        for (name, level), dash in zip(_levels(runs).items(), ("dash", "dot"), strict=False):
            line = {"color": style.INK, "width": 1.5, "dash": dash}
            data.append(style.line(name, [level] * 2, [-0.5, len(rows) - 0.5], line=line))
        caption = "Runs that set no prices, or have no answer, are left out." * (len(rows) < len(runs))
    else:
        dots = {"marker": {"color": style.ORANGE, "size": 11}, "textposition": "middle right", **written}
        data = [style.line(MONEY[key], values, places, "markers+text", **dots)]
        span = max(max(values) - min(values), 1e-3 * abs(values[0]), 1e-6)
        x["range"] = [min(values) - 0.08 * span, max(values) + 0.35 * span]
        caption = "Everyone's own cost, without the payments between them."
    y = style.categories("", labels, range=[len(rows) - 0.5, -0.5])
    drawn = style.figure(data, x, y, hovermode="closest", showlegend=True, height=max(300, 90 + 30 * len(runs)))
    return Panel(PANELS[key], MONEY[key], caption, drawn)


def _levels(runs: list[Run]) -> dict[str, float]:
    return next(filter(None, (exact_levels(run["verification"]) for run in runs)), {})


def _progress(view: View) -> Panel | None:
    data: list[dict[str, Any]] = []
    finals = []
    for run, part in zip(view.summary["runs"], view.record.under("runs"), strict=False):
        if len(best := part.tables["history"]["best_profit"].dropna()):
            pen, ends = style.pen(len(data)) | {"shape": "hv"}, {"size": [0] * (len(best) - 1) + [9]}
            data.append(style.line(run["label"], best.index, best, "lines+markers", line=pen, marker=ends))
            finals.append(best.iloc[-1])
    if not data:
        return None
    reach = max(max(finals) - min(finals), 0.1 * abs(max(finals)), 1e-6)
    y = style.axis(f"Leader's profit ({view.currency})", range=[min(finals) - 0.6 * reach, max(finals) + 0.1 * reach])
    drawn = style.figure(data, style.axis("Round (logarithmic)", type="log", dtick=1), y, showlegend=True, height=400)
    return Panel(
        "progress", "The loops' progress", "The best profit so far. Early rounds may lie off the scale.", drawn
    )
