"""Plug-in devices in a replay: by their traits, and by their own equations."""

import pyomo.environ as pyo
import pytest
from pytest import approx

from stackgrid import Device, StackgridWarning, Traits, island, stress
from tests.simulation.plugins import Building, Link, Tie, Wheel
from tests.simulation.systems import GRID, battery, course, first, generator, load, plan

WAYS = ["bounds", "bounds, with a ramp", "constraint", "constant"]


def link(**keys):
    return {"type": Link, **keys}


@pytest.mark.parametrize("hours", [2, 1.5])
@pytest.mark.parametrize("left", [0, 4])
@pytest.mark.parametrize("by", WAYS)
def test_a_link_gives_what_its_equations_allow_in_an_outage(by, left, hours):
    event = first(island(plan({"grid": link(in_outage=left, by=by), "town": load()}), at=1, hours=hours))
    assert (event["unserved_energy"], event["unserved_after"]) == approx(((10 - left) * hours, 0))


@pytest.mark.parametrize("keys", [{"in_outage": 0}, {"says_so": True}])
def test_a_followers_link_is_lost_too(keys):
    shop = {"devices": {"own": link(price=0.01, **keys), "lights": load()}}
    assert first(island(plan({}, {"shop": shop}), at=1, hours=2))["unserved_energy"] == approx(20)


@pytest.mark.parametrize("keys", [{"says_so": True}, *({"in_outage": 0, "by": by} for by in WAYS)])
def test_a_link_that_comes_back_refills_the_store(keys):
    outage = island(plan({"grid": link(**keys), "town": load(), "store": battery(25)}), at=1, hours=3)
    assert (first(outage)["unserved_energy"], first(outage)["unserved_after"]) == approx((5, 0))
    assert course(outage, "store", "energy") == approx({1: 15, 2: 5, 3: 0, 4: 20, 5: 25})


@pytest.mark.parametrize("keys", [{"says_so": True}, {"in_outage": 0}])
def test_a_link_stays_while_the_grid_is_kept(keys):
    result = plan({"grid": link(**keys), "town": load(), "roof": {"type": "renewable", "power": 6}})
    event = first(island(result, at=1, keep_grid=True, trip="roof"))
    assert (event["unserved_energy"], event["covered_by"]) == (0, approx({"op.grid": 6}))


def test_an_outage_that_takes_nothing_from_a_plug_in_says_so():
    with pytest.warns(StackgridWarning, match="grid supplies the island.*lost_with_grid"):
        assert first(island(plan({"grid": link(), "town": load()}), at=1))["unserved_energy"] == 0


@pytest.mark.parametrize("owner", ["leader", "follower"])
def test_a_store_that_only_charges_in_its_plan_is_still_a_store(owner):
    wheel = {"wheel": {"type": Wheel, "initial_energy": 10.4}}
    if owner == "leader":
        result = plan({"town": load()} | wheel, steps=4, islanding_reserve=True)
        assert result.outcome.dispatch["wheel"]["injection"].max() <= 1e-9
    else:
        result = plan(
            {}, {"shop": {"devices": {"lights": load(), "wheel": wheel["wheel"] | {"planned_floor": 10.4}}}}, steps=4
        )
    assert list(island(result).events.hours_survived) == [1] * 4


def test_a_derated_store_leaves_its_plan():
    devices = {"grid": GRID | {"price": [0.1, 1, 0.1]}, "town": load(), "wheel": {"type": Wheel, "derated": 0.3}}
    result = plan(devices, steps=3)
    assert result.outcome.dispatch["wheel"]["injection"][1] == approx(10)
    assert first(island(result, at=1))["unserved_energy"] == approx(4)


def test_what_a_plug_in_must_draw_is_demand_even_if_it_feeds_in_at_other_times():
    result = plan({"site": {"type": Building, "net": [7, -2]}, "town": load(3)}, steps=2)
    assert list(island(result).events.unserved_energy) == approx([10, 1])


@pytest.mark.parametrize(("demand", "fed", "short"), [(9, 11, 0), (18, 15, 5.4), (1, 0, 1)])
def test_a_plug_in_converter_keeps_its_least_flow_and_standing_loss(demand, fed, short):
    devices = {
        "diesel": generator(15, bus="near"),
        "tie": {"type": Tie, "bus": "near", "end": "far", "least": 2, "standing": 1},
        "mains": GRID | {"bus": "far", "price": 0.01},
        "farm": load(demand, bus="far"),
    }
    event = first(island(plan(devices), at=0))
    assert (event["unserved_energy"], event["covered_by"].get("op.diesel", 0)) == approx((short, fed))


class Cable(Device):
    to_bus: str

    def build(self, block, window):
        block.injection = pyo.Var(window.steps)
        block.to_injection = pyo.Expression(window.steps, rule=lambda b, t: -b.injection[t])


def test_a_plug_in_converter_needs_no_rating():
    devices = {"diesel": generator(6), "cable": {"type": Cable, "to_bus": "far"}, "farm": load(bus="far")}
    assert first(island(plan(devices), at=0))["unserved_energy"] == approx(4)


class Charger(Wheel):
    def __traits__(self):
        return Traits(demand=True, stores="electricity")


def test_a_plug_in_can_be_demand_that_waits_like_a_car():
    devices = {"town": load(2), "diesel": generator(2), "van": {"type": Charger, "kept": 0.5, "initial_energy": 1}}
    outage = island(plan(devices, steps=1), at=0)
    assert (first(outage)["unserved_energy"], course(outage, "town", "injection")) == (approx(0.5), {})


EXPORTING = {"town": load(40), "roof": {"type": "renewable", "power": 65}, "diesel": generator(50)}


@pytest.mark.parametrize(
    "grid", [GRID | {"max_export": 100}, link(max_export=100, says_so=True), link(max_export=100, in_outage=0)]
)
def test_a_lost_link_does_not_cover_its_own_loss(grid):
    outage = island(plan({"grid": grid} | EXPORTING), at=0)
    assert first(outage)["covered_by"] == {}
    assert dict(zip(outage.cover.device, outage.cover.energy, strict=True)) == approx({"roof": -25})


@pytest.mark.parametrize("event", [{"trip": "pump"}, {"trip": "store"}, {"trip": "shop.lights"}, {"drop": "shop"}])
def test_what_trips_or_drops_covers_nothing(event):
    shop = {"devices": {"lights": load(), "own": battery(25)}}
    devices = {"pump": load(), "store": battery(100, initial_energy=0, final_energy=40)}
    assert first(island(plan(devices, {"shop": shop}, steps=2), at=0, keep_grid=True, **event))["covered_by"] == {}


def test_sampled_days_lose_a_link_that_opens():
    days = stress(plan({"grid": link(in_outage=0), "town": load()}, steps=2), samples=2, hours=1).days
    assert list(days.unserved_energy) == approx([10, 10], rel=0.2)
