"""The reports of studies with many runs or days: comparisons, sweeps and stress tests."""

import re
from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackgrid.errors import listing
from stackgrid.report import style
from stackgrid.report.dispatch import MOST_CHOICES, MOST_VALUES
from stackgrid.report.parts import MOST_ROWS, Listing, Panel, Report, Section, Tile, View
from stackgrid.report.prices import MOST_LINES, exact_levels, wholesale_lines
from stackgrid.report.scenarios import histogram, mean_tariff, synthetic
from stackgrid.report.verdict import Objective, figure, has_answer, percent, status, study_remarks

Run = dict[str, Any]
MONEY = {"leader_profit": "Leader's profit", "total_cost": "Total cost"}
PANELS = {"leader_profit": "profit", "total_cost": "total cost"}
MOST_DOTS = 3000
MOST_LABELS = 24  # on an axis


class Measure(NamedTuple):
    """A figure by which runs are ranked, with its value in each."""

    aim: Objective
    values: list[float | None]

    @property
    def heading(self) -> str:
        return f"{self.aim.title} ({self.aim.unit})"


def measures(runs: Sequence[Run]) -> list[Measure]:
    """The leader's aim, if all runs share one, and then the profit and the total cost."""
    aims, currency = [Objective.of(run) for run in runs], runs[0]["units"]["currency"]
    found = {aims[0].noun: Measure(aims[0], [aim.value for aim in aims])} if len({a.noun for a in aims}) == 1 else {}
    for key, noun in PANELS.items():
        found[noun] = Measure(Objective(noun, currency, None), [run[key] for run in runs])
    # Round-off around zero would otherwise pick a best run, and stretch a scale of colours.
    return [Measure(aim, [value and round(value, 9) + 0.0 for value in values]) for aim, values in found.values()]


def ranked(runs: Sequence[Run]) -> list[int]:
    """The places of the runs, from the best down."""
    aim, values = next((each for each in measures(runs) if set(each.values) != {None}), measures(runs)[0])
    return sorted(range(len(runs)), key=lambda at: (values[at] is None, -aim.sense * round(values[at] or 0, 6)))


def study_report(
    subject: str, summary: Run, runs: list[Run], names: Sequence[str], at: str, sections: list[Section]
) -> Report:
    clauses, tiles = [], []
    for aim, values in measures(runs):
        if known := [(value, name) for value, name in zip(values, names, strict=True) if value is not None]:
            best, word = aim.sense * max(aim.sense * v for v, _ in known), "highest" if aim.sense > 0 else "lowest"
            ties = [name for value, name in known if abs(value - best) <= 1e-6 * abs(best)]
            where = listing(ties, most=3) if at == "under" or not ties[1:] else f"{len(ties):,} points"
            clauses.append(f"The {aim.title.lower()} is {word} {at} {where}: {aim.amount(best)}.")
            tiles.append(Tile(f"{word.title()} {aim.noun.removeprefix('total ')}", figure(best), aim.unit))
    failed = [(name, run) for name, run in zip(names, runs, strict=True) if not has_answer(run)]
    remarks = clauses[1:] + [f"No answer {at} {name}. {run.get('reason', '')}" for name, run in failed[:3]]
    remarks += study_remarks(runs)
    if summary.get("status") == "interrupted":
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
        shown.append(f"There are further warnings {at} {listing(others, most=4)}. Each run's own report has them.")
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
        for name, prices in tariffs[: min(MOST_CHOICES, MOST_VALUES // view.horizon.steps)]
    }
    return Panel("tariff", "Tariffs", "The mean over followers.", drawn, choices=choices)


def runs_listing(view: View, runs: list[Run], keys: Sequence[str], labels: Sequence[Sequence[str]]) -> Listing:
    """Of more runs than a table holds, it lists the best."""
    shown, rows = measures(runs), []
    for at in range(len(runs)) if len(runs) <= MOST_ROWS else ranked(runs)[:MOST_ROWS]:
        run, check = runs[at], runs[at]["verification"]
        words = [*labels[at], status(run), check["verdict"].replace("_", " ")]
        gap = "–" if check["gap"] is None else percent(round(check["gap"], 6))
        rounds = f"{run['rounds']:,}" if run["strategy"] else "–"
        rows.append([*words, *(figure(values[at]) for _, values in shown), gap, rounds, f"{run['seconds']:,.1f}"])
    caption = "To draw one run: stackgrid report FOLDER/runs/1." * bool(view.record.under("runs"))
    caption += f" The best {MOST_ROWS} of {len(runs):,} are shown; table.csv has them all." * (len(runs) > MOST_ROWS)
    header = [*keys, "Status", "Verdict", *(measure.heading for measure in shown), "Gap", "Rounds", "Seconds"]
    return Listing(header, rows, caption, len(keys) + 2)


def comparison_report(view: View) -> Report:
    """The report of a comparison: methods and strategies side by side, ranked by the leader's aim."""
    runs = [view.summary["runs"][at] for at in ranked(view.summary["runs"])]
    names = [run["label"] for run in runs]
    panels = [_ranking(runs, names, measure) for measure in measures(runs)]
    sections = [
        Section("Side by side", "", panels, runs_listing(view, runs, ["Run"], [[name] for name in names])),
        Section("Prices", panels=[tariffs_panel(view, runs, names), _progress(view)]),
    ]
    subject = f"A comparison of {len(runs)} methods and strategies"
    return study_report(subject, view.summary, runs, names, "under", sections)


def _ranking(runs: list[Run], names: Sequence[str], measure: Measure) -> Panel | None:
    """Total costs differ by little, so they are dots on an axis that need not start at zero. The rest are bars."""
    aim = measure.aim
    rows = [(name, value) for name, value in zip(names, measure.values, strict=True) if value is not None]
    if not rows:
        return None
    labels, values = zip(*rows, strict=True)
    places, written = range(len(rows)), {"text": [*map(figure, values)], "showlegend": False}
    x = style.axis(measure.heading, showgrid=True)
    known = (exact_levels(run["verification"], aim.sense) for run in runs)
    levels = next(filter(None, known), {}) if aim.noun == Objective.of(runs[0]).noun else {}
    if aim.noun == "total cost":
        dots: dict[str, Any] = {
            "marker": {"color": style.ORANGE, "size": 11},
            "textposition": "middle right",
            **written,
        }
        dots["cliponaxis"] = False
        data = [style.line(aim.title, values, places, "markers+text", **dots)]
        low, high = min(*values, *levels.values(), values[0]), max(*values, *levels.values(), values[0])
        span = max(high - low, 1e-3 * abs(values[0]), 1e-6)
        x["range"] = [low - 0.08 * span, high + 0.5 * span]
        caption = "The sum of all agents' own costs, without the payments between them."
    else:
        data = [style.bars(aim.title, values, places, style.BLUE, orientation="h", **written)]
        caption = "Runs that set no prices, or have no answer, are left out." * (len(rows) < len(runs))
    for (name, level), dash in zip(levels.items(), ("dash", "dot"), strict=False):
        line = {"color": style.INK, "width": 1.5, "dash": dash}
        data.append(style.line(name, [level] * 2, [-0.5, len(rows) - 0.5], line=line))
    y = style.categories("", labels, range=[len(rows) - 0.5, -0.5])
    drawn = style.figure(data, x, y, hovermode="closest", showlegend=True, height=max(300, 90 + 30 * len(runs)))
    return Panel(aim.noun, aim.title, caption, drawn)


def _progress(view: View) -> Panel | None:
    data: list[dict[str, Any]] = []
    finals, aim = [], Objective.of(view.summary["runs"][0])
    for run, part in zip(view.summary["runs"], view.record.under("runs"), strict=False):
        history = part.tables["history"]
        if len(best := history["best_objective" if "best_objective" in history else "best_profit"].dropna()):
            pen, ends = style.pen(len(data)) | {"shape": "hv"}, {"size": [0] * (len(best) - 1) + [9]}
            data.append(style.line(run["label"], best.index, best, "lines+markers", line=pen, marker=ends))
            finals.append(best.iloc[-1])
    if not data:
        return None
    reach = max(max(finals) - min(finals), 0.1 * abs(max(finals)), 1e-6)
    below, above = (0.6, 0.1)[:: aim.sense]
    y = style.axis(f"{aim.title} ({aim.unit})", range=[min(finals) - below * reach, max(finals) + above * reach])
    drawn = style.figure(data, style.axis("Round (logarithmic)", type="log", dtick=1), y, showlegend=True, height=400)
    caption = f"The best {aim.noun} so far. Early rounds may lie outside the axis."
    return Panel("progress", "The loops' progress", caption, drawn)


def sweep_report(view: View) -> Report:
    """The report of a sweep: the aim, the profit and the cost against the keys that vary."""
    runs = view.summary["runs"]
    keys, values = list(runs[0]["set"]), [[f"{value!s:.40}" for value in run["set"].values()] for run in runs]
    titles = [re.sub(r"^(leader|followers)\.|devices\.", "", key) for key in keys]
    names = [", ".join(f"{key} = {value}" for key, value in zip(titles, row, strict=True)) for row in values]
    axes = sorted((_Axis(view, key, [run["set"][key] for run in runs]) for key in keys), key=lambda a: -len(a.labels))
    shown = [measure for measure in measures(runs) if set(measure.values) != {None}]
    crowded = prod(len(axis.labels) for axis in axes[1:]) > MOST_LINES
    panels = [(_heat_map if crowded else _curves)(runs, axes, measure) for measure in shown]
    effects = [_effect(axis, shown[0]) for axis in axes[:MOST_LINES] if axis.labels[1:]] if crowded and shown else []
    numbered = [[str(number), *row] for number, row in enumerate(values, 1)]
    sections = [
        Section("Across the sweep", "", [*panels, tariffs_panel(view, runs, [_short(run["set"]) for run in runs])]),
        Section("The effect of each key", "The other keys take all their values.", effects),
        Section("The runs", listing=runs_listing(view, runs, ["Run", *titles], numbered)),
    ]
    subject = f"A sweep of {listing(keys)} over {len(runs):,} points"
    return study_report(subject, view.summary, runs, names, "at", sections)


class _Axis:
    """A key that varies: its distinct values in order, and which of them each run has."""

    def __init__(self, view: View, key: str, given: list[Any]) -> None:
        self.key, self.title = key, _with_unit(view, key)
        self.numeric = all(type(value) in (int, float) for value in given)
        self.labels = list(dict.fromkeys(map(str, sorted(given) if self.numeric else given)))
        number = {label: at for at, label in enumerate(self.labels)}
        self.of_run = np.array([number[str(value)] for value in given])
        self.places = np.array(self.labels, dtype=float) if self.numeric else np.arange(len(self.labels))

    def in_order(self) -> dict[str, Any]:
        """An axis with the values side by side, of which it names only as many as can be read."""
        few = len(self.labels) <= MOST_LABELS
        return (
            style.categories(self.title, self.labels) if few else style.numbered(self.title, self.labels, MOST_LABELS)
        )

    def to_scale(self) -> dict[str, Any]:
        return style.axis(self.title, zeroline=False) if self.numeric else self.in_order()


def _short(values: dict[str, Any]) -> str:
    return ", ".join(f"{'.'.join(key.split('.')[-2:])} = {value}" for key, value in values.items())


def _with_unit(view: View, key: str) -> str:
    units = {
        r"(tariff\.(sell\.|carriers\.[^.]+\.)?(min|max|mean|fixed)|\.(curtail_)?cost)$": view.price,
        r"(min_profit|max_cost|\.fee\.\w+)$": view.currency,
        r"\.demand_charge(\.\w+)?$": f"{view.currency}/{view.power}",
        r"(_power|\.power|max_(import|export|charge|discharge))$": view.power,
        r"_energy$": view.energy,
    }
    return next((f"{key} ({unit})" for pattern, unit in units.items() if re.search(pattern, key)), key)


def _grouped(runs: list[Run], axes: Sequence[_Axis]) -> dict[str, list[int]]:
    """The places of the runs, for each setting of these keys."""
    groups: dict[str, list[int]] = defaultdict(list)
    for at, run in enumerate(runs):
        groups[_short({axis.key: run["set"][axis.key] for axis in axes})].append(at)
    return groups


def _curves(runs: list[Run], axes: Sequence[_Axis], measure: Measure) -> Panel:
    """A figure against the key with the most values, and a line for each setting of the others."""
    along, values, data = axes[0], np.array(measure.values, dtype=float), []
    mode = "lines+markers" if along.numeric or len(along.labels) > MOST_LABELS else "markers"
    for number, (name, members) in enumerate(_grouped(runs, axes[1:]).items()):
        members.sort(key=lambda at: along.of_run[at])
        marker, places = {"size": 4 if len(members) > 50 else 8, "symbol": number % 5}, along.of_run[members]
        named: dict[str, Any] = {} if along.numeric else {"hovertext": [style.text(along.labels[at]) for at in places]}
        line = along.places[places], values[members], mode
        data.append(style.line(name or measure.aim.title, *line, line=style.pen(number), marker=marker, **named))
    if gaps := sorted({along.places[at] for at, run in zip(along.of_run, runs, strict=True) if not has_answer(run)}):
        foot, cross = [np.nanmin(values)] * len(gaps), {"symbol": "x", "color": style.RED}
        data.append(style.line("No answer", gaps, foot, "markers", marker=cross, hoverinfo="x+name"))
    drawn = style.figure(
        data, along.to_scale(), style.axis(measure.heading), hovermode="closest", showlegend=len(data) > 1
    )
    return Panel(measure.aim.noun, measure.aim.title, f"Against {along.key}.", drawn)


def _heat_map(runs: list[Run], axes: Sequence[_Axis], measure: Measure) -> Panel:
    """A figure over the two keys with the most values. A menu sets the others, on one scale of colour."""
    (x, y), values, figures = axes[:2], np.array(measure.values, dtype=float), {}
    scale = {"zmin": np.nanmin(values), "zmax": np.nanmax(values), "reversescale": measure.aim.sense < 0}
    bar = {
        "colorscale": "Viridis",
        "colorbar": style.colour_bar(measure.heading),
    }
    for name, members in list(_grouped(runs, axes[2:]).items())[:MOST_CHOICES]:
        grid, words = (
            np.full((len(y.labels), len(x.labels)), np.nan),
            np.full((len(y.labels), len(x.labels)), "", object),
        )
        grid[y.of_run[members], x.of_run[members]] = values[members]
        for at in members:
            where = (style.text(_short({axis.key: runs[at]["set"][axis.key]}), 60) for axis in (x, y))
            words[y.of_run[at], x.of_run[at]] = "<br>".join([f"Run {at + 1}: {figure(measure.values[at])}", *where])
        cells = {"z": style.numbers(grid), "text": words.tolist(), "hoverinfo": "text", "hoverongaps": False}
        figures[name] = style.figure(
            [{"type": "heatmap", **cells, **scale, **bar}],
            x.in_order(),
            y.in_order() | {"showgrid": False},
            hovermode="closest",
            height=420,
        )
    caption = "Lighter is better." + " A blank has no answer." * bool(np.isnan(values).any())
    first = next(iter(figures.values()))
    return Panel(measure.aim.noun, measure.aim.title, caption, first, choices=figures if len(figures) > 1 else {})


def _effect(axis: _Axis, measure: Measure) -> Panel:
    """The range and the median of a figure at each value of one key."""
    spread = pd.Series(measure.values, dtype=float).groupby(axis.of_run).agg(["min", "max", "median"])
    shade = {"fill": "tonexty", "fillcolor": style.faded(style.BLUE, 0.18)}
    data = [
        style.line("Lowest", axis.places, spread["min"], line={"width": 0}, showlegend=False),
        style.line("Highest", axis.places, spread["max"], line={"width": 0}, showlegend=False, **shade),
        style.line("Median", axis.places, spread["median"], "lines+markers", line=style.pen(0), marker={"size": 5}),
    ]
    drawn = style.figure(data, axis.to_scale(), style.axis(measure.heading), showlegend=False, height=280)
    return Panel(f"effect {axis.key}", axis.key, "The median and the range of the runs with an answer.", drawn)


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
            f"{name} per day",
            "The distribution over sampled days, with the plan fixed as committed.",
            histogram(
                *(days[key], np.ones(len(days)), f"{name} ({view.currency})"),
                {"Mean": summary[key]["mean"], "Planned": summary["planned"][key]},
            ),
        )
        for key, name in money.items()
    ]
    if "peak" in summary:
        marks = {"Mean": summary["peak"]["mean"], "Planned": summary["planned"]["peak"]}
        drawn = histogram(days["peak"], np.ones(len(days)), f"Peak ({view.power})", marks)
        panels.insert(0, Panel("peak", "Peak per day", "The highest net import of the leader's grids.", drawn))
    sections = [Section("Distributions", "", [*panels, _unserved(view)], _spreads(view, money))]
    subject, tone = "An out-of-sample test of a committed plan", "open" if loss["days"] else "good"
    warnings = [*summary.get("warnings", ()), *synthetic(summary)]
    return Report(subject, verdict, tone, [*filter(None, remarks)], tiles, sections, warnings)


def _unserved(view: View) -> Panel:
    days, title = view.tables["days"], f"Unserved energy ({view.energy})"
    if "outage_start" not in days:
        drawn = histogram(days["unserved_energy"], np.ones(len(days)), title, {})
        return Panel("unserved", "Unserved energy per day", "The grid stays connected.", drawn)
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
    carriers = {f"unserved {name}": spread for name, spread in view.summary.get("unserved_carriers", {}).items()}
    names |= {
        "peak": f"Peak ({view.power})",
        "unserved_energy": f"Unserved energy ({view.energy})",
        **{key: f"{key.capitalize()} ({view.energy})" for key in carriers},
        "spilled_energy": f"Spilled surplus ({view.energy})",
    }
    rows = [
        [name, figure(view.summary["planned"].get(key, 0)), figure(s["mean"]), " to ".join(map(figure, s["interval"]))]
        + [figure(s[part]) for part in ("sigma", "p5", "median", "p95")]
        for key, name in names.items()
        if (s := (view.summary | carriers).get(key))
    ]
    header = ["A day", "Planned", "Mean", "95% interval of the mean", "Standard deviation", "P5", "Median", "P95"]
    return Listing(header, rows)
