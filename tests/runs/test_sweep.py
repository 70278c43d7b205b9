import json
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import stackgrid
from stackgrid.cli.games import parse_vary
from stackgrid.runs import sweep

# The shop pays the cap up to 5, and closes above it. The leader buys at 1.
SHOP = {
    "format": 1,
    "name": "shop",
    "horizon": {"steps": 2},
    "leader": {"tariff": {"min": 0, "max": 3}, "devices": {"grid": {"type": "grid", "price": 1}}},
    "followers": {"shop": {"devices": {"demand": {"type": "load", "power": 10, "curtail_cost": 5}}}},
}
CAP = "leader.tariff.max"
COMMAND = "sweep", "shop.toml", "--vary", f"{CAP}=2,3,4,9", "--no-verify", "--json"
PROFITS = pytest.approx([20, 40, 60, 80])


@pytest.fixture
def solved(cli, monkeypatch):
    """The caps that are solved. `solved.at[cap]` is raised in place of solving that one, once."""

    class Solved(list):
        def __init__(self):
            self.at = {}

    def run_case(case, *rest):
        cap = case.leader.tariff.max[0]
        if cap in caps.at:
            raise caps.at.pop(cap)
        caps.append(cap)
        return original(case, *rest)

    Path("shop.toml").write_text(tomli_w.dumps(SHOP))
    caps, original = Solved(), sweep.run_case
    monkeypatch.setattr(sweep, "run_case", run_case)
    return caps


def profits(ran):
    return [run["leader_profit"] for run in ran.json["runs"]]


def test_several_keys_make_a_grid_in_the_order_given():
    vary = {CAP: np.array([4, 2]), "leader.devices.grid.price": (p for p in (1, 0))}
    swept = stackgrid.sweep(SHOP, vary, set={"followers.shop.count": 2}, verify=False)
    assert [list(run["set"].values()) for run in swept.summary["runs"]] == [[4, 1], [4, 0], [2, 1], [2, 0]]
    assert swept.table.leader_profit.tolist() == pytest.approx([120, 160, 40, 80])
    assert swept.results[2].prices["shop"].tolist() == pytest.approx([2, 2])
    json.dumps(swept.summary, allow_nan=False)


def test_an_infeasible_point_is_a_row(cli, solved):
    ran = cli("sweep", "shop.toml", "--vary", "leader.devices.grid.max_import=5,10", "--out", "swept")
    table = stackgrid.open_run("swept").table
    assert ran.status == 0
    assert table.status.tolist() == ["infeasible", "converged"]
    assert table.reason[0] in ran.out
    assert table.leader_profit[1] == pytest.approx(40)


def test_workers_give_the_same_rows():
    tables = [stackgrid.sweep(SHOP, {CAP: [2, 3, 9]}, verify=False, workers=count).table for count in (1, 2)]
    assert tables[0].drop(columns="seconds").equals(tables[1].drop(columns="seconds"))


def test_the_seed_can_vary():
    class Guessing(stackgrid.LeaderStrategy):
        def play(self, market):
            market.post(market.rng.uniform(market.tariff.min, market.tariff.max))

    found = stackgrid.sweep(SHOP, {"seed": [1, 2, 1]}, leader_strategy=Guessing, verify=False).table.leader_profit
    assert found[0] == found[2] != found[1]


@pytest.mark.parametrize("out", [(), ("--out", "swept")])
def test_ctrl_c_keeps_what_is_finished_and_the_same_command_resumes(cli, solved, out):
    solved.at[4] = KeyboardInterrupt()
    stopped = cli(*COMMAND, *out)
    assert (stopped.status, stopped.json["status"], profits(stopped)) == (130, "interrupted", pytest.approx([20, 40]))
    resumed = cli(*COMMAND, *out)
    assert (resumed.status, resumed.json["status"], profits(resumed)) == (0, "complete", PROFITS)
    assert resumed.json["runs"][:2] == stopped.json["runs"]
    assert solved == [2, 3, 4, 9]
    (report,) = Path().rglob("report.html")
    assert stackgrid.open_run(report.parent / "runs/1").prices["shop"].tolist() == pytest.approx([2, 2])
    assert not list(Path().rglob(".*"))


def test_a_game_that_was_cut_short_is_not_kept_as_finished():
    class Impatient(stackgrid.LeaderStrategy):
        def play(self, market):
            if market.post(market.tariff.max).profit > 30:
                raise KeyboardInterrupt

    summary = stackgrid.sweep(SHOP, {CAP: [2, 3, 1]}, leader_strategy=Impatient, verify=False).summary
    assert (summary["status"], [run["set"][CAP] for run in summary["runs"]]) == ("interrupted", [2])


def test_ctrl_c_stops_a_sweep_even_where_a_stage_of_the_run_absorbs_it():
    class Deaf(stackgrid.LeaderStrategy):
        def play(self, market):
            if market.post(market.tariff.max).profit > 30:
                with suppress(KeyboardInterrupt):
                    signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert len(stackgrid.sweep(SHOP, {CAP: [2, 3, 1]}, leader_strategy=Deaf, verify=False).results) == 1
    finally:
        signal.signal(signal.SIGINT, before)


def test_an_error_names_its_point_and_loses_none(cli, solved):
    solved.at[4] = stackgrid.InputError("It broke.")
    failed = cli(*COMMAND, "--out", "swept")
    assert failed.status == 2
    assert f"At {CAP} = 4: It broke." in failed.err
    assert profits(cli(*COMMAND, "--out", "swept")) == PROFITS
    assert solved == [2, 3, 4, 9]


def test_points_of_a_case_that_has_since_changed_are_solved_again(cli, solved):
    solved.at[4] = KeyboardInterrupt()
    cli(*COMMAND)
    assert profits(cli(*COMMAND, "--set", "leader.devices.grid.price=0")) == pytest.approx([40, 60, 80, 100])


def test_a_sweep_grows_in_its_folder_but_never_loses_a_point_there(tmp_path, solved):
    stackgrid.sweep(SHOP, {CAP: [3]}, verify=False, out=tmp_path / "swept")
    stackgrid.sweep(SHOP, {CAP: [2, 3]}, verify=False, out=tmp_path / "swept")
    with pytest.raises(stackgrid.InputError, match="already holds a run"):
        stackgrid.sweep(SHOP, {CAP: [2, 4]}, verify=False, out=tmp_path / "swept")
    stackgrid.sweep(SHOP, {CAP: [2]}, verify=False, out=tmp_path / "swept", overwrite=True)
    assert solved == [3, 2, 2]


@pytest.mark.parametrize(
    ("vary", "fault"),
    [
        ([f"{CAP}=3,-1"], f"At {CAP} = -1"),
        (["leader.tariff.maxx=3"], "Did you mean 'max'"),
        ([CAP], "is not KEY=A,B,C"),
        ([f"{CAP}=1", f"{CAP}=2"], "twice"),
        (["seed=x"], "whole number"),
        ([f"{key}={','.join('123456789')}" for key in "abcde"], "59,049 points"),
    ],
)
def test_a_bad_point_is_refused_before_any_is_solved(cli, solved, vary, fault):
    ran = cli("sweep", "shop.toml", *(f"--vary={flag}" for flag in vary))
    assert (ran.status, solved) == (2, [])
    assert fault in ran.err


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5", [1, 2.5]),
        ("flat,my.py:Mine", ["flat", "my.py:Mine"]),
        ("True,false", [True, False]),
        ("[1,2],[3,4]", [[1, 2], [3, 4]]),
        ('{name="flat",price=2},"negotiate"', [{"name": "flat", "price": 2}, "negotiate"]),
    ],
)
def test_values_are_read_as_typed(text, values):
    assert parse_vary([f"key={text}"]) == {"key": values}
