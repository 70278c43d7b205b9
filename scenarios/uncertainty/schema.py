"""The `uncertainty` table of a case file."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, model_validator

from stackgrid.arrays import Array
from stackgrid.errors import listing
from stackgrid.scenarios.profiles import Profile
from stackgrid.scenarios.series import Source
from stackgrid.scenarios.table import Table
from stackgrid.scenarios.uncertainty.days import as_days
from stackgrid.scenarios.uncertainty.synthetic import Kind

MAX_SAMPLES = 100_000
MAX_SCENARIOS = 10_000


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

    sigma: float | None = Field(None, gt=0, le=1)
    """Independent normal noise in each step, as a share of the day's mean. It takes the place of a history."""
    history: History | None = None
    """Its past days: a file, a table such as `{file, column, scale, timezone, where}`, or a list of days."""
    synthetic: Kind | None = None
    """Where no history is given, invent 730 days of this kind around the case's values."""
    distribution: Literal["normal", "weibull", "lognormal"] | None = None
    """Fit this to each step of the history, and draw new days. If no series has one, past days serve as they are."""
    max: float | None = None
    """No day goes above this value, such as a plant's rating."""
    keys: dict[str, float] | None = Field(None, min_length=1)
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

    arrival_sigma: float = Field(0.0, ge=0, le=6)
    """Standard deviation of the hour of arrival, which is normal."""
    departure_sigma: float = Field(0.0, ge=0, le=6)
    """Standard deviation of the hour of departure, which is normal."""
    distance_sigma: float = Field(0.0, ge=0, le=2)
    """Standard deviation of the distance driven, which is lognormal, as a share of its mean."""


class Uncertainty(Table):
    """What is uncertain for all agents alike, and how a run plans for it."""

    plan: Literal["forecast", "mean", "scenarios", "stochastic"] = "forecast"
    """Plan on the case's own day, on the mean of the days, or on each scenario in turn with the results weighted.
    `stochastic` posts one tariff for all scenarios, before the day is known."""
    series: Annotated[
        dict[str, UncertainSeries], AfterValidator(lambda series: {n: s for n, s in series.items() if s.enabled})
    ] = Field(default_factory=dict)
    """The uncertain columns, by name."""
    trips: Trips | None = None
    """The uncertainty of the cars."""
    history: Path | None = Field(None, exclude=True)
    """The file of past days for every series that gives neither `sigma` nor a `history` of its own."""
    samples: int = Field(1000, ge=2, le=MAX_SAMPLES)
    """Number of days to draw, unless a history's days serve as they are."""
    scenarios: Count | None = None
    """Reduce the days to this many, or to the best number from 2 to 10 with `"auto"`. The default keeps them all."""
    reduction: Literal["k-means", "selection"] | None = None
    """How to reduce them. The default is `k-means` for a history's own days, and `selection` for drawn ones."""
    tolerance: float = Field(0.01, gt=0, le=1)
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
