"""The terms on which the leader trades: the rule for its prices, and what it pays for emission."""

from typing import Literal

from pydantic import Field, model_validator

from stackgrid.scenarios.profiles import Amount, Positive, PriceProfile, check_order
from stackgrid.scenarios.table import Table


class Tariff(Table):
    """The rule that the leader's prices must keep."""

    scope: Literal["uniform", "bus", "follower"] = "uniform"
    """One price a step for all, for each bus, or for each follower."""
    min: PriceProfile
    """Lowest allowed price."""
    max: PriceProfile
    """Highest allowed price."""
    mean: PriceProfile | None = None
    """The mean price over the horizon must equal this profile's mean."""
    fixed: PriceProfile | None = None
    """The prices of the method `fixed`. The default is the wholesale price, moved into the rule."""

    @model_validator(mode="after")
    def _can_be_kept(self) -> "Tariff":
        check_order(self, "min", "max")
        low, high, slack = self.min.mean(), self.max.mean(), 1e-9 * abs(self.max).max()
        if self.mean is not None and not low - slack <= self.mean.mean() <= high + slack:
            raise ValueError(
                f"mean averages {self.mean.mean():g}, but min and max allow only {low:g} to {high:g}. "
                "Move mean into that range, or widen it."
            )
        return self


class Carbon(Table):
    """A tiered price on net emission, `Σ (emission − free_quota) × energy` over the devices that give `emission`."""

    price: Amount
    """Price of a kg in the first tier. A negative total earns it."""
    tier_increment: Amount = 0.0
    """How much more a kg costs in each further tier."""
    tier_size: Positive | None = None
    """Size of a tier, in kg."""
    tiers: int = Field(1, ge=1, le=1000)
    """Number of tiers. The last is open-ended."""
    free_quota: Amount = 0.0
    """Free emission, in kg per unit of energy."""

    @model_validator(mode="after")
    def _tiers_have_a_size(self) -> "Carbon":
        if self.tiers > 1 and self.tier_size is None:
            raise ValueError(f"has {self.tiers} tiers but no tier_size. Give the size of a tier in kg.")
        return self
