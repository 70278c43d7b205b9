"""Selling prices, periods, demand charges and fees, on synthetic games small enough to work out by hand."""

import numpy as np
import pytest
from pytest import approx

import stackgrid
from stackgrid.agents.messages import Introduction
from stackgrid.agents.tariff import TariffRule
from stackgrid.market.bus import InProcess
from stackgrid.market.game import Game
from stackgrid.market.joint import roster_of

METHODS = ["exact", "iterative"]
HOME = {"devices": {"demand": {"type": "load", "power": [2, 6]}}, "max_import": 10}
ENGINE = {"type": "generator", "max_power": 4, "cost": 2}


def game(tariff, home=HOME, steps=2, price=1):
    market = {"type": "grid", "price": price, "max_export": 100}
    tables = {"format": 1, "name": "small", "horizon": {"steps": steps, "step_hours": 2}}
    return stackgrid.load_case(
        tables | {"leader": {"tariff": tariff, "devices": {"market": market}}, "followers": {"home": home}}
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_leader_pays_a_seller_no_more_than_its_cost(method):
    home = {"max_export": 4, "devices": {"demand": {"type": "load", "power": [0, 6]}, "engine": ENGINE}}
    summary = stackgrid.run(
        game({"min": 0, "max": 5, "sell": {"min": 0, "max": 5}}, home, price=3), method=method
    ).summary
    own = summary["followers"]["home"]
    assert own["exchange"] == approx([-4, 2])
    assert (own["sell_prices"][0], own["prices"][1]) == approx((2, 5))
    assert summary["leader_profit"] == approx(2 * (4 * (3 - 2) + 2 * (5 - 3)))
    assert summary["verification"]["verdict"] == "optimal"


@pytest.mark.parametrize("method", METHODS)
def test_a_demand_charge_stops_where_the_follower_would_shave_its_peak(method):
    home = HOME | {"devices": HOME["devices"] | {"engine": ENGINE}, "count": 3}
    tariff = {"min": 1, "max": 1, "demand_charge": {"max": 3}, "fee": {"max": 7}}
    summary = stackgrid.run(game(tariff, home), method=method).summary
    own = summary["followers"]["home"]
    assert (own["demand_charge"], own["fee"]) == approx((2, 7))  # shaving a kW costs 2 h × (2 − 1)
    assert summary["leader_profit"] == approx(3 * (2 * 6 + 7))
    assert summary["verification"]["verdict"] == "optimal"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("periods", ["flat", ["a", "a"], {"night": list(range(6)), "day": list(range(6, 24))}])
def test_steps_of_one_period_share_a_price(method, periods):
    summary = stackgrid.run(game({"min": 0, "max": 4, "mean": 2, "periods": periods}), method=method).summary
    assert summary["followers"]["home"]["prices"] == approx([2, 2])


def test_with_private_scenarios_the_peak_is_found_in_each():
    loads = {"a": {"type": "load", "power": [5, 0], "error": {"distribution": "normal", "sigma": 0.2, "intervals": 3}}}
    loads["b"] = {"type": "load", "power": [0, 5]}
    result = stackgrid.run(game({"min": 1, "max": 1, "demand_charge": {"max": 1}}, {"devices": loads}), method="exact")
    assert result.exchange["home"].max() == approx(5)
    assert result.tables["bills"].set_index("product").loc["demand_charge", "quantity"] > 5.1


def test_bills_add_up_and_survive_a_run_folder(tmp_path):
    tariff = {"min": 1, "max": 2, "sell": {"min": 0, "max": 1}, "demand_charge": {"max": 3}, "fee": {"max": 7}}
    result = stackgrid.run(game(tariff), method="fixed", out=tmp_path / "run")
    assert result.tables["bills"].groupby("product")["amount"].sum().to_dict() == approx(
        {"energy": 2 * 8, "sell": 0, "demand_charge": 1.5 * 6, "fee": 3.5}
    )
    assert stackgrid.open_run(tmp_path / "run").summary == result.summary


@pytest.mark.parametrize("seed", range(20))
def test_nearest_prices_keep_the_whole_rule(seed):
    rng = np.random.default_rng(seed)
    sell = {"min": 0, "max": rng.uniform(2, 5, 6).tolist()} | ({"mean": 1.9} if seed % 2 else {})
    tariff = {"min": 0, "max": 4, "mean": 2, "sell": sell, "fee": {"max": 9}, "periods": list("aabcca")}
    case = game(tariff, {"devices": {"demand": {"type": "load", "power": 1}}}, steps=6)
    rule = TariffRule(case, roster_of(case))
    for wanted in (rng.normal(2, 2, 13), rng.normal(2, 2, 6)):
        prices = rule.nearest(wanted)
        assert rule.breach(prices) is None
        assert rule.nearest(prices) == approx(prices)
    assert rule.breach(rule.fixed) is None
    assert rule.breach(rule.dearest(rng.uniform(0, 1, rule.shape))) is None


@pytest.mark.parametrize(
    ("tariff", "words"),
    [
        ({"sell": {"min": 5, "max": 6}}, r"sell.min \(5\) is above max \(4\)"),
        ({"mean": 1, "sell": {"min": 0, "max": 4, "mean": 2}}, "sell.mean averages 2"),
        ({"min": [0, 3], "max": [1, 4], "periods": "flat"}, "periods leave no price for 'flat'"),
        ({"min": [0, 3], "mean": 2, "periods": "flat"}, "the bands and periods together allow only 3 to 4"),
        ({"periods": ["a", "b", "c"]}, "3 labels, but the horizon has 2 steps"),
        ({"periods": {"a": list(range(23))}}, "hour 23 in no period"),
        ({"periods": {"a": list(range(24)), "b": [3]}}, "hour 3 more than once"),
        ({"demand_charge": {"min": -1, "max": 1}}, "would pay for a peak"),
    ],
)
def test_a_rule_that_leaves_no_prices_is_refused(tariff, words):
    with pytest.raises(stackgrid.InputError, match=words):
        game({"min": 0, "max": 4} | tariff)


def test_an_agent_that_knows_only_energy_is_refused_by_name():
    case = game({"min": 0, "max": 4, "fee": {"max": 1}})

    class Released(InProcess):
        def deliver(self, questions):
            return [Introduction(0, "home", "consumer", "bus", 1, np.zeros(2), True)]

    with pytest.raises(stackgrid.InputError, match="prices fee, which the agent of home does not understand"):
        Game(case, transport=Released(None, case, []))
