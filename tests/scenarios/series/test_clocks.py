"""Days of 23 and 25 hours, and files on another clock than the case's."""

import random

import pandas as pd
import pytest

from stackgrid.errors import InputError, StackgridWarning

pytestmark = pytest.mark.filterwarnings("error")

BERLIN = "Europe/Berlin"
CHANGES = {"2026-03-29": 23, "2026-10-25": 25}


def local(day, zone=BERLIN, every="h"):
    return pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=1), freq=every, tz=zone, inclusive="left")


def lines(header, stamps):
    return [f"{header},price", *(f"{stamp},{number}" for number, stamp in enumerate(stamps))]


SPELLINGS = {
    "local": ("time", lambda t, n: f"{t:%F %H:%M}"),
    "offset": ("time", lambda t, n: t.isoformat()),
    "abbreviation": ("time", lambda t, n: f"{t:%d.%m.%Y %H:%M %Z}"),
    "utc": ("time_utc", lambda t, n: f"{t.tz_convert('UTC'):%F %H:%M}"),
    "counted": ("date,hour", lambda t, n: f"{t:%F},{n + 1}"),
    "counted from zero": ("date,hour", lambda t, n: f"{t:%F},{n}"),
    "hour of the clock": ("date,hour", lambda t, n: f"{t:%F},{t.hour}"),
    "hour ending": ("date,Hour Ending", lambda t, n: f"{t:%F},{t.hour + 1:02}:00"),
    "flagged": ("date,hour,Repeated Hour Flag", lambda t, n: f"{t:%F},{t.hour + 1},{'NY'[t.fold]}"),
    "lettered": ("date,hour", lambda t, n: f"{t:%F},{t.hour + 1}{'B' * t.fold}"),
    "end on the new clock": ("end", lambda t, n: f"{t + pd.Timedelta(hours=1):%F %H:%M}"),
    "interval": ("time", lambda t, n: f"{t:%d/%m/%Y %H:%M} - {t + pd.Timedelta(hours=1):%d/%m/%Y %H:%M}"),
}


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("day", CHANGES)
def test_clock_change_days_have_23_and_25_steps(read, day, spelling, backwards):
    header, spell = SPELLINGS[spelling]
    first, *rest = lines(header, [spell(time, number) for number, time in enumerate(local(day))])
    assert read([first, *rest[:: -1 if backwards else 1]], day=day, zone=BERLIN) == list(range(CHANGES[day]))


@pytest.mark.parametrize("day", CHANGES)
def test_quarter_hours_of_a_clock_change_day(read, day):
    quarters = local(day, every="15min")
    means = [4 * hour + 1.5 for hour in range(CHANGES[day])]
    assert read(lines("time", quarters.strftime("%F %H:%M")), day=day, zone=BERLIN) == means
    assert read(lines("date,period", [f"{day},{n + 1}" for n in range(len(quarters))]), day=day, zone=BERLIN) == means


def test_an_hour_25_that_stands_in_the_night_is_the_repeated_hour(read):
    hours = [1, 2, 25, *range(3, 25)]
    table = lines("date,hour", [f"2019-11-03,{hour}" for hour in hours])
    assert read(table, day="2019-11-03", zone="America/Los_Angeles") == list(range(25))


def test_a_matrix_with_two_columns_for_the_third_hour(read):
    header = "day," + ",".join(f"Hour {hour}" for hour in [1, 2, "3A", "3B", *range(4, 25)])
    days = ["2026-10-25," + ",".join(map(str, range(25))), "2026-10-24,0,1,2,," + ",".join(map(str, range(3, 24)))]
    assert read([header, *days], day="2026-10-25", zone=BERLIN) == list(range(25))
    assert read([header, *days], day="2026-10-24", zone=BERLIN) == list(range(24))


@pytest.mark.parametrize("spelling", ["local", "offset", "counted"])
@pytest.mark.parametrize("day", CHANGES)
def test_a_clock_change_without_a_zone_asks_for_one(read, day, spelling):
    header, spell = SPELLINGS[spelling]
    with pytest.raises(InputError, match="timezone"):
        read(lines(header, [spell(time, number) for number, time in enumerate(local(day))]), day=day)


def test_a_file_without_summer_time_is_noticed(read):
    table = lines("time", pd.date_range("2026-03-29", periods=48, freq="h"))
    with pytest.raises(InputError, match="2026-03-29 02:00, a time that Europe/Berlin skips"):
        read(table, day="2026-03-29", zone=BERLIN)
    with pytest.warns(StackgridWarning, match="no summer time"):
        read(table, day="2026-03-30", zone=BERLIN)
    assert read(table, day="2026-03-30", zone=BERLIN, timezone="Etc/GMT-1") == list(range(23, 47))
    assert read(["time (CET),price", *table[1:]], day="2026-03-30", zone=BERLIN) == list(range(23, 47))


def test_a_header_may_say_standard_time_of_a_clock_that_changes(read):
    day, zone = "2026-11-01", "America/New_York"
    assert read(lines("Time (EST)", local(day, zone).strftime("%F %R")), day=day, zone=zone) == list(range(25))
    steady = lines("Time (EST)", pd.date_range("2026-10-31", periods=48, freq="h"))
    assert read(steady, day=day, zone=zone) == list(range(23, 48))


def test_a_matrix_with_25_columns(read):
    days = {"2026-03-29": 23, "2026-03-30": 24, "2026-10-25": 25}
    table = ["day," + ",".join(f"H{hour}" for hour in range(1, 26)) + ",note"]
    table += [",".join([day, *map(str, range(hours)), *[""] * (25 - hours), "final"]) for day, hours in days.items()]
    for day, hours in days.items():
        assert read(table, day=day, zone=BERLIN) == list(range(hours))


def test_hour_25_of_an_ordinary_day_is_refused(read):
    with pytest.raises(InputError, match="2 values for 2026-06-01 23:00"):
        read(lines("date,hour", [f"2026-06-01,{hour}" for hour in range(1, 26)]), day="2026-06-01", zone=BERLIN)


def test_the_header_names_the_zone(read):
    table = lines("Time (CET/CEST)", pd.date_range("2026-06-01", periods=48, freq="h"))
    assert read(table, day="2026-06-02", zone="Europe/Helsinki") == list(range(23, 47))


def test_a_source_may_come_from_another_year_and_zone(read):
    table = lines("time", local("2019-10-16", "America/Los_Angeles").tz_convert("UTC"))
    values = read(table, day="2026-06-02", zone=BERLIN, start="2019-10-16", timezone="America/Los_Angeles")
    assert values == list(range(24))


def test_hours_of_utc_are_shared_between_hours_of_india(read):
    table = lines("time", pd.date_range("2026-06-01 18:00", periods=25, freq="h", tz="UTC"))
    assert read(table, day="2026-06-02", zone="Asia/Kolkata") == [hour + 0.5 for hour in range(24)]
    table = lines("time", pd.date_range("2026-06-01 18:30", periods=24, freq="h", tz="UTC"))
    assert read(table, day="2026-06-02", zone="Asia/Kolkata") == list(range(24))


def test_an_undated_day_follows_the_clock(read):
    table = lines("hour", range(1, 25))
    with pytest.warns(StackgridWarning, match="clocks change at 03:00"):
        assert read(table, day="2026-03-29", zone=BERLIN) == [0, 1, *range(3, 24)]
    with pytest.warns(StackgridWarning, match="clocks change at 02:00"):
        assert read(table, day="2026-10-25", zone=BERLIN) == [0, 1, 2, *range(2, 24)]
    assert read(lines("hour", range(1, 26)), day="2026-10-25", zone=BERLIN) == list(range(25))
    assert read(lines("hour", range(1, 24)), day="2026-03-29", zone=BERLIN) == list(range(23))
    assert read(table, day="2026-06-01T06:00") == [*range(6, 24), *range(6)]


def test_a_shuffled_repeated_hour_is_reported(read):
    first, *rest = lines("time", local("2026-10-25").strftime("%F %H:%M"))
    with pytest.warns(StackgridWarning, match="repeats 2026-10-25 02:00"):
        read([first, *(rest[n * 12 % 25] for n in range(25))], day="2026-10-25", zone=BERLIN)


def test_hours_ending_beside_the_date_mark_the_repeated_one_with_a_star(read):
    hours = ["01", "02", "03", "03*", *(f"{hour:02}" for hour in range(4, 25))]
    assert read(lines("Date (HE)", [f"10/25/2026 {hour}" for hour in hours]), day="2026-10-25", zone=BERLIN) == [
        *range(25)
    ]


def test_shuffled_ends_whose_midnight_closes_its_own_date_make_whole_days(read):
    starts = pd.date_range("2026-06-13", periods=72, freq="h")
    header, *rows = lines("Date,Hour Ending", [f"{t:%F},{t + pd.Timedelta(hours=1):%H:%M}" for t in starts])
    random.Random(0).shuffle(rows)
    with pytest.warns(StackgridWarning, match="00:00 was read as 24:00"):
        assert read([header, *rows], day="2026-06-14") == [*range(24, 48)]


def test_a_running_total_draws_a_warning_in_any_order(read):
    rows = [f"{t:%F %H:%M},{5000 + hour**2}" for hour, t in enumerate(local("2026-06-14"))]
    with pytest.warns(StackgridWarning, match="never falls, like a meter's running total"):
        read(["time,price", *rows[::-1]])
