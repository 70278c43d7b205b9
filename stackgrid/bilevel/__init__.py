"""An exact solver for bilevel problems whose followers are linear programs. It knows no electricity.

A solve passes through `problem`, `presolve`, `slack_bounds`, `multiplier_bounds`, `kkt` and `search`, in that order.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.kkt import single_level
from stackgrid.bilevel.multiplier_bounds import bound_prices, derive_bounds
from stackgrid.bilevel.presolve import merge_twins, reduce_problem, scale
from stackgrid.bilevel.problem import ParsedModel, Problem
from stackgrid.bilevel.search import branch_and_bound, find_fault, find_incumbent
from stackgrid.bilevel.slack_bounds import list_limits
from stackgrid.errors import InputError
from stackgrid.optim.matrices import SCALINGS, Scaling, row_counts
from stackgrid.optim.solver import Clock, Solution, Status, first_certified

_MOST_PAIRS = 30_000  # with more, branch and bound would spend a time limit, and much memory, on its first node


@dataclass(frozen=True)
class BilevelResult:
    """`objective` is the leader's, or None where no answer is known. No answer is better than `bound`."""

    status: Status
    objective: float | None
    bound: float


def solve_bilevel(model: Any, followers: Iterable[Any], *, time_limit: float | None = None) -> BilevelResult:
    """Find the leader's optimum, given that each follower answers with an optimum of its own, and load it into `model`.

    The objective and the constraints outside the `followers` blocks are the leader's. Among its optima, a follower
    takes the one that suits the leader. The status is `optimal`, `infeasible`, `unbounded` or `time_limit`.
    An answer is checked against the model before it is returned, and a `StackgridError` says so if none passes.
    """
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit >= 0):
        raise InputError(f"time_limit is {time_limit!r}. Give it in seconds, or None for no limit.")
    return solve_model(model, followers, Clock(time_limit))


def solve_model(
    model: Any,
    followers: Iterable[Any],
    clock: Clock,
    start: Sequence[Any] = (),
    scalings: Sequence[Scaling] = SCALINGS,
) -> BilevelResult:
    """The first answer that passes the last check, of those that the `scalings` give in turn.

    `start` lists variables of the leader whose present values are a good decision to start from.
    """
    reading = ParsedModel(model, followers)
    reduced = merge_twins(reduce_problem(reading.problem))
    solution = first_certified(
        lambda scaling: _solve(reading, scale(reduced, scaling), clock, start),
        lambda found: find_fault(reading, found.values, found.objective),
        scalings,
    )
    bound = float(reading.sense * solution.bound) + 0.0
    if solution.objective == np.inf:
        return BilevelResult(solution.status, None, bound)
    for variable, value in zip(reading.variables, solution.values.tolist(), strict=True):
        variable.set_value(round(value) if variable.is_integer() else value + 0.0, skip_validation=True)
    return BilevelResult(solution.status, float(reading.sense * solution.objective) + 0.0, bound)


def _solve(reading: ParsedModel, problem: Problem, clock: Clock, start: Sequence[Any]) -> Solution:
    """The solution of a scaled `problem`, in the variables and the units of the model that was read."""
    problem = bound_prices(problem, clock.share(0.2))
    limits = list_limits(problem)
    single = single_level(problem, limits, derive_bounds(problem, limits, clock.share(0.3)))
    first, floor = find_incumbent(single, clock, *_held(reading, problem, start))
    hopeless = len(single.pairs.columns) > _MOST_PAIRS and clock.left < np.inf and floor > -np.inf
    found = branch_and_bound(single, Clock(0) if hopeless else clock, first, floor)
    values = found.values
    if found.objective < np.inf:
        values = reading.problem.leader.snapped(problem.origin @ values[: len(problem.leader.cost)] + problem.shift)
    return Solution(found.status, single.unit * found.objective, single.unit * found.bound, values)


def _held(reading: ParsedModel, problem: Problem, start: Sequence[Any]) -> tuple[Indices, Array]:
    """The columns that `start` has become, and their values. The leader's variables are only ever scaled or fixed."""
    origin = problem.origin[np.array([reading.column(variable) for variable in start], dtype=np.int32)]
    return origin.indices, np.array([variable.value for variable in start])[row_counts(origin) > 0] / origin.data
