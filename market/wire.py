"""Messages as versioned JSON, for the transcript and for followers in other programs. See docs/protocol.md."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from stackgrid.agents.messages import Message, Question, Reply
from stackgrid.arrays import Array
from stackgrid.errors import InputError

VERSION = 1


class Malformed(InputError):
    """What was read is no message of this version."""


def encode(message: Message) -> dict[str, Any]:
    """A message as a JSON object. Fields that are None are left out."""
    given = ((field.name, getattr(message, field.name)) for field in fields(message))
    plain = {name: _plain(value) for name, value in given if value is not None}
    return {"version": VERSION, "type": _snake_case(type(message).__name__), **plain}


def decode(body: Any) -> Message:
    """The message in a JSON object. Unknown fields are passed over, so that a version can gain some."""
    if not isinstance(body, dict):
        raise Malformed("it is not a JSON object")
    if body.get("version") != VERSION:
        raise Malformed(f"its version is {body.get('version')!r:.40}, and this Stackgrid speaks version {VERSION}")
    kind = _types(Question, Reply).get(str(body.get("type")))
    if kind is None:
        raise Malformed(f"its type {body.get('type')!r:.40} is unknown")
    values = {}
    for field in fields(kind):
        if body.get(field.name) is not None:
            values[field.name] = _read(body[field.name], _hints(kind)[field.name], field.name)
        elif field.default is MISSING and field.default_factory is MISSING:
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


@cache
def _snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _types(*bases: Any) -> dict[str, type[Message]]:
    """Every subclass, by its name. The replay's messages never leave their process."""
    kinds = [kind for base in bases for kind in base.__subclasses__() if "stackgrid.runs" not in kind.__module__]
    return {_snake_case(kind.__name__): kind for kind in kinds} | (_types(*kinds) if kinds else {})


_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)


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
        return {name: _read(part, parts[1], f"{key}.{name}") for name, part in value.items()}
    if hint is float and _is_number(value):
        return float(value)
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
