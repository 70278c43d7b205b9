"""Cooling, and the building that stores it."""

from typing import Any, Self

import pyomo.environ as pyo
from pydantic import Field, model_validator

from stackgrid.scenarios.device import Device, Habit, Traits, Window
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.profiles import Amount, Positive, TemperatureProfile, check_order

_ROUND_OFF = 1e-6  # °C


class AirConditioner(Device):
    """`temperature[t] = k·temperature[t−1] + (1−k)·(outdoor[t] − cop·power[t]/conductance)`, with `k = inertia^h`.

    Examples:
        >>> air_conditioner = stackgrid.AirConditioner(
        ...     outdoor_temperature=32, inertia=0.9, cop=3, conductance=0.4, max_power=3,
        ...     min_temperature=21, max_temperature=25, initial_temperature=23,
        ... )
    """

    outdoor_temperature: TemperatureProfile
    """Outdoor temperature, in °C."""
    inertia: float = Field(ge=0, lt=1)
    """The share of the indoor temperature's distance from its steady value that remains after an hour."""
    cop: Positive
    """Coefficient of performance: heat removed per unit of electricity."""
    conductance: Positive
    """Heat that enters the building, in power per °C."""
    max_power: Amount
    """Most power drawn."""
    min_temperature: float
    """Lowest indoor temperature, in °C."""
    max_temperature: float
    """Highest indoor temperature, in °C."""
    initial_temperature: float
    """Indoor temperature before the first step."""
    final_temperature: float | None = None
    """Indoor temperature after the last step, exactly. The default leaves it free."""

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        check_order(self, "min_temperature", "final_temperature", "max_temperature")
        return self

    def __traits__(self) -> Traits:
        return Traits(demand=True, stores="heat", habit=self._habit, limit_keys={})

    def _habit(self, block: pyo.Block, horizon: Horizon) -> Habit:
        return {"discomfort": [indoors - self.initial_temperature for indoors in block.temperature.values()]}

    def _recovery(self, horizon: Horizon) -> dict[int, tuple[float, float]]:
        """The wider range of each step until a room that an outage has left outside its own can be back within it."""
        low, high, k = self.min_temperature, self.max_temperature, self.inertia**horizon.step_hours
        indoors, ranges = (self.carried_state or {}).get("temperature", low), dict[int, tuple[float, float]]()
        if low - _ROUND_OFF <= indoors <= high + _ROUND_OFF:
            return ranges
        cooling = self.cop / self.conductance * self.max_power if (is_hot := indoors > high) else 0.0
        for t in range(horizon.steps):
            indoors = k * indoors + (1 - k) * (self.outdoor_temperature[t] - cooling)
            if indoors <= high if is_hot else indoors >= low:
                break
            ranges[t] = min(low, indoors - _ROUND_OFF), max(high, indoors + _ROUND_OFF)
        return ranges

    def build(self, block: pyo.Block, window: Window) -> None:
        steps, k = window.steps, self.inertia**window.hours
        recovery = self._recovery(window.horizon)
        comfort = (None, None) if window.emergency else (self.min_temperature, self.max_temperature)
        block.power = pyo.Var(steps, bounds=(0, self.max_power))
        block.temperature = pyo.Var(
            steps, bounds=lambda _, t: comfort if window.emergency else recovery.get(t, comfort)
        )

        def heat_balance(b: pyo.Block, t: int) -> Any:
            steady = self.outdoor_temperature[t] - self.cop / self.conductance * b.power[t]
            return b.temperature[t] == k * window.before(b.temperature, t, self.initial_temperature) + (1 - k) * steady

        block.heat_balance = pyo.Constraint(steps, rule=heat_balance)
        block.final_temperature = window.end_at(block.temperature, self.final_temperature)
        block.injection = pyo.Expression(steps, rule=lambda b, t: -b.power[t])
