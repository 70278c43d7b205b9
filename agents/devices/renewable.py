"""Sources that the weather drives."""

from abc import abstractmethod
from typing import Self

import numpy as np
import pyomo.environ as pyo
from pydantic import model_validator

from stackgrid.agents.devices.common import AnyCarrier, Forecast, amended
from stackgrid.arrays import Array
from stackgrid.scenarios.device import Habit, Traits, Window
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.profiles import Amount, PowerProfile, SpeedProfile, check_order
from stackgrid.scenarios.table import Parsed
from stackgrid.scenarios.uncertainty.schema import ForecastError


class WeatherDriven(Forecast):
    """Feeds in `available[t] − curtailed[t]`."""

    held = ("curtailed",)

    cost: float = 0.0
    """Cost of a unit of energy that is used."""
    curtailable: bool = True
    """False means that all of it must be taken, except in an outage."""
    curtail_cost: float = 0.0
    """Cost of a unit of energy that is not used."""
    error: Parsed[ForecastError | None] = None
    """A follower's forecast error, which scales `power` or `speed`."""

    def __traits__(self) -> Traits:
        return amended(super().__traits__(), demand=False, weather=True, habit=self._habit)

    def _habit(self, block: pyo.Block, horizon: Horizon) -> Habit:
        return {"spill": list(block.curtailed.values()) if self.curtailable else []}

    @abstractmethod
    def available(self) -> Array:
        """The power on offer in each step."""

    def forecast(self) -> Array:
        return self.available()

    def build(self, block: pyo.Block, window: Window) -> None:
        steps, available = window.steps, self.available()
        if self.curtailable or window.emergency:
            curtailed = block.curtailed = pyo.Var(steps, bounds=lambda _, t: (0, available[t]))
        else:
            curtailed = dict.fromkeys(steps, 0)
        block.injection = pyo.Expression(steps, rule=lambda _, t: available[t] - curtailed[t])
        block.cost = pyo.Expression(
            steps, rule=lambda b, t: window.hours * (self.cost * b.injection[t] + self.curtail_cost * curtailed[t])
        )


class Renewable(AnyCarrier, WeatherDriven):
    """Feeds in `power[t] − curtailed[t]`.

    Examples:
        >>> renewable = stackgrid.Renewable(power=[0, 4, 1])
    """

    power: PowerProfile
    """Available power."""

    def __traits__(self) -> Traits:
        return amended(super().__traits__(), forecast=("renewable", "power"))

    def scaled(self, factor: float) -> Self:
        return self.model_copy(update={"power": self.power * factor})

    def available(self) -> Array:
        return self.power


class Wind(WeatherDriven):
    """A renewable whose power rises linearly from `cut_in` to `rated_speed`, and stops above `cut_out`.

    Examples:
        >>> wind = stackgrid.Wind(speed=[4, 9, 14], rated_power=100, cut_in=3, rated_speed=12, cut_out=25)
    """

    speed: SpeedProfile
    """Wind speed, in m/s."""
    rated_power: Amount
    """Power at and above `rated_speed`."""
    cut_in: Amount
    """The speed at which it starts, in m/s."""
    rated_speed: Amount
    """The speed at which it reaches `rated_power`, in m/s."""
    cut_out: Amount
    """The speed above which it stops, in m/s."""

    @model_validator(mode="after")
    def _has_a_curve(self) -> Self:
        check_order(self, "cut_in", "rated_speed", "cut_out")
        return self

    def __traits__(self) -> Traits:
        return amended(super().__traits__(), forecast=("wind", "speed"))

    def scaled(self, factor: float) -> Self:
        return self.model_copy(update={"speed": self.speed * factor})

    def available(self) -> Array:
        rising = np.interp(self.speed, [self.cut_in, self.rated_speed], [0, self.rated_power])
        return np.where(self.speed > self.cut_out, 0.0, rising)
