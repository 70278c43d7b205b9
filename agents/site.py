"""A follower's Pyomo model: its devices behind one meter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from stackgrid.agents.portfolio import Dispatch, add_devices, devices_cost, read_dispatch
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import FollowerStrategy
from stackgrid.errors import InputError
from stackgrid.scenarios.case import Follower
from stackgrid.scenarios.device import Window
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import blaming
from stackgrid.scenarios.uncertainty.schema import combine


def build_site(block: pyo.Block, follower: Follower, horizon: Horizon, products: Products | None = None) -> None:
    """Give `block` one member's `exchange[t]`, positive when it buys, and its `own_cost`. It has no objective.

    With `products`, `block.quantities` is the row of variables on which it is billed. With private scenarios, each
    `block.scenario[s]` is a day of its own, and all three are expected values.
    """
    window = Window.whole(horizon)
    if follower.errors:
        _build_scenarios(block, follower, window)
    else:
        _build_day(block, follower, follower.devices, window)
    strategy = strategy_of(follower)
    with blaming(f"The strategy {strategy.label} of {block.index() or block.name}", type(strategy).__module__):
        strategy.shape(block, follower, horizon)
    _adopt_objective(block, strategy)
    if products:
        block.quantities = np.array(_meter(block, products), dtype=object)


def days_of(block: pyo.Block) -> list[tuple[float, pyo.Block]]:
    """Each private scenario of a follower's model with its probability, or else the model itself."""
    return [(day.probability, day) for day in block.scenario.values()] if hasattr(block, "scenario") else [(1.0, block)]


def _meter(block: pyo.Block, products: Products) -> list[Any]:
    """Purchases, sales and the peak are found in each scenario, and then averaged."""
    if products.energy_only or not hasattr(block, "scenario"):
        return products.meter(block)
    days = [(probability, products.meter(day)) for probability, day in days_of(block)]
    block.meter = pyo.Block()
    block.meter.expected = pyo.Var(range(products.size))
    block.meter.expectation = pyo.Constraint(
        range(products.size), rule=lambda b, k: b.expected[k] == sum(weight * row[k] for weight, row in days)
    )
    return list(block.meter.expected.values())


def strategy_of(follower: Follower) -> FollowerStrategy:
    assert isinstance(follower.strategy, FollowerStrategy)
    return follower.strategy


def _adopt_objective(block: pyo.Block, strategy: FollowerStrategy) -> None:
    """Make a strategy's own objective the follower's `own_cost`. A benefit is a negative cost."""
    objectives = list(block.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise InputError(f"The strategy {strategy.label} gave a follower {len(objectives)} objectives. Give it one.")
    for objective in objectives:
        # It may well refer to own_cost, which must not come to refer to itself.
        cost = replace_expressions(int(objective.sense) * objective.expr, {}, remove_named_expressions=True)
        block.own_cost.set_value(cost)
        objective.parent_block().del_component(objective.parent_component())


def _build_day(block: pyo.Block, follower: Follower, devices: Mapping[str, Any], window: Window) -> None:
    add_devices(block, devices, window)
    block.exchange = pyo.Var(window.steps, bounds=(-follower.max_export, follower.max_import))
    block.balance = pyo.Constraint(
        window.steps, rule=lambda b, t: b.exchange[t] + sum(d.injection[t] for d in b.device.values()) == 0
    )
    block.own_cost = pyo.Expression(expr=devices_cost(block))


def _build_scenarios(block: pyo.Block, follower: Follower, window: Window) -> None:
    scenarios = combine(follower.errors)
    devices: Mapping[str, Any] = follower.devices
    block.scenario = pyo.Block(range(len(scenarios)))
    days = list(block.scenario.values())
    for day, (factors, probability) in zip(days, scenarios, strict=True):
        day.probability = probability
        _build_day(day, follower, {n: d.scaled(factors[n]) if n in factors else d for n, d in devices.items()}, window)
    block.exchange = pyo.Var(window.steps)
    block.expectation = pyo.Constraint(
        window.steps, rule=lambda b, t: b.exchange[t] == sum(day.probability * day.exchange[t] for day in days)
    )
    block.own_cost = pyo.Expression(expr=sum(day.probability * day.own_cost for day in days))


def site_dispatch(block: pyo.Block) -> Dispatch:
    """The loaded solution's device schedules, as expected values where there are scenarios."""
    if not hasattr(block, "scenario"):
        return read_dispatch(block)
    days = [(day.probability, read_dispatch(day)) for day in block.scenario.values()]
    return {
        device: {name: np.sum([weight * day[device][name] for weight, day in days], axis=0) for name in schedule}
        for device, schedule in days[0][1].items()
    }
