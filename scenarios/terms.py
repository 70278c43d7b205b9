"""The terms on which the leader trades: its tariff rule, its carbon price and its operating reserve."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from stackgrid.arrays import Array
from stackgrid.errors import hint, listing
from stackgrid.scenarios.device import ELECTRICITY, Carrier
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.profiles import (
    Amount,
    Positive,
    PowerProfile,
    PriceProfile,
    Share,
    are_read,
    check_order,
    default,
)
from stackgrid.scenarios.table import WITHOUT_UNSET, Parsed, Table

CARRIERS = "carriers."
"""What the name of a carrier's product starts with."""

Hour = Annotated[int, Field(ge=0, le=23)]
Periods = Annotated[
    list[str] | dict[str, list[Hour]], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]


class Band(Table):
    """The range of a price that is set for each step.

    Examples:
        >>> band = stackgrid.Band(min=0, max=0.08)
    """

    min: PriceProfile
    """Lowest allowed price."""
    max: PriceProfile
    """Highest allowed price."""
    mean: PriceProfile | None = None
    """The mean price over the horizon must equal this profile's mean."""
    fixed: PriceProfile | None = None
    """The prices of the method `fixed`. The default is the wholesale price, moved into the rule: for `sell`, the
    export price."""

    @model_validator(mode="after")
    def _can_be_kept(self, info: ValidationInfo) -> "Band":
        check_order(self, "min", "max")
        horizon = info.context["reading"].horizon if info.context else None
        if are_read(self.min, self.max, self.mean) and (
            fault := PriceRange.of(self, horizon).mean_fault("min and max")
        ):
            raise ValueError(fault)
        return self


class CarrierBand(Band):
    """The range of the price at which followers may buy another carrier from the leader."""

    periods: Parsed[Periods | None] = None
    """Steps that share one price, written as `leader.tariff.periods` is. It does not inherit those."""


class Charge(Table):
    """The range of a price that is set once for the horizon.

    Examples:
        >>> charge = stackgrid.Charge(max=1.5)
    """

    min: float = 0.0
    """Lowest allowed price."""
    max: float
    """Highest allowed price."""
    fixed: float | None = None
    """The price of the method `fixed`. The default is the middle of the band."""

    @model_validator(mode="after")
    def _can_be_kept(self) -> "Charge":
        check_order(self, "min", "max")
        return self


@dataclass(frozen=True)
class PriceRange:
    """What one product's prices may be. Entries with the same number in `period` share one price."""

    min: Array
    max: Array
    means: Sequence[tuple[slice, float]]
    """The steps of each billing period with what their prices must average, if there is such a rule."""
    period: NDArray[np.intp]
    fixed: Array | None
    days: int = 1
    """How many of the billing periods are committed days. Those after them are look-ahead."""

    @classmethod
    def of(cls, band: Band | Charge, horizon: Horizon | None) -> "PriceRange":
        billed = [slice(steps.start, steps.stop) for steps, _ in horizon.billing_periods] if horizon else [slice(None)]
        repeats = len(billed) if isinstance(band, Charge) else 1
        low, high = np.repeat(band.min, repeats), np.repeat(band.max, repeats)
        mean = band.mean if isinstance(band, Band) else None
        means = [] if mean is None else [(steps, float(np.atleast_1d(mean)[steps].mean())) for steps in billed]
        fixed = None if band.fixed is None else np.repeat(band.fixed, repeats)
        return cls(low, high, means, np.arange(len(low)), fixed, 0 if horizon and horizon.is_look_ahead else 1)

    @property
    def mean(self) -> float | None:
        """What its `means` come to over all the steps."""
        if len(self.means) < 2:
            return self.means[0][1] if self.means else None
        return sum(mean * len(self.min[steps]) for steps, mean in self.means) / len(self.min)

    def with_reachable_means(self, most: Array | None = None) -> "PriceRange":
        """With the mean of the look-ahead moved into its band, or below `most`: a few hours may not allow a day's."""
        most = self.max if most is None else most
        ahead = [(at, max(min(mean, most[at].mean()), self.min[at].mean())) for at, mean in self.means[self.days :]]
        return replace(self, means=[*self.means[: self.days], *ahead])

    def in_periods(self, labels: list[str], key: str, horizon: Horizon) -> "PriceRange":
        """Narrowed, in each period, to the prices that all its steps allow. A look-ahead has periods of its own."""
        known, numbers = np.unique(labels, return_inverse=True)
        numbers[horizon.billing_periods[0].steps.stop :] += len(known)
        used, period = np.unique(numbers, return_inverse=True)
        names = known[used % len(known)]
        low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
        np.maximum.at(low, period, self.min)
        np.minimum.at(high, period, self.max)
        for at in np.flatnonzero(low > high):
            raise ValueError(
                f"periods leave no price for {str(names[at])!r}: {key}min rises to {low[at]:g} in one of its steps, "
                f"and {key}max falls to {high[at]:g} in another. Split that period, or widen the band."
            )
        return replace(self, min=low[period], max=high[period], period=period)

    def mean_fault(self, limits: str) -> str | None:
        for steps, mean in self.means[: self.days]:
            low, high, slack = self.min[steps].mean(), self.max[steps].mean(), 1e-9 * abs(self.max).max()
            if not low - slack <= mean <= high + slack:
                allowed = f"{limits} allow only {low:g} to {high:g}"
                return f"mean averages {mean:g}, but {allowed}. Move mean into that range, or widen it."
        return None


class Tariff(Band):
    """The rule that the leader's prices must keep. `min`, `max`, `mean` and `fixed` are those of energy.

    Examples:
        >>> tariff = stackgrid.Tariff(min=0.1, max=0.5, mean=0.3, sell=stackgrid.Band(min=0, max=0.08))
    """

    scope: Literal["uniform", "bus", "follower"] = "uniform"
    """One set of prices for all, for each bus, or for each follower."""
    periods: Parsed[Periods | None] = None
    """A label for each step, or a table of each label's clock hours, as in `{ peak = [17, 18], rest = [...] }`. Steps
    with one label share one buying price and one selling price. A single label is a flat rate."""
    sell: Parsed[Band | None] = None
    """What followers are paid for what they feed in. It is never above the buying price, which is the default."""
    demand_charge: Parsed[Charge | None] = None
    """A price per unit of power on each member's highest import of the horizon."""
    fee: Parsed[Charge | None] = None
    """An amount per member for the horizon."""
    carriers: Annotated[dict[Carrier, Parsed[CarrierBand]], WITHOUT_UNSET] | None = None
    """The other carriers that followers may buy from the leader, such as `heat`."""

    @property
    def bands(self) -> dict[str, Band | Charge]:
        """What has a price, by the product's name."""
        bands = {"energy": self, "sell": self.sell, "demand_charge": self.demand_charge, "fee": self.fee}
        bands |= {CARRIERS + name: band for name, band in (self.carriers or {}).items()}
        return {name: band for name, band in bands.items() if band is not None}

    def ranges(self, horizon: Horizon) -> dict[str, PriceRange]:
        """Each product's range, narrowed by the periods, and so that selling is never dearer than buying."""
        ranges = {name: PriceRange.of(band, horizon) for name, band in self.bands.items()}
        for name, band in self.bands.items():
            periods, key = (self.periods, "") if name == "sell" else (getattr(band, "periods", None), _prefix(name))
            if periods is not None:
                ranges[name] = ranges[name].in_periods(_labels(periods, horizon, key), _prefix(name), horizon)
        if self.sell:
            ranges["energy"], ranges["sell"] = _in_order(ranges["energy"], ranges["sell"], horizon)
        ranges = {name: allowed.with_reachable_means() for name, allowed in ranges.items()}
        if self.sell:
            ranges["sell"] = ranges["sell"].with_reachable_means(_dearest_sales(ranges["energy"], ranges["sell"]))
        return ranges

    @model_validator(mode="after")
    def _leaves_some_prices(self, info: ValidationInfo) -> "Tariff":
        if ELECTRICITY in (self.carriers or {}):
            raise ValueError(f"carriers.{ELECTRICITY} is priced by min and max themselves. Move its band there.")
        if self.demand_charge and (low := min(self.demand_charge.min, self.demand_charge.fixed or 0)) < 0:
            raise ValueError(f"demand_charge goes down to {low:g}, which would pay for a peak. Keep it at 0 or more.")
        if info.context:  # a table made in Python is checked when its case is loaded
            for name, allowed in self.ranges(info.context["reading"].horizon).items():
                if fault := allowed.mean_fault("the bands and periods together"):
                    raise ValueError(_prefix(name) + fault)
        return self


def _prefix(product: str) -> str:
    return "" if product == "energy" else f"{product}."


def _labels(periods: list[str] | Mapping[str, list[int]], horizon: Horizon, key: str) -> list[str]:
    """Each step's period. `key` is what stands before `periods` in an error."""
    if isinstance(periods, list):
        if len(periods) not in (1, horizon.steps):
            raise ValueError(
                f"{key}periods has {len(periods)} labels, but the horizon has {horizon.steps} steps. "
                "Give one label a step, a single label, or a table of clock hours."
            )
        return periods if len(periods) > 1 else periods * horizon.steps
    counts = np.bincount([hour for hours in periods.values() for hour in hours], minlength=24)
    for wrong, fault in ((counts > 1, "more than once"), (counts == 0, "in no period")):
        if wrong.any():
            hours = listing(np.flatnonzero(wrong), most=24)
            raise ValueError(f"{key}periods has hour {hours} {fault}. Each clock hour from 0 to 23 must stand once.")
    label_of = {hour: label for label, hours in periods.items() for hour in hours}
    return [label_of[int(hour)] for hour in horizon.clock()]


def _in_order(buy: PriceRange, sell: PriceRange, horizon: Horizon) -> tuple[PriceRange, PriceRange]:
    """Both ranges, less the prices that `sell ≤ buy` rules out."""
    if (above := np.flatnonzero(sell.min > buy.max)).size:
        raise ValueError(
            f"sell.min ({sell.min[above[0]]:g}) is above max ({buy.max[above[0]]:g}) during {horizon.spans(above)}, "
            "but no selling price may be above the buying price. Lower sell.min or raise max."
        )
    if (
        sell.fixed is not None
        and (above := np.flatnonzero(sell.fixed > (buy.max if buy.fixed is None else buy.fixed))).size
    ):
        key = "max" if buy.fixed is None else "fixed"
        raise ValueError(f"sell.fixed is above {key} during {horizon.spans(above)}. Lower it to the buying price.")
    for (day, buying), (_, selling) in zip(buy.means[: buy.days], sell.means, strict=False):
        if selling > (most := _dearest_sales(buy, sell)[day].mean()) + 1e-9 * abs(buy.max).max():
            raise ValueError(
                f"sell.mean averages {selling:g}, but beside a mean buying price of {buying:g} it can reach only "
                f"{most:g}, as no selling price may be above the buying price. Lower sell.mean or raise mean."
            )
    return replace(buy, min=np.maximum(buy.min, sell.min)), replace(sell, max=np.minimum(sell.max, buy.max))


def _dearest_sales(buy: PriceRange, sell: PriceRange) -> Array:
    """Values whose mean in a billing period is the most that the selling price can average beside that of buying."""
    most = sell.max.copy()
    for steps, mean in buy.means:
        most[steps] = mean + np.minimum(sell.max - buy.min, 0)[steps].mean()
    return most


class Risk(Table):
    """Aversion to risk: the leader maximises `(1 − weight)·mean + weight·CVaR` of its profit.

    Examples:
        >>> risk = stackgrid.Risk(level=0.9, weight=0.5)
    """

    level: float = Field(ge=0, lt=1)
    """CVaR is the mean profit of the worst `1 − level` of the probability."""
    weight: Share
    """The weight on CVaR, from 0 (neutral) to 1."""


class Carbon(Table):
    """A tiered price on net emission, `Σ (emission − free_quota) × energy` over the devices that give `emission`.

    Examples:
        >>> carbon = stackgrid.Carbon(price=0.08)
    """

    price: Amount
    """Price of a kg in the first tier. A negative total earns it."""
    tier_increment: Amount = 0.0
    """How much more a kg costs in each further tier."""
    tier_size: Positive | None = None
    """Size of a tier, in kg."""
    tiers: int = Field(default=1, ge=1, le=1000)
    """Number of tiers. The last is open-ended."""
    free_quota: Amount = 0.0
    """Free emission, in kg per unit of energy."""

    @model_validator(mode="after")
    def _tiers_have_a_size(self) -> "Carbon":
        if self.tiers > 1 and self.tier_size is None:
            raise ValueError(f"has {self.tiers} tiers but no tier_size. Give the size of a tier in kg.")
        return self


class OperatingReserve(Table):
    """Room to raise and to lower supply in every step, enough for the `max_error` of all loads and renewables."""

    up: PowerProfile = default(0)
    """Up reserve to hold on top of what the forecast errors need."""
    down: PowerProfile = default(0)
    """Down reserve to hold on top of what the forecast errors need."""
    absorbers: Annotated[list[str], AfterValidator(lambda names: list(dict.fromkeys(names)))] = Field(
        default_factory=list
    )
    """Followers, or devices of the leader, whose reserve is set aside for the leader's own forecast errors.
    In each step they split those errors in shares that the leader picks."""

    def check_absorbers(self, known: Collection[str]) -> None:
        for name in self.absorbers:
            if name not in known:
                raise ValueError(
                    f"leader.operating_reserve.absorbers: {name!r} is neither a follower nor a device of the leader. "
                    f"{hint(name, known)}"
                )


def _switched(given: Any) -> Any:
    return ({} if given else None) if isinstance(given, bool) else given


OptionalReserve = Annotated[
    OperatingReserve | None, BeforeValidator(_switched, json_schema_input_type=OperatingReserve | bool)
]
