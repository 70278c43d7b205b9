"""Weather formats and files of several tables. All files are synthetic."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from stackgrid import load_case
from stackgrid.cli.files import series
from stackgrid.errors import InputError, StackgridWarning

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*never falls", "ignore:.*Check the column")

FOLDER = Path(__file__).parent / "synthetic"
KNOWN = json.loads((FOLDER / "series.json").read_text(encoding="utf-8"))
known_days = pytest.mark.parametrize("known", KNOWN, ids=lambda known: f"{known['file']}-{known['column']}")


def command(file, *flags):
    app = typer.Typer()
    app.command()(series)
    return json.loads(CliRunner().invoke(app, [str(FOLDER / file), *flags, "--json"], catch_exceptions=False).stdout)


def lines_of(file):
    return (FOLDER / file).read_text(encoding="utf-8").splitlines()


@known_days
def test_known_days_through_the_command(known):
    read = command(known["file"], *(f"--{key}={known[key]}" for key in ("column", "day", "timezone")))
    assert read["values"] == pytest.approx(known["values"])
    assert known["column"] in command(known["file"])["columns"]


@known_days
@pytest.mark.parametrize("own_start", [False, True])
def test_known_days_through_a_case(known, own_start):
    day = {"start": known["day"], "timezone": known["timezone"]}
    price = {"file": str(FOLDER / known["file"]), "column": known["column"]} | (day if own_start else {})
    case = load_case(
        {
            "format": 1,
            "units": {"power": "kW", "currency": "EUR"},
            "horizon": {"start": "2026-01-15", "timezone": "Asia/Tokyo"} if own_start else day,
            "leader": {"devices": {"market": {"type": "grid", "price": price}}},
        }
    )
    assert case.leader.devices["market"].price == pytest.approx(known["values"])


def code(time):
    """A value that tells the month, day and hour at which its row starts."""
    return time.month * 10_000 + time.day * 100 + time.hour


def weather(kind, offset, times):
    """The lines of a file on the clock `offset` hours from UTC, whose column `ghi` holds each row's code."""
    header, row = {
        "epw": (
            f"LOCATION,Nowhere,-,XYZ,Made up,1,0,0,{offset},5\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31",
            "{t.year},{t.month},{t.day},{end},0,?9?9,1,1,50,99000,0,0,300,{v},0,0",
        ),
        "tmy3": (
            f'1,"NOWHERE",XX,{offset},0,0,5\nDate (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2)',
            "{t:%m/%d/%Y},{end}:00,{v}",
        ),
        "nsrdb": (
            f"Source,Latitude,Time Zone,Local Time Zone\nNSRDB,0,{offset},3\nYear,Month,Day,Hour,Minute,GHI",
            "{t.year},{t.month},{t.day},{t.hour},30,{v}",
        ),
        "pvwatts": ("PVWatts Hourly PV Performance Data\n\nMonth,Day,Hour,GHI", "{t.month},{t.day},{t.hour},{v}"),
    }[kind]
    return [header, *(row.format(t=time, end=time.hour + 1, v=code(time)) for time in times)]


def codes(day, zone, offset):
    hours = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=1), freq="h", tz=zone, inclusive="left")
    return [code(time) for time in hours.tz_convert(None) + pd.Timedelta(hours=offset)]


@pytest.mark.parametrize("kind", ["epw", "tmy3", "nsrdb", "pvwatts"])
@pytest.mark.parametrize(
    ("zone", "offset", "day"),
    [
        ("America/Denver", -7, "2021-03-14"),
        ("America/Denver", -7, "2021-11-07"),
        ("America/St_Johns", -3.5, "2020-07-01"),
        ("Australia/Adelaide", 9.5, "2020-02-29"),
        ("Australia/Sydney", 10, "2021-07-10"),
        ("Asia/Kathmandu", 5.75, "2019-05-05"),
        ("Europe/Dublin", 0, "2022-06-21"),
    ],
)
def test_standard_time_all_year(read, kind, zone, offset, day):
    times = pd.date_range(pd.Timestamp(day) - pd.Timedelta(days=1), periods=72, freq="h")
    assert read(weather(kind, offset, times), "ghi", day, zone) == codes(day, zone, offset)


@pytest.mark.parametrize("kind", ["epw", "tmy3", "nsrdb", "pvwatts"])
def test_a_typical_year_runs_on_across_its_months_and_its_end(read, save, kind):
    year = pd.date_range("2001-01-01", periods=8760, freq="h")
    ends = year[(year.day <= 2) | (year.day >= 27)]
    path = save(weather(kind, 10, [time.replace(year=1980 + time.month * 4 % 7 * 4) for time in ends]))
    for day in ("1996-01-01", "1984-02-01") if kind != "pvwatts" else ():
        assert read(path, "ghi", day, "Etc/GMT-11") == codes(day, "Etc/GMT-11", 10)
    zone = "Australia/Sydney"
    assert read(path, "ghi", "2026-01-01", zone, repeat=kind != "pvwatts") == codes("2026-01-01", zone, 10)
    with pytest.warns(StackgridWarning, match="no 29 February"):
        assert read(path, "ghi", "2028-02-29", zone, repeat=kind != "pvwatts")[1:] == [*range(22800, 22823)]


def test_what_was_assumed_is_said(read):
    flags = ["--column", "AC System Output", "--day", "2025-06-19"]
    said = command("pvwatts-hourly.csv", *flags, "--timezone", "America/New_York")["assumed"]
    assert "standard time of America/New_York (UTC-05:00)" in said
    with pytest.warns(StackgridWarning, match="states no time zone, so .* standard time"):
        command("pvwatts-hourly.csv", *flags)
    with pytest.warns(StackgridWarning, match="longitude is -77.46"):
        command("pvwatts-hourly.csv", *flags, "--timezone", "Europe/Berlin")
    assert "own clock" in command("one-day.csv", "--column", "pv")["assumed"]
    assert command("weather.epw", "--column", "ghi")["assumed"] is None


def test_a_year_without_summer_time_is_noticed_although_its_nights_are_zero(read):
    year = pd.date_range("2026-01-01", periods=8760, freq="h")
    with pytest.warns(StackgridWarning, match="no repeated hour in autumn"):
        read(
            ["time,price", *(f"{time},{int(time.hour == 12)}" for time in year)], day="2026-07-01", zone="Europe/Berlin"
        )


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London"])
@pytest.mark.parametrize("comments", [0, 3])
def test_a_column_in_utc_beside_a_local_one(read, zone, comments):
    lines, shift = lines_of("ninja-pv.csv"), zone == "Europe/London"
    assert read(lines[3 - comments :], "electricity", "2019-07-09", zone)[:23] == KNOWN[0]["values"][shift:][:23]


def test_a_legend_gives_the_zone_of_the_only_column(read):
    rows = [",".join(line.split(",")[::2]) for line in lines_of("ninja-pv.csv")[3:]]
    lines = ["# Units: time in UTC, electricity in kW", *rows]
    assert read(lines, "electricity", "2019-07-09", "Europe/Berlin") == KNOWN[0]["values"]


def test_a_mark_for_a_missing_value_is_a_gap(read):
    lines = [line.replace(",15.2,", ",99.9,") for line in lines_of("weather.epw")]
    with pytest.raises(InputError, match=r"'99.9' \(line \d+\), which marks a missing value in EPW"):
        read(lines, "temp_air", "2007-07-04", "Europe/Paris")


def test_an_epw_file_of_quarter_hours(read):
    rows = [f"2007,7,3,{n // 4 + 1},{n % 4 * 15 + 15},?,{n % 7},0" for n in range(96)]
    lines = weather("epw", 0, []) + rows
    assert read(lines, "temp_air", "2007-07-03", "UTC", horizon={"step_hours": 0.25}) == [n % 7 for n in range(96)]


def test_knmi_with_its_usual_columns_and_two_stations(read):
    rows = [
        f"  {stn},20220615,{hour:5},  240,{hour % 3 * stn // 37:5},    4,     ,    2"
        for stn in (260, 370)
        for hour in range(1, 25)
    ]
    lines = [
        "FH = Uurgemiddelde windsnelheid (in 0.1 m/s), gemeten",
        "# STN,YYYYMMDD,   HH,   DD,   FH,    T, T10N,    Q",
        "",
        *rows,
    ]
    with pytest.warns(StackgridWarning, match=r"is in 0.1 m/s.* scale = 0.1"):
        assert read(lines, "FH", "2022-06-15", "UTC", "m/s", where={"STN": "370"}) == [10, 20, 0] * 8
    with pytest.raises(InputError, match=r"where = { STN"):
        read(lines, "FH", "2022-06-15", "UTC")


def test_padding_is_seen_past_a_note_and_past_grouped_thousands(read):
    lines = lines_of("caiso-first-table.txt")
    wanted = read(lines, "WIND TOTAL")
    assert read([*lines[:2], "# Source: a report", *lines[2:]], "WIND TOTAL") == wanted
    grouped = [re.sub(r"\t(\d)(\d{3})\b", r"\t\1.\2", line) for line in lines]
    assert "2.339" in grouped[2] and read(grouped, "WIND TOTAL") == wanted  # as 338 and 4.309 are in another column


def test_a_padded_table_that_lacks_a_whole_column_is_refused(read):
    lines = lines_of("caiso-first-table.txt")
    with pytest.raises(InputError):
        read([*lines[:2], *(line.rpartition("\t")[0] for line in lines[2:])], "WIND TOTAL")


def test_a_value_left_out_between_padding_is_never_taken_from_its_neighbour(read):
    lines = [line.replace("\t387\t", "\t\t") for line in lines_of("caiso-first-table.txt")]
    with pytest.raises(InputError, match="fewer or more cells than the header"):
        read(lines, "BIOGAS")


def table(header, row):
    return [header, *(row.format(t=f"2026-06-01 {hour:02}:00", h=hour, n=hour + 1) for hour in range(24))]


@pytest.mark.parametrize(
    "second",
    [
        table("time,price", "{t},{h}"),
        table("hour,price", "{n},{h}"),
        table("zone,time,price", "north,{t},{h}"),
        ["Price (EUR/MWh)", *table("time,a,", "{t},{h}")],
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_tables_of_different_shapes(read, second, order):
    one, other = [["Load", *table("time,a,b,c,d,e", "{t},7,0,0,0,0")], second][::order]
    assert read([*one, "", *other], day="2026-06-01") == list(range(24))
    assert read([*one, "", *other], "e", day="2026-06-01") == [0] * 24


def test_tables_with_one_header_are_told_apart_by_their_titles(read):
    lines = ["North", *table("time,price", "{t},1"), "", "South", *table("time,price", "{t},2")]
    with pytest.raises(InputError, match="Set sheet to one of 'North' and 'South'"):
        read(lines)
    assert read(lines, sheet="south") == read(lines, "South") == [2] * 24


def test_stacked_rows_of_several_markets(read):
    lines = lines_of("exchange-stacked.csv")
    lines += ["Market;OTHER", lines[6], lines[7], ";".join(["5,5"] * 24)]
    with pytest.raises(InputError, match="'Market ISLE-DA' and 'Market OTHER'"):
        read(lines, "Index prices")
    assert read(lines, "Index prices", sheet="Market OTHER") == [5.5] * 24


def test_a_summary_below_stacked_rows_is_not_one_of_them(read):
    lines = [*lines_of("exchange-stacked.csv"), "Block results", "Base;120,5", "Peak;130,1"]
    assert read(lines, "Net position", "2023-02-14", "Europe/Brussels")[:2] == [38.4, -64.4]


def test_days_of_utc_beside_british_summer_time_are_not_taken_for_ends(read):
    times = pd.date_range("2020-06-09", periods=72, freq="h")
    lines = ["time,local_time,price", *(f"{time},{time + pd.Timedelta(hours=1)},{time.hour}" for time in times)]
    assert read(lines, day="2020-06-10", zone="Europe/London") == [23, *range(23)]


def test_hours_of_utc_stamped_at_their_middle_are_shared_between_hours_of_india(read):
    lines = weather("nsrdb", 0, pd.date_range("2020-06-09", periods=72, freq="h"))
    assert read(lines, "ghi", "2020-06-10", "Asia/Kolkata")[:2] == [60918.5, 60919.5]
