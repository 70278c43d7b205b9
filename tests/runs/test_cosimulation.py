"""The adapter for mosaik, against mosaik itself, and what both adapters share."""

import asyncio
import queue
import runpy
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stackgrid
from stackgrid import InputError, StackgridWarning
from stackgrid.runs.cosimulation import CoSimulation
from tests.report.village import village

EXAMPLES = Path(__file__).parents[2] / "examples"
FORECAST = [4, 6, 12, 8] * 2
KINDS = {"utility": "Leader", "farm": "Follower", "homes": "Follower"}
TWO_DAYS = {"days": 2, "method": "exact"}

pytestmark = pytest.mark.usefixtures("collects_sockets")


def assert_same_run(result, expected):
    for table in ("steps", "storage", "bills", "dispatch"):
        pd.testing.assert_frame_equal(getattr(result, table), getattr(expected, table), atol=1e-9)
    assert result.summary["leader_profit"] == pytest.approx(expected.summary["leader_profit"], abs=1e-9)


@contextmanager
def world_of(feeds=(), reads=(), resolution=3600, **options):
    """A world in which each of `feeds`, an agent, an input and its values, comes from a simulator of its own."""
    mosaik, api = pytest.importorskip("mosaik"), pytest.importorskip("mosaik_api_v3")
    seen = {}

    class Peer(api.Simulator):
        def __init__(self):
            super().__init__({"models": {"Unit": {"public": True, "params": [], "attrs": ["out"], "any_inputs": True}}})

        def init(self, sid, time_resolution, values=None):
            self.values, self.ticks = values, round(3600 / time_resolution)
            return self.meta

        def create(self, num, model):
            return [{"eid": "unit", "type": model}]

        def step(self, time, inputs, max_advance):
            self.value = self.values and self.values[time // self.ticks]
            for attribute, sources in inputs.get("unit", {}).items():
                for source, value in sources.items():
                    seen.setdefault(f"{source.partition('.')[2]}.{attribute}", []).append(value)
            return time + self.ticks

        def get_data(self, outputs):
            return {"unit": {"out": self.value}}

    starters = {"Stackgrid": {"python": "stackgrid:MosaikSimulator"}, "Peer": mosaik.starters.PythonStarter(Peer)}
    with mosaik.World(starters, time_resolution=resolution, skip_greetings=True, configure_logging=False) as world:
        simulator = world.start("Stackgrid", case=village(), **TWO_DAYS | options)
        agents = {agent.eid: agent for agent in simulator.Microgrid().children}
        assert {name: agent.type for name, agent in agents.items()} == KINDS
        for agent, attribute, values in feeds:
            world.connect(world.start("Peer", values=values).Unit(), agents[agent], ("out", attribute))
        reader = world.start("Peer").Unit()
        for agent, attribute in reads:
            world.connect(agents[agent], reader, attribute)
        yield world, simulator, seen


def through_mosaik(folder, *feeds, reads=(), **options):
    with world_of(feeds, reads, out=str(folder), **options) as (world, simulator, seen):
        world.run(simulator.until(), print_progress=False)
        assert simulator.summary()["status"] == "complete"
    return stackgrid.open_run(folder), seen


@pytest.mark.parametrize("resolution", [1, 3600])
def test_the_forecast_as_the_measurement_gives_the_results_of_simulate(tmp_path, resolution):
    reads = [("farm", name) for name in ("price", "exchange", "engine.injection", "voltage")]
    reads += [("utility", name) for name in ("store.energy", "voltage.2", "profit")]
    result, seen = through_mosaik(tmp_path, ("farm", "demand.power", FORECAST), reads=reads, resolution=resolution)
    expected = stackgrid.simulate(village(), **TWO_DAYS)
    assert_same_run(result, expected)
    assert seen["farm.price"] == pytest.approx(expected.prices["farm"].tolist())
    assert seen["farm.exchange"] == pytest.approx(expected.exchange["farm"].tolist())
    assert seen["farm.engine.injection"] == pytest.approx(expected.dispatch["farm", "engine", "injection"].tolist())
    assert seen["utility.store.energy"] == pytest.approx(expected.storage["utility.store"].tolist())
    assert seen["utility.profit"][-1] == pytest.approx(expected.summary["leader_profit"])
    assert seen["farm.voltage"] == seen["utility.voltage.2"] and 0.9 < min(seen["farm.voltage"]) < 1


def test_powers_add_up_and_a_deviation_is_met_in_its_own_step(tmp_path):
    feeds = ("homes", "demand.power", [1, 2, 5, 3] * 2), ("homes", "demand.power", [0, 1.5, None, np.nan, 0, 0, 0, 0])
    result, seen = through_mosaik(tmp_path, *feeds, reads=[("homes", "exchange")])
    assert seen["homes.exchange"] == pytest.approx([1, 3.5, 5, 3, 1, 2, 5, 3])
    assert result.exchange["homes"].tolist() == pytest.approx(seen["homes.exchange"])


def test_the_grid_signal_makes_the_outage_of_simulate_across_midnight(tmp_path):
    signal = ("utility", "connected", [True, True, False, False, False, True, True, True])
    result, seen = through_mosaik(tmp_path, signal, reads=[("utility", "grid.injection")])
    assert_same_run(result, stackgrid.simulate(village(), outages="1T2:00/3", **TWO_DAYS))
    assert result.summary["unserved_energy"] > 0 and seen["utility.grid.injection"][2:5] == [0, 0, 0]


@pytest.mark.parametrize("named", [True, False])
def test_a_peer_that_fails_leaves_the_finished_days(tmp_path, monkeypatch, named):
    monkeypatch.chdir(tmp_path)
    with (
        pytest.warns(StackgridWarning, match="stopped at day 2 .* The finished days, 1 of 2, are in"),
        pytest.raises(IndexError),
        world_of([("farm", "demand.power", FORECAST[:6])], out="kept" if named else None) as (world, simulator, _),
    ):
        world.run(simulator.until(), print_progress=False)
    (report,) = tmp_path.glob("kept/report.html" if named else "results/*/report.html")
    summary = stackgrid.open_run(report.parent).summary
    assert (summary["status"], len(summary["days"])) == ("interrupted", 1)


def world_with_a_meter(fate, remote, **options):
    """Run two days with a meter that meets its `fate` at time 5: on a socket, or else in mosaik's own thread."""
    mosaik, api = pytest.importorskip("mosaik"), pytest.importorskip("mosaik_api_v3")

    class Meter(api.Simulator):
        def __init__(self):
            super().__init__(
                {"type": "time-based", "models": {"Unit": {"public": True, "params": [], "attrs": ["out"]}}}
            )

        def create(self, num, model):
            return [{"eid": "unit", "type": model}]

        def step(self, time, inputs, max_advance):
            self.value = fate() if time == 5 else FORECAST[time]
            return time + 1

        def get_data(self, outputs):
            return {"unit": {"out": self.value}}

    starter, listening = mosaik.starters.PythonStarter(Meter), queue.SimpleQueue()

    async def serve():
        accepted = asyncio.Queue()
        server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0)
        listening.put(server.sockets[0].getsockname()[1])
        ends = await accepted.get()
        server.close()
        with suppress(Exception):
            await api.run_simulator(api.connection.Channel(*ends), Meter(), api_compliant=True)
        ends[1].close()

    if remote:
        threading.Thread(target=asyncio.run, args=[serve()], daemon=True).start()
        starter = {"connect": f"127.0.0.1:{listening.get(timeout=20)}"}
    starters = {"Stackgrid": {"python": "stackgrid:MosaikSimulator"}, "Meter": starter}
    with mosaik.World(starters, time_resolution=3600, skip_greetings=True, configure_logging=False) as world:
        simulator = world.start("Stackgrid", case=village(), **TWO_DAYS | options)
        farm = next(agent for agent in simulator.Microgrid().children if agent.eid == "farm")
        world.connect(world.start("Meter").Unit(), farm, ("out", "demand.power"))
        world.run(simulator.until(), print_progress=False)


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
@pytest.mark.parametrize(
    ("fate", "remote", "message"),
    [
        ("hangs", True, "Stackgrid-0 has waited 1 s for Meter-0"),
        ("blocks", False, "Stackgrid-0 has waited 1 s for Meter-0"),
        ("fails", True, "the simulator Meter-0 failed: division by zero"),
    ],
)
def test_a_lost_peer_ends_the_run_by_name_and_the_finished_days_are_kept(tmp_path, fate, remote, message):
    released = threading.Event()

    def until_the_days_are_written():
        while not (tmp_path / "report.html").exists() and not released.wait(0.05):
            pass

    fates = {"hangs": lambda: released.wait() and 1, "blocks": until_the_days_are_written, "fails": lambda: 1 / 0}
    try:
        with pytest.raises(stackgrid.StackgridError, match=f"At day 2 0.:00, {message}.* 1 of 2, are in") as caught:
            world_with_a_meter(fates[fate], remote, timeout=None if fate == "fails" else 1, out=str(tmp_path))
    finally:
        released.set()
    for summary in (caught.value.partial.summary, stackgrid.open_run(tmp_path).summary):
        assert (summary["status"], len(summary["days"])) == ("interrupted", 1)


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"resolution": 2400}, "steps of 3600 s are no multiple of mosaik's time_resolution"),
        ({"timeout": 0}, "positive number of seconds, or None"),
        ({"outages": "1T2:00/1"}, "outages come from the input 'connected'"),
        ({"feeds": [("farm", "price", FORECAST)]}, "farm has no input 'price'"),
        ({"reads": [("homes", "engine.injection")]}, "homes has no output 'engine.injection'"),
        ({"feeds": [("utility", "connected", [0.5])]}, "At day 1 00:00, utility.connected is 0.5"),
        ({"feeds": [("utility", "connected", [1] * 9)] * 2}, "only powers add up"),
        ({"feeds": [("farm", "demand.power", ["4"] * 9)]}, "demand.power is '4'"),
        ({}, "The run ended with day 2, at mosaik's time 8"),
    ],
)
def test_slips_are_named(given, message):
    with pytest.raises(InputError, match=message), world_of(**given) as (world, _, _):
        world.run(9, print_progress=False)


def test_a_bus_that_an_outage_leaves_dead_has_no_voltage():
    case = village()
    del case["leader"]["devices"]["store"], case["followers"]["farm"]["devices"]["engine"]
    model, voltages = CoSimulation(case, method="fixed"), []
    for connected in (0, 1):
        model.advance({("utility", "connected"): connected})
        voltages.append(model.outputs["farm", "voltage"].read())
    assert voltages[0] == 0 and 0.9 < voltages[1] < 1


def test_measured_days_are_never_resumed(tmp_path):
    model = CoSimulation(village(), out=tmp_path, **TWO_DAYS)
    for _ in range(4):
        model.advance({("farm", "demand.power"): 5.0})
    with pytest.raises(InputError, match="holds another run"):
        stackgrid.simulate(village(), out=tmp_path, **TWO_DAYS)
    with pytest.raises(InputError, match="already holds a run"):
        CoSimulation(village(), out=tmp_path, **TWO_DAYS)


@pytest.mark.parametrize(
    ("case", "names"), [("heat", ["heat_price", "heat_exchange"]), ("buy-and-sell", ["sell_price"])]
)
def test_other_products_are_outputs(case, names):
    model = CoSimulation(case, method="fixed")
    model.advance({})
    values = {signal: output.read() for signal, output in model.outputs.items()}
    assert None not in values.values()
    assert {(next(iter(model.followers)), name) for name in names} <= values.keys()


def test_the_names_load_without_the_extras_which_a_call_then_names():
    script = """
import sys
sys.modules.update(mosaik=None, mosaik_api_v3=None, helics=None)
from stackgrid import *
import stackgrid
assert {"MosaikSimulator", "federate"} <= set(dir(stackgrid))
for call in MosaikSimulator, lambda: federate("dso-hydrogen", broker="none"):
    try:
        call()
    except InputError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "stackgrid[mosaik]" in printed and "stackgrid[helics]" in printed


def test_both_examples_print_the_same_day(capsys):
    pytest.importorskip("mosaik"), pytest.importorskip("helics")
    printed = []
    for name in ("mosaik", "helics"):
        runpy.run_path(str(EXAMPLES / f"{name}_meter.py"), run_name="__main__")
        printed.append([line for line in capsys.readouterr().out.splitlines() if "price" in line or "earns" in line])
    assert printed[0] == printed[1] and len(printed[0]) == 25
