"""Bounds on the slacks: the followers' rows and variable bounds as one list of limits, and the range of each."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.problem import Problem
from stackgrid.optim.matrices import Mask, Matrix, diagonal, row_counts, span
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, PRIMAL_SIMPLEX, Clock, Solver

ZERO = 1e-9  # in the scaled problem


@dataclass(frozen=True)
class Limits:
    """`lower ≤ own·z + given·z ≤ upper`: the followers' rows, and then one row for each of their columns.

    Each has one multiplier, which is positive only at `lower` and negative only at `upper`. A limit is `steady` where
    nobody else's variable stands in a row of its block, so that the block's feasible set never changes.
    """

    own: Matrix
    given: Matrix
    lower: Array
    upper: Array
    block: Indices
    steady: Mask


def list_limits(problem: Problem) -> Limits:
    leader, followers, mine = problem.leader, problem.followers, problem.followers.columns
    bounds = diagonal(mine)[mine]
    given = sparse.vstack([followers.given, sparse.csr_array(bounds.shape)], format="csr")
    block = np.r_[followers.blocks[0], followers.blocks[1][mine]]
    return Limits(
        sparse.vstack([followers.own, bounds], format="csr"),
        given,
        np.r_[followers.row_lower, leader.lower[mine]],
        np.r_[followers.row_upper, leader.upper[mine]],
        block,
        ~np.isin(block, block[row_counts(given) > 0]),
    )


def program_of(problem: Problem, limits: Limits, chosen: Mask) -> Program:
    """The LP, with no cost yet, of the blocks whose limits are `chosen`. Every other column is held at zero."""
    height, size = problem.followers.own.shape
    rows, (lower, upper) = np.flatnonzero(chosen[:height]), np.zeros((2, size))
    lower[problem.followers.columns] = np.where(chosen, limits.lower, 0)[height:]
    upper[problem.followers.columns] = np.where(chosen, limits.upper, 0)[height:]
    return Program.linear(limits.own[rows], (limits.lower[rows], limits.upper[rows]), (lower, upper))


def hold(limits: Limits, least: Array, most: Array) -> Limits:
    """Turn into equations the limits whose multipliers, between `least` and `most`, can never be zero."""
    lower = np.where((most < 0) & np.isfinite(limits.upper), limits.upper, limits.lower)
    return replace(limits, lower=lower, upper=np.where((least > 0) & np.isfinite(lower), lower, limits.upper))


def reach(problem: Problem, limits: Limits, clock: Clock) -> tuple[Array, Array]:
    """The least and the greatest value of each limit's row over the followers' feasible sets.

    One LP pushes one row of every block at once, and a row that any answer has shown at its end needs no LP.
    """
    least, most = span(limits.own + limits.given, problem.leader.lower, problem.leader.upper)
    rows = sparse.vstack([-limits.own, limits.own], format="csr")
    tops = np.r_[-np.maximum(least, limits.lower), np.minimum(most, limits.upper)]
    pushed = limits.steady & np.isin(limits.block, problem.followers.blocks[0])
    waiting, block = np.tile(pushed & (limits.lower < limits.upper), 2), np.tile(limits.block, 2)
    solver = Solver(program_of(problem, limits, pushed), simplex_strategy=PRIMAL_SIMPLEX, **PRECISE)
    columns, across = np.arange(rows.shape[1], dtype=np.int32), rows.T.tocsr()
    width = len(block)
    while waiting.any() and clock.left:
        chosen = np.flatnonzero(waiting)[np.unique(block[waiting], return_index=True)[1]][:width]
        solver.set_costs(columns, -(across @ np.bincount(chosen, minlength=len(block))))
        solution = solver.solve(clock.left)
        if solution.status == "optimal":
            values = rows @ solution.values
            tops[chosen] = np.minimum(tops[chosen], values[chosen])
            waiting &= values < tops - ZERO
        elif solution.status != "unbounded":
            break
        elif len(chosen) > 1:
            width = 1  # to learn which row has no end
        else:
            waiting[chosen] = False
    return -tops[: len(least)], tops[len(least) :]


def greatest(program: Program, rows: Matrix, clock: Clock) -> Array:
    """The maximum of each row, or infinity where the LP gives none."""
    solver, columns = Solver(program, simplex_strategy=PRIMAL_SIMPLEX), np.arange(len(program.cost), dtype=np.int32)
    tops = np.full(rows.shape[0], np.inf)
    for row in range(len(tops)):
        if not clock.left:
            break
        cost, entries = np.zeros(len(columns)), slice(*rows.indptr[row : row + 2])
        cost[rows.indices[entries]] = -rows.data[entries]
        solver.set_costs(columns, cost)
        if (solution := solver.solve(clock.left)).status == "optimal":
            tops[row] = -solution.objective
    return tops
