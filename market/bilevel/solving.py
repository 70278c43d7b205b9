"""The stages of a solve, from the user's model to the answer loaded back into it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stackgrid.errors import InputError
from stackgrid.market.bilevel.bounds import derive_bounds
from stackgrid.market.bilevel.clock import Clock
from stackgrid.market.bilevel.kkt import single_level
from stackgrid.market.bilevel.merging import merge_twins
from stackgrid.market.bilevel.presolve import presolve
from stackgrid.market.bilevel.reading import Reading
from stackgrid.market.bilevel.scaling import scale
from stackgrid.market.bilevel.search import search
from stackgrid.market.bilevel.sides import list_sides
from stackgrid.solver import Status


@dataclass(frozen=True)
class BilevelResult:
    """`objective` is the leader's, or None where no answer is known. No answer is better than `bound`."""

    status: Status
    objective: float | None
    bound: float


def solve_bilevel(model: Any, followers: Iterable[Any], *, time_limit: float | None = None) -> BilevelResult:
    """Find the leader's optimum, given that each follower answers with an optimum of its own, and load it into `model`.

    The objective and the constraints outside the `followers` blocks are the leader's. Among its optima, a follower takes
    the one that suits the leader. The status is `optimal`, `infeasible`, `unbounded` or `time_limit` (in seconds).
    """
    if time_limit is not None and not time_limit >= 0:
        raise InputError(f"time_limit is {time_limit}. Give it in seconds, or None for no limit.")
    clock = Clock(time_limit)
    reading = Reading(model, followers)
    problem = scale(merge_twins(presolve(reading.problem)))
    sides = list_sides(problem)
    single = single_level(problem, sides, derive_bounds(problem, sides, clock.share(0.5)))
    solution = search(single, clock)
    unit = reading.sense * single.unit
    if solution.objective == np.inf:
        return BilevelResult(solution.status, None, unit * solution.bound)
    values = problem.origin @ solution.values[: len(problem.leader.cost)] + problem.shift
    for variable, value in zip(reading.variables, values.tolist(), strict=True):
        variable.set_value(round(value) if variable.is_integer() else value, skip_validation=True)
    return BilevelResult(solution.status, unit * solution.objective + 0.0, unit * solution.bound + 0.0)
