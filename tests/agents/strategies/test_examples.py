"""What the docs show and what `stackgrid new` writes, run in an empty folder outside the package."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

import stackgrid

DOCS = Path(__file__).parents[3] / "docs"
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (DOCS / "plugins.md").read_text(encoding="utf-8"), re.DOTALL)
FILES = {match[1]: text for _, text in BLOCKS if (match := re.match(r"# (\w+\.(?:py|toml))\n", text))}
COMMANDS = [shlex.split(line)[1:] for kind, text in BLOCKS if kind == "sh" for line in text.splitlines()]
SCRIPTS = [text for kind, text in BLOCKS if kind == "python" and text not in FILES.values()]


@pytest.fixture
def examples(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path


@pytest.mark.parametrize(
    ("file", "verdict"),
    [
        ("markups.py", "suboptimal"),
        ("comfort.py", "optimal"),
        ("distracted.py", "not_checked"),
        ("flywheel.toml", "optimal"),
    ],
)
def test_the_docs_commands(cli, examples, file, verdict):
    (command,) = [command for command in COMMANDS if file in " ".join(command)]
    done = cli(*command, "--json")
    assert (done.status, done.json["verification"]["verdict"]) == (0, verdict)
    assert done.json["leader_profit"] != approx(4259.09)  # that of the case without the plug-in


def test_the_docs_scripts(examples):
    (examples / "study.py").write_text("\n".join(SCRIPTS), encoding="utf-8")
    done = subprocess.run([sys.executable, "study.py"], cwd=examples, capture_output=True, text=True, check=True)
    gaps = [float(line.split()[-1]) for line in done.stdout.splitlines()]
    assert len(gaps) == 2
    assert all(gap > 0 for gap in gaps)


def test_the_replay_uses_a_plug_in_device_from_its_planned_state(examples):
    wheel = {"type": str(examples / "flywheel.py"), "max_power": 5, "max_energy": 3, "kept": 1}
    case = {
        "horizon": {"steps": 3},
        "leader": {"devices": {"market": {"type": "grid", "price": [10, 30, 20]}, "wheel": wheel}},
        "followers": {"shop": {"devices": {"demand": {"type": "load", "power": 4}}}},
    }
    events = stackgrid.island(case, at="all", hours=1).summary["events"]
    assert [event["unserved_energy"] for event in events] == approx([4, 1, 4], abs=1e-5)


@pytest.mark.parametrize(
    ("new", "verdicts"),
    [
        (["case", "my case.toml"], {"optimal"}),
        (["strategy", "ideas/mine"], {"suboptimal"}),
        (["strategy", "shy.py", "--follower"], {"optimal"}),
        (["device", "heater.py"], {"optimal"}),
    ],
)
def test_what_new_writes_runs_as_it_says(cli, new, verdicts):
    command = shlex.split(cli("new", *new).out.splitlines()[-1])
    done = cli(*command[1:], "--json")
    assert done.status == 0
    assert done.json["verification"]["verdict"] in verdicts


def test_the_new_case_takes_a_real_price_file_as_its_comment_says(cli, tmp_path, shared):
    (tmp_path / "prices.csv").write_bytes(
        shared("real/entsoe/Day-ahead Prices_202001010000-202101010000.csv").read_bytes()
    )
    cli("new", "case", "real.toml")
    text = (tmp_path / "real.toml").read_text(encoding="utf-8")
    for key, old in (("horizon", r"^horizon = .*$"), ("price", r"^price = \[[^]]*\]")):
        text = re.sub(old, re.search(rf"^#   ({key} = .*)$", text, re.MULTILINE)[1], text, flags=re.MULTILINE)
    (tmp_path / "real.toml").write_text(text, encoding="utf-8")
    done = cli("run", "real.toml", "--json")
    assert done.json["verification"]["verdict"] == "optimal"
    assert "Warning" not in done.err


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("mine.py", "exists"),
        ("mine", "exists"),
        ("mine.txt", "must end in .py"),
        (".", "is a folder"),
        ("mine.py/x.py", "cannot be written"),
    ],
)
def test_new_never_overwrites(cli, tmp_path, file, message):
    (tmp_path / "mine.py").write_text("my work")
    done = cli("new", "strategy", file)
    assert done.status == 2
    assert message in done.err
    assert (tmp_path / "mine.py").read_text() == "my work"
