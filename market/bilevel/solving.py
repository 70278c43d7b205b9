"""The stages of a solve, from the user's model to the answer loaded back into it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stackgrid.arrays import Array, Indices
from stackgrid.errors import InputError
from stackgrid.market.bilevel.bounds import bound_prices, derive_bounds
from stackgrid.market.bilevel.clock import Clock
from stackgrid.market.bilevel.guess import guess
from stackgrid.market.bilevel.kkt import single_level
from stackgrid.market.bilevel.limits import list_limits
from stackgrid.market.bilevel.matrices import row_counts
from stackgrid.market.bilevel.merging import merge_twins
from stackgrid.market.bilevel.presolve import presolve
from stackgrid.market.bilevel.problem import Problem
from stackgrid.market.bilevel.reading import Reading
from stackgrid.market.bilevel.scaling import scale
from stackgrid.market.bilevel.search import search
from stackgrid.solver import Status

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
    """
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit >= 0):
        raise InputError(f"time_limit is {time_limit!r}. Give it in seconds, or None for no limit.")
    return solve_model(model, followers, Clock(time_limit))


def solve_model(model: Any, followers: Iterable[Any], clock: Clock, start: Sequence[Any] = ()) -> BilevelResult:
    """`start` lists variables of the leader whose present values are a good decision to start from."""
    reading = Reading(model, followers)
    problem = bound_prices(scale(merge_twins(presolve(reading.problem))), clock.share(0.2))
    limits = list_limits(problem)
    single = single_level(problem, limits, derive_bounds(problem, limits, clock.share(0.3)))
    first, floor = guess(single, clock, *_held(reading, problem, start))
    hopeless = len(single.pairs.columns) > _MOST_PAIRS and clock.left < np.inf and floor > -np.inf
    solution = search(single, Clock(0) if hopeless else clock, first, floor)
    unit = reading.sense * single.unit
    if solution.objective == np.inf:
        return BilevelResult(solution.status, None, float(unit * solution.bound))
    values = problem.origin @ solution.values[: len(problem.leader.cost)] + problem.shift
    for variable, value in zip(reading.variables, values.tolist(), strict=True):
        inside = min(
            max(value, -np.inf if variable.lb is None else variable.lb), np.inf if variable.ub is None else variable.ub
        )
        variable.set_value(round(inside) if variable.is_integer() else inside + 0.0, skip_validation=True)
    return BilevelResult(solution.status, float(unit * solution.objective) + 0.0, float(unit * solution.bound) + 0.0)


def _held(reading: Reading, problem: Problem, start: Sequence[Any]) -> tuple[Indices, Array]:
    """The columns that `start` has become, and their values. The leader's variables are only ever scaled or fixed."""
    origin = problem.origin[np.array([reading.column(variable) for variable in start], dtype=np.int32)]
    return origin.indices, np.array([variable.value for variable in start])[row_counts(origin) > 0] / origin.data
