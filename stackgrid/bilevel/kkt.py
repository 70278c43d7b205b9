"""The single-level model: the leader's problem with the followers' optimality conditions as constraints.

Each side of a limit that can bind has a slack `s ≥ 0` and a multiplier `λ ≥ 0`. A follower's answer is optimal exactly
when its multipliers add up to its costs, `Σ ±own·λ = cost + (prices + hessian)·z`, and `λ·s = 0` in every pair.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.multiplier_bounds import Bounds
from stackgrid.bilevel.problem import OBJECTIVE, Problem
from stackgrid.bilevel.slack_bounds import ZERO, Limits
from stackgrid.bilevel.squares import NO_SQUARES, Squares, direction, separate
from stackgrid.optim.matrices import (
    Matrix,
    diagonal,
    entry_rows,
    fingerprints,
    largest,
    line_at,
    members,
    places_within,
    rounded,
    row_counts,
    widened,
)
from stackgrid.optim.program import Program, factor_squares
from stackgrid.optim.scaling import typical


@dataclass(frozen=True)
class Pairs:
    """The multiplier in `columns[i]` is zero, or else the slack `rows[i]·values − levels[i]` is.

    No slack exceeds its `room`. A product `λ·s` of 1 is a regret that is worth `stakes` to the leader. Pairs with one
    number in `groups` have multipliers that are zero together, so they can share a binary.
    """

    columns: Indices
    rows: Matrix
    levels: Array
    room: Array
    stakes: Array
    groups: Indices

    def measure(self, values: Array) -> tuple[Array, Array]:
        """The multipliers and the slacks."""
        slacks = self.rows @ values[: self.rows.shape[1]] - self.levels
        return np.maximum(values[self.columns], 0), np.maximum(slacks, 0)


@dataclass(frozen=True)
class SingleLevel:
    """`program` holds all but the pairs, over `z` and then the multipliers. Its objective counts in `unit`s."""

    program: Program
    products: dict[int, Matrix]
    pairs: Pairs
    unit: float
    bills: Matrix
    """A row `levels·λ − cost·y` for each block. By strong duality, that less `y·hessian·y` is a steady block's bill."""
    sides: Indices
    """The limit of each multiplier. For an upper side, the number of limits is added."""
    held: Indices
    """The multipliers whose sides always bind. Their rows follow the followers' own, and stationarity follows them."""
    squares: Squares = NO_SQUARES

    def with_squares(self) -> "SingleLevel":
        """The model with `squares` in place of its `products`, if all of them can be written so."""
        separated = separate(self.program, self.products) if self.products else None
        return replace(self, program=separated[0], products={}, squares=separated[1]) if separated else self

    def with_slacks(self) -> "SingleLevel":
        """The model with a column for each slack that is a sum, from which HiGHS derives stronger cuts."""
        pairs, sums = self.pairs, row_counts(self.pairs.rows) > 1
        rows, columns = widened(pairs.rows, len(self.program.cost)), sparse.eye_array(len(sums), format="csr")[:, sums]
        program = self.program.with_columns(np.zeros(sums.sum()), 0, pairs.room[sums])
        program = program.with_rows(sparse.hstack([rows, -columns], "csr")[sums], *[pairs.levels[sums]] * 2)
        rows, levels = sparse.hstack([diagonal(~sums) @ rows, columns], "csr"), np.where(sums, 0, pairs.levels)
        return replace(self, program=program, pairs=replace(pairs, rows=rows, levels=levels))


def single_level(problem: Problem, limits: Limits, bounds: Bounds) -> SingleLevel:
    leader, followers, mine = problem.leader, problem.followers, problem.followers.columns
    equal = limits.lower == limits.upper
    floors, ceilings = np.flatnonzero(equal | (bounds.most > 0)), np.flatnonzero(~equal & (bounds.least < 0))
    sides, sign = np.r_[floors, ceilings], diagonal(np.r_[np.ones(len(floors)), -np.ones(len(ceilings))])
    levels = np.r_[limits.lower[floors], -limits.upper[ceilings]]
    room = np.where(equal[sides], 0, np.r_[bounds.highest[floors], -bounds.lowest[ceilings]] - levels)
    least, most = (
        np.r_[bounds.least[floors], -bounds.most[ceilings]],
        np.r_[bounds.most[floors], -bounds.least[ceilings]],
    )
    size, width, height = len(mine), len(mine) + len(sides), len(leader.row_lower)

    blocks = np.r_[followers.blocks[1], limits.block[sides]]
    shape = sum(followers.own.shape), width
    bills = sparse.csr_array((np.r_[-followers.cost, levels], (blocks, np.arange(width))), shape)
    linear = widened(sparse.vstack([leader.matrix, sparse.csr_array([leader.cost])], format="csr"), width)
    products, stakes = {}, np.zeros(len(sides))
    for row, product in problem.products.items():
        weights, rest = _without_bills(product, direction(leader, row), problem, limits)
        linear += line_at(row, weights @ bills, height + 1)
        if rest.nnz:
            products[row] = rest
        if row == OBJECTIVE:
            stakes = abs(weights[limits.block[sides]])
    cost = linear[[OBJECTIVE]].toarray()[0]
    sizes = np.r_[cost, products[OBJECTIVE].data if OBJECTIVE in products else []]
    unit = float(typical(np.zeros(len(sizes), dtype=np.int32), sizes, 1)[0])
    products = {row: product / unit if row == OBJECTIVE else product for row, product in products.items()}

    # A side with no room always binds: it is an equation, and needs no pair.
    paired, held = room > ZERO, (room <= ZERO) & ~equal[sides]
    slacks = widened(sign @ (limits.own + limits.given)[sides], width)
    gradients = followers.prices + followers.hessian
    stationarity = sparse.hstack([-gradients, (sign @ limits.own[sides]).T], format="csr")[mine]
    rows = [linear[:height], widened(followers.own + followers.given, width), slacks[held], stationarity]
    lower, upper = _column_bounds(problem, bounds)
    program = Program(
        cost / unit,
        sparse.vstack(rows, format="csr"),
        np.r_[leader.row_lower, followers.row_lower, levels[held], followers.cost[mine]],
        np.r_[leader.row_upper, followers.row_upper, levels[held], followers.cost[mine]],
        np.r_[lower, np.where(equal[sides], least, np.maximum(least, 0))],
        np.r_[upper, most],
        np.r_[leader.integer, np.zeros(len(sides), dtype=bool)],
        leader.offset / unit,
    )
    columns = (size + np.flatnonzero(paired)).astype(np.int32)
    stakes = np.where(stakes > 0, stakes / unit, 1)
    keys = 2 * _alike(problem)[_twins(problem, limits, bounds)[sides]] + (np.arange(len(sides)) >= len(floors))
    _, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
    groups = firsts[group].astype(np.int32)  # in order of appearance
    pairs = Pairs(columns, slacks[paired], levels[paired], room[paired], stakes[paired], groups[paired])
    numbered = np.r_[floors, len(equal) + ceilings]
    return SingleLevel(program, products, pairs, unit, bills, numbered, np.flatnonzero(held).astype(np.int32))


def _column_bounds(problem: Problem, bounds: Bounds) -> tuple[Array, Array]:
    """The bounds of `z`. A quadratic column gets the range that it can reach, over which its square is relaxed."""
    followers, lower, upper = problem.followers, problem.leader.lower.copy(), problem.leader.upper.copy()
    limits = len(followers.row_lower) + np.flatnonzero(followers.quadratic[followers.columns])
    upper[followers.quadratic] = bounds.highest[limits]
    lower[followers.quadratic] = np.minimum(bounds.lowest, bounds.highest)[limits]
    return lower, upper


def _alike(problem: Problem) -> Indices:
    """A number for each limit, which is the same for the bounds of columns whose reduced costs are in proportion.

    So it is for a shiftable load in all steps of one tariff period.
    """
    followers = problem.followers
    terms = [followers.own.T, sparse.csr_array(followers.cost[:, None]), followers.prices, followers.hessian]
    matrix, height = sparse.hstack(terms, format="csr")[followers.columns].sorted_indices(), len(followers.row_lower)
    matrix.data /= largest(entry_rows(matrix), matrix.data, matrix.shape[0])[entry_rows(matrix)]
    first: dict[bytes, int] = {}
    columns = [first.setdefault(key, height + at) for at, key in enumerate(fingerprints(matrix))]
    return np.array([*range(height), *columns], dtype=np.int32)


def _twins(problem: Problem, limits: Limits, bounds: Bounds) -> Indices:
    """For each limit, the same one in the first block that is identical, as a follower is in scenarios of the supply.

    The leader may want different answers from such blocks, but one set of multipliers serves them all.
    """
    followers, twin = problem.followers, np.arange(len(limits.lower), dtype=np.int32)
    blocks = followers.blocks[1]
    place = places_within(blocks)
    costs = sparse.hstack([sparse.csr_array(followers.cost[:, None]), followers.prices], format="csr")
    own, hessian = limits.own.copy(), followers.hessian.copy()
    own.indices, hessian.indices = place[own.indices], place[hessian.indices]
    rows = fingerprints(own)
    gradients = list(zip(fingerprints(costs), fingerprints(hessian), strict=True))
    numbers, columns_of = rounded(np.c_[limits.lower, limits.upper, bounds.least, bounds.most]), members(blocks)
    first: dict[object, Indices] = {}
    for block, mine in members(limits.block).items():
        if limits.steady[mine[0]]:
            key = *(rows[at] for at in mine), *(gradients[at] for at in columns_of[block]), numbers[mine].tobytes()
            twin[mine] = first.setdefault(key, mine)
    return twin


def _without_bills(product: Matrix, side: int, problem: Problem, limits: Limits) -> tuple[Array, Matrix]:
    """The multiple of each block's row of `bills` that stands for its bill in `z·product·z`, and the products left.

    A product that is convex as it stands, in the `direction` that is its `side`, is left as it is.
    """
    followers = problem.followers
    if side and factor_squares(side * product) is not None:
        return np.zeros(sum(followers.own.shape)), product
    among_followers = diagonal(followers.columns) @ product @ diagonal(followers.columns)
    weights = _bill_weights(product - among_followers, problem, limits)
    by_column = weights[followers.blocks[1]]
    unbilled = diagonal(by_column == 0) @ (product - among_followers) @ diagonal(by_column == 0)
    return weights, unbilled + among_followers - diagonal(by_column) @ followers.hessian


def _bill_weights(product: Matrix, problem: Problem, limits: Limits) -> Array:
    """For each block, the multiple of its bill `y·prices·z` that makes up its terms in `z·product·z`, or else 0."""
    followers = problem.followers
    prices, blocks = followers.prices, followers.blocks[1]
    count, both = sum(followers.own.shape), product + product.T
    overlap, norm = (np.bincount(blocks, prices.multiply(other).sum(axis=1), count) for other in (both, prices))
    weights: Array = overlap / np.where(norm > 0, norm, 1)
    differs = abs(both - diagonal(weights[blocks]) @ prices) > ZERO * abs(both)
    weights[blocks[entry_rows(differs)]] = 0
    weights[blocks[abs(prices) @ followers.columns > 0]] = 0
    weights[limits.block[~limits.steady]] = 0
    return weights
