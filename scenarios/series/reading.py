"""Profiles, histories of whole days, and the preview that `stackgrid series` prints."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing, warn
from stackgrid.scenarios.horizon import MAX_STEPS, Horizon, localise
from stackgrid.scenarios.series.columns import Source, TimeSeries, filter_rows, find_columns, open_tables, read_series
from stackgrid.scenarios.series.headers import find_unit, unit_mismatch
from stackgrid.scenarios.series.resampling import (
    check_clock,
    first_step,
    fit_to_horizon,
    interval_means,
    split_repeated_hours,
    start_instant,
    with_even_rows,
)
from stackgrid.scenarios.series.tables import DataTable, cell_text
from stackgrid.scenarios.series.time_columns import find_time_columns
from stackgrid.scenarios.series.timeline import snap_to_hour
from stackgrid.scenarios.series.timestamps import DAY, HOUR, format_time, to_instants, to_wall

Facts = dict[str, Any]
_MAX_HISTORY_STEPS = 5_000_000
_PLACEHOLDERS = (-999, -999.9, -9999, -99999)


def read_profile(source: Source, horizon: Horizon, unit: str | None = None) -> Array:
    """One value a step, scaled. Warns if the file gives another unit than `unit`."""
    series = find_series(source, horizon.timezone, first_step(source, horizon))
    values = fit_to_horizon(series, horizon)
    check_values(series, values, unit, horizon.step_hours)
    return values * source.scale


def check_values(series: TimeSeries, values: Array, unit: str | None, step_hours: float) -> None:
    """Warn of a unit other than `unit`, and of numbers that may mark gaps."""
    if unit and (clash := unit_mismatch(unit_text(series), unit, series.source.scale, row_hours(series) or step_hours)):
        warn(f"{series.who} {clash}")
    marks = series.values.numbers[np.isin(series.values.numbers, _PLACEHOLDERS)]
    if len(marks) and values.min() < 0:
        warn(f"{series.who} holds {marks[0]:g}, which was read as a value. If it marks a gap, empty those cells.")


def find_series(source: Source, timezone: str | None, start: pd.Timestamp | None) -> TimeSeries:
    """The source's column. Of several tables that hold it, the one with rows for the first step is taken."""
    candidates = [read_series(source, table, column, timezone, start) for table, column in find_columns(source)]
    if len(candidates) > 1 and start is not None:
        candidates = [series for series in candidates if _covers(series, start)] or candidates[:1]
    if len(candidates) > 1:
        titles = list({series.table.title: None for series in candidates})
        titles = titles if titles[1:] else list({series.table.caption: None for series in candidates})
        remedy = f"Set sheet to one of {listing(map(repr, titles))}." if titles[1:] else "Keep one table in the file."
        name = source.file.name if source.file else ""
        raise InputError(f"{name} has {len(candidates)} tables with the column {source.column!r}. {remedy}")
    if candidates[0].warning:
        warn(f"{candidates[0].who} {candidates[0].warning}")
    if candidates[0].values.warning:
        warn(candidates[0].values.warning)
    if _is_running_total(candidates[0]):
        warn(
            f"{candidates[0].who} never falls, like a meter's running total, and was read as it stands. If it is one, "
            "give the differences between its rows."
        )
    return candidates[0]


def _is_running_total(series: TimeSeries) -> bool:
    """Whether the values often rise and never fall. An even ramp counts only if its unit is one of energy."""
    numbers = series.values.numbers
    if series.intervals:
        numbers = numbers[np.argsort(series.timeline.start)][np.isfinite(np.sort(series.timeline.start))]
    rises = np.diff(numbers[np.isfinite(numbers)])
    if len(rises) < 11 or (rises < 0).any() or (rises > 0).mean() < 1 / 4:
        return False
    unit = find_unit(unit_text(series))
    return unit.kind == "energy" if unit else len(np.unique(rises.round(6))) > 4


def _covers(series: TimeSeries, start: pd.Timestamp) -> bool:
    """Whether the series has a row at `start`, or no dates."""
    timeline = series.intervals
    return (
        not timeline
        or not timeline.dated
        or bool(((timeline.start <= (at := start_instant(series, start))) & (at < timeline.end)).any())
    )


def unit_text(series: TimeSeries) -> str:
    """The text that gives the column's unit: beside its numbers, in its header, a column of units or the legend."""
    table = series.table
    name = table.names[series.column]
    legend = table.legend(series.column)
    units = [table.columns[at][0] for key in ("unit", "units", "uom") for at in table.matches(key)]
    places = (f"({series.values.unit})", name, *(f"({unit})" for unit in units), *legend)
    return next(filter(find_unit, places), "")


def row_hours(series: TimeSeries) -> float | None:
    """The usual length of a row, if the file tells."""
    if not series.timed:
        return None
    return float(np.nanmedian(series.timeline.end - series.timeline.start)) / HOUR


def fit_series(data: pd.Series, horizon: Horizon) -> Array:
    """One value a step. An index of times is read as a file's times are; any other gives one value a step."""
    return fit_to_horizon(pandas_series(data, horizon), horizon)


def pandas_series(data: pd.Series, horizon: Horizon) -> TimeSeries:
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.IntervalIndex):
        index = index.left
    name = "the pandas series" + ("" if data.name is None else f" {data.name!r}")
    if data.empty:
        raise InputError(f"{name} is empty. Give one value a step.")
    table = DataTable(name, [("value",)], [[cell_text(value) for value in data.tolist()]])
    if not isinstance(index, pd.MultiIndex) and (index.name == "hour" or not pd.api.types.is_numeric_dtype(index)):
        stamps = [cell_text(value) for value in index]
        table = replace(table, headers=[("value",), ("hour" if index.name == "hour" else "index",)])
        table.columns.append(stamps)
    source = Source(column="value", decimal=".", stamps="start")
    zone = horizon.timezone or getattr(getattr(index, "tz", None), "key", None)
    return read_series(source, table, 0, zone, first_step(source, horizon))


def read_history(source: Source, step_hours: float) -> pd.DataFrame:
    """Whole days by steps of the day, scaled. The index is the date, or counts from 0 in a file without dates.

    Days run from midnight in the source's zone, else on the file's own clock, and from its `start` on. Days of 23 or
    25 hours are left out. So are days with gaps, with a warning, unless the source has `fill`.
    """
    steps = round(24 / step_hours) if step_hours > 0 else 0
    if not steps or abs(steps * step_hours - 24) > 1e-3:
        raise InputError(f"A history is cut into days, which steps of {step_hours:g} h do not fill. Change step_hours.")
    first = localise(source.start, source.timezone) if source.start else None
    series = _with_intervals(find_series(source, source.timezone, first), steps)
    timeline, (rows, conflicts) = series.timeline, series.sorted_rows
    start, end, numbers = timeline.start[rows], timeline.end[rows], series.values.numbers[rows].copy()
    if len(conflicts) > (
        0.01 * len(rows) if timeline.dated and not timeline.zone else 0
    ):  # more than clock changes explain
        raise series.conflict(conflicts[0])
    numbers[np.isin(start, timeline.start[conflicts])] = np.nan
    if (end[-1] - start[0]) / DAY * steps > _MAX_HISTORY_STEPS:
        raise InputError(
            f"{series.who} spans {(end[-1] - start[0]) / DAY:,.0f} days, too many for a history in steps of "
            f"{step_hours:g} h. Check its last time{series.table.line(rows[-1])}, or cut the file."
        )
    days = _days(series, start, end)
    if first is not None and timeline.dated:
        days = days[days >= first.tz_localize(None).normalize().timestamp()]
    midnights = to_instants(days, series.zone)
    whole = to_instants(days + DAY, series.zone) - midnights == DAY
    days, grid = days[whole], midnights[whole, None] + np.round(np.arange(steps + 1) * DAY / steps)
    table = np.empty((0, steps))
    if len(days):
        check_clock(series, np.full(2, grid[0, 0]))
        edges = np.unique(grid)
        table = interval_means(start, end, numbers, edges, source.fill)[0][np.searchsorted(edges, grid[:, :-1])]
    index = pd.to_datetime(days, unit="s") if timeline.dated else pd.Index((days // DAY).astype(int))
    gaps = np.isnan(table.sum(axis=1))
    if gaps.all():
        raise InputError(f"{series.who} has no whole day without gaps. Check its start, or set fill.")
    if gaps.any():
        named = listing(index[gaps].strftime("%Y-%m-%d") if timeline.dated else index[gaps] + 1, most=3)
        warn(f"{series.who}: {gaps.sum()} of {len(gaps)} days are left out for gaps ({named}). Set fill to keep them.")
    return pd.DataFrame(table[~gaps] * source.scale, index=index[~gaps].rename("day"))


def _with_intervals(series: TimeSeries, steps: int) -> TimeSeries:
    """The series with an interval for each row. A file without times has one row a step."""
    timeline, count = series.intervals, len(series.values.numbers)
    if timeline and timeline.dated:
        return replace(series, intervals=snap_to_hour(timeline))
    if series.timed:
        return split_repeated_hours(series)
    if count % steps:
        raise InputError(f"{series.who} has {count} rows and no times, which are not whole days of {steps} steps.")
    return with_even_rows(series, DAY / steps)


def _days(series: TimeSeries, start: Array, end: Array) -> Array:
    """The midnights of the days that have any value."""
    first, last = to_wall(start, series.zone) // DAY, to_wall(end - 1, series.zone) // DAY
    between = [np.arange(a, b) for a, b in zip(first[last - first > 1], last[last - first > 1], strict=True)]
    return np.unique(np.concatenate([first, last, *between]) * DAY)


@dataclass(frozen=True)
class Preview:
    """Hourly means with the time at which each starts, and how the file was understood."""

    times: list[str]
    values: list[float]
    facts: Facts


def list_tables(source: Source) -> list[Facts]:
    """The file's tables, with their columns of times, numbers and labels."""
    tables = []
    for whole in open_tables(source):
        table = filter_rows(whole, source.where) if all(map(whole.matches, source.where)) else whole
        timed = find_time_columns(table, zoned=bool(source.timezone)).columns
        rest = [at for at in range(len(table.names)) if at not in timed]
        labels = {
            table.names[at]: present
            for at in rest
            if table.kinds[at] == "text"
            and 1 < len(present := list(filter(None, dict.fromkeys(table.columns[at])))) < 1000
        }
        numbers = [table.names[at] for at in rest if table.kinds[at] == "number"]
        tables.append(_form(table, timed) | {"columns": numbers, "labels": labels})
    return tables


def preview(source: Source, day: date | None, timezone: str | None) -> Preview:
    """One local day of a column or, without `day`, the whole file if it has at most a year."""
    horizon = Horizon(start=day, timezone=timezone) if day else Horizon(steps=1, timezone=timezone)
    series = find_series(source, timezone, first_step(source, horizon))
    timeline, hours = series.intervals, row_hours(series)
    if not timeline or hours is None:
        horizon = Horizon(steps=min(len(series.values.numbers), MAX_STEPS))
    elif day and timeline.dated and not timezone and timeline.zone:  # the day on the file's own clock
        midnight = pd.Timestamp(day).timestamp()
        first, last = to_instants(np.array([midnight, midnight + DAY]), timeline.zone)
        horizon = Horizon(start=pd.Timestamp(day, tz=timeline.zone).to_pydatetime(), steps=round((last - first) / HOUR))
        series = find_series(source, getattr(timeline.zone, "key", None), first_step(source, horizon))
    elif not day:
        timeline = snap_to_hour(timeline)
        span = np.nanmax(timeline.end) - np.nanmin(timeline.start)
        if span > 8784 * HOUR:
            raise InputError(f"{series.who} spans more than a year, from {_span(series)['first']}. Give --day.")
        horizon = Horizon(steps=max(1, int(span // HOUR)), timezone=timezone)
    values = fit_to_horizon(series, horizon)
    if not timeline or hours is None:
        times = [f"row {row + 1}" for row in range(horizon.steps)]
    elif timeline.dated:
        first = horizon.edges()[0].timestamp() if day else np.nanmin(timeline.start)
        stamps = pd.to_datetime(first + np.arange(horizon.steps) * HOUR, unit="s")
        times = [
            stamp.isoformat()
            for stamp in (stamps.tz_localize("UTC").tz_convert(series.zone) if series.zone else stamps)
        ]
    else:
        times = [format_time(hour * HOUR, None)[11:] for hour in horizon.clock()]
    return Preview(times, (values * source.scale).tolist(), _facts(series))


def _form(table: DataTable, timed: list[int]) -> Facts:
    return {
        "format": table.conventions.format or None,
        "sheet": table.title or None,
        "encoding": table.encoding or None,
        "separator": table.separator or None,
        "layout": table.layout,
        "rows": len(table.columns[0]),
        "time_columns": [table.names[at] for at in timed],
    }


def _facts(series: TimeSeries) -> Facts:
    unit, hours = find_unit(unit_text(series)), row_hours(series)
    facts = {"column": series.table.names[series.column], "unit": unit.text if unit else None}
    return facts | _form(series.table, series.roles.columns) | {
        "decimal": series.values.decimal,
        "empty_cells": int(np.isnan(series.values.numbers).sum()),
        "row_minutes": hours and hours * 60,
    } | (_span(series) if hours else {})  # fmt: skip


def _span(series: TimeSeries) -> Facts:
    timeline, times = series.timeline, series.times
    assert times is not None
    offsets = np.isfinite(times.offset).all()
    return {
        "date_order": times.order or None,
        "timezone": "each row's offset" if offsets else str(timeline.zone) if timeline.zone else None,
        "assumed": series.assumed and f"no zone is stated, so times are read as {series.assumed}",
        "stamps": "end" if timeline.ending else "start",
        "first": series.when(np.nanmin(timeline.start)),
        "last": series.when(np.nanmax(timeline.start)),
    }
