"""Run folders: what they keep, and what they never overwrite."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import stackgrid
from stackgrid.market.wire import dumps
from stackgrid.runs.result import Result
from stackgrid.runs.tables import from_csv, to_csv
from tests.report.village import HOSTILE, village

NAMES = [*HOSTILE, "-2", "@x", "+1", "'quoted", "NA", "007", "step", " a\r\nb ", "\tx", "", "true"]
PUMP = """
import pathlib
import pyomo.environ as pyo
import stackgrid

pathlib.Path("ran").touch()

class Pump(stackgrid.Device):
    power: stackgrid.Profile

    def build(self, block, window):
        block.injection = pyo.Expression(window.steps, rule=lambda _, t: -self.power[t])

class Steady(stackgrid.LeaderStrategy):
    def play(self, market):
        market.post([0.2] * 4)
"""


@pytest.fixture(scope="module")
def result():
    return stackgrid.run(village(*HOSTILE), seed=7)


@pytest.fixture(scope="module")
def original(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("original"))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same(opened, result):
    assert opened.summary == result.summary
    assert opened.tables.keys() == result.tables.keys()
    for name, table in result.tables.items():
        if not table.empty:
            pd.testing.assert_frame_equal(opened.tables[name], table, check_exact=True, check_freq=False)


def test_a_folder_reopens_exactly(result, original):
    opened = stackgrid.open_run(original)
    assert isinstance(opened, Result)
    assert_same(opened, result)
    assert_same(opened.replay, result.replay)
    assert opened.case.tables() == result.case.tables()
    assert (opened.settings, opened.verification, opened.ties) == (result.settings, result.verification, result.ties)
    assert opened.outcome.history == result.outcome.history
    assert [*map(dumps, opened.outcome.transcript)] == [*map(dumps, result.outcome.transcript)] != []
    assert repr(opened) == repr(result)


def test_a_folder_holds_its_format_seed_versions_and_series(original):
    manifest = json.loads((original / "manifest.json").read_text())
    assert (manifest["format"], manifest["settings"]["seed"]) == (1, 7)
    assert manifest["versions"]["pandas"] == pd.__version__
    assert pd.read_csv(original / "series.csv")["leader.devices.grid.price"].tolist() == [0.1, 0.12, 0.3, 0.2]


def test_it_redraws_replays_and_reruns_after_its_sources_are_gone(cli, tmp_path):
    source, tables = tmp_path / "source", village()
    source.mkdir()
    (source / "my pump.py").write_text(PUMP)
    (source / "day.csv").write_text("water\n1\n2\n0\n1\n")
    tables["followers"]["farm"]["devices"]["pump"] = {"type": "my pump.py", "power": "water"}
    tables["leader"]["strategy"] = "my pump.py"
    (source / "case.toml").write_text(tomli_w.dumps({"series": "day.csv", **tables}))
    first = cli("run", source, "--out", "first", "--json").json
    shutil.rmtree(source)
    Path("ran").unlink()
    moved = Path("first").rename("moved")
    assert str(source).encode() not in b"".join(contents(moved).values())
    with (moved / "plugins" / "1-my-pump.py").open("a") as copy:
        copy.write("\n")  # a text that this process has not run yet

    assert cli("report", moved).status == 0
    assert stackgrid.open_run(moved).dispatch["farm", "pump", "injection"].tolist() == [-1, -2, 0, -1]
    assert not Path("ran").exists()
    assert cli("island", moved, "--at", "all", "--hours", 1, "--json").json["events"] == first["replay"]["events"]
    assert Path("ran").exists()
    assert cli("run", moved, "--json").json["leader_profit"] == pytest.approx(first["leader_profit"])


def test_classes_without_a_file_are_named_and_the_tables_still_open(tmp_path):
    class Local(stackgrid.Device):
        def build(self, block, window):
            import pyomo.environ as pyo

            block.injection = pyo.Expression(window.steps, rule=lambda *_: -1)

    result = stackgrid.run(village(network=False), method="central", set={"leader.devices": {"x": {"type": Local}}})
    with pytest.warns(stackgrid.StackgridWarning, match=r"leader\.devices\.x has no file"):
        opened = stackgrid.open_run(result.save(tmp_path))
    assert_same(opened, result)
    with pytest.raises(stackgrid.InputError, match=r"leader\.devices\.x was a class with no file"):
        _ = opened.case


@pytest.mark.parametrize(("day", "steps"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_days_on_which_the_clocks_change_save_and_reload(tmp_path, day, steps):
    """PyPSA's issue 974."""
    case = village(network=False) | {"horizon": {"start": day, "timezone": "Europe/Berlin"}}
    case["leader"]["devices"]["grid"]["price"] = np.linspace(0.1, 0.3, steps)
    case["followers"] = {"home": {"devices": {"demand": {"type": "load", "power": np.arange(steps)}}}}
    result = stackgrid.run(case, verify=False, out=tmp_path)
    opened = stackgrid.open_run(tmp_path)
    assert_same(opened, result)
    times = pd.date_range(day, periods=steps, freq="h", tz="Europe/Berlin")
    assert opened.prices.index.tolist() == times.tolist() == opened.case.horizon.edges()[:-1].tolist()
    assert opened.exchange["home"].tolist() == pytest.approx(range(steps))


def test_names_stay_text_in_csv_and_come_back_as_they_were():
    values = np.random.default_rng(0).normal(size=(len(NAMES), len(NAMES)))
    wide = pd.DataFrame(values, pd.Index(NAMES, name="=name"), NAMES)
    stacked = wide.set_axis(pd.MultiIndex.from_arrays([NAMES, NAMES[::-1]], names=["a", "b"]), axis=1)
    mixed = pd.DataFrame({"flag": [True, False], "n": [1, -2], "x": [np.nan, -np.inf], "any": [[1, "=2"], -3]})
    for table in (wide, stacked, mixed):
        text, layout = to_csv(table)
        pd.testing.assert_frame_equal(from_csv(text, json.loads(json.dumps(layout))), table, check_exact=True)
        for cell in (cell for row in csv.reader(text.splitlines(keepends=True)) for cell in row):
            assert not cell.startswith(("=", "+", "@", "\t", "\r", " "))
    assert "'-2" in to_csv(wide)[0]


def test_fresh_names_never_collide_or_leave_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = stackgrid.run(village("../../a b/c:", network=False), method="central")
    folders = {result.save() for _ in range(3)}
    assert folders == set(Path("results").iterdir())
    assert [folder.name[:6] for folder in folders] == ["a-b-c-"] * 3


def test_only_a_run_folder_is_replaced_and_only_when_asked(result, folder, tmp_path):
    (folder / "replay" / "notes.txt").write_text("mine")
    (tmp_path / "summary.json").write_text("{}")
    before = contents(tmp_path)
    for target, overwrite, words in [
        (folder, False, "already holds a run"),
        (folder, True, r"notes\.txt, which replacing it would lose"),
        (tmp_path, True, "not a run folder"),
        (tmp_path / "summary.json" / "run", True, "is a file"),
    ]:
        with pytest.raises(stackgrid.InputError, match=words):
            result.save(target, overwrite=overwrite)
    assert contents(tmp_path) == before

    (folder / "replay" / "notes.txt").unlink()
    other = replace(result, replay=None, seconds=1.0)
    assert_same(stackgrid.open_run(other.save(folder, overwrite=True)), other)
    assert not (folder / "replay").exists()


@pytest.mark.parametrize("failing", ["write_text", "rename"])
@pytest.mark.parametrize("name", ["run", "new"])
def test_a_failed_write_leaves_everything_as_it_was(result, folder, monkeypatch, failing, name):
    real, before = getattr(Path, failing), contents(folder.parent)

    def fail_late(path, *arguments, **keywords):
        if path.name == "new" or (path.name, path.parent.name) == ("report.html", "new"):
            raise OSError(28, "No space left on device")
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(Path, failing, fail_late)
    with pytest.raises(stackgrid.InputError, match="No space left"):
        result.save(folder.parent / name, overwrite=True)
    assert contents(folder.parent) == before
    assert list(folder.parent.iterdir()) == [folder]
