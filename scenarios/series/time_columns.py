"""Which columns of a table give the time, and the time of each row on the file's own clock."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, timezone, tzinfo
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.series.headers import (
    DATE_WORDS,
    DAY_WORDS,
    END_WORDS,
    HOUR_WORDS,
    ISSUED_WORDS,
    MINUTE_WORDS,
    MONTH_WORDS,
    PERIOD_WORDS,
    START_WORDS,
    YEAR_WORDS,
    fold,
    time_words,
    words,
)
from stackgrid.scenarios.series.tables import DataTable, parse_number, sample, values_of
from stackgrid.scenarios.series.timestamps import (
    AMBIGUOUS_ZONES,
    DAY,
    HOUR,
    OFFSETS,
    ORDERS,
    PERIODS,
    Stamp,
    format_time,
    parse_label,
    parse_stamp,
    zone_in,
    zone_of_column,
)

_SERIAL_OF_1970 = 25569


def numbers_of(cells: Sequence[str]) -> Array:
    numbers = [parse_number(cell) for cell in cells]
    commas = any("," in cell and "." not in cell for cell in sample(cells))
    return values_of(numbers, "," if commas else ".")


def stamps_of(cells: Sequence[str]) -> Stamp:
    """A column of stamps, as one stamp of arrays."""
    blank = Stamp()
    fields = chain.from_iterable(parse_stamp(cell) or blank for cell in cells)
    return Stamp(*np.fromiter(fields, float).reshape(len(cells), -1).T)


def from_parts(year: Array, month: Array, day: Array) -> Array:
    """Each date's midnight in seconds since 1970, or NaN if there is no such date."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    dates = pd.DatetimeIndex(pd.to_datetime(parts.where((parts >= 1) & (parts <= 2200)), errors="coerce"))
    return np.where(dates.isna(), np.nan, dates.as_unit("s").asi8)


def from_numbers(numbers: Array) -> tuple[Array, bool] | None:
    """Seconds since 1970 for `2026032906`, a workbook's serial or Unix time, and whether they are in UTC."""
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return None
    low, high = known.min(), known.max()
    for digits in (8, 10, 12, 14):
        if 1900 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2100:
            day, clock = np.divmod(numbers, 10 ** (digits - 8))
            clock = clock * 10 ** (14 - digits)
            dates = from_parts(day // 10000, day // 100 % 100, day % 100)
            if np.isfinite(dates).sum() > 0.9 * len(known) and np.nanmax(clock) <= 240000:
                return dates + clock // 10000 * HOUR + clock // 100 % 100 * 60 + clock % 100, False
    if 20_000 <= low <= high <= 80_000:
        seconds = (numbers - _SERIAL_OF_1970) * DAY
        fine = len(known) > 1 and np.median(np.abs(np.diff(known))) * DAY < 45
        return np.round(seconds) if fine else np.round(seconds / 60) * 60, False
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= low / per_second <= high / per_second <= 4.2e9:
            return np.round(numbers / per_second), True
    return None


def choose_order(table: DataTable, at: int, stamps: Stamp, given: str | None, asked: float | None) -> tuple[Array, str]:
    """The dates of a column, and their order if it had to be chosen. Each kind of evidence may leave fewer orders."""
    readings: dict[str, Array] = dict(zip(ORDERS, map(np.asarray, stamps[:3]), strict=True))
    if all(np.array_equal(readings["dmy"], other, equal_nan=True) for other in readings.values()):
        return readings["dmy"], ""
    valid = {order: int(np.isfinite(dates).sum()) for order, dates in readings.items()}
    cells, header = table.columns[at], table.names[at].lower()
    if given:
        if valid[given] < max(valid.values()):
            row = int((np.isnan(readings[given]) & np.isfinite(readings[max(valid, key=valid.__getitem__)])).argmax())
            raise InputError(f"{table.name}: {cells[row]!r}{table.line(row)} is not {given}. Correct date_order.")
        return readings[given], given
    days = {order: np.unique(dates[np.isfinite(dates)]) for order, dates in readings.items()}
    first = next(cell for cell in cells if parse_stamp(cell))
    several = len(cells) > len(days["dmy"]) or len(cells) > 12  # twelve rows may be the first days of the months
    evidence = (
        {order for order in ORDERS if valid[order] == max(valid.values())},
        {order for order in ORDERS if re.search(r"\W?".join(f"{part}+" for part in order) + r"\b", header)},
        {"dmy"} if re.search(r"\d\. ?\d\d?\. ?\d", first) else set(),
        {order for order in ORDERS if several and len(days[order]) > 1 and np.median(np.diff(days[order])) == DAY},
        {order for order in ORDERS if asked is not None and (np.abs(days[order] - asked) <= DAY / 2).any()},
        {"dmy", "mdy"},
        {"dmy"} if asked is None and len(days["dmy"]) == 1 else set(),  # the order cannot change a value
    )
    orders = set(ORDERS)
    for allowed in evidence:
        orders = orders & allowed or orders
    one, other = min(orders), max(orders)
    if not np.array_equal(readings[one], readings[other], equal_nan=True):
        row = int((np.abs(readings[one] - readings[other]) > 0).argmax())
        either, or_else = (format_time(readings[order][row], None)[:10] for order in (one, other))
        wanted = "" if asked is None else f", and neither order gives {format_time(asked, None)[:10]} alone"
        raise InputError(
            f"{table.name}: {cells[row]!r}{table.line(row)} may be {either} or {or_else}{wanted}. "
            f'Set date_order to "{one}" or "{other}".'
        )
    return readings[one], one


@dataclass(frozen=True)
class TimeColumns:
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


def find_time_columns(table: DataTable, zoned: bool) -> TimeColumns:
    """The columns that give the time. Of several clocks, UTC is taken if the case has a zone, else the local."""
    header_words = [set(words(name)) for name in table.names]
    time_terms = [next(filter(None, map(time_words, parts)), frozenset()) for parts in table.headers]

    def of(kind: str) -> list[int]:
        only = set(table.conventions.time_columns or table.names)
        return [at for at, found in enumerate(table.kinds) if found == kind and table.names[at] in only]

    def named(vocabulary: frozenset[str], but: frozenset[str] = frozenset()) -> int | None:
        return next((at for at in of("number") if time_terms[at] & vocabulary and not time_terms[at] & but), None)

    def best(columns: list[int]) -> int | None:
        def rank(at: int) -> tuple[object, ...]:
            stamp = next(filter(None, map(parse_stamp, table.columns[at])), None)
            zone = column_zone(table, at)
            exact = isinstance(zone, timezone) or bool(stamp and stamp.offset == stamp.offset)
            marked = 2 if exact else bool(zone)
            variety = round(np.log2(len(set(table.columns[at]))))
            clock = -marked if zoned else marked, "local" not in header_words[at]
            return bool(header_words[at] & ISSUED_WORDS), -variety, is_end(table.names[at]), clock, at

        return min(columns, key=rank, default=None)

    dates = of("date") or [at for at in of("number") if _counts_dates(table, at, bool(time_terms[at]))]
    clocks = [at for at in of("clock") if time_terms[at] or _is_clock(table, at)]
    full = [at for at in dates if _has_clock(table, at) and not header_words[at] & ISSUED_WORDS]
    marks = {
        "zone": next((at for at in of("text") if _names_zones(table, at)), None),
        "repeat": next((at for at, name in enumerate(table.names) if re.search(r"(?i)repeated|dst.?flag", name)), None),
    }
    if (date := best(full)) is not None:
        return TimeColumns(date, None, None, None, _end(table, date, full), **marks)
    month, day = (
        named(MONTH_WORDS, DAY_WORDS | HOUR_WORDS),
        named(DAY_WORDS, HOUR_WORDS | YEAR_WORDS | MONTH_WORDS | {"time"}),
    )
    parts = (named(YEAR_WORDS, HOUR_WORDS | DAY_WORDS), month, day) if month is not None and day is not None else None
    date = None if parts and not of("date") else best([at for at in dates if not header_words[at] & ISSUED_WORDS])
    for at in dates:
        time_terms[at] = frozenset()
    hour, period = (
        named(HOUR_WORDS - {"time"}, MINUTE_WORDS),
        named(PERIOD_WORDS | {"time", "zeit", "uhrzeit", "sp", "q"}),
    )
    clock = next((at for at in (best(clocks), hour, period) if at is not None), None)
    if date is None and not parts and not any(table.headers[:4]) and _starts_with_date(table):
        return TimeColumns(parts=(0, 1, 2), clock=3)
    if clock is None and (date is not None or parts):
        clock = next((at for at in of("number") if at not in (date, *(parts or ())) and _cycles(table, at)), None)
    if clock is None and date is None and not parts:
        _refuse_unread(table, time_terms)
    within = next(
        (at for at in (named(MINUTE_WORDS), period) if at is not None and clock is not None and at != clock), None
    )
    end = _end(table, clock, clocks) if clock in clocks else None
    return TimeColumns(date, parts if date is None else None, clock, within, end, **marks)


def column_zone(table: DataTable, at: int) -> tzinfo | None:
    """The zone of a column of times. A bare `time` that is more than summer time away from a local one is in UTC."""
    name = table.names[at]
    if zone := zone_of_column(name, table.notes):
        return zone
    for other, header in enumerate(table.names if fold(name) in ("time", "timestamp", "datetime") else ()):
        if "local" in words(header) and not is_end(header) and table.kinds[other] == table.kinds[at] == "date":
            apart = stamps_of(sample(table.columns[other])).clock - stamps_of(sample(table.columns[at])).clock
            if (np.asarray(apart) % DAY > HOUR).any():
                return UTC
    return None


def is_end(header: str) -> bool:
    """Whether a header says that its times end their intervals."""
    header_words = set(words(header))
    return bool(
        header_words & END_WORDS or re.search(r"(?i)ending|(interval|hour|period)end|endtime|enddate", header)
    ) and not (header_words & START_WORDS)


def _end(table: DataTable, start: int | None, columns: list[int]) -> int | None:
    """The column at which the intervals end, on the same clock as `start`."""
    if start is None or is_end(table.names[start]):
        return None
    ends = [at for at in columns if is_end(table.names[at])]
    return next((at for at in ends if zone_in(table.names[at]) in (zone_in(table.names[start]), None)), None)


def _has_clock(table: DataTable, at: int) -> bool:
    cells = [*table.columns[at][:300], *sample(table.columns[at])]
    if table.kinds[at] == "number":
        found = from_numbers(numbers_of(cells))
        return bool(found and (found[0] % 86400 > 0).any())
    clocks = {stamp.clock if stamp.clock > 0 else 0 for stamp in map(parse_stamp, cells) if stamp}
    return len(clocks) > 1 or (clocks != {0} and len(set(table.columns[at])) == len(table.columns[at]))


def _names_zones(table: DataTable, at: int) -> bool:
    """Whether a column holds zone abbreviations. A price zone called WEST is not one."""
    cells, about_time = set(sample(table.columns[at])), re.search(r"(?i)time|zeit|tz|offset", table.names[at])
    return cells <= OFFSETS.keys() and bool(about_time or cells.difference(AMBIGUOUS_ZONES))


def _is_clock(table: DataTable, at: int) -> bool:
    """Whether a column whose header names no time holds times of day, and not labels such as `H1` or `3-4`."""
    cells = table.columns[at]
    return any(":" in cell for cell in sample(cells)) or len(set(cells)) >= 23


def _counts_dates(table: DataTable, at: int, named: bool) -> bool:
    """Whether numbers are dates, by their header or their equal steps. A load of 45,000 MW looks like a serial date."""
    if not named and len(set(table.columns[at][:500])) < 12:
        return False
    numbers = numbers_of(table.columns[at][:500])
    if not (found := from_numbers(numbers)):
        return False
    steps = np.diff(np.unique(found[0]))
    return named or (
        len(steps) > 10 and np.median(steps) in (60, 300, 600, 900, 1800, 3600) and np.ptp(steps[:10]) == 0
    )


def _cycles(table: DataTable, at: int) -> bool:
    """Whether a column counts the hours of a day."""
    numbers = numbers_of(table.columns[at][:23])
    return len(numbers) == 23 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _starts_with_date(table: DataTable) -> bool:
    ranges = ((1900, 2100), (1, 12), (1, 31), (0, 300))
    return len(table.columns) > 4 and all(
        low <= number <= high
        for (low, high), cells in zip(ranges, table.columns, strict=False)
        for number in numbers_of(sample(cells))
    )


def _refuse_unread(table: DataTable, time_terms: list[frozenset[str]]) -> None:
    """Raise if a column named for time cannot be read, so that its rows are not taken by position."""
    for at, cells in enumerate(table.columns):
        if time_terms[at] & (DATE_WORDS | HOUR_WORDS) and table.kinds[at] == "text" and re.search(r"\d", cells[0]):
            raise InputError(
                f"{table.name}, column {table.names[at]!r}: {cells[0]!r}{table.line(0)} is not a time that can be "
                "read. Write times as 2026-03-29 06:00."
            )


@dataclass(frozen=True)
class RowTimes:
    """One entry a row, in seconds. NaN stands where the row does not say."""

    day: Array  # midnight since 1970; zero in an undated file
    clock: Array
    offset: Array  # from UTC
    end: Array  # time of day
    repeat: NDArray[np.bool_]
    dated: bool = False
    ending: bool | None = None  # whether the times end their intervals, if the file says
    period: float = 0  # the length of a row, where rows are numbered through the day
    zone: tzinfo | None = None  # named in the header
    order: str = ""


def read_times(table: DataTable, roles: TimeColumns, order: str | None, asked: float | None) -> RowTimes | None:
    """The time of each row, or None if the table has none. `asked` is the midnight of the day that the case wants."""
    if not roles.columns:
        return None
    count = len(table.columns[0])
    unknown = np.full(count, np.nan)
    times = RowTimes(np.zeros(count), unknown, unknown, unknown, np.zeros(count, bool))
    if roles.date is not None:
        times = _with_stamps(times, table, roles.date, order, asked)
    elif roles.parts:
        year, month, day = (None if at is None else numbers_of(table.columns[at]) for at in roles.parts)
        assert month is not None and day is not None
        if year is None:
            year = np.full(count, 2001 if asked is None else pd.Timestamp(asked, unit="s").year)
        times = replace(times, day=from_parts(year, month, day), dated=True)
    if roles.clock is not None:
        if roles.date is not None:  # a date may stand in its first row only
            given = np.arange(count) * np.array(list(map(bool, table.columns[roles.date])))
            times = replace(times, day=times.day[np.maximum.accumulate(given)])
        numbered = table.kinds[roles.clock] == "number" or any(map(parse_label, table.columns[roles.clock][:3]))
        times = _with_numbers(times, table, roles) if numbered else _with_stamps(times, table, roles.clock, None, None)
    else:
        times = _with_implied_periods(replace(times, clock=np.nan_to_num(times.clock)), table)
    return _with_marks(times, table, roles)


def _with_stamps(times: RowTimes, table: DataTable, at: int, order: str | None, asked: float | None) -> RowTimes:
    if table.kinds[at] == "number":
        if not (found := from_numbers(numbers_of(table.columns[at]))):
            raise InputError(f"{table.name}, column {table.names[at]!r} mixes dates with other numbers. Correct them.")
        day, clock = np.divmod(found[0], DAY)
        offset = np.zeros(len(day)) if found[1] else times.offset
        return replace(times, day=day * DAY, clock=clock, offset=offset, dated=True)
    stamps = stamps_of(table.columns[at])
    clock, offset, end, repeat = map(np.asarray, stamps[3:])
    if len(set(offset[offset < 0])) > 3:  # 00:00-01:00 is an interval
        offset, end = times.offset, -offset
    times = replace(times, clock=clock, offset=offset, end=end, repeat=repeat > 0)
    if table.kinds[at] == "clock":
        return times
    day, order = choose_order(table, at, stamps, order, asked)
    return replace(times, day=day, dated=True, order=order)


def _with_numbers(times: RowTimes, table: DataTable, roles: TimeColumns) -> RowTimes:
    """Hours or periods that are numbered from 0 or from 1, with any minutes or intervals within them."""
    assert roles.clock is not None
    cells, header_words = table.columns[roles.clock], set(words(table.names[roles.clock]))
    number, quarter, repeat = np.array([parse_label(cell) or (np.nan, np.nan, 0) for cell in cells], float).T
    number = np.where(np.isnan(number), numbers_of(cells), number)
    number[(number < 0) | (number > (1e4 if times.dated else 1e9))] = np.nan
    times = replace(times, repeat=repeat > 0)
    distinct = np.unique(number[np.isfinite(number)])
    if not len(distinct):
        return times
    low, high = distinct[0], distinct[-1]
    if 2300 <= high <= 2400 and low <= 100 and (distinct % 100 < 60).all():  # 0030 is half past midnight
        return replace(times, clock=number // 100 * HOUR + number % 100 * 60)
    hourly = bool(header_words & HOUR_WORDS - {"time"}) or table.kinds[roles.clock] == "clock"
    if (distinct % 1).any():  # decimal hours, or a workbook's fractions of a day
        return replace(times, clock=np.round(number * (1440 if high <= 1 else 60)) * 60)
    base = 0 if low == 0 or (header_words & START_WORDS - {"hb"} and low != 1) else 1
    stride = np.unique(np.diff(distinct))
    # A few uneven hours, such as 6, 9 and 17, are the times of day at which a value changes.
    changes = not times.dated and len(stride) > 1 and len(distinct) < 12 and high < 24
    hourly |= bool(changes and "time" in header_words and np.median(np.diff(distinct)) > 1)
    if not times.dated and not hourly:
        return replace(times, clock=(number - low) * HOUR, ending=False, period=np.nan)  # no more than an order
    base = 0 if changes and low > 1 else base
    if hourly and len(distinct) > 2 and len(stride) == 1 and stride[0] > 1 and low in (0, stride[0]):
        return replace(times, clock=(number - low) * HOUR, ending=False, period=stride[0] * HOUR)
    count = int(high - base + 1)
    if not times.dated or (hourly and count <= 25):
        period = HOUR
    elif count in PERIODS:
        period = DAY // PERIODS[count]
    elif not hourly and count > 25 and len(set(times.day)) == 1:  # a single day that lacks its last periods
        period = DAY // min((usual for usual in PERIODS.values() if usual >= count), default=1440)
    else:
        raise InputError(
            f"{table.name}, column {table.names[roles.clock]!r} counts {count} periods a day, which gives them no "
            "usual length. Write the time of day instead, as 06:15."
        )
    clock = (number - base) * period
    within = quarter if roles.within is None else numbers_of(table.columns[roles.within])
    within = np.where((within >= 0) & (within <= 300), within, np.nan)
    if period == HOUR and np.isfinite(within).any():
        if roles.within is not None and set(words(table.names[roles.within])) & MINUTE_WORDS:
            return replace(times, clock=(number - (high == 24 and low == 1)) * HOUR + within * 60)
        if (parts := np.nanmax(within) + (np.nanmin(within) == 0)) in (2, 4, 6, 12):
            period = HOUR // int(parts)
            clock = clock + (within - np.nanmin(within)) * period
    ending = base == 0 and is_end(table.names[roles.clock])
    return replace(times, clock=clock - ending * period, ending=False, period=period)


def _with_implied_periods(times: RowTimes, table: DataTable) -> RowTimes:
    """The times with a date's 24 or 96 rows taken as its hours or quarters, unless labels tell them apart."""
    if times.clock.any() or (np.diff(times.day) < 0).any():
        return times
    days = pd.Series(times.day).groupby(times.day)
    counts = {PERIODS.get(count) for count in days.size()}
    labels = (cells[:23] for cells, kind in zip(table.columns, table.kinds, strict=True) if kind != "number")
    if len(counts) > 1 or not (count := counts.pop()) or any(len(set(cells)) > 1 for cells in labels):
        return times
    if (days.size() != count).sum() > days.ngroups / 100 + 1:  # more than clock changes explain
        return times
    return replace(times, clock=days.cumcount().to_numpy(float) * DAY / count, ending=False, period=DAY // count)


def _with_marks(times: RowTimes, table: DataTable, roles: TimeColumns) -> RowTimes:
    """The times with the zone, the repeated hour and the intervals' ends that headers and further columns give."""
    header = " ".join(table.names[at] for at in roles.columns)
    offset, repeat, end, ending = times.offset, times.repeat, times.end, times.ending
    if roles.zone is not None:
        offset = np.array([OFFSETS.get(cell, np.nan) for cell in table.columns[roles.zone]], float) * HOUR
    if roles.repeat is not None:
        repeat = np.array([cell.lower() in ("y", "yes", "true", "1") for cell in table.columns[roles.repeat]])
    if roles.end is not None and table.kinds[roles.end] != "number":
        end = np.asarray(stamps_of(table.columns[roles.end]).clock)
    zone = zone_in(header) or column_zone(table, roles.columns[0])
    ending = table.conventions.ending if ending is None else ending
    if ending is None:
        if np.isfinite(end).any() or roles.end is not None or set(words(header)) & START_WORDS:
            ending = False
        elif is_end(header) or (roles.clock is None and fold(header) == "settlementdate"):
            ending = True
        elif "local" in words(header) and table.kinds.count("date") > 1:  # days of UTC start at 01:00 in other zones
            ending = False
    return replace(times, offset=offset, repeat=repeat, end=end, ending=ending, zone=zone)
