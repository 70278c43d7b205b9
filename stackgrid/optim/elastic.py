"""Elastic and lexicographic solves: which limits must give way, and objectives that are minimised in turn.

HiGHS's IIS gives one conflict, so one hour of several, no size, and nothing where only binaries conflict.
"""

import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.optim.program import Program, SolverError, uncertified
from stackgrid.optim.solver import PRECISE, Solution, Solver

Mask = NDArray[np.bool_]
_NOISE = 1e-9
_NUDGE = 1e-4  # of the largest excess
_TIGHT = {"primal_feasibility_tolerance": 1e-9, "mip_feasibility_tolerance": 1e-9, "mip_rel_gap": 1e-3}


@dataclass(frozen=True)
class Side:
    """The upper or lower side of a row, or of a column's bounds. Lower ranks give way first."""

    index: int
    is_row: bool
    upper: bool
    rank: int
    group: Hashable
    """The sides of one group are one limit, in different steps."""


@dataclass(frozen=True)
class Conflict:
    """Both arrays have an entry for each side."""

    excess: Array
    """How far the closest point oversteps it. A group's largest excess is as small as it can be."""
    weight: Array
    """Above zero where it takes part in the conflict: its dual, or 1 where it is overstepped."""
    least: bool
    """False where time ran out, so that a smaller excess may do."""


def find_conflict(program: Program, sides: Sequence[Side], seconds: float) -> Conflict | None:
    """Let the ranks give way one after another until there is a point. None if none is found in time."""
    elastic, ranks = _Elastic(program, sides, seconds), np.array([side.rank for side in sides])
    for rank in np.unique(ranks):
        soft, nothing = ranks == rank, np.zeros(len(sides), dtype=bool)
        relaxed = elastic.relaxed(soft, ranks < rank)
        closest = elastic.solve(relaxed)
        if closest.status == "infeasible":
            continue
        if len(closest.values) and rank > ranks.min():  # this rank alone may be enough
            alone = elastic.solve(stricter := elastic.relaxed(soft, nothing))
            relaxed, closest = (stricter, alone) if len(alone.values) else (relaxed, closest)
        return elastic.conflict(relaxed, closest) if _NOISE < closest.objective < np.inf else None
    return None


class _Elastic:
    """The program with a last row and a last column for each side: `±activity − excess ≤ ±bound`."""

    def __init__(self, program: Program, sides: Sequence[Side], seconds: float) -> None:
        self.sides, self._deadline = sides, time.monotonic() + seconds
        (rows, columns), count = program.matrix.shape, len(sides)
        places = np.array([side.index + rows * (not side.is_row) for side in sides], dtype=int)
        upper = np.array([side.upper for side in sides], dtype=bool)
        low, high = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
        bounds = np.where(upper, high[places], -low[places])
        low[places[~upper]], high[places[upper]] = -np.inf, np.inf
        activity = sparse.vstack([program.matrix, sparse.eye_array(columns)], format="csr")[places]
        signed = sparse.diags_array(np.where(upper, 1.0, -1.0)) @ activity
        self._rows, self._excess = slice(rows, rows + count), slice(columns, columns + count)
        self._program = Program(
            np.zeros(columns + count),
            sparse.csr_array(sparse.block_array([[program.matrix, None], [signed, -sparse.eye_array(count)]])),
            np.r_[low[:rows], np.full(count, -np.inf)],
            np.r_[high[:rows], bounds],
            np.r_[low[rows:], np.zeros(count)],
            np.r_[high[rows:], np.zeros(count)],
            np.r_[program.integer, np.zeros(count, dtype=bool)],
        )

    def relaxed(self, soft: Mask, free: Mask) -> Program:
        """Minimise the excess over the `soft` sides, without the `free` ones."""
        cost, upper = self._program.cost.copy(), self._program.upper.copy()
        cost[self._excess], upper[self._excess] = soft, np.where(soft | free, np.inf, 0)
        return replace(self._program, cost=cost, upper=upper)

    def solve(self, program: Program) -> Solution:
        return Solver(program, **_TIGHT).solve((self._deadline - time.monotonic()) / 2)

    def conflict(self, relaxed: Program, closest: Solution) -> Conflict:
        excess = (relaxed.cost * closest.values)[self._excess]
        excess[excess < 1e-7 * excess.max()] = 0
        weight = np.maximum(self._duals(relaxed, closest.values, _NUDGE * excess.max()), excess > 0)
        flattest = self._flatten(relaxed, excess)
        if _NOISE < flattest.objective < np.inf:
            excess = (relaxed.cost * flattest.values[: len(relaxed.cost)])[self._excess]
        return Conflict(excess, weight, closest.status == flattest.status == "optimal")

    def _duals(self, relaxed: Program, values: Array, nudge: float) -> Array:
        """With the binaries held. Each side is eased by a `nudge`, so that one that merely touches gets no dual."""
        integer, row_upper = relaxed.integer, relaxed.row_upper.copy()
        row_upper[self._rows] += [nudge * (1 + side.is_row) for side in self.sides]  # a bound before a row like it
        lower, upper = (np.where(integer, values.round(), bound) for bound in (relaxed.lower, relaxed.upper))
        solver = Solver(replace(relaxed, lower=lower, upper=upper, row_upper=row_upper, integer=np.zeros_like(integer)))
        if solver.solve(self._deadline - time.monotonic()).status != "optimal":
            return np.zeros(len(self.sides))
        duals = np.abs(solver.duals()[self._rows])
        return np.where(duals > 1e-6, duals, 0)

    def _flatten(self, relaxed: Program, excess: Array) -> Solution:
        """Minimise the sum of the overstepped groups' peaks: storage can spread an excess over many steps."""
        overstepped = dict.fromkeys(side.group for side, size in zip(self.sides, excess, strict=True) if size)
        groups = {group: number for number, group in enumerate(overstepped)}
        peak_of = np.array([groups.get(side.group, -1) for side in self.sides])
        members: Indices = np.flatnonzero(peak_of >= 0).astype(np.int32)
        upper, count = relaxed.upper.copy(), len(members)
        upper[self._excess][(relaxed.cost[self._excess] > 0) & (peak_of < 0)] = 0
        own = sparse.eye_array(len(upper), format="csr")[self._excess.start + members]
        peaks = sparse.eye_array(len(groups), format="csr")[peak_of[members]]
        return self.solve(
            Program(
                np.r_[np.zeros_like(upper), np.ones(len(groups))],
                sparse.csr_array(sparse.block_array([[relaxed.matrix, None], [own, -peaks]])),
                np.r_[relaxed.row_lower, np.full(count, -np.inf)],
                np.r_[relaxed.row_upper, np.zeros(count)],
                np.r_[relaxed.lower, np.zeros(len(groups))],
                np.r_[upper, np.full(len(groups), np.inf)],
                np.r_[relaxed.integer, np.zeros(len(groups), dtype=bool)],
            )
        )


def minimise_in_turn(program: Program, objectives: Sequence[Array]) -> Array | None:
    """The solution, if there is one. After each objective, whatever has a dual other than zero stays where it is."""
    program = replace(program, integer=np.zeros_like(program.integer))
    solver, values = Solver(program, **PRECISE), None
    columns, loose = np.arange(len(program.cost), dtype=np.int32), program.row_lower < program.row_upper
    for objective in objectives:
        if values is not None and not objective.any():
            continue
        cost = objective / (np.abs(objective).max() or 1)
        solver.set_costs(columns, cost)
        solution = solver.solve()
        if solution.status == "infeasible" and values is None:
            return None
        if solution.status != "optimal":
            raise SolverError(f"A sampled day became {solution.status}. Give each grid a max_import and a max_export.")
        values, duals = solution.values, solver.duals()
        held = columns[np.abs(cost - program.matrix.T @ duals) > 1e-8]
        solver.set_bounds(held, values[held], values[held])
        rows = np.flatnonzero((np.abs(duals) > 1e-8) & loose).astype(np.int32)
        loose[rows] = False
        bounds = np.where(duals[rows] > 0, program.row_lower[rows], program.row_upper[rows])
        solver.set_row_bounds(rows, bounds, bounds)
    if values is not None and (fault := program.breach(values)):
        raise SolverError(uncertified(f"on a sampled day, {fault}"))
    return values


def minimise_breach_first(program: Program, objectives: Sequence[Array], rows: Indices) -> Array | None:
    """As `minimise_in_turn`, where `rows` may be broken, by as little as possible."""
    count, size = 2 * len(rows), len(program.cost)
    signs = np.repeat([1.0, -1.0], len(rows))
    slack = sparse.csr_array((signs, (np.tile(rows, 2), np.arange(count))), shape=(len(program.row_lower), count))
    elastic = replace(
        program,
        cost=np.r_[np.zeros(size), np.ones(count)],
        matrix=sparse.hstack([program.matrix, slack], format="csr"),
        lower=np.r_[program.lower, np.zeros(count)],
        upper=np.r_[program.upper, np.full(count, np.inf)],
        integer=np.zeros(size + count, dtype=bool),
    )
    values = minimise_in_turn(elastic, [elastic.cost, *(np.r_[cost, np.zeros(count)] for cost in objectives)])
    return None if values is None else values[:size]
