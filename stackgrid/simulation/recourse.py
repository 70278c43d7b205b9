"""Recourse: a committed plan re-dispatched on the true day, its imbalance, and the settlement of that day.

Prices, reserve payments and which units are on stay as committed. Followers that choose for themselves answer those
prices anew. All other devices keep as near to their schedules as the day allows, while grids, converters and
renewables take up the difference. Only then is load left unserved, or a surplus spilled.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.follower_model import build_site
from stackgrid.agents.portfolio import Dispatch, read_dispatch
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.supply import SupplyDay
from stackgrid.arrays import Array
from stackgrid.market.joint import exchange_of, join, roster_of
from stackgrid.market.outcome import FollowerResult, Outcome, assemble
from stackgrid.optim.elastic import minimise_breach_first, minimise_in_turn
from stackgrid.optim.program import Compiled, SolverError
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, Device, Window, ports_of, traits_of
from stackgrid.scenarios.draws import replaced

IMBALANCE = "(imbalance)"  # how the names of these devices start


_TIE = 1e-5  # of the highest price: what a follower would give to keep the exchange that it committed to
_AIMS = ("imbalance", "departure", "cost")


class Imbalance(Device):
    """Feeds in `unserved[t] − spilled[t]`."""

    sheds: bool = True
    """Whether there is load here to leave unserved."""

    def build(self, block: pyo.Block, window: Window) -> None:
        block.unserved = pyo.Var(window.steps, bounds=(0, None if self.sheds else 0))
        block.spilled = pyo.Var(window.steps, bounds=(0, None))
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: b.unserved[t] - b.spilled[t])


def with_imbalance(case: Case) -> Case:
    """The case with an `Imbalance` at every bus and behind every meter. It holds no reserve, which is now in use."""
    loaded = {case.bus_of(follower) for follower in case.followers.values()}
    loaded |= {case.bus_of(d) for d in case.leader.devices.values() if Behaviour(d, case.horizon, leader=True).demand}
    at_buses = {f"{IMBALANCE} {bus}": Imbalance(bus=bus, sheds=bus in loaded) for bus in case.buses}
    changes: dict[str, Any] = {
        f"followers.{n}.devices": f.devices | {IMBALANCE: Imbalance()} for n, f in case.followers.items()
    }
    changes["leader.devices"] = case.leader.devices | at_buses
    return replaced(case, changes | {"leader.islanding_reserve": False, "leader.operating_reserve": None})


@dataclass(frozen=True)
class Settlement:
    """`unserved` and `spilled` are energies by step. `missed` says that some device could not keep its own limits."""

    outcome: Outcome
    total_cost: float
    unserved: Array
    spilled: Array
    missed: bool


def settle(case: Case, model: pyo.ConcreteModel, plan: Outcome, missed: bool, steady: Collection[str]) -> Settlement:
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
    return Settlement(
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


def solve_recourse(day: Case, plan: Outcome, followers_choose: bool, steady: Collection[str] = ()) -> Settlement:
    """`followers_choose` is false where the leader schedules their devices, as under `central` and `direct`.

    The `steady` followers do as they committed to, and need no model.
    """
    case, products = with_imbalance(day), Products.of(day)

    def build_follower(site: pyo.Block, name: str) -> None:
        if name in steady:
            exchange = plan.followers[name].exchange
            site.exchange = pyo.Var(range(len(exchange)), bounds=lambda _, t: (exchange[t], exchange[t]))
        else:
            build_site(site, case.followers[name], case.horizon, products)

    model = join(case, roster_of(case), build_follower, scheduled=False)
    aims = _Aims(model)
    aims.keep(model.leader, case.leader.devices, plan.dispatch, "leader", 1)
    aims.add("leader", "cost", model.leader.cost)
    for name, follower in case.followers.items():
        if name in steady:
            continue
        site, committed, hours = model.follower[name], plan.followers[name], case.horizon.step_hours
        side, weight = ("followers", 1) if followers_choose else ("leader", follower.count)
        answers = followers_choose and strategy_of(follower).optimises
        aims.keep(site, follower.devices, committed.dispatch, side, weight, free=answers)
        aims.add(side, "cost", weight * site.own_cost)
        if followers_choose and committed.prices is not None:
            tie = _TIE * hours * float(np.abs(committed.prices).max() or 1)
            aims.add(side, "cost", products.bill(committed.price_row(products), site.quantities))
            for t, exchange in site.exchange.items():
                aims.add(side, "cost", tie * aims.distance(exchange, committed.exchange[t]))

    compiled = Compiled(model, keep=aims.variables())
    objectives = [aims.cost(side, aim, compiled) for side in ("followers", "leader") for aim in _AIMS]
    values = minimise_in_turn(compiled.program, objectives)
    if missed := values is None:
        rows = [row for row, rule in enumerate(compiled.constraints) if hasattr(rule.parent_block(), "injection")]
        values = minimise_breach_first(compiled.program, objectives, np.array(rows, dtype=np.int32))
    if values is None:
        raise SolverError(f"{case.name}: a sampled day has no schedule at all, even with load unserved.")
    compiled.load(values, check=False)  # they were checked against the relaxed or elastic program that they solve
    return settle(case, model, plan, missed, steady)


class _Aims:
    """The terms of each side's objectives."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._model, self._terms = model, defaultdict[tuple[str, str], list[tuple[Any, float]]](list)
        model.departure, model.departures = pyo.VarList(bounds=(0, None)), pyo.ConstraintList()

    def add(self, side: str, aim: str, expression: Any) -> None:
        linear = generate_standard_repn(expression, quadratic=False)
        self._terms[side, aim] += zip(linear.linear_vars, linear.linear_coefs, strict=True)

    def distance(self, expression: Any, target: float) -> Any:
        """`|expression − target|`, once it is minimised."""
        above, below = self._model.departure.add(), self._model.departure.add()
        self._model.departures.add(expression - above + below == target)
        return above + below

    def keep(self, owner: pyo.Block, devices: Any, plan: Dispatch, side: str, weight: int, free: bool = False) -> None:
        for name, device in devices.items():
            block, traits = owner.device[name], traits_of(device)
            if name.startswith(IMBALANCE):
                self.add(side, "imbalance", weight * (sum(block.unserved.values()) + sum(block.spilled.values())))
            elif not (traits.lost_with_grid or traits.weather or len(ports_of(device)) > 1):
                _hold_switches(block, device, plan[name])
                part = "cut" if hasattr(block, "cut") else "injection"  # a load's own error is no departure
                if not free and next(block.component_objects(pyo.Var), None) is not None:
                    departures = (self.distance(p, plan[name][part][t]) for t, p in getattr(block, part).items())
                    self.add(side, "departure", weight * sum(departures))

    def variables(self) -> list[Any]:
        return [variable for terms in self._terms.values() for variable, _ in terms]

    def cost(self, side: str, aim: str, compiled: Compiled) -> Array:
        terms = self._terms[side, aim]
        columns = compiled.columns(variable for variable, _ in terms)
        return np.bincount(columns, [weight for _, weight in terms], len(compiled.variables)).astype(float)


def _hold_switches(block: pyo.Block, device: Any, schedule: dict[str, Array]) -> None:
    """Fix what is on or off. A battery's direction is no commitment, and is relaxed."""
    if traits_of(device).stores == ELECTRICITY:
        return
    for name, values in schedule.items():
        if isinstance(binaries := block.component(name), pyo.Var):
            for t, binary in binaries.items():
                if binary.is_integer():
                    binary.fix(round(values[t]))
