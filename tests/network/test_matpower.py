from math import acos, sin, sqrt, tan

import numpy as np
import pytest

from stackgrid.errors import InputError
from stackgrid.network.flow import power_flow
from stackgrid.network.matpower import expand_feeder
from stackgrid.network.topology import parts
from stackgrid.scenarios.network import Network

# A made-up feeder, in Ω and kW until its last lines. One per unit is 10²/5 = 20 Ω.
FEEDER = """function mpc = village
%VILLAGE  It's 100% synthetic; [really]
mpc.version = '2';
mpc.baseMVA = 5;
mpc.bus = [ % loads in kW
    1  3  0    0    0  0  1  1  0  10  1  1     1;
    2  1  400  300  0  0  1  1  0  10  1  1.06  0.94;
    7  1  250  0    0  0  1  1  0  10  1  1.06  0.94;
];
mpc.gen = [1, 0, 0, Inf, -Inf, 1.02, 100, 1, 10, 0];
mpc.branch = [
    1  2  0.5  0.25  0  2  0  0  0  0  1
    2  7  1.5  1     0  0  0  0  0  0  1
    7  1  2    2     0  0  0  0  0  0  0
];
mpc.bus_name = {'Mill; 5% up'; 'Farm'; 'School'};
%{
mpc.baseMVA = 1;
%}
[~, ~, ~, ~, NUMBER, KIND, P, ...
    Q] = idx_bus;
ohms = mpc.bus(1, 10)^2 / mpc.baseMVA;
mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) ./ ohms;
mpc.bus(:, [P, Q]) = 1e-3 * mpc.bus(:, [P, Q]);
"""


@pytest.fixture
def expand(tmp_path):
    def read(text=FEEDER, power="kW", encoding="utf-8", leader=None, **keys):
        (tmp_path / "village.m").write_bytes(text.encode(encoding))
        network = {"file": str(tmp_path / "village.m"), **keys}
        return expand_feeder({"units": {"power": power}, "network": network, "leader": leader or {}})

    return read


def test_a_feeder_is_restated_in_our_keys(expand):
    tables = expand()
    rating = pytest.approx(200 / sqrt(3))
    assert tables["network"] == {
        "type": "ac",
        "voltage": 10e3,
        "slack": "1",
        "slack_voltage": 1.02,
        "min_voltage": 0.94,
        "max_voltage": 1.06,
        "lines": {
            "1-2": {"from": "1", "to": "2", "resistance": 0.5, "reactance": 0.25, "max_current": rating},
            "2-7": {"from": "2", "to": "7", "resistance": 1.5, "reactance": 1},
            "7-1": {"from": "7", "to": "1", "resistance": 2, "reactance": 2, "closed": False},
        },
    }
    assert tables["leader"]["devices"] == {
        "load2": {"type": "load", "bus": "2", "power": 400, "power_factor": pytest.approx(0.8)},
        "load7": {"type": "load", "bus": "7", "power": 250, "power_factor": 1},
    }
    assert expand_feeder(tables) == tables


def test_the_case_overrides_the_file(expand):
    lines = {"2-7": {"closed": False}, "7-1": {"closed": True}}
    tables = expand(power="MW", min_voltage=0.9, lines=lines, leader={"devices": {"load7": {"power": 1}}})
    network = Network(**tables["network"])
    assert (network.min_voltage, set(parts(network)[0].lines)) == (0.9, {"1-2", "7-1"})
    assert [load["power"] for load in tables["leader"]["devices"].values()] == [0.4, 1]


@pytest.mark.parametrize(
    ("shape", "power"),
    [
        (0.5, 200),
        ([1, 0.25], [400, 100]),
        ("demand", {"column": "demand", "scale": 400}),
        ({"column": "demand", "scale": 2}, {"column": "demand", "scale": 800}),
    ],
)
def test_a_profile_shapes_the_loads(expand, shape, power):
    assert expand(loads=shape)["leader"]["devices"]["load2"]["power"] == power


def test_the_loads_can_be_left_out(expand):
    assert expand(FEEDER.replace("400  300", "400  -300"), loads=False)["leader"]["devices"] == {}


def test_loads_stated_in_kva_are_converted(expand):
    foot = "pf = 0.85;\nmpc.bus(:, Q) = mpc.bus(:, P) * sin(acos(pf));\nmpc.bus(:, P) = mpc.bus(:, P) * pf;\nend"
    load = expand(FEEDER + foot)["leader"]["devices"]["load2"]
    assert load["power"] == pytest.approx(340)
    assert load["power"] * tan(acos(load["power_factor"])) == pytest.approx(400 * sin(acos(0.85)))


@pytest.mark.parametrize(("newline", "encoding"), [("\r\n", "utf-8-sig"), ("\r", "utf-8"), ("\r\n", "utf-16")])
def test_how_the_file_was_saved_makes_no_difference(expand, newline, encoding):
    assert expand(FEEDER.replace("\n", newline), encoding=encoding) == expand()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ohms = ", "mpc = scale_load(2, mpc);\nohms = ", r"line 22: cannot read `mpc = scale_load\(2, mpc\)`"),
        ("ohms = ", "if true\nohms = ", "cannot read `if true`"),
        ("./ ohms", "/ mpc.branch(:, [3 4])", "line 23"),
        ("./ ohms", "./ Zbase", "Zbase is not defined"),
        ("mpc.bus(1, 10)", "mpc.bus(0, 10)", "line 22"),
        ("mpc.baseMVA = 5", "mpc.baseMVA = 0", "line 22"),
        ("1.5  1  ", "1.5  ", "row 2 has 10 values"),
        ("1.5  1  ", "1.5  NaN  ", "mpc.branch has no finite number in column 4, row 2"),
        ("mpc.gen =", "mpc.gem =", "lacks mpc.gen"),
        ("mpc.bus_name", "mpc.dcline", "no model for mpc.dcline"),
        ("'2'", "'1'", "only format 2"),
        ("    1  3  0", "    1  1  0", "one slack bus .* has none"),
        ("400  300  0  0", "400  300  0  1", "shunts .* bus 2"),
        ("0.25  0  2", "0.25  0.1  2", "line charging .* branch 1-2"),
        ("    2  1  400", "    2  5  400", "bus 2 is not of type 1 to 4"),
        ("mpc.gen = [1,", "mpc.gen = [7,", "one runs at bus 7"),
        ("    2  7  1.5", "    2  8  1.5", "lacks an end of branch 2-8"),
        ("400  300", "-400  300", "does not at bus 2"),
        ("1.06  0.94;\n]", "1.06  0.9;\n]", "differ in min_voltage"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(expand, old, new, message):
    assert old in FEEDER
    with pytest.raises(InputError, match=message):
        expand(FEEDER.replace(old, new, 1))


@pytest.mark.parametrize(
    ("foot", "message"),
    [
        ("a = [1 1; 1 1];" + "a = a(a, a);" * 8, "more cells than the matrix has"),
        ("a = [1 1]; b = [1; 1]; c = a + b;", "a row and a column"),
        ("a = " + "-" * 50_000 + "1", "cannot read `a = ---"),
        ("function" + " " * 100_000 + "x", "cannot read `function x`"),
        ("mpc.bus(1, 10) = 1e-200;", "bus 1 has no baseKV"),
    ],
    ids=["squaring", "outer sum", "nesting", "blanks", "underflow"],
)
def test_what_would_exhaust_memory_or_time_is_refused(expand, foot, message):
    with pytest.raises(InputError, match=message):
        expand(FEEDER + foot)


@pytest.mark.parametrize(
    "foot",
    ["%{\n" * 40_000, "." * 150_000, "%{\n%{\n%}\nmpc.baseMVA = 1;\n%}\n"],
    ids=["open comments", "dots", "nested comments"],
)
def test_long_or_nested_text_changes_nothing(expand, foot):
    assert expand(FEEDER + foot) == expand()


def test_an_open_branch_may_hold_what_a_closed_one_may_not(expand):
    text = FEEDER.replace("7  1  2    2     0", "7  1  2    2     0.1")
    assert expand(text) == expand()
    with pytest.raises(InputError, match=r"line charging .* branch 7-1"):
        expand(text, lines={"7-1": {"closed": True}})


def test_an_isolated_bus_takes_its_branches_and_generators_with_it(expand):
    text = FEEDER.replace("7  1  250  0    0  0  1  1  0  10  1  1.06", "7  4  0  0  0  3  1  1  0  0  1  1.2")
    tables = expand(text.replace("10, 0];", "10, 0; 7 0 0 0 0 1 1 1 1 0];"))
    assert (list(tables["network"]["lines"]), list(tables["leader"]["devices"])) == (["1-2"], ["load2"])


def test_the_published_33_bus_file_gives_the_known_flow(shared):
    tables = expand_feeder({"network": {"file": str(shared("real/matpower/case33bw.m"))}})
    network, loads = Network(**tables["network"]), tables["leader"]["devices"].values()
    active = np.array([0, *(load["power"] for load in loads)])
    reactive = np.array([0, *(load["power"] * tan(acos(load["power_factor"])) for load in loads)])
    flow = power_flow(network, parts(network)[0], "1").solve(-1e3 * active, -1e3 * reactive, 1.0)
    assert (active.sum(), reactive.sum()) == pytest.approx((3715, 2300))
    assert (len(network.lines), len(parts(network)[0].lines)) == (37, 32)
    assert flow.losses / 1e3 == pytest.approx(202.7, abs=0.05)
    assert flow.voltage.min() == pytest.approx(0.913, abs=5e-4)
