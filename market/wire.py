"""Messages as versioned JSON, and the checks on those that come from other programs. See docs/protocol.md.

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
from stackgrid.agents.messages import (
    Answer,
    Failure,
    Farewell,
    Introduction,
    Invitation,
    Message,
    Offer,
    Question,
    Reply,
)
from stackgrid.agents.products import Named, Products
from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.terms import CARRIERS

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
_REPLY_TO: dict[type, type] = {Invitation: Introduction, Offer: Answer}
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


def reply_fault(reply: Message, name: str, question: Question, products: Products) -> str | None:
    """Why a message is no reply from `name` to this question, if it is none."""
    if not isinstance(reply, Failure | _REPLY_TO.get(type(question), Reply)):
        return f"its type is {NAMES[type(reply)]}, which is no reply to an {NAMES[type(question)]}"
    assert isinstance(reply, Reply)
    if reply.sender != name:
        return f"its sender is {reply.sender!r:.40}"
    series = {key: getattr(reply, key) for key in ("exchange", "reactive_demand") if hasattr(reply, key)}
    series |= {f"reserve_need.{key}": need for key, need in (getattr(reply, "reserve_need", None) or {}).items()}
    for device, schedule in (getattr(reply, "dispatch", None) or {}).items():
        series |= {f"dispatch.{device}.{key}": values for key, values in schedule.items()}
    if fault := _length_fault(series, products.steps):
        return fault
    return _quantity_fault(reply, products) if isinstance(reply, Answer) else None


def offer_fault(offer: Offer, products: Products) -> str | None:
    """Why a follower cannot answer an offer of these products, if it cannot."""
    fault = _length_fault({"prices": offer.prices, "request": offer.request}, products.steps)
    fault = fault or _product_fault("other_prices", offer.other_prices, products)
    if offer.other_requests is not None:
        fault = fault or _product_fault("other_requests", offer.other_requests, products)
    if fault:
        return fault
    prices = products.join(offer.prices, offer.other_prices)
    if (prices - products.convex(prices)).max() > 1e-6 * np.abs(prices).max():
        return "it has a selling price above the buying price"
    return "its demand_charge is negative" if (offer.other_prices or {}).get("demand_charge", [0])[0] < -1e-9 else None


def _length_fault(series: Mapping[str, Array | None], steps: int) -> str | None:
    for key, values in series.items():
        if values is not None and len(values) != steps:
            return f"its {key} has {len(values)} values, and the game has {steps} steps"
    return None


def _product_fault(key: str, given: Named | None, products: Products) -> str | None:
    """How a field fails to hold just the products beyond energy, each with its number of values."""
    sizes = {name: len(part) for name, part in (products.others(np.zeros(products.size)) or {}).items()}
    for name in sorted((given or {}).keys() - sizes.keys()):
        return f"its {key} holds {name!r:.40}, which is not among the invitation's products"
    for name, size in sizes.items():
        if (count := len((given or {}).get(name, ()))) != size:
            return f"its {key}.{name} has {count} values, and needs {size}"
    return None


def _quantity_fault(answer: Answer, products: Products) -> str | None:
    """A follower may not be billed for less than its exchange comes to. Private scenarios can only add to that."""
    if products.energy_only:
        return None
    if fault := _product_fault("other_quantities", answer.other_quantities, products):
        return fault
    stated, slack = answer.other_quantities or {}, 1e-6 * (1 + np.abs(answer.exchange).max())
    for product in (product for product in products if product.name in ("sell", "demand_charge")):
        if (stated[product.name] < product.measure(answer.exchange) - slack).any():
            return f"its other_quantities.{product.name} is less than its exchange comes to"
    for name in (name for name, taken in stated.items() if name.startswith(CARRIERS) and taken.min() < -slack):
        return f"its other_quantities.{name} is negative, but a follower can only buy that"
    return "its other_quantities.fee is not [1]" if abs(stated.get("fee", [1])[0] - 1) > 1e-6 else None
