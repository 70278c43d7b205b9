"""A good first answer, with which branch and bound has little left to do but prove it.

The pairs leave the constraints and enter the objective as a penalty on the followers' regret `Σ λ·s`. With the
multipliers held, that is linear in the slacks, and the other way round. So two LPs take turns while the penalty rises,
until the regret is gone (Kleinert and Schmidt, INFORMS Journal on Computing, 2021). The method is local, so it takes
several paths.
"""

import numpy as np

from stackgrid.arrays import Array, Indices
from stackgrid.market.bilevel.clock import Clock
from stackgrid.market.bilevel.kkt import SingleLevel
from stackgrid.market.bilevel.nodes import NOTHING, relaxation, sides_of, solve_node
from stackgrid.market.bilevel.search import better
from stackgrid.solver import Solution, Solver

PATHS = [(0.02, 1.5, 0)] + [(0.05, 2, 1.5)] * 12
_HIGHEST = 1e4  # penalty
_TURNS = 10
_NO_REGRET = 1e-7


def guess(model: SingleLevel, clock: Clock, held: Indices, values: Array) -> tuple[Solution, float]:
    """An answer, if one is found, and a bound. One path starts with the columns `held` at `values`."""
    if model.products:
        return NOTHING, -np.inf
    program = relaxation(model)
    solver = Solver(program)
    relaxed = solver.solve(clock.left)
    if relaxed.status != "optimal":
        return NOTHING, relaxed.bound
    clock, ends = clock.share(0.5), []
    if len(held):
        solver.set_bounds(held, values, values)
        started = solver.solve(clock.left)
        solver.set_bounds(held, program.lower[held], program.upper[held])
        if started.status == "optimal":
            ends.append(_descend(model, solver, started.values, 100, 3, 0, None, clock))
    rng = np.random.default_rng(0)
    ends += [_descend(model, solver, relaxed.values, *path, rng, clock) for path in PATHS]
    best = NOTHING
    tried = set()
    for end in sorted((end for end in ends if end is not None), key=lambda end: model.program.cost @ end):
        value = model.program.cost @ end + model.program.offset
        if value < best.objective - 1e-7 * abs(value) and round(value, 6) not in tried:
            tried.add(round(value, 6))
            best = better(best, solve_node(model, sides_of(model, end), clock))
    return best, relaxed.bound


def _descend(model, solver, values, penalty, growth, noise, rng, clock):
    pairs, cost = model.pairs, model.program.cost
    columns, across = np.arange(len(cost), dtype=np.int32), pairs.lines.T.tocsr()
    solver.set_options(simplex_strategy=4)
    multipliers, slacks = pairs.measure(values)
    turn = 0
    stakes = pairs.stakes * (np.exp(noise * rng.standard_normal(len(pairs.stakes))) if noise else 1)
    while penalty < _HIGHEST:
        last = np.inf
        for _ in range(_TURNS):
            penalised = cost + penalty * (across @ (stakes * multipliers))
            penalised[pairs.columns] += penalty * stakes * slacks
            solver.set_costs(columns, penalised)
            found = solver.solve(clock.left)
            if found.status != "optimal":
                return None
            now, turn = pairs.measure(found.values), turn + 1
            multipliers, slacks = (multipliers, now[1]) if turn % 2 else (now[0], slacks)
            regret = stakes @ (now[0] * now[1])
            merit = cost @ found.values + penalty * regret
            if merit > last - 1e-7 * abs(last):
                break
            last = merit
        if regret < _NO_REGRET:
            return found.values
        penalty *= growth
    return None
