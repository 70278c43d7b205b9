"""A case's plain tables, and which file or override gave each key."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Self

from stackgrid.errors import InputError
from stackgrid.scenarios.casefile import anchored, find_case, read_file, shown
from stackgrid.scenarios.merging import Tables, copied, matches, merged, put
from stackgrid.scenarios.syntax import split_key


@dataclass(frozen=True)
class Origin:
    """`tables` is what comes of the `layers`, each of which is a label and its own keys, the lowest first."""

    tables: Tables
    label: str
    layers: Sequence[tuple[str, Tables]] = ()

    @classmethod
    def of_file(cls, source: str | Path) -> Self:
        path = find_case(source)
        return cls.of_tables({"name": path.stem} | read_file(path, str(source)), str(source), path)

    @classmethod
    def of_tables(cls, tables: Tables, label: str, path: Path | None = None) -> Self:
        """`tables`, over those of every case that they extend."""
        layers, seen = [(label, tables)], {path.resolve()} if path else set()
        while "extends" in layers[-1][1]:
            holder, own = layers[-1]
            base = own.pop("extends")
            if not isinstance(base, str | Path):
                raise InputError(f"{holder}: extends is {base!r}, but must be one case's name or path, in quotes.")
            try:
                path = find_case(base, path.parent if path else Path())
            except InputError as error:
                raise InputError(f"{holder}: extends: {error}") from None
            if path.resolve() in seen:
                circle = " → ".join([*(name for name, _ in layers), shown(path)])
                raise InputError(f"{holder}: extends goes round in a circle: {circle}. Remove the key from one file.")
            seen.add(path.resolve())
            layers.append((shown(path), read_file(path, shown(path))))
        layers.reverse()
        return cls(reduce(merged, (own for _, own in layers)), label, layers)

    def overridden(self, overrides: Mapping[str, Any]) -> "Origin":
        """With each dotted key set to its value. None removes a key, and `*` stands for every name."""
        if not isinstance(overrides, Mapping):
            raise InputError(f'set is {overrides!r}, but must be a dict, as in {{"leader.tariff.max": 80}}.')
        if not overrides:
            return self
        tables, own = copied(self.tables), Tables()
        given = [(split_key(dotted), value) for dotted, value in overrides.items()]
        given.sort(key=lambda item: item[0] != ["horizon", "start"])  # it drops `steps`, which may be given too
        for pattern, value in given:
            may_add = any(other != pattern and other[:-1] == pattern[:-1] for other, _ in given)
            try:
                for keys in matches(tables, pattern):
                    put(tables, keys, anchored(value, Path(), keys[-1]), may_add)
                    _mark(own, keys, value)
            except InputError as error:
                raise InputError(f"{self.label}: {error}") from None
        return Origin(tables, self.label, [*self.layers, (f"{self.label} (overridden)", own)])

    def holder(self, keys: Sequence[Any], fault: str = "") -> str:
        """The label of the last layer that holds `keys`, or most of them, and the keys within that `fault` names."""
        words = set(re.findall(r"[\w-]+", re.split(r"\. [A-Z]", fault)[0]))
        depths = {at: _depth(own, keys, words) for at, (_, own) in enumerate(self.layers)}
        best = max(reversed(depths), key=depths.__getitem__, default=None)
        return self.label if best is None or not depths[best] else self.layers[best][0]


def _mark(own: Tables, keys: Sequence[str], value: Any) -> None:
    for key in keys[:-1]:
        if not isinstance(own.get(key), dict):
            own[key] = {}
        own = own[key]
    own[keys[-1]] = copied(value)


def _depth(table: Any, keys: Sequence[Any], words: set[str]) -> int:
    if not isinstance(table, dict):
        return 0
    onward = [keys[0]] if keys else words
    return max((1 + _depth(table[key], keys[1:], words) for key in onward if key in table), default=0)
