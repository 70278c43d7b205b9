"""Followers that do not simply minimise their cost: inflexible ones, and those with a rule of their own."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.follower_model import Plan, Planner, RulePlanner, load_habit
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import FollowerStrategy, strategy_of
from stackgrid.arrays import Array
from stackgrid.errors import InputError, StackgridError, listing
from stackgrid.scenarios.case import Case, Follower
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import blame
from stackgrid.scenarios.profiles import Amount, PriceProfile
from stackgrid.scenarios.table import is_number


class Inflexible(FollowerStrategy):
    """Keeps to its habit at any price: cars charge on arrival, thermostats hold, nothing is cut, and storage idles."""

    def shape(self, block: pyo.Block, follower: Follower, horizon: Horizon) -> None:
        if not load_habit(block, follower, horizon):
            return  # the model stays whole, so that its planner can name the limit
        for variable in block.component_data_objects(pyo.Var):
            if variable.value is not None:
                value = round(variable.value) if variable.is_integer() else variable.value
                variable.domain = pyo.Reals
                variable.bounds = value, value
        # With one point left, the rows could only object to its round-off.
        for constraint in block.component_objects(pyo.Constraint):
            constraint.deactivate()


class Margin(FollowerStrategy):
    """Keeps to its habit unless the cheapest plan saves more than a share of the habit's cost."""

    margin: Amount = 0.05
    """The saving that it ignores, as a share of what its habit would cost."""

    def respond(self, planner: RulePlanner, prices: Array) -> Plan:
        usual, best = planner.habit.cost(prices), planner.best(prices)
        return best if usual - best.cost(prices) > self.margin * abs(usual) else planner.habit


class Threshold(FollowerStrategy):
    """Buys less than its habit only where the price is above a threshold, and more only where it is not."""

    price: PriceProfile | None = None
    """The threshold. The default is the mean of the prices on offer."""

    def respond(self, planner: RulePlanner, prices: Array) -> Plan:
        threshold, usual = prices.mean() if self.price is None else self.price, planner.habit.exchange
        dear = prices > threshold + 1e-9 * np.abs(prices).max()
        if not dear.any():
            return planner.habit
        return planner.within(prices, np.where(dear, -np.inf, usual), np.where(dear, usual, np.inf)) or planner.habit


def make_planner(case: Case, name: str, products: Products) -> Planner:
    """A follower with a rule gets a copy of it, so that no other follower or game shares its state."""
    follower = case.followers[name]
    if (strategy := strategy_of(follower)).optimises:
        return Planner(case, name, products)
    own = follower.model_copy(update={"strategy": strategy.model_copy(deep=True)})
    return RulePlanner(case.model_copy(update={"followers": {name: own}}), name, products)


def respond(planner: Planner, prices: Array, round_number: int) -> Plan:
    """The plan that the follower's strategy chooses at a row of prices."""
    if not isinstance(planner, RulePlanner):
        return planner.best(prices)
    strategy = strategy_of(planner.follower)
    who = f"In round {round_number}, the strategy {strategy.label} of {planner.name}"
    planner.other_prices = planner.products.others(prices.copy())
    try:
        plan = strategy.respond(planner, prices[: planner.horizon.steps].copy())
    except StackgridError:
        raise
    except (Exception, SystemExit) as error:
        raise blame(who, type(strategy).__module__, error) from error
    return plan if isinstance(plan, Plan) else _plan_with(plan, planner, who)


def _plan_with(exchange: Any, planner: RulePlanner, who: str) -> Plan:
    """The cheapest plan with the exchange that a strategy returned."""
    steps, given = planner.horizon.steps, np.asarray(exchange, dtype=object)
    remedy = "Return a plan from its planner, such as planner.best(prices), or the power that it buys in each step."
    if not given.ndim or not all(map(is_number, given.flat)):
        raise InputError(f"{who} returned {'None' if exchange is None else type(exchange).__name__}. {remedy}")
    if given.shape != (steps,):
        raise InputError(f"{who} returned an array of shape {given.shape}, but there are {steps} steps. {remedy}")
    if (wrong := np.flatnonzero(~np.isfinite(values := given.astype(float)))).size:
        raise InputError(f"{who} returned no finite number for {planner.horizon.spans(wrong)}. {remedy}")
    if (plan := planner.follow(values)) is None:
        raise InputError(
            f"{who} returned an exchange that its devices and limits do not allow: "
            f"{listing((f'{value:.6g}' for value in values), most=24)} {planner.units.power}. "
            "Try it first with planner.follow(exchange), which returns None for such a one."
        )
    return plan
