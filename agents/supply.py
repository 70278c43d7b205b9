"""The leader's Pyomo model: what it costs to supply a given draw at each bus."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.balance import add_balance
from stackgrid.agents.carbon import add_carbon
from stackgrid.agents.islanding import add_islanding_reserve
from stackgrid.agents.messages import Introduction
from stackgrid.agents.operating_reserve import add_operating_reserve
from stackgrid.agents.pinning import PRECISE, solve_pinned
from stackgrid.agents.portfolio import Dispatch, add_devices, devices_cost, read_dispatch
from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.program import Compiled
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Window
from stackgrid.solver import Solver


def build_supply(
    block: pyo.Block, case: Case, roster: Sequence[Introduction], sites: Mapping[str, pyo.Block] | None = None
) -> None:
    """Give `block` the followers' total `draw[bus, t]` at each bus in `block.buses`, and the `cost` of supplying it.

    `sites` are the models of the followers whose operating reserve counts beside the leader's own.
    """
    window, leader = Window.whole(case.horizon, leader=True), case.leader
    block.buses = pyo.Set(initialize=list(dict.fromkeys(follower.bus for follower in roster)))
    block.draw = pyo.Var(block.buses, window.steps)
    add_devices(block, leader.devices, window)

    reactive: dict[str, Any] = defaultdict(lambda: np.zeros(case.horizon.steps))
    for follower in roster:
        reactive[follower.bus] += follower.count * follower.reactive_demand
    for device in leader.devices.values():
        reactive[case.bus_of(device)] += device.reactive_demand()

    injections = {name: device.injection for name, device in block.device.items()}
    add_balance(block, case, window.steps, injections, block.draw, reactive)
    if leader.islanding_reserve:
        add_islanding_reserve(block, case, reactive)
    if leader.operating_reserve:
        add_operating_reserve(block, case, roster, sites or {})
    block.cost = pyo.Expression(expr=devices_cost(block) + add_carbon(block, leader, window))


@dataclass(frozen=True)
class Service:
    """How the leader supplies one draw."""

    cost: float
    values: Array


class Supply:
    """The leader's model, compiled once and re-solved for each draw."""

    def __init__(self, case: Case, roster: Sequence[Introduction]) -> None:
        self.model = model = pyo.ConcreteModel(case.leader.name)
        build_supply(model, case, roster)
        model.objective = pyo.Objective(expr=model.cost)
        self.compiled = Compiled(model, keep=model.draw.values())
        self.program = self.compiled.program
        self.buses: list[str] = list(model.buses)
        self.draw_columns = self.compiled.columns(model.draw.values())
        self._solver = Solver(self.program, **PRECISE)

    def serve(self, draw: Array) -> Service | None:
        """The cheapest supply of `draw`, which has a row for each of `buses`, if there is one."""
        solution = solve_pinned(self._solver, self.program, self.draw_columns, draw.ravel(), leeways=(0, 1e-8, 1e-6))
        if solution.status == "unbounded":
            raise InputError(f"{self.model.name} can earn without limit. Give each grid a max_import.")
        return Service(solution.objective, solution.values) if solution.status == "optimal" else None

    def dispatch(self, service: Service) -> Dispatch:
        self.compiled.load(service.values)
        return read_dispatch(self.model)
