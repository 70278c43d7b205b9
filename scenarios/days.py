"""The days of a run of days, and each profile's values on them.

A series is read once, for the whole run, so a gap on its last day is found before the first is played.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import accumulate
from math import ceil, inf
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import ValidationError

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.horizon import MAX_YEARS, Horizon, localise, parse_moment
from stackgrid.scenarios.series import Source
from stackgrid.scenarios.series.columns import TimeSeries
from stackgrid.scenarios.series.reading import check_values, find_series, pandas_series
from stackgrid.scenarios.series.resampling import first_step, fit_to_horizon, period_of, start_instant
from stackgrid.scenarios.series.timestamps import DAY, HOUR, to_wall
from stackgrid.scenarios.table import is_number

MAX_LOOK_AHEAD = 168.0  # hours

DateLike = date | str
_DAY_AND_TIME = re.compile(r"(?:(?:day\s*)?(\d{1,5})[T ]\s*)?(\d{1,7}(?:\.\d*)?)(?::([0-5]\d))?")


class _Column(NamedTuple):
    """Unscaled values. They are `placed` on the run's steps already, or else stand as a list does."""

    values: Array
    placed: bool


class Calendar:
    """The local days from `start` to `end`, or `days` of them. By default, those of the case's own horizon, `base`.

    Without dates, a day has 24 hours, or is the whole of a shorter `base`.
    """

    def __init__(
        self,
        base: Horizon,
        start: DateLike | None = None,
        end: DateLike | None = None,
        days: int | None = None,
        look_ahead: float = 0.0,
    ) -> None:
        hours = base.step_hours
        self.base, self._is_short = base, not (start or base.start) and base.steps * hours < 24 - 1e-3
        self._usual = base.steps if self._is_short else round(24 / hours)
        """The steps of a day on which the clocks do not change."""
        if not self._is_short and abs(self._usual * hours - 24) > 1e-3:
            raise InputError(f"Steps of {hours:g} h do not fill a day. Change horizon.step_hours.")
        own = localise(base.start, base.timezone) if base.start else None
        self.first = parse_date(start, "first") if start else None if own is None else own.date()
        self._zone = own.tzinfo if own is not None and not base.timezone else None  # that of a start with an offset
        self.days = self._count(end, days)
        if not is_number(look_ahead) or not 0 <= look_ahead <= MAX_LOOK_AHEAD:
            raise InputError(f"The look-ahead is {look_ahead!r}, but must be 0 to {MAX_LOOK_AHEAD:g} hours.")
        self.ahead = ceil(look_ahead / hours - 1e-9)
        """The steps of look-ahead."""
        self.edges = [0, *accumulate(map(self._steps_of, range(self.days)))]
        """The run's step with which each day begins, and at last the number of its steps."""
        self.known = self.edges[-1] + self.ahead
        """The steps for which every profile read so far has values. The look-ahead stops there."""
        self._whole = base.model_copy(update={"start": self._midnight(0), "steps": self.known, "committed_steps": None})
        self._base_clock = base.model_copy(update={"steps": 1}).clock()[0]
        self._shift, self._offset = timedelta(), 0
        if own is not None and self.first:
            self._shift = self.first - own.date()
            self._offset = round((self._whole.edges()[0] - own) / timedelta(hours=hours))
        self._columns: dict[Hashable, _Column] = {}

    def label(self, day: int) -> str:
        """A day's date, or else `day 3`. Days count from 0 here, and from 1 for the user."""
        return str(self.first + timedelta(days=day)) if self.first else f"day {day + 1}"

    def day(self, day: int, look_ahead: bool = True) -> "Day":
        steps = self.edges[day + 1] - self.edges[day]
        ahead = min(self.ahead, self.known - self.edges[day + 1]) if look_ahead else 0
        changes = {"start": self._midnight(day), "steps": steps + ahead, "committed_steps": steps}
        return Day(self, self.edges[day], self.base.model_copy(update=changes))

    def look_ahead(self, day: int) -> "Day":
        """The hours that follow a day in its plan, by themselves."""
        changes = {"start": self._midnight(day + 1), "steps": min(self.ahead, self.known - self.edges[day + 1])}
        horizon = self.base.model_copy(update=changes | {"committed_steps": self._usual, "is_look_ahead": True})
        return Day(self, self.edges[day + 1], horizon)

    def step_at(self, moment: Any) -> int:
        """The run's step that begins at a date-time, at `DAY`T`HH:MM`, or so many hours after the first midnight."""
        given = moment.strip() if isinstance(moment, str) else moment
        if not isinstance(given, date) and (match := _DAY_AND_TIME.fullmatch(str(given))):
            hours = float(match[2]) + int(match[3] or 0) / 60
            day = int(match[1] or 1) - 1
            if self.first and match[1]:
                return self.step_at(datetime.combine(self.first, datetime.min.time()) + timedelta(day, hours * HOUR))
            hours += day * self._usual * self.base.step_hours
        elif self.first:
            first = self._whole.edges()[0]
            stamp = localise(_moment(given, "The outage's start"), self.base.timezone)
            if stamp.tzinfo and not first.tzinfo:
                raise InputError(f"{moment} has an offset from UTC, but the case has no clock. Set horizon.timezone.")
            hours = ((stamp if stamp.tzinfo else stamp.tz_localize(first.tzinfo)) - first) / timedelta(hours=1)
        else:
            raise InputError(
                f"{moment} is no time of a run without dates. Give the day's number and the time, as in 2T17:00, "
                "or give the run a first date."
            )
        step = round(hours / self.base.step_hours)
        if not 0 <= hours / self.base.step_hours < self.edges[-1] - 1e-9:
            raise InputError(f"{moment} lies outside the run, from {self.label(0)} to {self.label(self.days - 1)}.")
        if abs(step * self.base.step_hours - hours) > 1e-3:
            raise InputError(
                f"No step of {self.base.step_hours:g} h starts at {moment}, and an outage begins with one."
            )
        return step

    def _count(self, end: DateLike | None, days: int | None) -> int:
        if end is not None and days is not None:
            raise InputError("The last day and the number of days both say when the run ends. Give only one.")
        if end is not None:
            if self.first is None:
                raise InputError("The run has a last date, but no first one. Give that too, or the number of days.")
            days = (parse_date(end, "last") - self.first).days + 1
            if days < 1:
                raise InputError(f"The last day, {end}, is before the first, {self.first}. Swap them.")
        if days is None:
            return max(int((self.base.steps * self.base.step_hours + 1.001) // 24), 1)  # a day may lack an hour
        if isinstance(days, bool) or not isinstance(days, Integral) or not 1 <= days <= MAX_YEARS * 365:
            raise InputError(f"The run has {days!r} days, but needs a whole number from 1 to {MAX_YEARS * 365:,}.")
        return int(days)

    def _midnight(self, day: int) -> date | None:
        if self.first is None:
            return None
        today = self.first + timedelta(days=day)
        return datetime.combine(today, datetime.min.time(), self._zone) if self._zone else today

    def _steps_of(self, day: int) -> int:
        if self.first is None:
            return self._usual
        keys = {"start": self._midnight(day), "timezone": self.base.timezone, "step_hours": self.base.step_hours}
        try:
            return Horizon.model_validate(keys).steps
        except ValidationError as error:
            fault = str(error.errors()[0]["ctx"]["error"]).replace(", or give steps", ", or leave timezone out")
            raise InputError(f"horizon: {fault}") from None

    def places(self, count: int, day: "Day") -> Sequence[int]:
        """Which of a list's `count` entries holds in each step of a day's plan.

        One day of entries repeats by the clock. A longer list begins where the case's own horizon does.
        """
        if count == self._usual:
            since = (np.array(day.horizon.clock()) - self._base_clock) % 24
            return ((since / self.base.step_hours + 1e-6).astype(int) % count).tolist()  # type: ignore[no-any-return]
        total, left = self.edges[-1], count - self._offset
        fits = count == self.base.steps or left in (total, total + self.ahead)
        if self._offset < 0 or left < total or not (fits or count % self._usual == 0):
            since = f" from {self.base.start}" if self._offset else ""
            raise ValueError(
                f"has {count:,} value{'s' * (count != 1)}{since}, which are neither one day of {self._usual} steps nor "
                f"the {total:,} steps from {self.label(0)} to {self.label(self.days - 1)}. Give one of those, a dated "
                "file, or a file of one week with repeat = true."
            )
        if self.first and not fits:
            warn(
                f"A profile has {count:,} values and no dates. Its first is taken for {self.base.start or self.first}."
            )
        self.known = min(self.known, left)
        return range(self._offset + day.first, self._offset + day.first + day.horizon.steps)

    def column(self, source: Source, unit: str | None) -> _Column:
        if source.start:
            source = source.model_copy(update={"start": source.start + self._shift})

        def read() -> _Column:
            series = find_series(source, self.base.timezone, first_step(source, self._whole))
            column = self._fitted(series)
            check_values(series, column.values, unit, self.base.step_hours)
            return column

        return self._once((source.model_dump_json(exclude={"scale"}), unit), read)

    def series(self, data: pd.Series) -> _Column:
        key = int(pd.util.hash_pandas_object(data).sum()), hash(tuple(data.tolist()))
        return self._once(key, lambda: self._fitted(pandas_series(data, self._whole)))

    def _once(self, key: Hashable, read: Callable[[], _Column]) -> _Column:
        if key not in self._columns:
            self._columns[key] = read()
        return self._columns[key]

    def _fitted(self, series: TimeSeries) -> _Column:
        source, dated = series.source, series.timed and series.timeline.dated
        if self._is_short:
            return _Column(fit_to_horizon(series, self.base), False)
        if not (source.repeat or (dated and (self.first or source.start))):
            own = self.base.start if self._base_clock and not dated else None
            start = own and localise(own, self.base.timezone).tz_localize(None).to_pydatetime()
            changes = {"start": start, "timezone": None, "steps": self._length(series)}
            return _Column(fit_to_horizon(series, self._whole.model_copy(update=changes)), False)
        if dated:
            self._check_zone(series)
        try:
            return _Column(fit_to_horizon(series, self._whole), True)
        except InputError:
            if not self.ahead:
                raise
        self.known = self.edges[-1]
        return _Column(fit_to_horizon(series, self._whole.model_copy(update={"steps": self.known})), True)

    def _length(self, series: TimeSeries) -> int:
        """The steps that a series covers from its first row on."""
        count = len(series.values.numbers)
        if not series.timed or (count in (self._usual, self.base.steps) and not series.timeline.dated):
            return count
        if period_of(series) == DAY:
            return self._usual
        span = np.nanmax(series.timeline.end) - np.nanmin(series.timeline.start)
        return self._usual * max(int((span + HOUR) // DAY), 1)

    def _check_zone(self, series: TimeSeries) -> None:
        """Days of 24 hours would drift by an hour against a file whose clock changes."""
        start, zone = first_step(series.source, self._whole), series.timeline.zone
        if start is None or self.base.timezone or self._zone:
            return
        midnights = start_instant(series, start) + DAY * np.arange(self.days + 1.0)
        if len(changes := np.flatnonzero(np.diff(to_wall(midnights, zone) - midnights))):
            raise InputError(
                f"{series.who}: the clocks change on {self.label(int(changes[0]))}. Set horizon.timezone, such as "
                f'"{zone}", so that the day has its 23 or 25 hours.'
            )


@dataclass(frozen=True)
class Day:
    """One day's plan: its `horizon`, which begins with step `first` of the run."""

    calendar: Calendar
    first: int
    horizon: Horizon

    def cut(self, values: Sequence[Any]) -> list[Any]:
        """A list's entry for each step of the plan."""
        return [values[place] for place in self.calendar.places(len(values), self)]

    def column(self, source: Source, unit: str | None) -> Array:
        return self._cut(self.calendar.column(source, unit)) * source.scale

    def series(self, data: pd.Series) -> Array:
        return self._cut(self.calendar.series(data))

    def _cut(self, column: _Column) -> Array:
        if column.placed:
            return column.values[self.first : self.first + self.horizon.steps].copy()
        return column.values[list(self.calendar.places(len(column.values), self))]


def parse_date(given: DateLike, which: str) -> date:
    moment = _moment(given, f"The {which} day")
    if isinstance(moment, datetime) and moment.time() != datetime.min.time():
        raise InputError(f"The {which} day is {given}, but days run from midnight. Give the date alone.")
    return moment.date() if isinstance(moment, datetime) else moment


def _moment(given: Any, what: str) -> date:
    try:
        return parse_moment(given)
    except ValueError as error:
        raise InputError(f"{what}{' ' if str(error).startswith('is ') else ': '}{error}") from None


def parse_outages(outages: Any, calendar: Calendar) -> dict[int, float]:
    """The hours of the outage that begins with each step of the run. Each is `START/HOURS`, or that pair."""
    is_one = isinstance(outages, str) or (isinstance(outages, tuple) and len(outages) == 2 and is_number(outages[1]))
    found: dict[int, float] = {}
    for outage in [outages] if is_one else outages or ():
        try:
            start, length = outage.rsplit("/", 1) if isinstance(outage, str) else outage
            hours = float(length)
        except (TypeError, ValueError):
            example = f"{calendar.first or 2}T17:00/30"
            raise InputError(f"The outage {outage!r} is not START/HOURS. Write it as in {example}.") from None
        if not 1e-3 <= hours < inf:
            raise InputError(f"The outage {outage!r} lasts {hours:g} hours. Give a positive number.")
        step = calendar.step_at(start)
        found[step] = max(hours, found.get(step, 0.0))
    return found
