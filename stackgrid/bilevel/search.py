"""Solving the KKT model: a first incumbent, then branch and bound in the chosen solver.

No answer is trusted until its complementarity holds exactly.

An open pair with derived bounds `λ ≤ M` and `s ≤ S` gets a binary `b`, with `λ ≤ M·b` and `s ≤ S·(1 − b)`. One without
goes to SCIP as an SOS1 set. Where SCIP is absent or cannot be trusted, it is left out, and the search branches on it.
"""

from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.kkt import SingleLevel
from stackgrid.bilevel.problem import OBJECTIVE
from stackgrid.errors import require
from stackgrid.optim.backends import Backend, chosen_backend
from stackgrid.optim.matrices import Mask, Matrix, diagonal, widened
from stackgrid.optim.program import Program, SolverError
from stackgrid.optim.solver import PRIMAL_SIMPLEX, Clock, Solution, Solver, Watch

GAP = 1e-6
OPEN, LOOSE, TIGHT = -1, 0, 1  # a pair is undecided, has no multiplier, or has no slack
Choices = NDArray[np.int8]
NOTHING = Solution("infeasible", np.inf, np.inf, np.empty(0))
_LARGEST = 1e6  # a greater bound would drown the integrality tolerance, so its pair gets no binary
# With a good answer in hand, HiGHS's search for one is wasted, and so are the restarts that the answer sets off.
_PROVING = {
    "mip_heuristic_effort": 0.0,
    "mip_allow_restart": False,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
}


_LEAK = 1e-4  # a smaller product λ·s is branched on only once the squares are exact
_NEW = 1e-9  # an answer that gains less is the known one again

_PENALTIES = 0.03 * 1.8 ** np.arange(22)
REPEATS = 13
_SPREAD = 1.5  # of the logarithm of a random weight
_TURNS = 10  # at one penalty
_FINALISTS = 2
_SMALL = 1e-7


def solve_with_scip(
    program: Program,
    products: dict[int, Matrix],
    pairs: tuple[Indices, Matrix, Array],
    *,
    gap: float,
    time_limit: float,
) -> Solution:
    """Solve globally. `pairs` holds columns, rows and levels: a column is zero, or its row is at its level."""
    scip = require("pyscipopt", "scip", "A product of variables that strong duality cannot remove")
    model = scip.Model()
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": min(time_limit, 1e20), "numerics/feastol": 1e-7})
    kinds = np.where(program.integer, "I", "C").tolist()
    columns = [
        model.addVar(vtype=kind, lb=_finite(lower), ub=_finite(upper))
        for kind, lower, upper in zip(kinds, program.lower, program.upper, strict=True)
    ]

    def linear(matrix: Matrix, row: int) -> Any:
        entries = slice(*matrix.indptr[row : row + 2])
        terms = zip(matrix.indices[entries], matrix.data[entries].tolist(), strict=True)
        return scip.quicksum(value * columns[column] for column, value in terms)

    def square(row: int) -> Any:
        terms = products[row].todok().items() if row in products else ()
        return scip.quicksum(float(value) * columns[first] * columns[second] for (first, second), value in terms)

    for row, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        if np.isfinite([lower, upper]).any():
            model.addCons(scip.ExprCons(linear(program.matrix, row) + square(row), _finite(lower), _finite(upper)))
    multipliers, slacks, levels = pairs
    for row, (column, level) in enumerate(zip(multipliers, levels.tolist(), strict=True)):
        slack = model.addVar()
        model.addCons(linear(slacks, row) - slack == level)
        model.addConsSOS1([columns[column], slack])
    objective = model.addVar(lb=None, obj=1)  # SCIP's objective must be linear
    model.addCons(linear(sparse.csr_array([program.cost]), 0) + square(OBJECTIVE) + program.offset <= objective)
    _optimize(model)
    return _solution(model, columns, objective)


def _optimize(model: Any) -> None:
    try:
        model.optimize()
    except Exception as error:  # PySCIPOpt raises the bare class
        raise SolverError(f"SCIP failed ({error}). Give each variable in a product finite bounds.") from error


def _solution(model: Any, columns: list[Any], objective: Any) -> Solution:
    status = model.getStatus()
    if status == "inforunbd":
        model.freeTransform()
        model.setObjective(0 * objective)
        _optimize(model)
        if model.getStatus() == "timelimit":
            return Solution("time_limit", np.inf, -np.inf, np.empty(0))
        status = "unbounded" if model.getNSols() else "infeasible"
    if status in ("infeasible", "unbounded"):
        return Solution(status, np.inf, np.inf if status == "infeasible" else -np.inf, np.empty(0))
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status not in ("optimal", "gaplimit", "timelimit"):
        raise SolverError(
            f"SCIP ended with the status {status!r}. Look for values of very different sizes in the model."
        )
    bound = -np.inf if model.isInfinity(-model.getDualbound()) else model.getDualbound()
    if not model.getNSols():
        return Solution("time_limit", np.inf, bound, np.empty(0))
    values = np.array([model.getVal(column) for column in columns])
    return Solution("time_limit" if status == "timelimit" else "optimal", model.getObjVal(), bound, values)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def solve_node(
    model: SingleLevel,
    choices: Choices,
    clock: Clock,
    known: Solution = NOTHING,
    most_nodes: int | None = None,
    watch: Watch | None = None,
) -> Solution:
    """The optimum with the pairs decided as in `choices`. After `most_nodes` of a MILP, its time counts as up."""
    pairs, width = model.pairs, len(model.program.cost)
    binary = (choices == OPEN) & has_bounds(model)
    bare = (choices == OPEN) & ~binary
    program = model.squares.relax(node_program(model, choices, binary))
    bare &= bool(bare.any() and find_spec("pyscipopt") and _has_floor(model, clock))
    if model.products or bare.any():
        sets = pairs.columns[bare], pairs.rows[bare], pairs.levels[bare]
        found = solve_with_scip(program, model.products, sets, gap=GAP / 2, time_limit=clock.left)
    else:
        start = with_binaries(model, known.values, binary) if len(known.values) and program.integer.any() else None
        backend = chosen_backend() if watch else Backend()  # HiGHS completes answers, on one thread
        found = backend.solve(program, clock, GAP / 2, start, most_nodes, watch, **{} if start is None else _PROVING)
    if found.status == "unbounded" and model.squares.widen(model.program):
        return solve_node(model, choices, clock, known, most_nodes, watch)
    return replace(found, values=found.values[:width])


def with_binaries(model: SingleLevel, values: Array, binary: Mask) -> Array:
    """An answer's `values`, and then those of the binaries that `node_program` adds."""
    group = np.unique(model.pairs.groups[binary], return_inverse=True)[1]
    return np.append(values, np.bincount(group, np.subtract(*model.pairs.measure(values))[binary]) > 0)


def has_bounds(model: SingleLevel) -> Mask:
    """The pairs whose derived bounds are small enough for a binary."""
    return np.maximum(model.pairs.room, model.program.upper[model.pairs.columns]) < _LARGEST


def solve_exactly(model: SingleLevel, sides: Choices, values: Array) -> Solution:
    """The best answer with every pair decided and the integers as in `values`, with each square at its true value."""
    model = replace(model, program=model.program.with_integers_at(values))
    if len(model.squares.roots):
        return model.squares.solve(node_program(model, sides, sides == OPEN), values) or NOTHING
    return solve_node(model, sides, Clock(None))


def sides_of(model: SingleLevel, values: Array) -> Choices:
    """Decide each pair by which of its two members is nearer zero."""
    multipliers, slacks = model.pairs.measure(values)
    return (multipliers > slacks).astype(np.int8)


def relaxation(model: SingleLevel) -> Program:
    """The LP that is left without the pairs, the integers and the rows that hold products."""
    program = model.program
    free = np.where(np.isin(np.arange(len(program.row_lower)), list(model.products)), np.inf, 0)
    lower, upper = program.row_lower - free, program.row_upper + free
    return model.squares.relax(replace(program, row_lower=lower, row_upper=upper)).relaxed()


def node_program(model: SingleLevel, choices: Choices, binary: Mask) -> Program:
    """The model's program, and then rows for the `TIGHT` slacks, the `binary` pairs' multipliers, and their slacks."""
    program, pairs, tight = model.program, model.pairs, choices == TIGHT
    columns, room, upper = pairs.columns[binary], pairs.room[binary], program.upper.copy()
    upper[pairs.columns[choices == LOOSE]] = 0
    groups, group = np.unique(pairs.groups[binary], return_inverse=True)
    count, width, binaries = len(groups), len(program.cost), diagonal(np.ones(len(groups)))[group]
    rows = [
        widened(program.matrix, width + count),
        widened(pairs.rows[tight], width + count),
        sparse.hstack([diagonal(np.ones(width))[columns], diagonal(-upper[columns]) @ binaries]),
        sparse.hstack([widened(pairs.rows[binary], width), diagonal(room) @ binaries]),
    ]
    return Program(
        np.r_[program.cost, np.zeros(count)],
        sparse.vstack(rows, format="csr"),
        np.r_[program.row_lower, pairs.levels[tight], np.full(2 * len(room), -np.inf)],
        np.r_[program.row_upper, pairs.levels[tight], np.zeros(len(room)), pairs.levels[binary] + room],
        np.r_[program.lower, np.zeros(count)],
        np.r_[upper, np.ones(count)],
        np.r_[program.integer, np.ones(count, dtype=bool)],
        program.offset,
    )


def _has_floor(model: SingleLevel, clock: Clock) -> bool:
    """Whether the relaxation is bounded. Where it is not, SCIP's SOS1 branching calls unbounded problems optimal."""
    if OBJECTIVE in model.products:
        factors = np.r_[model.products[OBJECTIVE].nonzero()]
        if not np.isfinite(model.program.upper[factors] - model.program.lower[factors]).all():
            return False
    return Solver(relaxation(model)).solve(clock.left).status == "optimal"


# Solve the single-level model, and trust no answer until its complementarity holds exactly.
#
# A solver's answer only says which member of each pair is zero. Those zeros are then fixed, and the rest is solved
# again. If the objective does not survive that, the search branches on the pair that leaked, so no tolerance can fake a
# proof.


def branch_and_bound(
    model: SingleLevel,
    clock: Clock,
    best: Solution = NOTHING,
    floor: float = -np.inf,
    most_nodes: int | None = None,
    watch: Watch | None = None,
) -> Solution:
    """`best` is an answer already known, and `floor` a bound already proved."""
    nodes = [(floor, np.full(len(model.pairs.columns), OPEN, dtype=np.int8))]
    bounds: list[float] = []

    def watch_node(objective: float, bound: float, explored: float = 0.0) -> bool | None:
        others = min([np.inf, *bounds, *(bound for bound, _ in nodes)])
        objective = min(best.objective, objective if is_whole else np.inf)
        return watch(objective, min(others, max(bound, inherited)), explored) if watch else None

    is_whole = has_bounds(model).all() and not len(model.squares.roots)  # else the MILP's answers may not be answers
    while nodes and clock.left:
        inherited, choices = nodes.pop()
        if is_closed(inherited, best):
            bounds.append(inherited)
            continue
        found, undecided = solve_node(model, choices, clock, best, most_nodes, watch_node), choices == OPEN
        exact, leaks, refined = found if not undecided.any() else NOTHING, undecided.astype(float), False
        if len(found.values):
            leaks *= np.multiply(*model.pairs.measure(found.values))
            refined = model.squares.refine(model.program, found.values)
            exact = NOTHING if leaks.any() or refined else found
            if (exact is NOTHING or len(model.squares.roots)) and found.objective < best.objective - _NEW:
                fixed = solve_exactly(model, np.where(undecided, sides_of(model, found.values), choices), found.values)
                # A MILP's answer may gain from its tolerance, so an exact one that comes near it takes its place.
                if fixed.objective <= exact.objective + 20 * GAP * max(abs(found.objective), 1):
                    exact = fixed
                if len(exact.values) and exact.objective < best.objective:
                    model.squares.surround(exact.values)
        elif exact.status == "unbounded" and len(model.squares.roots):
            model.squares.confirm_unbounded(node_program(model, choices, undecided))
        if exact.status == "unbounded":
            return exact
        best, bound = better(best, exact), max(found.bound, inherited)
        if found.status == "time_limit":
            nodes.append((bound, choices))
            break
        if is_closed(bound, best) or not (leaks.any() or refined):
            bounds.append(bound)
            continue
        if refined and leaks.max(initial=0) < _LEAK:
            nodes.append((bound, choices))
            continue
        for side in (LOOSE, TIGHT):
            nodes.append((bound, choices.copy()))
            nodes[-1][1][leaks.argmax()] = side
    return conclude(best, min([np.inf, *bounds, *(bound for bound, _ in nodes)]), finished=not nodes)


def conclude(best: Solution, bound: float, finished: bool) -> Solution:
    """`best` with the status and the bound that a search has proved."""
    bound = min(bound, best.objective)
    if not (finished or is_closed(bound, best)):
        return replace(best, status="time_limit", bound=bound)
    return replace(best, status="optimal" if best.objective < np.inf else "infeasible", bound=bound)


def better(first: Solution, second: Solution) -> Solution:
    return first if first.objective <= second.objective else second


def is_closed(bound: float, best: Solution) -> bool:
    """Whether nothing above `bound` can beat `best`. Near zero the gap is absolute, in the scaled model's units."""
    return bound == np.inf or best.objective - bound <= GAP * max(min(abs(best.objective), abs(bound)), 1) < np.inf


# A good first answer, with which branch and bound has little left to do but prove it.
#
# The pairs leave the constraints and enter the objective as a penalty on the followers' regret `Σ λ·s`. With the
# multipliers held, that is linear in the slacks, and the other way round. So two LPs take turns while the penalty
# rises, until the regret is gone (Kleinert and Schmidt, INFORMS Journal on Computing, 2021). The method is local, so it
# is repeated with the pairs weighted at random.


def find_incumbent(
    model: SingleLevel, clock: Clock, held: Indices, values: Array, repeats: int = REPEATS
) -> tuple[Solution, float]:
    """An answer, if one is found, and a bound. One descent starts with the columns `held` at `values`.

    There are `repeats` others, or at least one in all.
    """
    if model.products or not clock.left:
        return NOTHING, -np.inf
    program, width = relaxation(model), len(model.program.cost)
    solver = Solver(program)
    relaxed = solver.solve(clock.left)
    if relaxed.status != "optimal":
        return NOTHING, relaxed.bound
    descending, starts, given = clock.share(0.4), [], None
    if len(held):
        solver.set_bounds(held, values, values)
        if (start := solver.solve(descending.left)).status == "optimal":
            starts.append((start.values[:width], model.pairs.stakes, _PENALTIES[_PENALTIES > 100]))
            given = _descend(model, solver, *starts[0], descending)  # once they are free, it may drift to a worse end
        solver.set_bounds(held, program.lower[held], program.upper[held])
    weightings = islice(_weightings(model.pairs.stakes), repeats if starts else max(repeats, 1))
    starts += [(relaxed.values[:width], stakes, _PENALTIES) for stakes in weightings]

    solver.set_options(simplex_strategy=PRIMAL_SIMPLEX)
    ends = [_descend(model, solver, *start, descending) for start in starts]
    by_cost = {round(float(model.program.cost @ end), 6): end for end in ends if end is not None}
    best = NOTHING
    # The descents ignore the leader's integers, so those from the given start may do better than they look.
    for end in [given, ends[0], *(by_cost[cost] for cost in sorted(by_cost)[:_FINALISTS])]:
        best = _finish(model, end, best, clock)
    if len(best.values):
        model.squares.surround(best.values)
    return best, relaxed.bound


class Descents:
    """Further descents, from points that a search passes, each under other weights."""

    def __init__(self, model: SingleLevel) -> None:
        self._model, self._weightings = model, _weightings(model.pairs.stakes)
        self._solver = Solver(relaxation(model), simplex_strategy=PRIMAL_SIMPLEX)

    def improve(self, best: Solution, values: Array, clock: Clock) -> Solution:
        """The better of `best` and the answer that a descent from `values` ends at."""
        start = values[: len(self._model.program.cost)], next(self._weightings), _PENALTIES[_PENALTIES > 0.5]
        return _finish(self._model, _descend(self._model, self._solver, *start, clock), best, clock)


def _finish(model: SingleLevel, end: Array | None, best: Solution, clock: Clock) -> Solution:
    """The better of `best` and the exact answer whose pairs fall as at the `end` of a descent."""
    if end is None or model.program.cost @ end + model.program.offset >= best.objective - _SMALL:
        return best
    found = solve_node(model, sides := sides_of(model, end), clock)
    if len(model.squares.roots):
        found = solve_exactly(model, sides, found.values) if len(found.values) else NOTHING
    return better(best, found)


def _weightings(stakes: Array) -> Iterator[Array]:
    yield stakes
    rng = np.random.default_rng(0)
    while True:
        yield stakes * rng.lognormal(0, _SPREAD, len(stakes))


def _descend(
    model: SingleLevel, solver: Solver, values: Array, stakes: Array, penalties: Array, clock: Clock
) -> Array | None:
    """A point with no regret, or None where the turns stall, an LP fails or time runs out."""
    pairs, cost = model.pairs, model.program.cost
    columns, across = np.arange(len(cost), dtype=np.int32), widened(pairs.rows, len(cost)).T.tocsr()
    held, turn = list(pairs.measure(values)), 0  # the multipliers and the slacks
    for penalty in penalties:
        last = np.inf
        for _ in range(_TURNS):
            penalised = cost + penalty * (across @ (stakes * held[0]))
            penalised[pairs.columns] += penalty * stakes * held[1]
            solver.set_costs(columns, penalised)
            try:
                if not clock.left or (found := solver.solve(clock.left)).status != "optimal":
                    return None
            except SolverError:  # no proof rests on a descent
                return None
            values = found.values[columns]
            now, turn = pairs.measure(values), 1 - turn
            held[turn] = now[turn]
            regret = stakes @ (now[0] * now[1])
            merit = cost @ values + penalty * regret
            if merit > last - _SMALL * abs(last):
                break
            last = merit
        if regret < _SMALL:
            return values
    return None
