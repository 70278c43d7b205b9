"""Finds the tables among a file's titles and legends, and turns them so that time runs down."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, groupby

from stackgrid.scenarios.series.across import find_across
from stackgrid.scenarios.series.cells import Grid, Row, cell_at, has_values, kind
from stackgrid.scenarios.series.sheet import Sheet, column_kind, sample
from stackgrid.scenarios.series.words import TOTAL, time_words, words

_GAP = re.compile(r"(?i)[-–—?.]*|[+-]?inf(inity)?|n/?[ae]|nan|null|none|#\S+")


def find_sheets(grid: Grid, name: str) -> list[Sheet]:
    """The tables of a grid, longest first."""
    grid = _unpadded(grid)
    blank = Sheet(name, [], [], title=grid.sheet, separator=grid.separator, encoding=grid.encoding)
    if across := find_across(grid, blank):
        return across
    sheets = _down(grid, blank)
    for block in _passed_over(grid, sheets):
        sheets += _down(block, blank)
    return sorted(sheets, key=lambda sheet: -len(sheet.lines))


def _unpadded(grid: Grid) -> Grid:
    """The grid without empty cells, if they pad it: a header has a name for each value, but not above it."""
    places = [[at for at, cell in enumerate(row) if cell] for row in grid.rows[:100]]
    for at, names in enumerate(places):
        shifted = [
            cells for cells in places[at + 1 : at + 7] if len(cells) == len(names) > 1 and set(cells) - {0, *names}
        ]
        if len(shifted) >= 4 and not has_values(grid.rows[at]) and all(map(has_values, grid.rows[at + 1 : at + 7])):
            return replace(grid, rows=[tuple(filter(None, row)) or row for row in grid.rows], padded=True)
    return grid


def _passed_over(grid: Grid, sheets: list[Sheet]) -> Iterator[Grid]:
    """The runs of rows that are in none of the tables, yet hold a day of values: tables of another shape."""
    taken = {line for sheet in sheets for line in sheet.lines}
    for used, run in groupby(range(len(grid.rows)), lambda at: grid.lines[at] in taken):
        rows = list(run)
        if not used and sum(has_values(grid.rows[at]) and grid.rows[at][0][:1] != "#" for at in rows[:200]) >= 23:
            yield grid.part(rows[0], rows[-1] + 1)


def _is_total(row: Row) -> bool:
    return any(set(words(cell)[:1]) & TOTAL for cell in row[:2] if cell[:1].isalpha())


def _down(grid: Grid, blank: Sheet) -> list[Sheet]:
    """A row holds data if its key cell does: the date, else the time of day, else the first number."""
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
            dated_title = kind(cell) == "date" and len(row) < width and not has_values(row[key + 1 :])
            aside = aside or dated_title or (bool(tables) and _is_total(row))
            gap = bool(_GAP.fullmatch(cell) and (cell or ((notes or tables) and has_values(row))))
        if aside or not (gap or kind(cell) in accepted):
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
    return [_table(grid, names, body, replace(blank, caption=title)) for (names, title), body in tables.items()]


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


def _spanned(groups: Row) -> Row:
    """A group's name stands above the first of its columns."""
    return tuple(accumulate(groups, lambda left, cell: cell or left, initial=""))[1:]


def _table(grid: Grid, header: tuple[Row, ...], body: list[int], blank: Sheet) -> Sheet:
    rows = [grid.rows[at] for at in body]
    named = max(map(len, header), default=0)
    if grid.separator == " ":
        header = tuple(row[1:] if row[0] == "#" else row for row in header)
        named = max(map(len, header), default=0)
        if len(rows[0]) == named + 1 and kind(cell_at(rows[0], 1)) == "clock":
            rows = [(" ".join(row[:2]), *row[2:]) for row in rows]
    width = named or max(map(len, sample(rows)))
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
    padded[:fullest] = [_spanned(row) for row in padded[:fullest]]
    headers = [tuple(filter(None, (row[at].lstrip("# ") or row[at] for row in padded))) for at in range(width)]
    lines = [grid.lines[at] for at in body]
    return replace(blank, headers=headers, columns=list(columns), lines=lines, misaligned=misaligned)
