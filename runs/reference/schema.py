"""The JSON Schema with which an editor completes and checks a case file."""

from typing import Any

from stackgrid.runs.loading import CATALOGS
from stackgrid.runs.reference.tables import KINDS, Schema, definitions, name_of, ref
from stackgrid.scenarios.casefile import DRAW_KINDS as DRAWS
from stackgrid.scenarios.casefile import DRAW_MODIFIERS
from stackgrid.scenarios.plugins import Catalog

_NUMBERED = ("name", "bus", "to_bus", "from", "to", "column", "sheet")


def editor_schema() -> Schema:
    """No key is required, because a file may leave any to the case that it extends."""
    tables = definitions()
    for table in tables.values():
        table.pop("required", None)
        for key in _NUMBERED:
            if table["properties"].get(key, {}).get("type") == "string":
                table["properties"][key]["type"] = ["string", "number"]
    bus = {"type": ["string", "number"]}
    tables["Network"]["properties"]["slack"]["anyOf"] = [bus, {"type": "array", "items": bus}]
    tables["Source"]["properties"]["where"]["additionalProperties"] = {"type": ["string", "number"]}
    numbers = {"type": "array", "items": {"type": "number"}}
    tables["Profile"] = {"anyOf": [{"type": "number"}, numbers, {"type": "string"}, ref("Source")]}
    tables |= {kind: _any_of(catalog, tables) for kind, catalog in zip(KINDS, CATALOGS, strict=True)}

    drawn: dict[str, Schema] = {}
    tables["Population"]["properties"] |= _drawn(tables["Follower"], tables, drawn)["properties"]
    draw_keys: Schema = {key: {} for key in [*DRAWS, *sorted(DRAW_MODIFIERS)]}
    tables["Draw"] = {"type": "object", "properties": draw_keys, "additionalProperties": False, "minProperties": 1}
    top = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Stackgrid case"} | tables.pop("Case")
    return dict(_wrapped(top | {"description": "A Stackgrid case file.", "definitions": tables | drawn}))


def _any_of(catalog: Catalog, tables: dict[str, Schema]) -> Schema:
    """A built-in's keys are checked once the table names it. A plug-in's may be any."""
    name = {"anyOf": [{"enum": list(catalog.built_in)}, {"type": "string"}]}
    about = tables[next(iter(catalog.built_in.values())).__name__]["properties"][catalog.key]["description"]
    table = {
        "type": "object",
        "properties": {catalog.key: name | {"description": about}},
        "allOf": [
            {"if": {"properties": {catalog.key: {"const": word}}, "required": [catalog.key]}, "then": ref(c.__name__)}
            for word, c in catalog.built_in.items()
        ],
    }
    return {"anyOf": [name, table]} if catalog.default else table


def _drawn(schema: Any, tables: dict[str, Schema], drawn: dict[str, Schema]) -> Any:
    """`schema` with a draw allowed in place of each value. The definitions that this takes are added to `drawn`."""
    if isinstance(schema, list):
        return [_drawn(part, tables, drawn) for part in schema]
    if not isinstance(schema, dict):
        return schema
    if name := name_of(schema):
        if f"Drawn{name}" not in drawn:
            drawn[f"Drawn{name}"] = _drawn(tables[name], tables, drawn)
        return schema | ref(f"Drawn{name}")

    def or_draw(value: Schema) -> Schema:
        about = {key: value[key] for key in ("description", "default") if key in value}
        rest = {key: inner for key, inner in value.items() if key not in about}
        return about | {"anyOf": [_drawn(rest, tables, drawn), ref("Draw")]}

    changed = {key: _drawn(schema[key], tables, drawn) for key in ("anyOf", "allOf", "then") if key in schema}
    if "properties" in schema:
        changed["properties"] = {key: or_draw(value) for key, value in schema["properties"].items()}
    if isinstance(schema.get("additionalProperties"), dict):
        changed["additionalProperties"] = or_draw(schema["additionalProperties"])
    return schema | changed


def _wrapped(schema: Any) -> Any:
    """Draft 7 ignores whatever stands beside a `$ref`, such as a description."""
    if isinstance(schema, list):
        return [_wrapped(part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    rest = {key: _wrapped(value) for key, value in schema.items() if key != "$ref"}
    return rest | {"allOf": [ref(name_of(schema))]} if "$ref" in schema and rest else rest or schema
