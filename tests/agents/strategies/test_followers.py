import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import stackgrid
from tests.agents.strategies.games import answer, game

DEMAND = {"type": "load", "power": 4, "curtail_share": 0.5, "curtail_cost": 15}
CHARGER = {"type": "battery", "max_energy": 9, "initial_energy": 0, "final_energy": 3, "max_charge": 2}
SWITCHED = {"type": "generator", "min_power": 2, "max_power": 3, "cost": 25, "commitment": True, "startup_cost": 4}


def test_an_inflexible_home_charges_on_arrival_and_holds_its_temperature():
    car = CHARGER | {"type": "ev", "arrival": 22, "departure": 7, "final_energy": 5, "max_discharge": 2}
    cooling = {"type": "air_conditioner", "outdoor_temperature": [30] * 23 + [20], "inertia": 0.9, "cop": 2}
    cooling |= {"conductance": 0.2, "max_power": 3, "min_temperature": 20, "max_temperature": 28}
    store = CHARGER | {"initial_energy": 5, "final_energy": None, "max_discharge": 2}
    devices = {"car": car, "cooling": cooling | {"initial_temperature": 25}, "demand": DEMAND, "store": store}
    plan = answer(devices, [1] * 12 + [90] * 12, strategy="inflexible").dispatch
    assert plan["car"]["charge"][[22, 23, 0, 1]] == approx([2, 2, 1, 0])
    assert plan["cooling"]["temperature"] == approx([25] * 23 + [24.5])
    assert plan["demand"]["cut"] == approx(0)
    assert plan["store"]["injection"] == approx(0)


def test_an_inflexible_follower_runs_its_unit_before_it_cuts():
    plan = answer(
        {"demand": DEMAND | {"power": [1, 4, 7]}, "unit": SWITCHED}, [99] * 3, strategy="inflexible", max_import=3
    )
    assert plan.dispatch["unit"]["injection"] == approx([0, 2, 3])
    assert plan.dispatch["demand"]["cut"] == approx([0, 0, 1])


def test_the_exact_solver_takes_inflexible_followers():
    summary = stackgrid.run(game(strategy="inflexible"), method="exact").summary
    assert summary["leader_profit"] == approx(4 * (120 - 60))


@pytest.mark.parametrize("strategy", ["inflexible", "margin", "threshold"])
def test_a_follower_without_any_plan_is_still_explained(strategy):
    summary = stackgrid.run(game({"car": CHARGER | {"final_energy": 9}}, strategy=strategy)).summary
    assert summary["status"] == "infeasible"
    assert "shop.car needs 9 kWh" in summary["reason"]


@pytest.mark.parametrize(
    ("threshold", "exchange"), [({"price": 50}, [6, 5, 4]), ({"price": 35}, [2, 6, 5]), ({}, [2, 5, 6])]
)
def test_threshold_gives_way_only_in_dear_steps(threshold, exchange):
    prices = [40, 20, 30] if threshold else [40, 25, 20]
    plan = answer(
        {"demand": DEMAND | {"curtail_cost": 33}, "car": CHARGER}, prices, strategy={"name": "threshold", **threshold}
    )
    assert plan.exchange == approx(exchange)


@pytest.mark.parametrize(("margin", "exchange"), [(0.2, [0, 1, 2]), (0.3, [2, 1, 0])])
def test_margin_ignores_small_savings(margin, exchange):
    # Its habit costs 58 and its best plan 42, which saves 28%.
    assert answer({"car": CHARGER}, [20, 18, 12], strategy={"name": "margin", "margin": margin}).exchange == approx(
        exchange
    )


def test_a_rule_plays_and_is_refused_by_name():
    case = game({"car": CHARGER}, strategy={"name": "margin", "margin": 0.9})
    check = stackgrid.run(case, leader_strategy={"name": "time-of-use", "peak": 10, "off_peak": 20}).verification
    assert check.verdict == "not_checked"
    assert "shop" in check.reason
    assert check.max_follower_regret == approx(10)
    with pytest.raises(stackgrid.InputError, match=r"shop.*margin"):
        stackgrid.run(case, method="exact")


def test_a_rule_commits_to_what_it_first_answered():
    class Sensible(stackgrid.FollowerStrategy):
        def respond(self, planner, prices):
            return planner.best(prices)

    class Wander(stackgrid.LeaderStrategy):
        def play(self, market):
            self.first = market.post([20, 20, 20])
            market.post(np.where(self.first.exchange[0] > 0, 30, 10))
            return self.first

    wander = Wander()
    result = stackgrid.run(game({"car": CHARGER}, strategy=Sensible), leader_strategy=wander, verify=False)
    assert result.exchange["shop"].tolist() == approx(wander.first.exchange[0])


def test_a_follower_with_an_on_off_device_plays_and_is_refused_by_name():
    """PAO 99"""
    case = game({"demand": {"type": "load", "power": 4}, "unit": SWITCHED})
    result = stackgrid.run(case)
    assert result.outcome.feasible
    assert set(result.dispatch["shop", "unit", "on"].round(6)) <= {0, 1}
    assert result.verification.verdict == "not_checked"
    assert "shop" in result.verification.reason
    assert result.verification.max_follower_regret < 1e-4
    with pytest.raises(stackgrid.InputError, match=r"shop.*unit"):
        stackgrid.run(case, method="exact")


class Thrifty(stackgrid.FollowerStrategy):
    def shape(self, block, follower, horizon):
        block.aim = pyo.Objective(expr=block.own_cost + 5 * sum(block.device["unit"].injection.values()))


class Content(stackgrid.FollowerStrategy):
    def shape(self, block, follower, horizon):
        quiet = sum(3 - power for power in block.device["unit"].injection.values())
        block.objective = pyo.Objective(expr=5 * quiet - block.own_cost, sense=pyo.maximize)


@pytest.mark.parametrize("method", ["iterative", "exact"])
def test_least_cost_and_most_benefit_give_one_equilibrium(method):
    """BilevelJuMP 182"""
    least, most = (
        stackgrid.run(
            game(
                strategy=s,
            ),
            method=method,
            set={"leader.devices.market.price": [10, 35, 20]},
        )
        for s in (Thrifty, Content)
    )
    for result in (least, most):
        assert result.verification.verdict == "optimal"
        assert result.outcome.leader_profit == approx(4 * 20 + 5 + 4 * 10)
        assert result.prices["shop"].tolist() == approx([30, 40, 30])
        assert result.exchange["shop"].tolist() == approx([4, 1, 4])
    assert most.outcome.followers["shop"].cost == approx(least.outcome.followers["shop"].cost - 45)
