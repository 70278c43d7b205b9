"""The islanding reserve: from every step, a second operating point that lasts one hour without the grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from stackgrid.agents.balance import add_balance
from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.portfolio import add_device, schedule_parts
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Window, converters_of

RESERVE_HOURS = 1.0


def add_islanding_reserve(plan: pyo.Block, case: Case, reactive: Mapping[str, Array]) -> None:
    """Add `plan.islanded[start]`: the same devices, entered in their planned state, serving the same draw.

    The true losses lie anywhere between none and the margin. So with a margin, its sub-block `lossless` shows that the
    island can also run low enough without them, for which it may curtail the weather's output.
    """
    horizon, margin = case.horizon, case.leader.reserve_margin
    everything = {name: Behaviour(device, horizon, True, name) for name, device in case.leader.devices.items()}
    kept = {name: each for name, each in everything.items() if not each.traits.lost_with_grid}
    # Demand keeps to its plan, and needs no second block unless an outage makes it draw more.
    rebuilt = {name: each for name, each in kept.items() if not each.demand or each.narrowed[1].any()}
    sources = {case.bus_of(each.device) for each in kept.values() if not (each.demand or each.traits.reduces_demand)}
    sources |= {ends.to_bus for name, ends in converters_of(case.leader.devices).items() if name in kept}
    length = min(math.ceil(RESERVE_HOURS / horizon.step_hours - 1e-9), horizon.steps)
    hours = min(horizon.step_hours, RESERVE_HOURS)

    def add_operating_point(block: pyo.Block, window: Window, scale: float, curtails: bool) -> None:
        block.device = pyo.Block(list(rebuilt))
        for name, each in rebuilt.items():
            held = () if curtails and each.traits.weather else each.device.held
            _add_islanded(block.device[name], each, window, plan.device[name], held)
        injections: dict[str, Any] = {}
        for name, each in kept.items():
            power = (block if name in rebuilt else plan).device[name].injection
            injections[name] = {t: scale * power[t] for t in window.steps} if each.demand else power
        draw = {(bus, t): scale * plan.draw[bus, t] for bus in plan.buses for t in window.steps}
        add_balance(block, case, window.steps, injections, draw, reactive, sources)

    plan.islanded = pyo.Block(range(horizon.steps))
    for start, block in plan.islanded.items():
        steps = [(start + k) % horizon.steps for k in range(length)]
        window = Window(horizon, steps, hours, leader=True, emergency=True, reserve=True)
        add_operating_point(block, window, 1 + margin, curtails=False)
        if margin:
            block.lossless = pyo.Block()
            add_operating_point(block.lossless, window, 1, curtails=True)


def _add_islanded(
    block: pyo.Block, behaviour: Behaviour, window: Window, planned: pyo.Block, held: Sequence[str]
) -> None:
    """Build a device from its planned state. `held` variables keep their planned values, or zero without any."""
    device, start = behaviour.device, window.steps[0]
    variables = {part.local_name: part for part in schedule_parts(planned)}
    add_device(block, device, replace(window, entry=device.entry(variables, start, window.horizon)))
    block.held = pyo.Constraint(pyo.Any)
    for t in window.steps:
        if behaviour.demand and not behaviour.narrowed[0, t]:
            block.held["demand", t] = block.injection[t] <= planned.injection[t]
    for name in held:
        for t, variable in getattr(block, name, {}).items():
            variable.domain = pyo.Reals
            block.held[name, t] = variable == (getattr(planned, name)[t] if hasattr(planned, name) else 0)
