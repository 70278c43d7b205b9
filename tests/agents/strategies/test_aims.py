"""The loop under each aim, limit, cost and product, on games whose answers can be worked out by hand."""

import numpy as np
import pytest
from pytest import approx

import stackgrid
from benchmarks.games import feature_game
from stackgrid.market.game import Game, play
from tests.agents.strategies.games import OPTIMUM, game, leader

BASELINES = ["flat", "time-of-use", "cost-plus", "best-response", "differential-evolution"]
SMOOTH = {
    "demand": {"type": "load", "power": 10},
    "unit": {"type": "generator", "max_power": 10, "cost": 0, "quadratic_cost": 2},
}
"""At a price of p it buys 10 − p/4."""


def load(tables, strategy=None, **keys):
    quick = {"name": "negotiate", "restarts": 5}
    overrides = {key if "." in key else f"leader.{key}": value for key, value in keys.items()}
    return stackgrid.load_case(tables, {"leader.strategy": strategy or quick, **overrides})


def loop(tables, strategy=None, **keys):
    return play(Game(load(tables, strategy, **keys)))


@pytest.mark.parametrize(("min_profit", "total_cost"), [(None, 225), (OPTIMUM, 225), (96, None)])
def test_total_cost(min_profit, total_cost):
    outcome = loop(game(), objective="total_cost", min_profit=min_profit)
    assert outcome.objective == (total_cost and approx(total_cost))
    assert total_cost is None or 224.9 <= outcome.upper_bound <= 225 + 1e-9


def test_cost_recovery_raises_the_total_cost():
    """Only at the cap, where the generator runs for 25 though the market asks 22, does a step earn more than 12."""
    outcome = loop(game(wholesale=[22]), objective="total_cost", min_profit=15)
    assert (outcome.objective, outcome.upper_bound) == approx((22 + 3 * 25, 4 * 22), rel=1e-4)
    assert outcome.leader_profit >= 15 - 1e-6


def test_the_peak_is_as_low_as_the_limits_allow():
    """The shop pays 100 at a price of 25, where each kW that it buys earns 15."""
    assert loop(game(wholesale=[10]), objective="peak").objective == approx(1)
    outcome = loop(game(wholesale=[10], max_cost=100), objective="peak", min_profit=30)
    assert (outcome.objective, outcome.leader_profit, outcome.upper_bound) == (approx(2), approx(30), None)
    assert min(row.best_objective or 9 for row in outcome.history) == approx(2)


def test_max_cost_binds_for_each_member():
    outcome = loop(game(wholesale=[10], max_cost=80, count=3))
    assert (outcome.followers["shop"].cost, outcome.leader_profit) == approx((80, 3 * 40))
    assert outcome.upper_bound >= 3 * 60


def test_limits_out_of_reach_say_how_near_the_loop_came():
    outcome = loop(game(), min_profit=100)
    assert outcome.status == "infeasible"
    assert "found no prices" in outcome.reason and "10 short of min_profit" in outcome.reason


@pytest.mark.parametrize(("weight", "price", "value"), [(0, 25, 32), (0.8, 40, 0.2 * 23 + 0.8 * 16)])
def test_cvar(weight, price, value):
    """Wholesale is 10 or 24. A price of 25 earns 60 or 4, and the cap 30 or 16."""
    series = {"price": {"history": [[10], [24]], "keys": {"leader.devices.market.price": 1}}}
    tables = game(wholesale=[17]) | {"uncertainty": {"plan": "stochastic", "series": series}}
    summary = stackgrid.run(load(tables, risk={"level": 0.5, "weight": weight}), verify=False).summary
    assert (summary["followers"]["shop"]["prices"][0], summary["objective"]["value"]) == approx((price, value))


@pytest.mark.parametrize(
    ("keys", "price"),
    [
        ({}, 25),
        ({"leader.devices.market.quadratic_cost": 4}, 32.5),
        ({"leader.devices.market.max_import": 2}, 32),
        ({"objective": "total_cost", "min_profit": 50}, 20),
        ({"followers.shop.max_cost": 150}, 20),
    ],
)
def test_a_quadratic_follower(keys, price):
    outcome = loop(game(SMOOTH, wholesale=[10]), {"name": "negotiate", "search": False}, **keys)
    shop = outcome.followers["shop"]
    assert outcome.status == "converged"
    assert shop.prices[0] == approx(price, rel=2e-3)
    assert shop.exchange[0] == approx(10 - shop.prices[0] / 4)


def test_a_quadratic_leader_splits_a_tie():
    """At 25 the leader's marginal cost, 10 + 2·2.5·x, asks for 3 kW."""
    for strategy in (None, {"name": "flat", "price": 25}):
        tables = game(wholesale=[10], tariff={"min": 0, "max": 25})
        outcome = loop(tables, strategy, **{"leader.devices.market.quadratic_cost": 2.5})
        assert outcome.leader_profit == approx(75 - 30 - 22.5, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "bought"), [({}, 4), ({"objective": "peak"}, 1), ({"objective": "peak", "min_profit": 45}, 3)]
)
def test_ties_at_the_commitment_serve_the_aim(keys, bought):
    outcome = loop(game(wholesale=[10]), {"name": "flat", "price": 25}, **keys)
    assert outcome.followers["shop"].exchange == approx([bought])


@pytest.mark.parametrize("name", ["negotiate", *BASELINES])
def test_every_strategy_sets_the_charges(name):
    tariff = {"min": 30, "max": 30, "demand_charge": {"max": 6}, "fee": {"max": 8}}
    outcome = loop(game({"demand": {"type": "load", "power": 4}}, tariff=tariff), {"name": name})
    assert outcome.leader_profit == approx(120 + 4 * 6 + 8, rel=2e-3)


def test_a_baseline_takes_the_highest_fee_that_max_cost_allows():
    tariff = {"min": 20, "max": 20, "fee": {"max": 50}}
    outcome = loop(game(tariff=tariff, max_cost=247, count=2), {"name": "flat"})
    assert outcome.followers["shop"].other_prices["fee"] == approx([7])


def test_a_users_strategy_and_the_environment_set_every_price():
    tables = game(tariff={"min": 0, "max": 40, "sell": {"min": 0, "max": 10}, "fee": {"max": 8}})

    def mine(self, market):
        posted = market.post(market.tariff.row(20, sell=[1, 2, 3], fee=2))
        assert market.tariff.products.split(posted.prices)["fee"].tolist() == [[2]]

    shop = loop(tables, leader(mine)()).followers["shop"]
    assert (shop.other_prices["sell"].tolist(), shop.bill) == ([1, 2, 3], approx(242))
    pytest.importorskip("gymnasium")
    env = stackgrid.make_env(tables)
    env.reset()
    observation, reward, *_, info = env.step([0, 0, 0, -1, 0, 1, 1])
    assert info["prices"].tolist() == [[20, 20, 20, 0, 5, 10, 8]]
    assert reward == approx(8) and np.abs(observation).max() == 1


@pytest.mark.parametrize("kind", ["cost-recovery", "peak-shaving", "time-of-use", "heat"])
def test_the_commit_of_a_synthetic_game_is_accepted(kind):
    case = feature_game(kind, 0)
    case.leader.strategy.search = False
    outcome = play(Game(case))
    assert outcome.status == "converged"
    assert all(answer.accepted for answer in list(outcome.transcript)[-len(case.followers) :])
