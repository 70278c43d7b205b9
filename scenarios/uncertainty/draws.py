"""The days that a case's `uncertainty` table stands for, and the case on one of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of
from stackgrid.scenarios.uncertainty.days import Days
from stackgrid.scenarios.uncertainty.keys import replaced
from stackgrid.scenarios.uncertainty.sampling import lognormal_factors, noisy
from stackgrid.scenarios.uncertainty.synthetic import synthetic_history

TRIPS = ARRIVAL, DEPARTURE, DISTANCE = "trips.arrival", "trips.departure", "trips.distance"  # one column a car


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
            days[name] = noisy(series.forecast, series.sigma, count, rng)
        if series.max is not None:
            days[name] = np.minimum(days[name], series.max)
    return days | (_trips(case, table.trips, count, rng) if table.trips else {})


def _fitted(past: Days, table: Any, count: int, rng: np.random.Generator) -> Days:
    from stackgrid.scenarios.uncertainty.fitting import fit_days  # scipy.stats is slow to import

    return fit_days(past, {name: table.series[name].distribution or "normal" for name in past}).sample(count, rng)


def _trips(case: Case, trips: Any, count: int, rng: np.random.Generator) -> Days:
    """Hours are not wrapped round midnight, so that their mean is meaningful. Distance is a share of its mean."""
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


def _after_trip(car: Any, trip: dict[str, float]) -> dict[str, float]:
    """Times move in quarter hours. No trip takes more than the battery holds, or than the stay can put back."""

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
