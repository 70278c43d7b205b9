"""The operator's look-ahead where steps are shorter than an hour: to the end of the hour, as the islanding reserve's.

A merit order sees one period, and may empty the one store that has the power for a later peak. So a dispatch must
leave a way to serve every later step of the hour from the operator's own devices, where there is one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil, floor

import numpy as np

from stackgrid.agents.reserves import RESERVE_HOURS
from stackgrid.optim.program import LPBuilder
from stackgrid.optim.solver import Solver
from stackgrid.scenarios.device import ELECTRICITY
from stackgrid.scenarios.horizon import Horizon
from stackgrid.simulation.events import MOMENT, Period
from stackgrid.simulation.island_dispatch import DEMAND, OPTIONS, Coupling
from stackgrid.simulation.island_network import Balances, NetworkModel, ScheduledDraw
from stackgrid.simulation.local_control import LocalController

_ROUND_OFF, _ROUND_OFF_PRICE = 1e-6, 40.0  # a plan keeps its reserve only within a solver's tolerance


def rest_of_hour(horizon: Horizon, period: Period) -> list[Period]:
    """The later steps of an event's current hour, whenever the event ends. A period that is cut short has none."""
    length = horizon.step_hours
    left = RESERVE_HOURS * (floor(period.elapsed / RESERVE_HOURS + MOMENT) + 1) - period.elapsed
    count = min(ceil(left / length - MOMENT), horizon.steps) if period.event and period.hours == length else 0
    return [
        replace(period, step=(period.step + ahead) % horizon.steps, elapsed=period.elapsed + ahead * length)
        for ahead in range(1, count)
    ]


def look_ahead(
    devices: Mapping[LocalController, str],
    models: Sequence[NetworkModel],
    draw: ScheduledDraw,
    periods: Sequence[Period],
    scales: Sequence[float],
) -> Coupling:
    """The program in which `devices`, each at its bus, serve all but the first of `periods`.

    They must be able to do so for the scheduled demand times each of `scales`. Its columns are the injections, in the
    first period, of the devices that carry a state.
    """
    builder, integers = LPBuilder(), list[int]()

    def include(device: LocalController, period: Period, before: Mapping[str, int] | None) -> dict[str, int]:
        """A device's columns in a period, entered from the columns `before`, or else from its state."""
        equations, program = device.program(period, device.state if before is None else None, holds=True)
        _, first = builder.include(program)
        integers.extend(first + np.flatnonzero(program.integer))
        for key, entry in equations.entries.items() if before is not None else ():
            terms = {before[key]: -1.0} if before and key in before else {}
            initial = 0.0 if terms else equations.states[key] or 0.0
            builder.row(initial, initial, {first + entry: 1.0} | terms)
        return {key: first + column for key, column in equations.columns.items()}

    # Demand keeps to its plan, unless an outage changes what it draws.
    fixed = {device for device in devices if device.kind in DEMAND and not device.behaviour.narrowed.any()}
    now = {device: include(device, periods[0], None) for device in devices if device.states and device not in fixed}
    injections = {device.name: columns[device.port.power] for device, columns in now.items()}
    for scale in scales:
        before = dict(now)
        for period in periods[1:]:
            rows, step = Balances(builder, models), period.step
            for bus, row in rows.active.items():
                builder.add_constant(row, -scale * draw.active[bus][step])
                builder.add_constant(rows.reactive[bus], -draw.reactive[bus][step])
            for carrier, taken in draw.carriers.items():
                builder.add_constant(rows.carriers[carrier], -taken[step])
            for device, bus in devices.items():
                builder.add_constant(rows.reactive[bus], -device.reactive_demand[step])
                if device not in fixed:
                    before[device] = columns = include(device, period, before.get(device, {}))
                    if device.kind in DEMAND and not device.behaviour.narrowed[0, step]:
                        builder.row(-np.inf, device.plan["injection"][step], {columns["injection"]: 1})
                for port in device.ports:
                    electric = port.carrier == ELECTRICITY
                    row = rows.active[port.bus or bus] if electric else rows.carriers[port.carrier]
                    weight = scale if electric and device.kind in DEMAND else 1
                    if device in fixed:
                        builder.add_constant(row, weight * device.plan[port.power][step])
                    else:
                        builder.add_term(row, before[device][port.power], weight)
            for row in rows.active.values():
                builder.column(_ROUND_OFF_PRICE, 0, _ROUND_OFF, {row: 1})
    program = builder.program()
    return Coupling(replace(program, integer=np.isin(np.arange(len(program.cost)), integers)), injections)


def allows(ahead: Coupling, injections: Mapping[str, float]) -> bool:
    """Whether the later periods can be served after the present one's `injections`."""
    lower, upper = ahead.program.lower.copy(), ahead.program.upper.copy()
    for name, column in ahead.columns.items():
        lower[column] = upper[column] = injections[name]
    return Solver(replace(ahead.program, lower=lower, upper=upper), **OPTIONS).solve().status == "optimal"
