"""Elastic and lexicographic solves."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from stackgrid.optim.elastic import minimise_breach_first, minimise_in_turn, with_targets
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import Solver


def three_shares(aims, total=6, domain=pyo.Reals):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(0, 4), domain=domain)
    model.total = pyo.Constraint(expr=sum(model.x.values()) == total)
    return Compiled(model, keep=model.x.values(), objectives=aims(*model.x.values()))


@pytest.mark.parametrize(("integer", "point"), [(False, [1.2, 0.8, 4]), (True, [1, 1, 4])])
def test_a_later_objective_only_breaks_the_ties_of_a_quadratic_one(integer, point):
    compiled = three_shares(lambda x, y, z: [(x - 1.2) ** 2, 1000 * x + y], domain=pyo.Integers)
    assert minimise_in_turn(compiled.program, compiled.objectives, integer) == approx(point)


def test_a_quadratic_objective_only_breaks_the_ties_of_a_linear_one():
    compiled = three_shares(lambda x, y, z: [1e-3 * z, x**2 + 1.5 * y**2])
    assert minimise_in_turn(compiled.program, compiled.objectives) == approx([3.6, 2.4, 0])


def test_a_row_that_cannot_hold_is_broken_by_as_little_as_possible():
    compiled = three_shares(lambda x, y, z: [x**2 + y], total=13)
    assert minimise_in_turn(compiled.program, compiled.objectives) is None
    assert minimise_breach_first(compiled.program, compiled.objectives, np.array([0])) == approx([4, 4, 4])


def test_the_target_with_the_lowest_penalty_gives_way():
    program = with_targets(three_shares(lambda *_: []).program, np.arange(3), [1, 1, 1], [5, 2, 7])
    found = Solver(program).solve()
    assert (found.values[:3], found.objective) == (approx([1, 4, 1]), approx(6))
