"""No cut and no narrowing may lose the optimum, which the plain KKT model gives."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.games import feature_game, random_game
from stackgrid.bilevel import price_boxes
from stackgrid.bilevel.kkt import single_level
from stackgrid.bilevel.multiplier_bounds import derive_bounds
from stackgrid.bilevel.search import Descents, branch_and_bound, relaxation, sides_of, solve_exactly
from stackgrid.bilevel.slack_bounds import list_limits
from stackgrid.bilevel.tightening import Tightening, product_relaxation, with_ordering_cuts
from stackgrid.market.exact import solve_exact
from stackgrid.market.game import Game, play
from stackgrid.optim.backends import Backend, using
from stackgrid.optim.branching import RootSolver
from stackgrid.optim.program import SolverError
from stackgrid.optim.solver import Clock, Solver
from stackgrid.runs.loading import load_case
from tests.bilevel.test_bounds import reduced
from tests.market.mixes import load_game

GAMES = [("microgrids", 1, 3, 5), ("microgrids", 2, 3, 4), ("prosumers", 3, 3, 4), ("homes", 4, 2, 4)]
GAMES += [(kind, 5, 2, 4) for kind in ("buy-and-sell", "heat", "network-tariff")]


def plain_and_cut(tables):
    problem = reduced(load_game(tables))
    limits = list_limits(problem)
    bounds = derive_bounds(problem, limits, Clock(None))
    plain = single_level(problem, limits, bounds)
    return problem, plain, with_ordering_cuts(problem, limits, bounds, plain)


def cheap_day(seed):
    """Generators of unlike shapes, all dearer than the market, whose exports the leader cannot take."""
    tables, rng = random_game("microgrids", seed, 3, 5), np.random.default_rng(seed)
    tables["leader"]["devices"]["market"] |= {"price": rng.uniform(-20, 10, 5).tolist(), "max_export": 0}
    for follower in tables["followers"].values():
        follower["devices"]["dg"] |= {"ramp": rng.uniform(0.1, 0.5), "initial_power": rng.uniform(0, 1)}
    return tables


def worse_answer(plain, optimum):
    least = optimum.objective + 0.02 * abs(optimum.objective) - plain.program.offset
    worse = plain.program.with_rows(plain.program.cost[None], least, np.inf)
    known = branch_and_bound(replace(plain, program=worse), Clock(None))
    assert optimum.objective < known.objective < np.inf
    return known


@pytest.mark.parametrize("tables", [*(random_game(*game) for game in GAMES), cheap_day(6)], ids=lambda t: t["name"])
def test_cuts_and_narrowing_keep_the_optimum(tables):
    problem, plain, cut = plain_and_cut(tables)
    optimum = branch_and_bound(plain, Clock(None))
    assert optimum.status == "optimal"
    assert cut.program.breach(optimum.values) is None
    most = optimum.objective + 1e-5 * max(abs(optimum.objective), 1)
    assert Solver(product_relaxation(problem, cut, cut.program.relaxed(), 10**6)).solve().bound <= most
    state = Tightening(problem, cut, optimum, -np.inf, lambda *_: False)
    state.narrow(Clock(None))
    assert state.floor <= most
    assert branch_and_bound(state.model, Clock(None)).objective == pytest.approx(optimum.objective, rel=1e-5, abs=1e-5)


def test_narrowing_against_a_worse_answer_keeps_the_optimum():
    problem, plain, cut = plain_and_cut(cheap_day(7))
    optimum = branch_and_bound(plain, Clock(None))
    state = Tightening(problem, cut, worse_answer(plain, optimum), -np.inf, lambda *_: False)
    narrowed = state._narrowed(cut.program.relaxed(), Clock(None)).leader
    assert (narrowed.upper < problem.leader.upper).any()
    assert narrowed.breach(optimum.values[: len(narrowed.cost)]) is None
    state.narrow(Clock(None))
    found = branch_and_bound(state.model, Clock(None), state.best, state.floor)
    assert (found.objective, found.bound) == pytest.approx((optimum.objective,) * 2, rel=1e-5)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("game", [("microgrids", 12, 3, 8), ("homes", 10, 2, 8)], ids=str)
def test_the_best_first_search_alone_proves_the_optimum_from_a_worse_answer(monkeypatch, game, threads):
    problem, plain, cut = plain_and_cut(random_game(*game))
    optimum, bounds = branch_and_bound(plain, Clock(None)), []
    monkeypatch.setattr(Descents, "improve", lambda _, best, *__: best)
    state = Tightening(problem, cut, worse_answer(plain, optimum), -np.inf, lambda _, bound: bounds.append(bound))
    with using(Backend("highs", threads)):
        state.branch_and_cut(Clock(None))
    assert (state.best.objective, state.floor) == pytest.approx((optimum.objective,) * 2, rel=2e-6)
    assert len(set(bounds)) > 10
    assert max(bounds) <= optimum.objective + 1e-6 * abs(optimum.objective)


def test_cuts_that_lose_the_best_answer_are_dropped(monkeypatch):
    (problem, plain, model), cut = plain_and_cut(random_game("homes", 10, 2, 8)), RootSolver.cut
    optimum = branch_and_bound(plain, Clock(None))
    state = Tightening(problem, model, known := worse_answer(plain, optimum), -np.inf, lambda *_: False)

    def garbled(*arguments):
        root, program = cut(*arguments)
        least = root.bound + abs(root.bound) / 2 - program.offset
        return replace(root, values=np.empty(0)), program.with_rows(program.cost[None], least, np.inf)

    monkeypatch.setattr(RootSolver, "cut", garbled)
    state.branch_and_cut(Clock(None))
    assert -np.inf < state.floor <= optimum.objective
    assert state.best is known


def test_ordering_cuts_hold_at_any_answer_and_raise_the_bound():
    _, plain, cut = plain_and_cut(cheap_day(8))
    assert Solver(relaxation(cut)).solve().bound > Solver(relaxation(plain)).solve().bound + 1e-3
    rng, width = np.random.default_rng(0), len(plain.program.cost)
    for _ in range(3):
        program = plain.program.with_objective(np.where(np.isfinite(plain.program.upper), rng.normal(size=width), 0))
        other = replace(plain, program=program)
        values = branch_and_bound(other, Clock(None), most_nodes=1).values
        assert cut.program.breach(solve_exactly(other, sides_of(other, values), values).values) is None


@pytest.mark.parametrize("kind", ["cost-recovery", "network-tariff"])
def test_games_whose_boxes_left_highs_without_a_verdict(kind):
    case = feature_game(kind, 7003)
    found = solve_exact(case, play(Game(case)))
    assert (found.status, found.objective) == ("optimal", pytest.approx(90.32657, rel=1e-6))


def test_a_box_whose_lp_has_no_verdict_goes_to_the_milp(monkeypatch):
    case = feature_game("cost-recovery", 7001)
    assert solve_exact(case).objective == pytest.approx(99.8330, rel=1e-5)

    def fail(*_):
        raise SolverError("no verdict")

    monkeypatch.setattr(price_boxes.BoxTree, "_bound", fail)
    small = load_case(random_game("time-of-use", 1, 2, 4))
    without_planes = solve_exact(small)
    monkeypatch.undo()
    assert (without_planes.status, without_planes.objective) == ("optimal", pytest.approx(solve_exact(small).objective))
