"""Figures of the market: the tariff, what followers buy, how the loop got there, and who pays whom."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stackgrid.report import style
from stackgrid.report.parts import MOST_ROWS, Listing, Panel, View, cut_short
from stackgrid.report.verdict import figure, known_optimum

MOST_LINES = 6

MOST_ITEMS = 6
Item = tuple[str, float, str]
"""A label, an amount and a colour."""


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


def payments(view: View) -> Panel | None:
    """The leader's account: all that it takes in on the left, and all that it pays out or keeps on the right."""
    profit, table = view.summary["leader_profit"], view.tables["followers"]
    if profit is None:
        return costs(view)
    bills, own = (table["bill"] * table["count"]).to_dict(), _leader_costs(view)
    noise = 1e-7 * sum(abs(amount) for amount in (*bills.values(), *own.values()))

    def side(sign: int, remainder: Item) -> list[Item]:
        items = _largest({name: sign * bill for name, bill in bills.items()}, "followers", style.BLUE, noise)
        items += _largest({name: -sign * cost for name, cost in own.items()}, "devices", style.ORANGE, noise)
        return items + [remainder] * (remainder[1] > noise)

    income, outgoings = side(1, ("Loss", -profit, style.RED)), side(-1, ("Profit", profit, style.GREEN))
    if not income or not outgoings:
        return None
    items, hub = income + outgoings, len(income) + len(outgoings)
    sankey = {
        "type": "sankey",
        "arrangement": "fixed",
        "valueformat": ",.2f",
        "valuesuffix": f" {style.text(view.currency)}",
        "textfont": {"size": 12, "color": style.INK, "shadow": "none"},
        "node": {
            "label": [
                *(f"{style.text(name, 26)}: {figure(v)}" for name, v, _ in items),
                style.text(view.leader["name"]),
            ],
            "color": [*(colour for *_, colour in items), style.INK],
            "pad": 16,
            "thickness": 12,
            "line": {"width": 0},
        },
        "link": {
            "source": [*range(len(income)), *[hub] * len(outgoings)],
            "target": [*[hub] * len(income), *range(len(income), hub)],
            "value": [amount for _, amount, _ in items],
            "color": [style.faded(colour, 0.25) for *_, colour in items],
        },
    }
    caption = (
        f"Net amounts in {view.currency}. The leader's income is on the left; what it pays or keeps, on the right."
    )
    layout = {"height": 340, "margin": {"l": 8, "r": 8, "t": 20, "b": 14}}
    return Panel("payments", "Who pays whom", caption, {"data": [sankey], "layout": layout})


def costs(view: View) -> Panel | None:
    """Without a tariff nobody pays anybody, but the total cost has its parts."""
    table, own = view.tables["followers"], _leader_costs(view)
    followers = (table["own_cost"] * table["count"]).to_dict()
    noise = 1e-7 * sum(abs(amount) for amount in (*own.values(), *followers.values()))
    items: list[Item] = []
    for amounts, what, colour in ((own, "devices", style.ORANGE), (followers, "followers", style.BLUE)):
        items += _largest(amounts, what, colour, noise)
        earning = _largest({name: -amount for name, amount in amounts.items()}, what, colour, noise)
        items += [(name, -amount, colour) for name, amount, _ in earning]
    if not items:
        return None
    names, values, colours = zip(*items, strict=True)
    trace = style.bars("Cost", values, range(len(items)), colours, orientation="h", text=[*map(figure, values)])
    y = style.categories("", names, autorange="reversed", showgrid=False)
    drawn = style.figure([trace], style.axis(f"Cost ({view.currency})", showgrid=True), y, hovermode="y")
    caption = "The leader's devices are orange, and followers' own costs blue. " * bool(view.followers)
    return Panel("costs", "What the total cost is made of", f"{caption}A negative cost is income.", drawn)


def _leader_costs(view: View) -> dict[str, float]:
    table, name = view.tables["dispatch"], view.leader["name"]
    found = {
        f"{device} (wholesale)" if device in view.wholesale else device: float(table[name, device, key].sum())
        for agent, device, key in table
        if agent == name and key == "cost"
    }
    rest = view.summary["leader_cost"] - sum(found.values())
    return found | {"Carbon cost" if "carbon" in view.leader else "Other costs": rest}


def _largest(amounts: Mapping[str, float], what: str, colour: str, noise: float) -> list[Item]:
    """The positive amounts, largest first, with the smaller ones summed where there are many."""
    ranked = sorted(((name, value) for name, value in amounts.items() if value > noise), key=lambda item: -item[1])
    if len(ranked) > MOST_ITEMS:
        # Among hundreds, even the largest would be drawn as hairs.
        kept = [item for item in ranked[: MOST_ITEMS - 1] if item[1] > 0.03 * sum(value for _, value in ranked)]
        rest = ranked[len(kept) :]
        ranked = [*kept, (f"{len(rest):,} {'other ' * bool(kept)}{what}", sum(value for _, value in rest))]
    return [(name, value, colour) for name, value in ranked]


def accounts(view: View) -> Listing | None:
    table, energy, money = view.tables["followers"], f"({view.energy})", f"({view.currency})"
    if table.empty:
        return None
    words = {"role": "Role"} | ({"bus": "Bus"} if "network" in view.case else {})
    figures = {"bought": f"Bought {energy}", "sold": f"Sold {energy}", "bill": f"Bill {money}"}
    figures |= {"own_cost": f"Own cost {money}", "cost": f"Cost {money}", "regret": f"Regret {money}"}
    caption = "Figures are per member."
    if view.summary["leader_profit"] is None:
        del figures["bill"], figures["cost"]
    if table["regret"].isna().all():
        del figures["regret"]
    else:
        caption += " Regret is what a fresh solve at the final prices would save."
    rows = [
        [name, *(row[key] for key in words), f"{row['count']:,}", *(figure(row[key]) for key in figures)]
        for name, row in table.head(MOST_ROWS).round({"regret": 6, "bought": 7, "sold": 7}).iterrows()
    ]
    header = ["Follower", *words.values(), "Members", *figures.values()]
    return Listing(header, rows, caption + cut_short(table, "followers.csv"), 1 + len(words))
