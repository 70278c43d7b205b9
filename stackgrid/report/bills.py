"""A tariff of several products: the price of each, and what each adds to the followers' bills."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stackgrid.report import style
from stackgrid.report.parts import Listing, Panel, View
from stackgrid.report.verdict import figure
from stackgrid.scenarios.terms import CARRIERS

MOST_PERIODS = 6
MOST_BARS = 12
_TITLES = {"energy": "Energy", "sell": "Energy sold", "demand_charge": "Demand charge", "fee": "Fee"}


def title_of(product: str) -> str:
    return _TITLES.get(product) or product.removeprefix(CARRIERS).replace("_", " ").capitalize()


def rule_of(view: View, product: str) -> Mapping[str, Any]:
    """A product's table under `leader.tariff`."""
    tariff: Mapping[str, Any] = view.leader["tariff"]
    if product.startswith(CARRIERS):
        return dict(tariff["carriers"][product.removeprefix(CARRIERS)])
    return tariff if product == "energy" else {"periods": tariff.get("periods")} | tariff[product]


def products_of(view: View) -> list[str]:
    """Those of the `bills` table. A run at one price of energy for each step has none."""
    return list(view.tables["bills"]["product"].unique()) if "bills" in view.tables else []


def by_follower(view: View, product: str, column: str = "price") -> pd.DataFrame:
    """A column of `bills` for one product, with a row for each step, or one row for a charge."""
    bills = view.tables["bills"]
    lines = bills[bills["product"] == product]
    return lines.pivot(index="step", columns="follower", values=column)[lines["follower"].unique()]


def tariff_listing(view: View) -> Listing | None:
    """A row for each product, or for each of its prices where periods leave only a few."""
    rows = [row for product in products_of(view) for row in _rows(view, product)]
    header = ["Product", "Price", "Unit", "Quantity", f"Revenue ({view.currency})"]
    expected = ", and expected values" * ("scenarios" in view.summary)
    return Listing(header, rows, f"Quantities and revenues are those of all members{expected}.") if rows else None


def _rows(view: View, product: str) -> Iterator[list[str]]:
    prices, quantities, amounts = (by_follower(view, product, key) for key in ("price", "quantity", "amount"))
    counts = view.tables["followers"]["count"]
    per = {"demand_charge": view.power, "fee": "member"}.get(product, view.energy)
    hours = view.horizon.step_hours if per == view.energy else 1
    _, level = np.unique(prices.round(10), axis=0, return_inverse=True)
    few = per == view.energy and rule_of(view, product).get("periods") and 0 < level.max() < MOST_PERIODS
    groups = [np.flatnonzero(level == at) for at in dict.fromkeys(level.ravel())] if few else [np.arange(len(prices))]
    for steps in groups:
        name = title_of(product) + f", {view.horizon.spans(steps)}" if few else title_of(product)
        ends = (_price(end(prices.iloc[steps].to_numpy())) for end in (np.min, np.max))
        quantity, revenue = (float(table.iloc[steps].sum() @ counts) for table in (hours * quantities, amounts))
        total = f"{quantity:,.0f}" if product == "fee" else figure(round(quantity, 7))
        yield [name, " to ".join(dict.fromkeys(ends)), f"{view.currency}/{per}", total, figure(round(revenue, 7))]


def _price(value: float) -> str:
    return figure(value) if abs(value) >= 100 else f"{round(value, 8) + 0:.4g}"


def bills_panel(view: View) -> Panel | None:
    """Each follower's bill as a bar of its products."""
    products, followers = products_of(view), view.tables["followers"]
    if len(products) < 2:
        return None
    amounts = view.tables["bills"].groupby(["follower", "product"], sort=False)["amount"].sum().unstack()
    amounts, caption = amounts.loc[followers.index], "Per member. Negative amounts are paid to the follower."
    if len(amounts) > MOST_BARS:
        amounts = (followers["count"] @ amounts / followers["count"].sum()).to_frame("The mean member").T
        caption = "Negative amounts are paid to the follower. bills.csv has each follower's bill."
    places = range(len(amounts))
    data = [
        style.bars(title_of(product), amounts[product], places, colour, orientation="h")
        for product, colour in zip(products, style.COLOURS * len(products), strict=False)
    ]
    net = {"color": style.INK, "symbol": "diamond", "size": 9}
    data.append(style.line("Bill", amounts.sum(axis=1), places, "markers", marker=net))
    x, y = (
        style.axis(f"Amount ({view.currency})", showgrid=True),
        style.categories("", amounts.index, autorange="reversed", showgrid=False),
    )
    return Panel(
        "bills", "The bill by product", caption, style.figure(data, x, y, barmode="relative", hovermode="y unified")
    )
