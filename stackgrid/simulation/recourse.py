"""Recourse: the rest of a day re-dispatched, with the grid in place, once true values differ from the forecast.

Prices, reserve payments and which units are on stay as committed. Followers that choose for themselves answer those
prices anew. All other devices keep as near to their schedules as the day allows, while grids, converters between buses,
renewables and other carriers' sources take up the difference. Only then is load left unserved, or a surplus spilled.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.follower_model import build_site, draw_of, fix_draw
from stackgrid.agents.portfolio import Dispatch, largest_power, read_dispatch, schedule_parts
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.supply import Supply, SupplyDay
from stackgrid.arrays import Array
from stackgrid.market.joint import drawn_by, join, roster_of
from stackgrid.market.outcome import Outcome
from stackgrid.optim.elastic import minimise_breach_first, minimise_in_turn
from stackgrid.optim.program import Compiled, SolverError
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, Device, Port, Traits, Window, carriers_of, ports_of, traits_of
from stackgrid.scenarios.draws import replaced
from stackgrid.simulation.settlement import Delivery, Settlement, settle

_TIE = 1e-5  # of the highest price: what a follower would give to keep the exchange that it committed to
_DUMPING = 100.0  # the weight on spilling another carrier, so that no unit dumps heat to make electricity
_PRIORITIES = ("imbalance", "departure", "peak", "cost")


class Imbalance(Device):
    """Feeds in `unserved[t] − spilled[t]` of its carrier."""

    carrier: str = ELECTRICITY
    sheds: bool = True
    """Whether there is load here to leave unserved."""
    past: int = 0
    """The number of steps that are over. In those it is free, and only takes up round-off."""

    def __traits__(self) -> Traits:
        return Traits(ports=[Port(carrier=self.carrier)])

    def build(self, block: pyo.Block, window: Window) -> None:
        block.unserved = pyo.Var(window.steps, bounds=lambda _, t: (0, None if self.sheds or t < self.past else 0))
        block.spilled = pyo.Var(window.steps, bounds=(0, None))
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: b.unserved[t] - b.spilled[t])


def _imbalance(carrier: str, bus: str = "") -> str:
    """The name of the `Imbalance` of a carrier, which for electricity has a bus."""
    return f"(imbalance) {carrier} {bus if carrier == ELECTRICITY else ''}"


def _with_imbalance(case: Case, past: int) -> Case:
    """The case with an `Imbalance` in every balance. It holds no reserve, which is now in use."""

    def added(devices: Mapping[str, Device]) -> dict[str, Device]:
        return {_imbalance(carrier): Imbalance(carrier=carrier, past=past) for carrier in carriers_of(devices)}

    own = case.leader.devices
    loaded = {case.bus_of(follower) for follower in case.followers.values()}
    loaded |= {case.bus_of(d) for d in own.values() if Behaviour(d, case.horizon, leader=True).demand}
    at_buses = {_imbalance(ELECTRICITY, bus): Imbalance(bus=bus, sheds=bus in loaded, past=past) for bus in case.buses}
    changes: dict[str, Any] = {
        f"followers.{name}.devices": each.devices
        | {_imbalance(ELECTRICITY): Imbalance(past=past)}
        | added(each.devices)
        for name, each in case.followers.items()
    }
    changes["leader.devices"] = own | at_buses | added(own)
    return replaced(case, changes | {"leader.islanding_reserve": False, "leader.operating_reserve": None})


@dataclass(frozen=True)
class Recourse:
    """How agents meet a day that differs from the one that `plan` was made for."""

    plan: Outcome
    followers_choose: bool = True
    """False where the leader schedules their devices, as under `central` and `direct`."""
    leader_replans: bool = False
    """Under a stochastic plan only the tariff is committed: the leader plans its supply anew, reserves and all."""

    def solve(
        self, day: Case, steady: Collection[str] = (), so_far: Settlement | None = None, past: int = 0
    ) -> Settlement:
        """The settlement of the true `day`, whose first `past` steps stay as `so_far` has them.

        The `steady` followers do as they committed to, and need no model.
        """
        plan, so_far = self.plan, so_far or Settlement.of(day, self.plan)
        case, products = _with_imbalance(day, past), Products.of(day)

        def build_follower(site: pyo.Block, name: str) -> None:
            if name in steady:
                fix_draw(site, products, plan.followers[name].draw(products))
                return
            build_site(site, case.followers[name], case.horizon, products)
            done = so_far.outcome.followers[name]
            _pin_past(site, done.dispatch, past)
            asked = done.draw(products) + so_far.short.get(name, 0)
            for at, variable in enumerate(draw_of(site, products.carriers)):
                if at % products.steps < past:
                    variable.fix(asked[at], skip_validation=True)

        model = join(case, roster_of(case), build_follower, scheduled=False)
        _pin_past(model.leader, so_far.outcome.dispatch, past)
        missed = self._objectives(model, case, steady).load_best(past > 0, largest_power(plan.dispatch))
        settled = self._read(model, day, steady, so_far, past)
        return replace(settled, missed=missed or so_far.missed)

    def _objectives(self, model: pyo.ConcreteModel, case: Case, steady: Collection[str]) -> "_Objectives":
        objectives, products = _Objectives(model), Products.of(case)
        objectives.keep(model.leader, case.leader.devices, self.plan.dispatch, "leader", 1)
        objectives.add("leader", "cost", model.leader.cost)
        if case.leader.objective == "peak":  # where it can, it keeps the peak that it planned
            model.leader.peak.setlb(self.plan.objective)
            objectives.add("leader", "peak", model.leader.peak)
        for name, follower in case.followers.items():
            if name in steady:
                continue
            site, committed = model.follower[name], self.plan.followers[name]
            side, weight = ("followers", 1) if self.followers_choose else ("leader", follower.count)
            answers = self.followers_choose and strategy_of(follower).optimises
            objectives.keep(site, follower.devices, committed.dispatch, side, weight, free=answers)
            objectives.add(side, "cost", weight * site.own_cost)
            if self.followers_choose and committed.prices is not None:
                tie = _TIE * products.hours * float(np.abs(committed.prices).max() or 1)
                objectives.add(side, "cost", products.bill(committed.price_row(products), site.quantities))
                for drawn, planned in zip(draw_of(site, products.carriers), committed.draw(products), strict=True):
                    objectives.add(side, "cost", tie * objectives.distance(drawn, planned))
        return objectives

    def _read(
        self, model: pyo.ConcreteModel, day: Case, steady: Collection[str], so_far: Settlement, past: int
    ) -> Settlement:
        """The settlement of the loaded solution. The buyers at a bus, or of another carrier, share its shortfall."""
        products, hours = Products.of(day), day.horizon.step_hours
        imbalances = defaultdict[str, Array](lambda: np.zeros((2, products.steps)))  # unserved and spilled, by carrier

        def read(owner: pyo.Block, devices: Mapping[str, Device], plan: Dispatch, count: int) -> tuple[Dispatch, float]:
            dispatch = read_dispatch(owner)
            for name in [name for name in dispatch if name not in devices]:
                schedule = dispatch.pop(name)
                imbalances[owner.device[name].carrier] += (
                    count * hours * np.array([schedule["unserved"], schedule["spilled"]])
                )
            return dispatch, _add_reserve_cost(devices, plan, dispatch, hours)

        deliveries = {}
        for name, follower in day.followers.items():
            site, committed = model.follower[name], self.plan.followers[name]
            dispatch, own_cost = committed.dispatch, committed.own_cost
            if name not in steady:
                dispatch, reserve_cost = read(site, follower.devices, dispatch, follower.count)
                own_cost = pyo.value(site.own_cost) + reserve_cost
            deliveries[name] = Delivery(drawn_by(site, products), own_cost, dispatch)

        short: dict[str, Array] = {}
        if not (supply := self._replanned(model, day, deliveries) if self.leader_replans and not past else None):
            dispatch, reserve_cost = read(model.leader, day.leader.devices, self.plan.dispatch, 1)
            supply = SupplyDay(pyo.value(model.leader.cost) + reserve_cost, dispatch)
            is_past = np.arange(products.draw_size) % products.steps < past
            for name, missing in _shortfalls(model.leader, day, dispatch, deliveries).items():
                short[name] = np.where(is_past, so_far.short.get(name, 0), missing)
                deliveries[name] = deliveries[name]._replace(draw=deliveries[name].draw - short[name])

        spilled = sum((each[1] for each in imbalances.values()), np.zeros(products.steps))
        spilled[:past] = so_far.spilled[:past]
        unserved = {carrier: imbalances[carrier][0] for carrier in so_far.unserved_by_carrier}
        for carrier, energies in unserved.items():
            energies[:past] = so_far.unserved_by_carrier[carrier][:past]
        return replace(
            settle(day, self.plan, supply, deliveries), unserved_by_carrier=unserved, spilled=spilled, short=short
        )

    def _replanned(self, model: pyo.ConcreteModel, day: Case, deliveries: Mapping[str, Delivery]) -> SupplyDay | None:
        """The supply of the followers' answers that suits the leader's aim, if its reserves allow one."""
        supply, budget = Supply(day, roster_of(day)), np.inf
        if day.leader.min_profit is not None:  # a lower peak is not bought with the planned profit
            revenue = settle(day, self.plan, SupplyDay(0.0, self.plan.dispatch), deliveries).outcome.leader_profit
            budget = (revenue or 0.0) - (self.plan.leader_profit or 0.0)
        service = supply.serve(np.array([each.value for each in model.leader.draw.values()]), budget)
        return supply.days(service)[0] if service else None


def _pin_past(owner: pyo.Block, dispatch: Dispatch, past: int) -> None:
    for name, schedule in dispatch.items() if past else ():
        for part in schedule_parts(owner.device[name]):
            for t in range(past) if isinstance(part, pyo.Var) and part.local_name in schedule else ():
                part[t].fix(schedule[part.local_name][t], skip_validation=True)


def _shortfalls(
    leader: pyo.Block, day: Case, dispatch: Dispatch, deliveries: Mapping[str, Delivery]
) -> dict[str, Array]:
    """The part of each follower's draw that does not arrive: its share of what the leader leaves unserved."""
    carriers, steps = (ELECTRICITY, *Products.of(day).carriers), day.horizon.steps
    drawn = defaultdict[str, Array](lambda: np.zeros(steps))
    nodes = {name: [_imbalance(c, day.bus_of(each)) for c in carriers] for name, each in day.followers.items()}
    for name, delivery in deliveries.items():
        for node, draw in zip(nodes[name], delivery.draw.reshape(-1, steps), strict=True):
            drawn[node] += day.followers[name].count * draw.clip(min=0)
    for name, device in day.leader.devices.items():
        for port in (port for port in ports_of(device) if not port.bus):
            drawn[_imbalance(port.carrier, day.bus_of(device))] += (-dispatch[name][port.power]).clip(min=0)
    shares = {
        node: np.minimum([each.value for each in leader.device[node].unserved.values()] / np.maximum(total, 1e-12), 1)
        for node, total in drawn.items()
    }
    return {
        name: np.ravel([shares[node] for node in nodes[name]]) * d.draw.clip(min=0) for name, d in deliveries.items()
    }


def _add_reserve_cost(devices: Mapping[str, Device], plan: Dispatch, dispatch: Dispatch, hours: float) -> float:
    """Add what the planned operating reserve costs to each schedule in `dispatch`, and return the total."""
    total = 0.0
    for name, planned in plan.items():
        for way, price in traits_of(devices[name]).reserve_cost.items():
            cost = hours * price * planned.get(f"{way}_reserve", 0)
            dispatch[name]["cost"], total = dispatch[name].get("cost", 0) + cost, total + float(cost.sum())
    return total


class _Objectives:
    """The terms of each side's objectives. Followers come first, and within a side the order is `_PRIORITIES`."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._model, self._terms = model, defaultdict[tuple[str, str], list[tuple[Any, float]]](list)
        self._squares = defaultdict[tuple[str, str], list[Any]](list)
        model.departure, model.departures = pyo.VarList(bounds=(0, None)), pyo.ConstraintList()

    def add(self, side: str, priority: str, expression: Any) -> None:
        terms = generate_standard_repn(expression)
        self._terms[side, priority] += zip(terms.linear_vars, terms.linear_coefs, strict=True)
        for (left, right), factor in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
            self._squares[side, priority].append(factor * left * right)

    def distance(self, expression: Any, target: float) -> Any:
        """`|expression − target|`, once it is minimised."""
        above, below = self._model.departure.add(), self._model.departure.add()
        self._model.departures.add(expression - above + below == target)
        return above + below

    def keep(self, owner: pyo.Block, devices: Any, plan: Dispatch, side: str, weight: int, free: bool = False) -> None:
        """Keep an owner's imbalance small and, unless they are `free`, its devices near their plan."""
        for name, device in devices.items():
            block, traits, ports = owner.device[name], traits_of(device), ports_of(device)
            if name not in plan:
                block.carrier, spilling = device.carrier, 1 if device.carrier == ELECTRICITY else _DUMPING
                ahead = list(block.unserved)[device.past :]
                self.add(
                    side, "imbalance", weight * sum(block.unserved[t] + spilling * block.spilled[t] for t in ahead)
                )
            elif not (traits.lost_with_grid or traits.weather or any(port.bus for port in ports)):
                _hold_binaries(block, traits, plan[name])
                # A load's own forecast error is no departure.
                part = next(part for part in ("cut", "shift", "injection") if part in plan[name])
                held = traits.demand is not False or traits.stores or any(p.carrier == ELECTRICITY for p in ports)
                if held and not free and next(block.component_objects(pyo.Var), None) is not None:
                    departures = (self.distance(p, plan[name][part][t]) for t, p in block.component(part).items())
                    self.add(side, "departure", weight * sum(departures))

    def load_best(self, has_past: bool, power: float) -> bool:
        """Solve, and return whether some device had to break a limit of its own. The leader plans for about `power`."""
        variables = [variable for terms in self._terms.values() for variable, _ in terms]
        compiled = Compiled(self._model, keep=variables, objectives=[sum(terms) for terms in self._squares.values()])
        program, curved = compiled.program, dict(zip(self._squares, compiled.objectives, strict=True))
        if has_past:  # a row of the past alone has no column left, and holds but for round-off
            over = np.diff(program.matrix.indptr) == 0
            lower, upper = np.where(over, -np.inf, program.row_lower), np.where(over, np.inf, program.row_upper)
            program = replace(program, row_lower=lower, row_upper=upper)
        objectives = []
        for key in ((side, priority) for side in ("followers", "leader") for priority in _PRIORITIES):
            columns = compiled.columns(variable for variable, _ in self._terms[key])
            cost = np.bincount(columns, [weight for _, weight in self._terms[key]], len(program.cost)).astype(float)
            objectives.append(program.with_objective(cost, curved[key].squares if key in curved else None))
        values = minimise_in_turn(program, objectives, usual=power)
        if missed := values is None:
            rows = [row for row, rule in enumerate(compiled.constraints) if hasattr(rule.parent_block(), "injection")]
            values = minimise_breach_first(program, objectives, np.array(rows, dtype=np.int32), power)
        if values is None:
            raise SolverError(f"{self._model.name}: the true day has no schedule at all, even with load unserved.")
        compiled.load(values, check=False)  # they were checked against the relaxed or elastic program that they solve
        return missed


def _hold_binaries(block: pyo.Block, traits: Traits, schedule: dict[str, Array]) -> None:
    """Fix what is on or off. A store's direction is no commitment, and is relaxed."""
    if traits.stores == ELECTRICITY or (traits.stores and traits.output == "discharge"):
        return
    for name, values in schedule.items():
        if isinstance(binaries := block.component(name), pyo.Var):
            for t, binary in binaries.items():
                if binary.is_integer() and not binary.fixed:
                    binary.fix(round(values[t]))
