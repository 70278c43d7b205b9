"""The base of every table in a case file."""

import math
import reprlib
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from stackgrid.errors import hint

LARGEST = 1e15  # HiGHS refuses a larger coefficient


class KeyFault(ValueError):
    """A fault that a table finds in one of its keys."""

    def __init__(self, key: str, predicate: str) -> None:
        super().__init__(f"{key} {predicate}")
        self.key, self.predicate = key, predicate


class Table(BaseModel):
    """A table whose keys are all known and whose numbers are all finite. A field's docstring is its reference text."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        validate_default=True,
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, given: Any) -> Any:
        """Also refuses what pydantic would take for a number, and reads None as a key left out."""
        if not isinstance(given, dict):
            return given
        kinds = _kinds(cls)
        for key, value in given.items():
            if key not in kinds:
                known = [field.alias or name for name, field in cls.model_fields.items()]
                raise ValueError(f"{key!r} is not a known key. {hint(str(key).lower(), known)}")
            if value is not None and (rule := _broken_rule(key, value, kinds[key])):
                raise KeyFault(key, wrong_value(value, rule))
        return {key: value for key, value in given.items() if value is not None or NoneType in kinds[key]}


def _without_unset(given: Any) -> Any:
    return {key: value for key, value in given.items() if value is not None} if isinstance(given, dict) else given


WITHOUT_UNSET = BeforeValidator(_without_unset)
"""For a table of free names: an override that sets one to None leaves it out."""


def wrong_value(value: Any, rule: str) -> str:
    shown = str(value).lower() if isinstance(value, bool | float) else reprlib.repr(value)
    return f"is {shown}, but must be {rule}."


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def _broken_rule(key: str, value: Any, kinds: frozenset[Any]) -> str | None:
    if kinds.isdisjoint((int, float)):
        return None
    if is_number(value):
        if isinstance(value, float) and not math.isfinite(value):
            optional = NoneType in kinds and key.startswith(("max", "ramp"))
            return "a finite number" + ". For no limit, leave the key out" * (optional and value > 0)
        return f"at most {LARGEST:g} in size" if float in kinds and abs(value) > LARGEST else None
    if not kinds <= {int, float, NoneType}:
        return "a number or a word" if isinstance(value, bool) and bool not in kinds else None
    if isinstance(value, list | dict) and float in kinds:
        return "one number: it does not vary in time"
    if isinstance(value, np.ndarray) and value.shape == ():
        return None
    return "a number" + ", without quotes, commas or a unit" * isinstance(value, str)


@lru_cache(256)
def _kinds(table: type[Table]) -> dict[str, frozenset[Any]]:
    """The types that each key may have, under its name and its alias."""
    return {
        key: frozenset(_members(field.annotation))
        for name, field in table.model_fields.items()
        for key in (name, field.alias or name)
    }


def _members(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Annotated:
        return _members(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [member for part in get_args(annotation) for member in _members(part)]
    return [get_origin(annotation) or annotation]
