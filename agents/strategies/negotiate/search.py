"""The search: one careful descent, and then quick ones from prices nearby."""

from functools import partial

import numpy as np

from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.negotiate.descent import TIE_BREAKING, Descent, Point
from stackgrid.agents.strategies.negotiate.groups import Groups
from stackgrid.agents.strategies.negotiate.moves import disturbed
from stackgrid.agents.strategies.negotiate.neighbours import Neighbours
from stackgrid.arrays import Array

_UNBEATABLE, _CLOSE = 1e-5, 0.015  # gaps to the bound, at which the search and the restarts are left out
_MOVES_TRIED = 6  # for each zone
_PATIENT, _BLIND, _HASTY = 45, 20, 2  # restarts in a row that may fail
_EFFORT, _MORE_EFFORT = 18_000, 80_000  # rounds × steps, after which the search is hasty


class Search:
    def __init__(self, market: Market, groups: Groups, start: Array) -> None:
        self._market, self._ledger, self._descent = market, groups.ledger, Descent(market, groups)
        self.bound = self._descent.bound(start)
        self.best: Point | None = None
        self._scanned: Point | None = None

    def descend(self, prices: Array, weight: float, growth: float, whole: bool = False) -> bool:
        """Keep and post the equilibrium that a descent from `prices` reaches, if it is the best so far."""
        if self._is_within(_UNBEATABLE):
            return False
        found = self._descent.run(self._market.tariff.nearest(prices), weight, growth, self.best, whole)
        self._market.estimate = None
        if found:
            self.best = found
            self._descent.post(found)
        return found is not None

    def improve(self, restarts: int | None) -> None:
        first, failures = self.best, 0
        self._scan()
        while failures < (self._patience(first) if restarts is None else restarts):
            failures = 0 if self._restart() else failures + 1
            self._scan()

    def _restart(self) -> bool:
        """From a few disturbed prices. With no equilibrium yet, or a misleading one, it starts further away."""
        tariff, rng, whole = self._market.tariff, self._market.rng, self._descent.misleads
        if self.best and not whole:
            return self.descend(disturbed(tariff, self.best.prices, rng), 10 ** rng.uniform(-0.25, 0.85), 2)
        noise = 0.25 * rng.random() * (tariff.max - tariff.min) * rng.standard_normal(tariff.shape)
        prices = self.best.prices if self.best else tariff.fixed
        return self.descend(prices + noise, 10 ** rng.uniform(-1, 0.5), 2, whole)

    def _patience(self, first: Point | None) -> int:
        """How many restarts in a row may fail. A game with one better equilibrium tends to have more."""
        market, improved = self._market, self.best is None or self.best is not first
        if not improved and self._is_within(_CLOSE):
            return 0
        coupled = market.tariff.mean is not None  # a mean rule defeats local moves
        spent = market.leader.rounds * market.horizon.steps > (_MORE_EFFORT if improved or coupled else _EFFORT)
        if spent or self._descent.misleads:  # in which case each restart takes several MILPs
            return _HASTY
        return min(_PATIENT * (1 + coupled) if self.best else _BLIND, 10 * market.horizon.steps)

    def _scan(self) -> None:
        """Try the most promising neighbours, and then those of whatever prices have changed since."""
        while (start := self.best) and start is not self._scanned and not self._is_within(_UNBEATABLE):
            around = np.ones(start.prices.shape, dtype=bool)
            if self._scanned:
                changed = np.abs(start.prices - self._scanned.prices) > 1e-9 * self._market.tariff.highest
                around = changed | np.roll(changed, 1, axis=1) | np.roll(changed, -1, axis=1)
            neighbours = Neighbours(self._market, self._ledger, start, partial(self._descent.drag, start))
            for change in neighbours.promising(around, _MOVES_TRIED * len(around)):
                self.descend(np.where(change != 0, start.prices + change, self.best.prices), TIE_BREAKING, 3)
            self._scanned = start

    def _is_within(self, gap: float) -> bool:
        return self.best is not None and self.best.value >= self.bound - gap * abs(self.bound)
