import json

import pytest
import tomli_w
from pytest import approx

import stackgrid
from stackgrid.market import verification
from stackgrid.market.exact import Equilibrium
from tests.agents.strategies.games import OPTIMUM, game, leader


@pytest.fixture
def solves(monkeypatch):
    calls, solve = [], verification.solve_exact
    monkeypatch.setattr(verification, "solve_exact", lambda *given, **more: calls.append(1) or solve(*given, **more))
    return calls


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.toml").write_text(tomli_w.dumps({"format": 1, **game()}))
    return "small.toml"


def test_the_default_league_is_judged_by_one_exact_solve(cli, small, solves, tmp_path):
    done = cli("compare", small, "--json", "--out", "league")
    runs = {run["label"]: run for run in done.json["runs"]}
    assert (done.status, len(solves)) == (0, 1)
    assert {"exact", "negotiate", "best-response", "flat", "differential-evolution", "fixed", "central"} < set(runs)
    assert runs.pop("central")["leader_profit"] is None
    for run in runs.values():
        assert run["verification"]["gap"] == approx(1 - run["leader_profit"] / OPTIMUM, abs=1e-6)
    assert runs["best-response"]["verification"]["verdict"] == "suboptimal"
    assert json.loads((tmp_path / "league" / "summary.json").read_text()) == done.json
    assert stackgrid.open_run(tmp_path / "league" / "runs" / "1").summary["method"] == "exact"


def test_an_unservable_row_is_a_row(cli, small):
    rows = ["--leader-strategy", '{name="flat", price=20}', "--leader-strategy", '{name="flat", price=40}']
    done = cli("compare", small, *rows, "--set", "leader.devices.market.max_import=3")
    lines = [line.split() for line in done.out.splitlines()]
    assert done.status == 0
    assert lines[1][:5] == ["flat", "(2)", "converged", "suboptimal", "60.00"]
    assert lines[2][:3] == ["flat", "(1)", "infeasible"]
    assert cli("compare", small, *rows[:2], "--set", "leader.devices.market.max_import=3").status == 3


def test_the_league_counts_members_and_ranks_by_profit():
    league = stackgrid.compare(
        game(count=2, wholesale=(10, 30, 15)), methods=["fixed", "central"], leader_strategies="negotiate"
    ).league
    assert list(league.index) == ["negotiate", "fixed", "central"]
    assert league.loc["negotiate", "followers_cost"] == approx(2 * (100 + 115 + 100))


def test_unserved_energy_comes_from_the_replay():
    network = {"type": "dc", "voltage": 400, "slack": 1, "min_voltage": 0.9, "max_voltage": 1.1}
    network["lines"] = {"L": {"from": 1, "to": 2, "resistance": 0.01, "max_current": 100}}
    case = game({"demand": {"type": "load", "power": [1, 3, 2]}}, bus=2) | {"network": network}
    assert stackgrid.compare(case, methods=["fixed"]).league["unserved_energy"].tolist() == approx([3])


def test_a_game_out_of_the_exact_solvers_reach_keeps_its_other_rows():
    with pytest.warns(stackgrid.StackgridWarning, match="exact is left out.*shop"):
        league = stackgrid.compare(game(strategy="margin"), methods=["exact", "fixed"]).league
    assert league["verdict"].to_dict() == {"fixed": "not_checked"}


def test_a_better_row_makes_a_worse_one_suboptimal_where_the_exact_solver_ran_out_of_time(monkeypatch):
    monkeypatch.setattr(verification, "solve_exact", lambda *_, **__: Equilibrium("time_limit", 500.0, True))
    runs = stackgrid.compare(game(), methods=["iterative", "fixed"]).runs
    assert runs["fixed"].verification.verdict == "suboptimal"


def test_a_bad_row_is_refused_before_anything_is_solved(solves):
    for wrong in ({"leader_strategies": ["flta"]}, {"leader_strategies": ["flat"], "methods": ["centrl"]}):
        with pytest.raises(stackgrid.InputError, match="Did you mean"):
            stackgrid.compare(game(), **wrong)
    assert not solves


def test_ctrl_c_keeps_the_finished_rows():
    def impatient(self, market):
        raise KeyboardInterrupt

    summary = stackgrid.compare(game(), leader_strategies=["flat", leader(impatient), "cost-plus"]).summary
    assert summary["status"] == "interrupted"
    assert [run["status"] for run in summary["runs"]] == ["converged", "interrupted"]


def test_each_scenario_is_solved_exactly_once(solves, tmp_path):
    (tmp_path / "series.csv").write_text("demand\n4\n4\n4\n")
    uncertainty = {"plan": "scenarios", "scenarios": 2, "series": {"demand": {"sigma": 0.1}}}
    case = game() | {"series": tmp_path / "series.csv", "uncertainty": uncertainty}
    reads = {"followers.shop.devices.demand.power": "demand"}
    runs = stackgrid.compare(case, methods=["exact", "iterative"], set=reads).summary["runs"]
    assert [len(run["scenarios"]) for run in runs] == [len(solves)] * 2 == [2, 2]
