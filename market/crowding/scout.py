"""The choice of reference prices. Any would be valid, so a sample of the followers is enough to find good ones."""

from copy import copy

import numpy as np

from stackgrid.agents.strategies.negotiate.master_problems import PriceStep
from stackgrid.agents.strategies.negotiate.penalty import TIE_BREAKING
from stackgrid.arrays import Array
from stackgrid.market.crowding.demand import Demand
from stackgrid.optim.solver import Clock
from stackgrid.scenarios.case import Case

_DISCOUNT = 0.04  # of the tariff's band; a larger one leaves the relaxation more to hide
_SAMPLE = 24
_KEPT = 0.95  # of the overflow, when another step is made cheaper
_HALVINGS = 6


class Scout:
    """It counts prices in `tariff.highest`."""

    def __init__(self, case: Case, clock: Clock) -> None:
        names = list(case.followers)
        chosen = {name: case.followers[name] for name in names[:: -(-len(names) // _SAMPLE)]}
        self._sample = sample = Demand(case.model_copy(update={"followers": chosen}), clock)
        members = sum(follower.count for follower in case.followers.values())
        self._power = sample.ledger.power * members / sample.leader.counts.sum()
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
        purchases, tolerance = sample.ledger.power * (room[None] + 0.02), 1e-5 * sample.ledger.money * len(prices)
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
