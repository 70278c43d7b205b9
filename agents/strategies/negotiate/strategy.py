"""The search: one careful descent, and then quick ones from prices nearby."""

import numpy as np
from pydantic import Field

from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.negotiate.descent import Descent, Point
from stackgrid.agents.strategies.negotiate.groups import Groups
from stackgrid.agents.strategies.negotiate.ledger import Ledger
from stackgrid.agents.strategies.negotiate.neighbours import TIE_BREAKING, Neighbours
from stackgrid.agents.strategies.negotiate.schedule_step import NoSupply
from stackgrid.agents.strategies.polishing import polish
from stackgrid.arrays import Array

_FEW_FOLLOWERS, _FEW_ROUNDS = 24, 600
_SMALL_MILP = 1000  # rows
_UNBEATABLE, _CLOSE = 1e-5, 0.015  # gaps to the bound, at which the search and the restarts are left out
_FIRST_WEIGHT = 0.02
_MOVES_TRIED = 4  # a move that gains is nearly always among the first few estimates


class Negotiate(LeaderStrategy):
    """Learns the followers from their answers, and raises the weight on their regret until there is none."""

    max_rounds: int = Field(default=20_000, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    growth: float = Field(default=1.5, ge=1.01)
    """The factor by which the weight on regret rises in the first descent. Smaller is slower and more careful."""
    search: bool | None = None
    """Whether to look for better prices after the first descent. The default is yes, unless the game is large."""
    restarts: int | None = Field(default=None, ge=0)
    """The search ends after this many restarts in a row without gain. The default is 0 to 20, by what it has found."""
    groups: int = Field(default=50, ge=1)
    """With more followers than this, the leader's LPs sum the answers of those who share a bus and a price."""

    def play(self, market: Market) -> None:
        start = market.tariff.nearest(market.tariff.wholesale)
        linear = all(follower.linear for follower in market.leader.roster)
        try:
            search = _Search(market, Groups(Ledger(market), self.groups), start)
            market.upper_bound = search.bound if linear else None
            search.descend(start, _FIRST_WEIGHT, self.growth)
            if self._searches(market):
                search.improve(self.restarts)
        except NoSupply:
            market.post(start)  # the commit says what is wrong
            return
        if not linear:  # mixes of their answers may not be open to them, so only posted prices can be trusted
            polish(market, market.best or market.last or market.post(start))
        elif search.best is None:
            market.post(start)
            market.stop("cycling")

    def _searches(self, market: Market) -> bool:
        """Many followers make rounds dear, and leave little to find. A large MILP makes each descent dear."""
        if self.search is not None:
            return self.search
        own = market.leader.supply.program
        large = len(market.followers) > _FEW_FOLLOWERS or (own.integer.any() and len(own.row_lower) > _SMALL_MILP)
        return self.restarts is not None or not large


class _Search:
    def __init__(self, market: Market, groups: Groups, start: Array) -> None:
        self._market, self._ledger, self._descent = market, groups.ledger, Descent(market, groups)
        self.bound = self._descent.bound(start)
        self.best: Point | None = None
        self._scanned: Point | None = None

    def descend(self, prices: Array, weight: float, growth: float, whole: bool = False) -> bool:
        """Keep and post the equilibrium that a descent from `prices` reaches, if it is the best so far."""
        if self._is_within(_UNBEATABLE):
            return False
        floor = self.best.value + 1e-7 * self._descent.turnover if self.best else -np.inf
        found = self._descent.run(self._market.tariff.nearest(prices), weight, growth, floor, whole)
        self._market.estimate = None
        if found:
            self.best = found
            self._descent.post(found)
        return found is not None

    def improve(self, restarts: int | None) -> None:
        first, failures = self.best, 0
        tariff, rng = self._market.tariff, self._market.rng
        self._scan()
        while failures < (self._patience(first) if restarts is None else restarts):
            prices = self.best.prices if self.best else tariff.fixed
            noise = 0.25 * rng.random() * (tariff.max - tariff.min) * rng.standard_normal(prices.shape)
            gained = self.descend(prices + noise, 10 ** rng.uniform(-1, 0.5), 2, whole=self._descent.misleads)
            failures = 0 if gained else failures + 1
        self._scan()

    def _patience(self, first: Point | None) -> int:
        """How many restarts in a row may fail. A game with one better equilibrium tends to have more."""
        improved = self.best is None or self.best is not first
        if not improved and self._is_within(_CLOSE):
            return 0
        if self._market.leader.rounds < _FEW_ROUNDS:
            return 20
        if self._descent.misleads:  # each restart then takes several MILPs
            return 2
        return 12 if improved or self._market.tariff.mean is not None else 2  # a mean rule defeats local moves

    def _scan(self) -> None:
        """Try the most promising neighbours, and then those of whatever prices have changed since."""
        while (start := self.best) and start is not self._scanned and not self._is_within(_UNBEATABLE):
            around = np.ones(start.prices.shape, dtype=bool)
            if self._scanned:
                changed = np.abs(start.prices - self._scanned.prices) > 1e-9 * self._market.tariff.highest
                around = changed | np.roll(changed, 1, axis=1) | np.roll(changed, -1, axis=1)
            for change in Neighbours(self._market, self._ledger, start).promising(around, _MOVES_TRIED):
                self.descend(np.where(change != 0, start.prices + change, self.best.prices), TIE_BREAKING, 3)
            self._scanned = start

    def _is_within(self, gap: float) -> bool:
        return self.best is not None and self.best.value >= self.bound - gap * abs(self.bound)
