"""An LP relaxation that bounds the leader's profit over a box of prices, with cuts from the followers' answers."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stackgrid.agents.follower import FollowerAgent
from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.negotiate.columns import ColumnPool, Groups
from stackgrid.agents.supply import Supply
from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.multiplier_bounds import has_substitutes
from stackgrid.errors import StackgridError
from stackgrid.market.bus import Transcript
from stackgrid.market.game import Game
from stackgrid.market.transports import host_followers
from stackgrid.optim.matrices import diagonal, narrowed, row_counts, span
from stackgrid.optim.program import Program, SolverError
from stackgrid.optim.scaling import solver_in
from stackgrid.optim.solver import PRECISE, Clock
from stackgrid.scenarios.case import Case

_ROUNDS_KEPT, _GROUPS = 128, 50

_FAR = 1000  # times the followers' usual draw; it stands in for no limit, in LPs whose answers need not be exact

_ROUND_OFF = 1e-7  # an equilibrium may lie right on a cut

TOLERANCE = 1e-5  # a cut that is broken by less is not added
_PASSES, _FIRST_PASSES = 4, 300
_ROWS_KEPT = 80


class BoundNotApplicable(StackgridError):
    """The bound does not apply to this game."""


class Admission:
    """Refuses a follower to which the bound does not apply, and any that is built after `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._clock: Clock | None = None

    def __call__(self, agent: FollowerAgent) -> None:
        self._clock = self._clock or Clock(self._seconds)  # only now, since a worker's clock may differ from ours
        if not self._clock.left:
            raise BoundNotApplicable("The followers cannot be built in time.")
        if (program := agent.planner.program).squares is not None:
            raise BoundNotApplicable(f"{agent.name} has a quadratic cost.")
        if not (agent.strategy.optimises and has_substitutes(program, agent.planner.horizon.steps)):
            raise BoundNotApplicable(f"A higher price in one step may lower what {agent.name} draws in another.")


class AggregateDemand:
    """It counts prices in `tariff.highest`, exchanges in `pool.power` and costs in `pool.money`.

    Once the clock has run out, a question raises `Stop`.
    """

    def __init__(self, case: Case, clock: Clock) -> None:
        self._game = Game(case, transport=host_followers(case, Admission(clock.left / 2)))
        self.leader, self.tariff = self._game.leader, self._game.leader.tariff
        if self.leader.supply.program.squares is not None:
            raise BoundNotApplicable("The leader has a quadratic cost.")
        market = Market(self.leader, "of the price bound", sys.maxsize, clock.left, lambda _: None)
        self.pool = ColumnPool(market, _ROUNDS_KEPT)
        self.groups = Groups(self.pool, _GROUPS)

    def ask(self, prices: Array) -> tuple[Array, float]:
        """The total exchange and the least cost `V`, at one row of prices or a row for each bus."""
        pool = self.pool
        rows = np.broadcast_to(prices, (len(self.leader.supply.buses), prices.shape[-1]))[pool.bus]
        exchange, own_cost = pool.ask(self.tariff.highest * rows)
        self._game.bus.transcript = Transcript()  # nobody reads it
        exchange /= pool.power
        return exchange.sum(axis=0), float((rows * exchange).sum() + own_cost.sum() / pool.money)

    def recall(self, prices: Array) -> tuple[Array, Array]:
        """For each row of `prices`, the total exchange and own cost of the known answers that cost least."""
        pool = self.pool
        bills = pool.quantities @ pool.products.rates(self.tariff.highest * prices).T
        chosen = pool.followers[:, None], (bills + pool.own_cost[:, :, None]).argmin(axis=1)
        return pool.quantities[chosen].sum(axis=0) / pool.power, pool.own_cost[chosen].sum(axis=0) / pool.money


class Sources:
    """Over the leader's columns `x`, source `k` gives `lines[k]·x` in `step[k]`, between `lower[k]` and `upper[k]`.

    A step's sources are the limits that bind when its draw is pushed as far as it goes. The duals of that LP write the
    draw as their sum, and any other duals would give a true identity too. Everything counts in `power`.
    """

    def __init__(self, supply: Supply, power: float) -> None:
        own, self._power = supply.program, power
        self._own, self._draws = own, supply.draw_columns.reshape(len(supply.buses), -1)
        far = np.where(own.cost != 0, _FAR * power, np.inf)
        lower, upper = np.where(np.isinf(own.lower), -far, own.lower), np.where(np.isinf(own.upper), far, own.upper)
        program = replace(own.relaxed(), lower=lower, upper=upper)
        self._solver = solver_in(supply.sizes_at(power), program, power, **PRECISE)

        factors = np.array([self._identity(drawn) for drawn in self._draws.T])
        step, place = np.nonzero(np.abs(factors) > 1e-11)
        factor = factors[step, place] / power
        lines = diagonal(factor) @ sparse.vstack([own.matrix, sparse.eye_array(len(own.cost))], format="csr")[place]
        limits = np.r_[own.row_lower, own.lower][place], np.r_[own.row_upper, own.upper][place]
        reach = span(lines, *_column_ranges(own))
        lower, upper = narrowed(*reach, np.arange(len(step), dtype=np.int32), factor, *limits)
        if (np.isinf(lower) & np.isinf(upper)).any():
            raise BoundNotApplicable("The leader has a source with no limit either way.")
        moves = lower < upper
        self._fixed = np.bincount(step[~moves], lower[~moves], len(factors))
        self.step, self.lines, self.lower, self.upper = step[moves], lines[moves], lower[moves], upper[moves]

    def by_step(self, values: Array) -> Array:
        return np.bincount(self.step, values, len(self._fixed)).astype(float)

    def draw(self, given: Array) -> Array:
        """The draw in each step, where the sources give this much."""
        return self._fixed + self.by_step(given)

    def offer(self, pay: Array) -> Array:
        """What the leader would like to supply in each step, if a unit of draw at each bus earned it `pay`."""
        cost = self._own.cost.copy()
        cost[self._draws] -= pay
        return np.asarray(self._solve(cost)[self._draws].sum(axis=0) / self._power)

    def _identity(self, drawn: Indices) -> Array:
        """Factors on the leader's rows, and then on its columns, with which they add up to the columns `drawn`."""
        total = np.bincount(drawn, minlength=len(self._own.cost)).astype(float)
        self._solve(-total)
        duals = -self._solver.duals()
        return np.concatenate([duals, total - duals @ self._own.matrix])

    def _solve(self, cost: Array) -> Array:
        self._solver.set_costs(np.arange(len(cost), dtype=np.int32), cost)
        if (solution := self._solver.solve()).status != "optimal":
            raise BoundNotApplicable("The leader has a source that is free and has no limit.")
        return solution.values


def _column_ranges(program: Program) -> tuple[Array, Array]:
    """The columns' bounds, with those that are written as rows."""
    entries = program.matrix[single := row_counts(program.matrix) == 1]
    ends = program.row_lower[single], program.row_upper[single]
    return narrowed(program.lower, program.upper, entries.indices, 1 / entries.data, *ends)


# What a best answer must draw in the steps that are cheaper than some reference prices.
#
# Where steps are substitutes, the followers' least cost `V` is supermodular. Let `u = (q − p)⁺` be the discount of the
# prices `p` on any prices `q`. For a best answer `x` to `p`, and any schedule `y` with own cost `c`,
#
#     u·x ≥ V(p + u) − V(p) ≥ V(q) − V(q − u) ≥ V(q) − (q − u)·y − c
#
# So `u·(x − y) ≥ V(q) − q·y − c`. Only the steps with a discount take part, which makes this far easier to relax than
# `p·x + c ≤ V(p)`.


@dataclass(frozen=True)
class Box:
    """The prices between `low` and `high`."""

    low: Array
    high: Array

    def split(self, step: int, price: float) -> list["Box"]:
        here = np.arange(len(self.low)) == step
        return [Box(self.low, np.where(here, price, self.high)), Box(np.where(here, price, self.low), self.high)]


@dataclass(frozen=True)
class RelaxedPoint:
    """What each source gives, at some prices."""

    given: Array
    prices: Array


@dataclass(frozen=True)
class Cut:
    """`on_sources·given + on_prices·prices ≥ level`, which relaxes a reference's inequality over a box."""

    reference: "Reference"
    on_sources: Array
    on_prices: Array
    level: float
    breach: float
    """By how much the point breaks the inequality itself."""
    hidden: Array
    """How much of that is lost by relaxing each step."""


@dataclass(frozen=True)
class Reference:
    """The prices `q`, and `V(q)`."""

    prices: Array
    least_cost: float

    def cut(self, schedule: Array, own_cost: float, sources: Sources, box: Box, point: RelaxedPoint) -> Cut:
        """The cut from one known schedule that is tightest at `point`."""
        given, step = point.given, sources.step
        most, least, discount = (np.maximum(self.prices - p, 0) for p in (box.low, box.high, point.prices))
        slope = np.divide(least - most, box.high - box.low, out=np.zeros_like(most), where=box.high > box.low)
        chord = most + slope * (point.prices - box.low)

        # For a source s, McCormick gives u·s ≤ u·upper + least·(s − upper), and u·s ≤ u·lower + most·(s − lower).
        with np.errstate(invalid="ignore"):
            nearer = (chord - least)[step] * (sources.upper - given) <= (most - chord)[step] * (given - sources.lower)
        full = np.isfinite(sources.upper) & (nearer | np.isinf(sources.lower))
        ends, on_sources = np.where(full, sources.upper, sources.lower), np.where(full, least[step], most[step])

        # That leaves spare·u. The discount is convex in the price, so it lies under its chord and above its tangent.
        spare = sources.draw(ends) - schedule
        on_prices = spare * np.where(spare > 0, slope, -1.0 * (discount > 0))
        relaxed = spare * np.where(spare > 0, chord, discount) + sources.by_step(on_sources * (given - ends))
        exact = discount * (sources.draw(given) - schedule)
        needed = self.least_cost - self.prices @ schedule - own_cost - _ROUND_OFF
        level = needed - relaxed.sum() + on_sources @ given + on_prices @ point.prices
        return Cut(self, on_sources, on_prices, level, needed - exact.sum(), relaxed - exact)


@dataclass(frozen=True)
class Node:
    """No prices in `box` earn more than `bound`. The LP reaches that at `point`."""

    box: Box
    bound: float
    point: RelaxedPoint
    rows: list[Array]
    """The cuts that matter here: the factors on the sources, the prices and `v`, and then a level to reach."""
    overrated: float
    """By how much `v` is known to exceed `V` at the point."""


class PriceRelaxation:
    """Maximise `v − c − g(x)` over the leader's relaxed model, the tariff rule and the cuts.

    Every known schedule gives `v ≤ p·y + c`. What the followers can draw is only outlined, by `q·x + c ≥ V(q)` at both
    ends of the tariff and at the leader's marginal cost. Until a reference joins, the optimum is the loop's own bound.
    """

    def __init__(self, demand: AggregateDemand, sources: Sources, marginal_cost: Array) -> None:
        self._demand, self._sources = demand, sources
        supply, tariff, pool = demand.leader.supply, demand.tariff, demand.pool
        own, count, steps = supply.program, len(sources.step), len(tariff.min)
        asked = np.broadcast_arrays(marginal_cost, tariff.min / tariff.highest, tariff.max / tariff.highest)
        drawn = [np.bincount(supply.draw_columns, prices.ravel() / pool.power, len(own.cost)) for prices in asked]
        mean = (-np.inf, np.inf) if tariff.mean is None else (tariff.mean / tariff.highest,) * 2
        blocks = [
            [own.matrix, None, None, None],
            [sources.lines, -sparse.eye_array(count), None, None],
            [None, None, np.full((1, steps), 1 / steps), None],
            [np.array(drawn), None, None, np.tile([0.0, 1.0], (len(asked), 1))],
        ]
        free = np.full(count + steps + 2, np.inf)
        rows = (
            np.r_[own.row_lower, np.zeros(count), mean[0], [demand.ask(prices)[1] for prices in asked]],
            np.r_[own.row_upper, np.zeros(count), mean[1], np.full(len(asked), np.inf)],
        )
        columns = np.r_[own.lower, -free], np.r_[own.upper, free]
        cost = np.r_[own.cost / pool.money, np.zeros(count + steps), -1, 1]
        program = Program.linear(sparse.block_array(blocks, format="csr"), rows, columns)
        program = program.with_objective(cost, offset=own.offset / pool.money)
        self._solver = solver_in(supply.sizes_at(pool.power), program, 1.0, presolve="off", **PRECISE)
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
            point = RelaxedPoint(values[:count], values[count:-2])
            value_row, cuts = self.separate(box, point, references)
            new = [value_row, *(np.r_[cut.on_sources, cut.on_prices, 0, cut.level] for cut in cuts)]
            if not (new := [row for row in new if row @ values < -TOLERANCE]):
                break
        tightest = np.argsort(np.array(rows) @ values, kind="stable")[:_ROWS_KEPT]
        return Node(box, -solution.objective, point, [rows[place] for place in tightest] + new, -value_row @ values)

    def separate(self, box: Box, point: RelaxedPoint, references: Sequence[Reference]) -> tuple[Array, list[Cut]]:
        """The tightest row on `v` at a point, and the tightest cut of each reference, by the answers at hand."""
        asked = np.array([point.prices, *(np.minimum(point.prices, each.prices) for each in references)])
        first, *others = zip(*self._demand.recall(asked), strict=True)
        cuts = [each.cut(*known, self._sources, box, point) for each, known in zip(references, others, strict=True)]
        return self._value_row(*first), cuts

    def _value_row(self, schedule: Array, own_cost: float) -> Array:
        return np.concatenate([np.zeros(len(self._sources.step)), schedule, [-1, -own_cost]])
