"""The method without a game: one planner schedules every device at least total cost."""

from collections.abc import Mapping

import pyomo.environ as pyo

from stackgrid.agents.diagnosis import explain_joint
from stackgrid.agents.portfolio import read_dispatch
from stackgrid.agents.site import site_dispatch
from stackgrid.errors import InputError
from stackgrid.market.joint import build_joint, exchange_of
from stackgrid.market.outcome import Commitment, Outcome, Status
from stackgrid.program import Compiled
from stackgrid.scenarios.case import Case
from stackgrid.solver import Solver


def solve_central(case: Case, time_limit: float | None = None) -> Outcome:
    model = build_central(case)
    compiled = Compiled(model)
    status = solve_into(compiled, case.name, time_limit)
    if status == "infeasible":
        return Outcome(status, explain_joint(case, compiled))
    return read_central(model, status) if status else out_of_time(time_limit)


def build_central(case: Case) -> pyo.ConcreteModel:
    """The joint model, with everyone's own cost as its objective."""
    model = build_joint(case, scheduled=True)
    add_total_cost(model, {name: follower.count for name, follower in case.followers.items()})
    return model


def add_total_cost(model: pyo.ConcreteModel, counts: Mapping[str, int]) -> None:
    own_costs = pyo.quicksum(count * model.follower[name].own_cost for name, count in counts.items())
    model.total_cost = pyo.Objective(expr=model.leader.cost + own_costs)


def solve_into(compiled: Compiled, name: str, time_limit: float | None) -> Status | None:
    """Load the best schedule that is found into the model. There is no status where time ran out before any."""
    solution = Solver(compiled.program).solve(time_limit)
    if solution.status == "unbounded":
        raise InputError(f"{name} can earn without limit. Give each grid a max_import.")
    if solution.status == "time_limit" and not len(solution.values):
        return None
    compiled.load(solution.values)
    return solution.status


def out_of_time(time_limit: float | None) -> Outcome:
    return Outcome("time_limit", f"No feasible schedule was found in {time_limit:g} s. Raise the time limit.")


def read_central(model: pyo.ConcreteModel, status: Status) -> Outcome:
    """The outcome in the solution that is loaded into a `build_central` model."""
    followers = {
        name: Commitment(None, exchange_of(site), pyo.value(site.own_cost), 0.0, site_dispatch(site))
        for name, site in model.follower.items()
    }
    return Outcome(status, None, None, pyo.value(model.leader.cost), read_dispatch(model.leader), followers)
