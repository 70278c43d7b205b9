"""The islanding reserve: from every step, a second operating point that lasts one hour without the grid."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from stackgrid.agents.balance import add_balance
from stackgrid.agents.devices.battery import Battery
from stackgrid.agents.devices.converter import Converter
from stackgrid.agents.devices.ev import ElectricVehicle
from stackgrid.agents.devices.grid import Grid
from stackgrid.agents.devices.hydrogen import Hydrogen
from stackgrid.agents.devices.load import LoadReduction
from stackgrid.agents.portfolio import add_device
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.converters import converters_of
from stackgrid.scenarios.device import Device, Window

RESERVE_HOURS = 1.0


def add_islanding_reserve(plan: pyo.Block, case: Case, reactive: Mapping[str, Array]) -> None:
    """Add `plan.islanded[start]`: the same devices, entered in their planned state, serving the same draw."""
    horizon, margin = case.horizon, case.leader.reserve_margin
    loads = [name for name, device in case.leader.devices.items() if _is_demand(device, plan.device[name])]
    devices = {name: d for name, d in case.leader.devices.items() if not isinstance(d, Grid) and name not in loads}
    sources = {case.bus_of(device) for device in devices.values() if not isinstance(device, LoadReduction)}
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
            window = Window(horizon, steps, hours, emergency=True, entry=device.entry(variables, start, horizon))
            _add_held(block.device[name], device, window, planned)
        injections: dict[str, Any] = {name: device.injection for name, device in block.device.items()}
        injections |= {name: {t: (1 + margin) * plan.device[name].injection[t] for t in steps} for name in loads}
        draw = {(bus, t): (1 + margin) * plan.draw[bus, t] for bus in plan.buses for t in steps}
        add_balance(block, case, steps, injections, draw, reactive, sources)


def _is_demand(device: Device, planned: pyo.Block) -> bool:
    """Whether what it went without would be unserved: a car, or whatever can only draw. A store may charge less."""
    if isinstance(device, Grid | Battery | Hydrogen | Converter):
        return isinstance(device, ElectricVehicle)
    highest = (compute_bounds_on_expr(power)[1] for power in planned.injection.values())
    return all(power is not None and power <= 0 for power in highest)


def _add_held(block: pyo.Block, device: Device, window: Window, planned: pyo.Block) -> None:
    """Build a device whose `held` variables keep their planned values, or zero where the plan has none."""
    add_device(block, device, window)
    block.held = pyo.Constraint(pyo.Any)
    for name in device.held:
        for t, variable in getattr(block, name, {}).items():
            variable.domain = pyo.Reals
            block.held[name, t] = variable == (getattr(planned, name)[t] if hasattr(planned, name) else 0)
