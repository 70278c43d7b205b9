"""Followers who leave their habit only by a rule."""

import numpy as np

from stackgrid.agents.planner import Plan
from stackgrid.agents.strategies.base import FollowerStrategy
from stackgrid.agents.strategies.responding import RulePlanner
from stackgrid.arrays import Array
from stackgrid.scenarios.profiles import Amount, PriceProfile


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
