"""A broker's address: `[mqtt[s]://][USER@]HOST[:PORT][/GAME][?ca=FILE&cert=FILE&key=FILE]`."""

import os
import re
import ssl
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlsplit

from stackgrid.errors import InputError, hint

USER, PASSWORD = "STACKGRID_BROKER_USER", "STACKGRID_BROKER_PASSWORD"
_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}
_FILES = ("ca", "cert", "key")
_FORM = "Write it as HOST:PORT, or as mqtts://USER@HOST:PORT/GAME?ca=FILE."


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
