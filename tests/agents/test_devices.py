"""Each built-in device on a case solved on paper. Lists hold one value an hour, whatever the length of a step."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from stackgrid import InputError, load_case
from stackgrid.agents.devices import DEVICES
from stackgrid.market.benchmarks import build_central, solve_central, solve_fixed
from stackgrid.market.game import Game

approx = pytest.approx


@pytest.fixture(params=[1, 0.5, 0.25], ids="{} h".format)
def h(request):
    return request.param


def refined(tables, h):
    if isinstance(tables, dict):
        return {key: refined(value, h) for key, value in tables.items()}
    return np.repeat(tables, round(1 / h)).tolist() if isinstance(tables, list) else tables


class Plan:
    """The cheapest plan for some devices behind a two-way grid link at these hourly prices."""

    def __init__(self, h, prices, **devices):
        grid = devices.get("grid") or {"type": "grid", "price": prices, "max_export": 1000}
        tables = {"horizon": {"steps": round(len(prices or grid["price"]) / h), "step_hours": h}, "leader": {}}
        tables["leader"]["devices"] = refined({"grid": grid, **devices}, h)
        self.h, self.outcome = h, solve_central(load_case(tables))
        self.cost = self.outcome.supply_cost

    def steps(self, device, variable="injection"):
        return self.outcome.dispatch[device][variable]

    def hourly(self, device, variable="injection"):
        return self.steps(device, variable).reshape(-1, round(1 / self.h)).mean(axis=1)

    def at_hours_end(self, device, variable):
        return self.steps(device, variable).reshape(-1, round(1 / self.h))[:, -1]


def test_a_grid_buys_and_sells_within_its_limits(h):
    grid = {"type": "grid", "price": [1, 9], "max_import": 6, "max_export": 3}
    unit = {"type": "generator", "max_power": 20, "cost": 4}
    plan = Plan(h, [0, 0], grid=grid, unit=unit, demand={"type": "load", "power": 10})
    assert plan.hourly("grid") == approx([6, -3])
    assert plan.cost == approx(6 * 1 + 4 * 4 + 13 * 4 - 3 * 9)


@pytest.mark.parametrize(
    ("limits", "cut"),
    [({}, 10), ({"curtail_share": 0.3}, 3), ({"max_curtail": 4}, 4), ({"curtail_share": 0.3, "max_curtail": 2}, 2)],
)
def test_a_load_is_cut_where_power_costs_more_than_the_cut(h, limits, cut):
    plan = Plan(h, [1, 5], demand={"type": "load", "power": 10, "curtail_cost": 2, **limits})
    assert plan.hourly("demand", "cut") == approx([0, cut])
    assert plan.cost == approx(10 + 2 * cut + 5 * (10 - cut))


def test_a_load_reduction_sells_its_offer_where_that_pays(h):
    plan = Plan(h, [1, 5, 6], cuts={"type": "load_reduction", "max_power": [9, 4, 7], "cost": 2})
    assert plan.hourly("cuts") == approx([0, 4, 7])
    assert plan.cost == approx(-4 * 3 - 7 * 4)


@pytest.mark.parametrize(("curtailable", "used", "cost"), [(True, [8, 8, 0], -32 + 8 + 16), (False, [8] * 3, 8)])
def test_a_renewable_is_curtailed_only_where_that_costs_less(h, curtailable, used, cost):
    sun = {"type": "renewable", "power": 8, "cost": 1, "curtail_cost": 2, "curtailable": curtailable}
    plan = Plan(h, [5, 0, -3], sun=sun)
    assert plan.hourly("sun") == approx(used)
    assert plan.cost == approx(cost)


def test_wind_follows_its_curve(h):
    curve = {"rated_power": 90, "cut_in": 3, "rated_speed": 12, "cut_out": 25}
    plan = Plan(h, [1] * 6, wind={"type": "wind", "speed": [2, 3, 6, 12, 25, 25.1], **curve})
    assert plan.hourly("wind") == approx([0, 0, 30, 90, 90, 0])
    assert plan.cost == approx(-210)


def test_a_generator_without_commitment_never_stops(h):
    plan = Plan(h, [1, 5], unit={"type": "generator", "min_power": 2, "max_power": 10, "cost": 3, "no_load_cost": 7})
    assert plan.hourly("unit") == approx([2, 10])
    assert plan.cost == approx(2 * 2 - 10 * 2 + 2 * 7)


def test_a_ramp_is_per_hour_and_the_first_step_is_free_without_an_initial_power(h):
    unit = {"type": "generator", "max_power": 10, "cost": 0, "ramp": 4}
    assert Plan(h, [1] * 3, unit=unit | {"initial_power": 1}).at_hours_end("unit", "injection") == approx([5, 9, 10])
    assert Plan(h, [1] * 3, unit=unit).hourly("unit") == approx([10] * 3)
    assert Plan(h, [-1] * 3, unit=unit | {"initial_power": 10}).at_hours_end("unit", "injection") == approx([6, 2, 0])


@pytest.mark.parametrize(("startup_cost", "on", "cost"), [(4, [1, 0, 1], -58 + 8), (6, [1, 1, 1], -58 + 5 + 6)])
def test_a_unit_idles_through_a_cheap_hour_if_that_costs_less_than_a_start(h, startup_cost, on, cost):
    # A dear hour earns 10 × 3 − 1, and the cheap one loses 2 × 2 + 1.
    unit = {"type": "generator", "min_power": 2, "max_power": 10, "cost": 3, "no_load_cost": 1, "commitment": True}
    plan = Plan(h, [6, 1, 6], unit=unit | {"startup_cost": startup_cost})
    assert plan.hourly("unit", "on") == approx(on)
    assert plan.cost == approx(cost)


def test_a_start_steps_to_the_minimum_even_past_the_ramp(h):
    unit = {"type": "generator", "min_power": 6, "max_power": 20, "cost": 0, "ramp": 2, "commitment": True}
    plan = Plan(h, [1, 1], unit=unit | {"initial_power": 0})
    assert plan.steps("unit") == approx(6 + 2 * h * np.arange(2 / h))


BATTERY = {"type": "battery", "max_energy": 100, "initial_energy": 0, "max_charge": 10, "max_discharge": 10}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}


def test_a_battery_loses_energy_in_both_directions(h):
    plan = Plan(h, [1, 5], store=BATTERY | LOSSY | {"cost": 0.1})
    assert plan.at_hours_end("store", "energy") == approx([9, 0])
    assert plan.hourly("store") == approx([-10, 7.2])
    assert plan.cost == approx(10 - 5 * 7.2 + 0.1 * 17.2)


def test_a_battery_keeps_its_range_and_its_final_energy(h):
    plan = Plan(
        h, [1, 5, 2], store=BATTERY | {"min_energy": 2, "max_energy": 8, "initial_energy": 4, "final_energy": 5}
    )
    assert plan.at_hours_end("store", "energy") == approx([8, 2, 5])
    assert plan.cost == approx(4 - 30 + 6)


@pytest.mark.parametrize(("losses", "cost"), [({}, 0), ({"cost": 0.1}, 0), (LOSSY, None)])
def test_a_leaders_full_battery_never_charges_and_discharges_at_once(h, losses, cost):
    plan = Plan(h, [-5], store=BATTERY | losses | {"initial_energy": 100})
    assert plan.steps("store", "charge") * plan.steps("store", "discharge") == approx(0, abs=1e-9)
    assert plan.steps("store", "discharge") - plan.steps("store", "charge") == approx(plan.steps("store"))
    if cost is not None:  # with losses and short steps, it can earn by turns
        assert plan.cost == approx(cost, abs=1e-9)


def test_depletion_is_paid_by_the_hour_on_what_a_battery_lacks(h):
    idle = BATTERY | {"initial_energy": 60, "max_charge": 0, "max_discharge": 0, "depletion_cost": 0.5}
    assert Plan(h, [1, 1, 1], store=idle).cost == approx(3 * 40 * 0.5)
    full = BATTERY | {"initial_energy": 100, "final_energy": 100}
    assert Plan(h, [2, 1], store=full).cost == approx(-10)
    assert Plan(h, [2, 1], store=full | {"depletion_cost": 5}).cost == approx(0, abs=1e-9)


CAR = {"type": "ev", "max_energy": 30, "initial_energy": 5, "final_energy": 14, "max_charge": 6}


def test_a_car_charges_in_the_cheapest_hours_of_a_stay_over_midnight(h):
    prices = [4, 2, *[0] * 20, 3, 5]
    plan = Plan(h, prices, car=CAR | {"arrival": 22, "departure": 2, "charge_efficiency": 0.9})
    assert plan.hourly("car", "charge") == approx([0, 6, *[0] * 20, 4, 0])
    assert plan.cost == approx(6 * 2 + 4 * 3)


def test_a_car_charges_for_the_part_of_a_step_that_it_stays(h):
    plan = Plan(h, [0, 1, 3, 2, 0], car=CAR | {"arrival": 1.5, "departure": 3.5})
    assert plan.hourly("car", "charge") == approx([0, 3, 3, 3, 0])


def test_a_car_wears_only_while_it_is_there(h):
    parked = CAR | {"arrival": 1, "departure": 3, "final_energy": 5, "max_charge": 0, "depletion_cost": 1}
    assert Plan(h, [1] * 4, car=parked).cost == approx(2 * 25)


ROOM = {"type": "air_conditioner", "outdoor_temperature": 35, "inertia": 0.5, "cop": 2, "conductance": 0.4}


def test_an_air_conditioner_removes_the_heat_that_comes_in(h):
    limits = {"max_power": 9, "min_temperature": 25, "max_temperature": 25, "initial_temperature": 25}
    assert Plan(h, [1, 3], room=ROOM | limits).cost == approx((1 + 3) * 10 * 0.4 / 2)


def test_an_uncooled_room_closes_the_same_share_of_the_gap_each_hour(h):
    limits = {"max_power": 9, "min_temperature": 0, "max_temperature": 40, "initial_temperature": 19}
    assert Plan(h, [1] * 3, room=ROOM | limits).at_hours_end("room", "temperature") == approx([27, 31, 33])


PLANT = {
    "type": "hydrogen",
    "heating_value": 40,
    "electrolyser": {"max_power": 100, "efficiency": 0.8},
    "fuel_cell": {"max_power": 100, "efficiency": 0.5},
    "tank": {"max_mass": 10, "initial_mass": 0},
}


def test_hydrogen_is_made_cheaply_then_sold_or_burnt(h):
    plan = Plan(h, [1, 5], plant=PLANT | {"demand": [0, 0.5], "price": 6})
    assert plan.at_hours_end("plant", "mass") == approx([2, 0])
    assert plan.hourly("plant") == approx([-100, 1.5 * 40 * 0.5])
    assert plan.cost == approx(100 - 5 * 30 - 0.5 * 6)


def test_a_committed_fuel_cell_pays_only_while_on_and_the_electrolyser_always(h):
    maker = {"min_power": 5, "max_power": 100, "efficiency": 0.8, "no_load_cost": 2}
    cell = {"min_power": 10, "max_power": 42, "efficiency": 0.5, "no_load_cost": 3, "commitment": True}
    plan = Plan(h, [1, 5], plant=PLANT | {"electrolyser": maker, "fuel_cell": cell})
    assert plan.hourly("plant", "on") == approx([0, 1])
    assert plan.cost == approx(100 + 5 * (5 - 42) + 2 * 2 + 3)


def test_an_electrolyser_must_run_to_keep_its_stack_warm(h):
    thermal = {"capacity": 10, "resistance": 5, "min": 60, "max": 80, "initial": 60, "outdoor_temperature": 20}
    maker = {"max_power": 100, "efficiency": 0.8, "thermal": thermal}
    plan = Plan(h, [1, 1], plant=PLANT | {"electrolyser": maker, "fuel_cell": {"max_power": 0, "efficiency": 1}})
    assert plan.hourly("plant", "electrolyser") == approx([(60 - 20) / 5 / 0.2] * 2)


@pytest.mark.parametrize("efficiency", [1, 0.8])
def test_a_converter_carries_its_rating_either_way_less_its_losses(h, efficiency):
    link = {"type": "converter", "bus": "ac", "to_bus": "dc", "max_power": 10, "efficiency": efficiency}
    unit = {"type": "generator", "bus": "dc", "max_power": 50, "cost": 3}
    plan = Plan(h, [1, 9], link=link, unit=unit, demand={"type": "load", "bus": "dc", "power": 20})
    arrives = 10 * efficiency
    assert plan.hourly("link") == approx([-10, arrives])
    assert plan.hourly("link", "to_injection") == approx([arrives, -10])
    assert plan.cost == approx(10 + 3 * (20 - arrives) + 3 * 30 - 9 * arrives)


def test_a_lossy_converter_cannot_burn_power_by_running_both_ways(h):
    link = {"type": "converter", "to_bus": "dc", "max_power": 10, "efficiency": 0.8}
    assert Plan(h, [-1], link=link, demand={"type": "load", "bus": "dc", "power": 4}).cost == approx(-5)


def test_steps_of_two_hours_count_twice():
    store = BATTERY | LOSSY | {"depletion_cost": 0.01}
    unit = {"type": "generator", "max_power": 9, "cost": 0, "ramp": 2, "initial_power": 0, "no_load_cost": 1}
    devices = {"grid": {"type": "grid", "price": [1, 5], "max_export": 100}, "store": store, "unit": unit}
    outcome = solve_central(load_case({"horizon": {"steps": 2, "step_hours": 2}, "leader": {"devices": devices}}))
    assert outcome.supply_cost == approx(20 - 5 * 14.4 + 0.02 * (82 + 100) - 2 * (4 + 5 * 8) + 4)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (BATTERY | {"min_energy": 200}, "min_energy .200. is above max_energy"),
        (BATTERY | {"depletion_cost": -1}, "depletion_cost is -1"),
        (BATTERY | {"initial_energy": 111}, "initial_energy .111. is above max_energy"),
        (BATTERY | {"min_energy": 11}, "initial_energy .0. is below min_energy"),
        ({"type": "generator", "max_power": 5, "cost": 1, "initial_power": 6}, "initial_power .6. is above"),
        ({"type": "load", "power": 5, "curtail_share": 0.5}, "no curtail_cost"),
        ({"type": "load", "power": 5, "down_reserve_cost": 0}, "no curtail_cost"),
        ({"type": "renewable", "power": 5, "max_error": 20}, "max_error is 20.*0.2"),
        ({"type": "renewable", "power": 5, "max_error": 1}, "max_error.*below 1"),
    ],
)
def test_keys_that_cannot_be_right_are_named(device, message):
    with pytest.raises(InputError, match=f"leader.devices.faulty.*{message}"):
        Plan(1, [1], faulty=device)


def test_quarter_hours_cost_the_same_as_hours_at_fixed_prices():
    """Calliope 342: no balance or cost may take a step to be an hour."""
    hourly = load_case("dso-hydrogen")
    quarterly = load_case(refined(hourly.tables(), 0.25) | {"horizon": {"steps": 96, "step_hours": 0.25}})
    coarse, fine = (solve_fixed(Game(case)) for case in (hourly, quarterly))
    assert fine.leader_profit == approx(coarse.leader_profit, rel=1e-7) == 960.215
    assert [f.cost for f in fine.followers.values()] == approx([f.cost for f in coarse.followers.values()], rel=1e-7)


def test_the_manual_names_every_variable_and_constraint():
    maker = {"max_power": 1, "efficiency": 1}
    maker["thermal"] = {"capacity": 1, "resistance": 1, "min": 0, "max": 1, "initial": 0, "outdoor_temperature": 0}
    devices = {
        "grid": {"price": 1, "max_import": 1},
        "load": {"power": 1, "curtail_cost": 1},
        "load_reduction": {"max_power": 1, "cost": 1},
        "renewable": {"power": 1},
        "wind": {"speed": 1, "rated_power": 1, "cut_in": 1, "rated_speed": 2, "cut_out": 3},
        "generator": {"max_power": 1, "cost": 1, "ramp": 1, "commitment": True, "startup_cost": 1},
        "battery": BATTERY | LOSSY,
        "ev": CAR | {"arrival": 0, "departure": 2},
        "air_conditioner": ROOM
        | {"max_power": 1, "min_temperature": 0, "max_temperature": 9, "initial_temperature": 1},
        "hydrogen": PLANT | {"electrolyser": maker, "fuel_cell": {"max_power": 1, "efficiency": 1, "commitment": True}},
        "converter": {"to_bus": "far", "max_power": 1, "efficiency": 0.5},
        "shiftable_load": {"power": 1, "max_power": 2, "cost": 1},
        "energy_converter": {"input": "electricity", "outputs": {"heat": 3}, "max_input": 1},
    }
    assert devices.keys() == DEVICES.built_in.keys()
    devices["shiftable_load"]["carrier"] = "heat"
    devices = {kind: keys | {"type": kind} for kind, keys in devices.items()}
    devices["load"]["bus"] = "far"
    model = build_central(load_case({"horizon": {"steps": 2}, "leader": {"devices": devices}}))
    sections = (Path(__file__).parents[2] / "docs/devices.md").read_text(encoding="utf-8").split("\n## ")
    for kind, block in model.leader.device.items():
        heading = "`battery`" if kind == "ev" else f"`{kind}`"
        (section,) = (text for text in sections if heading in text.partition("\n")[0])
        assert [
            c.local_name for c in block.component_objects(pyo.Constraint) if f"`{c.local_name}`" not in section
        ] == []
        assert [v.local_name for v in block.component_objects(pyo.Var) if f"{v.local_name}[t]" not in section] == []
