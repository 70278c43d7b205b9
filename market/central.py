"""The benchmark without a game: one planner schedules every device at least total cost."""

import pyomo.environ as pyo

from stackgrid.agents.diagnosis import explain_joint
from stackgrid.agents.portfolio import read_dispatch
from stackgrid.agents.site import site_dispatch
from stackgrid.errors import InputError
from stackgrid.market.joint import build_joint, exchange_of
from stackgrid.market.outcome import Commitment, Outcome
from stackgrid.program import Compiled
from stackgrid.scenarios.case import Case
from stackgrid.solver import Solver


def solve_central(case: Case, time_limit: float | None = None) -> Outcome:
    model = build_joint(case)
    own_costs = sum(follower.count * model.follower[name].own_cost for name, follower in case.followers.items())
    model.total_cost = pyo.Objective(expr=model.leader.cost + own_costs)
    compiled = Compiled(model)
    solution = Solver(compiled.program).solve(time_limit)
    if solution.status == "unbounded":
        raise InputError(f"{case.name} can earn without limit. Give each grid a max_import.")
    if solution.status == "infeasible":
        return Outcome("infeasible", explain_joint(case, compiled))
    if not len(solution.values) and solution.status == "time_limit":
        return Outcome("time_limit", f"No feasible schedule was found in {time_limit:g} s. Raise the time limit.")
    compiled.load(solution.values)
    followers = {
        name: Commitment(None, exchange_of(site), pyo.value(site.own_cost), 0.0, site_dispatch(site))
        for name, site in model.follower.items()
    }
    return Outcome(solution.status, None, None, pyo.value(model.leader.cost), read_dispatch(model.leader), followers)
