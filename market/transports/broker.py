"""An MQTT broker's address, and a connection to it that reconnects by itself and queues what it hears.

An address is `[mqtt[s]://][USER@]HOST[:PORT][/GAME][?ca=FILE&cert=FILE&key=FILE]`.
"""

import json
import os
import re
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import numpy as np

from stackgrid.agents.messages import Message
from stackgrid.errors import InputError, hint, require
from stackgrid.market import wire
from stackgrid.scenarios.table import LARGEST

USER, PASSWORD = "STACKGRID_BROKER_USER", "STACKGRID_BROKER_PASSWORD"
_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}
_FILES = ("ca", "cert", "key")
_FORM = "Write it as HOST:PORT, or as mqtts://USER@HOST:PORT/GAME?ca=FILE."

CONNECT_SECONDS = 10.0
GRACE_SECONDS = 5.0
"""How long a program whose connection broke has to come back."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    game: str
    tls: ssl.SSLContext | None
    user: str | None
    password: str | None = field(repr=False)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def topic(self, *levels: str) -> str:
        """Names are percent-encoded, because `/`, `+` and `#` have a meaning in topics."""
        return "/".join(["stackgrid", *(quote(level, safe="") for level in (self.game, *levels))])


def without_login(address: str) -> str:
    """The address as it may be printed and stored."""
    return re.sub(r"^(\w+://)?.*@", r"\1", address, flags=re.DOTALL)


def parse_address(address: str, game: str) -> Address:
    """`game` serves where the address names none."""
    shown = without_login(address)
    user, _, password = re.sub(r"^\w+://", "", address).rpartition("@")[0].partition(":")
    try:
        parts = urlsplit(shown if "://" in shown else f"mqtt://{shown}")
        host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
    except (ValueError, KeyError):
        host = None
    if not host or parts.scheme not in _PORTS:
        raise InputError(f"{shown!r} is not a broker's address. {_FORM}")
    files = {key: unquote(path) for key, _, path in (part.partition("=") for part in parts.query.split("&") if part)}
    for key in files.keys() - set(_FILES):
        raise InputError(f"The broker's address has the unknown option {key!r}. {hint(key, _FILES)}")
    secure = _PORTS[parts.scheme] == _PORTS["mqtts"]
    if files and not secure:
        raise InputError("The broker's address names certificates, which need TLS. Begin it with mqtts://.")
    return Address(
        *(host, port, unquote(parts.path.strip("/")) or game, _tls(files) if secure else None),
        user=unquote(user) or os.environ.get(USER),
        password=unquote(password) or os.environ.get(PASSWORD),
    )


def _tls(files: dict[str, str]) -> ssl.SSLContext:
    """The broker's certificate and name are always checked: against `ca`, or else the system's authorities."""
    try:
        context = ssl.create_default_context(cafile=files.get("ca"))
        if "cert" in files or "key" in files:
            context.load_cert_chain(files.get("cert", ""), files.get("key"))
    except OSError as error:
        named = ", ".join(f"{key}={path}" for key, path in files.items())
        raise InputError(f"The broker's certificates ({named}) cannot be read: {error.strerror}.") from None
    return context


@dataclass(frozen=True)
class Incoming:
    """What came on a topic: a `message`, or the `fault` that makes it none. `envelope` has its other fields."""

    topic: str
    envelope: dict[str, Any]
    message: Message | None
    fault: str | None = None

    @property
    def session(self) -> str | int | None:
        return session if isinstance(session := self.envelope.get("session"), str | int) else None

    @property
    def scenario(self) -> int | None:
        return scenario if type(scenario := self.envelope.get("scenario")) is int else None

    @property
    def game(self) -> int | None:
        """Its number, from 1, in a run of days."""
        return game if type(game := self.envelope.get("game")) is int and game > 0 else None


def to_payload(message: Message, **envelope: Any) -> str:
    return json.dumps(wire.encode(message) | envelope, separators=(",", ":"), allow_nan=False)


def from_payload(topic: str, payload: bytes) -> Incoming:
    try:
        body = json.loads(payload)
    except (ValueError, RecursionError):
        return Incoming(topic, {}, None, "it is not JSON")
    envelope = body if isinstance(body, dict) else {}
    try:
        message = wire.decode(body)
    except wire.Malformed as fault:
        return Incoming(topic, envelope, None, str(fault))
    for entry in fields(message):
        if _is_huge(getattr(message, entry.name)):
            return Incoming(topic, envelope, None, f"its {entry.name} holds a number beyond ±{LARGEST:g}")
    return Incoming(topic, envelope, message)


def _is_huge(value: object) -> bool:
    if isinstance(value, dict):
        return any(map(_is_huge, value.values()))
    return isinstance(value, float | np.ndarray) and bool(np.any(np.abs(value) > LARGEST))


class Link:
    """`hear` is called on the network's thread. The broker publishes `will` if the connection breaks."""

    def __init__(
        self, address: Address, topics: Sequence[str], will: tuple[str, str], hear: Callable[[Incoming], None]
    ) -> None:
        mqtt = require("paho.mqtt.client", "mqtt", "An MQTT broker")
        self.address, self._topics = address, topics
        self._ready, self._refusal = threading.Event(), ""
        self.down_since: float | None = None
        self.on_return: Callable[[], None] = lambda: None
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_connect, client.on_subscribe, client.on_disconnect = self._connected, self._subscribed, self._broken
        client.on_message, self._hear = self._received, hear
        client.will_set(*will)
        client.reconnect_delay_set(1, 2)
        if address.user:
            client.username_pw_set(address.user, address.password)
        if address.tls:
            client.tls_set_context(address.tls)
        self._connect()

    def send(self, topic: str, payload: str) -> None:
        """At most once: a question is repeated until it has its reply."""
        self._client.publish(topic, payload)

    def close(self, *last: tuple[str, str]) -> None:
        """Leave, once the broker has taken the `last` messages."""
        for topic, payload in last:
            with suppress(RuntimeError, ValueError):
                self._client.publish(topic, payload, qos=1).wait_for_publish(2)
        self._client.disconnect()
        self._client.loop_stop()

    def _connect(self) -> None:
        address = self.address
        try:
            self._client.connect(address.host, address.port)
        except ssl.SSLCertVerificationError as error:
            raise InputError(
                f"The certificate of the broker at {address} is not trusted: {error.verify_message}. "
                "Use the host name that it was made for, and add ?ca=FILE to the address for an authority of your own."
            ) from None
        except (OSError, ValueError) as error:
            raise InputError(f"No MQTT broker answers at {address}: {error}. {self._advice}") from None
        self._client.loop_start()
        if not self._ready.wait(CONNECT_SECONDS) or self._refusal:
            refusal = self._refusal or f"did not answer within {CONNECT_SECONDS:g} s. {self._advice}"
            self.close()
            raise InputError(f"The broker at {address} {refusal}")

    @property
    def _advice(self) -> str:
        other = "plain MQTT, use mqtt://" if self.address.tls else "TLS, use mqtts://"
        return f"See that it runs on that port. If the port speaks {other}."

    def _connected(self, client: Any, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason.is_failure:
            self._refuse(f"refused the login: {reason}. Set {USER} and {PASSWORD}.")
            return
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe([(topic, 0) for topic in self._topics])

    def _subscribed(self, _: Any, __: Any, ___: Any, reasons: Any, ____: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._refuse(f"does not let this user read {self.address.topic()}/#. Change its access rules.")
        elif self._ready.is_set():
            self.on_return()
        self.down_since = None
        self._ready.set()

    def _received(self, client: Any, _: Any, received: Any) -> None:
        if hasattr(socket, "TCP_QUICKACK"):  # a broker holds its next small packet, for 40 ms, until this one's ACK
            with suppress(OSError):
                client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        if not received.retain:
            self._hear(from_payload(received.topic, received.payload))

    def _broken(self, *_: Any) -> None:
        self.down_since = self.down_since or time.monotonic()
        self._refuse(f"closed the connection. {self._advice}")

    def _refuse(self, why: str) -> None:
        if not self._ready.is_set():
            self._refusal = why
            self._ready.set()
