"""A profile's keys, and the time series that they select from a file."""

import codecs
import re
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from stackgrid.errors import InputError, hint, listing, warn
from stackgrid.scenarios.horizon import Moment, Timezone
from stackgrid.scenarios.series.formats import read_tables
from stackgrid.scenarios.series.headers import fold, time_words
from stackgrid.scenarios.series.tables import MATRIX, DataTable, Values, parse_number, read_grids, read_values
from stackgrid.scenarios.series.time_columns import RowTimes, TimeColumns, find_time_columns, read_times
from stackgrid.scenarios.series.timeline import Timeline, build_timeline, hold_until_next, is_uneven
from stackgrid.scenarios.series.timestamps import DAY, HOUR, format_time, standard_time, zone_of_notes
from stackgrid.scenarios.table import Table
from stackgrid.scenarios.text import read_bytes

Rows = NDArray[np.intp]
NO_SUMMER_TIME = (
    'If its clock has no summer time, set the profile\'s timezone, such as "UTC", or "Etc/GMT-1" for UTC+1.'
)
CACHED_FILES, CACHED_BYTES = 32, 20_000_000  # the newest file is kept whatever its size
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 850, 932, 936, 949, 950)), "mac_roman")
_cache: OrderedDict[tuple[object, ...], tuple[int, list[DataTable]]] = OrderedDict()
_lock = Lock()


def _encoding(name: str) -> str:
    try:
        codecs.encode("", name).decode(name)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise ValueError(f"{name!r} is not an encoding. Usual ones are utf-8, cp1252, cp1250 and cp932.") from None
    return name


class Source(Table):
    """A column of a text file or workbook. Most keys are needed only where the reader asks for them."""

    column: str
    """The column's header, or the row's label where time runs across. Letter case, spacing and the unit are free."""
    scale: float = 1.0
    """Factor on every value, for a size or a change of unit."""
    file: Path | None = None
    """The file. By default, the case's `series`."""
    start: Moment | None = None
    """Date or date-time in the file that stands for the first step. By default, the horizon's."""
    timezone: Timezone | None = None
    """Zone of this `start`, and of the file's times if they name none. By default, the horizon's."""
    where: dict[str, str] = Field(default_factory=dict)
    """Picks the rows of a long table by the value of other columns, as in `{ LMP_TYPE = "LMP" }`."""
    fill: Literal["hold", "linear"] | float | None = None
    """Fills gaps with the last value, a straight line, or a number in the file's unit. By default a gap is an error."""
    stamps: Literal["start", "end"] | None = None
    """Whether a row's time is the start or the end of its interval."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Order of day, month and year in a date such as `01/02/2026`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark in a number such as `1,234`."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """Encoding of a text file, such as `cp1250`."""
    sheet: str | None = None
    """Name of the workbook's sheet, or the table's title, where several hold the column."""
    repeat: bool = False
    """Repeats the file's one day or week by the local clock, or its one year by the date, over the horizon."""


def open_tables(source: Source) -> list[DataTable]:
    """Every table of the source's file, or of the sheet that it names."""
    assert source.file is not None
    key: tuple[object, ...] = ()
    with suppress(OSError, ValueError):
        status = source.file.stat()
        key = (source.file, status.st_mtime_ns, status.st_ctime_ns, status.st_size, source.encoding)
    with _lock:
        if key not in _cache:
            content, name = read_bytes(source.file), source.file.name
            grids = read_grids(content, name, source.encoding)
            tables = [
                table
                for grid in grids
                for table in read_tables(grid, f"{name} (sheet {grid.sheet!r})" if len(grids) > 1 else name)
            ]
            _cache[key] = len(content), tables
        _cache.move_to_end(key)
        while len(_cache) > CACHED_FILES or (
            len(_cache) > 1 and sum(size for size, _ in _cache.values()) > CACHED_BYTES
        ):
            _cache.popitem(last=False)
        tables = _cache[key][1]
    if not tables:
        raise InputError(f"{source.file.name} has no rows of numbers. Check that the export or download worked.")
    if source.sheet is None:
        return tables
    titles = {title: None for table in tables for title in (table.title, table.caption) if title}
    if not (named := [table for table in tables if fold(source.sheet) in {fold(table.title), fold(table.caption)}]):
        raise InputError(f"{source.file.name} has no sheet {source.sheet!r} with numbers. {hint(source.sheet, titles)}")
    return named


def find_columns(source: Source) -> list[tuple[DataTable, int]]:
    """Each table that holds the source's column, cut to its `where`, and the column's place in it."""
    tables = open_tables(source)
    if encoding := _code_page(source, tables[0]):
        tables = open_tables(source.model_copy(update={"encoding": encoding}))
    found = [table for table in tables if table.matches(source.column)]
    found = [table for table in found if all(map(table.matches, source.where))] or found
    if found:
        return [(filter_rows(table, source.where), table.find(source.column)) for table in found]
    captioned = [table for table in tables if table.caption and _is_caption(source.column, table.caption)]
    if unnamed := [column for table in captioned if (column := _only_column(filter_rows(table, source.where)))]:
        return unnamed
    if unnamed := [column for table in tables if (column := _by_label(table, source))]:
        return unnamed
    names = {name: None for table in tables for name in table.names}
    where = source.file.name if source.file else ""
    raise InputError(f"{where} has no column {source.column!r}. {hint(source.column, names)}")


def _is_caption(name: str, caption: str) -> bool:
    return fold(name) in (fold(caption), fold(re.split(r"[(\[]", caption)[0]))


def _only_column(table: DataTable) -> tuple[DataTable, int] | None:
    """The one column of numbers, other than times, of a table."""
    numbers = [at for at, kind in enumerate(table.kinds) if kind == "number" and not time_words(table.names[at])]
    return (table, numbers[0]) if len(numbers) == 1 else None


def _code_page(source: Source, table: DataTable) -> str | None:
    """The code page in which a legacy file spells the names that the source gives, if it is not Windows-1252."""
    names = tuple(fold(name) for name in (source.column, *source.where, *source.where.values()) if not name.isascii())
    if source.encoding or table.encoding != "cp1252" or not names or not (file := source.file):
        return None

    def search() -> str | None:
        head = read_bytes(file)[:100_000]
        texts = ((page, fold(head.decode(page, "replace"))) for page in _CODE_PAGES)
        return next((page for page, text in texts if all(name in text for name in names)), None)

    return page if (page := table.cached(names, search)) != "cp1252" else None


def _by_label(table: DataTable, source: Source) -> tuple[DataTable, int] | None:
    """The values of a table with one series a label, or of a matrix, whose values have no header."""
    if not all(map(table.matches, source.where)):
        return None
    table = filter_rows(table, source.where)
    numbers = [at for at, name in enumerate(table.names) if fold(name) in ("value", "values", "wert", "valor")]
    for at, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if table.kinds[at] == "text" and fold(source.column) in map(fold, set(cells)):
            if len(numbers) == 1:
                return filter_rows(table, {name: source.column}), numbers[0]
            raise InputError(
                f"{table.name} has no column {source.column!r}, but rows whose {name} is that. "
                f'Set where = {{ {_key(name)} = "{source.column}" }}, and column to the one with the numbers.'
            )
    if table.layout != MATRIX:
        return None
    labels = [cells[0] for cells, kind in zip(table.columns, table.kinds[:-1], strict=False) if kind == "text"]
    if any(labels) and not source.where:
        warn(f'{table.name} has nothing called {source.column!r}, so its one series was read. Set column = "value".')
    return table, len(table.names) - 1


def filter_rows(table: DataTable, where: dict[str, str]) -> DataTable:
    """The table cut to the rows that match `where`."""
    for name, wanted in where.items():
        table = _matching(table, table.find(name), wanted)
    return table


def _matching(table: DataTable, at: int, wanted: str) -> DataTable:
    def cut() -> DataTable:
        cells = table.columns[at]
        present = dict.fromkeys(cells)
        number = parse_number(wanted)
        same = {wanted} & present.keys() or {
            cell
            for cell in present
            if ((other := parse_number(cell)) and other.point == number.point if number else fold(cell) == fold(wanted))
        }
        if not same:
            choices = hint(wanted, list(filter(None, present))[:1000])
            raise InputError(f"{table.name} has no row whose {table.names[at]} is {wanted!r}. {choices}")
        if len(same) > 1 and not number and len({cell.casefold() for cell in same}) > 1:
            raise InputError(f"{table.name}: {wanted!r} may be {listing(sorted(same))}. Spell it out in where.")
        rows = [row for row, cell in enumerate(cells) if cell in same]
        return replace(
            table,
            columns=[[column[row] for row in rows] for column in table.columns],
            lines=[table.lines[row] for row in rows] if table.lines else (),
            misaligned=frozenset(new for new, row in enumerate(rows) if row in table.misaligned),
        )

    return table.cached(("where", at, wanted), cut)


def where_remedy(table: DataTable, rows: list[int], skip: set[int]) -> str | None:
    """How to choose among rows that share a time, if some label tells them apart."""
    for at in sorted(set(range(len(table.names))) - skip, key=lambda at: table.kinds[at] != "text"):
        labels = list(dict.fromkeys(table.columns[at][row] for row in rows))
        if len(labels) > 1 and all(labels) and 2 * len(set(table.columns[at])) <= len(table.columns[at]):
            example = f'where = {{ {_key(table.names[at])} = "{labels[0]}" }}'
            return f"They differ in {table.names[at]} ({listing(labels, most=6)}). Choose one, as in {example}."
    return None


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else f'"{name}"'


@dataclass(frozen=True)
class TimeSeries:
    """One column of a file, with the interval of each row. Its methods word the errors about gaps and duplicates."""

    source: Source
    table: DataTable
    column: int
    values: Values
    roles: TimeColumns
    times: RowTimes | None
    intervals: Timeline | None
    zone: tzinfo | None  # in which the case, and so every message, tells the time
    assumed: str | None = None  # the clock on which the times were read, where the file states no zone
    warning: str | None = None  # a warning about how the times were read

    @property
    def who(self) -> str:
        return f"{self.table.name}, column {self.table.names[self.column]!r}" if self.source.file else self.table.name

    @property
    def timeline(self) -> Timeline:
        """The intervals of a series that is known to have them."""
        assert self.intervals is not None
        return self.intervals

    @property
    def timed(self) -> bool:
        """Whether the rows give times, and not just an order."""
        return self.intervals is not None and not (self.times and np.isnan(self.times.period))

    @cached_property
    def sorted_rows(self) -> tuple[Rows, Rows]:
        """The rows with a time and a value, one for each time and in order; and others that contradict them."""
        numbers, start = self.values.numbers, self.timeline.start
        rows = np.flatnonzero(np.isfinite(start) & np.isfinite(numbers))
        if not len(rows):
            raise self.no_numbers()
        rows = rows[np.argsort(start[rows], kind="stable")]
        again = np.r_[False, np.diff(start[rows]) == 0]
        return rows[~again], rows[again & np.r_[False, np.diff(numbers[rows]) != 0]]

    def when(self, instant: float) -> str:
        """A time as messages write it."""
        if self.timeline.dated:
            return format_time(instant, self.zone)
        return ("" if instant < DAY else f"day {instant // DAY + 1:.0f} ") + format_time(instant, None)[11:]

    def cell(self, row: int) -> str:
        """Why a row has no number, in words."""
        text, line = self.table.columns[self.column][row], self.table.line(row)
        if row in self.table.misaligned:
            return (
                f"is in a row with fewer or more cells than the header{line}, as when a value is left out between "
                "padding, or a decimal comma is not in quotes"
            )
        if self.table.names[self.column] in self.table.conventions.missing and parse_number(text):
            return f"holds {text!r}{line}, which marks a missing value in {self.table.conventions.format}"
        return f"holds {text[:40]!r}{line}" if text else f"is empty{line}"

    def no_numbers(self) -> InputError:
        return InputError(f"{self.who} holds no numbers: its first cell {self.cell(0)}. Check the column.")

    def gap(self, when: str, row: int | None, others: int, advice: str | None = None) -> InputError:
        """The error for a missing value."""
        cause = "there is no row for that time" if row is None else f"the cell {self.cell(row)}"
        more = f" {others} more step{' has' if others == 1 else 's have'} gaps." if others else ""
        remedy = 'Correct the file, or set fill to "linear", "hold" or a number.' if self.source.file else "Fill it."
        if (
            row is None
            and self.timed
            and self.timeline.dated
            and not self.zone
            and re.search(r"-(0[349]|10)-.. (0[0-3]|23):", when)
        ):
            remedy = f"If the clocks changed then, set timezone. Otherwise: {remedy[0].lower()}{remedy[1:]}"
        return InputError(f"{self.who} has no value at {when}: {cause}.{more} {advice or remedy}")

    def conflict(self, row: int) -> InputError:
        """The error for two values at one time."""
        rows = np.flatnonzero(self.timeline.start == self.timeline.start[row]).tolist()
        remedy = self.labels(rows) or "Remove all but one."
        if self.timeline.dated and not self.timeline.zone and len(rows) == 2 and not self.labels(rows):
            remedy = "If the clocks went back that day, set timezone. Otherwise remove one."
        lines = f" (lines {self.table.lines[rows[0]]} and {self.table.lines[row]})" if self.table.lines else ""
        return InputError(
            f"{self.who} has {len(rows)} values for {self.when(self.timeline.start[row])}{lines}. {remedy}"
        )

    def labels(self, rows: list[int]) -> str | None:
        """Advice to set `where`, if a label tells `rows` apart."""
        return where_remedy(self.table, rows, {self.column, *self.roles.columns})


def read_series(
    source: Source, table: DataTable, column: int, case_zone: str | None, start: pd.Timestamp | None
) -> TimeSeries:
    """The column with each row's interval. `start` is the first step. A zone in the file overrides a given one."""
    values = read_values(table, column, source.decimal)
    name = source.timezone or case_zone
    given = ZoneInfo(name) if name else start.tzinfo if start is not None else None
    roles = table.cached(("roles", bool(given)), lambda: find_time_columns(table, bool(given)))
    if column in roles.columns and table.kinds[column] == "number" and len(roles.columns) == 1:
        roles = TimeColumns()  # a series called `t` or `h`
    first = None if start is None else start.tz_localize(None).timestamp()
    day = None if first is None else first // DAY * DAY
    key = (roles, source.date_order, day)
    times = table.cached(key, lambda: read_times(table, roles, source.date_order, day))
    series = TimeSeries(source, table, column, values, roles, times, None, None)
    if times is None:
        return series
    if not np.isfinite(times.day + times.clock).any():
        raise InputError(f"{table.name} has no time that can be read in {table.names[roles.columns[0]]!r}.")
    ending = None if source.stamps is None else source.stamps == "end"
    conventions = table.conventions
    titled = None if source.timezone and not source.start else table.cached("zone", lambda: zone_of_notes(table.notes))
    stated = times.zone or conventions.zone or titled
    year = pd.Timestamp(np.nanmax(times.day), unit="s").year
    zone = stated or (standard_time(given, year) if given and conventions.standard_time else given)
    if zone is None and start is None and np.isfinite(times.offset).all():
        zone = timezone(timedelta(seconds=float(times.offset[0])))

    def placed(zone: tzinfo | None) -> Timeline:
        return table.cached((key, zone, ending, first), lambda: build_timeline(times, zone, ending, first))

    timeline = placed(zone)
    if times.zone and (np.abs(values.numbers[timeline.skipped]) > 0).any():  # CET all year, without summer time
        timeline = placed(standard_time(times.zone, year))
    elif given and isinstance(zone, timezone) and zone.utcoffset(None) and (times.zone or zone is titled):
        # A header may say EST although the clock changes.
        timeline = min(timeline, placed(given), key=lambda option: option.discontinuities)
    shown = start.tzinfo if start is not None and start.tzinfo else ZoneInfo(case_zone) if case_zone else timeline.zone
    series = replace(series, intervals=timeline, zone=shown if timeline.zone else None)
    if not times.dated:
        return _held_if_uneven(series, times, timeline)
    return series if stated or np.isfinite(times.offset).any() else _with_assumed_zone(series, timeline, given)


def _held_if_uneven(series: TimeSeries, times: RowTimes, timeline: Timeline) -> TimeSeries:
    """The series with unevenly spaced rows held until the next, unless they state their ends or `fill` applies."""
    stated = np.isfinite(times.end).any() or series.source.fill not in (None, "hold")
    if stated or not series.timed or not is_uneven(timeline):
        return series
    longer = hold_until_next(timeline)
    lengths = timeline.end - timeline.start
    stretched = np.flatnonzero(longer.end - longer.start > lengths)
    mostly_regular = 0 < 2 * len(stretched) < len(lengths) and np.nanmedian(lengths) <= HOUR
    warning = None
    if mostly_regular and not series.source.fill:
        warning = (
            f"has unevenly spaced rows, as after {series.when(timeline.start[stretched].min())}, so each holds until "
            'the next. Set fill = "hold" to confirm this, or add the rows that are missing.'
        )
    return replace(series, intervals=longer, warning=warning)


def _with_assumed_zone(series: TimeSeries, timeline: Timeline, given: tzinfo | None) -> TimeSeries:
    """The series with the clock that was assumed, and a warning if the file contradicts it."""
    conventions, warning = series.table.conventions, None
    offset = timeline.zone.utcoffset(None) if timeline.zone else None
    if not conventions.standard_time:
        assumed = f"the local time of {given}" if given else "the file's own clock, which never changes"
        zeros = timeline.skipped.any() and (series.values.numbers[timeline.skipped] == 0).all()
        if zeros and timeline.discontinuities > 1 and not pd.Index(timeline.wall).has_duplicates:
            warning = f"has the hour that {given} skips in spring, and no repeated hour in autumn. {NO_SUMMER_TIME}"
    elif offset is None:
        assumed = "the site's standard time, without summer time"
        warning = f"states no time zone, so its times were read as {assumed}. For the local clock, set timezone."
    else:
        assumed = f"the standard time of {given} ({timeline.zone}) all year"
        if conventions.longitude and 3 < (offset / timedelta(hours=1) - conventions.longitude / 15) % 24 < 22:
            warning = (
                f"states no time zone, so its times were read as {assumed}, but its longitude is "
                f"{conventions.longitude:g}. Set the profile's timezone to the site's."
            )
    return replace(series, assumed=assumed, warning=warning)
