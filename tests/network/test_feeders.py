"""MATPOWER feeders with switches, isolated buses, transformers and several slacks, from the file to the replay."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import fsolve

import stackgrid
from stackgrid.errors import InputError, StackgridWarning
from stackgrid.market.benchmarks import build_central
from stackgrid.network.flow import power_flow
from stackgrid.network.topology import parts
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import Solver
from stackgrid.simulation.flows import flows_of
from tests.network.grids import line, network
from tests.simulation.systems import first, generator, load, plan, solved

FEEDERS = Path(__file__).parent / "feeders"
pytestmark = pytest.mark.filterwarnings("ignore:.*is isolated", "ignore:.*true power flow")


@pytest.mark.parametrize("known", json.loads((FEEDERS / "feeders.json").read_text()), ids=lambda known: known["file"])
def test_a_feeder_is_checked_run_reopened_and_replayed(known, tmp_path):
    case = (FEEDERS / known["file"]).with_suffix(".toml")
    assert stackgrid.check(case)["buses"] == known["buses"]
    result = stackgrid.run(case, out=tmp_path / "run")
    assert result.summary["total_cost"] == approx(0.1 * known["load_kw"])
    stored = stackgrid.open_run(tmp_path / "run")
    assert stored.case.network == result.case.network
    assert stored.tables["buses"].xs("voltage", axis=1, level=1).min(axis=None) == approx(
        known["min_voltage"], abs=1e-6
    )
    assert len(stored.plot("network").data[-1].x) == known["buses"]
    assert first(stackgrid.island(stored))["unserved_energy"] == approx(known["load_kw"])
    spare = solved(case, **{"leader.devices.spare": generator()})
    event = first(stackgrid.island(spare, keep_grid=True, trip="spare"))
    assert (event["unserved_energy"], event["min_voltage"]) == approx((0, known["min_voltage"]), abs=1e-6)


def random_feeders(path, seed, count=12):
    """A case of one to three feeders, on three voltage levels, and their flow by MATPOWER's bus admittance matrix."""
    rng = np.random.default_rng(seed)
    slacks, kv = 1 + seed % 3, rng.choice([110, 20, 0.4], count)
    demand = rng.uniform(0.05, 0.3, count) + 1j * rng.uniform(0, 0.1, count)
    held, admittance, branches, currents = rng.uniform(0.98, 1.04, slacks), np.zeros((count, count), complex), [], {}
    for bus in range(slacks, count):
        a, b = rng.permutation([bus, bus - slacks if bus < 2 * slacks else rng.integers(bus)])
        z = rng.choice([0, 1, 1]) * rng.uniform(0.02, 0.1) + 1j * rng.uniform(0.02, 0.1)
        ratio, shift = rng.choice([0, rng.uniform(0.95, 1.05)]), rng.choice([0, 5])
        tap = (ratio or 1) * np.exp(1j * np.radians(shift))
        admittance[np.ix_([a, b], [a, b])] += np.array([[1 / abs(tap) ** 2, -1 / tap.conjugate()], [-1 / tap, 1]]) / z
        branches.append([a + 1, b + 1, z.real, z.imag, 0, 8, 0, 0, ratio, shift, 1])
        currents[f"{a + 1}-{b + 1}"] = a, b, tap, z
    buses = [
        [b + 1, 3 if b < slacks else 1, s.real, s.imag, 0, 0, 1, 1, 0, kv[b], 1, 1.3, 0.7] for b, s in enumerate(demand)
    ]
    units = [[b + 1, 0, 0, 9, -9, held[b], 10, 1] for b in reversed(range(slacks))]
    text = "mpc.baseMVA = 10;\n"
    for name, rows in (("bus", buses), ("gen", units), ("branch", branches)):
        text += f"mpc.{name} = [{';'.join(' '.join(map(str, row)) for row in rows)}];\n"
    path.write_text(text)

    def voltages(x):
        return np.concatenate([held, x.view(complex)])

    def mismatch(x):
        return (admittance @ voltages(x) + np.conj(demand / 10 / voltages(x)))[slacks:].view(float)

    v = voltages(fsolve(mismatch, np.ones(count - slacks, complex).view(float), xtol=1e-11))
    loading = {name: abs((v[a] / tap - v[b]) / z) * 10 / 8 for name, (a, b, tap, z) in currents.items()}
    grids = {f"grid{b}": {"type": "grid", "bus": b + 1, "price": 0.1} for b in range(slacks)}
    case = {"horizon": {"steps": 1, "step_hours": 1}, "network": {"file": str(path)}, "leader": {"devices": grids}}
    return case, abs(v), loading


@pytest.mark.parametrize("seed", range(9))
def test_random_feeders_agree_with_the_admittance_matrix(seed, tmp_path):
    case, voltage, loading = random_feeders(tmp_path / "random.m", seed)
    result = solved(case)
    flows = flows_of(result.case, result.outcome)
    assert flows.voltage[:, 0] == approx(voltage, abs=1e-9)
    assert dict(zip(flows.lines, flows.loading[:, 0], strict=True)) == approx(loading, abs=1e-8)

    planned = 0.7 - flows.planned_excess()["min_voltage"].max()
    assert planned == approx(voltage.min(), abs=2e-3)
    if planned < 0.975:  # below every slack, so that the plan's own limit can bind just there
        for beyond, status in ((-1e-5, "optimal"), (1e-5, "infeasible")):
            limited = stackgrid.load_case(case, {"network.min_voltage": planned + beyond})
            assert Solver(Compiled(build_central(limited)).program).solve().status == status


@pytest.mark.parametrize("reactance", [0, 1e-12, 1e-5])
def test_a_switch_changes_no_voltage_and_carries_the_load(reactance):
    wires = {"a": line(1, 2, 0.2), "switch": line(2, 3, 0, reactance=reactance / 100), "b": line(3, 4, 0.2)}
    switched, plain = network("ac", lines=wires), network("ac", lines={"a": line(1, 2, 0.2), "b": line(2, 3, 0.2)})
    flow = power_flow(switched, parts(switched)[0], "1").solve(np.array([0, 0, 0, -3e4]), np.zeros(4), 1.0)
    known = power_flow(plain, parts(plain)[0], "1").solve(np.array([0, 0, -3e4]), np.zeros(3), 1.0)
    assert flow.voltage == approx(known.voltage[[0, 1, 1, 2]], abs=1e-10)
    assert flow.current == approx([known.current[0]] * 3, rel=1e-8)


@pytest.mark.parametrize("resistance", [0, 1e-12])
def test_a_switch_keeps_its_rating(resistance):
    lines = {"a": line(1, 2, resistance), "b": line(2, 3, resistance, max_current=50)}
    wires = {"type": "ac", "voltage": 400, "slack": 1, "lines": lines}
    result = plan({"town": load(50, bus=3), "diesel": generator(bus=3)}, network=wires, steps=1)
    assert result.outcome.dispatch["grid"]["injection"] == approx([20 * 3**0.5])


@pytest.mark.parametrize("ends", [(1, 2, 0.97), (2, 1, 1.03), (1, 2, 1.03)])
def test_an_island_behind_a_tap_uses_its_whole_band_of_voltage(ends):
    lines = {"tap": line(*ends[:2], 0.01, ratio=ends[2]), "b": line(2, 3, 0.5)}
    wires = {"type": "ac", "voltage": 400, "slack": 1, "lines": lines, "min_voltage": 0.95, "max_voltage": 1.05}
    devices = {
        "town": load(60, bus=3, curtail_cost=9),
        "diesel": generator(100),
        "solar": generator(100, bus=3, cost=1),
    }
    event = first(stackgrid.island(plan(devices, network=wires, steps=1), trip="solar"))
    assert (event["min_voltage"], event["max_voltage"]) == approx((0.95, 1.05), abs=1e-5)


def test_each_feeder_has_its_own_slack_and_its_own_reserve():
    lines = {"a": line(1, 2), "b": line(4, 3), "tie": line(2, 4, closed=False)}
    wires = {"type": "dc", "voltage": 400, "slack": [3, 1], "slack_voltage": [1.05, 1], "lines": lines}
    devices = {"east": load(bus=4), "west": load(bus=2), "other": {"type": "grid", "bus": 1, "price": 0.2}}
    devices["diesel"] = generator(bus=4)
    result = plan(devices, network=wires, steps=2)
    assert result.summary["total_cost"] == approx(2 * (1 + 2))
    assert [result.tables["buses"][bus, "voltage"].iloc[0] for bus in "31"] == approx([1.05, 1])
    assert first(stackgrid.island(result, at=0))["unserved_by_bus"] == approx({"2": 10})
    assert first(stackgrid.island(result, at=0, keep_grid=True, trip="other"))["unserved_by_bus"] == approx({"2": 10})
    with pytest.raises(AssertionError, match=r"bus [12] would fall short"):
        plan(devices, network=wires, steps=2, islanding_reserve=True)
    assert plan(devices | {"spare": generator(bus=1)}, network=wires, steps=2, islanding_reserve=True)


def test_a_tie_between_two_slacks_is_named():
    with pytest.raises(InputError, match="1 and 2 are joined by 1-4, 4-5, 5-8, 7-8, 6-7 and 2-6"):
        stackgrid.check(FEEDERS / "three_slacks.toml", set={"network.lines.5-8.closed": True})


def test_a_line_that_the_file_lacks_is_named():
    with pytest.raises(InputError, match=r"has no branch 8-5.*5-8"):
        stackgrid.check(FEEDERS / "three_slacks.toml", set={"network.lines.8-5.closed": True})


def test_a_spare_transformer_can_be_closed():
    swapped = {"network.lines.4-6.closed": True, "network.lines.5-6.closed": False}
    buses = solved(FEEDERS / "open_transformer.toml", **swapped).tables["buses"]
    assert buses["6", "voltage"].iloc[0] == approx(buses["4", "voltage"].iloc[0] / 0.9625, abs=5e-3)


@pytest.mark.filterwarnings("default")
def test_the_load_of_an_isolated_bus_is_not_dropped_in_silence():
    with pytest.warns(StackgridWarning, match="load at bus 6 is left out"):
        stackgrid.check(FEEDERS / "isolated_bus.toml")
