"""Every command, with its flags, its JSON keys and its exit status."""

import json
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest

from .commands import FOLDERS, OTHERS, STORED, case_keys, command, key_paths, printed

KEYS = json.loads((STORED / "keys.json").read_text())
SOLVING = "--method exact --leader-strategy flat --set a=1 --set b=2 --seed 1 --out x --overwrite"
RUNNING = f"{SOLVING} --no-verify --time-limit 1.5 --workers 2 --scheduler tcp://127.0.0.1:1"
FLAGS = {
    "run": f"{RUNNING} --broker 127.0.0.1:1",
    "compare": RUNNING,
    "sweep": f"{RUNNING} --vary a=1,2",
    "island": f"{SOLVING} --time-limit 1.5 --at all --hours 1.5 --open-line a --trip b --drop c --keep-grid",
    "stress": f"{SOLVING} --samples 2 --hours 1.5 --workers 2",
    "agent": "--follower a --broker 127.0.0.1:1 --set a=1 --private",
    "series": "--column a --day 2026-01-01 --timezone UTC --where a=b --fill hold --stamps end --date-order dmy "
    "--decimal , --encoding cp1250 --sheet a",
    "check": "--set a=1",
    "new strategy": "--follower",
} | dict.fromkeys(["reproduce", "report", "cases", "new case", "new device", "new schema"], "")
BUNDLED = """aggregator-game dc-microgrid dc-microgrid-uncertain disco-microgrids disco-microgrids-stochastic
dso-hydrogen dso-hydrogen-scenarios feeder-33 prosumer-reserves-1 prosumer-reserves-2 prosumer-reserves-3
remote-hybrid-a remote-hybrid-b remote-hybrid-c remote-hybrid-d remote-hybrid-e remote-hybrid-f remote-hybrid-g"""


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_takes_its_flags(name):
    """Flags are parsed before --help ends the command, so nothing runs."""
    assert command(f"{name} {FLAGS[name]} --json --help")[0] == 0
    assert command(f"{name} --no-such-flag --help")[0] == 2


@pytest.mark.parametrize("name", FOLDERS)
def test_a_study_prints_its_keys_and_writes_its_files(name):
    released = json.loads((STORED / name / "summary.json").read_text(encoding="utf-8"))
    summary = printed(FOLDERS[name], "--out", "out")
    assert not key_paths(released) - key_paths(summary)
    for old, new in zip(released.get("runs", [released]), summary.get("runs", [summary]), strict=True):
        for key in {"case", "method", "status", "label", "worst_unserved_energy"} & set(old):
            assert new[key] == pytest.approx(old[key], abs=1e-3)
        if "verification" in old:
            figure = "total_cost" if old["method"] == "central" else "leader_profit"
            assert new[figure] == pytest.approx(old[figure], rel=1e-4)

    assert Path("out/report.html").is_file()
    for file in (STORED / name).rglob("*.*"):
        written = "out" / file.relative_to(STORED / name)
        assert written.exists()
        if file.suffix == ".csv":
            assert not _header(file) - _header(written), written


def _header(file):
    return set(file.read_text(encoding="utf-8").partition("\n")[0].split(","))


@pytest.mark.parametrize("name", OTHERS)
def test_another_command_prints_its_keys(name):
    assert not set(KEYS[name]) - key_paths(printed(OTHERS[name]))


def test_a_case_file_keeps_its_keys():
    schema = json.loads(Path(printed(OTHERS["new schema"])["file"]).read_text(encoding="utf-8"))
    assert not set(KEYS["case file"]) - case_keys(schema)


def test_the_bundled_cases_keep_their_names():
    assert not set(BUNDLED.split()) - {case["name"] for case in printed("cases")["cases"]}


def test_failures_keep_their_exit_status():
    assert command("run village.toml --set leader.nonsense=1")[0] == 2
    status, out = command("run village.toml --set followers.homes.max_import=1 --json")
    assert status == 3 and json.loads(out)["status"] == "infeasible" and json.loads(out)["reason"]


def test_the_console_script_runs_a_command(pytestconfig, monkeypatch, capsys):
    scripts = tomllib.loads((pytestconfig.rootpath / "pyproject.toml").read_text(encoding="utf-8"))["project"][
        "scripts"
    ]
    monkeypatch.setattr("sys.argv", ["stackgrid", "cases"])
    with pytest.raises(SystemExit) as stopped:
        raise SystemExit(EntryPoint("stackgrid", scripts["stackgrid"], "console_scripts").load()())
    assert not stopped.value.code and "dso-hydrogen" in capsys.readouterr().out
