"""Solving again under new costs, held against a fresh solve by HiGHS."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.follower_model import Planner
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.optim.tableau import CostSolver, Tableau


def random_program(rng, scale=1.0):
    """Small integers make it degenerate. It has free and fixed columns, equations and ranged rows, and a point."""
    height, width = rng.integers(0, 12), rng.integers(1, 14)
    matrix = rng.integers(-2, 3, (height, width)) * (rng.random((height, width)) < 0.4)
    point = scale * rng.integers(-2, 3, width)

    def around(values):
        below, above = scale * rng.choice([0, 0, 1, 3, 3, np.inf], (2, len(values)))
        return values - below, values + above

    limits = *around(matrix @ point), *around(point)
    return Program(np.zeros(width), sparse.csr_array(matrix.astype(float)), *limits, np.zeros(width, dtype=bool))


def check(program, columns, costs, solver):
    cost = program.cost.copy()
    cost[columns] = costs
    fresh = Solver(replace(program, cost=cost), **PRECISE).solve()
    status, values = solver.solve(costs)
    assert status == fresh.status
    if status == "optimal":
        assert program.breach(values) is None
        assert cost @ values + program.offset == pytest.approx(
            fresh.objective, abs=1e-9 * (1 + abs(cost * values).sum())
        )


@pytest.mark.parametrize("scale", [1e-3, 1, 1e7 / 3])
def test_degenerate_and_unbounded_programs_get_the_verdict_and_the_optimum_of_highs(scale):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        program = random_program(rng, scale)
        solver = CostSolver(program, columns := np.arange(len(program.cost), dtype=np.int32))
        for _ in range(10):
            check(program, columns, rng.integers(-2, 3, len(columns)).astype(float), solver)


def follower(kind):
    case = stackgrid.load_case(random_game(kind, 1, 1, 24))
    rows = np.random.default_rng(0).uniform(case.leader.tariff.min, case.leader.tariff.max, (40, 24))
    return Planner(case, "f1").program, np.arange(24, dtype=np.int32), rows


@pytest.mark.parametrize("kind", ["homes", "prosumers", "microgrids"])
def test_a_follower_needs_highs_only_for_its_first_answer(kind):
    program, columns, rows = follower(kind)
    solver = CostSolver(program, columns)
    for costs in rows:
        check(program, columns, costs, solver)
    assert solver._highs_solves == 1


def test_a_vertex_that_stays_optimal_is_not_read_again():
    program, columns, rows = follower("homes")
    solver = CostSolver(program, columns)
    solver.solve(rows[0])
    assert solver.solve(rows[1])[1] is solver.solve(2 * rows[1])[1]


@pytest.mark.parametrize("line", [0, -1])
def test_a_tableau_that_has_drifted_gives_way_to_highs(line):
    program, columns, rows = follower("homes")
    solver = CostSolver(program, columns)
    solver.solve(rows[0])
    solver._tableau._table[line, :-1] += 1e-7
    check(program, columns, rows[1], solver)
    assert solver._highs_solves == 2


def test_ctrl_c_in_a_pivot_leaves_the_next_answer_right(monkeypatch):
    def interrupt(tableau, line):
        tableau._table.fill(0)
        raise KeyboardInterrupt

    program, columns, rows = follower("homes")
    solver = CostSolver(program, columns)
    solver.solve(rows[0])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tableau, "_move", interrupt)
        solver.solve(rows[1])
    check(program, columns, rows[1], solver)
