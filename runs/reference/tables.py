"""Every table of a case file as JSON Schema, in the terms of TOML: it has no null, and a name may be a number."""

from typing import Any

from pydantic.json_schema import models_json_schema

from stackgrid.runs.loading import CATALOGS
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.population import Population
from stackgrid.scenarios.table import Table

Schema = dict[str, Any]

DEVICE, LEADER_STRATEGY, FOLLOWER_STRATEGY = KINDS = ("AnyDevice", "AnyLeaderStrategy", "AnyFollowerStrategy")
"""The definitions that stand for each of `CATALOGS`."""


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
