"""The benchmark without a search: prices are given, and only the followers' ties are left to the leader."""

import numpy as np
import pyomo.environ as pyo

from stackgrid.arrays import Array
from stackgrid.market.game import Game
from stackgrid.market.joint import build_joint, exchange_of
from stackgrid.market.outcome import Outcome
from stackgrid.market.ties.faces import optimal_face
from stackgrid.program import Compiled
from stackgrid.solver import Solver


def solve_fixed(game: Game) -> Outcome:
    prices = game.leader.tariff.fixed
    return game.commit(prices, best_ties(game, prices), "optimal")


def best_ties(game: Game, prices: Array) -> Array | None:
    """Among the followers' best answers to `prices`, the exchanges that earn the leader most, if it can serve any."""
    leader, own_prices = game.leader, prices[game.leader.tariff.zone_of]
    answered = leader.probe(own_prices)
    model, revenue = build_joint(game.case), 0
    for follower, row, exchange in zip(leader.roster, own_prices, answered.exchange, strict=True):
        site = model.follower[follower.sender]
        bill = leader.horizon.step_hours * pyo.quicksum(row[t] * site.exchange[t] for t in site.exchange)
        revenue += follower.count * bill
        if follower.linear:
            keep_to_best_answers(site, bill)
        else:
            for t, power in enumerate(exchange):
                site.exchange[t].fix(power, skip_validation=True)
    model.profit = pyo.Objective(expr=revenue - model.leader.cost, sense=pyo.maximize)
    compiled = Compiled(model, keep=[v for site in model.follower.values() for v in site.exchange.values()])
    solution = Solver(compiled.program).solve()
    if solution.status != "optimal":
        return None
    compiled.load(solution.values)
    return np.array([exchange_of(site) for site in model.follower.values()])


def keep_to_best_answers(site: pyo.Block, bill: pyo.Expression) -> None:
    """Shrink a follower's LP to its optimal face."""
    site.objective = pyo.Objective(expr=bill + site.own_cost)
    compiled = Compiled(site)
    site.del_component("objective")
    program = compiled.program
    face = optimal_face(program, 1e-9 * np.abs(program.cost).max())
    for column in np.flatnonzero((face.lower > program.lower) | (face.upper < program.upper)):
        compiled.variables[column].bounds = face.lower[column], face.upper[column]
    for row in np.flatnonzero((face.row_lower > program.row_lower) | (face.row_upper < program.row_upper)):
        constraint = compiled.constraints[row]
        at_upper = face.row_lower[row] > program.row_lower[row]
        constraint.set_value(constraint.body == (constraint.ub if at_upper else constraint.lb))
