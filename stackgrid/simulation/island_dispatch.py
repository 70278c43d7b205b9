"""How an island is dispatched: a merit order, a small MILP over the bids, and corrections by the true power flow."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import copysign, cos, inf, pi

import numpy as np
import pyomo.environ as pyo

from stackgrid.arrays import Array, Indices
from stackgrid.network.flow import DivergenceError, Flow, PowerFlow, power_flow
from stackgrid.network.linear import SIDES, add_flows
from stackgrid.network.topology import Part, held_voltage
from stackgrid.optim.program import Compiled, LPBuilder
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.scenarios.network import Network
from stackgrid.simulation.units import Bid, Bids, FarEnd, Segment

STOPPING = 300.0  # for each unit of the minimum power of a device that should always run
_CATCHING_UP = 0.5  # only the grid and spare renewables serve it
_FOLLOWERS = 3.5  # they help only once the operator's own devices are spent
# On the grid, and for followers: the prices of injecting less than a device wishes, and more.
_STEERING = {
    "grid": (-0.1, 0.1),
    "renewable": (-1.0, 0.2),
    "generator": (-0.5, 1.0),
    "store": (-0.8, 3.0),
    "battery": (-0.7, 3.2),
    "reduction": (-0.4, 8.0),
}
# In an island the operator fills its stores from every source, batteries first: prices while drawing, and feeding in.
_HOARDING = {
    "renewable": (0.0, 0.0),
    "generator": (1.0, 1.0),
    "store": (2.0, 3.0),
    "battery": (2.2, 3.2),
    "reduction": (8.0, 8.0),
}

Key = tuple[str, str]
Injections = dict[Key, float]
"""By agent and device, for one member."""
# Tie-breaks, small beside the gaps between the tiers of the merit order.
_BY_COST, _BY_BUS, _OWN_LOAD_FIRST, _CONVERTING = 0.05, 1e-4, 1e-3, 1e-3
_TINY = 1e-9
_OPTIONS = PRECISE | {"mip_feasibility_tolerance": _TINY, "mip_heuristic_run_feasibility_jump": False}

CORRECTIONS = 60
LOOSENINGS = 20  # after this many corrections, limits only tighten, so that they cannot cycle
MARGIN = 1e-7  # kept inside each limit, so that round-off never breaks one


class NetworkModel:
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


def merit_order(bid: Bid, own: bool, islanded: bool) -> list[tuple[float, float, float]]:
    """Each price, with the least and most that it adds to the bid's wish. `own` marks the operator's devices."""
    if not bid.spans:
        return []
    start, top, found = min(bid.spans[0][0], 0.0), max(bid.spans[-1][1], 0.0), []
    for price, limit in _tiers(bid, own, islanded):
        if (end := min(limit, top)) > start:
            anchor = min(max(bid.wish, start), end)
            found.append((price, start - anchor, end - anchor))
            start = end
    return found


def _tiers(bid: Bid, own: bool, islanded: bool) -> list[tuple[float, float]]:
    """Rising prices, each with the injection up to which it holds."""
    if bid.kind == "load":
        return [(_CATCHING_UP, bid.due), (80.0, bid.curtailed), (100.0, inf)]
    if bid.kind == "car":
        return [(-0.7, bid.wish), (_CATCHING_UP, bid.due), (50.0, 0.0), (70.0, inf)]
    if own and islanded and bid.kind in _HOARDING:
        drawing, feeding = _HOARDING[bid.kind]
        return [(drawing, 0.0), (feeding, inf)]
    less, more = _STEERING[bid.kind]
    surcharge = 0.0 if own or bid.kind == "renewable" else _FOLLOWERS
    return [(less, bid.wish), (_CATCHING_UP, bid.due), (more + surcharge, inf)]


class RedispatchProblem:
    """A device injects its wish plus a column for each piece of its bid. Rows tie their sums to each bus and meter."""

    def __init__(self, network_models: Sequence[NetworkModel], parties: Sequence[Bids], islanded: bool) -> None:
        self._builder = builder = LPBuilder()
        self._corners = {network_model: builder.include(network_model.program) for network_model in network_models}
        self._active: dict[str, int] = {}
        self._reactive: dict[str, int] = {}
        for network_model, (_, first) in self._corners.items():
            for column, bus in enumerate(network_model.buses, first):
                self._active[bus] = builder.row(0, 0, {column: -1})
                self._reactive[bus] = builder.row(0, 0, {column + len(network_model.buses): -1})
        self._devices: dict[Key, tuple[float, list[int]]] = {}
        self._binaries: list[int] = []
        self._gapped: list[tuple[Key, Bid, int | None]] = []
        self._curves: list[tuple[Sequence[Segment], int, int]] = []
        costs = sorted({bid.cost for party in parties for bid in party.bids.values()})
        self._ranks = {cost: _BY_COST * rank / len(costs) for rank, cost in enumerate(costs)}
        for party in parties:
            self._add_party(party, islanded)
        self._program = builder.program()
        self._solver = Solver(self._program, **_OPTIONS)

    def correct(self, network_model: NetworkModel, allowances: Array, losses: Array) -> None:
        """Scale a network model's limits, and have its buses supply `losses` as well."""
        rows, lower, upper = network_model.bounds(allowances)
        self._solver.set_row_bounds(rows + self._corners[network_model][0], lower, upper)
        buses = np.array([self._active[bus] for bus in network_model.buses], dtype=np.int32)
        totals = self._program.row_lower[buses] + losses
        self._solver.set_row_bounds(buses, totals, totals)

    def solve(self) -> tuple[Injections, dict[NetworkModel, Array]] | None:
        """The best dispatch, and each network model's columns. Binary variables are relaxed where they can be."""
        values = self._solver.solve().values
        if len(values) and not self._is_whole(values):
            binaries = np.array(self._binaries, dtype=np.int32)
            self._solver.set_integer(binaries, True)
            values = self._solver.solve().values
            self._solver.set_integer(binaries, False)
        if not len(values):
            return None
        wired = {
            network_model: values[first:][: len(network_model.program.cost)]
            for network_model, (_, first) in self._corners.items()
        }
        return {key: self._injection(key, values) for key in self._devices}, wired

    def _injection(self, key: Key, values: Array) -> float:
        wish, columns = self._devices[key]
        injection = wish + sum(float(values[column]) for column in columns)
        return injection if abs(injection) > _TINY else 0.0

    def _is_whole(self, values: Array) -> bool:
        for key, bid, stop in self._gapped:
            injection, stopped = self._injection(key, values), 0.0 if stop is None else values[stop]
            inside = any(low - _TINY <= injection <= high + _TINY for low, high in bid.spans)
            if not (stopped > 1 - _TINY or (stopped < _TINY and inside)):
                return False
        return all(any(s.holds(values[near], values[far]) for s in curve) for curve, near, far in self._curves)

    def _add_party(self, party: Bids, islanded: bool) -> None:
        builder, count, node, reactive = self._builder, party.count, self._active[party.bus], self._reactive[party.bus]
        by_bus = _BY_BUS * node / max(self._active[next(reversed(self._active))], 1)
        weight = count  # of a member's power in the row `node`
        if party.meter and any(bid.spans for bid in party.bids.values()):
            meter = builder.row(0, 0, {})
            builder.column(0, party.meter[0], 0, {node: count, meter: -1})
            builder.column(count * _OWN_LOAD_FIRST, 0, party.meter[1], {node: count, meter: -1})
            node, weight = meter, 1
        for name, bid in party.bids.items():
            key, demand = (party.sender, name), 0.0 if party.dropped else count * bid.reactive_demand
            if bid.far_end and bid.spans:
                self._add_converter(key, bid.far_end, node)
                continue
            builder.add_constant(node, weight * bid.wish)
            builder.add_constant(reactive, -demand)
            rows = {node: weight, reactive: -demand / bid.wish if bid.kind == "load" and bid.wish < 0 else 0.0}
            columns = [
                builder.column(count * (price + self._ranks[bid.cost] - by_bus), low, high, rows)
                for price, low, high in merit_order(bid, party.meter is None, islanded)
            ]
            self._devices[key] = bid.wish, columns
            if bid.spans and (len(bid.spans) > 1 or not bid.spans[0][0] <= 0 <= bid.spans[0][1]):
                self._add_gaps(key, bid, count)

    def _add_gaps(self, key: Key, bid: Bid, count: int) -> None:
        """One binary for each span, and one to stop a device whose spans leave out zero."""
        builder, change = self._builder, dict.fromkeys(self._devices[key][1], 1.0)
        above, below, one = (
            builder.row(-bid.wish, inf, change),
            builder.row(-inf, -bid.wish, change),
            builder.row(1, 1, {}),
        )
        self._binaries += [builder.column(0, 0, 1, {above: -low, below: -high, one: 1}) for low, high in bid.spans]
        gap, stop = min(max(low, -high) for low, high in bid.spans), None
        if gap > 0:
            stop = builder.column(0 if bid.kind == "load" else count * STOPPING * gap, 0, 1, {one: 1})
            self._binaries.append(stop)
        self._gapped.append((key, bid, stop))

    def _add_converter(self, key: Key, far_end: FarEnd, node: int) -> None:
        """A column for each end, and a binary for each segment of its curve, of which one is used. It may stop."""
        builder, stop = self._builder, Segment(0.0, 0.0)
        near, far, one = builder.row(0, 0, {}), builder.row(0, 0, {}), builder.row(1, 1, {})
        curve = far_end.curve if any(segment.holds(0, 0) for segment in far_end.curve) else (*far_end.curve, stop)
        for segment in curve:
            sign, length = copysign(1, segment.reach), abs(segment.reach)
            run = builder.column(_CONVERTING, 0, length, {near: sign, far: sign * segment.slope})
            limit = {builder.row(-inf, 0, {run: 1}): -length} if length < inf else {}
            cost = _CONVERTING * (abs(segment.near) + (segment is stop))
            self._binaries.append(builder.column(cost, 0, 1, {near: segment.near, far: segment.far, one: 1} | limit))
        here = builder.column(0, -inf, inf, {near: -1, node: 1})
        there = builder.column(0, -inf, inf, {far: -1, self._active[far_end.bus]: 1})
        self._curves.append((curve, here, there))
        self._devices[key] = 0.0, [here]


@dataclass(frozen=True)
class OperatingPoint:
    """A network model has no flow where it is a bus off the network, or where none was found."""

    injections: Injections
    flows: Mapping[NetworkModel, Flow | None]
    converged: bool = True


def as_scheduled(network_models: Sequence[NetworkModel], parties: Sequence[Bids]) -> OperatingPoint | None:
    """Every device at its wish, on the grid. There is none where the power flow does not converge."""
    demands = {bus: np.zeros(2) for network_model in network_models for bus in network_model.buses}
    parties = [party for party in parties if party.bus in demands]
    for party in parties:
        bids = party.bids.values()
        demands[party.bus] += party.count * np.sum([(-bid.wish, bid.reactive_demand) for bid in bids], axis=0)
        for far_end in (bid.far_end for bid in bids if bid.far_end):
            demands[far_end.bus][0] -= far_end.wish
    try:
        flows = {
            network_model: network_model.flow(-np.array([demands[bus] for bus in network_model.buses]).T.ravel())
            for network_model in network_models
        }
    except DivergenceError:
        return None
    return OperatingPoint(
        {(party.sender, name): bid.wish for party in parties for name, bid in party.bids.items()}, flows
    )


def redispatch(
    network_models: Sequence[NetworkModel], parties: Sequence[Bids], islanded: bool
) -> OperatingPoint | None:
    """The best use of these bids. There is none where they cannot balance, or the power flow does not converge."""
    balance = RedispatchProblem(network_models, parties, islanded)
    checks = [
        (_Island if network_model.islanded and network_model.network else _Held)(network_model)
        for network_model in network_models
    ]
    for correction in range(CORRECTIONS):
        for check in checks:
            balance.correct(check.network_model, check.allowances, check.losses)
        if (solved := balance.solve()) is None:
            return None
        injections, wired = solved
        try:
            verdicts = [check.passes(wired[check.network_model], correction < LOOSENINGS) for check in checks]
        except DivergenceError:
            return None
        if all(verdicts):
            return OperatingPoint(injections, {check.network_model: check.flow for check in checks})
    return None


def blackout(network_models: Sequence[NetworkModel], parties: Sequence[Bids]) -> OperatingPoint:
    """Nothing flows. Followers carry on behind their meters as well as they can."""
    injections = {(party.sender, name): 0.0 for party in parties for name in party.bids}
    solved = RedispatchProblem(
        network_models, [replace(party, meter=(0, 0), dropped=True) for party in parties if party.meter], True
    ).solve()
    return OperatingPoint(injections | (solved[0] if solved else {}), dict.fromkeys(network_models), converged=False)


class _Held:
    """On the grid, limits hold in the linear model, as in the plan. The slack supplies the losses on top."""

    def __init__(self, network_model: NetworkModel) -> None:
        self.network_model, self.allowances, self.losses = (
            network_model,
            network_model.widest.copy(),
            np.zeros(len(network_model.buses)),
        )
        self.flow: Flow | None = None

    def passes(self, values: Array, may_loosen: bool) -> bool:
        """Whether the dispatch can stand. If not, `allowances` and `losses` are corrected for the next."""
        rows, circles = self.network_model.read(values)
        if (over := circles > 1 + 1e-6).any():
            self.allowances[over] = rows[over] / circles[over]
            return False
        self.flow = self.network_model.flow(values)
        return True


class _Island(_Held):
    """The sources supply the true losses, and each limit is scaled by the linear model's error until the two agree.

    The bus that feeds in most is the reference. It stays as near the slack's usual voltage as the limits allow.
    """

    _reference: int | None = None
    _voltage: float | None = None

    def passes(self, values: Array, may_loosen: bool) -> bool:
        network_model, network = self.network_model, self.network_model.network
        assert network
        active, voltage = values[: len(network_model.buses)], self._voltage or network_model.voltage
        self._reference = int(active.argmax()) if self._reference is None else self._reference
        self.flow = flow = network_model.flow(values, self._reference, voltage)
        assert flow

        low, high = network.min_voltage + MARGIN, network.max_voltage - MARGIN
        lowest, highest = float(flow.voltage.min()), float(flow.voltage.max())
        true = np.nan_to_num(
            [*(flow.current / network_model.ratings * (1 + MARGIN)), (highest - lowest) / (high - low)]
        )
        linear, _ = network_model.read(values)
        spare = (linear > self.allowances - 1e-8) & (true < 1 - 1e-6) & may_loosen
        wrong = spare | (true > 1 + MARGIN / 2)
        balanced = abs(network_model.losses(flow) - self.losses.sum()) <= 1e-9 + 1e-8 * np.abs(active).sum()
        if balanced and network.min_voltage <= lowest and highest <= network.max_voltage and not wrong.any():
            return True

        wrong &= (linear > 0) & (true > 0)
        self.allowances[wrong] = linear[wrong] / true[wrong]
        self.losses[self._reference] = network_model.losses(flow)
        self._voltage = min(max(network_model.voltage, voltage + low - lowest), voltage + high - highest)
        return False
