"""Messages that are valid JSON and still wrong, as fuzzing found them."""

import json
import re

import pytest

import stackgrid
from benchmarks.messages import CASE, agent_hears, leader_hears, samples
from stackgrid.agents.messages import Question, Reply
from stackgrid.market.transports.mqtt import fingerprint
from stackgrid.market.wire import dumps, loads

INTRODUCTION, FIRST, COMMIT = 0, 1, -1


def changed(kind, at, /, **fields):
    return json.dumps(json.loads(samples(kind)[at]) | fields).encode()


@pytest.fixture(scope="module")
def profit():
    with pytest.warns(stackgrid.StackgridWarning, match="not JSON"):
        return leader_hears(b"").summary["leader_profit"]


@pytest.mark.parametrize(
    ("at", "fields", "fault"),
    [
        (FIRST, {"exchange": [1e299, 0]}, "exchange holds a number beyond"),
        (FIRST, {"type": "failure", "kind": "infeasible", "reason": "\ud800"}, "reason holds .* not valid Unicode"),
        (COMMIT, {"dispatch": {"\ud800": {}}}, "dispatch holds .* not valid Unicode"),
        (INTRODUCTION, {"type": "invitation", "to": [], "session": float("nan")}, None),
    ],
)
def test_the_leader_passes_over_what_it_could_not_solve_or_store(profit, recwarn, at, fields, fault):
    assert leader_hears(changed(Reply, at, **fields)).summary["leader_profit"] == profit
    assert bool(recwarn) == bool(fault)
    assert all(re.search(fault, str(warning.message)) for warning in recwarn)


def test_half_a_reserve_need_is_refused():
    with pytest.raises(stackgrid.InputError, match="both up and down"):
        leader_hears(changed(Reply, INTRODUCTION, reserve_need={"up": [1, 1]}))


def test_schedules_that_do_not_fit_the_leaders_copy_leave_the_follower_unseen():
    with pytest.warns(stackgrid.StackgridWarning) as caught:
        summary = leader_hears(changed(Reply, COMMIT, dispatch={"demand": {}})).summary
    assert "farm sent no schedule for demand.injection" in str(caught[0].message)
    assert (summary["unseen"], summary["verification"]["verdict"]) == (["farm"], "not_checked")


def test_nothing_is_read_into_the_devices_of_an_unseen_follower(broker, agents):
    """Its own `store` is a load, and the leader's outdated copy a battery."""
    own = stackgrid.load_case(CASE, {"followers.farm.devices.store": {"type": "load", "power": 1}})
    agents(broker, own)
    with pytest.warns(stackgrid.StackgridWarning, match="farm"):
        assert stackgrid.run(CASE, broker=broker).summary["unseen"] == ["farm"]


@pytest.mark.parametrize(
    ("at", "fields", "fault"),
    [
        (INTRODUCTION, {"seed": -1}, "seed is negative"),
        (FIRST, {"prices": [1e30, 0]}, "prices holds a number beyond"),
        (COMMIT, {"request": [1e30, 0]}, "request holds a number beyond"),
    ],
)
def test_an_agent_passes_over_what_it_could_not_answer(at, fields, fault):
    with pytest.warns(stackgrid.StackgridWarning, match=fault):
        replies = agent_hears(changed(Question, at, **fields))
    assert [dumps(reply) for reply in replies] == [dumps(loads(sample)) for sample in samples(Reply)]


@pytest.mark.parametrize(
    ("case", "follower", "released"),
    [
        ("dso-hydrogen", "MG1", "b89c4250"),
        ("dc-microgrid", "home1", "b59900be"),
        ("disco-microgrids", "MG1", "b54ae52e"),
    ],
)
def test_an_agent_of_the_first_release_is_still_recognised_by_its_hash(case, follower, released):
    """Or its games could no longer be verified. A new key of a follower or a device must default to None."""
    assert fingerprint(stackgrid.load_case(case), follower).startswith(released)
