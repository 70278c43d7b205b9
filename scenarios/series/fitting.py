"""Lays a record over a horizon's steps."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.horizon import Horizon, localise
from stackgrid.scenarios.series.dates import from_parts
from stackgrid.scenarios.series.record import NO_SUMMER_TIME, Record
from stackgrid.scenarios.series.source import Source
from stackgrid.scenarios.series.steps import WEEK, own_tiles, period_of, resample, step_offsets
from stackgrid.scenarios.series.timeline import Timeline, on_grid
from stackgrid.scenarios.series.undated import _absent, by_clock, by_date, evenly, fit_undated, refuse_conflicts, spread
from stackgrid.scenarios.series.zones import DAY, HOUR, spell, to_instants, to_wall


def first_step(source: Source, horizon: Horizon) -> pd.Timestamp | None:
    if source.start:
        return localise(source.start, source.timezone or horizon.timezone)
    return localise(horizon.start, horizon.timezone or source.timezone) if horizon.start else None


def fit(record: Record, horizon: Horizon) -> Array:
    """One value a step, in the file's unit."""
    if record.source.repeat:
        return _repeated(record, horizon)
    if record.line is None or not record.line.dated:
        return fit_undated(record, horizon)
    offsets = step_offsets(horizon.steps, horizon.step_hours)
    start = first_step(record.source, horizon)
    record = _whole(record, horizon) if start is None else _around(record, start)
    line, (rows, conflicts) = record.line, record.sorted_rows
    assert line is not None
    edges = (np.nanmin(line.start) if start is None else origin(record, start)) + offsets
    inside = (line.end > edges[0]) & (line.start < edges[-1])
    if inside[conflicts].any():
        raise record.conflict(conflicts[inside[conflicts]][0])
    yearless = record.roles.parts is not None and record.roles.parts[0] is None
    if start is not None and (yearless or (inside.any() and _is_typical_year(line))):
        check_clock(record, edges, own_clock=start is not None and start.tzinfo is None)
        return by_date(record, edges)
    if not inside.any():
        raise InputError(_absent(record, edges[0]))
    if not inside[rows].any():
        row = int(np.where(inside, line.start, np.inf).argmin())
        raise InputError(
            f"{record.who} has no value from {record.when(edges[0])} to {record.when(edges[-1])}: the first cell "
            f"{record.cell(row)}. Choose another column or start."
        )
    check_clock(record, edges, own_clock=start is not None and start.tzinfo is None)
    return resample(record, own_tiles(record), edges, record.when)


def _repeated(record: Record, horizon: Horizon) -> Array:
    """Step means under `repeat`."""
    offsets, start = step_offsets(horizon.steps, horizon.step_hours), first_step(record.source, horizon)
    count, times = len(record.values.numbers), record.times
    timed = times is not None and not np.isnan(times.period)
    record = spread(record) if timed else record
    period, in_steps = period_of(record), round(count * horizon.step_hours * HOUR)
    if in_steps in (DAY, WEEK) and not (timed and (period or record.timeline.dated)):
        period, timed = in_steps, False
    if period:
        record = record if timed else evenly(record, period / count)
        refuse_conflicts(record)
        return by_clock(record, period, start, offsets)
    if not timed:
        raise InputError(
            f"{record.who} has {count} rows and no times, which are not one day or week to repeat. Add times."
        )
    line = record.timeline
    first, last = np.nanmin(line.start), np.nanmax(line.end)
    if not line.dated or not (_is_typical_year(line) or 365 * DAY <= last - first <= 367 * DAY):
        raise InputError(
            f"{record.who} runs from {record.when(first)} to {record.when(last)}, but repeat needs one day, week or "
            "year. Cut the file to one, or leave repeat out."
        )
    refuse_conflicts(record)
    return by_date(record, offsets + origin(record, pd.Timestamp("2001-01-01") if start is None else start))


def _is_typical_year(line: Timeline) -> bool:
    """Whether each month occurs once, and they are taken from different years."""
    months = np.unique(line.wall[np.isfinite(line.start)].astype("datetime64[s]").astype("datetime64[M]").astype(int))
    return len(set(months % 12)) == len(months) and bool(np.ptp(months) >= max(len(months), 11))


def origin(record: Record, start: pd.Timestamp) -> float:
    """A start without a zone is on the file's own clock."""
    assert record.line is not None
    if start.tzinfo:
        return float(start.timestamp())
    return float(np.nanmin(to_instants(start.timestamp() + np.array([0.0, HOUR]), record.line.zone)))


def check_clock(record: Record, edges: Array, own_clock: bool = False) -> None:
    """Say where the file does not fit the clock on which it was read."""
    line = record.line
    assert line is not None
    span = to_wall(edges[[0, -1]], line.zone)
    if own_clock and np.ptp(span) != edges[-1] - edges[0]:
        raise InputError(
            f"{record.who}: the clocks change between {record.when(edges[0])} and {record.when(edges[-1])}. "
            f'Set timezone, such as "{line.zone}", so that the day has its 23 or 25 hours.'
        )
    if len(impossible := line.wall[line.skipped & (np.abs(record.values.numbers) > 0)]):
        inside = impossible[(span[0] <= impossible) & (impossible < span[1])]
        message = (
            f"{record.who} has a value at {spell((*inside, *impossible)[0], None)}, a time that {line.zone} skips. "
            + NO_SUMMER_TIME
        )
        if len(inside):
            raise InputError(message)
        warn(message)
    if (unordered := line.unordered & (line.start >= edges[0]) & (line.start < edges[-1])).any():
        when = record.when(line.start[unordered].min())
        warn(f"{record.who} is not sorted, and repeats {when} with no offset. The upper row was taken as the earlier.")
    if line.closed:
        warn(
            f"{record.who} is not sorted, and its times end their intervals. Each date's 00:00 was read as 24:00, "
            "which makes whole days. If it ends the day before, sort the rows by time."
        )
    if line.guessed:
        warn(
            f"{record.who} starts one row after midnight and ends at midnight, so each time was read as the end of "
            'its interval. Set stamps = "end" to confirm this, or "start".'
        )


def _around(record: Record, start: pd.Timestamp) -> Record:
    assert record.line is not None
    return replace(record, line=on_grid(record.line, origin(record, start)))


def _whole(record: Record, horizon: Horizon) -> Record:
    """Without a start, the file must span the horizon. A closing row at its end does no harm."""
    assert record.line is not None
    line = on_grid(record.line)
    wanted = round(horizon.steps * horizon.step_hours * HOUR)
    dates = pd.to_datetime(line.wall, unit="s")
    if wanted == 365 * DAY and dates.year.nunique() > 2 and (dates.year * 12 + dates.month).nunique() == 12:
        start = from_parts(np.full(len(dates), 2001), dates.month, dates.day) + line.wall % DAY  # a typical year
        line = replace(line, start=start, end=start + line.end - line.start, wall=start, zone=None)
    record = replace(record, line=line)
    first = np.nanmin(line.start)
    if np.nanmax(line.start) > first + wanted or (np.nanmax(line.end) > first + wanted + DAY):
        raise InputError(
            f"{record.who} runs from {record.when(first)} to {record.when(np.nanmax(line.end))}, but the horizon has "
            f"{wanted / HOUR:g} hours and no start. Set start to a day, such as {record.when(first)[:10]}."
        )
    late = to_wall(np.array([first]), record.zone)[0] % DAY
    if late and np.nanmax(line.end) - first == wanted - late:  # it is the first rows that are missing
        raise record.gap(record.when(first - late), None, 0)
    return record
