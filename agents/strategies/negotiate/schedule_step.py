"""The schedule step: the best schedules to ask for at given prices."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stackgrid.agents.strategies.negotiate.groups import Groups, Sums
from stackgrid.agents.strategies.negotiate.ledger import Ledger, Mix
from stackgrid.agents.strategies.negotiate.step import Step
from stackgrid.agents.supply import Supply
from stackgrid.arrays import Array, Indices
from stackgrid.errors import StackgridError
from stackgrid.optim.program import Program
from stackgrid.optim.solver import LEAN_MILP, PRECISE, Rounding, Solution, Solver

_PENALTY = 100  # on power that the leader can neither supply nor take, in multiples of the dearest price or cost


class NoSupply(StackgridError):
    """The leader's model has no optimum, whatever its followers do."""


@dataclass(frozen=True)
class Schedule:
    mix: Mix
    own_cost: float
    supply_cost: float
    """It includes the penalty on any imbalance."""
    marginal_cost: Array
    """Of each product, at each bus with followers."""
    balanced: bool


class ScheduleStep(Step):
    """Minimise `g(x) + Σ c + σ·regret` over mixes of the answers. The leader's binaries are relaxed, or fixed."""

    def __init__(self, groups: Groups, supply: Supply, highest_price: float) -> None:
        own, draws, ledger = supply.program, len(supply.draw_columns), groups.ledger
        super().__init__(groups, draws + len(groups.all))
        self._own, self._rounding = own, Rounding(own)
        self._links = len(own.row_lower) + np.arange(draws).reshape(len(supply.buses), -1)
        self._touched = np.column_stack([self._links[groups.bus], self._links.max() + 1 + groups.all])
        self._imbalance = len(own.cost) + np.arange(2 * draws, dtype=np.int32)
        self._first = len(own.cost) + 2 * draws
        self._penalty = _PENALTY * max(1, np.abs(own.cost[~own.integer]).max() / ledger.hours / highest_price)
        self._contested = self._rounding.columns[:0]
        self._solver = Solver(_with_links(supply, ledger, len(groups.all)), **PRECISE, **LEAN_MILP)
        self._prices: Array = np.zeros_like(self.held.quantities)
        self._weight, self._least = 0.0, np.zeros(len(self.held))
        self._add(self.held)

    def solve(self, prices: Array, weight: float, tolerance: float) -> tuple[Schedule, float]:
        """The schedule, and by how much further answers might still lower the objective."""
        ledger, self._weight = self.ledger, weight
        self._prices = prices[self.groups.zone]
        self._least = self.groups.costs(self.groups.cheapest(self._prices), self._prices)
        self._solver.set_costs(self._imbalance, np.full(len(self._imbalance), self._penalty * (1 + weight)))
        held = self._first + np.arange(len(self.held), dtype=np.int32)
        self._solver.set_costs(held, self._costs(self.held))
        left = self.converge(tolerance)

        values = self._solution.values
        used = np.flatnonzero(values[self._first :] > 0)
        mix = self.groups.mix(self.held[used], values[self._first + used])
        imbalance = float(values[self._imbalance].clip(0).sum())
        supply_cost = self._own.cost @ values[: len(self._own.cost)] + self._own.offset
        supply_cost += imbalance * self._penalty * ledger.money
        own_cost = float(values[self._first + used] @ self.held.own_cost[used])
        return Schedule(mix, own_cost, float(supply_cost), self._marginal_cost, imbalance < 1e-8), (1 + weight) * left

    def relax(self) -> None:
        self._solver.set_bounds(self._contested, self._own.lower[self._contested], self._own.upper[self._contested])

    def is_whole(self) -> bool:
        """Whether the last schedule needs no fraction of a binary."""
        return not len(self._rounding.apply(self._solution.values)[1])

    def fix_binaries(self) -> None:
        """Solve the last LP as a MILP, and fix its binaries. Only those that have failed to round freely take part.

        A later schedule can thus be fractional only in a binary that is new to that set, so the fixing comes to an end.
        """
        self.relax()
        solver, stuck = self._solver, self._rounding.apply(self._solution.values)[1]
        self._contested = np.union1d(self._contested, stuck).astype(np.int32)
        while len(self._contested):
            solver.set_integer(self._contested, True)
            values = self._checked(solver.solve()).values
            solver.set_integer(self._contested, False)
            stuck = np.setdiff1d(self._rounding.apply(values)[1], self._contested)
            if not len(stuck):
                solver.set_bounds(self._contested, *[values[self._contested].round()] * 2)
                return
            self._contested = np.union1d(self._contested, stuck).astype(np.int32)

    def _costs(self, sums: Sums) -> Array:
        regret = self.groups.costs(sums, self._prices) - self._least[sums.groups]
        costs: Array = (sums.own_cost + self._weight * regret) / self.ledger.money
        return costs

    def _solve(self) -> Array:
        ledger, self._solution = self.ledger, self._checked(self._solver.solve())
        of_draw = -self._solver.duals()[self._links] * ledger.money / ledger.power / ledger.hours
        self._marginal_cost = ledger.products.at_cost(of_draw)
        return (self._weight * self._prices + self._marginal_cost[self.groups.bus]) / (1 + self._weight)

    def _checked(self, solution: Solution) -> Solution:
        if solution.status != "optimal":
            raise NoSupply(f"The leader's own model is {solution.status}.")
        return solution

    def _add(self, sums: Sums) -> None:
        entries = np.column_stack([self.ledger.products.draw(sums.quantities) / self.ledger.power, np.ones(len(sums))])
        self._solver.add_columns(entries, self._touched[sums.groups], self._costs(sums), 0, np.inf)

    def _drop(self, places: Indices) -> None:
        self._solver.delete_columns(places + self._first)


def _with_links(supply: Supply, ledger: Ledger, groups: int) -> Program:
    """The leader's relaxed model, with a row that ties each draw to the mix, and one for each group's weights."""
    own, draws = supply.program, len(supply.draw_columns)
    drawn = sparse.eye_array(len(own.cost), format="csr")[supply.draw_columns] / ledger.power
    imbalance = sparse.hstack([sparse.eye_array(draws), -sparse.eye_array(draws)])
    blocks = [[own.matrix, None], [-drawn, imbalance], [sparse.csr_array((groups, len(own.cost))), None]]
    sides, nothing = np.r_[np.zeros(draws), np.ones(groups)], np.zeros(2 * draws)
    return Program(
        cost=np.r_[own.cost / ledger.money, nothing],
        matrix=sparse.block_array(blocks, format="csr"),
        row_lower=np.r_[own.row_lower, sides],
        row_upper=np.r_[own.row_upper, sides],
        lower=np.r_[own.lower, nothing],
        upper=np.r_[own.upper, nothing + np.inf],
        integer=np.zeros(len(own.cost) + 2 * draws, dtype=bool),
    )
