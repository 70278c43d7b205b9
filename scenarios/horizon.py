"""The steps of a case, and the times of day that they stand for."""

from collections.abc import Iterable
from datetime import date, datetime, timedelta
from difflib import get_close_matches
from itertools import groupby
from typing import Annotated, Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from stackgrid.errors import listing
from stackgrid.scenarios.table import Parsed, Table

MAX_STEPS = 35_136  # a leap year of quarter hours
MAX_YEARS = 50
_MOST_SPANS = 6
_YEARS = range(1900, 2201)  # with MAX_YEARS, within what pandas counts in nanoseconds


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError, RecursionError):
        zones = sorted(available_timezones())
        cities = [zone for zone in zones if name.lower() in (zone.lower(), zone.rpartition("/")[2].lower())]
        nearest = cities or get_close_matches(name, zones, n=1)
        advice = f"Did you mean {nearest[0]!r}?" if nearest else "Name one as in 'Europe/Berlin' or 'UTC'."
        raise ValueError(f"{name!r:.80} is not a time zone. {advice}") from None
    return name


def parse_moment(value: Any) -> date:
    try:
        moment = value if isinstance(value, date) else (date if len(value) <= 10 else datetime).fromisoformat(value)
    except (TypeError, ValueError):
        shown = repr(value) if isinstance(value, str) else value
        raise ValueError(f"{shown} is not a date. Write it as 2026-03-29 or 2026-03-29T06:00:00.") from None
    if moment.year not in _YEARS:
        raise ValueError(f"is {moment}, but must lie in the years {_YEARS[0]} to {_YEARS[-1]}.")
    return moment


Timezone = Annotated[str, AfterValidator(_zone)]
Moment = Annotated[datetime | date, BeforeValidator(parse_moment)]


def localise(moment: date, timezone: str | None) -> pd.Timestamp:
    """The instant of a date or date-time on the clock of `timezone`. It is naive where neither gives a zone."""
    stamp = pd.Timestamp(moment)
    if timezone is None:
        return stamp
    if stamp.tzinfo:
        return stamp.tz_convert(timezone)
    return stamp.tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")


class BillingPeriod(NamedTuple):
    """Steps that are billed together. A charge or a limit that is stated for one day counts `share` times in them."""

    steps: range
    share: float


class Horizon(Table):
    """The steps that are planned. Give `steps`, a `start`, or both.

    Examples:
        >>> horizon = stackgrid.Horizon(start="2026-06-01", timezone="Europe/Berlin", step_hours=0.25)
    """

    steps: int = Field(default=0, ge=0, le=MAX_STEPS)
    """Number of steps. With a `start` date it may be left out, for that local day of 23, 24 or 25 hours."""
    step_hours: float = Field(default=1.0, ge=1 / 3600, le=8784)
    """Length of a step, in hours."""
    start: Parsed[Moment | None] = None
    """Date or date-time of the first step. Dated files are cut to it."""
    timezone: Timezone | None = None
    """Zone of `start`, and of files whose times name none, such as `Europe/Berlin`."""
    committed_steps: SkipJsonSchema[int | None] = Field(default=None, ge=1)
    """Set by `simulate`: the steps of the day that is carried out. Any others are look-ahead, and more days follow."""
    is_look_ahead: SkipJsonSchema[bool | None] = None
    """Set by `simulate`: all the steps are look-ahead, and count pro rata to a day of `committed_steps`."""

    @model_validator(mode="after")
    def _count_steps(self) -> "Horizon":
        if self.steps * self.step_hours > MAX_YEARS * 8766:
            raise ValueError(f"spans more than {MAX_YEARS} years. Lower steps, or step_hours, which is in hours.")
        if (self.committed_steps or 0) > self.steps and not self.is_look_ahead:
            raise ValueError("committed_steps is above steps. Remove it: `simulate` sets it.")
        if self.steps:
            return self
        if self.start is None:
            raise ValueError("give steps (at least 1), or a start date for one local day.")
        day = localise(self.start + timedelta(days=1), self.timezone) - localise(self.start, self.timezone)
        hours = day / timedelta(hours=1)
        steps = round(hours / self.step_hours)
        if abs(steps * self.step_hours - hours) > 1e-3 or steps > MAX_STEPS:
            raise ValueError(
                f"{self.start} has {hours:g} hours, which steps of {self.step_hours:g} h do not fill. "
                "Change step_hours, or give steps."
            )
        self.__dict__["steps"] = steps
        return self

    @property
    def billing_periods(self) -> list[BillingPeriod]:
        """The whole horizon, or the committed day and then the look-ahead, which counts pro rata."""
        day = self.committed_steps or self.steps
        if day == self.steps or self.is_look_ahead:
            return [BillingPeriod(range(self.steps), self.steps / day)]
        usual = 24 / self.step_hours if self.start else day
        return [BillingPeriod(range(day), 1.0), BillingPeriod(range(day, self.steps), (self.steps - day) / usual)]

    def edges(self) -> pd.DatetimeIndex:
        """The start of every step and the end of the last. Without `start`, they begin on an arbitrary midnight."""
        return self._edges(range(self.steps + 1))

    def _edges(self, steps: Iterable[int]) -> pd.DatetimeIndex:
        first = localise(self.start, self.timezone) if self.start else pd.Timestamp("2001-01-01")
        return first + pd.to_timedelta([round(t * self.step_hours * 3600) for t in steps], unit="s")

    def clock(self) -> list[float]:
        """The hour of the day at which each step starts."""
        if self.start is None:
            day = self.committed_steps or self.steps
            return [round(t % day * self.step_hours, 9) % 24 for t in range(self.steps)]
        return [edge.hour + edge.minute / 60 + edge.second / 3600 for edge in self.edges()[:-1]]

    def label(self, step: int) -> str:
        """When a step starts, as `07:00`, with the day where the horizon has several. `steps` gives the end."""
        first, edge, end = self._edges([0, step, self.steps])
        day = (edge.date() - first.date()).days
        if end - first > timedelta(hours=25):
            return f"day {day + 1} {edge:%H:%M}"
        return "24:00" if day and f"{edge:%H:%M}" == "00:00" else f"{edge:%H:%M}"

    def spans(self, steps: Iterable[int]) -> str:
        """Steps in words: `02:00–05:00 and 18:00–19:00`."""
        runs = [[t for _, t in run] for _, run in groupby(enumerate(sorted(set(steps))), lambda at: at[1] - at[0])]
        named = [self._span(run[0], run[-1] + 1) for run in runs[:_MOST_SPANS]]
        return listing([*named, *runs[_MOST_SPANS:]], most=_MOST_SPANS)

    def _span(self, start: int, end: int) -> str:
        first, last = self.label(start), self.label(end)
        return f"{first}–{last.removeprefix(first[:-5])}"  # the day is said once
