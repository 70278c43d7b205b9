import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import stackgrid

BATTERY = {"type": "battery", "max_energy": 10, "initial_energy": 0, "max_charge": 2}


def street(**population):
    devices = {"demand": {"type": "load", "power": population.pop("power", 1)}}
    devices["battery"] = BATTERY | population.pop("battery", {})
    return {
        "format": 1,
        "horizon": {"steps": 2},
        "leader": {"tariff": {"min": 0, "max": 3}, "devices": {"grid": {"type": "grid", "price": 1}}},
        "populations": {"home": {"devices": devices, **population}},
    }


def values(case, device, key):
    return np.array([getattr(home.devices[device], key) for home in stackgrid.load_case(case).followers.values()])


def test_draws_follow_their_distributions():
    battery = {
        "cost": {"uniform": [1, 3]},
        "initial_energy": {"normal": [5, 1], "min": 5, "max": 10},
        "max_charge": {"choice": [2, 7, 9], "weights": [3, 1, 0]},
    }
    case = stackgrid.load_case(street(size=1000, battery=battery))
    cost, energy, rating = (values(case, "battery", key) for key in battery)
    assert (cost.min(), cost.mean(), cost.max()) == pytest.approx((1, 2, 3), abs=0.06)
    assert (energy.min(), energy.mean()) == pytest.approx((5, 5 + np.sqrt(2 / np.pi)), abs=0.06)
    assert set(rating.flat) == {2, 7}
    assert (rating == 2).mean() == pytest.approx(0.75, abs=0.04)
    assert abs(np.corrcoef(cost, energy)[0, 1]) < 0.1


def test_a_member_keeps_its_draws_when_members_or_keys_are_added_but_not_under_another_seed():
    cost = {"cost": {"uniform": [1, 3]}}
    few = values(street(size=3, battery=cost), "battery", "cost")
    more = values(street(size=9, battery=cost, power={"uniform": [1, 2]}), "battery", "cost")
    assert few.tolist() == more[:3].tolist()
    assert not set(few) & set(values(street(size=3, seed=1, battery=cost), "battery", "cost"))


def test_a_value_can_follow_another_and_a_draw_can_scale_a_profile():
    battery = {
        "final_energy": {"like": "initial_energy", "plus": {"uniform": [1, 2]}},
        "initial_energy": {"uniform": [0, 5]},
        "max_discharge": {"like": "devices.demand.power", "times": 0.5},
    }
    case = stackgrid.load_case(street(size=20, battery=battery, power={"uniform": [1, 2], "times": [1, 3]}))
    gain = values(case, "battery", "final_energy") - values(case, "battery", "initial_energy")
    power = values(case, "demand", "power")
    assert 1 <= gain.min() < gain.max() <= 2
    assert power[:, 1] == pytest.approx(3 * power[:, 0])
    assert values(case, "battery", "max_discharge") == pytest.approx(power / 2)


def test_only_some_members_need_own_a_device():
    case = stackgrid.load_case(street(size=20, battery={"enabled": {"choice": [True, False]}}))
    assert {len(home.devices) for home in case.followers.values()} == {1, 2}


def test_overrides_reach_a_population_and_replace_a_draw():
    case = street(size=2, power={"uniform": [1, 2]})
    changed = {"populations.home.size": 3, "populations.home.devices.demand.power": {"choice": [7]}}
    assert values(stackgrid.load_case(case, changed), "demand", "power").tolist() == [[7, 7]] * 3


def test_a_population_plays_and_is_stored_as_its_members(tmp_path):
    result = stackgrid.run(street(size=3, power={"uniform": [1, 2]}), verify=False, out=tmp_path / "run")
    power = values(stackgrid.open_run(tmp_path / "run").case, "demand", "power")
    assert list(result.exchange) == ["home1", "home2", "home3"]
    assert result.summary["leader_profit"] == pytest.approx((3 - 1) * power.sum())


def test_the_documented_population_is_valid():
    page = (Path(__file__).parents[2] / "docs/scale.md").read_text(encoding="utf-8")
    size = stackgrid.check(tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]))
    assert size["followers"] == 50
    assert 51 < size["devices"] < 101


@pytest.fixture
def from_table(tmp_path):
    def load(content, **population):
        (tmp_path / "homes.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        (tmp_path / "street.toml").write_text(tomli_w.dumps(street(file="homes.csv", **population)))
        return stackgrid.load_case(tmp_path / "street.toml")

    return load


TABLE = "name,count,devices.battery.cost,devices.battery.enabled\n007,2,0.25,true\nMühle,1,1.5,true\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-16"),
        TABLE.replace("\n", "\r\n").replace("true", "TRUE").encode("cp1252"),
        TABLE.replace(",", ";").replace("0.25", "0,25").replace("1.5", "1,5"),
        "Homes of the street\n\n" + TABLE.replace("name,count,devices.battery", "Name, Count ,DEVICES.BATTERY"),
    ],
    ids=["plain", "utf-16", "windows", "semicolons", "titled"],
)
def test_a_table_gives_a_member_for_each_row(from_table, content):
    case = from_table(content)
    assert {name: home.count for name, home in case.followers.items()} == {"007": 2, "Mühle": 1}
    assert values(case, "battery", "cost").tolist() == [0.25, 1.5]


def test_a_blank_cell_takes_the_populations_value_and_draws_see_the_cells(from_table):
    table = "count,devices.battery.max_charge\n1,5\n1,\n1,9\n"
    case = from_table(table, size=2, battery={"max_discharge": {"like": "max_charge"}})
    assert list(case.followers) == ["home1", "home2"]
    assert values(case, "battery", "max_discharge")[:, 0].tolist() == [5, 2]


def test_a_point_that_may_group_thousands_draws_a_warning(from_table):
    with pytest.warns(stackgrid.StackgridWarning, match="may be 1.234 or 1234, and was read as 1.234"):
        assert from_table("name\tmax_import\nanna\t1.234\n").followers["anna"].max_import == 1.234


def test_a_table_can_scale_a_column(from_table, tmp_path):
    (tmp_path / "day.csv").write_text("load\n1\n2\n")
    case = from_table("devices.demand.power.scale\n2\n3\n", power={"column": "load", "file": "day.csv"})
    assert values(case, "demand", "power").tolist() == [[2, 4], [3, 6]]


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("name,devices.battery.cost\na,1\nb,\n", "line 3: devices.battery.cost is blank"),
        ("name,count\na,1\na,2\n", "2 rows with the name 'a'"),
        ("name,count,count\na,1,1\n", "two columns called 'count'"),
        ("name,count\na,1\nb,1,5\nc,1\n", "line 3 has 3 cells"),
        ("name,devices.battery.cots\na,1\n", "Did you mean 'cost'"),
        (
            "name,devices.battery.depletion_cost\na,cheap\n",
            r"followers\.a\.devices\.battery\.depletion_cost is 'cheap'",
        ),
        ("name,devices.battery.max_charge\na,2 MW\n", "has the unit MW"),
        ("name,count\na,1\nb,1\nTotal,2\n", "line 4 is a 'Total' row"),
        ("name,count\n", "no row below its header"),
        ("1,2\n3,4\n", "no header of keys"),
    ],
)
def test_a_faulty_table_is_refused_with_its_fault(from_table, content, fault):
    with pytest.raises(stackgrid.InputError, match=fault):
        from_table(content)


@pytest.mark.parametrize(
    ("population", "fault"),
    [
        ({"size": None}, "home: has no size"),
        ({"size": 10**9}, "size is 1000000000, but must be less than or equal to 100000"),
        ({"sead": 1}, "Did you mean 'seed'"),
        ({"power": {"uniform": [2, 1]}}, r"home\.devices\.demand\.power: .*lower end first"),
        ({"power": {"uniform": 2}}, r"must be \[low, high\]"),
        ({"power": {"uniform": [1, 2], "time": 2}}, "Did you mean 'times'"),
        ({"power": {"uniform": [1, 2], "times": "load"}}, "draw its scale"),
        ({"power": {"normal": [0, 1], "min": 50}}, "leave nothing"),
        ({"power": {"choice": []}}, "must be a list"),
        ({"power": {"choice": [1, 2], "weights": [1]}}, "one for each choice"),
        ({"power": {"like": "power"}}, "depends on it in turn"),
        ({"battery": {"cost": {"like": "max_chrage"}}}, "Did you mean 'max_charge'"),
    ],
)
def test_a_faulty_population_is_refused_with_its_key(population, fault):
    with pytest.raises(stackgrid.InputError, match=fault):
        stackgrid.load_case(street(**{"size": 2} | population))


def test_a_member_cannot_take_a_followers_name():
    with pytest.raises(stackgrid.InputError, match="'home2' is also another follower's name"):
        stackgrid.load_case(street(size=2) | {"followers": {"home2": {"devices": {}}}})
