"""A unit that burns fuel."""

from typing import Any, Self

import pyomo.environ as pyo
from pydantic import model_validator

from stackgrid.agents.devices.common import (
    DELIVERY_HOURS,
    AnyCarrier,
    QuadraticCost,
    ReserveSource,
    add_quadratic_cost,
    amended,
)
from stackgrid.scenarios.device import Room, Traits, Window
from stackgrid.scenarios.profiles import Amount, AmountProfile, PriceProfile, check_order


def switched(block: pyo.Block, window: Window, name: str, low: float, high: float, commitment: bool) -> tuple[Any, Any]:
    """Add a power with `low·on[t] ≤ power[t] ≤ high·on[t]`, and return it with `on`, which is 1 without commitment."""
    steps = window.steps
    power = pyo.Var(steps, bounds=(0 if commitment else low, high))
    block.add_component(name, power)
    if not commitment:
        return power, dict.fromkeys(steps, 1)
    block.on = pyo.Var(steps, domain=pyo.Binary)
    block.min_power = pyo.Constraint(steps, rule=lambda b, t: power[t] >= low * b.on[t])
    block.max_power = pyo.Constraint(steps, rule=lambda b, t: power[t] <= high * b.on[t])
    return power, block.on


class Generator(QuadraticCost, AnyCarrier, ReserveSource):
    """`min_power·on[t] ≤ injection[t] ≤ max_power·on[t]`, and `|injection[t] − injection[t−1]| ≤ h·ramp`.

    Examples:
        >>> generator = stackgrid.Generator(max_power=50, cost=0.25, min_power=10, commitment=True)
    """

    held = ("on",)

    min_power: Amount = 0.0
    """Least output while on."""
    max_power: Amount
    """Rating."""
    cost: PriceProfile
    """Cost of a unit of energy."""
    ramp: Amount | None = None
    """Largest change of output in an hour. A start or a stop may always step to or from `min_power`."""
    initial_power: Amount | None = None
    """Output before the first step. Without it the first step is free, and a committed unit was off."""
    emission: AmountProfile | None = None
    """Emission in kg per unit of energy."""
    commitment: bool = False
    """Whether it may be off."""
    no_load_cost: Amount = 0.0
    """Cost of an hour on."""
    startup_cost: Amount = 0.0
    """Cost of a start, with `commitment`."""

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        check_order(self, "min_power", "max_power")
        check_order(self, "initial_power", "max_power")
        return self

    def __traits__(self) -> Traits:
        # With a binary, the row max_power binds alone only while a unit is off, and it is off because of its min_power.
        keys = {"injection": ("min_power", "max_power"), "max_power": ("", "min_power")}
        ramps = dict.fromkeys(["ramp_up", "ramp_down"], ("", "ramp"))
        return amended(super().__traits__(), demand=False, limit_keys=keys | ramps)

    def build(self, block: pyo.Block, window: Window) -> None:
        steps, h = window.steps, window.hours
        power, on = switched(block, window, "injection", self.min_power, self.max_power, self.commitment)
        was_on = {t: window.before(on, t, int(bool(self.initial_power))) for t in steps} if self.commitment else on

        start = dict.fromkeys(steps, 0)
        if self.commitment and self.startup_cost:
            start = block.start = pyo.Var(steps, bounds=(0, 1))
            block.startup = pyo.Constraint(steps, rule=lambda _, t: start[t] >= on[t] - was_on[t])

        if self.ramp is not None and not window.emergency:
            ramp, jump = h * self.ramp, max(h * self.ramp, self.min_power)
            was = {t: last for t in steps if (last := window.before(power, t, self.initial_power)) is not None}
            block.ramp_up = pyo.Constraint(
                list(was), rule=lambda _, t: power[t] - was[t] <= ramp * was_on[t] + jump * (1 - was_on[t])
            )
            block.ramp_down = pyo.Constraint(
                list(was), rule=lambda _, t: was[t] - power[t] <= ramp * on[t] + jump * (1 - on[t])
            )

        block.cost = pyo.Expression(
            steps,
            rule=lambda _, t: h * (self.cost[t] * power[t] + self.no_load_cost * on[t]) + self.startup_cost * start[t],
        )
        add_quadratic_cost(self, block, window, power)

    def room(self, block: pyo.Block, t: int) -> Room:
        power, on = block.injection[t], block.on[t] if self.commitment else 1
        ramp = {} if self.ramp is None else {"ramp": self.ramp * DELIVERY_HOURS * on}
        return {
            "up": {"power": self.max_power * on - power} | ramp,
            "down": {"power": power - self.min_power * on} | ramp,
        }
