"""One column with the time of each row, and what to say where it has a gap or two values."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackgrid.errors import InputError
from stackgrid.scenarios.series.files import where_remedy
from stackgrid.scenarios.series.roles import Roles, find_roles
from stackgrid.scenarios.series.sheet import Sheet
from stackgrid.scenarios.series.source import Source
from stackgrid.scenarios.series.timeline import Timeline, place
from stackgrid.scenarios.series.times import Times, read_times
from stackgrid.scenarios.series.values import Values, read_values
from stackgrid.scenarios.series.zones import DAY, spell, zone_of_notes

Rows = NDArray[np.intp]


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

    @property
    def who(self) -> str:
        return f"{self.sheet.name}, column {self.sheet.names[self.column]!r}" if self.source.file else self.sheet.name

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
        if row in self.sheet.overfull:
            return f"is in a row with more cells than the header{line}, as when a decimal comma is not in quotes"
        return f"holds {text[:40]!r}{line}" if text else f"is empty{line}"

    def gap(self, when: str, row: int | None, others: int) -> InputError:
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
        return InputError(f"{self.who} has no value at {when}: {cause}.{more} {remedy}")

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
    titled = None if source.timezone else sheet.remember("zone", lambda: zone_of_notes(sheet.notes))
    zone = times.zone or titled or given
    if zone is None and start is None and np.isfinite(times.offset).all():
        zone = timezone(timedelta(seconds=float(times.offset[0])))
    ending = None if source.stamps is None else source.stamps == "end"

    def placed(zone: tzinfo | None) -> Timeline:
        return sheet.remember((key, zone, ending, first), lambda: place(times, zone, ending, first))

    line = placed(zone)
    if times.zone and (np.abs(values.numbers[line.skipped]) > 0).any():  # CET all year, without summer time
        winter = pd.Timestamp("2020-01-01", tz=UTC).tz_convert(times.zone)
        line = placed(timezone(winter.utcoffset() - winter.dst()))
    elif given and isinstance(zone, timezone) and zone.utcoffset(None):  # EST, although the clock changes
        line = min(line, placed(given), key=lambda line: line.faults)
    shown = start.tzinfo if start is not None and start.tzinfo else ZoneInfo(case_zone) if case_zone else line.zone
    return replace(record, line=line, zone=shown if line.zone else None)
