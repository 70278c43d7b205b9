"""What the schedule step and the price step share: an LP that grows by the answers that it lacks."""

from abc import ABC, abstractmethod

import numpy as np

from stackgrid.agents.strategies.negotiate.groups import Groups, Sums
from stackgrid.arrays import Array, Indices

_KEPT, _CROWDED = 2, 4  # sums in the LP, in multiples of the most that a basis can hold
_RECALLED = 0.1  # an LP is cheaper than a round, so the ledger is used up to this share of the tolerance


class Step(ABC):
    """An LP over some sums of the followers' answers, whose solution implies prices.

    It is solved once no answers, in the ledger or from the followers, are cheaper at those prices than those it holds.
    """

    def __init__(self, groups: Groups, basis: int) -> None:
        self.ledger, self.groups, self._basis = groups.ledger, groups, basis
        self.held = groups.cheapest(np.zeros((len(groups.all), self.ledger.products.size)))

    @abstractmethod
    def _solve(self) -> Array:
        """Solve the LP as it stands, and return each group's implied prices."""

    @abstractmethod
    def _add(self, sums: Sums) -> None: ...

    @abstractmethod
    def _drop(self, places: Indices) -> None: ...

    def converge(self, tolerance: float) -> float:
        """Grow the LP until fresh answers save the followers at most `tolerance`, and return what they still save."""
        groups, room = self.groups, _CROWDED * self._basis
        while True:
            prices = self._solve()
            costs, least = groups.costs(self.held, prices), np.full(len(prices), np.inf)
            np.minimum.at(least, self.held.groups, costs)
            savings = least - groups.costs(cheapest := groups.cheapest(prices), prices)
            if savings.sum() <= _RECALLED * tolerance:
                self.ledger.ask(prices[groups.of])
                savings = least - groups.costs(cheapest := groups.cheapest(prices), prices)
                if savings.sum() <= tolerance:
                    return max(float(savings.sum()), 0.0)
            if len(self.held) > room:
                self._drop_stale(costs - least[self.held.groups])
                room += 1  # so that no sum can leave and enter for ever
            self._add(entering := cheapest[savings > _RECALLED * tolerance / len(savings) / 2])
            self.held += entering

    def _drop_stale(self, excess: Array) -> None:
        stale = np.argsort(excess, kind="stable")[_KEPT * self._basis :].astype(np.int32)
        stale = stale[excess[stale] > 1e-7 * self.ledger.money]
        self._drop(stale)
        self.held = self.held[np.delete(np.arange(len(self.held)), stale)]
