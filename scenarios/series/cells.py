"""A text file or workbook as rows of text."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import lru_cache
from statistics import mode
from typing import Any
from zipfile import BadZipFile, ZipFile

from stackgrid.errors import InputError, require
from stackgrid.scenarios.series.numbers import parse_number
from stackgrid.scenarios.series.stamps import parse_label, parse_stamp
from stackgrid.scenarios.text import MAX_BYTES, decode, guess_encoding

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
def kind(cell: str) -> str:
    """`date` (with or without a time), `clock` (a time of day or a named hour), `number` or `text`."""
    if stamp := parse_stamp(cell):
        return "date" if stamp.dated else "clock"
    return "number" if parse_number(cell) else "clock" if parse_label(cell) else "text"


def cell_at(row: Row, at: int) -> str:
    return row[at] if at < len(row) else ""


def has_values(row: Sequence[str]) -> bool:
    return any(kind(cell) != "text" for cell in row if cell)


def read_grids(content: bytes, name: str, encoding: str | None) -> list[Grid]:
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
    """Of the separators that leave about the most text in numbers and dates, one that splits a header like the rows."""
    sample = [line[:2000] for line in lines[:40] + lines[40 :: max(1, len(lines) // 40)] if line.strip()]
    sample = [line for line in sample if not line.startswith("#") or ", " not in line] or sample
    if 0 < 2 * sum(", " in line for line in sample) < len(sample):  # punctuation, as in `Price, EUR/MWh`
        sample = [line.replace(", ", " ") for line in sample]
    clean, headed = {}, {}
    for mark in [_NO_SEPARATOR, *(mark for mark in "\t;,| " if any(mark in line for line in sample))]:
        rows = [(row, [cell for cell in row if cell and kind(cell) != "text"]) for _, row in _split(sample, mark)]
        clean[mark] = sum(len(cell) + 1 for _, values in rows for cell in values)
        width = mode([len(row) for row, values in rows if values] or [0])
        headed[mark] = mark != " " and any(len(row) >= max(width, 2) for row, values in rows if not values)
    blanks = clean.pop(" ", 0)
    best = max(clean, key=lambda mark: (headed[mark] and clean[mark] > 0.7 * max(clean.values()), clean[mark]))
    return " " if blanks > 2 * clean[best] and not headed[best] else best


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, Row]]:
    if separator == " ":
        lines = [line.replace("\t", " ") for line in lines]
    reader = csv.reader(_closed(lines), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, _trimmed(list(map(str.strip, cells)))


def _closed(lines: list[str]) -> Iterator[str]:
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
            return [_sheet(sheet) for sheet in book.worksheets]
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise InputError(f"{name} is a damaged workbook ({error}). Save it again.") from None


def _sheet(sheet: Any) -> Grid:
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
