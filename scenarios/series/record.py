"""One column with the time of each row, and what to say where it has a gap or two values."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackgrid.errors import InputError
from stackgrid.scenarios.series.files import where_remedy
from stackgrid.scenarios.series.numbers import parse_number
from stackgrid.scenarios.series.roles import Roles, find_roles
from stackgrid.scenarios.series.sheet import Sheet
from stackgrid.scenarios.series.source import Source
from stackgrid.scenarios.series.timeline import Timeline, held, is_uneven, place
from stackgrid.scenarios.series.times import Times, read_times
from stackgrid.scenarios.series.values import Values, read_values
from stackgrid.scenarios.series.zones import DAY, HOUR, spell, standard_time, zone_of_notes

Rows = NDArray[np.intp]
NO_SUMMER_TIME = (
    'If its clock has no summer time, set the profile\'s timezone, such as "UTC", or "Etc/GMT-1" for UTC+1.'
)


@dataclass(frozen=True)
class Record:
    source: Source
    sheet: Sheet
    column: int
    values: Values
    roles: Roles
    times: Times | None
    line: Timeline | None
    zone: tzinfo | None  # in which the case, and so every message, tells the time
    assumed: str | None = None  # the clock on which the times were read, where the file states no zone
    doubt: str | None = None  # a warning about how the times were read

    @property
    def who(self) -> str:
        return f"{self.sheet.name}, column {self.sheet.names[self.column]!r}" if self.source.file else self.sheet.name

    @property
    def timeline(self) -> Timeline:
        assert self.line is not None
        return self.line

    @cached_property
    def sorted_rows(self) -> tuple[Rows, Rows]:
        """The rows with a time and a value, one for each time and in order; and others that contradict them."""
        assert self.line is not None
        numbers, start = self.values.numbers, self.line.start
        rows = np.flatnonzero(np.isfinite(start) & np.isfinite(numbers))
        if not len(rows):
            raise InputError(f"{self.who} holds no numbers: its first cell {self.cell(0)}. Check the column.")
        rows = rows[np.argsort(start[rows], kind="stable")]
        again = np.r_[False, np.diff(start[rows]) == 0]
        return rows[~again], rows[again & np.r_[False, np.diff(numbers[rows]) != 0]]

    def when(self, instant: float) -> str:
        assert self.line is not None
        if self.line.dated:
            return spell(instant, self.zone)
        return ("" if instant < DAY else f"day {instant // DAY + 1:.0f} ") + spell(instant, None)[11:]

    def cell(self, row: int) -> str:
        """What stands in place of a number."""
        text, line = self.sheet.columns[self.column][row], self.sheet.line(row)
        if row in self.sheet.misaligned:
            return (
                f"is in a row with fewer or more cells than the header{line}, as when a value is left out between "
                "padding, or a decimal comma is not in quotes"
            )
        if self.sheet.names[self.column] in self.sheet.conventions.missing and parse_number(text):
            return f"holds {text!r}{line}, which marks a missing value in {self.sheet.conventions.format}"
        return f"holds {text[:40]!r}{line}" if text else f"is empty{line}"

    def gap(self, when: str, row: int | None, others: int, advice: str | None = None) -> InputError:
        cause = "there is no row for that time" if row is None else f"the cell {self.cell(row)}"
        more = f" {others} more step{' has' if others == 1 else 's have'} gaps." if others else ""
        remedy = 'Correct the file, or set fill to "linear", "hold" or a number.' if self.source.file else "Fill it."
        if (
            row is None
            and self.line
            and self.line.dated
            and not self.zone
            and re.search(r"-(0[349]|10)-.. (0[0-3]|23):", when)
        ):
            remedy = f"If the clocks changed then, set timezone. Otherwise: {remedy[0].lower()}{remedy[1:]}"
        return InputError(f"{self.who} has no value at {when}: {cause}.{more} {advice or remedy}")

    def conflict(self, row: int) -> InputError:
        assert self.line is not None
        rows = np.flatnonzero(self.line.start == self.line.start[row]).tolist()
        remedy = self.labels(rows) or "Remove all but one."
        if self.line.dated and not self.line.zone and len(rows) == 2 and not self.labels(rows):
            remedy = "If the clocks went back that day, set timezone. Otherwise remove one."
        lines = f" (lines {self.sheet.lines[rows[0]]} and {self.sheet.lines[row]})" if self.sheet.lines else ""
        return InputError(f"{self.who} has {len(rows)} values for {self.when(self.line.start[row])}{lines}. {remedy}")

    def labels(self, rows: list[int]) -> str | None:
        return where_remedy(self.sheet, rows, {self.column, *self.roles.columns})


def read_record(source: Source, sheet: Sheet, column: int, case_zone: str | None, start: pd.Timestamp | None) -> Record:
    """`start` is the first step, if the case has one. The zone that a file names wins over any that is given."""
    values = read_values(sheet, column, source.decimal)
    name = source.timezone or case_zone
    given = ZoneInfo(name) if name else start.tzinfo if start is not None else None
    roles = sheet.remember(("roles", bool(given)), lambda: find_roles(sheet, bool(given)))
    if column in roles.columns and sheet.kinds[column] == "number" and len(roles.columns) == 1:
        roles = Roles()  # a series called `t` or `h`
    first = None if start is None else start.tz_localize(None).timestamp()
    day = None if first is None else first // DAY * DAY
    key = (roles, source.date_order, day)
    times = sheet.remember(key, lambda: read_times(sheet, roles, source.date_order, day))
    record = Record(source, sheet, column, values, roles, times, None, None)
    if times is None:
        return record
    if not np.isfinite(times.day + times.clock).any():
        raise InputError(f"{sheet.name} has no time that can be read in {sheet.names[roles.columns[0]]!r}.")
    ending = None if source.stamps is None else source.stamps == "end"
    conventions = sheet.conventions
    titled = (
        None if source.timezone and not source.start else sheet.remember("zone", lambda: zone_of_notes(sheet.notes))
    )
    stated = times.zone or conventions.zone or titled
    year = pd.Timestamp(np.nanmax(times.day), unit="s").year
    zone = stated or (standard_time(given, year) if given and conventions.standard_time else given)
    if zone is None and start is None and np.isfinite(times.offset).all():
        zone = timezone(timedelta(seconds=float(times.offset[0])))

    def placed(zone: tzinfo | None) -> Timeline:
        return sheet.remember((key, zone, ending, first), lambda: place(times, zone, ending, first))

    line = placed(zone)
    if times.zone and (np.abs(values.numbers[line.skipped]) > 0).any():  # CET all year, without summer time
        line = placed(standard_time(times.zone, year))
    elif given and isinstance(zone, timezone) and zone.utcoffset(None) and (times.zone or zone is titled):
        line = min(line, placed(given), key=lambda line: line.faults)  # EST, although the clock changes
    shown = start.tzinfo if start is not None and start.tzinfo else ZoneInfo(case_zone) if case_zone else line.zone
    record = replace(record, line=line, zone=shown if line.zone else None)
    if not times.dated:
        return _held_if_uneven(record, times, line)
    return record if stated or np.isfinite(times.offset).any() else _with_assumed_zone(record, line, given)


def _held_if_uneven(record: Record, times: Times, line: Timeline) -> Record:
    """Unevenly spaced rows without dates hold until the next, unless they state their ends or `fill` is to be used."""
    if np.isnan(times.period) or np.isfinite(times.end).any() or record.source.fill not in (None, "hold"):
        return record
    if not is_uneven(line):
        return record
    longer = held(line)
    stretched = np.flatnonzero(longer.end - longer.start > line.end - line.start)
    doubt = None
    if (
        0 < 2 * len(stretched) < len(line.start)
        and np.nanmedian(line.end - line.start) <= HOUR
        and not record.source.fill
    ):
        doubt = (
            f"has unevenly spaced rows, as after {record.when(line.start[stretched].min())}, so each holds until the "
            'next. Set fill = "hold" to confirm this, or add the rows that are missing.'
        )
    return replace(record, line=longer, doubt=doubt)


def _with_assumed_zone(record: Record, line: Timeline, given: tzinfo | None) -> Record:
    """The record with the clock that was assumed, and a warning where the file speaks against it."""
    conventions, doubt = record.sheet.conventions, None
    offset = line.zone.utcoffset(None) if line.zone else None
    if not conventions.standard_time:
        assumed = f"the local time of {given}" if given else "the file's own clock, which never changes"
        zeros = line.skipped.any() and (record.values.numbers[line.skipped] == 0).all()
        if zeros and line.faults > 1 and not pd.Index(line.wall).has_duplicates:
            doubt = f"has the hour that {given} skips in spring, and no repeated hour in autumn. {NO_SUMMER_TIME}"
    elif offset is None:
        assumed = "the site's standard time, without summer time"
        doubt = f"states no time zone, so its times were read as {assumed}. For the local clock, set timezone."
    else:
        assumed = f"the standard time of {given} ({line.zone}) all year"
        if conventions.longitude and 3 < (offset / timedelta(hours=1) - conventions.longitude / 15) % 24 < 22:
            doubt = (
                f"states no time zone, so its times were read as {assumed}, but its longitude is "
                f"{conventions.longitude:g}. Set the profile's timezone to the site's."
            )
    return replace(record, assumed=assumed, doubt=doubt)
