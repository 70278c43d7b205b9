import re

import pyomo.environ as pyo
import pytest

import stackgrid
from stackgrid.agents import diagnosis

GRID = {"type": "grid", "price": 1}
STORE = {"type": "battery", "max_energy": 10, "initial_energy": 5, "max_charge": 3, "max_discharge": 3}
LOSSY = STORE | {"initial_energy": 10, "charge_efficiency": 0.5, "discharge_efficiency": 0.5}
CAR = {"type": "ev", "arrival": 1, "departure": 3, "max_charge": 7, "max_energy": 50, "initial_energy": 0}
COOLER = {"type": "air_conditioner", "outdoor_temperature": [25, 35, 25, 33], "inertia": 0, "cop": 1, "conductance": 1}
COOLER |= {"max_power": 5, "min_temperature": 20, "max_temperature": 26, "initial_temperature": 25}
PLANT = {"type": "hydrogen", "heating_value": 1, "demand": 2, "electrolyser": {"max_power": 1, "efficiency": 1}}
PLANT |= {"tank": {"max_mass": 9, "initial_mass": 2}}
LINE = {"from": "a", "to": "b", "resistance": 1}
WIRES = {"type": "dc", "voltage": 1000, "slack": "a", "lines": {"cable": LINE}}


def load(power, **keys):
    return {"type": "load", "power": power} | keys


def case(own=None, home=None, leader=None, follower=None, **tables):
    tables |= {
        "horizon": {"steps": 4},
        "leader": {"name": "utility", "devices": own or {"grid": GRID}} | (leader or {}),
    }
    return tables | ({"followers": {"home": {"devices": home} | (follower or {})}} if home else {})


def reason(tables, **overrides):
    with pytest.raises(stackgrid.InfeasibleError) as refused:
        stackgrid.check(tables, **overrides)
    return str(refused.value)


class Kiln(stackgrid.Device):
    heat: float = 9

    def build(self, block, window):
        block.burn = pyo.Var(window.steps, bounds=(0, 2))
        block.heat_balance = pyo.Constraint(expr=sum(block.burn.values()) == self.heat)
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: -b.burn[t])


UNIT = {"type": "generator", "max_power": 9, "cost": 1}
SUN = {"type": "renewable", "power": [0, 4, 0, 0], "curtailable": False}
SHAKY = load([1, 10, 1, 1], error={"distribution": "normal", "sigma": 0.1, "intervals": 3})
CASES = {
    "meter": (
        case(home={"demand": load([1, 7, 1, 9])}, follower={"max_import": 5}),
        "home would exceed max_import (5 kW) by 4 kW during 01:00–02:00 and 03:00–04:00. Raise max_import.",
    ),
    "storage spreads the excess": (
        case(home={"demand": load([8, 8, 1, 1]), "store": STORE}, follower={"max_import": 5}),
        "by 0.5 kW during 00:00–02:00. Raise max_import.",
    ),
    "a car behind a small meter": (
        case(home={"car": CAR | {"final_energy": 12}}, follower={"max_import": 5}),
        "by 1 kW during 01:00–03:00. Raise max_import. It may also help to lower home.car.final_energy.",
    ),
    "comfort": (
        case(home={"cooler": COOLER}),
        "home.cooler would exceed max_temperature (26 °C) by 4 °C during 01:00–02:00 and 03:00–04:00. "
        "Raise max_temperature. It may also help to raise home.cooler.max_power.",
    ),
    "an end that is out of reach": (
        case(home={"store": STORE | {"max_discharge": 1, "final_energy": 0}, "demand": load(5)}),
        "home.store would exceed final_energy (0 kWh) by 1 kWh at 04:00. Raise final_energy.",
    ),
    "an empty tank": (case(home={"plant": PLANT}), "home.plant would exceed electrolyser.max_power (1 kW) by 0.5 kW"),
    "private scenarios": (
        case(home={"demand": SHAKY}, follower={"max_import": 10}),
        "by 1 kW during 01:00–02:00, in 1 of its scenarios.",
    ),
    "a plug-in": (case(home={"kiln": {"type": Kiln}}), "home.kiln would exceed the upper limit of burn by 0.25 during"),
    "sun that must be taken": (case(home={"sun": SUN}), "It may also help to make home.sun curtailable."),
    "the leader's grid": (
        case({"grid": GRID | {"max_import": 20}}, {"demand": load([1, 3, 3, 1])}, follower={"count": 10}),
        "utility.grid would exceed max_import (20 kW) by 10 kW during 01:00–03:00.",
    ),
    "no grid": (
        case({"unit": UNIT, "demand": load([5, 5, 12, 5])}),
        "supply would fall short of demand by 3 kW during 02:00–03:00. Add supply, or give loads a curtail_cost. "
        "It may also help to raise utility.unit.max_power.",
    ),
    "a ramp": (case({"unit": UNIT | {"ramp": 2}, "demand": load([1, 1, 6, 6])}), "raise utility.unit.ramp"),
    "a unit that is too large to run": (
        case({"unit": UNIT | {"min_power": 5, "commitment": True}, "demand": load([6, 1, 6, 6])}),
        "by 1 kW during 01:00–02:00. Add supply, or give loads a curtail_cost. "
        "It may also help to lower utility.unit.min_power.",
    ),
    "a full battery may not burn a surplus": (
        case({"grid": GRID, "store": LOSSY, "sun": SUN | {"power": [1, 0, 0, 0]}}),
        "utility.grid would exceed max_export (0 kW) by 1 kW during 00:00–01:00.",
    ),
    "a line": (
        case(
            home={"demand": load([1, 1, 13, 1])},
            follower={"bus": "b"},
            network=WIRES | {"lines": {"cable": LINE | {"max_current": 10}}},
        ),
        "line cable would carry 3 kW more than max_current allows during 02:00–03:00. "
        "Raise network.lines.cable.max_current.",
    ),
    "a voltage": (
        case(home={"demand": load([1, 150, 1, 1])}, follower={"bus": "b"}, network=WIRES),
        "the voltage at bus b would fall below min_voltage during 01:00–02:00. Lower network.min_voltage.",
    ),
    "the islanding reserve": (
        case({"grid": GRID, "unit": UNIT, "demand": load([5, 11, 5, 10])}, leader={"islanding_reserve": True}),
        "supply would fall short of demand by 2 kW in an outage that starts during 01:00–02:00 and 03:00–04:00.",
    ),
    "the operating reserve": (
        case(
            {"grid": GRID, "unit": UNIT | {"up_reserve_cost": 0}}, leader={"operating_reserve": {"up": [0, 0, 12, 0]}}
        ),
        "utility would lack 3 kW of up reserve during 02:00–03:00.",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_who_what_when_and_what_to_do(name):
    tables, expected = CASES[name]
    assert expected in reason(tables)


def test_the_size_is_just_what_it_takes():
    tables = case(home={"demand": load([8, 8, 7, 1]), "store": STORE}, follower={"max_import": 1 / 3})
    needed = 1 / 3 + float(re.search(r"by ([\d.]+) kW", reason(tables))[1])
    assert stackgrid.check(tables, set={"followers.home.max_import": needed})["valid"]
    assert "max_import" in reason(tables, set={"followers.home.max_import": needed - 0.002})


def test_an_analysis_that_runs_out_of_time_claims_nothing(monkeypatch):
    monkeypatch.setattr(diagnosis, "SECONDS", 0)
    assert "did not single out a limit" in reason(CASES["storage spreads the excess"][0])


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_car_that_cannot_charge_in_time(write, cli, command):
    """The trial PyPSA 92."""
    car = '{type="ev", arrival=1, departure=3, max_charge=7, max_energy=50, initial_energy=0, final_energy=30}'
    ran = cli(command, "shop.toml", "--set", f"followers.home.devices.car={car}")
    said = " ".join((ran.out + ran.err).split())
    assert ran.status == 3
    assert "home.car needs 30 kWh by 03:00 but can take 14 kWh (7 kW for 2 h), which leaves it 16 kWh short." in said


def test_check_finds_a_leader_that_no_follower_can_help(write, cli):
    ran = cli("check", "shop.toml", "--set", "leader.devices.market.max_import=1")
    assert ran.status == 3
    assert "utility.market would exceed max_import" in " ".join(ran.err.split())


def test_check_counts_on_what_followers_can_do(write, cli):
    ran = cli("check", "shop.toml", "--set", "leader.devices.market.max_import=3.5", "--json")
    assert (ran.status, ran.json["followers"], ran.json["devices"]) == (0, 2, 4)


def test_fixed_prices_that_the_company_cannot_serve(cli):
    ran = cli("run", "disco-microgrids", "--method", "fixed", "--json")
    assert ran.status == 3
    assert re.search(r"Disco\.market would exceed max_export \(0 MW\) by [\d.]+ MW during 03:00–", ran.json["reason"])


def test_exports_that_no_price_prevents(cli, shared):
    """The trial BilevelJuMP 82."""
    ran = cli("run", shared("cases/checks/prosumers-3.toml"), "--json")
    assert ran.status == 3
    assert re.search(r"leader\.market would exceed max_export \(30 kW\) .* 10:00–14:00", ran.json["reason"])


def test_hours_of_a_longer_horizon_carry_their_day():
    tables = case(home={"demand": load([1, 7, 1, 1, 1, 7, 7, 1])}, follower={"max_import": 5})
    tables["horizon"] = {"steps": 8, "step_hours": 8}
    assert "during day 1 08:00–16:00 and day 2 16:00–day 3 08:00." in reason(tables)
