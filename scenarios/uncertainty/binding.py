"""Tying each uncertain series to the profiles that move with it, and reading its history into the case."""

from dataclasses import replace
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, listing, warn
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.profiles import Reading
from stackgrid.scenarios.series import Source, fold, read_history
from stackgrid.scenarios.uncertainty.days import MIN_FITTED, Days, as_days, require_variation
from stackgrid.scenarios.uncertainty.draws import cars
from stackgrid.scenarios.uncertainty.keys import profiles
from stackgrid.scenarios.uncertainty.schema import UncertainSeries, Uncertainty

_SUSPECT = 5.0  # a history this many times larger or smaller than the case's day is probably in another unit


def bind(case: Case, reading: Reading) -> Case:
    """`case` with every uncertain series complete: its keys, its forecast, and its history as a table of days."""
    if (table := case.uncertainty) is None:
        return case
    if table.trips and not cars(case):
        raise InputError("uncertainty.trips: the case has no ev device. Add one, or remove the table.")
    known, bound, past = profiles(case), {}, {}
    for name, series in table.series.items():
        if (tied := _tied(name, series, known, reading)) is None:
            continue
        bound[name] = tied
        if (history := _history(name, series, table, case.horizon)) is not None:
            past[name] = history
    if not bound and not table.trips:
        if table.plan != "forecast":
            raise InputError(f"uncertainty: no profile reads {listing(table.series)}, so nothing is uncertain.")
        return case.model_copy(update={"uncertainty": None})
    keys = [key for series in bound.values() for key in series.keys or ()]
    if twice := next((key for at, key in enumerate(keys) if key in keys[:at]), None):
        raise InputError(f"uncertainty.series: {twice} is listed twice. Let it move with one series only.")
    for name, days in _checked(past, table.model_copy(update={"series": bound})).items():
        _compare_sizes(name, days, bound[name].forecast)
        bound[name] = bound[name].model_copy(update={"history": days, "synthetic": None})
    return case.model_copy(update={"uncertainty": table.model_copy(update={"series": bound, "history": None})})


def _tied(name: str, series: UncertainSeries, known: dict[str, Array], reading: Reading) -> UncertainSeries | None:
    """The series with its keys and forecast. None for a column that is left unread, as by a disabled device."""
    read = {id(values): source for source, values in reading.used}
    readers = {key: read[id(values)] for key, values in known.items() if id(values) in read}
    keys = series.keys or {key: source.scale for key, source in readers.items() if fold(source.column) == fold(name)}
    if not keys:
        if _is_unread(name, reading):
            return None
        columns = sorted({source.column for source in readers.values()})
        raise InputError(
            f"uncertainty.series.{name}: no profile reads a column of that name. {hint(name, columns)} "
            "Otherwise name its profiles in keys, or set enabled = false."
        )
    for key in keys:
        if key not in known:
            raise InputError(f"uncertainty.series.{name}.keys: the case has no profile {key}. {hint(key, known)}")
    first = next((key for key in keys if keys[key]), next(iter(keys)))
    forecast = known[first] / (keys[first] or 1) if series.forecast is None else series.forecast
    for key in () if series.keys else keys:
        if not np.allclose(known[key], keys[key] * forecast, rtol=1e-9, atol=0):
            raise InputError(
                f"uncertainty.series.{name}: {first} and {key} read different values from columns of that name. "
                "Name in keys the profiles that move with this series."
            )
    return series.model_copy(update={"keys": keys, "forecast": forecast})


def _is_unread(name: str, reading: Reading) -> bool:
    """Whether the `series` file has such a column, and no profile reads it under another spelling."""
    try:
        column = replace(reading, used=[]).values(name, None)
    except ValueError:
        return False
    return not any(np.array_equal(values, source.scale * column) for source, values in reading.used)


def _history(name: str, series: UncertainSeries, table: Uncertainty, horizon: Horizon) -> Any:
    """A series' past days, with one column for each step of the horizon. None where it has no history."""
    given = series.history
    if given is None:
        if series.sigma is not None or table.history is None:
            return None
        given = Source(column=name)
    if not isinstance(given, Source):
        if given.shape[1] != horizon.steps:
            raise InputError(
                f"uncertainty.series.{name}.history has {given.shape[1]} values a day, "
                f"but the horizon has {horizon.steps} steps."
            )
        return given
    if horizon.steps * horizon.step_hours > 25:
        raise InputError(
            f"uncertainty.series.{name}: a history file gives single days, but the horizon has "
            f"{horizon.steps * horizon.step_hours:g} hours. Give history as a list with one row for each such span."
        )
    if (file := given.file or table.history) is None:
        raise InputError(f"uncertainty.series.{name}.history names no file. Add file, or uncertainty.history.")
    source = given.model_copy(
        update={"file": file, "column": given.column or name, "timezone": given.timezone or horizon.timezone}
    )
    days = read_history(source, horizon.step_hours)
    return days.iloc[:, [int(hour / horizon.step_hours + 1e-6) % days.shape[1] for hour in horizon.clock()]]


def _checked(past: dict[str, Any], table: Uncertainty) -> Days:
    if not past:
        return {}
    for name, series in table.series.items():
        if series.synthetic and name not in past:
            raise InputError(
                f"uncertainty.series.{name} is synthetic, so its days cannot be paired with a real history's. "
                "Give it a history too, or set enabled = false."
            )
    days = as_days(past, *((2, "uncertainty") if table.is_observed else (MIN_FITTED, "fitting a distribution")))
    require_variation(days)
    return days


def _compare_sizes(name: str, days: Array, forecast: Any) -> None:
    past, own = np.abs(days).mean(), np.abs(forecast).mean()
    if own and not own / _SUSPECT <= past <= own * _SUSPECT:
        warn(
            f"The history of {name} averages {past:.4g}, but the case's own day {own:.4g}. "
            f"If their units differ, set uncertainty.series.{name}.history.scale."
        )
