"""The Mesa model that carries a committed plan out, step by step: under `island`, `stress` and runs of days.

A step is balanced in two layers. The *schedule* is the day as it goes with the grid in place: the plan, or its
recourse once true values differ from the forecast. The operator dispatches against that schedule from the start of an
event until every device is back on it. Any other step is the schedule itself, and solves nothing.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite, isnan
from numbers import Real
from typing import Any

import mesa
from pyomo.common.gc_manager import PauseGC

from stackgrid.agents.messages import Question, Reply
from stackgrid.agents.products import Products
from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint
from stackgrid.market.bus import release
from stackgrid.market.outcome import Outcome
from stackgrid.network.flow import check_solvable
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.draws import profiles, replaced
from stackgrid.simulation.events import MOMENT, Event, periods_of, start_hours
from stackgrid.simulation.flows import flows_of
from stackgrid.simulation.operator import Customer, Operator, Owner, PeriodResult
from stackgrid.simulation.recourse import Recourse
from stackgrid.simulation.settlement import Settlement, settle_operated

State = Mapping[str, Mapping[str, Mapping[str, float]]]
"""By agent and device, each variable's value at the end of a step: the `Window.entry` of what comes next."""


@dataclass(frozen=True)
class _Books:
    """A settlement, and what is worked out from it on demand."""

    case: Case
    settlement: Settlement

    @cached_property
    def profits(self) -> Array | None:
        return self.settlement.profits(self.case)

    @cached_property
    def voltages(self) -> list[dict[str, float]]:
        """For each step, every bus's voltage. A part whose power flow diverges has none."""
        check_solvable(self.case.network)
        flows = flows_of(self.case, self.settlement.outcome)
        assert flows
        steps = (zip(flows.buses, voltages, strict=True) for voltages in flows.voltage.T.tolist())
        return [{bus: voltage for bus, voltage in step if not isnan(voltage)} for step in steps]


class SteppingModel(mesa.Model):
    """Its agents are the `leader` and the `followers` of `case`. `begin` gives them each day's plan."""

    def __init__(self, case: Case, rng: Any = None) -> None:
        super().__init__(rng=rng)
        self.case = case
        """Today's case, with the true values that are known so far."""
        self.leader = Operator(self, case.leader.name)
        self.followers = {name: Customer(self, name) for name in case.followers}
        release(self)
        self.position = 0
        """The number of steps taken today."""
        self.outage_elapsed = 0.0
        """Hours since the last event began."""
        self.periods: Sequence[PeriodResult] = ()
        """What the operator did in the last step. It is empty where the step followed the schedule."""
        self._event: Event | None = None
        self._recourse: Recourse | None = None

    def begin(self, case: Case, plan: Outcome, state: State | None = None, followers_choose: bool = True) -> None:
        """Start a day on `plan`, which was made for `case` from `state`. An event that is under way runs on.

        `followers_choose` is false where the leader schedules their devices, as under `central` and `direct`.
        """
        self.case = self._forecast = case
        self._recourse, self._state = Recourse(plan, followers_choose), state or {}
        self._schedule, self._equipped = Settlement.of(case, plan), False
        self._steady: Collection[str] | None = None  # given while true values wait for the recourse
        self._event = replace(self._event, step=0) if self._event and self.outage_left else None
        self._seek(0)

    def _seek(self, step: int) -> None:
        """Go to the start of a step, with every device on its schedule."""
        self.position, self.periods, self._operating = step, (), False
        self._operated: dict[int, Sequence[PeriodResult]] = {}
        self._books: _Books | None = None

    def reveal(self, day: Case, steady: Collection[str] | None = None) -> None:
        """Take the profiles of `day` as true. The rest of the day is re-dispatched before the next step.

        `steady` followers keep their commitments. By default they are those that choose, and whose day is as forecast.
        """
        recourse = self._ahead("True values")
        if steady is None:
            forecast = self._forecast.followers if recourse.followers_choose else {}
            steady = [name for name, follower in forecast.items() if day.followers[name] is follower]
        self._steady = steady = {*steady, *recourse.plan.unseen}
        # A follower whose true day comes in has no private scenarios left.
        errors = (f"{n}.devices.{d}" for n, f in day.followers.items() if n not in steady for d in f.errors)
        self.case, self._books = replaced(day, {f"followers.{device}.error": None for device in errors}), None

    def observe(self, key: str, value: float) -> None:
        """Put a measured `value` in place of the next step's forecast of a device's profile, given by dotted key."""
        plan, step = self._ahead("A measured value").plan, self.position
        known = profiles(self.case.leader.devices, "leader.devices.")
        for name, follower in self.case.followers.items():
            if name not in plan.unseen and key.startswith(f"followers.{name}."):
                known |= profiles(follower.devices, f"followers.{name}.devices.")
        if key not in known:
            known = {name: values for name, values in profiles(self.case).items() if ".devices." in name}
            raise InputError(f"{key} is not a profile of a device that {self.case.name} models. {hint(key, known)}")
        if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
            raise InputError(f"The value measured for {key} is {value!r}. Give a finite number.")
        if value == known[key][step]:
            return
        measured = known[key].astype(float)
        measured[step] = value
        try:
            day = replaced(self.case, {key: measured})
        except InputError as error:
            fault = str(error).partition("days, ")[2].partition(" Mend the history")[0] or error
            raise InputError(f"{value:g} cannot be measured at {self.case.horizon.label(step)}. {fault}") from None
        self.reveal(day)

    def _ahead(self, what: str) -> Recourse:
        if self._recourse is None or self.position >= self.case.horizon.steps:
            raise InputError(f"{what} can only be given for a step that is planned, and still to come.")
        return self._recourse

    def island(self, hours: float, elapsed: float = 0.0) -> None:
        """Lose the grid from the next step on, for `hours`. `elapsed` resumes an outage that has lasted so long."""
        if isinstance(hours, bool) or not isinstance(hours, Real) or isnan(hours) or hours < 1e-3:
            raise InputError(f"An outage of {hours!r} hours cannot be simulated. Give a number, at least 0.001.")
        if self._event and self.outage_left:
            self._event = replace(self._event, hours=self.outage_elapsed + max(float(hours), self.outage_left))
        else:
            self._event = Event(self.position % self.case.horizon.steps, elapsed + float(hours))
            self.outage_elapsed = elapsed

    def reconnect(self) -> None:
        """End the event before the next step."""
        self._event = None

    @property
    def outage_left(self) -> float:
        """Hours until the event ends, or 0."""
        left = self._event.hours - self.outage_elapsed if self._event else 0.0
        return left if left > MOMENT else 0.0

    @property
    def islanded(self) -> bool:
        """Whether the next step begins without the grid."""
        return bool(self._event and self._event.grid_lost and self.outage_left)

    def step(self) -> None:
        """Take one step. Past the horizon the same day repeats, unless `begin` starts another."""
        if self._recourse is None:
            raise InputError(f"{self.case.name} has no plan to step through. Begin a day first.")
        self._reschedule()
        horizon = self.case.horizon
        repeat, step = divmod(self.position, horizon.steps)
        if repeat and not step:
            self._operated, self._books = {}, None
        if self._operating or self.outage_left:
            with PauseGC():
                self._operate(step, repeat * horizon.steps * horizon.step_hours)
        else:
            self.periods = ()
        self.position += 1

    def _reschedule(self) -> None:
        """Re-dispatch the rest of the day, if true values have come in."""
        if self._steady is not None and self._recourse is not None:
            with PauseGC():
                self._schedule = self._recourse.solve(self.case, self._steady, self._schedule, self.position)
            self._steady, self._equipped = None, False

    def _operate(self, step: int, past_hours: float) -> None:
        """Have the operator dispatch a step. It goes on until a period on the grid finds every device on schedule."""
        horizon, balanced = self.case.horizon, self._schedule.balances(step)
        if not (self._equipped and self._operating):
            self._start_devices(step)
        periods = periods_of(horizon, step, self._starts[step] + past_hours, self._event, self.outage_elapsed)
        self.periods = [self.leader.operate(period, self, balanced) for period in periods]
        self._operating = bool(periods[-1].event) or any(r.departures for r in self.periods[-1].readings.values())
        self.outage_elapsed += horizon.step_hours
        if self._operating or not balanced:
            self._operated[step], self._books = self.periods, None

    def _start_devices(self, step: int) -> None:
        """Give the agents the schedule. Their devices enter it as it says, or from where the operator has left them."""
        owners, case, schedule = self._owners, self.case, self._schedule
        left = {(each.name, d.name): d.state for each in owners for d in each.devices} if self._operating else {}
        if not self._equipped:
            self._equipped, self._starts, products = True, start_hours(case.horizon), Products.of(case)
            self.leader.equip(case, schedule.outcome)
            for name, follower in self.followers.items():
                follower.equip(case, schedule.outcome, products, schedule.short.get(name, 0.0))
        for owner in owners:
            initial = {} if self.position else self._state.get(owner.name, {})
            for device in owner.devices:
                device.start(step, left.get((owner.name, device.name)), initial.get(device.name, {}))

    @property
    def _owners(self) -> list[Owner]:
        return [self.leader, *self.followers.values()]

    def deliver(self, questions: Sequence[Question]) -> Iterable[Reply]:
        """The followers' replies to the operator: the model is the transport of their messages."""
        return [self.followers[name].receive(question) for question in questions for name in question.to]

    @property
    def settlement(self) -> Settlement:
        """The day as it was delivered so far, and as it is scheduled from here. With no deviation, it is the plan."""
        return self._booked.settlement

    @property
    def _booked(self) -> _Books:
        if self._recourse is None:
            raise InputError(f"{self.case.name} has no results yet. Take a step first.")
        if self._books is None:
            self._reschedule()
            settled, plan = self._schedule, self._recourse.plan
            self._books = _Books(
                self.case, settle_operated(self.case, plan, settled, self._operated) if self._operated else settled
            )
        return self._books

    @property
    def last_step(self) -> int | None:
        """The step of the horizon that was taken last, if one has been today."""
        return (self.position - 1) % self.case.horizon.steps if self.position else None

    @property
    def profit_today(self) -> float | None:
        """The leader's profit so far. It has none where nobody is billed."""
        profits, step = self._booked.profits, self.last_step
        return None if profits is None else 0.0 if step is None else float(profits[step])

    @property
    def unserved_today(self) -> float:
        """The energy that went unserved so far."""
        return 0.0 if (step := self.last_step) is None else float(self.settlement.unserved[: step + 1].sum())

    @property
    def state(self) -> State:
        """The state at the end of the last step, or else that with which the day began."""
        if (step := self.last_step) is None:
            return self._state
        return {
            owner: {
                name: {key: float(values[step]) for key, values in schedule.items()}
                | (self.periods[-1].readings[owner].departures.get(name, {}) if self.periods else {})
                for name, schedule in dispatch.items()
            }
            for owner, dispatch in self.settlement.outcome.dispatches(self.case).items()
        }

    @property
    def powers(self) -> dict[str, float]:
        """What each device fed in during the last step, by `AGENT.DEVICE`, for one member."""
        return self._of_devices("injection")

    @property
    def stored_energy(self) -> dict[str, float]:
        """The `energy` of each device that has one, at the end of the last step."""
        return self._of_devices("energy")

    @property
    def voltages(self) -> dict[str, float]:
        """Each live bus's voltage at the end of the last step, per unit, from the true power flow."""
        if (step := self.last_step) is None or self.case.network is None:
            return {}
        return self.periods[-1].voltages if self.periods else dict(self._booked.voltages[step])

    def _of_devices(self, variable: str) -> dict[str, float]:
        if (step := self.last_step) is None:
            return {}
        return {
            f"{owner}.{name}": float(schedule[variable][step])
            for owner, dispatch in self.settlement.outcome.dispatches(self.case).items()
            for name, schedule in dispatch.items()
            if variable in schedule
        }
