"""A model of whole days, fitted to a history: marginals by step, a vine copula across series, and persistence."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import copysign, expm1
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import integrate, optimize, special, stats

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, listing
from stackgrid.scenarios.uncertainty.sampling import MIN_FITTED, Days, as_days, require_variation, varies

Distribution = Literal["normal", "weibull", "lognormal"]
PARAMETERS = {"normal": ("mean", "sigma"), "weibull": ("scale", "shape"), "lognormal": ("median", "sigma")}

MAX_THETA = 300.0  # τ = 0.987; e^θ must stay within floating point
_EDGE = 1e-12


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
        """The inverse of each step's distribution function, at `shares` (days × steps)."""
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
    """The scale and shape. The shape k solves `Σ xᵏ·ln x / Σ xᵏ − 1/k = mean(ln x)`, and the scale is `mean(xᵏ)^(1/k)`.

    SciPy's `weibull_min.fit` searches for the same maximum likelihood, to five digits and ten times more slowly.
    """
    if not len(values) or not varies(values):
        return values.max(initial=0), np.inf
    logs = np.log(values / values.max())  # at most 0, so that no power overflows

    def excess(log_shape: float) -> float:
        return float(np.average(logs, weights=np.exp(np.exp(log_shape) * logs)) - np.exp(-log_shape) - logs.mean())

    shape = np.exp(optimize.brentq(excess, -10, 50))
    return values.max() * np.exp(shape * logs).mean() ** (1 / shape), shape


# Frank copulas, joined in a canonical vine so that any pair of series may move together or apart.
#
# C(u, v) = −ln(1 + (e^(−θu) − 1)(e^(−θv) − 1) / (e^(−θ) − 1)) / θ. Its conditional distribution has an inverse in
# closed form, which is why 20,000 days are drawn in a fraction of a second.


def frank_tau(theta: float) -> float:
    """τ = 1 − 4/θ + 4/θ² · ∫₀^θ t / (eᵗ − 1) dt, which is odd in θ."""
    size = abs(theta)
    if size < 1e-2:
        return theta / 9
    return copysign(1 - 4 / size + 4 / size**2 * integrate.quad(lambda t: t / expm1(t), 0, size)[0], theta)


def frank_theta(tau: float) -> float:
    """The parameter whose Kendall's τ is `tau`, of either sign."""
    if abs(tau) >= frank_tau(MAX_THETA):
        return copysign(MAX_THETA, tau)
    return copysign(optimize.brentq(lambda theta: frank_tau(theta) - abs(tau), 0, MAX_THETA), tau)


def kendall_tau(first: Array, second: Array) -> float:
    """Zero where either is constant."""
    return float(stats.kendalltau(first, second).statistic) if np.ptp(first) and np.ptp(second) else 0.0


def fit_vine(values: Array) -> tuple[Array, Array]:
    """Fit the rows of `values` (series × days), each in turn the root of the rest.

    Returns `theta[i, j]`, which joins i < j given the series before i, and the shares that are left of each series
    once those before it are known. These are independent, and `join` turns them back.
    """
    shares = stats.rankdata(values, axis=1) / (values.shape[1] + 1)
    theta = np.zeros((len(values), len(values)))
    for root, other in zip(*np.triu_indices(len(values), 1), strict=True):
        theta[root, other] = frank_theta(kendall_tau(shares[root], shares[other]))
        shares[other] = _conditional(shares[other], shares[root], theta[root, other])
    return theta, shares


def join(independent: Array, theta: Array) -> Array:
    """Give independent uniform shares (series × days) the dependence of a vine."""
    shares = independent.copy()
    for other in range(len(shares)):
        for root in reversed(range(other)):
            shares[other] = _conditional_quantile(shares[other], independent[root], theta[root, other])
    return shares


def _conditional(v: Array, u: Array, theta: float) -> Array:
    """∂C/∂u: the chance of a share below v, given u."""
    if abs(theta) < 1e-6:
        return v
    odds = np.exp(theta * (u - v)) * (np.expm1(-theta * (1 - v)) / np.expm1(-theta * v))
    return np.clip(1 / (1 + odds), _EDGE, 1 - _EDGE)


def _conditional_quantile(w: Array, u: Array, theta: float) -> Array:
    if abs(theta) < 1e-6:
        return w
    rest = (1 - w) * np.exp(-theta * u)
    v: Array = np.log((w + rest) / (w * np.exp(-theta) + rest)) / theta
    return np.clip(v, _EDGE, 1 - _EDGE)


@dataclass(frozen=True)
class DayModel:
    """What `fit_days` learnt. `tau` is Kendall's τ of each pair of series, averaged over the steps where both vary."""

    tau: pd.DataFrame
    _marginals: dict[str, Marginals]  # in the order of the vine
    _theta: Array  # steps × series × series
    _persistence: Array  # series × steps × steps: Cholesky factors of the correlation between steps

    @property
    def parameters(self) -> pd.DataFrame:
        """One row a step, and a column for each series and parameter."""
        columns: dict[tuple[str, str], Array] = {}
        for name in self.tau:
            fitted = self._marginals[name]
            first, second = PARAMETERS[fitted.distribution]
            columns |= {(name, first): fitted.first, (name, second): fitted.second}
            if fitted.zero_share.any():
                columns[name, "zero_share"] = fitted.zero_share
        return pd.DataFrame(columns).rename_axis("step")

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Days:
        """Draw `count` days: for each series, an array with one row a day."""
        series, steps, _ = self._persistence.shape
        scores = np.random.default_rng(seed).standard_normal((count, series, steps))
        shares = special.ndtr(self._persistence @ scores.transpose(1, 2, 0))
        for step, theta in enumerate(self._theta):
            shares[:, step] = join(shares[:, step], theta)
        days = {name: fitted.quantile(shares[i].T) for i, (name, fitted) in enumerate(self._marginals.items())}
        return {name: days[name] for name in self.tau}


def fit_days(history: Mapping[str, ArrayLike], distributions: Mapping[str, Distribution] | None = None) -> DayModel:
    """Return a model that draws new days like those of a history.

    Each step of a series gets its own distribution. In each step, Frank copulas from Kendall's τ join the series. A
    Gaussian copula carries each series from step to step, so that a calm morning is as often followed by a calm
    afternoon as in the history.

    Args:
        history: For each series, a table of days × steps, in any unit.
        distributions: For each series, `normal` (the default), `weibull` or `lognormal`.

    Returns:
        The model, with `sample(count, seed)`, its `parameters` and `tau`.

    Examples:
        >>> import numpy as np
        >>> wind = 8 * np.random.default_rng(0).weibull(2, (60, 24))
        >>> stackgrid.fit_days({"wind": wind}, {"wind": "weibull"}).sample(5)["wind"].shape
        (5, 24)
    """
    days = as_days(history, MIN_FITTED, "fitting a distribution")
    require_variation(days)
    distributions = distributions or {}
    if unknown := distributions.keys() - days.keys():
        raise InputError(f"There is no history of {listing(sorted(unknown))}, only of {listing(days)}.")
    if len({values.shape[1] for values in days.values()}) > 1:
        sizes = listing(f"{name} has {values.shape[1]}" for name, values in days.items())
        raise InputError(f"The series must have the same steps in a day, but {sizes}.")

    tau = _mean_tau(days)
    order = tau.abs().sum().sort_values(ascending=False, kind="stable").index  # the best-connected series is the root
    marginals = {name: fit_marginals(name, days[name], distributions.get(name, "normal")) for name in order}
    vines = [fit_vine(step) for step in np.array([days[name] for name in order]).transpose(2, 0, 1)]
    scores = special.ndtri(np.array([shares for _, shares in vines])).transpose(1, 2, 0)
    return DayModel(tau, marginals, np.array([theta for theta, _ in vines]), np.array([_factor(s) for s in scores]))


def _mean_tau(days: Days) -> pd.DataFrame:
    tau = pd.DataFrame(np.eye(len(days)), index=list(days), columns=list(days))
    series = list(days.values())
    for i, j in zip(*np.triu_indices(len(series), 1), strict=True):
        steps = np.flatnonzero(varies(series[i]) & varies(series[j]))
        by_step = [kendall_tau(series[i][:, step], series[j][:, step]) for step in steps]
        tau.iloc[i, j] = tau.iloc[j, i] = np.mean(by_step) if by_step else 0.0
    return tau


def _factor(scores: Array) -> Array:
    identity = np.eye(scores.shape[1])
    correlation, steps = identity.copy(), np.flatnonzero(varies(scores))
    correlation[np.ix_(steps, steps)] = np.corrcoef(scores[:, steps], rowvar=False)
    # With fewer days than steps the matrix is singular.
    return np.linalg.cholesky((1 - 1e-6) * correlation + 1e-6 * identity).astype(float)
