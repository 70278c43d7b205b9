import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import tomli_w

import stackgrid
from benchmarks.games import random_game
from stackgrid.market.transports.mqtt import BrokerTransport
from tests.market.transports.games import GAME, assert_same, play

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


def test_an_unknown_follower_is_refused(cli):
    ran = cli("agent", "dso-hydrogen", "--follower", "MG9", "--broker", "127.0.0.1:1")
    assert ran.status == 2
    assert "has no follower 'MG9'" in ran.err
