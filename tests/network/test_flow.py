from math import sqrt

import numpy as np
import pytest

from stackgrid.network.flow import DivergenceError, power_flow
from stackgrid.network.topology import parts
from tests.network.grids import line, network, random_network


def solve(grid, active, reactive=None):
    active = np.array(active, dtype=float)
    reactive = 0 * active if reactive is None else np.array(reactive, dtype=float)
    return power_flow(grid, parts(grid)[0], grid.slack).solve(active, reactive, 1.0)


def test_two_dc_buses_match_the_quadratic():
    # v·(400 − v)/0.5 = 30,000 has the root v = 200 + √25,000.
    flow = solve(network(lines={"a": line(1, 2, 0.5)}), [0, -30e3])
    volts = 200 + sqrt(25_000)
    assert flow.voltage == pytest.approx([1, volts / 400], abs=1e-12)
    assert flow.current == pytest.approx([30e3 / volts])
    assert flow.losses == pytest.approx(0.5 * (30e3 / volts) ** 2)
    assert flow.power == pytest.approx([30e3 + flow.losses])


def test_two_ac_buses_match_the_biquadratic():
    r, x, p, q = 0.2, 0.1, 40e3, 20e3
    middle = 400**2 / 2 - r * p - x * q
    squared = middle + sqrt(middle**2 - (r**2 + x**2) * (p**2 + q**2))
    flow = solve(network("ac", lines={"a": line(1, 2, r, reactance=x)}), [0, -p], [0, -q])
    assert flow.voltage[1] == pytest.approx(sqrt(squared) / 400)
    assert flow.losses == pytest.approx(r * (p**2 + q**2) / squared)
    assert flow.current == pytest.approx([sqrt((p**2 + q**2) / squared / 3)])


@pytest.mark.parametrize("seed", range(20))
def test_random_dc_meshes_conserve_power(seed):
    grid, rng = random_network("dc", seed)
    part, injected = parts(grid)[0], rng.uniform(-20e3, 10e3, 9)
    flow = solve(grid, injected)
    volts, leaving = dict(zip(part.buses, 400 * flow.voltage, strict=True)), dict.fromkeys(part.buses, 0.0)
    for wire in grid.lines.values():
        for here, there in ((wire.from_bus, wire.to_bus), (wire.to_bus, wire.from_bus)):
            leaving[here] += volts[here] * (volts[here] - volts[there]) / wire.resistance
    assert [leaving[bus] for bus in part.buses[1:]] == pytest.approx(injected[1:], abs=1e-4)
    assert sum(leaving.values()) == pytest.approx(flow.losses)
    assert flow.losses > 0


@pytest.mark.parametrize("kind", ["dc", "ac"])
def test_a_load_beyond_the_nose_does_not_converge(kind):
    grid = network(kind, lines={"a": line(1, 2, 0.5)})  # it can deliver 400²/(4·0.5) = 80 kW
    assert solve(grid, [0, -79e3]).voltage[1] > 0.5
    with pytest.raises(DivergenceError, match="did not converge"):
        solve(grid, [0, -81e3])
