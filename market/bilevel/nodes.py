"""Solve the single-level model with some pairs decided.

An open pair with derived bounds `λ ≤ M` and `s ≤ S` gets a binary `b`, with `λ ≤ M·b` and `s ≤ S·(1 − b)`. One without
goes to SCIP as an SOS1 set. Where SCIP is absent or cannot be trusted, it is left out, and the search branches on it.
"""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stackgrid.arrays import Array
from stackgrid.market.bilevel.kkt import SingleLevel
from stackgrid.market.bilevel.problem import OBJECTIVE
from stackgrid.market.bilevel.scip import solve_with_scip
from stackgrid.optim.matrices import Mask, diagonal, widened
from stackgrid.optim.program import Program
from stackgrid.optim.solver import Clock, Solution, Solver

GAP = 1e-6
OPEN, LOOSE, TIGHT = -1, 0, 1  # a pair is undecided, has no multiplier, or has no slack
Choices = NDArray[np.int8]
NOTHING = Solution("infeasible", np.inf, np.inf, np.empty(0))

_LARGEST = 1e6  # a greater bound would drown the integrality tolerance, so its pair gets no binary
# With a good answer in hand, HiGHS's search for one is wasted, and so are the restarts that the answer sets off.
_PROVING = {
    "mip_heuristic_effort": 0.0,
    "mip_allow_restart": False,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
}


def solve_node(model: SingleLevel, choices: Choices, clock: Clock, known: Solution = NOTHING) -> Solution:
    pairs, width = model.pairs, len(model.program.cost)
    switched = (choices == OPEN) & (np.maximum(pairs.room, model.program.upper[pairs.columns]) < _LARGEST)
    bare = (choices == OPEN) & ~switched
    program = _program(model, choices, switched)
    bare &= bool(bare.any() and find_spec("pyscipopt") and _has_floor(model, clock))
    if model.products or bare.any():
        sets = pairs.columns[bare], pairs.lines[bare], pairs.levels[bare]
        found = solve_with_scip(program, model.products, sets, gap=GAP / 2, time_limit=clock.left)
    else:
        solver = Solver(program, mip_rel_gap=GAP / 2)
        if len(known.values) and program.integer.any():
            start = np.r_[known.values, sides_of(model, known.values)[switched]]
            solver.start_from(np.arange(len(start), dtype=np.int32), start)
            solver.set_options(**_PROVING)
        found = solver.solve(clock.left)
    return replace(found, values=found.values[:width])


def sides_of(model: SingleLevel, values: Array) -> Choices:
    """Decide each pair by which of its two members is nearer zero."""
    multipliers, slacks = model.pairs.measure(values)
    return (multipliers > slacks).astype(np.int8)


def with_integers_at(model: SingleLevel, values: Array) -> SingleLevel:
    program = model.program
    lower, upper = (np.where(program.integer, values.round(), end) for end in (program.lower, program.upper))
    return replace(model, program=replace(program, lower=lower, upper=upper, integer=np.zeros_like(program.integer)))


def relaxation(model: SingleLevel) -> Program:
    """The LP that is left without the pairs, the integers and the rows that hold products."""
    program = model.program
    free = np.where(np.isin(np.arange(len(program.row_lower)), list(model.products)), np.inf, 0)
    lower, upper = program.row_lower - free, program.row_upper + free
    return replace(program, integer=np.zeros_like(program.integer), row_lower=lower, row_upper=upper)


def _program(model: SingleLevel, choices: Choices, switched: Mask) -> Program:
    program, pairs, tight = model.program, model.pairs, choices == TIGHT
    count, width = int(switched.sum()), len(program.cost)
    columns, room, upper = pairs.columns[switched], pairs.room[switched], program.upper.copy()
    upper[pairs.columns[choices == LOOSE]] = 0
    rows = [
        widened(program.matrix, width + count),
        widened(pairs.lines[tight], width + count),
        sparse.hstack([diagonal(np.ones(width))[columns], diagonal(-upper[columns])]),
        sparse.hstack([pairs.lines[switched], diagonal(room)]),
    ]
    return Program(
        np.r_[program.cost, np.zeros(count)],
        sparse.vstack(rows, format="csr"),
        np.r_[program.row_lower, pairs.levels[tight], np.full(2 * count, -np.inf)],
        np.r_[program.row_upper, pairs.levels[tight], np.zeros(count), pairs.levels[switched] + room],
        np.r_[program.lower, np.zeros(count)],
        np.r_[upper, np.ones(count)],
        np.r_[program.integer, np.ones(count, dtype=bool)],
        program.offset,
    )


def _has_floor(model: SingleLevel, clock: Clock) -> bool:
    """Whether the relaxation is bounded. Where it is not, SCIP's SOS1 branching calls unbounded problems optimal."""
    if OBJECTIVE in model.products:
        factors = np.r_[model.products[OBJECTIVE].nonzero()]
        if not np.isfinite(model.program.upper[factors] - model.program.lower[factors]).all():
            return False
    return Solver(relaxation(model)).solve(clock.left).status == "optimal"
