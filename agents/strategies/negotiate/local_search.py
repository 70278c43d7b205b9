"""Local search on the prices: moves and line searches from an equilibrium, restarts, and a final compass search."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from stackgrid.agents.leader import Round
from stackgrid.agents.products import ENERGY
from stackgrid.agents.strategies.market import Market, break_ties
from stackgrid.agents.strategies.negotiate.columns import ColumnPool, Groups
from stackgrid.agents.strategies.negotiate.penalty import TIE_BREAKING, PartialOptimum, PenaltyDescent
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array

# Amounts of money are shares of the pool's.
_ROUND_OFF = 1e-10
_HOPELESS = 0.3  # a loss at which a threshold is not worth confirming; smaller ones miss gains of up to 1%
_MOST_QUESTIONS = 4
_MOST_THRESHOLDS = 128
_APART = 1e-6  # in s

Mask = NDArray[np.bool_]
_NUDGE = 1e-3  # of the band
_LONGEST_WINDOW = 8  # steps

_FEW_PRICES = 4
_MOST_MOVES = 160  # in a zone
_ROUNDS_A_MOVE = 2 * _MOST_QUESTIONS  # half of them are kept for the descents that follow

_UNBEATABLE, _CLOSE = 1e-5, 0.015  # gaps to the bound, at which the search and the restarts are left out
_ORDINARY = 0.25  # the gap up to which yesterday's moves need not be tried again
_MOVES_TRIED = 8  # for each zone
_PATIENT, _BLIND, _HASTY = 45, 20, 2  # restarts in a row that may fail
_PATIENT_SIZE, _BRISK = 2400, 10  # in a large game they are this over followers × steps, but at least that
_WARM_WEIGHT = 1.0  # on regret, in the descent from yesterday's prices
_THOROUGH, _CURVED = 60, 8  # the same with few prices, where they are cheap, and with quadratic followers
_CURVED_WEIGHT = 10.0  # after a move, so that quadratic followers' other prices can still adjust
_EFFORT, _MORE_EFFORT = 12_000, 48_000  # rounds × steps, after which the search is hasty
_CURVED_EFFORT = 18_000  # after which it ends, with quadratic followers

STRIDES = (1e-4, 0.01, 0.2, 0.05, 0.01, 0.002)
"""Shares of the tariff's band. The first only tips the ties on which negotiated prices tend to sit."""


# The profit along one straight move of a zone's prices, from `p` to `p + move`.
#
# At `p + s·move` an answer costs its follower `cost + s·slope`, so a follower changes its answer where two such lines
# cross. Between these thresholds the profit is linear, so it is highest at one of them. A crossing of known answers may
# hide a cheaper one, and asking there either finds it or confirms the threshold.


class LineSearch:
    """An answer is given as its `cost`, `slope` and `margin`, which is what it is worth to the leader at `p`."""

    def __init__(self, answers: Array, weights: Array | float = 1.0) -> None:
        """`answers` are those at `p`, a row for each follower. `weights` are what a unit of its bill is worth."""
        self._known, self._weights = answers[:, None], np.reshape(weights, (-1, 1))
        self._asked = np.zeros((len(answers), 1))
        self.question: Array = np.ones(len(answers))
        """The `s` to put to each follower next."""
        self.gain, self.best = 0.0, 0.0
        """The greatest gain that the known answers promise, and its `s`."""

    def learn(self, answers: Array) -> bool:
        """Take the answers to `question`, and say whether there is another."""
        self._known = np.concatenate([self._known, answers[:, None]], axis=1)
        self._asked = np.column_stack([self._asked, self.question])
        cost, slope, margin = self._known.transpose(2, 0, 1)
        places = _crossings(cost, slope)
        costs = cost + (rise := places[:, None, None] * slope)
        cheapest = costs <= costs.min(axis=2, keepdims=True) + _ROUND_OFF
        gains = np.where(cheapest, margin + self._weights * rise, -np.inf).max(axis=2).sum(axis=1) - margin[:, 0].sum()
        steepest, flattest = np.where(cheapest, slope, -np.inf).max(2), np.where(cheapest, slope, np.inf).min(2)
        switches = steepest - flattest > 10 * _ROUND_OFF
        peaks = np.where(switches.any(axis=1) | (places == 1), gains, -np.inf)
        self.gain, self.best = float(peaks.max()), float(places[peaks.argmax()])

        if self._asked.shape[1] > _MOST_QUESTIONS:
            return False
        unconfirmed = switches & (np.abs(places[:, None, None] - self._asked).min(axis=2) > _APART)
        unconfirmed &= gains[:, None] > -_HOPELESS
        wanted = places[np.where(unconfirmed, gains[:, None], -np.inf).argmax(axis=0)]
        self.question = np.where(unconfirmed.any(axis=0), wanted, self.question)  # the same question needs no solve
        return bool(unconfirmed.any())


def _crossings(cost: Array, slope: Array) -> Array:
    """Each `s` at which two answers of one follower cost the same, and the end of the move."""
    steeper = slope[:, :, None] - slope[:, None]
    differ = steeper > 10 * _ROUND_OFF
    places = (cost[:, None] - cost[:, :, None])[differ] / steeper[differ]
    places = places[(places > _APART) & (places < 1)]
    return np.append(places[:: 1 + len(places) // _MOST_THRESHOLDS], 1.0)


def list_moves(tariff: TariffRule, prices: Array, around: Mask, drag: Callable[[Array], Array]) -> list[Array]:
    """Changes that touch a step marked in `around`, each in a direction of its own and as far as the rule allows.

    `drag` completes a small change with those of the other prices that keep the followers' ties.
    """
    size, distinct = _NUDGE * np.where(tariff.band > 0, tariff.band, 1), {}
    for pattern, dragged in _directions(tariff, prices, around):
        wanted = np.clip(prices + size * pattern, tariff.min, tariff.max) - prices
        if not wanted.any() or (pattern.sum() == 0 and abs((wanted / size).sum()) > 1e-3):
            continue  # the band forbids it, or half of a shift
        for change in (wanted, drag(wanted)) if dragged else (wanted,):
            allowed = tariff.nearest_row(prices + change) - prices
            if (np.abs(allowed) > 1e-3 * size).any():
                largest = np.abs(allowed).max()
                allowed[np.abs(allowed) < 1e-6 * largest] = 0
                distinct[((allowed / largest).round(5) + 0.0).tobytes()] = _to_limit(tariff, prices, allowed)
    return list(distinct.values())


def disturbed(tariff: TariffRule, prices: Array, rng: np.random.Generator) -> Array:
    """The prices with noise on a few steps in a row, of 1% to 50% of the band. Half the time it levels them first.

    Of several products, each is disturbed by chance. One that is priced for the whole horizon has no steps to choose.
    """
    steps, length = np.arange(tariff.products.steps), int(rng.integers(2, _LONGEST_WINDOW + 1))
    first = rng.integers(-1, max(len(steps) - length + 2, 0))
    spread = 10 ** rng.uniform(-2, -0.3) * tariff.band
    window = (first <= steps) & (steps < first + length)
    model = [rng.choice(steps[window])] if rng.random() < 0.5 else slice(None)
    moved = prices.copy()
    noise, places = spread * rng.standard_normal(prices.shape), list(tariff.products.places.values())
    if len(places) > 1:
        places = [places[at] for at in rng.permutation(len(places))[: rng.integers(1, len(places) + 1)]]
    for place in places:
        part = prices[:, place]
        if part.shape[1] == len(steps):
            moved[:, place] = np.where(window, part[:, model] + noise[:, place], part)
        else:
            moved[:, place] += noise[:, place]
    return moved


def few_levels(tariff: TariffRule) -> list[Mask]:
    """The entries of a row that each price fills, if periods leave only a few that can steer the followers."""
    steers = (tariff.max > tariff.min) & tariff.products.steering
    levels = np.unique(tariff.level[steers])
    return [] if tariff.is_hourly_energy or len(levels) > _FEW_PRICES else [tariff.level == level for level in levels]


def _to_limit(tariff: TariffRule, prices: Array, change: Array) -> Array:
    (matrix, lower, upper), room = tariff.limits, np.where(change > 0, tariff.max, tariff.min) - prices
    rise = matrix @ change
    nearing = (lower < upper) & (rise > 1e-6 * np.abs(change).max())
    shares = np.r_[room[change != 0] / change[change != 0], (upper - matrix @ prices)[nearing] / rise[nearing]]
    return change * float(shares.min())


def _directions(tariff: TariffRule, prices: Array, around: Mask) -> Iterator[tuple[Array, bool]]:
    """Each direction for a row, and whether it is also to be tried with the other prices dragged along."""
    if few := few_levels(tariff):
        for signs in product((0.0, 1.0, -1.0), repeat=len(few)):
            yield np.dot(signs, few), np.count_nonzero(signs) == 1
        return
    places = tariff.products.places
    for name, place in places.items():
        _, firsts, period = np.unique(tariff.level[place], return_index=True, return_inverse=True)
        marked = np.bincount(period, (around & tariff.products.steering)[place]) > 0
        for pattern, dragged in _patterns(np.round(prices[place][firsts] / tariff.highest, 9), marked):
            direction = np.zeros(len(prices))
            direction[place] = pattern[period]
            yield direction, dragged or len(places) > 1
            if (
                name == "sell"
                and (prices[place] + 1e-9 * tariff.highest > prices[places[ENERGY]])[pattern[period] > 0].any()
            ):
                direction = direction.copy()
                direction[places[ENERGY]] = pattern[period]  # the selling price can rise only with the buying price
                yield direction, False


def _patterns(levels: Array, around: Mask) -> Iterator[tuple[Array, bool]]:
    """Each direction, and whether it is also to be tried with the other prices dragged along."""
    steps = np.arange(len(levels))
    for start, end in _runs(levels):
        run = (start <= steps) & (steps < end)
        for sign in (1.0, -1.0) if around[run].any() else ():
            yield np.where(run, sign, 0.0), False  # the whole run
            if end - start > 1:
                behind = run * ((sign * levels)[run].max() - sign * levels)
                yield sign * (run & (behind == behind.max())), True  # its lowest prices up, or its highest down
                yield sign * behind / (behind.max() or 1), False  # all its prices toward one level
            elif end < len(steps):
                yield np.where(steps == end, -sign, sign * run), False  # a shift to or from the next step


def _runs(levels: Array) -> list[tuple[int, int]]:
    """Single steps, and the runs of steps whose prices are at, above or below each level, up to half the horizon."""
    runs = {(t, t + 1) for t in range(len(levels))}
    for level in np.unique(levels):
        for inside in (levels == level, levels >= level, levels <= level):
            edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2).tolist()
            runs |= {(start, end) for start, end in edges if end - start <= len(levels) / 2}
    return sorted(runs)


class Neighbours:
    """The prices next to an equilibrium that promise more than it earns.

    A descent ends at prices from which any small change loses. Better ones mostly lie across one of the followers'
    thresholds. So each of several moves is followed along its line, and the answers are valued at the leader's marginal
    cost. That needs a few rounds, but no LP.
    """

    def __init__(
        self, market: Market, pool: ColumnPool, point: PartialOptimum, drag: Callable[[int, Array], Array]
    ) -> None:
        self._rng, self._tariff, self._pool, self._drag = market.rng, market.tariff, pool, drag
        self._prices, self._marginal_cost = point.prices, point.schedule.marginal_cost[pool.bus]
        aim, self._cost_weights = market.leader.aim, point.schedule.cost_weights[pool.scenario]
        self._bill_weights = self._cost_weights + (aim.revenue_weight - aim.cost_weight)
        self._changes = np.zeros_like(self._marginal_cost)
        """What the next round adds to each follower's prices."""
        self._answers = self._ask()
        self._found: dict[bytes, tuple[float, Array]] = {}

    def promising(self, around: Mask, count: int, most_moves: int) -> list[Array]:
        """Up to `count` changes to the prices marked in `around`, the highest estimated gain first."""
        searches = [self._search(zone, marked, most_moves) for zone, marked in enumerate(around)]
        while searches := [search for search in searches if next(search, False)]:
            self._answers = self._ask()  # zones answer apart, so one round serves a line in each
        return [change for _, change in sorted(self._found.values(), key=lambda found: -found[0])[:count]]

    def _ask(self) -> tuple[Array, Array]:
        prices = self._prices[self._pool.zone] + self._changes
        return self._pool.ask(
            (TIE_BREAKING * prices + self._marginal_cost) / (self._cost_weights[:, None] + TIE_BREAKING)
        )

    def _search(self, zone: int, marked: Mask, most_moves: int) -> Iterator[bool]:
        """Follow each of a zone's moves in turn. It pauses whenever it needs a round."""
        pool, prices, present = self._pool, self._prices[zone], self._answers
        followers = np.flatnonzero(pool.zone == zone)
        weights = self._bill_weights[followers]
        margins, borne = (
            weights[:, None] * prices - self._marginal_cost[followers],
            self._cost_weights[followers] - weights,
        )

        def terms(answers: tuple[Array, Array], move: Array) -> Array:
            quantities, own_cost, bill = answers[0][followers], answers[1][followers], pool.products.bill
            cost, slope, margin = bill(prices, quantities) + own_cost, bill(move, quantities), bill(margins, quantities)
            return np.asarray(np.array([cost, slope, margin - borne * own_cost], dtype=float).T / pool.money)

        moves = list_moves(self._tariff, prices, marked, partial(self._drag, zone))
        for move in (moves[at] for at in sorted(self._rng.permutation(len(moves))[:most_moves])):
            line, asking = LineSearch(terms(present, move), weights), True
            while asking:
                self._changes[followers] = line.question[:, None] * move
                yield True
                asking = line.learn(terms(self._answers, move))
            if line.gain > 1e-7:
                change = np.outer(np.arange(len(self._prices)) == zone, line.best * move)
                self._found[((change / self._tariff.highest).round(7) + 0.0).tobytes()] = line.gain, change


class LocalSearch:
    """The search: one careful descent, and then quick ones from prices nearby."""

    def __init__(self, market: Market, groups: Groups, start: Array) -> None:
        self._market, self._pool, self._descent = market, groups.pool, PenaltyDescent(market, groups)
        self.bound = self._descent.bound(start)
        self.best: PartialOptimum | None = None
        self._scanned: Array | None = None
        """The prices whose neighbours have been tried."""
        self._confirmed = False
        """Whether neither a descent from yesterday's prices nor any restart has beaten the first."""

    def descend(self, prices: Array, weight: float, growth: float, integral: bool = False) -> bool:
        """Keep and post the equilibrium that a descent from `prices` reaches, if it is the best so far."""
        if self._is_within(_UNBEATABLE):
            return False
        found = self._descent.run(self._market.tariff.nearest(prices), weight, growth, self.best, integral)
        self._market.estimate = None
        if found:
            self.best = found
            self._descent.post(found)
        return found is not None

    def improve(self, restarts: int | None) -> None:
        first, failures, tariff = self.best, 0, self._market.tariff
        if (yesterday := tariff.yesterday) is not None:
            self._confirmed = not self.descend(yesterday, _WARM_WEIGHT, 2) and first is not None
            if self._confirmed and self._is_within(_ORDINARY) and tariff.is_hourly_energy and tariff.mean is None:
                self._scanned = yesterday  # so only the prices that differ today are moved
        self._scan()
        while failures < (self._patience(first) if restarts is None else restarts):
            failures = 0 if self._restart() else failures + 1
            self._confirmed &= failures > 0
            self._scan()

    def _restart(self) -> bool:
        """From a few disturbed prices. With no equilibrium yet, or a misleading one, it starts further away.

        Few prices are mostly drawn afresh, from the whole of their bands.
        """
        tariff, rng, integral = self._market.tariff, self._market.rng, self._descent.misleads
        if few_levels(tariff) and rng.random() < 0.7:
            shares = rng.random(tariff.shape)[:, tariff.level]
            return self.descend(
                tariff.min + shares * (tariff.max - tariff.min), 10 ** rng.uniform(-0.5, 2), 2, integral
            )
        if self.best and not integral:
            return self.descend(disturbed(tariff, self.best.prices, rng), 10 ** rng.uniform(-0.25, 0.85), 2)
        noise = 0.25 * rng.random() * (tariff.max - tariff.min) * rng.standard_normal(tariff.shape)
        prices = self.best.prices if self.best else tariff.fixed
        return self.descend(prices + noise, 10 ** rng.uniform(-1, 0.5), 2, integral)

    def _patience(self, first: PartialOptimum | None) -> int:
        """How many restarts in a row may fail. A game with one better equilibrium tends to have more."""
        market, improved = self._market, self.best is None or self.best is not first
        if self._descent.curved:
            return _CURVED if self._rounds_left() else 0
        if few_levels(market.tariff) and not self._descent.misleads:
            return _THOROUGH
        if not improved and self._is_within(_CLOSE):
            return 0
        coupled = market.tariff.mean is not None  # a mean rule defeats local moves
        if self._confirmed and not coupled:
            return _HASTY
        spent = market.leader.rounds * market.horizon.steps > (_MORE_EFFORT if improved or coupled else _EFFORT)
        if spent or self._descent.misleads:  # in which case each restart takes several MILPs
            return _HASTY
        patient = min(max(_PATIENT_SIZE // (len(market.followers) * market.horizon.steps), _BRISK), _PATIENT)
        return min(patient * (1 + coupled) if self.best else _BLIND, 10 * market.horizon.steps)

    def _scan(self) -> None:
        """Try the most promising neighbours, and then those of whatever prices have changed since."""
        weight = _CURVED_WEIGHT if self._descent.curved else TIE_BREAKING
        while (start := self.best) and start.prices is not self._scanned and not self._is_within(_UNBEATABLE):
            most_moves = int(min(self._rounds_left() / _ROUNDS_A_MOVE, _MOST_MOVES))
            if not most_moves:
                return
            around = np.ones(start.prices.shape, dtype=bool)
            if self._scanned is not None:
                changed = np.abs(start.prices - self._scanned) > 1e-9 * self._market.tariff.highest
                around = changed | np.roll(changed, 1, axis=1) | np.roll(changed, -1, axis=1)
            neighbours = Neighbours(self._market, self._pool, start, partial(self._descent.drag, start))
            for change in neighbours.promising(around, _MOVES_TRIED * len(around), most_moves):
                if not self._rounds_left():
                    return
                self.descend(np.where(change != 0, start.prices + change, self.best.prices), weight, 3)
            self._scanned = start.prices

    def _rounds_left(self) -> float:
        """Of the search's share. Only quadratic followers, whose rounds are dear, make it finite."""
        if not self._descent.curved:
            return np.inf
        return max(_CURVED_EFFORT / max(self._market.horizon.steps, 10) - self._market.leader.rounds, 0)

    def _is_within(self, gap: float) -> bool:
        return self.best is not None and self.bound - self.best.value <= gap * abs(self.bound) < np.inf


def compass_search(market: Market, start: Round) -> None:
    """Move all prices together, and each alone, for as long as the score rises. `market.best` has the result."""
    tariff, best = market.tariff, _with_ties_broken(market, start)
    score, room = market.score(best), tariff.max - tariff.min
    moves = [
        sign * move
        for move in (room, *(room * (tariff.level == at) for at in np.unique(tariff.level)))
        for sign in (-1, 1)
    ]
    for stride in STRIDES:
        before = -np.inf
        while score - before > 0.01 * abs(score):
            before = score
            for move in moves:
                prices = tariff.nearest(best.prices + stride * move)
                if not np.array_equal(prices, best.prices):
                    tried = market.post(prices, best.quantities)
                    if (tried.feasible, reached := market.score(tried)) > (best.feasible, score):
                        best, score = tried, reached
    _with_ties_broken(market, best)


def _with_ties_broken(market: Market, posted: Round) -> Round:
    broken = break_ties(market.leader, posted)
    return posted if broken is posted else market.post(broken.prices, broken.quantities)
