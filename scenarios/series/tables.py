"""Text files and workbooks as cells, tables with named columns, and a column's numbers."""

import csv
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time, timedelta, tzinfo
from functools import cached_property, lru_cache
from math import nan
from statistics import mode
from typing import Any, NamedTuple, TypeVar
from zipfile import BadZipFile, ZipFile

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, listing, require
from stackgrid.scenarios.series.headers import CELL_UNIT, fold
from stackgrid.scenarios.series.timestamps import ascii_form, parse_label, parse_stamp
from stackgrid.scenarios.text import MAX_BYTES, decode, guess_encoding


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. NaN where it cannot be."""

    point: float
    comma: float
    unit: str = ""

    @property
    def ambiguous(self) -> bool:
        return abs(self.point - self.comma) > 0


_SIMPLE = re.compile(r"-?\d{1,15}(?:([.,])(?:\d\d?|\d{4,}))?|-?(?:0|\d{4,15})([.,])\d{3}", re.ASCII)
_DECORATED = re.compile(
    rf"""(?P<open>\()?(?P<sign>[+-])?\ ?(?P<currency>[A-Z]{{0,2}}[€$£¥]|EUR|USD|GBP|CHF)?\ ?(?P<late>-)?
    (?P<digits>[.,]?\d(?:[\d.,'’]|\ (?=\d))*)(?P<exponent>[eE][+-]?\d{{1,3}})?(?P<trailing>-)?
    \ ?(?P<unit>{CELL_UNIT})?(?P<close>\))?""",
    re.VERBOSE,
)
_GROUPED = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group} '’])(?:\d\d\2)*\d{{3}}(?:\2\d{{3}})*)(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}


def parse_number(cell: str) -> Number | None:
    """A cell's number, with either decimal mark, grouped thousands, any minus sign and a unit. None if it has none."""
    if simple := _SIMPLE.fullmatch(cell):
        value, mark = float(cell.replace(",", ".")), simple[1] or simple[2]
        return Number(nan if mark == "," else value, nan if mark == "." else value)
    parts = _DECORATED.fullmatch(ascii_form(cell)) if len(cell) < 60 else None
    if not parts or bool(parts["open"]) != bool(parts["close"]):
        return None
    sign = "-" if parts["open"] or "-" in parts.group("sign", "late", "trailing") else ""
    point, comma = (
        float(f"{sign}{written[1].replace(written[2] or ' ', '')}.{written[3] or 0}{parts['exponent'] or ''}")
        if (written := pattern.fullmatch(parts["digits"]))
        else nan
        for pattern in _GROUPED.values()
    )
    if parts["exponent"] and abs(point - comma) > 0:  # a mantissa has no thousands
        point, comma = (point, nan) if "." in parts["digits"] else (nan, comma)
    return Number(point, comma, parts["unit"] or parts["currency"] or "") if point == point or comma == comma else None


def decimal_marks(numbers: Iterable[Number | None]) -> set[str]:
    """The decimal marks of the numbers that can be read in one way only."""
    return {
        "." if number.comma != number.comma else ","
        for number in numbers
        if number and (number.point != number.point or number.comma != number.comma)
    }


def values_of(numbers: Sequence[Number | None], mark: str | None) -> Array:
    """The values under a decimal mark. Without one, each is read in the one way that it can be, or is NaN."""
    point, comma = (np.array([number[at] if number else nan for number in numbers], float) for at in (0, 1))
    if mark:
        values = point if mark == "." else comma
    else:
        values = np.where(np.isnan(point), comma, np.where(np.isnan(comma) | (point == comma), point, nan))
    return np.where(np.isfinite(values), values, nan)


Row = tuple[str, ...]
_NO_SEPARATOR = "\x1f"
_CONTROLS = re.compile(r"\x1b\[[\d;]*m|[\u200b\u200e\u200f\ufeff]")


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty, without their trailing empty cells, and the line on which each stands."""

    rows: list[Row]
    lines: list[int]
    sheet: str = ""
    separator: str = ""
    encoding: str = ""
    padded: bool = False  # its empty cells were padding, and have been dropped

    def part(self, start: int, end: int) -> "Grid":
        return replace(self, rows=self.rows[start:end], lines=self.lines[start:end])


@lru_cache(maxsize=2**12)
def cell_kind(cell: str) -> str:
    """`date` (with or without a time), `clock` (a time of day or a named hour), `number` or `text`."""
    if stamp := parse_stamp(cell):
        return "date" if stamp.dated else "clock"
    return "number" if parse_number(cell) else "clock" if parse_label(cell) else "text"


def cell_at(row: Row, at: int) -> str:
    return row[at] if at < len(row) else ""


def has_values(row: Sequence[str]) -> bool:
    return any(cell_kind(cell) != "text" for cell in row if cell)


def read_grids(content: bytes, name: str, encoding: str | None) -> list[Grid]:
    """The cells of a text file, or of each sheet of a workbook."""
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, name)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted workbook. Save it as .xlsx or CSV, without a password.")
    text = _CONTROLS.sub("", decode(content, name, encoding))
    if re.match(r'(?i)\s*(<[!?a-z]|\{\s*"|\[\s*[{\[])', text):
        raise InputError(f"{name} holds HTML, XML or JSON, not a table. Download or save it as CSV or .xlsx.")
    lines = text.split("\n")
    declared = re.match(r'(?i)"?sep=(.)', lines[0])
    separator = declared[1] if declared and declared[1] != '"' else _separator(lines)
    lines[0] = "" if declared else lines[0]
    try:
        numbered = [(line, row) for line, row in _split(lines, separator) if row]
    except csv.Error:
        raise InputError(f"{name} is not a table: one of its cells runs on without end.") from None
    shown = "" if separator == _NO_SEPARATOR else separator
    rows, numbers = [row for _, row in numbered], [line for line, _ in numbered]
    return [Grid(rows, numbers, "", shown, encoding or guess_encoding(content))]


def _separator(lines: list[str]) -> str:
    """The separator that yields the most numbers and dates. Near ties go to one that splits the header too."""
    sample = [line[:2000] for line in lines[:40] + lines[40 :: max(1, len(lines) // 40)] if line.strip()]
    sample = [line for line in sample if not line.startswith("#") or ", " not in line] or sample
    if 0 < 2 * sum(", " in line for line in sample) < len(sample):  # punctuation, as in `Price, EUR/MWh`
        sample = [line.replace(", ", " ") for line in sample]
    clean, headed = {}, {}
    for mark in [_NO_SEPARATOR, *(mark for mark in "\t;,| " if any(mark in line for line in sample))]:
        rows = [(row, [cell for cell in row if cell and cell_kind(cell) != "text"]) for _, row in _split(sample, mark)]
        clean[mark] = sum(len(cell) + 1 for _, values in rows for cell in values)
        width = mode([len(row) for row, values in rows if values] or [0])
        headed[mark] = mark != " " and any(len(row) >= max(width, 2) for row, values in rows if not values)
    blanks = clean.pop(" ", 0)
    best = max(clean, key=lambda mark: (headed[mark] and clean[mark] > 0.7 * max(clean.values()), clean[mark]))
    return " " if blanks > 2 * clean[best] and not headed[best] else best


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, Row]]:
    if separator == " ":
        lines = [line.replace("\t", " ") for line in lines]
    reader = csv.reader(_without_open_quotes(lines), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, _trimmed(list(map(str.strip, cells)))


def _without_open_quotes(lines: list[str]) -> Iterator[str]:
    """The lines, less any quote that does not close within a few of them and would swallow the table."""
    closing = -1
    for number, line in enumerate(lines):
        if number > closing and line.count('"') % 2:
            ahead = range(number + 1, min(number + 5, len(lines)))
            closing = next((later for later in ahead if lines[later].count('"') % 2), -1)
            line = line if closing > 0 else line.replace('"', "")
        yield line + "\n"


def _trimmed(cells: list[str]) -> Row:
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)


def _workbook(content: bytes, name: str) -> list[Grid]:
    try:
        parts = {part.filename: part.file_size for part in ZipFile(io.BytesIO(content)).infolist()}
    except BadZipFile:
        raise InputError(f"{name} is a damaged workbook or archive. Download or save it again.") from None
    if not any(part.startswith("xl/") and part.endswith(".xml") for part in parts):
        raise InputError(
            f"{name} is an archive, or a workbook other than .xlsx. Unpack it, or save it as .xlsx or CSV."
        )
    if (size := sum(parts.values())) > 3 * MAX_BYTES:
        raise InputError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, and the limit is {3 * MAX_BYTES / 1e6:.0f} MB. "
            "Save the sheet that you need as CSV."
        )
    openpyxl = require("openpyxl", "xlsx", f"Reading {name}")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that are of no use here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return [_worksheet(sheet) for sheet in book.worksheets]
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise InputError(f"{name} is a damaged workbook ({error}). Save it again.") from None


def _worksheet(sheet: Any) -> Grid:
    sheet.reset_dimensions()  # some writers state a wrong size
    rows = [_trimmed([cell_text(value) for value in row]) for row in sheet.iter_rows(values_only=True)]
    lines = [line for line, row in enumerate(rows, 1) if row]
    rows = [row for row in rows if row]
    if rows and all(len(row) == 1 for row in rows):  # a text file pasted into the first column
        pasted = [row[0].replace("\n", " ") for row in rows]
        rows = [row or ("",) for _, row in _split(pasted, _separator(pasted))]
    return Grid(rows, lines[: len(rows)], sheet.title)


def cell_text(value: Any) -> str:
    """A typed value as text that can be read in one way only."""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(value, datetime) and value.year <= 1900:  # how a workbook holds 24:00
        value = value - datetime(1899, 12, 31)
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()


T = TypeVar("T")
LONG, ACROSS, MATRIX = "times down the rows", "times across the columns", "days by times of day"


@dataclass(frozen=True)
class Conventions:
    """What a file's format or preamble says of its rows."""

    format: str = ""
    zone: tzinfo | None = None
    standard_time: bool = False  # the clock has no summer time
    longitude: float | None = None  # degrees east
    ending: bool | None = None  # the times end their intervals
    whole_hours: bool = False  # an hourly row stands for the whole hour, whatever its minute
    time_columns: tuple[str, ...] = ()  # if given, no other column is a time
    missing: dict[str, float] = field(default_factory=dict)  # by column, the number that marks a missing value


@dataclass(frozen=True, eq=False)
class DataTable:
    """A table with time running down its rows. A header has one part for each of the file's header rows."""

    name: str
    headers: list[Row]
    columns: list[Sequence[str]]
    lines: Sequence[int] = ()  # of each row in the file, where rows are lines
    notes: list[str] = field(default_factory=list)  # titles and legends
    layout: str = LONG
    title: str = ""  # in a workbook
    separator: str = ""
    encoding: str = ""
    misaligned: frozenset[int] = frozenset()  # rows whose cells do not line up with the header
    caption: str = ""  # the title above one of several tables
    conventions: Conventions = field(default_factory=Conventions)
    sheet_tables: Sequence["DataTable"] = field(default=(), repr=False)  # all that its file or sheet holds
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False)  # so a copy starts with none

    @cached_property
    def names(self) -> list[str]:
        return [" ".join(" ".join(parts).split()) or str(at + 1) for at, parts in enumerate(self.headers)]

    @cached_property
    def kinds(self) -> list[str]:
        """What most cells of each column are. Gaps are text, so a few values outweigh them."""
        return [column_kind(column) for column in self.columns]

    @cached_property
    def _index(self) -> list[dict[str, list[int]]]:
        """Columns by ever looser spellings of their names."""
        levels: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(5)]
        for at, (name, parts) in enumerate(zip(self.names, self.headers, strict=True)):
            spans = {" ".join(parts[i:j]) for i in range(len(parts)) for j in range(i + 1, len(parts) + 1)}
            bare = {re.split(r"[(\[（]|, ", span)[0] for span in spans} | {_BRACKETS.sub("", span) for span in spans}
            spellings = ({name}, set(parts), {fold(name)}, set(map(fold, spans)), set(map(fold, bare)))
            for level, keys in zip(levels, spellings, strict=True):
                for key in keys - {""}:
                    level[key].append(at)
        return levels

    def matches(self, name: str) -> list[int]:
        """The columns that `name` matches, by the strictest spelling that matches any."""
        keys = (name, name, *[fold(name)] * 3)
        return next((level[key] for level, key in zip(self._index, keys, strict=True) if key in level), [])

    def find(self, name: str) -> int:
        """The one column called `name`."""
        found = self.matches(name)
        if not found:
            raise InputError(f"{self.name} has no column {name!r}. {hint(name, self.names)}")
        if any(self.columns[at] != self.columns[found[0]] for at in found[1:]):
            names = {self.names[at]: None for at in found}
            remedy = f"Set column to one of {listing(map(repr, names))}." if len(names) > 1 else "Rename all but one."
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}. {remedy}")
        return found[0]

    def legend(self, at: int) -> list[str]:
        """The lines of the legend that describe a column, as in `P: PV power (W)`."""
        return [note for note in self.notes if re.match(rf"[# ]*{re.escape(self.names[at])} *[:=]", note)]

    def line(self, row: int) -> str:
        return f" (line {self.lines[row]})" if self.lines else ""

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, kept under `key` for the table's other columns."""
        if key not in self._cache:
            if len(self._cache) >= 32:
                del self._cache[next(iter(self._cache))]
            self._cache[key] = compute()
        found: T = self._cache[key]
        return found


_BRACKETS = re.compile(r"[(\[（][^()\[\]]*[)\]）]")


def sample(items: Sequence[T], size: int = 60) -> Sequence[T]:
    return items[:: max(1, len(items) // size) | 1]


def column_kind(cells: Sequence[str]) -> str:
    kinds = [cell_kind(cell) for cell in sample(list(filter(None, cells))) if any(map(str.isdigit, cell))]
    return max(("date", "clock", "number", "text"), key=kinds.count) if kinds else "text"


@dataclass(frozen=True)
class Values:
    numbers: Array  # NaN where a cell holds none
    decimal: str | None
    unit: str  # written beside the numbers
    warning: str | None = None  # that the decimal mark was assumed


def read_values(table: DataTable, at: int, decimal: str | None) -> Values:
    """A column's numbers. The decimal mark is judged from the column, its table, the separator, then other tables."""
    return table.cached(("values", at, decimal), lambda: _read_values(table, at, decimal))


def _read_values(table: DataTable, at: int, decimal: str | None) -> Values:
    cells = table.columns[at]
    numbers = [parse_number(cell) for cell in cells]
    who = f"{table.name}, column {table.names[at]!r}"
    units = {number.unit.lower().replace(" ", ""): number.unit for number in numbers if number and number.unit}
    if len(units) > 1:
        raise InputError(f"{who} mixes the units {listing(units.values())}. Convert its cells to one.")
    shown = decimal_marks(numbers)
    unclear = next((row for row, number in enumerate(numbers) if number and number.ambiguous), None)
    warning = None
    if decimal is None and unclear is not None:
        cell, (point, comma, _) = cells[unclear], numbers[unclear] or Number(0, 0)
        doubt = f"{who}: {cell!r}{table.line(unclear)} may be {point:.12g} or {comma:.12g}"
        marks = shown or _by_size(table, cell, numbers) or _by_other_columns(table) or _by_separator(table, cell)
        marks = marks or set[str]().union(*map(_by_other_columns, table.sheet_tables))
        if not marks and "." in cell and not _is_continental(table):
            marks = {"."}
            warning = f'{doubt}, and was read as {point:.12g}. Set decimal to "." to confirm this, or else to ",".'
        if len(marks) != 1:
            raise InputError(f'{doubt}. Set decimal to the file\'s decimal mark, "." or ",".')
        (decimal,) = marks
    values = values_of(numbers, decimal)
    values[list(table.misaligned)] = np.nan
    values[values == table.conventions.missing.get(table.names[at], np.nan)] = np.nan
    return Values(values, decimal or (min(shown) if len(shown) == 1 else None), next(iter(units.values()), ""), warning)


def _by_size(table: DataTable, cell: str, numbers: list[Number | None]) -> set[str]:
    """The decimal mark that the column's whole numbers suggest: `1,234` is 1.234 beside 1500, and 1234 beside 911."""
    whole = {abs(number.point) for number in numbers if number and number.point == number.comma}
    mark = set(cell) & {".", ","}
    if max(whole, default=0) >= 1000:
        return mark
    # One such number may mark a gap. Two suffice among many cells of which none has more or fewer than three decimals.
    enough = 2 if sum(bool(number and number.ambiguous) for number in numbers) >= 10 else 3
    grouped = sum(size >= 100 for size in whole) >= enough and not (table.separator == "," and "." in cell)
    return {".", ","} - mark if grouped else set()


def _by_other_columns(table: DataTable) -> set[str]:
    """The decimal mark that any column shows. Where the dialect shows none, their whole numbers may suggest one."""

    def look() -> set[str]:
        columns = (column for column, kind in zip(table.columns, table.kinds, strict=True) if kind == "number")
        marks, by_size = set[str](), set[str]()
        for cells in columns:
            marks |= decimal_marks(numbers := [parse_number(cell) for cell in cells])
            unclear = (cell for cell, number in zip(cells, numbers, strict=True) if number and number.ambiguous)
            by_size |= _by_size(table, cell, numbers) if (cell := next(unclear, None)) else set()
        return marks or (by_size if table.separator != "," and not _is_continental(table) else set())

    marks = table.cached("marks", look)
    return marks if len(marks) == 1 else set()


def _by_separator(table: DataTable, cell: str) -> set[str]:
    """The decimal mark that the dialect shows: a comma with semicolons or dotted dates, a point between commas."""
    if "," in cell:
        return {","} if _is_continental(table) else set()
    return {"."} if table.separator == "," else set()


def _is_continental(table: DataTable) -> bool:
    return table.separator == ";" or any(re.match(r"\d\d?\.\d\d?\.\d\d", column[0]) for column in table.columns)
