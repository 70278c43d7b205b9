"""Files without dates: one row a step, or times of day."""

from dataclasses import replace

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series.record import Record, Rows
from stackgrid.scenarios.series.steps import average, step_offsets
from stackgrid.scenarios.series.timeline import on_grid
from stackgrid.scenarios.series.zones import DAY, HOUR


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
    rows, conflicts = record.sorted_rows
    if len(conflicts):
        raise record.conflict(conflicts[0])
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
    start, end, numbers = line.start[rows], line.end[rows], record.values.numbers[rows]
    exact = first == clock[0] == 0 and last == offsets[-1]
    if one_day and not exact and offsets[-1] <= DAY + HOUR and (horizon.start or offsets[-1] <= DAY):
        means, gaps = _by_clock(record, horizon, clock, offsets)
    elif np.nanmax(line.start) >= offsets[-1]:
        raise InputError(
            f"{record.who} has {count} rows for {last / HOUR:g} hours, but the horizon has {offsets[-1] / HOUR:g}. "
            + (record.labels([0, count - 1]) or "Change the horizon's steps, or cut the file to it.")
        )
    else:
        means, gaps = average(start, end, numbers, offsets, record.source.fill)
    if len(gaps):
        at = np.flatnonzero((line.start <= gaps[0]) & (gaps[0] < line.end))
        raise record.gap(record.when(gaps[0]), int(at[0]) if len(at) else None, int(np.isnan(means).sum()) - 1)
    return means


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


def _by_clock(record: Record, horizon: Horizon, clock: Array, offsets: Array) -> tuple[Array, Array]:
    """A file of one day gives each step the value of its time of day."""
    line, (rows, _) = record.line, record.sorted_rows
    assert line is not None
    if np.nanmin(line.start) == 0:
        rows = rows[line.start[rows] < DAY]
    rows = rows[np.argsort(line.start[rows] % DAY)]
    start, length = line.start[rows] % DAY, (line.end - line.start)[rows]
    days = np.repeat(np.arange(-1, 3) * DAY, len(rows))
    start, end = np.tile(start, 4) + days, np.tile(start + length, 4) + days
    numbers = np.tile(record.values.numbers[rows], 4)
    jumps = np.flatnonzero((np.diff(clock) - np.diff(offsets[:-1])) % DAY) + 1
    if len(jumps):
        warn(
            f"{record.who} gives a day of 24 hours, but the clocks change at {horizon.label(int(jumps[0]))}. "
            "Each step takes the value of its time of day."
        )
    parts = [
        average(start, end, numbers, clock[low] + offsets[low : high + 1] - offsets[low], record.source.fill)
        for low, high in zip([0, *jumps], [*jumps, horizon.steps], strict=True)
    ]
    return np.concatenate([means for means, _ in parts]), np.concatenate([gaps for _, gaps in parts]) % DAY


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
    numbers, steps = record.values.numbers[rows], horizon.steps
    if len(rows) != steps:
        lack = f", so it has no value from {horizon.label(len(rows))} on" if len(rows) < steps else ""
        times = "add a column of hours or times" if record.source.file else "index it by time"
        raise InputError(
            f"{record.who} has {len(rows)} values, but the horizon has {steps} steps{lack}. "
            f"Give one value a step, or {times}."
        )
    known = np.flatnonzero(np.isfinite(numbers)).astype(float)
    if not len(known):
        raise InputError(f"{record.who} holds no numbers: its first cell {record.cell(0)}. Check the column.")
    means, gaps = average(known, known + 1, numbers[np.isfinite(numbers)], np.arange(steps + 1.0), record.source.fill)
    if len(gaps):
        raise record.gap(horizon.label(int(gaps[0])), rows[int(gaps[0])], len(gaps) - 1)
    return means
