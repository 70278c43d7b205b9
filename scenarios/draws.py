"""A case's uncertain series: the profiles that move with each, draws of their days, and the case on one such day."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, listing, warn
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.profiles import ProfileContext
from stackgrid.scenarios.series import Source, fold, read_history
from stackgrid.scenarios.uncertainty.sampling import (
    MIN_FITTED,
    Days,
    additive_noise,
    as_days,
    lognormal_factors,
    require_variation,
    synthetic_history,
)
from stackgrid.scenarios.uncertainty.schema import UncertainSeries, Uncertainty

TRIPS = ARRIVAL, DEPARTURE, DISTANCE = "trips.arrival", "trips.departure", "trips.distance"  # one column a car

_SUSPECT = 5.0  # a history this many times larger or smaller than the case's day is probably in another unit


def profiles(table: Any, prefix: str = "") -> dict[str, Array]:
    """Every profile within `table`, by dotted key."""
    found = {}
    for name, value in _entries(table).items():
        if isinstance(value, np.ndarray):
            found[prefix + name] = value
        elif prefix + name != "uncertainty":
            found |= profiles(value, f"{prefix}{name}.")
    return found


def replaced(case: Case, values: Mapping[str, Any]) -> Case:
    """A copy that holds `values` under their dotted keys, and shares the rest. Changed profiles are checked."""
    reading = ProfileContext(case.horizon, None, case.units.power, case.units.currency)
    copy: Case = _replaced(case, values, "", reading)
    return copy


def _replaced(table: Any, values: Mapping[str, Any], prefix: str, reading: ProfileContext) -> Any:
    inner: dict[str, dict[str, Any]] = {}
    for key, value in values.items():
        for dot in (at for at, letter in enumerate(key) if letter == "."):  # a name may hold dots of its own
            inner.setdefault(key[:dot], {})[key[dot + 1 :]] = value
    changes = {
        name: values[name] if name in values else _replaced(value, inner[name], f"{prefix}{name}.", reading)
        for name, value in _entries(table).items()
        if name in values or name in inner
    }
    if not isinstance(table, BaseModel):
        return table | changes if changes else table
    if any(isinstance(value, np.ndarray) for value in changes.values()):
        try:
            table.model_validate(table.__dict__ | changes, context={"reading": reading, "drawn": True})
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join([prefix[:-1], *map(str, fault["loc"])])
            raise InputError(
                f"uncertainty: on one of its days, {key}: {fault['msg'].removeprefix('Value error, ')} "
                "Mend the history, or narrow the spread."
            ) from None
    return table.model_copy(update=changes)


def _entries(table: Any) -> Mapping[str, Any]:
    return table.__dict__ if isinstance(table, BaseModel) else table if isinstance(table, dict) else {}


def devices(case: Case) -> dict[str, Any]:
    """Every device, by dotted key."""
    owners: dict[str, Any] = {"leader": case.leader} | {f"followers.{n}": f for n, f in case.followers.items()}
    return {f"{key}.devices.{name}": d for key, owner in owners.items() for name, d in owner.devices.items()}


def cars(case: Case) -> dict[str, Any]:
    return {key: device for key, device in devices(case).items() if traits_of(device).vehicle}


def draw(case: Case, rng: np.random.Generator, count: int | None = None) -> Days:
    """`count` days, drawn with replacement where they are a history's own. By default, all of those, or `samples`."""
    table: Any = case.uncertainty
    past = {
        name: synthetic_history(name, s.synthetic, s.forecast, case.horizon.step_hours) if s.synthetic else s.history
        for name, s in table.series.items()
        if s.sigma is None
    }
    if table.is_observed:
        observed = len(next(iter(past.values())))
        picks = np.arange(observed) if count is None else rng.integers(observed, size=count)
        days, count = {name: values[picks] for name, values in past.items()}, len(picks)
    else:
        count = count or table.samples
        days = _fitted(past, table, count, rng) if past else {}
    for name, series in table.series.items():
        if series.sigma is not None:
            days[name] = additive_noise(series.forecast, series.sigma, count, rng)
        if series.max is not None:
            days[name] = np.minimum(days[name], series.max)
    return days | (_trips(case, table.trips, count, rng) if table.trips else {})


def _fitted(past: Days, table: Any, count: int, rng: np.random.Generator) -> Days:
    from stackgrid.scenarios.uncertainty.fitting import fit_days  # scipy.stats is slow to import

    return fit_days(past, {name: table.series[name].distribution or "normal" for name in past}).sample(count, rng)


def _trips(case: Case, trips: Any, count: int, rng: np.random.Generator) -> Days:
    """Each car's drawn hours, not wrapped round midnight so that they have a mean, and its relative distance."""
    arrival, departure = np.array([(car.arrival, car.departure) for car in cars(case).values()]).T
    scores = rng.standard_normal((3, count, len(arrival)))
    # A stay that ends at 00:00 ends at 24:00, so that the running mean has a size to be measured against.
    drawn = {
        ARRIVAL: np.where(arrival, arrival, 24) + trips.arrival_sigma * scores[0],
        DEPARTURE: np.where(departure, departure, 24) + trips.departure_sigma * scores[1],
        DISTANCE: lognormal_factors(scores[2], trips.distance_sigma),
    }
    return {name: values for name, values in drawn.items() if np.ptp(values, axis=0).any()}


def changes_on(case: Case, day: Mapping[str, Array]) -> dict[str, Any]:
    """The dotted keys of `case` that differ on a day, which is given as one row of each series."""
    table: Any = case.uncertainty
    values = {key: scale * day[name] for name, series in table.series.items() for key, scale in series.keys.items()}
    if trips := {name: day[name] for name in TRIPS if name in day}:
        for at, (key, car) in enumerate(cars(case).items()):
            after = _after_trip(car, {name: float(row[at]) for name, row in trips.items()})
            values |= {f"{key}.{name}": value for name, value in after.items()}
    return values


def case_on(case: Case, day: Mapping[str, Array]) -> Case:
    """The case as it is on one day, with nothing uncertain left."""
    return replaced(case, changes_on(case, day) | {"uncertainty": None})


def series_by_follower(case: Case, day: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
    """The part of a day that moves each follower's devices. Of the trips, that is the columns of its own cars."""
    table: Any = case.uncertainty
    parts: dict[str, dict[str, Array]] = {name: {} for name in case.followers}
    for name, series in table.series.items():
        for owner in filter(None, map(_follower_of, series.keys)):
            parts[owner][name] = day[name]
    owners = np.array([_follower_of(key) for key in cars(case)])
    for owner in set(filter(None, owners.tolist())):
        parts[owner] |= {name: day[name][owners == owner] for name in TRIPS if name in day}
    return parts


def _follower_of(key: str) -> str:
    """The follower whose device a dotted key belongs to. It is blank for any other key."""
    return key.removeprefix("followers.").rpartition(".devices.")[0] if key.startswith("followers.") else ""


def follower_on(case: Case, name: str, given: Mapping[str, Array]) -> Case:
    """A case of one follower, on the day that the leader's `series_by_follower` describes."""
    alone = case.model_copy(update={"followers": {name: case.followers[name]}})
    own_cars = sum(_follower_of(key) == name for key in cars(case))
    table, steps = case.uncertainty, case.horizon.steps
    own = {
        label: series.model_copy(update={"keys": keys})
        for label, series in (table.series.items() if table else ())
        if (keys := {key: scale for key, scale in (series.keys or {}).items() if _follower_of(key) == name})
    }
    trips = bool(table and table.trips and own_cars)
    sizes = dict.fromkeys(own, steps) | {label: own_cars for label in TRIPS if trips and label in given}
    if (sent := {label: len(values) for label, values in given.items()}) != sizes:
        theirs, ours = (listing(f"{k} ({n} values)" for k, n in side.items()) or "nothing" for side in (sent, sizes))
        raise InputError(
            f"In the leader's scenarios, {name} moves with {theirs}, but in its own case with {ours}. "
            "Let both cases tie the same series under uncertainty.series to this follower."
        )
    if table is None:
        return alone
    bare = {
        "leader": case.leader.model_copy(update={"devices": {}}),
        "uncertainty": table.model_copy(update={"series": own}),
    }
    return replaced(alone, changes_on(alone.model_copy(update=bare), given) | {"uncertainty": None})


def _after_trip(car: Any, trip: dict[str, float]) -> dict[str, float]:
    """The car's keys on a drawn day, in quarter hours. No trip takes more than it holds or its stay can put back."""

    def delay(name: str, usual: float) -> float:
        return round(4 * (trip.get(name, usual or 24) - (usual or 24))) / 4

    usual, late = (car.departure - car.arrival) % 24 or 24, delay(ARRIVAL, car.arrival)
    stay = float(np.clip(usual + delay(DEPARTURE, car.departure) - late, min(usual, 1), 23))
    full = car.max_energy.min() if car.final_energy is None else car.final_energy
    driven = (full - car.initial_energy) * trip.get(DISTANCE, 1)
    if car.final_energy is not None:
        driven = min(driven, stay * car.max_charge.min() * car.charge_efficiency)
    return {
        "arrival": (car.arrival + late) % 24,
        "departure": (car.arrival + late + stay) % 24,
        "initial_energy": float(np.clip(full - driven, car.min_energy.max(), car.max_energy.min())),
    }


def bind(case: Case, reading: ProfileContext) -> Case:
    """`case` with every uncertain series complete: its keys, its forecast, and its history as a table of days."""
    if (table := case.uncertainty) is None:
        return case
    if table.trips and not cars(case):
        raise InputError("uncertainty.trips: the case has no ev device. Add one, or remove the table.")
    known, bound, past = profiles(case), {}, {}
    for name, series in table.series.items():
        if (keyed := _with_keys(name, series, known, reading)) is None:
            continue
        bound[name] = keyed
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


def _with_keys(
    name: str, series: UncertainSeries, known: dict[str, Array], reading: ProfileContext
) -> UncertainSeries | None:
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


def _is_unread(name: str, reading: ProfileContext) -> bool:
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
        is_one_day = given.shape[1] in (horizon.committed_steps, round(24 / horizon.step_hours))
        if horizon.committed_steps and is_one_day:  # in a run of days, it repeats by the clock
            return given[:, [int(hour / horizon.step_hours + 1e-6) % given.shape[1] for hour in horizon.clock()]]
        if given.shape[1] != horizon.steps:
            raise InputError(
                f"uncertainty.series.{name}.history has {given.shape[1]} values a day, "
                f"but the horizon has {horizon.steps} steps."
            )
        return given
    if (horizon.committed_steps or horizon.steps) * horizon.step_hours > 25:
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
