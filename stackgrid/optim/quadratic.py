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

from stackgrid.arrays import Array, Indices
from stackgrid.optim.matrices import Mask, Matrix, diagonal, entry_rows, largest, row_counts, span, widened
from stackgrid.optim.program import Program

_NEAR = np.outer([-1, 1], 100.0 ** np.arange(5)).ravel()  # where tangents lie around a point, in units of the nearest
_SPREAD = np.linspace(0, 1, 12)  # where the first tangents lie for a search over integers, within a square's range
_PROXIMAL = 1e-9


class QuadraticForm:
    """A program's matrix and its squares, each written `weight·y²`, for any costs and bounds.

    Building sparse matrices takes longer than solving a small program, so they are kept from one solve to the next.
    """

    def __init__(self, program: Program) -> None:
        self.matrix, self._squares = program.matrix, widened(program.squares, len(program.cost))
        sizes = largest(entry_rows(self._squares), self._squares.data, self._squares.shape[0])
        self.weights, self.y = sizes**2, diagonal(1 / sizes) @ self._squares
        self._with_pieces: tuple[int, Matrix] = 0, None
        self._method: tuple[bytes, _InteriorPoint] | None = None

    def with_pieces(self, each: int) -> Matrix:
        """The matrix with `each` further columns for a square, and a further row `y − Σ pieces`."""
        if self._with_pieces[0] != each:
            count = len(self.weights)
            pieces = sparse.csr_array((-np.ones(count * each), np.arange(count * each), each * np.arange(count + 1)))
            self._with_pieces = each, sparse.block_array([[self.matrix, None], [self.y, pieces]], format="csr")
        return self._with_pieces[1]

    def estimate_optimum(self, program: Program) -> Array:
        """The optimum of the continuous relaxation, unproven. Where none is found, any point within the bounds."""
        values: Array = np.clip(0.0, program.lower, program.upper)
        free = program.lower < program.upper
        if not free.any():
            return values
        equal = program.row_lower == program.row_upper
        limited = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
        key = free.tobytes() + equal.tobytes() + limited.tobytes()
        if self._method is None or self._method[0] != key:
            self._method = key, _InteriorPoint(self._squares[:, free], self.matrix[:, free], equal, limited & ~equal)
        method, activity = self._method[1], self.matrix @ values
        lower = np.append((program.row_lower - activity)[method.rows], (program.lower - values)[free])
        upper = np.append((program.row_upper - activity)[method.rows], (program.upper - values)[free])
        ends = abs(np.concatenate([program.lower, program.upper, program.row_lower, program.row_upper]))
        size = _typical(ends[np.isfinite(ends) & (ends > 1e-9)])
        unit = _cost_unit(program, np.clip(size, program.lower, program.upper))
        found = method.solve(2 * size / unit, program.gradient(values)[free] / unit, lower / size, upper / size)
        if found is not None:
            values[free] += size * found
        return values


class _InteriorPoint:
    """Minimises `cost·x + ½·curvature·‖squares·x‖²`, where the bounds limit the `rows` of `matrix·x`, and then `x`."""

    def __init__(self, squares: Matrix, matrix: Matrix, equal: Mask, ranged: Mask) -> None:
        equations, ranges = (np.flatnonzero(kind & (row_counts(matrix) > 0)) for kind in (equal, ranged))
        self.rows, self._starts = np.append(equations, ranges), np.cumsum([len(equations), len(ranges)])
        self._equations, self._ranges = sparse.csc_matrix(matrix[equations]), sparse.csc_matrix(matrix[ranges])
        self._limits = sparse.vstack([matrix[self.rows], sparse.eye_array(matrix.shape[1])], format="csr")
        self._hessian = sparse.csc_matrix(squares.T @ squares)
        self._curved, self._entries = self._hessian.tocoo(copy=True), self._limits.tocoo()

    def solve(self, curvature: float, cost: Array, lower: Array, upper: Array) -> Array | None:
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs, settings.eps_rel, settings.max_iter = 1e-10, 1e-11, 100
        settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-11, 1e-12
        self._hessian.data = curvature * self._curved.data
        (levels, low, least), (_, high, most) = np.split(lower, self._starts), np.split(upper, self._starts)
        solver.setup(self._hessian, cost, self._equations, levels, self._ranges, low, high, least, most)
        status, result = solver.solve(), solver.result
        x = np.array(result.x)
        if status not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED) or not abs(x).max() < 1e9:
            return None
        duals = np.concatenate([result.y, result.z_u - result.z_l, result.z_bu - result.z_bl])
        return self._polished(cost, lower, upper, x, duals)

    def _polished(self, cost: Array, lower: Array, upper: Array, x: Array, duals: Array) -> Array:
        """The solution of the KKT equations on the limits that bind at `x`, or `x` if that breaks another limit.

        Where a limit binds with a dual of zero, as at many equilibria, an interior point has only half of its digits.
        The equations may be singular, so they are solved by proximal steps.
        """
        activity, count = self._limits @ x, len(x)
        at_upper = upper - activity < duals
        active = at_upper | (activity - lower < -duals) | (lower == upper)
        shift = np.repeat([_PROXIMAL, -_PROXIMAL], [count, active.sum()])
        kkt = self._kkt_matrix(active, shift)
        try:
            factors = splu(kkt)
        except RuntimeError:  # singular to working precision
            return x
        target, point = np.append(-cost, np.where(at_upper, upper, lower)[active]), np.append(x, duals[active])
        for _ in range(3):
            point += factors.solve(target - kkt @ point + shift * point)
        activity = self._limits @ point[:count]
        holds = np.maximum(lower - activity, activity - upper) <= 1e-8 * (1 + abs(activity))
        return point[:count] if holds.all() else x

    def _kkt_matrix(self, active: Mask, shift: Array) -> Matrix:
        """`[[hessian, Aᵀ], [A, 0]]` for the `active` limits `A`, plus `shift` on its diagonal."""
        entries, curved, places = self._entries, self._curved, np.arange(len(shift))
        kept = active[entries.row]
        rows, columns = entries.shape[1] + active.cumsum()[entries.row[kept]] - 1, entries.col[kept]
        values = np.concatenate([self._hessian.data, entries.data[kept], entries.data[kept], shift])
        at = np.concatenate([curved.row, rows, columns, places]), np.concatenate([curved.col, columns, rows, places])
        return sparse.csc_array((values, at), shape=(len(shift), len(shift)))


class Tangents:
    """A piecewise linear lower bound on a program's squares: for each, the highest of its tangents."""

    def __init__(self, program: Program, form: QuadraticForm) -> None:
        """The first tangents lie around an estimate of the optimum."""
        self._program, self._form, near = program, form, form.estimate_optimum(program)
        self.unit = _cost_unit(program, near)
        """The unit of money of the `relaxation`."""
        size = max(float(abs(near).max(initial=0)), 1e-3)
        # The slopes on either side of a point differ by more than HiGHS's dual tolerance, so the LP stays on it.
        self._step = np.minimum(1e-8 * self.unit / form.weights, 1e-6 * size)[:, None]
        self._points = np.empty((len(form.weights), 0))
        self._centre = (form.y @ near)[:, None]
        if program.integer.any():
            least, most = (end[:, None] - self._centre for end in span(form.y, program.lower, program.upper))
            # In too wide a range, as another column's size may give, the squares would fall below HiGHS's tolerance.
            slight = 1e-3 * self.unit / form.weights[:, None]  # up to here, a square hardly adds to the cost
            reach = np.minimum(size, 2 * np.maximum(abs(self._centre).max(), slight))
            least, most = np.maximum(least, -reach), np.minimum(most, reach)
            self._range = np.where(most > least, most - least, reach)
            self._add_at(least + (most - least) * _SPREAD)
            self.add(near)
        else:
            self._add_at(self._step * _NEAR)  # the nearest two meet at the estimate

    def add(self, values: Array) -> None:
        """Add the tangents at a point."""
        self._add_at((self._form.y @ values)[:, None] - self._centre)

    def widen(self) -> None:
        """Add steeper tangents than any so far."""
        self._add_at(abs(self._points - self._centre).max(axis=1, keepdims=True) * np.array([-100.0, 100.0]))

    def relaxation(self) -> Program:
        """The program with the tangents in place of the squares. Its own rows and columns come first."""
        return self._as_rows() if self._program.integer.any() else self._as_columns()

    def _as_rows(self) -> Program:
        """A column `z` for each square, and a row `z ≥ 2·a·y − a²` for each tangent, in units of the range of `y`.

        Where a binary `u` switches `y` off, the row is the far tighter perspective cut `z ≥ 2·a·y − a²·u` (Frangioni
        and Gentile, Mathematical Programming, 2006).
        """
        program, form, ranges = self._program, self._form, self._range.ravel()
        points = np.sort(self._points) / self._range
        square, place = np.nonzero(np.diff(points, prepend=-np.inf) > 1e-9)
        a, width, rows = points[square, place], len(program.cost), np.arange(len(square))
        switch, alone = np.full(len(ranges), -1), row_counts(form.y) == 1
        switch[alone] = _switches(program)[form.y.indices[form.y.indptr[:-1][alone]]]
        switch = switch[square]
        on, shape = switch >= 0, (len(a), width + len(ranges))
        cuts = widened(diagonal(-2 * a / ranges[square]) @ form.y[square], shape[1])
        cuts += sparse.csr_array((np.ones(len(a)), (rows, width + square)), shape)
        cuts += sparse.csr_array((a[on] ** 2, (rows[on], switch[on])), shape)
        linear = program.with_objective(program.cost / self.unit, offset=program.offset / self.unit)
        linear = linear.with_columns(form.weights * ranges**2 / self.unit, 0.0, np.inf)
        return linear.with_rows(cuts, np.where(on, 0, -(a**2)), np.inf)

    def _as_columns(self) -> Program:
        """A column for each piece, at rising costs. As rows, two tangents close together would be all but parallel."""
        program, points, centre, weights = self._program, np.sort(self._points), self._centre, self._form.weights
        ends = np.hstack([centre - np.inf, (points[:, 1:] + points[:, :-1]) / 2, centre + np.inf])
        start, y = np.clip(centre, ends[:, :-1], ends[:, 1:]), centre.ravel()  # a piece is 0 nearest the centre
        return Program(
            np.append(program.cost, 2 * weights[:, None] * points) / self.unit,
            self._form.with_pieces(points.shape[1]),
            np.append(program.row_lower, y),
            np.append(program.row_upper, y),
            np.append(program.lower, ends[:, :-1] - start),
            np.append(program.upper, ends[:, 1:] - start),
            np.append(program.integer, np.zeros(points.size, dtype=bool)),
            (program.offset + float((weights * y**2).sum()) - self._shortfall(y)) / self.unit,
        )

    def are_tight_at(self, values: Array) -> bool:
        """Whether the tangents give the squares' own value at a point, to rounding error."""
        y, weights = self._form.y @ values, self._form.weights
        money = abs(self._program.cost * values).sum() + (weights * y**2).sum()
        return bool(self._shortfall(y) <= 1e-15 * money + 4 * (weights * self._step.ravel() ** 2).sum())

    def _shortfall(self, y: Array) -> float:
        return float((self._form.weights * ((self._points - y[:, None]) ** 2).min(axis=1)).sum())

    def _add_at(self, distances: Array) -> None:
        self._points = np.hstack([self._points, self._centre + distances])


def _switches(program: Program) -> Indices:
    """For each column, a binary that holds it at 0 while off, or −1: a row reads `Σ a·x ≤ b·u`, with `a, x ≥ 0`."""
    matrix, switches = program.matrix, np.full(len(program.cost), -1, dtype=np.int32)
    rows, columns, height = entry_rows(matrix), matrix.indices, matrix.shape[0]
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    for sign, side in ((1, program.row_upper), (-1, program.row_lower)):
        switching = (sign * matrix.data < 0) & binary[columns]
        switched = (sign * matrix.data > 0) & (program.lower[columns] >= 0)
        fits = (np.bincount(rows, switching, height) == 1) & (np.bincount(rows, ~switched, height) == 1) & (side == 0)
        held = switched & fits[rows]
        switches[columns[held]] = np.bincount(rows, switching * columns, height)[rows[held]]
    return switches


def rays(program: Program) -> Program:
    """The directions that never leave the program's limits and change no square. It is unbounded if one lowers cost."""
    cone = program.with_roots_at(np.zeros(len(program.cost))).relaxed()
    lower, upper = (np.where(np.isfinite(end), 0, np.sign(end)) for end in (cone.lower, cone.upper))
    row_lower, row_upper = (np.where(np.isfinite(end), 0, end) for end in (cone.row_lower, cone.row_upper))
    cone = replace(cone, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)
    return cone.with_objective(cone.cost / (abs(cone.cost).max() or 1))


def _cost_unit(program: Program, near: Array) -> float:
    """A typical cost per unit of a column, at the point `near`."""
    slopes = abs(program.cost) + abs(program.gradient(near) - program.cost)
    return _typical(slopes[slopes > 1e-9 * slopes.max()])


def _typical(sizes: Array) -> float:
    """The power of two nearest the median, or 1."""
    return float(np.exp2(np.log2(np.sort(sizes)[len(sizes) // 2]).round())) if len(sizes) else 1.0
