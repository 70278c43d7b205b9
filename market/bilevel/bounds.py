"""Derived bounds on each limit's value and multiplier. Where none can be derived, the bound is infinite."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array
from stackgrid.market.bilevel.chains import chain_bounds
from stackgrid.market.bilevel.duality import duality_bounds
from stackgrid.market.bilevel.limits import ZERO, Limits, greatest, hold, reach
from stackgrid.market.bilevel.networks import network_bounds
from stackgrid.market.bilevel.problem import Problem
from stackgrid.optim.matrices import column_counts, diagonal, members, span
from stackgrid.optim.solver import Clock

_CLEAR = 1e-6  # a limit counts as out of reach only by this margin


@dataclass(frozen=True)
class Bounds:
    """Whatever the leader does, every best answer keeps each limit's line between `lowest` and `highest`, and some
    optimal multipliers lie between `least` and `most`."""

    lowest: Array
    highest: Array
    least: Array
    most: Array


def bound_prices(problem: Problem, clock: Clock) -> Problem:
    """Give each variable that acts as a price, and lacks a bound, the one that the linear rows imply."""
    leader, followers = problem.leader, problem.followers
    priced = (column_counts(followers.prices) > 0) & ~followers.columns
    low, high = priced & np.isinf(leader.lower), priced & np.isinf(leader.upper)
    if not (low | high).any():
        return problem
    linear = ~np.isin(np.arange(len(leader.row_lower)), list(problem.products))
    program = replace(
        leader,
        matrix=sparse.vstack([leader.matrix[linear], followers.own + followers.given], format="csr"),
        row_lower=np.r_[leader.row_lower[linear], followers.row_lower],
        row_upper=np.r_[leader.row_upper[linear], followers.row_upper],
        integer=np.zeros_like(leader.integer),
        offset=0.0,
    )
    lower, upper = leader.lower.copy(), leader.upper.copy()
    lower[low] = -greatest(program, -diagonal(low)[low], clock)
    upper[high] = greatest(program, diagonal(high)[high], clock)
    return replace(problem, leader=replace(leader, lower=lower, upper=upper))


def derive_bounds(problem: Problem, limits: Limits, clock: Clock) -> Bounds:
    least, most = _by_structure(problem, limits, clock)
    lowest, highest = reach(problem, hold(limits, least, most), clock)
    most = np.where(np.isinf(limits.lower) | (lowest > limits.lower + _CLEAR), np.minimum(most, 0), most)
    least = np.where(np.isinf(limits.upper) | (highest < limits.upper - _CLEAR), np.maximum(least, 0), least)

    # Both sides in one array: the lower ones, and then the upper ones.
    tops, slacks = np.r_[most, -least], np.r_[highest - limits.lower, limits.upper - lowest]
    missing = np.isinf(tops) & (slacks > ZERO) & np.tile(limits.steady, 2)
    for rows in members(limits.block).values():
        sides = np.r_[rows, rows + len(most)]
        if missing[sides].any() and clock.left:
            wanted = np.flatnonzero(missing[sides]).astype(np.int32)
            tops[sides[wanted]] = _snapped(duality_bounds(problem, limits, rows, wanted, clock))
    return Bounds(lowest, highest, -tops[len(most) :], tops[: len(most)])


def _by_structure(problem: Problem, limits: Limits, clock: Clock) -> tuple[Array, Array]:
    followers = problem.followers
    costs = [followers.cost + end for end in span(followers.prices, problem.leader.lower, problem.leader.upper)]
    cheapest, dearest = costs
    least, most = network_bounds(problem, limits, cheapest, dearest, clock)
    # A column's multiplier is its cost less what its rows pay for it.
    paid_least, paid_most = span(followers.own.T.tocsr(), least, most)
    least = np.r_[least, (cheapest - paid_most)[followers.columns]]
    most = np.r_[most, (dearest - paid_least)[followers.columns]]
    chained_least, chained_most = chain_bounds(problem, limits, cheapest, dearest, clock)
    return _snapped(np.maximum(least, chained_least)), _snapped(np.minimum(most, chained_most))


def _snapped(values: Array) -> Array:
    return np.where(abs(values) < ZERO, 0, values)
