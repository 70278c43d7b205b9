"""The agents of a replay: the operator, the owners of devices, and the areas that an event leaves them."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from typing import Any, cast

import mesa
import networkx as nx
import numpy as np

from stackgrid.agents.devices.load import Load
from stackgrid.agents.devices.renewable import Renewable
from stackgrid.agents.messages import Question, Reply
from stackgrid.arrays import Array
from stackgrid.market.bus import MessageBus, Transport
from stackgrid.market.outcome import Outcome
from stackgrid.network.flow import DivergenceError, Flow, power_flow
from stackgrid.network.topology import Part, held_voltage, parts
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Device, converters_of, ports_of, traits_of
from stackgrid.simulation.events import Event, Period
from stackgrid.simulation.island_dispatch import NetworkModel, OperatingPoint, as_scheduled, blackout, redispatch
from stackgrid.simulation.units import Bids, MeterReading, Notice, Order, Unit, Values


@dataclass(frozen=True)
class Area:
    """It balances alone. The grid holds the first bus of each part in `held`; an island has none."""

    parts: tuple[Part, ...]
    held: frozenset[Part]
    buses: frozenset[str]


class Areas:
    def __init__(self, case: Case) -> None:
        self._case, self._wired = case, set(case.network.buses if case.network else ())
        self._areas: dict[object, list[Area]] = {}
        self._network_models: dict[tuple[Part, frozenset[str]], NetworkModel] = {}

    def during(self, event: Event | None) -> list[Area]:
        key = event and (event.grid_lost, event.opened, event.tripped)
        if key not in self._areas:
            self._areas[key] = self._split(event)
        return self._areas[key]

    def network_models(self, area: Area, parties: Sequence[Bids]) -> list[NetworkModel]:
        """In a part without the grid, reactive power comes from the operator's sources, or else from the followers'."""
        own, others = set[str](), set[str]()
        for party in parties:
            for bid in party.bids.values():
                if bid.kind not in ("grid", "load", "reduction") and (bid.spans or bid.wish):
                    (others if party.meter else own).update([party.bus, *([bid.far_end.bus] if bid.far_end else [])])
        network_models = []
        for part in area.parts:
            suppliers = own.intersection(part.buses) or others.intersection(part.buses) or part.buses[:1]
            key = part, frozenset(() if part in area.held else suppliers)
            if key not in self._network_models:
                network = self._case.network if part.buses[0] in self._wired else None
                self._network_models[key] = NetworkModel(network, part, self._case.units.watts, key[1])
            network_models.append(self._network_models[key])
        return network_models

    def _split(self, event: Event | None) -> list[Area]:
        case, network, tripped = self._case, self._case.network, event.tripped if event else ()
        running = {name: d for name, d in case.leader.devices.items() if (case.leader.name, name) not in tripped}
        pieces = parts(network, event.opened if event else ()) if network else []
        pieces += [Part((bus,), ()) for bus in case.buses if bus not in self._wired]
        links = {case.bus_of(device) for device in running.values() if traits_of(device).lost_with_grid}
        held = set()
        for at, part in enumerate(pieces):
            linked = [bus for bus in part.buses if event is None or (bus in links and not event.grid_lost)]
            if linked and not (network and part.buses[0] in network.slacks):
                pieces[at] = Part((linked[0], *(bus for bus in part.buses if bus != linked[0])), part.lines)
            held |= {pieces[at]} if linked else set()

        place = {bus: at for at, part in enumerate(pieces) for bus in part.buses}
        graph = nx.empty_graph(len(pieces))
        graph.add_edges_from((place[c.bus or case.main_bus], place[c.to_bus]) for c in converters_of(running).values())
        groups = [tuple(pieces[at] for at in sorted(group)) for group in nx.connected_components(graph)]
        return [
            Area(group, frozenset(held.intersection(group)), frozenset(bus for part in group for bus in part.buses))
            for group in groups
        ]


class Owner(mesa.Agent):
    """An agent with devices. `price` and `exchange` are a follower's own, in the last step."""

    model: Any
    units: Sequence[Unit]

    def __init__(self, model: Any, name: str) -> None:
        super().__init__(model)
        self.name = name

    @property
    def price(self) -> float | None:
        return self._in_last_step("prices")

    @property
    def exchange(self) -> float | None:
        return self._in_last_step("exchange")

    def _in_last_step(self, figure: str) -> float | None:
        if (step := self.model.last_step) is None:
            return None
        values = getattr(self.model.settlement.outcome.followers.get(self.name), figure, None)
        return None if values is None else float(values[step])

    def equip(self, case: Case, schedule: Outcome, short: Mapping[str, Array]) -> None:
        """Take up the schedules of its devices. `short` is what a follower's ask for beyond its exchange."""
        raise NotImplementedError

    def start(self, step: int, carried: Mapping[str, Values] | None, initial: Mapping[str, Values]) -> None:
        for unit in self.units:
            unit.start(step, None if carried is None else carried[unit.name], initial.get(unit.name, {}))

    @property
    def state(self) -> dict[str, Values]:
        return {unit.name: unit.state for unit in self.units}

    def begin(self, units: Sequence[Unit], period: Period, islanded: bool, outage: bool) -> None:
        event = period.event
        for unit in units:
            out = event and ((self.name, unit.name) in event.tripped or (event.grid_lost and unit.kind == "grid"))
            unit.begin(period, bool(out), islanded, outage)

    def bids(self, round: int, units: Sequence[Unit], bus: str, flexible: bool) -> Bids:
        bids = {unit.name: unit.bid(flexible) for unit in units}
        return Bids(round, self.name, bids, bus, on_plan=all(unit.wishes_as_planned for unit in units))

    def settle(self, round: int, injections: Mapping[str, float]) -> MeterReading:
        done = {unit: unit.settle(injections[unit.name]) for unit in self.units}
        departures = {unit.name: dict(values) for unit, values in done.items() if values}
        return MeterReading(round, self.name, departures, {unit.name: unit.states for unit in self.units if done[unit]})


class Customer(Owner):
    """A follower. It bids for no more than its wishes, until the operator needs help or its own meter does."""

    def equip(self, case: Case, schedule: Outcome, short: Mapping[str, Array]) -> None:
        follower, committed = case.followers[self.name], schedule.followers[self.name]
        self._bus, self._count = case.bus_of(follower), follower.count
        self._meter = -inf if follower.max_import is None else -follower.max_import, follower.max_export
        devices: Mapping[str, Device] = follower.devices
        dispatch = committed.dispatch
        if self.name in schedule.unseen or not dispatch:  # it keeps its devices to itself, so these stand in
            exchange = committed.exchange + short.get(self.name, 0)
            bought, sold, self._meter = exchange.clip(min=0), (-exchange).clip(min=0), (-inf, inf)
            devices = {"import": Load(power=bought), "export": Renewable(power=sold)}
            dispatch = {"import": {"injection": -bought}, "export": {"injection": sold}}
        self.units = [Unit(name, device, dispatch[name], case.horizon, False) for name, device in devices.items()]

    def receive(self, question: Question) -> Reply:
        if isinstance(question, Order):
            return self.settle(question.round, question.injections)
        assert isinstance(question, Notice)
        event = question.period.event
        dropped = event is not None and self.name in event.dropped
        if not question.needs_help:
            islanded, outage = dropped or self._bus in question.islanded, dropped or self._bus in question.outage
            self.begin(self.units, question.period, islanded, outage)
        least, most = meter = (0.0, 0.0) if dropped else self._meter
        reply = self.bids(question.round, self.units, self._bus, question.needs_help)
        wish = sum(bid.wish for bid in reply.bids.values())
        leeway = 1e-5 * abs(wish) + 1e-6 if reply.on_plan and not dropped else 0.0  # the plan's own round-off
        if not least - leeway <= wish <= most + leeway:
            flexible = reply if question.needs_help else self.bids(question.round, self.units, self._bus, True)
            reply = replace(flexible, on_plan=False)
        return replace(reply, count=self._count, meter=meter, dropped=dropped)


@dataclass(frozen=True)
class PeriodResult:
    """All that passed in one period."""

    period: Period
    parties: Sequence[Bids]
    operations: Sequence[OperatingPoint]
    orders: Mapping[str, Mapping[str, float]]
    """The injection of each device, by agent."""
    readings: Mapping[str, MeterReading]

    def exchange(self, follower: str) -> float:
        return -sum(self.orders[follower].values())

    @property
    def unserved(self) -> float:
        """The power that demand went without."""
        parties = (party for party in self.parties if not party.dropped)
        return sum(p.count * bid.unserved(self.orders[p.sender][name]) for p in parties for name, bid in p.bids.items())

    @property
    def flows(self) -> list[tuple[NetworkModel, Flow]]:
        return [(part, flow) for point in self.operations for part, flow in point.flows.items() if flow is not None]

    @property
    def island_losses(self) -> float:
        return sum(part.losses(flow) for part, flow in self.flows if part.islanded)

    @property
    def voltages(self) -> dict[str, float]:
        """Those of the live buses: a part without the grid is live while something feeds it."""
        fed = set()
        for party in self.parties if any(part.islanded for part, _ in self.flows) else ():
            for name, bid in party.bids.items():
                if (power := self.orders[party.sender][name]) > 0 and not party.dropped:
                    fed.add(party.bus)
                elif power < 0 and bid.far_end:
                    fed.add(bid.far_end.bus)
        live = ((part, flow) for part, flow in self.flows if not part.islanded or fed.intersection(part.buses))
        return {bus: level for part, flow in live for bus, level in zip(part.buses, flow.voltage.tolist(), strict=True)}


def scheduled_voltages(case: Case, schedule: Outcome, step: int) -> dict[str, float]:
    """Each bus's voltage in a step that follows its schedule. A part whose power flow diverges has none."""
    assert case.network
    active, reactive = dict.fromkeys(case.buses, 0.0), dict.fromkeys(case.buses, 0.0)
    for name, device in case.leader.devices.items():
        for port in ports_of(device):
            active[port.bus or case.bus_of(device)] += schedule.dispatch[name][port.power][step]
        reactive[case.bus_of(device)] -= np.broadcast_to(device.reactive_demand(), case.horizon.steps)[step]
    for name, follower in case.followers.items():
        active[case.bus_of(follower)] -= follower.count * schedule.followers[name].exchange[step]
        demand = sum((device.reactive_demand() for device in follower.devices.values()), np.zeros(case.horizon.steps))
        reactive[case.bus_of(follower)] -= follower.count * demand[step]
    voltages = {}
    for part in parts(case.network):
        powers = case.units.watts * np.array([[active[bus], reactive[bus]] for bus in part.buses]).T
        with suppress(DivergenceError):
            flow = power_flow(case.network, part, part.buses[0]).solve(
                *powers, held_voltage(case.network, part.buses[0])
            )
            voltages |= dict(zip(part.buses, flow.voltage.tolist(), strict=True))
    return voltages


class Operator(Owner):
    """It knows its followers by their bids alone, and takes no account of when an event will end."""

    def equip(self, case: Case, schedule: Outcome, short: Mapping[str, Array]) -> None:
        devices = case.leader.devices
        self.units = [Unit(name, each, schedule.dispatch[name], case.horizon, True) for name, each in devices.items()]
        self._areas, self._followers, self._round = Areas(case), list(case.followers), 0
        self._main_bus, self._linked = case.main_bus, any(unit.kind == "grid" for unit in self.units)
        self._at_bus: dict[str, list[Unit]] = {}
        for unit in self.units:
            self._at_bus.setdefault(case.bus_of(unit.device), []).append(unit)

    def operate(self, period: Period, transport: Transport, balanced: bool) -> PeriodResult:
        """Announce the period, find an operating point for each area, and give the orders.

        `balanced` says whether the schedule itself balances in it.
        """
        self.channel = MessageBus(transport, self._followers)
        areas = self._areas.during(period.event)
        islanded = frozenset(bus for area in areas if not area.held for bus in area.buses)
        outage = islanded
        if period.event and not (period.event.grid_lost or self._linked):  # a plug-in may be the grid, and not say so
            outage -= next(area.buses for area in areas if self._main_bus in area.buses)
        for bus, units in self._at_bus.items():
            self.begin(units, period, bus in islanded, bus in outage)
        notice = Notice(0, (), period, islanded, outage)
        followers = self._call(self.channel.followers, notice)
        parties = self._own_bids(self._at_bus, flexible=False) + followers

        on_plan = balanced and period.event is None and all(party.on_plan for party in parties)
        operations = [
            (as_scheduled(self._areas.network_models(area, ()), parties) if on_plan else None)
            or self._rescue(area, [party for party in followers if party.bus in area.buses], notice)
            for area in areas
        ]
        orders: dict[str, dict[str, float]] = {party.sender: {} for party in parties}
        for operation in operations:
            for (agent, device), injection in operation.injections.items():
                orders[agent][device] = injection
        own = self.settle(self._round, orders.get(self.name, {}))
        asked = self._ask([Order(self._round + 1, (name,), orders[name]) for name in self._followers])
        readings = {reading.sender: reading for reading in (own, *cast(Sequence[MeterReading], asked))}
        return PeriodResult(period, parties, operations, orders, readings)

    def _rescue(self, area: Area, followers: list[Bids], notice: Notice) -> OperatingPoint:
        """Re-dispatch its own devices. Only if that leaves demand unserved, ask the followers for help."""
        own = self._own_bids(area.buses, flexible=True)
        parties = own + followers
        found = redispatch(self._areas.network_models(area, parties), parties, not area.held)
        if followers and (found is None or _falls_short(found, parties)):
            parties = own + self._call([party.sender for party in followers], replace(notice, needs_help=True))
            found = redispatch(self._areas.network_models(area, parties), parties, not area.held)
        return found or blackout(self._areas.network_models(area, parties), parties)

    def _own_bids(self, buses: Collection[str], flexible: bool) -> list[Bids]:
        return [self.bids(self._round, units, bus, flexible) for bus, units in self._at_bus.items() if bus in buses]

    def _call(self, names: Sequence[str], notice: Notice) -> list[Bids]:
        return cast(list[Bids], list(self._ask([replace(notice, round=self._round + 1, to=tuple(names))])))

    def _ask(self, questions: Sequence[Question]) -> Sequence[Reply]:
        self._round += 1
        return self.channel.ask(questions)


def _falls_short(operation: OperatingPoint, parties: Sequence[Bids]) -> bool:
    return any(
        bid.unserved(operation.injections[party.sender, name])
        for party in parties
        for name, bid in party.bids.items()
        if not party.dropped
    )
