import json
import tomllib
from pathlib import Path

import jsonschema
import pytest

from stackgrid.cli.files import TEMPLATES
from stackgrid.runs.reference import definitions, editor_schema, reference_page
from stackgrid.scenarios import case, horizon, text, validation
from stackgrid.scenarios.casefile import SCHEMA, bundled_cases
from stackgrid.scenarios.uncertainty import schema
from tests.docs.pages import PAGES, blocks

STALE = "stale: run python -m stackgrid.runs.reference"
SHIPPED = json.loads(SCHEMA.read_text(encoding="utf-8"))


def faults(toml):
    tables = json.loads(json.dumps(tomllib.loads(toml), default=str))  # editors pass dates on as text
    return [error.message for error in jsonschema.Draft7Validator(SHIPPED).iter_errors(tables)]


def test_the_page_and_the_schema_are_current():
    assert PAGES["docs/reference.md"].read_text(encoding="utf-8") == reference_page(), STALE
    assert editor_schema() == SHIPPED, STALE
    jsonschema.Draft7Validator.check_schema(SHIPPED)


def test_the_page_has_every_key():
    page = reference_page()
    assert [key for table in definitions().values() for key in table["properties"] if f"| `{key}` |" not in page] == []


def test_the_stated_limits_are_the_real_ones():
    stated = PAGES["docs/case-file.md"].read_text(encoding="utf-8").partition("## Limits")[2]
    limits = [text.MAX_BYTES // 10**6, horizon.MAX_STEPS, horizon.MAX_YEARS, case.MAX_FOLLOWERS]
    limits += [schema.MAX_COMBINATIONS, validation.MAX_DEVICE_STEPS, schema.MAX_SCENARIOS, schema.MAX_SAMPLES]
    for limit in [*limits, validation.MAX_DRAWN_VALUES]:
        assert f" {limit:,} " in stated.replace(", ", " ")


@pytest.mark.parametrize("path", [*bundled_cases().values(), TEMPLATES / "case.toml"], ids=lambda path: path.stem)
def test_the_schema_accepts_every_bundled_case(path):
    assert faults(path.read_text(encoding="utf-8")) == []


def test_the_schema_accepts_the_manuals_fragments_and_populations():
    examples = [block.text for page in PAGES for block in blocks(page) if block.language == "toml"]
    assert any("[populations." in example for example in examples)
    assert {example: found for example in examples if (found := faults(example))} == {}


@pytest.mark.parametrize(
    "line",
    [
        "horizn.steps = 3",
        'units.power = "GW"',
        'leader.devices.b = { type = "battery", charge_efficiency = 95 }',
        'leader.devices.b = { type = "battery", max_enrgy = 5 }',
        'leader.devices.g = { type = "grid", price = { colum = "a" } }',
        'leader.strategy = { name = "flat", markup = 1 }',
        'followers.f.devices.l = { type = "load", power = { uniform = [1, 2] } }',
        'populations.p.devices.l = { type = "load", powr = { uniform = [1, 2] } }',
        "followers.f.count = true",
    ],
)
def test_the_schema_catches_slips(line):
    assert faults(line)


def test_new_writes_the_schema(cli):
    assert cli("new", "schema", "case.schema.json").status == 0
    assert Path("case.schema.json").read_bytes() == SCHEMA.read_bytes()
