"""The link to the wholesale market, or to an outside supplier of another carrier."""

from typing import Self

import numpy as np
import pyomo.environ as pyo
from pydantic import ValidationInfo, model_validator

from stackgrid.agents.devices.common import (
    AnyCarrier,
    QuadraticCost,
    ReserveSource,
    add_quadratic_cost,
    added_key,
    added_value,
    amended,
    carrier_of,
)
from stackgrid.arrays import Array
from stackgrid.scenarios.device import ELECTRICITY, Room, Traits, Window
from stackgrid.scenarios.profiles import Amount, AmountProfile, PriceProfile, check_order

_NEVER_EXPORTS = "has export_from but no max_export, so it never exports. Give it one, or write max_export = 0."


class Grid(QuadraticCost, AnyCarrier, ReserveSource):
    """Buys at `price` and sells at `export_price`: `−max_export ≤ injection[t] ≤ max_import`.

    It costs `Σ h·(price[t]·import[t] − export_price[t]·export[t]) + demand_charge·max import[t]`.

    Examples:
        >>> grid = stackgrid.Grid(price=[0.1, 0.3, 0.2], max_export=50)
    """

    price: PriceProfile
    """Wholesale price."""
    export_price: PriceProfile | None = added_key(None)
    """What an export earns. It is never above `price`, which is the default."""
    demand_charge: Amount = added_key(0.0)
    """Cost of a unit of power of the highest import of the horizon."""
    max_import: Amount | None = None
    """The most power that it buys. The default is no limit."""
    max_export: Amount = 0.0
    """The most power that it sells."""
    export_from: list[str] | None = added_key(None)
    """Devices of the same owner. In each step it sells at most the sum of their outputs: for a store, `discharge`."""
    emission: AmountProfile | None = None
    """Emission in kg per unit of energy bought. Energy sold counts against it."""

    @model_validator(mode="after")
    def _buys_dearer_than_it_sells(self, info: ValidationInfo) -> Self:
        if info.context and not info.context.get("drawn") and added_value(self, "export_price", None) is not None:
            check_order(self, "export_price", "price")
        return self

    def _export_price(self) -> Array | None:
        """On a drawn day whose price falls below `export_price`, exports earn that price."""
        given = added_value(self, "export_price", None)
        return None if given is None else np.minimum(given, self.price)

    def _feeds_and_draws(self) -> tuple[bool, bool]:
        return True, self.max_export > 0

    def __traits__(self) -> Traits:
        sources = added_value(self, "export_from", None)
        traits = amended(
            super().__traits__(),
            demand=False,
            demand_charge=added_value(self, "demand_charge", 0),
            export_from=sources,
            limit_keys={"peak": ("", "max_import")},
            warning=_NEVER_EXPORTS if sources and "max_export" not in self.model_fields_set else None,
        )
        if carrier_of(self) != ELECTRICITY:
            return traits
        return amended(
            traits,
            lost_with_grid=True,
            max_import=self.max_import,
            wholesale_price=self.price,
            export_price=self._export_price(),
            forecast=("grid", "price"),
        )

    def build(self, block: pyo.Block, window: Window) -> None:
        steps, h = window.steps, window.hours
        block.injection = pyo.Var(steps)
        block.max_import = pyo.Constraint(
            [] if self.max_import is None else steps, rule=lambda b, t: b.injection[t] <= self.max_import
        )
        block.max_export = pyo.Constraint(steps, rule=lambda b, t: -b.injection[t] <= self.max_export)
        block.cost = pyo.Expression(steps, rule=lambda b, t: h * self.price[t] * b.injection[t])

        if self.max_export and (export_price := self._export_price()) is not None:
            cheaper = [t for t in steps if export_price[t] < self.price[t]]
            block.export = pyo.Var(cheaper, bounds=(0, self.max_export))
            block.export_balance = pyo.Constraint(cheaper, rule=lambda b, t: b.export[t] >= -b.injection[t])
            for t in cheaper:
                block.cost[t] += h * (self.price[t] - export_price[t]) * block.export[t]

        if (charge := added_value(self, "demand_charge", 0)) and not window.emergency:
            periods = {period.steps[-1]: period for period in window.horizon.billing_periods}
            block.peak = pyo.Var(list(periods), bounds=(0, self.max_import))
            block.peak_balance = pyo.Constraint(steps)
            for last, period in periods.items():
                block.cost[last] += period.share * charge * block.peak[last]
                for t in period.steps:
                    block.peak_balance[t] = block.injection[t] <= block.peak[last]
        add_quadratic_cost(self, block, window, block.injection)

    def room(self, block: pyo.Block, t: int) -> Room:
        up = {} if self.max_import is None else {"power": self.max_import - block.injection[t]}
        return {"up": up, "down": {"power": block.injection[t] + self.max_export}}
