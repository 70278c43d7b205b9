"""The pessimistic outcome: what the leader would get if its followers broke their ties against it.

Its profit is concave in the followers' quantities, and its peak convex, so the worst case lies at a vertex of their
optimal faces, and finding it is hard in general. The search descends from the vertices that are extreme in each step.

The worst case for the profit is also that for `total_cost`, because a follower's bill plus its own cost is the same on
its whole face; and for CVaR, because each scenario's followers break their own ties.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stackgrid.agents.aim import Aim
from stackgrid.agents.diagnosis import explain_draw
from stackgrid.agents.follower_model import Planner
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.supply import ElasticSupply, Service, Supply, node_of
from stackgrid.arrays import Array, Indices
from stackgrid.errors import listing
from stackgrid.market.joint import roster_of
from stackgrid.market.outcome import Outcome, weighted_mean
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Solver, solve_pinned
from stackgrid.scenarios.case import Case

LEEWAYS = (0, 1e-8, 1e-6)

MOST_EXTREMES = 2_500  # tied followers × steps; beyond this, neither each step's extremes nor a proof are sought
MOST_STEPS = 200
DESCENTS = 4
PENALTY = 1000  # on a draw that is not served, times the highest price, so that it ranks worst

MOST_FOLLOWER_STEPS = 50_000  # each follower's model is built once more


class OptimalFaces:
    """The quantities open to the followers at an outcome's prices, at no cost to themselves."""

    def __init__(self, case: Case, outcome: Outcome) -> None:
        self.products = products = Products.of(case)
        self.committed = np.array([follower.quantity_row(products) for follower in outcome.followers.values()])
        self.prices = np.array([follower.price_row(products) for follower in outcome.followers.values()])
        self._names = list(outcome.followers)
        self.unexplored: list[str] = []
        """The followers whose ties are not all known. They keep their committed answers."""
        self.tied: dict[int, Solver] = {}
        """The face of each follower that has more than one best exchange, by row."""
        self._columns = np.arange(products.size, dtype=np.int32)  # a planner's quantities come first
        # A face is one point if its two ends in some direction coincide, unless it is orthogonal to that direction.
        self.direction = np.random.default_rng(0).uniform(0.1, 1, products.draw(self.committed[0]).shape)
        for j, name in enumerate(outcome.followers):
            if strategy_of(case.followers[name]).optimises:  # a rule leaves no choice
                self._add(j, Planner(case, name))

    def of_draw(self, costs: Array) -> Array:
        """The costs on a row of quantities that equal these costs on its draw."""
        on_quantities: Array = self.products.rates(self.products.at_cost(costs / self.products.hours))
        return on_quantities

    def least(self, costs: Array) -> Array:
        """Every follower's quantities that minimise its row of `costs`."""
        quantities, rows = self.committed.copy(), np.broadcast_to(costs, self.committed.shape)
        for j, solver in self.tied.items():
            if (found := self._least(solver, rows[j])) is not None:
                quantities[j] = found
            elif self._names[j] not in self.unexplored:
                self.unexplored.append(self._names[j])
        return quantities

    def _add(self, j: int, planner: Planner) -> None:
        if planner.program.integer.any():
            self.unexplored.append(planner.name)
            return
        solver, bill = Solver(planner.best_answers(self.prices[j]), **PRECISE), self.products.rates(self.prices[j])
        billed = bill / (np.abs(bill).max() or 1)  # a tie may also trade the bill against the follower's own cost
        costs = self.of_draw(self.direction) + (0 if self.products.energy_only else billed / 20)
        ends = [end for sign in (1, -1) if (end := self._least(solver, sign * costs)) is not None]
        seen = np.array([np.r_[self.products.draw(end), billed @ end / len(end)] for end in ends])
        if len(ends) < 2:
            self.unexplored.append(planner.name)
        elif np.ptp(seen, axis=0).max() > 1e-7 * np.abs(seen).max() + 1e-10:
            self.tied[j] = solver

    def _least(self, solver: Solver, costs: Array) -> Array | None:
        solver.set_costs(self._columns, costs / (np.abs(costs).max() or 1))
        solution = solver.solve()
        return solution.values[self._columns] if solution.status == "optimal" else None


@dataclass(frozen=True)
class CostBound:
    """Every draw `d` in the box can be served, at a cost of at most `offset + slope·d`."""

    offset: float
    slope: Array


def bound_supply_cost(program: Program, columns: Indices, corner: Array, opposite: Array) -> CostBound | None:
    """A linear upper bound on a continuous supply's objective over a box of draws, which lie in its `columns`.

    It serves `corner`, then moves one bus and step at a time to `opposite`, and notes how the schedule changes. If
    those changes can be added up in any shares `s` without breaking a limit, they serve the whole box. A quadratic
    cost is bounded by `s_i·s_j ≤ (s_i + s_j)/2`.
    """
    start = corner.ravel()
    solver, edges = Solver(program, **PRECISE), (opposite - corner).ravel()
    base = solve_pinned(solver, program, columns, start, LEEWAYS)
    if base.status != "optimal":
        return None
    size = max(np.abs(corner).max(), np.abs(opposite).max())
    least = most = np.r_[base.values, program.matrix @ base.values]
    lower, upper = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    slope, slack = np.zeros(len(start)), 1e-6 * np.maximum(np.abs(least), size)
    moves, roots = np.flatnonzero(np.abs(edges) > 1e-8 * size), []
    for at in moves:
        draw = start + edges * (np.arange(len(start)) == at)
        moved = solve_pinned(solver, program, columns, draw, LEEWAYS)
        if moved.status != "optimal":
            return None
        change = moved.values - base.values
        roots.append(program.roots(change))
        change = np.r_[change, program.matrix @ change]
        least, most = least + np.minimum(change, 0), most + np.maximum(change, 0)
        if (least < lower - slack).any() or (most > upper + slack).any():
            return None
        slope[at] = (moved.objective - base.objective) / edges[at]
    if roots:
        products = np.maximum(np.inner(roots, roots), 0)
        slope[moves] += (products.sum(axis=1) - products.diagonal()) / edges[moves]
    return CostBound(base.objective - float(slope @ start), slope.reshape(corner.shape))


@dataclass(frozen=True)
class TieBreak:
    """One way to break the ties. Without a `service`, the leader cannot serve it."""

    quantities: Array
    merit: float
    """The expected profit or, with the aim `peak`, the peak negated."""
    service: Service | None


class WorstTieSearch:
    """Minimises the merit: the revenue less the supply's objective. The aim `peak` counts no revenue."""

    def __init__(self, case: Case, faces: OptimalFaces) -> None:
        roster, self.faces, self.aim = roster_of(case), faces, Aim(case)
        self.products, self.supply = faces.products, Supply(case, roster)
        self.counts = np.array([[case.weight_of(follower.sender)] for follower in roster])
        self.bus_of = np.array([self.supply.buses.index(node_of(case, follower)) for follower in roster])
        self._scenario_of = np.array([case.identity_of(follower.sender).scenario for follower in roster])
        self._peak = self.aim.name == "peak"
        self._program = self.supply.peak_program if self._peak else self.supply.program
        self._prices = np.zeros_like(faces.prices) if self._peak else faces.prices
        # The search runs on an elastic relaxation of the supply, and only its finds are costed in full.
        penalty = PENALTY * (1 if self._peak else case.horizon.step_hours * (np.abs(faces.prices).max() or 1))
        self._relaxed = ElasticSupply(self.supply, penalty, self._program.relaxed())

    def profits(self, found: TieBreak) -> Array:
        """The profit in each scenario."""
        assert found.service is not None
        bills = self.counts[:, 0] * self.products.bill(self.faces.prices, found.quantities)
        revenues: Array = np.bincount(self._scenario_of, bills) / self.aim.probabilities
        return revenues - self.supply.costs(found.service)

    def worst(self) -> tuple[TieBreak, bool]:
        """The worst that it finds, and whether it has shown that nothing is worse."""
        faces, steps = self.faces, len(self.faces.direction)
        thorough = len(faces.tied) * steps <= MOST_EXTREMES and steps <= MOST_STEPS
        directions = np.r_[faces.direction[None], np.eye(steps)] if thorough else faces.direction[None]
        starts = [faces.committed, *(faces.least(faces.of_draw(sign * row)) for row in directions for sign in (1, -1))]
        ranked = sorted(_distinct(starts), key=lambda quantities: self._slope(quantities)[0])
        ends = _distinct([self._descend(quantities) for quantities in ranked[:DESCENTS]])
        found = self._cost(ends[0])
        for quantities in ends[1:]:
            found = self._worse(found, quantities)
        # Under a budget, the peak is no longer the optimum of one program, for which a linear bound could be found.
        if not thorough or found.service is None or (self._peak and self.aim.min_profit is not None):
            return found, found.service is None
        draws = np.array([self.draw(quantities) for quantities in starts])
        return self._prove(found, draws.min(axis=0), draws.max(axis=0))

    def _prove(self, found: TieBreak, low: Array, high: Array) -> tuple[TieBreak, bool]:
        """Under a linear upper bound on the supply's objective, the least merit is one LP, and bounds the true one."""
        faces, draw = self.faces, self.draw(found.quantities)
        nearest = np.where(draw - low < high - draw, low, high)
        money = float(self.counts[:, 0] @ self.products.turnover(faces.prices, faces.committed))
        round_off = 1e-7 * (np.abs(draw).max() if self._peak else money)
        for corner in _distinct([nearest, low, high]):
            assert found.service is not None
            program = self._program.with_integers_at(found.service.values)
            if cost_bound := bound_supply_cost(program, self.supply.draw_columns, corner, low + high - corner):
                quantities = faces.least(self._margins(cost_bound.slope))
                cost = cost_bound.offset + float((cost_bound.slope * self.draw(quantities)).sum())
                found = self._worse(found, quantities)
                if found.merit <= self._revenue(quantities) - cost + round_off:
                    return found, True
        return found, False

    def _descend(self, quantities: Array) -> Array:
        merit, slope = self._slope(quantities)
        while True:
            further = self.faces.least(slope)
            lower, slope = self._slope(further)
            if not lower < merit - 1e-9 * abs(merit):
                return quantities
            quantities, merit = further, lower

    def _slope(self, quantities: Array) -> tuple[float, Array]:
        """The relaxed merit, and how it rises with each follower's quantities."""
        cost = self._relaxed.serve(self.draw(quantities)).objective
        marginal = self._relaxed.solver.duals()[self._relaxed.link].reshape(len(self.supply.buses), -1)
        return self._revenue(quantities) - cost, self._margins(marginal)

    def _margins(self, marginal_cost: Array) -> Array:
        """What a unit of each follower's quantities earns, at a marginal cost of each bus's draw."""
        margins: Array = self.products.rates(self._prices) - self.faces.of_draw(marginal_cost)[self.bus_of]
        return margins

    def _worse(self, found: TieBreak, quantities: Array) -> TieBreak:
        return found if found.service is None else min(found, self._cost(quantities), key=lambda one: one.merit)

    def _cost(self, quantities: Array) -> TieBreak:
        revenue = float(self.counts[:, 0] @ self.products.bill(self.faces.prices, quantities))
        least = self.aim.min_profit
        service = self.supply.serve(self.draw(quantities), np.inf if least is None else revenue - least)
        if service is None:
            return TieBreak(quantities, -np.inf, None)
        return TieBreak(quantities, -service.peak if self._peak else revenue - service.cost, service)

    def _revenue(self, quantities: Array) -> float:
        return float(self.counts[:, 0] @ self.products.bill(self._prices, quantities))

    def draw(self, quantities: Array) -> Array:
        draw = np.zeros((len(self.supply.buses), len(self.faces.direction)))
        np.add.at(draw, self.bus_of, self.counts * self.products.draw(quantities))
        return draw


def _distinct(arrays: list[Array]) -> list[Array]:
    return list({(array.round(9) + 0.0).tobytes(): array for array in arrays}.values())


@dataclass(frozen=True)
class Ties:
    """What would come of the final prices if every follower chose, among its best answers, the worst for the leader."""

    servable: bool | None = None
    """Whether the leader could serve them then. It is None where this was not looked into."""
    pessimistic_profit: float | None = None
    """What it would earn where the ties go worst for its aim."""
    exact: bool = False
    """If not, this is only the worst case that was found, and the truth is no better."""
    tied_followers: int | None = None
    """How many followers have more than one best exchange."""
    reason: str | None = None
    """The limit that the leader would break, or why the figure is an estimate or missing."""
    pessimistic_objective: float | None = None
    """The value of the leader's aim then."""


def evaluate_ties(case: Case, outcome: Outcome) -> Ties | None:
    """None for an outcome that has no profit."""
    if outcome.leader_profit is None:
        return None
    if len(case.followers) * case.horizon.steps > MOST_FOLLOWER_STEPS:
        return Ties(reason=f"Ties are examined only up to {MOST_FOLLOWER_STEPS:,} followers × steps.")
    try:
        return _weigh(case, OptimalFaces(case, outcome), outcome)
    except KeyboardInterrupt:  # the run itself is finished, and must not be lost
        return Ties(reason="The search among the ties was interrupted.")


def _weigh(case: Case, faces: OptimalFaces, outcome: Outcome) -> Ties:
    proven, profit, objective = True, outcome.leader_profit, outcome.objective
    assert profit is not None
    objective = profit if objective is None else objective
    if faces.tied:
        search = WorstTieSearch(case, faces)
        found, proven = search.worst()
        if found.service is None:
            limit = explain_draw(case, search.supply, search.draw(found.quantities))
            return Ties(False, None, True, len(faces.tied), limit)
        aim, profits = search.aim, search.profits(found)
        lower = float(aim.expected(profits))
        worst = aim.value(profits, objective + profit - lower, found.service.peak)
        if aim.sense * worst < aim.sense * objective:
            profit, objective = lower, worst
    reason = None if proven else "The search could not show that no other choice among the ties is worse."
    if faces.unexplored:
        reason = f"The ties of {listing(faces.unexplored, most=3)} were not searched: that needs a bounded LP."
    return Ties(True, profit, reason is None, len(faces.tied), reason, objective)


def mean_ties(weights: Sequence[float], games: Sequence[Ties | None]) -> Ties | None:
    """The ties of separate games as one: unservable if any is, and otherwise their weighted mean."""
    known = [ties for ties in games if ties]
    if not known or len(known) < len(games):
        return None
    for servable in (False, None):
        for ties in known:
            if ties.servable is servable:
                return ties
    profit = weighted_mean(weights, [ties.pessimistic_profit for ties in known])
    objective = weighted_mean(weights, [ties.pessimistic_objective for ties in known])
    reason = next((ties.reason for ties in known if not ties.exact), None)
    return Ties(True, profit, reason is None, max(ties.tied_followers or 0 for ties in known), reason, objective)
