"""Synthetic histories, for cases that have no measured one. Every figure here is invented."""

from dataclasses import dataclass
from typing import Literal
from zlib import crc32

import numpy as np

from stackgrid.arrays import Array

Kind = Literal["load", "price", "solar", "wind", "temperature"]
DAYS = 730
_MEMORY_HOURS = 6.0  # a series' own swings fade to 1/e in this time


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


def synthetic_history(name: str, kind: Kind, typical: Array, step_hours: float, seed: int) -> Array:
    """Two years of days whose mean is `typical`. All series of one seed share their seasons and their weather."""
    swings = _KINDS[kind]
    heat, breeze = np.random.default_rng(seed).standard_normal((2, DAYS, 1))
    summer = -np.cos(2 * np.pi * np.arange(DAYS) / 365)[:, None]
    own = np.random.default_rng([seed, crc32(name.encode())]).standard_normal((DAYS, len(typical)))
    memory = np.exp(-step_hours / _MEMORY_HOURS)
    for step in range(1, len(typical)):
        own[:, step] = memory * own[:, step - 1] + np.sqrt(1 - memory**2) * own[:, step]
    factors = np.exp(swings.summer * summer + swings.heat * heat + swings.breeze * breeze + swings.own * own)
    return np.asarray(typical * factors / factors.mean(axis=0))
