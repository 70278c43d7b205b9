"""The folder of a run of days: growing, being killed, resuming, and the command that writes it."""

import json
import shutil
from pathlib import Path

import pytest
import tomli_w

import stackgrid
from stackgrid import InputError, Simulation, open_run, simulate
from tests.runs.days import game, with_devices

approx = pytest.approx

BATTERY = {"type": "battery", "max_energy": 30, "initial_energy": 20, "max_charge": 1, "max_discharge": 1}
PRICES = [0.1, 0.2, 0.15, 0.25, 0.3, 0.1, 0.1, 0.05, 0.2, 0.3, 0.1, 0.2]
CASE = with_devices(game(PRICES), home={"battery": BATTERY})
RUN = {"days": 3, "outages": ["1T18:00/15"], "look_ahead": 6}

pytestmark = pytest.mark.filterwarnings("ignore:A series ends too soon")


def figures(summary):
    days = [(day["leader_profit"], day["storage"], day["unserved_energy"]) for day in summary["days"]]
    return summary["status"], summary["leader_profit"], summary["total_cost"], summary["followers"], days


@pytest.fixture(autouse=True)
def _small_report(monkeypatch):
    monkeypatch.setattr("stackgrid.report.page.get_plotlyjs", str)


def test_a_run_that_is_killed_at_any_write_opens_and_resumes_to_the_same_totals(tmp_path, monkeypatch):
    """A kill leaves the folder as it stood before one of the moves by which files arrive."""
    out, kills = tmp_path / "run", []

    def copying(move):
        def moved(source, target):
            if Path(target).is_relative_to(out) and out.exists():
                kills.append(shutil.copytree(out, tmp_path / f"killed-{len(kills)}"))
            return move(source, target)

        return moved

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", copying(Path.rename))
        patch.setattr(Path, "replace", copying(Path.replace))
        whole = simulate(CASE, **RUN, method="exact", out=out).summary
    assert {len(open_run(killed).summary["days"]) for killed in kills} == {0, 1, 2, 3}
    assert whole["unserved_energy"] > 0
    for killed in kills:
        days = open_run(killed).summary["days"]
        assert days == whole["days"][: len(days)]
        resumed = simulate(CASE, **RUN, method="exact", out=killed).summary
        assert figures(resumed) == figures(whole) == figures(open_run(killed).summary)
        assert resumed["days"][: len(days)] == days  # with their seconds, so they were not played again
        assert sorted(path.name for path in killed.iterdir()) == sorted(path.name for path in out.iterdir())


def test_the_loop_resumes_from_yesterdays_prices(tmp_path):
    model = Simulation(CASE, **RUN, out=tmp_path)
    for _ in range(6):
        model.step()
    assert open_run(tmp_path).summary["status"] == "interrupted"
    resumed, whole = simulate(CASE, **RUN, out=tmp_path).summary, simulate(CASE, **RUN).summary
    assert (figures(resumed), resumed["rounds"]) == (figures(whole), whole["rounds"])


def test_a_run_may_be_extended_but_not_changed(tmp_path):
    simulate(CASE, days=2, method="fixed", out=tmp_path)
    before = (tmp_path / "summary.json").read_bytes()
    dearer = {"leader.devices.market.price": [*PRICES[:5], 0.4, *PRICES[6:]]}
    for change, message in [
        ({"set": dearer}, "differ on day 2"),
        ({"outages": "6/1"}, "differ on day 1"),
        ({"method": "exact"}, "differ on day 1"),
        ({"start": "2024-01-01", "days": 3}, "differ on 2024-01-01"),
        ({"days": 1}, "it has 2 days"),
    ]:
        with pytest.raises(InputError, match=f"holds another run: .*{message}.*--overwrite"):
            simulate(CASE, **{"days": 2, "method": "fixed", "out": tmp_path} | change)
    assert (tmp_path / "summary.json").read_bytes() == before
    longer = simulate(CASE, days=3, method="fixed", out=tmp_path)
    assert figures(longer.summary) == figures(simulate(CASE, days=3, method="fixed").summary)

    (tmp_path / "days" / "2" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"also holds days/2/notes\.txt"):
        simulate(CASE, method="fixed", out=tmp_path, overwrite=True)
    (tmp_path / "days" / "2" / "notes.txt").unlink()
    simulate(CASE, method="fixed", out=tmp_path, overwrite=True)
    assert [path.name for path in (tmp_path / "days").iterdir()] == ["1"]


def test_any_day_opens_as_a_run_that_replays_from_its_own_state(tmp_path):
    folder = simulate(CASE, start="2024-02-28", days=3, method="fixed").save(tmp_path / "copy")
    run = open_run(folder)
    day = run.day("2024-02-29")
    assert day.summary == run.day(2).summary == run.summary["days"][1]
    assert day.case.followers["home"].devices["battery"].carried_state == {
        "energy": run.summary["days"][0]["storage"]["home.battery"]["end"]
    }
    assert len(stackgrid.island(day).events) == 4
    assert run.bills.month.tolist() == ["2024-02", "2024-03"]
    assert run.bills.cost.sum() == approx(run.summary["followers"]["home"]["cost"])
    with pytest.raises(InputError, match="from 2024-02-28 to 2024-03-01"):
        run.day("2024-03-02")


FAILING = """
import pathlib, stackgrid

class Failing(stackgrid.LeaderStrategy):
    def play(self, market):
        if market.tariff.yesterday is not None and pathlib.Path("fail").exists():
            raise {}
        market.post(market.tariff.fixed)
"""


@pytest.mark.parametrize(("fault", "status"), [("KeyboardInterrupt", 130), ("ValueError", 2)])
def test_the_command_keeps_its_days_when_it_is_stopped_and_then_resumes(cli, fault, status):
    Path("case.toml").write_text(tomli_w.dumps({"format": 1} | CASE))
    Path("failing.py").write_text(FAILING.format(fault))
    Path("fail").touch()
    command = "simulate", "case.toml", "--from", "2024-01-01", "--to", "2024-01-03", "--leader-strategy", "failing.py"
    stopped = cli(*command, "--json")
    assert (stopped.status, stopped.json["status"], len(stopped.json["days"])) == (status, "interrupted", 1)
    assert ("On 2024-01-02: " in stopped.err) == (status == 2)
    Path("fail").unlink()
    resumed = cli(*command)
    assert (resumed.status, "Resuming after 1 of 3 days" in resumed.err, "2024-01-03" in resumed.out) == (0, True, True)
    (folder,) = Path("results").iterdir()
    assert len(json.loads((folder / "summary.json").read_text())["days"]) == 3
    assert cli("report", folder).status == cli("report", folder / "days" / "2024-01-02").status == 0


def test_the_command_verifies_only_when_asked(cli):
    Path("case.toml").write_text(tomli_w.dumps({"format": 1} | game()))
    assert cli("simulate", "case.toml", "--days", 2, "--json").json["verdicts"] == {"not_checked": 2}
    assert cli("simulate", "case.toml", "--days", 2, "--json", "--verify").json["verdicts"] == {"optimal": 2}
    hopeless = cli("simulate", "case.toml", "--set", "leader.devices.market.max_import=0.1", "--method", "exact")
    assert (hopeless.status, "Fallback" in hopeless.out, "No day has" in hopeless.err) == (3, True, True)
