"""Two ways to climb a function of the prices by its slopes, for where alternating the two steps crawls or stalls."""

from collections.abc import Callable

import numpy as np

from stackgrid.agents.strategies.negotiate.master_problems import rule_program
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.optim.solver import PRECISE, Solver


class Ascent:
    """Climbs within the tariff rule. `evaluate` gives the value at some prices, and its slope along each.

    Each method starts from the best prices so far, with steps of `radius` times the band. It ends after `most`
    evaluations, or once a step promises no more than `tolerance`.
    """

    def __init__(
        self, tariff: TariffRule, evaluate: Callable[[Array], tuple[float, Array]], start: Array, radius: float
    ) -> None:
        self._tariff, self._evaluate, self._program = tariff, evaluate, rule_program(tariff, 1)
        self._columns = np.arange(start.size + 1, dtype=np.int32)  # the prices, and the gain that the planes promise
        self._best, self._value = start.ravel() / tariff.highest, -np.inf
        self._box = radius * np.tile(tariff.band, len(start)) / tariff.highest

    def by_move_limits(self, most: int, tolerance: float) -> None:
        """Successive linear programming: each price's step grows while it keeps its direction, and halves at a turn.

        That finds the kinks in all steps of the horizon at once, so it needs no more evaluations for more prices.
        """
        solver, point, last, widest = Solver(self._program, **PRECISE), self._best, 0 * self._best, 2 * self._box
        for _ in range(most):
            slope = self._at(point)[1]
            solver.set_costs(self._columns[:-1], -slope / (np.abs(slope).max() or 1))
            turn = (self._solve_near(solver, point)[:-1] - point) * last
            self._box = np.minimum(self._box * np.select([turn < 0, turn > 0], [0.5, 1.2], 1), widest)
            step = self._solve_near(solver, point)[:-1] - point
            if slope @ step <= tolerance:
                return
            point, last = point + step, step

    def by_cutting_planes(self, most: int, tolerance: float) -> None:
        """A trust-region bundle method, which can follow a ridge. A plane counts by its error at the best prices."""
        solver, point, promised = Solver(self._program, **PRECISE), self._best, np.inf
        solver.set_costs(self._columns[-1:], -np.ones(1))
        heights, slopes, rows = np.empty(0), np.empty((0, len(point))), self._columns[:0]
        for _ in range(most):
            before, (value, slope) = self._value, self._at(point)
            heights, slopes = np.append(heights, value - slope @ point), np.vstack([slopes, slope])
            rows = np.append(rows, solver.add_rows(np.append(-slope, 1)[None], self._columns, -np.inf, 0))
            errors = heights + slopes @ self._best - self._value
            if value - before > promised / 2:
                self._box = 2 * self._box
            elif value - before < -promised or errors[-1] < -tolerance:  # too far, or not concave
                self._box = 0.7 * self._box
            solver.set_row_bounds(rows, -np.inf, np.abs(errors) - slopes @ self._best)
            *prices, promised = self._solve_near(solver, self._best)
            if promised <= tolerance:
                return
            point = np.array(prices)

    def _at(self, point: Array) -> tuple[float, Array]:
        unit = self._tariff.highest
        value, slope = self._evaluate(unit * point.reshape(self._tariff.shape))
        if value > self._value:
            self._best, self._value = point, value
        return value, unit * slope.ravel()

    def _solve_near(self, solver: Solver, point: Array) -> Array:
        """The optimum within the box around `point`. Where round-off leaves none, it is `point`, with no gain."""
        lower, upper = self._program.lower[:-1], self._program.upper[:-1]
        solver.set_bounds(
            self._columns[:-1], *(np.clip(point + side, lower, upper) for side in (-self._box, self._box))
        )
        solution = solver.solve()
        return solution.values if solution.status == "optimal" else np.append(point, 0)
