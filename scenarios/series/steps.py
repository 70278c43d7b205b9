"""From intervals to steps: each step is the mean over its time, so finer data is averaged and coarser data held."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.series.record import Record, Rows
from stackgrid.scenarios.series.zones import DAY, HOUR, to_wall

WEEK = 7 * DAY
_ROWS_A_DAY = (24, 48, 96, 288)


class Tiles(NamedTuple):
    """Rows of a file laid out in time, in order. A row appears once each time that it is repeated."""

    rows: Rows
    start: Array
    end: Array


def step_offsets(steps: int, hours: float) -> Array:
    """Seconds from the first step's start to each edge."""
    return np.round(np.arange(steps + 1, dtype=np.float64) * (hours * 3600)).astype(np.float64)


def average(start: Array, end: Array, values: Array, edges: Array, fill: str | float | None) -> tuple[Array, Array]:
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


def resample(record: Record, tiles: Tiles, edges: Array, when: Callable[[float], str]) -> Array:
    """The mean of each step. A gap is an error, or with `fill` a warning if gaps are most of the horizon."""
    numbers = record.values.numbers[tiles.rows]
    known = np.isfinite(numbers)
    start, end = tiles.start[known], tiles.end[known]
    if not known.any():
        raise InputError(f"{record.who} holds no numbers: its first cell {record.cell(0)}. Check the column.")
    means, gaps = average(start, end, numbers[known], edges, record.source.fill)
    filled = 1 - (np.clip(end, *edges[[0, -1]]) - np.clip(start, *edges[[0, -1]])).sum() / np.ptp(edges)
    if len(gaps):
        at = tiles.rows[~known & (tiles.start <= gaps[0]) & (gaps[0] < tiles.end)]
        outside = not tiles.start.min() <= gaps[0] < tiles.end.max()
        advice = repeat_advice(record) if outside and filled > 1 / 4 else None
        raise record.gap(when(gaps[0]), int(at[0]) if len(at) else None, int(np.isnan(means).sum()) - 1, advice)
    if filled > 1 / 2 + 1e-9:
        warn(
            f"{record.who} has no values for {filled:.0%} of the horizon, which fill makes up. "
            + (repeat_advice(record) or "Check the horizon, or set repeat = true for a file of one day or week.")
        )
    return means


def own_tiles(record: Record) -> Tiles:
    """The rows at their own times: one for each time that has a value, and those that have none."""
    line = record.timeline
    empty = np.flatnonzero(np.isfinite(line.start) & np.isnan(record.values.numbers))
    rows = np.concatenate([record.sorted_rows[0], empty])
    rows = rows[np.argsort(line.start[rows], kind="stable")]
    return Tiles(rows, line.start[rows], line.end[rows])


def repeat_advice(record: Record) -> str | None:
    """The advice to set `repeat`, if the file holds one day or week."""
    if record.source.repeat or not record.source.file or not (period := period_of(record)):
        return None
    return f"The file holds one {'day' if period == DAY else 'week'}: set repeat = true to use it for every one."


def period_of(record: Record) -> int | None:
    """`DAY` or `WEEK`, if the rows span one. A closing row at the start of the next is allowed."""
    if record.line is None or (record.times and np.isnan(record.times.period)):
        count = len(record.values.numbers)
        return DAY if count in _ROWS_A_DAY else WEEK if count / 7 in (1, *_ROWS_A_DAY) else None
    starts = to_wall(record.line.start, record.line.zone)
    span, daily = np.nanmax(starts) - np.nanmin(starts), np.nanmin(record.line.end - record.line.start) >= DAY - HOUR
    return next((period for period in (DAY, WEEK) if period - DAY <= span <= period - daily), None)
