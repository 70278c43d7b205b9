"""Figures of the market: the tariff, what followers buy, how the loop got there, and who pays whom."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stackgrid.report import style
from stackgrid.report.bills import by_follower, products_of, rule_of, title_of
from stackgrid.report.parts import MOST_ROWS, Listing, Panel, View, cut_short
from stackgrid.report.verdict import best_and_bound, figure, known_optimum
from stackgrid.scenarios.terms import CARRIERS

MOST_LINES = 6
MOST_SINGLED_OUT = 3
_ALLOWED = "Allowed range"

MOST_ITEMS = 6
Item = tuple[str, float, str]
"""A label, an amount and a colour."""


def wholesale_lines(view: View) -> list[dict[str, Any]]:
    return _reference_lines(view, "Wholesale", view.wholesale)


def _reference_lines(view: View, what: str, prices: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [
        view.steps(
            f"{what}, {name}" if len(prices) > 1 else what,
            view.profile(price),
            {"color": style.INK, "width": 1.5, "dash": style.DASHES[(2 + number) % 4]},
        )
        for number, (name, price) in enumerate(prices.items())
    ]


def tariff(view: View) -> Panel | None:
    prices, rule, data = view.tables["prices"], view.leader.get("tariff"), []
    if rule and view.summary["method"] != "central":
        data += view.band(_ALLOWED, view.profile(rule["min"]), view.profile(rule["max"]), "#eef1f4")
    if "sell" in products_of(view):
        title, caption = "Buying price against wholesale price", "What followers pay for a unit of energy."
        data += _price_lines(view, prices)
    elif not prices.empty:
        title, caption = "Tariff against wholesale price", "What followers pay, or are paid, for a unit of energy."
        data += _price_lines(view, prices)
    elif data:
        title, caption = "Allowed prices", "The range within which the leader may set its tariff."
    elif view.wholesale:
        title, caption = "Wholesale price", "No prices are set: one planner schedules every device."
    else:
        return None
    if len(better := view.summary["verification"].get("better_prices") or {}) <= MOST_SINGLED_OUT:
        for at, (zone, entries) in enumerate(better.items()):
            name = "Better prices" + f" for {zone}" * (len(better) > 1)
            data.append(view.steps(name, entries["prices"], style.pen(at, 1.5) | {"dash": "dot"}))
    return _price_panel(view, "tariff", title, caption, data + wholesale_lines(view))


def _price_panel(view: View, name: str, title: str, caption: str, data: list[dict[str, Any]]) -> Panel:
    """An allowed range so wide that it would flatten the prices is cut off."""
    drawn = view.over_time(data, f"Price ({view.price})")
    if any(trace.get("legendgroup", _ALLOWED) != _ALLOWED for trace in data):
        caption += f" The {MOST_SINGLED_OUT} tariffs that vary most over time are drawn singly."
    allowed = [y for trace in data if trace.get("legendgroup") == _ALLOWED for y in trace["y"] if y is not None]
    shown = [y for trace in data if trace.get("legendgroup") != _ALLOWED for y in trace["y"] if y is not None]
    if allowed and shown and 0 < 4 * (span := max(shown) - min(shown)) < max(allowed) - min(allowed):
        drawn["layout"]["yaxis"]["range"] = [min(shown) - 0.2 * span, max(shown) + 0.2 * span]
        caption += f" The allowed range, {min(allowed):,g} to {max(allowed):,g}, extends beyond the axis."
    return Panel(name, title, caption, drawn)


def other_tariffs(view: View) -> list[Panel]:
    """The selling price beside the leader's export price, and the price of each other carrier."""
    panels = []
    for product in (name for name in products_of(view) if name == "sell" or name.startswith(CARRIERS)):
        rule, carrier = rule_of(view, product), product.removeprefix(CARRIERS)
        data = view.band(_ALLOWED, view.profile(rule["min"]), view.profile(rule["max"]), "#eef1f4")
        data += _price_lines(view, by_follower(view, product))
        title, caption = f"{title_of(product)} price", f"What followers pay for a unit of {carrier}."
        if product == "sell":
            title, caption = "Selling price against export price", "What followers are paid for what they feed in."
            data += _reference_lines(view, "Export", view.wholesale | view.record.about.get("export", {}))
        panels.append(_price_panel(view, f"tariff {carrier}", title, caption, data))
    return panels


def _price_lines(view: View, prices: pd.DataFrame) -> list[dict[str, Any]]:
    """A line for each tariff. Among many, equal ones share a line; of many that differ, the most variable get one."""
    zones = _zones(view, prices)
    lines, spread = list(zones.items()), []
    if len(lines) > MOST_LINES:
        lines = _distinct(view, zones)
    if len(lines) > MOST_LINES:
        spread = view.spread("tariffs", zones.to_numpy(), style.GREY)
        lines = sorted(lines, key=lambda line: -line[1].std(ddof=0))[:MOST_SINGLED_OUT]
    return spread + [view.steps(name, values, style.pen(at, 2.5)) for at, (name, values) in enumerate(lines)]


def _distinct(view: View, zones: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """The tariffs that differ by more than a solver's round-off, each named for those who pay it."""
    scaled = zones.to_numpy().T / (np.abs(zones.to_numpy()).max() or 1)
    by_bus, lines = view.leader["tariff"]["scope"] == "bus", []
    left = np.arange(len(scaled))
    while len(left):
        same = np.abs(scaled[left] - scaled[left[0]]).max(axis=1) <= 1e-5
        names, left = list(zones.columns[left[same]]), left[~same]
        label = names[0].removeprefix("Tariff at ") if by_bus else names[0]
        if names[1:]:
            label += f" and {len(names) - 1:,} more"
        elif not by_bus and "network" in view.case:
            label += f" (bus {view.tables['followers'].at[label, 'bus']})"
        lines.append((label, zones[names[0]]))
    return lines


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
        data = [view.steps(name, table[name], style.pen(at)) for at, name in enumerate(table)]
    each = ", per member" if view.tables["followers"]["count"].max() > 1 else ""
    caption = f"The power that each follower buys{each}. Below zero, it sells."
    return Panel("exchange", "Followers' exchange", caption, view.over_time(data, f"Power bought ({view.power})"))


def net_import(view: View) -> Panel | None:
    """Where the leader's peak is its aim or is charged for, the net import of its grids, in each scenario."""
    grids, devices = list(view.wholesale), view.leader["devices"]
    if not grids or not (view.aim.noun == "peak" or any(devices[name].get("demand_charge") for name in grids)):
        return None
    days = {f"Scenario {at}": part.tables for at, part in enumerate(view.record.under("scenarios"), 1)}
    imports = {
        label: sum(table[view.leader["name"], name, "injection"].to_numpy() for name in grids)
        for label, tables in (days or {"Net import": view.tables}).items()
        if not (table := tables["dispatch"]).empty
    }
    if len(imports) > MOST_LINES:
        data = view.spread("scenarios", np.array(list(imports.values())).T, style.BLUE)
    else:
        data = [view.steps(label, values, style.pen(at, 2.5)) for at, (label, values) in enumerate(imports.items())]
    peaks = {} if "scenarios" in view.summary else {"Peak": np.max(imports["Net import"])}
    for name, peak in (peaks or ({"Expected peak": view.aim.value} if view.aim.noun == "peak" else {})).items():
        line = {"color": style.RED, "width": 1.5, "dash": "dash"}
        data.append(view.steps(f"{name}, {figure(peak)} {view.power}", view.profile(peak), line))
    drawn = view.over_time(data, f"Power ({view.power})")
    drawn["layout"]["yaxis"]["rangemode"] = "tozero"
    return Panel("peak", "The leader's net import", "Import less export, over all its electricity grids.", drawn)


def progress(view: View) -> Panel | None:
    history, summary, aim = view.tables["history"], view.summary, view.aim
    key = "objective" if "objective" in history else "profit"
    blank = history[[key, "estimate"]].isna().all(axis=None)
    if history.empty or (blank and aim.value is None):
        return None
    last, data = max(summary["rounds"], 1), []
    if history["estimate"].notna().any():
        hope = {"color": style.ORANGE, "width": 1.5}
        data.append(style.line("Estimate", history.index, history["estimate"], line=hope))
    if len(posted := history[key].dropna()):
        dots = {"color": style.faded(style.BLUE, 0.45), "size": 5}
        data.append(style.line("Posted", posted.index, posted, "markers", marker=dots))
    if history[f"best_{key}"].count() > 1:
        best = {"color": style.BLUE, "width": 2.5, "shape": "hv"}
        data.append(style.line("Best so far", history.index, history[f"best_{key}"], line=best))
    levels = exact_levels(summary["verification"], aim.sense)
    for (name, value), dash in zip(levels.items(), ("dash", "dot"), strict=False):
        data.append(style.line(name, [0, last], [value] * 2, line={"color": style.INK, "width": 1.5, "dash": dash}))
    if aim.value is not None:
        star = {"color": style.GREEN, "size": 11, "symbol": "diamond"}
        data.append(style.line("Committed", [last], [aim.value], "markers", marker=star))
        levels["Committed"] = aim.value
    y, seen = style.axis(f"{aim.title} ({aim.unit})"), history[[key, "estimate"]].to_numpy()
    caption = f"Each dot is the {aim.noun} at posted prices for which the leader can supply the followers' schedules."
    caption += " The best so far counts only rounds that meet min_profit and max_cost." * ("limits" in summary)
    caption += " The estimate is the strategy's own forecast of the optimum." * bool(history["estimate"].count())
    if blank:
        caption += " Only the last round has such prices."
    elif window := _window(seen[np.isfinite(seen)], list(levels.values())):
        y["range"], caption = window, f"{caption} Some rounds lie outside the axis."
    title = "The loop's progress" + " against the exact solver" * bool(exact_levels(summary["verification"]))
    return Panel("progress", title, caption, style.figure(data, style.axis("Round (number)"), y, showlegend=True))


def exact_levels(check: dict[str, Any], sense: int = 1) -> dict[str, float]:
    """What the exact solver knows of the optimum. `sense` is −1 where the objective is minimised."""
    if (optimum := known_optimum(check)) is not None:
        return {"Exact optimum": optimum}
    names = "Exact solver's best", "Upper bound" if sense > 0 else "Lower bound"
    return {name: value for name, value in zip(names, best_and_bound(check), strict=True) if value is not None}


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
    labels = [  # a long one takes two lines, to fit half of a phone's width
        f"{style.text(name, 22)}:{'<br>' if len(name + figure(amount)) > 19 else ' '}{figure(amount)}"
        for name, amount, _ in items
    ]
    pad = (16, 23, 30)[min(sum("<br>" in label for label in labels), 2)]
    sankey = {
        "type": "sankey",
        "arrangement": "fixed",
        "valueformat": ",.2f",
        "valuesuffix": f" {style.text(view.currency)}",
        "textfont": {"size": 12, "color": style.INK, "shadow": "none"},
        "node": {
            "label": [*labels, ""],
            "color": [*(colour for *_, colour in items), style.INK],
            "pad": pad,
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
        f"Net amounts in {view.currency}. The leader's income is on the left; its costs and profit are on the right."
    )
    leader = {"text": style.text(view.leader["name"]), "x": 0.5, "y": 0, "yanchor": "top", "showarrow": False}
    height = max(340, 180 + pad * max(len(income), len(outgoings)))
    layout = {"height": height, "margin": {"l": 8, "r": 8, "t": 36, "b": 24}, "annotations": [leader]}
    flows = [(name, view.leader["name"], amount) for name, amount, _ in income]
    flows += [(view.leader["name"], name, amount) for name, amount, _ in outgoings]
    table = pd.DataFrame(flows, columns=["From", "To", f"Amount ({view.currency})"])
    return Panel("payments", "Who pays whom", caption, {"data": [sankey], "layout": layout}, table=table)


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
    return Panel("costs", "Total cost by component", f"{caption}A negative cost is income.", drawn)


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
