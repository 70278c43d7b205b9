import sys

import pytest
import tomli_w
from pytest import approx

import stackgrid
from stackgrid import InputError, StackgridWarning
from tests.network.test_matpower import FEEDER
from tests.simulation.systems import battery, chain, first, generator, load, plan, solved, tables

VILLAGE = tables(
    {"town": load(bus=3), "store": battery(15, bus=3), "spare": generator(1, bus=3)},
    {name: {"bus": 2, "devices": {"demand": load(0)}} for name in ("mill", "shop")},
    chain(max_current=100),
)


def without_none(value):
    return {k: without_none(v) for k, v in value.items() if v is not None} if isinstance(value, dict) else value


@pytest.fixture
def village(tmp_path):
    (tmp_path / "village.toml").write_text(tomli_w.dumps({"format": 1, **without_none(VILLAGE)}))
    return tmp_path / "village.toml"


def test_a_case_and_its_stored_run_give_the_same_events(cli, village):
    flags = "--at", "all", "--hours", 2, "--trip", "spare", "--json"
    run = cli("run", village, "--out", "stored", "--json")
    direct, stored = cli("island", village, *flags), cli("island", "stored", *flags, "--out", "outage")
    assert [event["hours_survived"] for event in run.json["replay"]["events"]] == [1] * 6
    assert direct.json == stored.json
    assert [(e["start"], e["unserved_energy"]) for e in stored.json["events"]] == [(at, approx(5)) for at in range(6)]
    assert list(stackgrid.open_run("outage").survival.share) == [1, 0]
    assert "holds no single plan" in cli("island", "outage").err
    assert "method cannot apply" in cli("island", "stored", "--method", "fixed").err


def test_the_terminal_tells_what_went_unserved(cli, village):
    told = cli("island", village, "--at", "02:00", "--hours", 2).out
    assert "village for 2 h without the grid: 3.00 kWh go unserved." in told
    assert "op.store (15.00)" in told


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--at 6", "hour 6 is outside the horizon"),
        ("--at -1", "hour -1 is outside the horizon"),
        ("--at nan", "outside the horizon"),
        ("--at 2.4", "The nearest is 2"),
        ("--at noon", "'noon' is not a time"),
        ("--hours 0", "0.0 hours cannot be replayed"),
        ("--hours nan", "nan hours cannot be replayed"),
        ("--open-line c", "no line 'c'"),
        ("--trip stroe", "Did you mean 'store'?"),
        ("--trip demand", "as in mill.demand"),
        ("--drop mil", "Did you mean 'mill'?"),
        ("--keep-grid", "nothing happens"),
        ("--set network.lines.b.resistance=0", "from bus 2 to bus 3 has a resistance of 0"),
        ("--set network.lines.b.closed=false", "to bus 3"),
    ],
)
def test_a_wrong_event_is_named_before_anything_is_solved(cli, village, flags, message):
    failed = cli("island", village, *flags.split())
    assert (failed.status, failed.out) == (2, "")
    assert message in failed.err
    assert "Solving" not in failed.err


def test_a_case_without_a_plan_exits_with_3(cli, village):
    failed = cli("island", village, "--set", "leader.devices.grid.max_import=1")
    assert failed.status == 3
    assert "no plan to replay" in failed.err


def test_a_line_cannot_open_without_a_network():
    with pytest.raises(InputError, match="has no network"):
        stackgrid.island(plan({"town": load()}), open_line="a")


def test_the_hour_is_the_one_on_the_clock():
    day = tables({"town": load(list(range(23)))}) | {"horizon": {"start": "2026-03-29", "timezone": "Europe/Berlin"}}
    assert first(stackgrid.island(solved(day), at=5))["unserved_energy"] == 4
    night = tables({"town": load(list(range(6)))}) | {"horizon": {"start": "2026-01-05T22:00:00", "steps": 6}}
    assert first(stackgrid.island(solved(night), at=1))["unserved_energy"] == 3


def test_an_hour_that_comes_twice_starts_two_events():
    day = tables({"town": load(list(range(25)))}) | {"horizon": {"start": "2026-10-25", "timezone": "Europe/Berlin"}}
    twice = stackgrid.island(solved(day)).unserved.query("start == 2")
    assert (list(twice.event), list(twice.unserved_energy)) == ([2, 3], [2, 3])


def test_a_matpower_feeder_runs_and_is_stored_without_its_file(tmp_path):
    (tmp_path / "village.m").write_text(FEEDER)
    case = tables(
        {"diesel": generator(500, bus=2)}, network={"file": str(tmp_path / "village.m"), "loads": 0.5}, steps=2
    )
    stackgrid.run(case, out=tmp_path / "run")
    (tmp_path / "village.m").unlink()
    event = first(stackgrid.island(tmp_path / "run", at=0, open_line="2-7"))
    assert event["unserved_by_bus"] == approx({"7": 125})


def test_without_the_extra_a_run_finishes_and_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "power_grid_model", None)
    case = tables({"town": load(bus=3)}, network=chain("ac"))
    with pytest.warns(StackgridWarning, match=r"not replayed.*stackgrid\[ac\]"):
        result = stackgrid.run(case)
    assert (result.summary["status"], result.replay) == ("optimal", None)
    with pytest.raises(InputError, match=r"stackgrid\[ac\]"):
        stackgrid.island(case)
