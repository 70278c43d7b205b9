"""Verdicts, from a true outcome and each kind of answer that the exact solver can give."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.market import verification
from stackgrid.market.exact import Equilibrium
from stackgrid.market.game import Game, play
from stackgrid.market.verification import Stall, judge
from stackgrid.optim.solver import Clock
from stackgrid.report.verdict import remarks
from stackgrid.runs.loading import load_case
from tests.agents.strategies.test_negotiate import one_step


@pytest.fixture(scope="module")
def played():
    case = stackgrid.load_case(one_step(max=9))
    return case, replace(play(Game(case)), upper_bound=None)  # it earns 30


@pytest.mark.parametrize(
    ("status", "profit", "bound", "verdict", "gap"),
    [
        ("optimal", 30, 30, "optimal", 0),
        ("optimal", 40, 40, "suboptimal", 0.25),
        ("time_limit", 35, 40, "suboptimal", 0.25),
        ("time_limit", 30, 40, "bounded", 0.25),
        ("time_limit", None, 40, "bounded", 0.25),
        ("time_limit", None, None, "not_checked", None),
        ("optimal", 20, 20, "not_checked", None),
    ],
)
def test_verdicts(played, status, profit, bound, verdict, gap):
    found = judge(*played, Equilibrium(status, bound, bound is not None, profit))
    assert (found.verdict, found.gap) == (verdict, pytest.approx(gap))
    assert (found.reason is not None) == (verdict == "not_checked")


def test_a_profit_above_the_loops_own_bound_certifies_nothing(played):
    case, outcome = played
    found = judge(case, replace(outcome, upper_bound=32), Equilibrium("optimal", 40, True, 40))
    assert (found.verdict, found.proven, found.upper_bound) == ("not_checked", False, None)
    assert "profit of 40 is above the loop's bound of 32" in found.reason


def test_the_loops_own_bound_counts_where_it_is_tighter(played):
    case, outcome = played
    found = judge(case, replace(outcome, upper_bound=32), Equilibrium("time_limit", 40, True))
    assert (found.verdict, found.upper_bound, found.proven) == ("bounded", 32, True)


def test_the_loops_own_bound_stands_where_the_exact_solver_refuses(played):
    case, outcome = played
    found = judge(case, replace(outcome, upper_bound=32), "The game is too large.")
    assert (found.verdict, found.upper_bound, found.gap) == ("bounded", 32, pytest.approx(1 / 16))
    assert found.reason == "The game is too large."


def test_regret_comes_from_a_fresh_solve(played):
    case, outcome = played
    overcharged = replace(outcome.followers["site"], own_cost=3.0)
    found = judge(case, replace(outcome, followers={"site": overcharged}), Equilibrium("optimal", 30, True, 30))
    assert found.follower_regret == {"site": pytest.approx(3)}
    assert (found.verdict, found.proven) == ("not_checked", False)
    assert found.reason.startswith("Nothing is certified: solved again, site would save 3")


@pytest.mark.parametrize(
    ("gap_at", "explored", "stalls_at"),
    [
        (lambda second: 10, 0.1, 21),
        (lambda second: max(30 - second, 15), 0.1, 25),
        (lambda second: 10, 0.5, None),
        (lambda second: 0.1, 0.1, None),
        (lambda second: 10 - second / 10, 0.1, None),
        (lambda second: float("inf"), 0.1, None),
    ],
)
def test_a_stall_is_a_wide_gap_that_stands_still_in_an_open_tree(monkeypatch, gap_at, explored, stalls_at):
    now = [0]
    monkeypatch.setattr(verification, "monotonic", lambda: now[0])
    stall, stalled = Stall(30), []
    for now[0] in range(31):
        stalled += [now[0]] * stall(100, 100 + gap_at(now[0]), explored)
    assert min(stalled, default=None) == stalls_at


@pytest.mark.parametrize("time_limit", [None, 30])
def test_only_a_default_verification_stops_early_and_it_says_so(monkeypatch, time_limit):
    now = [0]

    def standing_still(case, start, seconds, scalings, watch):
        for now[0] in range(31):
            if watch(30, 40):
                break
        return Equilibrium("time_limit", 40, True, 30)

    monkeypatch.setattr(verification, "monotonic", lambda: now[0])
    monkeypatch.setattr(verification, "solve_exact", standing_still)
    result = stackgrid.run(one_step(max=9), leader_strategy="flat", time_limit=time_limit)
    assert (now[0] < 30) == result.verification.stalled == (time_limit is None)
    assert ("had stalled" in " ".join(remarks(result.summary))) == (time_limit is None)


@pytest.mark.parametrize(("bound", "handed_over_at"), [(110, 10), (101, 30)])
def test_a_wide_gap_goes_to_the_price_tree_after_a_third_of_the_time(monkeypatch, bound, handed_over_at):
    now, searched = [0], []

    def milp(case, start, seconds, scalings, watch):
        while now[0] < seconds and not watch(100, bound):
            now[0] += 1
        return Equilibrium("time_limit", bound, True, 100)

    tree = SimpleNamespace(bound=105, search=lambda *_, **__: searched.append(now[0]))
    monkeypatch.setattr("stackgrid.optim.solver.monotonic", lambda: now[0])
    monkeypatch.setattr(verification, "solve_exact", milp)
    monkeypatch.setattr(verification, "build_price_tree", lambda *_: tree)
    start = SimpleNamespace(objective=100, leader_profit=100, upper_bound=None)
    found = verification.prove(load_case(random_game("homes", 0, 5, 4)), start, Clock(30))
    assert (searched, found.bound) == ([handed_over_at], min(bound, 105))
