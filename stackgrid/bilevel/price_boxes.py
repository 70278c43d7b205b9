"""Spatial branch and bound on the prices, for problems in which a few prices drive many complementarity pairs.

A block's bill is a sum of terms `price × quantity`, and by strong duality it is also linear in the multipliers. Within
a box of prices and quantities, each term lies above its two McCormick planes. So the linear bill must reach their sum,
which caps the block's regret with no binary at all. In each box, LPs derive the bounds on the prices and quantities
again, against the best answer known, and the cap tends to zero as the box shrinks.

Boxes are slow where a tie runs diagonally through them, and there the MILP is fast. So the two take turns.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from heapq import heappop, heappush
from itertools import count

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.kkt import SingleLevel
from stackgrid.bilevel.problem import Problem
from stackgrid.bilevel.search import GAP, better, branch_and_bound, conclude, is_closed, sides_of, solve_exactly
from stackgrid.optim.matrices import Mask, Matrix, diagonal, span, widened
from stackgrid.optim.program import Program, SolverError
from stackgrid.optim.solver import LEAN_MILP, PRIMAL_SIMPLEX, Clock, Rounding, Solution, Solver, Watch

# The work of a turn is a count and no time, so that the answer does not depend on the machine.
_FIRST_BOXES, _FIRST_NODES, _GROWTH = 30, 1000, 5
_MARGIN = 2e-7  # for the LPs' own tolerance
_NO_REGRET, _NARROWEST = 1e-7, 1e-6


@dataclass(frozen=True)
class BillTerms:
    """The column `amounts[k]` stands for `prices[k] × quantities[k]`, in the block whose duality row is `rows[k]`."""

    prices: Indices
    quantities: Indices
    amounts: Indices
    rows: Indices
    composite: Mask
    """The terms of blocks with several columns. For the others, the planes are exact whatever the quantity's bounds."""


def with_bill_terms(problem: Problem, model: SingleLevel) -> tuple[SingleLevel, BillTerms]:
    """`model` with columns for each term of each bill, and for each block the row `bill ≥ Σ amounts`.

    Every block must be steady, and all prices the leader's.
    """
    program, followers = model.program, problem.followers
    blocks, entries = followers.blocks[1], followers.prices.tocoo()
    keys, term = np.unique(np.c_[blocks[entries.row], entries.col], axis=0, return_inverse=True)
    billed, block = np.unique(keys[:, 0], return_inverse=True)
    (height, width), terms = program.matrix.shape, len(keys)
    quantities = sparse.csr_array((entries.data, (term.ravel(), entries.row)), shape=(terms, width))
    sums = sparse.csr_array((np.ones(terms), (block, np.arange(terms))))
    program = program.with_columns(np.zeros(terms), *span(quantities, program.lower, program.upper))
    program = program.with_columns(np.zeros(terms), -np.inf, np.inf)
    program = program.with_rows(sparse.hstack([widened(model.bills[billed], width + terms), -sums]), 0, np.inf)
    program = program.with_rows(sparse.hstack([quantities, -sparse.eye_array(terms)]), 0, 0)
    quadratic = np.flatnonzero(np.isin(billed, blocks[followers.quadratic])).tolist()
    squares = {height + at: -diagonal(blocks == billed[at]) @ followers.hessian for at in quadratic}
    columns = (width + np.arange(terms)).astype(np.int32)
    composite = np.bincount(blocks)[keys[:, 0]] > 1
    found = BillTerms(keys[:, 1].astype(np.int32), columns, columns + terms, height + block, composite)
    return replace(model, program=program, products=model.products | squares), found


def search_prices(
    model: SingleLevel, terms: BillTerms, clock: Clock, best: Solution, floor: float, watch: Watch
) -> Solution:
    """The optimum, from boxes and the MILP in turn. `best` is an answer already known, and `floor` a bound."""
    tree, found, effort = BoxTree(model, terms, clock, floor), replace(best, bound=floor), 1
    while True:
        found = tree.search(found, effort * _FIRST_BOXES, watch)
        if found.status == "time_limit":
            found = branch_and_bound(model, clock, found, found.bound, effort * _FIRST_NODES, watch)
        if found.status != "time_limit" or not clock.left:
            return found
        effort *= _GROWTH


def _cutoff(best: Solution) -> float:
    """The objective that an answer must beat to matter."""
    return best.objective - GAP / 2 * max(abs(best.objective), 1) if best.objective < np.inf else np.inf


@dataclass(frozen=True)
class Box:
    """Bounds on every column of the model. Only those of the prices and the quantities ever change."""

    lower: Array
    upper: Array

    def split(self, column: int, near: float) -> list["Box"]:
        here, middle = np.arange(len(self.lower)) == column, (self.lower[column] + near + self.upper[column]) / 3
        return [
            Box(self.lower, np.where(here, middle, self.upper)),
            Box(np.where(here, middle, self.lower), self.upper),
        ]


class BoxTree:
    """The open boxes, which together hold every answer that beats the best known. The lowest bound goes first."""

    def __init__(self, model: SingleLevel, terms: BillTerms, clock: Clock, floor: float) -> None:
        self._model, self._terms, self._clock = model, terms, clock
        self._numbers, self._tried = count(), set[bytes]()
        self._open = [(floor, next(self._numbers), Box(model.program.lower, model.program.upper))]
        self._closed = np.inf
        """The lowest bound of the boxes that are done."""
        self._tightened = np.r_[np.unique(terms.prices), terms.quantities[terms.composite]].astype(np.int32)

    def search(self, best: Solution, boxes: int, watch: Watch) -> Solution:
        """The best answer and bound after at most this many further boxes."""
        floor = best.bound
        for _ in range(boxes):
            if not self._open or not self._clock.left or is_closed(max(self._open[0][0], floor), best):
                break
            bound, _, box = heappop(self._open)
            watch(best.objective, max(min(bound, self._closed), floor))
            try:
                best, bound, parts = self._visit(box, best, bound)
            except SolverError:  # the planes of a narrow box are nearly parallel, and the MILP can do without them
                plain = replace(self._model.program, lower=box.lower, upper=box.upper)
                best, bound, parts = self._solve(plain, box, best, bound)
            for part in parts:
                heappush(self._open, (bound, next(self._numbers), part))
            if not parts:
                self._closed = min(self._closed, bound)
        bound = min(self._closed, self._open[0][0] if self._open else np.inf)
        return conclude(best, max(bound, floor), finished=not self._open)

    def _visit(self, box: Box, best: Solution, bound: float) -> tuple[Solution, float, list[Box]]:
        """The best answer now known, the box's bound, and the boxes that it leaves open."""
        model = self._model
        cutoff = _cutoff(best)
        box, found = self._bound(box, cutoff)
        bound = min(max(bound, found.bound), cutoff)  # what tightening has cut away is no better than the cutoff
        if found.status == "time_limit" or bound >= cutoff:
            return best, bound, [box] if bound < cutoff else []
        values = found.values[: len(box.lower)]
        best = self._try(values, best)
        regrets = self._regrets(values) * (box.upper - box.lower > _NARROWEST)
        if model.squares.errors(values).clip(min=0).sum() > regrets.sum() and model.squares.refine(
            model.program, values
        ):
            return best, bound, [box]
        if regrets.max() > _NO_REGRET:
            return best, bound, box.split(price := int(regrets.argmax()), values[price])
        if is_closed(bound, best):
            return best, bound, []
        return self._solve(self._within(box), box, best, bound)

    def _solve(self, program: Program, box: Box, best: Solution, bound: float) -> tuple[Solution, float, list[Box]]:
        """The same, by the MILP of the box's `program`."""
        solved = branch_and_bound(replace(self._model, program=program), self._clock, floor=bound)
        return better(best, solved), min(solved.bound, _cutoff(best)), [box] if solved.status == "time_limit" else []

    def _bound(self, box: Box, cutoff: float) -> tuple[Box, Solution]:
        """The box without the parts that cannot beat `cutoff`, and the optimum of the relaxation over that."""
        program = self._model.squares.relax(self._within(box))
        solver = Solver(program.relaxed(), presolve="off")
        found = solver.solve(self._clock.left)
        if found.status != "optimal" or found.objective >= cutoff:
            return box, found
        columns = np.arange(len(program.cost), dtype=np.int32)
        limit = solver.add_rows(program.cost[None], columns, -np.inf, cutoff - program.offset)
        box = self._tighten(solver, box)
        planes, levels = self._planes(box)
        used = np.unique(planes.indices).astype(np.int32)
        solver.set_row_bounds(limit, -np.inf, np.inf)
        solver.add_rows(planes[:, used].toarray(), used, levels, np.inf)
        solver.set_bounds(self._tightened, box.lower[self._tightened], box.upper[self._tightened])
        solver.set_objective(program.cost, offset=program.offset)
        found = solver.solve(self._clock.left)
        if found.status != "optimal" or found.objective >= cutoff or not program.integer.any():
            return box, found
        values, fractional = Rounding(program).apply(found.values)
        if not len(fractional):
            return box, replace(found, values=values)
        program = self._model.squares.relax(self._within(box))
        return box, Solver(program, mip_rel_gap=GAP / 4, **LEAN_MILP).solve(self._clock.left)

    def _tighten(self, solver: Solver, box: Box) -> Box:
        """The least and the most of each price and quantity. An end that some LP has reached needs no LP of its own."""
        columns, signs = self._tightened, np.array([1.0, -1.0])
        ends = np.array([box.lower, -box.upper])
        waiting = np.tile((box.upper - box.lower)[columns] > _NARROWEST, (2, 1))
        solver.set_options(simplex_strategy=PRIMAL_SIMPLEX)
        for side, at in np.argwhere(waiting):
            if waiting[side, at]:
                solver.set_objective(signs[side] * (np.arange(len(box.lower)) == columns[at]))
                with suppress(SolverError):  # the bound then stays as it is
                    if (found := solver.solve(self._clock.left)).status == "optimal":
                        ends[side, columns[at]] = max(ends[side, columns[at]], found.objective - _MARGIN)
                        waiting &= np.outer(signs, found.values[columns]) > ends[:, columns] + _MARGIN
        solver.set_options(simplex_strategy=1)
        return Box(ends[0], -ends[1])

    def _within(self, box: Box) -> Program:
        return replace(self._model.program, lower=box.lower, upper=box.upper).with_rows(*self._planes(box), np.inf)

    def _planes(self, box: Box) -> tuple[Matrix, Array]:
        """`rows ≥ levels`: `amount ≥ p·quantity + q·price − p·q` at the lowest corner `(p, q)` and at the highest."""
        terms = self._terms
        p, q = (np.r_[box.lower[columns], box.upper[columns]] for columns in (terms.prices, terms.quantities))
        finite = np.isfinite(q)
        columns = np.tile(np.c_[terms.amounts, terms.quantities, terms.prices], (2, 1))[finite]
        entries = np.c_[np.ones(len(p)), -p, -q][finite]
        starts = np.arange(0, entries.size + 1, 3)
        rows = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(entries), len(box.lower)))
        return rows, -p[finite] * q[finite]

    def _regrets(self, values: Array) -> Array:
        """For each price's column, the regret that the planes of its terms let pass at `values`."""
        terms, matrix = self._terms, self._model.program.matrix
        errors = np.maximum(values[terms.prices] * values[terms.quantities] - values[terms.amounts], 0)
        totals = np.bincount(terms.rows, errors)[terms.rows]
        used = np.maximum(totals - (matrix @ values)[terms.rows], 0)  # a block's duality row may have slack
        return np.bincount(terms.prices, errors * used / np.where(totals > 0, totals, 1), len(values)).astype(float)

    def _try(self, values: Array, best: Solution) -> Solution:
        """The better of `best` and the exact answer whose pairs fall as at `values`."""
        model = self._model
        sides, points = sides_of(model, values), list(model.squares.points)
        if (key := sides.tobytes() + values[model.program.integer].round().tobytes()) in self._tried:
            return best
        self._tried.add(key)
        if (found := solve_exactly(model, sides, values)).objective < best.objective - GAP / 100:
            model.squares.surround(found.values)
            return found
        model.squares.points[:] = points  # tangents at a poor answer would only slow every later LP
        return best
