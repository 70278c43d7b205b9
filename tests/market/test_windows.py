"""What is said where the proof does not finish. Here it never does: the MILP is replaced by a loose bound."""

from dataclasses import replace

import numpy as np
import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.aim import Aim
from stackgrid.market import verification, windows
from stackgrid.market.exact import Equilibrium, posted_prices, solve_exact
from stackgrid.market.game import Game
from stackgrid.report.verdict import remarks, study_remarks
from stackgrid.runs.methods import solve
from stackgrid.runs.settings import Observer, Settings

GAME = random_game("microgrids", 0, 2, 4)
SURE = {"time_limit": 600, "threads": 1}


@pytest.fixture
def unfinished(monkeypatch):
    """The MILP's own answer, if any, is put in the dictionary."""
    known = {}

    def out_of_time(case, *_):
        return Equilibrium("time_limit", Aim(case).sense * 1e6, True, **known)

    monkeypatch.setattr(verification, "solve_exact", out_of_time)
    return known


def at_the_optimum(game, known):
    found = solve_exact(stackgrid.load_case(game))
    known.update(objective=found.objective, prices=found.prices, quantities=found.quantities)
    return stackgrid.run(game, method="exact", **SURE)


@pytest.mark.parametrize(
    ("game", "words"),
    [(GAME, "earns more"), (random_game("peak-shaving", 0, 2, 4), "lowers the peak")],
)
def test_an_optimum_gets_the_local_certificate(unfinished, game, words, tmp_path):
    result = at_the_optimum(game, unfinished)
    assert (result.verification.verdict, result.verification.locally_optimal_steps) == ("bounded", 2)
    assert f"no change within any 2 consecutive steps {words}" in " ".join(remarks(result.summary))
    assert "In 1 of the 1 bounded runs" in study_remarks([result.summary])[0]
    assert "any 2 consecutive steps" in (result.save(tmp_path / "run") / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("spoil", [{"status": "time_limit"}, {"objective": -1e3, "bound": -1e3}])
def test_one_window_that_is_open_or_numerically_wrong_leaves_no_certificate(unfinished, monkeypatch, spoil):
    honest = windows.solve_game

    def last_one_fails(case, model, *more, **flags):
        found, price = honest(case, model, *more, **flags), model.prices[0, -1]
        return replace(found, **spoil) if price.ub - price.lb > 1 else found

    monkeypatch.setattr(windows, "solve_game", last_one_fails)
    check = at_the_optimum(GAME, unfinished).verification
    assert (check.verdict, check.locally_optimal_steps) == ("bounded", None)


def test_prices_that_miss_a_tie_by_round_off_are_still_certified(unfinished):
    case = stackgrid.load_case(GAME)
    found = solve_exact(case)
    for error in (1e-12, -1e-8):
        outcome = Game(case).commit(
            found.prices * (1 + error * np.array([1, -1, 1, -1])), found.quantities, "converged"
        )
        exact = verification.with_windows(case, outcome, Equilibrium("time_limit", 1e6, True), 600, climb=False)
        assert exact.local.steps == 2
        assert exact.local.bound == pytest.approx(found.objective, rel=1e-4)


def test_a_window_finds_better_prices_which_the_followers_bear_out(unfinished):
    result = stackgrid.run(GAME, leader_strategy="flat", **SURE)
    check, game = result.verification, Game(result.case)
    assert (check.verdict, check.locally_optimal_steps) == ("suboptimal", None)
    better = np.array([check.better_prices["all"]["prices"]])
    assert np.isclose(better, posted_prices(result.case, result.outcome)).any()
    at_them = stackgrid.run(GAME, method="fixed", set={"leader.tariff.fixed": better[0].tolist()}, verify=False)
    assert game.leader.tariff.breach(better) is None
    assert at_them.outcome.objective == pytest.approx(check.exact_objective, rel=1e-5)


def test_polishing_climbs_to_prices_that_no_trial_in_a_window_beats(unfinished):
    result = stackgrid.run(GAME, leader_strategy="flat", polish=True, **SURE)
    check, leader, rng = result.verification, Game(result.case).leader, np.random.default_rng(0)
    assert (check.polished, check.locally_optimal_steps) == (True, 2)
    assert result.outcome.objective > check.loop_objective
    for first in [0, 1, 2] * 20:
        prices = posted_prices(result.case, result.outcome)
        prices[:, first : first + 2] = rng.uniform(leader.tariff.min, leader.tariff.max)[first : first + 2]
        assert leader.post(prices).merit <= result.outcome.objective * (1 + 1e-4)


@pytest.mark.parametrize("steps", [3, 5, 7, 24, 25, 96])
def test_every_run_of_steps_lies_within_a_window(steps):
    case = stackgrid.load_case(random_game("microgrids", 0, 1, steps))
    search = windows._Search(case, np.zeros((1, steps)), 0, 0, verification.Clock(None))
    for length, width in (each for each in windows._PASSES if each[0] < steps):
        free = search._windows(length, width)
        assert all(any(window[t : t + length].all() for window in free) for t in range(steps - length + 1))
        assert not any(window.all() for window in free)


def test_ctrl_c_in_the_windows_keeps_the_bound(unfinished, monkeypatch):
    def press(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(windows, "solve_game", press)
    check = at_the_optimum(GAME, unfinished).verification
    assert (check.verdict, check.objective_bound, check.locally_optimal_steps) == ("bounded", 1e6, None)


def test_a_flat_tariff_has_no_window_and_no_certificate(unfinished):
    game = stackgrid.load_case(GAME, {"leader.tariff.periods": [0] * 4})
    check = at_the_optimum(game, unfinished).verification
    assert (check.verdict, check.locally_optimal_steps) == ("bounded", None)


@pytest.mark.parametrize("game", [GAME, random_game("risk", 0, 1, 3), random_game("buy-and-sell", 0, 2, 3)])
def test_polishing_commits_the_exact_solvers_prices(game, tmp_path):
    loop = stackgrid.run(game, leader_strategy="flat", threads=1)
    assert (loop.verification.verdict, loop.verification.polished) == ("suboptimal", False)
    assert "Better prices" in [trace.name for trace in loop.plot("tariff").data]
    assert "--polish commits them" in " ".join(remarks(loop.summary))
    result = stackgrid.run(game, leader_strategy="flat", polish=True, threads=1, out=tmp_path / "run")
    check = stackgrid.open_run(tmp_path / "run").verification
    assert (check.verdict, check.polished, check.better_prices) == ("optimal", True, None)
    assert [check.loop_objective, result.outcome.objective] == pytest.approx(
        [loop.outcome.objective, loop.verification.exact_objective]
    )
    assert result.outcome.transcript[-1].round == result.outcome.rounds == loop.outcome.rounds + 1


def test_prices_that_the_followers_do_not_bear_out_are_not_taken(unfinished):
    unfinished.update(objective=1e5, prices=np.zeros((1, 4)))
    with pytest.warns(stackgrid.StackgridWarning, match="better prices were not taken"):
        assert not stackgrid.run(GAME, leader_strategy="flat", polish=True, **SURE).verification.polished


@pytest.mark.parametrize("clash", [{"verify": False}, {"method": "fixed"}, {"broker": "127.0.0.1:1"}])
def test_polishing_is_refused_where_it_cannot_apply(clash):
    with pytest.raises(stackgrid.InputError, match="Polishing"):
        Settings(polish=True, **clash)


@pytest.mark.parametrize("game", [GAME, random_game("network-tariff", 0, 2, 4)])
def test_an_observer_sees_the_optimum_bracketed(game):
    seen, observer, case = [], Observer(), stackgrid.load_case(game)
    observer.bracket = lambda *figures: seen.append(figures)
    optimum, sense = solve(case, Settings("exact", threads=1), observer).outcome.objective, Aim(case).sense
    assert seen
    for best, bound in seen:
        assert sense * (best - optimum) <= 1e-6 * optimum >= sense * (optimum - bound)
