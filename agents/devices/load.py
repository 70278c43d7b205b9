"""Demand, and the parts of it that may be cut or shifted."""

import math
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import ValidationInfo, model_validator

from stackgrid.agents.devices.common import (
    AnyCarrier,
    Forecast,
    QuadraticCost,
    ReserveSource,
    add_quadratic_cost,
    added_value,
    amended,
)
from stackgrid.arrays import Array
from stackgrid.scenarios.device import Habit, Room, Traits, Window
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.profiles import (
    CostProfile,
    Efficiency,
    PowerProfile,
    PriceProfile,
    Share,
    check_order,
    default,
)
from stackgrid.scenarios.table import Parsed
from stackgrid.scenarios.uncertainty.schema import ForecastError


class Load(QuadraticCost, AnyCarrier, ReserveSource, Forecast):
    """Draws `power[t] − cut[t]`, where `0 ≤ cut[t] ≤ min(max_curtail[t], curtail_share·power[t])`.

    Examples:
        >>> load = stackgrid.Load(power=[1, 3, 2], curtail_cost=0.4, curtail_share=0.2)
    """

    held = ("cut",)

    power: PowerProfile
    """Demand."""
    power_factor: Efficiency = 1.0
    """Lagging power factor, on an AC network."""
    curtail_cost: PriceProfile | None = None
    """Cost of a unit of energy that is cut. Without it, nothing may be cut."""
    max_curtail: PowerProfile | None = None
    """The most power that may be cut."""
    curtail_share: Share | None = None
    """The share of the demand that may be cut. With neither limit, all of it may."""
    error: Parsed[ForecastError | None] = None
    """A follower's forecast error, which scales `power`."""

    @model_validator(mode="after")
    def _prices_its_cuts(self) -> Self:
        if self.curtail_cost is None and (self.max_curtail is not None or self.curtail_share):
            raise ValueError("may be cut, but has no curtail_cost. Say what a unit of energy costs to cut.")
        if self.curtail_cost is None and not (self.up_reserve_cost is None and self.down_reserve_cost is None):
            raise ValueError("holds reserve by what it cuts, but has no curtail_cost. Give one.")
        if self.curtail_cost is None and added_value(self, "quadratic_cost", 0):
            raise ValueError("has a quadratic_cost on what it cuts, but no curtail_cost. Give one, which may be 0.")
        return self

    def __traits__(self) -> Traits:
        most = next((key for key in ("max_curtail", "curtail_share") if getattr(self, key) is not None), "")
        return amended(
            super().__traits__(),
            demand=True,
            curtailable=self.curtail_cost is not None,
            forecast=("load", "power"),
            habit=self._habit,
            limit_keys={"cut": ("", most)},
        )

    def _feeds_and_draws(self) -> tuple[bool, bool]:
        return False, True

    def _habit(self, block: pyo.Block, horizon: Horizon) -> Habit:
        return {"cuts": [block.injection[t] + self.power[t] for t in range(horizon.steps)]}

    def scaled(self, factor: float) -> Self:
        return self.model_copy(update={"power": self.power * factor})

    def forecast(self) -> Array:
        return -self.power

    def reactive_demand(self) -> Array:
        return self.power * math.tan(math.acos(self.power_factor))

    def build(self, block: pyo.Block, window: Window) -> None:
        steps, price = window.steps, self.curtail_cost
        if price is None:
            block.injection = pyo.Expression(steps, rule=lambda _, t: -self.power[t])
            return
        most = self.power * (1 if self.curtail_share is None else self.curtail_share)
        if self.max_curtail is not None:
            most = np.minimum(most, self.max_curtail)
        block.cut = pyo.Var(steps, bounds=lambda _, t: (0, most[t]))
        block.injection = pyo.Expression(steps, rule=lambda b, t: b.cut[t] - self.power[t])
        block.cost = pyo.Expression(steps, rule=lambda b, t: window.hours * price[t] * b.cut[t])
        add_quadratic_cost(self, block, window, block.cut)

    def room(self, block: pyo.Block, t: int) -> Room:
        return _room_to_cut(block.cut[t])


class ShiftableLoad(QuadraticCost, AnyCarrier):
    """Draws `power[t] + shift[t]`, between `min_power[t]` and `max_power[t]`, where `Σ shift[t] = 0`.

    `cost[t] = h·(cost[t]·max(−shift[t], 0) + quadratic_cost·shift[t]²)`.

    Examples:
        >>> shiftable_load = stackgrid.ShiftableLoad(power=[0, 2, 0], max_power=2)
    """

    power: PowerProfile
    """Its habit: what it would draw if prices did not matter."""
    min_power: PowerProfile = default(0)
    """Least power drawn."""
    max_power: PowerProfile
    """Most power drawn."""
    cost: CostProfile = default(0)
    """Cost of a unit of energy that is moved out of a step."""

    @model_validator(mode="after")
    def _has_room_for_its_energy(self, info: ValidationInfo) -> Self:
        if not info.context:  # a table made in Python is checked when its case is loaded
            return self
        check_order(self, "min_power", "max_power")
        h, unit = info.context["reading"].horizon.step_hours, info.context["reading"].power + "h"
        least, needed, most = (h * power.sum() for power in (self.min_power, self.power, self.max_power))
        uses = f"must draw {needed:g} {unit} over the horizon, as power does"
        if needed > most * (1 + 1e-9):
            raise ValueError(f"{uses}, but max_power allows only {most:g} {unit}. Raise max_power or lower power.")
        if needed < least * (1 - 1e-9):
            raise ValueError(f"{uses}, but min_power asks for {least:g} {unit}. Lower min_power or raise power.")
        return self

    def __traits__(self) -> Traits:
        keys = {"shift": ("min_power", "max_power"), "moved_in": ("", "max_power"), "moved_out": ("", "min_power")}
        return amended(
            super().__traits__(),
            demand=True,
            habit=lambda block, _: {"discomfort": list(block.shift.values())},
            limit_keys=keys,
        )

    def _feeds_and_draws(self) -> tuple[bool, bool]:
        return False, True

    def build(self, block: pyo.Block, window: Window) -> None:
        steps, low, high = window.steps, self.min_power - self.power, self.max_power - self.power
        if self.cost.any():
            block.moved_in = pyo.Var(steps, bounds=lambda _, t: (max(low[t], 0), max(high[t], 0)))
            block.moved_out = pyo.Var(steps, bounds=lambda _, t: (max(-high[t], 0), max(-low[t], 0)))
            block.shift = pyo.Expression(steps, rule=lambda b, t: b.moved_in[t] - b.moved_out[t])
            block.cost = pyo.Expression(steps, rule=lambda b, t: window.hours * self.cost[t] * b.moved_out[t])
            for moved in (block.moved_in, block.moved_out):  # at the least cost one is 0, so the squares sum to shift²
                add_quadratic_cost(self, block, window, moved)
        else:
            block.shift = pyo.Var(steps, bounds=lambda _, t: (low[t], high[t]))
            block.cost = pyo.Expression(steps, initialize=0)
            add_quadratic_cost(self, block, window, block.shift)
        block.injection = pyo.Expression(steps, rule=lambda b, t: -self.power[t] - b.shift[t])
        if not window.emergency:
            block.same_energy = pyo.ConstraintList()
            for period in window.horizon.billing_periods:
                block.same_energy.add(sum(block.shift[t] for t in period.steps) == 0)


class LoadReduction(QuadraticCost, ReserveSource):
    """An aggregator's customers, whose cuts it sells as if they were power: `0 ≤ injection[t] ≤ max_power[t]`.

    Examples:
        >>> load_reduction = stackgrid.LoadReduction(max_power=20, cost=0.15)
    """

    held = ("injection",)

    max_power: PowerProfile
    """The largest cut on offer."""
    cost: PriceProfile
    """What a unit of energy costs to cut."""

    def __traits__(self) -> Traits:
        return amended(
            super().__traits__(),
            demand=False,
            reduces_demand=True,
            habit=lambda block, _: {"cuts": list(block.injection.values())},
            limit_keys={"injection": ("", "max_power")},
        )

    def build(self, block: pyo.Block, window: Window) -> None:
        block.injection = pyo.Var(window.steps, bounds=lambda _, t: (0, self.max_power[t]))
        block.cost = pyo.Expression(window.steps, rule=lambda b, t: window.hours * self.cost[t] * b.injection[t])
        add_quadratic_cost(self, block, window, block.injection)

    def room(self, block: pyo.Block, t: int) -> Room:
        return _room_to_cut(block.injection[t])


def _room_to_cut(cut: Any) -> Room:
    """Cutting more makes up a shortage, and restoring what was cut takes up a surplus."""
    return {"up": {"power": cut.ub - cut}, "down": {"power": cut}}
