"""Sets of days, observed or drawn, and the checks that every tool makes on them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing

MIN_FITTED = 10  # days

Days = dict[str, Array]
"""For each series, one row a day and one column a step. Row i of every series is the same day."""


def as_days(history: Mapping[str, ArrayLike], least: int, purpose: str) -> Days:
    """Check a history of `least` days or more. Tables indexed by date are cut to the dates that they share."""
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
