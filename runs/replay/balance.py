"""The operator's re-dispatch of one period, as a small MILP over the bids."""

from collections.abc import Sequence
from math import copysign, inf

import numpy as np

from stackgrid.arrays import Array
from stackgrid.optim.program import LPBuilder
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.runs.replay.merit import STOPPING, pieces
from stackgrid.runs.replay.messages import Bid, Bids, FarEnd, Segment
from stackgrid.runs.replay.wiring import Wiring

Key = tuple[str, str]
Injections = dict[Key, float]
"""By agent and device, for one member."""

# Tie-breaks, small beside the gaps between the tiers of the merit order.
_BY_COST, _BY_BUS, _OWN_LOAD_FIRST, _CONVERTING = 0.05, 1e-4, 1e-3, 1e-3
_TINY = 1e-9
_OPTIONS = PRECISE | {"mip_feasibility_tolerance": _TINY, "mip_heuristic_run_feasibility_jump": False}


class Balance:
    """A device injects its wish plus a column for each piece of its bid. Rows tie their sums to each bus and meter."""

    def __init__(self, wirings: Sequence[Wiring], parties: Sequence[Bids], islanded: bool) -> None:
        self._sketch = sketch = LPBuilder()
        self._corners = {wiring: sketch.include(wiring.program) for wiring in wirings}
        self._active: dict[str, int] = {}
        self._reactive: dict[str, int] = {}
        for wiring, (_, first) in self._corners.items():
            for column, bus in enumerate(wiring.buses, first):
                self._active[bus] = sketch.row(0, 0, {column: -1})
                self._reactive[bus] = sketch.row(0, 0, {column + len(wiring.buses): -1})
        self._devices: dict[Key, tuple[float, list[int]]] = {}
        self._switches: list[int] = []
        self._gapped: list[tuple[Key, Bid, int | None]] = []
        self._curves: list[tuple[Sequence[Segment], int, int]] = []
        costs = sorted({bid.cost for party in parties for bid in party.bids.values()})
        self._ranks = {cost: _BY_COST * rank / len(costs) for rank, cost in enumerate(costs)}
        for party in parties:
            self._add_party(party, islanded)
        self._program = sketch.program()
        self._solver = Solver(self._program, **_OPTIONS)

    def correct(self, wiring: Wiring, allowances: Array, losses: Array) -> None:
        """Scale a wiring's limits, and have its buses supply `losses` as well."""
        rows, lower, upper = wiring.bounds(allowances)
        self._solver.set_row_bounds(rows + self._corners[wiring][0], lower, upper)
        buses = np.array([self._active[bus] for bus in wiring.buses], dtype=np.int32)
        totals = self._program.row_lower[buses] + losses
        self._solver.set_row_bounds(buses, totals, totals)

    def solve(self) -> tuple[Injections, dict[Wiring, Array]] | None:
        """The best dispatch, with the values of each wiring's columns. Switches are integers only if they must be."""
        values = self._solver.solve().values
        if len(values) and not self._is_whole(values):
            switches = np.array(self._switches, dtype=np.int32)
            self._solver.set_integer(switches, True)
            values = self._solver.solve().values
            self._solver.set_integer(switches, False)
        if not len(values):
            return None
        wired = {wiring: values[first:][: len(wiring.program.cost)] for wiring, (_, first) in self._corners.items()}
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
        sketch, count, node, reactive = self._sketch, party.count, self._active[party.bus], self._reactive[party.bus]
        by_bus = _BY_BUS * node / max(self._active[next(reversed(self._active))], 1)
        weight = count  # of a member's power in the row `node`
        if party.meter and any(bid.spans for bid in party.bids.values()):
            meter = sketch.row(0, 0, {})
            sketch.column(0, party.meter[0], 0, {node: count, meter: -1})
            sketch.column(count * _OWN_LOAD_FIRST, 0, party.meter[1], {node: count, meter: -1})
            node, weight = meter, 1
        for name, bid in party.bids.items():
            key, demand = (party.sender, name), 0.0 if party.dropped else count * bid.reactive_demand
            if bid.far_end and bid.spans:
                self._add_converter(key, bid.far_end, node)
                continue
            sketch.add_constant(node, weight * bid.wish)
            sketch.add_constant(reactive, -demand)
            rows = {node: weight, reactive: -demand / bid.wish if bid.kind == "load" and bid.wish < 0 else 0.0}
            columns = [
                sketch.column(count * (price + self._ranks[bid.cost] - by_bus), low, high, rows)
                for price, low, high in pieces(bid, party.meter is None, islanded)
            ]
            self._devices[key] = bid.wish, columns
            if bid.spans and (len(bid.spans) > 1 or not bid.spans[0][0] <= 0 <= bid.spans[0][1]):
                self._add_gaps(key, bid, count)

    def _add_gaps(self, key: Key, bid: Bid, count: int) -> None:
        """One switch for each span, and one to stop a device whose spans leave out zero."""
        sketch, change = self._sketch, dict.fromkeys(self._devices[key][1], 1.0)
        above, below, one = (
            sketch.row(-bid.wish, inf, change),
            sketch.row(-inf, -bid.wish, change),
            sketch.row(1, 1, {}),
        )
        self._switches += [sketch.column(0, 0, 1, {above: -low, below: -high, one: 1}) for low, high in bid.spans]
        gap, stop = min(max(low, -high) for low, high in bid.spans), None
        if gap > 0:
            stop = sketch.column(0 if bid.kind == "load" else count * STOPPING * gap, 0, 1, {one: 1})
            self._switches.append(stop)
        self._gapped.append((key, bid, stop))

    def _add_converter(self, key: Key, far_end: FarEnd, node: int) -> None:
        """A column for each end, and a switch for each segment of its curve, of which one is used. It may stop."""
        sketch, stop = self._sketch, Segment(0.0, 0.0)
        near, far, one = sketch.row(0, 0, {}), sketch.row(0, 0, {}), sketch.row(1, 1, {})
        curve = far_end.curve if any(segment.holds(0, 0) for segment in far_end.curve) else (*far_end.curve, stop)
        for segment in curve:
            sign, length = copysign(1, segment.reach), abs(segment.reach)
            run = sketch.column(_CONVERTING, 0, length, {near: sign, far: sign * segment.slope})
            limit = {sketch.row(-inf, 0, {run: 1}): -length} if length < inf else {}
            cost = _CONVERTING * (abs(segment.near) + (segment is stop))
            self._switches.append(sketch.column(cost, 0, 1, {near: segment.near, far: segment.far, one: 1} | limit))
        here = sketch.column(0, -inf, inf, {near: -1, node: 1})
        there = sketch.column(0, -inf, inf, {far: -1, self._active[far_end.bus]: 1})
        self._curves.append((curve, here, there))
        self._devices[key] = 0.0, [here]
