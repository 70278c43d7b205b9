"""A model of whole days, fitted to a history: marginals by step, a vine across series, and persistence in time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing
from stackgrid.scenarios.uncertainty.copula import fit_vine, join, kendall_tau
from stackgrid.scenarios.uncertainty.days import MIN_FITTED, Days, as_days, require_variation, varies
from stackgrid.scenarios.uncertainty.marginals import PARAMETERS, Distribution, Marginals, fit_marginals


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
    """Fit a model that draws new days like those of `history`, which holds a table of days × steps for each series.

    Each step of a series gets its own `normal` (the default), `weibull` or `lognormal` distribution. In each step,
    Frank copulas from Kendall's τ join the series. A Gaussian copula carries each series from step to step, so that
    a calm morning is as often followed by a calm afternoon as in the history.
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
