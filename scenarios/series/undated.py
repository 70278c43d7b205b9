"""Files without dates: one row a step, or times of day."""

from dataclasses import replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.horizon import Horizon, localise
from stackgrid.scenarios.series.dates import from_parts
from stackgrid.scenarios.series.record import Record, Rows
from stackgrid.scenarios.series.steps import Tiles, own_tiles, repeat_advice, resample, step_offsets
from stackgrid.scenarios.series.timeline import Timeline, on_grid
from stackgrid.scenarios.series.words import WEEKDAYS, fold
from stackgrid.scenarios.series.zones import DAY, HOUR, spell, to_wall

_MOST_TILES = 10_000_000


def fit_undated(record: Record, horizon: Horizon) -> Array:
    count, line = len(record.values.numbers), record.line
    if line is None or (record.times and np.isnan(record.times.period)):
        return _by_position(record, horizon)
    clock = np.round(np.array(horizon.clock()) * HOUR)
    if count == horizon.steps and np.array_equal(line.start % DAY, clock):
        return _by_position(replace(record, line=None), horizon)
    record = spread(record)
    line = record.line
    assert line is not None
    offsets = step_offsets(horizon.steps, horizon.step_hours)
    refuse_conflicts(record)
    first, last = np.nanmin(line.start), np.nanmax(line.end)
    closed = first == 0 and np.nanmax(line.start) == DAY and not (record.times and record.times.period)  # by a 24:00
    one_day = closed or np.nanmax(line.start) - first < DAY
    if count == horizon.steps and last - first != offsets[-1] and record.times and record.times.period:
        if last - first == DAY:
            warn(
                f"{record.who} numbers the hours of a day, but each of its {count} rows was taken as a step of "
                f"{horizon.step_hours:g} h. For the whole day, set steps = {24 / horizon.step_hours:g}."
            )
        return _by_position(record, horizon)
    exact = first == clock[0] == 0 and last == offsets[-1]
    if one_day and not exact and offsets[-1] <= DAY + HOUR and (horizon.start or offsets[-1] <= DAY):
        if len(jumps := np.flatnonzero((np.diff(clock) - np.diff(offsets[:-1])) % DAY) + 1):
            warn(
                f"{record.who} gives a day of 24 hours, but the clocks change at {horizon.label(int(jumps[0]))}. "
                "Each step takes the value of its time of day."
            )
        return by_clock(record, DAY, localise(horizon.start, horizon.timezone) if horizon.start else None, offsets)
    if np.nanmax(line.start) >= offsets[-1]:
        raise InputError(
            f"{record.who} has {count} rows for {last / HOUR:g} hours, but the horizon has {offsets[-1] / HOUR:g}. "
            + (record.labels([0, count - 1]) or "Change the horizon's steps, or cut the file to it.")
        )
    return resample(record, own_tiles(record), offsets, record.when)


def refuse_conflicts(record: Record) -> None:
    if len(conflicts := record.sorted_rows[1]):
        raise record.conflict(conflicts[0])


def spread(record: Record) -> Record:
    """An hour that is written four times in a row has four quarters."""
    assert record.line is not None
    line = on_grid(record.line)
    count = len(line.start)
    times = count // len(np.unique(line.start))
    repeated = times > 1 and np.array_equal(line.start, np.repeat(np.unique(line.start), times))
    if repeated and record.times and record.times.period == HOUR and not _labelled(record, times):
        start = line.start + np.arange(count) % times * HOUR / times
        line = replace(line, start=start, end=start + HOUR / times)
    return replace(record, line=line)


def _labelled(record: Record, times: int) -> bool:
    sheet = record.sheet
    return any(
        len(set(cells[:times])) > 1 for cells, kind in zip(sheet.columns, sheet.kinds, strict=True) if kind == "text"
    )


def by_clock(record: Record, period: int, start: pd.Timestamp | None, offsets: Array) -> Array:
    """Step means of a day or week that repeats by the local clock, which skips or doubles an hour as it changes."""
    line, (rows, begins, ends) = record.timeline, own_tiles(record)
    named = ZoneInfo(record.source.timezone) if record.source.timezone and record.source.repeat else None
    if line.zone:
        zone, lengths = named or record.zone, ends - begins
        begins, first = np.unique(to_wall(begins, zone), return_index=True)
        rows, ends = rows[first], np.maximum(to_wall(ends[first], zone), begins + lengths[first])
        ends = np.minimum(ends, np.r_[begins[1:], np.inf])
    origin = begins[0]
    rows, begins, ends = (part[begins < origin + period] for part in (rows, begins, np.minimum(ends, origin + period)))
    edges = offsets + (origin // DAY * DAY if start is None else start.timestamp())
    shift = 0 if line.dated or start is None else _first_weekday(record)
    zone = (named or start.tzinfo) if start is not None and start.tzinfo else None
    _check_size(record, len(rows) * (offsets[-1] / period + 3))
    parts = []
    for low, high, offset in _clock_spans(edges[0] - period, edges[-1] + period, zone):
        moves = (
            np.arange(*(np.array([low, high + period]) + offset - shift - origin) // period) * period + shift - offset
        )
        parts.append(
            [np.tile(rows, len(moves)), *(np.add.outer(moves, at).ravel().clip(low, high) for at in (begins, ends))]
        )
    rows, begins, ends = map(np.concatenate, zip(*parts, strict=True))

    def when(instant: float) -> str:
        wall = origin // DAY * DAY + (to_wall(np.array([instant]), zone)[0] - shift - origin // DAY * DAY) % period
        return spell(wall, None) if line.dated else record.when(wall)

    return resample(record, Tiles(*(part[ends > begins] for part in (rows, begins, ends))), edges, when)


def by_date(record: Record, edges: Array) -> Array:
    """Step means of a year whose rows stand for their month and day in any year."""
    rows, start, end = own_tiles(record)
    days = record.timeline.wall[rows] // DAY * DAY
    dates = pd.to_datetime(days, unit="s")
    month, day = np.asarray(dates.month, float), np.asarray(dates.day, float)
    first, last = pd.to_datetime([edges[0] - 2 * DAY, edges[-1] + 2 * DAY], unit="s").year
    _check_size(record, len(rows) * (last - first + 1))
    spare = np.flatnonzero((month == 2) & (day == 28) & ~((month == 2) & (day == 29)).any())
    at, month, day = np.r_[: len(rows), spare], np.r_[month, month[spare]], np.r_[day, day[spare] + 1]
    moves = np.array([from_parts(np.full(len(at), year), month, day) - days[at] for year in range(first, last + 1)])
    made_up = (start[at] + moves)[:, len(rows) :]
    if ((edges[0] <= made_up) & (made_up < edges[-1])).sum() > len(spare) / 4:
        warn(f"{record.who} has no 29 February, so that day takes the values of the 28th.")
    begins, order = np.unique(start[at] + moves, return_index=True)
    at = at[order[np.isfinite(begins)] % len(at)]
    begins = begins[: len(at)]
    if not ((begins < edges[-1]) & (begins + (end - start)[at] > edges[0])).any():
        raise InputError(_absent(record, edges[0]))
    return resample(record, Tiles(rows[at], begins, begins + (end - start)[at]), edges, record.when)


def _clock_spans(first: float, last: float, zone: tzinfo | None) -> list[tuple[float, float, float]]:
    """The start, end and offset from UTC of each span between changes of the clock, which fall on quarter hours."""
    quarters = np.arange(first // 900, last // 900 + 1) * 900
    offsets = to_wall(quarters, zone) - quarters
    changes = np.r_[0, np.flatnonzero(np.diff(offsets)) + 1]
    return list(zip(quarters[changes], [*quarters[changes[1:]], last], offsets[changes], strict=True))


def _first_weekday(record: Record) -> int:
    """Seconds from 1970 to a midnight on which an undated week begins: a Monday, unless its first row names a day."""
    columns = (
        cells for cells in record.sheet.columns if len({fold(cell) for cell in set(cells)} & WEEKDAYS.keys()) == 7
    )
    return (4 + next((WEEKDAYS.get(fold(cells[0]), 0) for cells in columns), 0)) * DAY


def _check_size(record: Record, count: float) -> None:
    if count > _MOST_TILES:
        raise InputError(
            f"{record.who} would have {count:,.0f} rows when repeated. Give it longer rows, or fewer steps."
        )


def evenly(record: Record, seconds: float) -> Record:
    """The record of a file without times, whose rows follow each other at `seconds`."""
    count = len(record.values.numbers)
    edges, place = np.round(np.arange(count + 1) * seconds), np.argsort(in_order(record))
    line = Timeline(edges[place], edges[place + 1], edges[place], None, False, np.zeros(count, bool))
    return replace(record, line=line, times=None)


def _absent(record: Record, instant: float) -> str:
    line = record.timeline
    day, first, last = (record.when(time)[:10] for time in (instant, np.nanmin(line.start), np.nanmax(line.end) - 1))
    days = np.unique(line.wall[np.isfinite(line.start)] // DAY).astype("datetime64[D]").astype(str)
    other = next((other for other in days if other[4:] == day[4:] and other != day), None)
    remedy = f"To use that day of another year, give the profile start = {other}." if other else "Change start."
    remedy = " ".join(filter(None, [remedy, repeat_advice(record)]))
    return f"{record.who} has no rows for {record.when(instant)}. Its dates run from {first} to {last}. {remedy}"


def in_order(record: Record) -> Rows:
    """The rows of a file that numbers them, by that number."""
    line = record.line
    if line is None:
        return np.arange(len(record.values.numbers))
    rows = np.argsort(line.start, kind="stable")
    steps = np.diff(line.start[rows])
    if (steps == 0).any():
        raise record.conflict(rows[1:][steps == 0][0])
    if len(steps) and (uneven := steps != np.median(steps)).any():
        at = record.roles.columns[0]
        row = rows[uneven.argmax()]
        raise InputError(
            f"{record.who} lacks a row after {record.sheet.names[at]} {record.sheet.columns[at][row]}"
            f"{record.sheet.line(row)}. Add it."
        )
    return rows


def _by_position(record: Record, horizon: Horizon) -> Array:
    rows = in_order(record)
    steps = horizon.steps
    if len(rows) != steps:
        lack = f", so it has no value from {horizon.label(len(rows))} on" if len(rows) < steps else ""
        times = "add a column of hours or times" if record.source.file else "index it by time"
        raise InputError(
            f"{record.who} has {len(rows)} values, but the horizon has {steps} steps{lack}. "
            + " ".join(filter(None, [f"Give one value a step, or {times}.", repeat_advice(record)]))
        )
    edges = np.arange(steps + 1.0)
    return resample(record, Tiles(rows, edges[:-1], edges[1:]), edges, lambda step: horizon.label(int(step)))
