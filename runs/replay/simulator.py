"""The Mesa model that steps a committed plan through the day."""

from collections.abc import Iterable, Mapping, Sequence
from math import inf

import mesa
from pyomo.common.gc_manager import PauseGC

from stackgrid.agents.devices.load import Load
from stackgrid.agents.devices.renewable import Renewable
from stackgrid.agents.messages import Question, Reply
from stackgrid.agents.portfolio import Dispatch
from stackgrid.arrays import Array
from stackgrid.market.bus import MessageBus, release
from stackgrid.market.outcome import Outcome
from stackgrid.runs.replay.event import MOMENT, Event, Period, periods
from stackgrid.runs.replay.ledger import Ledger
from stackgrid.runs.replay.operator import Operator, Record
from stackgrid.runs.replay.owners import Customer
from stackgrid.runs.replay.trace import Trace
from stackgrid.runs.replay.unit import Unit
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Device

RECOVERY_HOURS = 24.0  # the longest that a replay runs on after an event


class Replay(mesa.Model):
    """Plays `outcome` on `case`."""

    _next: Period
    _last: Record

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
        self._ledger = Ledger(self.case, self._plans)
        self._periods = periods(self.case.horizon, event)
        self._next = next(self._periods)
        while self._next.event:
            self.step()
        after = 0.0
        while recover and after < RECOVERY_HOURS - MOMENT:
            self.step()
            after += self._last.period.hours
            recover = any(reading.departures for reading in self._last.readings)
        return self._ledger.trace(event)

    def step(self) -> None:
        with PauseGC():
            self._last = self.operator.operate(self._next)
            self._ledger.enter(self._last)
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
