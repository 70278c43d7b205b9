"""The report of a sweep: profit and cost against the keys that vary."""

import re
from collections import defaultdict
from typing import Any

from stackgrid.errors import listing
from stackgrid.runs.report import style
from stackgrid.runs.report.parts import Panel, Report, Section
from stackgrid.runs.report.studies import MONEY, PANELS, Run, runs_listing, study_report, tariffs_panel
from stackgrid.runs.report.verdict import has_answer
from stackgrid.runs.report.view import View


def sweep_report(view: View) -> Report:
    runs = view.summary["runs"]
    keys, values = list(runs[0]["set"]), [[f"{value!s:.40}" for value in run["set"].values()] for run in runs]
    names = [", ".join(f"{key} = {value}" for key, value in zip(keys, row, strict=True)) for row in values]
    panels = [
        *(_curves(view, runs, key) for key in MONEY),
        tariffs_panel(view, runs, [_short(run["set"]) for run in runs]),
    ]
    sections = [Section("Across the sweep", "", panels, runs_listing(view, runs, keys, values))]
    return study_report(view, f"A sweep of {listing(keys)} over {len(runs):,} points", runs, names, "at", sections)


def _short(values: dict[str, Any]) -> str:
    return ", ".join(f"{'.'.join(key.split('.')[-2:])} = {value}" for key, value in values.items())


def _with_unit(view: View, key: str) -> str:
    units = {
        r"(tariff\.(min|max|mean|fixed)|\.(curtail_)?cost)$": view.price,
        r"(_power|\.power|max_(import|export|charge|discharge))$": view.power,
        r"_energy$": view.energy,
    }
    return next((f"{key} ({unit})" for pattern, unit in units.items() if re.search(pattern, key)), key)


def _curves(view: View, runs: list[Run], key: str) -> Panel | None:
    """A figure against the key with the most values, and a line for each setting of the others."""
    if all(run[key] is None for run in runs):
        return None
    along = max(runs[0]["set"], key=lambda varied: len({str(run["set"][varied]) for run in runs}))
    given = [run["set"][along] for run in runs]
    numeric, labels = all(type(value) in (int, float) for value in given), list(dict.fromkeys(map(str, given)))
    places = given if numeric else [labels.index(str(value)) for value in given]
    curves: dict[str, list[tuple[float, float | None]]] = defaultdict(list)
    for place, run in sorted(zip(places, runs, strict=True), key=lambda point: point[0]):
        others = _short({k: v for k, v in run["set"].items() if k != along})
        curves[others or MONEY[key]].append((place, run[key]))
    mode, many = "lines+markers" if numeric else "markers", len(curves) > len(style.COLOURS)
    data = []
    for at, (name, points) in enumerate(curves.items()):
        pen, marker = style.pen(0 if many else at), {"size": 4 if many or len(points) > 50 else 8, "symbol": at % 5}
        xs, ys = zip(*points, strict=True)
        data.append(style.line(name, xs, ys, mode, line=pen, marker=marker, opacity=0.4 if many else 1))
    x = style.axis(_with_unit(view, along), zeroline=False) if numeric else style.categories(along, labels)
    y, caption = style.axis(f"{MONEY[key]} ({view.currency})"), f"Against {along}."
    if gaps := sorted({place for place, run in zip(places, runs, strict=True) if not has_answer(run)}):
        foot, cross = min(run[key] for run in runs if run[key] is not None), {"symbol": "x", "color": style.RED}
        data.append(style.line("No answer", gaps, [foot] * len(gaps), "markers", marker=cross, hoverinfo="x+name"))
    drawn = style.figure(data, x, y, hovermode="closest", showlegend=len(data) > 1 and not many)
    return Panel(PANELS[key], MONEY[key], caption, drawn)
