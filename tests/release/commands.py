"""The pinned command lines, which run in a copy of `user/`.

Run as a script with release 0.1.0 on the path, this file wrote `stored/`: each line's run folder, less its report of
5 MB, and in `keys.json` the keys that the other lines printed and those that a case file could hold.
"""

import io
import json
import runpy
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from functools import reduce
from pathlib import Path
from unittest.mock import patch

USER, STORED = Path(__file__).parent / "user", Path(__file__).parent / "stored"

FOLDERS = {
    "run": "run village.toml --seed 1 --time-limit 20 --workers 1",
    "network": "run wired.toml --method exact",
    "scenarios": "run uncertain.toml --method exact",
    "plugins": "run own.toml",
    "bids": "run dispatched.toml",
    "island": "island wired.toml --method fixed --at 1 --hours 2 --trip farm.engine --open-line b",
    "stress": "stress uncertain.toml --set uncertainty.plan=forecast --method fixed --samples 3 --hours 1",
    "sweep": "sweep village.toml --vary leader.tariff.max=0.3,0.4 --method exact",
    "compare": "compare village.toml --method exact --leader-strategy flat",
}
OTHERS = {
    "cases": "cases",
    "check": "check wired.toml",
    "columns": "series day.csv",
    "series": "series day.csv --column price --timezone Europe/Berlin",
    "reproduce": "reproduce prosumer-reserves",
    "new case": "new case fresh.toml",
    "new strategy": "new strategy leading.py",
    "new follower": "new strategy following.py --follower",
    "new device": "new device heater.py",
    "new schema": "new schema schema.json",
}
_AS_IN_FOLLOWERS = (".leader.devices.", ".populations.*.devices.")


def command(line, *more):
    """The exit status and standard output of `python -m stackgrid LINE`, run in this process."""
    out, status = io.StringIO(), 0
    with patch.object(sys, "argv", ["stackgrid", *shlex.split(line), *map(str, more)]), redirect_stdout(out):
        try:
            runpy.run_module("stackgrid", run_name="__main__")
        except SystemExit as stopped:
            status = stopped.code or 0
    return status, out.getvalue()


def printed(line, *more):
    """What a command that must succeed prints with --json."""
    status, out = command(line, *more, "--json")
    assert status == 0
    return json.loads(out)


def key_paths(value, path=""):
    """The dotted path of every key in a JSON value. Those that differ between tied optima are left out."""
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, f"{path}[]")}
    if not isinstance(value, dict) or path.endswith(("covered_by", "unserved_by_bus")):
        return set()
    return {found for key, item in value.items() for found in {f"{path}.{key}", *key_paths(item, f"{path}.{key}")}}


def case_keys(schema, node=None, path=""):
    """The dotted path of every key that a JSON Schema allows."""
    node = schema if node is None else node
    if not isinstance(node, dict) or path.count(".") > 5 or path.startswith(_AS_IN_FOLLOWERS):
        return set()
    if "$ref" in node:
        return case_keys(schema, reduce(dict.get, node["$ref"].split("/")[1:], schema), path)
    named = {f"{path}.{key}": part for key, part in node.get("properties", {}).items()}
    same = [*node.get("allOf", ()), *node.get("anyOf", ()), *node.get("oneOf", ()), node.get("then"), node.get("else")]
    parts = [*named.items(), (f"{path}.*", node.get("additionalProperties")), *((path, part) for part in same)]
    found = set(named).union(*(case_keys(schema, part, at) for at, part in parts if part))
    return set() if "column" in node.get("properties", {}) and "fixed" not in path else found  # a column table, once


if __name__ == "__main__":
    STORED.mkdir()
    with tempfile.TemporaryDirectory() as scratch, chdir(shutil.copytree(USER, Path(scratch, "user"))):
        for name, line in FOLDERS.items():
            printed(line, "--out", STORED / name)
        keys = {name: key_paths(printed(line)) for name, line in OTHERS.items()}
        keys["case file"] = case_keys(json.loads(Path("schema.json").read_text()))
    lines = [f"{json.dumps(name)}: {json.dumps(sorted(paths))}" for name, paths in keys.items()]
    (STORED / "keys.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for report in STORED.glob("*/report.html"):
        report.unlink()
