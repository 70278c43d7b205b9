"""The single-level model: the leader's problem with the followers' optimality conditions as constraints.

    own·y + given·z − limit = s ≥ 0,    ownᵀ·λ = cost + prices·z,    λ ≥ 0,    λ·s = 0

Where both `s ≤ S` and `λ ≤ M` were derived, a binary `b` keeps `λ·s = 0` through `λ ≤ M·b` and `s ≤ S·(1 − b)`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.market.bilevel.bounds import Bounds
from stackgrid.market.bilevel.matrices import ROUNDING, Mask, Matrix, diagonal, entry_rows, row_counts
from stackgrid.market.bilevel.problem import OBJECTIVE, Problem
from stackgrid.market.bilevel.scaling import typical
from stackgrid.market.bilevel.sides import Sides
from stackgrid.program import Program

_LARGEST = 1e6  # a greater bound would drown the integrality tolerance, so its pair gets no binary


@dataclass(frozen=True)
class Pairs:
    """Each multiplier's column, with the row that must be at its lower limit unless the multiplier is zero."""

    columns: Indices
    rows: Indices
    switches: Indices  # the column of the pair's binary, or -1


@dataclass(frozen=True)
class SingleLevel:
    """Its columns are `z`, the multipliers and the binaries. `unit` times its objective is the leader's."""

    program: Program
    products: dict[int, Matrix]
    pairs: Pairs
    unit: float

    def slacks(self, values: Array) -> Array:
        slacks: Array = (self.program.matrix @ values - self.program.row_lower)[self.pairs.rows]
        return slacks


def single_level(problem: Problem, sides: Sides, bounds: Bounds) -> SingleLevel:
    leader, followers = problem.leader, problem.followers
    size, count, height = len(leader.cost), len(sides.limit), len(leader.row_lower)
    paired = (bounds.slack > 0) & (bounds.most > 0)
    switched = paired & (np.maximum(bounds.slack, bounds.most) < _LARGEST)
    switches = int(switched.sum())

    lines = sparse.vstack([leader.matrix, sparse.csr_array([leader.cost])])  # so that OBJECTIVE is the last
    lines = sparse.hstack([lines, sparse.csr_array((height + 1, count))], format="csr")
    products = {}
    for row, product in problem.products.items():
        linear, rest = _by_strong_duality(product, problem, sides)
        lines += sparse.csr_array(([1.0], ([row % (height + 1)], [0])), (height + 1, 1)) @ sparse.csr_array([linear])
        if rest.nnz:
            products[row] = rest
    cost = lines[[OBJECTIVE]].toarray()[0]
    sizes = np.r_[cost, products[OBJECTIVE].data if OBJECTIVE in products else []]
    unit = float(typical(np.zeros(len(sizes), dtype=np.int32), sizes, 1)[0])
    if OBJECTIVE in products:
        products[OBJECTIVE] = products[OBJECTIVE] / unit

    rows, mine, slack = sides.own + sides.given, followers.columns, bounds.slack[switched]
    matrix = sparse.block_array(
        [
            [lines[:height, :size], lines[:height, size:], sparse.csr_array((height, switches))],
            [rows, None, None],
            [-followers.prices[mine], sides.own.T.tocsr()[mine], None],
            [None, diagonal(switched)[switched], diagonal(-bounds.most[switched])],
            [rows[switched], None, diagonal(slack)],
        ],
        format="csr",
    )
    top = np.where(bounds.slack > 0, np.inf, sides.limit)
    program = Program(
        np.r_[cost / unit, np.zeros(switches)],
        matrix,
        np.r_[leader.row_lower, sides.limit, followers.cost[mine], np.full(2 * switches, -np.inf)],
        np.r_[leader.row_upper, top, followers.cost[mine], np.zeros(switches), sides.limit[switched] + slack],
        np.r_[leader.lower, bounds.least, np.zeros(switches)],
        np.r_[leader.upper, bounds.most, np.ones(switches)],
        np.r_[leader.integer, np.zeros(count, dtype=bool), np.ones(switches, dtype=bool)],
        leader.offset / unit,
    )
    places = np.flatnonzero(paired).astype(np.int32)
    binaries = np.where(switched, size + count + np.cumsum(switched) - 1, -1).astype(np.int32)
    return SingleLevel(program, products, Pairs(size + places, height + places, binaries[paired]), unit)


def _by_strong_duality(product: Matrix, problem: Problem, sides: Sides) -> tuple[Array, Matrix]:
    """Split `z·product·z` into a linear term in `z` and `λ`, and the products that remain.

    At a block's best answer, its bill `y·prices·z` equals `limit·λ − cost·y`. So the products go wherever they are a
    multiple of that bill, provided that nobody else's variables stand in the block's rows.
    """
    followers = problem.followers
    prices, blocks = followers.prices, followers.blocks[1]
    count = len(blocks) + len(followers.row_lower)
    both = product + product.T
    overlap, norm = (np.bincount(blocks, prices.multiply(other).sum(axis=1), count) for other in (both, prices))
    weights = overlap / np.where(norm > 0, norm, 1)
    differs = abs(both - diagonal(weights[blocks]) @ prices) > 1e3 * ROUNDING * abs(both)
    weights[blocks[entry_rows(differs)]] = 0
    weights[blocks[abs(prices) @ followers.columns > 0]] = 0
    weights[sides.block[row_counts(sides.given) > 0]] = 0
    stays: Mask = weights[blocks] == 0
    linear = np.r_[-weights[blocks] * followers.cost, weights[sides.block] * sides.limit]
    return linear, diagonal(stays) @ product @ diagonal(stays)
