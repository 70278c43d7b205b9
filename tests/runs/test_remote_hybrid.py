import numpy as np
import pytest

import stackgrid

COSTS = {"a": 1252.5621, "b": 1999.3935, "c": 1256.0653, "d": 1252.5621, "e": 1265.2310, "f": 2382.3791, "g": 2348.0619}
# B's is exact: the day's net demand of 15,341.38 kWh, less 24 hours of one generator's 250 kW.
CUTS = {"a": 3637.87, "b": 9341.38, "c": 3701.87, "d": 3637.87, "e": 3637.87, "f": 6450.08, "g": 6374.81}
SWEEPS = {
    "leader.devices.converter.max_power": {450: 1256.2783, 400: 1295.5825, 300: 1587.6726, 220: 1875.0808, 217.6: None},
    "leader.devices.station.curtail_share": {
        0.8: 1252.7520,
        0.7: 1255.1418,
        0.6: 1259.7533,
        0.4: 1271.0736,
        0.35: None,
    },
}


@pytest.mark.parametrize("letter", COSTS)
def test_each_case_gives_the_reference_cost_and_cuts(letter):
    result = stackgrid.run(f"remote-hybrid-{letter}")
    assert result.summary["status"] == "optimal"
    assert result.summary["total_cost"] == pytest.approx(COSTS[letter], abs=1e-4)
    assert result.dispatch.xs("cut", axis=1, level="variable").sum().sum() == pytest.approx(CUTS[letter], abs=0.01)


@pytest.mark.parametrize("key", SWEEPS)
def test_a_sweep_gives_the_reference_costs_and_an_infeasible_row(key):
    points = SWEEPS[key]
    runs = stackgrid.sweep("remote-hybrid-a", {key: list(points)}).summary["runs"]
    assert [run["total_cost"] for run in runs] == pytest.approx(list(points.values()), abs=1e-4)
    assert [run["status"] for run in runs] == ["optimal"] * 4 + ["infeasible"]


@pytest.mark.parametrize(("scale", "cost"), [(0.9, 1412.9980), (1.1, 1101.6390)])
def test_scaled_renewables_give_the_reference_cost(scale, cost):
    keys = {f"leader.devices.{name}.power.scale": scale for name in ("wind", "plant")}
    assert stackgrid.run("remote-hybrid-a", set=keys).summary["total_cost"] == pytest.approx(cost, abs=1e-4)


def test_power_always_flows_to_the_dc_bus_and_cars_are_cut_only_at_night():
    dispatch = stackgrid.run("remote-hybrid-a").outcome.dispatch
    assert (dispatch["converter"]["to_injection"] > 0).all()
    assert dispatch["station"]["cut"].any()
    assert not np.any(dispatch["station"]["cut"][6:20] > 1e-9)
