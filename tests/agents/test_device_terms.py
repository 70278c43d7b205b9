"""Shiftable loads, cyclic stores, quadratic costs and the grid's terms, each on a case solved on paper."""

import pytest
from pytest import approx

from stackgrid import InfeasibleError, InputError, StackgridWarning, check, load_case, run
from stackgrid.agents.devices import Generator, ShiftableLoad
from tests.agents.test_devices import Plan
from tests.agents.test_devices import h as h

LAUNDRY = {"type": "shiftable_load", "power": [2, 4, 2], "min_power": 1, "max_power": 6}
STORE = {"type": "battery", "max_energy": 4, "max_charge": 10, "max_discharge": 10}
SUN = {"type": "renewable", "power": 5}


def tables(steps=3, **devices):
    return {"horizon": {"steps": steps}, "leader": {"devices": {"grid": {"type": "grid", "price": 2}, **devices}}}


def exporter(prices, **keys):
    return {"type": "grid", "price": prices, "max_export": 100, **keys}


@pytest.mark.parametrize(("cost", "drawn", "total"), [(0, [6, 1, 1], 18), (3, [5, 1, 2], 29), (9, [2, 4, 2], 44)])
def test_a_load_shifts_where_the_saving_beats_its_cost(h, cost, drawn, total):
    plan = Plan(h, [1, 9, 3], laundry=LAUNDRY | {"cost": cost})
    assert -plan.hourly("laundry") == approx(drawn)
    assert plan.cost == approx(total)


def test_a_habit_outside_the_limits_has_to_move_and_pays_for_it(h):
    plan = Plan(h, [1, 1], laundry={"type": "shiftable_load", "power": [8, 0], "max_power": 5, "cost": [2, 0]})
    assert -plan.hourly("laundry") == approx([5, 3])
    assert plan.cost == approx(8 + 2 * 3)


def test_a_follower_that_ignores_prices_keeps_its_habit():
    case = tables() | {"followers": {"home": {"strategy": "inflexible", "devices": {"laundry": LAUNDRY}}}}
    case["leader"]["tariff"] = {"min": 1, "max": 9, "fixed": [1, 9, 3]}
    assert run(case, method="fixed").outcome.followers["home"].exchange == approx([2, 4, 2])


def test_a_cyclic_store_chooses_to_begin_full(h):
    plan = Plan(h, [9, 1], store=STORE | {"cyclic": True, "charge_efficiency": 0.8})
    assert plan.at_hours_end("store", "energy") == approx([0, 4])
    assert plan.cost == approx(-9 * 4 + 5)


def test_a_cyclic_store_enters_the_first_step_with_its_last_energy():
    case = load_case(tables(store=STORE | {"cyclic": True}))
    assert case.leader.devices["store"].entry({"energy": [1, 2, 3]}, 0, case.horizon) == {"energy": 3}


def test_wear_may_vary_in_time(h):
    plan = Plan(h, [1, 9, 8], store=STORE | {"initial_energy": 0, "cost": [0.5, 3, 1]})
    assert plan.hourly("store") == approx([-4, 0, 4])
    assert plan.cost == approx(4 * (1.5 - 7))


def test_a_wear_that_is_a_number_stays_one():
    store = load_case(tables(store=STORE | {"initial_energy": 0, "cost": 2})).leader.devices["store"]
    assert type(store.cost) is float and store.cost == 2


def test_an_export_earns_the_export_price(h):
    unit = {"type": "generator", "max_power": 5, "cost": 4}
    town = {"type": "load", "power": 2}
    plan = Plan(h, None, grid=exporter([9, 9, 3], export_price=[6, 3, 3]), unit=unit, town=town)
    assert plan.hourly("grid") == approx([-3, 0, 2])
    assert plan.cost == approx((20 - 18) + 8 + 6)


def test_on_a_drawn_day_an_export_never_earns_more_than_the_price():
    price = {"history": [[3], [2]], "keys": {"leader.devices.grid.price": 1}}
    case = tables(1, grid=exporter(5, export_price=4), sun=SUN)
    result = run(case | {"uncertainty": {"plan": "scenarios", "series": {"price": price}}})
    assert sorted(day.outcome.supply_cost for day in result.scenarios) == approx([-3 * 5, -2 * 5])


def test_the_fixed_selling_price_is_the_export_price():
    home = {"max_export": 5, "devices": {"sun": SUN}}
    case = tables(2, grid=exporter([5, 6], export_price=[2, 3])) | {"followers": {"home": home}}
    case["leader"]["tariff"] = {"min": 0, "max": 9, "sell": {"min": 0, "max": 9}}
    assert run(case, method="fixed").outcome.followers["home"].price_entries == {
        "prices": [5, 6],
        "sell_prices": [2, 3],
    }


@pytest.mark.parametrize(("charge", "bought", "total"), [(2, [2, 8], 10 + 16), (5, [2, 2], 4 + 24 + 10)])
def test_a_demand_charge_shaves_the_peak_where_that_pays(h, charge, bought, total):
    unit, town = {"type": "generator", "max_power": 6, "cost": 4}, {"type": "load", "power": [2, 8]}
    plan = Plan(h, None, grid=exporter([1, 1], demand_charge=charge), unit=unit, town=town)
    assert plan.hourly("grid") == approx(bought)
    assert plan.cost == approx(total)


def test_a_grid_that_only_exports_pays_no_demand_charge():
    assert Plan(1, None, grid=exporter([1], demand_charge=7), sun=SUN).cost == approx(-5)


@pytest.mark.parametrize(("sources", "sold"), [([], [0, 0]), (["sun"], [0, 5]), (["sun", "store"], [0, 9])])
def test_only_the_named_devices_export(sources, sold):
    devices = {"sun": SUN | {"power": [4, 5]}, "store": STORE | {"initial_energy": 0}}
    plan = Plan(1, None, grid=exporter([-1, 9], max_import=0, export_from=sources), **devices)
    assert -plan.hourly("grid") == approx(sold)


def test_a_store_exports_its_discharge_and_cannot_pass_power_through():
    """Its net injection would forbid charging, and charging while discharging would export the sun's power."""
    devices = {"sun": SUN, "store": STORE | {"initial_energy": 0}}
    plan = Plan(1, None, grid=exporter([8, 9], max_import=0, export_from=["store"]), **devices)
    assert -plan.hourly("grid") == approx([0, 4])


@pytest.mark.parametrize(
    ("device", "power", "cost"),
    [
        ({"type": "generator", "max_power": 9, "cost": 2}, [1, 4], -17),
        ({"type": "load_reduction", "max_power": 9, "cost": 2}, [1, 4], -17),
        ({"type": "load", "power": 9, "curtail_cost": 2}, [-8, -5], 9 * 14 - 17),
        ({"type": "shiftable_load", "power": 3, "max_power": 9}, [-4.5, -1.5], 42 - 4.5),
        ({"type": "shiftable_load", "power": 3, "max_power": 9, "cost": 2}, [-4, -2], 42 - 2),
        (STORE | {"cyclic": True}, [-1.5, 1.5], -4.5),
        (STORE | {"cyclic": True, "cost": 1}, [-1, 1], -2),
    ],
)
def test_a_quadratic_cost_stops_where_its_slope_meets_the_price(h, device, power, cost):
    plan = Plan(h, [4, 10], unit=device | {"quadratic_cost": 1})
    assert plan.hourly("unit") == approx(power, abs=1e-4)
    assert plan.cost == approx(cost, rel=1e-5)


def test_a_grids_quadratic_cost_is_on_its_net_power():
    unit = {"type": "generator", "max_power": 20, "cost": 6}
    plan = Plan(1, None, grid=exporter([2, 12], quadratic_cost=1), unit=unit, town={"type": "load", "power": 5})
    assert plan.hourly("grid") == approx([2, -3], abs=1e-5)
    assert plan.cost == approx(60 - 4 - 9)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ({"type": "generator", "max_power": 1, "cost": 1, "quadratic_cost": -1}, "quadratic_cost is -1.*at least 0"),
        ({"type": "load", "power": 1, "quadratic_cost": 1}, "but no curtail_cost"),
        (exporter(2, export_price=[1, 3, 1]), r"export_price \(3\) is above price \(2\) in step 2"),
        (exporter(2, demand_charge=-1), "demand_charge is -1.*at least 0"),
        (exporter(2, export_from=["son"]), "devices.x.export_from: .* no enabled device 'son'. Did you mean 'sun'"),
        (exporter(2, export_from=["town"]), "town has no output of electricity"),
        (exporter(2, export_from=["x"]), "x has no output of electricity"),
        (exporter(2, export_from=["grid"]), "names grid, which may draw electricity"),
        (LAUNDRY | {"max_power": 2}, "must draw 8 kWh .* max_power allows only 6 kWh"),
        (LAUNDRY | {"min_power": 3}, "must draw 8 kWh .* min_power asks for 9 kWh"),
        (LAUNDRY | {"min_power": [0, 7, 0]}, r"min_power \(7\) is above max_power \(6\) in step 2"),
        (LAUNDRY | {"cost": -1}, "cost is -1, but must be at least 0"),
        (STORE | {"cyclic": True, "initial_energy": 1}, "is cyclic.*Remove initial_energy,"),
        (STORE | {"cyclic": True, "final_energy": 1}, "is cyclic.*Remove final_energy,"),
        (STORE | {"cyclic": True, "cost": -1}, "cost is -1, but must be at least 0"),
        (STORE | {"cyclic": True, "cost": [1, -1, 1]}, "cost is -1 at 01:00, but must be at least 0"),
        (STORE | {"type": "ev", "cyclic": True}, "'cyclic' is not a known key"),
    ],
)
def test_keys_that_cannot_be_right_are_refused(device, message):
    with pytest.raises(InputError, match=message):
        check(tables(x=device, sun=SUN, town={"type": "load", "power": 1}))


def test_export_from_without_max_export_draws_a_warning():
    with pytest.warns(StackgridWarning, match="grid has export_from but no max_export"):
        load_case(tables(grid={"type": "grid", "price": 1, "export_from": ["sun"]}, sun=SUN))


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (
            {"grid": exporter(1, export_from=[]), "sun": SUN | {"curtailable": False}},
            "Name more devices in export_from",
        ),
        ({"grid": exporter(1, max_import=2, demand_charge=1), "laundry": LAUNDRY}, r"exceed max_import \(2 kW\)"),
    ],
)
def test_an_infeasible_case_names_the_key(devices, message):
    with pytest.raises(InfeasibleError, match=message):
        check(tables(**devices))


def test_a_subclass_that_has_its_own_key_of_a_new_name_keeps_its_meaning():
    class Engine(Generator):
        carrier: str = "lorry"
        quadratic_cost: float = -3

    plan = Plan(1, [4], unit={"type": Engine, "max_power": 5, "cost": 1})
    assert plan.cost == approx(-15)


def test_a_new_built_in_yields_to_an_installed_plug_in(tmp_path, monkeypatch):
    (tmp_path / "own_shifter.py").write_text("from stackgrid import Device\nclass Own(Device):\n def build(*_): ...\n")
    (info := tmp_path / "own_shifter-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: own-shifter\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[stackgrid.device]\nshiftable_load = own_shifter:Own\nload = own_shifter:Own"
    )
    assert isinstance(load_case(tables(x=LAUNDRY)).leader.devices["x"], ShiftableLoad)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(StackgridWarning, match="leader.x is the installed plug-in shiftable_load"):
        devices = load_case(tables(x={"type": "shiftable_load"}, y={"type": "load", "power": 1})).leader.devices
    assert [type(devices[name]).__name__ for name in "xy"] == ["Own", "Load"]
