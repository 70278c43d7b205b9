"""Prices as Pyomo variables, and the game as one bilevel model."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case


def add_prices(block: pyo.Block, tariff: TariffRule) -> None:
    """Give `block` a `price[zone, t]` within the tariff rule."""
    zones, steps = (range(count) for count in tariff.shape)
    block.price = pyo.Var(zones, steps, bounds=lambda _, zone, t: (tariff.min[t], tariff.max[t]))
    if tariff.mean is not None:
        total = tariff.mean * len(steps)
        block.mean_price = pyo.Constraint(zones, rule=lambda b, zone: sum(b.price[zone, t] for t in steps) == total)


def prices_of(block: pyo.Block, tariff: TariffRule) -> Array:
    """The loaded solution's prices, with a row for each zone."""
    return np.array([variable.value for variable in block.price.values()], dtype=float).reshape(tariff.shape)


def add_game(model: pyo.ConcreteModel, case: Case, tariff: TariffRule) -> None:
    """Give a joint model its prices, each follower its `total_cost` to minimise, and the leader its `profit`."""
    add_prices(model, tariff)
    revenue: list[Any] = []
    for (name, site), zone in zip(model.follower.items(), tariff.zone_of.tolist(), strict=True):
        bill = case.horizon.step_hours * pyo.quicksum(model.price[zone, t] * x for t, x in site.exchange.items())
        site.total_cost = pyo.Objective(expr=bill + site.own_cost)
        revenue.append(case.followers[name].count * bill)
    model.profit = pyo.Objective(expr=pyo.quicksum(revenue) - model.leader.cost, sense=pyo.maximize)
