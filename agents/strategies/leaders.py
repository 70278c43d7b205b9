"""The leader's baseline strategies: best response, retail tariffs, differential evolution and given prices."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.optimize import differential_evolution

from stackgrid.agents.leader import Round
from stackgrid.agents.products import ENERGY
from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market, with_best_fee
from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.profiles import Amount, Share

SAME = 1e-6  # prices that differ by less than this share of the highest

FINEST = 1e-4  # of a level's range
Range = tuple[float, float]

MAX_CANDIDATE_PRICES = 50_000_000  # SciPy keeps several copies, at 8 bytes a price


class BestResponse(LeaderStrategy):
    """Posts the prices that would earn most from the last schedules, until they stand still or come round again."""

    max_rounds: int = Field(default=500, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    damping: float = Field(default=0.0, ge=0, lt=1)
    """The share of its last prices that it keeps."""

    def play(self, market: Market) -> Round:
        tariff, earlier = market.tariff, []
        prices, same = tariff.nearest(tariff.wholesale), SAME * tariff.highest
        while True:
            posted = market.post(prices)
            assert posted.purchases is not None
            # Round-off must not rank steps with equal purchases, or the prices would wander and never repeat.
            wanted = tariff.dearest((posted.purchases / (np.abs(posted.purchases).max() or 1)).round(7))
            if np.abs(wanted - prices).max() <= same:
                return posted
            earlier.append(prices)
            prices = wanted + self.damping * (prices - wanted)
            if np.abs(np.array(earlier) - prices).max(axis=(1, 2)).min() <= (1 - self.damping) * same:
                market.stop("cycling")


class DampedBestResponse(BestResponse):
    """Moves its prices only part of the way to those that would earn most from the last schedules."""

    damping: float = Field(default=0.5, ge=0, lt=1)
    """The share of its last prices that it keeps."""


class Flat(LeaderStrategy):
    """One price for every step, or the nearest that the tariff rule allows."""

    price: float | None = None
    """The price. The default searches for the best."""

    def play(self, market: Market) -> None:
        _search(market, lambda price: np.full(market.horizon.steps, price), [_price_range(market, self.price)])


class TimeOfUse(LeaderStrategy):
    """One price for the peak hours and one for the rest, or the nearest that the tariff rule allows."""

    peak_hours: list[Annotated[int, Field(ge=0, le=23)]] | None = None
    """The hours of the day at the peak price: 17 is 17:00 to 18:00. The default is the dearest third of the steps."""
    peak: float | None = None
    """The peak price. The default searches for the best."""
    off_peak: float | None = None
    """The price of the other hours. The default searches for the best."""

    def play(self, market: Market) -> None:
        steps = market.horizon.steps
        if self.peak_hours is None:
            dearest = np.argsort(-market.tariff.wholesale[:steps], kind="stable")[: max(steps // 3, 1)]
            at_peak = np.isin(np.arange(steps), dearest)
        else:
            at_peak = np.isin(np.floor(market.horizon.clock()), self.peak_hours)
        ranges = [_price_range(market, self.peak), _price_range(market, self.off_peak)]
        _search(market, lambda peak, off_peak: np.where(at_peak, peak, off_peak), ranges)


class CostPlus(LeaderStrategy):
    """`wholesale + markup·|wholesale|`, or the nearest that the tariff rule allows."""

    markup: float | None = None
    """A share of the wholesale price: 0.2 is 20%. The default searches for the best that is not negative."""

    def play(self, market: Market) -> None:
        tariff = market.tariff
        wholesale, cap = tariff.wholesale[: market.horizon.steps], tariff.ranges[ENERGY].max
        size = np.abs(wholesale)
        # Past this markup every price is at its cap. A wholesale price near zero would stretch the range without use.
        most = float(((cap - wholesale) / np.maximum(size, 0.1 * tariff.highest)).max(initial=0))
        span = (0.0, most) if self.markup is None else (self.markup, self.markup)
        _search(market, lambda markup: wholesale + markup * size, [span])


def _price_range(market: Market, given: float | None) -> Range:
    low, high = float(market.tariff.ranges[ENERGY].min.min()), float(market.tariff.ranges[ENERGY].max.max())
    if given is not None and not low <= given <= high:
        warn(f"The strategy's price of {given:g} is outside the tariff's {low:g} to {high:g}, and is moved into it.")
    return (low, high) if given is None else (given, given)


def _search(market: Market, shape: Callable[..., ArrayLike], ranges: Sequence[Range]) -> None:
    """Post a coarse grid, a finer line along each level, and ever finer grids around the best. It is a local search.

    `shape` gives the prices of energy from their levels. Each other product has one level: its place in its band.
    """
    tariff, given = market.tariff, len(ranges)
    others = {name: allowed for name, allowed in tariff.ranges.items() if name not in (ENERGY, "fee")}
    low, high = np.array([*ranges, *[(0, 1)] * len(others)]).T
    scores: dict[bytes, float] = {}

    def score(levels: Sequence[float]) -> float:
        rest = {
            n: r.min + share * (r.max - r.min) for (n, r), share in zip(others.items(), levels[given:], strict=True)
        }
        prices = tariff.nearest(tariff.row(shape(*levels[:given]), **rest))
        if (key := (prices / tariff.highest).round(10).tobytes()) not in scores:
            scores[key] = market.score(with_best_fee(market, market.post(prices)))
        return scores[key]

    best = max(product(*np.linspace(low, high, 9).T[:given], *[(0.0, 0.5, 1.0)] * len(others)), key=score)
    parts = 32
    for at, line in enumerate(np.linspace(low, high, parts + 1).T):
        best = max(((*best[:at], level, *best[at + 1 :]) for level in line), key=score)
    moves = np.array([move for move in product([0, -1, 1], repeat=len(low)) if np.count_nonzero(move) <= 2])
    while (parts := 2 * parts) < 2 / FINEST:
        best = max(np.clip(best + moves * (high - low) / parts, low, high).tolist(), key=score)


class DifferentialEvolution(LeaderStrategy):
    """SciPy's differential evolution over every price. Each candidate is moved into the tariff rule, and is a round."""

    max_rounds: int = Field(default=2000, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    population: int = Field(default=30, ge=5)
    """Number of candidates. One starts at the wholesale price, and the others at random around it."""
    recombination: Share = 0.7
    """The chance that a price is taken from the mutant."""
    tolerance: Amount = 1e-4
    """It has converged once the standard deviation of the candidates' scores is below this share of their mean."""

    def play(self, market: Market) -> None:
        tariff = market.tariff
        _, firsts, period = np.unique(tariff.level, return_index=True, return_inverse=True)
        low, high, start = (
            prices[:, firsts].ravel()
            for prices in (tariff.spread(tariff.min), tariff.spread(tariff.max), tariff.nearest(tariff.wholesale))
        )
        if self.population * len(low) > MAX_CANDIDATE_PRICES:
            raise InputError(
                f"leader.strategy.population is {self.population:,}, and a candidate has {len(low):,} prices. "
                f"The limit on their product is {MAX_CANDIDATE_PRICES:,}. Lower population."
            )
        # Prices drawn one by one would all average mid-band, so each candidate also draws a level of its own.
        levels = market.rng.uniform(-0.5, 1, (self.population, 1))
        scatter = market.rng.uniform(-0.1, 0.1, (self.population, len(low)))
        levels[0] = scatter[0] = 0
        first = np.clip(start + (levels + scatter) * (high - low), low, high)

        def loss(prices: Array) -> float:
            return -market.score(market.post(tariff.nearest(prices.reshape(len(tariff.zones), -1)[:, period])))

        found = differential_evolution(
            loss,
            np.c_[low, high],
            init=first,
            maxiter=self.max_rounds,
            recombination=self.recombination,
            tol=self.tolerance,
            polish=False,
            rng=market.rng,
        )
        if not found.success:
            market.stop("round_limit")


class GivenPrices(LeaderStrategy):
    """Posts one row of prices for each zone, and no others."""

    prices: list[list[float]]

    def play(self, market: Market) -> None:
        market.post(self.prices)
