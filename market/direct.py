"""The benchmark without choice: the leader sets the prices and also runs its followers' devices.

Its revenue is a product of two of its own decisions. For given purchases the best prices are the answer to an LP, so
the prices can play the follower, and the exact solver finds the global optimum with HiGHS alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from stackgrid.agents.diagnosis import explain_joint
from stackgrid.agents.portfolio import read_dispatch
from stackgrid.agents.site import site_dispatch
from stackgrid.agents.tariff import TariffRule
from stackgrid.errors import InputError
from stackgrid.market.bilevel.clock import Clock
from stackgrid.market.bilevel.limits import greatest
from stackgrid.market.bilevel.solving import solve_model
from stackgrid.market.central import out_of_time
from stackgrid.market.joint import build_joint, exchange_of, roster_of
from stackgrid.market.outcome import Commitment, Outcome
from stackgrid.market.pricing import add_prices, prices_of
from stackgrid.program import Compiled
from stackgrid.scenarios.case import Case


def solve_direct(case: Case, time_limit: float | None = None) -> Outcome:
    clock = Clock(time_limit)
    model, tariff, hours = build_joint(case), TariffRule(case, roster_of(case)), case.horizon.step_hours
    zone_of = dict(zip(case.followers, tariff.zone_of.tolist(), strict=True))
    model.tariff = pyo.Block()
    add_prices(model.tariff, tariff)
    slots = model.tariff.price.index_set()
    bought = dict.fromkeys(slots, 0)
    for name, site in model.follower.items():
        for t, exchange in site.exchange.items():
            bought[zone_of[name], t] += case.followers[name].count * exchange
    model.purchases = pyo.Var(slots)
    model.purchasing = pyo.Constraint(slots, rule=lambda m, *slot: m.purchases[slot] == bought[slot])
    sales = pyo.quicksum(model.tariff.price[slot] * model.purchases[slot] for slot in slots)
    _cap_sales(model, sales, clock.share(0.3))
    revenue = hours * sales
    model.tariff.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    model.profit = pyo.Objective(expr=revenue - model.leader.cost, sense=pyo.maximize)

    result = solve_model(model, [model.tariff], clock)
    if result.status == "unbounded":
        raise InputError(f"{case.name} can earn without limit. Give each grid and each follower a max_import.")
    if result.status == "infeasible":
        return Outcome("infeasible", explain_joint(case, Compiled(build_joint(case))))
    if result.objective is None:
        return out_of_time(time_limit)
    posted, followers = prices_of(model.tariff, tariff), {}
    for name, site in model.follower.items():
        prices, exchange = posted[zone_of[name]], exchange_of(site)
        bill = hours * float(prices @ exchange)
        followers[name] = Commitment(prices, exchange, pyo.value(site.own_cost), bill, site_dispatch(site))
    supply_cost = pyo.value(model.leader.cost)
    return Outcome(result.status, None, result.objective, supply_cost, read_dispatch(model.leader), followers)


def _cap_sales(model: pyo.ConcreteModel, sales: Any, clock: Clock) -> None:
    """Bound the purchases, and each product by its two upper McCormick planes. That cuts off no schedule and no price,
    and it gives branch and bound a far tighter start."""
    program = Compiled(model, keep=model.purchases.values()).program
    program = replace(program, integer=np.zeros_like(program.integer))
    lines = sparse.eye_array(len(model.purchases), len(program.cost), format="csr")
    least, most = -greatest(program, -lines, clock), greatest(program, lines, clock)
    if not np.isfinite(most - least).all():
        return
    model.sale, model.sale_cap = pyo.Var(model.purchases.index_set()), pyo.ConstraintList()
    for (slot, bought), low, high in zip(model.purchases.items(), least.tolist(), most.tolist(), strict=True):
        price, bought.bounds = model.tariff.price[slot], (min(low, high), high)
        model.sale_cap.add(model.sale[slot] <= price.ub * bought + low * (price - price.ub))
        model.sale_cap.add(model.sale[slot] <= price.lb * bought + high * (price - price.lb))
    model.sale_cap.add(sales <= pyo.quicksum(model.sale.values()))
