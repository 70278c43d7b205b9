"""Prices as Pyomo variables, and the game as one bilevel model."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case


def add_prices(block: pyo.Block, tariff: TariffRule) -> None:
    """Give `block` prices within the tariff rule: a `price[zone, level]`, and `prices`, an array of them by zone."""
    zones, (matrix, lower, upper) = range(len(tariff.zones)), tariff.limits
    levels, firsts = (numbers.tolist() for numbers in np.unique(tariff.level, return_index=True))
    bounds = dict(zip(levels, zip(tariff.min[firsts].tolist(), tariff.max[firsts].tolist(), strict=True), strict=True))
    block.price = pyo.Var(zones, levels, bounds=lambda _, zone, level: bounds[level])
    block.prices = np.array([[block.price[zone, at] for at in tariff.level.tolist()] for zone in zones], dtype=object)

    def tariff_rule(b: pyo.Block, zone: int, row: int) -> Any:
        terms = matrix[[row]]
        total = (terms.data * b.prices[zone, terms.indices]).sum()
        return total == upper[row] if lower[row] == upper[row] else total <= upper[row]

    block.tariff_rule = pyo.Constraint(zones, range(len(lower)), rule=tariff_rule)


def values_of(variables: Any) -> Array:
    """The loaded solution's values for an array of variables, such as `prices` or a follower's `quantities`."""
    return np.array([variable.value for variable in variables.flat], dtype=float).reshape(variables.shape)


def add_game(model: pyo.ConcreteModel, case: Case, tariff: TariffRule) -> None:
    """Give a joint model its prices, each follower its `total_cost` to minimise, and the leader its `profit`."""
    add_prices(model, tariff)
    revenue: list[Any] = []
    for (name, site), zone in zip(model.follower.items(), tariff.zone_of.tolist(), strict=True):
        bill = tariff.products.bill(model.prices[zone], site.quantities)
        site.total_cost = pyo.Objective(expr=bill + site.own_cost)
        revenue.append(case.weight_of(name) * bill)
    model.profit = pyo.Objective(expr=pyo.quicksum(revenue) - model.leader.cost, sense=pyo.maximize)
