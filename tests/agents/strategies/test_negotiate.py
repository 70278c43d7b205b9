"""The default strategy against known optima, and what must hold of any game."""

import json
import statistics
from functools import cache, partial

import numpy as np
import pytest

import stackgrid
from benchmarks.games import KINDS, random_game
from stackgrid.agents.follower_model import Planner
from stackgrid.agents.messages import Answer, Offer
from stackgrid.agents.strategies import negotiate as strategy
from stackgrid.agents.strategies.negotiate import columns
from stackgrid.market.benchmarks import solve_central
from stackgrid.market.exact import solve_exact
from stackgrid.market.game import Game, play

SMALL = [(kind, seed) for kind in KINDS for seed in range(4)]


def negotiate(case, seed=0, **parameters):
    overrides = {"leader.strategy": {"name": "negotiate", **parameters}}
    return play(Game(stackgrid.load_case(case, overrides), seed))


@cache
def small(kind, seed):
    case = stackgrid.load_case(random_game(kind, seed, followers=2, steps=8 if kind != "homes" else 12))
    return case, play(Game(case)), solve_exact(case)


def shortfall(profit, optimum):
    return (optimum - profit) / abs(optimum)


def one_step(**tariff):
    """The follower buys 10 kW up to a price of 5, and then only the 4 kW that its generator cannot make."""
    devices = {"demand": {"type": "load", "power": 10}, "dg": {"type": "generator", "max_power": 6, "cost": 5}}
    return {
        "horizon": {"steps": 1},
        "leader": {"tariff": {"min": 0, **tariff}, "devices": {"market": {"type": "grid", "price": 2}}},
        "followers": {"site": {"devices": devices}},
    }


@pytest.mark.parametrize(("cap", "price", "bought", "profit"), [(9, 5, 10, 30), (10, 10, 4, 32)])
def test_a_game_solved_on_paper(cap, price, bought, profit):
    outcome = negotiate(one_step(max=cap))
    site = outcome.followers["site"]
    assert outcome.status == "converged"
    assert (site.prices[0], site.exchange[0], outcome.leader_profit) == pytest.approx((price, bought, profit))


@pytest.mark.parametrize(
    ("name", "optimum", "allowed"),
    [("disco-microgrids", 556.7009, 1e-4), ("dso-hydrogen", 4259.09, 1e-4), ("aggregator-game", -290.0262, 1e-3)],
)
def test_the_bundled_games(name, optimum, allowed):
    outcome = negotiate(name)
    assert outcome.status == "converged"
    assert -1e-6 <= shortfall(outcome.leader_profit, optimum) <= allowed
    assert outcome.upper_bound >= optimum


@pytest.mark.parametrize(("name", "least"), [("disco-microgrids-stochastic", 556.6), ("dc-microgrid", 69.55)])
def test_the_first_descent_on_the_large_games(name, least):
    assert negotiate(name, search=False).leader_profit >= least


def test_the_checks(shared):
    expected = json.loads(shared("cases/expected.json").read_text())
    optima = {name: row["leader_profit"] for name, row in expected.items() if "checks/" in name and "status" not in row}
    short = [shortfall(negotiate(shared(f"cases/{name}.toml")).leader_profit, best) for name, best in optima.items()]
    assert len(short) == 9
    assert statistics.median(short) <= 1e-4
    assert -1e-5 <= min(short) <= max(short) <= 0.015


def test_random_games_end_near_their_optimum():
    short = [shortfall(loop.leader_profit, exact.objective) for _, loop, exact in (small(*game) for game in SMALL)]
    assert statistics.median(short) <= 1e-4
    assert max(short) <= 0.015


@pytest.mark.parametrize(("kind", "seed"), SMALL)
def test_what_holds_of_any_game(kind, seed):
    case, loop, exact = small(kind, seed)
    size = 1e-6 * abs(exact.objective)
    assert loop.leader_profit - size <= exact.objective <= loop.upper_bound + size

    def total_cost(outcome):
        return outcome.supply_cost + sum(follower.own_cost for follower in outcome.followers.values())

    assert total_cost(solve_central(case)) <= total_cost(loop) + size

    supplied = sum(device["injection"] for device in loop.dispatch.values())
    assert supplied == pytest.approx(sum(follower.exchange for follower in loop.followers.values()), abs=1e-6)
    tariff = case.leader.tariff
    for name, follower in loop.followers.items():
        assert sum(d["injection"] for d in follower.dispatch.values()) == pytest.approx(-follower.exchange, abs=1e-6)
        best = Planner(case, name).best(follower.prices)
        assert follower.cost == pytest.approx(best.cost(follower.prices), rel=1e-6)
        assert (tariff.min <= follower.prices).all() and (follower.prices <= tariff.max).all()
        assert tariff.mean is None or follower.prices.mean() == pytest.approx(tariff.mean.mean(), rel=1e-7)


def test_the_search_finds_what_one_descent_misses():
    game = random_game("microgrids", 7)
    optimum = solve_exact(stackgrid.load_case(game)).objective
    assert shortfall(negotiate(game, search=False).leader_profit, optimum) > 0.01
    assert negotiate(game, restarts=0).leader_profit == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("game", "optimum"),
    [
        pytest.param(("prosumers", 19, 3, 12), 74.53818, id="one step down to a narrow threshold"),
        pytest.param(("prosumers", 17, 5, 12), 131.94609, id="a peak down, with a tied price dragged along"),
        pytest.param(("microgrids", 17, 2, 12), 656.28078, id="a shift between neighbouring steps"),
    ],
)
def test_the_moves_reach_the_optimum_without_a_restart(game, optimum, monkeypatch):
    """Each game needs its move where followers break their ties as HiGHS does."""
    monkeypatch.setattr("stackgrid.optim.tableau._MOST_ENTRIES", -1)
    assert shortfall(negotiate(random_game(*game), search=False).leader_profit, optimum) > 1e-3
    assert negotiate(random_game(*game), restarts=0).leader_profit == pytest.approx(optimum, rel=1e-6)


def test_a_restart_finds_what_no_move_does():
    game, optimum = random_game("homes", 16, 2, 8), 0.8604781
    assert shortfall(negotiate(game, restarts=0).leader_profit, optimum) > 0.05
    assert negotiate(game).leader_profit == pytest.approx(optimum, rel=1e-6)


def test_summed_answers_still_commit_each_follower():
    game = random_game("homes", 0, followers=6)
    apart, summed = negotiate(game, search=False), negotiate(game, search=False, groups=2)
    assert all(message.accepted for message in list(summed.transcript)[-6:])
    assert summed.leader_profit == pytest.approx(apart.leader_profit, rel=0.01)


def test_summing_costs_few_rounds():
    game = random_game("homes", 0, followers=30)
    assert negotiate(game, groups=2).rounds < 1.3 * negotiate(game).rounds


def test_a_ledger_that_forgets_old_rounds_ends_at_the_same_profit(monkeypatch):
    game = random_game("homes", 0, followers=6)
    remembered = negotiate(game, search=False)
    monkeypatch.setattr(columns, "_MOST_ANSWERS", 0)
    monkeypatch.setattr(strategy, "ColumnPool", partial(columns.ColumnPool, fewest_rounds=4))
    forgotten = negotiate(game, search=False)
    assert forgotten.rounds > remembered.rounds
    assert forgotten.leader_profit == pytest.approx(remembered.leader_profit, rel=1e-3)
    assert all(message.accepted for message in list(forgotten.transcript)[-6:])


def test_groups_of_unequal_size_and_count_add_up():
    once = one_step(max=9)
    followers = {name: once["followers"]["site"] | {"count": count} for count, name in enumerate("abcde", start=1)}
    assert negotiate(once | {"followers": followers}, groups=2).leader_profit == pytest.approx(15 * 30)


def test_count_is_that_many_identical_followers():
    once = one_step(max=9)
    listed = once | {"followers": dict.fromkeys("abc", once["followers"]["site"])}
    counted = stackgrid.load_case(once, {"followers.site.count": 3})
    assert negotiate(counted).leader_profit == pytest.approx(90) == negotiate(listed).leader_profit


def test_the_figures_are_those_of_the_commit():
    outcome = negotiate("dso-hydrogen", search=False)
    last = [message for message in outcome.transcript if message.round == outcome.rounds]
    assert {message.kind for message in last if isinstance(message, Offer)} == {"commit"}
    answers = {message.sender: message.exchange for message in last if isinstance(message, Answer)}
    assert answers.keys() == outcome.followers.keys()
    assert all(np.array_equal(answers[name], follower.exchange) for name, follower in outcome.followers.items())


def test_a_loop_that_is_cut_short_says_so():
    assert negotiate("dso-hydrogen", max_rounds=10).status == "round_limit"


def test_a_follower_with_an_on_off_device_gets_prices_that_can_be_served():
    switched = {"followers.f1.devices.dg": {"commitment": True, "min_power": 1}}
    game = stackgrid.load_case(random_game("microgrids", 1, 2, 6), switched)
    outcome = negotiate(game, search=False)
    assert outcome.feasible and outcome.upper_bound is None
    assert outcome.leader_profit > 0


def test_a_leader_that_cannot_keep_its_own_limits_is_named():
    battery = {"type": "battery", "max_energy": 9, "initial_energy": 0, "final_energy": 9, "max_charge": 1}
    outcome = negotiate(stackgrid.load_case(one_step(max=9), {"leader.devices.store": battery}))
    assert outcome.status == "infeasible"
    assert "store" in outcome.reason


def test_binaries_that_round_freely_only_at_some_tied_schedules_are_fixed_in_the_end():
    hydrogen = {
        "type": "hydrogen",
        "heating_value": 40,
        "electrolyser": {"max_power": 20, "efficiency": 0.5},
        "fuel_cell": {"min_power": 2, "max_power": 20, "efficiency": 0.5, "commitment": True},
        "tank": {"max_mass": 5, "initial_mass": 2, "final_mass": 2},
    }
    battery = {"max_energy": 40, "initial_energy": 30, "max_charge": 20, "max_discharge": 20, "cost": 0.01}
    leader = {
        "grid": {"type": "grid", "price": [0.23, 0.07, 0.25, 0.12, 0.09, 0.06], "max_import": 18},
        "load": {"type": "load", "power": [5.99, 5.7, 6.81, 6.49, 4.1, 5.54], "power_factor": 0.9, "bus": 2},
        "bat": {"type": "battery", **battery},
        "h2": hydrogen,
        "pv": {"type": "renewable", "power": [4.33, 7.63, 8.53, 9.71, 4.84, 7.4], "bus": 3},
    }
    building = {"outdoor_temperature": 33, "inertia": 0.5, "cop": 3, "conductance": 1, "max_power": 9}
    comfort = {"min_temperature": 22, "max_temperature": 26, "initial_temperature": 25}
    home = {
        "load": {"type": "load", "power": [1.43, 2.44, 2.27, 1.56, 0.75, 1.64], "power_factor": 0.9},
        "pv": {"type": "renewable", "power": [0.84, 0.08, 1.44, 3.25, 2.79, 3.33]},
        "ac": {"type": "air_conditioner", **building, **comfort},
    }
    lines = {"a": {"from": 1, "to": 2, "resistance": 0.05}, "b": {"from": 2, "to": 3, "resistance": 0.05}}
    game = {
        "horizon": {"steps": 6},
        "leader": {"devices": leader, "tariff": {"min": 0.05, "max": 0.45, "mean": 0.25}},
        "followers": {"home": {"max_export": 3, "devices": home}},
        "network": {"type": "ac", "voltage": 400, "slack": 1, "lines": lines},
    }
    assert negotiate(game).leader_profit == pytest.approx(4.69543, rel=1e-5)
