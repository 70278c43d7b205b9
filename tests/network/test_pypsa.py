"""Synthetic PyPSA networks, read as a case's network and checked against PyPSA's own power flow."""

import logging

import numpy as np
import pandas as pd
import pytest

import stackgrid
from stackgrid import Case, Grid, InputError, Leader

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning:pypsa")
HOURS = pd.date_range("2026-06-01", periods=3, freq="h")


@pytest.fixture(autouse=True)
def offline():
    """PyPSA looks for a newer version of itself whenever it imports a file."""
    with pypsa.option_context("general.allow_network_requests", False):
        yield


@pytest.fixture
def feeder():
    n = pypsa.Network()
    n.set_snapshots(HOURS)
    n.add("Bus", ["grid", "a", "b", "low", "end"], v_nom=[20, 20, 20, 0.4, 0.4], v_mag_pu_set=1.02)
    n.add("Generator", "upstream", bus="grid", control="Slack")
    ends = {"bus0": ["grid", "b", "low", "grid"], "bus1": ["a", "a", "end", "b"], "active": [True, True, True, False]}
    n.add("Line", ["1", "2", "3", "tie"], r=[2, 3, 0.02, 1], x=[1.5, 2, 0.01, 1], s_nom=[5, 5, 0.3, 0], **ends)
    n.add("Transformer", "1", bus0="a", bus1="low", s_nom=0.4, r=0.01, x=0.04, tap_ratio=0.975, phase_shift=10)
    n.add("Load", "works", bus="b", p_set=1.2, q_set=0.5)
    shape = pd.Series([0.05, 0.12, 0.08], HOURS)
    n.add("Load", "street", bus="end", p_set=shape, q_set=0.3 * shape)
    return n


def case_of(network, **keys):
    keys = {"horizon": {"start": HOURS[0], "steps": 3}} | keys
    return Case(network=network, leader=Leader(devices={"market": Grid(price=1)}), **keys)


def assert_same_flow(n, case):
    tables = stackgrid.run(case).tables
    assert n.pf(x_tol=1e-10)["converged"].all(axis=None)
    voltages = tables["buses"].xs("voltage", axis=1, level="variable")
    assert np.abs(voltages.to_numpy() - n.buses_t.v_mag_pu[voltages.columns].to_numpy()).max() < 1e-8
    assert np.ptp(voltages.to_numpy()) > 0.01


@pytest.mark.parametrize(("power", "tap_side"), [("kW", 0), ("MW", 1)])
def test_voltages_are_those_of_pypsas_power_flow(feeder, power, tap_side):
    feeder.transformers["tap_side"] = tap_side
    assert_same_flow(feeder, case_of(feeder, units={"power": power}))


def test_standard_types_give_pypsas_impedances(feeder):
    feeder.lines.loc["1", ["type", "length", "num_parallel"]] = "NA2XS2Y 1x95 RM/25 12/20 kV", 7.0, 2.0
    feeder.transformers.loc["1", ["type", "tap_position", "num_parallel"]] = "0.25 MVA 20/0.4 kV", -1, 2.0
    with pytest.raises(InputError, match=r"(?s)line 1 has a shunt susceptance.*transformer 1 has a shunt conductance"):
        case_of(feeder)
    case = case_of({"file": feeder, "ignore": ["b", "g"]})
    feeder.line_types["c_per_length"] = 0.0
    feeder.transformer_types[["pfe", "i0", "phase_shift"]] = 0.0  # PyPSA does not converge from a flat start at 150°
    assert_same_flow(feeder, case)


def test_ratings_limits_and_loads_are_converted(feeder):
    feeder.lines["s_max_pu"], feeder.buses["v_mag_pu_min"] = 0.5, 0.93
    case = case_of(feeder)
    lines = case.network.lines
    assert lines["1"].max_current == pytest.approx(2.5e6 / (3**0.5 * 20e3))
    assert lines["1 (transformer)"].max_current == pytest.approx(0.4e6 / (3**0.5 * 400))
    assert (lines["tie"].closed, lines["tie"].max_current, case.network.min_voltage) == (False, None, 0.93)
    assert case.leader.devices["street"].power.tolist() == pytest.approx([50, 120, 80])


@pytest.mark.parametrize("name", ["feeder.nc", "folder"])
def test_an_export_gives_the_same_case_offline(feeder, tmp_path, monkeypatch, name):
    (feeder.export_to_netcdf if name.endswith(".nc") else feeder.export_to_csv_folder)(tmp_path / name)
    asked = []
    monkeypatch.setattr("urllib.request.urlopen", asked.append)
    monkeypatch.setattr(logging.root, "handlers", [])
    with pypsa.option_context("general.allow_network_requests", True):
        read = case_of({"file": tmp_path / name})
    assert read.tables() == case_of(feeder).tables()
    assert asked == logging.root.handlers == []


def test_a_case_keeps_the_network_as_it_was_and_takes_overrides(feeder):
    case = case_of(feeder)
    feeder.lines["r"] = 99.0
    keys = {"network.lines.tie.closed": True, "network.lines.2.closed": False, "network.loads": 2}
    changed = stackgrid.load_case(case, keys)
    assert (changed.network.lines["1"].resistance, changed.network.lines["tie"].closed) == (2, True)
    assert changed.leader.devices["street"].power.tolist() == pytest.approx([100, 240, 160])


def test_a_run_of_days_takes_each_days_loads(feeder):
    feeder.set_snapshots(pd.date_range("2026-06-01", periods=4, freq="12h"))
    feeder.loads_t.p_set["street"], feeder.loads_t.q_set["street"] = [0.01, 0.02, 0.03, 0.04], 0.0
    days = stackgrid.simulate(case_of(feeder, horizon={"start": "2026-06-01", "step_hours": 12}), days=2)
    assert days.steps["load"].tolist() == pytest.approx([1210, 1220, 1230, 1240])


def test_snapshots_are_in_utc_where_the_horizon_has_a_zone(feeder):
    horizon = {"start": "2026-06-01T03:00", "timezone": "Europe/Berlin", "steps": 2}
    case = stackgrid.load_case(case_of(None, horizon=horizon), {"network": feeder, "network.min_voltage": 0.8})
    assert case.leader.devices["street"].power.tolist() == pytest.approx([120, 80])


def test_direct_current():
    n = pypsa.Network()
    n.add("Bus", ["a", "b"], v_nom=0.4, carrier="DC")
    n.add("Line", "cable", bus0="a", bus1="b", r=0.1, x=1, s_nom=0.04)
    n.add("Load", "lamp", bus="b", p_set=0.01)
    network = case_of({"file": n, "slack": "a"}).network
    assert (network.type, network.voltage, network.lines["cable"].max_current) == ("dc", 400, 100)


def test_all_that_does_not_carry_over_is_named_at_once_and_can_be_ignored(feeder):
    feeder.add("Bus", "tank", carrier="H2")
    feeder.add("Generator", ["pv", "retired"], bus="b", active=[True, False])
    feeder.add("StorageUnit", "battery", bus="b")
    feeder.add("Link", "electrolyser", bus0="b", bus1="tank")
    feeder.add("ShuntImpedance", "capacitor", bus="b", b=0.001)
    feeder.lines.loc["2", "s_nom_extendable"] = True
    feeder.lines_t.s_max_pu["1"] = [1, 0.5, 1]
    feeder.loads_t.q_set["street"] = 0.01
    feeder.snapshot_weightings.loc[:, :] = 365.0
    with pytest.raises(InputError) as refusal:
        case_of(feeder)
    named = ["bus tank", "generators pv\n", "storage_units battery", "links electrolyser", "shunt_impedances capacitor"]
    named += ["line 2 has a rating to optimise", "s_max_pu of 1 varies", "load street", "snapshot_weightings"]
    assert [text for text in named if text not in str(refusal.value)] == []
    ignore = str(refusal.value).rpartition("[")[2].rstrip("].").replace('"', "").split(", ")
    assert case_of({"file": feeder, "ignore": ignore}).leader.devices["street"].power_factor == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: n.add("Line", "ring", bus0="grid", bus1="b", r=1), "must be radial.*ring"),
        (lambda n: n.add("Line", "x", bus0="b", bus1="end", r=1), "line x joins buses that differ in v_nom"),
        (lambda n: n.add("Load", "roof", bus="b", p_set=-1), "load roof feeds power in"),
        (lambda n: n.add("Load", "gap", bus="b", p_set=pd.Series([1, np.nan, 1], HOURS)), "load gap lacks a number"),
        (lambda n: n.add("Load", "lost", bus="nowhere", p_set=1), "load lost has no known bus"),
        (lambda n: n.remove("Generator", "upstream"), "network.slack"),
        (lambda n: n.set_investment_periods([2030, 2040]), "investment periods"),
        (lambda n: n.set_scenarios(["low", "high"]), "scenarios"),
    ],
)
def test_a_refusal_names_its_cause(feeder, change, message):
    change(feeder)
    with pytest.raises(InputError, match=message):
        case_of(feeder)


def test_what_is_no_export_is_refused(tmp_path):
    (tmp_path / "text.nc").write_text("no netCDF")
    for name, message in {"text.nc": "as a PyPSA network", "absent.nc": "cannot be read", "": "no buses.csv"}.items():
        with pytest.raises(InputError, match=message):
            case_of({"file": tmp_path / name})
