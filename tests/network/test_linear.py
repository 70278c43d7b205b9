from math import cos, hypot, pi, sqrt

import numpy as np
import pyomo.environ as pyo
import pytest

from stackgrid.network.flow import power_flow
from stackgrid.network.linear import SIDES, add_flows
from stackgrid.network.topology import parts
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import Solver
from tests.network.grids import line, network, random_network


def largest_load(grid, reactive=lambda load: 0.0, watts=1e3, source="1", **options):
    """The most that bus 3 can draw from `source`, in kW."""
    model = pyo.ConcreteModel()
    load = model.drawn = pyo.Var()
    model.objective = pyo.Objective(expr=-load)
    injections = {source: load, "3": -load}
    add_flows(
        *(model, grid, [0]),
        *(lambda bus, _: injections.get(bus, 0), lambda bus, _: -reactive(load) if bus == "3" else 0.0, watts),
        **options,
    )
    return -Solver(Compiled(model).program).solve().objective * watts / 1e3


@pytest.mark.parametrize("watts", [1e3, 1e6])
def test_a_mesh_divides_the_flow_by_resistance(watts):
    ring = network(lines={"a": line(1, 2), "b": line(2, 3), "c": line(1, 3, max_current=50)})
    assert largest_load(ring, watts=watts) == pytest.approx(20 * 3 / 2)


def test_an_open_line_carries_nothing():
    lines = {"a": line(1, 2, max_current=50), "b": line(2, 3), "c": line(1, 3, closed=False)}
    assert largest_load(network(lines=lines)) == pytest.approx(20)


def test_the_voltage_band_is_twice_as_wide_in_an_island():
    chain = network(min_voltage=0.95, max_voltage=1.05)
    assert largest_load(chain) == pytest.approx(400 * 20 / 0.2 / 1e3)
    assert largest_load(chain, connected=False) == pytest.approx(400 * 40 / 0.2 / 1e3)


def test_reactive_power_takes_its_share_of_the_voltage_drop():
    feeder = network("ac", lines={"a": line(1, 2, reactance=0.2), "b": line(3, 2, reactance=0.2)}, slack_voltage=1.02)
    room = (1.02**2 - 0.9**2) / 2 * 400**2 / 1e3
    assert largest_load(feeder, lambda load: load / 2) == pytest.approx(room / (0.2 + 0.4 / 2))


def test_an_ac_rating_limits_apparent_power():
    feeder = network("ac", lines={"a": line(1, 2, max_current=50), "b": line(2, 3)})
    rating = sqrt(3) * 20
    assert hypot(largest_load(feeder, lambda _: 20.0), 20) == pytest.approx(rating)
    for ratio in (0.0, 0.2, 1.0, -3.0):
        carried = largest_load(feeder, lambda load, ratio=ratio: ratio * load) * hypot(1, ratio)
        assert cos(pi / SIDES) - 1e-9 <= carried / rating <= 1 + 1e-9


def test_an_islands_sources_share_the_reactive_power():
    feeder = network("ac", lines={"a": line(1, 2), "b": line(2, 3, max_current=50)})
    load = largest_load(feeder, lambda _: 40.0, source="2", connected=False, sources=["2", "3"])
    assert hypot(load, 20) == pytest.approx(sqrt(3) * 20)


@pytest.mark.parametrize("kind", ["dc", "ac"])
@pytest.mark.parametrize("seed", range(3))
def test_light_flows_agree_with_the_true_ones(kind, seed):
    grid, rng = random_network(kind, seed)
    part, (active, reactive) = parts(grid)[0], rng.uniform(-0.1, 0.1, (2, 9))
    active[0] = -active[1:].sum()
    model = pyo.ConcreteModel()
    p, q = (dict(zip(part.buses, values.tolist(), strict=True)) for values in (active, reactive))
    add_flows(model, grid, [0], lambda bus, _: p[bus], lambda bus, _: q[bus], 1e3)
    compiled = Compiled(model)
    compiled.load(Solver(compiled.program).solve().values)
    true = power_flow(grid, part, grid.slack).solve(1e3 * active, 1e3 * reactive, 1.0)
    assert np.array([pyo.value(model.flow[name, 0]) for name in part.lines]) == pytest.approx(
        true.power / 1e3, abs=2e-4
    )
