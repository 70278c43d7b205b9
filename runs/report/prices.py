"""Figures of the market: the tariff, what followers buy, and how the loop got there."""

from typing import Any

import numpy as np
import pandas as pd

from stackgrid.runs.report import style
from stackgrid.runs.report.parts import Panel
from stackgrid.runs.report.verdict import known_optimum
from stackgrid.runs.report.view import View

MOST_LINES = 6


def wholesale_lines(view: View) -> list[dict[str, Any]]:
    return [
        view.steps(
            f"Wholesale, {name}" if len(view.wholesale) > 1 else "Wholesale",
            price,
            {"color": style.INK, "width": 1.5, "dash": style.DASHES[(2 + number) % 4]},
        )
        for number, (name, price) in enumerate(view.wholesale.items())
    ]


def tariff(view: View) -> Panel | None:
    prices, rule, data = view.tables["prices"], view.leader.get("tariff"), []
    if rule and view.summary["method"] != "central":
        data += view.band("Allowed range", view.profile(rule["min"]), view.profile(rule["max"]), "#eef1f4")
    if not prices.empty:
        zones = _zones(view, prices)
        if zones.shape[1] > MOST_LINES:
            data += view.spread("tariffs", zones.to_numpy(), style.BLUE)
        else:
            data += [view.steps(name, zones[name], style.pen(at, 2.5)) for at, name in enumerate(zones)]
        title, caption = "Tariff against wholesale price", "What followers pay, or are paid, for a unit of energy."
    elif data:
        title, caption = "Allowed prices", "The range within which the leader may set its tariff."
    elif view.wholesale:
        title, caption = "Wholesale price", "No prices are set: one planner schedules every device."
    else:
        return None
    return Panel("tariff", title, caption, view.over_time(data + wholesale_lines(view), f"Price ({view.price})"))


def _zones(view: View, prices: pd.DataFrame) -> pd.DataFrame:
    """One column for each tariff that the rule lets differ."""
    scope, followers = view.leader["tariff"]["scope"], view.tables["followers"]
    if scope == "uniform":
        return prices.iloc[:, :1].set_axis(["Tariff"], axis=1)
    if scope == "bus":
        first = followers["bus"].drop_duplicates()
        return prices[first.index].set_axis([f"Tariff at bus {bus}" for bus in first], axis=1)
    return prices


def exchange(view: View) -> Panel | None:
    table = view.tables["exchange"]
    if table.empty:
        return None
    if table.shape[1] > len(style.COLOURS):
        data = view.spread("followers", table.to_numpy(), style.GREEN)
    else:
        data = [
            view.steps(name, table[name], {"color": colour}) for name, colour in zip(table, style.COLOURS, strict=False)
        ]
    each = ", per member" if view.tables["followers"]["count"].max() > 1 else ""
    caption = f"The power that each follower buys{each}. Below zero, it sells."
    return Panel("exchange", "Followers' exchange", caption, view.over_time(data, f"Power bought ({view.power})"))


def progress(view: View) -> Panel | None:
    history, summary = view.tables["history"], view.summary
    blank = history[["profit", "estimate"]].isna().all(axis=None)
    if history.empty or (blank and summary["leader_profit"] is None):
        return None
    check, last, data = summary["verification"], max(summary["rounds"], 1), []
    if history["estimate"].notna().any():
        hope = {"color": style.ORANGE, "width": 1.5}
        data.append(style.line("Estimate", history.index, history["estimate"], line=hope))
    if len(posted := history["profit"].dropna()):
        dots = {"color": style.faded(style.BLUE, 0.45), "size": 5}
        data.append(style.line("Posted", posted.index, posted, "markers", marker=dots))
    if history["best_profit"].count() > 1:
        best = {"color": style.BLUE, "width": 2.5, "shape": "hv"}
        data.append(style.line("Best so far", history.index, history["best_profit"], line=best))
    levels = exact_levels(check)
    for (name, value), dash in zip(levels.items(), ("dash", "dot"), strict=False):
        data.append(style.line(name, [0, last], [value] * 2, line={"color": style.INK, "width": 1.5, "dash": dash}))
    if (profit := summary["leader_profit"]) is not None:
        star = {"color": style.GREEN, "size": 11, "symbol": "diamond"}
        data.append(style.line("Committed", [last], [profit], "markers", marker=star))
        levels["Committed"] = profit
    y, seen = style.axis(f"Leader's profit ({view.currency})"), history[["profit", "estimate"]].to_numpy()
    caption = "A round has a profit where the leader posts prices and can serve the answers."
    caption += " The estimate is what the strategy still hopes for." * bool(history["estimate"].count())
    if blank:
        caption += " No round had one before the last."
    elif window := _window(seen[np.isfinite(seen)], list(levels.values())):
        y["range"], caption = window, f"{caption} Some rounds lie off the scale."
    title = "The loop's progress" + " against the exact solver" * bool(exact_levels(check))
    return Panel("progress", title, caption, style.figure(data, style.axis("Round (number)"), y, showlegend=True))


def exact_levels(check: dict[str, Any]) -> dict[str, float]:
    """What the exact solver knows of the optimum."""
    best, bound = check["exact_profit"], check["upper_bound"]
    if known_optimum(check) is not None:
        return {"Exact optimum": best}
    return {name: value for name, value in (("Exact solver's best", best), ("Upper bound", bound)) if value is not None}


def _window(seen: np.ndarray, levels: list[float]) -> list[float] | None:
    """A range that leaves out wild early rounds, where there are any."""
    usual = [*np.percentile(seen, [15, 85]), *levels]
    reach = max(max(usual) - min(usual), 0.1 * max(map(abs, usual)))
    low, high = max(min(usual) - 2 * reach, min(*seen, *usual)), min(max(usual) + 2 * reach, max(*seen, *usual))
    margin = 0.06 * (high - low)
    return [low - margin, high + margin] if reach and (seen.min() < low or seen.max() > high) else None
