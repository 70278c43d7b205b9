"""What devices share for the operating reserve: some need it, and some hold it."""

from abc import abstractmethod
from dataclasses import replace

import pyomo.environ as pyo
from pydantic import field_validator

from stackgrid.arrays import Array
from stackgrid.scenarios.device import Device, Room, Traits
from stackgrid.scenarios.profiles import PriceProfile, Share

DIRECTIONS = ("up", "down")
DELIVERY_HOURS = 1.0
"""Reserve must arrive within this time and last for it, whatever the length of a step."""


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
        return replace(super().__traits__(), reserve_need=need, limit_keys={})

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
        return replace(super().__traits__(), reserve_cost=given, reserve_room=self.room, limit_keys={})

    @abstractmethod
    def room(self, block: pyo.Block, t: int) -> Room:
        """The limits on its reserve, in terms of the variables that `build` gave `block`."""
