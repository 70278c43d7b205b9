"""HELICS 2408: slow, silent, doubled and malformed replies, from the follower in examples/mqtt_kiosk.py."""

import json
import socket
import threading
import time
from pathlib import Path

import pytest

import stackgrid
from stackgrid.market.transports import mqtt as transport_module
from stackgrid.market.transports.broker import Link
from tests.market.transports.games import GAME, assert_same, play

mqtt = pytest.importorskip("paho.mqtt.client")

KIOSK = {
    "name": "street",
    "horizon": {"steps": 3},
    "leader": {"tariff": {"min": 0.1, "max": 0.5}, "devices": {"grid": {"type": "grid", "price": [0.1, 0.2, 0.4]}}},
    "followers": {"kiosk": {"devices": {"demand": {"type": "load", "power": 2, "curtail_cost": 0.3}}}},
}


@pytest.fixture
def kiosk(broker, monkeypatch):
    """Run the example, with `meddle` between it and the broker: from one reply to what is published instead."""
    script = (Path(__file__).parents[3] / "examples/mqtt_kiosk.py").read_text(encoding="utf-8")
    example = script.replace("1883", broker.split(":")[1])
    names, publish = {}, mqtt.Client.publish

    def start(meddle=lambda reply: [reply]):
        def meddled(client, topic, payload, **options):
            if client is not names.get("client"):
                return publish(client, topic, payload, **options)
            return [
                publish(client, topic, p if isinstance(p, str) else json.dumps(p)) for p in meddle(json.loads(payload))
            ]

        monkeypatch.setattr(mqtt.Client, "publish", meddled)
        threading.Thread(target=exec, args=(example, names), daemon=True).start()

    yield start
    names["client"].disconnect()


def slow(reply):
    time.sleep(0.7 if reply["round"] == 2 else 0)
    return [reply]


def doubled(reply):
    return [reply, reply | {"own_cost": -99}]


def stale(reply):
    wrong = reply | {"own_cost": -99}
    return [wrong | {"round": reply["round"] - 1}, wrong | {"session": "yesterday"}, reply]


def garbled(reply):
    return ["{", reply | {"version": 2}, reply | {"exchange": [1], "reactive_demand": [1]}, reply]


@pytest.mark.filterwarnings("ignore:.*passed over")
@pytest.mark.parametrize("meddle", [lambda reply: [reply], slow, doubled, stale, garbled])
def test_the_result_is_that_of_the_same_follower_in_process(broker, kiosk, meddle):
    kiosk(meddle)
    summary = play(KIOSK, broker=broker).summary
    assert summary["leader_profit"] == pytest.approx(2 * (0.3 - 0.1) + 2 * (0.3 - 0.2))
    assert summary["total_cost"] == pytest.approx(play(KIOSK).summary["total_cost"])


@pytest.mark.filterwarnings("ignore:.*passed over")
@pytest.mark.parametrize(
    ("instead", "advice"),
    [
        (lambda reply: [], "raise leader.reply_timeout"),
        (lambda reply: [reply | {"round": 1}], "raise leader.reply_timeout"),
        (lambda reply: [reply | {"exchange": [2, 2]}], "its exchange has 2 values"),
        (lambda reply: [reply | {"own_cost": float("nan")}], "must be a finite number"),
    ],
)
def test_a_follower_without_a_proper_answer_is_a_named_timeout(broker, kiosk, instead, advice):
    kiosk(lambda reply: instead(reply) if reply["round"] == 2 else [reply])
    with pytest.raises(stackgrid.InputError, match=rf"In round 2, no reply came from kiosk within 1\.5 s.*{advice}"):
        play(KIOSK, broker=broker, set={"leader.reply_timeout": 1.5})


def test_an_agent_that_never_starts_is_named_with_its_command(broker, agents):
    ends = agents(broker, names=["f1", "f3"])
    with pytest.raises(stackgrid.InputError, match=f"no reply came from f2 .* --follower f2 --broker {broker}"):
        play(broker=broker, set={"leader.reply_timeout": 1})
    assert [end.result(10) for end in ends] == [None, None]


def scanning(disturb):
    class Scanning(stackgrid.LeaderStrategy):
        def play(self, market):
            market.post(0.5 * market.tariff.max)
            disturb()
            market.post(0.6 * market.tariff.max)

    return Scanning


def test_a_game_outlives_a_restart_of_the_broker(mosquitto, agents):
    broker = mosquitto()
    agents(broker.address)
    restarted = play(broker=broker.address, leader_strategy=scanning(lambda: broker.close() or broker.start()))
    assert_same(restarted, play(leader_strategy=scanning(lambda: None)))


@pytest.fixture
def cut(monkeypatch):
    """Break for good the connection that listens to a topic, as the end of its program would."""
    links, connect = [], Link._connect
    monkeypatch.setattr(Link, "_connect", lambda link: links.append(link) or connect(link))
    monkeypatch.setattr(transport_module, "GRACE_SECONDS", 0.3)

    def cut(ending):
        client = next(link for link in links if link._topics[-1].endswith(ending))._client
        client.loop_stop()
        client.socket().shutdown(socket.SHUT_RDWR)

    return cut


def assert_keeps_round_1(folder, reason):
    kept = stackgrid.open_run(folder)
    assert (kept.summary["status"], kept.summary["rounds"], kept.summary["leader_profit"]) == ("interrupted", 1, None)
    assert reason in kept.summary["reason"]
    assert kept.history["profit"].notna().tolist() == [True]
    said = [(type(message).__name__, message.round) for message in kept.outcome.transcript]
    assert said.count(("Answer", 1)) == 3 and ("Offer", 2) in said
    assert reason in (Path(folder) / "report.html").read_text(encoding="utf-8")


def test_a_lost_agent_is_named_without_waiting_for_the_timeout_and_the_rounds_are_kept(broker, agents, cut, tmp_path):
    agents(broker)
    with pytest.raises(stackgrid.InputError, match="In round 2, the agent of f2 was lost"):
        play(broker=broker, leader_strategy=scanning(lambda: cut("/to/f2")), out=tmp_path / "run")
    assert_keeps_round_1(tmp_path / "run", "the agent of f2 was lost")


def test_the_command_keeps_the_rounds_when_the_broker_is_lost(mosquitto, agents, cli, monkeypatch):
    broker = mosquitto()
    agents(broker.address)
    case = stackgrid.load_case(GAME, {"leader.strategy": scanning(broker.close), "leader.reply_timeout": 1.5})
    monkeypatch.setattr("stackgrid.runs.loading.load_case", lambda *_: case)
    ran = cli("run", "game", "--broker", broker.address, "--json")
    assert (ran.status, ran.json["status"]) == (2, "interrupted")
    (folder,) = Path("results").iterdir()
    assert_keeps_round_1(folder, f"the broker at {broker.address} was lost")


def test_agents_leave_when_their_leader_is_lost(broker, agents, cut):
    ends = agents(broker)
    with pytest.raises(stackgrid.InputError):
        play(GAME, broker=broker, leader_strategy=scanning(lambda: cut("/from/+")), set={"leader.reply_timeout": 1})
    assert all("leader of" in str(end.exception(10)) for end in ends)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(transport_module, "SILENCE_SECONDS", 1.0)


def test_an_agent_that_misses_the_farewell_ends_with_status_2(broker, agents, impatient, monkeypatch):
    def fail():
        raise ValueError("the game ends here")

    monkeypatch.setattr(transport_module.BrokerTransport, "__exit__", lambda transport, *_: transport._link.close())
    ends = agents(broker)
    with pytest.raises(stackgrid.InputError, match="the game ends here"):
        play(broker=broker, leader_strategy=scanning(fail))
    with transport_module.BrokerTransport(stackgrid.load_case(GAME), broker):  # the next game's leader is not theirs
        errors = [end.exception(10) for end in ends]
    assert all(error.exit_status == 2 and "no sign of life for 1 s" in str(error) for error in errors)


def test_agents_wait_for_a_leader_that_is_only_thinking(broker, agents, impatient):
    ends = agents(broker)
    assert play(broker=broker, leader_strategy=scanning(lambda: time.sleep(2))).summary["status"] == "converged"
    assert all(end.result(10) for end in ends)
