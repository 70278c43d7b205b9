"""The accounts of a realised day."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.portfolio import Dispatch, read_dispatch
from stackgrid.agents.products import Products
from stackgrid.agents.supply import SupplyDay
from stackgrid.arrays import Array
from stackgrid.market.joint import exchange_of
from stackgrid.market.outcome import FollowerResult, Outcome, assemble
from stackgrid.runs.sampled.imbalance import IMBALANCE
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Device, traits_of


@dataclass(frozen=True)
class Realised:
    """`unserved` and `spilled` are energies by step. `missed` says that some device could not keep its own limits."""

    outcome: Outcome
    total_cost: float
    unserved: Array
    spilled: Array
    missed: bool


def settle(case: Case, model: pyo.ConcreteModel, plan: Outcome, missed: bool, steady: Collection[str]) -> Realised:
    """Read the loaded solution. Nobody pays for energy that did not arrive: a bus's buyers share its shortfall."""
    hours, products, dispatch = case.horizon.step_hours, Products.of(case), read_dispatch(model.leader)
    at_bus = {bus: dispatch.pop(f"{IMBALANCE} {bus}") for bus in case.buses}
    exchanges = {name: exchange_of(site) for name, site in model.follower.items()}
    drawn = {bus: np.zeros(case.horizon.steps) for bus in case.buses}
    for name, follower in case.followers.items():
        drawn[case.bus_of(follower)] += follower.count * exchanges[name].clip(min=0)
    for name, schedule in dispatch.items():
        drawn[case.bus_of(case.leader.devices[name])] += (-schedule["injection"]).clip(min=0)

    imbalances, followers = [(1, imbalance) for imbalance in at_bus.values()], {}
    for name, follower in case.followers.items():
        site, committed, bus = model.follower[name], plan.followers[name], case.bus_of(follower)
        schedules, own_cost = committed.dispatch, committed.own_cost
        if name not in steady:
            schedules = read_dispatch(site)
            imbalances.append((follower.count, schedules.pop(IMBALANCE)))
            own_cost = pyo.value(site.own_cost) + hours * _reserve_cost(follower.devices, committed.dispatch)
        short = np.minimum(at_bus[bus]["unserved"] / np.maximum(drawn[bus], 1e-12), 1) * exchanges[name].clip(min=0)
        followers[name] = FollowerResult.unbilled(exchanges[name], own_cost, schedules)
        if committed.prices is not None:
            delivered = products.measure(exchanges[name] - short)
            billed = FollowerResult.billed(products, committed.price_row(products), delivered, own_cost, schedules)
            followers[name] = replace(billed, exchange=exchanges[name])

    supply_cost = pyo.value(model.leader.cost) + hours * _reserve_cost(case.leader.devices, plan.dispatch)
    members = [(case.followers[name].count, follower) for name, follower in followers.items()]
    unserved, spilled = hours * np.sum([[n * one["unserved"], n * one["spilled"]] for n, one in imbalances], axis=0)
    return Realised(
        assemble(case, plan.status, [SupplyDay(supply_cost, dispatch)], followers, unseen=plan.unseen),
        supply_cost + sum(count * follower.own_cost for count, follower in members),
        unserved,
        spilled,
        missed,
    )


def _reserve_cost(devices: Mapping[str, Device], plan: Dispatch) -> float:
    """What the planned operating reserve costs, per hour of a step."""
    return sum(
        float(cost @ schedule[f"{way}_reserve"])
        for name, schedule in plan.items()
        for way in ("up", "down")
        if f"{way}_reserve" in schedule and (cost := traits_of(devices[name]).reserve_cost.get(way)) is not None
    )
