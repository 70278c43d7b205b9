"""Derived big-M bounds on the KKT multipliers. Where none can be derived, the bound is infinite."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.problem import Problem
from stackgrid.bilevel.slack_bounds import ZERO, Limits, greatest, hold, program_of, reach
from stackgrid.optim.matrices import Matrix, column_counts, components, diagonal, members, row_counts, span
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Clock, Solver

_CLEAR = 1e-6  # a limit counts as out of reach only by this margin


_LONGEST = 200

_MARGIN = 1 + 1e-6  # for the LPs' own tolerance


@dataclass(frozen=True)
class Bounds:
    """Whatever the leader does, every best answer keeps each limit's row between `lowest` and `highest`, and some
    optimal multipliers lie between `least` and `most`."""

    lowest: Array
    highest: Array
    least: Array
    most: Array


def bound_prices(problem: Problem, clock: Clock) -> Problem:
    """Give each variable that acts as a price, and lacks a bound, the one that the linear rows imply."""
    leader, followers = problem.leader, problem.followers
    priced = (column_counts(followers.prices) > 0) & ~followers.columns
    low, high = priced & np.isinf(leader.lower), priced & np.isinf(leader.upper)
    if not (low | high).any():
        return problem
    linear = ~np.isin(np.arange(len(leader.row_lower)), list(problem.products))
    program = replace(
        leader,
        matrix=sparse.vstack([leader.matrix[linear], followers.own + followers.given], format="csr"),
        row_lower=np.r_[leader.row_lower[linear], followers.row_lower],
        row_upper=np.r_[leader.row_upper[linear], followers.row_upper],
        integer=np.zeros_like(leader.integer),
        offset=0.0,
    )
    lower, upper = leader.lower.copy(), leader.upper.copy()
    lower[low] = -greatest(program, -diagonal(low)[low], clock)
    upper[high] = greatest(program, diagonal(high)[high], clock)
    return replace(problem, leader=replace(leader, lower=lower, upper=upper))


def bound_quadratic_columns(problem: Problem) -> Problem:
    """Narrow each quadratic column that is a block by itself to where its gradient can be zero at some prices."""
    leader, followers = problem.leader, problem.followers
    alone = (row_counts(followers.hessian) == 1) & (column_counts(followers.own) == 0)
    if not alone.any():
        return problem
    curvature, lower, upper = followers.hessian.diagonal()[alone], leader.lower.copy(), leader.upper.copy()
    for bound, price in zip((upper, lower), span(followers.prices[alone], leader.lower, leader.upper), strict=True):
        bound[alone] = np.clip(-(followers.cost[alone] + price) / curvature, leader.lower[alone], leader.upper[alone])
    return replace(problem, leader=replace(leader, lower=lower, upper=upper))


def derive_bounds(problem: Problem, limits: Limits, clock: Clock) -> Bounds:
    least, most = _by_structure(problem, limits, clock)
    lowest, highest = reach(problem, hold(limits, least, most), clock)
    most = np.where(np.isinf(limits.lower) | (lowest > limits.lower + _CLEAR), np.minimum(most, 0), most)
    least = np.where(np.isinf(limits.upper) | (highest < limits.upper - _CLEAR), np.maximum(least, 0), least)

    # Both sides in one array: the lower ones, and then the upper ones.
    tops, slacks = np.r_[most, -least], np.r_[highest - limits.lower, limits.upper - lowest]
    missing = np.isinf(tops) & (slacks > ZERO) & np.tile(limits.steady, 2)
    for rows in members(limits.block).values():
        sides = np.r_[rows, rows + len(most)]
        if missing[sides].any() and clock.left:
            wanted = np.flatnonzero(missing[sides]).astype(np.int32)
            tops[sides[wanted]] = _snapped(duality_bounds(problem, limits, rows, wanted, clock))
    return Bounds(lowest, highest, -tops[len(most) :], tops[: len(most)])


def _by_structure(problem: Problem, limits: Limits, clock: Clock) -> tuple[Array, Array]:
    followers = problem.followers
    leader, slopes = problem.leader, followers.prices + followers.hessian
    # A quadratic follower's answer and multipliers also solve the LP whose costs are its gradient there.
    cheapest, dearest = (followers.cost + end for end in span(slopes, leader.lower, leader.upper))
    least, most = network_bounds(problem, limits, cheapest, dearest, clock)
    # A column's multiplier is its cost less what its rows pay for it.
    paid_least, paid_most = span(followers.own.T.tocsr(), least, most)
    # At a bound, a quadratic column's own part of its gradient is known.
    curvature = diagonal(followers.hessian.diagonal())
    below, above = (followers.cost + end for end in span(slopes - curvature, leader.lower, leader.upper))
    with np.errstate(invalid="ignore"):
        at_upper = np.fmin(below + curvature @ leader.upper - paid_most, 0)
        at_lower = np.fmax(above + curvature @ leader.lower - paid_least, 0)
    least = np.r_[least, np.maximum(cheapest - paid_most, at_upper)[followers.columns]]
    most = np.r_[most, np.minimum(dearest - paid_least, at_lower)[followers.columns]]
    chained_least, chained_most = chain_bounds(problem, limits, cheapest, dearest, clock)
    return _snapped(np.maximum(least, chained_least)), _snapped(np.minimum(most, chained_most))


def _snapped(values: Array) -> Array:
    return np.where(abs(values) < ZERO, 0, values)


# Multiplier bounds for blocks that are networks with losses: stores, homes and cars behind one meter.
#
# In such a block each column joins at most two rows, with opposite signs once some rows are turned round, and only
# columns of one row carry a price. A row's multiplier is then the value of a unit at that node. The dual objective is
# supermodular, so by Topkis's theorem these values rise with every price: at any allowed prices, some optimal
# multipliers lie between those at the lowest prices and those at the highest. Two LPs give them for all such blocks.


def network_bounds(
    problem: Problem, limits: Limits, cheapest: Array, dearest: Array, clock: Clock
) -> tuple[Array, Array]:
    """The least and the most of each row's multiplier, given the ends of each column's cost. Infinite elsewhere."""
    followers = problem.followers
    by_column, (row_blocks, blocks) = followers.own.T.tocsr(), followers.blocks
    counts, turn = row_counts(by_column), _orientation(by_column)
    breaks = (counts > 2) | ((counts == 2) & (cheapest < dearest)) | ~np.isfinite(dearest - cheapest)
    chosen = limits.steady & np.isin(limits.block, row_blocks)
    chosen &= ~np.isin(limits.block, np.r_[blocks[breaks], row_blocks[turn == 0]])
    rows, inside = chosen[: len(turn)], np.isin(blocks, limits.block[chosen])

    least, most = np.full(len(turn), -np.inf), np.full(len(turn), np.inf)
    solver = Solver(program_of(problem, limits, chosen), **PRECISE)
    supplies, ends = by_column @ turn > 0, []
    for cost in (np.where(supplies, cheapest, dearest), np.where(supplies, dearest, cheapest)):
        solver.set_costs(np.arange(len(cost), dtype=np.int32), np.where(inside, cost, 0))
        if not rows.any() or solver.solve(clock.left).status != "optimal":
            return least, most
        ends.append(solver.duals())
    least[rows], most[rows] = np.minimum(*ends), np.maximum(*ends)
    return least, most


def has_substitutes(program: Program, priced: int) -> bool:
    """Whether an LP's first columns all feed such a network, so that a higher cost on one never lowers another."""
    by_column = program.matrix[row_counts(program.matrix) > 1].T.tocsr()  # the other rows are bounds
    counts, turn = row_counts(by_column), _orientation(by_column)
    if program.integer.any() or (counts > 2).any() or (counts[:priced] > 1).any() or not turn.all():
        return False
    supplies, blocks = (by_column @ turn > 0)[:priced], components(by_column)[0][:priced]
    return not np.isin(blocks[supplies], blocks[~supplies]).any()


def _orientation(by_column: Matrix) -> Array:
    """A sign for each row that gives every column of two rows opposite signs, or 0 where there is no such choice."""
    height = by_column.shape[1]
    arcs = by_column[row_counts(by_column) == 2]
    (tail, head), alike = arcs.indices.reshape(-1, 2).T, arcs.data.reshape(-1, 2).prod(axis=1) > 0
    # Node i is row i as it stands, and node height + i is that row turned round.
    ends = np.r_[tail, tail + height], np.r_[head + height * alike, head + height * ~alike]
    graph = sparse.csr_array((np.ones(2 * len(tail)), ends), shape=(2 * height, 2 * height))
    labels = connected_components(graph, directed=False)[1]
    signs: Array = np.sign(labels[height:] - labels[:height]).astype(float)
    return signs


# Multiplier bounds for rows that tie two variables by an inequality, such as a generator's ramps.
#
# A column's optimality condition says that a multiplier is at most what the column itself gains, plus the multipliers
# of the limits that push the other way. Only limits that can bind at the same time count. Following them from column to
# column ends where the variables run out of range: a generator that crosses its range in four steps has chains of four.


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


# Multiplier bounds for any block with a steady, bounded bill: one LP for each.
#
# Optimal multipliers make the dual objective equal the cost `cost·y + Σ p_k·x_k`, with `x = pricesᵀ·y`. Each product
# lies above its two McCormick planes, so they also obey a linear inequality, over which a multiplier can be maximised.
# A quadratic cost only adds to the dual objective, so the inequality holds without it.
# This is the best of the bounds `multiplier ≤ (cost of y − least cost) / slack of y`, over all feasible `y`.


def duality_bounds(problem: Problem, limits: Limits, rows: Indices, wanted: Indices, clock: Clock) -> Array:
    """Upper bounds in the block with the limits `rows`. `wanted` counts their lower sides, then their upper ones."""
    columns = np.unique(limits.own[rows].indices)
    own, lower, upper = limits.own[rows][:, columns], limits.lower[rows], limits.upper[rows]
    cost, prices = problem.followers.cost[columns], problem.followers.prices[columns]
    posted = np.unique(prices.indices)
    hessian = problem.followers.hessian[columns][:, columns]
    prices, cheap, dear = prices[:, posted], problem.leader.lower[posted], problem.leader.upper[posted]
    free = np.full(len(columns), np.inf)
    primal = Program.linear(own, (lower, upper), (-free, free))
    least, most = -greatest(primal, -prices.T.tocsr(), clock), greatest(primal, prices.T.tocsr(), clock)
    if not np.isfinite(np.r_[least, most, cheap, dear]).all():
        return np.full(len(wanted), np.inf)

    # Columns: the multipliers of the lower and the upper sides, the prices, y, and the products.
    levels, count = np.r_[lower, -upper], len(posted)
    exists, products = np.isfinite(levels), sparse.eye_array(count)
    matrix = sparse.block_array(
        [
            [sparse.hstack([own.T, -own.T]), -prices, -hessian, None],
            [None, None, own, None],
            [np.where(exists, levels, 0)[None], None, -cost[None], -np.ones((1, count))],
            [None, sparse.diags_array(-least), -prices.T * cheap[:, None], products],
            [None, sparse.diags_array(-most), -prices.T * dear[:, None], products],
        ],
        format="csr",
    )
    unlimited = np.full(len(columns) + count, np.inf)
    sides = np.r_[cost, lower, 0, -cheap * least, -dear * most], np.r_[cost, upper, np.full(1 + 2 * count, np.inf)]
    ranges = np.r_[np.zeros(len(levels)), cheap, -unlimited], np.r_[np.where(exists, np.inf, 0), dear, unlimited]
    dual = Program.linear(matrix, sides, ranges)
    return _MARGIN * greatest(dual, sparse.eye_array(matrix.shape[1], format="csr")[wanted], clock)
