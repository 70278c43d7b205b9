"""`python -m stackgrid.runs.reference`, in the checkout, writes both files again."""

import json
from pathlib import Path

from stackgrid.runs.reference.page import reference_page
from stackgrid.runs.reference.schema import editor_schema
from stackgrid.runs.reference.tables import Schema
from stackgrid.scenarios.casefile import SCHEMA


def _by_line(schema: Schema) -> str:
    """JSON with a line for each definition."""
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(table)}" for name, table in schema.pop("definitions").items())
    return f'{json.dumps(schema)[:-1]}, "definitions": {{\n{lines}\n}}}}\n'


if __name__ == "__main__":
    Path("docs/reference.md").write_text(reference_page(), encoding="utf-8", newline="\n")
    SCHEMA.write_text(_by_line(editor_schema()), encoding="utf-8", newline="\n")
