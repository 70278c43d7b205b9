"""The time that each row gives, on the file's own clock."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.series import words as w
from stackgrid.scenarios.series.dates import choose_order, from_numbers, from_parts, numbers_of, stamps_of
from stackgrid.scenarios.series.roles import Roles, column_zone, is_end
from stackgrid.scenarios.series.sheet import Sheet
from stackgrid.scenarios.series.stamps import parse_label
from stackgrid.scenarios.series.zones import DAY, HOUR, OFFSETS, PERIODS, zone_in


@dataclass(frozen=True)
class Times:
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


def read_times(sheet: Sheet, roles: Roles, order: str | None, asked: float | None) -> Times | None:
    """None for a table without times. `asked` is the midnight of the day that the case wants."""
    if not roles.columns:
        return None
    count = len(sheet.columns[0])
    unknown = np.full(count, np.nan)
    times = Times(np.zeros(count), unknown, unknown, unknown, np.zeros(count, bool))
    if roles.date is not None:
        times = _with_stamps(times, sheet, roles.date, order, asked)
    elif roles.parts:
        year, month, day = (None if at is None else numbers_of(sheet.columns[at]) for at in roles.parts)
        assert month is not None and day is not None
        if year is None:
            year = np.full(count, 2001 if asked is None else pd.Timestamp(asked, unit="s").year)
        times = replace(times, day=from_parts(year, month, day), dated=True)
    if roles.clock is not None:
        if roles.date is not None:  # a date may stand in its first row only
            given = np.arange(count) * np.array(list(map(bool, sheet.columns[roles.date])))
            times = replace(times, day=times.day[np.maximum.accumulate(given)])
        numbered = sheet.kinds[roles.clock] == "number" or any(map(parse_label, sheet.columns[roles.clock][:3]))
        times = _with_numbers(times, sheet, roles) if numbered else _with_stamps(times, sheet, roles.clock, None, None)
    else:
        times = _in_turn(replace(times, clock=np.nan_to_num(times.clock)), sheet)
    return _with_marks(times, sheet, roles)


def _with_stamps(times: Times, sheet: Sheet, at: int, order: str | None, asked: float | None) -> Times:
    if sheet.kinds[at] == "number":
        if not (found := from_numbers(numbers_of(sheet.columns[at]))):
            raise InputError(f"{sheet.name}, column {sheet.names[at]!r} mixes dates with other numbers. Correct them.")
        day, clock = np.divmod(found[0], DAY)
        offset = np.zeros(len(day)) if found[1] else times.offset
        return replace(times, day=day * DAY, clock=clock, offset=offset, dated=True)
    stamps = stamps_of(sheet.columns[at])
    clock, offset, end, repeat = map(np.asarray, stamps[3:])
    if len(set(offset[offset < 0])) > 3:  # 00:00-01:00 is an interval
        offset, end = times.offset, -offset
    times = replace(times, clock=clock, offset=offset, end=end, repeat=repeat > 0)
    if sheet.kinds[at] == "clock":
        return times
    day, order = choose_order(sheet, at, stamps, order, asked)
    return replace(times, day=day, dated=True, order=order)


def _with_numbers(times: Times, sheet: Sheet, roles: Roles) -> Times:
    """Hours or periods that are numbered from 0 or from 1, with any minutes or intervals within them."""
    assert roles.clock is not None
    cells, said = sheet.columns[roles.clock], set(w.words(sheet.names[roles.clock]))
    number, quarter, repeat = np.array([parse_label(cell) or (np.nan, np.nan, 0) for cell in cells], float).T
    number = np.where(np.isnan(number), numbers_of(cells), number)
    number[(number < 0) | (number > 1e9)] = np.nan
    times = replace(times, repeat=repeat > 0)
    distinct = np.unique(number[np.isfinite(number)])
    if not len(distinct):
        return times
    low, high = distinct[0], distinct[-1]
    if 2300 <= high <= 2400 and low <= 100 and (distinct % 100 < 60).all():  # 0030 is half past midnight
        return replace(times, clock=number // 100 * HOUR + number % 100 * 60)
    hourly = bool(said & w.HOUR - {"time"}) or sheet.kinds[roles.clock] == "clock"
    if (distinct % 1).any():  # decimal hours, or a workbook's fractions of a day
        return replace(times, clock=np.round(number * (1440 if high <= 1 else 60)) * 60)
    base = 0 if low == 0 or (said & w.START - {"hb"} and low != 1) else 1
    if not times.dated and not hourly:
        return replace(times, clock=(number - low) * HOUR, ending=False, period=np.nan)  # no more than an order
    stride = np.unique(np.diff(distinct))
    if not times.dated and len(stride) > 1 and len(distinct) < 12 and low > 1 and high < 24:
        base = 0  # the hours at which a value changes, as in 6, 9, 17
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
            f"{sheet.name}, column {sheet.names[roles.clock]!r} counts {count} periods a day, which gives them no "
            "usual length. Write the time of day instead, as 06:15."
        )
    clock = (number - base) * period
    within = quarter if roles.within is None else numbers_of(sheet.columns[roles.within])
    if period == HOUR and np.isfinite(within).any():
        if roles.within is not None and set(w.words(sheet.names[roles.within])) & w.MINUTE:
            return replace(times, clock=(number - (high == 24 and low == 1)) * HOUR + within * 60)
        if (parts := np.nanmax(within) + (np.nanmin(within) == 0)) in (2, 4, 6, 12):
            period = HOUR // int(parts)
            clock = clock + (within - np.nanmin(within)) * period
    ending = base == 0 and is_end(sheet.names[roles.clock])
    return replace(times, clock=clock - ending * period, ending=False, period=period)


def _in_turn(times: Times, sheet: Sheet) -> Times:
    """The 24 or 96 rows of a bare date are its hours or quarters, unless labels tell them apart."""
    if times.clock.any() or (np.diff(times.day) < 0).any():
        return times
    days = pd.Series(times.day).groupby(times.day)
    counts = {PERIODS.get(count) for count in days.size()}
    labels = (cells[:23] for cells, kind in zip(sheet.columns, sheet.kinds, strict=True) if kind != "number")
    if len(counts) > 1 or not (count := counts.pop()) or any(len(set(cells)) > 1 for cells in labels):
        return times
    if (days.size() != count).sum() > days.ngroups / 100 + 1:  # more than clock changes explain
        return times
    return replace(times, clock=days.cumcount().to_numpy(float) * DAY / count, ending=False, period=DAY // count)


def _with_marks(times: Times, sheet: Sheet, roles: Roles) -> Times:
    """Add what headers and further columns say of the zone, the repeated hour and the intervals' ends."""
    header = " ".join(sheet.names[at] for at in roles.columns)
    offset, repeat, end, ending = times.offset, times.repeat, times.end, times.ending
    if roles.zone is not None:
        offset = np.array([OFFSETS.get(cell, np.nan) for cell in sheet.columns[roles.zone]], float) * HOUR
    if roles.repeat is not None:
        repeat = np.array([cell.lower() in ("y", "yes", "true", "1") for cell in sheet.columns[roles.repeat]])
    if roles.end is not None and sheet.kinds[roles.end] != "number":
        end = np.asarray(stamps_of(sheet.columns[roles.end]).clock)
    zone = zone_in(header) or column_zone(sheet, roles.columns[0])
    ending = sheet.conventions.ending if ending is None else ending
    if ending is None:
        if np.isfinite(end).any() or roles.end is not None or set(w.words(header)) & w.START:
            ending = False
        elif is_end(header) or (roles.clock is None and w.fold(header) == "settlementdate"):
            ending = True
    return replace(times, offset=offset, repeat=repeat, end=end, ending=ending, zone=zone)
