"""A long file as a table of days, from which scenarios are drawn."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing, warn
from stackgrid.scenarios.horizon import localise
from stackgrid.scenarios.series.fitting import check_clock
from stackgrid.scenarios.series.profile import find_record
from stackgrid.scenarios.series.record import Record
from stackgrid.scenarios.series.source import Source
from stackgrid.scenarios.series.steps import average
from stackgrid.scenarios.series.timeline import on_grid
from stackgrid.scenarios.series.undated import evenly, spread
from stackgrid.scenarios.series.zones import DAY, to_instants, to_wall


def read_history(source: Source, step_hours: float) -> pd.DataFrame:
    """Whole days by steps of the day, scaled. The index is the date, or counts from 0 in a file without dates.

    Days run from midnight in the source's zone, else on the file's own clock, and from its `start` on. Days of 23 or
    25 hours are left out. So are days with gaps, with a warning, unless the source has `fill`.
    """
    steps = round(24 / step_hours) if step_hours > 0 else 0
    if not steps or abs(steps * step_hours - 24) > 1e-3:
        raise InputError(f"A history is cut into days, which steps of {step_hours:g} h do not fill. Change step_hours.")
    first = localise(source.start, source.timezone) if source.start else None
    record = _timed(find_record(source, source.timezone, first), steps)
    line, (rows, conflicts) = record.line, record.sorted_rows
    assert line is not None
    start, end, numbers = line.start[rows], line.end[rows], record.values.numbers[rows].copy()
    if len(conflicts) > (0.01 * len(rows) if line.dated and not line.zone else 0):  # more than clock changes explain
        raise record.conflict(conflicts[0])
    numbers[np.isin(start, line.start[conflicts])] = np.nan
    days = _days(record, start, end)
    if first is not None and line.dated:
        days = days[days >= first.tz_localize(None).normalize().timestamp()]
    midnights = to_instants(days, record.zone)
    whole = to_instants(days + DAY, record.zone) - midnights == DAY
    days, grid = days[whole], midnights[whole, None] + np.round(np.arange(steps + 1) * DAY / steps)
    table = np.empty((0, steps))
    if len(days):
        check_clock(record, np.full(2, grid[0, 0]))
        edges = np.unique(grid)
        table = average(start, end, numbers, edges, source.fill)[0][np.searchsorted(edges, grid[:, :-1])]
    index = pd.to_datetime(days, unit="s") if line.dated else pd.Index((days // DAY).astype(int))
    gaps = np.isnan(table.sum(axis=1))
    if gaps.all():
        raise InputError(f"{record.who} has no whole day without gaps. Check its start, or set fill.")
    if gaps.any():
        named = listing(index[gaps].strftime("%Y-%m-%d") if line.dated else index[gaps] + 1, most=3)
        warn(f"{record.who}: {gaps.sum()} of {len(gaps)} days are left out for gaps ({named}). Set fill to keep them.")
    return pd.DataFrame(table[~gaps] * source.scale, index=index[~gaps].rename("day"))


def _timed(record: Record, steps: int) -> Record:
    """A file without times has one row a step."""
    line, count = record.line, len(record.values.numbers)
    if line and line.dated:
        return replace(record, line=on_grid(line))
    if line and record.times and not np.isnan(record.times.period):
        return spread(record)
    if count % steps:
        raise InputError(f"{record.who} has {count} rows and no times, which are not whole days of {steps} steps.")
    return evenly(record, DAY / steps)


def _days(record: Record, start: Array, end: Array) -> Array:
    """The midnights of the days that have any value."""
    first, last = to_wall(start, record.zone) // DAY, to_wall(end - 1, record.zone) // DAY
    between = [np.arange(a, b) for a, b in zip(first[last - first > 1], last[last - first > 1], strict=True)]
    return np.unique(np.concatenate([first, last, *between]) * DAY)
