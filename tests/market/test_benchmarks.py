"""The methods fixed, central and direct under each aim. At a price of 25 the shop ties between buying 1 and 4 kW."""

import pytest
from pytest import approx

import stackgrid
from stackgrid.market.benchmarks import solve_central
from tests.agents.strategies.games import game


def solved(method, case=None, **leader):
    keys = {"leader.tariff.fixed": 25} | {f"leader.{key}": value for key, value in leader.items()}
    return stackgrid.run(case or game(), method=method, set=keys, verify=False).outcome


def test_fixed_breaks_ties_for_the_aim():
    assert solved("fixed").followers["shop"].exchange == approx([4, 1, 4])
    assert solved("fixed", objective="total_cost").objective == approx(40 + (30 + 75) + 80)
    lowest = solved("fixed", objective="peak")
    assert (lowest.objective, lowest.leader_profit) == approx((1, 15))


def test_fixed_lets_the_peak_rise_as_far_as_min_profit_needs():
    """A peak of P earns 15·P − 5 + 5·P."""
    outcome = solved("fixed", objective="peak", min_profit=45)
    assert (outcome.objective, outcome.leader_profit) == approx((2.5, 45))
    assert "the profit is 75 " in solved("fixed", objective="peak", min_profit=80).reason


def test_fixed_keeps_min_profit_under_a_quadratic_supply_cost():
    case = game(wholesale=(10,))
    case["leader"]["devices"]["market"]["quadratic_cost"] = 2.5
    outcome = solved("fixed", case, objective="peak", min_profit=15 * 2 - 2.5 * 4)
    assert (outcome.objective, outcome.leader_profit) == approx((2, 20))


def test_central_stays_at_least_cost_and_lets_the_aim_break_ties():
    assert solved("central", objective="total_cost").objective == approx(225)
    assert solved("central", objective="peak").objective == approx(4)
    assert solved("central", game(wholesale=(25, 25)), objective="peak").objective == approx(1)


def test_central_weighs_scenarios_by_their_probability():
    days = [stackgrid.load_case(game(wholesale=[price])) for price in (20, 30)]
    outcome = solve_central(days[0].over([(0.25, days[0]), (0.75, days[1])]))
    assert [day.followers["shop"].exchange.item() for day in outcome.scenarios] == approx([4, 1])


def test_direct_finds_the_lowest_peak_and_then_the_most_profit():
    """At the cap of 40, a peak of P earns (30 + 10 + 20)·P."""
    lowest = solved("direct", objective="peak")
    assert (lowest.status, lowest.objective, lowest.leader_profit) == ("optimal", approx(1), approx(60))
    assert solved("direct", objective="peak", min_profit=120).objective == approx(2)


@pytest.mark.parametrize("objective", ["profit", "peak", "total_cost"])
def test_direct_says_how_near_it_comes_to_min_profit(objective):
    outcome = solved("direct", objective=objective, min_profit=250)
    assert outcome.status == "infeasible"
    assert "At best, the profit is 240 " in outcome.reason


def test_direct_raises_the_total_cost_only_as_far_as_min_profit_needs():
    """The least cost earns 30·4 + 10·1 + 20·4. Each further kW in the second step earns 10, and costs 30 − 25."""
    least = solved("direct", objective="total_cost")
    assert (least.status, least.objective, least.leader_profit) == ("optimal", approx(225), approx(210))
    assert solved("direct", objective="total_cost", min_profit=230).objective == approx(235)


def test_direct_refuses_by_name_what_it_cannot_heed():
    with pytest.raises(stackgrid.InputError, match=r"followers\.shop\.max_cost"):
        solved("direct", game(max_cost=500))
