"""Multiplier bounds for any block with a steady, bounded bill: one LP for each.

Optimal multipliers make the dual objective equal the cost `cost·y + Σ p_k·x_k`, with `x = pricesᵀ·y`. Each product
lies above its two McCormick planes, so they also obey a linear inequality, over which a multiplier can be maximised.
This is the best of the bounds `multiplier ≤ (cost of y − least cost) / slack of y`, over all feasible `y`.
"""

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.market.bilevel.limits import Limits, greatest
from stackgrid.market.bilevel.problem import Problem
from stackgrid.optim.program import Program
from stackgrid.optim.solver import Clock

_MARGIN = 1 + 1e-6  # for the LPs' own tolerance


def duality_bounds(problem: Problem, limits: Limits, rows: Indices, wanted: Indices, clock: Clock) -> Array:
    """Upper bounds in the block with the limits `rows`. `wanted` counts their lower sides, then their upper ones."""
    columns = np.unique(limits.own[rows].indices)
    own, lower, upper = limits.own[rows][:, columns], limits.lower[rows], limits.upper[rows]
    cost, prices = problem.followers.cost[columns], problem.followers.prices[columns]
    posted = np.unique(prices.indices)
    prices, cheap, dear = prices[:, posted], problem.leader.lower[posted], problem.leader.upper[posted]
    free = np.full(len(columns), np.inf)
    primal = Program(np.zeros(len(columns)), own, lower, upper, -free, free, np.zeros(len(columns), dtype=bool))
    least, most = -greatest(primal, -prices.T.tocsr(), clock), greatest(primal, prices.T.tocsr(), clock)
    if not np.isfinite(np.r_[least, most, cheap, dear]).all():
        return np.full(len(wanted), np.inf)

    # Columns: the multipliers of the lower and the upper sides, the prices, y, and the products.
    levels, count = np.r_[lower, -upper], len(posted)
    exists, products = np.isfinite(levels), sparse.eye_array(count)
    matrix = sparse.block_array(
        [
            [sparse.hstack([own.T, -own.T]), -prices, None, None],
            [None, None, own, None],
            [np.where(exists, levels, 0)[None], None, -cost[None], -np.ones((1, count))],
            [None, sparse.diags_array(-least), -prices.T * cheap[:, None], products],
            [None, sparse.diags_array(-most), -prices.T * dear[:, None], products],
        ],
        format="csr",
    )
    unlimited = np.full(len(columns) + count, np.inf)
    dual = Program(
        np.zeros(matrix.shape[1]),
        matrix,
        np.r_[cost, lower, 0, -cheap * least, -dear * most],
        np.r_[cost, upper, np.full(1 + 2 * count, np.inf)],
        np.r_[np.zeros(len(levels)), cheap, -unlimited],
        np.r_[np.where(exists, np.inf, 0), dear, unlimited],
        np.zeros(matrix.shape[1], dtype=bool),
    )
    return _MARGIN * greatest(dual, sparse.eye_array(matrix.shape[1], format="csr")[wanted], clock)
