"""The baseline: the KKT model that a careful researcher would write by hand, on the same HiGHS and the same gap.

It has strong duality for the revenue, the true bound on each slack, no binary for a row that never binds, and a guessed
bound on every multiplier. It has no presolve, no scaling and no first answer, and HiGHS keeps its default search.
"""

import numpy as np

from stackgrid.agents.tariff import TariffRule
from stackgrid.bilevel.kkt import single_level
from stackgrid.bilevel.multiplier_bounds import Bounds
from stackgrid.bilevel.problem import ParsedModel
from stackgrid.bilevel.search import OPEN, solve_node
from stackgrid.bilevel.slack_bounds import ZERO, list_limits, reach
from stackgrid.market.joint import add_game, build_joint, roster_of
from stackgrid.optim.solver import Clock, Status
from stackgrid.scenarios.case import Case

GUESS = 30  # times the highest price and the step length


def solve_textbook(case: Case, time_limit: float | None = None) -> tuple[Status, float]:
    """The status, and the best profit found. A guessed bound proves nothing, even where the status is `optimal`."""
    clock, model, tariff = Clock(time_limit), build_joint(case), TariffRule(case, roster_of(case))
    add_game(model, case, tariff)
    problem = ParsedModel(model, model.follower).problem
    limits = list_limits(problem)
    lowest, highest = reach(problem, limits, clock)
    guess = np.where(limits.lower == limits.upper, np.inf, GUESS * tariff.highest * case.horizon.step_hours)
    least = np.where(highest >= limits.upper - ZERO, -guess, 0)
    most = np.where(lowest <= limits.lower + ZERO, guess, 0)
    single = single_level(problem, limits, Bounds(lowest, highest, least, most))
    solution = solve_node(single, np.full(len(single.pairs.columns), OPEN, dtype=np.int8), clock)
    return solution.status, -single.unit * solution.objective
