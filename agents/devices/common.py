"""The keys that several devices share: a carrier, a quadratic cost, and the operating reserve."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import Field, field_validator, model_validator

from stackgrid.arrays import Array
from stackgrid.scenarios.device import ELECTRICITY, Carrier, Device, Port, Room, Traits, Window
from stackgrid.scenarios.profiles import Amount, PriceProfile, Share

DIRECTIONS = ("up", "down")
DELIVERY_HOURS = 1.0
"""Reserve must arrive within this time and last for it, whatever the length of a step."""


_ELECTRIC_KEYS = {"up_reserve_cost": None, "down_reserve_cost": None, "max_error": 0, "power_factor": 1}


def amended(traits: Traits, **changes: Any) -> Traits:
    """`dataclasses.replace` without its checks, which took most of the time that a large population needs to load."""
    copy = object.__new__(Traits)
    vars(copy).update(vars(traits), **changes)
    return copy


def added_key(default: Any) -> Any:
    """A field that is newer than format 1. At its default it is left out of a dump, and so of a follower's hash."""
    return Field(default, exclude_if=lambda value: not isinstance(value, np.ndarray) and value == default)


def added_value(device: Device, key: str, default: Any) -> Any:
    """The value of an `added_key`, or its default in a subclass that declares a field of its own by that name."""
    value = vars(device).get(key, default)
    return value if value is default or type(device).model_fields[key].exclude_if else default


def carrier_of(device: Device) -> str:
    """The carrier of a built-in device's `injection`."""
    return str(added_value(device, "carrier", ELECTRICITY))


def add_quadratic_cost(device: Device, block: pyo.Block, window: Window, power: Any) -> None:
    """Add `h·quadratic_cost·power[t]²` to `cost[t]`. An expression gets a variable, `net_power`, to be squared."""
    if not (factor := added_value(device, "quadratic_cost", 0)):
        return
    squared = power
    if not isinstance(power, pyo.Var):
        squared = block.net_power = pyo.Var(window.steps)
        block.net_balance = pyo.Constraint(window.steps, rule=lambda _, t: squared[t] == power[t])
    for t in window.steps:
        block.cost[t] += window.hours * factor * squared[t] ** 2


class QuadraticCost(Device):
    """A device whose `build` calls `add_quadratic_cost`."""

    quadratic_cost: Amount = added_key(0.0)
    """Adds `h·quadratic_cost·P²` to the cost of a step, where `P` is its net power, or a load's cut or shift."""


class AnyCarrier(Device):
    """A device whose `injection` may be of another carrier than electricity."""

    carrier: Carrier = added_key(ELECTRICITY)
    """What it feeds in or draws, such as `heat` or `gas`."""

    @model_validator(mode="after")
    def _keeps_to_its_carrier(self) -> Self:
        for key, unset in _ELECTRIC_KEYS.items() if carrier_of(self) != ELECTRICITY else ():
            if (value := getattr(self, key, unset)) is not None and (unset is None or value != unset):
                raise ValueError(f"{key} applies to electricity alone, not to {self.carrier}. Remove the key.")
        return self

    def __traits__(self) -> Traits:
        traits, carrier = super().__traits__(), carrier_of(self)
        if carrier == ELECTRICITY:
            return traits
        return amended(traits, ports=[Port("injection", carrier, None, *self._feeds_and_draws())])

    def _feeds_and_draws(self) -> tuple[bool, bool]:
        """Whether it can be a net source, and whether a net sink."""
        return True, False


class Forecast(Device):
    """A device whose power, forecast at `F`, may turn out anywhere from `F/(1 + max_error)` to `F/(1 − max_error)`."""

    max_error: Share = 0.0
    """Largest forecast error, as a share of the actual power. The leader's `operating_reserve` covers it."""

    @field_validator("max_error")
    @classmethod
    def _is_bounded(cls, share: float) -> float:
        if share == 1:
            raise ValueError("must be below 1, or the actual power has no upper limit.")
        return share

    def __traits__(self) -> Traits:
        need = self.reserve_need() if self.max_error else None
        return amended(super().__traits__(), reserve_need=need, limit_keys={})

    @abstractmethod
    def forecast(self) -> Array:
        """The power that it is expected to feed in, negative where it draws."""

    def reserve_need(self) -> dict[str, Array]:
        """How far its injection may fall short of the forecast (`up`) and exceed it (`down`)."""
        forecast, k = self.forecast(), self.max_error
        fed, drawn = forecast.clip(min=0), (-forecast).clip(min=0)
        return {"up": fed * k / (1 + k) + drawn * k / (1 - k), "down": fed * k / (1 - k) + drawn * k / (1 + k)}


class ReserveSource(Device):
    """A device that can stand ready to feed in more, `up_reserve[t]`, or less, `down_reserve[t]`."""

    up_reserve_cost: PriceProfile | None = None
    """Cost of holding a unit of power for an hour, ready to feed in more. Without it, it holds no up reserve."""
    down_reserve_cost: PriceProfile | None = None
    """Cost of holding a unit of power for an hour, ready to feed in less. Without it, it holds no down reserve."""

    def __traits__(self) -> Traits:
        costs = {"up": self.up_reserve_cost, "down": self.down_reserve_cost}
        given = {way: cost for way, cost in costs.items() if cost is not None}
        return amended(super().__traits__(), reserve_cost=given, reserve_room=self.room, limit_keys={})

    @abstractmethod
    def room(self, block: pyo.Block, t: int) -> Room:
        """The limits on its reserve, in terms of the variables that `build` gave `block`."""
