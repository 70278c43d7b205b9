"""The LP that bounds the profit over a box of prices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array
from stackgrid.market.crowding.cuts import Box, Cut, Point, Reference
from stackgrid.market.crowding.demand import Demand
from stackgrid.market.crowding.sources import Sources
from stackgrid.optim.program import Program, SolverError
from stackgrid.optim.solver import PRECISE, Solver

TOLERANCE = 1e-5  # a cut that is broken by less is not added
_PASSES, _FIRST_PASSES = 4, 300
_ROWS_KEPT = 80


@dataclass(frozen=True)
class Node:
    """No prices in `box` earn more than `bound`. The LP reaches that at `point`."""

    box: Box
    bound: float
    point: Point
    rows: list[Array]
    """The cuts that matter here: the factors on the sources, the prices and `v`, and then a level to reach."""
    overrated: float
    """By how much `v` is known to exceed `V` at the point."""


class Relaxation:
    """Maximise `v − c − g(x)` over the leader's relaxed model, the tariff rule and the cuts.

    Every known schedule gives `v ≤ p·y + c`. What the followers can draw is only outlined, by `q·x + c ≥ V(q)` at both
    ends of the tariff and at the leader's marginal cost. Until a reference joins, the optimum is the loop's own bound.
    """

    def __init__(self, demand: Demand, sources: Sources, marginal_cost: Array) -> None:
        self._demand, self._sources = demand, sources
        supply, tariff, ledger = demand.leader.supply, demand.tariff, demand.ledger
        own, count, steps = supply.program, len(sources.step), len(tariff.min)
        asked = np.broadcast_arrays(marginal_cost, tariff.min / tariff.highest, tariff.max / tariff.highest)
        drawn = [np.bincount(supply.draw_columns, prices.ravel() / ledger.power, len(own.cost)) for prices in asked]
        mean = (-np.inf, np.inf) if tariff.mean is None else (tariff.mean / tariff.highest,) * 2
        blocks = [
            [own.matrix, None, None, None],
            [sources.lines, -sparse.eye_array(count), None, None],
            [None, None, np.full((1, steps), 1 / steps), None],
            [np.array(drawn), None, None, np.tile([0.0, 1.0], (len(asked), 1))],
        ]
        free = np.full(count + steps + 2, np.inf)
        program = Program(
            cost=np.r_[own.cost / ledger.money, np.zeros(count + steps), -1, 1],
            matrix=sparse.block_array(blocks, format="csr"),
            row_lower=np.r_[own.row_lower, np.zeros(count), mean[0], [demand.ask(prices)[1] for prices in asked]],
            row_upper=np.r_[own.row_upper, np.zeros(count), mean[1], np.full(len(asked), np.inf)],
            lower=np.r_[own.lower, -free],
            upper=np.r_[own.upper, free],
            integer=np.zeros(len(own.cost) + len(free), dtype=bool),
            offset=own.offset / ledger.money,
        )
        self._solver = Solver(program, presolve="off", **PRECISE)
        self._columns = len(own.cost) + np.arange(count + steps + 1, dtype=np.int32)
        self._added = np.empty(0, dtype=np.int32)

    def first(self, prices: Array) -> Node | None:
        """The node of all allowed prices. The search for its optimum starts from the answers to `prices`."""
        tariff, (schedules, own_costs) = self._demand.tariff, self._demand.recall(prices[None])
        box = Box(tariff.min / tariff.highest, tariff.max / tariff.highest)
        return self.solve(box, [self._value_row(schedules[0], own_costs[0])], (), _FIRST_PASSES)

    def solve(self, box: Box, rows: list[Array], references: Sequence[Reference], passes: int = _PASSES) -> Node | None:
        """Add the cuts that are broken, up to `passes` times. None where the leader can serve no prices in the box."""
        solver, count = self._solver, len(self._sources.step)
        solver.delete_rows(self._added)
        solver.set_bounds(self._columns[count:-1], box.low, box.high)
        self._added, new, rows = self._added[:0], rows, []
        for _ in range(passes):
            lines, rows = np.array(new), rows + new
            self._added = np.r_[self._added, solver.add_rows(lines[:, :-1], self._columns, lines[:, -1], np.inf)]
            if (solution := solver.solve()).status == "infeasible":
                return None
            if solution.status != "optimal":
                raise SolverError("The leader's relaxed model has no optimum.")
            values = np.r_[solution.values[self._columns], -1]
            point = Point(values[:count], values[count:-2])
            value_row, cuts = self.separate(box, point, references)
            new = [value_row, *(np.r_[cut.on_sources, cut.on_prices, 0, cut.level] for cut in cuts)]
            if not (new := [row for row in new if row @ values < -TOLERANCE]):
                break
        tightest = np.argsort(np.array(rows) @ values, kind="stable")[:_ROWS_KEPT]
        return Node(box, -solution.objective, point, [rows[place] for place in tightest] + new, -value_row @ values)

    def separate(self, box: Box, point: Point, references: Sequence[Reference]) -> tuple[Array, list[Cut]]:
        """The tightest row on `v` at a point, and the tightest cut of each reference, by the answers at hand."""
        asked = np.array([point.prices, *(np.minimum(point.prices, each.prices) for each in references)])
        first, *others = zip(*self._demand.recall(asked), strict=True)
        cuts = [each.cut(*known, self._sources, box, point) for each, known in zip(references, others, strict=True)]
        return self._value_row(*first), cuts

    def _value_row(self, schedule: Array, own_cost: float) -> Array:
        return np.concatenate([np.zeros(len(self._sources.step)), schedule, [-1, -own_cost]])
