"""The replay of one event on a committed plan, and the trace that it records."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isnan
from typing import Any, NamedTuple

import numpy as np

from stackgrid.market.outcome import Outcome
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, traits_of
from stackgrid.simulation.events import MOMENT, Event
from stackgrid.simulation.operator import Owner, PeriodResult
from stackgrid.simulation.recourse import Recourse
from stackgrid.simulation.stepping import SteppingModel

RECOVERY_HOURS = 24.0  # the longest that a replay runs on after an event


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
    unserved_carriers: Mapping[str, float]
    """For each carrier beside electricity, the energy that went unserved during the event."""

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
        } | ({"unserved_carriers": dict(self.unserved_carriers)} if self.unserved_carriers else {})


def _known(values: Iterable[float]) -> list[float]:
    return [value for value in values if not isnan(value)]


class TraceRecorder:
    """The books of a replay: each period's record, entered as rows."""

    def __init__(self, case: Case, owners: Sequence[Owner], carriers: Iterable[str]) -> None:
        self._case, self._leader = case, case.leader.name
        self._plans = {owner.name: {each.name: each.plan for each in owner.devices} for owner in owners}
        self._grids = {name: t for name, d in case.leader.devices.items() if (t := traits_of(d)).lost_with_grid}
        self._rows: dict[str, list[Any]] = defaultdict(list)
        self._unserved = {carrier: 0.0 for carrier in carriers if carrier != ELECTRICITY}
        self._cover: dict[tuple[str, str], float] = defaultdict(float)

    def trace(self, event: Event) -> Trace:
        cover = [CoverRow(*key, energy) for key, energy in self._cover.items() if abs(energy) > 1e-9]
        return Trace(self._case, event, {**self._rows, "cover": cover}, self._unserved)

    def enter(self, record: PeriodResult) -> None:
        period, rows = record.period, self._rows
        own = self._enter_devices(record)
        for carrier in self._unserved if period.event else ():
            self._unserved[carrier] += period.hours * record.unserved[carrier]
        totals = {bus: [0.0, 0.0, 0.0] for bus in self._case.buses}  # injection, demand, unserved
        for party in record.parties:
            total, injected = totals[party.bus], 0.0
            for name, bid in party.bids.items():
                if bid.carrier != ELECTRICITY:
                    continue
                injected += (power := record.orders[party.sender][name])
                if bid.far_end:
                    totals[bid.far_end.bus][0] += own[name].get("to_injection", 0.0)
                if not party.dropped:
                    total[1] += party.count * bid.demand
                    total[2] += party.count * bid.unserved(power)
                if period.event and not bid.far_end:
                    change = power - float(self._plans[party.sender][name]["injection"][period.step])
                    change -= bid.unserved(power) + bid.lost
                    change = min(change, 0.0) if party.dropped else change
                    self._cover[party.sender, name] += party.count * period.hours * change
            total[0] += party.count * injected

        voltages, (loadings, losses, held_losses) = record.voltages, self._enter_flows(record)
        rows["buses"] += [BusRow._make([period.hour, bus, *totals[bus], voltages.get(bus, np.nan)]) for bus in totals]
        imported = sum(own[name]["injection"] for name in self._grids) + held_losses * bool(self._grids)
        rating = sum(np.inf if grid.max_import is None else grid.max_import for grid in self._grids.values())
        _, demand, unserved = np.sum(list(totals.values()), axis=0).tolist()
        rows["steps"].append(
            StepRow(
                hour=period.hour,
                step=period.step,
                hours=period.hours,
                in_event=period.event is not None,
                demand=demand,
                unserved=unserved,
                losses=losses,
                grid_import=imported,
                excess_import=max(imported - rating, 0.0) if held_losses and self._grids else 0.0,
                min_voltage=min(voltages.values(), default=np.nan),
                max_voltage=max(voltages.values(), default=np.nan),
                max_loading=max(loadings, default=np.nan),
                converged=all(point.converged for point in record.points),
                cost=sum(values.get("cost", 0.0) for values in own.values()),
            )
        )

    def _enter_devices(self, record: PeriodResult) -> dict[str, dict[str, float]]:
        """Returns what each of the leader's devices did, on its plan or off it."""
        period, states = record.period, []
        for reading in record.readings.values():
            for name, values in reading.departures.items():
                plan = self._plans[reading.sender][name]
                for key, value in values.items():
                    row = StateRow(reading.sender, name, key, value, plan[key][period.step] if key in plan else np.nan)
                    self._rows["dispatch"].append(DispatchRow(period.hour, *row))
                    states += [row] if key in reading.states[name] else []
        if period.event:
            self._rows["states"] = states
        departures, plans = record.readings[self._leader].departures, self._plans[self._leader]
        return {
            name: departures.get(name) or {key: float(values[period.step]) for key, values in plans[name].items()}
            for name in self._case.leader.devices
        }

    def _enter_flows(self, record: PeriodResult) -> tuple[list[float], float, float]:
        """Returns the rated lines' loadings, all losses, and those that the grid supplies."""
        loadings, losses, held_losses, watts = [], 0.0, 0.0, self._case.units.watts
        for network_model, flow in record.flows:
            loading = flow.current / network_model.ratings
            loadings += loading[~np.isnan(loading)].tolist()
            lines = zip(network_model.part.lines, (flow.power / watts).tolist(), loading.tolist(), strict=True)
            self._rows["lines"] += [LineRow(record.period.hour, *line) for line in lines]
            losses += network_model.losses(flow)
            held_losses += 0.0 if network_model.islanded else network_model.losses(flow)
        return loadings, losses, held_losses


class Replay(SteppingModel):
    """Plays events on `outcome`, each from the state that its schedule has reached."""

    def __init__(
        self, case: Case, outcome: Outcome, followers_choose: bool = True, leader_replans: bool = False
    ) -> None:
        super().__init__(case, rng=0)
        self.begin(case, outcome)
        self._recourse = Recourse(outcome, followers_choose, leader_replans)

    def play(self, event: Event, recover: bool = True) -> Trace:
        """The trace of one event. With `recover`, it runs on until every device is back on its schedule."""
        self._reschedule()
        self._seek(event.step)
        self._event, self.outage_elapsed = event, 0.0
        recorder, end = None, event.hours + recover * RECOVERY_HOURS
        while not recorder or (self._operating and self.outage_elapsed < end - MOMENT):
            self.step()
            recorder = recorder or TraceRecorder(self.case, self._owners, self._schedule.unserved_by_carrier)
            for result in self.periods:
                recorder.enter(result)
        return recorder.trace(event)
