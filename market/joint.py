"""Every agent's model joined into one, with the prices as variables where it is a game."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.aim import Aim
from stackgrid.agents.follower import introduce
from stackgrid.agents.follower_model import build_site, draw_of
from stackgrid.agents.messages import Introduction
from stackgrid.agents.portfolio import days_of
from stackgrid.agents.products import Products
from stackgrid.agents.reserves import offer_reserve
from stackgrid.agents.supply import build_supply, node_of
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case


def roster_of(case: Case) -> Sequence[Introduction]:
    return [introduce(case, name) for name in case.followers]


def build_joint(case: Case, scheduled: bool = False) -> pyo.ConcreteModel:
    """`model.leader` supplies what the `model.follower[name]` blocks exchange. There is no objective yet.

    Followers hold operating reserve only where the leader has them `scheduled`: a price for energy buys none.
    Otherwise each has the `quantities` on which it is billed.
    """

    products = Products.of(case)

    def build_follower(site: pyo.Block, name: str) -> None:
        build_site(site, case.followers[name], case.horizon, products, billed=not scheduled)
        if scheduled and case.leader.operating_reserve:
            offer_reserve(site, case.followers[name], case.horizon)

    return join(case, roster_of(case), build_follower, scheduled)


def join(
    case: Case, roster: Sequence[Introduction], build_follower: Callable[[pyo.Block, str], None], scheduled: bool
) -> pyo.ConcreteModel:
    """The leader of `case` and the followers of `roster`, each of whose blocks `build_follower` fills."""
    model = pyo.ConcreteModel(case.name)
    model.leader = pyo.Block()
    model.follower = pyo.Block([follower.sender for follower in roster])
    for name, site in model.follower.items():
        build_follower(site, name)
    build_supply(model.leader, case, roster, dict(model.follower.items()) if scheduled else None)
    weights = {f.sender: f.count * case.identity_of(f.sender).probability for f in roster}
    at_bus = {bus: [f for f in roster if node_of(case, f) == bus] for bus in model.leader.buses}
    carriers = case.leader.traded_carriers
    draws = {name: draw_of(site, carriers) for name, site in model.follower.items()}
    model.metering = pyo.Constraint(
        model.leader.draw.index_set(),
        rule=lambda m, bus, k: (
            m.leader.draw[bus, k] == sum(weights[f.sender] * draws[f.sender][k] for f in at_bus[bus])
        ),
    )
    return model


def exchange_of(site: pyo.Block) -> Array:
    """A follower's exchange in the loaded solution."""
    return np.array([variable.value for variable in site.exchange.values()], dtype=float)


def drawn_by(site: pyo.Block, products: Products) -> Array:
    """A follower's draw in the loaded solution."""
    return np.array([variable.value for variable in draw_of(site, products.carriers)], dtype=float)


def add_prices(block: pyo.Block, tariff: TariffRule) -> None:
    """Give `block` prices within the tariff rule: a `price[zone, level]`, and `prices`, an array of them by zone."""
    zones, (matrix, lower, upper) = range(len(tariff.zones)), tariff.limits
    levels, firsts = (numbers.tolist() for numbers in np.unique(tariff.level, return_index=True))
    bounds = dict(zip(levels, zip(tariff.min[firsts].tolist(), tariff.max[firsts].tolist(), strict=True), strict=True))
    block.price = pyo.Var(zones, levels, bounds=lambda _, zone, level: bounds[level])
    block.prices = np.array([[block.price[zone, at] for at in tariff.level.tolist()] for zone in zones], dtype=object)

    def tariff_rule(b: pyo.Block, zone: int, row: int) -> Any:
        terms = matrix[[row]]
        total = (terms.data * b.prices[zone, terms.indices]).sum()
        return total == upper[row] if lower[row] == upper[row] else total <= upper[row]

    block.tariff_rule = pyo.Constraint(zones, range(len(lower)), rule=tariff_rule)


def values_of(variables: Any) -> Array:
    """The loaded solution's values for an array of variables, such as `prices` or a follower's `quantities`."""
    return np.array([variable.value for variable in variables.flat], dtype=float).reshape(variables.shape)


def add_game(model: pyo.ConcreteModel, case: Case, tariff: TariffRule) -> None:
    """Give a joint model its prices, each follower its `total_cost` to minimise, and the leader its aim."""
    add_prices(model, tariff)
    bills = {}
    for (name, site), zone in zip(model.follower.items(), tariff.zone_of.tolist(), strict=True):
        bills[name] = tariff.products.bill(model.prices[zone], site.quantities)
        site.total_cost = pyo.Objective(expr=bills[name] + site.own_cost)
    add_aim(model, case, bills, {name: site.own_cost for name, site in model.follower.items()})


def add_aim(model: pyo.ConcreteModel, case: Case, bills: Mapping[str, Any], own_costs: Mapping[str, Any]) -> None:
    """Give a joint model the leader's `objective`, from one member's bill and own cost for each follower.

    Its limits are the rows `min_profit` and `max_cost[follower]`, on the expected `profit` and `member_cost[follower]`.
    """
    aim, days = Aim(case), [day for _, day in days_of(model.leader)]
    revenues: list[list[Any]] = [[] for _ in days]
    for name, bill in bills.items():
        revenues[case.identity_of(name).scenario].append(case.followers[name].count * bill)
    profits = [pyo.quicksum(revenue) - day.cost for revenue, day in zip(revenues, days, strict=True)]
    total_cost = model.leader.cost + pyo.quicksum(case.weight_of(name) * cost for name, cost in own_costs.items())
    model.risk = pyo.Block()
    value = aim.build(model.risk, profits, total_cost, getattr(model.leader, "peak", None))
    model.objective = pyo.Objective(expr=value, sense=pyo.maximize if aim.sense > 0 else pyo.minimize)

    costs = aim.expected_costs({name: bill + own_costs[name] for name, bill in bills.items()})
    model.profit = pyo.Expression(expr=aim.expected(profits))
    model.member_cost = pyo.Expression(list(costs), initialize=costs)
    model.min_profit = pyo.Constraint(
        expr=pyo.Constraint.Skip if aim.min_profit is None else model.profit >= aim.min_profit
    )
    model.max_cost = pyo.Constraint(list(costs), rule=lambda m, name: m.member_cost[name] <= aim.max_cost[name])
