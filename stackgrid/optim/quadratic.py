"""Convex quadratic programs: an estimate of the optimum, and tangent cuts below the cost that prove it.

`Solver` finds the optimum by an interior-point method (PIQP), and proves it with a linear program of tangents around
that point, which also gives a vertex and duals. HiGHS's own QP solver does not serve: it stalls on degenerate
dispatch models, never removes its regularisation, and takes no integers.
"""

from dataclasses import replace

import numpy as np
import piqp
from scipy import sparse
from scipy.sparse.linalg import splu

from stackgrid.arrays import Array
from stackgrid.optim.matrices import Matrix, entry_rows, largest, span, widened
from stackgrid.optim.program import Program

_NEAR = 100.0 ** np.arange(5)  # distances of the tangents on each side of a point, in units of the nearest
_WIDE = np.array([0.02, 0.06, 0.15, 0.3, 0.6, 1.0])  # further ones for a search over integers, in units of the range
_PROXIMAL = 1e-9


class Tangents:
    """A piecewise linear lower bound on a program's squares, each written `weight·y²`: the highest of its tangents.

    The pieces are columns with rising costs. As rows, two tangents close together would be all but parallel.
    """

    def __init__(self, program: Program, near: Array) -> None:
        """The first tangents lie around the point `near`."""
        squares = widened(program.squares, len(program.cost))
        rows = entry_rows(squares)
        sizes = largest(rows, squares.data, squares.shape[0])
        self._program, self._weights = program, sizes**2
        self._y = sparse.csr_array((squares.data / sizes[rows], squares.indices, squares.indptr), squares.shape)
        self.unit = cost_unit(program, near)
        """The unit of money of the `relaxation`."""
        size = max(float(abs(near).max(initial=0)), 1e-3)
        # The slopes on either side of a point differ by more than HiGHS's dual tolerance, so the LP stays on it.
        self._step = np.minimum(1e-8 * self.unit / self._weights, 1e-6 * size)[:, None]
        self._points = np.empty((len(sizes), 0))
        self.add_around(near)
        if program.integer.any():
            least, most = span(self._y, program.lower, program.upper)
            self._add_at(np.minimum(most - least, size)[:, None] * np.r_[-_WIDE, _WIDE])

    def add(self, values: Array) -> None:
        """Add the tangents at a point."""
        self._points = np.c_[self._points, self._y @ values]

    def add_around(self, values: Array) -> None:
        """Add tangents on both sides of a point. The nearest two meet at it."""
        self._centre = (self._y @ values)[:, None]
        self._add_at(self._step * np.r_[-_NEAR, _NEAR])

    def widen(self) -> None:
        """Add steeper tangents than any so far."""
        self._add_at(abs(self._points - self._centre).max(axis=1, keepdims=True) * np.array([-100.0, 100.0]))

    def relaxation(self) -> Program:
        """The program with the tangents in place of the squares. Its own rows and columns come first."""
        program, points, centre, weights = self._program, np.sort(self._points), self._centre, self._weights[:, None]
        ends = np.pad((points[:, 1:] + points[:, :-1]) / 2, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        start = np.clip(centre, ends[:, :-1], ends[:, 1:])  # each piece counts from its point nearest the centre
        (count, each), y = points.shape, centre.ravel()
        pieces = sparse.csr_array((-np.ones(points.size), np.arange(points.size), each * np.arange(count + 1)))
        constant = program.offset + float((self._weights * y**2).sum()) - self._shortfall(y)
        linear = program.with_objective(program.cost / self.unit, offset=constant / self.unit)
        slopes, lower, upper = 2 * weights * points / self.unit, ends[:, :-1] - start, ends[:, 1:] - start
        linear = linear.with_columns(slopes.ravel(), lower.ravel(), upper.ravel())
        return linear.with_rows(sparse.hstack([self._y, pieces], "csr"), y, y)

    def are_tight_at(self, values: Array) -> bool:
        """Whether the tangents give the squares' own value at a point, to rounding error."""
        y = self._y @ values
        money = (abs(self._program.cost * values)).sum() + (self._weights * y**2).sum()
        return bool(self._shortfall(y) <= 1e-15 * money + 4 * (self._weights * self._step.ravel() ** 2).sum())

    def _shortfall(self, y: Array) -> float:
        return float((self._weights * ((self._points - y[:, None]) ** 2).min(axis=1)).sum())

    def _add_at(self, distances: Array) -> None:
        self._points = np.c_[self._points, self._centre + distances]


def cost_unit(program: Program, near: Array) -> float:
    """The power of two nearest a typical cost per unit of a column, at the point `near`."""
    slopes = abs(program.cost) + abs(program.gradient(near) - program.cost)
    slopes = slopes[slopes > 1e-9 * slopes.max()]
    return float(np.exp2(np.log2(np.median(slopes)).round())) if len(slopes) else 1.0


def rays(program: Program) -> Program:
    """The directions that never leave the program's limits and change no square. It is unbounded if one lowers cost."""
    cone = program.with_roots_at(np.zeros(len(program.cost))).relaxed()
    lower, upper = (np.where(np.isfinite(end), 0, np.sign(end)) for end in (cone.lower, cone.upper))
    row_lower, row_upper = (np.where(np.isfinite(end), 0, end) for end in (cone.row_lower, cone.row_upper))
    cone = replace(cone, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)
    return cone.with_objective(cone.cost / (abs(cone.cost).max() or 1))


def estimate_optimum(program: Program) -> Array:
    """A point at the optimum of the continuous relaxation, unproven. Where none is found, any point within bounds."""
    values = np.clip(0.0, program.lower, program.upper)
    free = np.flatnonzero(program.lower < program.upper)
    if not len(free):
        return values
    ends = abs(np.r_[program.lower, program.upper, program.row_lower, program.row_upper])
    ends = ends[np.isfinite(ends) & (ends > 1e-9)]
    size = float(np.median(ends)) if len(ends) else 1.0
    unit = cost_unit(program, np.clip(size, program.lower, program.upper))
    # Over (x − values) / size, for the columns that are free, and the rows that hold one of them.
    squares, matrix = widened(program.squares, len(values))[:, free], program.matrix[:, free]
    rows, activity = np.flatnonzero(np.diff(matrix.indptr)), program.matrix @ values
    found = _interior_point(
        (2 * size / unit) * (squares.T @ squares),
        program.gradient(values)[free] / unit,
        matrix[rows],
        np.r_[(program.row_lower - activity)[rows], (program.lower - values)[free]] / size,
        np.r_[(program.row_upper - activity)[rows], (program.upper - values)[free]] / size,
    )
    if found is not None:
        values[free] += size * found
    return values


def _interior_point(hessian: Matrix, cost: Array, matrix: Matrix, lower: Array, upper: Array) -> Array | None:
    """The minimum of `cost·x + ½·x·hessian·x`, where `lower` and `upper` limit `matrix·x` and then `x`."""
    height = matrix.shape[0]
    equal = np.flatnonzero((lower == upper)[:height])
    ranged = np.flatnonzero(((lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))[:height])
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel, settings.max_iter = 1e-10, 1e-11, 100
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-11, 1e-12
    solver.setup(
        *(sparse.csc_matrix(hessian), cost, sparse.csc_matrix(matrix[equal]), lower[equal]),
        *(sparse.csc_matrix(matrix[ranged]), lower[ranged], upper[ranged], lower[height:], upper[height:]),
    )
    status, result = solver.solve(), solver.result
    x = np.array(result.x)
    if status not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED) or not abs(x).max() < 1e9:
        return None
    duals = np.zeros(len(lower))
    duals[equal], duals[ranged], duals[height:] = result.y, result.z_u - result.z_l, result.z_bu - result.z_bl
    limits = sparse.vstack([matrix, sparse.eye_array(len(x), format="csr")], "csr")
    return _polished(hessian, cost, limits, lower, upper, x, duals)


def _polished(
    hessian: Matrix, cost: Array, limits: Matrix, lower: Array, upper: Array, x: Array, duals: Array
) -> Array:
    """The solution of the KKT equations on the limits that bind at `x`, or `x` itself if that breaks another limit.

    Where a limit binds with a dual of zero, as at many equilibria, an interior point has only half of its digits.
    """
    activity = limits @ x
    at_upper = upper - activity < duals
    active = np.flatnonzero(at_upper | (activity - lower < -duals) | (lower == upper))
    kkt = sparse.block_array([[hessian, limits[active].T], [limits[active], None]], format="csc")
    target, point = np.r_[-cost, np.where(at_upper, upper, lower)[active]], np.r_[x, duals[active]]
    shift = sparse.diags_array(np.repeat([_PROXIMAL, -_PROXIMAL], [len(x), len(active)]), format="csc")
    try:
        factors = splu(kkt + shift)
    except RuntimeError:  # singular to working precision
        return x
    for _ in range(3):
        point += factors.solve(target - kkt @ point)
    activity = limits @ point[: len(x)]
    holds = np.maximum(lower - activity, activity - upper) <= 1e-8 * (1 + abs(activity))
    return point[: len(x)] if holds.all() else x
