"""Messages as versioned JSON, for the transcript and for followers in other programs. See docs/protocol.md.

They are read here, not by pydantic's TypeAdapter, which knows no NumPy array: it would need a validator of ours for
each series, and a translation of its errors, which together are longer than `_read`.
"""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from stackgrid.agents.bidding import Bid, CallForBids, Instruction
from stackgrid.agents.messages import Answer, Failure, Farewell, Introduction, Invitation, Message, Offer
from stackgrid.arrays import Array
from stackgrid.errors import InputError

VERSION = 1
TYPES: Mapping[str, type[Message]] = {
    "invitation": Invitation,
    "introduction": Introduction,
    "offer": Offer,
    "answer": Answer,
    "failure": Failure,
    "farewell": Farewell,
    "call_for_bids": CallForBids,
    "bid": Bid,
    "instruction": Instruction,
}
"""Every message that may be stored or sent, by its `type`. These names, and the fields' names, are the format.

The replay's messages are left out on purpose, because they never leave their process.
"""
NAMES = {kind: name for name, kind in TYPES.items()}
_ALWAYS_WRITTEN = {("invitation", "seed"), ("bid", "integer")}  # readers of version 1 may count on them
_SURROGATE = re.compile("[\ud800-\udfff]")  # JSON can spell half a character, which no file or console takes


class Malformed(InputError):
    """What was read is no message of this version."""


def encode(message: Message) -> dict[str, Any]:
    """A message as a JSON object. An optional field is left out while it has its default."""
    body = {"version": VERSION, "type": NAMES[type(message)]}
    for key, omitted in _omitted_values(type(message)).items():
        if (value := _plain(getattr(message, key))) is not None and value != omitted:
            body[key] = value
    return body


def decode(body: Any) -> Message:
    """The message in a JSON object. Unknown fields are passed over, so that a version can gain some."""
    if not isinstance(body, dict):
        raise Malformed("it is not a JSON object")
    if body.get("version") != VERSION:
        raise Malformed(f"its version is {body.get('version')!r:.40}, and this Stackgrid speaks version {VERSION}")
    kind = TYPES.get(name) if isinstance(name := body.get("type"), str) else None
    if kind is None:
        raise Malformed(f"its type {body.get('type')!r:.40} is unknown")
    values = {}
    for field in fields(kind):
        if body.get(field.name) is not None:
            values[field.name] = _read(body[field.name], _hints(kind)[field.name], field.name)
        elif _default(field) is MISSING:
            raise Malformed(f"it has no {field.name}")
    return kind(**values)


def dumps(message: Message) -> str:
    """One line of JSON, from which every number is read back exactly."""
    return json.dumps(encode(message), separators=(",", ":"), allow_nan=False)


def loads(text: str | bytes) -> Message:
    try:
        body = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Malformed("it is not JSON") from error
    return decode(body)


def _default(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


def _find_omitted(kind: type[Message]) -> dict[str, Any]:
    """Each field of a type of message, with the JSON value at which it is not written."""
    return {f.name: MISSING if (NAMES[kind], f.name) in _ALWAYS_WRITTEN else _plain(_default(f)) for f in fields(kind)}


_omitted_values: Callable[[type], dict[str, Any]] = cache(_find_omitted)


_hints: Any = cache(get_type_hints)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    return [_plain(part) for part in value] if isinstance(value, tuple | list) else value


def _read(value: Any, hint: Any, key: str) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return _read(value, next(part for part in parts if part is not NoneType), key)
    if hint == Array and isinstance(value, list) and all(map(_is_number, value)):
        return np.array(value, dtype=float)
    if origin is tuple and isinstance(value, list):
        return tuple(_read(part, parts[0], key) for part in value)
    if origin in (dict, Mapping) and isinstance(value, dict):
        return {_read(name, str, key): _read(part, parts[1], f"{key}.{name:.40}") for name, part in value.items()}
    if hint is float and _is_number(value):
        return float(value)
    if hint is str and type(value) is str and _SURROGATE.search(value):
        raise Malformed(f"its {key} holds {value!r:.60}, which is not valid Unicode")
    if (origin is Literal and value in parts) or (hint is not float and type(value) is hint):
        return value
    raise Malformed(f"its {key} is {value!r:.60}, but must be {_wanted(hint)}")


def _is_number(value: Any) -> bool:
    return math.isfinite(value) if type(value) is float else type(value) is int and abs(value) < 1e300


def _wanted(hint: Any) -> str:
    if get_origin(hint) is Literal:
        return " or ".join(get_args(hint))
    words = {Array: "a list of finite numbers", float: "a finite number", int: "a whole number", str: "text"}
    return (words | {bool: "true or false"}).get(hint, "a list" if get_origin(hint) is tuple else "an object")
