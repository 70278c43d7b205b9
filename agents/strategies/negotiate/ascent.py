"""Trust-region cutting planes on the prices, for where alternating the two steps crawls or stalls."""

from collections.abc import Callable

import numpy as np

from stackgrid.agents.strategies.negotiate.master_problems import rule_program
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.optim.solver import PRECISE, Solver


def ascend(
    tariff: TariffRule, evaluate: Callable[[Array], tuple[float, Array]], prices: Array, radius: float, tolerance: float
) -> None:
    """Call `evaluate`, which gives a value and its slopes, until the planes promise a gain of at most `tolerance`."""
    program, unit = rule_program(tariff, 1), tariff.highest
    size = len(program.cost) - 1
    columns, band = np.arange(size + 1, dtype=np.int32), np.tile(tariff.band, len(prices)) / unit
    solver = Solver(program, **PRECISE)
    solver.set_costs(columns[-1:], -np.ones(1))
    points, values, slopes, rows = np.empty((0, size)), np.empty(0), np.empty((0, size)), columns[:0]
    centre, best, promised, tried = prices.ravel() / unit, -np.inf, np.inf, prices.ravel() / unit
    for _ in range(20 * size + 40):
        value, slope = evaluate(unit * tried.reshape(prices.shape))
        slope = unit * slope.ravel()
        points, values, slopes = np.r_[points, [tried]], np.r_[values, value], np.r_[slopes, [slope]]
        rows = np.r_[rows, solver.add_rows(np.r_[-slope, 1][None], columns, -np.inf, 0)]
        if value > best:
            if value - best > 0.5 * promised:
                radius = min(2 * radius, 1)
            centre, best = tried, value
        elif best - value > promised or value + slope @ (centre - tried) < best - tolerance:
            radius *= 0.7
        errors = np.abs(values + ((centre - points) * slopes).sum(axis=1) - best)
        solver.set_row_bounds(rows, -np.inf, errors - slopes @ centre)
        box, lower, upper = radius * band, program.lower[:-1], program.upper[:-1]
        solver.set_bounds(columns[:-1], np.clip(centre - box, lower, upper), np.clip(centre + box, lower, upper))
        solution = solver.solve()
        if solution.status != "optimal" or (promised := solution.values[-1]) <= tolerance:
            break
        tried = solution.values[:-1]
