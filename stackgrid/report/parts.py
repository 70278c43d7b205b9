"""What a report is made of, and a record's units, clock and agents as figures need them.

Text in the parts is plain; the page escapes it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stackgrid.arrays import Array
from stackgrid.report import style
from stackgrid.report.record import RunRecord
from stackgrid.report.style import Figure
from stackgrid.report.verdict import Objective, figure
from stackgrid.scenarios.horizon import Horizon

MOST_ROWS = 200

_WEEK = 168
_SHORT = 50  # hours: up to here, the time axis shows the clock


@dataclass(frozen=True)
class Aside:
    """Words on one of a panel's choices, and by label, paths within the run folder."""

    text: str
    links: Mapping[str, str]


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
    asides: Mapping[str, Aside] = field(default_factory=dict)
    """One for each choice, or none."""
    table: pd.DataFrame | None = None
    """The numbers in a figure that has no axes to read them from."""
    least_width: int = 0
    """In px. On a narrower screen the figure scrolls, and in print it takes more than a column."""


@dataclass(frozen=True)
class Listing:
    """A table whose first `words` columns are text, and the rest figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    words: int = 1
    opens: str = ""
    """The name of a panel whose choices the first column names. A click on one shows it there."""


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


class View:
    """A record's case as figures need it: its units, its clock and its agents."""

    def __init__(self, record: RunRecord) -> None:
        self.record, self.summary, self.tables, self.case = record, record.summary, record.tables, record.case
        self.horizon = Horizon.model_validate(self.case["horizon"])
        self.leader: dict[str, Any] = self.case["leader"]
        self.followers: dict[str, Any] = self.case["followers"]
        self.power, self.currency = self.case["units"]["power"], self.case["units"]["currency"]
        self.energy, self.price = f"{self.power}h", f"{self.currency}/{self.power}h"

    @cached_property
    def aim(self) -> Objective:
        """That of a run."""
        return Objective.of(self.summary)

    def money(self, value: float | None) -> str:
        return f"{figure(value)} {self.currency}"

    def profile(self, value: ArrayLike) -> Array:
        return np.broadcast_to(np.asarray(value, dtype=float), self.horizon.steps)

    @cached_property
    def wholesale(self) -> dict[str, Array]:
        """The price at each of the leader's grid links."""
        devices: Mapping[str, Any] = self.leader["devices"]
        older = {name: table["price"] for name, table in devices.items() if table["type"] == "grid"}  # folders of 0.1.0
        return {name: self.profile(price) for name, price in self.record.about.get("wholesale", older).items()}

    @cached_property
    def clock(self) -> list[str]:
        """The time at the start of each step, and at the end of the last."""
        edges, dated = self.horizon.edges(), self.horizon.start is not None
        if self._span <= 25:
            labels = list(edges.strftime("%H:%M"))
            return [*labels[:-1], "24:00" if labels[-1] == "00:00" else labels[-1]]
        return list(edges.strftime("%d %b %H:%M")) if dated else [f"day {t.day_of_year} {t:%H:%M}" for t in edges]

    @property
    def _span(self) -> float:
        return self.horizon.steps * self.horizon.step_hours

    @property
    def is_long(self) -> bool:
        """Whether figures open on the first week, since the whole would be a blur."""
        return self._span > 2 * _WEEK and self.horizon.steps > 2 * _WEEK

    @cached_property
    def _origin(self) -> dict[str, Any]:
        if self._span > _SHORT and self.horizon.start:
            return {"x0": f"{self.horizon.edges()[0]:%Y-%m-%d %H:%M}", "dx": self.horizon.step_hours * 3.6e6}
        return {"x0": 0, "dx": self.horizon.step_hours}

    @cached_property
    def time_axis(self) -> dict[str, Any]:
        """It runs in elapsed time, so that the hour which a change of clocks repeats is drawn twice."""
        start, hours = self.horizon.edges()[0], self.horizon.step_hours
        if self._span > _SHORT:
            shown = _WEEK if self.is_long else self._span
            if not self.horizon.start:
                return style.axis("Time (h)", range=[0, shown])
            ends = [f"{time:%Y-%m-%d %H:%M}" for time in (start, start.tz_localize(None) + timedelta(hours=shown))]
            return style.axis(f"Time ({start.tzname() or 'local'})", type="date", range=ends)
        whole = (n for n in (0.25, 0.5, 1, 2, 3, 4, 6, 12) if abs(n / hours - max(round(n / hours), 1)) < 1e-3)
        most = 8.5 if self._span <= 25 else 4.5  # labels with a day are longer
        every = next((n for n in whole if self._span / n <= most), hours * -(-self.horizon.steps // int(most)))
        day = f"{start.day} {start:%b %Y}, {self.horizon.timezone or 'local'}" if self.horizon.start else "h"
        labels = {f"{round(t * hours, 4):g}": label for t, label in enumerate(self.clock)}
        ticks = {"tick0": 0, "dtick": every, "tickformat": ".6~g", "hoverformat": ".6~g", "labelalias": labels}
        return style.axis(f"Time ({day})", range=[0, self._span], zeroline=False, **ticks)

    def steps(self, name: str, values: ArrayLike, line: Mapping[str, Any], **more: Any) -> dict[str, Any]:
        """A trace that holds each value for the length of its step."""
        held = style.numbers(values)
        return self.levels(name, [*held, held[-1]], {**line, "shape": "hv"}, **more)

    def levels(self, name: str, values: ArrayLike, line: Mapping[str, Any], **more: Any) -> dict[str, Any]:
        """A trace with a value at the start of each step, and at the end of the last."""
        trace = {"type": "scatter", "mode": "lines", "name": style.text(name, 60), "y": style.numbers(values)}
        return trace | self._origin | {"line": dict(line), **more}

    def band(self, name: str, low: ArrayLike, high: ArrayLike, colour: str) -> list[dict[str, Any]]:
        shared = {"legendgroup": name, "hoverinfo": "skip"}
        return [
            self.steps(name, low, {"width": 0}, showlegend=False, meta=f"{name}, low", **shared),
            self.steps(name, high, {"width": 0}, fill="tonexty", fillcolor=colour, meta=f"{name}, high", **shared),
        ]

    def spread(self, what: str, columns: Array, colour: str) -> list[dict[str, Any]]:
        """Too many lines to tell apart, as their range, their middle 80% and their median."""
        low, tenth, median, ninetieth, high = np.percentile(columns, [0, 10, 50, 90, 100], axis=1)
        return [
            *self.band(f"All {columns.shape[1]:,} {what}", low, high, style.faded(colour, 0.14)),
            *self.band("Middle 80%", tenth, ninetieth, style.faded(colour, 0.26)),
            self.steps("Median", median, {"color": colour, "width": 2}),
        ]

    def over_time(self, data: list[dict[str, Any]], title: str, **layout: Any) -> Figure:
        return style.figure(data, self.time_axis, style.axis(title), showlegend=True, **layout)
