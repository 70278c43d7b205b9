"""Each solver on small synthetic MILPs. The commercial ones run under the size-limited licence in their package."""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import sparse

from stackgrid.errors import InputError
from stackgrid.optim.backends import Backend, LicenceError
from stackgrid.optim.program import Program
from stackgrid.optim.solver import Clock

MODULES = {"highs": "highspy", "scip": "pyscipopt", "gurobi": "gurobipy", "cplex": "cplex", "xpress": "xpress"}


@pytest.fixture(params=MODULES)
def backend(request):
    pytest.importorskip(MODULES[request.param])
    return Backend(request.param, threads=2)


def knapsack(items, rows=1):
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 9, (rows, items))
    limits = np.full(rows, -np.inf), weights.sum(axis=1) / 2, np.zeros(items), np.ones(items)
    return Program(-rng.uniform(1, 9, items), sparse.csr_array(weights), *limits, np.ones(items, dtype=bool), 7.0)


@pytest.mark.parametrize("start", [None, np.zeros(10)])
def test_the_optimum_is_that_of_enumeration(backend, start):
    program = knapsack(10)
    points = np.array(list(product([0, 1], repeat=10)))
    best = (points @ program.cost)[(points @ program.matrix.T)[:, 0] <= program.row_upper].min() + 7
    found = backend.solve(program, Clock(None), 1e-7, start)
    assert found.status == "optimal"
    assert [found.objective, found.bound, program.objective(found.values)] == pytest.approx([best] * 3)


def test_infeasible_and_unbounded_are_told_apart(backend):
    program = knapsack(3)
    assert backend.solve(replace(program, row_upper=np.array([-1.0])), Clock(None), 1e-7).status == "infeasible"
    endless = program.with_columns(np.array([-1.0]), 0, np.inf)
    assert backend.solve(endless, Clock(None), 1e-7).status == "unbounded"


def test_without_time_nothing_is_called_optimal(backend):
    program = knapsack(200, rows=30)
    found = backend.solve(program, Clock(0), 1e-9)
    assert found.status == "time_limit"
    assert found.bound <= 0.4 * program.cost.sum()


def test_a_watch_sees_valid_figures_and_may_stop_the_search(backend):
    seen = []

    def watch(objective, bound, explored=0.0):
        seen.append((objective, bound))
        return np.isfinite([objective, bound]).all()

    found = backend.solve(knapsack(80, rows=20), Clock(20), 1e-9, watch=watch)
    assert (found.status, np.isfinite(seen[-1]).all()) == ("time_limit", True)
    assert all(bound - 1e-6 <= found.bound < found.objective <= objective + 1e-6 for objective, bound in seen)


def test_highs_tells_how_much_of_its_tree_it_has_explored():
    shares = []
    Backend().solve(knapsack(30, rows=5), Clock(None), 1e-9, watch=lambda *_, explored: shares.append(explored))
    assert 0 <= min(shares) < 0.2


def test_a_limit_on_nodes_ends_the_search_as_time_does(backend):
    found = backend.solve(knapsack(60, rows=15), Clock(None), 1e-9, most_nodes=1)
    assert (found.status, found.bound < found.objective) == ("time_limit", True)


@pytest.mark.parametrize("name", ["gurobi", "cplex", "xpress"])
def test_a_model_beyond_the_free_licence_is_named(name):
    pytest.importorskip(MODULES[name])
    try:
        Backend(name).solve(knapsack(6000), Clock(1), 1e-2)
    except LicenceError as error:
        assert f"The licence of {name} does not cover this model of 6,000 variables" in str(error)
    else:
        pytest.skip(f"{name} has a full licence here")


def test_a_missing_solver_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(InputError, match=r"The solver gurobi needs the extra stackgrid\[gurobi\]"):
        Backend.of("gurobi", None)
