"""A case's profiles by dotted key, and copies of it with some of them changed."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from stackgrid.arrays import Array

T = TypeVar("T")


def profiles(table: Any, prefix: str = "") -> dict[str, Array]:
    found = {}
    for name, value in _entries(table):
        if isinstance(value, np.ndarray):
            found[prefix + name] = value
        elif prefix + name != "uncertainty":
            found |= profiles(value, f"{prefix}{name}.")
    return found


def replaced(table: T, values: Mapping[str, Any]) -> T:
    """A copy that holds `values` under their dotted keys, and shares the rest. Nothing is validated again."""
    inner: dict[str, dict[str, Any]] = {}
    for key, value in values.items():
        for dot in (at for at, letter in enumerate(key) if letter == "."):  # a name may hold dots of its own
            inner.setdefault(key[:dot], {})[key[dot + 1 :]] = value
    changes = {
        name: values[name] if name in values else replaced(value, inner[name])
        for name, value in _entries(table)
        if name in values or name in inner
    }
    if isinstance(table, BaseModel):
        return table.model_copy(update=changes)
    return table | changes if changes else table  # type: ignore[operator]


def _entries(table: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(table, BaseModel | dict):
        yield from (table.__dict__ if isinstance(table, BaseModel) else table).items()
