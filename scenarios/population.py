"""Populations: many differing followers from one table, drawn with a seed or read from a file with a row for each."""

import re
import reprlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, warn
from stackgrid.scenarios.case import MAX_FOLLOWERS, Follower
from stackgrid.scenarios.casefile import DRAW_KINDS, Tables, anchored, is_draw, parse_value
from stackgrid.scenarios.series import DataTable, Grid, cell_at, parse_number, read_grids, read_values
from stackgrid.scenarios.table import LARGEST, Table, is_number
from stackgrid.scenarios.text import decode, read_bytes

Key = tuple[str, ...]
_LABELS = ("name", "bus", "role", "type", "strategy", "column", "file")  # text, even where they look like numbers
_PLAIN_KEYS = ("name", "role", "bus", "strategy", "count", "max_import", "max_export")


@dataclass(frozen=True)
class Members:
    """A population's file: each key's values, with None for a blank cell, and each member's line."""

    columns: dict[Key, list[Any]]
    lines: list[int]


def read_members(path: Path, decimal: str | None, encoding: str | None, devices: Collection[str] = ()) -> Members:
    """The members in a file, whose header may spell the names of `devices` in any letter case."""
    found = next(((grid, at) for grid in _readings(path, encoding) if (at := _find_header(grid)) is not None), None)
    if not found:
        raise InputError(f"{path} has no header of keys, such as name or devices.car.max_charge. Add one.")
    grid, at = found
    header = grid.rows[at]
    body = [
        (line, row)
        for line, row in zip(grid.lines[at + 1 :], grid.rows[at + 1 :], strict=True)
        if row != header and not re.match(r"#( |$)|```", row[0])
    ]
    if not body:
        raise InputError(f"{path} has no row below its header. Add one for each member.")
    for line, row in body:
        if re.fullmatch(r"(grand )?totals?|sum|mean|average", row[0].lower().rstrip(":")):
            raise InputError(f"{path}, line {line} is a {row[0]!r} row, not a member. Remove it.")
        if len(row) > len(header):
            raise InputError(
                f"{path}, line {line} has {len(row)} cells, and the header {len(header)}. "
                "Put quotes round a cell that holds the separator."
            )
    lines, cells = [line for line, _ in body], [[cell_at(row, c) for _, row in body] for c in range(len(header))]
    sheet = DataTable(str(path), [(title,) for title in header], list(cells), lines, separator=grid.separator)
    columns: dict[Key, list[Any]] = {}
    for number, title in enumerate(header):
        if not title and (number == 0 or not any(cells[number])):  # a data frame's index, or a gap
            continue
        key = _key(title, devices)
        if not title or key in columns:
            fault = f"two columns called {title!r}" if title else f"no key above column {number + 1}"
            raise InputError(f"{path} has {fault}. Give each column a key of its own.")
        columns[key] = _values(sheet, number, key, decimal, path.parent)
    return Members(columns, lines)


def _readings(path: Path, encoding: str | None) -> Iterator[Grid]:
    """The file's cells under the detected separator, and then under each other: detection needs numbers."""
    content = read_bytes(path)
    grids = read_grids(content, str(path), encoding)
    yield from grids
    for separator in "" if content.startswith(b"PK\x03\x04") else ",;\t|":
        (grid,) = read_grids(f"sep={separator}\n{decode(content, str(path), encoding)}".encode(), str(path), None)
        yield replace(grid, lines=[line - 1 for line in grid.lines])


def _find_header(grid: Grid) -> int | None:
    """The first row of several cells that holds a key, so that titles are passed over and a misspelt key is named."""
    keys = [[_is_key(cell) for cell in row if cell] for row in grid.rows[:30]]
    wide = [at for at, row in enumerate(keys) if len(row) > 1 and any(row)]
    return next(iter(wide or [at for at, row in enumerate(keys) if all(row)]), None)


def _is_key(title: str) -> bool:
    first, *rest = _key(title)
    known = first in ("devices", "strategy") if rest else first in _PLAIN_KEYS
    return known and not re.search(r"[,;\t|]", title)


def _key(title: str, devices: Collection[str] = ()) -> Key:
    parts = [part.strip() for part in title.lstrip("#").split(".")]
    key = [re.sub(r"\s+", "_", part.lower()) for part in parts]
    if key[0] == "devices" and len(key) > 1:
        key[1] = parts[1] if parts[1] in devices else {name.lower(): name for name in devices}.get(key[1], parts[1])
    return tuple(key)


def _values(sheet: DataTable, at: int, key: Key, decimal: str | None, folder: Path) -> list[Any]:
    cells = sheet.columns[at]
    if key[-1] in _LABELS:
        return [anchored(cell, folder, key[-1]) if cell and key != ("name",) else cell or None for cell in cells]
    numbers = read_values(sheet, at, decimal)
    if numbers.unit:
        raise InputError(
            f"{sheet.name}, column {sheet.names[at]!r} has the unit {numbers.unit} in its cells. "
            "Give bare numbers, in the case's units."
        )
    if numbers.warning:
        warn(numbers.warning)
    values: list[Any] = []
    for row, (cell, number) in enumerate(zip(cells, numbers.numbers.tolist(), strict=True)):
        if np.isfinite(number):
            values.append(int(number) if number.is_integer() else number)
        elif parse_number(cell):
            raise InputError(
                f"{sheet.name}, column {sheet.names[at]!r}: {cell!r}{sheet.line(row)} has another decimal mark "
                "than the rest. Write all numbers in one way."
            )
        else:
            values.append(parse_value(cell) if cell else None)
    return values


class Population(Table):
    """Followers that share one description. Its other keys are a follower's, and any of them may be a draw."""

    size: int | None = Field(default=None, ge=0, le=MAX_FOLLOWERS)
    """Number of members. With `file`, the default is one for each row, and a smaller number takes the first rows."""
    seed: int = Field(default=0, ge=0)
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


def draw(table: dict[str, Any], shares: Callable[[str], Array], like: Callable[[str], list[Any]]) -> list[Any]:
    """Each member's `source × times + plus`. `shares(label)` gives each a number between 0 and 1, its quantile."""
    kind = next(key for key in table if key in DRAW_KINDS)
    known = [kind, *DRAW_KINDS[kind], "times", "plus"]
    for key in table.keys() - set(known):
        raise ValueError(f"{key!r} does not go with {kind}. {hint(key, known)}")
    values = like(str(table[kind])) if kind == "like" else _SOURCES[kind](table, shares(""))
    for key, combine in (("times", np.multiply), ("plus", np.add)):
        if key in table:
            others = [table[key]] * len(values)
            if is_draw(table[key]):
                others = draw(table[key], lambda label, key=key: shares(f"{key}.{label}"), like)  # type: ignore[misc]
            try:
                values = [combine(value, other).tolist() for value, other in zip(values, others, strict=True)]
            except (TypeError, ValueError, OverflowError):
                raise ValueError(
                    f"{key} needs numbers, or lists with one number a step. To vary a column, draw its scale."
                ) from None
    return values


def _uniform(table: dict[str, Any], shares: Array) -> list[Any]:
    low, high = _numbers(table, "uniform", "[low, high]", 2)
    if low > high:
        raise ValueError(f"uniform runs from {low:g} down to {high:g}. Give the lower end first.")
    return list((low + (high - low) * shares).tolist())


def _normal(table: dict[str, Any], shares: Array) -> list[Any]:
    mean, sigma = _numbers(table, "normal", "[mean, sigma]", 2)
    low, high = table.get("min", -np.inf), table.get("max", np.inf)
    if not (sigma > 0 and all(is_number(end) and not LARGEST < abs(end) < np.inf for end in (low, high))):
        raise ValueError("normal needs a sigma above 0, and numbers for min and max.")
    normal = NormalDist(mean, sigma)
    first, last = normal.cdf(float(low)), normal.cdf(float(high))
    if not last - first > 1e-9:
        raise ValueError(f"min and max leave nothing of a normal distribution about {mean:g}. Widen them.")
    return [normal.inv_cdf(share) for share in (first + (last - first) * shares).tolist()]


def _choice(table: dict[str, Any], shares: Array) -> list[Any]:
    options = table["choice"]
    if not isinstance(options, list | tuple | range | np.ndarray) or not len(options):
        raise ValueError(f"choice is {options!r}, but must be a list of values to choose from.")
    weights = np.ones(len(options))
    if "weights" in table:
        weights = np.array(_numbers(table, "weights", f"{len(options)} numbers, one for each choice", len(options)))
    if weights.min() < 0 or not weights.any():
        raise ValueError("weights must be 0 or more, and not all 0.")
    options = options.tolist() if isinstance(options, np.ndarray) else options
    return [options[at] for at in np.searchsorted(np.cumsum(weights), shares * weights.sum(), side="right")]


def _numbers(table: dict[str, Any], key: str, form: str, count: int) -> Sequence[float]:
    given = table[key]
    listed = isinstance(given, list | tuple | np.ndarray) and len(given) == count
    if not listed or not all(is_number(value) and abs(value) <= LARGEST for value in given):
        raise ValueError(f"{key} is {reprlib.repr(given)}, but must be {form}.")
    return [float(value) for value in given]


_SOURCES = {"uniform": _uniform, "normal": _normal, "choice": _choice}
