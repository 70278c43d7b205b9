"""The last check of a bilevel answer, on the problem as it was read: before any presolve, merging or scaling."""

from dataclasses import replace

import numpy as np

from stackgrid.arrays import Array
from stackgrid.market.bilevel.problem import OBJECTIVE
from stackgrid.market.bilevel.reading import Reading
from stackgrid.optim.matrices import line_at
from stackgrid.optim.program import ABSOLUTE, RELATIVE, Program
from stackgrid.optim.solver import solve_checked


def find_fault(reading: Reading, values: Array, objective: float) -> str | None:
    """Why `values` are not an answer that gives the leader the minimised `objective`, or None if they are."""
    return _broken_limit(reading, values) or _regret(reading, values) or _wrong_objective(reading, values, objective)


def _broken_limit(reading: Reading, values: Array) -> str | None:
    program = reading.problem.joint
    matrix = program.matrix
    for row, product in reading.problem.products.items():
        if row != OBJECTIVE:  # with one factor held, a product is a linear term
            matrix = matrix + line_at(row, product @ values, matrix.shape[0])
    return replace(program, matrix=matrix).breach(values, reading.constraints, reading.variables)


def _regret(reading: Reading, values: Array) -> str | None:
    """Re-solve the followers' LPs, side by side, with every other variable held."""
    leader, followers = reading.problem.leader, reading.problem.followers
    mine, count = followers.columns, len(reading.followers)
    if not mine.any():
        return None
    owners, cost = np.array(reading.owners)[mine], (followers.cost + followers.prices @ values)[mine]
    weight = (abs(followers.cost) + abs(followers.prices) @ abs(values))[mine]
    unit = np.bincount(owners, weight, count)
    # The rows give way to the round-off in `values`, which the check of the limits has already judged.
    activity, given = followers.own @ values, followers.given @ values
    equation = followers.row_lower == followers.row_upper
    lower = np.where(equation, activity, np.minimum(followers.row_lower - given, activity))
    upper = np.where(equation, activity, np.maximum(followers.row_upper - given, activity))
    cost = np.where(abs(cost) > 1e-7 * weight, cost, 0)  # a tie, whose round-off must not open an endless ray
    limits = lower, upper, leader.lower[mine], leader.upper[mine], leader.integer[mine]
    best = solve_checked(Program(cost / np.where(unit > 0, unit, 1)[owners], followers.own[:, mine], *limits))
    if best.status != "optimal":
        return f"the followers' own problems are {best.status} at the leader's decision"
    regret = np.bincount(owners, cost * (values[mine] - best.values), count)
    moved = np.bincount(owners, weight * np.maximum(abs(values[mine]), abs(best.values)), count)
    for at in np.flatnonzero(regret > RELATIVE * moved + ABSOLUTE * unit):
        return f"{reading.followers[at].name} would save {regret[at]:g} by another answer"
    return None


def _wrong_objective(reading: Reading, values: Array, claimed: float) -> str | None:
    leader, product = reading.problem.leader, reading.problem.products.get(OBJECTIVE)
    true, weight = leader.cost @ values + leader.offset, abs(leader.cost)
    if product is not None:
        true, weight = true + values @ (product @ values), weight + abs(product + product.T) @ abs(values) / 2
    if abs(true - claimed) <= weight @ (RELATIVE * abs(values) + ABSOLUTE) + 1e-12 * abs(leader.offset):
        return None
    return f"the objective is {reading.sense * true:g}, where the solver gives {reading.sense * claimed:g}"
