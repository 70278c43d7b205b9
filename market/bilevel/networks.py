"""Multiplier bounds for blocks that are networks with losses: stores, homes and cars behind one meter.

In such a block each column joins at most two rows, with opposite signs once some rows are turned round, and only
columns of one row carry a price. A row's multiplier is then the value of a unit at that node. The dual objective is
supermodular, so by Topkis's theorem these values rise with every price: at any allowed prices, some optimal
multipliers lie between those at the lowest prices and those at the highest. Two LPs give them for all such blocks.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stackgrid.arrays import Array
from stackgrid.market.bilevel.limits import PRECISE, Limits, program_of
from stackgrid.market.bilevel.problem import Problem
from stackgrid.optim.matrices import Matrix, components, row_counts
from stackgrid.optim.program import Program
from stackgrid.optim.solver import Clock, Solver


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
