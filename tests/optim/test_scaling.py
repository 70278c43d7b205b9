"""A scaled solver gives what a plain one does, in the program's own units."""

import numpy as np
import pytest
from scipy import sparse

from stackgrid.optim.program import Program
from stackgrid.optim.scaling import SCALINGS, ScaledSolver, sizes_if_large, solver_in
from stackgrid.optim.solver import PRECISE, Solver


def supply(size):
    """Two sources meet a demand of 5.3 × `size`. The second has a limit that never binds, and the first one of 4."""
    demand, limits = np.array([5.3 * size]), (np.zeros(2), np.array([4 * size, 9 * size]))
    return Program.linear(sparse.csr_array([[1.0, 1.0]]), (demand, demand), limits, np.array([1.0, 3.0]))


def at(*places):
    return np.array(places, dtype=np.int32)


def test_every_change_gives_the_same_values_and_duals_as_without_scaling():
    changes = [
        lambda solver: solver.set_costs(at(0), np.array([2.0])),
        lambda solver: solver.set_bounds(at(0), 0, 3000),
        lambda solver: solver.set_row_bounds(at(0), 7000, 7000),
        lambda solver: solver.add_columns(np.array([[500.0]]), at(0), 100, 0, 2),
        lambda solver: solver.add_rows(np.array([[-1.0, 2.0]]), at(0, 1), 6000, np.inf),
        lambda solver: solver.add_rows(np.array([[1.0]]), at(0), -np.inf, 1500),
        lambda solver: solver.delete_rows(at(1)),
        lambda solver: solver.delete_columns(at(2)),
        lambda solver: solver.set_objective(np.array([1.0, 0.0]), sparse.csr_array([[0, 0.1]]), 7),
    ]
    solvers = Solver(supply(1000), **PRECISE), ScaledSolver(supply(1000), np.array([1024.0, 64.0]), **PRECISE)
    for change in changes:
        for solver in solvers:
            change(solver)
        plain, scaled = (solver.solve() for solver in solvers)
        assert plain.status == scaled.status == "optimal"
        assert [scaled.objective, scaled.bound, *scaled.values] == pytest.approx(
            [plain.objective, plain.bound, *plain.values]
        )
        assert solvers[1].duals() == pytest.approx(solvers[0].duals())


def test_only_a_large_program_is_sized():
    assert sizes_if_large(supply(1000), 5e3).tolist() == [1, 1]
    assert sizes_if_large(supply(1e9), 5e9).tolist() == [2**32, 2**32]


def test_neither_a_limit_that_never_binds_nor_round_off_sets_a_size():
    assert sizes_if_large(supply(1e12), 5).tolist() == [1, 1]
    noisy = supply(1e9).with_rows(np.ones((5, 2)), -1e-9, np.inf)
    assert sizes_if_large(noisy, 5e9).tolist() == [2**32, 2**32]


@pytest.mark.parametrize("scaling", SCALINGS[:2])
def test_an_epsilon_sizes_a_column_as_zero_does(scaling):
    def sizes(epsilon):
        limits = np.array([epsilon, 0, 0]), np.array([40, 40, epsilon])
        return scaling.columns(
            Program.linear(sparse.eye_array(1, 3, k=1, format="csr"), (np.zeros(1), np.array([9.0])), limits)
        ).tolist()

    assert sizes(1e-9) == sizes(0)
    assert sizes(0)[0] == 32


def test_small_costs_get_a_unit_of_their_own():
    cheap = supply(1).with_objective(np.array([1e-6, 3e-6]))
    assert type(solver_in(np.ones(2), supply(1))) is Solver
    assert solver_in(np.ones(2), cheap).program().cost.min() == pytest.approx(1, rel=0.5)
