"""What a follower does when it pays prices no heed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.scenarios.case import Follower
from stackgrid.scenarios.device import Device, traits_of
from stackgrid.scenarios.horizon import Horizon

AIMS = ("cuts", "discomfort", "effort", "spill", "cost")
"""What a habit keeps small. Each aim gives way entirely to those before it."""


def load_habit(site: pyo.Block, follower: Follower, horizon: Horizon) -> bool:
    """Load the habit into the variables of a follower's model. False where it cannot meet its own limits."""
    site.habit = habit = pyo.Block()
    habit.size = pyo.VarList(domain=pyo.NonNegativeReals)
    habit.covers = pyo.ConstraintList()
    totals: dict[str, Any] = dict.fromkeys(AIMS, 0) | {"cost": site.own_cost}
    for day in site.scenario.values() if hasattr(site, "scenario") else [site]:
        for name, device in follower.devices.items():
            for aim, weight, departure in _departures(device, day.device[name], horizon):
                size = habit.size.add()
                habit.covers.add(size >= departure)
                habit.covers.add(size >= -departure)
                totals[aim] += weight * size
    habit.total = pyo.Var(AIMS)
    habit.sums = pyo.Constraint(AIMS, rule=lambda b, aim: b.total[aim] == totals[aim])
    compiled = Compiled(site, keep=habit.total.values())
    found = _minimise_in_turn(compiled, len(AIMS))
    site.del_component(habit)
    return found


def _minimise_in_turn(compiled: Compiled, aims: int) -> bool:
    solver, found = Solver(compiled.program, **PRECISE), False
    for column in np.arange(aims, dtype=np.int32).reshape(-1, 1):
        solver.set_costs(column, np.ones(1))
        solution = solver.solve()
        if solution.status != "optimal":
            break
        compiled.load(solution.values)
        found = True
        solver.set_costs(column, np.zeros(1))
        solver.set_bounds(column, -np.inf, solution.values[column])
    return found


def _departures(device: Device, block: pyo.Block, horizon: Horizon) -> Iterator[tuple[str, float, Any]]:
    """Each way in which a device can leave its resting state: the aim that it harms, a weight, and by how much."""
    habit = traits_of(device).habit
    for aim, departures in (habit(block, horizon) if habit else {"effort": list(block.injection.values())}).items():
        for place, departure in enumerate(departures):
            lateness = place / len(departures) if aim in ("cuts", "effort") else 0  # what must be done is done at once
            yield aim, 1 + lateness, departure
