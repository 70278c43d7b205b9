"""The base of every table of a case, in a file or in Python, and the wording of a fault in one."""

import inspect
import math
import re
import reprlib
import textwrap
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from stackgrid.errors import InputError, hint

LARGEST = 1e15  # HiGHS refuses a larger coefficient
NAMED = ("followers", "populations", "devices", "lines", "series")
"""The tables whose keys are names of the user's choosing."""
_PREDICATE = re.compile(r"(is|has|must|names|may|holds|spans) ")
_EXPECTED = {
    "model_type": "a table",
    "dict_type": "a table",
    "list_type": "a list",
    "string_type": "text, in quotes",
    "path_type": "a file's name, in quotes",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "int_from_float": "a whole number",
    "int_parsing_size": "a whole number",
}
_UNITS = """Power is in the case's `units.power` (kW or MW), energy is power × hours, and money is in `units.currency`.
A profile is a number, a list or array with one value a step, a pandas series, or a column of the case's `series`."""


if TYPE_CHECKING:
    T = TypeVar("T")
    Parsed: TypeAlias = T | Any
    """A key that is read as a `T`, but may be given in other forms: a number for a profile, or a dict for a table.

    Editors take a constructor's signature from its fields, and would otherwise reject those forms.
    """
else:

    class Parsed:
        def __class_getitem__(cls, kind):
            return kind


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

    if not TYPE_CHECKING:  # editors derive the signature from the fields

        def __init__(self, /, **keys):
            try:
                super().__init__(**keys)
            except ValidationError as error:
                if not _is_ours(type(self)):
                    raise
                faults = (describe_fault(fault) for fault in error.errors())
                lines = (dotted([type(self).__name__, *at]) + text for at, text in faults)
                raise InputError("\n".join(lines)) from None

        __init__.__pydantic_base_init__ = True  # or pydantic would call it for nested tables, without their context

    @classmethod
    def __pydantic_init_subclass__(cls, **settings: Any) -> None:
        """`help` does not show the docstrings of fields, so they are listed in that of a class that has an example."""
        about, heading, example = inspect.cleandoc(cls.__doc__ or "").partition("\n\nExamples:")
        if heading and _is_ours(cls) and "\n\nArgs:" not in about:
            cls.__doc__ = f"{about}\n\nArgs:\n{_arguments(cls)}\n\n{_UNITS}{heading}{example}"

    def _keys_given(self) -> dict[str, Any]:
        """The keys that were set, as a case file would hold them."""
        fields = type(self).model_fields
        held = {field.alias or key: getattr(self, key) for key, field in fields.items() if key in self.model_fields_set}
        return {key: value.item() if getattr(value, "shape", None) == () else value for key, value in held.items()}

    def _is_plain(self) -> bool:
        """Whether its keys are all that there is to it, so that they can stand in for it in a case."""
        return True

    def _has_state(self) -> bool:
        """Whether another table with the same keys could not stand in for this very object."""
        return False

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


def _is_ours(table: type[Table]) -> bool:
    return table.__module__.startswith("stackgrid.")


def _arguments(table: type[Table]) -> str:
    """A table's keys in a docstring's section `Args`, the required ones first."""
    lines = []
    for key, field in sorted(table.model_fields.items(), key=lambda item: not item[1].is_required()):
        text = " ".join((field.description or "").split())
        internal = any(type(mark).__name__ == "SkipJsonSchema" for mark in field.metadata)
        if not internal and (key != "type" or field.is_required()):
            kind = " (profile)" * (np.ndarray in _kinds(table)[key])
            default = f" Default: {field.default!r}." * isinstance(field.default, int | float | str)
            line = f"{key}{kind}: {text}{' Required.' * field.is_required()}{default * ('default' not in text)}"
            lines.append(textwrap.fill(line, 116, initial_indent=" " * 4, subsequent_indent=" " * 8))
    return "\n".join(lines)


def _without_unset(given: Any) -> Any:
    return {key: value for key, value in given.items() if value is not None} if isinstance(given, dict) else given


WITHOUT_UNSET = BeforeValidator(_without_unset)
"""For a table of free names: an override that sets one to None leaves it out."""


def wrong_value(value: Any, rule: str) -> str:
    shown = str(value).lower() if isinstance(value, bool | float) else reprlib.repr(value)
    return f"is {shown}, but must be {rule}."


def dotted(keys: Iterable[Any]) -> str:
    return ".".join(str(key) if re.fullmatch(r"[\w-]+", str(key)) else f'"{key}"' for key in keys)


def describe_fault(fault: Any) -> tuple[tuple[Any, ...], str]:
    """The keys at fault, and the text that follows them."""
    keys, given, limits = tuple(key for key in fault["loc"] if key != "[key]"), fault["input"], fault.get("ctx", {})
    match fault["type"]:
        case "value_error" if isinstance(limits["error"], KeyFault):
            return (*keys, limits["error"].key), f" {limits['error'].predicate}"
        case "value_error":
            text = str(limits["error"])
            return keys, f"{' ' if keys and _PREDICATE.match(text) else ': '}{text}"
        case "missing":
            return keys, " is missing. Add it."
        case "less_than_equal" | "less_than" if 1 in limits.values() and 1 < given <= 100:
            rule = f"{'at most' if 'le' in limits else 'below'} 1. For {given:g}%, write {given / 100:g}"
        case "less_than_equal":
            rule = f"at most {limits['le']:,.10g}"
        case "greater_than_equal":
            rule = f"at least {limits['ge']:,.10g}"
        case kind if kind in _EXPECTED:
            rule = _EXPECTED[kind]
            if rule == "a table" and isinstance(given, list) and given and isinstance(given[0], dict):
                rule += f". Head it [{dotted(keys)}{'.NAME' * (keys[-1] in NAMED)}], in single brackets"
        case _ if fault["msg"].startswith("Input should be "):
            rule = fault["msg"].removeprefix("Input should be ")
        case _:
            return keys, f" is {reprlib.repr(given)}: {fault['msg']}."
    return keys, f" {wrong_value(given, rule)}"


def is_number(value: Any) -> bool:
    if (kind := type(value)) in (float, int, str, list, dict):  # asking an abstract class takes ten times as long
        return kind in (float, int)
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
