"""Profiles on the days of a run: typical days, longer lists, and dated files."""

import numpy as np
import pandas as pd
import pytest

from stackgrid import InputError, StackgridWarning, load_case
from stackgrid.runs.loading import load_day, origin_of
from stackgrid.scenarios import days
from stackgrid.scenarios.validation import horizon_of

BERLIN = {"steps": 24, "timezone": "Europe/Berlin"}
HOURS = list(range(24))
SPRING, AUTUMN = [0, 1, *range(3, 24)], [0, 1, 2, *range(2, 24)]


def tables(power, horizon):
    return {"horizon": horizon, "leader": {"devices": {"demand": {"type": "load", "power": power}}}}


def each_day(case, *span, **more):
    origin = origin_of(case)
    calendar = days.Calendar(horizon_of(origin), *span, **more)
    load_day(origin, calendar.day(0, look_ahead=False))
    return [load_day(origin, calendar.day(day)) for day in range(calendar.days)]


def powers(power, horizon, *span, **more):
    return [case.leader.devices["demand"].power.tolist() for case in each_day(tables(power, horizon), *span, **more)]


@pytest.fixture
def column(tmp_path):
    def write(values, times=None, **keys):
        table = pd.DataFrame({"load": values} if times is None else {"time": times, "load": values})
        table.to_csv(path := tmp_path / "load.csv", index=False)
        return {"file": str(path), "column": "load", **keys}

    return write


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["list", "array", "series", "rows", "times", "repeat"])
def test_one_day_repeats_by_the_local_clock(column, form):
    given = {"list": HOURS, "array": np.arange(24), "series": pd.Series(HOURS)}.get(form)
    if given is None:
        given = column(HOURS, [f"{h:02}:00" for h in HOURS] if form == "times" else None, repeat=form == "repeat")
    assert powers(given, BERLIN, "2024-03-30", "2024-04-01") == [HOURS, SPRING, HOURS]
    assert powers(given, BERLIN, "2024-10-26", days=2, look_ahead=4) == [HOURS + AUTUMN[:4], AUTUMN + HOURS[:4]]
    assert powers(given, {"steps": 24}, days=2) == [HOURS] * 2


def test_a_list_keeps_the_clock_of_a_case_that_starts_in_the_morning():
    assert powers([*range(6, 24), *range(6)], {"steps": 24, "start": "2024-05-01T06:00"}) == [HOURS]


def test_a_week_repeats_by_the_weekday(column):
    week = column(np.repeat(np.arange(7), 24), repeat=True)
    assert [day[0] for day in powers(week, BERLIN, "2024-03-30", days=4)] == [5, 6, 0, 1]
    assert [day[0] for day in powers(week, {"steps": 24}, days=9)] == [*range(7), 0, 1]


def test_a_longer_list_is_cut_into_days_from_the_cases_own_start(column):
    values = [1, 2, 3, 4, 5, 6]
    for given in (values, column(values)):
        assert powers(given, {"steps": 6, "step_hours": 12}) == [[1, 2], [3, 4], [5, 6]]
        dated = {"steps": 6, "step_hours": 12, "start": "2024-05-01"}
        assert powers(given, dated, "2024-05-02", days=2, look_ahead=12) == [[3, 4, 5], [5, 6]]
        with pytest.raises(InputError, match="has 6 values from 2024-05-01, which are neither"):
            powers(given, dated, "2024-05-02", days=3)
        with pytest.warns(StackgridWarning, match="no dates. Its first is taken for 2024-05-02"):
            powers(given, {"steps": 2, "step_hours": 12}, "2024-05-02")


def test_a_horizon_shorter_than_a_day_repeats_whole():
    assert powers([1, 2, 3], {"steps": 3}, days=2, look_ahead=2) == [[1, 2, 3, 1, 2]] * 2


def test_periods_repeat_too():
    case = tables(1, BERLIN) | {"followers": {"home": {"devices": {}}}}
    case["leader"]["tariff"] = {"min": 0, "max": 1, "periods": ["night"] * 6 + ["day"] * 18}
    (day,) = each_day(case, "2024-03-31")
    assert day.leader.tariff.periods == ["night"] * 5 + ["day"] * 18


@pytest.fixture
def spring(column):
    times = pd.date_range("2024-03-29", "2024-04-03", freq="h", tz="Europe/Berlin", inclusive="left")
    return lambda **keys: column(np.arange(len(times)) % 17, times.tz_localize(None), **keys)


def test_a_dated_file_is_read_once_and_gives_what_it_gives_a_single_day(spring, monkeypatch):
    given, reads, find_series = spring(scale=2), [], days.find_series
    monkeypatch.setattr(days, "find_series", lambda *arguments: reads.append(1) or find_series(*arguments))
    found = powers(given, BERLIN, "2024-03-30", "2024-04-01")
    for date, values in zip(["2024-03-30", "2024-03-31", "2024-04-01"], found, strict=True):
        assert (
            values == load_case(tables(given, BERLIN), {"horizon.start": date}).leader.devices["demand"].power.tolist()
        )
    assert len(reads) == 1


def test_a_profiles_own_start_moves_on_with_the_days(spring):
    horizon = BERLIN | {"start": "2025-06-01"}
    expected = powers(spring(), BERLIN, "2024-04-01", days=2)
    assert powers(spring(start="2024-03-29"), horizon, "2025-06-04", days=2) == expected


def test_a_gap_on_the_last_day_is_found_on_the_first(spring):
    origin = origin_of(tables(spring(), BERLIN))
    with pytest.raises(InputError, match="2024-04-03"):
        load_day(origin, days.Calendar(horizon_of(origin), "2024-03-29", "2024-04-03").day(0))


def test_days_without_a_zone_may_not_drift_against_a_file_whose_clock_changes(spring):
    with pytest.raises(InputError, match=r"clocks change on 2024-03-31\. Set horizon\.timezone"):
        powers(spring(timezone="Europe/Berlin"), {"steps": 24}, "2024-03-30", days=3)
