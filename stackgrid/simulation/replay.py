"""The Mesa model that steps a committed plan through an event, and the trace that it records."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, isnan
from typing import Any, NamedTuple

import mesa
import numpy as np
from pyomo.common.gc_manager import PauseGC

from stackgrid.agents.devices.load import Load
from stackgrid.agents.devices.renewable import Renewable
from stackgrid.agents.messages import Question, Reply
from stackgrid.agents.portfolio import Dispatch
from stackgrid.arrays import Array
from stackgrid.market.bus import MessageBus, release
from stackgrid.market.outcome import Outcome
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Device, traits_of
from stackgrid.simulation.events import MOMENT, Event, Period, periods
from stackgrid.simulation.operator import Customer, Operator, PeriodResult
from stackgrid.simulation.units import Unit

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


class TraceRecorder:
    """The books of a replay: each period's record, entered as rows."""

    def __init__(self, case: Case, plans: Mapping[str, Mapping[str, Mapping[str, Array]]]) -> None:
        self._case, self._leader, self._plans = case, case.leader.name, plans
        self._grids = {name: t for name, d in case.leader.devices.items() if (t := traits_of(d)).lost_with_grid}
        self._rows: dict[str, list[Any]] = defaultdict(list)
        self._cover: dict[tuple[str, str], float] = defaultdict(float)

    def trace(self, event: Event) -> Trace:
        cover = [CoverRow(*key, energy) for key, energy in self._cover.items() if abs(energy) > 1e-9]
        return Trace(self._case, event, {**self._rows, "cover": cover})

    def enter(self, record: PeriodResult) -> None:
        period, rows = record.period, self._rows
        orders = {key: power for operation in record.operations for key, power in operation.injections.items()}
        own = self._enter_devices(record)
        totals = {bus: [0.0, 0.0, 0.0] for bus in self._case.buses}  # injection, demand, unserved
        fed = set()
        for party in record.parties:
            total, injected = totals[party.bus], 0.0
            for name, bid in party.bids.items():
                injected += (power := orders[party.sender, name])
                if bid.far_end:
                    totals[bid.far_end.bus][0] += own[name].get("to_injection", 0.0)
                    fed |= {bid.far_end.bus} if power < 0 else set()
                if not party.dropped:
                    total[1] += party.count * bid.demand
                    total[2] += party.count * bid.unserved(power)
                    fed |= {party.bus} if power > 0 else set()
                if period.event and not bid.far_end:
                    change = power - float(self._plans[party.sender][name]["injection"][period.step])
                    change -= bid.unserved(power) + bid.lost
                    change = min(change, 0.0) if party.dropped else change
                    self._cover[party.sender, name] += party.count * period.hours * change
            total[0] += party.count * injected

        voltages, loadings, losses, held_losses = self._enter_flows(record, fed)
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
                converged=all(operation.converged for operation in record.operations),
                cost=sum(values.get("cost", 0.0) for values in own.values()),
            )
        )

    def _enter_devices(self, record: PeriodResult) -> dict[str, dict[str, float]]:
        """Returns what each of the leader's devices did, on its plan or off it."""
        period, states = record.period, []
        for reading in record.readings:
            for name, values in reading.departures.items():
                plan = self._plans[reading.sender][name]
                for key, value in values.items():
                    row = StateRow(reading.sender, name, key, value, plan[key][period.step] if key in plan else np.nan)
                    self._rows["dispatch"].append(DispatchRow(period.hour, *row))
                    states += [row] if key in reading.states[name] else []
        if period.event:
            self._rows["states"] = states
        departures, plans = record.readings[0].departures, self._plans[self._leader]
        return {
            name: departures.get(name) or {key: float(values[period.step]) for key, values in plans[name].items()}
            for name in self._case.leader.devices
        }

    def _enter_flows(self, record: PeriodResult, fed: set[str]) -> tuple[dict[str, float], list[float], float, float]:
        """Returns the live buses' voltages, the rated lines' loadings, all losses, and those that the grid supplies."""
        voltages: dict[str, float] = {}
        loadings, losses, held_losses, watts = [], 0.0, 0.0, self._case.units.watts
        for network_model, flow in (item for operation in record.operations for item in operation.flows.items()):
            if flow is None:
                continue
            if not network_model.islanded or fed.intersection(network_model.buses):
                voltages.update(zip(network_model.buses, flow.voltage.tolist(), strict=True))
            loading = flow.current / network_model.ratings
            loadings += loading[~np.isnan(loading)].tolist()
            lines = zip(network_model.part.lines, (flow.power / watts).tolist(), loading.tolist(), strict=True)
            self._rows["lines"] += [LineRow(record.period.hour, *line) for line in lines]
            losses += network_model.losses(flow)
            held_losses += 0.0 if network_model.islanded else network_model.losses(flow)
        return voltages, loadings, losses, held_losses


class Replay(mesa.Model):
    """Plays `outcome` on `case`."""

    _next: Period
    _last: PeriodResult

    def __init__(self, case: Case, outcome: Outcome) -> None:
        super().__init__(rng=0)
        self.case = case
        self.customers: dict[str, Customer] = {}
        try:
            for name, follower in case.followers.items():
                commitment = outcome.followers[name]
                if name not in outcome.unseen and commitment.dispatch:
                    units = self._units(follower.devices, commitment.dispatch)
                else:
                    units = self._metered(commitment.exchange)
                    follower = follower.model_copy(update={"max_import": None, "max_export": inf})
                self.customers[name] = Customer(self, name, units, follower, case.bus_of(follower))
            units = self._units(case.leader.devices, outcome.dispatch, leader=True)
            self.operator = Operator(self, case, units, MessageBus(self, list(case.followers)))
        finally:
            release(self)
        self._owners = [self.operator, *self.customers.values()]
        self._plans = {owner.name: {unit.name: unit.plan for unit in owner.units} for owner in self._owners}

    def play(self, event: Event, recover: bool = True) -> Trace:
        """One event, met in the planned state. With `recover`, run on until every device is back on its plan."""
        for owner in self._owners:
            for unit in owner.units:
                unit.start(event.step)
        self.operator.channel = MessageBus(self, list(self.customers))
        self._recorder = TraceRecorder(self.case, self._plans)
        self._periods = periods(self.case.horizon, event)
        self._next = next(self._periods)
        while self._next.event:
            self.step()
        after = 0.0
        while recover and after < RECOVERY_HOURS - MOMENT:
            self.step()
            after += self._last.period.hours
            recover = any(reading.departures for reading in self._last.readings)
        return self._recorder.trace(event)

    def step(self) -> None:
        with PauseGC():
            self._last = self.operator.operate(self._next)
            self._recorder.enter(self._last)
        self._next = next(self._periods)

    def deliver(self, questions: Sequence[Question]) -> Iterable[Reply]:
        return [self.customers[name].receive(question) for question in questions for name in question.to]

    def _units(self, devices: Mapping[str, Device], dispatch: Dispatch, leader: bool = False) -> list[Unit]:
        return [Unit(name, device, dispatch[name], self.case.horizon, leader) for name, device in devices.items()]

    def _metered(self, exchange: Array) -> list[Unit]:
        """Stand-ins for a follower that keeps its devices to itself."""
        bought, sold = exchange.clip(min=0), (-exchange).clip(min=0)
        devices = {"import": Load(power=bought), "export": Renewable(power=sold)}
        return self._units(devices, {"import": {"injection": -bought}, "export": {"injection": sold}})
