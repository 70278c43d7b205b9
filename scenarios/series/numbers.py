"""Numbers with either decimal mark, grouped thousands, any minus sign, and a unit beside them."""

import re
from collections.abc import Iterable, Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from stackgrid.arrays import Array
from stackgrid.scenarios.series.stamps import plain
from stackgrid.scenarios.series.units import CELL_UNIT


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. NaN where it cannot be."""

    point: float
    comma: float
    unit: str = ""

    @property
    def ambiguous(self) -> bool:
        return abs(self.point - self.comma) > 0


_SIMPLE = re.compile(r"-?\d{1,15}(?:([.,])(?:\d\d?|\d{4,}))?|-?(?:0|\d{4,15})([.,])\d{3}", re.ASCII)
_DRESSED = re.compile(
    rf"""(?P<open>\()?(?P<sign>[+-])?\ ?(?P<currency>[A-Z]{{0,2}}[€$£¥]|EUR|USD|GBP|CHF)?\ ?(?P<late>-)?
    (?P<digits>[.,]?\d(?:[\d.,'’]|\ (?=\d))*)(?P<exponent>[eE][+-]?\d{{1,3}})?(?P<trailing>-)?
    \ ?(?P<unit>{CELL_UNIT})?(?P<close>\))?""",
    re.VERBOSE,
)
_WRITTEN = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group} '’])(?:\d\d\2)*\d{{3}}(?:\2\d{{3}})*)(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}


def parse_number(cell: str) -> Number | None:
    if simple := _SIMPLE.fullmatch(cell):
        value, mark = float(cell.replace(",", ".")), simple[1] or simple[2]
        return Number(nan if mark == "," else value, nan if mark == "." else value)
    parts = _DRESSED.fullmatch(plain(cell)) if len(cell) < 60 else None
    if not parts or bool(parts["open"]) != bool(parts["close"]):
        return None
    sign = "-" if parts["open"] or "-" in parts.group("sign", "late", "trailing") else ""
    point, comma = (
        float(f"{sign}{written[1].replace(written[2] or ' ', '')}.{written[3] or 0}{parts['exponent'] or ''}")
        if (written := pattern.fullmatch(parts["digits"]))
        else nan
        for pattern in _WRITTEN.values()
    )
    if parts["exponent"] and abs(point - comma) > 0:  # a mantissa has no thousands
        point, comma = (point, nan) if "." in parts["digits"] else (nan, comma)
    return Number(point, comma, parts["unit"] or parts["currency"] or "") if point == point or comma == comma else None


def marks_shown(numbers: Iterable[Number | None]) -> set[str]:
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
