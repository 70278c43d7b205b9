"""A plane above the leader's cost of supply, over a box of draws."""

from dataclasses import dataclass, replace

import numpy as np

from stackgrid.agents.supply import Service, Supply
from stackgrid.arrays import Array
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Solver, solve_pinned

LEEWAYS = (0, 1e-8, 1e-6)


@dataclass(frozen=True)
class Ceiling:
    """Every draw `d` in the box can be served, at a cost of at most `offset + slope·d`."""

    offset: float
    slope: Array


def find_ceiling(supply: Supply, like: Service, corner: Array, opposite: Array) -> Ceiling | None:
    """Serve `corner`, then move one bus and step at a time to `opposite`, and note how the leader's schedule changes.

    If those changes can be added up in any shares without breaking a limit, they serve the whole box at a cost that
    is linear. Units stay on or off as they are in `like`.
    """
    program, start = _switched(supply.program, like.values), corner.ravel()
    solver, edges = Solver(program, **PRECISE), (opposite - corner).ravel()
    base = solve_pinned(solver, program, supply.draw_columns, start, LEEWAYS)
    if base.status != "optimal":
        return None
    size = max(np.abs(corner).max(), np.abs(opposite).max())
    least = most = np.r_[base.values, program.matrix @ base.values]
    lower, upper = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    slope, slack = np.zeros(len(start)), 1e-6 * np.maximum(np.abs(least), size)
    for at in np.flatnonzero(np.abs(edges) > 1e-8 * size):
        draw = start + edges * (np.arange(len(start)) == at)
        moved = solve_pinned(solver, program, supply.draw_columns, draw, LEEWAYS)
        if moved.status != "optimal":
            return None
        change = moved.values - base.values
        change = np.r_[change, program.matrix @ change]
        least, most = least + np.minimum(change, 0), most + np.maximum(change, 0)
        if (least < lower - slack).any() or (most > upper + slack).any():
            return None
        slope[at] = (moved.objective - base.objective) / edges[at]
    return Ceiling(base.objective - float(slope @ start), slope.reshape(corner.shape))


def _switched(program: Program, values: Array) -> Program:
    lower, upper = (np.where(program.integer, values.round(), bound) for bound in (program.lower, program.upper))
    return replace(program, lower=lower, upper=upper, integer=np.zeros_like(program.integer))
