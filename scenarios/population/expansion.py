"""From `[populations.NAME]` to the followers `NAME1`, `NAME2` and so on."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from stackgrid.errors import InputError, hint
from stackgrid.scenarios.case import MAX_FOLLOWERS, Follower
from stackgrid.scenarios.casefile import Tables
from stackgrid.scenarios.population.draws import draw, is_draw
from stackgrid.scenarios.population.members import Key, Members, read_members
from stackgrid.scenarios.table import Table


class Population(Table):
    """Followers that share one description. Its other keys are a follower's, and any of them may be a draw."""

    size: int | None = Field(None, ge=0, le=MAX_FOLLOWERS)
    """Number of members. With `file`, the default is one for each row, and a smaller number takes the first rows."""
    seed: int = Field(0, ge=0)
    """Seed of the draws."""
    file: Path | None = None
    """A table with a row for each member, whose columns are headed by dotted keys or by `name`."""
    decimal: Literal[".", ","] | None = None
    """The file's decimal mark, where it cannot be told."""
    encoding: str | None = None
    """The file's encoding, where it is not UTF-8, UTF-16 or Windows-1252."""

    @model_validator(mode="after")
    def _has_members(self) -> Self:
        if self.size is None and self.file is None:
            raise ValueError("has no size. Give the number of members, or a file with a row for each.")
        return self


def read_populations(tables: Tables, label: str) -> list["Expansion"]:
    """The populations of a case, with their sizes known and their members not yet made."""
    populations = tables.get("populations", {})
    if not isinstance(populations, dict) or (populations and not isinstance(tables.get("followers", {}), dict)):
        raise InputError(f"{label}: populations and followers must be tables, such as [populations.home].")
    return [Expansion(name, given, f"{label}: populations.{name}") for name, given in populations.items()]


def expand_populations(tables: Tables, populations: Sequence["Expansion"]) -> Tables:
    """`tables` with each population's members among its followers."""
    rest = {key: value for key, value in tables.items() if key != "populations"}
    if not populations:
        return rest
    followers = dict(rest.get("followers", {}))
    for population in populations:
        for member, follower in population.members():
            if member in followers:
                raise InputError(f"{population.where}: {member!r} is also another follower's name. Rename one of them.")
            followers[member] = follower
    return rest | {"followers": followers}


class Expansion:
    """One population, from which its members' tables are made. `where` names it in messages."""

    def __init__(self, name: str, given: Any, where: str) -> None:
        self._name, self.where = name, where
        self._own = self._read_own(given)
        self._template = {key: value for key, value in given.items() if key not in Population.model_fields}
        own, self._shared = self._own, dict(_leaves(self._template))
        devices = {key[1] for key in self._shared if key[0] == "devices" and len(key) > 1}
        self._rows = read_members(own.file, own.decimal, own.encoding, devices) if own.file else Members({}, [])
        self.size = len(self._rows.lines) if own.size is None else own.size
        if own.file and self.size > len(self._rows.lines):
            raise InputError(f"{where}.size is {own.size}, but {own.file} has {len(self._rows.lines)} rows.")
        self.key_count = len(self._shared.keys() | self._rows.columns.keys())
        drawn = [key for key, value in self._shared.items() if is_draw(value)]
        self._varying = dict.fromkeys([*drawn, *sorted(self._rows.columns.keys() - {("name",)}, key=len)])
        self._values: dict[Key, list[Any]] = {}

    def members(self) -> Iterator[tuple[str, Tables]]:
        """Each member's name and tables. Those that no draw or cell changes are shared."""
        columns = [(key, self._column(key)) for key in self._varying]
        for number, name in enumerate(self._names()):
            yield name, _with(self._template, [(key, values[number]) for key, values in columns])

    def first_member(self) -> tuple[str, Tables]:
        """The first of `members`, without drawing the others."""
        one = copy(self)
        one.size, one._values = 1, {}
        return next(one.members())

    def smallest_member(self) -> Tables:
        """Tables with no more devices and private scenarios than any member has, whatever is drawn."""
        least: list[tuple[Key, Any]] = []
        for key in self._varying:
            if key[-1] == "enabled" or (key[0] == "devices" and len(key) == 2):
                least.append((key, False if key[-1] == "enabled" else {"enabled": False}))
            else:
                least.append((key, 1) if key[2:3] != ("error",) else (key[:3], None))
        return _with(self._template, least)

    def _read_own(self, given: Any) -> Population:
        if not isinstance(given, dict):
            raise InputError(f"{self.where} is {given!r}, but must be a table, such as [populations.home].")
        known = [*Population.model_fields, *Follower.model_fields]
        for key in given.keys() - set(known):
            raise InputError(f"{self.where}: {key!r} is not a known key. {hint(str(key), known)}")
        try:
            return Population.model_validate({key: given[key] for key in Population.model_fields if key in given})
        except ValidationError as error:
            fault = error.errors()[0]
            if fault["type"] == "value_error":
                raise InputError(f"{self.where}: {fault['ctx']['error']}") from None
            rule = fault["msg"].replace("Input should", "must")
            raise InputError(f"{self.where}.{fault['loc'][0]} is {fault['input']!r}, but {rule}.") from None

    def _names(self) -> list[str]:
        if ("name",) not in self._rows.columns:
            return [f"{self._name}{number + 1}" for number in range(self.size)]
        names = self._column(("name",))
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f"{self._own.file} has {count} rows with the name {name!r}. Give each its own.")
        return names

    def _column(self, key: Key, asking: tuple[Key, ...] = ()) -> list[Any]:
        """Each member's value: its cell, or where that is blank, what the population gives."""
        if key not in self._values:
            given = self._shared.get(key)
            values = self._draw(key, asking) if is_draw(given) else [given] * self.size
            cells = self._rows.columns.get(key, values)[: self.size]
            if given is None and None in cells:
                raise InputError(
                    f"{self._own.file}, line {self._rows.lines[cells.index(None)]}: {'.'.join(key)} is blank. "
                    "Fill it in" + ("." if key == ("name",) else ", or give the population a value for that key.")
                )
            self._values[key] = [value if cell is None else cell for cell, value in zip(cells, values, strict=True)]
        return self._values[key]

    def _draw(self, key: Key, asking: tuple[Key, ...]) -> list[Any]:
        def shares(label: str) -> Any:
            """A stream for each key, so that neither more members nor more keys change what was drawn."""
            stream = ".".join([self._name, *key, label]).encode()
            return np.random.default_rng([self._own.seed, *stream]).random(self.size)

        def like(other: str) -> list[Any]:
            known = [*self._shared, *self._rows.columns]
            parts = tuple(other.split("."))
            found = next((k for k in ((*key[:-1], *parts), parts) if k in known), None)
            if found is None:
                raise ValueError(f"like names no key. {hint(other, (k[-1] for k in known if k[:-1] == key[:-1]))}")
            if found in (*asking, key):
                raise ValueError(f"is like {other}, which depends on it in turn. Give one of them a value.")
            return self._column(found, (*asking, key))

        try:
            return draw(self._shared[key], shares, like)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.where}.{'.'.join(key)}: {error}") from None


def _leaves(table: Tables, above: Key = ()) -> Iterator[tuple[Key, Any]]:
    for key, value in table.items():
        named = key in ("devices", "where") and isinstance(value, dict)  # what they hold has names of any kind
        if isinstance(value, dict) and (named or not is_draw(value)):
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value


def _with(template: Tables, values: Iterable[tuple[Key, Any]]) -> Tables:
    """`template` with some keys set. Only the tables on the way to them are copied, each once."""
    top = dict(template)
    copies = {id(top): top}
    for key, value in values:
        table = top
        for part in key[:-1]:
            inner = table.get(part)
            if id(inner) not in copies:
                if isinstance(inner, str):
                    inner = {"name" if part == "strategy" else "column": inner}
                inner = table[part] = dict(inner) if isinstance(inner, dict) else {}
                copies[id(inner)] = inner
            table = table[part]
        table[key[-1]] = value
    return top
