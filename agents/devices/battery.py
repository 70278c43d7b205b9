"""Stores of energy."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import ValidationInfo, model_validator

from stackgrid.agents.devices.common import (
    DELIVERY_HOURS,
    AnyCarrier,
    QuadraticCost,
    ReserveSource,
    add_quadratic_cost,
    added_key,
    added_value,
    amended,
    carrier_of,
)
from stackgrid.arrays import Array
from stackgrid.scenarios.device import Habit, Room, Traits, Window
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.profiles import (
    Amount,
    CostOrProfile,
    Efficiency,
    EnergyProfile,
    PowerProfile,
    check_order,
    default,
)
from stackgrid.scenarios.table import KeyFault

_NEVER_DISCHARGES = "has no max_discharge, so it never discharges. Give it one, or write max_discharge = 0."


class Storage(QuadraticCost, ReserveSource):
    """What a battery and an electric vehicle share."""

    min_energy: EnergyProfile = default(0)
    """Least energy at the end of a step."""
    max_energy: EnergyProfile
    """Most energy at the end of a step."""
    initial_energy: Amount
    """Energy before the first step."""
    final_energy: Amount | None = None
    """Energy after the last step, exactly. The default leaves it free."""
    max_charge: PowerProfile
    """Most power drawn."""
    max_discharge: PowerProfile = default(0)
    """Most power fed in."""
    charge_efficiency: Efficiency = 1.0
    """The share of the power drawn that is stored."""
    discharge_efficiency: Efficiency = 1.0
    """The share of the energy taken out that is fed in."""
    cost: CostOrProfile = 0.0
    """Cost of a unit of energy charged or discharged."""
    depletion_cost: Amount = 0.0
    """Wear from standing part empty: the cost of an hour, for each unit of energy that it lacks of `max_energy`."""

    @model_validator(mode="after")
    def _has_a_range(self, info: ValidationInfo) -> Self:
        check_order(self, "min_energy", "max_energy")
        # It may start outside its range, as under a lowered maximum, if one step brings it inside.
        if info.context and self.initial_energy is not None:
            h, start = info.context["reading"].horizon.step_hours, self.initial_energy
            if (start - h * self.max_discharge / self.discharge_efficiency > self.max_energy + 1e-9).all():
                raise ValueError(
                    f"initial_energy ({start:g}) is above max_energy ({self.max_energy.max():g}) by more than one "
                    "step can discharge. Lower initial_energy, which is an energy and no percentage."
                )
            if (start + h * self.max_charge * self.charge_efficiency < self.min_energy - 1e-9).all():
                raise ValueError(
                    f"initial_energy ({start:g}) is below min_energy ({self.min_energy.min():g}) by more than one "
                    "step can charge. Raise initial_energy, which is an energy and no share."
                )
        return self

    def __traits__(self) -> Traits:
        lossy = self.charge_efficiency * self.discharge_efficiency < 1
        return amended(
            super().__traits__(),
            demand=False,
            stores=carrier_of(self),
            output="discharge",
            one_way=(self.max_charge, self.max_discharge) if lossy else None,
            habit=self._habit,
            warning=None if "max_discharge" in self.model_fields_set else _NEVER_DISCHARGES,
            limit_keys={
                "injection": ("max_charge", "max_discharge"),
                "max_charge": ("", ""),
                "max_discharge": ("", ""),
            },
        )

    def _habit(self, block: pyo.Block, horizon: Horizon) -> Habit:
        return {"effort": [block.charge[t] + block.discharge[t] for t in range(horizon.steps)]}

    def add_flows(self, block: pyo.Block, window: Window, present: Array) -> None:
        """`present` is the share of each step for which it is plugged in."""
        steps, most_in, most_out = window.steps, self.max_charge * present, self.max_discharge * present
        strict = window.leader or window.emergency  # a follower's plan must stay an LP
        wear = np.broadcast_to(self.cost, window.horizon.steps)
        if strict and self.charge_efficiency == self.discharge_efficiency == 1 and not (wear.any() or window.metered):
            # Without losses one signed flow serves for both directions, and the leader's model stays an LP.
            flow = block.injection = pyo.Var(steps, bounds=lambda _, t: (-most_in[t], most_out[t]))
            block.charge = pyo.Expression(steps, rule=lambda _, t: (abs(flow[t]) - flow[t]) / 2)
            block.discharge = pyo.Expression(steps, rule=lambda _, t: (abs(flow[t]) + flow[t]) / 2)
            block.cost = pyo.Expression(steps, initialize=0)
            add_quadratic_cost(self, block, window, flow)
            return
        block.charge = pyo.Var(steps, bounds=lambda _, t: (0, most_in[t]))
        block.discharge = pyo.Var(steps, bounds=lambda _, t: (0, most_out[t]))
        block.injection = pyo.Expression(steps, rule=lambda b, t: b.discharge[t] - b.charge[t])
        block.cost = pyo.Expression(steps, rule=lambda b, t: window.hours * wear[t] * (b.charge[t] + b.discharge[t]))
        add_quadratic_cost(self, block, window, block.injection)
        if strict and not window.reserve:
            two_way = [t for t in steps if most_in[t] and most_out[t]]
            block.charging = pyo.Var(two_way, domain=pyo.Binary)
            block.max_charge = pyo.Constraint(two_way, rule=lambda b, t: b.charge[t] <= most_in[t] * b.charging[t])
            block.max_discharge = pyo.Constraint(
                two_way, rule=lambda b, t: b.discharge[t] <= most_out[t] * (1 - b.charging[t])
            )

    def add_balance(self, block: pyo.Block, window: Window, before: Mapping[int, Any]) -> None:
        """`before` is the energy at the start of each step in which it is there."""

        def energy_balance(b: pyo.Block, t: int) -> Any:
            if b.injection[t].is_variable_type():
                return b.energy[t] == before[t] - window.hours * b.injection[t]
            stored = self.charge_efficiency * b.charge[t] - b.discharge[t] / self.discharge_efficiency
            return b.energy[t] == before[t] + window.hours * stored

        block.energy_balance = pyo.Constraint(list(before), rule=energy_balance)
        if window.reserve and not block.injection[window.steps[0]].is_variable_type():
            # In place of a binary: with room for its net charge, it gains nothing by charging and discharging at once.
            stored = {t: -window.hours * self.charge_efficiency * block.injection[t] for t in before}
            block.max_energy = pyo.Constraint(
                list(before), rule=lambda _, t: before[t] + stored[t] <= self.max_energy[t]
            )
        for t in before if self.depletion_cost else ():
            block.cost[t] += window.hours * self.depletion_cost * (self.max_energy[t] - block.energy[t])

    def room(self, block: pyo.Block, t: int) -> Room:
        flow, energy = block.injection[t], block.energy[t]
        lowest, highest = flow.bounds if flow.is_variable_type() else (-block.charge[t].ub, block.discharge[t].ub)
        return {
            "up": {
                "power": highest - flow,
                "energy": (energy - energy.lb) * self.discharge_efficiency / DELIVERY_HOURS,
            },
            "down": {"power": flow - lowest, "energy": (energy.ub - energy) / self.charge_efficiency / DELIVERY_HOURS},
        }

    def cannot_reach(self, hours: Array, last: int, deadline: str, remedy: str, power: str) -> str | None:
        """Why `final_energy` is out of reach, with `hours` of each step in which to charge."""
        if self.final_energy is None:
            return None
        if self.final_energy > self.max_energy[last]:
            return (
                f"must hold {self.final_energy:g} {power}h at {deadline} but has room for {self.max_energy[last]:g} "
                f"{power}h. Lower final_energy or raise max_energy."
            )
        needed, drawn = self.final_energy - self.initial_energy, float(hours @ self.max_charge)
        if needed <= self.charge_efficiency * drawn * (1 + 1e-9):
            return None
        losses = "" if self.charge_efficiency == 1 else ", less losses"
        return (
            f"needs {needed:g} {power}h by {deadline} but can take {self.charge_efficiency * drawn:g} {power}h "
            f"({drawn / hours.sum():g} {power} for {hours.sum():g} h{losses}), which leaves it "
            f"{needed - self.charge_efficiency * drawn:g} {power}h short. Lower final_energy or {remedy}."
        )


class Battery(AnyCarrier, Storage):
    """`energy[t] = energy[t−1] + h·(charge_efficiency·charge[t] − discharge[t]/discharge_efficiency)`.

    Examples:
        >>> battery = stackgrid.Battery(max_energy=10, initial_energy=5, max_charge=3, max_discharge=3)
    """

    initial_energy: Amount | None = None  # type: ignore[assignment]
    """Energy before the first step. It is required unless the battery is `cyclic`."""
    cyclic: bool = added_key(False)
    """Whether the horizon ends with the energy with which it began, which the owner then chooses."""

    @model_validator(mode="after")
    def _has_a_start(self) -> Self:
        if not added_value(self, "cyclic", False):
            if self.initial_energy is None:
                raise KeyFault("initial_energy", "is missing. Add it, or set cyclic = true.")
        elif given := [key for key in ("initial_energy", "final_energy") if getattr(self, key) is not None]:
            raise ValueError(
                f"is cyclic, so its owner chooses the energy at both ends. Remove {' and '.join(given)}, or else "
                "remove cyclic and give initial_energy and final_energy the same value."
            )
        return self

    def _feeds_and_draws(self) -> tuple[bool, bool]:
        start, end = self.initial_energy, self.final_energy
        return (False, False) if start is None else (start > (end or 0), end is None or end > start)

    def build(self, block: pyo.Block, window: Window) -> None:
        self.add_flows(block, window, np.ones(window.horizon.steps))
        block.energy = pyo.Var(window.steps, bounds=lambda _, t: (self.min_energy[t], self.max_energy[t]))
        before = {t: window.before(block.energy, t, self.initial_energy) for t in window.steps}
        first, final = window.steps[0], self.final_energy
        if before[first] is None:
            before[first] = block.energy[window.steps[-1]]
        elif self.initial_energy is None:  # cyclic, but entered with a given energy
            final = before[first]
        self.add_balance(block, window, before)
        block.final_energy = window.end_at(block.energy, final)

    def entry(self, schedule: Mapping[str, Any], step: int, horizon: Horizon) -> dict[str, Any]:
        if step == 0 and self.initial_energy is None and not self.carried_state:
            return {"energy": schedule["energy"][horizon.steps - 1]}
        return super().entry(schedule, step, horizon)

    def shortfall(self, horizon: Horizon, power: str) -> str | None:
        hours = np.full(horizon.steps, horizon.step_hours)
        return self.cannot_reach(hours, horizon.steps - 1, horizon.label(horizon.steps), "raise max_charge", power)
