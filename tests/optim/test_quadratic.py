"""Convex quadratic costs, against closed forms and enumeration."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from stackgrid.optim.program import Compiled, LPBuilder, NonlinearError, Program, factor_squares
from stackgrid.optim.quadratic import QuadraticForm
from stackgrid.optim.scaling import solve_checked
from stackgrid.optim.solver import Solver

ONE = np.array([0], dtype=np.int32)


def compiled(cost, bounds=(None, None), **options):
    model = pyo.ConcreteModel("site")
    model.x = pyo.Var(range(3), bounds=bounds)
    model.total = pyo.Constraint(expr=sum(model.x.values()) == 6)
    model.cost = pyo.Objective(expr=cost(*model.x.values()))
    return Compiled(model, keep=model.x.values(), **{"quadratic": True} | options).program


def generators():
    """Equal marginal costs of 2·x = 4·y = 4·z = 6 give 3, 1.5 and 1.5."""
    return compiled(lambda x, y, z: x**2 + 2 * y**2 + 2 * z**2 + 1)


def random_program(seed, integers=0):
    rng = np.random.default_rng(seed)
    matrix, squares = (rng.integers(-2, 3, shape) * (rng.random(shape) < 0.5) for shape in ((5, 8), (3, 8)))
    activity, slack = matrix @ rng.integers(0, 2, 8), rng.integers(0, 2, (2, 5))
    integer, squares[0, 7] = np.arange(8) < integers, 1
    limits = (activity - slack[0] * 1.0, activity + slack[1] * 1.0, np.zeros(8), np.where(integer, 1.0, 3.0))
    cost, matrix, squares = rng.integers(-4, 3, 8) * 1.0, *(sparse.csr_array(m * 1.0) for m in (matrix, squares))
    return Program(cost, matrix, *limits, integer, 2.0, squares)


def test_the_optimum_and_its_dual_are_those_of_the_closed_form():
    solver = Solver(generators())
    found = solver.solve()
    assert found.values == pytest.approx([3, 1.5, 1.5], rel=1e-12)
    assert (found.objective, found.bound) == pytest.approx((19, 19), rel=1e-12)
    assert solver.duals() == pytest.approx([6], rel=1e-7)


def test_a_bound_that_binds_with_no_dual_costs_no_digits():
    program = compiled(lambda x, y, z: x**2 + 2 * y**2 + 2 * z**2, bounds=(1.5, 3))
    assert Solver(program).solve().values == pytest.approx([3, 1.5, 1.5], rel=1e-11)


def test_cross_terms_become_as_many_squares_as_their_rank():
    program = compiled(lambda x, y, z: 3 * (x - y - 1) ** 2 + (y - z - 1) ** 2)
    assert program.squares.shape[0] == 2
    assert program.objective(np.array([5.0, 1, 7])) == pytest.approx(27 + 49)
    assert Solver(program).solve().values == pytest.approx([3, 2, 1])
    assert factor_squares(sparse.csr_array([[1.0, 2.0], [2.0, 1.0]])) is None


@pytest.mark.parametrize("cost", [lambda x, y, z: -(x**2), lambda x, y, z: x * y + z**2, lambda x, y, z: x**3])
def test_a_cost_that_is_not_convex_quadratic_is_named(cost):
    with pytest.raises(
        NonlinearError, match=r"model of site, cost is not linear, nor a convex quadratic.*holds .*x\[0"
    ):
        compiled(cost)


def test_squares_are_neither_kept_nor_dropped_by_accident():
    with pytest.raises(NonlinearError, match="not linear"):
        compiled(lambda x, y, z: x**2, quadratic=False)
    with pytest.raises(TypeError, match="with_objective"):
        replace(generators(), cost=np.ones(3))
    with pytest.raises(TypeError, match="no squares"):
        LPBuilder().include(generators())
    assert Solver(generators().with_objective(np.ones(3))).solve().objective == pytest.approx(6)


def test_a_solver_keeps_its_squares_while_rows_and_columns_come_and_go():
    solver = Solver(generators())
    market = solver.add_columns(np.ones((1, 1)), ONE, 4, 0, np.inf)
    assert solver.solve().values == pytest.approx([2, 1, 1, 2])
    solver.add_rows(np.ones((1, 1)), ONE, -np.inf, 1)
    solver.set_costs(market, np.array([8.0]))
    assert solver.solve().values == pytest.approx([1, 2, 2, 1])
    assert solver.duals() == pytest.approx([8, -6])
    solver.delete_columns(ONE)
    assert solver.solve().values == pytest.approx([2, 2, 2])
    solver.set_bounds(np.arange(3, dtype=np.int32), 0, 9)
    solver.set_objective(np.array([1.0, -1.0]))
    assert solver.solve().objective == pytest.approx(-6)


def test_infeasible_and_unbounded_programs_are_told_from_those_with_a_distant_optimum():
    assert Solver(compiled(lambda x, y, z: x**2, bounds=(0, 1))).solve().status == "infeasible"
    assert Solver(compiled(lambda x, y, z: x**2 - y)).solve().status == "unbounded"
    assert Solver(compiled(lambda x, y, z: 1e-10 * x**2 - x)).solve().objective == pytest.approx(-2.5e9)


@pytest.mark.parametrize("seed", range(6))
def test_cutting_planes_alone_reach_the_same_optimum(seed, monkeypatch):
    program = random_program(seed)
    usual = Solver(program).solve()
    monkeypatch.setattr(QuadraticForm, "estimate_optimum", lambda _, program: program.lower.copy())
    alone = Solver(program).solve()
    assert alone.objective == pytest.approx(usual.objective, abs=1e-9)
    assert program.roots(alone.values) == pytest.approx(program.roots(usual.values), abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_with_integers_the_optimum_is_the_best_of_every_choice(seed):
    program = random_program(seed, integers=3)
    choices = (np.r_[choice, np.zeros(5)] for choice in product((0, 1), repeat=3))
    best = min(Solver(program.with_integers_at(choice)).solve().objective for choice in choices)
    found = Solver(program).solve()
    assert found.status == "optimal"
    assert (found.objective, found.bound) == pytest.approx((best, best), abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_perspective_cuts_keep_the_best_commitment(seed):
    rng, model = np.random.default_rng(seed), pyo.ConcreteModel()
    units = range(3)
    model.on, model.power = pyo.Var(units, domain=pyo.Binary), pyo.Var(units, bounds=(0, 10))
    model.most = pyo.Constraint(units, rule=lambda m, k: m.power[k] <= 10 * m.on[k])
    model.least = pyo.Constraint(units, rule=lambda m, k: m.power[k] >= 2 * m.on[k])
    model.demand = pyo.Constraint(expr=sum(model.power.values()) == rng.uniform(3, 15))
    terms = [[model.on[k] * 20, model.power[k], model.power[k] ** 2] for k in units]
    model.cost = pyo.Objective(expr=sum(rng.random() * term for unit in terms for term in unit))
    program = Compiled(model, keep=model.on.values(), quadratic=True).program
    choices = (np.r_[choice, np.zeros(3)] for choice in product((0, 1), repeat=3))
    best = min(Solver(program.with_integers_at(choice)).solve().objective for choice in choices)
    found = Solver(program).solve()
    assert (found.objective, found.bound) == pytest.approx((best, best), rel=1e-5)


@pytest.mark.parametrize("size", [1e-5, 1e7])
def test_the_unit_of_power_does_not_matter(size):
    program = random_program(3)
    limits = {side: getattr(program, side) * size for side in ("lower", "upper", "row_lower", "row_upper")}
    resized = replace(program.with_objective(program.cost / size, program.squares / size, program.offset), **limits)
    assert solve_checked(resized).objective == pytest.approx(solve_checked(program).objective, rel=1e-9)
