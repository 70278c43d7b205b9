"""Profiles: keys that hold one value a step, given as a number, a list, a column or a pandas series."""

import reprlib
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo

from stackgrid.arrays import Array
from stackgrid.scenarios.days import Day
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series import Source, fit_series, read_profile
from stackgrid.scenarios.table import LARGEST, Parsed, Table, is_number


@dataclass(frozen=True)
class ProfileContext:
    """What a case's profiles are read against. `used` gathers each column read, with its values."""

    horizon: Horizon
    series: Path | None
    power: str
    currency: str
    used: list[tuple[Source, Array]] = field(default_factory=list)
    day: Day | None = None
    """In a run of days, the one whose values are wanted."""

    def values(self, given: Any, unit: str | None) -> Array:
        if isinstance(given, str | dict):
            return self._column(Source.model_validate({"column": given} if isinstance(given, str) else given), unit)
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if isinstance(given, np.ndarray | pd.Index):
            given = given.tolist()
        if isinstance(given, pd.Series):
            return self.day.series(given) if self.day else fit_series(given, self.horizon)
        steps = self.horizon.steps
        if is_number(given):
            return np.full(steps, _float(given))
        if not isinstance(given, list | tuple | range):
            raise ValueError("must be a number, a list of numbers, a column's name, or a table with column and file.")
        given = self.day.cut(given) if self.day else given
        if len(given) != steps:
            count = f"{len(given)} value{'s' * (len(given) != 1)}"
            raise ValueError(f"has {count}, but the horizon has {steps} steps. Give one value a step.")
        if set(map(type, given)) == {float}:
            return np.array(given)
        for step, value in enumerate(given):
            if not is_number(value):
                raise ValueError(f"is {reprlib.repr(value)} at {self.horizon.label(step)}, but must be a number.")
        return np.array([_float(value) for value in given])

    def _column(self, source: Source, unit: str | None) -> Array:
        if source.file is None:
            if self.series is None:
                raise ValueError(
                    f"names the column {source.column!r}, but no file. "
                    'Add series = "FILE.csv" at the top of the case, or give a number without quotes.'
                )
            source = source.model_copy(update={"file": self.series})
        unit = unit and unit.format(power=self.power, currency=self.currency)
        values = self.day.column(source, unit) if self.day else read_profile(source, self.horizon, unit).copy()
        self.used.append((source, values))  # its identity tells which key it went to
        return values


def _float(value: Any) -> float:
    """A whole number may be too large for a float."""
    return float(min(max(value, -(10**300)), 10**300) if isinstance(value, int) else value)


def _resolve(given: Any, info: ValidationInfo, unit: str | None, lowest: float, highest: float) -> Any:
    if not info.context:  # a table made in Python: its columns are read when its case is loaded
        listed = given.tolist() if isinstance(given, np.ndarray | pd.Index) else given
        numbers = listed if isinstance(listed, list | tuple | range) else [listed]
        return np.asarray(given, dtype=float) if all(map(is_number, numbers)) else given
    reading: ProfileContext = info.context["reading"]
    values = reading.values(given, unit)
    if max(lowest, -LARGEST) <= values.min() and values.max() <= min(highest, LARGEST):
        return values
    for wrong, rule in (
        (~np.isfinite(values), "must be a finite number"),
        (values < lowest, f"must be at least {lowest:g}"),
        (values > highest, f"must be at most {highest:g}"),
    ):
        if wrong.any():
            when = "" if is_number(given) else f" at {reading.horizon.label(int(wrong.argmax()))}"
            read = [source for source, column in reading.used[-1:] if column is values]
            where = "".join(f" ({source.file.name}, column {source.column!r})" for source in read if source.file)
            raise ValueError(f"is {values[wrong][0]:g}{when}{where}, but {rule}.")
    return values


def _plain(values: Array) -> Any:
    return float(values.flat[0]) if np.ptp(values) == 0 else values.tolist()


_Given = float | list[float] | str | Source


def _profile(unit: str | None, lowest: float = -LARGEST, highest: float = LARGEST) -> PlainValidator:
    resolve = partial(_resolve, unit=unit, lowest=lowest, highest=highest)
    return PlainValidator(resolve, json_schema_input_type=_Given)


def _number_or_profile(given: Any, info: ValidationInfo) -> Any:
    if is_number(given) and given < 0:
        raise ValueError(f"is {given:g}, but must be at least 0.")
    return _float(given) if is_number(given) else _resolve(given, info, _PRICE, 0, LARGEST)


_PLAIN = PlainSerializer(_plain)
_PRICE = "{currency}/{power}h"

Profile = Annotated[Parsed[Array], _profile(None), _PLAIN]
AmountProfile = Annotated[Parsed[Array], _profile(None, lowest=0), _PLAIN]
PowerProfile = Annotated[Parsed[Array], _profile("{power}", lowest=0), _PLAIN]
EnergyProfile = Annotated[Parsed[Array], _profile("{power}h", lowest=0), _PLAIN]
PriceProfile = Annotated[Parsed[Array], _profile(_PRICE), _PLAIN]
CostProfile = Annotated[Parsed[Array], _profile(_PRICE, lowest=0), _PLAIN]
CostOrProfile = Annotated[
    Parsed[float | Array],
    PlainValidator(_number_or_profile, json_schema_input_type=_Given),
    PlainSerializer(lambda cost: np.asarray(cost).tolist()),
]
"""A `CostProfile`, except that a number stays a number, and a profile a profile."""
SpeedProfile = Annotated[Parsed[Array], _profile("m/s", lowest=0), _PLAIN]
TemperatureProfile = Annotated[Parsed[Array], _profile("°C", lowest=-90, highest=70), _PLAIN]

Amount = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]


def default(value: float) -> Any:
    """A profile's default, which validation spreads over the steps."""
    return value


def are_read(*profiles: Any) -> bool:
    """Whether they can be compared. In a table made in Python some may be unread, until its case is loaded."""
    arrays = [profile for profile in profiles if not (profile is None or is_number(profile))]
    return all(isinstance(a, np.ndarray) for a in arrays) and len({a.shape for a in arrays} - {()}) <= 1


def check_order(table: Table, *keys: str) -> None:
    """Refuse a table in which the values of `keys` do not rise in that order. Keys that are not set are passed over."""
    given = [key for key in keys if getattr(table, key) is not None]
    if not are_read(*(getattr(table, key) for key in given)):
        return
    for low, high in pairwise(given):
        if np.greater(getattr(table, low), getattr(table, high)).any():
            lows, highs = np.broadcast_arrays(np.atleast_1d(getattr(table, low)), getattr(table, high))
            step = int((lows > highs).argmax())
            when = "" if (lows > highs).all() else f" in step {step + 1}"
            raise ValueError(
                f"{low} ({lows[step]:g}) is above {high} ({highs[step]:g}){when}. Lower {low} or raise {high}."
            )
