"""A case's profiles by dotted key, and copies of it with some of its keys changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.profiles import Reading


def profiles(table: Any, prefix: str = "") -> dict[str, Array]:
    found = {}
    for name, value in _entries(table).items():
        if isinstance(value, np.ndarray):
            found[prefix + name] = value
        elif prefix + name != "uncertainty":
            found |= profiles(value, f"{prefix}{name}.")
    return found


def replaced(case: Case, values: Mapping[str, Any]) -> Case:
    """A copy that holds `values` under their dotted keys, and shares the rest. Changed profiles are checked."""
    reading = Reading(case.horizon, None, case.units.power, case.units.currency)
    copy: Case = _replaced(case, values, "", reading)
    return copy


def _replaced(table: Any, values: Mapping[str, Any], prefix: str, reading: Reading) -> Any:
    inner: dict[str, dict[str, Any]] = {}
    for key, value in values.items():
        for dot in (at for at, letter in enumerate(key) if letter == "."):  # a name may hold dots of its own
            inner.setdefault(key[:dot], {})[key[dot + 1 :]] = value
    changes = {
        name: values[name] if name in values else _replaced(value, inner[name], f"{prefix}{name}.", reading)
        for name, value in _entries(table).items()
        if name in values or name in inner
    }
    if not isinstance(table, BaseModel):
        return table | changes if changes else table
    if any(isinstance(value, np.ndarray) for value in changes.values()):
        try:
            table.model_validate(table.__dict__ | changes, context={"reading": reading})
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join([prefix[:-1], *map(str, fault["loc"])])
            raise InputError(
                f"uncertainty: on one of its days, {key}: {fault['msg'].removeprefix('Value error, ')} "
                "Mend the history, or narrow the spread."
            ) from None
    return table.model_copy(update=changes)


def _entries(table: Any) -> Mapping[str, Any]:
    return table.__dict__ if isinstance(table, BaseModel) else table if isinstance(table, dict) else {}
