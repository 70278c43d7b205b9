"""The leader's supply in each step, as a sum over its sources."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stackgrid.agents.supply import Supply
from stackgrid.arrays import Array, Indices
from stackgrid.market.crowding.demand import Unfit
from stackgrid.optim.matrices import diagonal, narrowed, row_counts, span
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Solver

_FAR = 1000  # times the followers' usual draw; it stands in for no limit, in LPs whose answers need not be exact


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
        self._solver = Solver(replace(own, lower=lower, upper=upper, integer=np.zeros_like(own.integer)), **PRECISE)

        factors = np.array([self._identity(drawn) for drawn in self._draws.T])
        step, place = np.nonzero(np.abs(factors) > 1e-11)
        factor = factors[step, place] / power
        lines = diagonal(factor) @ sparse.vstack([own.matrix, sparse.eye_array(len(own.cost))], format="csr")[place]
        limits = np.r_[own.row_lower, own.lower][place], np.r_[own.row_upper, own.upper][place]
        reach = span(lines, *_column_ranges(own))
        lower, upper = narrowed(*reach, np.arange(len(step), dtype=np.int32), factor, *limits)
        if (np.isinf(lower) & np.isinf(upper)).any():
            raise Unfit("The leader has a source with no limit either way.")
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
            raise Unfit("The leader has a source that is free and has no limit.")
        return solution.values


def _column_ranges(program: Program) -> tuple[Array, Array]:
    """The columns' bounds, with those that are written as rows."""
    entries = program.matrix[single := row_counts(program.matrix) == 1]
    ends = program.row_lower[single], program.row_upper[single]
    return narrowed(program.lower, program.upper, entries.indices, 1 / entries.data, *ends)
