"""The prices next to an equilibrium that look most promising.

A descent ends at prices from which any small change loses. Better ones mostly lie across one of the followers'
thresholds, in one step or in a run of steps at one level. So each such run is moved up and down by several amounts,
and the followers' answers to each move are valued at the leader's marginal cost. That needs a round, but no LP.
"""

from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.negotiate.descent import Point
from stackgrid.agents.strategies.negotiate.ledger import Ledger, Numbers
from stackgrid.arrays import Array

TIE_BREAKING = 1000.0
"""A weight on regret so heavy that the leader's wishes only break the followers' ties."""

# Ladders of moves up and down, in shares of the band. A short horizon has few runs, and can afford more rungs.
_COARSE = (0.003, 0.06), (0.08, 0.16), (0.25, 0.4)
_FINE = (0.003, 0.04), (0.05, 0.1), (0.12, 0.2), (0.3, 0.4), (0.6, 0.65), (1.0, 1.0)
_SHORT = 12  # steps
_HOPELESS = 0.1  # a loss, in the ledger's money, after which a run is moved no further that way
_MOST_RUNS = 60


class _Way(NamedTuple):
    zone: int
    run: slice
    sign: int


class Neighbours:
    def __init__(self, market: Market, ledger: Ledger, point: Point) -> None:
        self._rng, self._tariff, self._ledger, self._point = market.rng, market.tariff, ledger, point
        self._marginal_cost = point.schedule.marginal_cost[ledger.bus]

    def promising(self, around: NDArray[np.bool_], count: int) -> list[Array]:
        """The `count` changes to the prices marked in `around` whose estimated gain is highest."""
        ways = [self._ways(zone, marked) for zone, marked in enumerate(around)]
        best: dict[bytes, tuple[float, int, Array]] = {}
        for rung in _FINE if around.shape[1] <= _SHORT else _COARSE:
            tried, ways = list(self._try(ways, rung)), [[] for _ in ways]
            for way, change, answers in tried:
                gain = self._gain(way.zone, change, answers)
                if gain is None or gain > -_HOPELESS * self._ledger.money:
                    ways[way.zone].append(way)
                key = np.where(self._ledger.zone == way.zone, answers, -1).tobytes()
                if gain is not None and gain > best.get(key, (-np.inf,))[0]:
                    best[key] = gain, way.zone, change
        ranked = sorted(best.values(), key=lambda move: -move[0])
        return [np.outer(np.arange(len(around)) == zone, change) for _, zone, change in ranked[:count]]

    def _ways(self, zone: int, marked: NDArray[np.bool_]) -> list[_Way]:
        runs = [run for run in _runs(np.round(self._point.prices[zone] / self._tariff.highest, 9)) if marked[run].any()]
        return [
            _Way(zone, runs[at], sign)
            for at in sorted(self._rng.permutation(len(runs))[:_MOST_RUNS])
            for sign in (1, -1)
        ]

    def _move(self, zone: int, run: slice, amount: float) -> Array:
        """The change that lifts a run's lowest prices, or caps its highest."""
        tariff, prices = self._tariff, self._point.prices[zone]
        shift = amount * (tariff.max - tariff.min)[run].max() * 2 ** self._rng.uniform(-0.3, 0.3)
        moved, old = prices.copy(), prices[run]
        moved[run] = np.maximum(old, old.min() + shift) if shift > 0 else np.minimum(old, old.max() + shift)
        change = tariff.nearest_row(moved) - prices
        return np.where(np.abs(change) > 1e-9 * tariff.highest, change, 0.0)

    def _try(self, ways: list[list[_Way]], rung: tuple[float, float]) -> Iterator[tuple[_Way, Array, Numbers]]:
        """Each move with the answers to it. Zones answer apart, so one round tries a move in each."""
        ledger = self._ledger
        for batch in zip_longest(*ways):
            change = np.zeros(self._point.prices.shape)
            for way in filter(None, batch):
                change[way.zone] = self._move(way.zone, way.run, rung[0] if way.sign > 0 else -rung[1])
            if change.any():
                moved = (self._point.prices + change)[ledger.zone]
                ledger.ask(probe := (TIE_BREAKING * moved + self._marginal_cost) / (1 + TIE_BREAKING))
                answers = ledger.costs(probe).argmin(axis=1)
                yield from ((way, change[way.zone], answers) for way in batch if way and change[way.zone].any())

    def _gain(self, zone: int, change: Array, answers: Numbers) -> float | None:
        """What a zone's answers add to the profit at the best multiple of `change`. None where that is zero."""
        ledger, tariff, mix = self._ledger, self._tariff, self._point.schedule.mix
        prices, followers = self._point.prices[zone], np.flatnonzero(ledger.zone == zone)
        limit = np.where(change > 0, tariff.max, tariff.min)
        room = ((limit - prices)[change != 0] / change[change != 0]).min()
        known = ledger.hours * ledger.exchange[followers]
        costs, slopes = known @ prices + ledger.own_cost[followers], known @ change
        stretch = _best_stretch(costs, slopes, answers[followers], room, 1e-8 * ledger.money)
        if stretch < 1e-6:
            return None
        margins = prices - self._marginal_cost
        after = ((margins[followers] + stretch * change) * ledger.exchange[followers, answers[followers]]).sum()
        before = (margins[mix.followers] * mix.exchange).sum(axis=1) * mix.weights
        return ledger.hours * float(after - before[ledger.zone[mix.followers] == zone].sum())


def _runs(prices: Array) -> list[slice]:
    """Single steps, and the runs of steps whose prices are at, above or below each level, up to half the horizon."""
    runs = {(t, t + 1) for t in range(len(prices))}
    for level in np.unique(prices):
        for inside in (prices == level, prices >= level, prices <= level):
            edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2).tolist()
            runs |= {(start, end) for start, end in edges if end - start <= len(prices) / 2}
    return [slice(*run) for run in sorted(runs)]


def _best_stretch(costs: Array, slopes: Array, answers: Numbers, room: float, round_off: float) -> float:
    """The multiple of a move that earns most, among those at which no known answer is cheaper than the ones given."""
    chosen = np.arange(len(answers)), answers
    dearer, steeper = costs - costs[chosen][:, None], slopes - slopes[chosen][:, None]
    if slopes[chosen].sum() > 0:
        overtakes = steeper < -round_off
        return float((-dearer[overtakes] / steeper[overtakes]).min(initial=room))
    overtakes = steeper > round_off
    return float((-dearer[overtakes] / steeper[overtakes]).max(initial=0))
