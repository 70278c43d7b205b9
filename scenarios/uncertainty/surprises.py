"""Days on which to try a committed plan, for any case."""

from typing import Any

import numpy as np

from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of
from stackgrid.scenarios.uncertainty.days import Days
from stackgrid.scenarios.uncertainty.draws import changes_on, devices, draw
from stackgrid.scenarios.uncertainty.keys import replaced
from stackgrid.scenarios.uncertainty.sampling import lasting_scores, lognormal_factors

DEFAULT_ERRORS = {"load": ("power", 0.05), "renewable": ("power", 0.15), "wind": ("speed", 0.1), "grid": ("price", 0.1)}
"""Where a case declares no uncertainty: the profile that strays in each type of device, and by what share."""


class Surprises:
    """Days from the case's `uncertainty` and from each device's `error` or `max_error`, or else from the default."""

    def __init__(self, case: Case, count: int, seed: int) -> None:
        self.case, self.count, self.seed = case, count, seed
        declared = any(getattr(d, "error", None) or getattr(d, "max_error", 0) for d in devices(case).values())
        self.default = not (case.uncertainty or declared)
        # Not the stream from which a plan's own days come, on which it would look too good.
        self.days: Days = draw(case, np.random.default_rng([seed, 1]), count) if case.uncertainty else {}

    def case_on(self, at: int) -> Case:
        """The case on one of the days, with nothing uncertain left. Its tariff stays, as the prices are committed."""
        rng, horizon = np.random.default_rng([self.seed, 2, at]), self.case.horizon
        changes = changes_on(self.case, {name: days[at] for name, days in self.days.items()}) if self.days else {}
        values: dict[str, Any] = {key: value for key, value in changes.items() if not key.startswith("leader.tariff.")}
        shared = lasting_scores(len(DEFAULT_ERRORS), horizon.steps, horizon.step_hours, rng)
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
                factor = 1 / (1 + rng.uniform(-most, most, horizon.steps))
            else:
                continue
            values[name] = factor * values.get(name, getattr(device, profile))
        return replaced(self.case, values | {"uncertainty": None})
