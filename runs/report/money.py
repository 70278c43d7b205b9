"""Figures of who pays whom, and for what."""

from collections.abc import Mapping

from stackgrid.runs.report import style
from stackgrid.runs.report.parts import MOST_ROWS, Listing, Panel, cut_short
from stackgrid.runs.report.view import View
from stackgrid.runs.terminal import figure

MOST_ITEMS = 6
Item = tuple[str, float, str]
"""A label, an amount and a colour."""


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
