"""Turning the solution of a MILP's relaxation into a solution of the MILP, where that costs nothing."""

import numpy as np

from stackgrid.arrays import Array, Indices
from stackgrid.program import Program

_TOLERANCE = 1e-7


class Rounding:
    """Most binaries here only forbid two things at once, which a relaxation seldom wants to do anyway."""

    def __init__(self, program: Program) -> None:
        self._program, self._by_column = program, program.matrix.tocsc()
        self.columns = np.flatnonzero(program.integer).astype(np.int32)

    def apply(self, values: Array) -> tuple[Array, Indices]:
        """`values` with each integer rounded that can be without breaking a row or adding cost, and those left over."""
        program, values = self._program, values[: len(self._program.cost)].copy()
        activity, stuck = program.matrix @ values, []
        for column in self.columns[np.abs(values[self.columns] - values[self.columns].round()) > 1e-9]:
            entries = slice(*self._by_column.indptr[column : column + 2])
            rows, now = self._by_column.indices[entries], values[column]
            for whole in sorted((np.floor(now), np.ceil(now)), key=lambda whole: abs(whole - now)):
                moved = activity[rows] + self._by_column.data[entries] * (whole - now)
                breach = np.maximum(program.row_lower[rows] - moved, moved - program.row_upper[rows]).max(initial=0)
                if breach <= _TOLERANCE and program.cost[column] * (whole - now) <= 0:
                    activity[rows], values[column] = moved, whole
                    break
            else:
                stuck.append(column)
        return values, np.array(stuck, dtype=np.int32)
