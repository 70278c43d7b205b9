"""The weighted scenarios on which a run plans, and the out-of-sample days on which its plan is tested."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of
from stackgrid.scenarios.draws import changes_on, devices, draw, replaced
from stackgrid.scenarios.uncertainty.reduction import reduce_days
from stackgrid.scenarios.uncertainty.sampling import Days, ar1_scores, bounded_factors, lognormal_factors, settled_after
from stackgrid.scenarios.uncertainty.schema import MAX_SCENARIOS

DEFAULT_ERRORS = {"load": ("power", 0.05), "renewable": ("power", 0.15), "wind": ("speed", 0.1), "grid": ("price", 0.1)}
"""Where a case declares no uncertainty: the uncertain profile of each type of device, and its relative sigma."""


@dataclass(frozen=True)
class Scenarios:
    """One row of `days` for each probability. `facts` says how they were made, for the summary."""

    days: Days
    probabilities: Array
    facts: dict[str, Any]

    def __len__(self) -> int:
        return len(self.probabilities)

    def __getitem__(self, at: int) -> dict[str, Array]:
        return {name: values[at] for name, values in self.days.items()}

    def mean(self, weights: Array) -> dict[str, Array]:
        return {name: weights @ values / weights.sum() for name, values in self.days.items()}


def scenarios_of(case: Case, seed: int, most: int | None = None) -> Scenarios:
    """The mean day for `plan = "mean"`, and otherwise every day or their reduction, of `most` at most."""
    table = case.uncertainty
    assert table is not None
    days = draw(case, np.random.default_rng(seed))
    count = len(next(iter(days.values())))
    facts: dict[str, Any] = {
        "plan": table.plan,
        "days": count,
        "drawn": not table.is_observed,
        "synthetic": [name for name, series in table.series.items() if series.synthetic],
    }
    if table.plan == "mean":
        if not table.is_observed:
            facts["settled_after"] = settled_after(days, table.tolerance)
            if facts["settled_after"] is None:
                warn(
                    f"The mean of {count:,} drawn days has not settled to within {100 * table.tolerance:g}%. "
                    "Raise uncertainty.samples, or uncertainty.tolerance."
                )
        return Scenarios({name: v.mean(axis=0, keepdims=True) for name, v in days.items()}, np.ones(1), facts)
    wanted, most = table.scenarios or count, most or MAX_SCENARIOS
    if wanted != "auto" and wanted > most:
        raise InputError(
            f"uncertainty: {wanted:,} scenarios would each be solved, and the limit for this method is {most:,}. "
            "Reduce the days to fewer, as with uncertainty.scenarios = 10."
        )
    if table.scenarios is None:
        return Scenarios(days, np.full(count, 1 / count), facts)
    method = table.reduction or ("k-means" if table.is_observed else "selection")
    try:
        reduced = reduce_days(days, table.scenarios, method, seed)
    except InputError as error:
        raise InputError(f"uncertainty.scenarios: {error}") from None
    facts |= {"reduction": method, "scores": reduced.scores.reset_index().to_dict("records")}
    return Scenarios(reduced.days, reduced.probabilities, facts)


class OutOfSampleDays:
    """Days from the case's `uncertainty` and from each device's `error` or `max_error`, or else from the default."""

    def __init__(self, case: Case, count: int, seed: int) -> None:
        self.case, self.count, self.seed = case, count, seed
        declared = any(getattr(d, "error", None) or getattr(d, "max_error", 0) for d in devices(case).values())
        self.default = not (case.uncertainty or declared)
        # A random stream of its own, so that no day is one that the plan was made for.
        self.days: Days = draw(case, np.random.default_rng([seed, 1]), count) if case.uncertainty else {}

    def case_on(self, at: int) -> Case:
        """The case on one of the days, with nothing uncertain left. Its tariff stays, as the prices are committed."""
        rng, horizon = np.random.default_rng([self.seed, 2, at]), self.case.horizon
        changes = changes_on(self.case, {name: days[at] for name, days in self.days.items()}) if self.days else {}
        values: dict[str, Any] = {key: value for key, value in changes.items() if not key.startswith("leader.tariff.")}
        shared = ar1_scores(len(DEFAULT_ERRORS), horizon.steps, horizon.step_hours, rng)
        scores = dict(zip(DEFAULT_ERRORS, shared, strict=True))
        for key, device in devices(self.case).items():
            kind, profile = traits_of(device).forecast or (None, "speed" if hasattr(device, "speed") else "power")
            name = f"{key}.{profile}"
            if self.default and kind:
                factor = lognormal_factors(scores[kind], DEFAULT_ERRORS[kind][1])
            elif error := getattr(device, "error", None):
                factors, probabilities = zip(*error.outcomes(), strict=True)
                factor, values[f"{key}.error"] = rng.choice(factors, p=probabilities), None
            elif (most := getattr(device, "max_error", 0)) and name not in values:
                factor = bounded_factors(most, horizon.steps, rng)
            else:
                continue
            values[name] = factor * values.get(name, getattr(device, profile))
        return replaced(self.case, values | {"uncertainty": None})
