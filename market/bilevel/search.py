"""Solve the single-level model, and trust no answer until its complementarity holds exactly.

A solver's answer only says which member of each pair is zero. Those zeros are then fixed, and the rest is solved again.
If the objective does not survive that, the search branches on the pair that leaked, so no tolerance can fake a proof.
"""

from dataclasses import replace

import numpy as np

from stackgrid.market.bilevel.kkt import SingleLevel
from stackgrid.market.bilevel.nodes import GAP, LOOSE, NOTHING, OPEN, TIGHT, sides_of, solve_node, with_integers_at
from stackgrid.optim.solver import Clock, Solution

_NEW = 1e-9  # an answer that gains less is the known one again


def search(model: SingleLevel, clock: Clock, best: Solution = NOTHING, floor: float = -np.inf) -> Solution:
    """`best` is an answer already known, and `floor` a bound already proved."""
    nodes = [(floor, np.full(len(model.pairs.columns), OPEN, dtype=np.int8))]
    bounds = []
    while nodes and clock.left:
        inherited, choices = nodes.pop()
        if _closed(inherited, best):
            bounds.append(inherited)
            continue
        found, undecided = solve_node(model, choices, clock, best), choices == OPEN
        exact, leaks = found if not undecided.any() else NOTHING, undecided.astype(float)
        if len(found.values) and undecided.any():
            leaks *= np.multiply(*model.pairs.measure(found.values))
            if not leaks.any():
                exact = found
            elif found.objective < best.objective - _NEW:
                sides = np.where(undecided, sides_of(model, found.values), choices)
                exact = solve_node(with_integers_at(model, found.values), sides, Clock(None))
        if exact.status == "unbounded":
            return exact
        best, bound = better(best, exact), max(found.bound, inherited)
        if found.status == "time_limit":
            nodes.append((bound, choices))
            break
        if _closed(bound, best) or not leaks.any():
            bounds.append(bound)
            continue
        for side in (LOOSE, TIGHT):
            nodes.append((bound, choices.copy()))
            nodes[-1][1][leaks.argmax()] = side
    bound = min([best.objective, *bounds, *(bound for bound, _ in nodes)])
    if nodes and not _closed(bound, best):
        return replace(best, status="time_limit", bound=bound)
    return replace(best, status="optimal" if best.objective < np.inf else "infeasible", bound=bound)


def better(first: Solution, second: Solution) -> Solution:
    return first if first.objective <= second.objective else second


def _closed(bound: float, best: Solution) -> bool:
    """Whether nothing above `bound` can beat `best`. Near zero the gap is absolute, in the scaled model's units."""
    return bound == np.inf or best.objective - bound <= GAP * max(min(abs(best.objective), abs(bound)), 1) < np.inf
