"""A case built from objects is the case that a file with the same keys gives."""

import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stackgrid
from stackgrid import Battery, Case, Follower, Grid, Horizon, InputError, Leader, Line, Load, Network, Tariff
from stackgrid.agents.devices import DEVICES
from stackgrid.scenarios.casefile import Origin, bundled_cases

STORE = {"max_energy": 4, "initial_energy": 0, "max_charge": 2, "max_discharge": 2}


def retailer(price=(0.1, 0.3, 0.2), **keys):
    home = Follower(devices={"demand": Load(power=2), "battery": Battery(**STORE)})
    leader = Leader(devices={"market": Grid(price=price)}, tariff=Tariff(min=0.1, max=0.4, mean=0.3))
    return Case(**{"horizon": Horizon(steps=3), "leader": leader, "followers": {"home": home}} | keys)


def agent(kind, table):
    built_in = DEVICES.built_in
    devices = {n: built_in[d["type"]](**d) if d.get("type") in built_in else d for n, d in table["devices"].items()}
    return kind(**table | {"devices": devices})


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
@pytest.mark.parametrize("name", [name for name in bundled_cases() if "-scenarios" not in name])
def test_a_bundled_case_built_from_objects_equals_its_file(name):
    tables = Origin.of_file(name).tables
    tables["leader"] = agent(Leader, tables["leader"])
    tables["followers"] = {n: agent(Follower, table) for n, table in tables.get("followers", {}).items()}
    for key, kind in {"horizon": Horizon, "network": Network, "uncertainty": stackgrid.Uncertainty}.items():
        tables |= {key: kind(**tables[key])} if key in tables else {}
    assert Case(**tables).tables() == stackgrid.load_case(name).tables()


def test_it_runs_and_its_folder_reopens_and_reruns(tmp_path):
    result = stackgrid.run(retailer(), method="exact", out=tmp_path / "run")
    assert result.summary["leader_profit"] == pytest.approx(1.0)  # at a flat 0.3: 1.8 for 6 kWh that cost 0.8
    assert stackgrid.open_run(tmp_path / "run").case.tables() == result.case.tables()
    assert stackgrid.run(tmp_path / "run/case.toml", method="exact").summary["leader_profit"] == pytest.approx(1.0)
    assert pickle.loads(pickle.dumps(result.case)).tables() == result.case.tables()


def test_set_and_sweep_reach_into_objects():
    swept = stackgrid.sweep(retailer(), {"followers.*.devices.battery.max_energy": [0, 4]}, method="exact")
    assert swept.table["leader_profit"].tolist() == pytest.approx([0.6, 1.0])


def test_an_object_replaces_a_table_and_a_dict_is_merged_into_it():
    case = retailer()
    assert stackgrid.load_case(case, {"leader.tariff": {"max": 0.5}}).leader.tariff.mean is not None
    changed = stackgrid.load_case(case, {"leader.tariff": Tariff(min=0, max=0.5), "leader.tariff.min": 0.2})
    assert (changed.leader.tariff.mean, changed.leader.tariff.min[0]) == (None, 0.2)
    assert Case(extends="disco-microgrids", leader={"name": "own"}).leader.tariff is not None


def test_set_reaches_into_a_users_own_device_and_strategy():
    class Heater(Load):
        size: float = 1

    class Fussy(stackgrid.FollowerStrategy):
        level: float = 1

    home = Follower(devices={"heater": Heater(power=[1, 2, 3])}, strategy=Fussy())
    keys = {"followers.home.devices.heater.size": 2, "followers.home.strategy.level": 3}
    home = stackgrid.load_case(retailer(followers={"home": home}), keys).followers["home"]
    assert (type(home.devices["heater"]), home.devices["heater"].size, home.strategy.level) == (Heater, 2, 3)


def test_a_part_that_is_switched_off_can_be_switched_on():
    home = Follower(devices={"demand": Load(power=2), "battery": Battery(**STORE, enabled=False)})
    case = retailer(followers={"home": home})
    assert list(case.followers["home"].devices) == ["demand"]
    assert (
        "battery"
        in stackgrid.load_case(case, {"followers.home.devices.battery.enabled": True}).followers["home"].devices
    )


def test_a_run_of_days_cuts_each_day_from_a_series():
    price = pd.Series([0.1, 0.3, 0.2, 0.2], pd.date_range("2026-06-01", periods=4, freq="12h"))
    case = retailer(price, horizon=Horizon(start="2026-06-01", step_hours=12))
    days = stackgrid.simulate(case, days=2, method="exact")
    assert days.steps["wholesale_price"].tolist() == price.tolist()


def test_columns_are_read_from_the_working_folder_as_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("prices.csv").write_text("hour,low,high\n0,0.1,0.5\n1,0.2,0.6\n2,0.3,0.7\n")
    tariff = Tariff(min="low", max={"file": "prices.csv", "column": "high"}, mean=0.4)
    case = retailer(leader=Leader(devices={"market": Grid(price="low")}, tariff=tariff), series="prices.csv")
    monkeypatch.chdir(tmp_path.parent)
    assert stackgrid.load_case(case, {"name": "moved"}).leader.tariff.max.tolist() == [0.5, 0.6, 0.7]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Battery(max_enrgy=3), "Battery: 'max_enrgy' is not a known key. Did you mean 'max_energy'"),
        (lambda: Battery(**STORE, charge_efficiency=95), "Battery.charge_efficiency is 95.* write 0.95"),
        (lambda: Load(), "Load.power is missing"),
        (lambda: Tariff(min=2, max=1), r"Tariff: min \(2\) is above max \(1\)"),
        (lambda: Network(file="feeder.m", min_volts=1), "'min_volts' is not a known key"),
        (lambda: Network(voltage=400), "Network.type is missing"),
        (lambda: retailer(network=Network(file=5)), "file must be the path of a MATPOWER"),
        (lambda: retailer([1, 2]), "leader.devices.market.price has 2 values, but the horizon has 3 steps"),
        (lambda: retailer(np.array([1, np.nan, 2])), "price is nan at 01:00"),
        (lambda: retailer([1, "2", 3]), "price is '2' at 01:00"),
        (lambda: retailer(followers={"a": Follower(devices={"x": 5})}), "followers.a.devices.x: 5 is no device"),
        (lambda: retailer(followers={"a": Follower(devices={"x": Load(power=1, bus="b")})}), "stand at its own bus"),
        (lambda: retailer(followers={}), "no follower to pay it"),
        (lambda: retailer(horizon=None), "horizon is missing"),
    ],
)
def test_a_fault_is_named_as_in_a_file(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_case_cannot_be_made_without_being_loaded():
    with pytest.raises(ValueError, match="load_case"):
        Case.model_validate(retailer().tables())


def test_a_line_takes_its_ends_by_name():
    network = Network(type="dc", voltage=400, slack=1, lines={"a": Line(from_bus=1, to_bus=2, resistance=0.1)})
    assert retailer(network=network).tables()["network"]["lines"]["a"]["from"] == "1"
    assert {"from_bus", "resistance"} <= inspect.signature(stackgrid.Line).parameters.keys()


def test_a_warning_points_at_the_users_own_line():
    home = Follower(devices={"battery": Battery(max_energy=4, initial_energy=0, max_charge=2)})
    with pytest.warns(stackgrid.StackgridWarning, match="max_discharge") as caught:
        retailer(followers={"home": home})
    assert caught[0].filename == __file__


def test_a_network_may_name_a_file():
    keys = {"file": Path(__file__).parents[1] / "network/feeders/tap_transformer.m", "min_voltage": 0.8, "loads": 0.5}
    case = retailer(network=Network(**keys))
    assert case.tables() == retailer(network=keys).tables()
    assert stackgrid.load_case(retailer(), {"network": Network(**keys)}).tables() == case.tables()
    assert (case.network.min_voltage, len(case.network.lines) > 0) == (0.8, True)


def test_a_follower_may_answer_with_an_array():
    class Steady(stackgrid.FollowerStrategy):
        def respond(self, planner, prices):
            return np.array([3, 1, 2])

    result = stackgrid.run(retailer(), method="fixed", set={"followers.home.strategy": Steady}, verify=False)
    assert result.exchange["home"].tolist() == pytest.approx([3, 1, 2])
    assert result.dispatch["home", "battery", "energy"].tolist() == pytest.approx([1, 0, 0])
