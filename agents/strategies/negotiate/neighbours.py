"""The prices next to an equilibrium that promise more than it earns.

A descent ends at prices from which any small change loses. Better ones mostly lie across one of the followers'
thresholds. So each of several moves is followed along its line, and the answers are valued at the leader's marginal
cost. That needs a few rounds, but no LP.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.negotiate.descent import TIE_BREAKING, Point
from stackgrid.agents.strategies.negotiate.ledger import Ledger
from stackgrid.agents.strategies.negotiate.line import Line
from stackgrid.agents.strategies.negotiate.moves import Mask, list_moves
from stackgrid.arrays import Array

_MOST_MOVES = 160  # in a zone


class Neighbours:
    def __init__(self, market: Market, ledger: Ledger, point: Point, drag: Callable[[int, Array], Array]) -> None:
        self._rng, self._tariff, self._ledger, self._drag = market.rng, market.tariff, ledger, drag
        self._prices, self._marginal_cost = point.prices, point.schedule.marginal_cost[ledger.bus]
        self._changes = np.zeros_like(self._marginal_cost)
        """What the next round adds to each follower's prices."""
        self._answers = self._ask()
        self._found: dict[bytes, tuple[float, Array]] = {}

    def promising(self, around: Mask, count: int) -> list[Array]:
        """Up to `count` changes to the prices marked in `around`, the highest estimated gain first."""
        searches = [self._search(zone, marked) for zone, marked in enumerate(around)]
        while searches := [search for search in searches if next(search, False)]:
            self._answers = self._ask()  # zones answer apart, so one round serves a line in each
        return [change for _, change in sorted(self._found.values(), key=lambda found: -found[0])[:count]]

    def _ask(self) -> tuple[Array, Array]:
        prices = self._prices[self._ledger.zone] + self._changes
        return self._ledger.ask((TIE_BREAKING * prices + self._marginal_cost) / (1 + TIE_BREAKING))

    def _search(self, zone: int, marked: Mask) -> Iterator[bool]:
        """Follow each of a zone's moves in turn. It pauses whenever it needs a round."""
        ledger, prices, present = self._ledger, self._prices[zone], self._answers
        followers = np.flatnonzero(ledger.zone == zone)
        margins = prices - self._marginal_cost[followers]

        def terms(answers: tuple[Array, Array], move: Array) -> Array:
            quantities, own_cost, bill = answers[0][followers], answers[1][followers], ledger.products.bill
            cost, slope, margin = bill(prices, quantities) + own_cost, bill(move, quantities), bill(margins, quantities)
            return np.array([cost, slope, margin], dtype=float).T / ledger.money

        moves = list_moves(self._tariff, prices, marked, partial(self._drag, zone))
        for move in (moves[at] for at in sorted(self._rng.permutation(len(moves))[:_MOST_MOVES])):
            line, asking = Line(terms(present, move)), True
            while asking:
                self._changes[followers] = line.question[:, None] * move
                yield True
                asking = line.learn(terms(self._answers, move))
            if line.gain > 1e-7:
                change = np.outer(np.arange(len(self._prices)) == zone, line.best * move)
                self._found[((change / self._tariff.highest).round(7) + 0.0).tobytes()] = line.gain, change
