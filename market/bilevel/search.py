"""Solve the single-level model, and trust no answer until its complementarity holds exactly.

A solver's answer only says which side of each pair is zero. Those zeros are then fixed and the rest is solved again.
If the objective does not survive that, the search branches on the pair that leaked, so no tolerance can fake a proof.
"""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
from numpy.typing import NDArray

from stackgrid.arrays import Array
from stackgrid.market.bilevel.clock import Clock
from stackgrid.market.bilevel.kkt import SingleLevel
from stackgrid.market.bilevel.matrices import Matrix
from stackgrid.market.bilevel.problem import OBJECTIVE
from stackgrid.market.bilevel.scip import solve_with_scip
from stackgrid.program import Program
from stackgrid.solver import Solution, Solver

GAP = 1e-6
OPEN, LOOSE, TIGHT = -1, 0, 1  # a pair is undecided, has no multiplier, or has no slack
Choices = NDArray[np.int8]

NOTHING = Solution("infeasible", np.inf, np.inf, np.empty(0))
OPTIONS = {}


def search(model: SingleLevel, clock: Clock, best: Solution = NOTHING) -> Solution:
    nodes = [(-np.inf, np.full(len(model.pairs.rows), OPEN, dtype=np.int8))]
    bounds = []
    while nodes and clock.left:
        inherited, choices = nodes.pop()
        if _closed(inherited, best):
            bounds.append(inherited)
            continue
        found = solve_node(model, choices, clock.left, best.values if len(best.values) else None)
        undecided = choices == OPEN
        if found.status == "unbounded" and not undecided.any():
            return found
        leaks = undecided.astype(float)
        if len(found.values):
            multipliers, slacks = found.values[model.pairs.columns], model.slacks(found.values)
            leaks *= np.maximum(multipliers, 0) * np.maximum(slacks, 0)
            exact = found
            if leaks.any():
                sides = np.where(undecided, multipliers > slacks, choices).astype(np.int8)
                exact = solve_node(model, sides, np.inf, integers=found.values)
            if exact.status == "unbounded":
                return exact
            best = min(best, exact, key=lambda solution: solution.objective)
        bound = max(found.bound, inherited)
        if found.status == "time_limit":
            nodes.append((bound, choices))
            break
        if _closed(bound, best) or not leaks.any():
            bounds.append(bound)
            continue
        for side in (LOOSE, TIGHT):
            nodes.append((bound, choices.copy()))
            nodes[-1][1][leaks.argmax()] = side
    bound = min([best.objective, *bounds, *(bound for bound, _ in nodes)])
    if not _closed(bound, best) and nodes:
        return replace(best, status="time_limit", bound=bound)
    return replace(best, status="optimal" if best.objective < np.inf else "infeasible", bound=bound)


def solve_node(
    model: SingleLevel, choices: Choices, time_limit: float, start: Array | None = None, integers: Array | None = None
) -> Solution:
    """Solve with the decided pairs fixed, and with the leader's integer variables held at `integers` if given."""
    program, pairs = model.program, model.pairs
    lower, upper, row_upper = program.lower.copy(), program.upper.copy(), program.row_upper.copy()
    if integers is not None:
        lower[program.integer] = upper[program.integer] = integers[program.integer].round()
    upper[pairs.columns[choices == LOOSE]] = 0
    row_upper[pairs.rows[choices == TIGHT]] = program.row_lower[pairs.rows[choices == TIGHT]]
    decided = (choices != OPEN) & (pairs.switches >= 0)
    lower[pairs.switches[decided]] = upper[pairs.switches[decided]] = choices[decided]
    program = replace(program, lower=lower, upper=upper, row_upper=row_upper, integer=program.integer & (lower < upper))

    bare = (choices == OPEN) & (pairs.switches < 0)
    bare &= bool(bare.any() and find_spec("pyscipopt") and _has_floor(program, model.products, time_limit))
    if model.products or bare.any():
        sets = list(zip(pairs.columns[bare].tolist(), pairs.rows[bare].tolist(), strict=True))
        return solve_with_scip(program, model.products, sets, gap=GAP / 2, time_limit=time_limit)
    solver = Solver(program, mip_rel_gap=GAP / 2, **OPTIONS)
    if start is not None and program.integer.any():
        solver.start_from(np.arange(len(start), dtype=np.int32), start)
    return solver.solve(time_limit)


def _has_floor(program: Program, products: dict[int, Matrix], time_limit: float) -> bool:
    """Whether the relaxation is bounded. Where it is not, SCIP's SOS1 branching calls unbounded problems optimal."""
    if OBJECTIVE in products:
        factors = np.r_[products[OBJECTIVE].nonzero()]
        if not np.isfinite(program.upper[factors] - program.lower[factors]).all():
            return False
    free = np.where(np.isin(np.arange(len(program.row_lower)), list(products)), np.inf, 0)
    limits = {"row_lower": program.row_lower - free, "row_upper": program.row_upper + free}
    relaxed = replace(program, integer=np.zeros_like(program.integer), **limits)
    return Solver(relaxed).solve(time_limit).status == "optimal"


def _closed(bound: float, best: Solution) -> bool:
    """Whether nothing above `bound` can beat `best`. Near zero the gap is absolute, in the scaled model's units."""
    return bound == np.inf or best.objective - bound <= GAP * max(min(abs(best.objective), abs(bound)), 1) < np.inf
