"""Elastic and lexicographic solves: which limits must give way, and objectives that are minimised in turn.

HiGHS's irreducible infeasible subset is one conflict: it names one hour of several, gives no size, and finds nothing
where only binaries conflict. Its lexicographic solve takes no squares, and holds each optimum by a row with a
tolerance, which later objectives use up; holding the optimal face instead is exact.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import brentq

from stackgrid.arrays import Array, Indices
from stackgrid.optim.matrices import Mask
from stackgrid.optim.program import Program, SolverError, uncertified
from stackgrid.optim.scaling import scaled, sizes_if_large
from stackgrid.optim.solver import PRECISE, Clock, Solution, Solver

_NOISE = 1e-9
_NUDGE = 1e-4  # of the largest excess
_TIGHT = {"primal_feasibility_tolerance": 1e-9, "mip_feasibility_tolerance": 1e-9, "mip_rel_gap": 1e-3}


def with_slack(program: Program, rows: ArrayLike, penalty: ArrayLike = 1.0, signs: Sequence[int] = (1, -1)) -> Program:
    """The elastic relaxation: for each of `signs` and `rows`, a last column that lets the row give way at `penalty`."""
    places = np.tile(np.asarray(rows, dtype=np.int32), len(signs))
    entries = np.repeat(signs, np.size(rows)).astype(float), (places, np.arange(len(places)))
    slack = sparse.csr_array(entries, shape=(len(program.row_lower), len(places)))
    return program.with_columns(np.tile(np.full(np.size(rows), penalty), len(signs)), 0.0, np.inf, slack)


def with_targets(program: Program, columns: Indices, targets: ArrayLike, penalty: ArrayLike = 1.0) -> Program:
    """The program with last rows that hold `columns` at `targets`, or else cost `penalty` for each unit of distance."""
    held = program.with_rows(sparse.eye_array(len(program.cost), format="csr")[columns], targets, targets)
    return with_slack(held, len(program.row_lower) + np.arange(len(columns)), penalty)


@dataclass(frozen=True)
class Side:
    """The upper or lower side of a row, or of a column's bounds. Lower ranks give way first."""

    index: int
    is_row: bool
    upper: bool
    rank: int
    group: Hashable
    """The same for the sides that are one limit in different steps."""


@dataclass(frozen=True)
class Conflict:
    """Both arrays have an entry for each side."""

    excess: Array
    """How far the closest point violates it. A group's largest excess is as small as it can be."""
    weight: Array
    """Above zero where it takes part in the conflict: its dual, or 1 where it is violated."""
    least: bool
    """False where time ran out, so that a smaller excess may do."""


def find_conflict(program: Program, sides: Sequence[Side], seconds: float) -> Conflict | None:
    """Let the ranks give way one after another until there is a point. None if none is found in time."""
    elastic, ranks = _Elastic(program, sides, seconds), np.array([side.rank for side in sides])
    for rank in np.unique(ranks):
        soft, nothing = ranks == rank, np.zeros(len(sides), dtype=bool)
        relaxed = elastic.relaxed(soft, ranks < rank)
        closest = elastic.solve(relaxed)
        if closest.status == "infeasible":
            continue
        if len(closest.values) and rank > ranks.min():  # this rank alone may be enough
            alone = elastic.solve(stricter := elastic.relaxed(soft, nothing))
            relaxed, closest = (stricter, alone) if len(alone.values) else (relaxed, closest)
        return elastic.conflict(relaxed, closest) if _NOISE < closest.objective < np.inf else None
    return None


class _Elastic:
    """The program with a last row and a last column for each side: `±activity − excess ≤ ±bound`."""

    def __init__(self, program: Program, sides: Sequence[Side], seconds: float) -> None:
        self.sides, self._clock = sides, Clock(seconds)
        (rows, columns), count = program.matrix.shape, len(sides)
        places = np.array([side.index + rows * (not side.is_row) for side in sides], dtype=int)
        upper = np.array([side.upper for side in sides], dtype=bool)
        low, high = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
        bounds = np.where(upper, high[places], -low[places])
        low[places[~upper]], high[places[upper]] = -np.inf, np.inf
        activity = sparse.vstack([program.matrix, sparse.eye_array(columns)], format="csr")[places]
        signed = sparse.diags_array(np.where(upper, 1.0, -1.0)) @ activity
        self._rows, self._excess = slice(rows, rows + count), slice(columns, columns + count)
        limits = {"row_lower": low[:rows], "row_upper": high[:rows], "lower": low[rows:], "upper": high[rows:]}
        freed = replace(program.with_objective(np.zeros(columns)), **limits).with_rows(signed, -np.inf, bounds)
        self._program = with_slack(freed, rows + np.arange(count), signs=[-1])

    def relaxed(self, soft: Mask, free: Mask) -> Program:
        """Minimise the excess over the `soft` sides, without the `free` ones."""
        cost, upper = self._program.cost.copy(), self._program.upper.copy()
        cost[self._excess], upper[self._excess] = soft, np.where(soft | free, np.inf, 0)
        return replace(self._program, cost=cost, upper=upper)

    def solve(self, program: Program) -> Solution:
        return Solver(program, **_TIGHT).solve(self._clock.left / 2)

    def conflict(self, relaxed: Program, closest: Solution) -> Conflict:
        excess = (relaxed.cost * closest.values)[self._excess]
        excess[excess < 1e-7 * excess.max()] = 0
        weight = np.maximum(self._duals(relaxed, closest.values, _NUDGE * excess.max()), excess > 0)
        flattest = self._flatten(relaxed, excess)
        if _NOISE < flattest.objective < np.inf:
            excess = (relaxed.cost * flattest.values[: len(relaxed.cost)])[self._excess]
        return Conflict(excess, weight, closest.status == flattest.status == "optimal")

    def _duals(self, relaxed: Program, values: Array, nudge: float) -> Array:
        """Each side's dual with the integers fixed. Sides are eased by `nudge`, so that a degenerate one gets none."""
        row_upper = relaxed.row_upper.copy()
        row_upper[self._rows] += [nudge * (1 + side.is_row) for side in self.sides]  # a bound before a row like it
        solver = Solver(replace(relaxed.with_integers_at(values), row_upper=row_upper))
        if solver.solve(self._clock.left).status != "optimal":
            return np.zeros(len(self.sides))
        duals = np.abs(solver.duals()[self._rows])
        return np.where(duals > 1e-6, duals, 0)

    def _flatten(self, relaxed: Program, excess: Array) -> Solution:
        """Minimise the sum of each violated group's largest excess, which storage can spread over many steps."""
        violated = dict.fromkeys(side.group for side, size in zip(self.sides, excess, strict=True) if size)
        groups = {group: number for number, group in enumerate(violated)}
        peak_of = np.array([groups.get(side.group, -1) for side in self.sides])
        members: Indices = np.flatnonzero(peak_of >= 0).astype(np.int32)
        upper = relaxed.upper.copy()
        upper[self._excess][(relaxed.cost[self._excess] > 0) & (peak_of < 0)] = 0
        own = sparse.eye_array(len(upper), format="csr")[self._excess.start + members]
        peaks = sparse.eye_array(len(groups), format="csr")[peak_of[members]]
        flat = replace(relaxed, cost=np.zeros_like(upper), upper=upper).with_columns(np.ones(len(groups)), 0.0, np.inf)
        return self.solve(flat.with_rows(sparse.hstack([own, -peaks]), -np.inf, 0.0))


def optimal_face(program: Program, round_off: float, known: Array | None = None) -> Program:
    """A continuous program shrunk to its optima, as an LP: whatever has a dual beyond `round_off` stays where it is.

    Further rows hold the squared terms, which all optima share. One that is `known` saves a solve.
    """
    program, solver, optimum = _linear_at_optimum(program, known)
    if optimum.status != "optimal":
        raise SolverError(uncertified(f"a model that had an optimum has become {optimum.status}"))
    return _face(program, optimum.values, solver.duals(), round_off)


def _face(program: Program, values: Array, duals: Array, round_off: float) -> Program:
    held = np.abs(program.cost - program.matrix.T @ duals) > round_off
    return replace(
        program,
        lower=np.where(held, values, program.lower),
        upper=np.where(held, values, program.upper),
        row_lower=np.where(duals < -round_off, program.row_upper, program.row_lower),
        row_upper=np.where(duals > round_off, program.row_lower, program.row_upper),
    )


def _linear_at_optimum(program: Program, known: Array | None = None) -> tuple[Program, Solver, Solution]:
    """The linear program with the same optima, its solver and its solution."""
    if program.squares is None or known is None:
        optimum = (solver := Solver(program, **PRECISE)).solve()
        if program.squares is None or optimum.status != "optimal":
            return program, solver, optimum
        known = optimum.values
    for leeway in (0, 1e-9, 1e-7):  # the optimum carries round-off
        solver = Solver(linear := program.with_roots_at(known, leeway), **PRECISE)
        if (again := solver.solve()).status == "optimal":
            return linear, solver, again
    raise SolverError(uncertified("the optimum of a quadratic cost breaks a limit"))


def as_good_as(program: Program, values: Array) -> Program:
    """The linear program of the points that cost no more than `values`, and share its squared terms."""
    linear, cost = program.with_roots_at(values), program.cost / (np.abs(program.cost).max() or 1)
    return linear.with_rows(cost[None], -np.inf, (cost * values).sum() + 1e-12 * np.abs(cost * values).sum())


def minimise_in_turn(
    program: Program, objectives: Sequence[Array | Program], integer: bool = False, usual: float = 0
) -> Array | None:
    """The lexicographic minimum, or None if there is no point. Integers are relaxed unless `integer`.

    An objective is a cost for each column, or a program whose objective is taken, squares and all. A program whose
    `usual` values are large is scaled.
    """
    sizes, program = sizes_if_large(program, usual), program if integer else program.relaxed()
    parts = [(each.cost, each.squares) if isinstance(each, Program) else (each, None) for each in objectives]
    stages = [program.with_objective(np.r_[c, np.zeros(len(sizes) - len(c))], squares) for c, squares in parts]
    if (sizes == 1).all():
        values = _minimise_stages(stages)
    elif (values := _minimise_stages([scaled(stage, sizes)[0] for stage in stages])) is not None:
        values = program.snapped(values * sizes)
    if values is not None and (fault := program.breach(values)):
        raise SolverError(uncertified(fault))
    return values


def _minimise_stages(stages: Sequence[Program]) -> Array | None:
    """The lexicographic minimum of programs that differ only in their objectives."""
    left, solver, values = stages[0], None, None
    for stage in stages:
        if values is not None and not stage.cost.any() and stage.squares is None:
            continue
        left = left.with_objective(stage.cost, stage.squares)
        if stage.squares is not None:
            left, solver, _ = _linear_at_optimum(left)
        left = left.with_objective(left.cost / (np.abs(left.cost).max() or 1), left.squares)
        solver = solver or Solver(left, **PRECISE)
        solver.update(left)
        solution = solver.solve()
        if solution.status == "infeasible" and (values is None or left.integer.any()):
            break  # a MILP's tolerances can cut off its own last optimum, which then stands
        if solution.status != "optimal":
            raise SolverError(f"A schedule became {solution.status}. Give each grid a max_import and a max_export.")
        values = solution.values
        if left.integer.any():
            left, solver = as_good_as(left, values), None
        else:
            left = _face(left, values, solver.duals(), 1e-8)
    return values


def minimise_breach_first(
    program: Program, objectives: Sequence[Array | Program], rows: Indices, usual: float = 0
) -> Array | None:
    """As `minimise_in_turn`, where `rows` may be broken, by as little as possible."""
    elastic = with_slack(program.with_objective(np.zeros_like(program.cost)), rows)
    values = minimise_in_turn(elastic, [elastic, *objectives], usual=usual)
    return None if values is None else values[: len(program.cost)]


def lowest_within_budget(solve: Callable[[float], Solution], column: int, lowest: float, budget: float) -> Solution:
    """The cheapest solution at the lowest cap on `column` that costs no more than `budget`, or else nearest to it.

    `solve` gives the cheapest under a cap, of which `lowest` is the least that is feasible. The budget is met by
    root finding and not by a row, because the cost may be quadratic.
    """
    found: dict[float, Solution] = {}

    def overspent(cap: float) -> float:
        found[cap] = found.get(cap) or solve(cap + 1e-9 * max(abs(cap), 1e-3))
        return found[cap].objective - budget if found[cap].status == "optimal" else np.inf

    if 0 < overspent(lowest) < np.inf and overspent(np.inf) < 0:
        found[highest := float(found[np.inf].values[column])] = found[np.inf]
        if highest > lowest:
            brentq(overspent, lowest, highest, rtol=1e-9, disp=False)  # the least cost falls as the cap rises
    elif found[lowest].status != "optimal":
        overspent(np.inf)
    slack = 1e-8 * abs(budget) if budget < np.inf else 0
    return found[min(found, key=lambda cap: (found[cap].status != "optimal", max(overspent(cap) - slack, 0), cap))]
