"""How a figure varies from day to day, and how well a sample of days knows it. Every interval is at 95%."""

from typing import Any

import numpy as np
from scipy import special

from stackgrid.arrays import Array

_RESAMPLES = 2000


def weighted_spread(values: Array, weights: Array, plain_sample: bool) -> dict[str, float]:
    """Only a plain sample gives its mean a standard error."""
    sigma = float(np.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)))
    low, high = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf").tolist()
    error = {"standard_error": sigma / (len(values) - 1) ** 0.5} if plain_sample and len(values) > 1 else {}
    return {"sigma": sigma, "p5": low, "p95": high, **error}


def spread(values: Array) -> dict[str, Any]:
    """The mean's interval is a bootstrap's, since unserved energy is mostly zero and far from normal."""
    rng = np.random.default_rng(0)
    means = [rng.choice(values, len(values)).mean() for _ in range(_RESAMPLES)]
    shares = {"min": 0, "p5": 0.05, "median": 0.5, "p95": 0.95, "max": 1}
    return {
        "mean": float(values.mean()),
        "interval": np.quantile(means, [0.025, 0.975]).tolist(),
        "sigma": float(values.std(ddof=1)),
        **{name: float(np.quantile(values, share)) for name, share in shares.items()},
    }


def chance(hits: int, count: int) -> dict[str, Any]:
    """Clopper and Pearson's interval, which still says something where nothing happened."""
    low = special.betaincinv(hits, count - hits + 1, 0.025) if hits else 0
    high = special.betaincinv(hits + 1, count - hits, 0.975) if hits < count else 1
    return {"probability": hits / count, "interval": [float(low), float(high)], "days": hits}
