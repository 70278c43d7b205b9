"""One part of the network, as the replay needs it: its linear model, and its true flow."""

from collections.abc import Collection
from math import cos, pi

import numpy as np
import pyomo.environ as pyo

from stackgrid.arrays import Array, Indices
from stackgrid.network.flow import Flow, PowerFlow, power_flow
from stackgrid.network.linear import SIDES, add_flows
from stackgrid.network.topology import Part, held_voltage
from stackgrid.optim.program import Compiled
from stackgrid.scenarios.network import Network


class Wiring:
    """The first columns of `program` are each bus's active injection, and then its reactive one.

    A part is an island if it has `sources`, the buses that share its reactive demand. Otherwise its first bus is held.
    There is a *gauge* for each line, and a last for an island's band of voltage. A gauge reads 1 at its limit.
    """

    def __init__(self, network: Network | None, part: Part, watts: float, sources: Collection[str] = ()) -> None:
        self.network, self.part, self.buses, self.islanded, self._watts = (
            network,
            part,
            part.buses,
            bool(sources),
            watts,
        )
        self.voltage = held_voltage(network, part.buses[0]) if network else 1.0
        """That of its feeder's slack bus, per unit."""
        self._shares = np.isin(part.buses, list(sources)) / max(len(sources), 1)
        self._flows: dict[int, PowerFlow] = {}
        model = pyo.ConcreteModel()
        active, reactive = model.p, model.q = pyo.Var(part.buses), pyo.Var(part.buses)
        if network is None:
            model.balance = pyo.Constraint(part.buses, rule=lambda _, bus: active[bus] == 0)
        else:
            injections = (lambda bus, _: active[bus]), (lambda bus, _: reactive[bus])
            add_flows(model, network, [0], *injections, watts, not sources, sources, part)
        compiled = Compiled(model, keep=[*active.values(), *reactive.values()])
        self.program = program = compiled.program

        lines = {name: at for at, name in enumerate(part.lines)}
        gauges = {}
        for row, constraint in enumerate(compiled.constraints):
            name = constraint.parent_component().local_name
            if name.startswith("line_") or (name == "voltage_limit" and sources):
                gauges[row] = lines[constraint.index()[0]] if name.startswith("line_") else len(lines)
        self._rows, self._gauges = np.array(list(gauges), dtype=np.int32), np.array(list(gauges.values()), dtype=int)
        self._matrix = program.matrix[self._rows]
        self._middle = (program.row_upper + program.row_lower)[self._rows] / 2
        self._half = (program.row_upper - program.row_lower)[self._rows] / 2
        self._polygon = (np.bincount(self._gauges, minlength=len(lines) + 1) > 1) & (
            np.arange(len(lines) + 1) < len(lines)
        )
        self.widest = np.where(self._polygon, 1 / cos(pi / SIDES), 1.0)
        """Allowances at which the linear model gives up none of a rating."""
        self.ratings = np.array([network.lines[name].max_current or np.nan for name in part.lines] if network else [])

    def bounds(self, allowances: Array) -> tuple[Indices, Array, Array]:
        """The rows of `program` that hold the gauges, with each gauge's limits scaled by its allowance."""
        half = self._half * allowances[self._gauges]
        return self._rows, self._middle - half, self._middle + half

    def read(self, values: Array) -> tuple[Array, Array]:
        """Each gauge in the linear model: as its rows read it, and with the circle in place of a polygon."""
        shares, size = (self._matrix @ values - self._middle) / self._half, len(self.widest)
        rows = np.zeros(size)
        np.maximum.at(rows, self._gauges, np.abs(shares))
        if len(band := shares[self._gauges == size - 1]):
            rows[-1] = np.ptp(band) / 2
        circles = np.sqrt(np.bincount(self._gauges, shares**2, size) / (SIDES / 4)) / self.widest
        return rows, np.where(self._polygon, circles, rows)

    def flow(self, values: Array, reference: int = 0, voltage: float | None = None) -> Flow | None:
        """The true flow of the injections that `values` begins with. A bus off the network has none."""
        if self.network is None:
            return None
        if reference not in self._flows:
            self._flows[reference] = power_flow(self.network, self.part, self.buses[reference])
        active, reactive = self._watts * values[: 2 * len(self.buses)].reshape(2, -1)
        reactive = reactive - self._shares * reactive.sum()
        return self._flows[reference].solve(active, reactive, voltage or self.voltage)

    def losses(self, flow: Flow) -> float:
        return flow.losses / self._watts
