"""The islanding reserve: from every step, a second operating point that lasts one hour without the grid."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from stackgrid.agents.balance import add_balance
from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.portfolio import add_device
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.converters import converters_of
from stackgrid.scenarios.device import Device, Window

RESERVE_HOURS = 1.0


def add_islanding_reserve(plan: pyo.Block, case: Case, reactive: Mapping[str, Array]) -> None:
    """Add `plan.islanded[start]`: the same devices, entered in their planned state, serving the same draw."""
    horizon, margin = case.horizon, case.leader.reserve_margin
    kept = {name: Behaviour(device, horizon, True, name) for name, device in case.leader.devices.items()}
    kept = {name: behaviour for name, behaviour in kept.items() if not behaviour.traits.lost_with_grid}
    loads = [name for name, behaviour in kept.items() if behaviour.demand]
    # Demand keeps to its plan, and needs no second block unless an outage makes it draw more.
    devices = {name: each.device for name, each in kept.items() if not each.demand or each.narrowed[1].any()}
    sources = {case.bus_of(each.device) for each in kept.values() if not (each.demand or each.traits.reduces_demand)}
    sources |= {converter.to_bus for converter in converters_of(devices).values()}
    length = min(math.ceil(RESERVE_HOURS / horizon.step_hours - 1e-9), horizon.steps)
    hours = min(horizon.step_hours, RESERVE_HOURS)

    plan.islanded = pyo.Block(range(horizon.steps))
    for start, block in plan.islanded.items():
        steps = [(start + k) % horizon.steps for k in range(length)]
        block.device = pyo.Block(list(devices))
        for name, device in devices.items():
            planned = plan.device[name]
            variables = {v.local_name: v for v in planned.component_objects(pyo.Var) if start in v}
            entry = device.entry(variables, start, horizon)
            window = Window(horizon, steps, hours, leader=True, emergency=True, entry=entry, reserve=True)
            _add_held(block.device[name], device, window, planned)
            for t in steps if name in loads else ():
                if not kept[name].narrowed[0, t]:
                    block.device[name].held["injection", t] = block.device[name].injection[t] <= planned.injection[t]
        injections: dict[str, Any] = {
            name: (block if name in devices else plan).device[name].injection for name in kept
        }
        injections |= {name: {t: (1 + margin) * injections[name][t] for t in steps} for name in loads}
        draw = {(bus, t): (1 + margin) * plan.draw[bus, t] for bus in plan.buses for t in steps}
        add_balance(block, case, steps, injections, draw, reactive, sources)


def _add_held(block: pyo.Block, device: Device, window: Window, planned: pyo.Block) -> None:
    """Build a device whose `held` variables keep their planned values, or zero where the plan has none."""
    add_device(block, device, window)
    block.held = pyo.Constraint(pyo.Any)
    for name in device.held:
        for t, variable in getattr(block, name, {}).items():
            variable.domain = pyo.Reals
            block.held[name, t] = variable == (getattr(planned, name)[t] if hasattr(planned, name) else 0)
