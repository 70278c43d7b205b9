"""The ways in which the search changes one zone's prices."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array

Mask = NDArray[np.bool_]

_NUDGE = 1e-3  # of the band
_LONGEST_WINDOW = 8  # steps


def list_moves(tariff: TariffRule, prices: Array, around: Mask, drag: Callable[[Array], Array]) -> list[Array]:
    """Changes that touch a step marked in `around`, each in a direction of its own and as far as the rule allows.

    `drag` completes a small change with those of the other prices that keep the followers' ties.
    """
    size, distinct = _NUDGE * tariff.band, {}
    for pattern, dragged in _patterns(np.round(prices / tariff.highest, 9), around):
        wanted = np.clip(prices + size * pattern, tariff.min, tariff.max) - prices
        if not wanted.any() or (pattern.sum() == 0 and abs(wanted.sum()) > 1e-3 * size[wanted != 0].max()):
            continue  # the band forbids it, or half of a shift
        for change in (wanted, drag(wanted)) if dragged else (wanted,):
            allowed = tariff.nearest_row(prices + change) - prices
            if (np.abs(allowed) > 1e-3 * size).any():
                largest = np.abs(allowed).max()
                allowed[np.abs(allowed) < 1e-6 * largest] = 0
                distinct[((allowed / largest).round(5) + 0.0).tobytes()] = _to_limit(tariff, prices, allowed)
    return list(distinct.values())


def disturbed(tariff: TariffRule, prices: Array, rng: np.random.Generator) -> Array:
    """The prices with noise on a few steps in a row, of 1% to 50% of the band. Half the time it levels them first."""
    steps, length = np.arange(prices.shape[1]), int(rng.integers(2, _LONGEST_WINDOW + 1))
    first = rng.integers(-1, max(len(steps) - length + 2, 0))
    spread = 10 ** rng.uniform(-2, -0.3) * tariff.band
    window = (first <= steps) & (steps < first + length)
    level = prices[:, [rng.choice(steps[window])]] if rng.random() < 0.5 else prices
    return np.where(window, level + spread * rng.standard_normal(prices.shape), prices)


def _to_limit(tariff: TariffRule, prices: Array, change: Array) -> Array:
    room = np.where(change > 0, tariff.max, tariff.min) - prices
    return change * float((room[change != 0] / change[change != 0]).min())


def _patterns(levels: Array, around: Mask) -> Iterator[tuple[Array, bool]]:
    """Each direction, and whether it is also to be tried with the other prices dragged along."""
    steps = np.arange(len(levels))
    for start, end in _runs(levels):
        run = (start <= steps) & (steps < end)
        for sign in (1.0, -1.0) if around[run].any() else ():
            yield np.where(run, sign, 0.0), False  # the whole run
            if end - start > 1:
                behind = run * ((sign * levels)[run].max() - sign * levels)
                yield sign * (run & (behind == behind.max())), True  # its lowest prices up, or its highest down
                yield sign * behind / (behind.max() or 1), False  # all its prices toward one level
            elif end < len(steps):
                yield np.where(steps == end, -sign, sign * run), False  # a shift to or from the next step


def _runs(levels: Array) -> list[tuple[int, int]]:
    """Single steps, and the runs of steps whose prices are at, above or below each level, up to half the horizon."""
    runs = {(t, t + 1) for t in range(len(levels))}
    for level in np.unique(levels):
        for inside in (levels == level, levels >= level, levels <= level):
            edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2).tolist()
            runs |= {(start, end) for start, end in edges if end - start <= len(levels) / 2}
    return sorted(runs)
