"""A two-way link between two buses, such as an AC and a DC bus."""

import pyomo.environ as pyo

from stackgrid.scenarios.device import Device, Traits, Window
from stackgrid.scenarios.profiles import Amount, Efficiency


class Converter(Device):
    """Draws up to `max_power` at either of its buses, and feeds `efficiency` times that in at the other."""

    to_bus: str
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
