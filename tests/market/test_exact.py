import json
import sys
from itertools import product

import numpy as np
import pytest

from benchmarks.games import random_game
from benchmarks.textbook import solve_textbook
from stackgrid.market import exact
from stackgrid.market.benchmarks import solve_direct
from stackgrid.market.exact import OutOfReach, solve_exact
from stackgrid.market.game import Game
from stackgrid.runs.loading import load_case

CHECKS = ["homes-1", "homes-2", *(f"microgrids-{n}" for n in (1, 2, 6, 7)), *(f"prosumers-{n}" for n in (1, 2, 7))]


@pytest.fixture(autouse=True)
def plain_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)


def assert_proves(case, profit):
    found = solve_exact(case)
    assert (found.status, found.proven) == ("optimal", True)
    assert [found.objective, found.bound] == pytest.approx([profit, profit], rel=1e-5)
    committed = Game(case).commit(found.prices, found.quantities, "optimal")
    assert committed.leader_profit == pytest.approx(profit, rel=1e-5)


def small_game(seed=1):
    return random_game("microgrids", seed, followers=2, steps=6)


@pytest.mark.parametrize(
    ("name", "profit"),
    [
        ("disco-microgrids", 556.7009),
        ("dso-hydrogen", 4259.09),
        ("aggregator-game", -290.0262),
        ("disco-microgrids-stochastic", 556.6936),
    ],
)
def test_bundled_games(name, profit):
    assert_proves(load_case(name), profit)


@pytest.mark.parametrize("name", ["disco-real-day", *(f"checks/{name}" for name in CHECKS)])
def test_reference_games(shared, name):
    expected = json.loads(shared("cases/expected.json").read_text())
    assert_proves(load_case(shared(f"cases/{name}.toml")), expected[name]["leader_profit"])


@pytest.mark.parametrize(("kind", "seed"), list(product(["microgrids", "prosumers", "homes"], [0, 1])))
def test_agrees_with_the_textbook_model(kind, seed):
    case = load_case(random_game(kind, seed, followers=2, steps=6))
    assert_proves(case, solve_textbook(case)[1])


def test_limits_that_bind_keep_a_follower_whole():
    case = load_case(small_game(), {"followers.f1.max_import": 3, "followers.f2.max_export": 0.3})
    assert_proves(case, solve_textbook(case)[1])


def test_identical_followers_equal_a_count():
    game = small_game()
    twins = {**game, "followers": {**game["followers"], "f3": game["followers"]["f2"]}}
    assert_proves(load_case(twins), solve_textbook(load_case(game, {"followers.f2.count": 2}))[1])


def test_raising_limits_that_never_bind_changes_nothing():  # PAO 86
    limits = {f"followers.{name}.max_{way}": 12e4 for name in ("f1", "f2") for way in ("import", "export")}
    raised = load_case(small_game(), {**limits, "leader.devices.market.max_import": 40e4})
    assert_proves(raised, solve_exact(load_case(small_game())).objective)


def restated(table, factor):
    """With every power and energy multiplied by `factor`, and every price divided by it."""
    prices = {"price", "cost", "curtail_cost", "min", "max"}
    amounts = ("power", "energy", "charge", "import", "export", "ramp")

    def convert(key, value):
        if isinstance(value, dict):
            return value if key == "units" else restated(value, factor)
        scale = 1 / factor if key in prices else factor if key.endswith(amounts) else None
        return (np.array(value) * scale).tolist() if scale else value

    return {key: convert(key, value) for key, value in table.items()}


@pytest.mark.parametrize("factor", [1e3, 1e6, 1e-3])
def test_other_units_give_the_same_profit(factor):  # PAO 86
    game = random_game("microgrids", 1)
    found = solve_exact(load_case(restated(game, factor)))
    assert (found.status, found.objective) == ("optimal", pytest.approx(294.65086, rel=1e-6))


def test_the_order_of_followers_changes_nothing():  # BilevelJuMP 1
    game = random_game("prosumers", 0)
    turned = {**game, "followers": dict(reversed(game["followers"].items()))}
    assert_proves(load_case(turned), solve_exact(load_case(game)).objective)


def test_exports_that_no_price_can_stop_are_named(shared):  # BilevelJuMP 82
    found = solve_exact(load_case(shared("cases/checks/prosumers-3.toml")))
    assert (found.status, found.proven) == ("infeasible", True)
    assert "max_export" in found.reason
    assert "10:00–14:00" in found.reason


def test_a_game_is_infeasible_where_only_the_prices_are_at_fault():
    changes = {"leader.tariff.min": 95, "leader.tariff.max": 99, "leader.devices.market.max_export": 0}
    found = solve_exact(load_case(small_game(), changes))
    assert found.status == "infeasible"
    assert "At no allowed prices" in found.reason
    assert "max_export" in found.reason


def test_a_follower_that_cannot_meet_its_limits_is_named():
    found = solve_exact(load_case(random_game("homes", 0, 2), {"followers.f2.devices.car.max_charge": 0.1}))
    assert found.status == "infeasible"
    assert found.reason.startswith("f2.car needs")


def test_an_on_off_device_is_refused_by_name():  # PAO 99
    with pytest.raises(OutOfReach, match=r"f2\.dg has on/off.*set commitment = false"):
        solve_exact(load_case(small_game(), {"followers.f2.devices.dg.commitment": True}))


def test_a_game_too_large_is_declined(monkeypatch):
    monkeypatch.setattr(exact, "MOST_DEVICE_STEPS", 10)
    with pytest.raises(OutOfReach, match="device steps"):
        solve_exact(load_case(small_game()))


def test_a_poor_start_does_not_hide_the_optimum():
    case = load_case(small_game())
    game = Game(case)
    start = game.commit(game.leader.tariff.spread(5.0), None, "converged")
    best = solve_exact(case).objective
    assert start.leader_profit < best - 1
    assert solve_exact(case, start).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seconds", [0, 0.3, 2])
def test_the_bound_at_a_time_limit_is_valid(seconds):
    found = solve_exact(load_case("dc-microgrid"), time_limit=seconds)
    assert found.proven == (found.bound is not None)
    assert found.bound is None or found.bound >= 69.5719
    assert found.objective is None or found.objective <= 69.5720


def test_direct_control_finds_the_global_optimum():
    """One car takes 2 kWh in either hour. The second hour earns more, but only once the price has moved there too."""
    car = {"type": "battery", "max_energy": 2, "initial_energy": 0, "final_energy": 2, "max_charge": 2}
    market = {"type": "grid", "price": [1, 2]}
    game = {
        "horizon": {"steps": 2},
        "leader": {"role": "dso", "tariff": {"min": 1, "max": [5, 7], "mean": 4}, "devices": {"market": market}},
        "followers": {"home": {"role": "consumer", "devices": {"car": car}}},
    }
    outcome = solve_direct(load_case(game))
    assert (outcome.status, outcome.leader_profit) == ("optimal", pytest.approx(10))
    home = outcome.followers["home"]
    assert [*home.prices, *home.exchange, home.bill - outcome.supply_cost] == pytest.approx([1, 7, 0, 2, 10])
    assert solve_exact(load_case(game)).objective == pytest.approx(6)
