import pytest

from stackgrid.network.topology import Part, parts
from stackgrid.scenarios.network import Network
from tests.network.grids import line, network

RING = {"a": line(1, 2), "b": line(2, 3), "c": line(3, 1)}


def test_a_network_survives_being_written_out():
    first = network("ac", lines={**RING, "c": line(3, 1, closed=False, max_current=80)})
    assert Network(**first.model_dump(by_alias=True, exclude_none=True)) == first


def test_buses_are_in_numerical_order():
    assert network(lines={"a": line(10, 1), "b": line(2, 1), "c": line("farm", 2)}).buses == ["1", "2", "10", "farm"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lines": {"a": line(1, 2), "b": line(3, 4)}}, "from the slack bus 1 to buses 3 and 4"),
        ({"lines": {"a": line(1, 2), "b": line(2, 3, closed=False)}}, "to bus 3"),
        ({"slack": 7}, "no line touches the slack bus 7"),
        ({"lines": {"a": line(1, 2, 0)}}, "from bus 1 to bus 2 has a resistance of 0"),
        ({"lines": {"a": line(1, 1)}}, "starts and ends at bus 1"),
        ({"lines": {}}, "no lines"),
        ({"kind": "ac", "lines": RING}, "lines a, b and c form a loop"),
        ({"kind": "ac", "lines": {"a": line(1, 2), "b": line(2, 1)}}, "lines a and b form a loop"),
        ({"lines": {"a": line(1, 2, reactance=0.1)}}, "Remove it from a"),
        ({"kind": "ac", "lines": {"a": line(1, 2, -0.1)}}, "has a resistance of -0.1"),
        ({"lines": {"a": line(1, 2, ratio=1.0)}}, "a DC line has no ratio"),
        ({"kind": "ac", "lines": {"a": line(1, 2, ratio=1, voltage=230), "b": line(2, 3)}}, "meet at bus 2"),
        ({"slack_voltage": "1 pu"}, "must be a number, or a list"),
        ({"slack": []}, "once for each feeder"),
        ({"slack_voltage": [1, 1]}, "one for each slack bus"),
        ({"margins": {"max_current": {"z": [0.1]}}}, "names z, which the network lacks"),
        ({"min_voltage": 360}, "Give the limits per unit"),
        ({"loads": False}, "there is no file"),
    ],
)
def test_a_faulty_network_is_named(keys, message):
    with pytest.raises(ValueError, match=message):
        network(**keys)


def test_a_missing_slack_is_named():
    with pytest.raises(ValueError, match="has no slack bus"):
        Network(type="dc", voltage=400, lines=RING)


def test_a_ring_splits_only_at_the_second_cut():
    ring = network(lines=RING, slack=3)
    assert [part.buses for part in parts(ring, ["b"])] == [("3", "1", "2")]
    assert parts(ring, ["b", "c"]) == [Part(("3",), ()), Part(("1", "2"), ("a",))]
