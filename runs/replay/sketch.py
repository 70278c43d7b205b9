"""A linear program, written down a row and a column at a time."""

import numpy as np
from scipy import sparse

from stackgrid.program import Program


class Sketch:
    def __init__(self) -> None:
        self._rows: list[tuple[float, float]] = []
        self._columns: list[tuple[float, float, float]] = []
        self._entries: list[tuple[int, int, float]] = []

    def include(self, program: Program) -> tuple[int, int]:
        """Take in a whole program, and return the numbers of its first row and column."""
        row, column, matrix = len(self._rows), len(self._columns), program.matrix
        rows = row + np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._entries += zip(rows.tolist(), (column + matrix.indices).tolist(), matrix.data.tolist(), strict=True)
        self._rows += zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
        self._columns += zip(program.cost.tolist(), program.lower.tolist(), program.upper.tolist(), strict=True)
        return row, column

    def row(self, lower: float, upper: float, columns: dict[int, float]) -> int:
        self._entries += [(len(self._rows), column, value) for column, value in columns.items()]
        self._rows.append((lower, upper))
        return len(self._rows) - 1

    def column(self, cost: float, lower: float, upper: float, rows: dict[int, float]) -> int:
        self._entries += [(row, len(self._columns), value) for row, value in rows.items() if value]
        self._columns.append((cost, lower, upper))
        return len(self._columns) - 1

    def add_constant(self, row: int, value: float) -> None:
        lower, upper = self._rows[row]
        self._rows[row] = lower - value, upper - value

    def program(self) -> Program:
        rows, columns, values = zip(*self._entries, strict=True)
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(self._rows), len(self._columns)), dtype=float)
        cost, lower, upper = np.array(self._columns, dtype=float).T.copy()
        row_lower, row_upper = np.array(self._rows, dtype=float).T.copy()
        return Program(cost, matrix, row_lower, row_upper, lower, upper, np.zeros(len(cost), dtype=bool))
