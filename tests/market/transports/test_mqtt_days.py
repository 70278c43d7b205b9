"""A run of days with agents at a real broker."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
import tomli_w
from pytest import approx

import stackgrid
from stackgrid.agents.messages import Farewell
from stackgrid.market.transports.broker import Incoming
from stackgrid.market.transports.mqtt import RemoteFollower
from stackgrid.runs.day_ahead import FollowerDays
from stackgrid.runs.loading import origin_of
from tests.runs.days import game, with_devices

BATTERY = {"type": "battery", "max_energy": 20, "initial_energy": 20, "max_charge": 1, "max_discharge": 0.3}
CASE = with_devices(game(), home={"battery": BATTERY})
CASE["leader"]["reply_timeout"] = 30
CASE["leader"]["tariff"]["fee"] = {"max": 1}
BLIND = {"followers.home.devices": {}}


@contextmanager
def agent(broker, case=CASE, private=False, kind=RemoteFollower):
    days = FollowerDays(origin_of(case, {"leader": {}}), "home")
    follower = kind(stackgrid.load_case(case, {"leader": {}}), "home", broker, private, days)
    with ThreadPoolExecutor(1) as thread:
        ended = thread.submit(follower.play)
        try:
            yield days
        finally:  # so that a failed test leaves none waiting
            follower._session = "over"
            follower._inbox.put(Incoming("", {"session": "over"}, Farewell(0, ())))
            with suppress(stackgrid.InputError):  # which the leader has been told
                ended.result()


def figures(run):
    return [figure for day in run.summary["days"] for figure in (day["leader_profit"], day["total_cost"])]


def test_the_days_are_those_of_one_process_through_an_outage(broker):
    flags = {"days": 3, "look_ahead": 6, "outages": "1T18:00/12", "start": "2024-05-01"}
    with agent(broker):
        there = stackgrid.simulate(CASE, broker=broker, **flags)
    here = stackgrid.simulate(CASE, **flags)
    assert figures(there) == approx(figures(here))
    assert there.storage.to_numpy() == approx(here.storage.to_numpy())


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
def test_a_private_agent_carries_its_own_state_and_cannot_resume(broker, tmp_path):
    with agent(broker, private=True) as days:
        there = stackgrid.simulate(CASE, days=3, set=BLIND, broker=broker, out=tmp_path / "run")
    here = stackgrid.simulate(CASE, days=3)
    assert figures(there) == approx(figures(here))
    assert figures(here)[1] != approx(figures(here)[5])  # the battery runs out
    assert sum(day.cost for day in days.committed.values()) == approx(here.summary["followers"]["home"]["cost"])
    with agent(broker, private=True), pytest.raises(stackgrid.InputError, match="did not play the day before day 4"):
        stackgrid.simulate(CASE, days=4, set=BLIND, broker=broker, out=tmp_path / "run")
    assert len(stackgrid.open_run(tmp_path / "run").summary["days"]) == 3


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
def test_an_agent_plays_on_after_a_day_on_which_it_has_no_answer(broker):
    case = with_devices(CASE, home={"demand": {"type": "load", "power": [2] * 4 + [9] * 4 + [2] * 4}})
    case["horizon"]["steps"], case["followers"]["home"]["max_import"] = 12, 5
    case["leader"]["devices"]["market"]["price"] = 0.1
    with agent(broker, case):
        there = stackgrid.simulate(case, broker=broker)
    assert [day["status"] == "infeasible" for day in there.summary["days"]] == [False, True, False]
    assert figures(there) == approx(figures(stackgrid.simulate(case)))


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
def test_one_tariff_for_all_scenarios_on_each_day(broker):
    series = {"load": {"keys": {"followers.home.devices.demand.power": 1}, "history": [[2, 3, 4, 3], [1, 4, 5, 2]]}}
    case, flags = CASE | {"uncertainty": {"plan": "stochastic", "series": series}}, {"days": 2, "look_ahead": 6}
    with agent(broker, case) as days:
        there = stackgrid.simulate(case, broker=broker, leader_strategy="flat", **flags)
    assert figures(there) == approx(figures(stackgrid.simulate(case, leader_strategy="flat", **flags)))
    assert "unseen" not in there.summary["days"][1]
    assert sum(day.cost for day in days.committed.values()) == approx(there.summary["followers"]["home"]["cost"])


def test_an_agent_that_knows_no_days_is_refused_by_name(broker):
    class Earlier(RemoteFollower):
        def _next(self):
            incoming = super()._next()
            incoming.envelope.pop("game", None)
            return incoming

    with agent(broker, kind=Earlier), pytest.raises(stackgrid.InputError, match="home does not understand runs of"):
        stackgrid.simulate(CASE, days=2, broker=broker)


def test_the_commands(broker, cli, tmp_path):
    (tmp_path / "street.toml").write_text(tomli_w.dumps({"format": 1} | CASE))
    line = [sys.executable, "-m", "stackgrid", "agent", "street.toml", "--follower", "home", "--broker", broker]
    with subprocess.Popen([*line, "--json"], stdout=subprocess.PIPE) as process:
        led = cli("simulate", "street.toml", "--days", 2, "--look-ahead", 6, "--broker", broker, "--json")
        own = json.loads(process.communicate(timeout=30)[0])
    assert (led.status, process.returncode) == (0, 0)
    assert [day["cost"] for day in own["days"]] == approx([d["followers"]["home"]["cost"] for d in led.json["days"]])
