"""An LP with several objectives, each of which only breaks the ties of those before it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from stackgrid.agents.pinning import PRECISE
from stackgrid.arrays import Array, Indices
from stackgrid.program import Program, uncertified
from stackgrid.solver import Solver, SolverError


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
