"""The leader's supply, where it may miss the followers' draw at a price."""

import numpy as np

from stackgrid.agents.supply import Supply
from stackgrid.arrays import Array
from stackgrid.optim.solver import PRECISE, Solution, Solver


class Elastic:
    """Each row of `link` reads `supplied[bus, t] + short − over = draw[bus, t]`, at `penalty` a unit of either."""

    def __init__(self, supply: Supply, penalty: float) -> None:
        self.solver, unit = Solver(supply.program, **PRECISE), np.eye(len(supply.draw_columns))
        self.link = self.solver.add_rows(unit, supply.draw_columns, 0, 0)
        self.solver.add_columns(np.r_[unit, -unit], self.link, penalty, 0, np.inf)

    def serve(self, draw: Array) -> Solution:
        self.solver.set_row_bounds(self.link, draw.ravel(), draw.ravel())
        return self.solver.solve()
