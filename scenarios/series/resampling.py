"""A time series as one mean a step: cut to the horizon, read by position, or repeated."""

from collections.abc import Callable
from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.horizon import Horizon, localise
from stackgrid.scenarios.series.columns import NO_SUMMER_TIME, Rows, Source, TimeSeries
from stackgrid.scenarios.series.headers import WEEKDAYS, fold
from stackgrid.scenarios.series.time_columns import from_parts
from stackgrid.scenarios.series.timeline import Timeline, snap_to_hour
from stackgrid.scenarios.series.timestamps import DAY, HOUR, format_time, to_instants, to_wall

WEEK = 7 * DAY
_MAX_REPEATED_ROWS = 10_000_000
_ROWS_A_DAY = (24, 48, 96, 288)


class RowIntervals(NamedTuple):
    """Rows of a file laid out in time, in order. A row appears once each time that it is repeated."""

    rows: Rows
    start: Array
    end: Array

    def where(self, kept: NDArray[np.bool_]) -> "RowIntervals":
        return RowIntervals(self.rows[kept], self.start[kept], self.end[kept])


def _step_offsets(steps: int, hours: float) -> Array:
    """Seconds from the first step's start to each edge."""
    return np.round(np.arange(steps + 1, dtype=np.float64) * (hours * 3600)).astype(np.float64)


def interval_means(
    start: Array, end: Array, values: Array, edges: Array, fill: str | float | None
) -> tuple[Array, Array]:
    """The mean of each step, and the times at which a gap begins. A step with a gap is NaN.

    The intervals are sorted, do not overlap, and all have a value.
    """
    first, last = np.searchsorted(end, edges[0], "right"), np.searchsorted(start, edges[-1])
    cuts = np.unique(np.clip(np.concatenate([edges, start[first:last], end[first:last]]), edges[0], edges[-1]))
    times, lengths = cuts[:-1], np.diff(cuts)
    before = np.maximum(np.searchsorted(start, times, "right") - 1, 0)
    covered = (start[before] <= times) & (times < end[before])
    if fill == "linear":
        filling = np.interp(times + lengths / 2, (start + end) / 2, values)
    else:
        filling = values[before] if fill == "hold" else np.full(len(times), np.nan if fill is None else fill)
    pieces = np.where(covered, values[before], filling)
    step = np.searchsorted(edges, times, "right") - 1
    means = np.bincount(step, pieces * (lengths / np.diff(edges)[step]), len(edges) - 1)
    return np.asarray(means + 0.0, float), times[np.isnan(pieces)]


def _resample(series: TimeSeries, intervals: RowIntervals, edges: Array, when: Callable[[float], str]) -> Array:
    """The mean of each step. A gap is an error, or with `fill` a warning if gaps are most of the horizon."""
    numbers = series.values.numbers[intervals.rows]
    known = np.isfinite(numbers)
    start, end = intervals.start[known], intervals.end[known]
    if not known.any():
        raise series.no_numbers()
    means, gaps = interval_means(start, end, numbers[known], edges, series.source.fill)
    filled = 1 - (np.clip(end, *edges[[0, -1]]) - np.clip(start, *edges[[0, -1]])).sum() / np.ptp(edges)
    if len(gaps):
        at = intervals.rows[~known & (intervals.start <= gaps[0]) & (gaps[0] < intervals.end)]
        outside = not intervals.start.min() <= gaps[0] < intervals.end.max()
        advice = _repeat_advice(series) if outside and filled > 1 / 4 else None
        raise series.gap(when(gaps[0]), int(at[0]) if len(at) else None, int(np.isnan(means).sum()) - 1, advice)
    if filled > 1 / 2 + 1e-9:
        warn(
            f"{series.who} has no values for {filled:.0%} of the horizon, which fill makes up. "
            + (_repeat_advice(series) or "Check the horizon, or set repeat = true for a file of one day or week.")
        )
    return means


def _row_intervals(series: TimeSeries) -> RowIntervals:
    """The rows at their own times: one for each time that has a value, and those that have none."""
    timeline = series.timeline
    empty = np.flatnonzero(np.isfinite(timeline.start) & np.isnan(series.values.numbers))
    rows = np.concatenate([series.sorted_rows[0], empty])
    rows = rows[np.argsort(timeline.start[rows], kind="stable")]
    return RowIntervals(rows, timeline.start[rows], timeline.end[rows])


def _repeat_advice(series: TimeSeries) -> str | None:
    """The advice to set `repeat`, if the file holds one day or week."""
    if series.source.repeat or not series.source.file or not (period := period_of(series)):
        return None
    return f"The file holds one {'day' if period == DAY else 'week'}: set repeat = true to use it for every one."


def period_of(series: TimeSeries) -> int | None:
    """`DAY` or `WEEK`, if the rows span one. A closing row at the start of the next is allowed."""
    if not series.timed:
        count = len(series.values.numbers)
        return DAY if count in _ROWS_A_DAY else WEEK if count / 7 in (1, *_ROWS_A_DAY) else None
    starts = to_wall(series.timeline.start, series.timeline.zone)
    span, daily = (
        np.nanmax(starts) - np.nanmin(starts),
        np.nanmin(series.timeline.end - series.timeline.start) >= DAY - HOUR,
    )
    return next((period for period in (DAY, WEEK) if period - DAY <= span <= period - daily), None)


def first_step(source: Source, horizon: Horizon) -> pd.Timestamp | None:
    """The time in the file at which the first step begins, if the profile or the horizon has a start."""
    if source.start:
        return localise(source.start, source.timezone or horizon.timezone)
    return localise(horizon.start, horizon.timezone or source.timezone) if horizon.start else None


def fit_to_horizon(series: TimeSeries, horizon: Horizon) -> Array:
    """One value a step, in the file's unit."""
    if series.source.repeat:
        return _fit_repeated(series, horizon)
    if not series.timed or not series.timeline.dated:
        return _fit_undated(series, horizon)
    offsets = _step_offsets(horizon.steps, horizon.step_hours)
    start = first_step(series.source, horizon)
    if start is None:
        series = _spanning_horizon(series, horizon)
    else:
        origin = np.nan if series.table.conventions.whole_hours else start_instant(series, start)
        series = replace(series, intervals=snap_to_hour(series.timeline, origin))
    timeline, (rows, conflicts) = series.timeline, series.sorted_rows
    edges = (np.nanmin(timeline.start) if start is None else start_instant(series, start)) + offsets
    inside = (timeline.end > edges[0]) & (timeline.start < edges[-1])
    if inside[conflicts].any():
        raise series.conflict(conflicts[inside[conflicts]][0])
    yearless = series.roles.parts is not None and series.roles.parts[0] is None
    if start is not None and (yearless or (inside.any() and _is_typical_year(timeline))):
        check_clock(series, edges, own_clock=not start.tzinfo)
        return _repeat_by_date(series, edges)
    if not inside.any():
        raise InputError(_no_rows_message(series, edges[0]))
    if not inside[rows].any():
        row = int(np.where(inside, timeline.start, np.inf).argmin())
        raise InputError(
            f"{series.who} has no value from {series.when(edges[0])} to {series.when(edges[-1])}: the first cell "
            f"{series.cell(row)}. Choose another column or start."
        )
    check_clock(series, edges, own_clock=start is not None and start.tzinfo is None)
    return _resample(series, _row_intervals(series), edges, series.when)


def _fit_repeated(series: TimeSeries, horizon: Horizon) -> Array:
    """Step means under `repeat`."""
    offsets, start = _step_offsets(horizon.steps, horizon.step_hours), first_step(series.source, horizon)
    count, timed = len(series.values.numbers), series.timed
    series = split_repeated_hours(series) if timed else series
    period, in_steps = period_of(series), round(count * horizon.step_hours * HOUR)
    if in_steps in (DAY, WEEK) and not (timed and (period or series.timeline.dated)):
        period, timed = in_steps, False
    if period:
        series = series if timed else with_even_rows(series, period / count)
        _refuse_conflicts(series)
        return _repeat_by_clock(series, period, start, offsets)
    if not timed:
        raise InputError(
            f"{series.who} has {count} rows and no times, which are not one day or week to repeat. Add times."
        )
    timeline = series.timeline
    first, last = np.nanmin(timeline.start), np.nanmax(timeline.end)
    if not timeline.dated or not (_is_typical_year(timeline) or 365 * DAY <= last - first <= 367 * DAY):
        raise InputError(
            f"{series.who} runs from {series.when(first)} to {series.when(last)}, but repeat needs one day, week or "
            "year. Cut the file to one, or leave repeat out."
        )
    _refuse_conflicts(series)
    return _repeat_by_date(
        series, offsets + start_instant(series, pd.Timestamp("2001-01-01") if start is None else start)
    )


def _is_typical_year(timeline: Timeline) -> bool:
    """Whether each month occurs once, and they are taken from different years."""
    months = np.unique(
        timeline.wall[np.isfinite(timeline.start)].astype("datetime64[s]").astype("datetime64[M]").astype(int)
    )
    return len(set(months % 12)) == len(months) and bool(np.ptp(months) >= max(len(months), 11))


def start_instant(series: TimeSeries, start: pd.Timestamp) -> float:
    """`start` in the timeline's seconds. A start without a zone is on the file's own clock."""
    if start.tzinfo:
        return float(start.timestamp())
    return float(np.nanmin(to_instants(start.timestamp() + np.array([0.0, HOUR]), series.timeline.zone)))


def check_clock(series: TimeSeries, edges: Array, own_clock: bool = False) -> None:
    """Warn, or raise, if the rows contradict the clock on which they were read."""
    timeline = series.timeline
    span = to_wall(edges[[0, -1]], timeline.zone)
    if own_clock and np.ptp(span) != edges[-1] - edges[0]:
        raise InputError(
            f"{series.who}: the clocks change between {series.when(edges[0])} and {series.when(edges[-1])}. "
            f'Set timezone, such as "{timeline.zone}", so that the day has its 23 or 25 hours.'
        )
    if len(impossible := timeline.wall[timeline.skipped & (np.abs(series.values.numbers) > 0)]):
        inside = impossible[(span[0] <= impossible) & (impossible < span[1])]
        when = format_time((*inside, *impossible)[0], None)
        message = f"{series.who} has a value at {when}, a time that {timeline.zone} skips. {NO_SUMMER_TIME}"
        if len(inside):
            raise InputError(message)
        warn(message)
    if (unordered := timeline.unordered & (timeline.start >= edges[0]) & (timeline.start < edges[-1])).any():
        when = series.when(timeline.start[unordered].min())
        warn(f"{series.who} is not sorted, and repeats {when} with no offset. The upper row was taken as the earlier.")
    if timeline.closed:
        warn(
            f"{series.who} is not sorted, and its times end their intervals. Each date's 00:00 was read as 24:00, "
            "which makes whole days. If it ends the day before, sort the rows by time."
        )
    if timeline.guessed:
        warn(
            f"{series.who} starts one row after midnight and ends at midnight, so each time was read as the end of "
            'its interval. Set stamps = "end" to confirm this, or "start".'
        )


def _spanning_horizon(series: TimeSeries, horizon: Horizon) -> TimeSeries:
    """The series, checked to be as long as a horizon without a start. A closing row at its end is allowed."""
    timeline = snap_to_hour(series.timeline)
    wanted = round(horizon.steps * horizon.step_hours * HOUR)
    dates = pd.to_datetime(timeline.wall, unit="s")
    if wanted == 365 * DAY and dates.year.nunique() > 2 and (dates.year * 12 + dates.month).nunique() == 12:
        start = from_parts(np.full(len(dates), 2001), dates.month, dates.day) + timeline.wall % DAY  # a typical year
        timeline = replace(timeline, start=start, end=start + timeline.end - timeline.start, wall=start, zone=None)
    series = replace(series, intervals=timeline)
    first = np.nanmin(timeline.start)
    if np.nanmax(timeline.start) > first + wanted or (np.nanmax(timeline.end) > first + wanted + DAY):
        raise InputError(
            f"{series.who} runs from {series.when(first)} to {series.when(np.nanmax(timeline.end))}, but the "
            f"horizon has {wanted / HOUR:g} hours and no start. Set start to a day, such as {series.when(first)[:10]}."
        )
    late = to_wall(np.array([first]), series.zone)[0] % DAY
    if late and np.nanmax(timeline.end) - first == wanted - late:  # it is the first rows that are missing
        raise series.gap(series.when(first - late), None, 0)
    return series


def _fit_undated(series: TimeSeries, horizon: Horizon) -> Array:
    """Step means of a series without dates: by position, by time of day, or from its first row on."""
    if not series.timed:
        return _by_position(series, horizon)
    count, timeline = len(series.values.numbers), series.timeline
    clock = np.round(np.array(horizon.clock()) * HOUR)
    if count == horizon.steps and np.array_equal(timeline.start % DAY, clock):
        return _by_position(replace(series, intervals=None), horizon)
    series = split_repeated_hours(series)
    timeline = series.timeline
    offsets = _step_offsets(horizon.steps, horizon.step_hours)
    _refuse_conflicts(series)
    first, last = np.nanmin(timeline.start), np.nanmax(timeline.end)
    closed = (
        first == 0 and np.nanmax(timeline.start) == DAY and not (series.times and series.times.period)
    )  # by a 24:00
    one_day = closed or np.nanmax(timeline.start) - first < DAY
    if count == horizon.steps and last - first != offsets[-1] and series.times and series.times.period:
        if last - first == DAY:
            warn(
                f"{series.who} numbers the hours of a day, but each of its {count} rows was taken as a step of "
                f"{horizon.step_hours:g} h. For the whole day, set steps = {24 / horizon.step_hours:g}."
            )
        return _by_position(series, horizon)
    exact = first == clock[0] == 0 and last == offsets[-1]
    if one_day and not exact and offsets[-1] <= DAY + HOUR and (horizon.start or offsets[-1] <= DAY):
        if len(jumps := np.flatnonzero((np.diff(clock) - np.diff(offsets[:-1])) % DAY) + 1):
            warn(
                f"{series.who} gives a day of 24 hours, but the clocks change at {horizon.label(int(jumps[0]))}. "
                "Each step takes the value of its time of day."
            )
        return _repeat_by_clock(
            series, DAY, localise(horizon.start, horizon.timezone) if horizon.start else None, offsets
        )
    if np.nanmax(timeline.start) >= offsets[-1]:
        raise InputError(
            f"{series.who} has {count} rows for {last / HOUR:g} hours, but the horizon has {offsets[-1] / HOUR:g}. "
            + (series.labels([0, count - 1]) or "Change the horizon's steps, or cut the file to it.")
        )
    return _resample(series, _row_intervals(series), offsets, series.when)


def _refuse_conflicts(series: TimeSeries) -> None:
    if len(conflicts := series.sorted_rows[1]):
        raise series.conflict(conflicts[0])


def split_repeated_hours(series: TimeSeries) -> TimeSeries:
    """The series with an hour that is numbered n times in a row split into n equal parts."""
    timeline = snap_to_hour(series.timeline)
    count = len(timeline.start)
    times = count // len(np.unique(timeline.start))
    repeated = times > 1 and np.array_equal(timeline.start, np.repeat(np.unique(timeline.start), times))
    if repeated and series.times and series.times.period == HOUR and not _labelled(series, times):
        start = timeline.start + np.arange(count) % times * HOUR / times
        timeline = replace(timeline, start=start, end=start + HOUR / times)
    return replace(series, intervals=timeline)


def _labelled(series: TimeSeries, times: int) -> bool:
    table = series.table
    return any(
        len(set(cells[:times])) > 1 for cells, kind in zip(table.columns, table.kinds, strict=True) if kind == "text"
    )


def _repeat_by_clock(series: TimeSeries, period: int, start: pd.Timestamp | None, offsets: Array) -> Array:
    """Step means of a day or week that repeats by the local clock, which skips or doubles an hour as it changes."""
    dated, source = series.timeline.dated, series.source
    own_zone = ZoneInfo(source.timezone) if source.timezone and source.repeat else None
    zone = (own_zone or start.tzinfo) if start is not None and start.tzinfo else None
    cycle = _on_wall_clock(series, period, own_zone or series.zone)
    midnight = cycle.start[0] // DAY * DAY
    edges = offsets + (midnight if start is None else start.timestamp())
    anchor = 0 if dated or start is None else _first_weekday(series)
    _check_size(series, len(cycle.rows) * (offsets[-1] / period + 3))
    parts = []
    for low, high, utc_offset in _clock_spans(edges[0] - period, edges[-1] + period, zone):
        first, last = (np.array([low, high]) + utc_offset - anchor - cycle.start[0]) // period
        shifts = np.arange(first, last + 1) * period + anchor - utc_offset
        begins, ends = (np.add.outer(shifts, times).ravel().clip(low, high) for times in (cycle.start, cycle.end))
        parts.append(RowIntervals(np.tile(cycle.rows, len(shifts)), begins, ends).where(ends > begins))

    def when(instant: float) -> str:
        wall = midnight + (to_wall(np.array([instant]), zone)[0] - anchor - midnight) % period
        return format_time(wall, None) if dated else series.when(wall)

    return _resample(series, RowIntervals._make(map(np.concatenate, zip(*parts, strict=True))), edges, when)


def _on_wall_clock(series: TimeSeries, period: int, zone: tzinfo | None) -> RowIntervals:
    """One period of the rows on the clock of `zone`. Of a repeated hour, the first pass is kept."""
    rows, start, end = _row_intervals(series)
    if series.timeline.zone:
        wall, first = np.unique(to_wall(start, zone), return_index=True)
        end = np.maximum(to_wall(end[first], zone), wall + (end - start)[first])
        rows, start, end = rows[first], wall, np.minimum(end, np.r_[wall[1:], np.inf])
    return RowIntervals(rows, start, np.minimum(end, start[0] + period)).where(start < start[0] + period)


def _repeat_by_date(series: TimeSeries, edges: Array) -> Array:
    """Step means of a year whose rows stand for their month and day in any year."""
    rows, start, end = _row_intervals(series)
    days = series.timeline.wall[rows] // DAY * DAY
    dates = pd.to_datetime(days, unit="s")
    month, day = np.asarray(dates.month, float), np.asarray(dates.day, float)
    first, last = pd.to_datetime([edges[0] - 2 * DAY, edges[-1] + 2 * DAY], unit="s").year
    _check_size(series, len(rows) * (last - first + 1))
    spare = np.flatnonzero((month == 2) & (day == 28) & ~((month == 2) & (day == 29)).any())
    at, month, day = np.r_[: len(rows), spare], np.r_[month, month[spare]], np.r_[day, day[spare] + 1]
    moves = np.array([from_parts(np.full(len(at), year), month, day) - days[at] for year in range(first, last + 1)])
    made_up = (start[at] + moves)[:, len(rows) :]
    if ((edges[0] <= made_up) & (made_up < edges[-1])).sum() > len(spare) / 4:
        warn(f"{series.who} has no 29 February, so that day takes the values of the 28th.")
    begins, order = np.unique(start[at] + moves, return_index=True)
    at = at[order[np.isfinite(begins)] % len(at)]
    begins = begins[: len(at)]
    if not ((begins < edges[-1]) & (begins + (end - start)[at] > edges[0])).any():
        raise InputError(_no_rows_message(series, edges[0]))
    return _resample(series, RowIntervals(rows[at], begins, begins + (end - start)[at]), edges, series.when)


def _clock_spans(first: float, last: float, zone: tzinfo | None) -> list[tuple[float, float, float]]:
    """The start, end and offset from UTC of each span between changes of the clock, which fall on quarter hours."""
    quarters = np.arange(first // 900, last // 900 + 1) * 900
    offsets = to_wall(quarters, zone) - quarters
    changes = np.r_[0, np.flatnonzero(np.diff(offsets)) + 1]
    return list(zip(quarters[changes], [*quarters[changes[1:]], last], offsets[changes], strict=True))


def _first_weekday(series: TimeSeries) -> int:
    """Seconds from 1970 to a midnight on which an undated week begins: a Monday, unless its first row names a day."""
    columns = (
        cells for cells in series.table.columns if len({fold(cell) for cell in set(cells)} & WEEKDAYS.keys()) == 7
    )
    return (4 + next((WEEKDAYS.get(fold(cells[0]), 0) for cells in columns), 0)) * DAY


def _check_size(series: TimeSeries, count: float) -> None:
    if count > _MAX_REPEATED_ROWS:
        raise InputError(
            f"{series.who} would have {count:,.0f} rows when repeated. Give it longer rows, or fewer steps."
        )


def with_even_rows(series: TimeSeries, seconds: float) -> TimeSeries:
    """The series of a file without times, whose rows follow each other at `seconds`."""
    count = len(series.values.numbers)
    edges, place = np.round(np.arange(count + 1) * seconds), np.argsort(_in_order(series))
    timeline = Timeline(edges[place], edges[place + 1], edges[place], None, False, np.zeros(count, bool))
    return replace(series, intervals=timeline, times=None)


def _no_rows_message(series: TimeSeries, instant: float) -> str:
    timeline = series.timeline
    day, first, last = (
        series.when(time)[:10] for time in (instant, np.nanmin(timeline.start), np.nanmax(timeline.end) - 1)
    )
    days = np.unique(timeline.wall[np.isfinite(timeline.start)] // DAY).astype("datetime64[D]").astype(str)
    other = next((other for other in days if other[4:] == day[4:] and other != day), None)
    remedy = f"To use that day of another year, give the profile start = {other}." if other else "Change start."
    typical = "For the same dates of a typical year, set repeat = true." if _is_typical_year(timeline) else None
    remedy = " ".join(filter(None, [remedy, typical or _repeat_advice(series)]))
    return f"{series.who} has no rows for {series.when(instant)}. Its dates run from {first} to {last}. {remedy}"


def _in_order(series: TimeSeries) -> Rows:
    """The rows of a file that numbers them, by that number."""
    if (timeline := series.intervals) is None:
        return np.arange(len(series.values.numbers))
    rows = np.argsort(timeline.start, kind="stable")
    steps = np.diff(timeline.start[rows])
    if (steps == 0).any():
        raise series.conflict(rows[1:][steps == 0][0])
    if len(steps) and (uneven := steps != np.median(steps)).any():
        at = series.roles.columns[0]
        row = rows[uneven.argmax()]
        raise InputError(
            f"{series.who} lacks a row after {series.table.names[at]} {series.table.columns[at][row]}"
            f"{series.table.line(row)}. Add it."
        )
    return rows


def _by_position(series: TimeSeries, horizon: Horizon) -> Array:
    """The values of a series with one row a step."""
    rows = _in_order(series)
    steps = horizon.steps
    if len(rows) != steps:
        lack = f", so it has no value from {horizon.label(len(rows))} on" if len(rows) < steps else ""
        times = "add a column of hours or times" if series.source.file else "index it by time"
        raise InputError(
            f"{series.who} has {len(rows)} values, but the horizon has {steps} steps{lack}. "
            + " ".join(filter(None, [f"Give one value a step, or {times}.", _repeat_advice(series)]))
        )
    edges = np.arange(steps + 1.0)
    return _resample(series, RowIntervals(rows, edges[:-1], edges[1:]), edges, lambda step: horizon.label(int(step)))
