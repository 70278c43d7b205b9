"""Programs that know only the released protocol, on either side of a broker on loopback."""

import json
import os
import shutil
import socket
import subprocess
import threading
import time

import pytest

from .commands import command, printed

mqtt = pytest.importorskip("paho.mqtt.client")
TOPIC = "stackgrid/village"
LEADER = "run street.toml"


@pytest.fixture
def join(tmp_path):
    """Connects a client that hands each message on `topics` to `respond`, and gives (address, heard, client)."""
    program = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if not program:
        pytest.skip("mosquitto is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (tmp_path / "broker.conf").write_text(f"listener {port} 127.0.0.1\nuser root\nallow_anonymous true\n")
    broker = subprocess.Popen([program, "-c", tmp_path / "broker.conf"], stderr=subprocess.DEVNULL)
    client, heard = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), []

    def connect(topics, respond):
        def hear(client, _, received):
            heard.append(json.loads(received.payload))
            respond(client, heard[-1])

        while broker.poll() is None and client.socket() is None:
            try:
                client.connect("127.0.0.1", port)
            except ConnectionRefusedError:
                time.sleep(0.02)
        client.on_message = hear
        client.subscribe([(f"{TOPIC}/{topic}", 0) for topic in topics])
        client.loop_start()
        return f"127.0.0.1:{port}", heard, client

    yield connect
    client.disconnect()
    client.loop_stop()
    broker.kill()
    broker.wait()


def kiosk(answer):
    def respond(client, message):
        if "kiosk" in message["to"] and message["type"] != "farewell":
            about = {"role": "consumer", "bus": "bus", "count": 1, "reactive_demand": [0] * 4, "linear": True}
            reply = answer(message) if message["type"] == "offer" else {"type": "introduction", **about}
            reply |= {"version": 1, "session": message["session"], "round": message["round"], "sender": "kiosk"}
            client.publish(f"{TOPIC}/from/kiosk", json.dumps(reply))

    return respond


def test_a_foreign_follower_plays_a_game(join):
    def answer(offer):
        accepted = {"accepted": offer["request"] == pytest.approx([2] * 4)} if "request" in offer else {}
        return {"type": "answer", "exchange": [2] * 4, "own_cost": 0, **accepted}

    address, heard, _ = join(["to/kiosk", "leader"], kiosk(answer))
    summary = printed(LEADER, "--leader-strategy", "flat", "--broker", address)
    assert summary["unseen"] == ["kiosk"] and summary["leader_profit"] == pytest.approx(2 * (0.8 - 0.54))

    deadline = time.monotonic() + 10
    while heard[-1]["type"] != "farewell" and time.monotonic() < deadline:
        time.sleep(0.02)
    last = {message["type"]: message for message in heard}
    assert all({"version", "round", "to", "session"} <= set(message) and message["version"] == 1 for message in heard)
    assert {"steps": 4, "step_hours": 1, "power": "kW", "currency": "EUR", "seed": 0}.items() <= last[
        "invitation"
    ].items()
    assert last["offer"]["kind"] == "commit" and last["offer"]["prices"] == pytest.approx([0.2] * 4)
    assert "farewell" in last


def test_a_foreign_follower_reports_a_failure(join):
    address, *_ = join(["to/kiosk"], kiosk(lambda _: {"type": "failure", "kind": "infeasible", "reason": "No stock."}))
    status, out = command(LEADER, "--broker", address, "--json")
    assert status == 3 and "No stock" in json.loads(out)["reason"]


def test_an_agent_plays_with_a_foreign_leader(join):
    questions = [
        {"type": "invitation", "steps": 4, "step_hours": 1.0, "power": "kW", "currency": "EUR", "seed": 0},
        {"type": "offer", "kind": "probe", "prices": [0.3] * 4},
        {"type": "offer", "kind": "post", "prices": [0.2] * 4},
        {"type": "offer", "kind": "commit", "prices": [0.25] * 4, "request": [3, 5, 7, 4]},
        {"type": "farewell"},
    ]
    replies = {}
    address, _, client = join(["from/farm"], lambda _, reply: replies.setdefault(reply["round"], reply))

    def repeat_the_open_question():
        while not ended.wait(0.05):
            number = min(len(replies), len(questions) - 1)
            message = questions[number] | {"version": 1, "session": "s", "round": number, "to": ["farm"]}
            client.publish(f"{TOPIC}/{'leader' if message['type'] == 'farewell' else 'to/farm'}", json.dumps(message))

    ended = threading.Event()
    threading.Thread(target=repeat_the_open_question).start()
    try:
        told = printed("agent village.toml --follower farm --broker", address)
    finally:
        ended.set()

    assert all({"version": 1, "session": "s", "sender": "farm"}.items() <= reply.items() for reply in replies.values())
    assert replies[0]["type"] == "introduction"
    assert {"role", "bus", "count", "reactive_demand", "linear", "model", "agent"} <= set(replies[0])
    assert replies[1]["type"] == "answer" and replies[1]["exchange"] == pytest.approx([1, 3, 5, 2])
    assert replies[1]["own_cost"] == pytest.approx(3)
    assert replies[3]["accepted"] and replies[3]["dispatch"]["engine"]["injection"] == pytest.approx([1] * 4)
    assert (told["follower"], told["rounds"], told["prices"]) == ("farm", 3, [0.25] * 4)
    assert told["cost"] == pytest.approx(5.75) and told["exchange"] == pytest.approx([3, 5, 7, 4])
    assert "engine" in told["dispatch"]
