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
from stackgrid.agents.follower_model import site_dispatch
from stackgrid.agents.products import Products
from stackgrid.agents.supply import read_supply
from stackgrid.agents.tariff import TariffRule
from stackgrid.bilevel import solve_model
from stackgrid.bilevel.slack_bounds import greatest
from stackgrid.errors import InputError, listing
from stackgrid.market.central import out_of_time
from stackgrid.market.joint import build_joint, roster_of
from stackgrid.market.outcome import Commitment, Outcome, assemble
from stackgrid.market.pricing import add_prices, values_of
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import Clock
from stackgrid.scenarios.case import Case


def solve_direct(case: Case, time_limit: float | None = None) -> Outcome:
    clock = Clock(time_limit)
    model, tariff = build_joint(case), TariffRule(case, roster_of(case))
    if lacking := [name for name in ("sell", "demand_charge") if name in tariff.ranges]:
        raise InputError(
            f"The method direct cannot bill {listing(lacking)}: a leader that runs its followers' devices would "
            "maximise a convex bill. Use the method central, or leave that key out of leader.tariff."
        )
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

    result = solve_model(model, [model.tariff], clock)
    if result.status == "unbounded":
        raise InputError(f"{case.name} can earn without limit. Give each grid and each follower a max_import.")
    if result.status == "infeasible":
        return Outcome("infeasible", explain_joint(case, Compiled(build_joint(case))))
    if result.objective is None:
        return out_of_time(time_limit)
    posted, followers = values_of(model.tariff.prices), {}
    for name, site in model.follower.items():
        own = values_of(site.quantities), pyo.value(site.own_cost), site_dispatch(site)
        followers[name] = Commitment.billed(products, posted[zone_of[name]], *own)
    return assemble(case, result.status, read_supply(model.leader), followers)


def _cap_revenue(model: pyo.ConcreteModel, revenue: Any, products: Products, clock: Clock) -> None:
    """Bound the purchases, and each price × quantity by its two upper McCormick planes. That cuts off no schedule
    and no price, and it gives branch and bound a far tighter start."""
    program = Compiled(model, keep=model.purchases.values()).program
    program = replace(program, integer=np.zeros_like(program.integer))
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
