"""Outages and true days under each kind of product, cost, device and carrier, worked out by hand."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pytest import approx

from stackgrid import Device, Port, Traits, island, load_case, run, stress
from stackgrid.errors import InputError, StackgridWarning
from stackgrid.simulation.events import Event
from stackgrid.simulation.recourse import Recourse
from stackgrid.simulation.replay import Replay
from tests.simulation.systems import GRID, battery, chain, course, first, generator, load, plan, solved, tables
from tests.simulation.test_stepping import DEMAND, HOME, TARIFF, begun, take


def at(price):
    return {"min": price, "max": price}


def converter(source, max_input=100, **outputs):
    return {"type": "energy_converter", "input": source, "outputs": outputs, "max_input": max_input}


GAS = {"gas": {"type": "grid", "carrier": "gas", "price": 0.09}, "boiler": converter("gas", heat=0.9)}
CHP = GAS | {"grid": GRID | {"price": 0.01}, "chp": converter("gas", electricity=0.4, heat=0.5)}
HEATED = {"demand": load(5), "radiators": load(12, carrier="heat"), "pump": converter("electricity", 4, heat=3)}
HEAT_TARIFF = TARIFF | {"carriers": {"heat": at(0.2)}}


def test_every_product_is_billed_on_what_an_outage_delivered():
    farm = {"devices": {"demand": load([10, 4, 0, 0]), "sun": {"type": "renewable", "power": [0, 0, 6, 6]}}}
    tariff = TARIFF | {"sell": at(0.05), "demand_charge": at(2), "fee": at(1)}
    devices = {"grid": GRID | {"max_export": 9}, "diesel": generator(7)}
    model, _ = begun(devices, {"farm": farm | {"max_export": 9, "count": 1}}, tariff=tariff)
    for _ in range(2):
        model.island(1)
        take(model, 2)
    farm = model.settlement.outcome.followers["farm"]
    assert farm.exchange == approx([7, 4, 0, -6])
    assert farm.bill == approx(0.3 * 11 - 0.05 * 6 + 2 * 7 + 1)


@pytest.mark.parametrize(("start", "cost"), [(0, 0.1 * 15 + 2 * 5), (3, 0.1 * 20 + 2 * 10)])
def test_a_grids_demand_charge_is_paid_on_the_peak_that_was_reached(start, cost):
    model, _ = begun({"grid": GRID | {"demand_charge": 2}}, {"home": {"devices": {"demand": load([10, 5, 5, 5])}}})
    take(model, start)
    model.island(1)
    take(model, 4 - start)
    assert model.settlement.outcome.supply_cost == approx(cost)


def test_a_measured_peak_sets_both_demand_charges_and_the_aim():
    model, _ = begun({"grid": GRID | {"demand_charge": 2}}, tariff=TARIFF | {"demand_charge": at(3)}, objective="peak")
    model.observe(DEMAND, 14)
    take(model, 1)
    model.observe(DEMAND, 12)
    take(model, 3)
    assert (model.profit_today, model.settlement.outcome.objective) == approx((0.2 * 46 + 14, 14))


def test_a_quadratic_cost_is_that_of_the_power_ordered():
    model, _ = begun({"diesel": generator(quadratic_cost=0.02), "store": battery(1, quadratic_cost=0.1)})
    model.island(0.5)
    assert take(model, 1) == approx([3 - 0.5 * (0.5 * 10 + 0.02 * 100) - 0.5 * 0.1 * 10])


def test_a_quadratic_follower_answers_the_true_day_anew():
    """It cuts until 0.1 + 2·0.02·cut reaches the price of 0.3, or else all of its load."""
    model, _ = begun({}, {"home": {"devices": {"demand": load(10, curtail_cost=0.1, quadratic_cost=0.02)}}})
    for power, exchange in ((12, 7), (3, 0), (10, 5)):
        model.observe(DEMAND, power)
        assert take(model, 1, lambda model: model.followers["home"].exchange) == approx([exchange], abs=1e-3)


def test_a_shiftable_load_is_demand_where_it_was_moved_to():
    washer = {"type": "shiftable_load", "power": [4, 0, 0], "max_power": 4}
    result = plan({"grid": GRID | {"price": [0.3, 0.1, 0.2]}, "washer": washer, "diesel": generator(1)}, steps=3)
    assert list(island(result).events.unserved_energy) == approx([0, 3, 0])


def test_a_shiftable_load_keeps_its_energy_over_the_past_and_the_rest_of_the_day():
    washer = {"type": "shiftable_load", "power": [0, 0, 0, 6], "max_power": 4, "cost": 0.001}
    home = {"devices": {"demand": load(5), "washer": washer}, "max_import": 9}
    model, _ = begun({}, {"home": home}, tariff=at([0.1, 0.2, 0.3, 0.4]))
    take(model, 1)
    model.observe(DEMAND, 8.5)
    assert take(model, 3, lambda model: -model.powers["home.washer"]) == approx([0.5, 1.5, 0])


def test_a_cyclic_store_starts_from_the_energy_that_its_owner_chose():
    store = {"type": "battery", "cyclic": True, "max_energy": 8, "max_charge": 8, "max_discharge": 8}
    result = plan({"grid": GRID | {"price": [0.3, 0.1]}, "town": load(), "store": store}, steps=2)
    assert list(island(result).events.unserved_energy) == approx([2, 10])
    assert first(island(result, at=1, hours=2))["unserved_energy"] == approx(20)


def test_a_link_exports_only_what_its_named_sources_feed_in():
    sources = {"sun": {"type": "renewable", "power": 4}, "wind": {"type": "renewable", "power": 10}}
    result = plan({"grid": GRID | {"max_export": 50, "export_from": ["sun"]}, "town": load()} | sources)
    outage = island(result, at=0, keep_grid=True, trip="town")
    assert (course(outage, "grid", "injection"), course(outage, "wind", "injection")) == ({}, {0: 0})


def test_combined_heat_and_power_gives_only_what_its_heat_allows():
    devices = CHP | {"town": load(), "radiators": load(10, carrier="heat")}
    outage = island(plan(devices), at=0)
    assert (first(outage)["unserved_energy"], first(outage)["unserved_carriers"]) == (approx(2), {"heat": 0, "gas": 0})
    assert (course(outage, "gas", "injection"), course(outage, "boiler", "input")) == (approx({0: 20}), {0: 0})
    assert first(outage)["covered_by"] == approx({"op.chp": 8})

    outage = island(plan(devices | {"tank": battery(20, carrier="heat", initial_energy=5, final_energy=5)}), at=0)
    assert first(outage)["unserved_energy"] == 0
    assert course(outage, "tank", "energy") == approx({0: 7.5, 1: 5})


class Turbine(Device):
    """Any electricity and heat with `electricity + heat/2 ≤ 12`."""

    def __traits__(self):
        return Traits(ports=[Port(), Port("heat", "heat")], demand=False)

    def build(self, block, window):
        block.injection, block.heat = (pyo.Var(window.steps, bounds=(0, 20)) for _ in range(2))
        block.steam = pyo.Constraint(window.steps, rule=lambda b, t: b.injection[t] + b.heat[t] / 2 <= 12)
        block.cost = pyo.Expression(window.steps, rule=lambda b, t: window.hours * b.injection[t])


def test_a_plug_in_may_trade_one_carrier_for_another():
    outage = island(plan(GAS | {"turbine": {"type": Turbine}, "town": load(), "pool": load(9, carrier="heat")}), at=0)
    assert first(outage)["unserved_energy"] == 0
    assert [course(outage, "turbine", "heat"), course(outage, "boiler", "heat_injection")] == [{0: 4}, approx({0: 5})]


def test_heat_ties_the_parts_of_a_split_network_together():
    devices = CHP | {"chp": CHP["chp"] | {"bus": "3"}, "town": load(bus="3"), "shop": load(4, bus="1")}
    outage = island(
        plan(devices | {"radiators": load(10, carrier="heat")}, network=chain()), at=0, keep_grid=True, open_line="b"
    )
    assert first(outage)["unserved_by_bus"] == approx({"3": 2})
    assert course(outage, "boiler", "input") == approx({0: 0})


def test_a_heat_pump_is_demand_and_its_heat_is_reported_apart():
    assert first(island(plan({"diesel": generator(6)}, {"home": {"devices": HEATED}}), at=0))[
        "unserved_energy"
    ] == approx(3)
    with pytest.warns(StackgridWarning, match="Up to 6 kWh of heat"):
        outage = island(plan({"diesel": generator(2)}, {"home": {"devices": HEATED}}), at=0)
    assert list(outage.events.loc[0, ["unserved_energy", "unserved_carriers.heat"]]) == approx([7, 6])


def test_heat_that_is_bought_in_place_of_a_heat_pumps_is_billed():
    model, _ = begun(GAS | {"diesel": generator(10)}, {"home": {"devices": HEATED, "count": 2}}, tariff=HEAT_TARIFF)
    model.island(1)
    take(model, 4)
    settled = model.settlement
    assert settled.outcome.followers["home"].other_quantities["carriers.heat"] == approx([12, 0, 0, 0])
    assert (model.unserved_today, settled.unserved_by_carrier["heat"].sum()) == approx((8, 0))
    assert model.profit_today == approx(2 * (0.3 * 32 + 0.2 * 12) - 0.1 * 54 - 0.5 * 10 - 0.09 * 24 / 0.9)


def test_a_follower_that_is_not_modelled_still_takes_its_heat():
    home = {"devices": {"demand": load(), "radiators": load(10, carrier="heat")}}
    result = solved(tables(CHP, {"home": home}, tariff=HEAT_TARIFF), "fixed")
    assert Replay(result.case, replace(result.outcome, unseen=["home"])).play(Event(0)).unserved_energy == approx(2)


def test_heat_that_the_leader_cannot_make_is_unserved_and_not_billed():
    devices = GAS | {"boiler": converter("gas", 20, heat=0.9)}
    model, _ = begun(devices, {"home": {"devices": {"radiators": load(12, carrier="heat")}}}, tariff=HEAT_TARIFF)
    for power in (15, 25):
        model.observe("followers.home.devices.radiators.power", power)
        take(model, 1)
    assert model.settlement.unserved_by_carrier["heat"] == approx([0, 7, 0, 0])
    assert (model.unserved_today, model.profit_today) == approx((0, (0.2 - 0.1) * (15 + 18)))


@pytest.mark.filterwarnings("ignore::stackgrid.errors.StackgridWarning")
def test_stress_reports_each_carrier_and_the_peak():
    case = tables(
        {}, {"home": {"devices": HEATED | {"demand": load(5, max_error=1e-9)}}}, tariff=TARIFF, objective="peak"
    )
    summary = stress(case, samples=2, method="fixed").summary
    found = summary["peak"], summary["unserved_energy"], summary["unserved_carriers"]["heat"]
    assert [each["mean"] for each in found] == approx([9, 9, 12])


def test_under_one_tariff_for_all_scenarios_the_leader_plans_each_true_day_anew():
    """Its store meets whichever step turns out dear, and still holds the reserve of 10 kWh."""
    devices = {"store": battery(15, cost=0), "grid": GRID | {"price": [0.2, 0.1, 0.1]}}
    case = load_case(tables(devices, HOME, steps=3, tariff=TARIFF, islanding_reserve=True))
    day, outcome = load_case(case, {"leader.devices.grid.price": [0.1, 0.25, 0.1]}), solved(case, "fixed").outcome
    profits = [Recourse(outcome, leader_replans=True).solve(day).outcome.leader_profit]
    assert profits == approx([9 - 10 * 0.45 + 5 * 0.15])


def test_a_stochastic_plan_is_stressed_on_its_own_days_and_not_replayed_as_one():
    history = [[0.2, 0.1, 0.1], [0.1, 0.25, 0.1], [0.21, 0.1, 0.1], [0.1, 0.3, 0.1]]
    series = {"price": {"keys": {"leader.devices.grid.price": 1}, "history": history}}
    case = tables({"store": battery(15, cost=0)}, HOME, steps=3, tariff=TARIFF, risk={"level": 0.5, "weight": 0.5})
    result = run(case | {"uncertainty": {"plan": "stochastic", "series": series, "scenarios": 2}}, verify=False)
    days = stress(result, samples=12, hours=0).days
    assert list(days.leader_profit) == approx([9 - 3] * 12)  # the dear step is served from the store
    with pytest.raises(InputError, match="a plan for each of its scenarios"):
        island(result)
