"""A column's dates: stamps in one order of day and month, or numbers that stand for dates."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.series.numbers import parse_number, values_of
from stackgrid.scenarios.series.sheet import Sheet, sample
from stackgrid.scenarios.series.stamps import ORDERS, Stamp, parse_stamp
from stackgrid.scenarios.series.zones import DAY, HOUR, spell

_SERIAL_OF_1970 = 25569


def numbers_of(cells: Sequence[str]) -> Array:
    numbers = [parse_number(cell) for cell in cells]
    commas = any("," in cell and "." not in cell for cell in sample(cells))
    return values_of(numbers, "," if commas else ".")


def stamps_of(cells: Sequence[str]) -> Stamp:
    """A column of stamps, as one stamp of arrays."""
    blank = Stamp()
    fields = chain.from_iterable(parse_stamp(cell) or blank for cell in cells)
    return Stamp(*np.fromiter(fields, float).reshape(len(cells), -1).T)


def from_parts(year: Array, month: Array, day: Array) -> Array:
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    dates = pd.DatetimeIndex(pd.to_datetime(parts.where((parts >= 1) & (parts <= 2200)), errors="coerce"))
    return np.where(dates.isna(), np.nan, dates.as_unit("s").asi8)


def from_numbers(numbers: Array) -> tuple[Array, bool] | None:
    """Seconds since 1970 for `2026032906`, a workbook's serial or Unix time, and whether they are in UTC."""
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return None
    low, high = known.min(), known.max()
    for digits in (8, 10, 12, 14):
        if 1900 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2100:
            day, clock = np.divmod(numbers, 10 ** (digits - 8))
            clock = clock * 10 ** (14 - digits)
            dates = from_parts(day // 10000, day // 100 % 100, day % 100)
            if np.isfinite(dates).sum() > 0.9 * len(known) and np.nanmax(clock) <= 240000:
                return dates + clock // 10000 * HOUR + clock // 100 % 100 * 60 + clock % 100, False
    if 20_000 <= low <= high <= 80_000:
        seconds = (numbers - _SERIAL_OF_1970) * DAY
        fine = len(known) > 1 and np.median(np.abs(np.diff(known))) * DAY < 45
        return np.round(seconds) if fine else np.round(seconds / 60) * 60, False
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= low / per_second <= high / per_second <= 4.2e9:
            return np.round(numbers / per_second), True
    return None


def choose_order(sheet: Sheet, at: int, stamps: Stamp, given: str | None, asked: float | None) -> tuple[Array, str]:
    """The dates of a column, and their order if it had to be chosen. Each kind of evidence may leave fewer orders."""
    readings: dict[str, Array] = dict(zip(ORDERS, map(np.asarray, stamps[:3]), strict=True))
    if all(np.array_equal(readings["dmy"], other, equal_nan=True) for other in readings.values()):
        return readings["dmy"], ""
    valid = {order: int(np.isfinite(dates).sum()) for order, dates in readings.items()}
    cells, header = sheet.columns[at], sheet.names[at].lower()
    if given:
        if valid[given] < max(valid.values()):
            row = int((np.isnan(readings[given]) & np.isfinite(readings[max(valid, key=valid.__getitem__)])).argmax())
            raise InputError(f"{sheet.name}: {cells[row]!r}{sheet.line(row)} is not {given}. Correct date_order.")
        return readings[given], given
    days = {order: np.unique(dates[np.isfinite(dates)]) for order, dates in readings.items()}
    first = next(cell for cell in cells if parse_stamp(cell))
    several = len(cells) > len(days["dmy"]) or len(cells) > 12  # twelve rows may be the first days of the months
    evidence = (
        {order for order in ORDERS if valid[order] == max(valid.values())},
        {order for order in ORDERS if re.search(r"\W?".join(f"{part}+" for part in order) + r"\b", header)},
        {"dmy"} if re.search(r"\d\. ?\d\d?\. ?\d", first) else set(),
        {order for order in ORDERS if several and len(days[order]) > 1 and np.median(np.diff(days[order])) == DAY},
        {order for order in ORDERS if asked is not None and (np.abs(days[order] - asked) <= DAY / 2).any()},
        {"dmy", "mdy"},
        {"dmy"} if asked is None and len(days["dmy"]) == 1 else set(),  # the order cannot change a value
    )
    orders = set(ORDERS)
    for allowed in evidence:
        orders = orders & allowed or orders
    one, other = min(orders), max(orders)
    if not np.array_equal(readings[one], readings[other], equal_nan=True):
        row = int((np.abs(readings[one] - readings[other]) > 0).argmax())
        either, or_else = (spell(readings[order][row], None)[:10] for order in (one, other))
        wanted = "" if asked is None else f", and neither order gives {spell(asked, None)[:10]} alone"
        raise InputError(
            f"{sheet.name}: {cells[row]!r}{sheet.line(row)} may be {either} or {or_else}{wanted}. "
            f'Set date_order to "{one}" or "{other}".'
        )
    return readings[one], one
