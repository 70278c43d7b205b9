"""A column's numbers. The decimal mark comes from the column, else the rest of the table, else the separator."""

import re
from dataclasses import dataclass

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing
from stackgrid.scenarios.series.numbers import Number, marks_shown, parse_number, values_of
from stackgrid.scenarios.series.sheet import Sheet


@dataclass(frozen=True)
class Values:
    numbers: Array  # NaN where a cell holds none
    decimal: str | None
    unit: str  # written beside the numbers


def read_values(sheet: Sheet, at: int, decimal: str | None) -> Values:
    return sheet.remember(("values", at, decimal), lambda: _read(sheet, at, decimal))


def _read(sheet: Sheet, at: int, decimal: str | None) -> Values:
    cells = sheet.columns[at]
    numbers = [parse_number(cell) for cell in cells]
    who = f"{sheet.name}, column {sheet.names[at]!r}"
    units = {number.unit.lower().replace(" ", ""): number.unit for number in numbers if number and number.unit}
    if len(units) > 1:
        raise InputError(f"{who} mixes the units {listing(units.values())}. Convert its cells to one.")
    shown = marks_shown(numbers)
    unclear = next((row for row, number in enumerate(numbers) if number and number.ambiguous), None)
    if decimal is None and unclear is not None:
        marks = shown or _by_size(sheet, cells[unclear], numbers) or _elsewhere(sheet)
        marks = marks or _by_separator(sheet, cells[unclear])
        if len(marks) != 1:
            point, comma, _ = numbers[unclear] or Number(0, 0)
            raise InputError(
                f"{who}: {cells[unclear]!r}{sheet.line(unclear)} may be {point:.12g} or {comma:.12g}. "
                'Set decimal to the file\'s decimal mark, "." or ",".'
            )
        (decimal,) = marks
    values = values_of(numbers, decimal)
    values[list(sheet.misaligned)] = np.nan
    values[values == sheet.conventions.missing.get(sheet.names[at], np.nan)] = np.nan
    return Values(values, decimal or (min(shown) if len(shown) == 1 else None), next(iter(units.values()), ""))


def _by_size(sheet: Sheet, cell: str, numbers: list[Number | None]) -> set[str]:
    """Beside 1500, the mark of `1,234` is a decimal one. Beside 870, 911 and 990, it groups thousands."""
    whole = {abs(number.point) for number in numbers if number and number.point == number.comma}
    mark = set(cell) & {".", ","}
    if max(whole, default=0) >= 1000:
        return mark
    grouped = sum(size >= 100 for size in whole) >= 3 and not (sheet.separator == "," and "." in cell)
    return {".", ","} - mark if grouped else set()


def _elsewhere(sheet: Sheet) -> set[str]:
    def look() -> set[str]:
        columns = (column for column, kind in zip(sheet.columns, sheet.kinds, strict=True) if kind == "number")
        return marks_shown(parse_number(cell) for column in columns for cell in column)

    marks = sheet.remember("marks", look)
    return marks if len(marks) == 1 else set()


def _by_separator(sheet: Sheet, cell: str) -> set[str]:
    """Semicolons and dates with points are signs of a decimal comma. They never turn a point into thousands."""
    continental = sheet.separator == ";" or any(re.match(r"\d\d?\.\d\d?\.\d\d", column[0]) for column in sheet.columns)
    if "," in cell:
        return {","} if continental else set()
    return {"."} if sheet.separator == "," or not continental else set()
