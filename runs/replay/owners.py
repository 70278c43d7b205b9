"""The agents that own devices in a replay, and among them the followers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any

import mesa

from stackgrid.agents.messages import Question, Reply
from stackgrid.runs.replay.event import Period
from stackgrid.runs.replay.messages import Bids, Notice, Order, Reading
from stackgrid.runs.replay.unit import Unit
from stackgrid.scenarios.case import Follower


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

    def settle(self, round: int, injections: Mapping[str, float]) -> Reading:
        done = {unit: unit.settle(injections[unit.name]) for unit in self.units}
        departures = {unit.name: dict(values) for unit, values in done.items() if values}
        return Reading(round, self.name, departures, {unit.name: unit.states for unit in self.units if done[unit]})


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
