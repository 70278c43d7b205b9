"""Targets for the fuzzer: what a leader and an agent do with one more message from their broker, which is in memory."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import stackgrid
from stackgrid.agents.messages import Farewell, Question, Reply
from stackgrid.market import wire
from stackgrid.market.transports import mqtt
from stackgrid.market.transports.broker import Incoming, from_payload, to_payload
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
_HEAT = {"type": "load", "carrier": "heat", "power": 3}
_SCENARIOS = {"keys": {"followers.farm.devices.demand.power": 1}, "history": [[3, 4], [5, 2]]}
GAMES: dict[str, dict[str, Any]] = {
    "plain": {},
    "products": {
        "leader.tariff": {"sell": {"min": 0, "max": 0.1}, "demand_charge": {"max": 0.2}, "fee": {"max": 1}},
        "leader.tariff.carriers.heat": {"min": 0, "max": 0.1},
        "leader.devices.boiler": {"type": "grid", "carrier": "heat", "price": 0.04},
        "followers.farm": {"max_export": 2, "max_cost": 20, "devices": {"heating": _HEAT}},
        "followers.farm.devices.store.quadratic_cost": 0.01,
    },
    "scenarios": {"uncertainty": {"plan": "stochastic", "series": {"demand": _SCENARIOS}}},
}
"""Keys to set in `CASE`. Between them, the games use every field of a question and of a reply."""


@cache
def _case(game: str) -> Any:
    return stackgrid.load_case(CASE, GAMES[game])


@cache
def samples(kind: type, game: str = "plain") -> list[bytes]:
    """The questions or the replies of a proper game, as they pass a broker."""
    passed: list[bytes] = []
    _play(game, [], passed.append)
    return [payload for payload in passed if isinstance(from_payload(TOPIC, payload).message, kind)]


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


def _play(game: str, ahead: list[bytes], note: Callable[[bytes], None] = lambda _: None) -> Any:
    """The result of a game in which the payloads `ahead` precede each proper reply. `note` sees each proper message."""

    def sent(hear: Callable[[Incoming], None], topic: str, payload: str) -> None:
        if topic == f"{TOPIC}/to/farm":
            asked = from_payload(topic, payload.encode())
            assert isinstance(asked.message, Question)
            reply = agent._seal(agent._answer(asked.message, asked.scenario), asked.scenario).encode()
            for proper in (payload.encode(), reply):
                note(proper)
            for each in (*ahead, reply):
                hear(from_payload(f"{TOPIC}/from/farm", each))

    with _connected(mqtt, lambda _: None, sent), patch.object(mqtt, "KNOCK_SECONDS", 0):
        agent = mqtt.RemoteFollower(_case(game), "farm", BROKER)
        agent._session = SESSION
        return stackgrid.run(_case(game), broker=BROKER, time_limit=2)


def leader_hears(payload: bytes, game: str = "plain") -> Any:
    """The result of a game in which `payload` arrives ahead of each proper reply, once it is verified and drawn."""
    result = _play(game, [payload])
    json.dumps(result.summary, allow_nan=False, ensure_ascii=False).encode()
    report_of(result._record())
    return result


def agent_hears(payload: bytes, game: str = "plain") -> list[Any]:
    """An agent's replies in a game in which `payload` arrives ahead of each proper question."""
    replies = []

    def opened(hear: Callable[[Incoming], None]) -> None:
        for question in [*samples(Question, game), to_payload(Farewell(0, ()), session=SESSION).encode()]:
            hear(from_payload(f"{TOPIC}/to/farm", payload))
            hear(from_payload(f"{TOPIC}/to/farm", question))

    quickly = patch.multiple(mqtt, SILENCE_SECONDS=0.2, GRACE_SECONDS=0.0)
    with _connected(mqtt, opened, lambda _, __, reply: replies.append(wire.loads(reply))), quickly:
        mqtt.RemoteFollower(_case(game), "farm", BROKER).play()
    return [reply for reply in replies if isinstance(reply, Reply)]
