"""Branch and bound on the prices alone: a bound on the profit in games too large for the KKT model.

The box with the highest bound is split next, so the search can stop at any time.
"""

from contextlib import suppress
from copy import copy
from heapq import heappop, heappush
from itertools import count

import numpy as np

from stackgrid.agents.aim import Aim
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.market import Stop
from stackgrid.agents.strategies.negotiate.master_problems import PriceStep, ScheduleStep
from stackgrid.agents.strategies.negotiate.penalty import TIE_BREAKING
from stackgrid.arrays import Array
from stackgrid.errors import StackgridError
from stackgrid.market.price_relaxation import (
    TOLERANCE,
    AggregateDemand,
    BoundNotApplicable,
    Box,
    Cut,
    Node,
    PriceRelaxation,
    Reference,
    Sources,
)
from stackgrid.optim.solver import Clock, Watch
from stackgrid.scenarios.case import Case

_DISCOUNT = 0.04  # of the tariff's band; a larger one leaves the relaxation more to hide
_SAMPLE = 24
_KEPT = 0.95  # of the overflow, when another step is made cheaper
_HALVINGS = 6

_MOST_SPLITS = 100_000  # each keeps about 10 kB
_SPLITS_A_ROUND = 8  # the other splits make do with the answers at hand
_CLEAR = 0.05  # of the usual draw; a reference that finds a smaller overflow is used up
_ROUGH = 1e-4  # of the turnover, for the first LP's marginal cost and prices


class ReferenceSearch:
    """It counts prices in `tariff.highest`."""

    def __init__(self, case: Case, clock: Clock) -> None:
        names = list(case.followers)
        chosen = {name: case.followers[name] for name in names[:: -(-len(names) // _SAMPLE)]}
        self._sample = sample = AggregateDemand(case.model_copy(update={"followers": chosen}), clock)
        members = sum(follower.count for follower in case.followers.values())
        self._power = sample.pool.power * members / sample.leader.counts.sum()
        self._lowest = sample.tariff.min / sample.tariff.highest
        self.band = float((sample.tariff.max / sample.tariff.highest - self._lowest).mean())
        self.discount = _DISCOUNT * self.band

    def propose(self, prices: Array, room: Array) -> Array | None:
        """Prices on which `prices` give a small discount in the steps whose draw most overflows `room`, if any does."""
        room = room / self._power
        clearing = self._clearing(prices, room)
        worst = (rise := clearing - prices).argmax()
        if rise[worst] <= 0.02 * self.discount:
            return None
        # They fall in proportion, which keeps the ties between steps.
        fall = max(rise[worst] - self.discount, 0) * np.abs(clearing) / max(abs(clearing[worst]), self.discount)
        reference = np.maximum(clearing - fall, self._lowest)
        return self._lowered(reference, np.maximum(reference - prices, 0), room)

    def _clearing(self, prices: Array, room: Array) -> Array:
        """The least prices above these at which the draw about fits into `room`."""
        sample, rule = self._sample, copy(self._sample.tariff)
        rule.min, rule.max = rule.highest * prices, rule.highest * (prices + self.band)
        rule.limits = rule.limits[0][:0], np.empty(0), np.empty(0)  # no mean
        purchases, tolerance = sample.pool.power * (room[None] + 0.02), 1e-5 * sample.pool.money * len(prices)
        clearing: Array = PriceStep(sample.groups, rule).solve(purchases, TIE_BREAKING, tolerance)[0][0] / rule.highest
        return clearing

    def _lowered(self, reference: Array, discount: Array, room: Array) -> Array | None:
        """Lower each other step's price until it would draw the overflow away. The cut then hides less in that step."""

        def overflow() -> float:  # under a tenth of the discount, so that nearly all of it counts toward the breach
            return float(discount @ (self._sample.ask(reference - discount / 10)[0] - room))

        if (enough := _KEPT * overflow()) <= 0:
            return None
        for t in np.flatnonzero((discount == 0) & (reference > self._lowest)):
            low, high, reference[t] = self._lowest[t], reference[t], self._lowest[t]
            if overflow() < enough:
                for _ in range(_HALVINGS):
                    reference[t] = middle = (low + high) / 2
                    low, high = (middle, high) if overflow() < enough else (low, middle)
                reference[t] = high
        return reference


def build_price_tree(case: Case, clock: Clock) -> "PriceTree | None":
    """None where the bound does not apply, or finds no crowded step, or cannot be set up in time."""
    with suppress(Stop, StackgridError):
        return PriceTree(case, clock)
    return None


class PriceTree:
    """The open boxes of prices, which together hold every price that the leader can serve."""

    def __init__(self, case: Case, clock: Clock) -> None:
        if case.leader.tariff is None or case.leader.tariff.scope != "uniform":
            raise BoundNotApplicable("The followers do not all face the same prices.")
        if not Products.of(case).energy_only or case.leader.tariff.periods:
            raise BoundNotApplicable("The tariff is more than one price of energy for each step.")
        if not Aim(case).is_profit or case.is_stochastic:
            raise BoundNotApplicable("The leader's aim is not the profit of one day.")
        self._clock, self._reference_search = clock, ReferenceSearch(case, clock)
        self._demand = demand = AggregateDemand(case, clock)
        tariff, pool, supply = demand.tariff, demand.pool, demand.leader.supply
        self._sources = Sources(supply, pool.power)

        tolerance = _ROUGH * pool.money * case.horizon.steps
        cost = ScheduleStep(demand.groups).solve(tariff.fixed, 0, tolerance)[0].marginal_cost
        prices = PriceStep(demand.groups, tariff).solve(np.zeros(tariff.shape), 0, tolerance)[0][0]
        dear = np.minimum(cost + tariff.highest * self._reference_search.band / 2, tariff.max)
        self._room = self._sources.offer(pool.hours * dear)
        """What the leader can supply in each step before that turns much dearer, or costs more than it can earn."""
        self._relaxation = PriceRelaxation(demand, self._sources, cost / tariff.highest)
        self._references: list[Reference] = []
        root = self._relaxation.first(prices / tariff.highest)
        if root is None or self._new_cut(root) is None:
            raise BoundNotApplicable("The followers crowd no step.")
        self._numbers = count()
        self._open = [(-root.bound, next(self._numbers), root)]

    @property
    def bound(self) -> float | None:
        """No prices earn more. None where the leader can serve none."""
        return -self._open[0][0] * self._demand.pool.money if self._open else None

    def search(self, enough: float = -np.inf, splits: int = _MOST_SPLITS, watch: Watch | None = None) -> None:
        """Lower the bound until it reaches `enough`, or the time is up, or no cut is broken where it is highest."""
        with suppress(Stop, StackgridError):  # a failed solve leaves its box open
            for turn in range(1, splits + 1):
                if self.bound is None or self.bound <= enough or not self._clock.left or not self._split(turn):
                    return
                if watch and self._open and watch(-np.inf, self.bound):
                    return

    def _split(self, turn: int) -> bool:
        node = self._open[0][-1]
        prices, cut = node.point.prices, self._best_cut(node, _CLEAR)
        asked, waiting = divmod(turn, _SPLITS_A_ROUND)
        if not waiting:  # the two prices at which the cuts need good answers take turns
            self._demand.ask(np.minimum(prices, cut.reference.prices) if cut and asked % 2 else prices)
        if cut is None and node.overrated < 100 * TOLERANCE and (cut := self._new_cut(node)) is None:
            return False
        boxes = _halves(node, cut) if cut and cut.hidden.sum() > cut.breach / 2 else [node.box]
        children = [self._relaxation.solve(box, node.rows, [cut.reference] if cut else []) for box in boxes]
        inherited = -heappop(self._open)[0]
        for child in filter(None, children):
            heappush(self._open, (-min(child.bound, inherited), next(self._numbers), child))
        return True

    def _best_cut(self, node: Node, clear: float) -> Cut | None:
        """Of those that the node's point breaks clearly, the one that hides least for its breach."""

        def is_broken(cut: Cut) -> bool:
            discount = max((cut.reference.prices - node.point.prices).max(), self._reference_search.discount)
            return bool(cut.breach > max(clear * discount, 2 * TOLERANCE))

        cuts = filter(is_broken, self._relaxation.separate(node.box, node.point, self._references)[1])
        return min(cuts, key=lambda cut: cut.hidden.sum() / cut.breach, default=None)

    def _new_cut(self, node: Node) -> Cut | None:
        room = np.maximum(self._room, self._sources.draw(node.point.given))
        prices = self._reference_search.propose(node.point.prices, self._demand.pool.power * room)
        if prices is not None:
            self._references.append(Reference(prices, self._demand.ask(prices)[1]))
            self._demand.ask(np.minimum(prices, node.point.prices))
        return self._best_cut(node, 0)


def _halves(node: Node, cut: Cut) -> list[Box]:
    """Split the step that hides most: at the discount's kink if that lies inside, and else near the node's price."""
    step = int(cut.hidden.argmax())
    low, high, kink = node.box.low[step], node.box.high[step], cut.reference.prices[step]
    near = np.clip(node.point.prices[step], 0.8 * low + 0.2 * high, 0.2 * low + 0.8 * high)
    return node.box.split(step, kink if low < kink < high else near)
