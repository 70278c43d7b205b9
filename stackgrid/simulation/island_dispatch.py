"""How an island is dispatched: devices' bids, their merit order, and a small MILP that the true power flow corrects."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import copysign, inf
from typing import Literal, NamedTuple

import numpy as np

from stackgrid.agents.messages import Reply
from stackgrid.arrays import Array
from stackgrid.network.flow import DivergenceError, Flow
from stackgrid.optim.program import LPBuilder, Program
from stackgrid.optim.scaling import sizes_if_large, solver_in
from stackgrid.optim.solver import PRECISE
from stackgrid.scenarios.device import ELECTRICITY
from stackgrid.simulation.island_network import Balances, GridCheck, IslandCheck, NetworkModel

Kind = Literal[
    "grid", "renewable", "generator", "battery", "store", "reduction", "load", "car", "heat_pump", "converter"
]
DEMAND = ("load", "car", "heat_pump")
Span = tuple[float, float]
Key = tuple[str, str]
"""An agent and one of its devices."""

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
# Tie-breaks, small beside the gaps between the tiers of the merit order.
_BY_COST, _BY_BUS, _OWN_LOAD_FIRST, _CONVERTING = 0.05, 1e-4, 1e-3, 1e-3
_OTHER_CARRIER = 0.01  # scales its prices short of shedding, so that they never reorder the sources of electricity
_SHEDDING = 50.0
_TINY = 1e-9
OPTIONS = PRECISE | {"mip_feasibility_tolerance": _TINY, "mip_heuristic_run_feasibility_jump": False}

CORRECTIONS = 60
LOOSENINGS = 20  # after this many corrections, limits only tighten, so that they cannot cycle


class Segment(NamedTuple):
    """A straight piece of a converter's curve.

    From the point (`near`, `far`), `injection` may change by up to `reach`, and `to_injection` by `slope` times that.
    """

    near: float
    far: float
    reach: float = 0.0
    slope: float = 0.0

    def holds(self, near: float, far: float) -> bool:
        run = min(max(near - self.near, min(self.reach, 0.0)), max(self.reach, 0.0))
        return abs(self.near + run - near) + abs(self.far + self.slope * run - far) <= 1e-9 * max(abs(near), 1)


@dataclass(frozen=True, slots=True)
class FarEnd:
    """What a converter feeds in at its other bus: as it wishes, and along its curve."""

    bus: str
    wish: float
    curve: tuple[Segment, ...] = ()


class Coupling(NamedTuple):
    """A program whose `columns` are powers that must match those of a dispatch."""

    program: Program
    columns: Mapping[str, int]


@dataclass(frozen=True, slots=True)
class Bid:
    """What one device would like to feed in during a period, and what else it could, all of its `carrier`."""

    kind: Kind
    wish: float
    due: float
    """Its injection without what it draws to catch up with its plan."""
    reactive_demand: float
    spans: tuple[Span, ...] = ()
    """The ranges of injection that are open to it. With none, it stays at `wish`."""
    cost: float = 0.0
    """What one more unit of power costs."""
    curtailed: float = 0.0
    """A load's injection once it has cut all that its contract allows."""
    far_end: FarEnd | None = None
    lost: float = 0.0
    """The part of its planned draw that the event itself took away, which covers for nothing."""
    carrier: str = ELECTRICITY
    other_wishes: Mapping[str, float] | None = None
    """What it would like to feed in of further carriers."""
    equations: Coupling | None = None
    """How those go with its injection, with a column for each carrier."""
    export_from: Sequence[str] | None = None

    @property
    def demand(self) -> float:
        return max(-self.due, 0.0) if self.kind in DEMAND else 0.0

    def unserved(self, injection: float) -> float:
        short = self.demand - max(-injection, 0.0)
        return short if short > 1e-8 + 1e-7 * self.demand else 0.0  # less is round-off


@dataclass(frozen=True, slots=True)
class Bids(Reply):
    """An agent's bids by device, and the least and most that it may feed in through its meter."""

    bids: dict[str, Bid]
    bus: str
    count: int = 1
    meter: Span | None = None
    """The operator's own devices stand behind none."""
    dropped: bool = False
    on_plan: bool = False
    carriers: Collection[str] = ()
    """Those beside electricity that it may take from the operator."""


@dataclass(frozen=True)
class OperatingPoint:
    """The `injections` of one member's devices. A model has no flow off the network, or where none was found."""

    injections: Mapping[Key, float]
    flows: Mapping[NetworkModel, Flow | None]
    converged: bool = True
    other_carriers: Mapping[Key, Mapping[str, float]] = field(default_factory=dict)
    """What the devices that bid with their equations feed in of each carrier."""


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
    if bid.kind == "heat_pump":
        return [(-0.7, bid.wish), (_CATCHING_UP, bid.due), (80.0, inf)]
    if bid.kind == "car":
        return [(-0.7, bid.wish), (_CATCHING_UP, bid.due), (_SHEDDING, 0.0), (70.0, inf)]
    electric = bid.carrier == ELECTRICITY
    if own and islanded and electric and bid.kind in _HOARDING:
        drawing, feeding = _HOARDING[bid.kind]
        return [(drawing, 0.0), (feeding, inf)]
    less, more = _STEERING[bid.kind]
    surcharge = _FOLLOWERS if electric and not own and bid.kind != "renewable" else 0.0
    return [(less, bid.wish), (_CATCHING_UP, bid.due), (more + surcharge, inf)]


class RedispatchProblem:
    """A device injects its wish plus a column for each piece of its bid. Rows tie their sums to each bus and meter.

    `islanded` are the buses without the grid. `look_ahead` restricts the operator's devices, by name.
    """

    def __init__(
        self,
        models: Sequence[NetworkModel],
        parties: Sequence[Bids],
        islanded: Collection[str],
        look_ahead: Coupling | None = None,
    ) -> None:
        self._builder = builder = LPBuilder()
        self._rows = Balances(builder, models)
        self._devices: dict[Key, tuple[float, list[int]]] = {}
        self._carriers: dict[Key, dict[str, int]] = {}
        self._binaries: list[int] = []
        self._integers: list[int] = []
        self._gapped: list[tuple[Key, Bid, int | None]] = []
        self._curves: list[tuple[Sequence[Segment], int, int]] = []
        bids = {(party.sender, name): bid for party in parties for name, bid in party.bids.items()}
        costs = sorted({bid.cost for bid in bids.values()})
        self._ranks = {cost: _BY_COST * rank / len(costs) for rank, cost in enumerate(costs)}
        for party in parties:
            self._add_party(party, party.bus in islanded)
        for key, bid in bids.items():
            if bid.export_from is not None and bid.spans:
                self._limit_export(key, bids)
        if look_ahead:
            for name, column in self._include(look_ahead).items():
                self._equate((parties[0].sender, name), column)
        self._program = program = builder.program()
        integer = np.isin(np.arange(len(program.cost)), self._binaries + self._integers)
        wished = sum(party.count * abs(bid.wish) for party in parties for bid in party.bids.values())
        self._solver = solver_in(sizes_if_large(replace(program, integer=integer), wished), program, **OPTIONS)

    def correct(self, check: GridCheck) -> None:
        """Scale a network model's limits by the check's allowances, and have its buses supply the losses as well."""
        rows, lower, upper = check.model.bounds(check.allowances)
        self._solver.set_row_bounds(rows + self._rows.offsets[check.model][0], lower, upper)
        buses = np.array([self._rows.active[bus] for bus in check.model.buses], dtype=np.int32)
        totals = self._program.row_lower[buses] + check.losses
        self._solver.set_row_bounds(buses, totals, totals)

    def solve(self) -> Array | None:
        """The columns of the best dispatch, if there is one. Integer variables are relaxed where they can be."""
        values = self._solver.solve().values
        if len(values) and not self._is_integral(values):
            integers = np.array(self._binaries + self._integers, dtype=np.int32)
            self._solver.set_integer(integers, True)
            values = self._solver.solve().values
            self._solver.set_integer(integers, False)
        return values if len(values) else None

    def of_network(self, model: NetworkModel, values: Array) -> Array:
        return values[self._rows.offsets[model][1] :][: len(model.program.cost)]

    def point(self, values: Array, flows: Mapping[NetworkModel, Flow | None]) -> OperatingPoint:
        others = {key: {c: float(values[at]) for c, at in columns.items()} for key, columns in self._carriers.items()}
        return OperatingPoint({key: self._injection(key, values) for key in self._devices}, flows, True, others)

    def _injection(self, key: Key, values: Array) -> float:
        wish, columns = self._devices[key]
        injection = wish + sum(float(values[column]) for column in columns)
        return injection if abs(injection) > _TINY else 0.0

    def _is_integral(self, values: Array) -> bool:
        if any(abs(values[column] - round(values[column])) > _TINY for column in self._integers):
            return False
        for key, bid, stop in self._gapped:
            injection, stopped = self._injection(key, values), 0.0 if stop is None else values[stop]
            inside = any(low - _TINY <= injection <= high + _TINY for low, high in bid.spans)
            if not (stopped > 1 - _TINY or (stopped < _TINY and inside)):
                return False
        return all(any(s.holds(values[near], values[far]) for s in curve) for curve, near, far in self._curves)

    def _add_party(self, party: Bids, islanded: bool) -> None:
        builder, count, active = self._builder, party.count, self._rows.active
        by_bus, reactive = _BY_BUS * active[party.bus] / max(*active.values(), 1), self._rows.reactive[party.bus]
        nodes = self._nodes(party)
        for name, bid in party.bids.items():
            key, demand = (party.sender, name), 0.0 if party.dropped else count * bid.reactive_demand
            if bid.far_end and bid.spans:
                self._add_converter(key, bid.far_end, active[party.bus])
                continue
            node, weight = nodes[bid.carrier]
            builder.add_constant(node, weight * bid.wish)
            builder.add_constant(reactive, -demand)
            rows = {node: weight, reactive: -demand / bid.wish if bid.kind == "load" and bid.wish < 0 else 0.0}
            columns = []
            for price, low, high in merit_order(bid, party.meter is None, islanded):
                scale = _OTHER_CARRIER if bid.carrier != ELECTRICITY and price < _SHEDDING else 1
                columns.append(
                    builder.column(count * scale * (price + self._ranks[bid.cost] - by_bus), low, high, rows)
                )
            self._devices[key] = bid.wish, columns
            if bid.equations:
                self._carriers[key] = self._include(bid.equations)
                self._equate(key, self._carriers[key].pop(bid.carrier))
            elif bid.spans and (len(bid.spans) > 1 or not bid.spans[0][0] <= 0 <= bid.spans[0][1]):
                self._add_gaps(key, bid, count)
            for carrier, wish in (bid.other_wishes or {}).items():
                node, weight = nodes[carrier]
                if bid.equations:
                    builder.add_term(node, self._carriers[key][carrier], weight)
                else:
                    builder.add_constant(node, weight * wish)

    def _nodes(self, party: Bids) -> dict[str, tuple[int, int]]:
        """For each of a party's carriers, the row that its devices feed, and the weight of one member in it."""
        builder, count, bus, bids = self._builder, party.count, self._rows.active[party.bus], party.bids.values()
        carriers = dict.fromkeys(
            c for bid in bids for c in (bid.carrier, *(bid.other_wishes or ())) if c != ELECTRICITY
        )
        if not (party.meter and any(bid.spans for bid in bids)):  # a follower's own carriers then balance as they are
            shared = {c: count * (not party.meter or c in party.carriers) for c in carriers}
            return {ELECTRICITY: (bus, count)} | {c: (self._rows.carriers[c], weight) for c, weight in shared.items()}
        rows = {carrier: builder.row(0, 0, {}) for carrier in (ELECTRICITY, *carriers)}
        builder.column(0, party.meter[0], 0, {bus: count, rows[ELECTRICITY]: -1})
        builder.column(count * _OWN_LOAD_FIRST, 0, party.meter[1], {bus: count, rows[ELECTRICITY]: -1})
        for carrier in (carrier for carrier in carriers if carrier in party.carriers):
            builder.column(0, -inf, 0, {self._rows.carriers[carrier]: count, rows[carrier]: -1})
        return {carrier: (row, 1) for carrier, row in rows.items()}

    def _include(self, coupling: Coupling) -> dict[str, int]:
        _, first = self._builder.include(coupling.program)
        self._integers += (first + np.flatnonzero(coupling.program.integer)).tolist()
        return {name: first + column for name, column in coupling.columns.items()}

    def _equate(self, key: Key, column: int) -> None:
        """Hold a column at a device's injection."""
        wish, pieces = self._devices[key]
        self._builder.row(wish, wish, {column: 1.0} | dict.fromkeys(pieces, -1.0))

    def _limit_export(self, link: Key, bids: Mapping[Key, Bid]) -> None:
        """A link exports no more than its `export_from` feed in. A store counts only while it wishes to discharge."""
        carrier, constant, terms = bids[link].carrier, 0.0, dict[int, float]()
        for key in {link, *((link[0], name) for name in bids[link].export_from or ())} & bids.keys():
            bid = bids[key]
            if bid.carrier != carrier:
                constant += 0.0 if bid.equations else (bid.other_wishes or {})[carrier]
                terms |= {self._carriers[key][carrier]: 1.0} if bid.equations else {}
            elif key == link or bid.wish > 0 or all(low >= 0 for low, _ in bid.spans):
                constant += self._devices[key][0]
                terms |= dict.fromkeys(self._devices[key][1], 1.0)
        self._builder.row(-constant, inf, terms)

    def _add_gaps(self, key: Key, bid: Bid, count: int) -> None:
        """One binary for each span, and one to stop a device whose spans leave out zero."""
        builder, change = self._builder, dict.fromkeys(self._devices[key][1], 1.0)
        above, below = builder.row(-bid.wish, inf, change), builder.row(-inf, -bid.wish, change)
        one = builder.row(1, 1, {})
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
        there = builder.column(0, -inf, inf, {far: -1, self._rows.active[far_end.bus]: 1})
        self._curves.append((curve, here, there))
        self._devices[key] = 0.0, [here]


def as_scheduled(models: Sequence[NetworkModel], parties: Sequence[Bids]) -> OperatingPoint | None:
    """Every device at its wish, on the grid. There is none where the power flow does not converge."""
    powers = {bus: [0.0, 0.0] for model in models for bus in model.buses}
    parties = [party for party in parties if party.bus in powers]
    for party in parties:
        for bid in (bid for bid in party.bids.values() if bid.carrier == ELECTRICITY):
            powers[party.bus][0] += party.count * bid.wish
            powers[party.bus][1] -= party.count * bid.reactive_demand
            if bid.far_end:
                powers[bid.far_end.bus][0] += bid.far_end.wish
    try:
        flows = {model: model.flow(np.array([powers[bus] for bus in model.buses]).T.ravel()) for model in models}
    except DivergenceError:
        return None
    return OperatingPoint({(p.sender, name): bid.wish for p in parties for name, bid in p.bids.items()}, flows)


def redispatch(
    models: Sequence[NetworkModel],
    parties: Sequence[Bids],
    islanded: Collection[str],
    look_ahead: Coupling | None = None,
) -> OperatingPoint | None:
    """The best use of these bids. There is none where they cannot balance, or the power flow does not converge."""
    problem = RedispatchProblem(models, parties, islanded, look_ahead)
    checks = [(IslandCheck if model.islanded and model.network else GridCheck)(model) for model in models]
    for correction in range(CORRECTIONS):
        for check in checks:
            problem.correct(check)
        if (values := problem.solve()) is None:
            return None
        try:
            verdicts = [
                check.passes(problem.of_network(check.model, values), correction < LOOSENINGS) for check in checks
            ]
        except DivergenceError:
            return None
        if all(verdicts):
            return problem.point(values, {check.model: check.flow for check in checks})
    return None


def blackout(models: Sequence[NetworkModel], parties: Sequence[Bids]) -> OperatingPoint:
    """Nothing flows. Followers carry on behind their meters as well as they can."""
    problem = RedispatchProblem(models, [replace(p, meter=(0, 0), dropped=True) for p in parties if p.meter], ())
    point = OperatingPoint({}, {}) if (values := problem.solve()) is None else problem.point(values, {})
    injections = {(party.sender, name): 0.0 for party in parties for name in party.bids} | dict(point.injections)
    return replace(point, injections=injections, flows=dict.fromkeys(models), converged=False)
