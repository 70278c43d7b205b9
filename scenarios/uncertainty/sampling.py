"""Monte Carlo draws around a forecast, and the running mean that says when there are enough."""

import numpy as np

from stackgrid.arrays import Array
from stackgrid.scenarios.uncertainty.days import Days

Z95 = 1.959964  # half of a 95% interval, in standard errors
MIN_SETTLED = 30  # fewer draws say too little about their own spread


def noisy(forecast: Array, sigma: float, count: int, rng: np.random.Generator) -> Array:
    """Add independent normal noise to each step, of `sigma` times the day's mean size.

    A forecast that is never negative is cut off at zero.
    """
    days = forecast + sigma * np.abs(forecast).mean() * rng.standard_normal((count, len(forecast)))
    return np.maximum(days, 0) if forecast.min() >= 0 else days


def trips(
    arrival: float,
    departure: float,
    energy: float,
    sigmas: tuple[float, float, float],
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """A car's hours of arrival and departure (normal) and the energy that it drove (lognormal), around their means.

    The first two `sigmas` are in hours, the third is a share of the mean. Energy is proportional to distance, so the
    energy per kilometre cancels. Hours are not wrapped round midnight, so that their mean stays meaningful.
    """
    scores = rng.standard_normal((count, 3)).T
    spread = np.sqrt(np.log1p(sigmas[2] ** 2))
    driven = energy * np.exp(spread * scores[2] - spread**2 / 2)
    return arrival + sigmas[0] * scores[0], departure + sigmas[1] * scores[1], driven


def settled_after(days: Days, tolerance: float) -> int | None:
    """The number of draws from which the running mean stays settled, or None if it has not by the last.

    It is settled while, in every step of every series, half of its 95% interval is within `tolerance` of that
    series' peak.
    """
    count = len(next(iter(days.values())))
    drawn = np.arange(1, count + 1)[:, None]
    settled = drawn[:, 0] >= MIN_SETTLED
    for values in days.values():
        mean = values.mean(axis=0)
        centred = values - mean
        variance = ((centred**2).cumsum(axis=0) - centred.cumsum(axis=0) ** 2 / drawn) / np.maximum(drawn - 1, 1)
        settled &= (Z95**2 * variance / drawn).max(axis=1) <= (tolerance * np.abs(mean).max()) ** 2
    return int(np.flatnonzero(~settled)[-1]) + 2 if settled[-1] else None
