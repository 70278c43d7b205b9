"""The method without a game: one planner schedules every device at least total cost."""

from collections.abc import Sequence
from dataclasses import replace

import mesa
import pyomo.environ as pyo

from stackgrid.agents.bidding import Dispatcher
from stackgrid.agents.diagnosis import explain_joint
from stackgrid.agents.follower_model import site_dispatch
from stackgrid.agents.messages import Introduction
from stackgrid.agents.supply import read_supply
from stackgrid.errors import InputError
from stackgrid.market.bus import Bus, InProcess, Transport
from stackgrid.market.joint import build_joint, exchange_of, join, roster_of
from stackgrid.market.outcome import Commitment, Outcome, Status, assemble
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import solve_checked
from stackgrid.scenarios.case import Case


def solve_central(case: Case, time_limit: float | None = None, transport: Transport | None = None) -> Outcome:
    """As a game's benchmark, the planner sees every model. Without a tariff, it is the leader, and takes bids."""
    if case.followers and case.leader.tariff is None:
        return _dispatch(case, time_limit, transport)
    model = build_central(case)
    status = _solve(model, time_limit)
    if status is None or status == "infeasible":
        return _failure(case, status, time_limit)
    return read_central(case, model, status)


def build_central(case: Case) -> pyo.ConcreteModel:
    """The joint model, with everyone's own cost as its objective."""
    return _at_least_cost(build_joint(case, scheduled=True), roster_of(case))


def read_central(case: Case, model: pyo.ConcreteModel, status: Status) -> Outcome:
    """The outcome in the solution that is loaded into a `build_central` model."""
    followers = {
        name: Commitment.unbilled(exchange_of(site), pyo.value(site.own_cost), site_dispatch(site))
        for name, site in model.follower.items()
    }
    return assemble(case, status, read_supply(model.leader), followers)


def _dispatch(case: Case, time_limit: float | None, transport: Transport | None) -> Outcome:
    agents = mesa.Model(rng=0)
    bus = Bus(transport or InProcess(agents, case, case.followers), list(case.followers))
    own = case.model_copy(update={"followers": {}})
    leader = Dispatcher(agents, own, bus)
    model = _at_least_cost(join(own, leader.roster, leader.build_follower, scheduled=True), leader.roster)
    status = _solve(model, time_limit)
    if status is None or status == "infeasible":
        return replace(_failure(case, status, time_limit), rounds=leader.rounds, transcript=bus.transcript)
    answers = leader.instruct(model.follower)
    followers = {a.sender: Commitment.unbilled(a.exchange, a.own_cost, a.dispatch or {}) for a in answers}
    return assemble(case, status, read_supply(model.leader), followers, rounds=leader.rounds, transcript=bus.transcript)


def _at_least_cost(model: pyo.ConcreteModel, roster: Sequence[Introduction]) -> pyo.ConcreteModel:
    own_costs = pyo.quicksum(follower.count * model.follower[follower.sender].own_cost for follower in roster)
    model.total_cost = pyo.Objective(expr=model.leader.cost + own_costs)
    return model


def _solve(model: pyo.ConcreteModel, time_limit: float | None) -> Status | None:
    """Load the best schedule that is found into the model. There is no status where time ran out before any."""
    compiled = Compiled(model)
    solution = solve_checked(compiled.program, time_limit)
    if solution.status == "unbounded":
        raise InputError(f"{model.name} can earn without limit. Give each grid a max_import.")
    if solution.status == "time_limit" and not len(solution.values):
        return None
    compiled.load(solution.values)
    return solution.status


def _failure(case: Case, status: Status | None, time_limit: float | None) -> Outcome:
    if status is None:
        return out_of_time(time_limit)
    model = build_central(case)  # named, because Pyomo's components hold their model only weakly
    return Outcome(status, explain_joint(case, Compiled(model)))


def out_of_time(time_limit: float | None) -> Outcome:
    return Outcome("time_limit", f"No feasible schedule was found in {time_limit:g} s. Raise the time limit.")
