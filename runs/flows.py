"""The true power flow of a committed plan, with the grid connected."""

from contextlib import suppress

import numpy as np
import pandas as pd

from stackgrid.errors import InputError
from stackgrid.market.joint import roster_of
from stackgrid.market.outcome import Outcome
from stackgrid.network.flow import DivergenceError, power_flow
from stackgrid.network.topology import Part
from stackgrid.runs.frames import by_step
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.converters import converters_of


def flow_tables(case: Case, outcome: Outcome) -> dict[str, pd.DataFrame]:
    """`buses` holds each `injection` and `voltage`, and `lines` each `power` and `loading`.

    A step whose flow has no solution is left blank, and so is an AC network without the extra that solves it.
    """
    network, steps, watts = case.network, case.horizon.steps, case.units.watts
    if network is None or not outcome.feasible:
        return {}
    buses, lines = network.buses, [name for name, line in network.lines.items() if line.closed]
    place = {bus: at for at, bus in enumerate(case.buses)}  # those on the network come first
    active, reactive = np.zeros((2, len(place), steps))
    for name, device in case.leader.devices.items():
        active[place[case.bus_of(device)]] += outcome.dispatch[name]["injection"]
        reactive[place[case.bus_of(device)]] -= device.reactive_demand()
    for follower in roster_of(case):
        active[place[follower.bus]] -= follower.count * outcome.followers[follower.sender].exchange
        reactive[place[follower.bus]] -= follower.count * follower.reactive_demand
    for name, converter in converters_of(case.leader.devices).items():
        active[place[converter.to_bus]] += outcome.dispatch[name]["to_injection"]
    active, reactive = active[: len(buses)], reactive[: len(buses)]

    voltage, (power, current) = np.full((len(buses), steps), np.nan), np.full((2, len(lines), steps), np.nan)
    with suppress(InputError):
        solver = power_flow(network, Part(tuple(buses), tuple(lines)), network.slack)
        for t in range(steps):
            with suppress(DivergenceError):
                flow = solver.solve(watts * active[:, t], watts * reactive[:, t], network.slack_voltage)
                voltage[:, t], power[:, t], current[:, t] = flow.voltage, flow.power / watts, flow.current
    loading = current / np.array([[network.lines[name].max_current or np.nan] for name in lines])

    def table(level: str, names: list[str], **variables: np.ndarray) -> pd.DataFrame:
        columns = {(name, key): values[at] for at, name in enumerate(names) for key, values in variables.items()}
        return by_step(case.horizon, columns, level, "variable")

    return {
        "buses": table("bus", buses, injection=active, voltage=voltage),
        "lines": table("line", lines, power=power, loading=loading),
    }
