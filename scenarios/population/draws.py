"""Values that differ from member to member."""

import reprlib
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import hint
from stackgrid.scenarios.table import LARGEST, is_number

KINDS = {"uniform": (), "normal": ("min", "max"), "choice": ("weights",), "like": ()}
"""Each kind of draw, with the keys that it takes besides `times` and `plus`."""
MODIFIERS = {"times", "plus", "min", "max", "weights"}


def is_draw(value: Any) -> bool:
    return isinstance(value, dict) and not KINDS.keys().isdisjoint(value)


def draw(table: dict[str, Any], shares: Callable[[str], Array], like: Callable[[str], list[Any]]) -> list[Any]:
    """Each member's `source × times + plus`. `shares(label)` gives each a number between 0 and 1, its quantile."""
    kind = next(key for key in table if key in KINDS)
    known = [kind, *KINDS[kind], "times", "plus"]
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
