"""The leader in a replay."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from stackgrid.agents.messages import Channel, Question, Reply
from stackgrid.runs.replay.areas import Area, Areas
from stackgrid.runs.replay.event import Period
from stackgrid.runs.replay.messages import Bids, Notice, Order, Reading
from stackgrid.runs.replay.operating import Operation, as_wished, blackout, redispatch
from stackgrid.runs.replay.owners import Owner
from stackgrid.runs.replay.unit import Unit
from stackgrid.scenarios.case import Case


@dataclass(frozen=True)
class Record:
    """All that passed in one period."""

    period: Period
    parties: Sequence[Bids]
    operations: Sequence[Operation]
    readings: Sequence[Reading]


class Operator(Owner):
    """It knows its followers by their bids alone, and takes no account of when an event will end."""

    def __init__(self, model: Any, case: Case, units: Sequence[Unit], channel: Channel) -> None:
        super().__init__(model, case.leader.name, units)
        self.channel, self._areas, self._round = channel, Areas(case), 0
        self._main_bus, self._linked = case.main_bus, any(unit.kind == "grid" for unit in units)
        self._at_bus: dict[str, list[Unit]] = {}
        for unit in units:
            self._at_bus.setdefault(case.bus_of(unit.device), []).append(unit)

    def operate(self, period: Period) -> Record:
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
            (as_wished(self._areas.wirings(area, ()), parties) if on_plan else None)
            or self._rescue(area, [party for party in followers if party.bus in area.buses], notice)
            for area in areas
        ]
        orders: dict[str, dict[str, float]] = {party.sender: {} for party in parties}
        for operation in operations:
            for (agent, device), injection in operation.injections.items():
                orders[agent][device] = injection
        own = self.settle(self._round, orders.pop(self.name, {}))
        readings = self._ask([Order(self._round + 1, (name,), order) for name, order in orders.items()])
        return Record(period, parties, operations, [own, *cast(Sequence[Reading], readings)])

    def _rescue(self, area: Area, followers: list[Bids], notice: Notice) -> Operation:
        """Re-dispatch its own devices. Only if that leaves demand unserved, ask the followers for help."""
        own = self._own_bids(area.buses, flexible=True)
        parties = own + followers
        found = redispatch(self._areas.wirings(area, parties), parties, not area.held)
        if followers and (found is None or _falls_short(found, parties)):
            parties = own + self._call([party.sender for party in followers], replace(notice, needs_help=True))
            found = redispatch(self._areas.wirings(area, parties), parties, not area.held)
        return found or blackout(self._areas.wirings(area, parties), parties)

    def _own_bids(self, buses: Collection[str], flexible: bool) -> list[Bids]:
        return [self.bids(self._round, units, bus, flexible) for bus, units in self._at_bus.items() if bus in buses]

    def _call(self, names: Sequence[str], notice: Notice) -> list[Bids]:
        return cast(list[Bids], list(self._ask([replace(notice, round=self._round + 1, to=tuple(names))])))

    def _ask(self, questions: Sequence[Question]) -> Sequence[Reply]:
        self._round += 1
        return self.channel.ask(questions)


def _falls_short(operation: Operation, parties: Sequence[Bids]) -> bool:
    return any(
        bid.unserved(operation.injections[party.sender, name])
        for party in parties
        for name, bid in party.bids.items()
        if not party.dropped
    )
