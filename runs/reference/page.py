"""The reference page: a table of keys for each table of a case file."""

import json
from collections.abc import Iterator

from stackgrid.runs.loading import CATALOGS
from stackgrid.runs.reference.tables import DEVICE, KINDS, Schema, definitions, name_of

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


def reference_page() -> str:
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
