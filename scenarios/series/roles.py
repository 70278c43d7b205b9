"""Which columns tell the time, judged by their cells and, for bare numbers, by their headers."""

import re
from dataclasses import dataclass
from datetime import UTC, timezone, tzinfo

import numpy as np

from stackgrid.errors import InputError
from stackgrid.scenarios.series import words as w
from stackgrid.scenarios.series.dates import from_numbers, numbers_of, stamps_of
from stackgrid.scenarios.series.sheet import Sheet, sample
from stackgrid.scenarios.series.stamps import parse_stamp
from stackgrid.scenarios.series.zones import ALSO_WORDS, DAY, HOUR, OFFSETS, zone_in, zone_of_column


@dataclass(frozen=True)
class Roles:
    """Columns by their place in the table. `date` may hold the time of day too."""

    date: int | None = None
    parts: tuple[int | None, int, int] | None = None  # year, month and day
    clock: int | None = None  # times of day, or numbered hours or periods
    within: int | None = None  # minutes, or numbered intervals of the hour
    end: int | None = None
    zone: int | None = None
    repeat: int | None = None  # flags the second pass of the repeated hour

    @property
    def columns(self) -> list[int]:
        return [at for at in (self.date, *(self.parts or ()), self.clock, self.within) if at is not None]


def find_roles(sheet: Sheet, zoned: bool) -> Roles:
    """Of several clocks, one that names its zone is taken if the case has a zone, and the local one if not."""
    said = [set(w.words(name)) for name in sheet.names]
    timely = [next(filter(None, map(w.time_words, parts)), frozenset()) for parts in sheet.headers]

    def of(kind: str) -> list[int]:
        only = sheet.conventions.time_columns or sheet.names
        return [at for at, found in enumerate(sheet.kinds) if found == kind and sheet.names[at] in only]

    def named(vocabulary: frozenset[str], but: frozenset[str] = frozenset()) -> int | None:
        return next((at for at in of("number") if timely[at] & vocabulary and not timely[at] & but), None)

    def best(columns: list[int]) -> int | None:
        def rank(at: int) -> tuple[object, ...]:
            stamp = next(filter(None, map(parse_stamp, sheet.columns[at])), None)
            zone = column_zone(sheet, at)
            exact = isinstance(zone, timezone) or bool(stamp and stamp.offset == stamp.offset)
            marked = 2 if exact else bool(zone)
            variety = round(np.log2(len(set(sheet.columns[at]))))
            clock = -marked if zoned else marked, "local" not in said[at]
            return bool(said[at] & w.ISSUED), -variety, is_end(sheet.names[at]), clock, at

        return min(columns, key=rank, default=None)

    dates = of("date") or [at for at in of("number") if _counts_dates(sheet, at, bool(timely[at]))]
    clocks = [at for at in of("clock") if timely[at] or _is_clock(sheet, at)]
    full = [at for at in dates if _has_clock(sheet, at) and not said[at] & w.ISSUED]
    marks = {
        "zone": next((at for at in of("text") if _names_zones(sheet, at)), None),
        "repeat": next((at for at, name in enumerate(sheet.names) if re.search(r"(?i)repeated|dst.?flag", name)), None),
    }
    if (date := best(full)) is not None:
        return Roles(date, None, None, None, _end(sheet, date, full), **marks)
    month, day = named(w.MONTH, w.DAY | w.HOUR), named(w.DAY, w.HOUR | w.YEAR | w.MONTH | {"time"})
    parts = (named(w.YEAR, w.HOUR | w.DAY), month, day) if month is not None and day is not None else None
    date = None if parts and not of("date") else best([at for at in dates if not said[at] & w.ISSUED])
    for at in dates:
        timely[at] = frozenset()
    hour, period = named(w.HOUR - {"time"}, w.MINUTE), named(w.PERIOD | {"time", "zeit", "uhrzeit", "sp", "q"})
    clock = next((at for at in (best(clocks), hour, period) if at is not None), None)
    if date is None and not parts and not any(sheet.headers[:4]) and _starts_with_date(sheet):
        return Roles(parts=(0, 1, 2), clock=3)
    if clock is None and (date is not None or parts):
        clock = next((at for at in of("number") if at not in (date, *(parts or ())) and _cycles(sheet, at)), None)
    if clock is None and date is None and not parts:
        _refuse_unread(sheet, timely)
    within = next(
        (at for at in (named(w.MINUTE), period) if at is not None and clock is not None and at != clock), None
    )
    end = _end(sheet, clock, clocks) if clock in clocks else None
    return Roles(date, parts if date is None else None, clock, within, end, **marks)


def column_zone(sheet: Sheet, at: int) -> tzinfo | None:
    """The zone of a column of times. A bare `time` that is more than summer time away from a local one is in UTC."""
    name = sheet.names[at]
    if zone := zone_of_column(name, sheet.notes):
        return zone
    for other, header in enumerate(sheet.names if w.fold(name) in ("time", "timestamp", "datetime") else ()):
        if "local" in w.words(header) and not is_end(header) and sheet.kinds[other] == sheet.kinds[at] == "date":
            apart = stamps_of(sample(sheet.columns[other])).clock - stamps_of(sample(sheet.columns[at])).clock
            if (np.asarray(apart) % DAY > HOUR).any():
                return UTC
    return None


def is_end(header: str) -> bool:
    said = set(w.words(header))
    return bool(said & w.END or re.search(r"(?i)ending|(interval|hour|period)end|endtime|enddate", header)) and not (
        said & w.START
    )


def _end(sheet: Sheet, start: int | None, columns: list[int]) -> int | None:
    """The column at which the intervals end, on the same clock as `start`."""
    if start is None or is_end(sheet.names[start]):
        return None
    ends = [at for at in columns if is_end(sheet.names[at])]
    return next((at for at in ends if zone_in(sheet.names[at]) in (zone_in(sheet.names[start]), None)), None)


def _has_clock(sheet: Sheet, at: int) -> bool:
    cells = [*sheet.columns[at][:300], *sample(sheet.columns[at])]
    if sheet.kinds[at] == "number":
        found = from_numbers(numbers_of(cells))
        return bool(found and (found[0] % 86400 > 0).any())
    clocks = {stamp.clock if stamp.clock > 0 else 0 for stamp in map(parse_stamp, cells) if stamp}
    return len(clocks) > 1 or (clocks != {0} and len(set(sheet.columns[at])) == len(sheet.columns[at]))


def _names_zones(sheet: Sheet, at: int) -> bool:
    """A price zone called WEST is no time zone."""
    cells, about_time = set(sample(sheet.columns[at])), re.search(r"(?i)time|zeit|tz|offset", sheet.names[at])
    return cells <= OFFSETS.keys() and bool(about_time or cells.difference(ALSO_WORDS))


def _is_clock(sheet: Sheet, at: int) -> bool:
    """Whether a column with no telling header holds times of day, and not labels such as `H1` or `3-4`."""
    cells = sheet.columns[at]
    return any(":" in cell for cell in sample(cells)) or len(set(cells)) >= 23


def _counts_dates(sheet: Sheet, at: int, timely: bool) -> bool:
    """A load of 45,000 MW looks like a serial date, but does not rise in equal steps."""
    numbers = numbers_of(sheet.columns[at][:500])
    if not (found := from_numbers(numbers)):
        return False
    steps = np.diff(np.unique(found[0]))
    return timely or (
        len(steps) > 10 and np.median(steps) in (60, 300, 600, 900, 1800, 3600) and np.ptp(steps[:10]) == 0
    )


def _cycles(sheet: Sheet, at: int) -> bool:
    numbers = numbers_of(sheet.columns[at][:23])
    return len(numbers) == 23 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _starts_with_date(sheet: Sheet) -> bool:
    ranges = ((1900, 2100), (1, 12), (1, 31), (0, 300))
    return len(sheet.columns) > 4 and all(
        low <= number <= high
        for (low, high), cells in zip(ranges, sheet.columns, strict=False)
        for number in numbers_of(sample(cells))
    )


def _refuse_unread(sheet: Sheet, timely: list[frozenset[str]]) -> None:
    """Rows whose times cannot be read must not pass for rows that have none."""
    for at, cells in enumerate(sheet.columns):
        if timely[at] & (w.DATE | w.HOUR) and sheet.kinds[at] == "text" and re.search(r"\d", cells[0]):
            raise InputError(
                f"{sheet.name}, column {sheet.names[at]!r}: {cells[0]!r}{sheet.line(0)} is not a time that can be "
                "read. Write times as 2026-03-29 06:00."
            )
