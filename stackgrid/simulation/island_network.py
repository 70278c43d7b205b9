"""The network during an event: the areas that it falls into, their linear limits, and their true power flow."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from math import cos, pi

import networkx as nx
import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.products import Products
from stackgrid.arrays import Array, Indices
from stackgrid.market.outcome import Outcome
from stackgrid.network.flow import Flow, PowerFlow, power_flow
from stackgrid.network.linear import SIDES, add_flows
from stackgrid.network.topology import Part, held_voltage, parts
from stackgrid.optim.program import Compiled, LPBuilder
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import carriers_of, converters_of, traits_of
from stackgrid.scenarios.network import Network
from stackgrid.simulation.events import Event

MARGIN = 1e-7  # kept inside each limit, so that round-off never breaks one


class NetworkModel:
    """The first columns of `program` are each bus's active injection, and then its reactive one.

    A part is an island if it has `sources`, the buses that share its reactive demand. Otherwise its first bus is held.
    There is a *gauge* for each line, and a last for an island's band of voltage. A gauge reads 1 at its limit.
    """

    def __init__(self, network: Network | None, part: Part, watts: float, sources: Collection[str] = ()) -> None:
        self.network, self.part, self.buses = network, part, part.buses
        self.islanded, self._watts = bool(sources), watts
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


@dataclass(frozen=True)
class Area:
    """Parts that balance together. The grid holds the first bus of each in `held`, and never reaches `islanded`."""

    parts: tuple[Part, ...]
    held: frozenset[Part]
    buses: frozenset[str]
    islanded: frozenset[str]


class Areas:
    """The areas of a case's network under each event, and the models of their parts."""

    def __init__(self, case: Case) -> None:
        self._case, self._wired = case, set(case.network.buses if case.network else ())
        self._areas: dict[object, list[Area]] = {}
        self._models: dict[tuple[Part, frozenset[str]], NetworkModel] = {}

    def during(self, event: Event | None) -> list[Area]:
        key = event and (event.grid_lost, event.opened, event.tripped)
        if key not in self._areas:
            self._areas[key] = self._split(event)
        return self._areas[key]

    def models(self, area: Area, own: Collection[str] = (), others: Collection[str] = ()) -> list[NetworkModel]:
        """Without the grid, reactive power comes from the buses of the operator's `own` sources, or else the others."""
        models = []
        for part in area.parts:
            suppliers = {*own} & {*part.buses} or {*others} & {*part.buses} or part.buses[:1]
            key = part, frozenset(() if part in area.held else suppliers)
            if key not in self._models:
                network = self._case.network if part.buses[0] in self._wired else None
                self._models[key] = NetworkModel(network, part, self._case.units.watts, key[1])
            models.append(self._models[key])
        return models

    def _split(self, event: Event | None) -> list[Area]:
        case, network, tripped = self._case, self._case.network, event.tripped if event else ()
        running = {name: d for name, d in case.leader.devices.items() if (case.leader.name, name) not in tripped}
        pieces = parts(network, event.opened if event else ()) if network else []
        pieces += [Part((bus,), ()) for bus in case.buses if bus not in self._wired]
        links = {case.bus_of(device) for device in running.values() if traits_of(device).lost_with_grid}
        held = set()
        for at, part in enumerate(pieces):
            linked = [bus for bus in part.buses if event is None or (bus in links and not event.grid_lost)]
            if linked and not (network and part.buses[0] in network.slacks):
                pieces[at] = Part((linked[0], *(bus for bus in part.buses if bus != linked[0])), part.lines)
            held |= {pieces[at]} if linked else set()

        place = {bus: at for at, part in enumerate(pieces) for bus in part.buses}
        graph = nx.empty_graph(len(pieces))
        graph.add_edges_from((place[c.bus or case.main_bus], place[c.to_bus]) for c in converters_of(running).values())
        groups = [tuple(pieces[at] for at in sorted(group)) for group in nx.connected_components(graph)]
        buses = [{bus for part in group for bus in part.buses} if held.isdisjoint(group) else () for group in groups]
        islanded = frozenset[str]().union(*buses)
        if carriers_of(running):  # another carrier has one node, which ties all areas together
            groups = [sum(groups, ())]
        areas = [(group, frozenset(bus for part in group for bus in part.buses)) for group in groups]
        return [Area(group, frozenset(held.intersection(group)), own, islanded & own) for group, own in areas]


class Balances:
    """One period's rows in a linear program: the network's limits, and a balance for each bus and carrier."""

    def __init__(self, builder: LPBuilder, models: Sequence[NetworkModel]) -> None:
        self.offsets = {model: builder.include(model.program) for model in models}
        """The first row and column of each model."""
        self.active: dict[str, int] = {}
        self.reactive: dict[str, int] = {}
        self.carriers: dict[str, int] = defaultdict(lambda: builder.row(0, 0, {}))
        for model, (_, first) in self.offsets.items():
            for column, bus in enumerate(model.buses, first):
                self.active[bus] = builder.row(0, 0, {column: -1})
                self.reactive[bus] = builder.row(0, 0, {column + len(model.buses): -1})


class GridCheck:
    """On the grid, limits hold in the linear model, as in the plan. The slack supplies the losses on top."""

    def __init__(self, model: NetworkModel) -> None:
        self.model, self.allowances, self.losses = model, model.widest.copy(), np.zeros(len(model.buses))
        self.flow: Flow | None = None

    def passes(self, values: Array, may_loosen: bool) -> bool:
        """Whether the dispatch can stand. If not, `allowances` and `losses` are corrected for the next."""
        rows, circles = self.model.read(values)
        if (over := circles > 1 + 1e-6).any():
            self.allowances[over] = rows[over] / circles[over]
            return False
        self.flow = self.model.flow(values)
        return True


class IslandCheck(GridCheck):
    """The sources supply the true losses, and each limit is scaled by the linear model's error until the two agree.

    The bus that feeds in most is the reference. It stays as near the slack's usual voltage as the limits allow.
    """

    _reference: int | None = None
    _voltage: float | None = None

    def passes(self, values: Array, may_loosen: bool) -> bool:
        model, network = self.model, self.model.network
        assert network
        active, voltage = values[: len(model.buses)], self._voltage or model.voltage
        self._reference = int(active.argmax()) if self._reference is None else self._reference
        self.flow = flow = model.flow(values, self._reference, voltage)
        assert flow

        low, high = network.min_voltage + MARGIN, network.max_voltage - MARGIN
        lowest, highest = float(flow.voltage.min()), float(flow.voltage.max())
        true = np.nan_to_num([*(flow.current / model.ratings * (1 + MARGIN)), (highest - lowest) / (high - low)])
        linear, _ = model.read(values)
        spare = (linear > self.allowances - 1e-8) & (true < 1 - 1e-6) & may_loosen
        wrong = spare | (true > 1 + MARGIN / 2)
        balanced = abs(model.losses(flow) - self.losses.sum()) <= 1e-9 + 1e-8 * np.abs(active).sum()
        if balanced and network.min_voltage <= lowest and highest <= network.max_voltage and not wrong.any():
            return True

        wrong &= (linear > 0) & (true > 0)
        self.allowances[wrong] = linear[wrong] / true[wrong]
        self.losses[self._reference] = model.losses(flow)
        self._voltage = min(max(model.voltage, voltage + low - lowest), voltage + high - highest)
        return False


class ScheduledDraw:
    """By step, what followers are scheduled to draw: `active` and `reactive` power by bus, and other `carriers`."""

    def __init__(self, case: Case, schedule: Outcome, names: Iterable[str]) -> None:
        steps, products = case.horizon.steps, Products.of(case)
        self.active, self.reactive = ({bus: np.zeros(steps) for bus in case.buses} for _ in range(2))
        self.carriers = {carrier: np.zeros(steps) for carrier in products.carriers}
        for name in names:
            follower, bus = case.followers[name], case.bus_of(case.followers[name])
            exchange, *others = follower.count * schedule.followers[name].draw(products).reshape(-1, steps)
            self.active[bus] += exchange
            self.reactive[bus] += follower.count * sum(each.reactive_demand() for each in follower.devices.values())
            for total, taken in zip(self.carriers.values(), others, strict=True):
                total += taken
