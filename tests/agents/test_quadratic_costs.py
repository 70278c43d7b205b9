"""Followers with quadratic costs. An engine at 20·P + 2·P² makes (price − 20)/4."""

import mesa
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import stackgrid
from stackgrid import check
from stackgrid.agents.follower import make_follower
from stackgrid.agents.follower_model import RulePlanner
from stackgrid.agents.messages import Offer
from stackgrid.market import wire
from tests.agents.strategies.games import answer, game

DEMAND = {"type": "load", "power": 9}
ENGINE = {"type": "generator", "max_power": 3, "cost": 20, "quadratic_cost": 2}
UNIT = {"type": "generator", "max_power": 3, "cost": 24}


class Smooth(stackgrid.Device):
    """Pays for the square of each change of its output, from 0."""

    def build(self, block, window):
        block.injection = pyo.Var(window.steps)
        block.cost = pyo.Expression(window.steps, rule=lambda b, t: (b.injection[t] - (t and b.injection[t - 1])) ** 2)


def ask(devices, price, request):
    agent = make_follower(mesa.Model(), stackgrid.load_case(game(devices, wholesale=(10,))), "shop")
    return agent.receive(Offer(1, ("shop",), "post", np.array([price]), np.array([request])))


def test_a_follower_answers_from_its_true_cost():
    shop = answer({"demand": DEMAND, "engine": ENGINE}, [10, 21.234, 40])
    assert shop.exchange == approx([9, 9 - 0.3085, 6], rel=1e-10)
    assert shop.own_cost == approx(20 * 3.3085 + 2 * (0.3085**2 + 9))


def test_a_plug_ins_cost_may_have_cross_terms():
    """The first change earns both prices, and the second only the last."""
    assert answer({"demand": DEMAND, "plant": Smooth()}, [2, 4]).exchange == approx([9 - 3, 9 - 5])


def test_a_follower_with_an_on_off_unit_runs_it_only_where_that_pays():
    engine = ENGINE | {"commitment": True, "no_load_cost": 3}  # running earns (price − 20)²/8
    assert answer({"demand": DEMAND, "engine": engine}, [24, 26]).exchange == approx([9, 7.5])


def test_a_request_that_costs_next_to_nothing_more_is_still_no_best_answer():
    given = ask({"demand": DEMAND, "engine": ENGINE}, 24.0, 8.005)
    assert (given.exchange, given.accepted) == (approx([8], rel=1e-9), False)


@pytest.mark.parametrize(("wanted", "exchange"), [(6.5, 6.5), (4.0, 5), (8.5, 8)])
def test_a_request_still_breaks_the_ties_of_its_linear_devices(wanted, exchange):
    given = ask({"demand": DEMAND, "engine": ENGINE, "unit": UNIT}, 24.0, wanted)
    assert (given.exchange, given.accepted) == (approx([exchange]), wanted == exchange)
    assert given.own_cost == approx(22 + 24 * (8 - exchange))


def test_a_habit_shares_what_it_must_do_at_least_cost():
    devices = {"demand": DEMAND, "engine": ENGINE, "unit": UNIT}
    habit = RulePlanner(stackgrid.load_case(game(devices, wholesale=(10,), max_import=6)), "shop").habit
    assert (habit.exchange, habit.own_cost) == (approx([6]), approx(22 + 48))


def test_a_bid_carries_its_squares():
    case = game({"demand": DEMAND, "engine": ENGINE}, wholesale=(26,))
    del case["leader"]["tariff"]
    outcome = stackgrid.run(case).outcome
    assert (outcome.followers["shop"].exchange, outcome.followers["shop"].own_cost) == (approx([7.5]), approx(34.5))
    (bid,) = (message for message in outcome.transcript if wire.NAMES[type(message)] == "bid")
    assert wire.loads(wire.dumps(bid)).square_coefficients == approx([2**0.5])


def test_a_quadratic_case_is_checked_and_its_conflict_named():
    assert stackgrid.check(game({"demand": DEMAND, "engine": ENGINE}))
    with pytest.raises(stackgrid.StackgridError, match=r"max_import \(5 kW\) by 1 kW"):
        stackgrid.check(game({"demand": DEMAND, "engine": ENGINE}, max_import=5))


def test_check_takes_a_quadratic_supply_beside_a_follower_that_keeps_its_devices_to_itself():
    leader = {"tariff": {"min": 0, "max": 1}, "devices": {"grid": {"type": "grid", "price": 1, "quadratic_cost": 1}}}
    assert check({"horizon": {"steps": 2}, "leader": leader, "followers": {"home": {"devices": {}}}})["valid"]
