"""What the schedule step and the price step share: an LP that grows by the answers that it lacks."""

from abc import ABC, abstractmethod

import numpy as np

from stackgrid.agents.strategies.negotiate.ledger import Ledger, Numbers
from stackgrid.arrays import Array, Indices

_ADDED = 3  # answers of each group that may enter at once
_KEPT, _CROWDED = 2, 4  # answers in the LP, in multiples of the most that a basis can hold


class Step(ABC):
    """An LP over some of the ledger's answers, whose solution implies prices.

    It is solved once no answer, in the ledger or from the followers, is cheaper at those prices than the ones it holds.
    """

    def __init__(self, ledger: Ledger, basis: int) -> None:
        self.ledger, self._basis = ledger, basis
        self.groups, self.answers = ledger.groups[:0], ledger.groups[:0]
        self._implied: Array | None = None

    @abstractmethod
    def _solve(self) -> Array:
        """Solve the LP as it stands, and return each group's implied prices."""

    @abstractmethod
    def _add(self, groups: Numbers, answers: Numbers) -> None: ...

    @abstractmethod
    def _drop(self, places: Indices) -> None: ...

    def converge(self, tolerance: float) -> float:
        """Grow the LP until fresh answers save the followers at most `tolerance`, and return what they still save."""
        if self._implied is None:
            self._enter(self.ledger.groups, np.zeros_like(self.ledger.groups))
        elif len(self.groups) > _CROWDED * self._basis:
            self._drop_stale(self._implied)
        while True:
            self._implied = prices = self._solve()
            savings = self._savings(prices)
            if savings.max(axis=1).sum() <= tolerance:
                self.ledger.ask(prices)
                savings = self._savings(prices)
                if (left := float(savings.max(axis=1).sum())) <= tolerance:
                    return left
            best = np.argpartition(-savings, _ADDED, axis=1)[:, :_ADDED]
            worthwhile = savings[self.ledger.groups[:, None], best] > tolerance / len(savings) / 2
            self._enter(np.nonzero(worthwhile)[0], best[worthwhile])

    def _savings(self, prices: Array) -> Array:
        """How much cheaper each answer in the ledger is than the best of its group in the LP."""
        costs = self.ledger.costs(prices)
        held = np.full(len(costs), np.inf)
        np.minimum.at(held, self.groups, costs[self.groups, self.answers])
        savings: Array = held[:, None] - costs
        return savings

    def _enter(self, groups: Numbers, answers: Numbers) -> None:
        self._add(groups, answers)
        self.groups, self.answers = np.concatenate([self.groups, groups]), np.concatenate([self.answers, answers])

    def _drop_stale(self, prices: Array) -> None:
        excess = -self._savings(prices)[self.groups, self.answers]
        stale = np.argsort(excess, kind="stable")[_KEPT * self._basis :].astype(np.int32)
        stale = stale[excess[stale] > 1e-7 * self.ledger.money]
        self._drop(stale)
        self.groups, self.answers = np.delete(self.groups, stale), np.delete(self.answers, stale)
