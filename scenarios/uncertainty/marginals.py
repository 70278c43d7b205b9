"""One distribution for each step of a series, fitted by maximum likelihood."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import optimize, special

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint
from stackgrid.scenarios.uncertainty.days import varies

Distribution = Literal["normal", "weibull", "lognormal"]
PARAMETERS = {"normal": ("mean", "sigma"), "weibull": ("scale", "shape"), "lognormal": ("median", "sigma")}


@dataclass(frozen=True)
class Marginals:
    """Each step's two `PARAMETERS`, and its chance of an exact zero (a calm hour), which only `normal` does without.

    A step that never varies, such as solar power at night, keeps its value: its sigma is 0, or its shape infinite.
    A normal series whose history is never negative is cut off at `lowest` = 0.
    """

    distribution: Distribution
    first: Array
    second: Array
    zero_share: Array
    lowest: float

    def quantile(self, shares: Array) -> Array:
        """The values that `shares` (days × steps) of all days stay below."""
        above_zero = np.clip((shares - self.zero_share) / np.maximum(1 - self.zero_share, 1e-12), 1e-12, 1 - 1e-12)
        if self.distribution == "weibull":
            values = self.first * (-np.log1p(-above_zero)) ** (1 / self.second)
        elif self.distribution == "lognormal":
            values = self.first * np.exp(self.second * special.ndtri(above_zero))
        else:
            values = self.first + self.second * special.ndtri(above_zero)
        return np.where(shares < self.zero_share, 0.0, np.maximum(values, self.lowest))


def fit_marginals(name: str, history: Array, distribution: Distribution) -> Marginals:
    if distribution not in PARAMETERS:
        raise InputError(
            f"{name}: {distribution!r} is not a distribution. {hint(distribution, get_args(Distribution))}"
        )
    if distribution == "normal":
        sigma = history.std(axis=0) * varies(history)
        lowest = 0.0 if history.min() >= 0 else -np.inf
        return Marginals(distribution, history.mean(axis=0), sigma, np.zeros_like(sigma), lowest)
    if history.min() < 0:
        day, step = np.unravel_index(history.argmin(), history.shape)
        raise InputError(
            f"A {distribution} distribution has no negative values, but the history of {name} has {history.min():g} "
            f'on day {day + 1}, step {step + 1}. Use distribution = "normal".'
        )
    fit = _weibull if distribution == "weibull" else _lognormal
    first, second = np.array([fit(step[step > 0]) for step in history.T]).T
    return Marginals(distribution, first, second, (history == 0).mean(axis=0), 0.0)


def _lognormal(values: Array) -> tuple[float, float]:
    return (np.exp(np.log(values).mean()), np.log(values).std()) if len(values) else (0.0, 0.0)


def _weibull(values: Array) -> tuple[float, float]:
    """The shape k solves `Σ xᵏ·ln x / Σ xᵏ − 1/k = mean(ln x)`, and the scale is `mean(xᵏ)^(1/k)`."""
    if not len(values) or not varies(values):
        return values.max(initial=0), np.inf
    logs = np.log(values / values.max())  # at most 0, so that no power overflows

    def excess(log_shape: float) -> float:
        return float(np.average(logs, weights=np.exp(np.exp(log_shape) * logs)) - np.exp(-log_shape) - logs.mean())

    shape = np.exp(optimize.brentq(excess, -10, 50))
    return values.max() * np.exp(shape * logs).mean() ** (1 / shape), shape
