"""The penalty alternating direction method of Kleinert and Schmidt (2021), which raises the penalty σ on regret."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.negotiate.columns import Groups
from stackgrid.agents.strategies.negotiate.master_problems import PriceStep, Schedule, ScheduleStep
from stackgrid.arrays import Array

TIE_BREAKING = 1000.0
"""A weight on regret so heavy that the leader's wishes only break the followers' ties."""
# Tolerances are shares of what the followers' exchange costs over the horizon, at the highest price.
_ROUGH, _FINE = 1e-5, 1e-10
_HEAVIEST = 1e6
_ROUNDS_BETWEEN_POSTS = 150


@dataclass(frozen=True)
class PartialOptimum:
    """Prices and schedules from which neither step gains, at one weight on regret."""

    prices: Array
    schedule: Schedule
    regret: float
    value: float
    """`Σ V(p) − Σ c − g(x) − σ·regret`, which is the leader's profit where there is no regret."""


@dataclass
class _Path:
    """One descent's weight on regret. It is given up below `floor`, and at `known` prices, which lead to a rival."""

    weight: float
    growth: float
    floor: float
    known: Sequence[Array]


class PenaltyDescent:
    def __init__(self, market: Market, groups: Groups) -> None:
        self._market, self._pool = market, (pool := groups.pool)
        self._schedules = ScheduleStep(groups, market.leader.supply, market.tariff.highest)
        self._prices = PriceStep(groups, market.tariff)
        self.turnover = pool.money * market.horizon.steps
        self.misleads = False
        """Whether relaxed binaries have been seen to promise clearly more than integral ones earn."""
        self._made_integral: set[bytes] = set()

    def bounds(self, prices: Array) -> tuple[float, float]:
        """The most profit and the least total cost, from both steps with no weight on regret, where they are convex."""
        self._schedules.relax()
        tolerance = _ROUGH * self.turnover
        schedule, saving = self._schedules.solve(prices, 0, tolerance)
        _, least_cost, overrated = self._prices.solve(np.zeros_like(prices), 0, tolerance)
        total_cost = schedule.own_cost + schedule.supply_cost - saving
        return least_cost + overrated - total_cost, total_cost

    def run(
        self, prices: Array, weight: float, growth: float, rival: PartialOptimum | None = None, integral: bool = False
    ) -> PartialOptimum | None:
        """Raise the weight until there is no regret. Give up if it stays, or once `rival` cannot be beaten.

        The leader's binaries are relaxed until the end or, with `integral`, chosen anew at every weight.
        """
        self._schedules.relax()
        floor = rival.value + 1e-7 * self.turnover if rival else -np.inf
        path = _Path(weight, growth, floor, [rival.prices] if rival and not integral else [])
        point = self._without_regret(prices, path, _ROUGH, integral)
        point = point and self._without_regret(point.prices, path, _FINE)
        if point is None or (not integral and self._schedules.is_integral()):
            return point
        if not integral and _key(point) in self._made_integral:
            return None  # an earlier descent has already paid for the MILP at these prices
        found = self._with_integral_binaries(point, path)
        if found and not integral:
            self.misleads |= point.value - found.value > 2e-3 * abs(found.value)
        return found

    def drag(self, point: PartialOptimum, zone: int, change: Array) -> Array:
        """`change` to a zone's prices, with those of its other prices that best keep the point's schedule."""
        held = np.full(point.prices.shape, np.nan)
        held[zone] = np.where(change != 0, point.prices[zone] + change, np.nan)
        prices = self._prices.solve_held(self._pool.purchases(point.schedule.mix), TIE_BREAKING, held)
        dragged: Array = np.nan_to_num(prices[zone] - point.prices[zone])
        return dragged

    def post(self, point: PartialOptimum) -> None:
        self._market.post(self._market.tariff.nearest(point.prices), self._pool.request(point.schedule.mix))

    def _without_regret(
        self, prices: Array, path: _Path, share: float, integral: bool = False
    ) -> PartialOptimum | None:
        while path.weight < _HEAVIEST:
            point = self._settle(prices, path.weight, share, path.known)
            if integral and point.value >= path.floor:
                self._schedules.fix_binaries()
                point = self._settle(point.prices, path.weight, share)
            prices, unrivalled = point.prices, path.floor == -np.inf
            if unrivalled and point.schedule.balanced and self._market.leader.aim.is_profit:
                self._market.estimate = point.value
            if point.value < path.floor or self._among(prices, path.known):
                return None
            if point.regret <= 10 * _FINE * self.turnover and point.schedule.balanced:
                return point
            path.weight *= path.growth
            if unrivalled:
                self._post_now_and_then(point)
        return None

    def _with_integral_binaries(self, point: PartialOptimum, path: _Path) -> PartialOptimum | None:
        """Fix the binaries and descend again, until they are integral and that gains nothing."""
        while True:
            self._made_integral.add(_key(point))
            self._schedules.fix_binaries()
            found = self._without_regret(point.prices, path, _FINE)
            if found is None or (self._schedules.is_integral() and found.value <= point.value + 1e-7 * self.turnover):
                return found
            point = found

    def _settle(self, prices: Array, weight: float, share: float, known: Sequence[Array] = ()) -> PartialOptimum:
        """Alternate the two steps until neither gains, or the prices are `known`."""
        pool, value, tolerance = self._pool, -np.inf, max(share / (1 + weight), _FINE) * self.turnover
        while True:
            schedule, _ = self._schedules.solve(prices, weight, tolerance)
            purchases, before, gained_from = pool.purchases(schedule.mix), prices, value
            prices, least_cost, _ = self._prices.solve(purchases, weight, tolerance)
            regret = float(pool.products.bill(prices, purchases).sum()) + schedule.own_cost - least_cost
            value = least_cost - schedule.own_cost - schedule.supply_cost - weight * regret
            if self._among(prices, [before, *known]) or value <= gained_from + 10 * (1 + weight) * tolerance:
                return PartialOptimum(prices, schedule, regret, value)

    def _among(self, prices: Array, others: Sequence[Array]) -> bool:
        return any(np.abs(prices - other).max() <= 1e-12 * self._market.tariff.highest for other in others)

    def _post_now_and_then(self, point: PartialOptimum) -> None:
        """Only a posted round can be committed if the loop is cut short, or if followers have rules of their own."""
        market = self._market
        waited = market.leader.rounds - (market.last.number if market.last else 0)
        if waited > _ROUNDS_BETWEEN_POSTS or not all(f.linear for f in market.leader.roster):
            self.post(point)


def _key(point: PartialOptimum) -> bytes:
    return point.prices.round(9).tobytes()
