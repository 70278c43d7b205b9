import numpy as np
import pytest

from stackgrid import load_case, open_run, run
from stackgrid.errors import InputError, StackgridWarning
from stackgrid.market.game import Game
from stackgrid.runs.monte_carlo import NotAffineError, solve_parametric, solve_separately
from stackgrid.runs.scenarios import planned_case
from stackgrid.scenarios.scenario_sets import scenarios_of
from tests.scenarios.uncertainty.small import LOAD, flat_days, shop


def test_each_scenario_is_a_game_and_the_figures_are_weighted(tmp_path):
    result = run(shop(plan="scenarios", scenarios=2, series=flat_days(7, 8, 6, 11)), out=tmp_path / "run")
    summary = result.summary
    assert [(s["probability"], s["series"]["load"][0]) for s in summary["scenarios"]] == [(0.75, 7), (0.25, 11)]
    assert [s["leader_profit"] for s in summary["scenarios"]] == pytest.approx([0.2 * 24 * 7, 0.2 * 24 * 11])
    assert summary["leader_profit"] == pytest.approx(0.2 * 24 * 8)
    assert summary["fixed"]["leader_profit"] == pytest.approx(0.1 * 24 * 8)
    assert summary["fixed"]["followers"]["home"]["cost"] == pytest.approx(0.2 * 24 * 8)
    assert open_run(tmp_path / "run").summary == summary
    assert run(tmp_path / "run").summary["leader_profit"] == pytest.approx(summary["leader_profit"])


def dear_or_cheap(plan="stochastic", **keys):
    """The home halves its load above 0.2. That price earns 43.2 or 19.2, and 0.3 earns 33.6 or 21.6."""
    series = {"price": {"keys": {"leader.devices.grid.price": 1}, "history": [[0.02] * 4, [0.12] * 4]}}
    cuts = {"followers.home.devices.demand": {"curtail_share": 0.5, "curtail_cost": 0.2}, "leader.tariff.fixed": 0.15}
    return load_case(shop(plan=plan, series=series), cuts | keys)


@pytest.mark.parametrize("method", ["iterative", "exact"])
def test_one_tariff_serves_all_scenarios_and_earns_less_than_foresight(method):
    summary = run(dear_or_cheap(), method=method).summary
    assert (summary["leader_profit"], summary["verification"]["verdict"]) == (pytest.approx(31.2), "optimal")
    assert summary["followers"].keys() == summary["verification"]["follower_regret"].keys() == {"home"}
    assert summary["followers"]["home"]["cost"] == pytest.approx(48)
    assert [day["leader_profit"] for day in summary["scenarios"]] == pytest.approx([43.2, 19.2])
    assert all(d["followers"]["home"]["prices"] == summary["followers"]["home"]["prices"] for d in summary["scenarios"])
    assert [day["fixed"]["leader_profit"] for day in summary["scenarios"]] == pytest.approx([31.2, 7.2])
    assert run(dear_or_cheap("scenarios"), method=method).summary["leader_profit"] == pytest.approx(32.4)


def test_a_scenario_under_one_tariff_reopens_without_the_limits_on_expected_values(tmp_path):
    keys = {"leader.risk": {"level": 0.5, "weight": 0.5}, "leader.min_profit": 5, "followers.home.max_cost": 90}
    result = run(dear_or_cheap(**keys), method="fixed", verify=False, out=tmp_path / "run")
    assert result.summary["objective"] == {"name": "profit", "value": pytest.approx((19.2 + 7.2) / 2)}
    stored = open_run(tmp_path / "run")
    assert stored.summary == result.summary
    assert stored.case.leader.risk.weight == 0.5
    assert stored.scenarios[1].case.leader.devices["grid"].price.tolist() == [0.12] * 4
    assert run(stored.scenarios[1].case, method="fixed").summary["leader_profit"] == pytest.approx(7.2)
    central = run(dear_or_cheap(**keys), method="central", out=tmp_path / "central")
    assert central.summary["total_cost"] == pytest.approx(0.07 * 240)
    assert open_run(tmp_path / "central").scenarios[0].case.leader.risk is None


def test_under_one_tariff_a_reason_names_the_follower_and_its_scenario():
    case = load_case(shop(plan="stochastic", series=flat_days(6, 11)), {"followers.home.max_import": 10})
    reason = run(case).summary["reason"]
    assert "home" in reason
    assert "(scenario 2)" in reason
    assert "@" not in reason


def test_infeasible_scenarios_are_counted_apart():
    with pytest.warns(StackgridWarning, match="some of the 4 scenarios: 1 infeasible"):
        summary = run(shop(plan="scenarios", series=flat_days(6, 13, 8, 10)), verify=False).summary
    assert summary["uncertainty"]["infeasible"] == {"count": 1, "probability": 0.25}
    assert summary["leader_profit"] == pytest.approx(0.2 * 24 * 8)


@pytest.mark.parametrize(("load", "verdict"), [(13, "not_checked"), (30, "optimal")])
def test_a_mean_that_leaves_out_a_servable_scenario_has_no_verdict(load, verdict):
    """Above 0.35 the home halves its load. The strategy asks just less, which is best on the first day alone."""
    keys = {"followers.home.devices.demand": {"curtail_share": 0.5, "curtail_cost": 0.35}}
    keys |= {"leader.tariff.max": 0.4, "leader.strategy": {"name": "flat", "price": 0.34999}}
    with pytest.warns(StackgridWarning, match="some of the 2 scenarios: 1 infeasible"):
        check = run(shop(plan="scenarios", series=flat_days(6, load)), set=keys).summary["verification"]
    assert check["verdict"] == verdict
    assert ("leave out scenario 2" in str(check["reason"])) == (verdict == "not_checked")


@pytest.mark.parametrize("count", [2, 60])
def test_a_run_with_no_feasible_scenario_is_infeasible(count):
    summary = run(shop(plan="scenarios", series=flat_days(*range(13, 13 + count))), method="central").summary
    assert (summary["status"], summary["uncertainty"]["infeasible"]["count"]) == ("infeasible", count)


def test_a_plan_on_the_mean_is_one_game_on_the_mean_day():
    result = run(shop(plan="mean", series=flat_days(6, 13, 5)), verify=False)
    assert result.summary["leader_profit"] == pytest.approx(0.2 * 24 * 8)
    assert result.case.followers["home"].devices["demand"].power.tolist() == [8] * 4
    assert "scenarios" not in result.summary


def test_too_many_games_are_refused_before_any_is_played():
    with pytest.raises(InputError, match=r"5,000 scenarios would each be solved.*1,000"):
        run(shop(plan="scenarios", samples=5000, series={"load": {"keys": {LOAD: 1}, "sigma": 0.1}}))


def test_the_hydrogen_game_on_five_days_beats_the_fixed_price(cli):
    ended = cli("run", "dso-hydrogen-scenarios", "--no-verify", "--json")
    summary = ended.json
    assert (ended.status, summary["uncertainty"]["days"], len(summary["scenarios"])) == (0, 730, 5)
    assert summary["uncertainty"]["synthetic"] == ["load", "solar", "wind"]
    assert sum(game["probability"] for game in summary["scenarios"]) == pytest.approx(1)
    assert all(run["leader_profit"] > run["fixed"]["leader_profit"] for run in (summary, *summary["scenarios"]))


def test_a_thousand_draws_of_the_remote_grid_give_the_reference_mean_and_spread():
    summary = run("remote-hybrid-a", set={"uncertainty.plan": "scenarios"}).summary
    assert len(summary["scenarios"]) == 1000
    assert summary["total_cost"] == pytest.approx(1254.2, abs=3)
    assert summary["total_cost"] == pytest.approx(np.mean([s["total_cost"] for s in summary["scenarios"]]))
    assert summary["uncertainty"]["total_cost"]["sigma"] == pytest.approx(18.5, rel=0.1)
    assert summary["uncertainty"]["infeasible"]["count"] == 0


def test_three_levels_of_renewables_give_the_reference_costs():
    series = load_case("remote-hybrid-a").uncertainty.series
    levels = {
        name: {"history": np.outer([0.9, 1, 1.1], series[name].forecast)} for name in ("wind_ac_kw", "pv_wind_dc_kw")
    }
    case = load_case("remote-hybrid-a", {"uncertainty": None})
    summary = run(case, set={"uncertainty": {"plan": "scenarios", "series": levels}}).summary
    assert [s["total_cost"] for s in summary["scenarios"]] == pytest.approx([1412.9980, 1252.5621, 1101.6390], abs=1e-3)
    assert summary["total_cost"] == pytest.approx(1255.7330, abs=1e-3)


def noisy_shop(devices, *keys):
    series = {key: {"keys": {key: 1}, "sigma": 0.3} for key in (LOAD, *keys)}
    case = load_case(shop(plan="scenarios", samples=40, series=series), {"leader.devices": devices})
    return case, scenarios_of(case, seed=0)


def test_one_compiled_model_gives_what_rebuilding_gives():
    """Noisy prices, a lossy battery that could burn a surplus, a unit that is on or off, and infeasible days."""
    store = {"max_energy": 6, "initial_energy": 3, "max_charge": 2, "max_discharge": 2, "charge_efficiency": 0.8}
    devices = {
        "grid": {"max_import": 5},
        "battery": {"type": "battery", **store},
        "sun": {"type": "renewable", "power": 4, "cost": 0.01, "curtail_cost": 0.2},
        "gas": {"type": "generator", "min_power": 2, "max_power": 3, "cost": 0.11, "commitment": True},
    }
    case, scenarios = noisy_shop(devices, "leader.devices.grid.price", "leader.devices.sun.power")
    (fast, fast_ends), (slow, slow_ends) = solve_parametric(case, scenarios), solve_separately(case, scenarios)
    assert {status for status, _ in slow_ends} == {"optimal", "infeasible"}
    assert fast_ends == [(status, pytest.approx(cost)) for status, cost in slow_ends]
    assert fast.supply_cost == pytest.approx(slow.supply_cost, rel=1e-6)
    assert sum(s["cost"].sum() for s in fast.dispatch.values()) == pytest.approx(slow.supply_cost, rel=1e-6)


def test_what_is_not_linear_in_the_schedule_is_not_read_off_the_mean_schedule():
    grid = {"max_import": 99}
    case, scenarios = noisy_shop({"grid": grid}, "leader.devices.grid.price")
    total = load_case(case, {"leader.objective": "total_cost"})
    assert solve_parametric(total, scenarios)[0].objective == pytest.approx(
        solve_separately(total, scenarios)[0].objective
    )
    for keys in ({"leader.objective": "peak"}, {"leader.devices.grid.quadratic_cost": 0.01}):
        with pytest.raises(NotAffineError):
            solve_parametric(load_case(case, keys), scenarios)


def test_a_model_with_a_kink_is_rebuilt_instead():
    turbine = {"type": "wind", "speed": 10, "rated_power": 5, "cut_in": 3, "rated_speed": 12, "cut_out": 25}
    case, scenarios = noisy_shop({"wind": turbine, "grid": {"max_import": 99}}, "leader.devices.wind.speed")
    with pytest.raises(NotAffineError):
        solve_parametric(case, scenarios)
    summary = run(case, method="central", set={"uncertainty.samples": 60}).summary
    speed, load = (
        scenarios_of(load_case(case, {"uncertainty.samples": 60}), 0).days[key] for key in reversed(scenarios.days)
    )
    bought = (load - np.interp(speed, [3, 12], [0, 5])).clip(min=0)
    assert summary["total_cost"] == pytest.approx(0.1 * 24 * bought.mean())


def test_the_lines_of_a_bill_over_separate_games_add_up_to_the_expected_bill(tmp_path):
    """The home buys 10 kW at 0.2 on the cheap day, and 5 kW at 0.3 on the dear one. The means' product is 1.875."""
    result = run(dear_or_cheap("scenarios"), method="exact", out=tmp_path / "run")
    for bills in (result.bills, open_run(tmp_path / "run").bills):
        assert bills["amount"].sum() == pytest.approx(result.followers["bill"]["home"]) == pytest.approx(24 * 1.75)


def test_sales_at_their_own_price_are_not_netted_across_scenarios():
    keys = {"followers.home.devices.pv": {"type": "renewable", "power": 10}, "followers.home.max_export": 9}
    keys["leader.tariff.sell"], keys["leader.devices.grid.max_export"] = {"min": 0.05, "max": 0.05}, 9
    case = load_case(shop(plan="stochastic", series=flat_days(8, 14)), keys)
    home = run(case, method="fixed", verify=False).followers.loc["home"]
    assert (home["bought"], home["sold"]) == pytest.approx((24 * 4 / 2, 24 * 2 / 2))


@pytest.mark.parametrize("plan", ["mean", "stochastic"])
def test_a_missed_max_cost_counts_for_every_member(plan):
    keys = {"followers.home.max_cost": 30, "followers.home.count": 7, "leader.devices.grid.max_import": 70}
    case = dear_or_cheap(plan, **keys)
    assert Game(planned_case(case, 0)).leader.post(np.full((1, 4), 0.15)).breach == pytest.approx(7 * (36 - 30))
