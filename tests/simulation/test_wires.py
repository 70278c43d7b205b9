"""The replay on networks, where the true power flow has the last word."""

from math import sqrt

import numpy as np
import pytest
from pytest import approx

from stackgrid import StackgridWarning
from stackgrid.runs.island import island
from tests.network.grids import random_network
from tests.simulation.systems import GRID, battery, chain, course, first, generator, load, plan


@pytest.mark.parametrize("kind", ["dc", "ac"])
def test_a_bus_cut_off_from_every_source_loses_its_whole_load(kind):
    result = plan({"near": load(4, bus=2), "far": load(7, bus=3)}, network=chain(kind))
    outage = island(result, at=0, hours=2, open_line="b", keep_grid=True)
    assert first(outage)["unserved_by_bus"] == approx({"3": 14})
    assert list(outage.buses.query("hour == 0").voltage.isna()) == [False, False, True]
    assert list(outage.lines.query("hour == 0").line) == ["a"]


@pytest.mark.parametrize("kind", ["dc", "ac"])
def test_each_part_balances_alone(kind):
    devices = {"near": load(4, bus=2), "far": load(7, bus=3, power_factor=0.8), "diesel": generator(bus=3)}
    assert first(island(plan(devices, network=chain(kind)), at=0, open_line="b"))["unserved_by_bus"] == approx({"2": 4})


def test_an_island_supplies_its_own_losses():
    outage = island(plan({"town": load(20, bus=3), "diesel": generator(20)}, network=chain(resistance=0.1)), at=0)
    assert first(outage)["unserved_energy"] == approx(0.2 * 50**2 / 1e3)  # 20 kW at 400 V is 50 A


def test_on_the_grid_losses_are_excess_import_and_shed_nothing():
    devices = {"grid": GRID | {"max_import": 20}, "town": load(20, bus=3), "spare": generator()}
    event = first(island(plan(devices, network=chain(resistance=0.1)), at=0, keep_grid=True, trip="spare"))
    current = (400 - sqrt(400**2 - 4 * 0.2 * 20e3)) / (2 * 0.2)
    assert (event["unserved_energy"], event["excess_import"]) == approx((0, 0.2 * current**2 / 1e3))


def test_a_line_limit_holds_in_the_true_flow():
    devices = {"grid": GRID | {"bus": 3}, "town": load(30, bus=3), "diesel": generator(50)}
    event = first(island(plan(devices, network=chain(resistance=0.1, max_current=50)), at=0))
    assert 1 - 1e-5 < event["max_loading"] <= 1
    assert event["unserved_energy"] == approx(30 - 50 * 390 / 1e3, abs=1e-4)


def test_voltage_limits_hold_in_the_true_flow():
    network = chain(resistance=0.2, min_voltage=0.95, max_voltage=1.05)
    devices = {"grid": GRID | {"bus": 3}, "town": load(50, bus=3), "diesel": generator(80)}
    event = first(island(plan(devices, network=network), at=0))
    assert 0.95 <= event["min_voltage"] < event["max_voltage"] <= 1.05
    assert event["unserved_energy"] == approx(50 - 380 * 100 / 1e3, abs=1e-3)  # 40 V across 0.4 Ω is 100 A


def test_an_opened_line_makes_the_rest_of_a_ring_bind():
    network = chain(max_current=50)
    network["lines"]["c"] = {"from": 1, "to": 3, "resistance": 0.01, "max_current": 50}
    result = plan({"town": load(28, bus=3), "diesel": generator(5, bus=3)}, network=network)
    event = first(island(result, at=0, open_line="c", keep_grid=True))
    assert (event["unserved_energy"], event["covered_by"]) == (approx(3), approx({"op.diesel": 5}))


def test_a_line_that_the_plan_fills_sheds_nothing_on_the_grid():
    devices = {"town": load(40, bus=3, power_factor=0.95), "diesel": generator(bus=3), "spare": generator()}
    result = plan(devices, network=chain("ac", max_current=50))
    assert result.outcome.dispatch["diesel"]["injection"][0] > 0
    assert island(result, at=0, keep_grid=True, trip="spare").cover.empty


@pytest.mark.parametrize("kind", ["dc", "ac"])
@pytest.mark.parametrize("keep_grid", [True, False])
def test_a_flow_that_does_not_converge_is_never_served_load(kind, keep_grid):
    devices = {"town": load(50, bus=3), "diesel": generator(200), "spare": generator()}
    result = plan(devices, network=chain(kind, resistance=0.5, min_voltage=0.1))  # the chain can deliver 40 kW
    with pytest.warns(StackgridWarning, match="did not converge"):
        event = first(island(result, at=0, keep_grid=keep_grid, trip="spare"))
    assert (event["converged"], event["unserved_energy"], event["hours_survived"]) == (False, 50, 0)
    assert event["min_voltage"] is None


def test_a_converter_feeds_its_far_bus_until_it_trips():
    link = {"type": "converter", "bus": 3, "to_bus": "dc", "max_power": 10, "efficiency": 0.9}
    devices = {"link": link, "diesel": generator(), "rack": load(12, bus="dc"), "ups": generator(4, bus="dc")}
    result = plan(devices, network=chain("ac"))
    assert first(island(result, at=0))["unserved_energy"] == 0
    assert first(island(result, at=0, trip="ups"))["unserved_by_bus"] == approx({"dc": 3})
    assert first(island(result, at=0, trip="link", keep_grid=True))["unserved_by_bus"] == approx({"dc": 8})


def test_a_converter_does_not_burn_a_surplus():
    link = {"type": "converter", "bus": "ac", "to_bus": "dc", "max_power": 100, "efficiency": 0.8}
    devices = {
        "grid": GRID | {"max_export": 50},
        "link": link,
        "rack": load(4, bus="dc"),
        "unit": generator(min_power=10),
    }
    assert course(island(plan(devices), at=0), "unit", "injection") == {0: 0}


@pytest.mark.parametrize("kind", ["dc", "ac"])
@pytest.mark.parametrize("seed", range(4))
def test_islands_on_random_networks_balance_and_keep_their_limits(kind, seed):
    check_random_island(kind, seed)


def check_random_island(kind, seed):
    grid, rng = random_network(kind, seed)
    network = grid.model_dump(by_alias=True) | {"min_voltage": 0.985, "max_voltage": 1.01}
    for line in network["lines"].values():
        line["max_current"] = rng.uniform(25, 70)
    devices = {"store": battery(30, bus=int(rng.integers(9)), charge_efficiency=0.9)}
    for bus in range(9):  # the plan buys everything on the spot, so that any limits suit it
        devices[f"grid{bus}"] = GRID | {"bus": bus, "price": 0.05}
        devices[f"load{bus}"] = load(rng.uniform(2, 15, 6).tolist(), bus=bus, power_factor=rng.uniform(0.995, 1))
    for bus in rng.choice(9, 3, replace=False).tolist():
        devices[f"unit{bus}"] = generator(
            rng.uniform(20, 60), bus=bus, commitment=bus % 2 == 0, min_power=0 if bus % 2 else 8
        )
    outage = island(plan(devices, network=network), at=1, hours=3, open_line=[f"L{seed % 8}"] * (seed % 2))
    steps = outage.steps.query("in_event")
    assert steps.converged.all()
    assert not ((steps.max_loading > 1) | (steps.min_voltage < 0.985) | (steps.max_voltage > 1.01)).any()
    injected = outage.buses.groupby("hour").injection.sum()[steps.hour]
    assert np.array(injected) == approx(np.array(steps.losses), abs=1e-5)
    assert (steps.unserved < steps.demand).any()
