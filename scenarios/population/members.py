"""A table with a row for each member of a population, and a dotted key at the head of each column."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stackgrid.errors import InputError
from stackgrid.scenarios.casefile import anchored, parse_value
from stackgrid.scenarios.series import DataTable, Grid, cell_at, parse_number, read_grids, read_values
from stackgrid.scenarios.text import decode, read_bytes

Key = tuple[str, ...]
_LABELS = ("name", "bus", "role", "type", "strategy", "column", "file")  # text, even where they look like numbers
_PLAIN_KEYS = ("name", "role", "bus", "strategy", "count", "max_import", "max_export")


@dataclass(frozen=True)
class Members:
    """`columns` has None for a blank cell."""

    columns: dict[Key, list[Any]]
    lines: list[int]


def read_members(path: Path, decimal: str | None, encoding: str | None, devices: Collection[str] = ()) -> Members:
    """A header may spell the names of `devices` in any letter case."""
    found = next(((grid, at) for grid in _readings(path, encoding) if (at := _find_header(grid)) is not None), None)
    if not found:
        raise InputError(f"{path} has no header of keys, such as name or devices.car.max_charge. Add one.")
    grid, at = found
    header = grid.rows[at]
    body = [
        (line, row)
        for line, row in zip(grid.lines[at + 1 :], grid.rows[at + 1 :], strict=True)
        if row != header and not re.match(r"#( |$)|```", row[0])
    ]
    if not body:
        raise InputError(f"{path} has no row below its header. Add one for each member.")
    for line, row in body:
        if re.fullmatch(r"(grand )?totals?|sum|mean|average", row[0].lower().rstrip(":")):
            raise InputError(f"{path}, line {line} is a {row[0]!r} row, not a member. Remove it.")
        if len(row) > len(header):
            raise InputError(
                f"{path}, line {line} has {len(row)} cells, and the header {len(header)}. "
                "Put quotes round a cell that holds the separator."
            )
    lines, cells = [line for line, _ in body], [[cell_at(row, c) for _, row in body] for c in range(len(header))]
    sheet = DataTable(str(path), [(title,) for title in header], list(cells), lines, separator=grid.separator)
    columns: dict[Key, list[Any]] = {}
    for number, title in enumerate(header):
        if not title and (number == 0 or not any(cells[number])):  # a data frame's index, or a gap
            continue
        key = _key(title, devices)
        if not title or key in columns:
            fault = f"two columns called {title!r}" if title else f"no key above column {number + 1}"
            raise InputError(f"{path} has {fault}. Give each column a key of its own.")
        columns[key] = _values(sheet, number, key, decimal, path.parent)
    return Members(columns, lines)


def _readings(path: Path, encoding: str | None) -> Iterator[Grid]:
    """A separator is first told by the numbers that it parts. A table of text has none, so each is then tried."""
    content = read_bytes(path)
    grids = read_grids(content, str(path), encoding)
    yield from grids
    for separator in "" if content.startswith(b"PK\x03\x04") else ",;\t|":
        (grid,) = read_grids(f"sep={separator}\n{decode(content, str(path), encoding)}".encode(), str(path), None)
        yield replace(grid, lines=[line - 1 for line in grid.lines])


def _find_header(grid: Grid) -> int | None:
    """The first row of several cells that holds a key, so that titles are passed over and a misspelt key is named."""
    keys = [[_is_key(cell) for cell in row if cell] for row in grid.rows[:30]]
    wide = [at for at, row in enumerate(keys) if len(row) > 1 and any(row)]
    return next(iter(wide or [at for at, row in enumerate(keys) if all(row)]), None)


def _is_key(title: str) -> bool:
    first, *rest = _key(title)
    known = first in ("devices", "strategy") if rest else first in _PLAIN_KEYS
    return known and not re.search(r"[,;\t|]", title)


def _key(title: str, devices: Collection[str] = ()) -> Key:
    parts = [part.strip() for part in title.lstrip("#").split(".")]
    key = [re.sub(r"\s+", "_", part.lower()) for part in parts]
    if key[0] == "devices" and len(key) > 1:
        key[1] = parts[1] if parts[1] in devices else {name.lower(): name for name in devices}.get(key[1], parts[1])
    return tuple(key)


def _values(sheet: DataTable, at: int, key: Key, decimal: str | None, folder: Path) -> list[Any]:
    cells = sheet.columns[at]
    if key[-1] in _LABELS:
        return [anchored(cell, folder, key[-1]) if cell and key != ("name",) else cell or None for cell in cells]
    numbers = read_values(sheet, at, decimal)
    if numbers.unit:
        raise InputError(
            f"{sheet.name}, column {sheet.names[at]!r} has the unit {numbers.unit} in its cells. "
            "Give bare numbers, in the case's units."
        )
    values: list[Any] = []
    for row, (cell, number) in enumerate(zip(cells, numbers.numbers.tolist(), strict=True)):
        if np.isfinite(number):
            values.append(int(number) if number.is_integer() else number)
        elif parse_number(cell):
            raise InputError(
                f"{sheet.name}, column {sheet.names[at]!r}: {cell!r}{sheet.line(row)} has another decimal mark "
                "than the rest. Write all numbers in one way."
            )
        else:
            values.append(parse_value(cell) if cell else None)
    return values
