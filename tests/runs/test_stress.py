import shutil
from dataclasses import replace

import numpy as np
import pytest

from stackgrid import load_case, open_run, run
from stackgrid.errors import InfeasibleError, InputError, StackgridWarning
from stackgrid.runs.methods import solve
from stackgrid.runs.settings import Observer, Settings
from stackgrid.runs.stress import chance, spread, stress
from stackgrid.scenarios.scenario_sets import OutOfSampleDays
from stackgrid.simulation.recourse import Recourse
from tests.scenarios.uncertainty.small import LOAD, flat_days, shop

GAS = {"type": "generator", "max_power": 4, "cost": 0.2}


def on_day(case, changes, method="iterative"):
    """The plan for `case`, on the day that `changes` make of it."""
    return Recourse(run(case, method=method, verify=False).outcome, method != "central").solve(load_case(case, changes))


@pytest.mark.parametrize(
    ("name", "method"), [("dso-hydrogen", "iterative"), ("dc-microgrid", "central"), ("prosumer-reserves-3", "central")]
)
def test_on_the_planned_day_the_plan_comes_true(name, method):
    result = solve(load_case(name), Settings(method, verify=False), Observer())
    settlement = Recourse(result.outcome, method != "central").solve(result.case)
    assert settlement.outcome.leader_profit == pytest.approx(result.summary["leader_profit"])
    assert settlement.total_cost == pytest.approx(result.summary["total_cost"])
    assert settlement.unserved.sum() + settlement.spilled.sum() < 1e-6


def test_the_grid_takes_the_error_first_then_the_devices_and_unserved_energy_is_not_billed():
    settlement = on_day(load_case(shop(), {"leader.devices": {"gas": GAS}}), {LOAD: [9, 12, 15, 19]})
    assert settlement.outcome.dispatch["gas"]["injection"] == pytest.approx([0, 0, 3, 4])
    assert settlement.unserved == pytest.approx([0, 0, 0, 18])
    assert settlement.outcome.leader_profit == pytest.approx(6 * (0.3 * 52 - 0.1 * 45 - 0.2 * 7))


def test_a_unit_that_was_committed_off_stays_off():
    case = load_case(shop(), {"leader.devices": {"gas": GAS | {"commitment": True, "min_power": 1}}})
    assert on_day(case, {LOAD: 13}).unserved == pytest.approx([6] * 4)


def test_a_surplus_that_nobody_can_take_is_spilled():
    case = load_case(
        shop(), {"followers.home.devices": {"sun": {"type": "renewable", "power": 8, "curtailable": False}}}
    )
    settlement = on_day(case, {LOAD: [7, 8, 9, 10]})
    assert (settlement.spilled.tolist(), settlement.unserved.sum()) == (pytest.approx([6, 0, 0, 0]), 0)


def test_a_device_that_cannot_keep_its_limits_does_its_best():
    cooling = {"type": "air_conditioner", "outdoor_temperature": 26, "inertia": 0, "cop": 1, "conductance": 1}
    limits = {"max_power": 2, "min_temperature": 20, "max_temperature": 25, "initial_temperature": 25}
    case = load_case(shop(), {"followers.home.devices": {"ac": cooling | limits}})
    settlement = on_day(case, {"followers.home.devices.ac.outdoor_temperature": [26, 40, 26.5, 10]})
    assert settlement.missed
    assert settlement.outcome.followers["home"].exchange == pytest.approx([11, 12, 11.5, 10])


def test_figures_worked_out_on_paper():
    """Three days in four draw 8 kW. The fourth draws 14, of which the grid serves 12. An outage loses it all."""
    result = stress(shop(series=flat_days(8, 8, 8, 14)), samples=40, hours=3)
    summary, high = result.summary, result.days["leader_profit"].to_numpy() > 50
    assert result.days["leader_profit"].tolist() == pytest.approx(np.where(high, 12, 8) * 0.2 * 24)
    assert result.days["unserved_energy"].tolist() == pytest.approx(np.where(high, 14 * 3 + 2 * 21, 8 * 3))
    assert set(result.days["outage_start"]) == {0, 6, 12, 18}
    assert summary["loss_of_load"]["probability"] == 1
    for figure, truth in ((summary["leader_profit"], 9 * 0.2 * 24), (summary["without_outage"]["loss_of_load"], 0.25)):
        assert figure["interval"][0] < truth < figure["interval"][1]


def test_each_day_meets_the_plan_of_its_nearest_scenario():
    days = stress(shop(plan="scenarios", scenarios=2, series=flat_days(4, 5, 6, 11)), samples=20, hours=0).days
    assert set(days["scenario"]) == {1, 2}
    assert ((days["scenario"] == 2) == (days["total_cost"] > 20)).all()


def test_default_errors_apply_only_where_a_case_declares_none():
    def loads(**keys):
        case = load_case(shop(), {"followers.home.devices.demand": keys})
        sample = OutOfSampleDays(case, 500, seed=0)
        return np.array([sample.case_on(at).followers["home"].devices["demand"].power for at in range(500)])

    assert [loads().mean(), loads().std()] == pytest.approx([10, 0.5], abs=0.05)
    assert set(loads(error={"distribution": "normal", "sigma": 0.1, "intervals": 3}).ravel().round(9)) == {9, 10, 11}
    bounded = loads(max_error=0.2)
    assert 10 / 1.2 <= bounded.min() < 8.4 < 12.4 < bounded.max() <= 10 / 0.8


def test_intervals():
    assert chance(0, 200)["interval"] == pytest.approx([0, 1 - 0.025 ** (1 / 200)])
    assert chance(5, 20)["interval"] == pytest.approx([0.0866, 0.4910], abs=1e-4)
    values = np.random.default_rng(0).normal(0, 2, 400)
    assert np.ptp(spread(values)["interval"]) == pytest.approx(2 * 1.96 * 2 / 20, rel=0.1)


def test_a_stored_run_gives_what_its_case_gives_and_only_the_seed_changes_the_days(cli, tmp_path):
    case = shop(plan="scenarios", scenarios=2, series=flat_days(4, 5, 6, 11))
    run(case, verify=False, out=tmp_path / "first")
    shutil.move(tmp_path / "first", tmp_path / "moved")
    ended = cli("stress", "moved", "--samples", 12, "--json", "--out", "stressed")
    assert ended.json == stress(case, samples=12).summary == open_run("stressed").summary
    assert ended.json["leader_profit"] != stress("moved", samples=12, seed=1).summary["leader_profit"]
    assert "Chance of losing load: 100.0%" in cli("stress", "moved", "--samples", 2).out
    assert "holds no single plan" in cli("stress", "stressed").err


def test_a_committed_plan_takes_other_uncertainty_but_no_other_case():
    result = run(shop(), verify=False)
    days = stress(result, samples=9, hours=0, set={"uncertainty.series": flat_days(4, 5)}).days
    assert set(days["total_cost"].round(6)) == {9.6, 12}
    with pytest.raises(InputError, match=r"committed, so leader\.tariff\.max and the method cannot change"):
        stress(result, method="central", set={"leader.tariff.max": 1})


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"samples": 1}, InputError, "from 2 to 100,000"),
        ({"hours": -1}, InputError, "Give 0 for none"),
        ({"set": {LOAD: 20}}, InfeasibleError, "has no plan to stress"),
    ],
)
def test_what_cannot_be_stressed_names_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        stress(shop(), **arguments)


def test_a_follower_that_played_over_a_broker_keeps_its_exchange_with_a_warning():
    result = run(shop(), verify=False)
    hidden = load_case(shop() | {"followers": {"home": {"devices": {"other": {"type": "load", "power": 1}}}}})
    with pytest.warns(StackgridWarning, match="The devices of home are not in the case"):
        days = stress(replace(result, case=hidden, outcome=replace(result.outcome, unseen=("home",))), samples=2).days
    assert list(days.unserved_energy) == pytest.approx([10, 10])
    assert list(days.leader_profit + days.total_cost) == pytest.approx([24 * 10 * 0.3] * 2)


def test_a_follower_whose_day_is_as_planned_needs_no_model():
    case = load_case(shop(), {"followers": {"shed": {"devices": {"lamp": {"type": "load", "power": 1}, "gas": GAS}}}})
    plan, day = run(case, verify=False).outcome, load_case(case, {LOAD: [9, 12, 15, 19]})
    rebuilt, kept = Recourse(plan).solve(day), Recourse(plan).solve(day, steady={"shed"})
    assert (kept.total_cost, *kept.unserved) == pytest.approx((rebuilt.total_cost, *rebuilt.unserved))
    assert kept.outcome.leader_profit == pytest.approx(rebuilt.outcome.leader_profit)
