"""Tightening the KKT model against the best answer known, before branch and bound.

Prices at which even a relaxation earns less than that answer cannot be the optimum. Without them the multipliers'
bounds are derived again, and come out smaller, and many pairs are decided. The tighter model then rules out more.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from stackgrid.arrays import Indices
from stackgrid.bilevel.cuts import product_relaxation, with_ordering_cuts
from stackgrid.bilevel.kkt import SingleLevel, single_level
from stackgrid.bilevel.multiplier_bounds import derive_bounds
from stackgrid.bilevel.problem import Problem
from stackgrid.bilevel.search import (
    GAP,
    better,
    branch_and_bound,
    find_incumbent,
    has_bounds,
    is_closed,
    sides_of,
    solve_exactly,
)
from stackgrid.bilevel.slack_bounds import list_limits
from stackgrid.optim.matrices import column_counts
from stackgrid.optim.program import SolverError
from stackgrid.optim.solver import PRIMAL_SIMPLEX, Clock, Solution, Solver, Watch

_MOST_PAIRS, _MOST_PRODUCTS = 2000, 12_000  # with more, the LPs take longer than they save
_NARROWING_GAP = 0.15  # a weaker relaxation rules out hardly any prices
_PRODUCTS_GAP = 0.01  # with a wider gap, the MILP's own cuts do better than the multipliers' products
_FIRST_NODES = 30  # in which most small games are proved
_PROGRESS = 0.85  # a round must leave the prices' ranges at most this wide, for another to follow
_MOST_ROUNDS = 6
_MARGIN = 1e-3  # of a price's first range; it keeps the multipliers' bounds clear of the solvers' tolerances
_BINDING = 1e-6


def formulate(problem: Problem, clock: Clock) -> SingleLevel:
    """The single-level model of a scaled `problem`, with its derived bounds and its cuts."""
    limits = list_limits(problem)
    bounds = derive_bounds(problem, limits, clock)
    return with_ordering_cuts(problem, limits, bounds, single_level(problem, limits, bounds))


def tighten_and_search(
    problem: Problem, model: SingleLevel, clock: Clock, best: Solution, floor: float, watch: Watch
) -> Solution:
    """The optimum. `best` is an answer already known, and `floor` a bound. Only the values of `z` are `model`'s."""
    if not _applies(problem, model) or best.objective == np.inf:
        return branch_and_bound(model, clock, best, floor, watch=watch)
    state = Tightening(problem, model, best, floor)
    with suppress(SolverError):  # every step leaves a valid model and a valid bound
        state.narrow(clock.share(0.25))
        if state.gap < _PRODUCTS_GAP:
            found = branch_and_bound(state.model, clock.share(0.3), state.best, state.floor, _FIRST_NODES, watch)
            if found.status != "time_limit":
                return found
            state.best, state.floor, bounding = found, found.bound, clock.share(0.6)
            while not watch(state.best.objective, state.floor) and state.bound_by_products(bounding):
                state.narrow(bounding)
    return branch_and_bound(state.model, clock, state.best, state.floor, watch=watch)


def _prices(problem: Problem) -> Indices:
    return np.flatnonzero(column_counts(problem.followers.prices)).astype(np.int32)


def _applies(problem: Problem, model: SingleLevel) -> bool:
    """Whether the model is linear and not too large, and the leader acts on the followers by bounded prices alone."""
    followers, prices = problem.followers, _prices(problem)
    linear = not (model.products or len(model.squares.roots) or followers.hessian.nnz)
    bounded = np.isfinite((problem.leader.upper - problem.leader.lower)[prices]).all() and has_bounds(model).all()
    priced = len(prices) and not followers.columns[prices].any() and not followers.given.nnz
    return bool(linear and bounded and priced and 0 < len(model.pairs.columns) <= _MOST_PAIRS)


@dataclass
class Tightening:
    """`model` holds every answer of the first `problem` that is as good as `best`. None is better than `floor`."""

    problem: Problem
    model: SingleLevel
    best: Solution
    floor: float

    def __post_init__(self) -> None:
        self._prices = _prices(self.problem)
        self._margins = _MARGIN * (self.problem.leader.upper - self.problem.leader.lower)

    @property
    def gap(self) -> float:
        return (self.best.objective - self.floor) / max(abs(self.best.objective), 1)

    def narrow(self, clock: Clock) -> None:
        """Narrow the prices and derive the model again, for as long as that gains much."""
        for _ in range(_MOST_ROUNDS):
            before = (self.problem.leader.upper - self.problem.leader.lower)[self._prices].sum()
            problem = self._narrowed(clock)
            after = (problem.leader.upper - problem.leader.lower)[self._prices].sum()
            if after >= _PROGRESS * before or not self._adopt(problem, clock):
                return

    def bound_by_products(self, clock: Clock) -> bool:
        """Raise the floor by the LP with the multipliers' products. True if that leads to a better answer, unproved."""
        model, known = self.model, self.best
        program = product_relaxation(self.problem, model, True, _MOST_PRODUCTS) if clock.left else None
        if program is None or not self._raise_floor(found := Solver(program, solver="ipm").solve(clock.left)):
            return False
        values = found.values[: len(model.program.cost)]
        self.best = better(known, solve_exactly(model, sides_of(model, values), values))
        if not is_closed(self.floor, self.best):
            self.best = better(self.best, find_incumbent(model, clock, self._prices, values[self._prices])[0])
        return not is_closed(self.best.objective, known) and not is_closed(self.floor, self.best)

    @property
    def _cutoff(self) -> float:
        return self.best.objective + GAP * max(abs(self.best.objective), 1)

    def _raise_floor(self, relaxed: Solution) -> bool:
        """Take a relaxation's bound. One that cuts off the best answer has failed numerically, and is passed over."""
        if sound := relaxed.status == "optimal" and relaxed.bound <= self._cutoff:
            self.floor = max(self.floor, relaxed.bound)
        return sound

    def _narrowed(self, clock: Clock) -> Problem:
        """The problem with each price's least and most in a relaxation that must reach the best answer."""
        problem, prices, leader = self.problem, self._prices, self.problem.leader
        program = product_relaxation(problem, self.model, False, _MOST_PRODUCTS)
        if program is None or not self._raise_floor(found := (solver := Solver(program)).solve(clock.left)):
            return problem
        if is_closed(self.floor, self.best) or self._cutoff - found.bound > _NARROWING_GAP * max(abs(self._cutoff), 1):
            return problem
        columns, signs = np.arange(len(program.cost), dtype=np.int32), np.array([1.0, -1.0])
        solver.add_rows(program.cost[None], columns, -np.inf, self._cutoff - program.offset)
        solver.set_options(simplex_strategy=PRIMAL_SIMPLEX)
        ends, reached = np.array([leader.lower, -leader.upper]), np.outer(signs, found.values[prices])
        for side, at in np.ndindex(reached.shape):
            if reached[side, at] > ends[side, price := prices[at]] + self._margins[price]:  # else an LP got there
                solver.set_objective(signs[side] * (columns == price))
                if (found := solver.solve(clock.left)).status != "optimal":
                    break
                ends[side, price] = max(ends[side, price], found.objective - self._margins[price])
                reached = np.minimum(reached, np.outer(signs, found.values[prices]))
        return replace(problem, leader=replace(leader, lower=ends[0], upper=-ends[1]))

    def _adopt(self, problem: Problem, clock: Clock) -> bool:
        """Take the model of a narrowed `problem`, unless the best answer is not found in it again."""
        model, size = formulate(problem, clock), len(problem.leader.cost)
        ratio, program = model.unit / self.model.unit, model.program
        program = program.with_objective(ratio * program.cost, offset=ratio * program.offset)
        pairs = replace(model.pairs, stakes=ratio * model.pairs.stakes)
        model = replace(model, program=program, pairs=pairs, unit=self.model.unit)
        if not _applies(problem, model):
            return False
        values = np.r_[self.best.values[:size], np.zeros(len(program.cost) - size)]
        found = solve_exactly(model, (pairs.measure(values)[1] < _BINDING).astype(np.int8), values)
        if kept := found.objective <= self._cutoff:
            self.problem, self.model, self.best = problem, model, found
        return kept
