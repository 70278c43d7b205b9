"""Synthetic histories, for cases that have no measured one. Every figure here is invented."""

from dataclasses import dataclass
from typing import Literal
from zlib import crc32

import numpy as np

from stackgrid.arrays import Array
from stackgrid.scenarios.uncertainty.sampling import lasting_scores

Kind = Literal["load", "price", "solar", "wind", "temperature"]
DAYS = 730
SEED = 730  # its own, so that a run's seed changes the draws but never the past


@dataclass(frozen=True)
class _Swings:
    """How far the logarithm of a series moves with each cause."""

    summer: float
    heat: float
    breeze: float
    own: float


_KINDS = {
    "load": _Swings(summer=0.06, heat=0.03, breeze=0.0, own=0.025),
    "price": _Swings(summer=0.03, heat=0.05, breeze=-0.05, own=0.05),
    "solar": _Swings(summer=0.15, heat=0.06, breeze=-0.04, own=0.08),
    "wind": _Swings(summer=-0.1, heat=-0.08, breeze=0.25, own=0.15),
    "temperature": _Swings(summer=0.04, heat=0.035, breeze=-0.01, own=0.015),
}


def synthetic_history(name: str, kind: Kind, typical: Array, step_hours: float) -> Array:
    """Two years of days whose mean is `typical`. All series share their seasons and their weather."""
    swings = _KINDS[kind]
    heat, breeze = np.random.default_rng(SEED).standard_normal((2, DAYS, 1))
    summer = -np.cos(2 * np.pi * np.arange(DAYS) / 365)[:, None]
    own = lasting_scores(DAYS, len(typical), step_hours, np.random.default_rng([SEED, crc32(name.encode())]))
    factors = np.exp(swings.summer * summer + swings.heat * heat + swings.breeze * breeze + swings.own * own)
    return np.asarray(typical * factors / factors.mean(axis=0))
