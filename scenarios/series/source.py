"""The keys that say where a profile's values stand."""

import codecs
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from stackgrid.scenarios.horizon import Moment, Timezone
from stackgrid.scenarios.table import Table


def _encoding(name: str) -> str:
    try:
        codecs.encode("", name).decode(name)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise ValueError(f"{name!r} is not an encoding. Usual ones are utf-8, cp1252, cp1250 and cp932.") from None
    return name


class Source(Table):
    """A column of a text file or workbook. Most keys are needed only where the reader asks for them."""

    column: str
    """The column's header, or the row's label where time runs across. Letter case, spacing and the unit are free."""
    scale: float = 1.0
    """Factor on every value, for a size or a change of unit."""
    file: Path | None = None
    """The file. By default, the case's `series`."""
    start: Moment | None = None
    """Date or date-time in the file that stands for the first step. By default, the horizon's."""
    timezone: Timezone | None = None
    """Zone of this `start`, and of the file's times if they name none. By default, the horizon's."""
    where: dict[str, str] = Field(default_factory=dict)
    """Picks the rows of a long table by the value of other columns, as in `{ LMP_TYPE = "LMP" }`."""
    fill: Literal["hold", "linear"] | float | None = None
    """Fills gaps with the last value, a straight line, or a number in the file's unit. By default a gap is an error."""
    stamps: Literal["start", "end"] | None = None
    """Whether a row's time is the start or the end of its interval."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Order of day, month and year in a date such as `01/02/2026`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark in a number such as `1,234`."""
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """Encoding of a text file, such as `cp1250`."""
    sheet: str | None = None
    """Name of the workbook's sheet, or the table's title, where several hold the column."""
    repeat: bool = False
    """Repeats the file's one day or week by the local clock, or its one year by the date, over the horizon."""
