"""Frank copulas, joined in a canonical vine so that any pair of series may move together or apart.

C(u, v) = −ln(1 + (e^(−θu) − 1)(e^(−θv) − 1) / (e^(−θ) − 1)) / θ. Its conditional distribution has an inverse in
closed form, which is why 20,000 days are drawn in a fraction of a second.
"""

from math import copysign, expm1

import numpy as np
from scipy import integrate, optimize, stats

from stackgrid.arrays import Array

MAX_THETA = 300.0  # τ = 0.987; e^θ must stay within floating point
_EDGE = 1e-12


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
