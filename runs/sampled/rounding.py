"""Re-solving a MILP whose relaxation is mostly whole already, as it is where only a battery's direction is binary."""

from dataclasses import replace

import numpy as np

from stackgrid.arrays import Array
from stackgrid.program import Program
from stackgrid.solver import Solution, Solver


class Relaxed:
    """Solves programs that differ from `base` only in costs and bounds, each from the last one's basis.

    The relaxation is a lower bound, so a rounding of it that costs no more is optimal. Where there is none, the MILP
    is solved.
    """

    def __init__(self, base: Program) -> None:
        self._rows, self._columns = (np.arange(size, dtype=np.int32) for size in base.matrix.shape)
        self._whole = self._columns[base.integer]
        self._entries = base.matrix[:, self._whole].tocoo()
        self._solver = Solver(replace(base, integer=np.zeros_like(base.integer), offset=0.0))

    def solve(self, program: Program, time_limit: float | None = None) -> Solution:
        solver = self._solver
        solver.set_costs(self._columns, program.cost)
        solver.set_bounds(self._columns, program.lower, program.upper)
        solver.set_row_bounds(self._rows, program.row_lower, program.row_upper)
        found = relaxed = solver.solve()
        if relaxed.status == "optimal" and len(self._whole):
            rounded = self._rounded(program, relaxed.values)
            solver.set_bounds(self._whole, rounded, rounded)
            found = solver.solve()
            if found.objective > relaxed.objective + 1e-9 * abs(relaxed.objective + program.offset):
                return Solver(program).solve(time_limit)
        return replace(found, objective=found.objective + program.offset, bound=relaxed.bound + program.offset)

    def _rounded(self, program: Program, values: Array) -> Array:
        """Each whole variable goes down or up, whichever breaks its rows less."""
        rows, places = self._entries.coords
        activity, now = (program.matrix @ values)[rows], values[self._whole]

        def breach(moved: Array) -> Array:
            after = activity + self._entries.data * (moved - now)[places]
            excess = np.abs(after - np.clip(after, program.row_lower[rows], program.row_upper[rows]))
            return np.bincount(places, excess, len(now)).astype(float)

        down, up = np.floor(now + 1e-9), np.ceil(now - 1e-9)
        return np.where(breach(down) <= breach(up), down, up)
