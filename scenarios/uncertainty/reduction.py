"""Many days reduced to a few weighted scenarios, by k-means or by forward selection."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.cluster import vq
from threadpoolctl import threadpool_limits

from stackgrid.arrays import Array, Indices
from stackgrid.errors import InputError, hint
from stackgrid.scenarios.uncertainty.sampling import Days, as_days, require_variation

Method = Literal["k-means", "selection"]
MOST_TRIED = 10  # "auto" tries 2 to this many scenarios
_SCORED_DAYS = 2000  # the silhouette compares every pair of days, so it is taken on a sample of this size
_BATCH = 32


@dataclass(frozen=True)
class Reduction:
    """Scenarios, the most probable first. `labels` gives the scenario that stands for each of the original days.

    `scores` has a row for each number of scenarios tried: the share of the days' variance that the scenarios
    keep, and the mean silhouette (near 1 for distinct groups of days, near 0 for none).
    """

    days: Days
    probabilities: Array
    labels: Indices
    scores: pd.DataFrame


def reduce_days(
    history: Mapping[str, ArrayLike], k: int | Literal["auto"] = "auto", method: Method = "k-means", seed: int = 0
) -> Reduction:
    """Return a few whole days, with probabilities, that stand for a history.

    Every series is scaled to the same variance. A scenario's probability is the share of the days that it stands for.

    Args:
        history: For each series, a table of days × steps, in any unit.
        k: Number of scenarios. `auto` takes the best silhouette from 2 to 10.
        method: `k-means` gives the mean day of each cluster. `selection` keeps `k` of the days themselves, by the fast
            forward selection of Heitsch and Römisch (2003).
        seed: Seed of k-means.

    Returns:
        The scenarios' `days` and `probabilities`, the most probable first, and each original day's scenario as
        `labels`.

    Examples:
        >>> stackgrid.reduce_days({"load": [[1, 2], [1, 3], [2, 2], [9, 8]]}, k=2).probabilities.tolist()
        [0.75, 0.25]
    """
    if method not in ("k-means", "selection"):
        raise InputError(f"{method!r} is not a way to reduce days. {hint(method, ['k-means', 'selection'])}")
    days = as_days(history, 3 if k == "auto" else 2, "choosing a number of scenarios" if k == "auto" else "reduction")
    require_variation(days)
    centred = [values - values.mean(axis=0) for values in days.values()]
    points = np.hstack([values / np.sqrt((values**2).sum(axis=1).mean()) for values in centred])

    found, scores = {}, {}
    for size in _sizes(k, points):
        rng = np.random.default_rng(seed)
        with threadpool_limits(1):  # many small products, whose threads would mostly wait for each other
            kept = _select(points, size) if method == "selection" else None
            labels = _k_means(points, size, rng) if kept is None else vq.vq(points, points[kept])[0]
        centres = _means(points, labels) if kept is None else points[kept]
        found[size] = labels, kept
        share = centres[labels].var(axis=0).sum() / points.var(axis=0).sum()
        scores[size] = {"variance_kept": share, "silhouette": _silhouette(points, labels, rng)}
    labels, kept = found[max(scores, key=lambda size: scores[size]["silhouette"])]

    counts = np.bincount(labels)
    order = np.argsort(-counts, kind="stable")
    return Reduction(
        {name: (_means(values, labels) if kept is None else values[kept])[order] for name, values in days.items()},
        counts[order] / len(points),
        np.argsort(order)[labels].astype(np.int32),
        pd.DataFrame(scores).T.rename_axis("k"),
    )


def _sizes(k: int | Literal["auto"], points: Array) -> range:
    count, distinct = len(points), len(np.unique(points, axis=0))
    if k == "auto":
        return range(2, min(MOST_TRIED, count - 1, distinct) + 1)
    if not isinstance(k, int | np.integer) or k < 1:
        raise InputError(f'The number of scenarios must be a whole number from 1, or "auto", not {k!r}.')
    if k > distinct:
        have = f"{count} days" if k > count else f"{distinct} different days among {count}"
        raise InputError(f"{k} scenarios cannot be made from {have}. Ask for at most {distinct}, or give more days.")
    return range(k, k + 1)


def _k_means(points: Array, k: int, rng: np.random.Generator) -> Indices:
    """The best of several runs from k-means++ starts; fewer where each is long."""
    best, least = None, np.inf
    for _ in range(int(np.clip(200_000 // (k * len(points)), 1, 20))):
        labels = _lloyd(points, _k_means_plus_plus(points, k, rng))
        if (error := ((points - _means(points, labels)[labels]) ** 2).sum()) < least:
            best, least = labels, error
    assert best is not None
    return best


def _k_means_plus_plus(points: Array, k: int, rng: np.random.Generator) -> Array:
    picks, nearest = [int(rng.integers(len(points)))], np.full(len(points), np.inf)
    while len(picks) < k:
        nearest = np.minimum(nearest, ((points - points[picks[-1]]) ** 2).sum(axis=1))
        picks.append(int(rng.choice(len(points), p=nearest / nearest.sum())))
    return points[picks]


def _lloyd(points: Array, centres: Array) -> Indices:
    """scipy's kmeans2 neither stops at convergence nor promises k clusters; this ends before it would lose one."""
    labels: Indices = vq.vq(points, centres)[0]
    for _ in range(100):
        moved = vq.vq(points, _means(points, labels))[0]
        if (moved == labels).all() or len(np.unique(moved)) < len(centres):
            break
        labels = moved
    return labels


def _select(points: Array, k: int) -> list[int]:
    """Add, k times, the day that most lowers the summed distance from every day to its nearest kept day.

    A day's gain only falls as others are kept, so only the best-looking few are computed again, and no matrix of all
    distances is held.
    """
    points = points.astype(np.float32)
    distances = _distances_to(points)
    blocks = np.array_split(np.arange(len(points)), -(-len(points) // _BATCH))
    kept = [int(np.concatenate([distances(block).sum(axis=1) for block in blocks]).argmin())]
    nearest, gain = np.full(len(points), np.inf, np.float32), np.full(len(points), np.inf)
    twins = np.unique(points, axis=0, return_inverse=True)[1]
    while len(kept) < k:
        nearest = np.minimum(nearest, distances(kept[-1:])[0])
        gain[twins == twins[kept[-1]]] = -np.inf
        queue = np.argsort(-gain, kind="stable")[: (gain > -np.inf).sum()]
        best = -np.inf
        for start in range(0, len(queue), _BATCH):
            batch = queue[start : start + _BATCH]
            if best >= gain[batch[0]]:
                break
            gain[batch] = (nearest - np.minimum(distances(batch), nearest)).sum(axis=1)
            best = max(best, gain[batch].max())
        kept.append(int(gain.argmax()))
    return kept


def _silhouette(points: Array, labels: Indices, rng: np.random.Generator) -> float:
    """The mean of (b − a) / max(a, b): a is a day's mean distance to its own cluster, b to the nearest other."""
    sample = rng.permutation(len(points))[:_SCORED_DAYS]
    members = np.unique(labels[sample])[:, None] == labels[sample]
    if len(members) < 2:
        return 0.0
    distances = _distances_to(points[sample])(range(len(sample)))
    sizes, totals = members.sum(axis=1, keepdims=True), members @ distances
    own = (totals / np.maximum(sizes - 1, 1)).T[members.T]
    other = np.where(members, np.inf, totals / sizes).min(axis=0)
    alone = (sizes == 1)[members.argmax(axis=0), 0]
    return float(np.where(alone, 0, (other - own) / np.maximum(own, other)).mean())


def _means(values: Array, labels: Indices) -> Array:
    return np.asarray(pd.DataFrame(values).groupby(labels).mean())


def _distances_to(points: Array) -> Callable[[ArrayLike], Array]:
    """A function that gives some rows of the matrix of distances. |a − b|² = [−2a, |a|², 1]·[b, 1, |b|²]."""
    sizes = (points**2).sum(axis=1)
    left = np.column_stack([-2 * points, sizes, np.ones_like(sizes)])
    right = np.vstack([points.T, np.ones_like(sizes), sizes])
    return lambda rows: np.sqrt(np.abs(left[np.asarray(rows)] @ right))
