import datetime
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from stackgrid import InputError, check, load_case
from stackgrid.scenarios.casefile import copied

BATTERY, POWER = "followers.shop.devices.battery", "followers.shop.devices.demand.power"


@pytest.mark.parametrize(
    "profile",
    [
        [1, 2.0, 3],
        (1, 2, Decimal(3)),
        range(1, 4),
        np.arange(1, 4),
        pd.Series([1, 2, 3]),
        pd.Series([3, 1, 2], pd.to_datetime(["2026-01-01 02:00", "2026-01-01 00:00", "2026-01-01 01:00"])),
        pd.DataFrame({"kw": [1, 2, 3]}),
        pd.Index([1, 2, 3]),
        "kw",
        {"column": "half", "scale": 2},
        {"column": "kw", "file": "load.csv"},
    ],
    ids=lambda profile: type(profile).__name__,
)
def test_every_form_of_a_profile(write, profile):
    series = write("load.csv", "kw,half\n1,0.5\n2,1\n3,1.5\n")
    case = load_case("shop.toml", {POWER: profile, "series": series})
    assert case.followers["shop"].devices["demand"].power.tolist() == [1, 2, 3]


@pytest.mark.parametrize("number", [2, 2.0, np.int64(2), np.float32(2), np.array(2.0)])
def test_a_number_holds_in_every_step(write, number):
    shop = load_case("shop.toml", {POWER: number, f"{BATTERY}.initial_energy": number}).followers["shop"]
    assert (shop.devices["demand"].power.tolist(), shop.devices["battery"].initial_energy) == ([2, 2, 2], 2)


@pytest.mark.parametrize(
    ("key", "value", "predicate"),
    [
        (f"{BATTERY}.charge_efficiency", 95, "is 95, but must be at most 1. For 95%, write 0.95."),
        (f"{BATTERY}.charge_efficiency", 0, "is 0, but must be greater than 0."),
        (f"{BATTERY}.initial_energy", -1, "is -1, but must be at least 0."),
        (f"{BATTERY}.initial_energy", math.nan, "is nan, but must be a finite number."),
        (f"{BATTERY}.initial_energy", "5", "is '5', but must be a number, without quotes, commas or a unit."),
        (f"{BATTERY}.initial_energy", [5, 5, 5], "is [5, 5, 5], but must be one number: it does not vary in time."),
        (f"{BATTERY}.initial_energy", 1e30, "is 1e+30, but must be at most 1e+15 in size."),
        (f"{BATTERY}.initial_energy", None, "is missing. Add it, or set cyclic = true."),
        (f"{BATTERY}.final_energy", True, "is true, but must be a number."),
        ("followers.shop.max_import", False, "is false, but must be a number."),
        (
            "followers.shop.max_import",
            math.inf,
            "is inf, but must be a finite number. For no limit, leave the key out.",
        ),
        ("followers.shop.count", 2.5, "is 2.5, but must be a whole number."),
        ("followers.shop.count", 0, "is 0, but must be at least 1."),
        ("leader.islanding_reserve", "maybe", "is 'maybe', but must be true or false."),
        ("leader.name", " ", "is blank. Give a name."),
        ("units.power", "GW", "is 'GW', but must be 'kW' or 'MW'."),
        ("horizon.steps", 10**6, "is 1000000, but must be at most 35,136."),
        ("horizon.start", "0026-03-29", "is 0026-03-29, but must lie in the years 1900 to 2200."),
        (POWER, [1, 2], "has 2 values, but the horizon has 3 steps. Give one value a step."),
        (POWER, [1, math.nan, 3], "is nan at 01:00, but must be a finite number."),
        (POWER, [1, 2, -3], "is -3 at 02:00, but must be at least 0."),
        (POWER, [1, True, 3], "is True at 01:00, but must be a number."),
        (POWER, [1, "2", 3], "is '2' at 01:00, but must be a number."),
        (POWER, True, "must be a number, a list of numbers, a column's name, or a table with column and file."),
    ],
)
def test_a_value_that_cannot_be_right_is_refused_by_key(refusal, key, value, predicate):
    assert refusal(overrides={key: value}).partition(": ")[2] == f"{key} {predicate}"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"leader.tariff.min": 0.4}, "leader.tariff: min (0.4) is above max (0.3). Lower min or raise max."),
        ({f"{BATTERY}.min_energy": [0, 11, 0]}, "min_energy (11) is above max_energy (10) in step 2."),
        ({f"{BATTERY}.initial_energy": 50}, f"{BATTERY}: initial_energy (50) is above max_energy (10)"),
        ({f"{BATTERY}.initial_energy": 0.9, f"{BATTERY}.min_energy": 8}, "initial_energy (0.9) is below min_energy"),
        ({"leader.tariff.mean": 0.5}, "mean averages 0.5, but min and max allow only 0.1 to 0.3."),
        ({f"{BATTERY}.Max_Energy": 1}, f"{BATTERY}: 'Max_Energy' is not a known key. Did you mean 'max_energy'?"),
        ({f"{BATTERY}.type": "Battery"}, "Did you mean 'battery'?"),
        ({"horizon": None, "horizn.steps": 3}, "'horizn' is not a known key. Did you mean 'horizon'?"),
        ({"horizon.timezone": "berlin"}, "Did you mean 'Europe/Berlin'?"),
        ({"horizon.steps": 9000, "horizon.step_hours": 60}, "horizon spans more than 50 years."),
        ({"followers": [{"name": "shop"}]}, "Head it [followers.NAME], in single brackets."),
        ({"format": None}, "format is missing. Start the file with: format = 1"),
        ({"format": True}, "format = True is unknown"),
        ({POWER: "kw"}, "names the column 'kw', but no file. Add series = \"FILE.csv\""),
    ],
)
def test_a_fault_comes_with_its_remedy(refusal, overrides, message):
    assert message in refusal(overrides=overrides)


def test_a_battery_may_start_above_a_lowered_maximum(write):
    assert check("shop.toml", set={f"{BATTERY}.max_energy": 2})["valid"]


def test_faults_are_listed_together_and_a_shared_one_once(refusal):
    flats = {"size": 50, "devices": {"demand": {"type": "load", "power": -1}}}
    lines = refusal({"extends": "shop", "populations": {"flat": flats}}, {"leader.objective": "fame"}).splitlines()
    assert len(lines) == 2
    assert "populations.flat.devices.demand.power (of flat1) is -1" in lines[1]
    assert lines[1].endswith("The same holds in 49 more places.")


@pytest.mark.parametrize(("cell", "what"), [("", "01:00"), ("inf", "01:00"), ("-2", "is -2 at 01:00"), (None, "3")])
def test_a_bad_series_names_file_column_and_time(write, cli, cell, what):
    """The trial PyPSA 874."""
    rows = ["00:00,1", f"01:00,{cell}", "02:00,3"] if cell is not None else ["00:00,1", "01:00,2"]
    write("load.csv", "\n".join(["time,kw", *rows]))
    ran = cli("run", "shop.toml", "--set", "series=load.csv", "--set", f"{POWER}=kw")
    assert (ran.status, ran.out) == (2, "")
    assert all(
        part in " ".join(ran.err.split()) for part in (POWER, "load.csv", "'kw'", "02:00" if cell is None else what)
    )


def _keys(table, above=()):
    for key, value in table.items():
        yield (*above, key)
        yield from _keys(value, (*above, key)) if isinstance(value, dict) else ()


@pytest.mark.parametrize("value", [True, "", math.nan, -(10**400), [], [{}], {"a": {}}, datetime.time(3)], ids=type)
def test_no_value_at_any_key_gives_a_traceback(write, value):
    day = {"horizon.start": "2026-01-05", "horizon.steps": 3, "horizon.timezone": "UTC", "leader.carbon.price": 1}
    tables, refused = load_case("shop.toml", day).tables(), 0
    for *above, key in (keys := list(_keys(tables))):
        changed = table = copied(tables)
        for name in above:
            table = table[name]
        table[key] = value
        try:
            load_case(changed)
        except InputError:
            refused += 1
    assert refused > 0.8 * len(keys)
