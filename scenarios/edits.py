"""Edits that were made to a loaded case, in place or by `model_copy`, carried back into its tables.

A variant of a case, and each day of a run of days, is read again from the tables that the case came from. So a case
keeps a snapshot of its values as loaded, and whatever differs from that is written over those tables first.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from stackgrid.errors import warn
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.casefile import Origin, Tables, anchored, mark
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.table import Table

Keys = tuple[str, ...]
_SCALARS = frozenset([type(None), bool, int, float, str])


class _Same:
    """Equal only for the very same object, whatever that object's own `==` does."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other._value is self._value


class _Fields(NamedTuple):
    """The snapshot of a table. `kind` is its class, or the table itself where it has state besides its keys."""

    kind: Any
    values: tuple[Any, ...]


def snapshot(value: Any) -> Any:
    """A small copy of a table's values, equal to a later one unless something in the table has changed."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.ndarray):
        return crc32(value.tobytes()).to_bytes(4)
    if isinstance(value, Table):
        fields, held = type(value).__pydantic_fields__, value.__dict__
        kind = _Same(value) if value._has_state() else type(value)
        return _Fields(kind, tuple([snapshot(held.get(key)) for key in fields]))
    if isinstance(value, dict):
        return {key: snapshot(inner) for key, inner in value.items()}
    return [*map(snapshot, value)] if isinstance(value, list | tuple) else _Same(value)


def as_loaded(case: Case, origin: Origin | None) -> Case:
    """The case, which from now on counts as what `origin` gives."""
    case._origin = origin and replace(origin, snapshot=snapshot(case))
    return case


def edits_of(case: Case) -> dict[Keys, Any]:
    """The values that differ from those that the case was loaded with, by their keys. None stands for a removal."""
    return dict(_differences(case, case._origin.snapshot, snapshot(case), ())) if case._origin else {}


def _differences(value: Any, before: Any, now: Any, keys: Keys) -> Iterator[tuple[Keys, Any]]:
    if type(before) is type(now) and before == now:
        return
    if isinstance(before, dict) and isinstance(now, dict):
        yield from (((*keys, key), None) for key in before if key not in now)
        for key, inner in value.items():
            yield from _differences(inner, before.get(key), now[key], (*keys, key))
    elif _is_same_table(before, now) and not isinstance(value, Horizon):  # a horizon's keys depend on each other
        for (name, field), old, new in zip(type(value).model_fields.items(), before.values, now.values, strict=True):
            yield from _differences(getattr(value, name), old, new, (*keys, field.alias or name))
    else:
        yield keys, value


def _is_same_table(before: Any, now: Any) -> bool:
    return isinstance(before, _Fields) and isinstance(now, _Fields) and before.kind is now.kind


def with_edits(origin: Origin, case: Case, edits: dict[Keys, Any]) -> Origin:
    """`origin` with the edits of `case`. Its tables must spell out every follower, device and line that is edited."""
    tables, own, cut = dict(origin.tables), Tables(), list(origin.edited)
    for keys, value in (edits | _held_uncertainty(case, edits)).items():
        keys, table, value = _place(tables, case, keys, value)
        if not isinstance(table.get(keys[-1]), int | float | list | tuple | np.ndarray):
            cut += _varying(value, keys)
        if value is None:
            table.pop(keys[-1], None)
        else:
            table[keys[-1]] = _with_numbers(anchored(value, Path(), keys[-1]))
        mark(own, keys, value)
    layers = [*origin.layers, (f"{origin.label} (edited)", own)]
    return replace(origin, tables=tables, layers=layers, edited=tuple(dict.fromkeys(cut)))


def _place(tables: Tables, case: Case, keys: Keys, value: Any) -> tuple[Keys, Tables, Any]:
    """The keys, a copy of the table that holds the last of them, and the value to put there.

    Where a short form stands for a table on the way, such as a strategy's name, that whole table is the value.
    """
    table, held = tables, case
    for depth, key in enumerate(keys[:-1], 1):
        inner, held = table.get(key), held[key] if isinstance(held, dict) else getattr(held, key)
        inner = inner._keys_given() if isinstance(inner, Table) else inner
        if inner is not None and not isinstance(inner, dict):
            return keys[:depth], table, held
        table[key] = dict(inner or {})
        table = table[key]
    return keys, table, value


def _varying(value: Any, keys: Keys) -> Iterator[Keys]:
    """The keys of the profiles within `value` that change from step to step."""
    if isinstance(value, np.ndarray) and not _is_constant(value):
        yield keys
    for key, inner in (vars(value) if isinstance(value, Table) else value if isinstance(value, dict) else {}).items():
        yield from _varying(inner, (*keys, key))


def _is_constant(values: np.ndarray) -> bool:
    return values.ndim <= 1 and values.size > 0 and bool((values == values.item(0)).all())


def _with_numbers(value: Any) -> Any:
    """Each constant profile as its number, which suits any horizon."""
    if isinstance(value, dict):
        return {key: _with_numbers(inner) for key, inner in value.items()}
    return value.item(0) if isinstance(value, np.ndarray) and _is_constant(value) else value


def _held_uncertainty(case: Case, edits: dict[Keys, Any]) -> dict[Keys, Any]:
    """The keys that keep a series as it was found, where a profile that moves with it no longer reads its column."""
    held: dict[Keys, Any] = {}
    edited = {".".join(map(str, keys)) for keys, value in edits.items() if value is not None}
    if ("uncertainty",) in edits or case.uncertainty is None:
        return {}
    for name, series in case.uncertainty.series.items():
        if moved := sorted(edited.intersection(series.keys or ())):
            held |= {("uncertainty", "series", name, key): getattr(series, key) for key in ("keys", "forecast")}
            warn(
                f"{moved[0]} was edited, but sampled days still draw it from uncertainty.series.{name}. "
                "To change those too, leave it as loaded, and change its column or scale with set."
            )
    return held
