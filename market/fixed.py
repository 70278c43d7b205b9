"""The benchmark without a search: prices are given, and only the followers' ties are left to the leader."""

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.follower_model import build_site
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.market.game import Game
from stackgrid.market.joint import join, roster_of
from stackgrid.market.outcome import Outcome
from stackgrid.market.pricing import values_of
from stackgrid.market.ties.faces import optimal_face
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import solve_checked
from stackgrid.scenarios.case import Case

NUDGE = 1e-4  # of the highest price


def solve_fixed(game: Game) -> Outcome:
    prices = game.leader.tariff.fixed
    return game.commit(prices, best_ties(game, prices), "optimal")


def rule_breach(case: Case) -> str | None:
    """How the fixed prices break the tariff rule, if they do. The game's optimum is then no bound on their profit."""
    tariff = TariffRule(case, roster_of(case))
    if breach := tariff.breach(tariff.fixed):
        return (
            f"The fixed prices lie outside the tariff rule: {breach}. The game's optimum keeps the rule, "
            "so the two are not compared. To compare them, change leader.tariff.fixed or widen the rule."
        )
    return None


def best_ties(game: Game, prices: Array) -> Array | None:
    """Among the followers' best answers to `prices`, the quantities that earn the leader most, if it can serve any."""
    leader, own_prices = game.leader, prices[game.leader.tariff.zone_of]
    case, products = game.case, leader.products
    # A follower that gives one answer to prices nudged both ways has no tie, and needs no place in the joint model.
    nudge = NUDGE * leader.tariff.highest * np.random.default_rng(0).uniform(0.1, 1, products.size)
    linear = np.array([[follower.linear] for follower in leader.roster])
    one, other = (leader.probe(own_prices + sign * linear * nudge).quantities for sign in (1, -1))
    tied = linear[:, 0] & (np.abs(one - other).max(axis=1) > 1e-9 * np.abs(one).max(axis=1))
    rows = {follower.sender: j for j, follower in enumerate(leader.roster)}

    def build_follower(site: pyo.Block, name: str) -> None:
        j = rows[name]
        if tied[j]:
            build_site(site, case.followers[name], case.horizon, products)
            bill = products.bill(own_prices[j], site.quantities)
            keep_to_best_answers(site, bill)
            revenues.append(case.weight_of(name) * bill)
        else:
            site.exchange = pyo.Var(range(case.horizon.steps), initialize=dict(enumerate(products.exchange(one[j]))))
            site.exchange.fix()

    revenues: list[pyo.Expression] = []
    model = join(case, leader.roster, build_follower, scheduled=False)
    model.profit = pyo.Objective(expr=pyo.quicksum(revenues) - model.leader.cost, sense=pyo.maximize)
    free = {j: model.follower[name].quantities for name, j in rows.items() if tied[j]}
    compiled = Compiled(model, keep=[variable for row in free.values() for variable in row])
    solution = solve_checked(compiled.program)
    if solution.status != "optimal":
        return None
    compiled.load(solution.values)
    return np.array([values_of(free[j]) if j in free else row for j, row in enumerate(one)])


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
