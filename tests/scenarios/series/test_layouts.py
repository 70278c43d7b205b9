"""Synthetic files in the layouts of other operators and meters. In each, the day's hours hold 1.5, 2.5, and so on."""

from datetime import UTC, datetime, time, timedelta

import openpyxl
import pytest

from stackgrid.errors import InputError, StackgridWarning

pytestmark = pytest.mark.filterwarnings("error")

DAY = "2024-06-05"
HOURS = range(24)
VALUES = [hour + 1.5 for hour in HOURS]
MIDNIGHT = datetime(2024, 6, 5)


def rows(pattern, minutes=60, days=1):
    """Lines from a pattern: start `t`, end `e`, value `v` or `c` (with a comma), hour `h` from 0, count `n` from 1."""
    for n in range(days * 1440 // minutes):
        t = MIDNIGHT + timedelta(minutes=n * minutes)
        v = t.hour + 1.5 + 100 * (t.day - 5)
        fields = {"t": t, "e": t + timedelta(minutes=minutes), "v": v, "c": str(v).replace(".", ","), "h": t.hour}
        yield pattern.format(
            **fields,
            he=t.hour + 1,
            n=n % (1440 // minutes) + 1,
            q=t.minute // 15 + 1,
            u=t - timedelta(hours=2),
            unix=int(t.replace(tzinfo=UTC).timestamp()) - 7200,
            serial=45448 + n * minutes / 1440,
        )


def across(pattern, separator=",", minutes=60):
    return separator.join(rows(pattern, minutes))


LAYOUTS = {
    "hour ranges": ["Elspot prices", ";Hours;price", *rows("{t:%d-%m-%Y};{h:02}\xa0-\xa0{e:%H};{c}", days=2)],
    "start and end": ["Delivery End (CET);Delivery Start (CET);price", *rows("{e:%d.%m.%Y %X};{t:%d.%m.%Y %X};{c}")],
    "hour ending": ["Delivery Date,Hour Ending,price", *rows("{t:%m/%d/%Y},{he:02}:00,{v}")],
    "24:00": ["Date (MM/DD/YYYY),Time,price", *rows("{t:%m/%d/%Y},{he:02}:00,{v}")],
    "interval ending": ["REGION,SETTLEMENTDATE,price", *rows("NSW1,{e:%Y/%m/%d %X},{v}", 5)],
    "closing midnight": ["Datum;Zeit bis;price", *rows("{t:%d.%m.%Y};{e:%H:%M};{c}", 15, days=2)],
    "hour and interval": ["DeliveryDate,DeliveryHour,DeliveryInterval,price", *rows("{t:%m/%d/%Y},{he},{q},{v}", 15)],
    "am and pm": [
        "datetime_beginning_utc,datetime_beginning_ept,price",
        *rows("{u:%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},{v}"),
    ],
    "settlement periods": ["SettlementDate,SettlementPeriod,price", *rows("{t:%d/%m/%Y},{n},{v}", 30, days=2)],
    "compact date": ["Data;Ora;price", *rows("{t:%Y%m%d};{he};{c}")],
    "compact hour": ["STATIONS_ID;MESS_DATUM;price;eor", *rows("   44;{t:%Y%m%d%H};  {v};eor")],
    "military time": ["date,time,price", *rows("{t:%Y-%m-%d},{t:%H%M},{v}", 30)],
    "date in parts": ["Source,Zone", "x,1", "Year,Month,Day,Hour,Minute,price", *rows("2024,6,5,{h},30,{v}")],
    "no year": ["Month,Day,Hour,price", *rows("6,5,{h},{v}")],
    "unix seconds": ["timestamp,price", *rows("{unix},{v}")],
    "unix milliseconds": ["x,price", *rows("{unix}000,{v}")],
    "serials": ["time,price", *rows("{serial:.5f},{v}", 15)],
    "month names": ["when,price", *rows('"{t:%A, %B} 5th, 2024 {t:%I %p}",{v}')],
    "French months": ["Date;price", *rows("mer. 5 juin 2024 {t:%Hh%M};{c} €")],
    "short year": ["when,price", *rows("{t:%d-%b-%y %H:%M},${v}")],
    "year last": ["when,price", *rows("{t:%a %b %d %X %Y},{v}")],
    "points in the time": ["Aika;price", *rows("5.6.2024 {h}.00;{c}")],
    "Japanese": ["日時,price", *rows("2024年6月5日 {t:%H:%M},{v}")],
    "ISO intervals": ["period,price", *rows("{u:%Y-%m-%dT%H:%M}Z/{e:%Y-%m-%dT%H:%M}+02:00,{v}")],
    "tight intervals": ["time,price", *rows("{t:%Y-%m-%d %H:%M}-{e:%H:%M},{v}")],
    "zone column": ["Time Stamp,Time Zone,price", *rows("{u:%m/%d/%Y %H:%M},UTC,{v}")],
    "zone in the title": ["All times in UTC", "time,price", *rows("{u:%Y-%m-%d %H:%M},{v}")],
    "zone of the dates": ["Dates: June 2026 in UTC", "time,price", *rows("{u:%Y-%m-%d %H:%M},{v}")],
    "a region that sounds like a zone": ["time,Zone,price", *rows("{t},WEST,{v}")],
    "such a region in the title": ["West feeder for all hours", "time,price", *rows("{t},{v}")],
    "date and bare hour": ["time,price", *rows("{t:%m/%d/%Y %H},{v}")],
    "time of export": ["Exported at this time: 12:00 UTC", "time,price", *rows("{t},{v}")],
    "meter": ["Name,X", "", "TYPE,DATE,START TIME,END TIME,price", *rows("use,{t:%F},{t:%H:%M},{h}:59,{v}")],
    "drifting meter": ["time,price", *rows("{t:%F %H:%M}:0{q},{v}", 15)],
    "publication time": ["PublishTime,StartTime,price", *rows("{e},{t},{v}")],
    "blanks between": ["# date time price", *rows("{t:%F}  {t:%H:%M}   {v}")],
    "blank within the time": ["time price", *rows("{t:%F %H:%M} {v}")],
    "bars": ["| time | price |", "|---|---|", *rows("| {t} | {v} |")],
    "groups and units": [",North,,South,", "time,load,cost,load,price", ",MW,,MW,EUR/MWh", *rows("{t},0,0,0,{v}")],
    "totals": ["sep=;", "time;price;", *rows("{t};{c};"), "Total;312;", ";;", "Source: synthetic"],
    "period in the title": ["Period,2024-06-05,2024-06-06", "hour,price,load", *rows("{he},{v},0")],
    "repeated header": ["time,price", *list(rows("{t},{v}"))[:9], "time,price", *list(rows("{t},{v}"))[9:]],
    "days by hours": [
        f"Delivery day,{across('Hour {he}')},Mean",
        f"06/06/2024,{across('0')},0",
        f"05/06/2024,{across('{v}')},9",
    ],
    "days by numbers": [f"date,{across('{he}')}", f"{DAY},{across('{v}')}", f"Total,{across('0')}"],
    "days by quarters": [f"day;{across('{e:%H:%M}', ';', 15)[:-5]}24:00", f"5.6.2024;{across('{c}', ';', 15)}"],
    "hours by days": ["hour,2024-06-04,2024-06-05", *rows("{he},0,{v}")],
    "channels by hours": [f"date,type,{across('H{he}')}", f"{DAY},load,{across('0')}", f"{DAY},price,{across('{v}')}"],
    "across": [f"time,{across('{t}')}", f"load,{across('0')}", f"price,{across('{v}')}"],
    "across below dates": [
        f"{key},{','.join(rows(pattern, days=2))}"
        for key, pattern in (("date", "{t:%Y%m%d}"), ("time", "{t:%R}"), ("price", "{v}"))
    ],
    "across by hour": [
        "Market;Issued 04/06/2024 - 13:20;;",
        f";{across('{he}', ';')};",
        f"price;{across(' {c}', ';')};",
    ],
    "across with labels": [f"Node,Type,{across('HE {he}')}", f"A,loss,{across('0')}", f"A,price,{across('{v}')}"],
    "across without times": [f"load,{across('0')}", f"price,{across('{v}')}"],
    "names and values": ["time,series,value", *rows("{t},load,0"), *rows("{t},price,{v}")],
    "date alone": ["date,price", *rows("{t:%F},{v}", days=2)],
    "date in its first row only": [
        "date,hour,price",
        *(("" if n % 24 else f"2024-06-0{5 + n // 24}") + line for n, line in enumerate(rows(",{he},{v}", days=3))),
    ],
    "note among blanks": [
        "time price",
        *list(rows("{t:%FT%R} {v}"))[:9],
        "meter changed",
        *list(rows("{t:%FT%R} {v}"))[9:],
    ],
    "one column": ["price", *rows("{c}")],
    "decimal hours": ["hour,price", *(f"{n / 4},{n // 4 + 1.5}" for n in range(96))],
    "each hour four times": ["hour,price", *rows("{he},{v}", 15)],
    "closing row": ["time,price", *rows("{t:%H:%M},{v}"), "24:00,0"],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(read, layout):
    assert read(LAYOUTS[layout], day=DAY, zone="Europe/Madrid") == pytest.approx(VALUES)


def test_columns_without_a_header_are_counted(read):
    assert read(["PRICES;", *rows("2024;06;05;{he};0;{v};"), "*"], "6", DAY) == VALUES


def test_numbers_may_name_columns(read):
    header = "time," + ",".join(str(meter) for meter in range(1, 25))
    assert read([header, *rows("{t},0,{v}" + ",0" * 22)], "2", DAY) == VALUES
    assert read(["hour,2023,2024", *rows("{he},0,{v}")], "2024") == VALUES


def test_a_large_load_is_not_a_serial_date(read):
    assert read(["Day-ahead load,price", *rows("450{h:02},{v}")]) == VALUES


def test_times_that_only_look_like_ends_are_read_so_with_a_warning(read):
    lines = ["time,price", *rows("{e},{v}", 30)]
    with pytest.warns(StackgridWarning, match="stamps"):
        assert read(lines, day=DAY) == VALUES
    assert read(lines, day=DAY, stamps="end") == VALUES
    with pytest.raises(InputError, match="no value at 2024-06-05 00:00"):
        read(lines, day=DAY, stamps="start")


def test_one_row_does_not_pass_for_a_day(read):
    with pytest.raises(InputError, match="no value at 2024-06-05 01:00"):
        read(LAYOUTS["month names"][:2], day=DAY)


def test_a_stated_end_does_not_hide_a_missing_row(read):
    lines = LAYOUTS["ISO intervals"]
    with pytest.raises(InputError, match="no value at 2024-06-05 04:00"):
        read(lines[:5] + lines[6:], day=DAY, zone="Europe/Madrid")


def test_a_matrix_of_another_series_is_reported(read):
    with pytest.warns(StackgridWarning, match="nothing called 'price'"):
        read(LAYOUTS["channels by hours"][:2], day=DAY)


def test_a_change_of_resolution_is_no_gap(read):
    lines = ["time,price", *rows("{t},{v}"), *list(rows("{t},{v}", 15, days=2))[96:]]
    assert read(lines, day=DAY, horizon={"steps": 48}) == VALUES + [100 + value for value in VALUES]


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.active.append(["Read me"])
        for title, table in sheets.items():
            sheet = book.create_sheet(title)
            for row in table:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_workbook_with_typed_cells(read, workbook):
    table = [["Prices"], [], [None, "day", "time", "price"], *([None, MIDNIGHT, time(h), 1.125 + h] for h in HOURS)]
    assert read(workbook(data=table), day=DAY) == [1.125 + hour for hour in HOURS]


def test_workbook_with_a_text_file_pasted_into_it(read, workbook):
    assert read(workbook(data=[[line] for line in ["time;price", *rows("{t};{c}")]]), day=DAY) == VALUES


def test_the_day_or_the_key_chooses_among_sheets(read, workbook):
    def table(days, value):
        return [["time", "price"], *([MIDNIGHT + timedelta(days, hours=hour), value] for hour in HOURS)]

    path = workbook(north=table(0, 1), south=table(0, 2), later=table(1, 3))
    assert read(path, day="2024-06-06") == [3] * 24
    assert read(path, day=DAY, sheet="South") == [2] * 24
    with pytest.raises(InputError, match="Set sheet to one of 'north' and 'south'"):
        read(path, day=DAY)
