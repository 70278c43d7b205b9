"""The agents of a replay: the operator, the owners of devices, and the areas that an event leaves them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, cast

import mesa
import networkx as nx

from stackgrid.agents.messages import Channel, Question, Reply
from stackgrid.network.topology import Part, parts
from stackgrid.scenarios.case import Case, Follower
from stackgrid.scenarios.device import converters_of, traits_of
from stackgrid.simulation.events import Event, Period
from stackgrid.simulation.island_dispatch import NetworkModel, OperatingPoint, as_scheduled, blackout, redispatch
from stackgrid.simulation.units import Bids, MeterReading, Notice, Order, Unit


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
    """An agent with devices."""

    def __init__(self, model: Any, name: str, units: Sequence[Unit]) -> None:
        super().__init__(model)
        self.name, self.units = name, units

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

    def __init__(self, model: Any, name: str, units: Sequence[Unit], follower: Follower, bus: str) -> None:
        super().__init__(model, name, units)
        self._bus, self._count = bus, follower.count
        self._meter = -inf if follower.max_import is None else -follower.max_import, follower.max_export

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
        fits = (reply.on_plan and not dropped) or least <= sum(bid.wish for bid in reply.bids.values()) <= most
        if not (fits or question.needs_help):
            reply = self.bids(question.round, self.units, self._bus, flexible=True)
        return replace(reply, count=self._count, meter=meter, dropped=dropped)


@dataclass(frozen=True)
class PeriodResult:
    """All that passed in one period."""

    period: Period
    parties: Sequence[Bids]
    operations: Sequence[OperatingPoint]
    readings: Sequence[MeterReading]


class Operator(Owner):
    """It knows its followers by their bids alone, and takes no account of when an event will end."""

    def __init__(self, model: Any, case: Case, units: Sequence[Unit], channel: Channel) -> None:
        super().__init__(model, case.leader.name, units)
        self.channel, self._areas, self._round = channel, Areas(case), 0
        self._main_bus, self._linked = case.main_bus, any(unit.kind == "grid" for unit in units)
        self._at_bus: dict[str, list[Unit]] = {}
        for unit in units:
            self._at_bus.setdefault(case.bus_of(unit.device), []).append(unit)

    def operate(self, period: Period) -> PeriodResult:
        """Announce the period, find an operating point for each area, and give the orders."""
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

        on_plan = period.event is None and all(party.on_plan for party in parties)
        operations = [
            (as_scheduled(self._areas.network_models(area, ()), parties) if on_plan else None)
            or self._rescue(area, [party for party in followers if party.bus in area.buses], notice)
            for area in areas
        ]
        orders: dict[str, dict[str, float]] = {party.sender: {} for party in parties}
        for operation in operations:
            for (agent, device), injection in operation.injections.items():
                orders[agent][device] = injection
        own = self.settle(self._round, orders.pop(self.name, {}))
        readings = self._ask([Order(self._round + 1, (name,), order) for name, order in orders.items()])
        return PeriodResult(period, parties, operations, [own, *cast(Sequence[MeterReading], readings)])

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
