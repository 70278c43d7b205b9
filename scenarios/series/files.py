"""Opens each file once, and finds the tables and rows that a source names."""

import re
from collections import OrderedDict
from contextlib import suppress
from dataclasses import replace
from threading import Lock

from stackgrid.errors import InputError, hint, listing, warn
from stackgrid.scenarios.series.cells import read_grids
from stackgrid.scenarios.series.formats import read_sheets
from stackgrid.scenarios.series.numbers import parse_number
from stackgrid.scenarios.series.sheet import MATRIX, Sheet
from stackgrid.scenarios.series.source import Source
from stackgrid.scenarios.series.words import fold, time_words
from stackgrid.scenarios.text import read_bytes

KEPT_FILES, KEPT_BYTES = 32, 20_000_000  # the newest file is kept whatever its size
_CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 850, 932, 936, 949, 950)), "mac_roman")
_kept: OrderedDict[tuple[object, ...], tuple[int, list[Sheet]]] = OrderedDict()
_lock = Lock()


def open_sheets(source: Source) -> list[Sheet]:
    """Every table of the source's file, or of the sheet that it names."""
    assert source.file is not None
    key: tuple[object, ...] = ()
    with suppress(OSError, ValueError):
        status = source.file.stat()
        key = (source.file, status.st_mtime_ns, status.st_ctime_ns, status.st_size, source.encoding)
    with _lock:
        if key not in _kept:
            content, name = read_bytes(source.file), source.file.name
            grids = read_grids(content, name, source.encoding)
            tables = [
                table
                for grid in grids
                for table in read_sheets(grid, f"{name} (sheet {grid.sheet!r})" if len(grids) > 1 else name)
            ]
            _kept[key] = len(content), tables
        _kept.move_to_end(key)
        while len(_kept) > KEPT_FILES or (len(_kept) > 1 and sum(size for size, _ in _kept.values()) > KEPT_BYTES):
            _kept.popitem(last=False)
        sheets = _kept[key][1]
    if not sheets:
        raise InputError(f"{source.file.name} has no rows of numbers. Check that the export or download worked.")
    if source.sheet is None:
        return sheets
    titles = {title: None for sheet in sheets for title in (sheet.title, sheet.caption) if title}
    if not (named := [sheet for sheet in sheets if fold(source.sheet) in {fold(sheet.title), fold(sheet.caption)}]):
        raise InputError(f"{source.file.name} has no sheet {source.sheet!r} with numbers. {hint(source.sheet, titles)}")
    return named


def find_columns(source: Source) -> list[tuple[Sheet, int]]:
    """Each table that holds the source's column, cut to its `where`, and the column's place in it."""
    sheets = open_sheets(source)
    if encoding := _code_page(source, sheets[0]):
        sheets = open_sheets(source.model_copy(update={"encoding": encoding}))
    found = [sheet for sheet in sheets if sheet.matches(source.column)]
    found = [sheet for sheet in found if all(map(sheet.matches, source.where))] or found
    if found:
        return [(select(sheet, source.where), sheet.find(source.column)) for sheet in found]
    captioned = [sheet for sheet in sheets if sheet.caption and _is_caption(source.column, sheet.caption)]
    if unnamed := [column for sheet in captioned if (column := _only_column(select(sheet, source.where)))]:
        return unnamed
    if unnamed := [column for sheet in sheets if (column := _by_label(sheet, source))]:
        return unnamed
    names = {name: None for sheet in sheets for name in sheet.names}
    where = source.file.name if source.file else ""
    raise InputError(f"{where} has no column {source.column!r}. {hint(source.column, names)}")


def _is_caption(name: str, caption: str) -> bool:
    return fold(name) in (fold(caption), fold(re.split(r"[(\[]", caption)[0]))


def _only_column(sheet: Sheet) -> tuple[Sheet, int] | None:
    """The one column of numbers, other than times, of a table."""
    numbers = [at for at, kind in enumerate(sheet.kinds) if kind == "number" and not time_words(sheet.names[at])]
    return (sheet, numbers[0]) if len(numbers) == 1 else None


def _code_page(source: Source, sheet: Sheet) -> str | None:
    """A legacy file does not name its code page, but in one of them it spells the names that the source gives."""
    names = tuple(fold(name) for name in (source.column, *source.where, *source.where.values()) if not name.isascii())
    if source.encoding or sheet.encoding != "cp1252" or not names or not (file := source.file):
        return None

    def search() -> str | None:
        head = read_bytes(file)[:100_000]
        texts = ((page, fold(head.decode(page, "replace"))) for page in _CODE_PAGES)
        return next((page for page, text in texts if all(name in text for name in names)), None)

    return page if (page := sheet.remember(names, search)) != "cp1252" else None


def _by_label(sheet: Sheet, source: Source) -> tuple[Sheet, int] | None:
    """The values of a table with one series a label, or of a matrix, whose values have no header."""
    if not all(map(sheet.matches, source.where)):
        return None
    sheet = select(sheet, source.where)
    numbers = [at for at, name in enumerate(sheet.names) if fold(name) in ("value", "values", "wert", "valor")]
    for at, (name, cells) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        if sheet.kinds[at] == "text" and fold(source.column) in map(fold, set(cells)):
            if len(numbers) == 1:
                return select(sheet, {name: source.column}), numbers[0]
            raise InputError(
                f"{sheet.name} has no column {source.column!r}, but rows whose {name} is that. "
                f'Set where = {{ {_key(name)} = "{source.column}" }}, and column to the one with the numbers.'
            )
    if sheet.layout != MATRIX:
        return None
    labels = [cells[0] for cells, kind in zip(sheet.columns, sheet.kinds[:-1], strict=False) if kind == "text"]
    if any(labels) and not source.where:
        warn(f'{sheet.name} has nothing called {source.column!r}, so its one series was read. Set column = "value".')
    return sheet, len(sheet.names) - 1


def select(sheet: Sheet, where: dict[str, str]) -> Sheet:
    for name, wanted in where.items():
        sheet = _matching(sheet, sheet.find(name), wanted)
    return sheet


def _matching(sheet: Sheet, at: int, wanted: str) -> Sheet:
    def cut() -> Sheet:
        cells = sheet.columns[at]
        present = dict.fromkeys(cells)
        number = parse_number(wanted)
        same = {wanted} & present.keys() or {
            cell
            for cell in present
            if ((other := parse_number(cell)) and other.point == number.point if number else fold(cell) == fold(wanted))
        }
        if not same:
            choices = hint(wanted, list(filter(None, present))[:1000])
            raise InputError(f"{sheet.name} has no row whose {sheet.names[at]} is {wanted!r}. {choices}")
        if len(same) > 1 and not number and len({cell.casefold() for cell in same}) > 1:
            raise InputError(f"{sheet.name}: {wanted!r} may be {listing(sorted(same))}. Spell it out in where.")
        rows = [row for row, cell in enumerate(cells) if cell in same]
        return replace(
            sheet,
            columns=[[column[row] for row in rows] for column in sheet.columns],
            lines=[sheet.lines[row] for row in rows] if sheet.lines else (),
            misaligned=frozenset(new for new, row in enumerate(rows) if row in sheet.misaligned),
        )

    return sheet.remember(("where", at, wanted), cut)


def where_remedy(sheet: Sheet, rows: list[int], skip: set[int]) -> str | None:
    """How to choose among rows that share a time, if some label tells them apart."""
    for at in sorted(set(range(len(sheet.names))) - skip, key=lambda at: sheet.kinds[at] != "text"):
        labels = list(dict.fromkeys(sheet.columns[at][row] for row in rows))
        if len(labels) > 1 and all(labels) and 2 * len(set(sheet.columns[at])) <= len(sheet.columns[at]):
            example = f'where = {{ {_key(sheet.names[at])} = "{labels[0]}" }}'
            return f"They differ in {sheet.names[at]} ({listing(labels, most=6)}). Choose one, as in {example}."
    return None


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else f'"{name}"'
