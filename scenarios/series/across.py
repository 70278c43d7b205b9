"""Tables whose header is a row of times: named series below it, or one series with a row for each day."""

import re
from bisect import bisect_right
from dataclasses import replace
from itertools import pairwise, takewhile

from stackgrid.scenarios.series.cells import Grid, Row, cell_at, has_values, kind
from stackgrid.scenarios.series.sheet import ACROSS, MATRIX, Sheet, column_kind, sample
from stackgrid.scenarios.series.stamps import parse_label, parse_stamp
from stackgrid.scenarios.series.words import DATE, DAY, HOUR, PERIOD, time_words
from stackgrid.scenarios.series.zones import PERIODS

_DATE = re.compile(r"\d{1,4}([./-])\d\d?\1\d{1,4}|\d\d? \w{3,9}\.? \d{4}|\w{3,9} \d\d?, \d{4}")


def find_across(grid: Grid, blank: Sheet) -> list[Sheet]:
    """The tables whose times run across. Each further row of times below some numbers begins another."""
    if not (whole := _across(grid, blank)):
        return []
    rows = grid.rows
    heads = [at for at, row in enumerate(rows[:-1]) if len(row) > 12 and _is_head(row)]
    if whole.layout == MATRIX:  # a repeated header is passed over, unless the days begin again
        heads = [at for at in heads if rows[at + 1][0] == rows[heads[0] + 1][0]]
    starts, ends = [0], [at + 1 for at, row in enumerate(rows) if heads[1:] and _is_numbers(row)]
    for above, head in pairwise(heads):
        starts += [end for end in ends[max(bisect_right(ends, head) - 1, 0) :][:1] if above + 1 < end <= head]
    if len(starts) == 1:
        return [whole]
    sheets, caption = [], ""
    for start, end in pairwise([*starts, len(rows)]):
        part = grid.part(start, end)
        titles = list(takewhile(lambda row: len(row) <= 12, part.rows))
        if sheet := _across(part, blank):
            above = [row for row in titles if row[0] not in sheet.names]  # a title that names no series is a caption
            caption = " ".join(above[-1]) if above else caption
            sheets.append(replace(sheet, caption=caption, notes=[*whole.notes, *sheet.notes]))
    return sheets


def _is_head(row: Row) -> bool:
    """Whether a row of times heads a table. Bare numbers do only with a name such as `Hour`, or no name."""
    return bool(_times_in(row)) and (kind(row[-1]) != "number" or not row[0] or bool(time_words(row[0])))


def _is_numbers(row: Row) -> bool:
    return len(row) > 12 and 2 * sum(kind(cell) == "number" for cell in row) > len(row) and not _is_head(row)


def _across(grid: Grid, blank: Sheet) -> Sheet | None:
    rows = grid.rows
    for at, header in enumerate(rows[:60]):
        times = _times_in(header)
        if not times or not _heads_numbers(header, rows[at + 1 : at + 30], times[0]):
            continue
        below = [later for later in range(at + 1, len(rows)) if len(rows[later]) > times[0]]
        sheet = replace(blank, notes=[" ".join(row) for row in rows[:at]])
        by_date = kind(header[times[0]]) == "date"
        days, hours = _left_gives(header[: times[0]], [rows[later] for later in sample(below)], by_date)
        if not days and not hours:
            above = [row for row in rows[:at] if len(row) == len(header) and has_values(row[times[0] :])]
            table = [header, *above, *(rows[later] for later in below)]
            if times[0] == 0 and at and not above:  # a series without a label is named by the title above its times
                title = rows[at - 1]
                units = " ".join(cell for cell in title[1:] if kind(cell) == "text")
                table = [("time", *header), *((title[0], *row) for row in table[1:])]
                times, sheet = [at + 1 for at in times], replace(sheet, notes=[*sheet.notes, f"{title[0]}: ({units})"])
            return _turned(table, times, sheet)
        if days != hours and hours == by_date:
            return _melted(grid, header, below, times, sheet)
    rows = [row for row in rows if len(row) > 1]
    if rows and all(len(row) > 2 and kind(row[0]) == "text" and kind(row[-1]) == "number" for row in rows):
        return _turned(rows, list(range(1, max(map(len, rows)))), blank) if len(rows) < len(rows[0]) else None
    return None


def _times_in(row: Row) -> list[int]:
    """The columns of a row that are times, if most are."""
    found = [at for at, cell in enumerate(row) if kind(cell) in ("date", "clock")]
    found = [at for at in found if kind(row[at]) == kind(row[found[-1]])]
    if len(found) >= max(2, len(row) / 2) and (len(found) >= 12 or parse_stamp(row[found[-1]])):
        return found
    numbered = {at: label[0] for at, cell in enumerate(row) if (label := parse_label(cell))}
    numbers = list(numbered.values())
    named = bool(time_words(row[0]) & (HOUR | PERIOD)) and len(numbers) == len(row) - 1 > 1
    if (len(numbers) in PERIODS or named) and numbers[0] <= 1 and numbers[-1] >= len(numbers) - 2:
        return list(numbered) if all(0 <= b - a <= 2 for a, b in pairwise(numbers)) else []
    return []


def _heads_numbers(header: Row, below: list[Row], first: int) -> bool:
    """False for a row of data with several times, and for a title that gives a period above the real header."""
    below = [row for row in below if len(row) > first]
    if not below or (not has_values(below[0]) and len(header) < 12):
        return False
    kinds = [kind(row[first]) for row in below]
    return "number" in kinds or (kind(header[first]) not in kinds and any(has_values(row[first:]) for row in below))


def _left_gives(names: Row, rows: list[Row], by_date: bool) -> tuple[bool, bool]:
    """Whether the columns to the left of the times give days, and whether they give times of day."""
    days = hours = False
    for at, name in enumerate(names):
        cells = [row[at] for row in rows]
        found, label = column_kind(cells), time_words(name)
        clocks = {str(stamp.clock) for stamp in map(parse_stamp, cells) if stamp}
        dated = found == "date" or (found == "number" and bool(label & (DAY | DATE)))
        days |= dated
        hours |= len(clocks) > 1 or (found != "text" and not dated and (by_date or bool(label & (HOUR | PERIOD))))
    return days, hours


def _turned(rows: list[Row], times: list[int], blank: Sheet) -> Sheet:
    headers = [tuple(filter(None, row[: times[0]])) for row in rows]
    columns = [[cell_at(row, at) for at in times] for row in rows]
    corner = " ".join(headers[0])
    if day := _DATE.search(corner):
        headers, columns = [*headers, ("date",)], [*columns, [day[0]] * len(times)]
    if not time_words(corner) and _times_in(rows[0]):
        headers[0] = ("time",) if column_kind(columns[0]) != "number" or len(times) > 25 else ("hour",)
        blank = replace(blank, notes=[*blank.notes, f"times {corner}"])
    return replace(blank, headers=headers, columns=list(columns), layout=ACROSS)


def _melted(grid: Grid, header: Row, below: list[int], times: list[int], blank: Sheet) -> Sheet:
    below = [at for at in below if has_values(grid.rows[at][: times[0]])]
    rows = [grid.rows[at] for at in below]
    # A short day leaves its last cells empty.
    ends = [next((at for at in reversed(times) if has_values([cell_at(row, at)])), times[-1]) for row in rows]
    places = [(line, at) for line, end in zip(below, ends, strict=True) for at in times if at <= end]
    left = [[grid.rows[line][column] for line, _ in places] for column in range(times[0])]
    across = [header[at] for _, at in places]
    values = [cell_at(grid.rows[line], at) for line, at in places]
    names = [*header[: times[0]], "date" if kind(header[times[0]]) == "date" else "time", "value"]
    return replace(
        blank,
        headers=[(name,) for name in names],
        columns=[*left, across, values],
        lines=[grid.lines[line] for line, _ in places],
        layout=MATRIX,
    )
