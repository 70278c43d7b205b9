"""An exact solver for bilevel problems whose followers are LPs or convex QPs. It knows no electricity.

A solve passes through `problem`, `presolve`, `slack_bounds`, `multiplier_bounds`, `kkt`, `squares`, and then
`tightening` and `search`, or `price_boxes`. Its answer must pass the last check, which is here.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.multiplier_bounds import bound_prices, bound_quadratic_columns
from stackgrid.bilevel.presolve import merge_twins, reduce_problem, scale
from stackgrid.bilevel.price_boxes import search_prices, with_bill_terms
from stackgrid.bilevel.problem import OBJECTIVE, ParsedModel, Problem
from stackgrid.bilevel.search import REPEATS, branch_and_bound, find_incumbent
from stackgrid.bilevel.tightening import formulate, searches_best_first, tighten_and_search
from stackgrid.errors import InputError
from stackgrid.optim.backends import Backend, using
from stackgrid.optim.matrices import line_at, row_counts
from stackgrid.optim.program import ABSOLUTE, RELATIVE, Program
from stackgrid.optim.scaling import SCALINGS, Scaling, first_certified, solve_checked
from stackgrid.optim.solver import Clock, Solution, Status, Watch

_MOST_PAIRS = 30_000  # with more, branch and bound would spend a time limit, and much memory, on its first node
_MOST_PAIRS_IN_BOXES = 10_000  # a box takes two LPs of this size for each price of each block


@dataclass(frozen=True)
class BilevelResult:
    """`objective` is the leader's, or None where no answer is known. No answer is better than `bound`."""

    status: Status
    objective: float | None
    bound: float


def solve_bilevel(
    model: Any,
    followers: Iterable[Any],
    *,
    time_limit: float | None = None,
    solver: str = "highs",
    threads: int | None = None,
) -> BilevelResult:
    """Return the leader's optimum of a Pyomo model in which each follower answers with an optimum of its own.

    Among its optima, a follower takes the one that suits the leader. The answer is checked, and loaded into `model`.

    Args:
        model: The model. The objective and the constraints outside the followers' blocks are the leader's.
        followers: Its sub-blocks, each with its own variables, constraints and one objective.
        time_limit: Seconds to search. The default is no limit.
        solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads to search on. The default is one a core.

    Returns:
        The `status` (`optimal`, `infeasible`, `unbounded` or `time_limit`), the leader's `objective`, and a `bound` on
        it.

    Raises:
        StackgridError: No answer passes the check against the model.

    Examples:
        >>> import pyomo.environ as pyo
        >>> model = pyo.ConcreteModel()
        >>> model.price, model.buyer = pyo.Var(bounds=(0, 10)), pyo.Block()
        >>> model.buyer.amount = pyo.Var(bounds=(0, 2))
        >>> model.buyer.cost = pyo.Objective(expr=(model.price - 4) * model.buyer.amount)
        >>> model.profit = pyo.Objective(expr=(model.price - 1) * model.buyer.amount, sense=pyo.maximize)
        >>> round(stackgrid.solve_bilevel(model, [model.buyer]).objective)
        6
    """
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit >= 0):
        raise InputError(f"time_limit is {time_limit!r}. Give it in seconds, or None for no limit.")
    with using(Backend.of(solver, threads)):
        return solve_model(model, followers, Clock(time_limit))


def solve_model(
    model: Any,
    followers: Iterable[Any],
    clock: Clock,
    start: Sequence[Any] = (),
    scalings: Sequence[Scaling] = SCALINGS,
    *,
    few_prices: bool = False,
    watch: Watch | None = None,
    quick: bool = False,
) -> BilevelResult:
    """The first answer that passes the last check, of those that the `scalings` give in turn.

    `start` lists variables of the leader whose present values are a good decision to start from. With `few_prices`,
    the search also branches on the prices themselves. `watch` is told figures in the model's own units and sense.
    With `quick`, the first answer comes from `start` alone and nothing is tightened: for a model that is soon proved.
    """
    reading = ParsedModel(model, followers)
    reduced = merge_twins(reduce_problem(reading.problem))
    solution = first_certified(
        lambda scaling: _solve(reading, scale(reduced, scaling), clock, start, few_prices, watch, quick),
        lambda found: _find_fault(reading, found.values, found.objective),
        scalings,
    )
    bound = float(reading.sense * solution.bound) + 0.0
    if solution.objective == np.inf:
        return BilevelResult(solution.status, None, bound)
    for variable, value in zip(reading.variables, solution.values.tolist(), strict=True):
        variable.set_value(round(value) if variable.is_integer() else value + 0.0, skip_validation=True)
    return BilevelResult(solution.status, float(reading.sense * solution.objective) + 0.0, bound)


def _solve(
    reading: ParsedModel,
    problem: Problem,
    clock: Clock,
    start: Sequence[Any],
    few_prices: bool,
    watch: Watch | None,
    quick: bool,
) -> Solution:
    """The solution of a scaled `problem`, in the variables and the units of the model that was read."""
    problem = bound_quadratic_columns(bound_prices(problem, clock.share(0.2)))
    single, terms = formulate(problem, clock.share(0.3)), None
    if few_prices and len(single.pairs.columns) <= _MOST_PAIRS_IN_BOXES and problem.followers.prices.nnz:
        single, terms = with_bill_terms(problem, single)
    single = single.with_squares()
    held, brief = _held(reading, problem, start), not (quick or terms) and searches_best_first(problem, single)
    first, floor = find_incumbent(single, clock, *held, 0 if quick else 1 if brief else REPEATS)
    if brief and first.objective == np.inf and np.isfinite(floor):
        first = find_incumbent(single, clock, *held)[0]

    def watch_scaled(objective: float, bound: float, explored: float = 0.0) -> bool:
        if watch and watch(reading.sense * single.unit * objective, reading.sense * single.unit * bound, explored):
            clock.stop()
        return not clock.left

    watch_scaled(first.objective, floor)
    hopeless = len(single.pairs.columns) > _MOST_PAIRS and clock.left < np.inf and floor > -np.inf
    if terms and not single.products and floor > -np.inf:
        found = search_prices(single, terms, clock, first, floor, watch_scaled)
    elif quick:
        found = branch_and_bound(single, clock, first, floor, watch=watch_scaled)
    else:
        found = tighten_and_search(problem, single, Clock(0) if hopeless else clock, first, floor, watch_scaled)
    values = found.values
    if found.objective < np.inf:
        values = reading.problem.leader.snapped(problem.origin @ values[: len(problem.leader.cost)] + problem.shift)
    return Solution(found.status, single.unit * found.objective, single.unit * found.bound, values)


def _held(reading: ParsedModel, problem: Problem, start: Sequence[Any]) -> tuple[Indices, Array]:
    """The columns that `start` has become, and their values. The leader's variables are only ever scaled or fixed."""
    origin = problem.origin[np.array([reading.column(variable) for variable in start], dtype=np.int32)]
    return origin.indices, np.array([variable.value for variable in start])[row_counts(origin) > 0] / origin.data


# The last check, on the model as it was read.


def _find_fault(reading: ParsedModel, values: Array, objective: float) -> str | None:
    """Why `values` are not an answer that gives the leader the minimised `objective`, or None if they are."""
    return _broken_limit(reading, values) or _regret(reading, values) or _wrong_objective(reading, values, objective)


def _broken_limit(reading: ParsedModel, values: Array) -> str | None:
    program = reading.problem.joint
    matrix = program.matrix
    for row, product in reading.problem.products.items():
        if row != OBJECTIVE:  # with one factor held, a product is a linear term
            matrix = matrix + line_at(row, product @ values, matrix.shape[0])
    return replace(program, matrix=matrix).breach(values, reading.constraints, reading.variables)


def _regret(reading: ParsedModel, values: Array) -> str | None:
    """Re-solve the followers' LPs, side by side, with every other variable held.

    A convex cost lies above its tangent, so an answer that is best for its own gradient, even nearby, is best.
    """
    leader, followers = reading.problem.leader, reading.problem.followers
    mine, count = followers.columns, len(reading.followers)
    if not mine.any():
        return None
    owners = np.array(reading.owners)[mine]
    cost = (followers.cost + (followers.prices + followers.hessian) @ values)[mine]
    nearby = np.where(followers.quadratic, abs(values) + 1, np.inf)
    weight = (abs(followers.cost) + abs(followers.prices) @ abs(values) + abs(followers.hessian) @ nearby)[mine]
    unit = np.bincount(owners, weight, count)
    # The rows give way to the round-off in `values`, which the check of the limits has already judged.
    activity, given = followers.own @ values, followers.given @ values
    equation = followers.row_lower == followers.row_upper
    lower = np.where(equation, activity, np.minimum(followers.row_lower - given, activity))
    upper = np.where(equation, activity, np.maximum(followers.row_upper - given, activity))
    cost = np.where(abs(cost) > 1e-7 * weight, cost, 0)  # a tie, whose round-off must not open an endless ray
    least, most = np.maximum(leader.lower, values - nearby), np.minimum(leader.upper, values + nearby)
    limits = lower, upper, least[mine], most[mine], leader.integer[mine]
    best = solve_checked(Program(cost / np.where(unit > 0, unit, 1)[owners], followers.own[:, mine], *limits))
    if best.status != "optimal":
        return f"the followers' own problems are {best.status} at the leader's decision"
    regret = np.bincount(owners, cost * (values[mine] - best.values), count)
    moved = np.bincount(owners, weight * np.maximum(abs(values[mine]), abs(best.values)), count)
    for at in np.flatnonzero(regret > RELATIVE * moved + ABSOLUTE * unit):
        return f"{reading.followers[at].name} would save {regret[at]:g} by another answer"
    return None


def _wrong_objective(reading: ParsedModel, values: Array, claimed: float) -> str | None:
    leader, product = reading.problem.leader, reading.problem.products.get(OBJECTIVE)
    true, weight = leader.cost @ values + leader.offset, abs(leader.cost)
    if product is not None:
        true, weight = true + values @ (product @ values), weight + abs(product + product.T) @ abs(values) / 2
    if abs(true - claimed) <= weight @ (RELATIVE * abs(values) + ABSOLUTE) + 1e-12 * abs(leader.offset):
        return None
    return f"the objective is {reading.sense * true:g}, where the solver gives {reading.sense * claimed:g}"
