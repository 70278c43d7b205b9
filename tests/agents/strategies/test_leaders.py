import numpy as np
import pytest
from pytest import approx

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.strategies.negotiate.local_search import compass_search
from stackgrid.market.exact import Equilibrium
from stackgrid.market.verification import judge
from tests.agents.strategies.games import OPTIMUM, game, leader


def play(case, strategy, **options):
    return stackgrid.run(case, leader_strategy=strategy, verify=False, **options)


@pytest.mark.parametrize(
    ("name", "optimum"), [("disco-microgrids", 556.7009), ("dso-hydrogen", 4259.09), ("aggregator-game", -290.0262)]
)
def test_best_response_cycles_below_the_optimum(name, optimum):
    result = play(name, "best-response")
    assert result.outcome.status == "cycling"
    assert len(result.history) < 30
    verification = judge(result.case, result.outcome, Equilibrium("optimal", optimum, True, optimum))
    assert verification.verdict == "suboptimal"
    assert verification.gap > 0.3
    assert verification.max_follower_regret < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_a_cycle_is_found_under_a_mean_rule_full_of_ties(seed):
    assert play(random_game("homes", seed), "best-response").outcome.status == "cycling"


@pytest.mark.parametrize("name", ["best-response", "damped-best-response"])
def test_best_response_converges_on_captive_demand(name):
    outcome = play(game({"demand": {"type": "load", "power": 1}}), name).outcome
    assert (outcome.status, outcome.leader_profit) == ("converged", approx(3 * 40 - 60, rel=1e-5))


def test_damping_moves_part_of_the_way():
    captive = game({"demand": {"type": "load", "power": 1}})
    result = play(captive, {"name": "damped-best-response", "damping": 0.75, "max_rounds": 2})
    assert result.outcome.status == "round_limit"
    assert result.prices["shop"].tolist() == approx([17.5, 32.5, 25])


@pytest.mark.parametrize(
    ("strategy", "prices"),
    [
        ({"name": "flat", "price": 12}, [12, 12, 12]),
        ({"name": "time-of-use", "peak": 33, "off_peak": 11}, [11, 33, 11]),
        ({"name": "time-of-use", "peak": 33, "off_peak": 11, "peak_hours": [0, 2]}, [33, 11, 33]),
        ({"name": "cost-plus", "markup": 0.5}, [15, 40, 30]),
    ],
)
def test_given_levels_are_posted_once(strategy, prices):
    result = play(game(), strategy)
    assert result.prices["shop"].tolist() == approx(prices)
    assert len(result.history) == 1


def test_a_markup_raises_a_negative_price():
    case = game(wholesale=(-10, 20), tariff={"min": -40, "max": 40})
    assert play(case, {"name": "cost-plus", "markup": 0.5}).prices["shop"].tolist() == approx([-5, 30])


def test_a_price_outside_the_tariff_is_not_moved_silently():
    with pytest.warns(stackgrid.StackgridWarning, match="price of 50 is outside"):
        assert play(game(), {"name": "flat", "price": 50}).prices["shop"].tolist() == [40] * 3


@pytest.mark.parametrize(("name", "profit"), [("flat", 4 * 3 * 24.1 - 240), ("time-of-use", 4 * 2 * 24.1 - 120 + 10)])
def test_missing_levels_are_searched(name, profit):
    case = game(tariff={"min": 0, "max": 33 if name == "flat" else 40})
    result = play(case, name, set={"followers.shop.devices.unit.cost": 24.1})
    assert result.outcome.leader_profit == approx(profit, rel=2e-3)


def test_evolution_says_whether_it_converged():
    short = play(game(), {"name": "differential-evolution", "max_rounds": 25})
    assert (short.outcome.status, len(short.history)) == ("round_limit", 25)
    long = play(game(), {"name": "differential-evolution", "population": 15, "tolerance": 1e-3})
    assert (long.outcome.status, long.outcome.leader_profit) == ("converged", approx(OPTIMUM, rel=0.01))


def test_evolution_follows_the_seed():
    strategy = {"name": "differential-evolution", "max_rounds": 40}
    first, again, other = (play(game(), strategy, seed=seed).history["profit"] for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_an_unservable_round_scores_the_stated_penalty():
    scores = []

    def probe(self, market):
        rounds = market.post([20, 40, 40]), market.post([40, 40, 40])
        scores.extend((r.servable, r.profit, market.score(r)) for r in rounds)

    outcome = play(game(), leader(probe), set={"leader.devices.market.max_import": 3}).outcome
    # In the first step the shop takes 4 kW, and the fourth costs ten times the cap of 40.
    assert scores == [(False, -np.inf, approx(160 - (3 * 10 + 30 + 20) - 400)), (True, approx(60), approx(60))]
    assert outcome.leader_profit == approx(60)


def test_final_prices_that_cannot_be_served_are_infeasible():
    outcome = play(game(), {"name": "flat", "price": 20}, set={"leader.devices.market.max_import": 3}).outcome
    assert (outcome.status, outcome.leader_profit) == ("infeasible", None)


def test_posting_the_optimal_prices_earns_the_optimum_whichever_way_ties_fall():
    # The leader can carry only 2.5 kW, so neither end of the shop's tie is what it wants.
    result = play(
        game(), leader(lambda _, market: market.post([25, 40, 25])), set={"leader.devices.market.max_import": 2.5}
    )
    assert result.exchange["shop"].tolist() == approx([2.5, 1, 2.5])


@pytest.mark.parametrize("case", ["aggregator-game", random_game("homes", 1), random_game("homes", 2)])
def test_ties_settled_by_probes_match_those_settled_with_the_models(case):
    prices = stackgrid.load_case(case).leader.tariff.max * 0 + (0.15 if case != "aggregator-game" else 0.05)
    fixed = {"leader.tariff": {"min": prices, "max": prices}, "leader.tariff.mean": None}
    best = stackgrid.run(case, method="fixed", set=fixed, verify=False).outcome
    asked = play(case, "flat", set=fixed).outcome
    assert asked.leader_profit == approx(best.leader_profit, rel=1e-6)
    assert asked.history[0].profit is None or asked.history[0].profit < best.leader_profit - 1e-3


def test_polishing_leads_from_unservable_prices_to_servable_ones():
    strategy = leader(lambda _, market: compass_search(market, market.post([20, 20, 20])))
    limits = {"leader.devices.market.max_import": 3, "followers.shop.devices.unit.commitment": True}
    outcome = play(game(), strategy, set=limits).outcome
    assert outcome.feasible
    assert outcome.leader_profit >= 60 - 1e-6  # that of the highest price in every step


def test_ctrl_c_commits_the_best_round():
    def impatient(self, market):
        market.post([20, 40, 20])
        market.post([0, 0, 0])
        raise KeyboardInterrupt

    outcome = play(game(), leader(impatient)).outcome
    assert (outcome.status, outcome.leader_profit) == ("interrupted", approx(50))


def test_limits_pass_through_a_strategys_own_handler():
    def stubborn(self, market):
        for _ in range(99):
            try:  # noqa: SIM105
                market.post([20, 20, 20])
            except Exception:
                pass

    assert play(game(), {"name": leader(stubborn), "max_rounds": 3}).outcome.status == "round_limit"
    assert play(game(), {"name": leader(stubborn), "max_seconds": 1e-9}).outcome.status == "time_limit"
