"""The leader's optimisation model: what it costs to supply a given draw at each bus, carbon included."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.messages import Introduction
from stackgrid.agents.portfolio import (
    Dispatch,
    add_balance,
    add_carrier_balances,
    add_devices,
    carrier_inflow,
    days_of,
    devices_cost,
    read_dispatch,
)
from stackgrid.agents.products import Products
from stackgrid.agents.reserves import add_islanding_reserve, add_operating_reserve
from stackgrid.arrays import Array, Indices
from stackgrid.errors import InputError
from stackgrid.optim.elastic import lowest_within_budget, with_targets
from stackgrid.optim.program import Compiled, Program
from stackgrid.optim.scaling import ScaledSolver, sizes_if_large, solver_in
from stackgrid.optim.solver import PRECISE, Solution, Solver, solve_pinned
from stackgrid.scenarios.case import Case, Leader
from stackgrid.scenarios.device import Window, traits_of

_SAME_SIZE = 128.0  # draws within this factor share a solver
_HEADROOM = 1024  # a scaled supply's values are about this large, so that HiGHS's tolerance is within the last check's


def build_supply(
    block: pyo.Block, case: Case, roster: Sequence[Introduction], sites: Mapping[str, pyo.Block] | None = None
) -> None:
    """Give `block` the followers' total `draw[bus, k]` at each bus in `block.buses`, and the `cost` of supplying it.

    `k` runs over the steps, and then over those of each other carrier that is traded.

    `sites` are the models of the followers whose operating reserve counts beside the leader's own. With the aim
    `peak`, the block has its `peak` too.

    Over several scenarios, each `block.scenario[s]` is a day of its own. `block.buses` then holds each bus of each
    scenario, whose `draw` is the day's times its probability, and `cost` and `peak` are expected values.
    """
    if not case.is_stochastic:
        _build_day(block, case, roster, sites)
        return
    block.scenario = pyo.Block(range(len(case.scenarios)))
    days: dict[Any, Any] = {}
    for s, (probability, leader) in enumerate(case.scenarios):
        day, present = block.scenario[s], [f for f in roster if case.identity_of(f.sender).scenario == s]
        _build_day(day, case.model_copy(update={"leader": leader}), present, sites)
        day.probability = probability
        days |= {node_of(case, follower): (day, follower.bus) for follower in present}
    block.buses = pyo.Set(initialize=list(days))
    block.draw = pyo.Var(block.buses, list(dict.fromkeys(at for _, at in block.scenario[0].draw)))
    block.expectation = pyo.Constraint(
        block.draw.index_set(),
        rule=lambda b, node, at: b.draw[node, at] == days[node][0].probability * days[node][0].draw[days[node][1], at],
    )
    block.cost = pyo.Expression(expr=sum(day.probability * day.cost for day in block.scenario.values()))
    if case.leader.objective == "peak":
        block.peak = pyo.Var()
        expected = sum(day.probability * day.peak for day in block.scenario.values())
        block.peak_expectation = pyo.Constraint(expr=block.peak == expected)


def node_of(case: Case, follower: Introduction) -> str:
    """A follower's entry in the `buses` of a supply."""
    return f"{follower.bus}@{case.identity_of(follower.sender).scenario + 1}" if case.is_stochastic else follower.bus


def read_supply(block: pyo.Block) -> list["SupplyDay"]:
    """The loaded solution, for each scenario."""
    return [SupplyDay(pyo.value(day.cost), read_dispatch(day)) for _, day in days_of(block)]


def grid_links(leader: Leader) -> list[str]:
    """The devices whose net import makes the leader's peak."""
    return [name for name, device in leader.devices.items() if traits_of(device).lost_with_grid]


def _build_day(
    block: pyo.Block, case: Case, roster: Sequence[Introduction], sites: Mapping[str, pyo.Block] | None
) -> None:
    window, leader = Window.whole(case.horizon, leader=True), case.leader
    block.buses = pyo.Set(initialize=list(dict.fromkeys(follower.bus for follower in roster)))
    block.draw = pyo.Var(block.buses, range(Products.of(case).draw_size))
    add_devices(block, leader.devices, window)

    reactive: dict[str, Any] = defaultdict(lambda: np.zeros(case.horizon.steps))
    for follower in roster:
        reactive[follower.bus] += follower.count * follower.reactive_demand
    for device in leader.devices.values():
        reactive[case.bus_of(device)] += device.reactive_demand()

    injections = {name: device.injection for name, device in block.device.items()}
    add_balance(block, case, window.steps, injections, block.draw, reactive)
    add_carrier_balances(block, leader.devices, window.steps, carrier_inflow(block.draw, case, window.steps))
    if leader.islanding_reserve:
        add_islanding_reserve(block, case, reactive)
    if leader.operating_reserve:
        add_operating_reserve(block, case, roster, sites or {})
    block.cost = pyo.Expression(expr=devices_cost(block) + add_carbon(block, leader, window))
    if leader.objective == "peak":
        block.peak, links = pyo.Var(), [injections[name] for name in grid_links(leader)]
        day, *ahead = case.horizon.billing_periods
        block.later_peak = pyo.Var(range(len(ahead)))  # that of a look-ahead, which counts pro rata in `peak`
        later = sum(period.share * block.later_peak[k] for k, period in enumerate(ahead))
        caps = dict.fromkeys(day.steps, (block.peak - later) / day.share)
        caps |= {t: block.later_peak[k] for k, period in enumerate(ahead) for t in period.steps}
        block.highest_import = pyo.Constraint(window.steps, rule=lambda _, t: sum(p[t] for p in links) <= caps[t])


class SupplyDay(NamedTuple):
    """The leader's own cost and its devices' schedules, on one day."""

    cost: float
    dispatch: Dispatch


@dataclass(frozen=True)
class Service:
    """How the leader supplies one draw."""

    cost: float
    values: Array
    peak: float = np.nan
    """Known where it is the leader's aim."""


class Supply:
    """The leader's model, compiled once and re-solved for each draw."""

    def __init__(self, case: Case, roster: Sequence[Introduction]) -> None:
        self.model = model = pyo.ConcreteModel(case.leader.name)
        build_supply(model, case, roster)
        model.objective = pyo.Objective(expr=model.cost)
        self.compiled = Compiled(model, keep=model.draw.values(), quadratic=True)
        self.program = self.compiled.program
        self.buses: list[str] = list(model.buses)
        self._periods = case.horizon.billing_periods
        self.draw_columns = self.compiled.columns(model.draw.values())
        self._solvers: dict[tuple[bool, float], Solver] = {}
        self.peak_column = self.compiled.columns([model.peak] if case.leader.objective == "peak" else [])
        """The column of the peak where that is the aim, and else none."""

    def serve(self, draw: Array, budget: float = np.inf) -> Service | None:
        """The supply of `draw`, which has a row for each of `buses`, that suits the leader's aim, if there is one.

        That is the cheapest or, with the aim `peak`, the cheapest at the lowest peak that costs no more than `budget`.
        """
        solver = self._solver_for(draw)
        if not len(self.peak_column):
            cheapest = self._solve(solver, draw)
            return Service(cheapest.objective, cheapest.values) if cheapest.status == "optimal" else None
        if (lowest := self._solve(self._solver_for(draw, peak=True), draw)).status != "optimal":
            return None

        def capped(peak: float) -> Solution:
            solver.set_bounds(self.peak_column, -np.inf, peak)
            return self._solve(solver, draw)

        found = lowest_within_budget(capped, self.peak_column.item(), lowest.objective, budget)
        return Service(found.objective, found.values, self._peak_of(found.values)) if len(found.values) else None

    def sizes_at(self, power: float) -> Array:
        """The columns' sizes where the followers draw about `power`."""
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        lower[self.draw_columns], upper[self.draw_columns] = -power, power
        return sizes_if_large(replace(self.program, lower=lower, upper=upper), power)

    def days(self, service: Service) -> list[SupplyDay]:
        self.compiled.load(service.values)
        return read_supply(self.model)

    def costs(self, service: Service) -> Array:
        """The cost in each scenario."""
        if not hasattr(self.model, "scenario"):
            return np.array([service.cost])
        self.compiled.load(service.values, check=False)
        return np.array([pyo.value(day.cost) for _, day in days_of(self.model)])

    @cached_property
    def scenario_of(self) -> Indices:
        """The scenario of each column. One that joins the scenarios costs nothing, and counts to the first."""
        days = enumerate(day for _, day in days_of(self.model))
        numbers = {id(variable): s for s, day in days for variable in day.component_data_objects(pyo.Var)}
        return np.array([numbers.get(id(variable), 0) for variable in self.compiled.variables], dtype=np.int32)

    @cached_property
    def fixed_costs(self) -> Array:
        """The constant in each scenario's cost, weighted by its probability."""
        probabilities = [probability for probability, _ in days_of(self.model)]
        return self.costs(Service(self.program.offset, np.zeros(len(self.program.cost)))) * probabilities

    @cached_property
    def peak_program(self) -> Program:
        """The program that minimises the peak, where that is the aim."""
        return self.program.with_objective(
            np.bincount(self.peak_column, minlength=len(self.program.cost)).astype(float)
        )

    def _solver_for(self, draw: Array, peak: bool = False) -> Solver:
        """The solver of the cost, or of the `peak`, that is scaled for draws of about this size."""
        power = _SAME_SIZE ** np.ceil(np.emath.logn(_SAME_SIZE, abs(draw).max(initial=_SAME_SIZE)))
        if (peak, power) not in self._solvers:
            sizes = (self.sizes_at(power) / _HEADROOM).clip(min=1)
            self._solvers[peak, power] = solver_in(sizes, self.peak_program if peak else self.program, **PRECISE)
        return self._solvers[peak, power]

    def _peak_of(self, values: Array) -> float:
        """The peak that a schedule reaches, which may lie below its column's value."""
        self.compiled.load(values, check=False)
        probabilities, days = zip(*days_of(self.model), strict=True)
        imports = [
            day.peak.value - sum(share * min(day.highest_import[t].slack() for t in at) for at, share in self._periods)
            for day in days
        ]
        return float(np.dot(probabilities, imports))

    def _solve(self, solver: Solver, draw: Array) -> Solution:
        solution = solve_pinned(solver, self.program, self.draw_columns, draw.ravel(), leeways=(0, 1e-8, 1e-6))
        if solution.status == "unbounded":
            raise InputError(f"{self.model.name} can earn without limit. Give each grid a max_import.")
        if len(solution.values) and isinstance(solver, ScaledSolver):  # whose tolerance is a share of each size
            return replace(solution, values=self.program.snapped(solution.values))
        return solution


def add_carbon(block: pyo.Block, leader: Leader, window: Window) -> Any:
    """Split the net emission into `carbon_tier[k]`, and return `Σ (price + k·tier_increment)·carbon_tier[k]`.

    Tiers grow dearer, so the cheapest split fills them in order without binaries. Each billing period has its own.
    """
    carbon = leader.carbon
    if carbon is None:
        return 0
    periods, tiers = window.horizon.billing_periods, range(carbon.tiers)
    block.carbon_tier, block.net_emission = pyo.Var(range(len(periods)), tiers), pyo.Constraint(range(len(periods)))
    for number, (steps, share) in enumerate(periods):
        for k in tiers:
            size = None if k == tiers[-1] else share * (carbon.tier_size or 0)
            block.carbon_tier[number, k].bounds = (None if k == 0 else 0, size)
        block.net_emission[number] = sum(block.carbon_tier[number, :]) == sum(
            window.hours * (emission[t] - carbon.free_quota) * block.device[name].injection[t]
            for name, device in leader.devices.items()
            if (emission := getattr(device, "emission", None)) is not None
            for t in steps
        )
    return sum((carbon.price + k * carbon.tier_increment) * tier for (_, k), tier in block.carbon_tier.items())


def carbon_cost(case: Case, dispatch: Dispatch) -> float:
    """What `add_carbon` comes to in one billing period. Each tier adds its increment to all above its start."""
    if (carbon := case.leader.carbon) is None:
        return 0.0
    net = case.horizon.step_hours * sum(
        (emission - carbon.free_quota) @ dispatch[name]["injection"]
        for name, device in case.leader.devices.items()
        if (emission := getattr(device, "emission", None)) is not None
    )
    above = sum(max(net - tier * (carbon.tier_size or 0), 0) for tier in range(1, carbon.tiers))
    return float(carbon.price * net + carbon.tier_increment * above)


class ElasticSupply:
    """A supply that may miss the draw either way, at `penalty` a unit. The rows `link` hold it at the draw."""

    def __init__(self, supply: Supply, penalty: float, program: Program | None = None) -> None:
        """`program` stands in for the supply's own: the same columns, under another objective or relaxed."""
        program = program or supply.program
        self.solver = Solver(with_targets(program, supply.draw_columns, 0.0, penalty), **PRECISE)
        self.link = len(program.row_lower) + np.arange(len(supply.draw_columns), dtype=np.int32)

    def serve(self, draw: Array) -> Solution:
        self.solver.set_row_bounds(self.link, draw.ravel(), draw.ravel())
        return self.solver.solve()
