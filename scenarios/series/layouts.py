"""Finds the tables among a file's titles and legends, and transposes those whose time runs across."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, groupby, pairwise, takewhile

from stackgrid.errors import InputError
from stackgrid.scenarios.series.headers import (
    DATE_WORDS,
    DAY_WORDS,
    HOUR_WORDS,
    PERIOD_WORDS,
    TOTAL_WORDS,
    time_words,
    words,
)
from stackgrid.scenarios.series.tables import (
    ACROSS,
    MATRIX,
    DataTable,
    Grid,
    Row,
    cell_at,
    cell_kind,
    column_kind,
    has_values,
    sample,
)
from stackgrid.scenarios.series.timestamps import PERIODS, parse_label, parse_stamp

_DATE = re.compile(r"\d{1,4}([./-])\d\d?\1\d{1,4}|\d\d? \w{3,9}\.? \d{4}|\w{3,9} \d\d?, \d{4}")
_GAP = re.compile(r"(?i)[-–—?.]*|[+-]?inf(inity)?|n/?[ae]|nan|null|none|#\S+")


def find_tables(grid: Grid, name: str) -> list[DataTable]:
    """The tables of a grid, longest first."""
    grid = _unpadded(grid)
    blank = DataTable(name, [], [], title=grid.sheet, separator=grid.separator, encoding=grid.encoding)
    if across := _find_across(grid, blank):
        return across
    tables = _find_down(grid, blank)
    for block in _remaining_blocks(grid, tables):
        tables += _find_down(block, blank)
    return sorted(tables, key=lambda table: -len(table.lines))


def _unpadded(grid: Grid) -> Grid:
    """The grid without empty cells, if they are padding: the rows have a value for each name, but in other columns."""
    rows = [row for row in grid.rows[:100] if sum(map(bool, row)) > 1]  # a note may stand below the names
    places = [[at for at, cell in enumerate(row) if cell] for row in rows]
    for at, names in enumerate(places):
        shifted = [cells for cells in places[at + 1 : at + 7] if _is_shifted(cells, names)]
        if len(shifted) >= 4 and not has_values(rows[at]) and all(map(has_values, rows[at + 1 : at + 7])):
            return replace(grid, rows=[tuple(filter(None, row)) or row for row in grid.rows], padded=True)
    return grid


def _is_shifted(cells: list[int], names: list[int]) -> bool:
    """Whether values stand beside their names. With fewer values than names, only regular padding shows that."""
    unnamed = set(cells) - {0, *names}
    if len(cells) == len(names):
        return bool(unnamed)
    return len(cells) < len(names) and len(unnamed) > 1 and all(b - a > 1 for a, b in pairwise(cells))


def _remaining_blocks(grid: Grid, tables: list[DataTable]) -> Iterator[Grid]:
    """The runs of rows that are in none of the tables, yet hold a day of values: tables of another shape."""
    taken = {line for table in tables for line in table.lines}
    for used, run in groupby(range(len(grid.rows)), lambda at: grid.lines[at] in taken):
        rows = list(run)
        if not used and sum(has_values(grid.rows[at]) and grid.rows[at][0][:1] != "#" for at in rows[:200]) >= 23:
            yield grid.part(rows[0], rows[-1] + 1)


def _is_total(row: Row) -> bool:
    return any(set(words(cell)[:1]) & TOTAL_WORDS for cell in row[:2] if cell[:1].isalpha())


def _find_down(grid: Grid, blank: DataTable) -> list[DataTable]:
    """The tables whose time runs down. A row is data if its key cell is: the date, else the time, else a number."""
    rows = grid.rows
    valued = [row for row in sample(rows, 100) if has_values(row)]
    if not valued:
        return []
    widths = Counter(map(len, valued))
    width = max(widths, key=lambda size: size * widths[size])
    columns = zip(*(row for row in valued if len(row) == width), strict=True)
    kinds = [column_kind(cells) if 2 * cells.count("") < len(cells) else "text" for cells in columns]
    key = min(range(width), key=lambda at: ("date", "clock", "number", "text").index(kinds[at]))
    accepted = {"date"} if kinds[key] == "date" else {"date", "clock", "number"}
    tables: dict[tuple[tuple[Row, ...], str], list[int]] = {}  # the rows under each header and caption
    header: tuple[Row, ...] = ()
    caption, body = "", list[int]()
    notes: list[int] = []
    since = 0  # how many of the notes stand above the last row of data
    for at, row in enumerate(rows):
        cell = cell_at(row, key)
        aside = key > 0 and row[0].startswith("#")
        gap = False
        if kinds[key] == "number":
            dated_title = cell_kind(cell) == "date" and len(row) < width and not has_values(row[key + 1 :])
            aside = aside or dated_title or (bool(tables) and _is_total(row))
            gap = bool(_GAP.fullmatch(cell) and (cell or ((notes or tables) and has_values(row))))
        if aside or not (gap or cell_kind(cell) in accepted):
            notes.append(at)
            continue
        if not tables or since < len(notes):
            between, since = notes[since:], len(notes)
            counted = kinds[key] != "number" or any(time_words(cell_at(part, key)) for part in header)
            above = _header(grid, between, width, first=len(body) < 3)
            if not above and len(row) < width:  # a narrower table
                above = _header(grid, between, len(row), first=False)
            if not tables or (above and _is_new(grid, above, header, body)):
                title = next((" ".join(rows[note]).strip() for note in between[::-1] if rows[note] not in above), "")
                restarts = kinds[key] == "date" and bool(body) and cell == rows[body[0]][key]
                if above != header or restarts or not tables:
                    earlier = [] if restarts else [caption for names, caption in tables if names == above]
                    header, caption = above, earlier[-1] if earlier else title
            elif not counted:  # without times, a row that is passed over would shift the rest
                body += [note for note in between if _is_row(rows[note], width)]
            body = tables.setdefault((header, caption), [])
        body.append(at)
    blank = replace(blank, notes=[" ".join(rows[at]) for at in notes[:100] + notes[100:][-100:]])
    return [_build_table(grid, names, body, replace(blank, caption=title)) for (names, title), body in tables.items()]


def _is_row(row: Row, width: int) -> bool:
    return len(row) >= width - 1 and not row[0].startswith("#") and not _is_total(row)


def _is_new(grid: Grid, above: tuple[Row, ...], header: tuple[Row, ...], body: list[int]) -> bool:
    """Whether words among the data are a header: one that shares a name, follows a blank line, or is wider."""
    after_blank = grid.lines[body[-1] + 1] > grid.lines[body[-1]] + 1
    return after_blank or not header or len(above[-1]) > len(header[-1]) or bool(set(above[0]) & set(header[0]) - {""})


def _header(grid: Grid, above: list[int], width: int, first: bool) -> tuple[Row, ...]:
    """The header's rows among those above some data: the names, with any units below and groups above."""
    rows = [grid.rows[at] for at in above]
    named = [
        at
        for at, row in enumerate(rows)
        if 2 * sum(bool(re.search(r"\w", cell)) for cell in row) >= width
        and len(row) >= min(width, 2)
        and (first or (width > 1 and not has_values(row) and not _is_total(row)))
    ]
    if not named:
        return ()
    top = named[-1]
    while top and named[-1] - top < 3:
        row = rows[top - 1]
        adjacent = grid.lines[above[top]] - grid.lines[above[top - 1]] == 1
        if not adjacent or "#" in (row[0][:1], rows[top][0][:1]) or row[0].endswith(":") or has_values(row):
            break
        if len(row) == 1 and (width > 1 or not re.fullmatch(r"[(\[].*|.{1,3}|\S+/\S+", rows[top][0])):
            break
        top -= 1
    return tuple(row for row in rows[top:] if len(row) > 1 or width == 1)


def _filled_right(groups: Row) -> Row:
    """A row of group names, each copied to the empty cells on its right."""
    return tuple(accumulate(groups, lambda left, cell: cell or left, initial=""))[1:]


def _build_table(grid: Grid, header: tuple[Row, ...], body: list[int], blank: DataTable) -> DataTable:
    rows = [grid.rows[at] for at in body]
    named = max(map(len, header), default=0)
    if grid.separator == " ":
        header = tuple(row[1:] if row[0] == "#" else row for row in header)
        named = max(map(len, header), default=0)
        if len(rows[0]) == named + 1 and cell_kind(cell_at(rows[0], 1)) == "clock":
            rows = [(" ".join(row[:2]), *row[2:]) for row in rows]
    width = named or max(map(len, sample(rows)))
    if len(rows) * min(width, max(map(len, rows))) > max(2e7, 20 * sum(map(len, rows))):
        line = grid.lines[max(body, key=lambda at: len(grid.rows[at]))]
        raise InputError(f"{blank.name} has far more cells in line {line} than in its other rows. Correct that line.")
    misaligned = frozenset(
        at
        for at, row in enumerate(rows)
        if (len(row) > width and grid.separator in (",", " ") and has_values(row[width:]))
        or (grid.padded and len(row) != width)
    )
    columns = [[row[at] if at < len(row) else "" for row in rows] for at in range(min(width, max(map(len, rows))))]
    columns += [[""] * len(rows)] * (width - len(columns))
    fullest = max(range(len(header)), key=lambda at: sum(map(bool, header[at])), default=0)
    padded = [(*row, *[""] * (width - len(row))) for row in header]
    padded[:fullest] = [_filled_right(row) for row in padded[:fullest]]
    headers = [tuple(filter(None, (row[at].lstrip("# ") or row[at] for row in padded))) for at in range(width)]
    lines = [grid.lines[at] for at in body]
    return replace(blank, headers=headers, columns=list(columns), lines=lines, misaligned=misaligned)


def _find_across(grid: Grid, blank: DataTable) -> list[DataTable]:
    """The tables whose times run across. Each further row of times below some numbers begins another."""
    if not (whole := _table_across(grid, blank)):
        return []
    rows = grid.rows
    heads = [at for at, row in enumerate(rows[:-1]) if len(row) > 12 and _is_head(row)]
    if whole.layout == MATRIX:  # a repeated header is passed over, unless the days begin again
        heads = [at for at in heads if rows[at + 1][0] == rows[heads[0] + 1][0]]
    starts, ends = [0], [at + 1 for at, row in enumerate(rows) if heads[1:] and _is_numbers(row)]
    for previous, head in pairwise(heads):
        last = bisect_right(ends, head) - 1
        if last >= 0 and ends[last] > previous + 1:
            starts.append(ends[last])
    if len(starts) == 1:
        return [whole]
    tables, caption = [], ""
    for start, end in pairwise([*starts, len(rows)]):
        part = grid.part(start, end)
        titles = list(takewhile(lambda row: len(row) <= 12, part.rows))
        if table := _table_across(part, blank):
            above = [row for row in titles if row[0] not in table.names]  # a title that names no series is a caption
            caption = " ".join(above[-1]) if above else caption
            tables.append(replace(table, caption=caption, notes=[*whole.notes, *table.notes]))
    return tables


def _is_head(row: Row) -> bool:
    """Whether a row of times heads a table. Bare numbers do only with a name such as `Hour`, or no name."""
    return bool(_times_in(row)) and (cell_kind(row[-1]) != "number" or not row[0] or bool(time_words(row[0])))


def _is_numbers(row: Row) -> bool:
    return len(row) > 12 and 2 * sum(cell_kind(cell) == "number" for cell in row) > len(row) and not _is_head(row)


def _table_across(grid: Grid, blank: DataTable) -> DataTable | None:
    """One table under the first row of times, or of labelled rows without times."""
    rows = grid.rows
    for at, header in enumerate(rows[:60]):
        times = _times_in(header)
        if not times or not _heads_numbers(header, rows[at + 1 : at + 30], times[0]):
            continue
        below = [later for later in range(at + 1, len(rows)) if len(rows[later]) > times[0]]
        table = replace(blank, notes=[" ".join(row) for row in rows[:at]])
        by_date = cell_kind(header[times[0]]) == "date"
        days, hours = _left_gives(header[: times[0]], [rows[later] for later in sample(below)], by_date)
        if not days and not hours:
            above = [row for row in rows[:at] if len(row) == len(header) and has_values(row[times[0] :])]
            body = [header, *above, *(rows[later] for later in below)]
            if times[0] == 0 and at and not above:  # a series without a label is named by the title above its times
                name, *rest = rows[at - 1]
                units = " ".join(cell for cell in rest if cell_kind(cell) == "text")
                body = [("time", *header), *((name, *row) for row in body[1:] if row is body[1] or len(row) > 12)]
                times, table = [at + 1 for at in times], replace(table, notes=[*table.notes, f"{name}: ({units})"])
            return _transposed(body, times, table)
        if days != hours and hours == by_date:
            return _unpivoted(grid, header, below, times, table)
    rows = [row for row in rows if len(row) > 1]
    if rows and all(len(row) > 2 and cell_kind(row[0]) == "text" and cell_kind(row[-1]) == "number" for row in rows):
        return _transposed(rows, list(range(1, max(map(len, rows)))), blank) if len(rows) < len(rows[0]) else None
    return None


def _times_in(row: Row) -> list[int]:
    """The columns of a row that are times, if most are."""
    found = [at for at, cell in enumerate(row) if cell_kind(cell) in ("date", "clock")]
    found = [at for at in found if cell_kind(row[at]) == cell_kind(row[found[-1]])]
    if len(found) >= max(2, len(row) / 2) and (len(found) >= 12 or parse_stamp(row[found[-1]])):
        return found
    numbered = {at: label[0] for at, cell in enumerate(row) if (label := parse_label(cell))}
    numbers = list(numbered.values())
    named = bool(time_words(row[0]) & (HOUR_WORDS | PERIOD_WORDS)) and len(numbers) == len(row) - 1 > 1
    if (len(numbers) in PERIODS or named) and numbers[0] <= 1 and numbers[-1] >= len(numbers) - 2:
        return list(numbered) if all(0 <= b - a <= 2 for a, b in pairwise(numbers)) else []
    return []


def _heads_numbers(header: Row, below: list[Row], first: int) -> bool:
    """Whether a row of times is a header above numbers, rather than a row of data or a title that gives a period."""
    below = [row for row in below if len(row) > first]
    if not below or (not has_values(below[0]) and len(header) < 12):
        return False
    kinds = [cell_kind(row[first]) for row in below]
    return "number" in kinds or (
        cell_kind(header[first]) not in kinds and any(has_values(row[first:]) for row in below)
    )


def _left_gives(names: Row, rows: list[Row], by_date: bool) -> tuple[bool, bool]:
    """Whether the columns to the left of the times give days, and whether they give times of day."""
    days = hours = False
    for at, name in enumerate(names):
        cells = [row[at] for row in rows]
        found, label = column_kind(cells), time_words(name)
        clocks = {str(stamp.clock) for stamp in map(parse_stamp, cells) if stamp}
        dated = found == "date" or (found == "number" and bool(label & (DAY_WORDS | DATE_WORDS)))
        days |= dated
        hours |= len(clocks) > 1 or (
            found != "text" and not dated and (by_date or bool(label & (HOUR_WORDS | PERIOD_WORDS)))
        )
    return days, hours


def _transposed(rows: list[Row], times: list[int], blank: DataTable) -> DataTable:
    """The table with one column for each labelled row."""
    headers = [tuple(filter(None, row[: times[0]])) for row in rows]
    columns = [[cell_at(row, at) for at in times] for row in rows]
    corner = " ".join(headers[0])
    if day := _DATE.search(corner):
        headers, columns = [*headers, ("date",)], [*columns, [day[0]] * len(times)]
    if not time_words(corner) and _times_in(rows[0]):
        headers[0] = ("time",) if column_kind(columns[0]) != "number" or len(times) > 25 else ("hour",)
        blank = replace(blank, notes=[*blank.notes, f"times {corner}"])
    return replace(blank, headers=headers, columns=list(columns), layout=ACROSS)


def _unpivoted(grid: Grid, header: Row, below: list[int], times: list[int], blank: DataTable) -> DataTable:
    """A matrix of days by times of day as a table with one row for each cell."""
    below = [at for at in below if has_values(grid.rows[at][: times[0]])]
    rows = [grid.rows[at] for at in below]
    # A short day leaves its last cells empty.
    ends = [next((at for at in reversed(times) if has_values([cell_at(row, at)])), times[-1]) for row in rows]
    places = [(line, at) for line, end in zip(below, ends, strict=True) for at in times if at <= end]
    left = [[grid.rows[line][column] for line, _ in places] for column in range(times[0])]
    across = [header[at] for _, at in places]
    values = [cell_at(grid.rows[line], at) for line, at in places]
    names = [*header[: times[0]], "date" if cell_kind(header[times[0]]) == "date" else "time", "value"]
    return replace(
        blank,
        headers=[(name,) for name in names],
        columns=[*left, across, values],
        lines=[grid.lines[line] for line, _ in places],
        layout=MATRIX,
    )
