"""Scaling: a program's numbers brought near 1, so that tolerances mean the same for one home as for a million.

Sizes come from medians, which a huge limit that never binds does not move. They are powers of two, which lose no digit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.optim.matrices import Mask, Matrix, components, diagonal, entry_rows, widened
from stackgrid.optim.program import ABSOLUTE, RELATIVE, Program, SolverError, uncertified
from stackgrid.optim.solver import Clock, Solution, Solver

_NARROWEST = 64  # no column's size exceeds its own bounds by more than this factor
_LARGEST_ENTRY = 1024  # of a continuous column in a scaled row
_NEGLIGIBLE = 1e-12  # a limit this small is the rounding error of a substitution
_FAR = 1e3  # two limits that differ by this factor are not of one size
_EPSILON = 1e-5  # a limit this small stands for zero, if most are far larger
_ABOVE_USUAL = 8
_LARGE = 1e5  # the round-off of a few such terms is about 1e-10, a tenth of the precise tolerance


@dataclass(frozen=True)
class Scaling:
    """Columns are sized in groups, each by the `quantile` of its own limits.

    A row joins its columns in one group, unless its coefficients differ by more than the factor `spread`. Such a row
    converts between two scales, as `draw = count·exchange` does, and each side keeps its own.
    """

    quantile: float
    spread: float
    errs_large: bool = False

    def columns(self, program: Program) -> Array:
        """The size of each column. That of an integer column is 1."""
        matrix = abs(program.matrix @ diagonal(~program.integer))
        rows, (height, width) = entry_rows(matrix), matrix.shape
        joins = _greatest(rows, matrix.data, height) * _greatest(rows, 1 / matrix.data, height) <= self.spread
        inner = diagonal(joins) @ matrix
        sizes, row_sizes = _balanced(inner)
        row_groups, groups = components(inner)
        row_limits = np.where(joins, [program.row_lower, program.row_upper], 0) / row_sizes
        limits = abs(np.c_[np.array([program.lower, program.upper]) / sizes, row_limits])
        nil, labels = _as_good_as_zero(limits), np.tile(np.r_[groups, row_groups], 2)

        def levels(counted: Mask) -> Array:
            own = typical(labels, np.where(counted, limits, 0).ravel(), height + width, self.quantile, np.inf)
            return _coupled(program, matrix @ diagonal(sizes), ~joins, groups, own)

        level = levels(limits > nil)
        # A limit may be far smaller than the values, as a `max_export` beside no `max_import` is. What equations force
        # is not. Too small a size cuts answers off in silence, whereas too large a one fails the last check.
        if self.errs_large:
            equations = np.r_[program.lower, program.row_lower] == np.r_[program.upper, program.row_upper]
            forced = levels((limits > nil) & equations)
            level = np.where(np.isfinite(forced) & (forced > _FAR * level), forced, level)
        level = np.where(np.isfinite(level), level, 1)
        reach = np.maximum(abs(program.lower), abs(program.upper))
        cap = np.exp2(np.log2(np.where(reach > nil, _NARROWEST * reach, np.inf)).round())
        return np.where(program.integer, 1, np.minimum(sizes * level[groups], cap))


@dataclass(frozen=True)
class AsWritten(Scaling):
    """Leaves the columns in the model's own units."""

    quantile: float = 0
    spread: float = 0

    def columns(self, program: Program) -> Array:
        return np.ones(len(program.cost))


SCALINGS = (Scaling(0.5, 128, errs_large=True), Scaling(0.1, 8), AsWritten())
"""In the order in which they are tried."""


def scaled(program: Program, columns: Array, unit: float | None = None) -> tuple[Program, Array, float]:
    """The program over `x / columns` with its rows and its objective near 1, the rows' sizes, and that `unit`."""
    cost, squares = program.cost * columns, program.squares
    if squares is not None:
        squares = widened(squares, len(cost)) @ diagonal(columns)
    sizes = cost if squares is None else abs(cost) + squares.power(2).sum(axis=0)
    unit = unit or float(typical(np.zeros(len(cost), dtype=np.int32), sizes, 1)[0])
    program = program.with_objective(
        cost / unit, None if squares is None else squares / unit**0.5, program.offset / unit
    )
    matrix, lower, upper = program.matrix @ diagonal(columns), program.lower / columns, program.upper / columns
    program, rows = replace(program, matrix=matrix, lower=lower, upper=upper), row_sizes(matrix, program.integer)
    return divide_rows(program, rows), rows, unit


def row_sizes(matrix: Matrix, integer: Mask) -> Array:
    """Each row's median entry, raised where a few negligible entries would blow up the others."""
    rows, height = entry_rows(matrix), matrix.shape[0]
    largest = _greatest(rows, abs(matrix.data) * ~integer[matrix.indices], height)
    floor = typical(np.arange(height, dtype=np.int32), largest / _LARGEST_ENTRY, height, default=0)
    return np.asarray(np.maximum(typical(rows, matrix.data, height), floor))


def divide_rows(program: Program, sizes: Array) -> Program:
    lower, upper = program.row_lower / sizes, program.row_upper / sizes
    return replace(program, matrix=diagonal(1 / sizes) @ program.matrix, row_lower=lower, row_upper=upper)


def typical(labels: Indices, values: Array, count: int, quantile: float = 0.5, default: float = 1) -> Array:
    """The power of two nearest a quantile of the magnitudes under each label. Zeros and infinities do not count."""
    counted = np.isfinite(values) & (values != 0)
    labels, powers = labels[counted], np.log2(abs(values[counted]))
    ranked = np.r_[np.exp2(powers[np.lexsort((powers, labels))].round()), default]
    sizes = np.bincount(labels, minlength=count)
    return np.asarray(ranked[np.where(sizes > 0, np.cumsum(sizes) - sizes + ((sizes - 1) * quantile).astype(int), -1)])


def _as_good_as_zero(limits: Array) -> float:
    """The size up to which a limit stands for zero: round-off, or a user's epsilon. It must not size a column."""
    sizes = abs(limits[np.isfinite(limits) & (limits != 0)])
    return max(_NEGLIGIBLE, min(_EPSILON, float(np.quantile(sizes, 0.75)) / _FAR if len(sizes) else 0))


def _balanced(matrix: Matrix) -> tuple[Array, Array]:
    """Sizes of the columns and of the rows that bring the median entry of each near 1."""
    rows, (height, width) = entry_rows(matrix), matrix.shape
    columns = np.ones(width)
    for _ in range(3):
        sizes = typical(rows, matrix.data * columns[matrix.indices], height)
        columns = 1 / typical(matrix.indices, matrix.data / sizes[rows], width)
    return columns, sizes


def _coupled(program: Program, matrix: Matrix, coupling: Mask, groups: Indices, level: Array) -> Array:
    """Each group's level, corrected by the rows between groups. It is infinite for as long as nothing shows it.

    No term of an equation is much greater than all the others, whatever its own limits allow. And a group with no
    limit is as large as the terms beside it.
    """
    matrix = sparse.csr_array(matrix[coupling])
    rows, group, height = entry_rows(matrix), groups[matrix.indices], matrix.shape[0]
    ends = abs(np.array([program.row_lower, program.row_upper])[:, coupling])
    limit = np.where(np.isfinite(ends), ends, 0).max(axis=0)[rows]
    equation = (program.row_lower == program.row_upper)[coupling][rows]

    def beside(terms: Array) -> Array:
        """For each entry, the level at which it would equal the largest other term of its row."""
        top = _greatest(rows, terms, height)[rows]
        alone = (terms == top) & (np.bincount(rows, terms == top, height)[rows] == 1)
        others = np.where(alone, _greatest(rows, np.where(alone, 0, terms), height)[rows], top)
        return np.asarray(np.maximum(others, limit) / matrix.data)

    caps = np.where(equation, beside(matrix.data * level[group]), np.inf)
    level = np.minimum(level, typical(group, caps, len(level), default=np.inf))
    for _ in range(3):
        known = np.where(np.isfinite(level), level, 0)
        level = np.where(known > 0, level, typical(group, beside(matrix.data * known[group]), len(level), 0.5, np.inf))
    return level


def _greatest(labels: Indices, values: Array, count: int) -> Array:
    greatest = np.zeros(count)
    np.maximum.at(greatest, labels, values)
    return greatest


class ScaledSolver(Solver):
    """A solver that takes and gives values in the program's own units, while HiGHS counts each column in its size.

    `sizes` are those of the first columns, and any other has size 1. The objective counts in `unit`, by default that of
    a typical term. `program` returns what HiGHS holds.
    """

    def __init__(self, program: Program, sizes: Array, unit: float | None = None, **options: Any) -> None:
        self._sizes = np.r_[sizes, np.ones(len(program.cost) - len(sizes))]
        program, self._row_sizes, self._unit = scaled(program, self._sizes, unit)
        super().__init__(program, **options)

    def set_costs(self, columns: Indices, costs: Array) -> None:
        super().set_costs(columns, costs * self._sizes[columns] / self._unit)

    def set_objective(self, cost: Array, squares: Any = None, offset: float = 0.0) -> None:
        if squares is not None:
            squares = widened(squares.tocsr(), len(self._sizes)) @ diagonal(self._sizes / self._unit**0.5)
        super().set_objective(cost, squares, offset / self._unit)

    def set_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        super().set_bounds(columns, np.divide(lower, self._sizes[columns]), np.divide(upper, self._sizes[columns]))

    def set_row_bounds(self, rows: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        super().set_row_bounds(rows, np.divide(lower, self._row_sizes[rows]), np.divide(upper, self._row_sizes[rows]))

    def add_columns(
        self, entries: Array, rows: Indices, cost: ArrayLike, lower: ArrayLike, upper: ArrayLike
    ) -> Indices:
        self._sizes = np.r_[self._sizes, np.ones(len(entries))]
        return super().add_columns(entries / self._row_sizes[rows], rows, np.divide(cost, self._unit), lower, upper)

    def add_rows(self, entries: Array, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> Indices:
        """A new row is divided by its smallest entry, if that is above 1."""
        entries = entries * self._sizes[columns]
        smallest = np.min(abs(entries), axis=1, where=entries != 0, initial=np.inf)
        sizes = np.where(np.isfinite(smallest), smallest.clip(min=1), 1)
        self._row_sizes = np.r_[self._row_sizes, sizes]
        return super().add_rows(entries / sizes[:, None], columns, np.divide(lower, sizes), np.divide(upper, sizes))

    def delete_columns(self, columns: Indices) -> None:
        self._sizes = np.delete(self._sizes, columns)
        super().delete_columns(columns)

    def delete_rows(self, rows: Indices) -> None:
        self._row_sizes = np.delete(self._row_sizes, rows)
        super().delete_rows(rows)

    def start_from(self, columns: Indices, values: Array) -> None:
        super().start_from(columns, values / self._sizes[columns])

    def solve(self, time_limit: float | None = None) -> Solution:
        found = super().solve(time_limit)
        values = found.values * self._sizes[: len(found.values)]
        return Solution(found.status, self._unit * found.objective, self._unit * found.bound, values)

    def duals(self) -> Array:
        return super().duals() * self._unit / self._row_sizes


def sizes_if_large(program: Program, usual: float) -> Array:
    """The size of each column, or all ones where no term is so large that its round-off nears HiGHS's tolerance.

    No size is far above `usual`, the size of the values that matter. A limit that never binds may be of any size.
    """
    ones, most = np.ones(len(program.cost)), np.exp2(np.ceil(np.log2(max(_ABOVE_USUAL * usual, 1))))

    def is_large(sizes: Array) -> bool:
        return bool(np.r_[sizes, abs(program.matrix.data) * sizes[program.matrix.indices]].max(initial=0) > _LARGE)

    if not is_large(np.minimum(np.maximum(abs(program.lower), abs(program.upper)), most)):
        return ones  # which spares most programs the work of sizing
    sizes = SCALINGS[0].columns(program).clip(1, most)
    return sizes if is_large(sizes) else ones


def solver_in(sizes: Array, program: Program, unit: float | None = None, **options: Any) -> Solver:
    """A `ScaledSolver`, or a plain one if all `sizes` are 1 and the costs need no other unit."""
    if (sizes != 1).any() or (unit is None and _has_small_costs(program)):
        return ScaledSolver(program, sizes, unit, **options)
    return Solver(program, **options)


def _has_small_costs(program: Program) -> bool:
    """Whether they are so small that HiGHS's absolute tolerance of 1e-6 on a MILP's objective would matter."""
    return bool(0 < abs(program.cost).max(initial=0) < 1e-3)


def first_certified(
    solve: Callable[[Scaling], Solution], find_fault: Callable[[Solution], str | None], scalings: Sequence[Scaling]
) -> Solution:
    """The first solution that passes the last check, of those that `solve` gives under each of `scalings`.

    A point passes if `find_fault` finds none and it does not beat its own bound. A verdict of infeasibility has no
    point to check, so a second scaling must fail to find one.
    """
    faults, infeasible = [], None
    for scaling in scalings:
        try:
            found = solve(scaling)
            fault = None if found.objective == np.inf else _beats_bound(found) or find_fault(found)
        except SolverError as error:
            fault = str(error)
        if fault:
            faults.append(fault)
        elif found.status == "infeasible" and infeasible is None:
            infeasible = found
        elif infeasible and found.objective == np.inf:
            return infeasible
        elif not (faults and found.status == "time_limit" and found.objective == np.inf):
            return found
    if infeasible and not faults:
        return infeasible
    raise SolverError(uncertified(f"no scaling gave an answer that passes the last check. In the first, {faults[0]}"))


def solve_checked(program: Program, time_limit: float | None = None) -> Solution:
    """Solve once, under a scaling that gives an answer within the limits and at the cost that it claims."""
    clock = Clock(time_limit)

    def solve(scaling: Scaling) -> Solution:
        solver = Solver(program) if isinstance(scaling, AsWritten) else ScaledSolver(program, scaling.columns(program))
        found = solver.solve(clock.left)
        return replace(found, values=program.snapped(found.values)) if len(found.values) else found

    def find_fault(found: Solution) -> str | None:
        cost, slopes = program.objective(found.values), program.gradient(found.values)
        leeway = (abs(program.cost) + abs(slopes - program.cost)) @ (RELATIVE * abs(found.values) + ABSOLUTE)
        if len(found.values) and abs(cost - found.objective) > leeway + 1e-12 * abs(program.offset):
            return f"the answer costs {cost:g}, where the solver gives {found.objective:g}"
        return program.breach(found.values)

    sizes = SCALINGS[0].columns(program)
    plain = len(sizes) == 0 or (np.median(sizes) > 1e-2 and sizes.max() < 1e4)  # HiGHS's own scaling does for these
    plain &= not _has_small_costs(program)
    return first_certified(solve, find_fault, (SCALINGS[-1], *SCALINGS[:-1]) if plain else SCALINGS)


def _beats_bound(found: Solution) -> str | None:
    if found.objective >= found.bound - RELATIVE * abs(found.objective) - ABSOLUTE:
        return None
    return f"the answer ({found.objective:g}, minimised) is better than its own bound ({found.bound:g})"
