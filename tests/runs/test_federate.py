"""The HELICS federate, against a real broker and other federates: in this process, or on loopback."""

import socket
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import tomli_w

import stackgrid
from stackgrid import StackgridError
from tests.report.village import village
from tests.runs.test_cosimulation import FORECAST, TWO_DAYS, assert_same_run

h = pytest.importorskip("helics")
from tests.runs import meter as meters  # noqa: E402


@contextmanager
def federation(*peers, core_type="inproc", others=0):
    """A broker's address, and the future result of each peer, which is given as the arguments of `meter`."""
    name = address = f"broker{uuid.uuid4().hex}"
    settings = f"--federates={1 + len(peers) + others} --loglevel=no_print"
    if core_type != "inproc":
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        address, settings = f"127.0.0.1:{port}", f"{settings} --local_interface=127.0.0.1 --port={port}"
    broker = h.helicsCreateBroker(core_type, name, settings)
    assert h.helicsBrokerIsConnected(broker)
    with ThreadPoolExecutor(4) as pool:
        try:
            yield address, [pool.submit(meters.meter, core_type, address, **peer) for peer in peers]
        finally:
            h.helicsBrokerDisconnect(broker)


def through_helics(*peers, **options):
    with federation(*peers) as (broker, futures):
        result = stackgrid.federate(village(), broker=broker, core_type="inproc", **TWO_DAYS | options)
        return result, futures[0].result(20)


def test_the_forecast_as_the_measurement_gives_the_results_of_simulate():
    reads = ["farm.price", "farm.exchange", "farm.engine.injection", "utility.store.energy", "farm.voltage"]
    result, seen = through_helics({"feeds": {"farm.demand.power": FORECAST}, "reads": reads})
    expected = stackgrid.simulate(village(), **TWO_DAYS)
    assert_same_run(result, expected)
    assert seen["farm.price"] == pytest.approx(expected.prices["farm"].tolist())
    assert seen["farm.exchange"] == pytest.approx(expected.exchange["farm"].tolist())
    assert seen["farm.engine.injection"] == pytest.approx(expected.dispatch["farm", "engine", "injection"].tolist())
    assert seen["utility.store.energy"] == pytest.approx(expected.storage["utility.store"].tolist())
    assert 0.9 < min(seen["farm.voltage"]) < 1


def test_a_deviation_is_converted_held_and_met_from_its_own_step():
    watts = [1500, None, 4000, float("nan"), None, 2500, 5000, 3000]
    peer = {"feeds": {"load in W": watts}, "reads": ["homes.exchange"]}
    _, seen = through_helics(peer, subscribe={"homes.demand.power": "meter/load"})
    assert seen["homes.exchange"] == pytest.approx([1.5, 1.5, 4, 3, 1, 2.5, 5, 3])


def test_powers_add_up():
    first = {"feeds": {"homes.demand.power": range(8)}, "reads": ["homes.exchange"]}
    _, seen = through_helics(first, {"feeds": {"homes.demand.power": [0.5] * 8}, "name": "second"})
    assert seen["homes.exchange"] == pytest.approx([step + 0.5 for step in range(8)])


def test_the_grid_signal_makes_the_outage_of_simulate_across_midnight():
    signal = [None, None, 0, None, None, 1, None, None]
    result, _ = through_helics({"feeds": {"utility.connected": signal}, "reads": ["farm.price"]})
    assert_same_run(result, stackgrid.simulate(village(), outages="1T2:00/3", **TWO_DAYS))
    assert result.summary["unserved_energy"] > 0


def test_a_slower_source_that_runs_ahead_and_leaves_is_not_lost():
    result, _ = through_helics({"feeds": {"homes.demand.power": [1, None, 2, None, 3, None, 4, None]}})
    assert result.exchange["homes"].tolist() == pytest.approx([1, 1, 2, 2, 3, 3, 4, 4])


@pytest.mark.parametrize(
    ("fate", "message"),
    [
        ("leaves", "The federate meter has left, and sent nothing for farm.demand.power at day 2 01:00"),
        ("runs ahead", "The federate meter has left, and sent nothing for farm.demand.power at day 2 01:00"),
        ("fails", "the federation failed.*out of paper"),
        ("hangs", "At day 2 01:00, stackgrid has waited 2 s for meter"),
    ],
)
def test_a_lost_peer_is_named_and_the_finished_days_are_kept(tmp_path, fate, message):
    released = threading.Event()
    ends = {
        "fails": lambda own: h.helicsFederateGlobalError(own, 1, "out of paper"),
        "hangs": lambda _: released.wait(),
    }
    reads = [] if fate == "runs ahead" else ["farm.price"]
    peer = {"feeds": {"farm.demand.power": FORECAST}, "reads": reads, "steps": 5, "then": ends.get(fate)}
    with federation(peer) as (broker, _):
        try:
            with pytest.raises(StackgridError, match=message) as caught:
                stackgrid.federate(village(), broker=broker, core_type="inproc", timeout=2, out=tmp_path, **TWO_DAYS)
        finally:
            released.set()
    for summary in (caught.value.partial.summary, stackgrid.open_run(tmp_path).summary):
        assert (summary["status"], len(summary["days"])) == ("interrupted", 1)
    assert (tmp_path / "report.html").exists()


@pytest.fixture
def case_file(tmp_path):
    (tmp_path / "village.toml").write_text(tomli_w.dumps(village()))
    return tmp_path / "village.toml"


def test_the_command_on_loopback(cli, case_file):
    with federation({"feeds": {"load": FORECAST}, "reads": ["farm.price"]}, core_type="tcp") as (broker, (peer,)):
        flags = "--core-type tcp --days 2 --method exact --subscribe farm.demand.power=meter/load --json"
        done = cli("federate", case_file, "--broker", broker, *flags.split())
        assert done.status == 0, done.err
        assert peer.result(20)["farm.price"] == [
            p for day in done.json["days"] for p in day["followers"]["farm"]["prices"]
        ]


def test_the_command_when_a_peers_process_dies(cli, case_file):
    with (
        federation(core_type="tcp", others=1) as (broker, _),
        subprocess.Popen([sys.executable, meters.__file__, "tcp", broker], stdout=subprocess.PIPE) as peer,
    ):
        peer.stdout.readline()  # it has joined, so the timeout need not cover its start
        flags = "--core-type tcp --days 2 --method exact --timeout 5 --out kept --json"
        done = cli("federate", case_file, "--broker", broker, *flags.split())
    assert (done.status, done.json["status"], len(done.json["days"])) == (1, "interrupted", 1)
    assert "Error: At day 2 0" in done.err and "meter" in done.err and "resume" not in done.err


@pytest.mark.parametrize(
    ("feeds", "options", "message"),
    [
        ({"farm.demand.powr": FORECAST}, {}, "no input 'farm.demand.powr'. Did you mean 'farm.demand.power'"),
        ({"load": FORECAST}, {"subscribe": {"farm.demand.power": "meter/lod"}}, "Did you mean 'meter/load'"),
        ({"farm.demand.power": [-1] * 8}, {}, "-1 cannot be measured at 00:00"),
        ({"farm.demand.power in V": FORECAST}, {}, "V is not convertible to kW"),
    ],
)
def test_a_slip_in_the_wiring_stops_the_peers_too(feeds, options, message):
    with federation({"feeds": feeds, "reads": ["farm.price"]}) as (broker, (peer,)):
        with pytest.raises(StackgridError, match=message):
            stackgrid.federate(village(), broker=broker, core_type="inproc", **TWO_DAYS, **options)
        assert "error" in peer.result(20)


def test_a_peer_that_never_joins():
    with federation(others=1) as (broker, _), pytest.raises(StackgridError, match=r"waited 0\.5 s .* to join"):
        stackgrid.federate(village(), broker=broker, core_type="inproc", timeout=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "cannot join the inproc broker at absent"),
        ({"broker": "absent --autobroker"}, "Give one word"),
        ({"core_type": "inprc"}, "Did you mean 'inproc'"),
        ({"timeout": 0}, "positive number of seconds"),
        ({"subscribe": {"farm.load": "x"}}, "no input 'farm.load'"),
    ],
)
def test_slips_before_joining(options, message):
    with pytest.raises(StackgridError, match=message):
        stackgrid.federate(village(), **{"broker": "absent", "core_type": "inproc", "timeout": 0.5} | options)
