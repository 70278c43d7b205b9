"""Forecast errors cut into intervals, and the private scenarios that their combinations make."""

from collections.abc import Mapping
from itertools import pairwise, product
from math import erf, exp, pi, prod, sqrt
from typing import Literal

from pydantic import Field, model_validator

from stackgrid.errors import listing
from stackgrid.scenarios.table import Table

MAX_COMBINATIONS = 1000  # each one is a whole copy of the follower's day


class ForecastError(Table):
    """How far a forecast may be off. Each interval scales the whole day's forecast by its middle factor."""

    distribution: Literal["normal", "rayleigh"]
    """`normal`: intervals one `sigma` wide around 1. `rayleigh`: intervals half the mean wide, for wind speed."""
    sigma: float | None = Field(None, gt=0)
    """Standard deviation of a `normal` error, as a share of the forecast."""
    intervals: int = Field(0, ge=0, le=MAX_COMBINATIONS)
    """Number of intervals; the outer ones take the tails. Left out, it is 7 for `normal` and 5 for `rayleigh`."""

    @model_validator(mode="after")
    def _check(self) -> "ForecastError":
        if not self.intervals:
            if "intervals" in self.model_fields_set:
                raise ValueError("intervals must be at least 1.")
            self.__dict__["intervals"] = 7 if self.distribution == "normal" else 5
        if self.distribution == "rayleigh":
            if self.sigma is not None:
                raise ValueError("a rayleigh error takes no sigma: the forecast, its mean, fixes its spread.")
            if self.intervals < 3:
                raise ValueError("a rayleigh error needs at least 3 intervals, or every factor is below the forecast.")
        elif self.sigma is None:
            raise ValueError("a normal error needs sigma, as a share of the forecast: sigma = 0.05 is 5%.")
        elif (lowest := self.outcomes()[0][0]) < -1e-12:
            raise ValueError(
                f"{self.intervals} intervals of sigma = {self.sigma:g} would scale the forecast by {lowest:g}. "
                f"Use fewer intervals, or a sigma of at most {2 / (self.intervals - 1):.3g} (0.05 is 5%)."
            )
        return self

    def outcomes(self) -> list[tuple[float, float]]:
        """The factor and the probability of each interval, lowest factor first."""
        count = self.intervals
        if self.sigma is None:
            factors = [0.25 + k / 2 for k in range(count)]
            below = [1 - exp(-pi * (k / 2) ** 2 / 4) for k in range(1, count)]
        else:
            factors = [1 + (k - (count - 1) / 2) * self.sigma for k in range(count)]
            below = [(1 + erf((k - count / 2) / sqrt(2))) / 2 for k in range(1, count)]
        return [(factor, high - low) for factor, (low, high) in zip(factors, pairwise([0, *below, 1]), strict=True)]


def check_combinations(errors: Mapping[str, ForecastError]) -> None:
    """Refuse errors whose intervals combine into more than `MAX_COMBINATIONS` scenarios."""
    count = prod(error.intervals for error in errors.values())
    if count > MAX_COMBINATIONS:
        parts = listing(f"{name} ({error.intervals})" for name, error in errors.items())
        raise ValueError(
            f"the intervals of {parts} combine into {count:,} scenarios, and the limit is {MAX_COMBINATIONS:,}. "
            "Use fewer intervals, or give fewer devices an error."
        )


def combine(errors: Mapping[str, ForecastError]) -> list[tuple[dict[str, float], float]]:
    """Every combination of independent errors: a factor for each name, and the probability of that scenario."""
    check_combinations(errors)
    return [
        (dict(zip(errors, (factor for factor, _ in picks), strict=True)), prod((p for _, p in picks), start=1.0))
        for picks in product(*(error.outcomes() for error in errors.values()))
    ]
