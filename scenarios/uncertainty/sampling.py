"""Sets of days, and every model of forecast noise from which they are drawn.

| Model | Used for |
|---|---|
| `additive_noise` | a series with a `sigma` |
| `lognormal_factors` | distances driven and, on `ar1_scores`, the default errors of a stress test |
| `bounded_factors` | a device with a `max_error` |
| `synthetic_history` | a `synthetic` series. Every figure behind it is invented. |

A device's `error` is not noise but a few weighted factors, which `schema.ForecastError` lists.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal
from zlib import crc32

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing

MIN_FITTED = 10  # days
Days = dict[str, Array]
"""For each series, one row a day and one column a step. Row i of every series is the same day."""

Z95 = 1.959964  # half of a 95% interval, in standard errors
MEMORY_HOURS = 6.0
MIN_SETTLED = 30  # fewer draws say too little about their own spread

Kind = Literal["load", "price", "solar", "wind", "temperature"]
SYNTHETIC_DAYS = 730
SYNTHETIC_SEED = 730  # its own, so that a run's seed changes the draws but never the past


def as_days(history: Mapping[str, ArrayLike], least: int, purpose: str) -> Days:
    """The history as arrays, checked to have `least` days. Dated tables are cut to the dates that they share."""
    if not history:
        raise InputError(f"{purpose} needs at least one series.")
    days = {name: _matrix(name, values) for name, values in _shared_dates(history).items()}
    counts = {len(values) for values in days.values()}
    if len(counts) > 1:
        sizes = listing(f"{name} has {len(values)}" for name, values in days.items())
        raise InputError(f"The series must cover the same days, but {sizes}. Give them dates, or cut them alike.")
    if (count := counts.pop()) < least:
        raise InputError(
            f"The history of {listing(days)} is too short: it has {count} whole day{'s' * (count != 1)}, "
            f"and {purpose} needs at least {least}."
        )
    return days


def require_variation(days: Days) -> None:
    for name, values in days.items():
        if not varies(values).any():
            what = f"constant at {values[0, 0]:g}" if np.ptp(values) == 0 else "constant: every day is the same"
            raise InputError(f"The history of {name} is {what}. Check its column, or leave it out as certain.")


def varies(values: Array) -> np.ndarray:
    """Which steps differ from day to day by more than rounding."""
    return np.asarray(np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(initial=0))


def _shared_dates(history: Mapping[str, ArrayLike]) -> Mapping[str, ArrayLike]:
    dated = {
        name: table
        for name, table in history.items()
        if isinstance(table, pd.DataFrame) and table.index.inferred_type in ("date", "datetime", "datetime64")
    }
    if len(dated) < 2:
        return history
    dated = {name: table.set_axis(pd.DatetimeIndex(table.index).date) for name, table in dated.items()}
    shared = sorted(set.intersection(*(set(table.index) for table in dated.values())))
    if not shared:
        spans = listing(f"{name} covers {t.index.min()} to {t.index.max()}" for name, t in dated.items())
        raise InputError(f"The histories share no date: {spans}. Series that vary together need the same days.")
    return {**history, **{name: table.loc[shared] for name, table in dated.items()}}


def _matrix(name: str, values: ArrayLike) -> Array:
    try:
        matrix = np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise InputError(f"{name} must be a table of numbers with one row a day and one column a step.")
    if not np.isfinite(matrix).all():
        day, step = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"{name} has {matrix[day, step]} on day {day + 1}, step {step + 1}. Fill or drop that day.")
    return matrix


def additive_noise(forecast: Array, sigma: float, count: int, rng: np.random.Generator) -> Array:
    """`count` days of the forecast plus independent normal noise, of `sigma` times the day's mean size.

    A forecast that is never negative is cut off at zero.
    """
    days: Array = forecast + sigma * np.abs(forecast).mean() * rng.standard_normal((count, len(forecast)))
    return np.maximum(days, 0) if forecast.min() >= 0 else days


def lognormal_factors(scores: Array, sigma: float) -> Array:
    """Lognormal factors with a mean of 1 and a standard deviation of `sigma`, from standard normal scores."""
    variance = np.log1p(sigma**2)
    return np.asarray(np.exp(np.sqrt(variance) * scores - variance / 2))


def bounded_factors(max_error: float, steps: int, rng: np.random.Generator) -> Array:
    """Factors `1 / (1 + e)` on a forecast whose relative error `e` is uniform within ±`max_error`."""
    return 1 / (1 + rng.uniform(-max_error, max_error, steps))


def ar1_scores(count: int, steps: int, step_hours: float, rng: np.random.Generator) -> Array:
    """Standard normal AR(1) scores, days × steps, whose autocorrelation falls to 1/e in `MEMORY_HOURS`."""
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


@dataclass(frozen=True)
class _Sensitivities:
    """How far the logarithm of a series moves with each cause."""

    summer: float
    heat: float
    breeze: float
    own: float


_KINDS = {
    "load": _Sensitivities(summer=0.06, heat=0.03, breeze=0.0, own=0.025),
    "price": _Sensitivities(summer=0.03, heat=0.05, breeze=-0.05, own=0.05),
    "solar": _Sensitivities(summer=0.15, heat=0.06, breeze=-0.04, own=0.08),
    "wind": _Sensitivities(summer=-0.1, heat=-0.08, breeze=0.25, own=0.15),
    "temperature": _Sensitivities(summer=0.04, heat=0.035, breeze=-0.01, own=0.015),
}


def synthetic_history(name: str, kind: Kind, typical: Array, step_hours: float) -> Array:
    """Two years of days whose mean is `typical`. All series share their seasons and their weather."""
    moves = _KINDS[kind]
    heat, breeze = np.random.default_rng(SYNTHETIC_SEED).standard_normal((2, SYNTHETIC_DAYS, 1))
    summer = -np.cos(2 * np.pi * np.arange(SYNTHETIC_DAYS) / 365)[:, None]
    rng = np.random.default_rng([SYNTHETIC_SEED, crc32(name.encode())])
    own = ar1_scores(SYNTHETIC_DAYS, len(typical), step_hours, rng)
    factors = np.exp(moves.summer * summer + moves.heat * heat + moves.breeze * breeze + moves.own * own)
    return np.asarray(typical * factors / factors.mean(axis=0))
