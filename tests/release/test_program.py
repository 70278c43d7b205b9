"""A user's program, written against the release's manual."""

import importlib
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import stackgrid

OPTIMUM = pytest.approx(3.84, rel=1e-4)
STRATEGIES = ["negotiate", "best-response", "damped-best-response", "flat", "time-of-use", "cost-plus"]


@pytest.fixture
def mine(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    yield importlib.import_module("mine")
    del sys.modules["mine"]


def test_a_run_with_its_tables_figures_and_folder():
    case = stackgrid.load_case("wired.toml", {"leader.tariff.max": 0.4})
    assert (case.name, case.horizon.steps, case.units.power, case.followers["homes"].count) == ("wired", 4, "kW", 2)
    assert stackgrid.check(case)["followers"] == 2
    fresh = stackgrid.run(case, seed=1, time_limit=20)
    for result in fresh, stackgrid.open_run(fresh.save()):
        assert result.summary["leader_profit"] == OPTIMUM
        assert result.summary["verification"]["verdict"] == "optimal" and result.summary["verification"]["proven"]
        assert result.prices.index.name == "time" and result.prices["farm"].mean() == pytest.approx(0.2)
        assert list(result.exchange["homes"]) == pytest.approx([1, 2, 5, 3])
        assert list(result.dispatch["farm", "demand", "injection"]) == pytest.approx([-4, -6, -8, -5])
        assert result.followers.loc["homes", "bought"] == pytest.approx(11)
        assert result.history["best_profit"].max() == OPTIMUM
        assert result.tables["buses"]["3", "voltage"].max() < 1 and result.tables["lines"]["a", "loading"].min() > 0
        assert len(result.replay.summary["events"]) == 4 and not result.scenarios
    figures = {
        "tariff",
        "exchange",
        "payments",
        "progress",
        "dispatch",
        "follower farm",
        "network",
        "unserved",
        "cover",
    }
    assert figures <= set(fresh.plot())
    assert fresh.plot("tariff").data and fresh.plot("farm").data
    assert fresh.save(fresh.save("twice"), overwrite=True).samefile("twice")


def test_a_case_given_as_a_dict_with_a_pandas_series():
    prices = pd.Series([0.1, 0.07, 0.21, 0.16], pd.date_range("2026-06-01", periods=4, freq="h", tz="Europe/Berlin"))
    tables = tomllib.loads(Path("village.toml").read_text())
    result = stackgrid.run(tables, method="exact", set={"leader.devices.grid.price": prices})
    assert result.summary["leader_profit"] == OPTIMUM


def test_own_strategies_and_device_as_objects(mine):
    leader, wheel = mine.Markups(tries=2, max_rounds=10, max_seconds=60), mine.Flywheel(max_power=1, max_energy=2)
    own = {"followers.farm.devices.wheel": wheel, "followers.farm.strategy": mine.Quiet}
    result = stackgrid.run("village.toml", leader_strategy=leader, set=own)
    assert len(leader.profits) == 2 and result.summary["leader_profit"] >= max(leader.profits) - 1e-6
    assert result.summary["strategy"] == "Markups" and result.summary["verification"]["verdict"] == "suboptimal"
    assert result.dispatch["farm", "wheel", "energy"].iloc[-1] == pytest.approx(1)
    assert len(stackgrid.island(result, at=1, hours=2).events) == 1


def test_a_followers_own_rule_and_a_leader_that_stops(mine):
    leader = mine.Markups(ending="round_limit")
    summary = stackgrid.run(
        "village.toml", leader_strategy=leader, set={"followers.farm.strategy": mine.Habitual()}
    ).summary
    assert (summary["status"], summary["verification"]["verdict"]) == ("round_limit", "not_checked")


def test_plug_ins_installed_through_entry_points(mine):
    Path("mine-1.0.dist-info").mkdir()
    Path("mine-1.0.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    Path("mine-1.0.dist-info/entry_points.txt").write_text(
        "[stackgrid.leader_strategy]\nmarkups = mine:Markups\n"
        "[stackgrid.follower_strategy]\nquiet = mine:Quiet\n"
        "[stackgrid.device]\nwheel = mine:Flywheel\n"
    )
    importlib.invalidate_caches()
    names = {
        "leader.strategy.name": "markups",
        "followers.farm.strategy": "quiet",
        "followers.farm.devices.wheel": {"type": "wheel", "max_power": 1, "max_energy": 2},
    }
    installed, from_files = (stackgrid.run("own.toml", set=keys, verify=False).summary for keys in (names, None))
    assert installed["strategy"] == "markups"
    assert installed["leader_profit"] == pytest.approx(from_files["leader_profit"])


def test_a_plug_in_that_fails_is_the_cause_of_an_input_error():
    class Broken(stackgrid.LeaderStrategy):
        def play(self, market):
            return 1 / 0

    with pytest.raises(stackgrid.InputError) as raised:
        stackgrid.run("village.toml", leader_strategy=Broken)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_a_comparison_of_every_method_and_strategy():
    strategies = [*STRATEGIES, {"name": "differential-evolution", "max_rounds": 20}]
    methods = ["exact", "fixed", "direct", "central"]
    compared = stackgrid.compare("village.toml", methods=methods, leader_strategies=strategies, verify=False)
    assert {*methods, *STRATEGIES} <= set(compared.league.index)
    assert compared.league.loc["exact", "leader_profit"] == compared.runs["exact"].summary["leader_profit"] == OPTIMUM
    assert {"profit", "total cost", "tariff", "progress"} <= set(compared.plot())


@pytest.mark.parametrize("name", ["optimal", "inflexible", "threshold", "margin"])
def test_a_built_in_followers_strategy(name):
    given = {"name": name} | {"threshold": {"price": 0.2}}.get(name, {})
    result = stackgrid.run("village.toml", leader_strategy="flat", set={"followers.farm.strategy": given}, verify=False)
    assert result.summary["leader_profit"] > 0


def test_a_sweep():
    swept = stackgrid.sweep("village.toml", {"leader.tariff.max": [0.3, 0.4]}, method="exact")
    assert list(swept.table["leader.tariff.max"]) == [0.3, 0.4]
    assert swept.table["leader_profit"][1] == swept.results[1].summary["leader_profit"] == OPTIMUM
    assert {"profit", "total cost", "tariff"} <= set(swept.plot())


def test_an_outage():
    outage = stackgrid.island("wired.toml", method="fixed", hours=2, drop="homes", trip=["farm.engine"])
    for name in "events", "survival", "unserved", "steps", "buses", "lines", "cover", "states", "dispatch":
        assert getattr(outage, name).equals(outage.tables[name])
    assert {"unserved", "survival", "cover", "course", "network"} <= set(outage.plot())
    assert stackgrid.island("wired.toml", method="fixed", at=2, keep_grid=True, open_line="b").summary[
        "worst_unserved_energy"
    ] == pytest.approx(10)


def test_scenarios_and_a_stress_test():
    result = stackgrid.run("uncertain.toml", method="exact")
    assert sum(game.summary["probability"] for game in result.scenarios) == pytest.approx(1)
    assert {"scenarios", "scenario tariffs", "scenario series"} <= set(result.plot())
    stressed = stackgrid.stress("uncertain.toml", samples=3, method="fixed", set={"uncertainty.plan": "forecast"})
    assert len(stressed.days) == 3 and {"profit", "total cost", "unserved"} <= set(stressed.plot())


def test_an_infeasible_case():
    with pytest.raises(stackgrid.InfeasibleError):
        stackgrid.check("village.toml", set={"followers.homes.max_import": 1})
    assert stackgrid.run("village.toml", set={"followers.homes.max_import": 1}).summary["status"] == "infeasible"


def test_a_reproduction():
    found = stackgrid.reproduce("prosumer-reserves")
    assert len(found.table) == len(found.summary["studies"][0]["lines"]) > 0


def test_scenario_tools():
    rng = np.random.default_rng(0)
    model = stackgrid.fit_days(
        {"load": rng.normal(50, 5, (60, 4)), "wind": rng.weibull(2, (60, 4))}, {"wind": "weibull"}
    )
    assert isinstance(model.parameters, pd.DataFrame) and isinstance(model.tau, pd.DataFrame)
    few = stackgrid.reduce_days(model.sample(count=40, seed=1), k=3, method="selection")
    assert few.days["wind"].shape == (3, 4) and few.probabilities.sum() == pytest.approx(1)
    assert len(few.labels) == 40 and isinstance(few.scores, pd.DataFrame)


def test_a_bilevel_model_of_ones_own():
    model = pyo.ConcreteModel()
    model.price = pyo.Var(bounds=(0, 10))
    model.buyer = pyo.Block([4, 5])
    for value, buyer in model.buyer.items():
        buyer.amount = pyo.Var(bounds=(0, 2))
        buyer.surplus = pyo.Objective(expr=(value - model.price) * buyer.amount, sense=pyo.maximize)
    sold = sum(buyer.amount for buyer in model.buyer.values())
    model.profit = pyo.Objective(expr=(model.price - 1) * sold, sense=pyo.maximize)
    result = stackgrid.solve_bilevel(model, followers=model.buyer)
    assert result.status == "optimal"
    assert (result.objective, result.bound, model.price.value) == pytest.approx((12, 12, 4), rel=1e-5)


def test_the_learning_environment():
    pytest.importorskip("gymnasium")
    env = stackgrid.make_env("village.toml", rounds=1)
    observation, _ = env.reset(seed=0)
    assert observation.shape == (8,) and env.action_space.shape == (4,)
    action = np.zeros(4, dtype=env.action_space.dtype)
    _, reward, terminated, truncated, info = env.step(action)
    assert (terminated or truncated) and info["servable"] and info["exchange"].shape == (2, 4)
    assert info["prices"] == pytest.approx(env.prices(action))
    assert env.evaluate(action).summary["leader_profit"] == pytest.approx(reward)
