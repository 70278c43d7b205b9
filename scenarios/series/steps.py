"""From intervals to steps: each step is the mean over its time, so finer data is averaged and coarser data held."""

import numpy as np

from stackgrid.arrays import Array


def step_offsets(steps: int, hours: float) -> Array:
    """Seconds from the first step's start to each edge."""
    return np.round(np.arange(steps + 1, dtype=np.float64) * (hours * 3600)).astype(np.float64)


def average(start: Array, end: Array, values: Array, edges: Array, fill: str | float | None) -> tuple[Array, Array]:
    """The mean of each step, and the times at which a gap begins. A step with a gap is NaN.

    The intervals are sorted, do not overlap, and all have a value.
    """
    first, last = np.searchsorted(end, edges[0], "right"), np.searchsorted(start, edges[-1])
    cuts = np.unique(np.clip(np.concatenate([edges, start[first:last], end[first:last]]), edges[0], edges[-1]))
    times, lengths = cuts[:-1], np.diff(cuts)
    before = np.maximum(np.searchsorted(start, times, "right") - 1, 0)
    covered = (start[before] <= times) & (times < end[before])
    if fill == "linear":
        filling = np.interp(times + lengths / 2, (start + end) / 2, values)
    else:
        filling = values[before] if fill == "hold" else np.full(len(times), np.nan if fill is None else fill)
    pieces = np.where(covered, values[before], filling)
    step = np.searchsorted(edges, times, "right") - 1
    means = np.bincount(step, pieces * (lengths / np.diff(edges)[step]), len(edges) - 1)
    return np.asarray(means + 0.0, float), times[np.isnan(pieces)]
