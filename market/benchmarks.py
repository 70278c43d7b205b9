"""The methods that a game is compared with: central planning, direct control and fixed prices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mesa
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from stackgrid.agents.aim import Aim
from stackgrid.agents.bidding import Dispatcher
from stackgrid.agents.diagnosis import explain_joint
from stackgrid.agents.follower_model import build_site, fix_draw, site_dispatch
from stackgrid.agents.messages import Introduction
from stackgrid.agents.portfolio import days_of
from stackgrid.agents.products import Products
from stackgrid.agents.supply import read_supply
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.bilevel import solve_model
from stackgrid.bilevel.slack_bounds import greatest
from stackgrid.errors import InputError, listing
from stackgrid.market.bus import InProcess, MessageBus, Transport, release
from stackgrid.market.exact import OutOfReach
from stackgrid.market.game import Game
from stackgrid.market.joint import add_prices, build_joint, drawn_by, exchange_of, join, roster_of, values_of
from stackgrid.market.outcome import FollowerResult, Outcome, Status, assemble
from stackgrid.optim.elastic import as_good_as, lowest_within_budget, optimal_face
from stackgrid.optim.program import RELATIVE, Compiled
from stackgrid.optim.scaling import solve_checked
from stackgrid.optim.solver import Clock, Solution
from stackgrid.scenarios.case import Case

NUDGE = 1e-4  # of the highest price
_TIE = 1e-3  # the weight on the cost of other steps


def solve_central(case: Case, time_limit: float | None = None, transport: Transport | None = None) -> Outcome:
    """The outcome of least total cost, whatever the leader's aim, which only breaks ties. Nobody is billed.

    As a game's benchmark, the planner sees every model. Without a tariff, it is the leader, and takes bids.
    """
    if case.followers and case.leader.tariff is None:
        return _dispatch(case, time_limit, transport)
    model = build_central(case)
    status = _solve(model, time_limit)
    if status is None or status == "infeasible":
        return _failure(case, status, time_limit)
    return read_central(case, model, status)


def build_central(case: Case) -> pyo.ConcreteModel:
    """The joint model, with everyone's own cost as its objective."""
    return _at_least_cost(case, build_joint(case, scheduled=True), roster_of(case))


def cheapest_during(case: Case, steps: range) -> Outcome:
    """The central plan in which `steps` cost least, whatever that adds in the others."""
    model = build_central(case)
    owners = [(1.0, model.leader)]
    owners += [(case.weight_of(name) * p, day) for name, site in model.follower.items() for p, day in days_of(site)]
    costs = ((weight, d.cost) for weight, owner in owners for d in owner.device.values() if hasattr(d, "cost"))
    during = pyo.quicksum(weight * cost[t] for weight, cost in costs for t in steps)
    model.total_cost.expr = during + _TIE * model.total_cost.expr
    status = _solve(model, None)
    return read_central(case, model, status) if status == "optimal" else Outcome("infeasible")


def read_central(case: Case, model: pyo.ConcreteModel, status: Status) -> Outcome:
    """The outcome in the solution that is loaded into a `build_central` model."""
    products, followers = Products.of(case), {}
    for name, site in model.follower.items():
        own = pyo.value(site.own_cost), site_dispatch(site), products.carried(drawn_by(site, products))
        followers[name] = FollowerResult.unbilled(exchange_of(site), *own)
    return assemble(case, status, read_supply(model.leader), followers)


def _dispatch(case: Case, time_limit: float | None, transport: Transport | None) -> Outcome:
    agents = mesa.Model(rng=0)
    bus = MessageBus(transport or InProcess(agents, case, case.followers), list(case.followers))
    own = case.model_copy(update={"followers": {}})
    try:
        leader = Dispatcher(agents, own, bus)
    finally:
        release(agents)
    model = _at_least_cost(own, join(own, leader.roster, leader.build_follower, scheduled=True), leader.roster)
    status = _solve(model, time_limit)
    if status is None or status == "infeasible":
        return replace(_failure(case, status, time_limit), rounds=leader.rounds, transcript=bus.transcript)
    answers = leader.instruct(model.follower)
    followers = {
        a.sender: FollowerResult.unbilled(a.exchange, a.own_cost, a.dispatch or {}, a.other_quantities) for a in answers
    }
    return assemble(case, status, read_supply(model.leader), followers, rounds=leader.rounds, transcript=bus.transcript)


def _at_least_cost(case: Case, model: pyo.ConcreteModel, roster: Sequence[Introduction]) -> pyo.ConcreteModel:
    weights = {follower.sender: follower.count * case.identity_of(follower.sender).probability for follower in roster}
    own_costs = pyo.quicksum(weight * model.follower[name].own_cost for name, weight in weights.items())
    model.total_cost = pyo.Objective(expr=model.leader.cost + own_costs)
    return model


def _solve(model: pyo.ConcreteModel, time_limit: float | None) -> Status | None:
    """Load the best schedule that is found into the model. There is no status where time ran out before any."""
    compiled, clock = _compile(model), Clock(time_limit)
    solution = solve_checked(compiled.program, clock.left)
    if solution.status == "unbounded":
        raise InputError(f"{model.name} can earn without limit. Give each grid a max_import.")
    if solution.status == "time_limit" and not len(solution.values):
        return None
    values = solution.values
    if solution.status == "optimal" and compiled.objectives:
        lowest = as_good_as(compiled.program, values).with_objective(compiled.objectives[0].cost)
        found = solve_checked(lowest, clock.left)
        values = found.values if found.status == "optimal" else values
    compiled.load(values)
    return solution.status


def _compile(model: pyo.ConcreteModel, keep: Sequence[Any] = ()) -> Compiled:
    """A joint model's program. Its `objectives` hold the leader's peak where that is the aim, and else nothing."""
    return Compiled(
        model, keep, quadratic=True, objectives=[model.leader.peak] if hasattr(model.leader, "peak") else []
    )


def _failure(case: Case, status: Status | None, time_limit: float | None) -> Outcome:
    if status is None:
        return out_of_time(time_limit)
    return Outcome(status, explain_joint(case, Compiled(build_joint(case, scheduled=True))))


def out_of_time(time_limit: float | None) -> Outcome:
    return Outcome("time_limit", f"No feasible schedule was found in {time_limit:g} s. Raise the time limit.")


def solve_direct(case: Case, time_limit: float | None = None) -> Outcome:
    """The benchmark without choice: the leader sets the prices and also runs its followers' devices.

    Its revenue is a product of two of its own decisions. For given purchases the best prices are the answer to an LP,
    so the prices can play the follower, and the exact solver finds the global optimum with HiGHS alone.
    A `peak` or `total_cost` is first made as low as `min_profit` allows, and the profit is then the highest at that.
    """
    check_direct(case)
    clock = Clock(time_limit)
    model, tariff = build_joint(case), TariffRule(case, roster_of(case))
    products, zone_of = tariff.products, dict(zip(case.followers, tariff.zone_of.tolist(), strict=True))
    model.tariff = pyo.Block()
    add_prices(model.tariff, tariff)
    bought = np.zeros(tariff.shape, dtype=object)
    for name, site in model.follower.items():
        bought[zone_of[name]] += case.weight_of(name) * site.quantities
    slots = list(np.ndindex(tariff.shape))
    model.purchases = pyo.Var(slots)
    model.purchasing = pyo.Constraint(slots, rule=lambda m, *slot: m.purchases[slot] == bought[slot])
    purchases = np.array(list(model.purchases.values()), dtype=object).reshape(tariff.shape)
    revenue = products.bill(model.tariff.prices, purchases).sum()
    _cap_revenue(model, revenue, products, clock.share(0.3))
    model.tariff.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    model.profit = pyo.Objective(expr=revenue - model.leader.cost, sense=pyo.maximize)

    aim, capped = Aim(case), "optimal"
    if aim.name != "profit":
        own_costs = pyo.quicksum(case.weight_of(name) * site.own_cost for name, site in model.follower.items())
        objective = model.leader.peak if aim.name == "peak" else model.leader.cost + own_costs
        capped = _cap(model, objective, aim.min_profit, clock.share(0.5))
    result = solve_model(model, [model.tariff], clock)
    if result.status == "infeasible" and hasattr(model, "cap"):  # the cap's own optimum keeps it only within tolerance
        model.cap.set_value(model.cap.body <= model.cap.ub + RELATIVE * max(abs(model.cap.ub), 1e-3))
        result = solve_model(model, [model.tariff], clock)
    if result.status == "unbounded":
        raise InputError(f"{case.name} can earn without limit. Give each grid and each follower a max_import.")
    if result.status == "infeasible":
        return Outcome("infeasible", explain_joint(case, Compiled(build_joint(case))))
    if result.objective is None:
        return out_of_time(time_limit)
    if missed := aim.breach(result.objective, abs(pyo.value(revenue)), {})[1]:
        proven = result.status == "optimal" and capped != "time_limit"
        return Outcome("infeasible", f"At best, {missed}.") if proven else out_of_time(time_limit)
    posted, followers = values_of(model.tariff.prices), {}
    for name, site in model.follower.items():
        own = values_of(site.quantities), pyo.value(site.own_cost), site_dispatch(site)
        followers[name] = FollowerResult.billed(products, posted[zone_of[name]], *own)
    return assemble(case, result.status if capped == "optimal" else "time_limit", read_supply(model.leader), followers)


def check_direct(case: Case) -> None:
    """Raise `OutOfReach` for the keys that the method direct cannot take."""
    aim = Aim(case)
    if lacking := [name for name in ("sell", "demand_charge") if name in Products.of(case).names]:
        raise OutOfReach(
            f"The method direct cannot bill {listing(lacking)}: a leader that runs its followers' devices would "
            "maximise a convex bill. Use the method central, or leave that key out of leader.tariff."
        )
    if keys := ["leader.risk"] * bool(aim.risk) + [f"followers.{name}.max_cost" for name in aim.max_cost]:
        raise OutOfReach(
            f"The method direct cannot heed {listing(keys, most=3)}: it sets the prices that earn the most expected "
            "revenue from a schedule. Use another method, or leave that out."
        )


def _cap(model: pyo.ConcreteModel, objective: Any, min_profit: float | None, clock: Clock) -> str:
    """Cap an objective at the lowest that keeps `min_profit`, if one is found. Returns that search's status."""
    model.profit.deactivate()
    model.lowest = pyo.Block()
    model.lowest.objective = pyo.Objective(expr=objective)
    if min_profit is not None:
        model.lowest.min_profit = pyo.Constraint(expr=model.profit.expr >= min_profit)
    lowest = solve_model(model, [model.tariff], clock)
    model.del_component(model.lowest)
    model.profit.activate()
    if lowest.objective is not None:
        model.cap = pyo.Constraint(expr=objective <= lowest.objective + 1e-8 * max(abs(lowest.objective), 1e-3))
    return lowest.status


def _cap_revenue(model: pyo.ConcreteModel, revenue: Any, products: Products, clock: Clock) -> None:
    """Bound the purchases, and each price × quantity by its two upper McCormick planes. That cuts off no schedule
    and no price, and it gives branch and bound a far tighter start."""
    program = Compiled(model, keep=model.purchases.values()).program.relaxed()
    lines = sparse.eye_array(len(model.purchases), len(program.cost), format="csr")
    least, most = -greatest(program, -lines, clock), greatest(program, lines, clock)
    if not np.isfinite(most - least).all():
        return
    model.sale, model.sale_cap = pyo.Var(model.purchases.index_set()), pyo.ConstraintList()
    for (slot, bought), low, high in zip(model.purchases.items(), least.tolist(), most.tolist(), strict=True):
        price, bought.bounds = model.tariff.prices[slot], (min(low, high), high)
        model.sale_cap.add(model.sale[slot] <= price.ub * bought + low * (price - price.ub))
        model.sale_cap.add(model.sale[slot] <= price.lb * bought + high * (price - price.lb))
    sales = np.array(list(model.sale.values()), dtype=object).reshape(-1, products.size)
    model.sale_cap.add(revenue <= products.bill(1, sales).sum())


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
    """Among the followers' best answers to `prices`, the quantities that serve the leader's aim, if it can serve any.

    Those that earn it most also serve `total_cost`, CVaR and `min_profit`, and no tie changes what a follower pays.
    Only the aim `peak` differs: it takes the lowest peak that keeps `min_profit`, and the most profit at that peak.
    """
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
            keep_to_best_answers(site, products.bill(own_prices[j] * products.steering, site.quantities))
        else:
            fix_draw(site, products, products.draw(one[j]))
            bill = products.bill(own_prices[j], one[j])
        revenues.append(case.weight_of(name) * bill)

    revenues: list[pyo.Expression] = []
    model = join(case, leader.roster, build_follower, scheduled=False)
    model.profit = pyo.Objective(expr=pyo.quicksum(revenues) - model.leader.cost, sense=pyo.maximize)
    free = {j: model.follower[name].quantities for name, j in rows.items() if tied[j]}
    compiled = _compile(model, keep=[variable for row in free.values() for variable in row])
    program, least = compiled.program, leader.aim.min_profit
    solution = solve_checked(compiled.objectives[0] if compiled.objectives else program)
    if solution.status == "optimal" and compiled.objectives:
        peak, budget = compiled.columns([model.leader.peak]).item(), np.inf if least is None else -least

        def capped(cap: float) -> Solution:
            return solve_checked(
                replace(program, upper=np.where(np.arange(len(program.cost)) == peak, cap, program.upper))
            )

        solution = lowest_within_budget(capped, peak, solution.objective, budget)
    if solution.status != "optimal":
        return None
    compiled.load(solution.values)
    return np.array([values_of(free[j]) if j in free else row for j, row in enumerate(one)])


def keep_to_best_answers(site: pyo.Block, bill: pyo.Expression) -> None:
    """Shrink a follower's model to its optimal face."""
    site.objective = pyo.Objective(expr=bill + site.own_cost)
    compiled = Compiled(site, quadratic=True)
    site.del_component("objective")
    program = compiled.program
    face = optimal_face(program, 1e-9 * np.abs(program.cost).max())
    for column in np.flatnonzero((face.lower > program.lower) | (face.upper < program.upper)):
        compiled.variables[column].bounds = face.lower[column], face.upper[column]
    height, site.held_squares = len(program.row_lower), pyo.ConstraintList()
    for row in range(height, len(face.row_lower)):
        terms = face.matrix[[row]]
        root = sum(c * compiled.variables[at] for at, c in zip(terms.indices, terms.data.tolist(), strict=True))
        site.held_squares.add((face.row_lower[row], root, face.row_upper[row]))
    tightened = (face.row_lower[:height] > program.row_lower) | (face.row_upper[:height] < program.row_upper)
    for row in np.flatnonzero(tightened).tolist():
        constraint = compiled.constraints[row]
        at_upper = face.row_lower[row] > program.row_lower[row]
        constraint.set_value(constraint.body == (constraint.ub if at_upper else constraint.lb))
