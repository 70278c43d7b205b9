"""A run folder of each kind, as the release wrote it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import stackgrid

from .commands import FOLDERS, STORED, key_paths, printed

pytestmark = pytest.mark.filterwarnings("error::stackgrid.StackgridWarning")  # as a wrong checksum would draw


def read(file):
    return json.loads(file.read_text(encoding="utf-8"))


def messages(folder):
    return [json.loads(line) for line in (folder / "transcript.jsonl").read_text(encoding="utf-8").splitlines()[1:]]


def holds(new, old):
    """Whether a JSON value has all that another has."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(holds, new, old)) if isinstance(old, list) else new == old


def assert_whole(opened, folder):
    manifest = read(folder / "manifest.json")
    assert holds(opened.summary, read(folder / "summary.json"))
    for name, layout in manifest["tables"].items():
        assert isinstance(opened.tables[name], pd.DataFrame)
        stored = pd.read_csv(folder / f"{name}.csv") if layout["rows"] else pd.DataFrame()
        cells = opened.tables[name].reset_index(allow_duplicates=True).to_numpy(object).ravel()
        numbers = {f"{cell:.7g}" for cell in cells if isinstance(cell, float | int)}
        assert {f"{cell:.7g}" for cell in stored.select_dtypes(float).stack().dropna()} <= numbers, name
    for path in manifest["parts"]:
        assert_whole(opened.parts[path], folder / path)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_opens_whole_redraws_and_is_saved_again(name):
    folder = Path(shutil.copytree(STORED / name, "stored"))
    opened = stackgrid.open_run(folder)
    assert_whole(opened, folder)

    drawn = printed("report stored")
    assert drawn["verdict"] and Path(drawn["report"]).samefile(folder / "report.html")

    again = opened.save("again")
    assert_whole(stackgrid.open_run(again), folder)
    if (folder / "transcript.jsonl").exists():
        assert holds(messages(again), messages(folder))


@pytest.mark.parametrize("name", ["run", "network", "scenarios", "plugins"])
def test_a_stored_case_is_solved_again_to_the_same_profit(name):
    stored = read(STORED / name / "summary.json")
    again = stackgrid.run(STORED / name, method=stored["method"], verify=False)
    assert again.summary["leader_profit"] == pytest.approx(stored["leader_profit"], rel=1e-4)


@pytest.mark.parametrize("name", ["run", "network", "plugins", "bids"])
def test_a_stored_plan_is_replayed(name):
    assert len(stackgrid.island(STORED / name, at=1).summary["events"]) == 1


def test_a_stored_plan_is_stressed():
    assert len(stackgrid.stress(STORED / "scenarios" / "scenarios" / "1", samples=2).days) == 2


@pytest.mark.parametrize("name", ["run", "bids"])
def test_a_new_transcript_has_each_type_of_message_with_its_fields(name):
    def by_type(folder):
        return {path for message in messages(folder) for path in key_paths(message, message["type"])}

    printed(FOLDERS[name], "--out", "new")
    assert not by_type(STORED / name) - by_type(Path("new"))
    assert {message["version"] for message in messages(Path("new"))} == {1}
