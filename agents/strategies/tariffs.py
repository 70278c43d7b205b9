"""The tariffs of retail practice. Each has one or two levels, which the case gives or a search finds."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from stackgrid.agents.products import ENERGY
from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market
from stackgrid.errors import warn

FINEST = 1e-4  # of a level's range
Range = tuple[float, float]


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
        if self.peak_hours is None:
            dearest = np.argsort(-market.tariff.wholesale[: market.horizon.steps], kind="stable")[
                : max(market.horizon.steps // 3, 1)
            ]
            at_peak = np.isin(np.arange(market.horizon.steps), dearest)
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
    """Post a coarse grid, a finer line along each level, and ever finer grids around the best. It is a local search."""
    low, high = np.array(ranges).T
    scores: dict[bytes, float] = {}

    def score(levels: Sequence[float]) -> float:
        prices = market.tariff.nearest(shape(*levels))
        if (key := (prices / market.tariff.highest).round(10).tobytes()) not in scores:
            scores[key] = market.score(market.post(prices))
        return scores[key]

    best = max(product(*np.linspace(low, high, 9).T), key=score)
    parts = 32
    for at, line in enumerate(np.linspace(low, high, parts + 1).T):
        best = max(((*best[:at], level, *best[at + 1 :]) for level in line), key=score)
    while (parts := 2 * parts) < 2 / FINEST:
        around = np.clip(best + np.outer([0, -1, 1], (high - low) / parts), low, high)
        best = max(product(*around.T), key=score)
