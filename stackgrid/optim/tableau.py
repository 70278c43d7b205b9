"""A program that is solved again and again under new costs, and the dense simplex tableau that makes this cheap.

New costs leave the last basis feasible, and a follower's LP is then about four pivots from its optimum. HiGHS takes far
longer to start and end a run than to make those pivots, and holds 0.3 MB for the smallest LP. So HiGHS finds the first
basis, a tableau moves on from there, and HiGHS takes over wherever the tableau is in doubt.
"""

from collections.abc import Sequence
from functools import cache
from math import inf

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dgemm
from scipy.sparse.linalg import splu

from stackgrid.arrays import Array, Indices
from stackgrid.optim.matrices import Mask, entry_rows
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, PRIMAL_SIMPLEX, Solution, Solver, Status, solve_pinned

_TOLERANCE = PRECISE["dual_feasibility_tolerance"]  # for reduced costs and for rows, as in HiGHS
_SLACK = 1e-10  # a basic variable may pass its bound by this much, so that the ratio test prefers large pivots
_SMALLEST_PIVOT = 1e-6
_MOST_ENTRIES = 100_000  # beyond this, HiGHS's sparse factors are faster and smaller
_PINNED_AFRESH = 8  # solves with held columns, before HiGHS is kept in memory for them


class CostSolver:
    """Solves a program under changing `costs` on `columns`. Its answers depend only on the calls that it has had.

    One that will be used only `once` keeps nothing for a next solve.
    """

    def __init__(self, program: Program, columns: Indices, once: bool = False) -> None:
        self._once = once
        self._program, self._columns, self.costs = program, columns, program.cost[columns]
        self._tableau: Tableau | None = None
        self._highs: Solver | None = None
        self._is_lp = program.squares is None and not program.integer.any()
        self._solves = self._highs_solves = self._pinned_solves = 0

    def solve(self, costs: Array) -> tuple[Status, Array]:
        """The status, and the values of an optimum. They are the very same array while the vertex stays optimal."""
        self.costs, self._solves = costs, self._solves + 1
        tableau, self._tableau = self._tableau, None  # Ctrl-C must not leave half a pivot behind
        if tableau and tableau.optimise(self._columns, costs):
            self._tableau = tableau
            return "optimal", tableau.values
        highs = self._take_highs()
        found, self._highs_solves = highs.solve(), self._highs_solves + 1
        if found.status == "optimal" and self._is_lp and not self._once:
            if self._highs_solves <= 3 + self._solves // 20:  # or else tableaux fail too often to pay
                self._tableau = Tableau.at(self._program, found.values, highs.basic())
            highs.set_options(simplex_strategy=PRIMAL_SIMPLEX)
        self._put_back(highs)
        return found.status, found.values

    def solve_pinned(self, columns: Indices, values: Array, leeways: Sequence[float]) -> Solution:
        """`solver.solve_pinned`, under the last costs."""
        highs, self._pinned_solves = self._take_highs(), self._pinned_solves + 1
        found = solve_pinned(highs, self._program, columns, values, leeways)
        self._put_back(highs)
        return found

    def _take_highs(self) -> Solver:
        """It is put back only after a whole solve, since Ctrl-C may leave its columns held."""
        highs, self._highs = self._highs, None
        highs = highs or Solver(self._program, **PRECISE, presolve="off" if self._tableau else "choose")
        highs.set_costs(self._columns, self.costs)
        return highs

    def _put_back(self, highs: Solver) -> None:
        if not self._once and (self._tableau is None or self._pinned_solves > _PINNED_AFRESH):
            self._highs = highs


class Tableau:
    """The primal simplex method for bounded variables, on a condensed tableau. Each row's activity is a variable too.

    Line `j` of the table says how the basic variables change as the `j`-th nonbasic one leaves its bound by one unit,
    and ends with its reduced cost. The last line holds the basic variables' values. Fixed variables have no line.

    BLAS is used only for products too small to be spread over threads, so no result depends on their number.
    """

    def __init__(self, program: Program, point: Array, basic: NDArray[np.intp], moving: NDArray[np.intp]) -> None:
        matrix, (height, width) = program.matrix, program.matrix.shape
        # One more variable, which is free and costs nothing, stands for the table's last line and last column.
        self._lower = lower = np.concatenate([program.lower, program.row_lower, [-np.inf]])
        self._upper = upper = np.concatenate([program.upper, program.row_upper, [np.inf]])
        self._cost, self._point = np.append(program.cost, np.zeros(height + 1)), np.append(point, 0)
        self._basic, self._moving = np.append(basic, height + width), np.append(moving, height + width)
        self._directions = np.append(np.where(point[moving] == lower[moving], 1.0, -1.0), 0)
        """1 for a nonbasic variable at its lower bound, −1 at its upper bound, and 0 where the two are equal."""
        self._limits = np.array([lower[self._basic] - _SLACK, upper[self._basic] + _SLACK])
        self._rows = np.append(entry_rows(matrix), np.arange(height))
        self._columns = np.append(matrix.indices, width + np.arange(height))
        self._entries = np.append(matrix.data, -np.ones(height))
        self._table = np.zeros((len(moving) + 1, height + 1))
        self._table[-1, :-1] = point[basic]
        if height and len(moving):
            place = np.full(height + width, height + len(moving))  # fixed variables come last, in one column
            place[basic], place[moving] = np.arange(height), height + np.arange(len(moving))
            columns, others = place[self._columns], np.zeros((height, len(moving) + 1))
            inside = columns < height
            others[self._rows[~inside], columns[~inside] - height] = self._entries[~inside]
            basis = sparse.csc_array((self._entries[inside], (self._rows[inside], columns[inside])), (height, height))
            self._table[:-1, :-1] = -(splu(basis).solve(others[:, :-1]) * self._directions[:-1]).T
        self.values = point[:width]

    @classmethod
    @np.errstate(invalid="ignore")
    def at(cls, program: Program, values: Array, is_basic: Mask) -> "Tableau | None":
        """The tableau of a basis of columns and rows. None if it is too large, ill-conditioned, or at no vertex."""
        lower, upper = np.append(program.lower, program.row_lower), np.append(program.upper, program.row_upper)
        basic, moving = np.flatnonzero(is_basic), np.flatnonzero(~is_basic & (lower < upper))
        point = np.clip(np.append(values, program.matrix @ values), lower, upper)
        point[moving] = np.where(point - lower <= upper - point, lower, upper)[moving]
        if len(basic) != len(program.row_lower) or len(basic) * len(moving) > _MOST_ENTRIES or np.isinf(point).any():
            return None
        try:
            tableau = cls(program, point, basic, moving)
        except RuntimeError:  # a singular basis
            return None
        return tableau if tableau._is_accurate() else None

    @np.errstate(divide="ignore", invalid="ignore")  # huge bounds absorb the slack, and then fail the check
    def optimise(self, columns: Indices, costs: Array) -> bool:
        """Whether `values` is now an optimum under new costs on some columns. If not, the tableau is of no more use."""
        cost, reduced = self._cost, self._table[:, -1]
        cost[columns] = costs
        np.add(np.einsum("ji,i", self._table, cost[self._basic]), cost[self._moving] * self._directions, reduced)
        for moves in range(2 * len(cost)):  # more would be a cycle
            reduced[-1] = 0
            line = int(reduced.argmin())
            if reduced.item(line) >= -_TOLERANCE:
                return not moves or self._read_values()
            if not self._move(line):
                break
        return False

    def _move(self, line: int) -> bool:
        """Move a nonbasic variable until it or a basic one meets a bound. False if none does, or the pivot is tiny."""
        table, limits = self._table, self._limits
        changes, values = table[line], table[-1]
        entering, direction = self._moving.item(line), self._directions.item(line)
        low, high = self._lower.item(entering), self._upper.item(entering)
        rates = changes / (limits - values)  # the inverse of the step to each limit
        side, place = divmod(first := int(rates.argmax()), len(values))
        if not rates.item(first) > 1 / (high - low):
            if high - low == inf:
                return False
            values += (high - low) * changes
            changes *= -1
            self._directions[line], self._point[entering] = -direction, high if direction > 0 else low
            return True
        pivot, leaving = changes.item(place), self._basic.item(place)
        if abs(pivot) < _SMALLEST_PIVOT:
            return False
        bounds = self._lower.item(leaving), self._upper.item(leaving)
        away = 0.0 if bounds[0] == bounds[1] else -1.0 if side else 1.0
        across, down = changes.copy(), (column := table[:, place]).copy()
        across[place], down[line], down[-1] = direction, -away, down.item(-1) - bounds[side]
        changes.fill(0)
        column.fill(0)
        values[place] = low if direction > 0 else high
        dgemm(-1 / pivot, across, down, 1.0, table.T, 0, 1, 1)  # table −= down ⊗ across / pivot, in place
        self._basic[place], self._moving[line] = entering, leaving
        self._directions[line], self._point[leaving] = away, bounds[side]
        limits[0, place], limits[1, place] = low - _SLACK, high + _SLACK
        return True

    def _read_values(self) -> bool:
        values = self._table[-1]
        values[abs(values) < 1e-13] = 0  # round-off
        self._point[self._basic] = values
        self.values = self._point[: len(self.values)].copy()
        return self._is_accurate()

    def _is_accurate(self) -> bool:
        """Whether the values keep their bounds, and they and every line still satisfy the program's own rows.

        One random combination of the lines tests them all (Freivalds's check).
        """
        table, weights, point = self._table, _weights(len(self._table)), self._point.copy()
        point[self._moving] += weights * self._directions
        point[self._basic] = weights.dot(table)
        residuals = abs(np.bincount(self._rows, self._entries * point[self._columns], 1))
        outside = (self._limits[0] - table[-1]) * (self._limits[1] - table[-1])
        return bool(residuals[residuals.argmax()] <= _TOLERANCE and outside[outside.argmax()] < 0)  # faster than max


@cache
def _weights(lines: int) -> Array:
    return np.append(np.random.default_rng(0).uniform(1, 4, lines - 1), 1)
