"""The weighted days on which a run plans."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError, warn
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.uncertainty.days import Days
from stackgrid.scenarios.uncertainty.draws import draw
from stackgrid.scenarios.uncertainty.reduction import reduce_days
from stackgrid.scenarios.uncertainty.sampling import settled_after
from stackgrid.scenarios.uncertainty.schema import MAX_SCENARIOS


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
