"""The true power flow of a committed plan, with the grid connected, and the limits that it breaks."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.market.joint import roster_of
from stackgrid.market.outcome import Outcome
from stackgrid.network.flow import DivergenceError, power_flow
from stackgrid.network.linear import linear_flow
from stackgrid.network.topology import Part, parts
from stackgrid.runs.frames import by_step
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.converters import converters_of
from stackgrid.scenarios.wires import Limit, Network

TOLERANCE = 1e-6  # per unit: a limit that is passed by less counts as kept


@dataclass(frozen=True)
class Flows:
    """Arrays with a row for each of `buses` or `lines`, and a column for each step. Power is in the case's unit."""

    network: Network
    watts: float
    buses: list[str]
    lines: list[str]
    active: Array
    reactive: Array
    voltage: Array
    power: Array
    loading: Array
    diverged: list[int]
    """The steps whose flow has no solution."""

    def excess(self) -> dict[Limit, Array]:
        """How far each limit is passed, per unit. It is NaN where there is no flow or no rating."""
        return _excess(self.network, self.voltage, self.loading)

    def planned_excess(self) -> dict[Limit, Array]:
        """The same in the linear model, without its margins."""
        voltage, loading = np.zeros_like(self.voltage), np.zeros_like(self.loading)
        for part in parts(self.network):
            buses, lines = _rows(part, self.buses, self.lines)
            injections = self.watts * self.active[buses], self.watts * self.reactive[buses]
            voltage[buses], loading[lines] = linear_flow(self.network, part, *injections)
        return _excess(self.network, voltage, loading)

    def names(self, limit: Limit) -> list[str]:
        return self.lines if limit == "max_current" else self.buses


def _excess(network: Network, voltage: Array, loading: Array) -> dict[Limit, Array]:
    return {
        "min_voltage": network.min_voltage - voltage,
        "max_voltage": voltage - network.max_voltage,
        "max_current": loading - 1,
    }


def flows_of(case: Case, outcome: Outcome) -> Flows | None:
    """The true flow of a plan, where there is a network and a plan."""
    if case.network is None or not outcome.feasible:
        return None
    place = {bus: at for at, bus in enumerate(case.buses)}
    active = np.zeros((len(place), case.horizon.steps))
    for name, device in case.leader.devices.items():
        active[place[case.bus_of(device)]] += outcome.dispatch[name]["injection"]
    for name, converter in converters_of(case.leader.devices).items():
        active[place[converter.to_bus]] += outcome.dispatch[name]["to_injection"]
    for follower in roster_of(case):
        active[place[follower.bus]] -= follower.count * outcome.followers[follower.sender].exchange
    return true_flows(case, active)


def true_flows(case: Case, active: Array) -> Flows:
    """The true flow of these injections, which have a row for each of the case's buses.

    A step whose flow has no solution is left blank, and so is an AC network without the extra that solves it.
    """
    network, steps, watts = case.network, case.horizon.steps, case.units.watts
    assert network
    buses, lines = network.buses, [name for name, line in network.lines.items() if line.closed]
    active, reactive = active[: len(buses)], _reactive(case)[: len(buses)]  # those on the network come first
    voltage, (power, current) = np.full((len(buses), steps), np.nan), np.full((2, len(lines), steps), np.nan)
    diverged = set()
    with suppress(InputError):
        for part in parts(network):
            (own, carrying), slack = _rows(part, buses, lines), part.buses[0]
            solver = power_flow(network, part, slack)
            for t in range(steps):
                try:
                    flow = solver.solve(watts * active[own, t], watts * reactive[own, t], network.slacks[slack])
                except DivergenceError:
                    diverged.add(t)
                    continue
                voltage[own, t], power[carrying, t], current[carrying, t] = flow.voltage, flow.power, flow.current
    loading = current / np.array([network.lines[name].max_current or np.nan for name in lines])[:, None]
    return Flows(network, watts, buses, lines, active, reactive, voltage, power / watts, loading, sorted(diverged))


def _reactive(case: Case) -> Array:
    place = {bus: at for at, bus in enumerate(case.buses)}
    reactive = np.zeros((len(place), case.horizon.steps))
    for device in case.leader.devices.values():
        reactive[place[case.bus_of(device)]] -= device.reactive_demand()
    for follower in roster_of(case):
        reactive[place[follower.bus]] -= follower.count * follower.reactive_demand
    return reactive


def _rows(part: Part, buses: list[str], lines: list[str]) -> tuple[list[int], list[int]]:
    bus_at, line_at = ({name: at for at, name in enumerate(names)} for names in (buses, lines))
    return [bus_at[bus] for bus in part.buses], [line_at[line] for line in part.lines]


def flow_tables(case: Case, outcome: Outcome) -> dict[str, pd.DataFrame]:
    """`buses` holds each `injection` and `voltage`, and `lines` each `power` and `loading`."""
    if (flows := flows_of(case, outcome)) is None:
        return {}

    def table(level: str, names: list[str], **variables: np.ndarray) -> pd.DataFrame:
        columns = {(name, key): values[at] for at, name in enumerate(names) for key, values in variables.items()}
        return by_step(case.horizon, columns, level, "variable")

    return {
        "buses": table("bus", flows.buses, injection=flows.active, voltage=flows.voltage),
        "lines": table("line", flows.lines, power=flows.power, loading=flows.loading),
    }
