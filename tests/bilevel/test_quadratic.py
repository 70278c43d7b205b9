"""Convex quadratic costs at either level, on HiGHS alone."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import lsq_linear

from stackgrid.bilevel import solve_bilevel


@pytest.fixture(autouse=True)
def plain_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)


def monopoly(cap):
    """The buyer takes `10 − price`, and the seller pays 2 for each unit."""
    model = pyo.ConcreteModel()
    model.price, model.buyer = pyo.Var(bounds=(0, cap)), pyo.Block()
    amount = model.buyer.amount = pyo.Var(bounds=(0, None))
    model.buyer.surplus = pyo.Objective(expr=(10 - model.price) * amount - amount**2 / 2, sense=pyo.maximize)
    model.profit = pyo.Objective(expr=(model.price - 2) * amount, sense=pyo.maximize)
    return model


@pytest.mark.parametrize("cap", [20, None])
def test_a_monopoly_prices_halfway(cap):
    result = solve_bilevel(model := monopoly(cap), [model.buyer])
    assert (result.status, [result.objective, result.bound]) == ("optimal", pytest.approx([16, 16], rel=2e-6))
    assert model.price.value == pytest.approx(6, abs=1e-3)


def test_a_floor_on_the_followers_surplus_is_solved_globally():
    model = monopoly(20)
    model.stays = pyo.Constraint(expr=model.buyer.surplus.expr >= 18)
    assert solve_bilevel(model, [model.buyer]).objective == pytest.approx(12, rel=1e-5)


def test_the_leaders_square_may_lie_far_from_the_origin_or_leave_it_unbounded():
    model = monopoly(20)
    model.far = pyo.Var()
    model.profit.expr += 5000 * model.far - model.far**2
    assert solve_bilevel(model, [model.buyer]).objective == pytest.approx(16 + 2500**2, rel=2e-6)
    model.free = pyo.Var()
    model.profit.expr += model.free
    assert solve_bilevel(model, [model.buyer]).status == "unbounded"


def test_a_published_problem_with_the_leaders_variable_in_the_followers_rows():  # Bard, 1988, example 1
    model = pyo.ConcreteModel()
    model.follower = follower = pyo.Block()
    x, y = model.x, follower.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    rows = 3 * x - y >= 3, y / 2 - x >= -4, x + y <= 7
    follower.rows = pyo.Constraint(range(3), rule=lambda _, row: rows[row])
    follower.cost = pyo.Objective(expr=(y - 1) ** 2 - 1.5 * x * y)
    model.cost = pyo.Objective(expr=(x - 5) ** 2 + (2 * y + 1) ** 2)
    assert solve_bilevel(model, [follower]).objective == pytest.approx(17, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_any_convex_quadratic_agrees_with_a_scan_of_the_price(seed):
    rng = np.random.default_rng(seed)
    factor, target, priced = rng.normal(size=(3, 3)), rng.normal(0, 4, 3), rng.uniform(0.2, 1, 3)
    model = pyo.ConcreteModel()
    model.price, model.follower = pyo.Var(bounds=(0, 8)), pyo.Block()
    model.follower.y = pyo.Var(range(3), bounds=(0, 2))
    y = np.array(list(model.follower.y.values()), dtype=object)
    model.follower.cost = pyo.Objective(expr=((factor @ y - target) ** 2).sum() + model.price * (priced @ y))
    model.profit = pyo.Objective(expr=model.price * (priced @ y) - 0.1 * y.sum() ** 2, sense=pyo.maximize)

    def profit(price):
        answer = lsq_linear(factor, target - np.linalg.solve(factor.T, price * priced) / 2, (0, 2), "bvls").x
        return price * priced @ answer - 0.1 * answer.sum() ** 2

    found = solve_bilevel(model, [model.follower]).objective
    assert found == pytest.approx(profit(model.price.value), abs=1e-5)
    assert found >= max(map(profit, np.linspace(0, 8, 81))) - 1e-5
