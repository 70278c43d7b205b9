"""Derived bounds on each side's slack and multiplier. Where none can be derived, the bound is infinite."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.market.bilevel.clock import Clock
from stackgrid.market.bilevel.matrices import Mask, Matrix, members, row_counts, span
from stackgrid.market.bilevel.problem import Problem
from stackgrid.market.bilevel.sides import Sides
from stackgrid.program import Program
from stackgrid.solver import Solver

ZERO = 1e-9


@dataclass(frozen=True)
class Bounds:
    """At every allowed price, each best answer keeps to `slack`, and some optimal multipliers to `least` and `most`."""

    slack: Array
    least: Array
    most: Array


def derive_bounds(problem: Problem, sides: Sides, clock: Clock) -> Bounds:
    leader, followers = problem.leader, problem.followers
    slack = span(sides.own + sides.given, leader.lower, leader.upper)[1] - sides.limit
    slack[sides.equal] = 0
    least, most = np.where(sides.equal, -np.inf, 0), np.full(len(slack), np.inf)
    cheapest, dearest = (followers.cost + end for end in span(followers.prices, leader.lower, leader.upper))
    columns_of = members(followers.blocks[1])
    for block, rows in members(sides.block).items():
        columns = columns_of[block]
        if row_counts(sides.given)[rows].any() or not clock.left:
            continue
        if len(columns) == 1:
            sign = sides.own.data[sides.own.indptr[rows]]
            most[rows] = np.maximum(np.where(sign > 0, dearest[columns], -cheapest[columns]), 0)
            continue
        matrix = sides.own[rows][:, columns]
        limit = sides.limit[rows]
        primal = Program(
            np.zeros(len(columns)),
            matrix,
            limit,
            np.where(sides.equal[rows], limit, np.inf),
            np.full(len(columns), -np.inf),
            np.full(len(columns), np.inf),
            np.zeros(len(columns), bool),
        )
        solver = Solver(primal)
        every = np.arange(len(columns), dtype=np.int32)
        dense = matrix.toarray()
        if solver.solve().status != "optimal":
            continue

        def top(v):
            solver.set_costs(every, -v)
            return -solver.solve().bound

        never = np.zeros(len(rows), bool)
        for k in np.flatnonzero(~sides.equal[rows]):
            slack[rows[k]] = top(dense[k]) - limit[k]
            never[k] = -top(-dense[k]) - limit[k] > 1e-7
        most[rows[never]] = 0
        least[rows[slack[rows] < ZERO]] = -np.inf
        Q = followers.prices[columns]
        P = np.unique(Q.indices)
        Q = Q[:, P].toarray()
        hi = np.array([top(q) for q in Q.T])
        lo = np.array([-top(-q) for q in Q.T])
        pl, pu = leader.lower[P], leader.upper[P]
        if not np.isfinite(np.r_[lo, hi, pl, pu]).all():
            continue
        n, m, k = len(columns), len(rows), len(P)
        I = np.eye(k)
        A = sparse.block_array(
            [
                [matrix.T, -Q, None, None],
                [None, None, matrix, None],
                [limit[None], None, -followers.cost[columns][None], -np.ones((1, k))],
                [None, -np.diag(lo), -pl[:, None] * Q.T, I],
                [None, -np.diag(hi), -pu[:, None] * Q.T, I],
            ],
            format="csr",
        )
        c = followers.cost[columns]
        N = m + k + n + k
        dual = Solver(
            Program(
                np.zeros(N),
                A,
                np.r_[c, limit, 0, -pl * lo, -pu * hi],
                np.r_[c, primal.row_upper, np.full(1 + 2 * k, np.inf)],
                np.r_[least[rows], pl, np.full(n + k, -np.inf)],
                np.r_[most[rows], pu, np.full(n + k, np.inf)],
                np.zeros(N, bool),
            ),
            simplex_strategy=4,
        )
        for i in np.flatnonzero((slack[rows] >= ZERO) & ~never):
            at = np.array([i], dtype=np.int32)
            dual.set_costs(at, -np.ones(1))
            most[rows[i]] = max(-dual.solve().bound, 0)
            dual.set_costs(at, np.zeros(1))
    return Bounds(np.where(slack < ZERO, 0, slack), least, most)
