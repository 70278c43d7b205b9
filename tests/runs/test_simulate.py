"""Runs of days: what carries over, the clock, the look-ahead, outages, and days with no answer."""

import itertools
from datetime import date

import numpy as np
import pandas as pd
import pytest

import stackgrid
from stackgrid import InputError, StackgridWarning, simulate
from stackgrid.cli.files import TEMPLATES
from stackgrid.runs.rolling_horizon import LookAhead
from tests.runs.days import BERLIN, SPRING, game, hourly, with_devices

approx = pytest.approx
pytestmark = pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")

BATTERY = {"type": "battery", "max_energy": 10, "initial_energy": 6, "max_charge": 1, "max_discharge": 1}
CAR = {"type": "ev", "arrival": 18, "departure": 7, "initial_energy": 4, "final_energy": 28}
CAR |= {"max_energy": 40, "max_charge": 3}


def continues(summary):
    days = summary["days"]
    assert all(day["storage"] for day in days)
    for before, after in itertools.pairwise(days):
        assert {n: s["end"] for n, s in before["storage"].items()} == {
            n: s["start"] for n, s in after["storage"].items()
        }


def test_without_a_state_each_day_is_the_game_that_run_plays(prices):
    case = hourly(prices, tariff={"periods": {"day": [*range(7, 22)], "night": [*range(7), 22, 23]}, "mean": 0.3})
    summary = simulate(case, start="2024-03-30", end="2024-04-01", method="exact").summary
    assert [(day["date"], day["steps"]) for day in summary["days"]] == list(zip(SPRING, [24, 23, 24], strict=True))
    for day in summary["days"]:
        alone = stackgrid.run(case, set={"horizon.start": day["date"]}, method="exact").summary
        assert day["objective"]["value"] == approx(alone["objective"]["value"], rel=1e-9)
        assert set(alone) <= set(day)
    assert len({day["leader_profit"] for day in summary["days"]}) == 3
    for total in (lambda s: s["leader_profit"], lambda s: s["total_cost"], lambda s: s["followers"]["home"]["cost"]):
        assert total(summary) == approx(sum(map(total, summary["days"])))


@pytest.mark.parametrize(("start", "steps"), [("2024-03-30", 71), ("2024-10-26", 73)])
@pytest.mark.parametrize("look_ahead", [0, 8])
def test_energy_balances_through_a_change_of_clocks_and_an_outage_across_midnight(prices, start, steps, look_ahead):
    lossy = BATTERY | {"charge_efficiency": 0.9}
    case = with_devices(hourly(prices), leader={"store": BATTERY}, home={"battery": lossy})
    run = simulate(case, start=start, days=3, method="fixed", look_ahead=look_ahead, outages=[f"{start}T21:00/9"])
    continues(run.summary)
    dispatch, table = run.dispatch, run.steps
    assert len(dispatch) == steps
    assert set(np.diff(dispatch.index)) == {pd.Timedelta(hours=1)}
    own = dispatch["home", "battery"]
    assert own["energy"].to_numpy() == approx(
        6 + (0.9 * own["charge"] - own["discharge"]).cumsum().to_numpy(), abs=1e-6
    )
    store = dispatch["leader", "store"]
    assert store["energy"].to_numpy() == approx(6 - store["injection"].cumsum().to_numpy(), abs=1e-6)

    assert np.flatnonzero(table.outage_hours).tolist() == list(range(21, 30))
    assert not table.grid_import[21:30].any()
    supplied = table.grid_import + store["injection"]
    assert supplied.to_numpy() == approx(run.exchange["home"].to_numpy(), abs=1e-6)
    lost = [day["unserved_energy"] for day in run.summary["days"]]
    assert (lost[0] > 0, lost[1] > 0, lost[2]) == (True, True, 0)
    assert run.summary["unserved_energy"] == approx(table.unserved_energy.sum())
    bills = (run.prices * run.exchange).sum()["home"]
    assert run.followers.bill["home"] == approx(bills)
    assert run.summary["leader_profit"] == approx(bills - table.wholesale_price @ table.grid_import)


def test_every_kind_of_state_carries_over():
    cooler = {"type": "air_conditioner", "outdoor_temperature": 30, "inertia": 0.97, "cop": 3, "conductance": 0.2}
    cooler |= {"max_power": 3, "min_temperature": 18, "max_temperature": 25, "initial_temperature": 20}
    hydrogen = {"type": "hydrogen", "heating_value": 33, "demand": 0.01, "tank": {"max_mass": 5, "initial_mass": 1}}
    hydrogen["electrolyser"] = {"max_power": 2, "efficiency": 0.6}
    heater = {"type": str(TEMPLATES / "device.py"), "initial_heat": 1.5}
    case = with_devices(game(), leader={"hydrogen": hydrogen}, home={"cooler": cooler, "heater": heater})
    run = simulate(case, days=3, method="fixed", outages="1T00:00/24")
    continues(run.summary)
    first, second, _ = (day["storage"] for day in run.summary["days"])
    assert {name: store["start"] for name, store in first.items()} == approx(
        {"leader.hydrogen": 1, "home.cooler": 20, "home.heater": 1.5}
    )
    assert second["home.heater"]["start"] != approx(1.5)  # the outage left it cold
    heater = run.dispatch["home", "heater"]
    assert heater["heat"].to_numpy() == approx(1.5 + 6 * (heater["power"] - 0.2).cumsum().to_numpy())
    assert second["home.heater"]["end"] == approx(1.5)  # its end condition holds in every plan


def test_a_generator_ramps_across_midnight_and_starts_once():
    unit = {"type": "generator", "max_power": 3, "min_power": 0.1, "cost": 0, "ramp": 0.02, "initial_power": 0}
    case = with_devices(game(), leader={"unit": unit | {"commitment": True, "startup_cost": 0.1}})
    run = simulate(case, days=3, method="fixed")
    assert run.dispatch["leader", "unit", "injection"].to_numpy() == approx(0.12 * np.arange(1, 13))
    assert run.dispatch["leader", "unit", "cost"].sum() == approx(0.1)
    assert run.summary["days"][0]["storage"] == {}


def test_states_of_plugins_reach_the_workers():
    heater = {"type": str(TEMPLATES / "device.py")}
    case = with_devices(game(), home={"heater": heater, "battery": BATTERY})
    case["followers"]["shop"] = case["followers"]["home"]
    here, there = (simulate(case, days=2, leader_strategy="flat", workers=count).summary for count in (1, 2))
    continues(there)
    assert there["days"][1]["storage"] == here["days"][1]["storage"]
    assert there["leader_profit"] == approx(here["leader_profit"])


def test_a_cyclic_store_chooses_its_energy_once():
    cyclic = {"type": "battery", "cyclic": True, "max_energy": 6, "max_charge": 1, "max_discharge": 1}
    case = with_devices(game(price=[0.3, 0.2, 0.2, 0.1, 0.1, 0.2, 0.2, 0.3]), leader={"store": cyclic})
    days = simulate(case, days=2, method="fixed").summary["days"]
    assert [day["storage"] for day in days] == [{"leader.store": approx({"start": 6, "end": 6})}] * 2


@pytest.mark.parametrize("look_ahead", [0, 4, 10])
def test_a_car_arrives_on_one_day_and_leaves_on_the_next(prices, look_ahead):
    fixed = [0.1] * 12 + [0.4] * 12  # it would rather wait for the morning, which is an hour short on 31 March
    case = with_devices(hourly(prices, tariff={"fixed": fixed}), home={"car": CAR})
    run = simulate(case, start="2024-03-29", days=4, method="fixed", look_ahead=look_ahead)
    continues(run.summary)
    car = run.dispatch["home", "car"]
    assert car["energy"][car.index.hour == 6].tolist() == approx([28] * 4)
    ends = [day["storage"]["home.car"]["end"] for day in run.summary["days"]]
    assert ends == approx([7, 10, 7, 7])
    assert run.summary["days"][0]["storage"]["home.car"]["start"] == approx(7)  # the first morning wraps round
    assert car["charge"].sum() == approx(4 * 24)


def test_after_an_outage_a_car_leaves_with_what_it_can_still_take(prices):
    case = with_devices(hourly(prices, tariff={"fixed": [0.1] * 12 + [0.4] * 12}), home={"car": CAR})
    run = simulate(case, start="2024-03-28", days=2, method="fixed", outages=[("2024-03-28T18:00", 6)])
    assert run.summary["infeasible_days"] == 0
    assert run.dispatch["home", "car", "energy"]["2024-03-29 06:00"] == approx(4 + 7 * 3)


@pytest.mark.parametrize("method", ["iterative", "exact"])
def test_after_an_outage_a_room_is_cooled_at_full_power_until_it_is_back_in_its_range(method):
    cooler = {"type": "air_conditioner", "outdoor_temperature": 34, "inertia": 0.95, "cop": 3, "conductance": 0.4}
    cooler |= {"max_power": 2, "min_temperature": 20, "max_temperature": 25, "initial_temperature": 22}
    run = simulate(with_devices(game(), home={"cooler": cooler}), days=2, method=method, outages="0/24")
    assert run.summary["days"][1]["storage"]["home.cooler"]["start"] == approx(34 - 12 * 0.95**24)
    room = run.day(2).dispatch["home", "cooler"]
    assert room["power"][:2].tolist() == approx([2, 2], abs=1e-5)
    assert (room["temperature"] > 25 + 1e-6).tolist() == [True, True, False, False]


def test_a_look_ahead_stores_for_tomorrow_and_commits_today():
    empty = BATTERY | {"initial_energy": 0, "max_energy": 6}
    case = with_devices(
        game(price=[0.2, 0.2, 0.2, 0.1, 0.3, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2]), leader={"store": empty}
    )
    blind, sighted = (simulate(case, days=2, method="fixed", look_ahead=hours).summary for hours in (0, 6))
    assert [run["days"][0]["storage"]["leader.store"]["end"] for run in (blind, sighted)] == approx([0, 6])
    assert sighted["leader_profit"] - blind["leader_profit"] == approx(6 * (0.3 - 0.1))
    assert [len(day["followers"]["home"]["prices"]) for day in sighted["days"]] == [4, 4]


SHIFTED = {"type": "shiftable_load", "power": [0, 1, 2, 1], "max_power": 3, "cost": 0.01}
RULES = {
    "mean": {"leader.tariff.mean": 0.25},
    "periods": {"leader.tariff.periods": ["night", "day", "day", "night"], "leader.tariff.mean": 0.25},
    "charges": {"leader.tariff.demand_charge": {"max": 2}, "leader.tariff.fee": {"max": 1}},
    "grid's charge": {"leader.devices.market.demand_charge": 1.5},
    "shiftable": {"followers.home.devices.washer": SHIFTED},
    "max_cost": {"followers.home.max_cost": 15},
    "min_profit": {"leader.objective": "total_cost", "leader.min_profit": 6},
    "peak": {"leader.objective": "peak", "followers.home.devices.washer": SHIFTED, "leader.tariff.mean": 0.2},
    "carbon": {"leader.carbon": {"price": 0, "tiers": 2, "tier_size": 50, "tier_increment": 1}},
}


@pytest.mark.parametrize("rule", RULES)
def test_rules_for_a_day_hold_for_the_committed_day_whatever_the_look_ahead(rule):
    """Without a state, the look-ahead is a game apart, and can change nothing."""
    case = game()
    case["leader"]["devices"]["market"]["emission"] = 1
    alone = stackgrid.run(case, set=RULES[rule], method="exact").summary
    (day,) = simulate(case, set=RULES[rule], method="exact", look_ahead=18).summary["days"]
    assert day["objective"]["value"] == approx(alone["objective"]["value"], rel=1e-6)
    assert day["followers"]["home"].keys() == alone["followers"]["home"].keys()
    assert not any("without its look-ahead" in warning for warning in day.get("warnings", ()))


def test_a_table_of_periods_stays_whole_although_one_has_as_many_hours_as_the_plan_has_steps():
    periods = {"night": [0, 1, 2, 3, 4], "day": [*range(5, 24)]}
    run = simulate(game(), set={"leader.tariff.periods": periods}, method="fixed", look_ahead=6)
    assert run.day(1).case.leader.tariff.periods == periods


def test_a_look_ahead_pays_charges_pro_rata():
    fee = {"leader.tariff.fee": {"max": 1}, "leader.tariff.max": 0.2, "leader.devices.market.price": 0.2}
    (day,) = simulate(game(), set=fee, look_ahead=12, verify=True).summary["days"]
    assert (day["leader_profit"], day["plan"]["leader_profit"]) == approx((1, 1.5))
    assert day["verification"]["verdict"] == "optimal"


def test_a_limit_holds_for_the_day_although_a_store_moves_money_across_midnight():
    empty = BATTERY | {"initial_energy": 0, "max_energy": 6}
    case = with_devices(game(price=[0.3, 0.2, 0.2, 0.1]), leader={"store": empty})
    keys = {"leader.objective": "total_cost", "leader.min_profit": 6, "followers.home.max_cost": 21}
    for day in simulate(case, days=2, set=keys, method="exact", look_ahead=6).summary["days"]:
        assert day["leader_profit"] >= 6 - 1e-6
        assert day["followers"]["home"]["cost"] <= 21 + 1e-6
        assert day["storage"]["leader.store"]["end"] == approx(6)


def shop(price, load=1):
    """Days of two steps, a tariff of 1 at most, and an empty store that can hold a step's load of 12 kWh."""
    store = BATTERY | {"initial_energy": 0, "max_energy": 12}
    leader = {"tariff": {"min": 0, "max": 1, "fixed": 1}, "devices": {"market": {"type": "grid", "price": price}}}
    leader["devices"]["store"] = store
    followers = {"home": {"devices": {"demand": {"type": "load", "power": load}}}}
    return {"horizon": {"steps": len(price), "step_hours": 12}, "leader": leader, "followers": followers}


@pytest.mark.parametrize("method", ["exact", "iterative", "fixed"])
def test_a_store_takes_only_as_much_for_tomorrow_as_todays_min_profit_allows(method):
    """The day earns 24·0.5 − 0.5·E, and the look-ahead 12·0.4 + 0.6·E."""
    keys = {"leader.min_profit": 9}
    (day,) = simulate(shop([0.5, 0.5, 0.6, 0.6]), days=1, set=keys, method=method, look_ahead=12).summary["days"]
    assert 6 - 12 / 64 <= day["storage"]["leader.store"]["end"] <= 6 + 1e-6
    assert day["leader_profit"] >= 9 - 1e-6 and day["limits"]["min_profit"] == 9


@pytest.mark.parametrize("method", ["exact", "iterative", "fixed"])
def test_a_store_keeps_what_the_look_ahead_needs_for_its_own_share_of_min_profit(method):
    """It would sell all at 0.7 today. The look-ahead then earns 12·0.4 + 0.6·E, and needs half of 12."""
    keys = {"leader.min_profit": 12, "leader.devices.store.initial_energy": 12, "leader.devices.store.max_charge": 0}
    (day,) = simulate(shop([0.7, 0.7, 0.6, 0.6]), days=1, set=keys, method=method, look_ahead=12).summary["days"]
    assert 2 - 1e-6 <= day["storage"]["leader.store"]["end"] <= 2 + 12 / 64
    assert day["leader_profit"] >= 12 and "warnings" not in day


@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_max_cost_holds_again_for_the_look_ahead_or_a_warning_says_so(method):
    """At the lowest price, its 36 kWh cost 18: within half of 40, but not of 30, although the sum of 45 allows it."""
    case = shop([0.1] * 4, load=[1, 1, 3, 3])
    keys = {"leader.tariff.min": 0.5, "followers.home.max_cost": 40, "leader.tariff.max": 3}
    (day,) = simulate(case, days=1, set=keys, method=method, look_ahead=12).summary["days"]
    assert (day["followers"]["home"]["cost"], day.get("warnings")) == (approx(40), None)
    with pytest.warns(StackgridWarning, match=r"not for its look-ahead. With its share of 0.5: .*pays 18 "):
        run = simulate(case, days=1, set=keys | {"followers.home.max_cost": 30}, method=method, look_ahead=12)
    assert run.summary["followers"]["home"]["cost"] == approx(30)


@pytest.mark.parametrize("look_ahead", [5, 30])
def test_the_two_sides_of_midnight_add_up_to_the_whole_plan(prices, monkeypatch, look_ahead):
    """With charges pro rata, a mean that few hours cannot reach, a car and a cyclic store, as the clocks change."""
    tariff = {"mean": 0.3, "max": [0.2] * 6 + [0.5] * 18, "demand_charge": {"max": 2}, "fee": {"max": 1}}
    cyclic = {"type": "battery", "cyclic": True, "max_energy": 6, "max_charge": 1, "max_discharge": 1}
    case, sums = with_devices(hourly(prices, tariff), leader={"store": cyclic}, home={"car": CAR}), []

    def plan(self):
        whole = self._whole = self.solve(self.case, self.settings)
        levels = self.states.at(self.day_alone.horizon.steps, whole.case, whole.outcome, levels_only=True)
        sums.append(sum(side(levels).outcome.objective for side in (self._day, self._ahead)) / whole.outcome.objective)
        return whole

    monkeypatch.setattr(LookAhead, "plan", plan)
    simulate(case, start="2024-03-30", days=2, method="fixed", look_ahead=look_ahead)
    assert sums == approx([1, 1])


def test_limits_that_do_not_bind_leave_the_plan_whole():
    keys = {"leader.min_profit": 1, "followers.home.max_cost": 100}
    (day,) = simulate(shop([0.5, 0.5, 0.6, 0.6]), days=1, set=keys, look_ahead=12, verify=True).summary["days"]
    assert (day["plan"]["steps"], day["verification"]["verdict"]) == (3, "optimal")
    assert day["limits"] == {"min_profit": 1, "max_cost": {"home": 100}}


def test_the_look_ahead_stops_where_a_series_ends(prices):
    with pytest.warns(StackgridWarning, match="no plan looks further than 0 h"):
        days = simulate(hourly(prices), start="2024-12-30", days=2, method="fixed", look_ahead=6).summary["days"]
    assert [day.get("plan", day)["steps"] for day in days] == [30, 24]


@pytest.mark.parametrize("look_ahead", [0, 6])
def test_a_day_without_an_answer_says_why_and_the_run_goes_on(look_ahead):
    case = with_devices(game(), leader={"store": BATTERY})
    case["followers"]["home"]["devices"]["demand"] = {"type": "load", "power": [2] * 4 + [9, 2, 2, 2] + [2] * 8}
    case["leader"]["devices"]["market"]["max_import"] = 5
    with pytest.warns(StackgridWarning, match="leave out day 2|without its look-ahead"):
        run = simulate(case, days=3, method="exact", look_ahead=look_ahead)
    summary = run.summary
    assert run.prices.index.tolist() == run.dispatch.index.tolist() == [0, 1, 2, 3, 8, 9, 10, 11]
    assert len(run.steps) == 12
    first, second, third = summary["days"]
    assert [day["status"] for day in summary["days"]] == ["optimal", "infeasible", "optimal"]
    assert "max_import" in second["reason"]
    assert "fixed prices" in second["fallback"]["rule"]
    assert second["unserved_energy"] == approx(6 * (9 - 5) - second["storage"]["leader.store"]["start"])
    assert summary["leader_profit"] == approx(first["leader_profit"] + third["leader_profit"])
    continues(summary)


def test_a_profit_out_of_reach_falls_back_on_the_fixed_prices():
    with pytest.warns(StackgridWarning):
        (day,) = simulate(game(), set={"leader.min_profit": 1e4}, method="exact").summary["days"]
    fixed = stackgrid.run(game(), method="fixed", verify=False).summary
    assert (day["status"], day["leader_profit"], day["unserved_energy"]) == ("infeasible", None, 0)
    assert day["fallback"]["total_cost"] == approx(fixed["total_cost"])


def test_heat_that_an_outage_leaves_unserved_is_counted_and_shown(tmp_path):
    pump = {"type": "energy_converter", "input": "electricity", "outputs": {"heat": 3}, "max_input": 5}
    case = with_devices(game(), home={"pump": pump, "rooms": {"type": "load", "carrier": "heat", "power": 6}})
    case["leader"]["tariff"] |= {"fixed": 0.3, "sell": {"min": 0, "max": 0.1, "fixed": 0.07}}
    model = stackgrid.Simulation(case, days=2, method="fixed", outages="18/12", out=tmp_path)
    while model.running:
        model.step()
    run = model.result()
    assert [day["unserved_carriers"] for day in run.summary["days"]] == [approx({"heat": 36})] * 2
    assert run.summary["unserved_carriers"] == model.unserved_carriers == approx({"heat": 72})
    assert run.summary["unserved_energy"] == approx(6 * (3 + 2) + 12 * 6 / 3)
    assert run.steps["unserved_carriers.heat"].tolist() == approx([0, 0, 0, 36, 36, 0, 0, 0])
    assert run.steps["sell_price"].tolist() == approx([0.07] * 8)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Of heat, 72" in repr(run) and "Unserved heat" in page and "Selling price" in page


def test_a_network_runs_through_an_outage():
    run = simulate("dc-microgrid", days=2, method="fixed", outages="1T23:00/2", set={"leader.islanding_reserve": False})
    continues(run.summary)
    voltages = run.day(2).tables["buses"].xs("voltage", axis=1, level=-1)
    assert run.summary["outage_hours"] == 2
    assert voltages.isna().all(axis=1).tolist() == [True] + [False] * 23


@pytest.mark.parametrize("plan", ["mean", "scenarios", "stochastic"])
def test_each_uncertainty_plan_gives_the_days_of_run(plan):
    series = {"price": {"keys": {"leader.devices.market.price": 1}, "sigma": 0.1}}
    case = game() | {"uncertainty": {"plan": plan, "samples": 3, "series": series}}
    alone = stackgrid.run(case, method="exact").summary
    summary = simulate(case, days=2, method="exact").summary
    assert [day["leader_profit"] for day in summary["days"]] == approx([alone["leader_profit"]] * 2)
    if plan == "scenarios":
        with pytest.raises(InputError, match=r"An outage is met under one plan for the day, but.*scenarios"):
            simulate(case, outages="6/1")


HISTORY = [[0.1, 0.2, 0.1, 0.3], [0.3, 0.1, 0.4, 0.2], [0.2, 0.3, 0.1, 0.1]]


def uncertain(plan="stochastic"):
    series = {"price": {"keys": {"leader.devices.market.price": 1}, "history": HISTORY}}
    return game() | {"uncertainty": {"plan": plan, "series": series}}


@pytest.mark.parametrize(
    ("plan", "keys"),
    [
        ("scenarios", {"followers.home.max_cost": 15}),
        ("stochastic", {"followers.home.max_cost": 15}),
        ("stochastic", {"leader.risk": {"level": 0.6, "weight": 0}}),
    ],
)
def test_a_look_ahead_commits_the_day_of_each_scenario(tmp_path, plan, keys):
    alone = stackgrid.run(uncertain(plan), set=keys, method="exact").summary
    run = simulate(uncertain(plan), set=keys, method="exact", look_ahead=12)
    (day,) = run.summary["days"]
    assert day["objective"]["value"] == approx(alone["objective"]["value"])
    assert [each["leader_profit"] for each in day["scenarios"]] == approx(
        [each["leader_profit"] for each in alone["scenarios"]]
    )
    assert run.day(1).case.horizon.steps == 4
    assert "risk" not in day or run.day(1).save(tmp_path)


@pytest.mark.filterwarnings("ignore:.*expected state")
def test_under_one_tariff_for_all_scenarios_an_outage_falls_on_the_mean_day(tmp_path):
    case, keys = with_devices(uncertain(), home={"battery": BATTERY}), {"leader.risk": {"level": 0.6, "weight": 0.5}}
    flags = {"set": keys, "method": "exact", "look_ahead": 6}
    calm, run = simulate(case, **flags), simulate(case, days=3, outages="1T18:00/12", **flags)
    continues(run.summary)
    assert run.prices[:4].to_numpy() == approx(calm.prices[:4].to_numpy())
    assert run.steps.grid_import[3:5].tolist() == [0, 0] and run.steps.unserved_energy[3] > 0
    margins = 6 * (run.steps.price - run.steps.wholesale_price) * run.steps.exchange
    assert run.summary["days"][0]["leader_profit"] == approx(margins[:4].sum())
    assert ["scenarios" in day for day in run.summary["days"]] == [False, False, True]
    assert run.day(1).case.leader.risk is None and run.day(1).save(tmp_path / "day")


def test_under_one_tariff_for_all_scenarios_a_measurement_is_billed_at_it():
    model = stackgrid.Simulation(uncertain(), method="fixed", set={"leader.tariff.fixed": 0.3})
    model.step()
    model.observe("followers.home.devices.demand.power", 7)
    while model.running:
        model.step()
    assert model.result().followers.bill["home"] == approx(0.3 * 6 * (2 + 7 + 4 + 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"days": 0}, "a whole number from 1"),
        ({"days": 2.5}, "a whole number from 1"),
        ({"end": "2024-01-02"}, "no first one"),
        ({"start": "2024-01-05", "end": date(2024, 1, 2)}, "before the first"),
        ({"start": "2024-01-05", "end": "2024-01-06", "days": 2}, "Give only one"),
        ({"start": "5 January"}, "is not a date"),
        ({"start": "2024-01-05T06:00"}, "from midnight"),
        ({"look_ahead": -1}, "0 to 168 hours"),
        ({"outages": ["17:00"]}, "not START/HOURS"),
        ({"outages": ["6/0"]}, "a positive number"),
        ({"outages": ["7/1"]}, "No step of 6 h starts"),
        ({"outages": ["2T06:00/1"]}, "outside the run"),
        ({"outages": ["2024-01-05T06:00/1"]}, "run without dates"),
        ({"start": "2024-03-30", "days": 3, "set": {"horizon.timezone": BERLIN}}, "2024-03-31 has 23 hours"),
        (
            {"days": 3, "set": {"leader.devices.market.price": [0.1] * 8}},
            "market.price has 8 values, which are neither",
        ),
    ],
)
def test_bad_input_is_refused_before_any_day_is_played(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(game(), **arguments)


@pytest.mark.parametrize("sell", [None, {"min": 1, "max": 3, "fixed": [1, 2] * 3}])
def test_selling_prices_are_a_table_over_all_days_even_one_with_no_answer(sell):
    load = {"type": "load", "power": [1, 1, 9, 9, 1, 1]}
    case = {
        "horizon": {"steps": 6, "step_hours": 12},
        "leader": {
            "tariff": {"min": 4, "max": 6, "fixed": 5, "sell": sell},
            "devices": {"market": {"type": "grid", "price": 1, "max_import": 2}},
        },
        "followers": {"home": {"devices": {"load": load}}},
    }
    with pytest.warns(StackgridWarning):
        days = simulate(case, days=3, method="fixed")
    expected = [1, 2] if sell else [5, 5]
    assert days.summary["infeasible_days"] == 1
    assert days.day(3).sell_prices["home"].tolist() == approx(expected)
    assert days.sell_prices["home"].iloc[[0, 1, -2, -1]].tolist() == approx(expected * 2)
    assert days.sell_prices.isna().equals(days.prices.isna())
    assert days.prices["home"].iloc[0] == 5
    assert {"prices", "sell_prices", "dispatch"} <= set(dir(days))


def test_a_day_unlike_yesterday_is_searched_as_fully_as_under_run():
    """On these synthetic prices it pays to sell cheaply at night, for hydrogen that saves imports in the evening."""
    mild, spiky = [40.0] * 24, [0.0] * 5 + [5.0] * 3 + [25.0] * 8 + [80, 120, 250, 300, 160, 110, 90, 80]
    key = "leader.devices.market.price"
    days = simulate("dso-hydrogen", days=2, set={key: mild + spiky}).days
    assert days.leader_profit.iloc[1] == pytest.approx(
        stackgrid.run("dso-hydrogen", set={key: spiky}, verify=False).summary["leader_profit"]
    )
