import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.messages import Answer, Offer
from stackgrid.agents.products import Products
from stackgrid.market.transports.broker import to_payload
from stackgrid.market.transports.mqtt import BrokerTransport, RemoteFollower
from stackgrid.market.wire import reply_fault
from stackgrid.runs.scenarios import one_game
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.scenario_sets import scenarios_of
from tests.agents.test_carriers import game as heat_game
from tests.market.transports.games import GAME, assert_same, play
from tests.scenarios.uncertainty.small import flat_days, shop

NAMES_ONLY = GAME | {"followers": {name: {"devices": {}} for name in GAME["followers"]}}


def test_agents_that_start_before_or_after_the_leader_give_the_same_tables(broker, agents, here):
    ends = agents(broker, names=["f1", "f2"]) + agents(broker, names=["f3"], after=1.2)
    assert_same(play(broker=broker), here)
    assert [end.result(10)[1].own_cost for end in ends] == [f.own_cost for f in here.outcome.followers.values()]


def test_a_follower_is_a_program_of_its_own_whose_model_the_leader_never_has(broker, agents, here, cli):
    Path("leader.toml").write_text(tomli_w.dumps(NAMES_ONLY))
    own = GAME | {"followers": {"f1": GAME["followers"]["f1"]}}
    del own["leader"]
    Path("f1.toml").write_text(tomli_w.dumps(own))
    command = [sys.executable, "-m", "stackgrid", "agent", "f1.toml", "--follower", "f1", "--broker", broker]
    with subprocess.Popen([*command, "--private", "--json"], stdout=subprocess.PIPE) as program:
        try:
            agents(broker, names=["f2", "f3"])
            ran = cli("run", "leader.toml", "--broker", broker, "--out", "run", "--json")
            told = json.loads(program.communicate(timeout=30)[0])
        finally:
            program.kill()
    assert (ran.status, program.returncode) == (0, 0)
    assert ran.json["leader_profit"] == here.summary["leader_profit"]
    assert told["cost"] == ran.json["followers"]["f1"]["cost"]
    assert "dg" in told["dispatch"]
    assert set(stackgrid.open_run("run").dispatch.columns.get_level_values(0)) == {"leader", "f2", "f3"}
    assert ran.json["verification"]["verdict"] in ("not_checked", "bounded")
    assert ran.json["verification"]["max_follower_regret"] is None
    assert "f1, f2 and f3" in ran.json["verification"]["reason"]


def test_an_agent_that_knows_nothing_of_the_leader_buys_heat(broker, agents):
    whole = heat_game().tables()
    agents(broker, whole | {"leader": {}})
    result = stackgrid.run(whole | {"followers": {"home": {"count": 3, "devices": {}}}}, broker=broker, verify=False)
    assert result.outcome.leader_profit == pytest.approx(165)


def test_verification_uses_only_true_copies_of_the_models(broker, agents):
    agents(broker)
    assert play(broker=broker, verify=True).verification.exact_profit is not None
    agents(broker)
    check = play(broker=broker, verify=True, set={"followers.f2.devices.dg.cost": 1}).verification
    assert check.exact_profit is None
    assert "no true copy of the model of f2." in check.reason


def test_two_games_on_one_broker_do_not_cross(broker, agents, here):
    other = random_game("microgrids", 2, followers=3, steps=4) | {"name": GAME["name"]}
    alone = play(other)
    agents(f"{broker}/north"), agents(f"{broker}/south", other)
    with ThreadPoolExecutor() as threads:
        north = threads.submit(play, broker=f"{broker}/north")
        assert_same(play(other, broker=f"{broker}/south"), alone)
    assert_same(north.result(), here)


def test_a_second_leader_of_one_game_is_turned_away_and_the_first_plays_on(broker, agents):
    class Hosting(stackgrid.LeaderStrategy):
        def play(self, market):
            with pytest.raises(stackgrid.InputError, match=r"Another leader is playing.*/NAME"):
                play(broker=broker)
            market.post(market.tariff.max / 2)

    agents(broker)
    assert play(broker=broker, leader_strategy=Hosting).summary["status"] == "converged"


def test_two_programs_for_one_follower_are_refused(broker, agents):
    agents(broker, names=["f1", "f1"]), agents(broker, names=["f2", "f3"], after=0.8)
    with pytest.raises(stackgrid.InputError, match="Two programs answer as f1"):
        play(broker=broker)


@pytest.mark.parametrize("private", [False, True])
def test_an_agent_that_cannot_meet_its_limits_is_named_by_the_leader(broker, agents, private):
    ends = agents(broker, stackgrid.load_case(GAME, {"followers.f2.max_import": 0}), private=private)
    summary = play(NAMES_ONLY, broker=broker).summary
    own = ends[1].exception(10)
    assert summary["status"] == "infeasible"
    assert isinstance(own, stackgrid.InfeasibleError)
    assert "f2" in summary["reason"]
    assert (summary["reason"] == str(own)) != private
    assert [ends[0].result(10), ends[2].result(10)] == [None, None]


@pytest.mark.parametrize(
    ("change", "fault"),
    [({"units.power": "kW"}, "power = MW, but f1 with power = kW"), ({"followers.f1.count": 5}, "f1 has count = 5")],
)
def test_an_agent_on_other_terms_is_refused(broker, agents, change, fault):
    agents(broker, stackgrid.load_case(GAME, change), ["f1"])
    with pytest.raises(stackgrid.InputError, match=fault):
        play(broker=broker)


def test_an_agent_never_bids_its_model_over_a_broker(broker, agents):
    from stackgrid.agents.bidding import CallForBids
    from stackgrid.agents.messages import Invitation
    from stackgrid.market.bus import MessageBus

    with pytest.raises(stackgrid.InputError, match="never pass a broker"):
        play(broker=broker, method="central")
    agents(broker, names=["f1"])
    with BrokerTransport(stackgrid.load_case(GAME), broker) as transport:
        bus = MessageBus(transport, ["f1"])
        bus.ask([Invitation(0, ("f1",))])
        with pytest.raises(stackgrid.InputError, match="f1 answers only prices"):
            bus.ask([CallForBids(1, ("f1",), False)])


def uncertain_shop(**keys):
    """A home whose load and whose car's trip vary, beside a kiosk that is the same on every day."""
    car = {"type": "ev", "max_energy": 9, "initial_energy": 4, "final_energy": 8, "max_charge": 1, "max_discharge": 0}
    price = {"keys": {"leader.devices.grid.price": 1}, "history": [[0.1] * 4, [0.2] * 4]}
    tables = shop(plan="stochastic", series=flat_days(4, 8) | {"price": price}, trips={"distance_sigma": 0.3})
    tables["followers"]["home"]["devices"]["car"] = car | {"arrival": 18, "departure": 6}
    tables["followers"]["kiosk"] = {"devices": {"demand": {"type": "load", "power": 1}}}
    return stackgrid.load_case(tables, {"leader.tariff.fee": {"max": 1}, "leader.strategy": "flat"} | keys)


def test_an_agent_plays_in_every_scenario_of_one_tariff_and_hears_only_its_own_series(broker, agents):
    ends = agents(broker, uncertain_shop())
    remote, local = play(uncertain_shop(), broker=broker, seed=3), play(uncertain_shop(), seed=3)
    assert "unseen" not in remote.summary
    assert [day.summary["followers"] for day in remote.scenarios] == [d.summary["followers"] for d in local.scenarios]
    assert ends[0].result(10)[1].exchange == pytest.approx(local.exchange["home"].to_numpy())
    series = one_game(case := uncertain_shop(), scenarios_of(case, 3))._series[0]
    assert {name: set(own) for name, own in series.items()} == {"home": {"load", "trips.distance"}, "kiosk": set()}


def test_an_agent_whose_case_lacks_a_series_of_the_scenarios_is_refused(broker, agents):
    agents(broker, uncertain_shop(**{"uncertainty.series.load": None}))
    with pytest.raises(stackgrid.InputError, match=r"home moves with load \(4 values\) and trips"):
        play(uncertain_shop(), broker=broker)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [({}, "does not understand scenarios"), ({"uncertainty": None}, "prices fee, which the agent of")],
)
def test_an_agent_of_the_first_release_is_refused_by_name(broker, agents, monkeypatch, keys, fault):
    def as_released(self, reply, scenario):
        return to_payload(replace(reply, products=None), session=self._session)

    monkeypatch.setattr(RemoteFollower, "_seal", as_released)
    agents(broker, uncertain_shop())
    with pytest.raises(stackgrid.InputError, match=fault):
        play(uncertain_shop(**keys), broker=broker)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({}, None),
        ({"sell": [0, 1]}, "sell is less than"),
        ({"demand_charge": [2]}, "demand_charge is less than"),
        ({"carriers.heat": [1, -1]}, "carriers.heat is negative"),
        ({"fee": [0]}, "fee is not"),
        ({"fee": []}, "fee has 0 values"),
        ({"tax": [1]}, "'tax', which is not among"),
    ],
)
def test_an_answer_must_state_the_quantities_that_its_exchange_comes_to(change, fault):
    products = Products(Horizon(steps=2), ["sell", "demand_charge", "fee", "carriers.heat"])
    right = {"sell": [0, 2], "demand_charge": [3], "fee": [1], "carriers.heat": [1, 0]}
    stated = {name: np.array(values) for name, values in (right | change).items()}
    answer = Answer(1, "home", np.array([3, -2]), 0, other_quantities=stated)
    found = reply_fault(answer, "home", Offer(1, ("home",), "post", np.ones(2)), products)
    assert fault in found if fault else found is None


def test_an_unknown_follower_is_refused(cli):
    ran = cli("agent", "dso-hydrogen", "--follower", "MG9", "--broker", "127.0.0.1:1")
    assert ran.status == 2
    assert "has no follower 'MG9'" in ran.err


def test_an_agent_buys_every_product_with_a_case_that_holds_no_tariff(broker, cli):
    rule = {"sell": {"min": 0, "max": 0.1}, "demand_charge": {"max": 1}, "carriers": {"heat": {"min": 0, "max": 0.1}}}
    tables = shop() | {"format": 1, "name": "shop"}
    tables["leader"]["tariff"] |= rule
    tables["leader"]["devices"]["heat"] = {"type": "grid", "carrier": "heat", "price": 0.05}
    home = tables["followers"]["home"]
    home["devices"]["radiator"] = {"type": "load", "carrier": "heat", "power": 2}
    home["devices"]["demand"] |= {"curtail_cost": 0.1, "quadratic_cost": 0.02}
    Path("home.toml").write_text(tomli_w.dumps({key: value for key, value in tables.items() if key != "leader"}))
    short = {"name": "flat", "max_rounds": 5}
    with ThreadPoolExecutor() as threads:
        remote = threads.submit(play, tables, broker=broker, leader_strategy=short, set={"leader.reply_timeout": 20})
        told = cli("agent", "home.toml", "--follower", "home", "--broker", broker, "--json")
    assert told.status == 0, told.err
    own = remote.result().summary["followers"]["home"]
    assert own.items() <= told.json.items()
    assert own == play(tables, leader_strategy=short).summary["followers"]["home"]
    assert "unseen" not in remote.result().summary
