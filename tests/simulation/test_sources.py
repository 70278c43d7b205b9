"""Who serves an island, and what carries over from hour to hour."""

import pytest
from pytest import approx

from stackgrid import Device
from stackgrid.cli.files import TEMPLATES
from stackgrid.runs.island import island
from tests.simulation.systems import GRID, HYDROGEN, battery, course, first, generator, load, plan, solved, tables

CAR = {"type": "ev", "arrival": 0, "departure": 6, "max_energy": 40, "initial_energy": 30, "max_charge": 5}
SOURCES = {
    "generator": generator(),
    "renewable": {"type": "renewable", "power": 12, "cost": 0.5},
    "wind": {"type": "wind", "speed": 12, "rated_power": 12, "cut_in": 3, "rated_speed": 10, "cut_out": 25},
    "battery": battery(),
    "lossless battery": battery(cost=0),
    "hydrogen": HYDROGEN,
    "ev": CAR | {"final_energy": 30, "max_discharge": 11, "cost": 0.01},
    "load_reduction": {"type": "load_reduction", "max_power": 10, "cost": 0.5},
}


@pytest.mark.parametrize("owner", ["leader", "follower"])
@pytest.mark.parametrize("source", SOURCES)
def test_each_kind_of_source_serves_alone(source, owner):
    own = {"source": SOURCES[source]}
    followers = {"site": {"devices": own, "max_export": 20}} if owner == "follower" else None
    event = first(island(plan({"town": load()} | ({} if followers else own), followers), at=1))
    assert (event["unserved_energy"], event["hours_survived"]) == (0, 1)


@pytest.mark.parametrize("at", [0, 5])
def test_without_a_source_nothing_is_served_and_the_last_hour_counts(at):
    event = first(island(plan({"town": load([1, 2, 3, 4, 5, 6])}), at=at))
    assert (event["unserved_energy"], event["hours_survived"], event["min_voltage"]) == (at + 1, 0, None)


def test_an_event_runs_on_into_a_repeat_of_the_day():
    outage = island(plan({"town": load([1, 2, 3, 4, 5, 6]), "store": battery(8)}), at=5, hours=4)
    assert list(outage.steps.unserved[:4]) == approx([0, 0, 1, 3])


def test_the_replay_starts_from_the_depleted_charge():
    devices = {"grid": GRID | {"price": [1, 0.1, 0.1, 0.1, 0.1, 0.05]}, "town": load(20), "store": battery(25)}
    result = plan(devices)
    assert result.outcome.dispatch["store"]["energy"][:5] == approx([5] * 5)
    assert first(island(result, at=4))["unserved_energy"] == approx(15)


def test_a_drained_battery_is_not_refilled_for_free():
    store = battery(25, max_charge=10, charge_efficiency=0.9, discharge_efficiency=0.8)
    outage = island(plan({"town": load(), "store": store}, steps=8), at=1, hours=3)
    assert (first(outage)["unserved_energy"], first(outage)["hours_survived"]) == approx((10, 2))
    assert course(outage, "store", "energy") == approx({1: 12.5, 2: 0, 3: 0, 4: 9, 5: 18, 6: 25})
    assert list(outage.steps.grid_import) == approx([0, 0, 0, 20, 20, 10 + 7 / 0.9, 10])
    assert outage.states.drop(columns="event").to_dict("records") == [
        {"start": 1, "agent": "op", "device": "store", "variable": "energy", "value": approx(0), "planned": approx(25)}
    ]


def test_a_unit_that_is_off_starts_only_after_an_hour():
    devices = {"town": load(), "diesel": generator(commitment=True, min_power=2, startup_cost=1)}
    for step_hours in (0.25, 1, 2):
        outage = island(plan(devices, step_hours=step_hours), at=0, hours=3)
        assert first(outage)["unserved_energy"] == approx(10)
        assert first(outage)["covered_by"] == approx({"op.diesel": 20})


def test_a_unit_that_cannot_run_low_enough_stops():
    devices = {"grid": GRID | {"max_export": 50}, "town": load(4), "must_run": generator(min_power=10)}
    assert first(island(plan(devices), at=0))["unserved_energy"] == approx(4)
    assert (
        first(island(plan(devices | {"store": battery(25, initial_energy=5, final_energy=5)}), at=0))["hours_survived"]
        == 1
    )


def test_an_electrolyser_keeps_its_minimum_while_anything_can_supply_it():
    plant = {key: value for key, value in HYDROGEN.items() if key != "fuel_cell"} | {
        "demand": 0.05,
        "electrolyser": {"min_power": 4, "max_power": 20, "efficiency": 0.5},
    }
    assert first(island(plan({"town": load(), "plant": plant, "diesel": generator(12)}), at=0))[
        "unserved_energy"
    ] == approx(2)
    dark = island(plan({"town": load(), "plant": plant}), at=0, hours=2)
    assert first(dark)["unserved_energy"] == approx(20)
    assert course(dark, "plant", "mass")[1] == approx(2 - 2 * 0.05)


def test_stores_are_filled_for_later_and_drawn_on_last():
    devices = {
        "town": load([2, 2, 14, 14, 14, 14]),
        "diesel": generator(8),
        "store": battery(25, initial_energy=0, final_energy=0),
    }
    assert first(island(plan(devices), at=0, hours=6))["hours_survived"] == 4


def test_cars_wait_before_loads_are_shed_and_then_catch_up():
    home = {"devices": {"lights": load(2), "car": CAR | {"initial_energy": 0, "final_energy": 10}}}
    devices = {"grid": GRID | {"price": [0.1, 0.1, 0.2, 0.2, 0.2, 0.2]}, "diesel": generator(3)}
    outage = island(plan(devices, {"home": home}), at=0, hours=2)
    assert first(outage)["unserved_energy"] == approx(8)
    assert course(outage, "lights", "injection") == {}
    assert course(outage, "car", "energy") == approx({0: 1, 1: 2, 2: 7, 3: 10})


def test_a_car_arrives_once_in_a_step_that_an_event_cuts():
    home = {"devices": {"car": CAR | {"initial_energy": 0, "final_energy": 30}}}
    outage = island(plan({"diesel": generator(2)}, {"home": home}), at=0, hours=0.5)
    assert [course(outage, "car", "energy")[hour] for hour in (0, 0.5)] == approx([1, 3.5])


def test_a_car_that_misses_its_first_hour_stays_short():
    home = {"devices": {"car": CAR | {"initial_energy": 0, "final_energy": 30}}}
    assert course(island(plan({}, {"home": home}), at=0), "car", "energy")[5] == approx(25)


def test_a_house_warms_while_its_cooling_is_off():
    limits = {"min_temperature": 20, "max_temperature": 25, "initial_temperature": 25, "outdoor_temperature": 35}
    cooling = {"type": "air_conditioner", "inertia": 0.8, "cop": 2, "conductance": 0.2, "max_power": 2, **limits}
    outage = island(plan({}, {"home": {"devices": {"cooling": cooling}}}), at=1, hours=2)
    assert first(outage)["unserved_energy"] == approx(2)
    assert course(outage, "cooling", "temperature") == approx({1: 27, 2: 28.6, 3: 25.88, 4: 25})
    assert first(outage)["unserved_after"] == 0


@pytest.mark.parametrize("step_hours", [0.25, 1, 3])
def test_outages_are_counted_in_hours(step_hours):
    event = first(island(plan({"town": load(), "store": battery(10)}, step_hours=step_hours), at=0, hours=2.5))
    assert (event["unserved_energy"], event["hours_survived"]) == approx((15, 1))


def test_the_survival_curve_is_the_share_of_starts_survived():
    outage = island(plan({"town": load([10, 10, 20, 10]), "store": battery(20)}, steps=4), hours=3)
    assert list(outage.survival.share) == [1, 0.5, 0]
    assert list(outage.survival.worst_unserved_energy) == approx([0, 10, 20])
    assert list(outage.unserved.query("start == 3").unserved_energy) == approx([0, 0, 10])


class Flywheel(Device):
    """Loses half of its energy every hour."""

    def build(self, block, window):
        import pyomo.environ as pyo

        block.injection = pyo.Var(window.steps, bounds=(0, 50))
        block.spin = pyo.Var(window.steps, bounds=(0, 80))
        block.cost = pyo.Expression(window.steps, rule=lambda b, t: b.injection[t])
        block.decay = pyo.Constraint(
            window.steps, rule=lambda b, t: b.spin[t] == window.before(b.spin, t, 80) / 2 - b.injection[t]
        )


def test_a_plug_in_device_replays_by_its_own_equations():
    outage = island(solved(tables({"town": load(), "wheel": {"type": Flywheel}})), at=1, hours=2)
    assert list(outage.steps.unserved[:2]) == approx([0, 5])


def test_a_long_step_is_survived_hour_by_hour():
    outage = island(plan({"town": load(), "store": battery(35)}, step_hours=2), at=0, hours=5)
    assert (first(outage)["hours_survived"], first(outage)["unserved_energy"]) == approx((3, 15))
    assert list(outage.survival.hours) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("step_hours", [1, 0.5])
@pytest.mark.parametrize(
    "demand",
    [
        {"type": "ev", "arrival": 0, "departure": 2, "initial_energy": 0, "final_energy": 10}
        | {"max_energy": 10, "max_charge": 5, "max_discharge": 5},
        {"type": "air_conditioner", "outdoor_temperature": 35, "inertia": 0, "cop": 2, "conductance": 1, "max_power": 9}
        | dict.fromkeys(["min_temperature", "max_temperature", "initial_temperature"], 25),
        {"type": str(TEMPLATES / "device.py"), "demand": 5, "max_power": 5},
    ],
    ids=["car", "cooling", "plug-in"],
)
def test_the_reserve_covers_the_leaders_own_flexible_demand(demand, step_hours):
    devices = {"town": load(), "demand": demand, "store": battery(17, final_energy=None)}
    result = plan(devices, steps=int(2 / step_hours), step_hours=step_hours, islanding_reserve=True)
    assert result.outcome.dispatch["store"]["energy"][-2] == approx(15)
    assert island(result).summary["worst_unserved_energy"] == 0
