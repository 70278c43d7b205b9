"""The keys for uncertainty: a device's forecast `error`, and the `uncertainty` table of a case file."""

from collections.abc import Mapping
from itertools import pairwise, product
from math import erf, exp, pi, prod, sqrt
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, model_validator

from stackgrid.arrays import Array
from stackgrid.errors import listing
from stackgrid.scenarios.profiles import Profile
from stackgrid.scenarios.series import Source
from stackgrid.scenarios.table import Parsed, Table
from stackgrid.scenarios.uncertainty.sampling import Kind, as_days

MAX_COMBINATIONS = 1000  # each one is a whole copy of the follower's day
MAX_SAMPLES = 100_000
MAX_SCENARIOS = 10_000
DEFAULT_SAMPLES = 1000
DEFAULT_INTERVALS = {"normal": 7, "rayleigh": 5}
MANY_PLANS = ("scenarios", "stochastic")
"""The values of `plan` under which each scenario has a schedule of its own."""


class ForecastError(Table):
    """How far a forecast may be off. Each interval scales the whole day's forecast by its middle factor."""

    distribution: Literal["normal", "rayleigh"]
    """`normal`: intervals one `sigma` wide around 1. `rayleigh`: intervals half the mean wide, for wind speed."""
    sigma: float | None = Field(default=None, gt=0)
    """Standard deviation of a `normal` error, as a share of the forecast."""
    intervals: int = Field(default=0, ge=0, le=MAX_COMBINATIONS)
    """Number of intervals; the outer ones take the tails. Left out, it is 7 for `normal` and 5 for `rayleigh`."""

    @model_validator(mode="after")
    def _check(self) -> "ForecastError":
        if not self.intervals:
            if "intervals" in self.model_fields_set:
                raise ValueError("intervals must be at least 1.")
            self.__dict__["intervals"] = DEFAULT_INTERVALS[self.distribution]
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


def _history(given: Any) -> Source | Array:
    if isinstance(given, str | Path):
        given = {"file": given}
    if isinstance(given, dict):
        return Source.model_validate({"column": ""} | given)  # an empty column stands for the series' name
    return as_days({"the history": np.asarray(given, dtype=object)}, 1, "a case")["the history"]


def _count(given: Any) -> int | Literal["auto"]:
    if given == "auto":
        return "auto"
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or not 1 <= given <= MAX_SCENARIOS:
        raise ValueError(f'is {given!r}, but must be a whole number from 1 to {MAX_SCENARIOS:,}, or "auto".')
    return int(given)


History = Annotated[
    Source | Array,
    PlainValidator(_history, json_schema_input_type=str | dict[str, Any] | list[list[float]]),
    PlainSerializer(lambda days: days.tolist()),
]
Count = Annotated[int | Literal["auto"], PlainValidator(_count, json_schema_input_type=int | Literal["auto"])]


class UncertainSeries(Table):
    """A column whose values are uncertain. Every profile that reads the column moves with it, at its own scale."""

    sigma: float | None = Field(default=None, gt=0, le=1)
    """Independent normal noise in each step, as a share of the day's mean. It takes the place of a history."""
    history: History | None = None
    """Its past days: a file, a table such as `{file, column, scale, timezone, where}`, or a list of days."""
    synthetic: Kind | None = None
    """Where no history is given, invent 730 days of this kind around the case's values."""
    distribution: Literal["normal", "weibull", "lognormal"] | None = None
    """Fit this to each step of the history, and draw new days. If no series has one, past days serve as they are."""
    max: float | None = None
    """No day goes above this value, such as a plant's rating."""
    keys: dict[str, float] | None = Field(default=None, min_length=1)
    """The profiles that it sets, as quoted dotted keys with their scales. By default, all that read its column."""
    forecast: Profile | None = None
    """Its values on the case's own day. The default is the column, or else the first of `keys` over its scale."""
    enabled: bool = True
    """False makes the series certain again."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        others = [key for key in ("history", "synthetic", "distribution") if getattr(self, key) is not None]
        if self.sigma is not None and others:
            raise ValueError(f"sigma adds noise to the case's own day, so it cannot go with {listing(others)}.")
        return self


class Trips(Table):
    """How every `ev` strays from its own `arrival`, `departure` and daily trip, `final_energy − initial_energy`."""

    arrival_sigma: float = Field(default=0.0, ge=0, le=6)
    """Standard deviation of the hour of arrival, which is normal."""
    departure_sigma: float = Field(default=0.0, ge=0, le=6)
    """Standard deviation of the hour of departure, which is normal."""
    distance_sigma: float = Field(default=0.0, ge=0, le=2)
    """Standard deviation of the distance driven, which is lognormal, as a share of its mean."""


class Uncertainty(Table):
    """What is uncertain for all agents alike, and how a run plans for it.

    Examples:
        >>> uncertainty = stackgrid.Uncertainty(plan="stochastic", series={"load": {"sigma": 0.05}}, scenarios=5)
    """

    plan: Literal["forecast", "mean", "scenarios", "stochastic"] = "forecast"
    """Plan on the case's own day, on the mean of the days, or on each scenario in turn with the results weighted.
    `stochastic` posts one tariff for all scenarios, before the day is known."""
    series: Annotated[
        dict[str, Parsed[UncertainSeries]],
        AfterValidator(lambda given: {n: s for n, s in given.items() if s.enabled}),
    ] = Field(default_factory=dict)
    """The uncertain columns, by name."""
    trips: Parsed[Trips | None] = None
    """The uncertainty of the cars."""
    history: Parsed[Path | None] = Field(default=None, exclude=True)
    """The file of past days for every series that gives neither `sigma` nor a `history` of its own."""
    samples: int = Field(default=DEFAULT_SAMPLES, ge=2, le=MAX_SAMPLES)
    """Number of days to draw, unless a history's days serve as they are."""
    scenarios: Count | None = None
    """Reduce the days to this many, or to the best number from 2 to 10 with `"auto"`. The default keeps them all."""
    reduction: Literal["k-means", "selection"] | None = None
    """How to reduce them. The default is `k-means` for a history's own days, and `selection` for drawn ones."""
    tolerance: float = Field(default=0.01, gt=0, le=1)
    """The running mean has settled once its 95% interval is within this share of each series' peak."""

    @property
    def is_observed(self) -> bool:
        """Whether the days are a history's own, with no distribution fitted to them."""
        past = [series for series in self.series.values() if series.sigma is None]
        return bool(past) and not any(series.distribution for series in past)

    @model_validator(mode="after")
    def _has_sources(self) -> Self:
        if not self.series and not (self.trips and any(self.trips.model_dump().values())):
            raise ValueError("names nothing uncertain. Add a column, as in series.load = { sigma = 0.05 }, or trips.")
        for name, series in self.series.items():
            if all(source is None for source in (series.sigma, series.history, series.synthetic, self.history)):
                raise ValueError(f"series.{name} has no source of days. Give it a sigma, or a history file.")
        if self.history and not any(
            series.sigma is None and (series.history is None or getattr(series.history, "file", True) is None)
            for series in self.series.values()
        ):
            raise ValueError("history would not be read: every series has a sigma or a history of its own. Set theirs.")
        return self
