"""Multiplier bounds for rows that tie two variables by an inequality, such as a generator's ramps.

A column's optimality condition says that a multiplier is at most what the column itself gains, plus the multipliers of
the limits that push the other way. Only limits that can bind at the same time count. Following them from column to
column ends where the variables run out of range: a generator that crosses its range in four steps has chains of four.
"""

from itertools import pairwise

import numpy as np

from stackgrid.arrays import Array
from stackgrid.market.bilevel.limits import ZERO, Limits
from stackgrid.market.bilevel.problem import Problem
from stackgrid.optim.matrices import Matrix, row_counts
from stackgrid.optim.solver import Clock

_LONGEST = 200


def chain_bounds(
    problem: Problem, limits: Limits, cheapest: Array, dearest: Array, clock: Clock
) -> tuple[Array, Array]:
    """The least and the most of each limit's multiplier, for blocks made only of such rows. Infinite elsewhere."""
    fits = (row_counts(limits.own) <= 2) & (limits.lower < limits.upper)
    chosen = limits.steady & np.isin(limits.block, problem.followers.blocks[0])
    chosen &= ~np.isin(limits.block, limits.block[~fits])
    least, most = np.full(len(chosen), -np.inf), np.full(len(chosen), np.inf)
    if not chosen.any():
        return least, most
    columns_of, limits_of = _entries(limits.own), _entries(limits.own.T.tocsr())
    boxes = list(zip(problem.leader.lower.tolist(), problem.leader.upper.tolist(), strict=True))
    levels = {1: limits.lower.tolist(), -1: limits.upper.tolist()}

    def through(limit: int, side: int, column: int, box: tuple[float, float], path: set[int]) -> float:
        """Bound `side·multiplier` by the condition of `column`, which lies in `box` while the limit binds."""
        if box[0] > box[1] + ZERO:
            return 0.0
        if column in path or len(path) > _LONGEST or not clock.left:
            return np.inf
        push = side * columns_of[limit][column]
        total = float(dearest[column] if push > 0 else -cheapest[column])
        for other, weight in limits_of[column].items():
            against = -1 if weight * push > 0 else 1
            level = levels[against][other]
            if other == limit or abs(level) == np.inf or total == np.inf:
                continue
            beyond = [(j, value) for j, value in columns_of[other].items() if j != column]
            if beyond:
                [(j, value)] = beyond
                total += abs(weight) * through(
                    other, against, j, _implied(level, weight, box, value, boxes[j]), path | {column}
                )
            elif box[0] - ZERO <= level / weight <= box[1] + ZERO:
                return np.inf
        return max(total, 0) / abs(push)

    for limit in np.flatnonzero(chosen).tolist():
        terms = list(columns_of[limit].items())
        for side, result in ((1, most), (-1, least)):
            level, found = levels[side][limit], [0.0]
            if abs(level) < np.inf and len(terms) == 1:
                found = [through(limit, side, j, (level / value, level / value), set()) for j, value in terms]
            elif abs(level) < np.inf:
                found = [
                    through(limit, side, j, _implied(level, weight, boxes[k], value, boxes[j]), {k})
                    for (j, value), (k, weight) in (terms, terms[::-1])
                ]
            result[limit] = side * min(found)
    return least, most


def _implied(
    level: float, weight: float, box: tuple[float, float], value: float, own: tuple[float, float]
) -> tuple[float, float]:
    """The part of `own` in which `v` can lie, if `weight·u + value·v = level` and `u` lies in `box`."""
    low, high = sorted((level - weight * end) / value for end in box)
    return max(low, own[0]), min(high, own[1])


def _entries(matrix: Matrix) -> list[dict[int, float]]:
    pairs, starts = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)), matrix.indptr.tolist()
    return [dict(pairs[start:end]) for start, end in pairwise(starts)]
