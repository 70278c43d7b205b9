"""Monte Carlo draws around a forecast, and the running mean that says when there are enough."""

import numpy as np

from stackgrid.arrays import Array
from stackgrid.scenarios.uncertainty.days import Days

Z95 = 1.959964  # half of a 95% interval, in standard errors
MEMORY_HOURS = 6.0
MIN_SETTLED = 30  # fewer draws say too little about their own spread


def noisy(forecast: Array, sigma: float, count: int, rng: np.random.Generator) -> Array:
    """Add independent normal noise to each step, of `sigma` times the day's mean size.

    A forecast that is never negative is cut off at zero.
    """
    days: Array = forecast + sigma * np.abs(forecast).mean() * rng.standard_normal((count, len(forecast)))
    return np.maximum(days, 0) if forecast.min() >= 0 else days


def lognormal_factors(scores: Array, sigma: float) -> Array:
    """Turn standard normal scores into positive factors with a mean of 1 and a standard deviation of `sigma`."""
    variance = np.log1p(sigma**2)
    return np.asarray(np.exp(np.sqrt(variance) * scores - variance / 2))


def lasting_scores(count: int, steps: int, step_hours: float, rng: np.random.Generator) -> Array:
    """Standard normal scores, days × steps, whose correlation fades to 1/e in `MEMORY_HOURS`."""
    scores, memory = rng.standard_normal((count, steps)), np.exp(-step_hours / MEMORY_HOURS)
    for step in range(1, steps):
        scores[:, step] = memory * scores[:, step - 1] + np.sqrt(1 - memory**2) * scores[:, step]
    return scores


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
