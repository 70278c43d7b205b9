"""Recourse: a committed plan re-dispatched on the true day, its imbalance, and the settlement of that day.

Prices, reserve payments and which units are on stay as committed. Followers that choose for themselves answer those
prices anew. All other devices keep as near to their schedules as the day allows, while grids, converters and
renewables take up the difference. Only then is load left unserved, or a surplus spilled.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.follower_model import build_site
from stackgrid.agents.portfolio import Dispatch, read_dispatch, schedule_parts
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.supply import SupplyDay
from stackgrid.arrays import Array
from stackgrid.market.joint import exchange_of, join, roster_of
from stackgrid.market.outcome import FollowerResult, Outcome
from stackgrid.optim.elastic import minimise_breach_first, minimise_in_turn
from stackgrid.optim.program import Compiled, SolverError
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, Device, Window, ports_of, traits_of
from stackgrid.scenarios.draws import replaced
from stackgrid.simulation.settlement import Settlement, settle

IMBALANCE = "(imbalance)"  # how the names of these devices start


_TIE = 1e-5  # of the highest price: what a follower would give to keep the exchange that it committed to
_AIMS = ("imbalance", "departure", "cost")


class Imbalance(Device):
    """Feeds in `unserved[t] − spilled[t]`."""

    sheds: bool = True
    """Whether there is load here to leave unserved."""
    past: int = 0
    """The number of steps that are over. In those it is free, and only takes up round-off."""

    def build(self, block: pyo.Block, window: Window) -> None:
        block.unserved = pyo.Var(window.steps, bounds=lambda _, t: (0, None if self.sheds or t < self.past else 0))
        block.spilled = pyo.Var(window.steps, bounds=(0, None))
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: b.unserved[t] - b.spilled[t])


def with_imbalance(case: Case, past: int) -> Case:
    """The case with an `Imbalance` at every bus and behind every meter. It holds no reserve, which is now in use."""
    loaded = {case.bus_of(follower) for follower in case.followers.values()}
    loaded |= {case.bus_of(d) for d in case.leader.devices.values() if Behaviour(d, case.horizon, leader=True).demand}
    at_buses = {f"{IMBALANCE} {bus}": Imbalance(bus=bus, sheds=bus in loaded, past=past) for bus in case.buses}
    changes: dict[str, Any] = {
        f"followers.{n}.devices": f.devices | {IMBALANCE: Imbalance(past=past)} for n, f in case.followers.items()
    }
    changes["leader.devices"] = case.leader.devices | at_buses
    return replaced(case, changes | {"leader.islanding_reserve": False, "leader.operating_reserve": None})


def solve_recourse(
    day: Case,
    plan: Outcome,
    followers_choose: bool,
    steady: Collection[str] = (),
    so_far: Settlement | None = None,
    past: int = 0,
) -> Settlement:
    """The settlement of `plan` on the true `day`, whose first `past` steps stay as `so_far` has them.

    `followers_choose` is false where the leader schedules their devices, as under `central` and `direct`.
    The `steady` followers do as they committed to, and need no model.
    """
    case, products, so_far = with_imbalance(day, past), Products.of(day), so_far or Settlement.of(day, plan)

    def build_follower(site: pyo.Block, name: str) -> None:
        if name in steady:
            exchange = plan.followers[name].exchange
            site.exchange = pyo.Var(range(len(exchange)), bounds=lambda _, t: (exchange[t], exchange[t]))
        else:
            build_site(site, case.followers[name], case.horizon, products)

    model = join(case, roster_of(case), build_follower, scheduled=False)
    aims = _Aims(model)
    _pin_past(model.leader, so_far.outcome.dispatch, past)
    aims.keep(model.leader, case.leader.devices, plan.dispatch, "leader", 1)
    aims.add("leader", "cost", model.leader.cost)
    for name, follower in case.followers.items():
        if name in steady:
            continue
        site, committed, hours = model.follower[name], plan.followers[name], case.horizon.step_hours
        _pin_past(site, so_far.outcome.followers[name].dispatch, past)
        for t, asked in enumerate((so_far.outcome.followers[name].exchange + so_far.short.get(name, 0))[:past]):
            site.exchange[t].fix(asked, skip_validation=True)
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
    program = compiled.program
    if past:  # a row of the past alone has no column left, and holds but for round-off
        over = np.diff(program.matrix.indptr) == 0
        lower, upper = np.where(over, -np.inf, program.row_lower), np.where(over, np.inf, program.row_upper)
        program = replace(program, row_lower=lower, row_upper=upper)
    objectives = [aims.cost(side, aim, compiled) for side in ("followers", "leader") for aim in _AIMS]
    values = minimise_in_turn(program, objectives)
    if missed := values is None:
        rows = [row for row, rule in enumerate(compiled.constraints) if hasattr(rule.parent_block(), "injection")]
        values = minimise_breach_first(program, objectives, np.array(rows, dtype=np.int32))
    if values is None:
        raise SolverError(f"{case.name}: a sampled day has no schedule at all, even with load unserved.")
    compiled.load(values, check=False)  # they were checked against the relaxed or elastic program that they solve
    return replace(_read(case, model, plan, steady, so_far, past), missed=missed or so_far.missed)


def _pin_past(owner: pyo.Block, dispatch: Dispatch, past: int) -> None:
    for name, schedule in dispatch.items() if past else ():
        for part in schedule_parts(owner.device[name]):
            for t in range(past) if isinstance(part, pyo.Var) and part.local_name in schedule else ():
                part[t].fix(schedule[part.local_name][t], skip_validation=True)


def _read(
    case: Case, model: pyo.ConcreteModel, plan: Outcome, steady: Collection[str], so_far: Settlement, past: int
) -> Settlement:
    """The settlement of the loaded solution. A bus's buyers share its shortfall."""
    hours, dispatch = case.horizon.step_hours, read_dispatch(model.leader)
    is_past = np.arange(case.horizon.steps) < past
    at_bus = {bus: dispatch.pop(f"{IMBALANCE} {bus}") for bus in case.buses}
    exchanges = {name: exchange_of(site) for name, site in model.follower.items()}
    drawn = {bus: np.zeros(case.horizon.steps) for bus in case.buses}
    for name, follower in case.followers.items():
        drawn[case.bus_of(follower)] += follower.count * exchanges[name].clip(min=0)
    for name, schedule in dispatch.items():
        drawn[case.bus_of(case.leader.devices[name])] += (-schedule["injection"]).clip(min=0)

    imbalances, followers, short = [(1, imbalance) for imbalance in at_bus.values()], {}, {}
    for name, follower in case.followers.items():
        site, committed, bus = model.follower[name], plan.followers[name], case.bus_of(follower)
        schedules, own_cost = committed.dispatch, committed.own_cost
        if name not in steady:
            schedules = read_dispatch(site)
            imbalances.append((follower.count, schedules.pop(IMBALANCE)))
            own_cost = pyo.value(site.own_cost) + _add_reserve_cost(
                follower.devices, committed.dispatch, schedules, hours
            )
        share = np.minimum(at_bus[bus]["unserved"] / np.maximum(drawn[bus], 1e-12), 1)
        short[name] = np.where(is_past, so_far.short.get(name, 0), share * exchanges[name].clip(min=0))
        followers[name] = FollowerResult.unbilled(exchanges[name] - short[name], own_cost, schedules)

    supply_cost = pyo.value(model.leader.cost) + _add_reserve_cost(case.leader.devices, plan.dispatch, dispatch, hours)
    energies = hours * np.sum([[n * one["unserved"], n * one["spilled"]] for n, one in imbalances], axis=0)
    unserved, spilled = np.where(is_past, [so_far.unserved, so_far.spilled], energies)
    settled = settle(case, plan, SupplyDay(supply_cost, dispatch), followers)
    return replace(settled, unserved=unserved, spilled=spilled, short=short)


def _add_reserve_cost(devices: Mapping[str, Device], plan: Dispatch, dispatch: Dispatch, hours: float) -> float:
    """Add what the planned operating reserve costs to each schedule in `dispatch`, and return the total."""
    total = 0.0
    for name, planned in plan.items():
        for way, price in traits_of(devices[name]).reserve_cost.items():
            cost = hours * price * planned.get(f"{way}_reserve", 0)
            dispatch[name]["cost"], total = dispatch[name].get("cost", 0) + cost, total + float(cost.sum())
    return total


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
                ahead = list(block.unserved)[device.past :]
                self.add(side, "imbalance", weight * sum(block.unserved[t] + block.spilled[t] for t in ahead))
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
                if binary.is_integer() and not binary.fixed:
                    binary.fix(round(values[t]))
