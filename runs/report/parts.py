"""What a report is made of. Text in these is plain; the page escapes it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Figure = dict[str, Any]
"""Plotly's own form: `data`, `layout`, and perhaps `frames`."""

MOST_ROWS = 200


@dataclass(frozen=True)
class Panel:
    name: str
    """Its key in `plot()`."""
    title: str
    caption: str
    figure: Figure
    wide: bool = False
    choices: Mapping[str, Figure] = field(default_factory=dict)
    """The figures among which the reader may choose. The first is `figure`."""


@dataclass(frozen=True)
class Listing:
    """A table whose first `words` columns are text, and the rest figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    words: int = 1


@dataclass(frozen=True)
class Section:
    title: str
    lead: str = ""
    panels: Sequence[Panel | None] = ()
    listing: Listing | None = None

    @property
    def drawn(self) -> list[Panel]:
        return [panel for panel in self.panels if panel]


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    unit: str = ""


@dataclass(frozen=True)
class Report:
    subject: str
    """What was done to the case, in a few words."""
    verdict: str
    tone: str
    remarks: Sequence[str]
    tiles: Sequence[Tile]
    sections: Sequence[Section]
    warnings: Sequence[str] = ()

    def panels(self) -> Iterator[Panel]:
        return (panel for section in self.sections for panel in section.drawn)


def cut_short(rows: Sequence[Any], where: str) -> str:
    """A sentence for a table that shows only `MOST_ROWS` of its rows."""
    return f" The first {MOST_ROWS} of {len(rows):,} are shown; {where} has them all." * (len(rows) > MOST_ROWS)
