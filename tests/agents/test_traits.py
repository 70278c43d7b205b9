"""Devices say what they are, and a plug-in that says the same as a built-in device is treated the same."""

import ast
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from stackgrid import Device, InputError, Port, Profile, Traits, island, load_case, run, stress
from stackgrid.agents import devices
from stackgrid.agents.devices.behaviour import Behaviour
from tests.simulation.plugins import Engine, Link, Wheel
from tests.simulation.systems import GRID, HYDROGEN, battery, first, generator, load, plan, tables

ROOT = Path(__file__).parents[2]
HOME = Path(devices.__file__).resolve().parent
TYPES = set(devices.DEVICES.built_in)
CLASSES = {base.__name__ for kind in devices.DEVICES.built_in.values() for base in kind.__mro__} - {
    base.__name__ for base in Device.__mro__
}


def class_checks(source):
    """The lines that test for a built-in device's class, key a table by it, or compare a `type` with its name."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Call(func=ast.Name("isinstance" | "issubclass"), args=[_, asked]) | ast.MatchClass(cls=asked):
                parts = [asked]
            case ast.Dict(keys=keys):
                parts = [key for key in keys if isinstance(key, ast.Name)]
            case ast.Compare() if "type" in ast.unparse(node):
                parts = [node]
            case _:
                continue
        for part in (inner for outer in parts for inner in ast.walk(outer)):
            if getattr(part, "id", getattr(part, "attr", "")) in CLASSES or getattr(part, "value", "") in TYPES:
                yield node.lineno


@pytest.mark.parametrize(
    "line", ["isinstance(d, Grid | Load)", "d.type == 'ev'", "d['type'] in ('wind',)", "type(d) is Grid", "{Grid: 1}"]
)
def test_a_class_check_is_found(line):
    assert set(class_checks(line)) == {1}


def test_nothing_outside_devices_asks_for_a_devices_class():
    folders = ("agents", "market", "network", "runs", "scenarios", "stackgrid")
    files = {file.resolve() for folder in folders for file in (ROOT / folder).rglob("*.py")}
    texts = {file: file.read_text("utf-8") for file in files if HOME not in file.parents}
    found = [(file.name, text.splitlines()[at - 1]) for file, text in texts.items() for at in class_checks(text)]
    assert len(texts) > 50
    assert [place for place in found if "folders of 0.1.0" not in place[1]] == []  # they hold no traits


def game(grid=GRID, leader=None, **own):
    tariff = {"min": 0, "max": 1}
    return tables({"grid": grid, **(leader or {})}, {"shop": {"devices": own}}, steps=3, tariff=tariff)


def test_a_plug_in_link_sets_the_wholesale_price_and_is_stressed_as_a_grid_is():
    keys = {"price": [0.1, 0.3, 0.2]}
    links = GRID | keys, {"type": Link, "says_so": True} | keys
    built_in, own = (run(game(link, lights=load()), method="fixed", verify=False) for link in links)
    assert own.summary["followers"]["shop"]["prices"] == approx(keys["price"])
    assert own._record().about["wholesale"] == {"grid": keys["price"]}
    assert list(stress(own, samples=3).days.unserved_energy) == approx(
        list(stress(built_in, samples=3).days.unserved_energy)
    )


class Heater(Device):
    """Needs 6 kWh in all, and by habit draws them evenly."""

    def __traits__(self):
        return Traits(habit=lambda block, horizon: {"discomfort": [power + 2 for power in block.injection.values()]})

    def build(self, block, window):
        block.injection = pyo.Var(window.steps, bounds=(-6, 0))
        block.need = pyo.Constraint(expr=sum(block.injection.values()) == -6)


def test_a_plug_in_has_a_habit():
    keys = {"followers.shop.strategy": "inflexible"}
    result = run(game(heater={"type": Heater}), method="fixed", set=keys, verify=False)
    assert result.outcome.followers["shop"].exchange == approx([2, 2, 2])


class Turbine(Device):
    """Its forecast may be 3 kW too high, and it holds reserve by feeding in less than it could."""

    flow: Profile = 8

    def __traits__(self):
        return Traits(
            weather=True,
            forecast=("renewable", "flow"),
            reserve_need={"up": np.full(len(self.flow), 3.0), "down": np.zeros(len(self.flow))},
            reserve_cost={"up": np.full(len(self.flow), 0.01)},
            reserve_room=lambda block, t: {"up": {"water": self.flow[t] - block.injection[t]}},
            limit_keys={"injection": ("", "flow")},
        )

    def build(self, block, window):
        block.injection = pyo.Var(window.steps, bounds=lambda _, t: (0, self.flow[t]))


def test_a_plug_in_needs_and_holds_operating_reserve():
    schedule = plan({"town": load(), "mill": {"type": Turbine}}, steps=2, operating_reserve={}).outcome.dispatch["mill"]
    assert [schedule[key][0] for key in ("injection", "up_reserve", "cost")] == approx([5, 3, 0.03])


def test_a_plug_ins_forecast_strays_on_sampled_days_as_a_renewables_does():
    mills = {"type": "renewable", "power": 8}, {"type": Turbine}
    built_in, own = (stress(plan({"town": load(20), "mill": mill}, steps=2), samples=3, hours=0) for mill in mills)
    assert list(own.days.total_cost) == approx(list(built_in.days.total_cost))


def test_a_plug_in_names_the_key_behind_a_limit():
    result = run(
        tables({"grid": GRID | {"enabled": False}, "town": load(), "mill": {"type": Turbine}}), method="central"
    )
    assert "op.mill.flow" in result.outcome.reason


class Namesake(Device):
    """Its own keys and methods have the names of traits."""

    traits: str = "sturdy"
    ports: int = 2
    carrier: str = "heat"
    state: str = "new"
    demand: float = 4
    lost_with_grid: bool = True

    def weather(self):
        raise AssertionError

    def build(self, block, window):
        block.injection = pyo.Var(window.steps, bounds=(0, self.ports * self.demand))


def test_a_plug_ins_own_keys_keep_their_meaning():
    assert first(island(plan({"town": load(), "own": {"type": Namesake}}), at=0))["unserved_energy"] == approx(2)


@pytest.mark.parametrize(
    ("table", "states"),
    [
        (load(), {}),
        (battery(25), {"energy": 25}),
        (HYDROGEN, {"mass": 2}),
        (generator(commitment=True, ramp=5, initial_power=3), {"on": 1, "injection": 3}),
        ({"type": Wheel}, {"energy": 10}),
        ({"type": Engine}, {"injection": 0}),
    ],
)
def test_the_carried_state_is_what_a_device_reads_from_the_step_before(table, states):
    case = load_case(tables({"own": table}))
    assert Behaviour(case.leader.devices["own"], case.horizon, leader=True).states == states


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        (lambda: {"weather": True}, "must return a stackgrid.Traits from __traits__, not dict"),
        (lambda: Traits(lost=True), "Odd raised TypeError.*'lost'"),
        (lambda: Traits(reserve_cost={"up": np.ones(6)}), "reserve_cost needs reserve_room"),
        (lambda: Traits(wholesale_price=0.1), "must be an array with a value a step"),
        (lambda: Traits(forecast=("sun", "power")), "forecast must be a pair"),
        (lambda: Traits(ports=[Port(), Port("to_injection", bus="far")], lost_with_grid=True), "it has one port"),
        (lambda: Traits(ports=[Port(), Port("spare")]), "has ports that no balance takes in"),
        (lambda: Traits(ports=[Port(), Port("to_injection", bus="far")]), "must define block.to_injection"),
    ],
)
def test_traits_that_make_no_sense_are_refused(traits, message):
    class Odd(Wheel):
        def __traits__(self):
            return traits()

    far = {"tie": {"type": "converter", "to_bus": "far", "max_power": 1}, "farm": load(1, bus="far")}
    with pytest.raises(InputError, match=message):
        plan({"odd": {"type": Odd}} | far)
