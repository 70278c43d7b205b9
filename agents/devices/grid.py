"""The link to the wholesale market."""

from dataclasses import replace

import pyomo.environ as pyo

from stackgrid.agents.devices.reserve import ReserveSource
from stackgrid.scenarios.device import Room, Traits, Window
from stackgrid.scenarios.profiles import Amount, AmountProfile, PriceProfile


class Grid(ReserveSource):
    """Buys and sells at the wholesale price: `−max_export ≤ injection[t] ≤ max_import`."""

    price: PriceProfile
    """Wholesale price."""
    max_import: Amount | None = None
    """The most power that it buys. The default is no limit."""
    max_export: Amount = 0.0
    """The most power that it sells."""
    emission: AmountProfile | None = None
    """Emission in kg per unit of energy bought. Energy sold counts against it."""

    def __traits__(self) -> Traits:
        return replace(
            super().__traits__(),
            lost_with_grid=True,
            max_import=self.max_import,
            wholesale_price=self.price,
            demand=False,
            forecast=("grid", "price"),
        )

    def build(self, block: pyo.Block, window: Window) -> None:
        steps = window.steps
        block.injection = pyo.Var(steps)
        block.max_import = pyo.Constraint(
            [] if self.max_import is None else steps, rule=lambda b, t: b.injection[t] <= self.max_import
        )
        block.max_export = pyo.Constraint(steps, rule=lambda b, t: -b.injection[t] <= self.max_export)
        block.cost = pyo.Expression(steps, rule=lambda b, t: window.hours * self.price[t] * b.injection[t])

    def room(self, block: pyo.Block, t: int) -> Room:
        up = {} if self.max_import is None else {"power": self.max_import - block.injection[t]}
        return {"up": up, "down": {"power": block.injection[t] + self.max_export}}
