"""From plain tables to a validated case, or to a message that names the file, the key and the remedy."""

from collections.abc import Iterable
from typing import Any

from pydantic import ValidationError

from stackgrid.errors import InputError
from stackgrid.scenarios.case import FORMAT, Case, Heading
from stackgrid.scenarios.casefile import Tables
from stackgrid.scenarios.plugins import Catalog
from stackgrid.scenarios.profiles import Reading
from stackgrid.scenarios.uncertainty.binding import bind

_MOST_FAULTS = 8


def validate(tables: Tables, label: str, catalogs: Iterable[Catalog]) -> Case:
    """`label` names the file in messages."""
    if "format" not in tables:
        raise InputError(f"{label}: format is missing. Start the file with: format = {FORMAT}")
    if tables["format"] != FORMAT:
        raise InputError(
            f"{label}: format = {tables['format']!r} is unknown to this version of Stackgrid, "
            f"which reads format = {FORMAT}. Correct it, or upgrade Stackgrid."
        )
    try:
        heading = Heading.model_validate({key: tables[key] for key in Heading.model_fields if key in tables})
        reading = Reading(heading.horizon, heading.series, heading.units.power, heading.units.currency)
        case = Case.model_validate(tables, context={"reading": reading, "catalogs": {c.kind: c for c in catalogs}})
    except ValidationError as error:
        faults = list(dict.fromkeys(_describe(fault) for fault in error.errors()))
        lines = [f"{label}: {fault}" for fault in faults[:_MOST_FAULTS]]
        if len(faults) > _MOST_FAULTS:
            lines.append(f"There are {len(faults) - _MOST_FAULTS} more faults.")
        raise InputError("\n".join(lines)) from None
    try:
        return bind(case, reading)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _describe(fault: Any) -> str:
    key, given = ".".join(str(part) for part in fault["loc"]), fault["input"]
    match fault["type"]:
        case "value_error":
            return f"{key}: {fault['ctx']['error']}".removeprefix(": ")
        case "missing":
            return f"{key} is missing. Add it."
        case "model_type" | "dict_type":
            return f"{key} is {given!r}, but must be a table."
        case "too_long":
            return f"{key} has {len(given):,} entries, and the limit is {fault['ctx']['max_length']:,}."
        case "less_than_equal" if fault["ctx"]["le"] == 1 and isinstance(given, int | float) and given <= 100:
            return f"{key} is {given!r}, but must be at most 1. For {given:g}%, write {given / 100:g}."
        case _:
            return f"{key} is {given!r}, but {fault['msg'].replace('Input should', 'must')}."
