"""The islanding reserve of `dc-microgrid`, and the game on the 33-bus feeder."""

from math import acos, tan

import numpy as np
import pytest
from pytest import approx

from stackgrid.network.flow import power_flow
from stackgrid.network.matpower import expand_feeder
from stackgrid.network.topology import parts
from stackgrid.runs.island import island
from stackgrid.runs.loading import load_case
from stackgrid.scenarios.network import Network
from stackgrid.simulation.events import Event
from stackgrid.simulation.replay import Replay
from tests.simulation.systems import GRID, HYDROGEN, battery, generator, load, plan, solved


@pytest.mark.parametrize(
    ("keys", "least", "most"),
    [({"leader.islanding_reserve": False}, 10, 50), ({}, 0, 0.5), ({"leader.reserve_margin": 0.01}, 0, 0)],
    ids=["no reserve", "reserve", "margin"],
)
def test_the_reserve_keeps_the_lights_on(keys, least, most):
    result = solved("dc-microgrid", "fixed", **keys)
    replay = Replay(result.case, result.outcome)
    events = [replay.play(Event(step), recover=False).summary for step in range(24)]
    assert least <= max(event["unserved_energy"] for event in events) <= most
    assert all(e["max_loading"] <= 1 and 0.95 <= e["min_voltage"] <= e["max_voltage"] <= 1.05 for e in events)


@pytest.mark.parametrize("step_hours", [0.25, 1, 2])
def test_the_reserve_lasts_one_hour_at_any_step_length(step_hours):
    devices = {"grid": GRID | {"price": [1, 0.1] * 4}, "town": load(), "store": battery(25, final_energy=10)}
    result = plan(devices, steps=8, step_hours=step_hours, islanding_reserve=True)
    replay = Replay(result.case, result.outcome)
    assert [replay.play(Event(step), recover=False).unserved_energy for step in range(8)] == [0] * 8


def test_the_reserve_keeps_a_unit_online():
    devices = {"town": load(), "diesel": generator(commitment=True, min_power=2)}
    assert plan(devices, islanding_reserve=True).outcome.dispatch["diesel"]["injection"] == approx([2] * 6)


def test_the_electrolysers_temperature_limit_binds():
    # The stack loses 40/10 = 4 kW at its lowest temperature, so in dear hours it must run at 8 kW to stay warm.
    thermal = {"capacity": 0.01, "resistance": 10, "min": 60, "max": 80, "initial": 60, "outdoor_temperature": 20}
    devices = {"grid": GRID | {"price": [1, 1, 1, 0.1, 0.1, 0.1]}}
    plant = HYDROGEN | {"demand": 0.125, "fuel_cell": {"max_power": 0, "efficiency": 1}}
    free = plan(devices | {"plant": plant}).outcome.dispatch["plant"]
    warm = plan(devices | {"plant": plant | {"electrolyser": plant["electrolyser"] | {"thermal": thermal}}})
    held = warm.outcome.dispatch["plant"]
    assert (free["electrolyser"][:3], held["electrolyser"][:3]) == (approx([0] * 3), approx([8] * 3))
    assert held["temperature"][:3] == approx([60] * 3)
    states = island(warm, at=0).states.set_index("variable").value
    assert states["temperature"] == approx((0.01 * 60 + 20 / 10) / (0.01 + 1 / 10))


def test_the_bundled_feeder_gives_the_known_flow():
    case = load_case("feeder-33")
    loads = [case.followers[f"load{bus}"].devices["demand"] for bus in range(2, 34)]
    active = np.array([0, *(device.power.max() for device in loads)])
    reactive = np.array([0, *(device.reactive_demand().max() for device in loads)])
    flow = power_flow(case.network, parts(case.network)[0], "1").solve(-1e3 * active, -1e3 * reactive, 1.0)
    assert (flow.losses / 1e3, flow.voltage.min()) == (approx(202.7, abs=0.05), approx(0.913, abs=5e-4))


def test_the_bundled_feeder_is_the_published_one(shared):
    tables = expand_feeder({"network": {"file": str(shared("real/matpower/case33bw.m"))}})
    case = load_case("feeder-33")
    lines = {name: line.model_copy(update={"max_current": None}) for name, line in case.network.lines.items()}
    assert lines == Network(**tables["network"]).lines
    for name, theirs in tables["leader"]["devices"].items():
        ours, reactive = case.followers[name].devices["demand"], theirs["power"] * tan(acos(theirs["power_factor"]))
        assert (ours.power.max(), ours.reactive_demand().max()) == approx((theirs["power"], reactive), rel=1e-4)


def test_low_voltage_raises_the_prices_at_the_feeders_ends():
    loose, tight = (solved("feeder-33", "exact", **keys) for keys in ({"network.min_voltage": 0.85}, {}))
    assert list(loose.prices.loc[19, ["MG18", "MG33"]]) == approx([0.18, 0.185])
    assert list(tight.prices.loc[19, ["MG18", "MG33"]]) == approx([0.21, 0.21])
    assert tight.outcome.leader_profit < loose.outcome.leader_profit - 200
