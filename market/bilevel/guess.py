"""A good first answer, with which branch and bound has little left to do but prove it.

The pairs leave the constraints and enter the objective as a penalty on the followers' regret `Σ λ·s`. With the
multipliers held, that is linear in the slacks, and the other way round. So two LPs take turns while the penalty rises,
until the regret is gone (Kleinert and Schmidt, INFORMS Journal on Computing, 2021). The method is local, so it is
repeated with the pairs weighted at random.
"""

from collections.abc import Iterator

import numpy as np

from stackgrid.arrays import Array, Indices
from stackgrid.market.bilevel.kkt import SingleLevel
from stackgrid.market.bilevel.limits import PRIMAL_SIMPLEX
from stackgrid.market.bilevel.nodes import NOTHING, relaxation, sides_of, solve_node
from stackgrid.market.bilevel.search import better
from stackgrid.optim.solver import Clock, Solution, Solver

_PENALTIES = 0.03 * 1.8 ** np.arange(22)
_REPEATS = 12
_SPREAD = 1.5  # of the logarithm of a random weight
_TURNS = 10  # at one penalty
_FINALISTS = 2
_SMALL = 1e-7


def guess(model: SingleLevel, clock: Clock, held: Indices, values: Array) -> tuple[Solution, float]:
    """An answer, if one is found, and a bound. One descent starts with the columns `held` at `values`."""
    if model.products or not clock.left:
        return NOTHING, -np.inf
    program = relaxation(model)
    solver = Solver(program)
    relaxed = solver.solve(clock.left)
    if relaxed.status != "optimal":
        return NOTHING, relaxed.bound
    descending, starts = clock.share(0.4), []
    if len(held):
        solver.set_bounds(held, values, values)
        if (start := solver.solve(descending.left)).status == "optimal":
            starts.append((start.values, model.pairs.stakes, _PENALTIES[_PENALTIES > 100]))
        solver.set_bounds(held, program.lower[held], program.upper[held])
    starts += [(relaxed.values, stakes, _PENALTIES) for stakes in _weightings(model.pairs.stakes)]

    solver.set_options(simplex_strategy=PRIMAL_SIMPLEX)
    ends = [_descend(model, solver, *start, descending) for start in starts]
    by_cost = {round(float(program.cost @ end), 6): end for end in ends if end is not None}
    finalists = sorted(by_cost)[:_FINALISTS]
    best = NOTHING
    # The descents ignore the leader's integers, so the one from the given start may do better than it looks.
    for end in [ends[0], *(by_cost[cost] for cost in finalists)]:
        if end is not None and program.cost @ end + program.offset < best.objective - _SMALL:
            best = better(best, solve_node(model, sides_of(model, end), clock))
    return best, relaxed.bound


def _weightings(stakes: Array) -> Iterator[Array]:
    yield stakes
    rng = np.random.default_rng(0)
    for _ in range(_REPEATS):
        yield stakes * rng.lognormal(0, _SPREAD, len(stakes))


def _descend(
    model: SingleLevel, solver: Solver, values: Array, stakes: Array, penalties: Array, clock: Clock
) -> Array | None:
    """A point with no regret, or None where the turns stall or time runs out."""
    pairs, cost = model.pairs, model.program.cost
    columns, across = np.arange(len(cost), dtype=np.int32), pairs.lines.T.tocsr()
    held, turn = list(pairs.measure(values)), 0  # the multipliers and the slacks
    for penalty in penalties:
        last = np.inf
        for _ in range(_TURNS):
            penalised = cost + penalty * (across @ (stakes * held[0]))
            penalised[pairs.columns] += penalty * stakes * held[1]
            solver.set_costs(columns, penalised)
            if not clock.left or (found := solver.solve(clock.left)).status != "optimal":
                return None
            now, turn = pairs.measure(found.values), 1 - turn
            held[turn] = now[turn]
            regret = stakes @ (now[0] * now[1])
            merit = cost @ found.values + penalty * regret
            if merit > last - _SMALL * abs(last):
                break
            last = merit
        if regret < _SMALL:
            return found.values
    return None
