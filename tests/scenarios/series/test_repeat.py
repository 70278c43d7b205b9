"""A typical day or week that repeats, and undated rows that hold until the next."""

from pathlib import Path

import pandas as pd
import pytest

from stackgrid import load_case
from stackgrid.errors import InputError, StackgridWarning

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*never falls")

FOLDER = Path(__file__).parent / "synthetic"
BERLIN = "Europe/Berlin"


def dated(first, hours, value, zone=None):
    times = pd.date_range(first, periods=hours, freq="h", tz=BERLIN)
    return ["time,price", *(f"{t.tz_convert(zone) if zone else t.tz_localize(None)},{value(t)}" for t in times)]


DAYS = {
    "dated": dated("2019-06-05", 24, lambda t: t.hour),
    "with a closing row": dated("2019-01-05", 25, lambda t: t.hour),
    "in UTC": dated("2019-06-05", 24, lambda t: t.hour, "UTC"),
    "of 25 hours": dated("2026-10-25", 25, lambda t: t.hour),
    "from 06:00": dated("2019-06-05 06:00", 24, lambda t: t.hour),
    "clock": ["time,price", *(f"{hour}:00,{hour}" for hour in range(24))],
    "numbered": ["hour,price", *(f"{hour + 1},{hour}" for hour in range(24))],
    "bare": ["price", *map(str, range(24))],
    "bare quarters": ["price", *(str(n // 4) for n in range(96))],
}
NAMES = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
WEEKS = {
    "dated": dated("2019-06-05", 168, lambda t: 100 * t.day_of_week + t.hour),
    "numbered": ["hour,price", *(f"{n + 1},{n // 24 * 100 + n % 24}" for n in range(168))],
    "bare": ["price", *(f"{n // 24 * 100 + n % 24}" for n in range(168))],
    "named": ["weekday,time,price", *(f"{NAMES[d]},{h}:00,{100 * d + h}" for d in (6, *range(6)) for h in range(24))],
}
STARTS = pytest.mark.parametrize("start", ["2026-03-26", "2026-10-22T07:00"])


@STARTS
@pytest.mark.parametrize("table", DAYS)
def test_a_day_repeats_by_the_local_clock(read, table, start):
    hours = pd.date_range(start, periods=200, freq="h", tz=BERLIN).hour
    assert read(DAYS[table], day=start, zone=BERLIN, horizon={"steps": 200}, repeat=True) == list(hours)
    longer = read(DAYS[table], day=start, zone=BERLIN, horizon={"steps": 50, "step_hours": 4}, repeat=True)
    assert longer == pytest.approx(hours.to_numpy().reshape(50, 4).mean(axis=1))


@STARTS
@pytest.mark.parametrize("table", WEEKS)
def test_a_week_keeps_its_weekdays(read, table, start):
    times = pd.date_range(start, periods=400, freq="h", tz=BERLIN)
    values = read(WEEKS[table], day=start, zone=BERLIN, horizon={"steps": 400}, repeat=True)
    assert values == list(100 * times.day_of_week + times.hour)


@pytest.mark.parametrize("table", ["dated", "clock", "bare"])
def test_a_day_repeats_without_a_start_and_is_advised_to(read, table):
    assert read(DAYS[table], horizon={"steps": 72}, repeat=True) == list(range(24)) * 3
    with pytest.raises(InputError, match="holds one day: set repeat = true") as error:
        read(DAYS[table], horizon={"steps": 72})
    assert "fill" not in str(error.value)


def test_only_a_day_week_or_year_repeats(read):
    with pytest.raises(InputError, match="repeat needs one day, week or year"):
        read(dated("2019-06-05", 72, lambda t: t.hour), repeat=True)


def test_a_gap_in_the_typical_day_is_named(read):
    with pytest.raises(InputError, match=r"no value at 2019-06-05 07:00: the cell holds 'x' \(line 9\)"):
        read(dated("2019-06-05", 24, lambda t: "x" if t.hour == 7 else 1), day="2026-01-01", zone=BERLIN, repeat=True)


def test_a_fill_of_most_of_the_horizon_draws_a_warning():
    with pytest.warns(StackgridWarning, match=r"one-day.csv, column 'pv' has no values for 86% .* repeat = true"):
        load_case(FOLDER / "week_from_one_day.toml")


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        (["time", "00:00,1", "06:00,2", "09:00,3", "17:00,1"], [1] * 6 + [2] * 3 + [3] * 8 + [1] * 7),
        (["hour", "0,1", "6,2", "9,3", "17,1"], [1] * 6 + [2] * 3 + [3] * 8 + [1] * 7),
        (["time", "0,1", "6,2", "9,3", "17,1"], [1] * 6 + [2] * 3 + [3] * 8 + [1] * 7),
        (["hour", "6,2", "9,3", "17,1"], [1] * 6 + [2] * 3 + [3] * 8 + [1] * 7),
        (["until", "06:00,1", "09:00,2", "17:00,3", "24:00,1"], [1] * 6 + [2] * 3 + [3] * 8 + [1] * 7),
        (["time", "00:00,1", "06:30,2", "22:00,3", "24:00,9"], [1] * 6 + [1.5] + [2] * 15 + [3] * 2),
        (["time", "07:00,2", "22:00,1"], [1] * 7 + [2] * 15 + [1] * 2),
        (["time", "00:00,1", "07:00,2"], [1] * 7 + [2] * 17),
    ],
)
def test_unevenly_spaced_rows_hold_until_the_next(read, rows, values):
    lines = [f"{rows[0]},price", *rows[1:]]
    assert read(lines) == read(lines, day="2026-06-01", zone=BERLIN) == values
    assert read(lines, horizon={"steps": 48}, repeat=True) == values * 2


def test_hourly_rows_with_a_long_pause_hold_with_a_warning(read):
    lines = ["time,price", *(f"{hour}:00,{hour}" for hour in (0, *range(6, 23)))]
    with pytest.warns(StackgridWarning, match="unevenly spaced rows, as after 00:00"):
        assert read(lines) == [0] * 6 + [*range(6, 23), 22]
