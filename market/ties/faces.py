"""Each follower's best answers to given prices: the optimal face of its LP."""

from dataclasses import replace

import numpy as np

from stackgrid.agents.follower_model import Planner
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.arrays import Array
from stackgrid.market.outcome import Outcome
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.scenarios.case import Case

TIE = 1e-6  # a dual below this share of the highest price is zero: prices are no more precise than that


def optimal_face(program: Program, round_off: float) -> Program:
    """An LP shrunk to its optima: whatever has a dual beyond `round_off` stays where it is."""
    solver = Solver(program, **PRECISE)
    values, duals = solver.solve().values, solver.duals()
    held = np.abs(program.cost - program.matrix.T @ duals) > round_off
    return replace(
        program,
        lower=np.where(held, values, program.lower),
        upper=np.where(held, values, program.upper),
        row_lower=np.where(duals < -round_off, program.row_upper, program.row_lower),
        row_upper=np.where(duals > round_off, program.row_lower, program.row_upper),
    )


class Faces:
    """The quantities open to the followers at an outcome's prices, at no cost to themselves."""

    def __init__(self, case: Case, outcome: Outcome) -> None:
        self.products = products = Products.of(case)
        self.committed = np.array([follower.quantity_row(products) for follower in outcome.followers.values()])
        self.prices = np.array([follower.price_row(products) for follower in outcome.followers.values()])
        self.unexplored: list[str] = []
        """The followers whose ties are not all known. They keep their committed answers."""
        self.tied: dict[int, Solver] = {}
        """The face of each follower that has more than one best exchange, by row."""
        self._columns = np.arange(products.size, dtype=np.int32)  # a planner's quantities come first
        # A face is one point if its two ends in some direction coincide, unless it stands square to that direction.
        self.askew = np.random.default_rng(0).uniform(0.1, 1, products.draw(self.committed[0]).shape)
        for j, name in enumerate(outcome.followers):
            if strategy_of(case.followers[name]).optimises:  # a rule leaves no choice
                self._add(j, Planner(case, name))

    def of_draw(self, costs: Array) -> Array:
        """Costs on the quantities that come to these costs on the draw."""
        on_quantities: Array = self.products.rates(self.products.at_cost(costs / self.products.hours))
        return on_quantities

    def least(self, costs: Array) -> Array:
        """Every follower's quantities that minimise its row of `costs`."""
        quantities, rows = self.committed.copy(), np.broadcast_to(costs, self.committed.shape)
        for j, solver in self.tied.items():
            if (found := self._least(solver, rows[j])) is not None:
                quantities[j] = found
            elif f"follower {j + 1}" not in self.unexplored:
                self.unexplored.append(f"follower {j + 1}")
        return quantities

    def _add(self, j: int, planner: Planner) -> None:
        program, bill = planner.program, self.products.rates(self.prices[j])
        if program.integer.any():
            self.unexplored.append(planner.name)
            return
        cost = program.cost.copy()
        cost[self._columns] += bill
        face = optimal_face(replace(program, cost=cost), TIE * (np.abs(bill).max() or np.abs(cost).max()))
        solver = Solver(replace(face, cost=np.zeros_like(cost)), **PRECISE)
        billed = bill / (np.abs(bill).max() or 1)  # a tie may also trade the bill against the follower's own cost
        direction = self.of_draw(self.askew) + (0 if self.products.energy_only else billed / 20)
        ends = [end for sign in (1, -1) if (end := self._least(solver, sign * direction)) is not None]
        seen = np.array([np.r_[self.products.draw(end), billed @ end / len(end)] for end in ends])
        if len(ends) < 2:
            self.unexplored.append(planner.name)
        elif np.ptp(seen, axis=0).max() > 1e-7 * np.abs(seen).max() + 1e-10:
            self.tied[j] = solver

    def _least(self, solver: Solver, costs: Array) -> Array | None:
        solver.set_costs(self._columns, costs / (np.abs(costs).max() or 1))
        solution = solver.solve()
        return solution.values[self._columns] if solution.status == "optimal" else None
