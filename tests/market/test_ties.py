from itertools import product

import numpy as np
import pytest
from pytest import approx

import stackgrid
from stackgrid.agents.supply import Supply
from stackgrid.market import ties as worst_ties
from stackgrid.market.benchmarks import solve_fixed
from stackgrid.market.game import Game
from stackgrid.market.joint import roster_of
from stackgrid.market.ties import Ties, mean_ties
from stackgrid.scenarios.terms import Risk
from tests.agents.strategies.games import game


def ties_at(case, prices, **overrides):
    return stackgrid.run(case, method="fixed", set={"leader.tariff.fixed": prices} | overrides).ties


def test_the_summary_has_the_pessimistic_profit_beside_the_optimistic_one():
    summary = stackgrid.run(game(wholesale=(10, 30, 15))).summary
    assert summary["leader_profit"] == approx(60 + 10 + 40)
    worst = {"servable": True, "pessimistic_profit": approx(15 + 10 + 10), "exact": True, "tied_followers": 1}
    assert summary["ties"] == worst | {"reason": None, "pessimistic_objective": approx(35)}


def test_without_ties_both_profits_agree():
    assert ties_at(game(), [24, 40, 24]) == Ties(True, approx(56 + 10 + 16), True, 0, None, approx(82))


def test_a_large_fee_makes_no_tie():
    ties = ties_at(game(), [24.9, 40, 24.9], **{"leader.tariff.fee": {"min": 1e6, "max": 1e6}})
    assert (ties.tied_followers, ties.pessimistic_profit - 1e6) == (0, approx(4 * 14.9 + 10 + 4 * 4.9))


def test_members_count():
    assert ties_at(game(count=5), [25, 40, 25]).pessimistic_profit == approx(5 * 30)


def test_an_unservable_tie_names_its_hour():
    ties = ties_at(game(), [40, 25, 40], **{"leader.devices.market.max_import": 3})
    assert (ties.servable, ties.pessimistic_profit, ties.exact) == (False, None, True)
    assert "01:00" in ties.reason


def test_the_worst_case_is_that_for_the_leaders_aim():
    """At 25 the shop buys 1 to 4 kW. Wholesale power costs 10, 30 and 20, and its own 25."""
    total = ties_at(game(), 25, **{"leader.objective": "total_cost"})
    assert (total.pessimistic_objective, total.pessimistic_profit, total.exact) == (
        approx(85 + 120 + 95),
        approx(0),
        True,
    )
    peak = ties_at(game(), 25, **{"leader.objective": "peak"})
    assert (peak.pessimistic_objective, peak.exact) == (approx(4), True)


def test_under_risk_each_scenario_has_its_own_worst_case():
    case = stackgrid.load_case(game(), set={"leader.tariff.fixed": 25})
    days = [
        stackgrid.load_case(game(wholesale=[price] * 3, tariff={"min": 0, "max": 40, "fixed": 25}))
        for price in (10, 30)
    ]
    risky = case.model_copy(update={"leader": case.leader.model_copy(update={"risk": Risk(level=0.5, weight=0.5)})})
    days = [
        day.model_copy(update={"leader": day.leader.model_copy(update={"risk": risky.leader.risk})}) for day in days
    ]
    played = risky.over([(0.5, day) for day in days])
    outcome = solve_fixed(Game(played))
    assert outcome.objective == approx(0.5 * (180 - 15) / 2 + 0.5 * -15)
    ties = worst_ties.evaluate_ties(played, outcome)
    assert (ties.pessimistic_profit, ties.pessimistic_objective) == approx(((45 - 60) / 2, -7.5 / 2 - 60 / 2))


def test_a_quadratic_supply_cost_is_worst_at_a_vertex_too():
    """The profit 15·P − 2.5·P² of a step is 22.5 at P = 3, and 12.5 and 20 at the ends."""
    keys = {"leader.tariff.fixed": 25, "leader.devices.market.quadratic_cost": 2.5}
    result = stackgrid.run(game(wholesale=(10, 10)), method="fixed", set=keys)
    assert result.outcome.leader_profit == approx(45)
    assert (result.ties.pessimistic_profit, result.ties.exact) == (approx(25), True)


def test_a_follower_with_on_off_devices_makes_it_an_estimate():
    ties = ties_at(game(), [25, 40, 25], **{"followers.shop.devices.unit.commitment": True})
    assert not ties.exact
    assert "shop" in ties.reason


def test_large_games_get_an_estimate_or_a_reason(monkeypatch):
    monkeypatch.setattr(worst_ties, "MOST_EXTREMES", 2)
    ties = ties_at(game(), [25, 40, 25])
    assert (ties.pessimistic_profit, ties.exact) == (approx(30), False)
    monkeypatch.setattr(worst_ties, "MOST_FOLLOWER_STEPS", 2)
    ties = ties_at(game(), [25, 40, 25])
    assert ties.servable is None
    assert "only up to 2" in ties.reason


def test_against_every_vertex():
    """At a price of 25 the shop's best answers are a box, whose corners can all be tried."""
    labels = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        store = {"type": "battery", "max_energy": rng.uniform(1, 4), "initial_energy": 1, "max_charge": 2}
        unit = {"type": "generator", "max_power": 3, "cost": rng.uniform(20, 60), "min_power": seed % 2}
        unit |= {"commitment": bool(seed % 2), "no_load_cost": 3}
        own = {"unit": unit} | ({"store": store | {"max_discharge": 2}} if seed % 4 > 1 else {})
        limit = {"leader.devices.market.max_import": rng.uniform(0.7, 4), "leader.tariff.fixed": 25}
        result = stackgrid.run(
            game(leader=own, wholesale=rng.uniform(10, 40, 4)), method="fixed", set=limit, verify=False
        )
        ties, supply = (
            worst_ties.evaluate_ties(result.case, result.outcome),
            Supply(result.case, roster_of(result.case)),
        )
        served = [(draw, supply.serve(np.array([draw], dtype=float))) for draw in product([1, 4], repeat=4)]
        worst = min(25 * sum(draw) - service.cost if service else -np.inf for draw, service in served)
        found = ties.pessimistic_profit if ties.servable else -np.inf
        assert found == approx(worst) if ties.exact else found >= worst - 1e-6
        labels.append(ties.exact)
    assert set(labels) == {True, False}


@pytest.mark.parametrize(
    ("second", "mean"),
    [
        (Ties(True, 50, False, 2, "why"), Ties(True, 40, False, 2, "why")),
        (Ties(False, None, True, 1, "limit"), Ties(False, None, True, 1, "limit")),
        (None, None),
    ],
)
def test_scenarios_are_weighted(second, mean):
    assert mean_ties([0.25, 0.75], [Ties(True, 10, True, 1), second]) == mean
