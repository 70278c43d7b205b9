import gc
import weakref
from dataclasses import replace

import pytest
from pytest import approx

from stackgrid.runs.island import island
from stackgrid.simulation.events import Event
from stackgrid.simulation.replay import Replay
from tests.simulation.systems import battery, course, first, generator, load, plan, solved

MILL = {"devices": {"demand": load(5), "engine": generator(20)}, "max_export": 8}


def test_followers_help_only_when_the_operator_cannot_cope():
    assert first(island(plan({"diesel": generator(5)}, {"mill": MILL}), at=0))["covered_by"] == approx({"op.diesel": 5})
    short = island(plan({"diesel": generator(3)}, {"mill": MILL}), at=0)
    assert first(short)["covered_by"] == approx({"op.diesel": 3, "mill": 2})


@pytest.mark.parametrize(("count", "unserved"), [(1, 12), (2, 4), (3, 0)])
def test_each_member_helps_through_its_own_meter(count, unserved):
    outage = island(plan({"town": load(20)}, {"mill": MILL | {"count": count}}), at=0)
    assert first(outage)["unserved_energy"] == approx(unserved)
    assert course(outage, "demand", "injection") == {}


def test_a_follower_serves_its_own_load_first():
    outage = island(
        plan({"town": load(20)}, {"mill": MILL | {"devices": {"demand": load(5), "engine": generator(6)}}}), at=0
    )
    assert (course(outage, "demand", "injection"), course(outage, "town", "injection")) == ({}, approx({0: -1}))


def test_a_follower_that_drops_out_takes_its_load_and_its_power_with_it():
    result = plan({"town": load(8)}, {"mill": MILL, "shop": {"devices": {"demand": load(3)}}})
    assert first(island(result, at=0))["unserved_energy"] == approx(3)
    assert first(island(result, at=0, drop="shop"))["unserved_energy"] == 0
    assert first(island(result, at=0, drop="mill"))["unserved_energy"] == approx(11)


def test_a_tripped_unit_is_made_up_within_the_import_limit():
    mill = {"devices": {"demand": load(5), "engine": generator(20, cost=0.01)}, "max_import": 4}
    outage = island(plan({}, {"mill": mill}), at=2, keep_grid=True, trip="mill.engine")
    assert (first(outage)["unserved_energy"], first(outage)["covered_by"]) == (approx(1), approx({"op.grid": 4}))


def test_an_export_with_nowhere_to_go_is_curtailed():
    farm = {"devices": {"sun": {"type": "renewable", "power": 30, "curtailable": False}}, "max_export": 30}
    outage = island(
        plan({"grid": {"type": "grid", "price": 0.1, "max_export": 50}, "town": load()}, {"farm": farm}), at=0
    )
    assert (first(outage)["unserved_energy"], course(outage, "sun", "injection")) == (0, approx({0: 10}))


def test_loads_that_may_be_cut_go_first_and_cheapest_first():
    loads = {name: load(curtail_cost=cost, curtail_share=0.5) for name, cost in (("dear", 9), ("cheap", 2))}
    outage = island(plan({"firm": load(), **loads, "diesel": generator(23)}), at=0)
    assert [course(outage, name, "injection") for name in ("firm", "dear", "cheap")] == [
        {},
        approx({0: -8}),
        approx({0: -5}),
    ]


def test_private_scenarios_replay_as_their_expected_day():
    result = solved("disco-microgrids-stochastic")
    outage = island(result, at=int(result.outcome.dispatch["market"]["injection"][:8].argmax()), hours=2)
    assert outage.buses.injection.abs().max() < 1e-7
    assert first(outage)["covered_by"]


def test_a_follower_that_keeps_its_devices_private_is_its_exchange():
    result = plan({"diesel": generator(3)}, {"mill": MILL})
    hidden = replace(result.outcome, followers={"mill": replace(result.outcome.followers["mill"], dispatch={})})
    assert Replay(result.case, hidden).play(Event(0)).unserved_energy == approx(2)


def test_events_do_not_depend_on_those_before_and_models_are_collected():
    result = plan({"town": load(), "store": battery(15)}, {"mill": MILL})
    replay = Replay(result.case, result.outcome)
    before, _, after = (replay.play(event).summary for event in (Event(1, 3), Event(0, 9), Event(1, 3)))
    assert before == after
    gone = weakref.ref(replay)
    del replay
    gc.collect()
    assert gone() is None
