"""A run's scenarios: the days that it planned for, and what came of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stackgrid.errors import listing
from stackgrid.report import style
from stackgrid.report.parts import MOST_ROWS, Listing, Panel, Section, View, cut_short
from stackgrid.report.prices import MOST_LINES
from stackgrid.report.verdict import Objective, figure, has_answer, percent

MOST_BARS = 30
Games = list[dict[str, Any]]


def synthetic(facts: Mapping[str, Any]) -> list[str]:
    names = facts.get("synthetic")
    return [f"The history of {listing(names)} is SYNTHETIC: it was generated, not measured."] if names else []


def origin(facts: Mapping[str, Any]) -> str:
    """Where the days came from."""
    if not facts:
        return ""
    days = f"{facts['days']:,} {'drawn' if facts['drawn'] else 'past'} days"
    if facts["plan"] == "mean":
        return f"The plan is made for the mean of {days}."
    return f"The scenarios are {days}" + (f", reduced by {facts['reduction']}." if "reduction" in facts else ".")


def has_one_tariff(summary: Mapping[str, Any]) -> bool:
    return summary.get("uncertainty", {}).get("plan") == "stochastic" and summary["leader_profit"] is not None


def section(view: View) -> Section:
    games = view.summary.get("scenarios", [])
    if not games:
        return Section("Scenarios")
    panels = [
        _figures(view, games),
        None if has_one_tariff(view.summary) else _tariffs(view, games),
        _series(view, games),
    ]
    return Section("Scenarios", origin(view.summary.get("uncertainty", {})), panels, _listing(view, games))


def histogram(values: Any, weights: Any, title: str, marks: Mapping[str, float]) -> dict[str, Any]:
    """The distribution of weighted values, with a vertical line for each of `marks`."""
    low, high = float(np.min(values)), float(np.max(values))
    pad = 0.01 * (abs(high) or 1) * (high - low < 1e-6 * abs(high) or high == low)
    bins = int(np.clip(2 * np.sqrt(len(values)), 5, 41)) | 1
    shares, edges = np.histogram(values, bins, (low - pad, high + pad), weights=100 * weights / np.sum(weights))
    data = [style.bars("Days", (edges[1:] + edges[:-1]) / 2, shares, style.SKY, width=0.92 * (edges[1] - edges[0]))]
    for (name, value), dash in zip(marks.items(), style.DASHES, strict=False):
        line = {"color": style.INK, "dash": dash, "width": 1.8}
        data.append(style.line(name, [value] * 2, [0, 1.05 * shares.max()], line=line))
    return style.figure(data, style.axis(title), style.axis("Probability (%)"), hovermode="closest")


def _figures(view: View, games: Games) -> Panel | None:
    if not has_answer(view.summary):
        return None
    summary, aim = view.summary, view.aim
    priced = summary["leader_profit"] is not None
    key, name = ("leader_profit", "Leader's profit") if priced and aim.sense > 0 else ("total_cost", "Total cost")
    title, marks, values = f"{name} ({view.currency})", {"Expected": summary[key]}, [game.get(key) for game in games]
    fixed = [game.get("fixed", {}).get(key) for game in games]
    if priced and aim.noun == "peak" and aim.value is not None:
        name, title, marks = "Peak", f"Peak ({aim.unit})", {"Expected": aim.value}
        values, fixed = [Objective.of(game).value for game in games], []
    if (risk := summary.get("risk")) and risk["cvar"] is not None:
        marks[f"CVaR, the worst {percent(1 - risk['level'])}"] = risk["cvar"]
    if len(games) > MOST_BARS:
        known = [(value, game["probability"]) for value, game in zip(values, games, strict=True) if value is not None]
        answers, weights = np.array(known).T
        drawn = histogram(answers, weights, title, marks)
    else:
        places = range(len(games))
        data = [style.bars(name, places, values, style.BLUE)]
        data += [style.bars("At fixed prices", places, fixed, style.ORANGE)] if any(fixed) else []
        for (label, level), colour, dash in zip(marks.items(), (style.INK, style.RED), ("dash", "dot"), strict=False):
            data.append(style.line(label, [-0.5, len(games) - 0.5], [level] * 2, line={"color": colour, "dash": dash}))
        labels = (f"{at} ({percent(game['probability'])})" for at, game in enumerate(games, 1))
        drawn = style.figure(data, style.categories("Scenario (probability)", labels), style.axis(title))
    caption = "Each scenario is solved separately, with perfect foresight."
    if has_one_tariff(summary):
        caption = "One tariff applies to all scenarios. Devices are scheduled separately in each."
    return Panel("scenarios", f"{name} by scenario", caption, drawn)


def _by_scenario(view: View, values: Mapping[int, Any]) -> list[dict[str, Any]]:
    if len(values) > MOST_LINES:
        return view.spread("scenarios", np.array(list(values.values())).T, style.BLUE)
    return [view.steps(f"Scenario {at + 1}", day, style.pen(at)) for at, day in values.items()]


def mean_tariff(summary: Mapping[str, Any]) -> Any:
    """The mean over followers of each step's price, or None without prices."""
    prices = [follower["prices"] for follower in summary.get("followers", {}).values()]
    return np.mean(prices, axis=0) if prices and prices[0] is not None else None


def _tariffs(view: View, games: Games) -> Panel | None:
    tariffs = {at: prices for at, game in enumerate(games) if (prices := mean_tariff(game)) is not None}
    if not tariffs:
        return None
    drawn = view.over_time(_by_scenario(view, tariffs), f"Price ({view.price})")
    return Panel("scenario tariffs", "Tariff by scenario", "The mean over followers.", drawn)


def _series(view: View, games: Games) -> Panel | None:
    names = [name for name, day in games[0].get("series", {}).items() if len(day) == view.horizon.steps]
    figures = {
        name: view.over_time(
            _by_scenario(view, {at: game["series"][name] for at, game in enumerate(games)}), f"{name} (as in its file)"
        )
        for name in names
    }
    if not figures:
        return None
    caption, first = "The series that differ between scenarios.", figures[names[0]]
    return Panel("scenario series", "Input series by scenario", caption, first, choices=figures if names[1:] else {})


def _listing(view: View, games: Games) -> Listing:
    columns = {
        "Leader's profit": [game.get("leader_profit") for game in games],
        "Profit at fixed prices": [game.get("fixed", {}).get("leader_profit") for game in games],
        "Total cost": [game["total_cost"] for game in games],
    }
    shown = {name: values for name, values in columns.items() if any(value is not None for value in values)}
    judged = "Leader's profit" in shown and not has_one_tariff(view.summary)
    titles = [f"{name} ({view.currency})" for name in shown]
    if view.aim.noun == "peak" and "objective" in games[0]:
        shown["Peak"] = [Objective.of(game).value for game in games]
        titles.append(f"Peak ({view.power})")
    rows = [
        [
            *(str(at + 1), game["status"].replace("_", " ")),
            *([game["verification"]["verdict"].replace("_", " ")] if judged else []),
            *(percent(game["probability"]), *(figure(values[at]) for values in shown.values())),
        ]
        for at, game in enumerate(games[:MOST_ROWS])
    ]
    header = ["Scenario", "Status", *["Verdict"] * judged, "Probability", *titles]
    caption = "To draw one scenario: stackgrid report FOLDER/scenarios/1." * bool(view.record.under("scenarios"))
    return Listing(header, rows, caption + cut_short(games, "summary.json"), words=2 + judged)
