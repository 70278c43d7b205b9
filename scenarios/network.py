"""The network table of a case: its lines, and the limits on them."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import inf, sqrt
from pathlib import Path
from typing import Annotated, Any, Literal, Never

import networkx as nx
from pydantic import ConfigDict, Field, ValidationError, ValidationInfo, field_validator, model_validator

from stackgrid.errors import hint, listing
from stackgrid.scenarios.table import Parsed, Table, wrong_value

Limit = Literal["min_voltage", "max_voltage", "max_current"]
Margins = dict[Limit, dict[str, list[Annotated[float, Field(ge=0, lt=1)]]]]


class Line(Table):
    """A line or a transformer between two buses. A positive flow runs from `from` to `to`.

    Examples:
        >>> line = stackgrid.Line(from_bus="1", to_bus="2", resistance=0.1, reactance=0.05, max_current=200)
    """

    model_config = ConfigDict(validate_by_name=True)  # `from` cannot be an argument in Python

    from_bus: Annotated[Parsed[str], Field(alias="from")]
    """The bus at one end, by name or number. A bus exists because a line names it."""
    to_bus: Annotated[Parsed[str], Field(alias="to")]
    """The bus at the other end."""
    resistance: float
    """In Ω: of the whole loop on a DC network, of one phase on an AC network, where it may be zero."""
    reactance: float = 0.0
    """In Ω per phase, on an AC network."""
    max_current: float | None = Field(default=None, gt=0)
    """Rating, in A. Without it the line has no limit."""
    closed: bool = True
    """An open line, such as a feeder's tie line, carries nothing."""
    voltage: float | None = Field(default=None, ge=1e-3)
    """Its nominal voltage in V, where that is not the network's. A transformer's V, Ω and A are those at `to`."""
    ratio: float | None = Field(default=None, ge=0.1, le=10)
    """Makes it a transformer, with this tap ratio at `from`: without load, `v[to] = v[from] / ratio`, per unit."""

    @model_validator(mode="after")
    def _check(self) -> "Line":
        if self.from_bus == self.to_bus:
            raise ValueError(f"the line starts and ends at bus {self.to_bus}. Change from or to.")
        if self.resistance < 0:
            raise ValueError(_needs_resistance(self))
        return self


def _needs_resistance(line: Line) -> str:
    return (
        f"the line from bus {line.from_bus} to bus {line.to_bus} has a resistance of {line.resistance:g} Ω. "
        "Give one above zero, or make the two buses one."
    )


class Network(Table):
    """The wires between the buses. Without this table, everything shares one bus.

    Examples:
        >>> cable = stackgrid.Line(from_bus="1", to_bus="2", resistance=0.1)
        >>> network = stackgrid.Network(type="dc", voltage=380, slack="1", lines={"a": cable})
        >>> feeder = stackgrid.Network(file="case33bw.m", min_voltage=0.93)  # read when its case is made
    """

    type: Literal["dc", "ac"]
    """A `dc` network may be meshed. An `ac` network is a balanced three-phase radial feeder."""
    voltage: float = Field(gt=0)
    """Nominal voltage, in V; between phases on an AC network."""
    slack: str | list[str]
    """The bus whose voltage the grid holds, and which supplies the losses; or a list, with one for each feeder."""
    slack_voltage: float | list[float] = 1.0
    """Voltage of the slack bus while connected, per unit; or a list, with one for each slack bus."""
    min_voltage: float = Field(default=0.9, gt=0)
    """Lowest voltage at any bus, per unit."""
    max_voltage: float = Field(default=1.1, gt=0, le=2)
    """Highest voltage at any bus, per unit."""
    lines: dict[str, Line]
    """The lines, by name."""
    file: str | None = None
    """A MATPOWER case, or a PyPSA network's netCDF file or CSV folder, that gives the other keys. Keys that stand
    beside it override the file's."""
    loads: bool | float | str | list[float] | dict[str, Any] | None = None
    """With `file`: a profile that multiplies the file's loads, which become the leader's; `false` leaves them out."""
    ignore: list[str] | None = None
    """With a PyPSA `file`: the components and attributes to leave out instead of refusing, such as `generators`."""
    tighten_limits: bool = False
    """Whether to tighten the plan's limits and solve again, until its true power flow keeps them."""
    margins: Margins | None = None
    """What `tighten_limits` found: how far the plan stays inside each limit, per unit, by bus or line and by step."""

    def __init__(
        self,
        *,
        type: Literal["dc", "ac"] | None = None,
        voltage: float | None = None,
        slack: str | int | Sequence[str | int] | None = None,
        slack_voltage: float | Sequence[float] | None = None,
        min_voltage: float | None = None,
        max_voltage: float | None = None,
        lines: Mapping[str, Line | Mapping[str, Any]] | None = None,
        file: str | Path | Any = None,
        loads: Any = None,
        ignore: Sequence[str] | None = None,
        tighten_limits: bool | None = None,
        margins: Margins | None = None,
        **unknown: Never,
    ) -> None:
        keys = {key: value for key, value in locals().items() if key in Network.model_fields and value is not None}
        if unknown or file is None:
            super().__init__(**(unknown or keys))
        else:  # the file gives the other keys, so all are checked when its case is loaded
            self.__setstate__(self.model_construct(**keys).__getstate__())

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @property
    def slacks(self) -> dict[str, float]:
        """The voltage of each slack bus, per unit."""
        buses = self.slack if isinstance(self.slack, list) else [self.slack]
        held = self.slack_voltage if isinstance(self.slack_voltage, list) else [self.slack_voltage] * len(buses)
        if not buses or len(set(buses)) < len(buses):
            raise ValueError("slack must name the bus where the grid connects, once for each feeder.")
        if len(held) != len(buses):
            raise ValueError("slack_voltage must be one number, or a list with one for each slack bus.")
        return dict(zip(buses, held, strict=True))

    @property
    def buses(self) -> list[str]:
        """Every bus, with numbers in numerical order."""
        ends = {bus for line in self.lines.values() for bus in (line.from_bus, line.to_bus)}
        return sorted(ends, key=lambda bus: (re.sub(r"\d+", lambda number: number[0].zfill(12), bus), bus))

    def rating(self, line: str) -> float:
        """What a line may carry at nominal voltage, in VA."""
        return (sqrt(3) if self.type == "ac" else 1) * self.voltage_of(line) * (self.lines[line].max_current or inf)

    def voltage_of(self, line: str) -> float:
        """A line's nominal voltage, in V."""
        return self.lines[line].voltage or self.voltage

    def graph(self) -> nx.MultiGraph:
        """Every bus, and the closed lines keyed by name."""
        graph = nx.MultiGraph()
        graph.add_nodes_from(self.buses)
        graph.add_edges_from((line.from_bus, line.to_bus, name, {}) for name, line in self.lines.items() if line.closed)
        return graph

    @field_validator("slack", "slack_voltage", mode="wrap")
    @classmethod
    def _is_one_or_a_list(cls, given: Any, read: Any, info: ValidationInfo) -> Any:
        try:
            return read(given)
        except ValidationError:
            one = "a bus" if info.field_name == "slack" else "a number"
            raise ValueError(wrong_value(given, f"{one}, or a list with one for each feeder")) from None

    @model_validator(mode="before")
    @classmethod
    def _needs_a_slack(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("file") is not None and "lines" not in keys:
            raise ValueError("file must be the path of a MATPOWER or PyPSA file, or a pypsa.Network.")
        if isinstance(keys, dict) and {"type", "voltage", "lines"} == keys.keys() - {"min_voltage", "max_voltage"}:
            raise ValueError("the network has no slack bus. Name the bus where the grid connects, as in slack = 1.")
        return keys

    @model_validator(mode="after")
    def _check_keys(self) -> "Network":
        if self.loads is not None and self.file is None:
            raise ValueError("loads shapes the loads of a MATPOWER file, but there is no file. Remove the key.")
        if self.ignore is not None:
            raise ValueError("ignore leaves out parts of a PyPSA network, but file names none. Remove the key.")
        for held in self.slacks.values():
            if not self.min_voltage <= held <= self.max_voltage:
                raise ValueError(
                    f"the slack bus is held at {held:g} per unit, outside min_voltage = {self.min_voltage:g} "
                    f"to max_voltage = {self.max_voltage:g}. Give the limits per unit, such as 0.95 and 1.05."
                )
        for limit, margins in (self.margins or {}).items():
            if unknown := sorted(margins.keys() - (self.lines if limit == "max_current" else self.buses)):
                raise ValueError(f"margins.{limit} names {listing(unknown)}, which the network lacks. Remove margins.")
        return self

    @model_validator(mode="after")
    def _check_direct_current(self) -> "Network":
        if self.type == "dc":
            for key in ("reactance", "voltage", "ratio"):
                if given := [name for name, line in self.lines.items() if getattr(line, key)]:
                    raise ValueError(f'a DC line has no {key}. Remove it from {listing(given)}, or set type = "ac".')
            for line in self.lines.values():
                if not line.resistance:
                    raise ValueError(_needs_resistance(line))
        return self

    @model_validator(mode="after")
    def _check_shape(self) -> "Network":
        if not self.lines:
            raise ValueError("the network has no lines. Add some, or leave the network out so that all share one bus.")
        graph, slacks = self.graph(), self.slacks
        fed_by: dict[str, str] = {}
        for slack in slacks:
            if slack not in graph:
                raise ValueError(f"no line touches the slack bus {slack}. {hint(slack, self.buses)}")
            if slack in fed_by:
                path = [next(iter(graph[a][b])) for a, b in pairwise(nx.shortest_path(graph, fed_by[slack], slack))]
                raise ValueError(
                    f"a feeder has one slack bus, but {fed_by[slack]} and {slack} are joined by "
                    f"{listing(path, most=40)}. Open a line between them with closed = false."
                )
            fed_by |= dict.fromkeys(nx.node_connected_component(graph, slack), slack)
        if lost := [bus for bus in graph if bus not in fed_by]:
            raise ValueError(
                f"no closed line leads from the slack bus{'es' * (len(slacks) > 1)} {listing(slacks)} to "
                f"{'buses' if lost[1:] else 'bus'} {listing(lost)}. Add or close a line."
            )
        if self.type == "ac" and not nx.is_forest(graph):
            loop = [name for *_, name in nx.find_cycle(graph)]
            raise ValueError(
                f"an AC network must be radial, but the lines {listing(loop, most=40)} form a loop. "
                "Open one of them with closed = false."
            )
        return self

    @model_validator(mode="after")
    def _check_voltage_levels(self) -> "Network":
        first_at: dict[str, str] = {}
        for name, line in self.lines.items():
            for bus in (line.to_bus,) if line.ratio else (line.from_bus, line.to_bus):
                other = first_at.setdefault(bus, name)
                if self.voltage_of(other) != self.voltage_of(name):
                    raise ValueError(
                        f"line {other} at {self.voltage_of(other):g} V and line {name} at {self.voltage_of(name):g} V "
                        f"meet at bus {bus}. Give both one voltage, or give the transformer between them a ratio."
                    )
        return self
