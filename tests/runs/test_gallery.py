"""The bundled cases that show each kind of tariff, aim and device, through every study."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from pytest import approx

import stackgrid
from stackgrid.report.record import plain
from stackgrid.report.verdict import remarks, verdict
from tests.scenarios.uncertainty.small import flat_days, shop

GALLERY = [
    "buy-and-sell",
    "cost-recovery",
    "ev-retailer",
    "heat",
    "network-tariff",
    "peak-shaving",
    "quadratic",
    "risk",
    "time-of-use",
]


@pytest.mark.parametrize("name", GALLERY)
def test_a_bundled_game_has_the_reference_numbers(shared, recwarn, name):
    own, reference = (plain(stackgrid.load_case(s).tables()) for s in (name, shared(f"cases/games/{name}.toml")))
    if own["leader"]["tariff"].get("periods") == ["flat"]:
        own["leader"]["tariff"]["periods"] = ["all"] * 8
    assert own == reference


def test_the_ev_retailer_earns_the_reference_profit(cli):
    ran = cli("run", "ev-retailer")
    assert "proven optimal: the leader earns 2,388.84 CNY" in ran.out
    assert "Warning" not in ran.err


def peaky(**keys):
    """Above 0.2 the home halves its 10 kW. It then pays 120·price + 24, and the leader earns 120·(price − 0.1)."""
    cuts = {"followers.home.devices.demand": {"curtail_share": 0.5, "curtail_cost": 0.2}}
    aim = {"leader.objective": "peak", "leader.tariff.periods": ["flat"], "leader.tariff.fixed": 0.15}
    return stackgrid.load_case(shop(), cuts | aim | keys)


@pytest.mark.parametrize("name", ["buy-and-sell", "heat", "network-tariff", "risk"])
def test_a_run_folder_reopens_whole(tmp_path, name):
    result = stackgrid.run(name, method="fixed", verify=False, set={"leader.min_profit": -99}, out=tmp_path / "run")
    assert not result.bills.empty
    stored = stackgrid.open_run(tmp_path / "run")
    assert stored.summary == result.summary
    pd.testing.assert_frame_equal(stored.bills, result.bills)
    assert stored.bills.groupby("follower")["amount"].sum().tolist() == approx(result.followers["bill"].tolist())
    for follower, own in stored.outcome.followers.items():
        assert own.price_entries.items() <= result.summary["followers"][follower].items()
    assert stackgrid.run(stored.case, method="fixed", verify=False).outcome.objective == approx(
        result.outcome.objective
    )


def test_each_carrier_has_a_dispatch_figure_of_its_own_that_balances():
    result = stackgrid.run("heat", method="fixed", verify=False)
    figures = result.plot()
    assert {"tariff heat", "bills", "dispatch gas"} < figures.keys()
    shown = {
        "follower f1": {"demand", "heat_pump", "Exchange"},
        "follower f1 heat": {"radiators", "heat_pump", "tank", "Exchange"},
        "dispatch heat": {"chp", "boiler", "Followers"},
    }
    for name, devices in shown.items():
        areas = [trace for trace in figures[name].data if trace.stackgroup and trace.name != "Load cut"]
        assert {trace.name.removesuffix(" (idle)") for trace in areas} == devices
        assert np.sum([trace.y for trace in areas], axis=0) == approx(0, abs=1e-4)
    bought = result.bills.query("follower == 'f1' and product == 'carriers.heat'")["quantity"].tolist()
    assert next(t.y for t in figures["follower f1 heat"].data if t.name == "Exchange")[:-1] == approx(bought, abs=1e-4)


def test_the_report_marks_the_cvar_among_the_scenarios():
    result = stackgrid.run("risk", method="fixed", verify=False)
    worst, middle, _ = sorted(day["leader_profit"] for day in result.summary["scenarios"])
    cvar = (2 * worst + middle) / 3
    assert result.summary["objective"]["value"] == approx(0.4 * result.summary["leader_profit"] + 0.6 * cvar)
    assert {trace.name: trace.y for trace in result.plot("scenarios").data}["CVaR, the worst 50%"][0] == approx(cvar)


def test_the_console_lists_each_product_and_ranks_by_the_aim(cli):
    lines = cli("run", "network-tariff", "--method", "fixed", "--set", "leader.min_profit=-99", "--no-verify").out
    assert ["Fee", "2", "EUR/member", "2", "4.00"] in map(str.split, lines.splitlines())
    Path("peaky.toml").write_text(tomli_w.dumps(plain(peaky().tables())))
    said = cli("compare", "peaky.toml", "--method", "fixed", "--method", "exact").out
    assert "Peak (kW)" in said
    assert "The optimal peak is 5.00." in said
    assert "Peak (kW)" in cli("sweep", "peaky.toml", "--method", "fixed", "--vary", "seed=1").out


def test_the_verdict_speaks_of_a_minimised_aim_in_its_unit():
    summary = stackgrid.run(peaky(**{"leader.min_profit": 1}), method="fixed").summary
    assert verdict(summary) == (
        "The outcome is suboptimal: the peak is 10.00 kW, which is 5.00 kW above the exact solver's peak of 5.00 kW."
    )
    assert remarks(summary)[0] == "The leader earns 11.00 USD more than its min_profit of 1.00 USD."
    summary["verification"] |= {"verdict": "bounded", "exact_objective": None}
    assert verdict(summary).endswith("at most 100% above the optimum, which cannot be below 5.00 kW.")


def test_the_remarks_name_the_limits_that_bind():
    case = peaky(**{"leader.objective": "profit", "leader.tariff.max": 0.5, "followers.home.max_cost": 36})
    summary = stackgrid.run(case, method="exact").summary
    assert (summary["leader_profit"], remarks(summary)[0]) == (approx(12), "The max_cost of home binds.")


def test_a_league_is_ranked_by_the_aim():
    league = stackgrid.compare(peaky(), methods=["fixed"], leader_strategies=[{"name": "flat", "price": 0.21}]).league
    assert league["objective"].to_dict() == {"flat": approx(5), "fixed": approx(10)}
    assert list(league.index) == ["flat", "fixed"]


def test_a_method_that_cannot_apply_is_left_out_of_a_league():
    with pytest.warns(stackgrid.StackgridWarning, match="direct is left out.*sell"):
        league = stackgrid.compare("buy-and-sell", methods=["direct", "fixed"], verify=False).league
    assert list(league.index) == ["fixed"]


def test_separate_games_weigh_a_minimised_objective_and_its_bound():
    days = {"uncertainty": {"plan": "scenarios", "series": flat_days(6, 10)}}
    summary = stackgrid.run(peaky(**days), method="fixed").summary
    check = summary["verification"]
    assert (summary["objective"]["value"], check["objective_bound"], check["gap"]) == approx((8, 4, 1))
    assert (check["verdict"], check["upper_bound"]) == ("suboptimal", None)


def wired_days(**keys):
    """The voltage binds when the home draws its 10 kW, and the true flow falls lower than the linear one."""
    network = {"type": "dc", "voltage": 400, "slack": 1, "min_voltage": 0.95, "max_voltage": 1.1}
    network["lines"] = {"L": {"from": 1, "to": 2, "resistance": 0.8}}
    days = {"uncertainty": {"plan": "stochastic", "series": flat_days(6, 10)}, "leader.objective": "profit"}
    return peaky(**{"network": network, "followers.home.bus": 2, "leader.tariff.max": 0.2} | days | keys)


def test_under_one_tariff_each_scenario_is_replayed_and_the_margins_serve_all():
    with pytest.warns(stackgrid.StackgridWarning, match="min_voltage in 1 of 2 scenarios"):
        result = stackgrid.run(wired_days(), method="exact")
    assert [day.replay.summary["worst_unserved_energy"] for day in result.scenarios] == approx([6, 10])
    assert result.replay is result.scenarios[1].replay
    assert "network" in result.replay.plot()
    tight = stackgrid.run(wired_days(**{"network.tighten_limits": True}), method="exact")
    assert min(day.tables["buses"]["2", "voltage"].min() for day in tight.scenarios) == approx(0.95, abs=1e-3)
    assert "warnings" not in tight.summary
    assert tight.case.network.margins == tight.scenarios[0].case.network.margins


def test_a_large_sweep_is_drawn_as_a_heat_map_of_the_aim():
    vary = {
        "leader.tariff.fixed": [0.05 + n / 30 for n in range(7)],
        "followers.home.devices.demand.power": range(7, 14),
    }
    swept = stackgrid.sweep(peaky(), vary, method="fixed", verify=False)
    figures = swept.plot()
    assert {"peak", "profit", "effect leader.tariff.fixed"} < figures.keys()
    cells = figures["peak"].data[0].z
    assert (cells[0][0], cells[6][0], cells[6][6]) == (7, None, 6.5)
    assert swept.table["objective"].min() == approx(3.5)
