"""The reference page and the editors' JSON Schema, both written from the tables' own fields.

`python -m stackgrid.runs.reference`, in the checkout, writes both files again.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic.json_schema import models_json_schema

from stackgrid.runs.loading import CATALOGS
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.casefile import DRAW_KINDS, DRAW_MODIFIERS, SCHEMA
from stackgrid.scenarios.plugins import Catalog
from stackgrid.scenarios.population import Population
from stackgrid.scenarios.table import Table

Schema = dict[str, Any]
DEVICE, LEADER_STRATEGY, FOLLOWER_STRATEGY = KINDS = ("AnyDevice", "AnyLeaderStrategy", "AnyFollowerStrategy")
"""The definitions that stand for each of `CATALOGS`."""

_NUMBERED = ("name", "bus", "to_bus", "from", "to", "column", "sheet")

_OPENING = """\
# Reference: every key of a case file

[The case file](case-file.md) explains how keys are written and merged, and [Devices](devices.md) gives the equations.
Power is in the case's `units.power`, energy is power × hours, and money is in `units.currency`. A **profile** is a
number, a list with one value a step, a column's name, or a [column table](#column-table). A default of – leaves the key
unset.

<!-- Written by `python -m stackgrid.runs.reference` from the fields' docstrings. Edit those, not this page. -->
"""
_SECTIONS = {
    "The case": {"Case": "Top level", "Units": "`units`", "Horizon": "`horizon`", "Source": "Column table"},
    "Agents": {
        "Leader": "`leader`",
        "Tariff": "`leader.tariff`",
        "Band": "`leader.tariff.sell`",
        "CarrierBand": "`leader.tariff.carriers.NAME`",
        "Charge": "`leader.tariff.demand_charge` or `fee`",
        "Risk": "`leader.risk`",
        "Carbon": "`leader.carbon`",
        "OperatingReserve": "`leader.operating_reserve`",
        "Follower": "`followers.NAME`",
        "Population": "`populations.NAME`",
    },
    "Parts of devices": {
        "ForecastError": "`error`",
        "Electrolyser": "`electrolyser`",
        "Thermal": "`electrolyser.thermal`",
        "FuelCell": "`fuel_cell`",
        "Tank": "`tank`",
    },
    "The network": {"Network": "`network`", "Line": "`network.lines.NAME`"},
    "Uncertain series": {
        "Uncertainty": "`uncertainty`",
        "UncertainSeries": "`uncertainty.series.NAME`",
        "Trips": "`uncertainty.trips`",
    },
}
_TITLES = {name: title for section in _SECTIONS.values() for name, title in section.items()}
_WORDS = {"string": "text", "integer": "whole number", "boolean": "true or false", "object": "table", "array": "list"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def name_of(schema: Schema) -> str:
    """The definition that a schema refers to, if any."""
    return str(schema.get("$ref", "")).rpartition("/")[2]


def definitions() -> dict[str, Schema]:
    """A definition for each table, by its class's name. `KINDS` and `Profile` are referred to, but not defined."""
    models: list[type[Table]] = [Case, Population, *(c for catalog in CATALOGS for c in catalog.built_in.values())]
    _, found = models_json_schema([(m, "validation") for m in models], ref_template="#/definitions/{model}")
    tables: dict[str, Schema] = found["$defs"]
    for table in tables.values():
        del table["title"]
        if "description" in table:
            table["description"] = table["description"].partition("\n\nArgs:")[0]
        table["properties"] = {key: _plain(value) for key, value in table["properties"].items()}
    for agent, strategy in (("Leader", LEADER_STRATEGY), ("Follower", FOLLOWER_STRATEGY)):
        keys = tables[agent]["properties"]
        keys["devices"]["additionalProperties"] = ref(DEVICE)
        keys["strategy"] = {key: value for key, value in keys["strategy"].items() if key != "anyOf"} | ref(strategy)
    tables["Case"]["required"].remove("name")
    tables["Case"]["properties"] |= {
        "extends": {"type": "string", "description": "A bundled case's name or a path. This file is merged over it."},
        "populations": {
            "type": "object",
            "additionalProperties": ref("Population"),
            "description": "Groups of followers that share one description, by name.",
        },
    }
    del tables["Horizon"]["properties"]["steps"]["default"]  # 0 stands for "left out"
    del tables["ForecastError"]["properties"]["intervals"]["default"]
    return tables


def _plain(schema: Schema) -> Schema:
    schema = {key: value for key, value in schema.items() if key not in ("title", "format") and value is not None}
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            schema[key] = _plain(schema[key])
    if "anyOf" in schema:
        options = [_plain(option) for option in schema.pop("anyOf") if option.get("type") != "null"]
        options = [option for at, option in enumerate(options) if option not in options[:at]]
        if ref("Source") in options:
            return schema | ref("Profile")
        return schema | (options[0] if len(options) == 1 else {"anyOf": options})
    return schema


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
    draw_keys: Schema = {key: {} for key in [*DRAW_KINDS, *sorted(DRAW_MODIFIERS)]}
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


def reference_page() -> str:
    """The reference page: a table of keys for each table of a case file."""
    tables = definitions()
    own = {
        section: [text for name, title in names.items() for text in _table(title, tables[name])]
        for section, names in _SECTIONS.items()
    }
    devices, leaders, followers = (list(_catalog(at, tables)) for at in range(len(CATALOGS)))
    first = {section: own.pop(section) for section in ("The case", "Agents")}
    sections = first | {"Devices": devices} | own | {"Leader strategies": leaders, "Follower strategies": followers}
    contents = " · ".join(_link(section) for section in sections)
    parts = [part for section, texts in sections.items() for part in (f"## {section}", *texts)]
    return "\n\n".join([_OPENING.rstrip(), contents, *parts]) + "\n"


def _catalog(at: int, tables: dict[str, Schema]) -> Iterator[str]:
    """The keys that all of a catalog's built-ins share, and then each one's own."""
    catalog = CATALOGS[at]
    each = {word: tables[plugin.__name__] for word, plugin in catalog.built_in.items()}
    shared = catalog.base.model_json_schema()["properties"]
    first = next(iter(each.values()))["properties"]
    yield f"Every {catalog.kind} has these keys."
    yield _rows({key: first[key] for key in shared}, [] if catalog.default else [catalog.key])
    for word, table in each.items():
        keys = {key: value for key, value in table["properties"].items() if key not in shared or value != first[key]}
        yield from _table(f"`{word}`", table | {"properties": keys})


def _table(title: str, table: Schema) -> Iterator[str]:
    yield f"### {title}"
    if title != _TITLES["Case"] and "description" in table:
        yield " ".join(table["description"].partition("\n\n")[0].split())
    if table["properties"]:
        yield _rows(table["properties"], table.get("required", []))


def _rows(keys: dict[str, Schema], required: list[str]) -> str:
    lines = ["| Key | Value | Default | Meaning |", "|---|---|---|---|"]
    for key, schema in sorted(keys.items(), key=lambda item: item[0] not in required):
        given = schema.get("default", "")
        default = "–" if given == "" or isinstance(given, dict) else _code(given)
        cells = (f"`{key}`", _kind(schema), "required" if key in required else default, schema["description"])
        lines.append("| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |")
    return "\n".join(lines)


def _kind(schema: Schema) -> str:
    if name := name_of(schema):
        if name in KINDS:
            return _link("Devices", "device") if name == DEVICE else "name or table"
        return "profile" if name == "Profile" else _link(_TITLES[name], "table")
    if "anyOf" in schema:
        return " or ".join(_kind(option) for option in schema["anyOf"])
    if "enum" in schema or "const" in schema:
        return ", ".join(_code(word) for word in schema.get("enum") or [schema["const"]])
    if isinstance(named := schema.get("additionalProperties"), dict):
        return (
            "table"
            if "propertyNames" in schema and "enum" in schema["propertyNames"]
            else f"a {_kind(named)} for each name"
        )
    bounds = ", ".join(f"{sign} {schema[key]:,.10g}" for key, sign in _BOUNDS.items() if key in schema)
    return f"{_WORDS.get(schema['type'], schema['type'])} {bounds}".strip()


def _code(value: object) -> str:
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value, ensure_ascii=False)}`"


def _link(title: str, text: str | None = None) -> str:
    return f"[{text or title}](#{title.lower().replace('`', '').replace('.', '').replace(' ', '-')})"


def _by_line(schema: Schema) -> str:
    """JSON with a line for each definition."""
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(table)}" for name, table in schema.pop("definitions").items())
    return f'{json.dumps(schema)[:-1]}, "definitions": {{\n{lines}\n}}}}\n'


if __name__ == "__main__":
    Path("docs/reference.md").write_text(reference_page(), encoding="utf-8", newline="\n")
    SCHEMA.write_text(_by_line(editor_schema()), encoding="utf-8", newline="\n")
