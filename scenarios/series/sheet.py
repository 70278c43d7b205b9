"""A table with named columns, and how a name finds its column."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cached_property
from typing import Any, TypeVar

from stackgrid.errors import InputError, hint, listing
from stackgrid.scenarios.series.cells import Row, kind
from stackgrid.scenarios.series.words import fold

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
    time_columns: tuple[str, ...] = ()  # if given, no other column is a time
    missing: dict[str, float] = field(default_factory=dict)  # by column, the number that marks a missing value


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table turned so that time runs down. A header has one part for each of the file's header rows."""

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
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False)  # so a copy starts with none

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
        keys = (name, name, *[fold(name)] * 3)
        return next((level[key] for level, key in zip(self._index, keys, strict=True) if key in level), [])

    def find(self, name: str) -> int:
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

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Work that the columns of a file share."""
        if key not in self._memory:
            if len(self._memory) >= 32:
                del self._memory[next(iter(self._memory))]
            self._memory[key] = compute()
        found: T = self._memory[key]
        return found


_BRACKETS = re.compile(r"[(\[（][^()\[\]]*[)\]）]")


def sample(items: Sequence[T], size: int = 60) -> Sequence[T]:
    return items[:: max(1, len(items) // size) | 1]


def column_kind(cells: Sequence[str]) -> str:
    kinds = [kind(cell) for cell in sample(list(filter(None, cells))) if any(map(str.isdigit, cell))]
    return max(("date", "clock", "number", "text"), key=kinds.count) if kinds else "text"
