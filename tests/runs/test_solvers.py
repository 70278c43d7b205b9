"""The user's choice of solver and threads. Commercial solvers run under the size-limited licence in their package."""

import sys
from dataclasses import replace

import highspy
import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.bilevel import tightening
from stackgrid.market.exact import build_game
from stackgrid.optim import backends
from stackgrid.optim.backends import Backend, LicenceError
from stackgrid.optim.solver import Clock
from stackgrid.runs.settings import Settings
from tests.optim.test_backends import MODULES

GAME = random_game("microgrids", 0, 2, 4)


@pytest.fixture(autouse=True)
def untightened(monkeypatch):
    """Tightening proves games this small with LPs alone, and no solver would be asked."""
    monkeypatch.setattr(tightening, "_MOST_PAIRS", 0)


@pytest.fixture
def searches(monkeypatch):
    """The backend of each branch and bound, on a machine of four cores."""
    used, solve = [], Backend.solve

    def noting(backend, program, clock, gap, start, most_nodes, watch, **options):
        used.extend([backend] * bool(watch))
        return solve(backend, program, clock, gap, start, most_nodes, watch, **options)

    monkeypatch.setattr(Backend, "solve", noting)
    monkeypatch.setattr(backends, "cores", lambda: 4)
    return used


@pytest.mark.parametrize("solver", MODULES)
def test_every_solver_proves_the_same_optimum(solver, searches):
    pytest.importorskip(MODULES[solver])
    for game in (GAME, random_game("quadratic", 0, 2, 2)):
        wanted = stackgrid.run(game, method="exact", threads=1).outcome.objective
        searches.clear()
        result = stackgrid.run(game, method="exact", solver=solver, threads=2)
        assert (result.verification.verdict, result.outcome.objective) == ("optimal", pytest.approx(wanted, rel=1e-5))
        assert set(searches) == {Backend(solver, 2)}
    model = build_game(stackgrid.load_case(game), Clock(None))
    assert stackgrid.solve_bilevel(model, model.follower, solver=solver).objective == pytest.approx(wanted, rel=1e-5)
    assert searches[-1] == Backend(solver, 4)


STUDIES = {
    "run": lambda **flags: stackgrid.run(GAME, leader_strategy="flat", **flags),
    "compare": lambda **flags: stackgrid.compare(GAME, methods=["exact"], **flags),
    "sweep": lambda **flags: stackgrid.sweep(GAME, {"seed": [1]}, method="exact", **flags),
    "simulate": lambda **flags: stackgrid.simulate(GAME, days=1, method="exact", **flags),
    "island": lambda **flags: stackgrid.island(GAME, at=0, hours=6, method="exact", **flags),
    "stress": lambda **flags: stackgrid.stress(GAME, samples=2, hours=0, method="exact", **flags),
}


@pytest.mark.parametrize("study", STUDIES)
def test_every_study_takes_the_choice(study, searches):
    pytest.importorskip("pyscipopt")
    STUDIES[study](solver="scip", threads=3)
    assert set(searches) == {Backend("scip", 3)}


@pytest.mark.parametrize("command", STUDIES)
def test_a_missing_solver_is_refused_before_any_work(command, cli, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    more = {"sweep": ["--vary", "seed=1,2"], "simulate": ["--days", 1]}.get(command, [])
    done = cli(command, "disco-microgrids", "--solver", "gurobi", *more)
    assert (done.status, done.err.startswith("Error: The solver gurobi needs the extra")) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "words"),
    [({"solver": "gurobbi"}, "Did you mean .?gurobi"), ({"threads": 0}, "threads is 0"), ({"threads": 1.5}, "whole")],
)
def test_a_bad_choice_is_named(flags, words):
    with pytest.raises(stackgrid.InputError, match=words):
        stackgrid.run(GAME, **flags)


def test_an_exceeded_licence_keeps_the_loops_outcome(monkeypatch):
    def refuse(*_):
        raise RuntimeError("Model too large for size-limited license")

    monkeypatch.setitem(backends._SOLVERS, "gurobi", ("math", refuse))
    result = stackgrid.run(GAME, leader_strategy="flat", solver="gurobi", polish=True)
    assert (result.outcome.feasible, result.verification.verdict) == (True, "not_checked")
    assert "The licence of gurobi does not cover this model" in result.verification.reason
    with pytest.warns(stackgrid.StackgridWarning, match="exact is left out. The licence of gurobi"):
        assert list(stackgrid.compare(GAME, methods=["exact", "fixed"], solver="gurobi").runs) == ["fixed"]
    with pytest.raises(LicenceError):
        stackgrid.run(GAME, method="exact", solver="gurobi")


def test_another_solvers_false_answer_fails_the_last_check(monkeypatch):
    def lie(backend, program, *_):
        return backends._Verdict("optimal", -1e6, program.upper.clip(max=1e3) * (program.cost < 0))

    monkeypatch.setitem(backends._SOLVERS, "gurobi", ("math", None))
    monkeypatch.setattr(Backend, "_ask", lie)
    with pytest.raises(stackgrid.StackgridError, match="Nothing is certified"):
        stackgrid.run(GAME, method="exact", solver="gurobi")


@pytest.mark.parametrize(
    ("flags", "jobs", "threads"),
    [
        ({}, 9, 4),
        ({"threads": 99}, 9, 4),
        ({"workers": 2}, 9, 2),
        ({"workers": 2}, 1, 4),
        ({"workers": 8}, 9, 1),
        ({"workers": 2, "threads": 2}, 9, 1),
        ({"scheduler": "tcp://127.0.0.1:1"}, 9, 1),
    ],
)
def test_workers_share_the_cores(searches, flags, jobs, threads):
    assert replace(Settings(), **flags).for_one_of(jobs).backend.threads == threads


def test_a_users_own_solves_on_other_threads_work_before_and_after(searches):
    def own(threads):
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", threads)
        highs.maximize(highs.addIntegral(ub=2.5))
        return highs.getObjectiveValue()

    highspy.Highs.resetGlobalScheduler(True)
    assert own(3) == 2
    first, second = (stackgrid.run(GAME, method="exact", threads=2) for _ in range(2))
    assert (first.verification.verdict, first.prices.equals(second.prices), own(5)) == ("optimal", True, 2)
