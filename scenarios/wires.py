"""The network table of a case: its lines, and the limits on them."""

import re
from math import inf, sqrt
from typing import Any, Literal

import networkx as nx
from pydantic import Field, model_validator

from stackgrid.errors import hint, listing
from stackgrid.scenarios.table import Table


class Line(Table):
    """A line between two buses. A positive flow runs from `from` to `to`."""

    from_bus: str = Field(alias="from")
    """The bus at one end, by name or number. A bus exists because a line names it."""
    to_bus: str = Field(alias="to")
    """The bus at the other end."""
    resistance: float
    """In Ω: of the whole loop on a DC network, of one phase on an AC network."""
    reactance: float = 0.0
    """In Ω per phase, on an AC network."""
    max_current: float | None = Field(None, gt=0)
    """Rating, in A. Without it the line has no limit."""
    closed: bool = True
    """An open line, such as a feeder's tie line, carries nothing."""

    @model_validator(mode="after")
    def _check(self) -> "Line":
        if self.from_bus == self.to_bus:
            raise ValueError(f"the line starts and ends at bus {self.to_bus}. Change from or to.")
        if self.resistance <= 0:
            raise ValueError(
                f"the line from bus {self.from_bus} to bus {self.to_bus} has a resistance of {self.resistance:g} Ω. "
                "Give one above zero, or make the two buses one."
            )
        return self


class Network(Table):
    """The wires between the buses. Without this table, everything shares one bus."""

    type: Literal["dc", "ac"]
    """A `dc` network may be meshed. An `ac` network is a balanced three-phase radial feeder."""
    voltage: float = Field(gt=0)
    """Nominal voltage, in V; between phases on an AC network."""
    slack: str
    """The bus whose voltage the grid holds, and which supplies the losses while connected."""
    slack_voltage: float = Field(1.0, gt=0)
    """Voltage of the slack bus while connected, per unit."""
    min_voltage: float = Field(0.9, gt=0)
    """Lowest voltage at any bus, per unit."""
    max_voltage: float = Field(1.1, gt=0, le=2)
    """Highest voltage at any bus, per unit."""
    lines: dict[str, Line]
    """The lines, by name."""
    file: str | None = None
    """A MATPOWER case that gives the other keys. Keys that stand beside it override the file's."""
    loads: bool | float | str | list[float] | dict[str, Any] | None = None
    """With `file`: a profile that multiplies the file's loads, which become the leader's; `false` leaves them out."""

    @property
    def buses(self) -> list[str]:
        """Every bus, with numbers in numerical order."""
        ends = {bus for line in self.lines.values() for bus in (line.from_bus, line.to_bus)}
        return sorted(ends, key=lambda bus: (re.sub(r"\d+", lambda number: number[0].zfill(12), bus), bus))

    def rating(self, line: str) -> float:
        """What a line may carry at nominal voltage, in VA."""
        return (sqrt(3) if self.type == "ac" else 1) * self.voltage * (self.lines[line].max_current or inf)

    def graph(self) -> nx.MultiGraph:
        """Every bus, and the closed lines keyed by name."""
        graph = nx.MultiGraph()
        graph.add_nodes_from(self.buses)
        graph.add_edges_from((line.from_bus, line.to_bus, name, {}) for name, line in self.lines.items() if line.closed)
        return graph

    @model_validator(mode="before")
    @classmethod
    def _needs_a_slack(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and {"type", "voltage", "lines"} == keys.keys() - {"min_voltage", "max_voltage"}:
            raise ValueError("the network has no slack bus. Name the bus where the grid connects, as in slack = 1.")
        return keys

    @model_validator(mode="after")
    def _check_keys(self) -> "Network":
        if self.loads is not None and self.file is None:
            raise ValueError("loads shapes the loads of a MATPOWER file, but there is no file. Remove the key.")
        if not self.min_voltage <= self.slack_voltage <= self.max_voltage:
            raise ValueError(
                f"the slack bus is held at {self.slack_voltage:g} per unit, outside min_voltage = {self.min_voltage:g} "
                f"to max_voltage = {self.max_voltage:g}. Give the limits per unit, such as 0.95 and 1.05."
            )
        if self.type == "dc" and (reactive := [name for name, line in self.lines.items() if line.reactance]):
            raise ValueError(f'a DC line has no reactance. Remove it from {listing(reactive)}, or set type = "ac".')
        return self

    @model_validator(mode="after")
    def _check_shape(self) -> "Network":
        if not self.lines:
            raise ValueError("the network has no lines. Add some, or leave the network out so that all share one bus.")
        graph = self.graph()
        if self.slack not in graph:
            raise ValueError(f"no line touches the slack bus {self.slack}. {hint(self.slack, self.buses)}")
        reached = nx.node_connected_component(graph, self.slack)
        if lost := [bus for bus in graph if bus not in reached]:
            raise ValueError(
                f"no closed line leads from the slack bus {self.slack} to {'buses' if lost[1:] else 'bus'} "
                f"{listing(lost)}. Add or close a line."
            )
        if self.type == "ac" and not nx.is_tree(graph):
            loop = [name for *_, name in nx.find_cycle(graph)]
            raise ValueError(
                f"an AC network must be radial, but the lines {listing(loop, most=40)} form a loop. "
                "Open one of them with closed = false."
            )
        return self
