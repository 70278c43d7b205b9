"""The reports of studies with many runs or days: comparisons, sweeps and stress tests."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from stackgrid.errors import listing
from stackgrid.report import style
from stackgrid.report.parts import MOST_ROWS, Listing, Panel, Report, Section, Tile, View, cut_short
from stackgrid.report.prices import MOST_LINES, exact_levels, wholesale_lines
from stackgrid.report.scenarios import histogram, mean_tariff, synthetic
from stackgrid.report.verdict import figure, has_answer, percent, status, study_remarks

Run = dict[str, Any]
MONEY = {"leader_profit": "Leader's profit", "total_cost": "Total cost"}
PANELS = {"leader_profit": "profit", "total_cost": "total cost"}


MOST_DOTS = 3000


def study_report(
    view: View, subject: str, runs: list[Run], names: Sequence[str], at: str, sections: list[Section]
) -> Report:
    clauses, tiles = [], []
    for key, sign, word in (("leader_profit", 1, "highest"), ("total_cost", -1, "lowest")):
        if known := [(run[key], name) for run, name in zip(runs, names, strict=True) if run[key] is not None]:
            best = sign * max(sign * value for value, _ in known)
            ties = [name for value, name in known if abs(value - best) <= 1e-6 * abs(best)]
            where = listing(ties, most=3) if at == "under" or not ties[1:] else f"{len(ties):,} points"
            clauses.append(f"The {MONEY[key].lower()} is {word} {at} {where}: {view.money(best)}.")
            tiles.append(Tile(f"{word.title()} {MONEY[key].lower().split()[-1]}", figure(best), view.currency))
    failed = [(name, run) for name, run in zip(names, runs, strict=True) if not has_answer(run)]
    remarks = clauses[1:] + [f"No answer {at} {name}. {run.get('reason', '')}" for name, run in failed[:3]]
    remarks += study_remarks(runs)
    if view.summary.get("status") == "interrupted":
        remarks.append("The study was interrupted. These are the runs that it finished.")
    optimal = sum(run["verification"]["verdict"] == "optimal" for run in runs)
    tiles += [
        Tile("Verified optimal", f"{optimal:,}", f"of {len(runs):,} runs"),
        Tile("Without an answer", f"{len(failed):,}", f"of {len(runs):,} runs"),
    ]
    verdict, tone = (clauses[0], "plain") if clauses else ("No run has a feasible answer.", "bad")
    return Report(subject, verdict, tone, remarks, tiles, sections, _warnings(runs, names, at))


def _warnings(runs: list[Run], names: Sequence[str], at: str) -> list[str]:
    """The first few warnings, each with the runs that carry it, and the names of the runs that carry the rest."""
    carried: dict[str, list[str]] = {}
    for name, run in zip(names, runs, strict=True):
        for warning in run.get("warnings", ()):
            carried.setdefault(warning, []).append(name)
    shown = [f"{at.title()} {listing(where, most=4)}: {warning}" for warning, where in list(carried.items())[:3]]
    if others := dict.fromkeys(name for where in list(carried.values())[3:] for name in where):
        shown.append(f"There are further warnings {at} {listing(others)}. Each run's own report has them.")
    return shown


def tariffs_panel(view: View, runs: list[Run], names: Sequence[str]) -> Panel | None:
    found = [(name, mean_tariff(run)) for name, run in zip(names, runs, strict=True)]
    tariffs = [(name, prices) for name, prices in found if prices is not None and len(prices) == view.horizon.steps]
    # A sweep may move the horizon or the wholesale price, and the record holds the case of its first point.
    if not tariffs or any(key.startswith("horizon.step") for key in runs[0].get("set", ())):
        return None
    wholesale, title = [] if "set" in runs[0] else wholesale_lines(view), f"Price ({view.price})"
    if len(tariffs) <= MOST_LINES:
        data = [view.steps(name, prices, style.pen(at)) for at, (name, prices) in enumerate(tariffs)]
        return Panel("tariff", "Tariffs", "The mean over followers.", view.over_time(data + wholesale, title))
    spread = view.spread("runs", np.array([prices for _, prices in tariffs]).T, style.BLUE)
    drawn = view.over_time(spread + wholesale, title)
    choices = {"All runs": drawn} | {
        name: view.over_time([view.steps(name, prices, style.pen(0)), *wholesale], title)
        for name, prices in tariffs[:MOST_ROWS]
    }
    return Panel("tariff", "Tariffs", "The mean over followers.", drawn, choices=choices)


def runs_listing(view: View, runs: list[Run], keys: Sequence[str], labels: Sequence[Sequence[str]]) -> Listing:
    rows = []
    for label, run in zip(labels[:MOST_ROWS], runs, strict=False):
        check = run["verification"]
        words = [*label, status(run), check["verdict"].replace("_", " ")]
        gap = "–" if check["gap"] is None else percent(round(check["gap"], 6))
        rounds = f"{run['rounds']:,}" if run["strategy"] else "–"
        rows.append([*words, *(figure(run[key]) for key in MONEY), gap, rounds, f"{run['seconds']:,.1f}"])
    money = (f"{name} ({view.currency})" for name in MONEY.values())
    caption = "To draw one run: stackgrid report FOLDER/runs/1." * bool(view.record.under("runs"))
    header = [*keys, "Status", "Verdict", *money, "Gap", "Rounds", "Seconds"]
    return Listing(header, rows, caption + cut_short(runs, "summary.json"), len(keys) + 2)


def comparison_report(view: View) -> Report:
    """The report of a comparison: methods and strategies side by side."""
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


def sweep_report(view: View) -> Report:
    """The report of a sweep: profit and cost against the keys that vary."""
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


def stress_report(view: View) -> Report:
    """The report of a stress test: a committed plan on sampled days."""
    summary, days = view.summary, view.tables["days"]
    money = {key: name for key, name in MONEY.items() if summary[key] is not None}
    key, loss, hours = next(iter(money)), summary["loss_of_load"], summary["outage_hours"]
    mean, planned = view.money(summary[key]["mean"]), view.money(summary["planned"][key])
    verdict = (
        f"Over {summary['samples']:,} sampled days, the {money[key].lower()} averages {mean} against a planned "
        f"{planned}, and load is lost on {loss['days'] or 'none'} of them."
    )
    remarks = [
        f"Each day loses the grid for {hours:g} h from a random step." * bool(hours),
        "The case declares no uncertainty, so default forecast errors apply." * (summary["errors"] == "default"),
        "The test was interrupted before it had tried every day." * (summary["status"] == "interrupted"),
    ]
    if missed := summary["missed_limits"]["days"]:
        remarks.append(f"On {missed:,} days, a device misses a limit of its own, such as comfort.")
    tiles = [Tile(f"Mean {name.lower()}", figure(summary[key]["mean"]), view.currency) for key, name in money.items()]
    interval = "95% interval " + " to ".join(map(percent, loss["interval"]))
    tiles += [
        Tile("Mean unserved energy", figure(summary["unserved_energy"]["mean"]), view.energy),
        Tile("Chance of losing load", percent(loss["probability"]), interval),
    ]
    panels = [
        Panel(
            PANELS[key],
            f"{name} on a day",
            "The plan stays as committed, while the day departs from its forecast.",
            histogram(
                *(days[key], np.ones(len(days)), f"{name} ({view.currency})"),
                {"Mean": summary[key]["mean"], "Planned": summary["planned"][key]},
            ),
        )
        for key, name in money.items()
    ]
    sections = [Section("The spread", "", [*panels, _unserved(view)], _spreads(view, money))]
    subject, tone = "A committed plan, on days that it did not expect", "open" if loss["days"] else "good"
    return Report(subject, verdict, tone, [*filter(None, remarks)], tiles, sections, synthetic(summary))


def _unserved(view: View) -> Panel:
    days, title = view.tables["days"], f"Unserved energy ({view.energy})"
    if "outage_start" not in days:
        drawn = histogram(days["unserved_energy"], np.ones(len(days)), title, {})
        return Panel("unserved", "Unserved energy on a day", "The grid stays connected.", drawn)
    some, means = days.head(MOST_DOTS), days.groupby("outage_start")["unserved_energy"].mean()
    dots = {"color": style.faded(style.RED, 0.4), "size": 7}
    data = [
        style.line("A day", some["outage_start"], some["unserved_energy"], "markers", marker=dots),
        style.line("Mean", means.index, means, line={"color": style.INK, "width": 1.8}),
    ]
    x = style.axis("Start of the outage (hour of the day)", dtick=3, zeroline=False)
    y = style.axis(title, **({} if means.any() else {"range": [-0.05, 1]}))
    caption = "A dot for each day." if len(some) == len(days) else f"A dot for each of the first {len(some):,} days."
    return Panel("unserved", "Unserved energy by start hour", caption, style.figure(data, x, y, hovermode="closest"))


def _spreads(view: View, money: dict[str, str]) -> Listing:
    names = {key: f"{name} ({view.currency})" for key, name in money.items()}
    names |= {
        "unserved_energy": f"Unserved energy ({view.energy})",
        "spilled_energy": f"Spilled surplus ({view.energy})",
    }
    rows = [
        [name, figure(view.summary["planned"].get(key, 0)), figure(s["mean"]), " to ".join(map(figure, s["interval"]))]
        + [figure(s[part]) for part in ("sigma", "p5", "median", "p95")]
        for key, name in names.items()
        if (s := view.summary[key])
    ]
    header = ["A day", "Planned", "Mean", "95% interval of the mean", "Standard deviation", "P5", "Median", "P95"]
    return Listing(header, rows)
