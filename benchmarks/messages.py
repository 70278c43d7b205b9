"""Targets for the fuzzer: what a leader and an agent do with one more message from their broker, which is in memory."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import mesa

import stackgrid
from stackgrid.agents.messages import Farewell, Question, Reply
from stackgrid.market import wire
from stackgrid.market.bus import InProcess
from stackgrid.market.transports import mqtt
from stackgrid.market.transports.broker import Incoming, from_payload, to_payload
from stackgrid.market.transports.mqtt import fingerprint
from stackgrid.report.page import report_of

BROKER, SESSION, TOPIC = "127.0.0.1:1", "s", "stackgrid/farm"
WORDS = [
    *b'null true false NaN [] {} [[1]] {"x":[1,1]} "" "\\ud800" "lost" "commit" "infeasible" 1e14 -1e14'.split(),
    *(f'"{name}"'.encode() for name in wire.TYPES),
]
_BATTERY = {
    "type": "battery",
    "max_energy": 6,
    "initial_energy": 3,
    "max_charge": 3,
    "max_discharge": 3,
    "charge_efficiency": 0.9,
}
_RESERVE = {"up_reserve_cost": 0.01, "down_reserve_cost": 0.01}
CASE = {
    "name": "farm",
    "horizon": {"steps": 2},
    "network": {"type": "dc", "voltage": 400, "slack": 1, "lines": {"a": {"from": 1, "to": 2, "resistance": 0.05}}},
    "leader": {
        "tariff": {"min": 0.05, "max": 0.4},
        "strategy": {"name": "negotiate", "max_rounds": 6},
        "operating_reserve": {"up": 1},
        "devices": {
            "grid": {"type": "grid", "price": [0.1, 0.3]},
            "unit": {"type": "generator", "max_power": 50, "cost": 0.2, **_RESERVE},
        },
    },
    "followers": {
        "farm": {"bus": 2, "devices": {"demand": {"type": "load", "power": 4, "max_error": 0.1}, "store": _BATTERY}}
    },
}


@cache
def _case() -> Any:
    return stackgrid.load_case(CASE)


@cache
def samples(kind: type) -> list[bytes]:
    """The questions or the replies of a proper game, as they pass a broker."""
    envelope = {"session": SESSION, "agent": "a", "model": fingerprint(_case(), "farm")}
    messages = stackgrid.run(_case(), verify=False).outcome.transcript
    return [to_payload(message, **envelope).encode() for message in messages if isinstance(message, kind)]


@contextmanager
def _connected(
    side: Any, opened: Callable[[Callable[[Incoming], None]], None], sent: Callable[..., None]
) -> Iterator[None]:
    """Replace one side's connection. `opened` gets its way to hear, and `sent` that and each topic and payload."""

    def link(_: Any, __: Any, ___: Any, hear: Callable[[Incoming], None]) -> Any:
        opened(hear)
        return SimpleNamespace(send=lambda *what: sent(hear, *what), close=lambda *_: None, down_since=None)

    with patch.object(side, "Link", link), patch.object(side, "uuid4", lambda: SimpleNamespace(hex=SESSION)):
        yield


def leader_hears(payload: bytes) -> Any:
    """The result of a game in which `payload` arrives ahead of each proper reply, once it is verified and drawn."""
    agent = InProcess(mesa.Model(rng=0), _case(), ["farm"]).agents["farm"]
    envelope = {"session": SESSION, "agent": "a", "model": fingerprint(_case(), "farm")}

    def sent(hear: Callable[[Incoming], None], topic: str, question: str) -> None:
        if topic == f"{TOPIC}/to/farm":
            for reply in (payload, to_payload(agent.receive(wire.loads(question)), **envelope).encode()):
                hear(from_payload(f"{TOPIC}/from/farm", reply))

    with _connected(mqtt, lambda _: None, sent), patch.object(mqtt, "KNOCK_SECONDS", 0):
        result = stackgrid.run(_case(), broker=BROKER, time_limit=2)
    json.dumps(result.summary, allow_nan=False, ensure_ascii=False).encode()
    report_of(result._record())
    return result


def agent_hears(payload: bytes) -> list[Any]:
    """An agent's replies in a game in which `payload` arrives ahead of each proper question."""
    replies = []

    def opened(hear: Callable[[Incoming], None]) -> None:
        for question in [*samples(Question), to_payload(Farewell(0, ()), session=SESSION).encode()]:
            hear(from_payload(f"{TOPIC}/to/farm", payload))
            hear(from_payload(f"{TOPIC}/to/farm", question))

    quickly = patch.multiple(mqtt, SILENCE_SECONDS=0.2, GRACE_SECONDS=0.0)
    with _connected(mqtt, opened, lambda _, __, reply: replies.append(wire.loads(reply))), quickly:
        mqtt.RemoteFollower(_case(), "farm", BROKER).play()
    return [reply for reply in replies if isinstance(reply, Reply)]
