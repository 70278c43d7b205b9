"""The schedule step: the best schedules to ask for at given prices."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stackgrid.agents.pinning import LEAN_MILP, PRECISE
from stackgrid.agents.strategies.negotiate.ledger import Ledger, Mix, Numbers
from stackgrid.agents.strategies.negotiate.step import Step
from stackgrid.agents.supply import Supply
from stackgrid.arrays import Array, Indices
from stackgrid.errors import StackgridError
from stackgrid.program import Program
from stackgrid.rounding import Rounding
from stackgrid.solver import Solution, Solver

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
    """Of energy, at each bus with followers."""
    balanced: bool


class ScheduleStep(Step):
    """Minimise `g(x) + Σ c + σ·regret` over mixes of the answers. The leader's binaries are relaxed, or fixed."""

    def __init__(self, ledger: Ledger, supply: Supply, highest_price: float) -> None:
        own, draws, groups = supply.program, len(supply.draw_columns), len(ledger.groups)
        super().__init__(ledger, draws + groups)
        self._own, self._rounding, steps = own, Rounding(own), ledger.exchange.shape[2]
        self._links = len(own.row_lower) + np.arange(draws).reshape(-1, steps)
        self._touched = np.column_stack([self._links[ledger.bus], self._links.max() + 1 + ledger.groups])
        self._imbalance = len(own.cost) + np.arange(2 * draws, dtype=np.int32)
        self._first = len(own.cost) + 2 * draws
        self._penalty = _PENALTY * max(1, np.abs(own.cost[~own.integer]).max() / ledger.hours / highest_price)
        self._contested = self._rounding.columns[:0]
        self._solver = Solver(_with_links(supply, ledger), **PRECISE, **LEAN_MILP)

    def solve(self, prices: Array, weight: float, tolerance: float) -> tuple[Schedule, float]:
        """The schedule, and by how much further answers might still lower the objective."""
        ledger, self._weight = self.ledger, weight
        self._prices: Array = prices[ledger.zone]
        self._least = ledger.costs(self._prices).min(axis=1)
        self._solver.set_costs(self._imbalance, np.full(len(self._imbalance), self._penalty * (1 + weight)))
        held = self._first + np.arange(len(self.groups), dtype=np.int32)
        self._solver.set_costs(held, self._costs(self.groups, self.answers))
        left = self.converge(tolerance)

        values = self._solution.values
        used = np.flatnonzero(values[self._first :] > 0)
        mix = Mix(self.groups[used], self.answers[used], values[self._first + used])
        imbalance = float(values[self._imbalance].clip(0).sum())
        supply_cost = self._own.cost @ values[: len(self._own.cost)] + self._own.offset
        supply_cost += imbalance * self._penalty * ledger.money
        own_cost = float(mix.weights @ ledger.own_cost[mix.groups, mix.answers])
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

    def _costs(self, groups: Numbers, answers: Numbers) -> Array:
        ledger = self.ledger
        own_cost = ledger.own_cost[groups, answers]
        bill = ledger.hours * (ledger.exchange[groups, answers] * self._prices[groups]).sum(axis=1)
        costs: Array = (own_cost + self._weight * (bill + own_cost - self._least[groups])) / ledger.money
        return costs

    def _solve(self) -> Array:
        ledger, self._solution = self.ledger, self._checked(self._solver.solve())
        self._marginal_cost: Array = -self._solver.duals()[self._links] * ledger.money / ledger.power / ledger.hours
        return (self._weight * self._prices + self._marginal_cost[ledger.bus]) / (1 + self._weight)

    def _checked(self, solution: Solution) -> Solution:
        if solution.status != "optimal":
            raise NoSupply(f"The leader's own model is {solution.status}.")
        return solution

    def _add(self, groups: Numbers, answers: Numbers) -> None:
        entries = np.column_stack([self.ledger.exchange[groups, answers] / self.ledger.power, np.ones(len(groups))])
        self._solver.add_columns(entries, self._touched[groups], self._costs(groups, answers), 0, np.inf)

    def _drop(self, places: Indices) -> None:
        self._solver.delete_columns(places + self._first)


def _with_links(supply: Supply, ledger: Ledger) -> Program:
    """The leader's relaxed model, with a row that ties each draw to the mix, and one for each group's weights."""
    own, draws, groups = supply.program, len(supply.draw_columns), len(ledger.groups)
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
