"""Profiles from files and from pandas series."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing, warn
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series.cells import cell_text
from stackgrid.scenarios.series.files import find_columns
from stackgrid.scenarios.series.fitting import first_step, fit, origin
from stackgrid.scenarios.series.record import Record, read_record
from stackgrid.scenarios.series.sheet import Sheet
from stackgrid.scenarios.series.source import Source
from stackgrid.scenarios.series.units import disagreement, find_unit
from stackgrid.scenarios.series.zones import HOUR

_PLACEHOLDERS = (-999, -999.9, -9999, -99999)


def read_profile(source: Source, horizon: Horizon, unit: str | None = None) -> Array:
    """One value a step, scaled. Warns if the file gives another unit than `unit`."""
    record = find_record(source, horizon.timezone, first_step(source, horizon))
    values = fit(record, horizon)
    if unit and (clash := disagreement(unit_text(record), unit, source.scale, row_hours(record) or horizon.step_hours)):
        warn(f"{record.who} {clash}")
    marks = record.values.numbers[np.isin(record.values.numbers, _PLACEHOLDERS)]
    if len(marks) and values.min() < 0:
        warn(f"{record.who} holds {marks[0]:g}, which was read as a value. If it marks a gap, empty those cells.")
    return values * source.scale


def find_record(source: Source, timezone: str | None, start: pd.Timestamp | None) -> Record:
    """The source's column. Of several tables that hold it, the one with rows for the first step is taken."""
    records = [read_record(source, sheet, column, timezone, start) for sheet, column in find_columns(source)]
    if len(records) > 1 and start is not None:
        records = [record for record in records if _reaches(record, start)] or records[:1]
    if len(records) > 1:
        titles = list({record.sheet.title: None for record in records})
        titles = titles if titles[1:] else list({record.sheet.caption: None for record in records})
        remedy = f"Set sheet to one of {listing(map(repr, titles))}." if titles[1:] else "Keep one table in the file."
        name = source.file.name if source.file else ""
        raise InputError(f"{name} has {len(records)} tables with the column {source.column!r}. {remedy}")
    if records[0].doubt:
        warn(f"{records[0].who} {records[0].doubt}")
    if _is_running_total(records[0]):
        warn(
            f"{records[0].who} never falls, like a meter's running total, and was read as it stands. If it is one, "
            "give the differences between its rows."
        )
    return records[0]


def _is_running_total(record: Record) -> bool:
    """It rises often and never falls. An even ramp counts only where its unit is one of energy."""
    numbers = record.values.numbers
    if record.line:
        numbers = numbers[np.argsort(record.line.start)][np.isfinite(np.sort(record.line.start))]
    rises = np.diff(numbers[np.isfinite(numbers)])
    if len(rises) < 11 or (rises < 0).any() or (rises > 0).mean() < 1 / 4:
        return False
    unit = find_unit(unit_text(record))
    return unit.kind == "energy" if unit else len(np.unique(rises.round(6))) > 4


def _reaches(record: Record, start: pd.Timestamp) -> bool:
    line = record.line
    return not line or not line.dated or bool(((line.start <= (at := origin(record, start))) & (at < line.end)).any())


def unit_text(record: Record) -> str:
    """Where the column's unit stands: beside its numbers, in its header, in a column of units, or in the legend."""
    sheet = record.sheet
    name = sheet.names[record.column]
    legend = sheet.legend(record.column)
    units = [sheet.columns[at][0] for key in ("unit", "units", "uom") for at in sheet.matches(key)]
    places = (f"({record.values.unit})", name, *(f"({unit})" for unit in units), *legend)
    return next(filter(find_unit, places), "")


def row_hours(record: Record) -> float | None:
    """The usual length of a row, if the file tells."""
    if not record.line or not record.times or np.isnan(record.times.period):
        return None
    return float(np.nanmedian(record.line.end - record.line.start)) / HOUR


def fit_series(series: pd.Series, horizon: Horizon) -> Array:
    """One value a step. An index of times is read as a file's times are; any other gives one value a step."""
    index = series.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.IntervalIndex):
        index = index.left
    name = "the pandas series" + ("" if series.name is None else f" {series.name!r}")
    if series.empty:
        raise InputError(f"{name} is empty. Give one value a step.")
    sheet = Sheet(name, [("value",)], [[cell_text(value) for value in series.tolist()]])
    if not isinstance(index, pd.MultiIndex) and (index.name == "hour" or not pd.api.types.is_numeric_dtype(index)):
        stamps = [cell_text(value) for value in index]
        sheet = replace(sheet, headers=[("value",), ("hour" if index.name == "hour" else "index",)])
        sheet.columns.append(stamps)
    source = Source(column="value", decimal=".", stamps="start")
    zone = horizon.timezone or getattr(getattr(index, "tz", None), "key", None)
    return fit(read_record(source, sheet, 0, zone, first_step(source, horizon)), horizon)
