"""The reports of several runs side by side: comparisons and sweeps."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from stackgrid.errors import listing
from stackgrid.runs.report import style
from stackgrid.runs.report.parts import MOST_ROWS, Listing, Panel, Report, Section, Tile, cut_short
from stackgrid.runs.report.prices import MOST_LINES, exact_levels, wholesale_lines
from stackgrid.runs.report.scenarios import mean_tariff
from stackgrid.runs.report.verdict import has_answer, percent, status
from stackgrid.runs.report.view import View
from stackgrid.runs.terminal import figure

Run = dict[str, Any]
_MONEY = {"leader_profit": "Leader's profit", "total_cost": "Total cost"}


def comparison_report(view: View) -> Report:
    runs = view.summary["runs"]
    names = [run.get("label") or run["strategy"] or run["method"] for run in runs]
    panels = [_bars(view, runs, names, key) for key in _MONEY]
    sections = [
        Section("Side by side", "", panels, _listing(view, runs, ["Run"], [[name] for name in names])),
        Section("Prices", panels=[_tariffs(view, runs, names), _progress(view, names)]),
    ]
    return _report(view, f"A comparison of {len(runs)} methods and strategies", names, "under", sections)


def sweep_report(view: View) -> Report:
    runs = view.summary["runs"]
    keys, values = list(runs[0]["set"]), [[f"{value!s:.40}" for value in run["set"].values()] for run in runs]
    names = [", ".join(f"{key} = {value}" for key, value in zip(keys, row, strict=True)) for row in values]
    panels = [*(_curves(view, runs, key) for key in _MONEY), _tariffs(view, runs, [_short(run["set"]) for run in runs])]
    sections = [Section("Across the sweep", "", panels, _listing(view, runs, keys, values))]
    return _report(view, f"A sweep of {listing(keys)} over {len(runs):,} points", names, "at", sections)


def _report(view: View, subject: str, names: Sequence[str], at: str, sections: list[Section]) -> Report:
    runs, clauses, tiles = view.summary["runs"], [], []
    for key, sign, word in (("leader_profit", 1, "highest"), ("total_cost", -1, "lowest")):
        if known := [(run[key], name) for run, name in zip(runs, names, strict=True) if run[key] is not None]:
            best = sign * max(sign * value for value, _ in known)
            ties = [name for value, name in known if abs(value - best) <= 1e-6 * abs(best)]
            where = listing(ties, most=3) if at == "under" or not ties[1:] else f"{len(ties):,} points"
            clauses.append(f"The {_MONEY[key].lower()} is {word} {at} {where}: {view.money(best)}.")
            tiles.append(Tile(f"{word.title()} {_MONEY[key].lower().split()[-1]}", figure(best), view.currency))
    failed = [(name, run) for name, run in zip(names, runs, strict=True) if not has_answer(run)]
    remarks = clauses[1:] + [f"No answer {at} {name}. {run.get('reason', '')}" for name, run in failed[:3]]
    if view.summary.get("status") == "interrupted":
        remarks.append("The study was interrupted. These are the runs that it finished.")
    optimal = sum(run["verification"]["verdict"] == "optimal" for run in runs)
    tiles += [
        Tile("Verified optimal", f"{optimal:,}", f"of {len(runs):,} runs"),
        Tile("Without an answer", f"{len(failed):,}", f"of {len(runs):,} runs"),
    ]
    warnings = list(dict.fromkeys(warning for run in runs for warning in run.get("warnings", ())))[:3]
    verdict, tone = (clauses[0], "plain") if clauses else ("No run has a feasible answer.", "bad")
    return Report(subject, verdict, tone, remarks, tiles, sections, warnings)


def _bars(view: View, runs: list[Run], names: Sequence[str], key: str) -> Panel | None:
    rows = [(name, run) for name, run in zip(names, runs, strict=True) if run[key] is not None or not has_answer(run)]
    if not any(has_answer(run) for _, run in rows):
        return None
    labels = [figure(run[key]) if has_answer(run) else run["status"].replace("_", " ") for _, run in rows]
    colour = style.BLUE if key == "leader_profit" else style.ORANGE
    values = [run[key] or 0 for _, run in rows]
    data = [style.bars(_MONEY[key], values, range(len(rows)), colour, orientation="h", text=labels, showlegend=False)]
    caption = "Everyone's own cost, without the payments between them."
    if key == "leader_profit":
        caption = "A planner who sets no prices makes no profit, and is left out." * (len(rows) < len(runs))
        levels = next(filter(None, (exact_levels(run["verification"]) for run in runs)), {})
        for (name, level), dash in zip(levels.items(), ("dash", "dot"), strict=False):
            line = {"color": style.INK, "width": 1.5, "dash": dash}
            data.append(style.line(name, [level] * 2, [-0.5, len(rows) - 0.5], line=line))
    x = style.axis(f"{_MONEY[key]} ({view.currency})", showgrid=True)
    y = style.categories("", (name for name, _ in rows), autorange="reversed", showgrid=False)
    drawn = style.figure(data, x, y, hovermode="closest", showlegend=True, height=max(300, 90 + 30 * len(runs)))
    return Panel(_name(key), _MONEY[key], caption, drawn)


def _name(key: str) -> str:
    return key.removeprefix("leader_").replace("_", " ")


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
        curves[others or _MONEY[key]].append((place, run[key]))
    mode, many = "lines+markers" if numeric else "markers", len(curves) > len(style.COLOURS)
    data = []
    for at, (name, points) in enumerate(curves.items()):
        pen, marker = style.pen(0 if many else at), {"size": 4 if many or len(points) > 50 else 8, "symbol": at % 5}
        xs, ys = zip(*points, strict=True)
        data.append(style.line(name, xs, ys, mode, line=pen, marker=marker, opacity=0.4 if many else 1))
    x = style.axis(_with_unit(view, along), zeroline=False) if numeric else style.categories(along, labels)
    y, caption = style.axis(f"{_MONEY[key]} ({view.currency})"), f"Against {along}."
    if gaps := sorted({place for place, run in zip(places, runs, strict=True) if not has_answer(run)}):
        foot, cross = min(run[key] for run in runs if run[key] is not None), {"symbol": "x", "color": style.RED}
        data.append(style.line("No answer", gaps, [foot] * len(gaps), "markers", marker=cross, hoverinfo="x+name"))
    drawn = style.figure(data, x, y, hovermode="closest", showlegend=len(data) > 1 and not many)
    return Panel(_name(key), _MONEY[key], caption, drawn)


def _tariffs(view: View, runs: list[Run], names: Sequence[str]) -> Panel | None:
    found = [(name, mean_tariff(run)) for name, run in zip(names, runs, strict=True)]
    tariffs = [(name, prices) for name, prices in found if prices is not None and len(prices) == view.horizon.steps]
    # A sweep may move the horizon or the wholesale price, and the record holds the case of its first point.
    if not tariffs or any(key.startswith("horizon.step") for key in runs[0].get("set", ())):
        return None
    if len(tariffs) > MOST_LINES:
        data = view.spread("runs", np.array([prices for _, prices in tariffs]).T, style.BLUE)
    else:
        data = [view.steps(name, prices, style.pen(at)) for at, (name, prices) in enumerate(tariffs)]
    data += [] if "set" in runs[0] else wholesale_lines(view)
    return Panel("tariff", "Tariffs", "The mean over followers.", view.over_time(data, f"Price ({view.price})"))


def _progress(view: View, names: Sequence[str]) -> Panel | None:
    data = []
    for name, part in zip(names, view.record.under("runs"), strict=False):
        if len(best := part.tables["history"]["best_profit"].dropna()):
            pen, ends = (
                style.pen(len(data)) | {"shape": "hv"},
                {"size": [0] * (len(best) - 1) + [7]},
            )
            data.append(style.line(name, best.index, best, "lines+markers", line=pen, marker=ends))
    if not data:
        return None
    y = style.axis(f"Leader's profit ({view.currency})")
    drawn = style.figure(data, style.axis("Round (number)", type="log", dtick="D2"), y, showlegend=True)
    return Panel("progress", "The loops' progress", "The best profit so far, on a logarithmic scale of rounds.", drawn)


def _listing(view: View, runs: list[Run], keys: Sequence[str], labels: Sequence[Sequence[str]]) -> Listing:
    rows = []
    for label, run in zip(labels[:MOST_ROWS], runs, strict=False):
        check = run["verification"]
        words = [*label, status(run), check["verdict"].replace("_", " ")]
        gap = "–" if check["gap"] is None else percent(round(check["gap"], 6))
        rounds = f"{run['rounds']:,}" if run["strategy"] else "–"
        rows.append([*words, *(figure(run[key]) for key in _MONEY), gap, rounds, f"{run['seconds']:,.1f}"])
    money = (f"{name} ({view.currency})" for name in _MONEY.values())
    caption = "To draw one run: stackgrid report FOLDER/runs/1." * bool(view.record.under("runs"))
    header = [*keys, "Status", "Verdict", *money, "Gap", "Rounds", "Seconds"]
    return Listing(header, rows, caption + cut_short(runs, "summary.json"), len(keys) + 2)
