"""What the reader makes of a file."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from stackgrid.errors import InputError
from stackgrid.scenarios.horizon import MAX_STEPS, Horizon
from stackgrid.scenarios.series.files import open_sheets, select
from stackgrid.scenarios.series.fitting import first_step, fit
from stackgrid.scenarios.series.profile import find_record, row_hours, unit_text
from stackgrid.scenarios.series.record import Record
from stackgrid.scenarios.series.roles import find_roles
from stackgrid.scenarios.series.sheet import Sheet
from stackgrid.scenarios.series.source import Source
from stackgrid.scenarios.series.timeline import on_grid
from stackgrid.scenarios.series.units import find_unit
from stackgrid.scenarios.series.zones import DAY, HOUR, spell, to_instants

Facts = dict[str, Any]


@dataclass(frozen=True)
class Preview:
    """Hourly means with the time at which each starts, and how the file was understood."""

    times: list[str]
    values: list[float]
    facts: Facts


def list_tables(source: Source) -> list[Facts]:
    """The file's tables, with their columns of times, numbers and labels."""
    tables = []
    for whole in open_sheets(source):
        sheet = select(whole, source.where) if all(map(whole.matches, source.where)) else whole
        timed = find_roles(sheet, zoned=bool(source.timezone)).columns
        rest = [at for at in range(len(sheet.names)) if at not in timed]
        labels = {
            sheet.names[at]: present
            for at in rest
            if sheet.kinds[at] == "text"
            and 1 < len(present := list(filter(None, dict.fromkeys(sheet.columns[at])))) < 1000
        }
        numbers = [sheet.names[at] for at in rest if sheet.kinds[at] == "number"]
        tables.append(_form(sheet, timed) | {"columns": numbers, "labels": labels})
    return tables


def preview(source: Source, day: date | None, timezone: str | None) -> Preview:
    """One local day of a column or, without `day`, the whole file if it has at most a year."""
    horizon = Horizon(start=day, timezone=timezone) if day else Horizon(steps=1, timezone=timezone)
    record = find_record(source, timezone, first_step(source, horizon))
    line, hours = record.line, row_hours(record)
    if not line or hours is None:
        horizon = Horizon(steps=min(len(record.values.numbers), MAX_STEPS))
    elif day and line.dated and not timezone and line.zone:  # the day on the file's own clock
        midnight = pd.Timestamp(day).timestamp()
        first, last = to_instants(np.array([midnight, midnight + DAY]), line.zone)
        horizon = Horizon(start=pd.Timestamp(day, tz=line.zone).to_pydatetime(), steps=round((last - first) / HOUR))
        record = find_record(source, getattr(line.zone, "key", None), first_step(source, horizon))
    elif not day:
        line = on_grid(line)
        span = np.nanmax(line.end) - np.nanmin(line.start)
        if span > 8784 * HOUR:
            raise InputError(f"{record.who} spans more than a year, from {_span(record)['first']}. Give --day.")
        horizon = Horizon(steps=max(1, int(span // HOUR)), timezone=timezone)
    values = fit(record, horizon)
    if not line or hours is None:
        times = [f"row {row + 1}" for row in range(horizon.steps)]
    elif line.dated:
        first = horizon.edges()[0].timestamp() if day else np.nanmin(line.start)
        stamps = pd.to_datetime(first + np.arange(horizon.steps) * HOUR, unit="s")
        times = [
            stamp.isoformat()
            for stamp in (stamps.tz_localize("UTC").tz_convert(record.zone) if record.zone else stamps)
        ]
    else:
        times = [spell(hour * HOUR, None)[11:] for hour in horizon.clock()]
    return Preview(times, (values * source.scale).tolist(), _facts(record))


def _form(sheet: Sheet, timed: list[int]) -> Facts:
    return {
        "format": sheet.conventions.format or None,
        "sheet": sheet.title or None,
        "encoding": sheet.encoding or None,
        "separator": sheet.separator or None,
        "layout": sheet.layout,
        "rows": len(sheet.columns[0]),
        "time_columns": [sheet.names[at] for at in timed],
    }


def _facts(record: Record) -> Facts:
    unit, hours = find_unit(unit_text(record)), row_hours(record)
    facts = {"column": record.sheet.names[record.column], "unit": unit.text if unit else None}
    return facts | _form(record.sheet, record.roles.columns) | {
        "decimal": record.values.decimal,
        "empty_cells": int(np.isnan(record.values.numbers).sum()),
        "row_minutes": hours and hours * 60,
    } | (_span(record) if hours else {})  # fmt: skip


def _span(record: Record) -> Facts:
    line, times = record.line, record.times
    assert line is not None and times is not None
    offsets = np.isfinite(times.offset).all()
    return {
        "date_order": times.order or None,
        "timezone": "each row's offset" if offsets else str(line.zone) if line.zone else None,
        "assumed": record.assumed and f"no zone is stated, so times are read as {record.assumed}",
        "stamps": "end" if line.ending else "start",
        "first": record.when(np.nanmin(line.start)),
        "last": record.when(np.nanmax(line.start)),
    }
