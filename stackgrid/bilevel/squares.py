"""Quadratic terms in the single-level model, as sums of squares that a MILP can bound.

Each square `u²` gets a column `w`. Where the leader gains from a small `w`, tangents hold it up: `w ≥ 2·a·u − a²` at
each of a set of points `a`. Where it gains from a large one, as under a cap on a quadratic follower's cost, the chords
between those points hold it down, with a binary for each. Both are relaxations, so every bound is valid, and both are
exact at the points. The search adds a point wherever an answer exploits the difference.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.problem import OBJECTIVE
from stackgrid.optim.matrices import (
    Mask,
    Matrix,
    diagonal,
    entry_rows,
    fingerprints,
    largest,
    span,
    widened,
)
from stackgrid.optim.program import LPBuilder, Program, SolverError, factor_squares
from stackgrid.optim.solver import PRECISE, Solution, Solver

_EXACT = 4e-9  # the error that a square of size 1 may keep: just above the LPs' tolerance
_FIRST_TANGENTS = 9
_AROUND = 0.5 ** np.arange(2, 9)  # distances of further tangents from an incumbent, as shares of the square's size
_MOST_CUTS, _MOST_LINEARISATIONS = 200, 30
_FARTHEST = 1e6


@dataclass(frozen=True)
class Squares:
    """The column `values[k]` stands for the square of the column `roots[k]`, and is exact at `points[k]`.

    It has chords where `concave`, and else tangents. A root may have a column of each kind.
    """

    roots: Indices
    values: Indices
    concave: Mask
    points: list[Array]

    def relax(self, program: Program) -> Program:
        """`program` with the tangents and chords. The chords' columns come last."""
        if not len(self.roots):
            return program
        convex = np.flatnonzero(~self.concave)
        of = np.repeat(convex, [len(self.points[k]) for k in convex])
        at = np.concatenate([[], *(self.points[k] for k in convex)])
        unit = sparse.eye_array(len(program.cost), format="csr")
        program = program.with_rows(unit[self.values[of]] - diagonal(2 * at) @ unit[self.roots[of]], -(at**2), np.inf)
        return self._with_chords(program) if self.concave.any() else program

    def _with_chords(self, program: Program) -> Program:
        builder, binaries = LPBuilder(), []
        builder.include(program)
        for k in np.flatnonzero(self.concave):
            root, value, points = self.roots[k], self.values[k], self.points[k]
            for twin in self.values[(self.roots == root) & ~self.concave]:  # overstating the square then has a price
                builder.row(0, np.inf, {twin: 1, value: -1})
            # The incremental model: a segment is entered only once the one before it is full.
            total = builder.row(points[0], points[0], {root: 1})
            chord = builder.row(-np.inf, points[0] ** 2, {value: 1})
            pieces = zip(np.diff(points), np.diff(points**2), strict=True)
            shares = [builder.column(0, 0, 1, {total: -run, chord: -rise}) for run, rise in pieces]
            for before, after in pairwise(shares):
                binaries.append(full := builder.column(0, 0, 1, {}))
                builder.row(0, np.inf, {before: 1, full: -1})
                builder.row(0, np.inf, {full: 1, after: -1})
        relaxed = builder.program()
        integer = np.isin(np.arange(len(relaxed.cost)), np.r_[np.flatnonzero(program.integer), binaries])
        return replace(relaxed, integer=integer, offset=program.offset)

    def refine(self, program: Program, values: Array) -> bool:
        """Add a point to each square whose error helps `values` in the objective or a row. False if none does."""
        true, errors = self._corrected(values), self.errors(values)
        activity = program.matrix @ true
        broken = np.maximum(program.row_lower - activity, activity - program.row_upper) > _EXACT
        matters = (program.cost != 0) | (abs(program.matrix).T @ broken > 0)
        added = False
        for k in np.flatnonzero((errors > _EXACT) & matters[self.values]):
            root, points = values[self.roots[k]], self.points[k]
            distances = np.sort(abs(points - root))
            if distances[0] * distances[int(self.concave[k])] > _EXACT * max(root**2, 1):  # else it is round-off
                self.points[k], added = np.union1d(points, root), True
        return added

    def surround(self, values: Array) -> None:
        """Add tangents at growing distances from a good answer, near which the best ones are likely to lie."""
        for k in np.flatnonzero(~self.concave):
            root, points = values[self.roots[k]], self.points[k]
            steps = min(np.ptp(points), 4 * max(abs(root), 1)) * _AROUND
            near = np.r_[root - steps, root + steps]
            new = abs(near[:, None] - points).min(axis=1) > np.tile(steps, 2) / 2
            new &= (near > points[0]) & (near < points[-1])
            self.points[k] = np.union1d(points, near[new])

    def widen(self, program: Program) -> bool:
        """Add steeper tangents to the squares that have no bounds. False once that cannot help any more."""
        free = ~np.isfinite(program.upper - program.lower)[self.roots]
        short = [k for k in np.flatnonzero(free) if abs(self.points[k]).max() < _FARTHEST]
        for k in short:
            self.points[k] = np.union1d(self.points[k], 16 * abs(self.points[k]).max() * np.array([-1, 1]))
        return bool(short)

    def confirm_unbounded(self, program: Program) -> None:
        """Raise unless `program`, which is unbounded under the tangents, is so along a ray that changes no square."""
        limit = np.where(np.isin(np.arange(len(program.cost)), self.roots), _FARTHEST, np.inf)
        lower, upper = np.clip(program.lower, -limit, limit), np.clip(program.upper, -limit, limit)
        if Solver(self.relax(replace(program, lower=lower, upper=upper))).solve().status != "unbounded":
            raise SolverError("no tangent bounds a quadratic term. Give its variables finite bounds")

    def solve(self, program: Program, start: Array) -> Solution | None:
        """A feasible point of a continuous `program` with its true squares, or None where none is found.

        Without concave squares it is the optimum. Those are replaced by their tangents at `start`, and then at each
        answer in turn, which never leaves the feasible set (the convex-concave procedure).
        """
        convex = ~self.concave
        points = list(compress(self.points, convex))
        below = Squares(self.roots[convex], self.values[convex], self.concave[convex], points).relax(program)
        best, values = None, start
        for _ in range(_MOST_LINEARISATIONS if self.concave.any() else 1):
            solver = Solver(below, **PRECISE)
            self._add_tangents(solver, self.concave, values, above=True)
            found = self._cut_until_exact(solver)
            if found is None or (best and found.objective > best.objective - _EXACT):
                break
            best, values = found, found.values
        if best is None:
            return None
        values = self._corrected(values)
        objective = float(program.cost @ values + program.offset)
        return Solution("optimal", objective, objective, values)

    def _cut_until_exact(self, solver: Solver) -> Solution | None:
        """Kelley's cutting planes. The two tangents next to the answer are kept, as they alone prove it."""
        tried = []
        for _ in range(_MOST_CUTS):
            if (found := solver.solve()).status != "optimal":
                return None
            if not (loose := ~self.concave & (self.errors(found.values) > _EXACT)).any():
                break
            tried.append(np.where(loose, found.values[self.roots], np.nan))
            self._add_tangents(solver, loose, found.values)
        else:
            return None
        for k, points in enumerate(np.transpose(tried)):
            root = found.values[self.roots[k]]
            nearest = np.r_[np.sort(points[points <= root])[-1:], np.sort(points[points > root])[:1]]
            self.points[k] = np.union1d(self.points[k], nearest)
        return found

    def _add_tangents(self, solver: Solver, chosen: Mask, values: Array, above: bool = False) -> None:
        """Keep each chosen square's column above its tangent at `values`, or with `above` the tangent above it."""
        points = values[self.roots[chosen]]
        limits = (-np.inf, -(points**2)) if above else (-(points**2), np.inf)
        entries = np.c_[np.eye(len(points)), np.diag(-2 * points)]
        solver.add_rows(entries, np.r_[self.values[chosen], self.roots[chosen]], *limits)

    def _corrected(self, values: Array) -> Array:
        true = values.copy()
        true[self.values] = values[self.roots] ** 2
        return true

    def errors(self, values: Array) -> Array:
        """How far each column is from its square in the leader's favour, as a share of the square or of 1."""
        true = values[self.roots] ** 2
        return np.asarray(np.where(self.concave, -1, 1) * (true - values[self.values]) / np.maximum(true, 1))


NO_SQUARES = Squares(np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32), np.empty(0, dtype=bool), [])


def direction(program: Program, row: int) -> int:
    """1 where the leader gains from a small value of a row, −1 where from a large one, and 0 if it has two limits."""
    if row == OBJECTIVE:
        return 1
    return int(np.isfinite(program.row_upper[row])) - int(np.isfinite(program.row_lower[row]))


def separate(program: Program, products: dict[int, Matrix]) -> tuple[Program, Squares] | None:
    """`program` with columns for the squares that make up `products`, and those squares.

    None where the products are no such sums, or a square that needs chords has no bounds.
    """
    width, height = len(program.cost), len(program.row_lower)
    roots: dict[bytes, tuple[int, Matrix]] = {}
    places: dict[tuple[int, bool], int] = {}
    entries = []
    for row, product in products.items():
        for sign, factor in _signed_factors(product):
            if factor is None or not (side := direction(program, row)):
                return None
            sizes = largest(entry_rows(factor), factor.data, factor.shape[0])
            factor = widened((diagonal(1 / sizes) @ factor).sorted_indices(), width)
            for at, key in enumerate(fingerprints(factor)):
                if key not in roots:
                    roots[key] = len(roots), factor[[at]]
                place = places.setdefault((roots[key][0], sign != side), len(places))
                entries.append((sign * sizes[at] ** 2, row % (height + 1), place))
    matrix = sparse.vstack([terms for _, terms in roots.values()], format="csr")
    root_of, concave = map(np.array, zip(*places, strict=True))
    lower, upper = span(matrix, program.lower, program.upper)
    if not np.isfinite(upper - lower)[root_of[concave]].all():
        return None

    weights, rows, columns = zip(*entries, strict=True)
    terms = sparse.csr_array((weights, (rows, columns)), shape=(height + 1, len(places)))
    program = program.with_columns(np.zeros(len(roots)), lower, upper)
    program = program.with_columns(terms[[OBJECTIVE]].toarray()[0], 0, np.inf, terms[:height])
    program = program.with_rows(sparse.hstack([matrix, -sparse.eye_array(len(roots))]), 0, 0)
    points = [_first_points(*square) for square in zip(lower[root_of], upper[root_of], concave, strict=True)]
    values = width + len(roots) + np.arange(len(places), dtype=np.int32)
    return program, Squares((width + root_of).astype(np.int32), values, concave, points)


def _signed_factors(product: Matrix) -> Iterator[tuple[int, Matrix | None]]:
    """`F` and then `G`, where `z·product·z = ‖F·z‖² − ‖G·z‖²` and they share no column. None stands for no such one."""
    signs = np.where(product.diagonal() < 0, -1, 1)
    form = sparse.csr_array(product + product.T) / 2
    if (signs[entry_rows(form)] != signs[form.indices]).any():
        yield 1, None
    for sign in (1, -1):
        if (part := sign * diagonal(signs == sign) @ form).nnz:
            yield sign, factor_squares(part)


def _first_points(lower: float, upper: float, concave: bool) -> Array:
    if concave:
        return np.unique([lower, upper])
    centre = np.clip(0, lower, upper)  # the columns are scaled, so a wide range says little about the answer
    low, high = max(lower, centre - 8), min(upper, centre + 8)
    return np.unique(np.linspace(low, high, _FIRST_TANGENTS))
