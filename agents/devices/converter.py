"""Converters: a two-way link between two buses, and a unit that turns one carrier into others."""

from typing import Annotated, Self

import pyomo.environ as pyo
from pydantic import model_validator

from stackgrid.scenarios.device import ELECTRICITY, Carrier, Device, Port, Traits, Window
from stackgrid.scenarios.profiles import Amount, Efficiency, Positive, PriceProfile, default
from stackgrid.scenarios.table import WITHOUT_UNSET, Parsed


class Converter(Device):
    """Draws up to `max_power` at either of its buses, and feeds `efficiency` times that in at the other.

    Examples:
        >>> converter = stackgrid.Converter(bus="ac", to_bus="dc", max_power=30, efficiency=0.97)
    """

    to_bus: Parsed[str]
    """The bus at its other end. Where no line reaches that bus, it exists because the converter names it."""
    max_power: Amount
    """Most power drawn, at either end."""
    efficiency: Efficiency = 1.0
    """The share of the power drawn that arrives."""

    def __traits__(self) -> Traits:
        keys = {"injection": ("max_power", "max_power"), "forward": ("", "max_power"), "backward": ("", "max_power")}
        return Traits(demand=False, limit_keys=keys)

    def build(self, block: pyo.Block, window: Window) -> None:
        steps, rating, efficiency = window.steps, self.max_power, self.efficiency
        if efficiency == 1:
            block.injection = pyo.Var(steps, bounds=(-rating, rating))
            block.to_injection = pyo.Expression(steps, rule=lambda b, t: -b.injection[t])
            return
        block.forward = pyo.Var(steps, bounds=(0, rating))
        block.backward = pyo.Var(steps, bounds=(0, rating))
        block.injection = pyo.Expression(steps, rule=lambda b, t: efficiency * b.backward[t] - b.forward[t])
        block.to_injection = pyo.Expression(steps, rule=lambda b, t: efficiency * b.forward[t] - b.backward[t])
        if window.leader:  # both ways at once would burn a surplus
            block.forwarding = pyo.Var(steps, domain=pyo.Binary)
            block.max_forward = pyo.Constraint(steps, rule=lambda b, t: b.forward[t] <= rating * b.forwarding[t])
            block.max_backward = pyo.Constraint(
                steps, rule=lambda b, t: b.backward[t] <= rating * (1 - b.forwarding[t])
            )


class EnergyConverter(Device):
    """Draws `0 ≤ input[t] ≤ max_input` of one carrier, and feeds `efficiency·input[t]` of each of its `outputs` in.

    `cost[t] = h·cost[t]·input[t]`. Its `injection` is its electricity, and `heat_injection`, say, is its heat.

    Examples:
        >>> energy_converter = stackgrid.EnergyConverter(input="electricity", outputs={"heat": 3}, max_input=4)
    """

    input: Carrier
    """The carrier that it draws."""
    outputs: Annotated[dict[Carrier, Positive], WITHOUT_UNSET]
    """For each carrier that it makes, the output per unit of input, as in `{ electricity = 0.35, heat = 0.45 }`."""
    max_input: Amount
    """Most power drawn."""
    cost: PriceProfile = default(0)
    """Cost of a unit of energy drawn."""

    @model_validator(mode="after")
    def _converts(self) -> Self:
        if not self.outputs:
            raise ValueError("has no outputs. Give a carrier and its efficiency, as in outputs = { heat = 0.9 }.")
        if self.input in self.outputs:
            raise ValueError(f"has {self.input} as its input and among its outputs. Give only the net flow.")
        return self

    def __traits__(self) -> Traits:
        return Traits(
            ports=[self._port(carrier) for carrier in (self.input, *self.outputs)],
            demand=self.input == ELECTRICITY,
            habit=lambda block, _: {"effort": list(block.input.values())},
            limit_keys={},
        )

    def _port(self, carrier: str) -> Port:
        if carrier == ELECTRICITY:
            return Port()
        return Port(f"{carrier}_injection", carrier, feeds=carrier != self.input, draws=carrier == self.input)

    def build(self, block: pyo.Block, window: Window) -> None:
        steps = window.steps
        block.input = pyo.Var(steps, bounds=(0, self.max_input))
        for carrier, factor in {self.input: -1, **self.outputs}.items():
            flow = {t: factor * block.input[t] for t in steps}
            block.add_component(self._port(carrier).power, pyo.Expression(steps, initialize=flow))
        block.cost = pyo.Expression(steps, rule=lambda b, t: window.hours * self.cost[t] * b.input[t])
