"""What came of one event. Power and energy are in the case's units, and voltage is per unit."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isnan
from typing import Any, NamedTuple

from stackgrid.runs.replay.event import Event
from stackgrid.scenarios.case import Case


class StepRow(NamedTuple):
    hour: float
    step: int
    hours: float
    in_event: bool
    demand: float
    unserved: float
    losses: float
    grid_import: float
    excess_import: float
    min_voltage: float
    max_voltage: float
    max_loading: float
    converged: bool
    cost: float


class BusRow(NamedTuple):
    hour: float
    bus: str
    injection: float
    demand: float
    unserved: float
    voltage: float


class LineRow(NamedTuple):
    hour: float
    line: str
    power: float
    loading: float


class CoverRow(NamedTuple):
    agent: str
    device: str
    energy: float


class StateRow(NamedTuple):
    agent: str
    device: str
    variable: str
    value: float
    planned: float


class DispatchRow(NamedTuple):
    hour: float
    agent: str
    device: str
    variable: str
    value: float
    planned: float


COLUMNS = {
    "steps": StepRow._fields,
    "buses": BusRow._fields,
    "lines": LineRow._fields,
    "cover": CoverRow._fields,
    "states": StateRow._fields,
    "dispatch": DispatchRow._fields,
}


@dataclass(frozen=True, repr=False, eq=False)
class Trace:
    case: Case
    event: Event
    rows: Mapping[str, Sequence[Any]]
    """For each table in `COLUMNS`."""

    @cached_property
    def during(self) -> list[StepRow]:
        return [row for row in self.rows["steps"] if row.in_event]

    @property
    def unserved_energy(self) -> float:
        return float(sum(row.hours * row.unserved for row in self.during))

    @property
    def hours_survived(self) -> float:
        """Until the first period in which any demand goes unserved."""
        failed = next((at for at, row in enumerate(self.during) if row.unserved or not row.converged), None)
        return self.event.hours if failed is None else round(float(sum(row.hours for row in self.during[:failed])), 9)

    @property
    def summary(self) -> dict[str, Any]:
        during, steps = self.during, self.rows["steps"]
        hours = {at: row.hours for at, row in enumerate(steps) if row.in_event}
        by_bus: dict[str, float] = dict.fromkeys(self.case.buses, 0.0)
        for at, row in enumerate(self.rows["buses"]):
            by_bus[row.bus] += hours.get(at // len(by_bus), 0.0) * row.unserved
        covered: dict[str, float] = defaultdict(float)
        for agent, device, energy in self.rows["cover"]:
            covered[f"{agent}.{device}" if agent == self.case.leader.name else agent] += max(energy, 0)
        return {
            "start": during[0].hour,
            "hours": self.event.hours,
            "unserved_energy": self.unserved_energy,
            "hours_survived": self.hours_survived,
            "min_voltage": min(_known(row.min_voltage for row in during), default=None),
            "max_voltage": max(_known(row.max_voltage for row in during), default=None),
            "max_loading": max(_known(row.max_loading for row in during), default=None),
            "converged": all(row.converged for row in steps),
            "excess_import": max(row.excess_import for row in steps),
            "unserved_after": float(sum(row.hours * row.unserved for row in steps[len(during) :])),
            "unserved_by_bus": {bus: energy for bus, energy in by_bus.items() if energy},
            "covered_by": {name: energy for name, energy in covered.items() if energy},
        }


def _known(values: Iterable[float]) -> list[float]:
    return [value for value in values if not isnan(value)]
