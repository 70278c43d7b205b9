"""Solving a model with some of its variables held at values that another solver found."""

from collections.abc import Sequence

import numpy as np

from stackgrid.arrays import Array, Indices
from stackgrid.program import Program
from stackgrid.solver import Solution, Solver

PRECISE = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
"""Equilibria sit on ties between prices, which HiGHS's default of 1e-7 blurs where prices are near 0.01."""

LEAN_MILP = dict.fromkeys(
    [
        "mip_allow_restart",
        *(f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")),
    ],
    False,
)
"""A leader's MILP has few binaries and a tight relaxation, so branching ends sooner than these heuristics do."""


def solve_pinned(
    solver: Solver, program: Program, columns: Indices, values: Array, leeways: Sequence[float]
) -> Solution:
    """Hold `columns` at `values`. Those carry round-off, so try each leeway in turn, as a share of the largest."""
    lower, upper = program.lower[columns], program.upper[columns]
    size = max(float(np.abs(values).max(initial=0)), 1e-3)
    solution = Solution("infeasible", np.inf, np.inf, np.empty(0))
    for leeway in leeways:
        low, high = np.maximum(values - leeway * size, lower), np.minimum(values + leeway * size, upper)
        if (low <= high).all():
            solver.set_bounds(columns, low, high)
            solution = solver.solve()
            if solution.status != "infeasible":
                break
    solver.set_bounds(columns, lower, upper)
    return solution
