"""A converter with the loop, the exact solver, the islanding reserve and the replay, on cases solved on paper."""

import pytest

import stackgrid

approx = pytest.approx
CASE = {
    "horizon": {"steps": 2},
    "leader": {
        "tariff": {"scope": "bus", "min": 0, "max": 20},
        "devices": {
            "grid": {"type": "grid", "price": 1},
            "link": {"type": "converter", "bus": "ac", "to_bus": "dc", "max_power": 10, "efficiency": 0.8},
            "unit": {"type": "generator", "bus": "dc", "max_power": 30, "cost": 9},
        },
    },
    "followers": {
        "house": {"devices": {"demand": {"type": "load", "power": 4, "curtail_cost": 30}}},
        "plant": {"bus": "dc", "devices": {"demand": {"type": "load", "power": 12, "curtail_cost": 6}}},
    },
}
WIRES = {
    "type": "dc",
    "voltage": 400,
    "slack": "yard",
    "lines": {"cable": {"from": "yard", "to": "ac", "resistance": 0.001}},
}
BOTH_ENDS = {"network.lines.thin": {"from": "ac", "to": "dc", "resistance": 0.001, "max_current": 5}}  # 2 kW


@pytest.mark.parametrize("method", ["iterative", "exact"])
@pytest.mark.parametrize(
    ("keys", "profit"),
    [({}, 4 * 19 + 8 * 6 - 10), ({"network": WIRES}, 4 * 19 + 8 * 6 - 10), ({"network": WIRES} | BOTH_ENDS, 124)],
    ids=["no network", "one end on a network", "both ends"],
)
def test_the_leader_sells_at_the_far_bus_only_what_reaches_it(method, keys, profit):
    result = stackgrid.run(CASE, method=method, set=keys)
    assert result.summary["leader_profit"] == approx(2 * profit)
    assert result.prices.iloc[0].tolist() == approx([20, 6])
    assert result.verification.verdict == "optimal"


@pytest.mark.parametrize(("rating", "served"), [(5, 4), (4, 3.2)])
def test_the_islanding_reserve_must_fit_through_the_converter(rating, served):
    keys = {"leader.islanding_reserve": True, "leader.devices.link.max_power": rating}
    assert stackgrid.run(CASE, method="central", set=keys).exchange["house"].tolist() == approx([served] * 2)


FIRM = {"followers.*.devices.demand.curtail_cost": None}


@pytest.mark.parametrize("keys", [{}, {"network": WIRES}], ids=["no network", "network"])
@pytest.mark.parametrize(
    ("rating", "event", "unserved"),
    [
        (10, [], 0),
        (4, [], 4 - 3.2),
        (10, ["--trip", "link"], 4),
        (10, ["--trip", "unit", "--keep-grid"], 12 - 8),
        (10, ["--trip", "unit"], 16),
    ],
)
def test_the_replay_serves_across_the_converter(cli, tmp_path, keys, rating, event, unserved):
    case = stackgrid.load_case(CASE, FIRM | keys | {"leader.devices.link.max_power": rating})
    folder = stackgrid.run(case, method="central").save(tmp_path / "run")
    (replayed,) = cli("island", folder, "--at", 0, "--hours", 1, *event, "--json").json["events"]
    assert replayed["unserved_energy"] == approx(unserved, abs=2e-3)  # the cable loses a few watts


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"followers.plant.bus": "DC"}, "followers.plant.bus: no converter reaches bus DC"),
        ({"leader.devices.link.to_bus": "ac"}, "link starts and ends at bus ac"),
        ({"leader.devices.link.to_bus": "d"}, "link.to_bus: nothing stands at bus d. Did you mean 'dc'"),
        ({"network": WIRES, "leader.devices.link.bus": "shed"}, "link joins shed and dc, but nothing leads there"),
        ({"followers.house.devices.link": CASE["leader"]["devices"]["link"]}, "Give the converter to the leader"),
    ],
)
def test_a_converter_that_leads_nowhere_is_named(keys, message):
    with pytest.raises(stackgrid.InputError, match=message):
        stackgrid.load_case(CASE, keys)
