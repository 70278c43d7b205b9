"""The leader's LP for choosing among mixes of its followers' answers: its supply, under its aim and `min_profit`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stackgrid.agents.aim import Aim
from stackgrid.agents.leader import LeaderAgent
from stackgrid.arrays import Array, Indices
from stackgrid.optim.program import Program
from stackgrid.optim.scaling import solver_in
from stackgrid.optim.solver import LEAN_MILP, PRECISE, Solution, Solver

LIMIT_PENALTY = 1000.0
"""What each unit of money by which `min_profit` or a `max_cost` is missed takes from the objective."""
_IMBALANCE_PENALTY = 100  # on power that the leader can neither supply nor take, times the dearest price or cost
_TANGENT_GAP = 2e-9  # just above HiGHS's tolerance
_MOST_TANGENTS = 40  # for each square
NOWHERE = np.empty(0, dtype=np.int32)


class ProfitRows:
    """CVaR and `min_profit`, added to an LP that minimises, in units of `money`.

    They need each scenario's profit `Π`, weighted by its probability. `rows` are the LP's own, one for each scenario,
    and come to read `Π + costs = revenue`. An aim that does not need them has none.
    """

    def __init__(self, solver: Solver, rows: Indices, aim: Aim, money: float) -> None:
        self._solver, self.rows, self._count = solver, rows, len(aim.probabilities)
        self._columns, self._costs, unit = NOWHERE, np.empty(0), np.eye(len(rows))
        if len(rows):
            self._columns, self._costs = solver.add_columns(unit, rows, 0, -np.inf, np.inf), np.zeros(len(rows))
        profits = self._columns
        if aim.risk:  # in the form of `Aim.build`
            value_at_risk = self._add_columns(np.array([-aim.risk.weight]), -np.inf)
            shortfalls = self._add_columns(aim.risk.weight * aim.probabilities / (1 - aim.risk.level), 0)
            entries = np.column_stack([unit / aim.probabilities, -np.ones(len(rows)), unit])
            solver.add_rows(entries, np.r_[profits, value_at_risk, shortfalls], 0, np.inf)
        if aim.min_profit is not None:
            missed = self._add_columns(np.array([LIMIT_PENALTY]), 0)
            solver.add_rows(np.ones((1, len(rows) + 1)), np.r_[profits, missed], aim.min_profit / money, np.inf)

    @staticmethod
    def count(aim: Aim) -> int:
        """How many rows an aim needs."""
        return len(aim.probabilities) if aim.risk or aim.min_profit is not None else 0

    @property
    def width(self) -> int:
        """How many columns they add."""
        return len(self._columns)

    def set_sides(self, sides: Array) -> None:
        """Set the constant side of each row."""
        if self.width:
            self._solver.set_row_bounds(self.rows, sides, sides)

    def scale(self, factor: float) -> None:
        """Multiply their part in the objective."""
        if self.width:
            self._solver.set_costs(self._columns, factor * self._costs)

    def weights(self, duals: Array) -> Array:
        """What one more unit of profit in each scenario gains through them."""
        return (-duals[self.rows]).clip(min=0) if len(self.rows) else np.zeros(self._count)

    def _add_columns(self, costs: Array, lower: float) -> Indices:
        columns = self._solver.add_columns(np.empty((len(costs), 0)), NOWHERE, costs, lower, np.inf)
        self._columns, self._costs = np.r_[self._columns, columns], np.r_[self._costs, costs]
        return columns


class MixingLP:
    """The leader's supply with its binaries relaxed, to which the caller adds a column for each answer.

    `links` tie the draw at each bus to the answers, up to a penalised imbalance, and a row of `convexity` sums the
    weights of each group's answers. Quadratic costs are held as tangents, so that they can stand in `min_profit` and
    CVaR too. It counts in units of `power` and `money`, so that kW and MW play alike.
    """

    def __init__(self, leader: LeaderAgent, aim: Aim, groups: int, power: float) -> None:
        self._supply, self._aim, self._products = leader.supply, aim, leader.products
        self._own = own = leader.supply.program
        draws, energy_price = len(self._supply.draw_columns), leader.horizon.step_hours * leader.tariff.highest
        self.power, self.money = power, energy_price * power
        self._squares = own.squares if own.squares is not None else sparse.csr_array((0, len(own.cost)))
        self._scenario_of_squares = self._supply.scenario_of[self._squares.indices[self._squares.indptr[:-1]]]
        rows = len(own.row_lower) + np.arange(draws + groups + ProfitRows.count(aim), dtype=np.int32)
        self.links, self.convexity = rows[:draws].reshape(len(self._supply.buses), -1), rows[draws : draws + groups]
        columns = len(own.cost) + np.arange(2 * draws + self._squares.shape[0], dtype=np.int32)
        self._imbalance, self._square_costs = columns[: 2 * draws], columns[2 * draws :]
        self._scenario_at = np.zeros(len(self.links), dtype=np.intp)
        self._scenario_at[leader.bus_of] = leader.scenario_of
        self.solver = solver_in(self._supply.sizes_at(power), self._program(), 1.0, **PRECISE, **LEAN_MILP)
        self.profits = ProfitRows(self.solver, rows[draws + groups :], aim, self.money)
        self.penalty = _IMBALANCE_PENALTY * max(1, np.abs(own.cost[~own.integer]).max() / energy_price)
        """On each unit of imbalance, in multiples of the most that a unit of money weighs in the objective."""
        self.weigh_imbalance(0)
        self.first = len(own.cost) + len(columns) + self.profits.width
        """The first column that the caller adds."""
        self._tangents = NOWHERE
        if len(self._square_costs):  # tangents as steep as the penalty keep the LP bounded
            steep = self.penalty * energy_price / 2 / abs(self._squares).max(axis=1).toarray().ravel()
            for roots in (steep, -steep):
                self._add_tangents(np.arange(len(roots)), roots)
            self._tangents = NOWHERE
        self.underrated = 0.0
        """The money by which the tangents fell short of the quadratic costs, in the last solution."""

    def weigh_imbalance(self, more: float) -> None:
        """Keep the penalty ahead of the aim's own weights on money, and of `more`."""
        risk, limited = self._aim.risk, self._aim.min_profit is not None
        weight = 1 + more + LIMIT_PENALTY * limited + (risk.weight / (1 - risk.level) if risk else 0)
        self.solver.set_costs(self._imbalance, np.full(len(self._imbalance), self.penalty * weight))
        self.imbalance_weight = weight

    def set_revenue(self, by_scenario: Array) -> None:
        self.profits.set_sides((by_scenario - self._supply.fixed_costs) / self.money)

    def add_answers(self, groups: Any, buses: Any, quantities: Array, costs: Array, objective: Array) -> Indices:
        """The numbers of new columns, one for each row of `quantities`, which one of `groups` draws at one of `buses`.

        `costs` are what each takes from the profit, and `objective` what each adds to the LP's, both in money.
        """
        entries = [self._products.draw(quantities) / self.power, np.ones(len(groups))]
        rows = [self.links[buses], self.convexity[groups]]
        if len(self.profits.rows):
            entries, rows = [*entries, costs / self.money], [*rows, self.profits.rows[self._scenario_at[buses]]]
        return self.solver.add_columns(
            np.column_stack(entries), np.column_stack(rows), objective / self.money, 0, np.inf
        )

    def solve(self, tolerance: float = 0.0) -> Solution:
        """The optimum, with tangents added until they miss the quadratic costs by at most `tolerance`, in money."""
        while (solution := self.solver.solve()).status == "optimal" and len(self._square_costs):
            roots = self._own.roots(solution.values)
            gaps = roots**2 / self.money - solution.values[self._square_costs]
            self.underrated = float(gaps.clip(min=0).sum()) * self.money
            loose = np.flatnonzero(gaps > _TANGENT_GAP * (1 + roots**2 / self.money))
            if self.underrated <= tolerance or not len(loose):
                break
            self._add_tangents(loose, roots[loose])
        return solution

    def drop_slack_tangents(self) -> None:
        """Once there are many, drop the older ones that the last solution does not need."""
        if len(self._tangents) > _MOST_TANGENTS * len(self._square_costs):
            older = self._tangents[: len(self._tangents) // 2]
            stale = older[self.solver.duals()[older] == 0]
            self.solver.delete_rows(stale)
            self._tangents = self._tangents[: len(self._tangents) - len(stale)]

    def supply_costs(self, solution: Solution) -> Array:
        """The leader's own cost in each scenario, weighted by its probability."""
        own, supply = self._own, self._supply
        costs = np.r_[own.cost * solution.values[: len(own.cost)], own.roots(solution.values) ** 2]
        scenarios = np.r_[supply.scenario_of, self._scenario_of_squares]
        return supply.fixed_costs + np.bincount(scenarios, costs, len(supply.fixed_costs))

    def imbalance(self, solution: Solution) -> float:
        return float(solution.values[self._imbalance].clip(0).sum())

    def marginal_costs(self) -> tuple[Array, Array]:
        """What the last solution loses by one more unit of each product at each bus, as a price, and by one more unit
        of cost in each scenario."""
        duals = self.solver.duals()
        of_draw = -duals[self.links] * self.money / self.power / self._products.hours
        return self._products.at_cost(of_draw), self._aim.cost_weight + self.profits.weights(duals)

    def _add_tangents(self, squares: NDArray[np.intp], roots: Array) -> None:
        """`y ≥ 2·a·r − a²` for the cost `y` of each of `squares`, whose root `r` is now `a`."""
        slopes = self._squares[squares]
        used = np.unique(slopes.indices)
        entries = np.hstack([-2 * roots[:, None] * slopes[:, used].toarray() / self.money, np.eye(len(squares))])
        columns = np.r_[used, self._square_costs[squares]].astype(np.int32)
        rows = self.solver.add_rows(entries, columns, -(roots**2) / self.money, np.inf)
        self._tangents = np.r_[self._tangents, rows]

    def _program(self) -> Program:
        own, supply, squares = self._own, self._supply, self._squares
        draws, groups, scenarios = self.links.size, len(self.convexity), ProfitRows.count(self._aim)
        added = len(self._imbalance) + len(self._square_costs)
        drawn = sparse.eye_array(len(own.cost), format="csr")[supply.draw_columns] / self.power
        imbalance = sparse.eye_array(draws, added) - sparse.eye_array(draws, added, k=draws)
        blocks = [[own.matrix, None], [-drawn, imbalance], [sparse.csr_array((groups, len(own.cost))), None]]
        costs = np.r_[own.cost / self.money, np.zeros(2 * draws), np.ones(squares.shape[0])]
        matrix = sparse.block_array(blocks, format="csr")
        if scenarios:
            rows = np.r_[supply.scenario_of, np.zeros(2 * draws, dtype=int), self._scenario_of_squares]
            matrix = sparse.vstack(
                [matrix, sparse.csr_array((costs, (rows, np.arange(len(costs)))), (scenarios, len(costs)))],
                format="csr",
            )
            matrix.eliminate_zeros()
        cost = self._aim.cost_weight * costs
        if self._aim.name == "peak":
            cost[supply.peak_column] = 1 / self.power
        sides = np.r_[np.zeros(draws), np.ones(groups), np.zeros(scenarios)]
        columns = np.r_[own.lower, np.zeros(added)], np.r_[own.upper, np.full(added, np.inf)]
        return Program.linear(matrix, (np.r_[own.row_lower, sides], np.r_[own.row_upper, sides]), columns, cost)
