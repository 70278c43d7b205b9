"""Tables laid over tables: a file over the one that it extends, and overrides over both."""

from collections.abc import Sequence
from typing import Any

from stackgrid.errors import InputError, hint
from stackgrid.scenarios.population.draws import MODIFIERS, is_draw
from stackgrid.scenarios.series import Source

Tables = dict[str, Any]

NAMED = ("followers", "populations", "devices", "lines", "series")
"""The tables whose keys are names of the user's choosing."""


def merged(base: Any, over: Any, key: str = "") -> Any:
    """`over`, with whatever it leaves unsaid taken from `base`. Both are the values of `key`."""
    if not isinstance(over, dict):
        return over
    if isinstance(base, str) and "column" not in over and "file" not in over:
        base = _spelled_out(base, key, next(iter(over), ""))
    if not isinstance(base, dict):
        return over
    if key not in NAMED:
        if is_draw(over) or (is_draw(base) and not over.keys() <= MODIFIERS):
            return over
        kind = "name" if key == "strategy" else "type"
        if key != "network" and kind in over and kind in base and over[kind] != base[kind]:
            return over  # another kind of device or strategy shares no keys with the old one
        if key == "horizon" and "start" in over:
            base = {k: v for k, v in base.items() if k != "steps"}
    return base | {k: merged(base.get(k), v, "" if key in NAMED else k) for k, v in over.items()}


def _spelled_out(name: str, key: str, inner: str) -> Any:
    """The table that a strategy's or a column's bare name stands for, where that table may hold the key `inner`."""
    if key == "strategy":
        return {"name": name}
    return {"file" if key == "history" else "column": name} if inner in Source.model_fields else name


def matches(tables: Tables, keys: Sequence[str]) -> list[list[str]]:
    """The keys that a key with `*` stands for. Those that lack a device or other name further on are passed over."""
    if "*" not in keys:
        return [list(keys)]
    found = _matches(tables, keys, "")
    if list(keys[:2]) == ["followers", "*"] and keys[2:]:  # a population's members are followers too
        found += _matches(tables, ["populations", *keys[1:]], "")
    if not found:
        raise InputError(f"{'.'.join(keys)} matches nothing in the case. Check the names before and after the *.")
    return found


def _matches(table: Any, keys: Sequence[str], parent: str) -> list[list[str]]:
    table, (key, *rest) = table if isinstance(table, dict) else {}, keys
    if key != "*" and key not in table and parent in NAMED and rest:
        return []
    names = list(table) if key == "*" else [key]
    tails = ((name, _matches(table.get(name), rest, name) if rest else [[]]) for name in names)
    return [[name, *tail] for name, each in tails for tail in each]


def put(tables: Tables, keys: Sequence[str], value: Any, may_add: bool) -> None:
    """Set one key in `tables`, whose tables on the way must be its own copies. None removes the key.

    Without `may_add`, a follower, device or line on the way must exist: one key alone never makes a new one.
    """
    table, dotted = tables, ".".join(keys)
    for depth, key in enumerate(keys):
        parent, last = keys[depth - 1] if depth else "", depth == len(keys) - 1
        in_file = parent == "lines" and keys[0] == "network" and "file" in tables["network"]  # which is read later
        if (
            parent in NAMED[:-1]
            and key not in table
            and not (in_file and not last)
            and (value is None if last else not may_add)
        ):
            raise InputError(f"{dotted} cannot be set: {parent} has no {key!r}. {hint(key, map(str, table))}")
        if last:
            break
        inner = table.get(key) if table.get(key) is not None else {}
        inner = {} if inner is True and key == "operating_reserve" else inner
        table[key] = _spelled_out(inner, key, keys[depth + 1]) if isinstance(inner, str) else inner
        table = table[key]
        if not isinstance(table, dict):
            raise InputError(f"{dotted} cannot be set, because {'.'.join(keys[: depth + 1])} is not a table.")
    if (parent, key) == ("horizon", "start") and value is not None:
        table.pop("steps", None)
    if value is None and key in table:
        del table[key]
    elif value is not None or parent not in NAMED:  # a None that is kept lets validation see a misspelt key
        table[key] = merged(table.get(key), value, "" if parent in NAMED else key)


def copied(value: Any) -> Any:
    """A copy of the tables, which shares their values."""
    return {key: copied(inner) for key, inner in value.items()} if isinstance(value, dict) else value
