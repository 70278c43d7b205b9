"""A plan that holds the islanding reserve survives the replay, whatever its devices."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from pytest import approx

from stackgrid import Device, island, run
from stackgrid.simulation.events import Event
from stackgrid.simulation.replay import Replay
from tests.simulation.plugins import Building, Engine, Link, Pump, Tie, Wheel
from tests.simulation.systems import (
    GRID,
    HYDROGEN,
    battery,
    chain,
    course,
    first,
    generator,
    load,
    plan,
    solved,
    tables,
)

STEPS = 4


def profile(least, most):
    return st.lists(st.integers(least, most), min_size=STEPS, max_size=STEPS)


def device(kind, **keys):
    """A table whose keys are drawn from strategies, or from lists of choices."""
    drawn = {key: st.sampled_from(value) if isinstance(value, list) else value for key, value in keys.items()}
    return st.fixed_dictionaries(drawn).map(lambda given: (kind if isinstance(kind, dict) else {"type": kind}) | given)


PRICES = profile(1, 9).map(lambda tenths: [tenth / 10 for tenth in tenths])
CAR = {"type": "ev", "arrival": 0, "departure": STEPS, "max_energy": 20, "initial_energy": 4, "max_charge": 5}
GRIDS = st.one_of(
    device("grid", price=PRICES, max_export=[50, 0]),
    device(Link, price=PRICES, max_export=[50, 0], says_so=[True]),
    device(
        Link, price=PRICES, max_export=[50, 0], in_outage=[0, 4], by=["bounds", "constraint", "bounds, with a ramp"]
    ),
)
STORES = st.one_of(
    device(Wheel, max_power=[30, 6], max_energy=[40, 20], initial_energy=[20, 12], derated=[1, 0.5]),
    device(
        battery(30, final_energy=None),
        initial_energy=[30, 25, 12],
        max_discharge=[20, 5],
        charge_efficiency=[0.7, 1],
        discharge_efficiency=[0.7, 1],
    ),
    device(HYDROGEN, demand=[0, 0.05]),
)
GENERATORS = st.one_of(
    device(Engine, least=[0, 4, 9], ramp=[100, 15], price=[0.05, 0.6]),
    device(generator(40), min_power=[0, 4, 9], commitment=[True, False], cost=[0.05, 0.6], no_load_cost=[0.1]),
)
LOADS = st.one_of(
    device("load", power=profile(0, 10)),
    device("load", power=profile(0, 10), curtail_cost=[0.4, 2], curtail_share=[0.5]),
    device(CAR, final_energy=[8, 4], max_discharge=[0, 5]),
    device(Building, net=profile(-3, 8)),
)
OTHERS = st.one_of(
    device(Pump, power=[3, 6]),
    device(Building, net=profile(1, 5), in_outage=[0, 2]),
    device("renewable", power=profile(0, 12)),
    device("load_reduction", max_power=[3], cost=[0.3]),
    STORES,
    GENERATORS,
    LOADS,
)
TIES = st.one_of(
    device("converter", to_bus=["far"], max_power=[30], efficiency=[0.8, 1]),
    device(Tie, end=["far"], least=[0, 2], standing=[0, 1]),
)


@st.composite
def systems(draw):
    """With a network, its lines lose well under the margin: at most 0.4% for 60 kW."""
    wired = draw(st.booleans())
    devices = [draw(GRIDS), draw(STORES | GENERATORS), draw(GENERATORS | STORES), *draw(st.lists(OTHERS, max_size=2))]
    buses = st.sampled_from(["1", "2", "3"] if wired else ["1"])
    own = {f"d{at}" if at else "grid": table | {"bus": draw(buses) if at else "1"} for at, table in enumerate(devices)}
    # A margin is a share of the net demand, so it covers the losses only while that is positive.
    own["town"] = load(draw(profile(12, 16) if wired else profile(0, 12)), bus="1")
    if draw(st.booleans()):
        own |= {"tie": draw(TIES) | {"bus": "1"}, "farm": load(draw(profile(2, 5)), bus="far")}
    home = {"demand": draw(LOADS)} | draw(st.fixed_dictionaries({}, optional={"store": device(Wheel, max_power=[3])}))
    followers = {"home": {"devices": home, "max_export": 3, "bus": draw(buses)}}
    margin = 0.05 if wired else draw(st.sampled_from([0, 0.2]))
    network = chain(resistance=0.005) if wired else None
    step_hours = draw(st.sampled_from([0.25, 0.5, 1]))
    for table in (table for table in (*own.values(), *home.values()) if table["type"] == "ev"):
        table |= {"departure": STEPS * step_hours, "max_charge": 5 / step_hours}
    return tables(own, followers, network, STEPS, step_hours, islanding_reserve=True, reserve_margin=margin)


@settings(max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(systems())
def test_a_plan_that_holds_the_reserve_survives_the_replay(case):
    result = run(case, method="central", verify=False)
    assume(result.outcome.feasible)
    outages = result.replay or island(result)
    assert [(event["unserved_energy"], event["hours_survived"]) for event in outages.summary["events"]] == [
        (0, 1)
    ] * STEPS


def tight_system(seed):
    """Stores of unlike power under a spiky load. Prices fall, so the plan drains them as far as the reserve allows."""
    rng, steps = np.random.default_rng(seed), 6
    step_hours, wired = [0.25, 0.5][seed % 2], seed % 4 > 1
    devices = {"grid": GRID | {"price": np.linspace(1, 0.5, steps).tolist(), "max_export": 99}}
    for name, power, energy in (("quick", 30, 12), ("slow", rng.integers(8, 14), 40)):
        losses = dict.fromkeys(["charge_efficiency", "discharge_efficiency"], rng.choice([0.8, 1]))
        keys = {
            "final_energy": None,
            "max_discharge": power,
            "cost": rng.uniform(0, 0.1),
            "bus": rng.choice(["1", "2"]),
        }
        devices[name] = battery(energy, **keys, **losses)
    if rng.random() < 0.5:
        devices["plant"] = HYDROGEN | {"fuel_cell": {"max_power": 6, "efficiency": 0.5}, "demand": 0.1}
    home = {"devices": {"demand": load(rng.choice([4, 8, 12, 26], steps))}, "bus": "3"}
    network = chain(resistance=0.005) if wired else None
    return tables(
        devices, {"home": home}, network, steps, step_hours, islanding_reserve=True, reserve_margin=0.01 * wired
    )


@pytest.mark.parametrize("seed", range(8))
def test_with_short_steps_a_reserve_that_binds_survives_the_replay(seed):
    result = solved(tight_system(seed))
    replay = Replay(result.case, result.outcome)
    assert [replay.play(Event(step), recover=False).unserved_energy for step in range(6)] == [0] * 6


@pytest.mark.parametrize("hours", [0.5, 0.75, 1, 2])
def test_with_short_steps_the_one_store_that_can_meet_a_peak_is_kept_for_it(hours):
    """The merit order alone would spend `quick`, the cheaper, in the first half hour."""
    stores = {"quick": battery(5), "slow": battery(30, max_discharge=10, cost=0.02)}
    result = plan({"town": load([10, 10, 30, 10])} | stores, steps=4, step_hours=0.25, islanding_reserve=True)
    outage = island(result, at=0, hours=hours)
    assert first(outage)["hours_survived"] == min(hours, 1.5)
    assert course(outage, "slow", "injection")[0.25] == approx(10)


def unserved(devices, **leader):
    result = plan({"grid": GRID | {"max_export": 50}} | devices, steps=2, islanding_reserve=True, **leader)
    return island(result).summary["worst_unserved_energy"]


def test_the_reserve_does_not_burn_a_surplus_in_a_lossy_battery():
    """Charging 13 kW and discharging 5 kW at once would take up the 8 kW, and store 3 kWh less than the truth."""
    store = battery(30, initial_energy=26, final_energy=None, max_discharge=5, discharge_efficiency=0.5)
    devices = {"town": load(7), "store": store, "cheap": generator(min_power=15, commitment=True, cost=0.01)}
    assert unserved(devices | {"dear": generator(commitment=True, no_load_cost=1)}) == 0


def test_a_margin_does_not_stand_in_for_load_that_a_unit_needs_to_run():
    devices = {"town": load(10), "cheap": generator(min_power=11, commitment=True, cost=0.01)}
    assert unserved(devices | {"dear": generator(commitment=True, no_load_cost=1)}, reserve_margin=0.2) == 0


@pytest.mark.parametrize("factor", [0, 2])
def test_the_reserve_covers_what_a_load_draws_in_an_outage(factor):
    dear = {name: generator(5, commitment=True, no_load_cost=1) for name in ("one", "two")}
    assert unserved({"site": {"type": Building, "net": 5, "in_outage": factor}} | dear) == 0


class Boiler(Device):
    """Its output is an expression, and may rise by 4 kW a step."""

    def build(self, block, window):
        block.steam = pyo.Var(window.steps, bounds=(0, 100))
        block.output = output = pyo.Expression(window.steps, rule=lambda b, t: b.steam[t] / 2)
        block.injection = pyo.Expression(window.steps, rule=lambda _, t: output[t])
        block.ramp = pyo.Constraint(window.steps, rule=lambda _, t: output[t] - window.before(output, t, 8) <= 4)
        block.cost = pyo.Expression(window.steps, rule=lambda _, t: output[t])


def test_an_expression_carries_over_as_a_variable_does():
    result = plan({"town": load([10, 10, 14]), "boiler": {"type": Boiler}}, steps=3, islanding_reserve=True)
    assert result.outcome.dispatch["boiler"]["injection"] == approx([6, 10, 0])
    assert island(result, at=0, hours=3).summary["worst_unserved_energy"] == 0


def test_a_battery_that_may_not_discharge_in_some_steps_holds_the_reserve():
    assert unserved({"town": load([0, 10]), "store": battery(max_discharge=[0, 20])}) == 0
