"""Run folders after time has passed: old, newer, edited or damaged."""

import shutil
from pathlib import Path

import pytest

import stackgrid
from stackgrid.market.wire import dumps
from tests.runs.test_folder import assert_same, contents

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def result(made):
    return made("run")


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved("run"), tmp_path / "run")


@pytest.mark.parametrize(
    ("file", "change", "words"),
    [
        ("manifest.json", lambda text: text.replace('"format": 1', '"format": 2'), "has format 2.*Upgrade"),
        ("manifest.json", lambda text: text.replace('"replay"', '"../other"'), "not inside it"),
        ("manifest.json", lambda text: text.replace('"tables"', '"lost"'), "damaged: manifest.json lacks"),
        ("manifest.json", lambda text: text.replace('"settings"', '"lost"'), "damaged"),
        ("manifest.json", None, "damaged: manifest.json is missing"),
        ("summary.json", lambda text: text[:100], "damaged: summary.json cannot be read"),
        ("summary.json", lambda text: "{}", "damaged"),
        ("case.toml", lambda text: "", "damaged"),
        ("dispatch.csv", lambda text: "\n".join(text.splitlines()[:-4]), "damaged: dispatch.csv.*rows"),
        ("prices.csv", lambda text: "", "damaged: prices.csv"),
        ("replay/events.csv", None, "damaged: events.csv is missing"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has been changed")
def test_a_newer_or_damaged_folder_is_refused_by_name(cli, folder, file, change, words):
    path = folder / file
    path.write_bytes(change(path.read_bytes().decode()).encode()) if change else path.unlink()
    with pytest.raises(stackgrid.InputError, match=words):
        stackgrid.open_run(folder)
    assert cli("report", folder).status == 2


def test_an_edit_is_noticed_but_other_line_ends_are_not(result, folder, recwarn):
    for path, content in contents(folder).items():
        path.write_bytes(b"\xef\xbb\xbf" + content.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    assert_same(stackgrid.open_run(folder), result)
    assert not recwarn
    (folder / "series.csv").write_bytes((folder / "series.csv").read_bytes().replace(b"0.12", b"0.13"))
    with pytest.warns(stackgrid.StackgridWarning, match=r"series\.csv has been changed"):
        stackgrid.open_run(folder)


def test_a_long_transcript_is_compressed_and_a_cut_one_is_refused(result, tmp_path, monkeypatch):
    monkeypatch.setattr("stackgrid.runs.folder.MOST_UNCOMPRESSED", 5)
    transcript = stackgrid.open_run(result.save(tmp_path)).outcome.transcript
    assert [*map(dumps, transcript)] == [*map(dumps, result.outcome.transcript)]
    path = tmp_path / "transcript.jsonl.gz"
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(stackgrid.InputError, match="damaged"):
        list(transcript)


def test_a_folder_of_format_1_still_opens_redraws_replays_and_reruns(cli):
    """The stored files stand for users' own. Never write them again: mend the reader instead."""
    folder = shutil.copytree(STORED / "run-1", "run")
    opened = stackgrid.open_run(folder)
    assert opened.exchange["homes"].tolist() == [1, 2, 5, 3]
    assert str(opened.prices.index[3]) == "2026-10-25 02:00:00+01:00"
    assert len(list(opened.outcome.transcript)) == len(opened.outcome.transcript) > 0
    assert cli("report", folder).out.startswith("The outcome is proven optimal")
    unserved = [event["unserved_energy"] for event in stackgrid.island(folder).summary["events"]]
    assert unserved == pytest.approx(opened.replay.events["unserved_energy"].tolist(), abs=1e-3)
    for case in (STORED / "case-1.toml", Path(folder) / "case.toml"):
        again = stackgrid.run(case, method="exact").summary
        assert again["leader_profit"] == pytest.approx(opened.summary["leader_profit"], rel=1e-4)
