import gc
from dataclasses import replace

import mesa
import pytest

import stackgrid
from stackgrid.agents.bidding import Bid, Dispatcher, Instruction
from stackgrid.market import wire
from stackgrid.market.benchmarks import solve_central
from stackgrid.market.bus import InProcess

SHOP = {
    "count": 3,
    "devices": {
        "demand": {"type": "load", "power": [4, 8], "error": {"distribution": "normal", "sigma": 0.1, "intervals": 3}},
        "unit": {"type": "generator", "min_power": 5, "max_power": 7, "cost": 2, "commitment": True},
    },
}
CASE = {
    "horizon": {"steps": 2},
    "leader": {"devices": {"grid": {"type": "grid", "price": 3}}},
    "followers": {"shop": SHOP},
}


class Wired:
    """Followers that hear and speak JSON, each message passing through `meddle` on its way."""

    def __init__(self, case, meddle=lambda message: message):
        self.followers, self.meddle = InProcess(mesa.Model(), case, case.followers), meddle

    def carried(self, messages):
        return [self.meddle(wire.loads(wire.dumps(message))) for message in messages]

    def deliver(self, questions):
        return self.carried(self.followers.deliver(self.carried(questions)))


def test_a_bid_carries_members_scenarios_and_on_off_units():
    case = stackgrid.load_case(CASE)
    outcome = solve_central(case, transport=Wired(case))
    assert outcome.followers["shop"].exchange == pytest.approx([4, 1])  # the unit is too large for the first hour
    assert outcome.supply_cost == pytest.approx(3 * 5 * 3)
    assert outcome.followers["shop"].own_cost == pytest.approx(7 * 2)


def test_the_leader_knows_its_followers_only_from_their_messages():
    told = stackgrid.load_case(CASE, {"followers.shop.devices.unit.cost": 4, "followers.shop.count": 1})
    outcome = solve_central(stackgrid.load_case(CASE), transport=Wired(told))
    assert outcome.supply_cost == pytest.approx(12 * 3)


def test_a_follower_refuses_a_schedule_outside_its_limits():
    def meddle(message):
        if isinstance(message, Instruction):
            message.schedule["exchange"][0] -= 1
        return message

    case = stackgrid.load_case(CASE)
    with pytest.raises(stackgrid.StackgridError, match="shop refused the schedule"):
        solve_central(case, transport=Wired(case, meddle))


@pytest.mark.parametrize("part", ["lower", "upper"])
def test_a_bid_whose_parts_do_not_fit_is_named(part):
    case = stackgrid.load_case(CASE)
    transport = Wired(case, lambda message: replace(message, **{part: {}}) if isinstance(message, Bid) else message)
    with pytest.raises(stackgrid.InputError, match="shop's bid"):
        solve_central(case, transport=transport)


def test_bids_that_cannot_be_served_end_as_infeasible():
    summary = stackgrid.run(CASE, set={"leader.devices.grid.max_import": 1}).summary
    assert summary["status"] == "infeasible"
    assert summary["reason"]


def test_the_agents_of_a_dispatch_are_freed_after_it():
    def living():
        gc.collect()
        return sum(isinstance(each, Dispatcher) for each in gc.get_objects())

    before = living()
    solve_central(stackgrid.load_case(CASE))
    assert living() <= before
