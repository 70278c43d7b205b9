"""An electric vehicle: a battery that comes and goes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import Field, model_validator

from stackgrid.agents.devices.battery import Storage
from stackgrid.arrays import Array
from stackgrid.scenarios.device import Habit, Traits, Window
from stackgrid.scenarios.horizon import Horizon


class ElectricVehicle(Storage):
    """A battery that holds `initial_energy` on arrival and `final_energy` on departure, and nothing while away."""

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
        return replace(super().__traits__(), demand=True, vehicle=True, warning=None)

    def _habit(self, block: pyo.Block, horizon: Horizon) -> Habit:
        return {"effort": [block.charge[t] + block.discharge[t] for stay in self.stays(horizon)[1] for t in stay]}

    def stays(self, horizon: Horizon) -> tuple[Array, list[list[int]]]:
        """The share of each step for which it is plugged in, and the steps of each stay in order."""
        h, length = horizon.step_hours, (self.departure - self.arrival) % 24 or 24
        since = np.round(np.array(horizon.clock()) - self.arrival, 9) % 24  # hours from arrival to the step's start
        staying = np.clip(length - since, 0, h)
        arriving = np.clip(since + h - 24, 0, length)
        present = np.round(np.where(arriving > 0, arriving, staying) / h, 9)
        starts = (present > 0) & ((since == 0) | (arriving > 0) | (np.roll(present, 1) == 0))
        first = int(starts.argmax())
        stays: list[list[int]] = []
        for t in np.roll(np.arange(horizon.steps), -first).tolist():
            if present[t] and (starts[t] or not stays):
                stays.append([])
            if present[t]:
                stays[-1].append(t)
        return present, stays

    def build(self, block: pyo.Block, window: Window) -> None:
        present, stays = self.stays(window.horizon)
        self.add_flows(block, window, present)
        block.energy = pyo.Var(
            window.steps, bounds=lambda _, t: (self.min_energy[t], self.max_energy[t]) if present[t] else (0, 0)
        )
        before = {t: window.before(block.energy, t, self.initial_energy) for t in window.steps if present[t]}
        if 0 in before and not window.emergency:
            before[0] = block.energy[window.steps[-1]]
        before |= {stay[0]: self.initial_energy for stay in stays if stay[0] in before and not window.resumed}
        self.add_balance(block, window, before)
        departures = [] if self.final_energy is None or window.emergency else [stay[-1] for stay in stays]
        block.final_energy = pyo.Constraint(departures, rule=lambda b, t: b.energy[t] == self.final_energy)

    def entry(self, schedule: Mapping[str, Any], step: int, horizon: Horizon) -> dict[str, Any]:
        return {"energy": schedule["energy"][(step - 1) % horizon.steps]}

    def shortfall(self, horizon: Horizon, power: str) -> str | None:
        present, stays = self.stays(horizon)
        for stay in stays:
            hours = np.zeros(horizon.steps)
            hours[stay] = present[stay] * horizon.step_hours
            if reason := self.cannot_reach(hours, stay[-1], *self._deadline_and_remedy(stay, horizon), power):
                return reason
        return None

    def _deadline_and_remedy(self, stay: list[int], horizon: Horizon) -> tuple[str, str]:
        """When a stay's charge is due, and how to gain time. Where the horizon cuts it, a longer stay is no help."""
        clock, length = horizon.clock(), (self.departure - self.arrival) % 24 or 24
        start, end = clock[0], clock[-1] + horizon.step_hours
        at_start, at_end = (round(hour - self.arrival, 6) % 24 for hour in (start, end))  # hours since an arrival
        deadline, cuts = _time(self.departure), []
        if at_start != at_end:  # or else the horizon is whole days, and a stay wraps round without loss
            if 0 in stay and 0 < at_start < length:
                cuts.append(f"starts at {horizon.label(0)}, after the car arrives at {_time(self.arrival)}")
            if horizon.steps - 1 in stay and 0 < at_end < length:
                cuts.append(f"ends at {horizon.label(horizon.steps)}, before the car leaves at {deadline}")
                deadline = horizon.label(stay[-1] + 1)
        return deadline, f"use a longer horizon: the horizon {', and '.join(cuts)}" if cuts else "lengthen the stay"


def _time(hour: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(hour * 60), 60))
