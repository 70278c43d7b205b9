"""An agent's devices as sub-blocks of its model, the balances among them, and their schedules read back."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import EqualityExpression
from pyomo.repn import generate_standard_repn

from stackgrid.arrays import Array, Indices
from stackgrid.errors import InputError
from stackgrid.network.linear import add_flows
from stackgrid.optim.program import Compiled
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import (
    ELECTRICITY,
    Device,
    Window,
    carriers_of,
    converters_of,
    is_electric,
    ports_of,
    traits_of,
)
from stackgrid.scenarios.plugins import blaming

Dispatch = dict[str, dict[str, Array]]
"""Each device's variables, `injection` and `cost`, by name, with one value a step."""


def add_devices(block: pyo.Block, devices: Mapping[str, Device], window: Window) -> None:
    """Build `block.device[name]` for each device, from its `carried_state` to its `planned_state`, if it has them."""
    block.device = pyo.Block(list(devices))
    metered = metered_devices(devices)
    for name, device in devices.items():
        own = replace(window, entry=device.carried_state) if device.carried_state else window
        own = replace(own, open_ended=True) if device.planned_state else own
        add_device(block.device[name], device, replace(own, metered=True) if name in metered else own)
        for key, value in (device.planned_state or {}).items():
            end = block.device[name].component(key)[window.steps[-1]]
            block.device[name].add_component(f"planned_{key}", pyo.Constraint(expr=end == value))
    for name in devices:
        limit_export(name, block.device, devices, window.steps)


def days_of(block: pyo.Block) -> list[tuple[float, pyo.Block]]:
    """Each scenario of an agent's model with its probability, or else the model itself."""
    return [(day.probability, day) for day in block.scenario.values()] if hasattr(block, "scenario") else [(1.0, block)]


def metered_devices(devices: Mapping[str, Device]) -> set[str]:
    """The devices that some `export_from` names."""
    return {name for device in devices.values() for name in traits_of(device).export_from or ()}


def limit_export(name: str, blocks: Any, devices: Mapping[str, Device], steps: Sequence[int]) -> None:
    """Give a device with `export_from` its row of that name. `blocks` holds each device's block by name."""
    if (sources := traits_of(devices[name]).export_from) is None:
        return
    port, link = ports_of(devices[name])[0], blocks[name]
    outputs = [_output(blocks[each], devices[each], port.carrier, name) for each in dict.fromkeys(sources)]
    link.export_from = pyo.Constraint(steps)
    for t in steps:
        link.export_from[t] = -link.component(port.power)[t] <= sum(output[t] for output in outputs)


def _output(block: pyo.Block, device: Device, carrier: str, exporter: str) -> Any:
    """What a device produces of a carrier, for the `export_from` of `exporter`."""
    port = next(port for port in ports_of(device) if port.carrier == carrier)
    stated = traits_of(device).output or ("discharge" if isinstance(block.component("discharge"), pyo.Var) else None)
    output = block.component(stated or port.power)
    if output is None or not (stated or all(map(_is_never_negative, output.values()))):
        raise InputError(
            f"{exporter}.export_from names {block.index()}, which may draw {carrier} and states no output. "
            "Name generators or stores, or give a plug-in the trait output."
        )
    return output


def _is_never_negative(power: Any) -> bool:
    lowest = compute_bounds_on_expr(power)[0]
    return lowest is not None and lowest >= -1e-9


def add_device(block: pyo.Block, device: Device, window: Window) -> None:
    who = f"The device {block.index()} ({type(device).__name__})"
    with blaming(who, type(device).__module__):
        device.build(block, window)
    if traits_of(device).reserve_cost and not hasattr(block, "cost"):  # the reserve's cost is added to it later
        block.cost = pyo.Expression(window.steps, initialize=0)
    ports = ports_of(device)
    electric = [(port.power, port.bus is None) for port in ports if port.carrier == ELECTRICITY]
    if (
        electric not in ([], [("injection", True)], [("injection", True), ("to_injection", False)])
        or any(port.bus is not None for port in ports if port.carrier != ELECTRICITY)
        or len({port.power for port in ports}) < len(ports)
    ):
        raise InputError(
            f"{who} has ports that no balance takes in. Give Port(), for a second bus also "
            "Port('to_injection', bus=NAME), and for another carrier Port(VARIABLE, CARRIER)."
        )
    traits = traits_of(device)
    if traits.lost_with_grid and not len(ports) == len(electric) == 1:
        raise InputError(f"{who} is lost with the grid, so it has one port, for electricity. Add a converter to it.")
    if not electric and (traits.reserve_cost or traits.reserve_need):
        raise InputError(f"{who} has no port for electricity, so it neither needs nor holds operating reserve.")
    if all(port.power != "injection" for port in ports):
        if hasattr(block, "injection"):
            raise InputError(f"{who} defines block.injection, but no balance takes it in. Add Port() to its ports.")
        block.injection = pyo.Expression(window.steps, initialize=0)
    for name in [port.power for port in ports] + ["cost"] * hasattr(block, "cost"):
        part = getattr(block, name, None)
        if not isinstance(part, pyo.Var | pyo.Expression) or set(part.keys()) != set(window.steps):
            raise InputError(f"{who} must define block.{name} as a Var or an Expression over window.steps.")


def devices_cost(block: pyo.Block) -> Any:
    return pyo.quicksum(cost for b in block.device.values() if hasattr(b, "cost") for cost in b.cost.values())


def dispatch_cost(dispatch: Dispatch) -> float:
    """What `devices_cost` comes to in these schedules."""
    return float(sum(schedule["cost"].sum() for schedule in dispatch.values() if "cost" in schedule))


def largest_power(dispatch: Dispatch) -> float:
    """The most that any of these devices feeds in or draws."""
    return max((float(abs(schedule["injection"]).max()) for schedule in dispatch.values()), default=0.0)


def read_dispatch(block: pyo.Block) -> Dispatch:
    """The loaded solution: every variable and expression of a device that has one value a step."""
    return {name: read_schedule(device) for name, device in block.device.items()}


def read_schedule(device: pyo.Block) -> dict[str, Array]:
    return {
        part.local_name: np.array([pyo.value(each, exception=False) or 0.0 for each in part.values()], dtype=float)
        for part in schedule_parts(device)
    }


def schedule_parts(device: pyo.Block) -> list[Any]:
    """The variables and expressions of a device's block that have one value a step."""
    steps = list(device.injection)
    parts = device.component_objects((pyo.Var, pyo.Expression), descend_into=False)
    return [part for part in parts if list(part) == steps]


@dataclass(frozen=True)
class LinearDispatch:
    """`read_dispatch` as a linear function of a program's columns, which is far smaller than the model."""

    names: dict[str, list[str]]
    constants: Array
    """With a line for each of the devices' schedules."""
    places: Indices
    """With `columns` and `coefficients`, the terms. Places count through `constants`."""
    columns: Indices
    coefficients: Array

    @classmethod
    def of(cls, days: Sequence[tuple[float, pyo.Block]], compiled: Compiled) -> "LinearDispatch | None":
        """The weighted sum over the blocks of `days`. None if some schedule is not linear in the program's columns."""
        column_of = {id(variable): column for column, variable in enumerate(compiled.variables)}
        places, columns, coefficients, constants = [], [], [], []
        for weight, day in days:
            parts = {name: schedule_parts(device) for name, device in day.device.items()}
            entries = [entry for each in parts.values() for part in each for entry in part.values()]
            constants.append(constant := np.zeros(len(entries)))
            for place, entry in enumerate(entries):
                if (terms := _linear_terms(entry, column_of)) is None:
                    return None
                constant[place] = weight * terms[0]
                for variable, coefficient in terms[1]:
                    places.append(place)
                    columns.append(column_of[id(variable)])
                    coefficients.append(weight * coefficient)
        names = {name: [part.local_name for part in each] for name, each in parts.items()}
        lines = np.sum(constants, axis=0).reshape(sum(map(len, names.values())), -1) if entries else np.empty((0, 0))
        return cls(names, lines, np.array(places, np.int32), np.array(columns, np.int32), np.array(coefficients))

    def read(self, values: Array) -> Dispatch:
        moved = np.bincount(self.places, self.coefficients * values[self.columns], self.constants.size)
        lines = iter(self.constants + moved.reshape(self.constants.shape))
        return {device: {name: next(lines) for name in names} for device, names in self.names.items()}


def _linear_terms(entry: Any, columns: Collection[int]) -> tuple[float, Iterable[tuple[Any, float]]] | None:
    """The constant, and each variable with its coefficient. None unless those variables' ids are among `columns`."""
    if entry.is_variable_type():
        return (0.0, [(entry, 1.0)]) if id(entry) in columns else (entry.value or 0.0, [])
    if (expression := entry.expr) is None or isinstance(expression, float | int):
        return expression or 0.0, []
    try:
        terms = generate_standard_repn(expression, quadratic=False)
    except (ValueError, ArithmeticError):  # a part that has no value, which `read_schedule` reads as zero
        return None
    known = terms.is_linear() and all(id(variable) in columns for variable in terms.linear_vars)
    return (terms.constant, zip(terms.linear_vars, terms.linear_coefs, strict=True)) if known else None


def add_carrier_balances(
    block: pyo.Block,
    devices: Mapping[str, Device],
    steps: Sequence[int],
    inflow: Mapping[str, Any],
    blocks: Mapping[str, pyo.Block] | None = None,
) -> None:
    """Add `carrier_balance[carrier, t]`: for each carrier but electricity, its ports and `inflow[carrier][t]` sum to 0.

    `blocks` are the devices' blocks by name, if they are not `block.device`.
    """
    flows: dict[str, list[Any]] = {carrier: [flow] for carrier, flow in inflow.items()}
    for carrier, ports in carriers_of(devices).items():
        own = [(blocks or block.device)[name].component(port.power) for name, port in ports]
        flows.setdefault(carrier, []).extend(own)
    if flows:
        block.carrier_balance = pyo.Constraint(list(flows), steps)
        for carrier, t in block.carrier_balance.index_set():
            block.carrier_balance[carrier, t] = EqualityExpression((sum(flow[t] for flow in flows[carrier]), 0))


def carrier_inflow(draw: Any, case: Case, steps: Sequence[int]) -> dict[str, dict[int, Any]]:
    """The leader's `inflow` of each carrier that it trades: minus what `draw[bus, k]` takes of it at all buses."""
    buses, length = list(dict.fromkeys(bus for bus, _ in draw)), case.horizon.steps
    return {
        carrier: {t: -sum(draw[bus, layer * length + t] for bus in buses) for t in steps}
        for layer, carrier in enumerate(case.leader.traded_carriers, 1)
    }


def add_balance(
    block: pyo.Block,
    case: Case,
    steps: Sequence[int],
    injections: Mapping[str, Any],
    draw: Mapping[tuple[str, int], Any],
    reactive: Mapping[str, Array],
    sources: Collection[str] | None = None,
) -> None:
    """Add `balance[bus, t]` for the devices' `injections` less the `draw`. With `sources`, the network is an island."""
    at_bus: dict[str, list[Any]] = {bus: [] for bus in case.buses}
    for name, injection in injections.items():
        if is_electric(device := case.leader.devices[name]):
            at_bus[case.bus_of(device)].append(injection)
    for name, converter in converters_of(case.leader.devices).items():
        at_bus[converter.to_bus].append(block.device[name].to_injection)
    drawing = {bus for bus, _ in draw}

    def active(bus: str, t: int) -> Any:
        return sum(injection[t] for injection in at_bus[bus]) - (draw[bus, t] if bus in drawing else 0)

    if case.network is None:
        block.balance = pyo.Constraint(pyo.Any)
    else:
        add_flows(
            block,
            case.network,
            steps,
            active,
            lambda bus, t: -float(reactive[bus][t]),
            case.units.watts,
            connected=sources is None,
            sources=sources or (),
            margins=case.network.margins if sources is None else None,
        )
    for bus in case.buses[len(case.network.buses) if case.network else 0 :]:  # those that no line reaches
        for t in steps:
            block.balance[bus, t] = EqualityExpression((active(bus, t), 0))
