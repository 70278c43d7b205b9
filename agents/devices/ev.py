"""An electric vehicle: a battery that comes and goes."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import Field, model_validator

from stackgrid.agents.devices.battery import Storage
from stackgrid.agents.devices.common import amended
from stackgrid.arrays import Array
from stackgrid.scenarios.device import Habit, Traits, Window
from stackgrid.scenarios.horizon import Horizon


class ElectricVehicle(Storage):
    """A battery that holds `initial_energy` on arrival and `final_energy` on departure, and nothing while away.

    Examples:
        >>> electric_vehicle = stackgrid.ElectricVehicle(
        ...     arrival=18, departure=7, max_energy=60, initial_energy=20, final_energy=50, max_charge=7
        ... )
    """

    arrival: float = Field(ge=0, le=24)
    """Hour of the day at which it is plugged in."""
    departure: float = Field(ge=0, le=24)
    """Hour of the day at which it leaves. A stay over midnight wraps round to the start of the horizon."""

    @model_validator(mode="after")
    def _stays(self) -> Self:
        if self.arrival == self.departure or (self.arrival, self.departure) == (24, 0):
            raise ValueError("arrival and departure are the same hour. For a car that never leaves, use a battery.")
        return self

    def __traits__(self) -> Traits:
        return amended(super().__traits__(), demand=True, vehicle=True, warning=None)

    def _habit(self, block: pyo.Block, horizon: Horizon) -> Habit:
        planned = [t for stay in self.stays(horizon)[1] for t in stay if 0 <= t < horizon.steps]
        return {"effort": [block.charge[t] + block.discharge[t] for t in planned]}

    def stays(self, horizon: Horizon) -> tuple[Array, list[list[int]]]:
        """The share of each step for which it is plugged in, and the steps of each stay in order.

        A stay over the end of the horizon wraps round to its start. In a run of days it goes on past the end instead.
        """
        h, length, day = horizon.step_hours, (self.departure - self.arrival) % 24 or 24, horizon.committed_steps
        clock = (horizon.model_copy(update={"steps": horizon.steps + day + round(2 / h)}) if day else horizon).clock()
        since = np.round(np.array(clock) - self.arrival, 9) % 24  # hours from arrival to the step's start
        staying = np.clip(length - since, 0, h)
        arriving = np.clip(since + h - 24, 0, length)
        present = np.round(np.where(arriving > 0, arriving, staying) / h, 9)
        was_present = np.r_[present[(day or 0) - 1], present[:-1]]
        starts = (present > 0) & ((since == 0) | (arriving > 0) | (was_present == 0))
        stays: list[list[int]] = []
        if day and present[0] and not starts[0]:
            stays.append([-1])  # it arrived the day before
        for t in np.roll(np.arange(len(clock)), 0 if day else -int(starts.argmax())).tolist():
            if present[t] and (starts[t] or not stays):
                stays.append([])
            if present[t]:
                stays[-1].append(t)
        return present, [stay for stay in stays if stay[0] < horizon.steps]

    def build(self, block: pyo.Block, window: Window) -> None:
        horizon = window.horizon
        present, stays = self.stays(horizon)
        self.add_flows(block, window, present[: horizon.steps])
        block.energy = pyo.Var(
            window.steps, bounds=lambda _, t: (self.min_energy[t], self.max_energy[t]) if present[t] else (0, 0)
        )
        before = {t: window.before(block.energy, t, self.initial_energy) for t in window.steps if present[t]}
        if 0 in before and not window.emergency and not self.carried_state:
            before[0] = block.energy[(horizon.committed_steps or horizon.steps) - 1]
        before |= {stay[0]: self.initial_energy for stay in stays if stay[0] in before and not window.resumed}
        self.add_balance(block, window, before)
        block.final_energy = pyo.Constraint(pyo.Any)
        for stay in [] if self.final_energy is None or window.emergency else stays:
            self._add_departure(block, stay, present, horizon)

    def _add_departure(self, block: pyo.Block, stay: list[int], present: Array, horizon: Horizon) -> None:
        """It leaves with `final_energy`, or with what it still can after an outage. A plan that ends during the stay
        leaves it able to reach that at full power."""
        final, last = self.final_energy or 0.0, min(stay[-1], horizon.steps - 1)

        def reach(steps: list[int]) -> tuple[float, float]:
            hours = _hours(steps, present, horizon)
            most_out = float(hours @ self.max_discharge) / self.discharge_efficiency
            return -most_out, float(hours @ self.max_charge) * self.charge_efficiency

        if stay[0] < 0 and self.carried_state:
            final = float(np.clip(final, *(self.carried_state["energy"] + np.array(reach(stay)))))
        if stay[-1] == last:
            block.final_energy[last] = block.energy[last] == final
        else:
            least, most = reach([t for t in stay if t > last])
            block.final_energy[last] = (final - most, block.energy[last], final - least)

    def entry(self, schedule: Mapping[str, Any], step: int, horizon: Horizon) -> dict[str, Any]:
        if step == 0 and self.carried_state:
            return dict(self.carried_state)
        return {"energy": schedule["energy"][(step or horizon.committed_steps or horizon.steps) - 1]}

    def shortfall(self, horizon: Horizon, power: str) -> str | None:
        present, stays = self.stays(horizon)
        for stay in (stay for stay in stays if stay[0] >= 0):
            hours, last = _hours(stay, present, horizon), min(stay[-1], horizon.steps - 1)
            if reason := self.cannot_reach(hours, last, *self._deadline_and_remedy(stay, horizon), power):
                return reason
        return None

    def _deadline_and_remedy(self, stay: list[int], horizon: Horizon) -> tuple[str, str]:
        """When a stay's charge is due, and how to gain time. Where the horizon cuts it, a longer stay is no help."""
        clock, length = horizon.clock(), (self.departure - self.arrival) % 24 or 24
        start, end = clock[0], clock[-1] + horizon.step_hours
        at_start, at_end = (round(hour - self.arrival, 6) % 24 for hour in (start, end))  # hours since an arrival
        deadline, cuts = _time(self.departure), []
        if at_start != at_end and not horizon.committed_steps:  # or else the stay wraps round or goes on, uncut
            if 0 in stay and 0 < at_start < length:
                cuts.append(f"starts at {horizon.label(0)}, after the car arrives at {_time(self.arrival)}")
            if horizon.steps - 1 in stay and 0 < at_end < length:
                cuts.append(f"ends at {horizon.label(horizon.steps)}, before the car leaves at {deadline}")
                deadline = horizon.label(stay[-1] + 1)
        return deadline, f"use a longer horizon: the horizon {', and '.join(cuts)}" if cuts else "lengthen the stay"


def _hours(steps: list[int], present: Array, horizon: Horizon) -> Array:
    """The hours for which it is plugged in during each of `steps`. Those past the horizon count a day earlier."""
    after = np.array([t for t in steps if t >= 0], dtype=int)
    within = np.where(after < horizon.steps, after, (after - (horizon.committed_steps or 0)) % horizon.steps)
    return np.asarray(np.bincount(within, present[after] * horizon.step_hours, horizon.steps), dtype=float)


def _time(hour: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(hour * 60), 60))
