"""The exact solver and verification on richer tariffs, aims and costs."""

import json
import sys
from copy import deepcopy

import pytest

import stackgrid
from benchmarks.games import FEATURE_KINDS, random_game
from stackgrid.bilevel import price_boxes
from stackgrid.bilevel.search import NOTHING
from stackgrid.market import exact
from stackgrid.market.exact import solve_exact
from stackgrid.market.price_branching import PriceTree
from stackgrid.market.price_relaxation import BoundNotApplicable
from stackgrid.market.verification import judge
from stackgrid.optim.solver import Clock
from tests.market.mixes import check_exact, load_game, mixed_game

pytestmark = pytest.mark.filterwarnings("ignore:.*has no max_discharge")


@pytest.fixture(autouse=True)
def plain_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)


@pytest.mark.parametrize("name", FEATURE_KINDS)
def test_reference_games(shared, name):
    optimum = json.loads(shared("cases/expected.json").read_text())[f"games/{name}"]["objective"]
    summary = stackgrid.run(shared(f"cases/games/{name}.toml"), method="exact").summary
    check = summary["verification"]
    assert (check["verdict"], check["proven"]) == ("optimal", True)
    figures = [summary["objective"]["value"], check["exact_objective"], check["objective_bound"]]
    assert figures == pytest.approx([optimum] * 3, rel=2e-6)
    plain = name not in ("cost-recovery", "network-tariff", "peak-shaving", "risk")
    assert [check["exact_profit"], check["upper_bound"]] == (figures[1:] if plain else [None, None])


def with_sell(game):
    tariff = game["leader"]["tariff"]
    tariff["sell"] = dict(tariff)


def with_labels(game):
    game["leader"]["tariff"]["periods"] = [f"step {t}" for t in range(game["horizon"]["steps"])]


def with_no_quadratic_cost(game):
    for owner in (game["leader"], *game["followers"].values()):
        for name in owner["devices"].keys() & {"market", "demand", "battery"}:
            owner["devices"][name]["quadratic_cost"] = 0


@pytest.mark.parametrize("seed", range(2))
def test_terms_that_change_nothing_keep_the_profit(seed):
    game = random_game("prosumers", seed, followers=2, steps=4)
    game["leader"]["tariff"]["mean"] = 0.15  # equal means, and no selling price above the buying one, make them equal
    profit = solve_exact(load_game(game)).objective
    for change in (with_sell, with_labels, with_no_quadratic_cost):
        change(changed := deepcopy(game))
        assert solve_exact(load_game(changed)).objective == pytest.approx(profit, rel=1e-6), change.__name__
    case = load_game(game)
    assert solve_exact(case.over([(1.0, case)])).objective == pytest.approx(profit, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_no_allowed_prices_beat_the_optimum_of_a_mixed_game(seed):
    check_exact(load_game(mixed_game(seed)), points=16)


@pytest.mark.parametrize("kind", ["network-tariff", "time-of-use"])
def test_boxes_of_prices_alone_find_the_optimum_of_the_milp(monkeypatch, kind):
    game = random_game(kind, 0, followers=2, steps=4)
    game["leader"]["devices"]["unit"] = {"type": "generator", "max_power": 9, "min_power": 6, "cost": 0.15}
    game["leader"]["devices"]["unit"]["commitment"] = True
    monkeypatch.setattr(price_boxes, "_FIRST_BOXES", 10**6)
    monkeypatch.setattr("stackgrid.bilevel.find_incumbent", lambda *_: (NOTHING, -1e9))
    in_boxes = check_exact(load_game(game), points=8)
    monkeypatch.setattr(exact, "FEW_PRICES", 0)
    assert in_boxes.objective == pytest.approx(solve_exact(load_game(game)).objective, rel=2e-6)


def shop(leader=(), load=(), **follower):
    """It buys 10 at a price up to 4, and 5 above that. The leader pays 1, and posts a price from 2 to 6."""
    demand = {"type": "load", "power": 10, "curtail_share": 0.5, "curtail_cost": 4, **dict(load)}
    market = {"type": "grid", "price": 1}
    return {
        "horizon": {"steps": 1},
        "leader": {"tariff": {"min": 2, "max": 6}, "devices": {"market": market}, **dict(leader)},
        "followers": {"shop": {"devices": {"demand": demand}, **follower}},
    }


UTILITY = {"curtail_share": 1, "curtail_cost": 0, "quadratic_cost": 0.4}  # it buys 10 − p/0.8, and pays 10·p − p²/1.6


@pytest.mark.parametrize(
    ("game", "optimum"),
    [
        (shop(), 30),
        (shop(max_cost=35), 25),
        (shop({"objective": "total_cost"}), 10),
        (shop({"objective": "peak"}), 5),
        (shop({"objective": "peak", "min_profit": 27}), 9),
        (shop(load=UTILITY), 15.3125),
        (shop(load=UTILITY, max_cost=24.375), 12.5),
        (shop({"objective": "total_cost", "min_profit": 12.5}, UTILITY), 11.875),
        (shop({"objective": "peak", "min_profit": 15}, UTILITY), 3.75),
        (shop({"objective": "peak"}, UTILITY, max_cost=30), 5),
    ],
)
def test_aims_and_limits_bind(game, optimum):
    assert check_exact(load_game(game), points=4).objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("method", ["exact", "iterative"])
@pytest.mark.parametrize(
    ("game", "words"),
    [
        (shop({"min_profit": 32}), "can earn at allowed prices is 30 USD, which is 2 short"),
        (shop({"min_profit": 26}, max_cost=35), "that keep every max_cost is 25 USD, which is 1 short"),
        (shop({"min_profit": 1}, max_cost=17), "shop pays 20 USD, which is 3 more than followers.shop.max_cost"),
    ],
)
def test_a_limit_out_of_reach_says_how_near_it_comes(method, game, words):
    summary = stackgrid.run(game, method=method).summary
    assert summary["status"] == "infeasible"
    assert words in summary["reason"]


def test_a_minimised_aim_is_judged_against_its_lower_bound():
    result = stackgrid.run(shop({"objective": "peak", "tariff": {"min": 2, "max": 6, "fixed": 3}}), method="fixed")
    check = result.verification
    assert (check.verdict, check.exact_profit, check.upper_bound) == ("suboptimal", None, None)
    assert [check.exact_objective, check.objective_bound, check.gap] == pytest.approx([5, 5, 1])
    contradicted = judge(result.case, result.outcome, exact.Equilibrium("time_limit", 11, True))
    assert "the peak of 10 is below the exact solver's bound of 11" in contradicted.reason


@pytest.mark.parametrize(
    ("game", "words"),
    [
        (shop({"objective": "total_cost"}), "aim"),
        (shop(load=UTILITY), "shop has a quadratic cost"),
        (shop({"devices": {"market": {"type": "grid", "price": 1, "quadratic_cost": 1}}}), "leader has a quadratic"),
        (shop({"tariff": {"min": 2, "max": 6, "fee": {"max": 1}}}), "more than one price"),
    ],
)
def test_the_bound_for_many_followers_declines_what_it_does_not_cover(game, words):
    with pytest.raises(BoundNotApplicable, match=words):
        PriceTree(load_game(game), Clock(None))
