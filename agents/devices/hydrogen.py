"""A hydrogen plant: electrolyser, tank and fuel cell."""

from typing import Any, Self

import pyomo.environ as pyo
from pydantic import model_validator

from stackgrid.agents.devices.common import QuadraticCost, add_quadratic_cost
from stackgrid.agents.devices.generator import switched
from stackgrid.scenarios.device import Traits, Window
from stackgrid.scenarios.profiles import (
    Amount,
    AmountProfile,
    Efficiency,
    Positive,
    Profile,
    TemperatureProfile,
    check_order,
    default,
)
from stackgrid.scenarios.table import Parsed, Table


class Thermal(Table):
    """`capacity·(T[t] − T[t−1])/h = (1 − efficiency)·power[t] − (T[t] − outdoor[t])/resistance − cooling[t]`."""

    capacity: Positive
    """Heat capacity of the stack, in energy per °C."""
    resistance: Positive
    """Thermal resistance to the outside, in °C per power."""
    min: float
    """Lowest stack temperature, in °C."""
    max: float
    """Highest stack temperature, in °C."""
    initial: float
    """Stack temperature before the first step."""
    outdoor_temperature: TemperatureProfile
    """Outdoor temperature, in °C."""

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        check_order(self, "min", "max")
        return self

    def build(self, block: pyo.Block, window: Window, efficiency: float) -> None:
        block.temperature = pyo.Var(window.steps, bounds=(None if window.emergency else self.min, self.max))
        block.cooling = pyo.Var(window.steps, bounds=(0, None))

        def heat_balance(b: pyo.Block, t: int) -> Any:
            rise = b.temperature[t] - window.before(b.temperature, t, self.initial)
            lost = (b.temperature[t] - self.outdoor_temperature[t]) / self.resistance + b.cooling[t]
            return self.capacity * rise / window.hours == (1 - efficiency) * b.electrolyser[t] - lost

        block.heat_balance = pyo.Constraint(window.steps, rule=heat_balance)


class Stack(Table):
    """What an electrolyser and a fuel cell share."""

    min_power: Amount = 0.0
    """Least electric power while on."""
    max_power: Amount
    """Electric rating."""
    efficiency: Efficiency
    """Energy out over energy in."""
    no_load_cost: Amount = 0.0
    """Cost of an hour on."""

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        check_order(self, "min_power", "max_power")
        return self


class Electrolyser(Stack):
    """Turns power into hydrogen. It is always on."""

    thermal: Thermal | None = None
    """Limits on the stack's temperature."""


class FuelCell(Stack):
    """Turns hydrogen into power."""

    commitment: bool = False
    """Whether it may be off. While a committed cell is on, the electrolyser stays at its minimum."""


class Tank(Table):
    """Holds hydrogen. Masses are in kg."""

    min_mass: Amount = 0.0
    """Least mass at the end of a step."""
    max_mass: Amount
    """Most mass at the end of a step."""
    initial_mass: Amount
    """Mass before the first step."""
    final_mass: Amount | None = None
    """Mass after the last step, exactly. The default leaves it free."""

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        check_order(self, "min_mass", "final_mass", "max_mass")
        return self


class Hydrogen(QuadraticCost):
    """`mass[t] = mass[t−1] + h·(η_e·electrolyser[t] − fuel_cell[t]/η_f)/heating_value − h·sold[t]`.

    Examples:
        >>> hydrogen = stackgrid.Hydrogen(
        ...     heating_value=39.4,
        ...     electrolyser={"max_power": 100, "efficiency": 0.7},
        ...     tank={"max_mass": 50, "initial_mass": 10},
        ... )
    """

    held = ("on", "sold")

    heating_value: Positive
    """Energy in a kg of hydrogen."""
    demand: AmountProfile = default(0)
    """Hydrogen that must be sold, in kg/h."""
    price: Profile = default(0)
    """Price of a kg sold."""
    electrolyser: Parsed[Electrolyser]
    """The electrolyser."""
    fuel_cell: Parsed[FuelCell] = FuelCell(max_power=0, efficiency=1)
    """The fuel cell. The default is none."""
    tank: Parsed[Tank]
    """The tank."""

    def __traits__(self) -> Traits:
        keys = {
            "electrolyser": ("electrolyser.min_power", "electrolyser.max_power"),
            "fuel_cell": ("fuel_cell.min_power", "fuel_cell.max_power"),
            "min_power": ("fuel_cell.min_power", "fuel_cell.min_power"),
            "max_power": ("", "fuel_cell.min_power"),
            "mass": ("tank.min_mass", "tank.max_mass"),
            "final_mass": ("tank.final_mass", "tank.final_mass"),
            "temperature": ("electrolyser.thermal.min", "electrolyser.thermal.max"),
        }
        return Traits(demand=False, stores="hydrogen", output="fuel_cell", limit_keys=keys)

    def build(self, block: pyo.Block, window: Window) -> None:
        steps, h, maker, cell, tank = window.steps, window.hours, self.electrolyser, self.fuel_cell, self.tank
        block.electrolyser = pyo.Var(steps, bounds=(maker.min_power, maker.max_power))
        _, on = switched(block, window, "fuel_cell", cell.min_power, cell.max_power, cell.commitment)
        block.mass = pyo.Var(steps, bounds=(tank.min_mass, tank.max_mass))
        sold: Any = self.demand
        if window.emergency:
            sold = block.sold = pyo.Var(steps, bounds=lambda _, t: (0, self.demand[t]))
        else:
            block.sold = pyo.Expression(steps, rule=lambda _, t: self.demand[t])

        def mass_balance(b: pyo.Block, t: int) -> Any:
            made = (maker.efficiency * b.electrolyser[t] - b.fuel_cell[t] / cell.efficiency) / self.heating_value
            return b.mass[t] == window.before(b.mass, t, tank.initial_mass) + h * (made - sold[t])

        block.mass_balance = pyo.Constraint(steps, rule=mass_balance)
        block.final_mass = window.end_at(block.mass, tank.final_mass)
        if cell.commitment:
            room = maker.max_power - maker.min_power
            block.one_way = pyo.Constraint(steps, rule=lambda b, t: b.electrolyser[t] <= maker.max_power - room * on[t])
        if maker.thermal:
            maker.thermal.build(block, window, maker.efficiency)
        block.injection = pyo.Expression(steps, rule=lambda b, t: b.fuel_cell[t] - b.electrolyser[t])
        block.cost = pyo.Expression(
            steps, rule=lambda _, t: h * (maker.no_load_cost + cell.no_load_cost * on[t] - self.price[t] * sold[t])
        )
        add_quadratic_cost(self, block, window, block.injection)
