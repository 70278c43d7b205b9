"""Heat and gas beside electricity, on cases solved on paper."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from stackgrid import (
    Device,
    FollowerStrategy,
    InfeasibleError,
    InputError,
    Port,
    StackgridWarning,
    Traits,
    check,
    load_case,
    open_run,
    run,
    stress,
)
from stackgrid.agents import follower
from stackgrid.agents.products import Products
from stackgrid.agents.tariff import TariffRule
from stackgrid.market.joint import roster_of
from stackgrid.simulation.flows import flows_of
from tests.agents.test_devices import Plan
from tests.agents.test_devices import h as h

GAS = {"type": "grid", "carrier": "gas", "price": 2}
BOILER = {"type": "energy_converter", "input": "gas", "outputs": {"heat": 0.8}, "max_input": 100}
CHP = {"type": "energy_converter", "input": "gas", "outputs": {"electricity": 0.4, "heat": 0.5}, "max_input": 100}
PUMP = {"type": "energy_converter", "input": "electricity", "outputs": {"heat": 3}, "max_input": 2}
ROOMS = {"type": "load", "carrier": "heat", "power": 10}
TANK = {"type": "battery", "carrier": "heat", "cyclic": True, "max_energy": 4, "max_charge": 9, "max_discharge": 9}


def game(**changes):
    """Heat costs the leader 2.5. A home's pump makes 6 of its 10 kW, at 12/3 = 4 and then at 18/3 = 6.

    Below those prices the leader sells all 10 kW. At the highest price of 7 it sells 4 kW, and 2 kW of power at a
    margin of 1. So 7 earns 20 in the first step, against 15, and 6 earns 35 in the second.
    """
    tariff = {"min": [12, 18], "max": [12, 18], "carriers": {"heat": {"min": 1, "max": 7}}}
    devices = {"market": {"type": "grid", "price": [11, 17]}, "gas": GAS, "boiler": BOILER}
    home = {"count": 3, "devices": {"rooms": ROOMS, "pump": PUMP}}
    case = {"horizon": {"steps": 2}, "leader": {"tariff": tariff, "devices": devices}, "followers": {"home": home}}
    return load_case(case, {key.replace("__", "."): value for key, value in changes.items()})


def alone(**devices):
    return {"horizon": {"steps": 2}, "leader": {"devices": {"grid": {"type": "grid", "price": 9}, **devices}}}


def test_the_cheaper_converter_makes_the_heat(h):
    plan = Plan(h, [3, 9], gas=GAS, boiler=BOILER | {"cost": 0.2}, pump=PUMP, rooms=ROOMS)
    assert plan.hourly("pump") == approx([-2, 0])
    assert plan.hourly("boiler", "heat_injection") == approx([4, 10])
    assert plan.hourly("gas") == approx([5, 12.5])
    assert plan.cost == approx(6 + 2.2 * 17.5)


def test_heat_balances_exactly_so_it_limits_combined_heat_and_power(h):
    plan = Plan(h, [50], gas=GAS, chp=CHP, rooms=ROOMS)
    assert plan.hourly("grid") == approx([-8])
    assert plan.cost == approx(40 - 400)


def test_every_kind_of_device_keeps_to_its_carrier(h):
    heat = {"carrier": "heat"}
    devices = {
        "collector": {"type": "renewable", "power": [12, 0]} | heat,
        "stove": {"type": "generator", "max_power": 9, "cost": 5} | heat,
        "bath": {"type": "shiftable_load", "power": [0, 3], "max_power": 3, "cost": 1} | heat,
        "rooms": ROOMS | {"power": [2, 10], "curtail_share": 0.1, "curtail_cost": 4},
    }
    plan = Plan(h, [100, 100], tank=TANK, **devices)
    assert plan.hourly("grid") == approx([0, 0])
    assert plan.cost == approx(3 * 1 + 1 * 4 + 5 * 5)


def test_gas_bears_the_carbon_price():
    case = alone(gas=GAS | {"emission": 0.2}, boiler=BOILER, rooms=ROOMS)
    assert run(case, set={"leader.carbon.price": 10}).outcome.supply_cost == approx(25 * (2 + 2))


@pytest.mark.parametrize("method", ["exact", "iterative"])
def test_the_leader_prices_heat_against_the_heat_pump(method, tmp_path):
    result = run(game(), method=method)
    home = result.outcome.followers["home"]
    assert result.outcome.leader_profit == approx(3 * (20 + 35))
    assert home.price_entries == {"prices": [12, 18], "carrier_prices": {"heat": approx([7, 6])}}
    assert home.other_quantities["carriers.heat"] == approx([4, 10])
    assert home.bill == approx(24 + 28 + 60)
    assert result.ties.pessimistic_profit == approx(3 * (20 + 16))  # at 6, the home may as well run its pump
    result.save(tmp_path / "run")
    assert open_run(tmp_path / "run").summary["followers"]["home"]["carrier_prices"] == {"heat": approx([7, 6])}


@pytest.mark.parametrize(
    ("changes", "profit"),
    [
        ({"leader__tariff__carriers__heat__periods": "flat"}, 16 + 35),
        ({"leader__tariff__carriers__heat__mean": 5}, 15 + 35),
        ({"leader__tariff__periods": "flat", "leader__tariff__min": 12, "leader__tariff__max": 12}, 20 + 15),
        ({"followers__home__devices__gas": GAS | {"price": 4}, "followers__home__devices__boiler": BOILER}, 15 + 25),
    ],
    ids=["periods", "mean", "periods are not inherited", "a follower's own supplier"],
)
def test_what_limits_the_price_of_heat(changes, profit):
    assert run(game(**changes), method="exact").outcome.leader_profit == approx(3 * profit)


def test_the_fixed_price_of_heat_is_the_middle_of_its_band_and_gas_sets_no_wholesale_price():
    case = game(leader__tariff__min=0, leader__tariff__max=30, leader__devices__market__enabled=False)
    assert TariffRule(case, roster_of(case)).fixed[0] == approx([15, 15, 4, 4])
    assert run(game(), method="fixed").outcome.leader_profit == approx(3 * (15 + 15))


@pytest.mark.parametrize("tariff", [{}, {"leader__tariff": None}], ids=["as a benchmark", "by bids"])
def test_central_dispatch_sends_heat_to_followers(tariff):
    outcome = run(game(leader__devices__market__price=[3, 17], **tariff), method="central").outcome
    assert outcome.followers["home"].other_quantities["carriers.heat"] == approx([4, 10])
    assert outcome.supply_cost == approx(3 * (6 + 14 * 2.5))


def test_direct_control_sells_heat_at_the_highest_price():
    assert run(game(), method="direct").outcome.leader_profit == approx(3 * 20 * 4.5)


def test_a_follower_without_heat_takes_none():
    shop = {"devices": {"lamp": {"type": "load", "power": 1}}}
    assert run(game(followers__shop=shop), method="exact").outcome.leader_profit == approx(3 * 55 + 2)


def test_purchases_of_heat_are_averaged_over_private_scenarios():
    """The pump's 6 kW cover the expected demand, but not that of every scenario."""
    error = {"distribution": "normal", "sigma": 0.3, "intervals": 3}
    case = game(followers__home__devices__rooms=ROOMS | {"power": 6, "error": error})
    case = load_case(case, {"leader.tariff.carriers.heat.min": 7})
    factors, weights = np.transpose(case.followers["home"].errors["rooms"].outcomes())
    for method in ("fixed", "exact"):
        bought = run(case, method=method).outcome.followers["home"].other_quantities["carriers.heat"]
        assert bought == approx(np.full(2, weights @ (6 * factors - 6).clip(min=0))) and bought[0] > 0.1


def test_a_population_draws_each_members_heat_pump():
    """The pumps of cop 2 make heat at 6 and 9, so it pays to undercut them, or to ask for the highest price."""
    pump = PUMP | {"outputs": {"heat": {"choice": [2]}}}
    flats = {"size": 2, "devices": {"rooms": ROOMS, "pump": pump}}
    case = game(populations={"flat": flats}, followers__home__enabled=False)
    assert run(case, method="exact").outcome.leader_profit == approx(2 * (35 + 45))


def test_a_rule_that_follows_an_exchange_still_weighs_the_price_of_heat():
    class Steady(FollowerStrategy):
        def respond(self, planner, prices):
            return planner.follow(np.zeros(2))

    own = {"followers__home__devices__gas": GAS | {"price": 4}, "followers__home__devices__boiler": BOILER}
    case = game(followers__home__strategy=Steady, leader__tariff__carriers__heat__fixed=[4, 6], **own)
    assert run(case, method="fixed").outcome.followers["home"].other_quantities["carriers.heat"] == approx([10, 0])


def test_a_habit_leaves_the_pump_and_the_tank_at_rest():
    case = game(followers__home__strategy="inflexible", followers__home__devices__tank=TANK)
    home = run(case).outcome.followers["home"]
    assert home.other_quantities["carriers.heat"] == approx([10, 10])
    assert home.other_prices["carriers.heat"] == approx([7, 7])


def test_heat_does_not_flow_on_the_lines():
    line = {"from": "a", "to": "b", "resistance": 0.1, "max_current": 20}
    network = {"type": "dc", "voltage": 400, "slack": "a", "lines": {"ab": line}}
    changes = {"network": network, "followers__home__bus": "b", "leader__devices__gas__bus": "b"}
    result = run(game(**changes), method="exact")
    assert result.outcome.leader_profit == approx(3 * 55)
    assert flows_of(result.case, result.outcome).power[0] == approx([6, 0], abs=0.05)


def test_an_agent_that_does_not_understand_heat_is_refused_by_name(monkeypatch):
    join = follower.FollowerAgent._join
    monkeypatch.setattr(follower.FollowerAgent, "_join", lambda *given: replace(join(*given), products=None))
    with pytest.raises(InputError, match=r"prices carriers\.heat, which the agent of home does not understand"):
        run(game())


def test_a_draw_has_a_layer_for_each_carrier():
    products = Products(game().horizon, ["sell", "fee", "carriers.heat"])
    draw = np.array([3.0, -1, 5, 6])
    assert products.measure(draw).tolist() == [3, 0, 0, 1, 1, 5, 6]
    assert products.draw(products.measure(draw)) == approx(draw)
    assert products.at_cost(np.array([1.0, 2, 3, 4])).tolist() == [1, 2, 1, 2, 0, 3, 4]


def test_the_islanding_reserve_needs_room_for_the_heat_of_combined_heat_and_power():
    """Its 8 kW for the town come with 10 kW of heat. What the rooms do not take, the tank must."""
    case = alone(gas=GAS, chp=CHP, boiler=BOILER, town={"type": "load", "power": 8}, rooms=ROOMS | {"power": 7})
    reserve = {"leader.islanding_reserve": True, "leader.devices.grid.price": 0}
    with pytest.raises(InfeasibleError, match="in an outage"):
        check(case, set=reserve)
    outcome = run(case, set=reserve | {"leader.devices.tank": TANK}).outcome
    assert outcome.supply_cost == approx(14 * 2.5)
    assert outcome.dispatch["tank"]["energy"].max() <= 1 + 1e-6


def test_in_the_islanding_reserve_a_heat_pump_is_demand():
    unit = {"type": "generator", "max_power": 1.5, "cost": 50}
    case = alone(gas=GAS, boiler=BOILER, pump=PUMP, unit=unit, rooms=ROOMS)
    outcome = run(case, set={"leader.islanding_reserve": True, "leader.devices.grid.price": 1}).outcome
    assert outcome.dispatch["pump"]["input"] == approx([1.5, 1.5])


def test_the_islanding_reserve_sells_heat_only_from_the_named_devices():
    pipe = {"type": "grid", "carrier": "heat", "price": 1, "max_export": 99}
    case = alone(gas=GAS, chp=CHP, boiler=BOILER, pipe=pipe, town={"type": "load", "power": 8})
    case["leader"]["islanding_reserve"] = True
    assert check(case, set={"leader.devices.pipe.export_from": ["chp"]})["valid"]
    with pytest.raises(InfeasibleError, match="in an outage"):
        check(case, set={"leader.devices.pipe.export_from": ["boiler"]})


class Stove(Device):
    def __traits__(self):
        return Traits(ports=[Port("warmth", "heat")])

    def build(self, block, window):
        block.warmth = pyo.Var(window.steps, bounds=(0, 6))
        block.cost = pyo.Expression(window.steps, rule=lambda b, t: b.warmth[t])


def test_a_plug_in_may_have_a_port_for_another_carrier():
    case = alone(stove={"type": Stove}, gas=GAS, boiler=BOILER, rooms=ROOMS)
    assert run(case, set={"leader.islanding_reserve": True}).outcome.supply_cost == approx(2 * (6 + 4 * 2.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"leader__devices__gas__enabled": False}, "leader.devices.boiler needs gas, but nothing supplies it"),
        ({"leader__devices__gas__carrier": "gass"}, "needs gas, but nothing supplies it. Did you mean 'gass'"),
        ({"leader__devices__boiler": TANK}, r"carriers\.heat: the leader sells heat, but nothing supplies it"),
        ({"leader__tariff__carriers": None}, "boiler makes heat, but nothing takes it"),
        ({"leader__devices__boiler__outputs__heat": None}, "has no outputs"),
        ({"leader__tariff__carriers__heat": None}, "boiler makes heat, but nothing takes it"),
        ({"followers__home__devices__rooms": TANK}, "home.devices.pump makes heat, but nothing takes it"),
        ({"followers__home__devices__boiler": BOILER}, r"needs gas.*price it in leader\.tariff\.carriers\.gas"),
        ({"leader__tariff__carriers__electricity": {"min": 0, "max": 1}}, "priced by min and max themselves"),
        ({"leader__tariff__carriers__heat__periods": ["a", "b", "c"]}, r"carriers\.heat\.periods has 3 labels"),
        ({"leader__tariff__carriers__heat__mean": 8}, r"carriers\.heat: mean averages 8"),
        ({"leader__devices__gas__carrier": "Electricity"}, "Write 'electricity'"),
        ({"leader__devices__gas__carrier": ""}, "must be a carrier's name"),
        ({"leader__devices__gas__up_reserve_cost": 0}, "up_reserve_cost applies to electricity alone, not to gas"),
        ({"followers__home__devices__rooms__max_error": 0.1}, "max_error applies to electricity alone"),
        ({"followers__home__devices__rooms__power_factor": 0.9}, "power_factor applies to electricity alone"),
        ({"leader__devices__boiler__outputs__gas": 0.5}, "has gas as its input and among its outputs"),
        ({"leader__devices__boiler__outputs__heat": 0}, "outputs.heat is 0, but must be greater than 0"),
        ({"leader__devices__market__export_from": ["boiler"]}, "boiler has no output of electricity"),
    ],
)
def test_carriers_that_cannot_be_right_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        game(**changes)


def test_a_supplier_that_nothing_needs_draws_a_warning():
    with pytest.warns(StackgridWarning, match="leader.gas supplies gas, but nothing takes it"):
        load_case(alone(gas=GAS))


def test_a_shortage_of_heat_is_named():
    with pytest.raises(InfeasibleError, match=r"leader's supply of heat would fall short of demand by 4 kW.*max_input"):
        check(alone(pump=PUMP, rooms=ROOMS))
    outcome = run(game(leader__devices__boiler__max_input=10), method="exact").outcome
    assert "leader's supply of heat would fall short of demand by 4 kW" in outcome.reason


def test_a_stored_central_plan_still_knows_the_heat_that_each_follower_takes(tmp_path):
    case = game(followers__shed={"devices": {"lamp": {"type": "load", "power": 1}}})
    solved = run(case, method="central", out=tmp_path / "run")
    stored, products = open_run(tmp_path / "run"), Products.of(case)
    assert stored.outcome.followers["home"].draw(products) == approx([0, 0, 10, 10])
    assert stored.outcome.followers["shed"].draw(products) == approx([1, 1, 0, 0])
    assert stress(stored, samples=2).days.to_numpy(float) == approx(stress(solved, samples=2).days.to_numpy(float))
