"""What is truly ambiguous or unreadable is refused with its remedy, and a doubtful unit is reported."""

import warnings

import pytest

from stackgrid.errors import InputError, StackgridWarning
from stackgrid.scenarios import text
from stackgrid.scenarios.series import Source, columns, read_history

pytestmark = pytest.mark.filterwarnings("error")


def hourly(pattern, header="hour,price"):
    return [header, *(pattern.format(hour + 1, h=hour) for hour in range(24))]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1\xa0234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,23,456.5", 123456.5),
        ("1.234.567", 1234567),
        ("−0,125", -0.125),
        ("(12.5)", -12.5),
        ("12.5-", -12.5),
        ("-$12.50", -12.5),
        ("12,5 €/MWh", 12.5),
        ("1,250E+02", 125),
        ("１２", 12),
        ("1,234", 1.234),
    ],
)
def test_spellings_of_a_number(read, cell, value):
    assert read(hourly("{};" + cell, "hour;price")) == [value] * 24


def test_a_mark_before_three_digits_needs_evidence_or_the_key(read):
    with pytest.raises(InputError, match=r"'1.234' \(line 2\) may be 1.234 or 1234. Set decimal"):
        read(hourly("{};1.234", "hour;price"))
    assert read(hourly("{};1.234", "hour;price"), decimal=",") == [1234] * 24
    assert read(hourly("{};1.234;0,5", "hour;price;other")) == [1234] * 24
    assert read(hourly('{},"1,234",0.5', "hour,price,other")) == [1234] * 24
    assert read(hourly("{},1.234")) == [1.234] * 24
    assert read(["price;x", "870;0", "911;0", "990;0", "1.149;0"], horizon={"steps": 4})[-1] == 1149
    assert read(["price;x", "870;0", "911;0", "1990;0", "1.149;0"], horizon={"steps": 4})[-1] == 1.149


@pytest.mark.parametrize("separator", ["\t", " ", "|"])
def test_a_point_that_nothing_tells_from_thousands_is_a_decimal_with_a_warning(read, separator):
    def table(cell, other="7"):
        return hourly(separator.join(["{}", cell, other]), separator.join(["hour", "price", "other"]))

    with pytest.warns(StackgridWarning, match=r"may be 5.934 or 5934, and was read as 5.934. Set decimal"):
        assert read(table("5.934")) == [5.934] * 24
    with warnings.catch_warnings(action="error"):
        assert read(table("5.934"), decimal=".") == read(table("5.934", "0.5")) == [5.934] * 24
        assert read(table("5.934"), decimal=",") == read(table("5.934", "1.234.567")) == [5934] * 24


@pytest.mark.parametrize(
    ("wind", "cell", "value"),
    [
        (["870", "911", "990", "1.515"], "4.368", 4368),
        (["870", "911", "990", "1,515"], "4,368", 4368),
        (["0.5"], "4.368", 4.368),
        (["0,5"], "4,368", 4.368),
        (["0,5"], "4.368", 4368),
    ],
)
def test_another_table_of_the_file_shows_the_decimal_mark(read, wind, cell, value):
    first = ["hour\twind", *(f"{hour}\t{wind[hour % len(wind)]}" for hour in range(24))]
    with warnings.catch_warnings(action="error"):
        assert read([*first, "", *hourly("{}\t" + cell, "hour\tprice")]) == [value] * 24


def test_a_decimal_comma_among_commas_is_refused(read):
    with pytest.raises(InputError, match="more cells than the header"):
        read(hourly("{},12,5"))


def test_day_and_month_need_evidence_or_the_key(read):
    table = ["time,price", *(f"{day} {hour}:00,{day[1]}" for day in ("01/02/2026", "02/01/2026") for hour in range(24))]
    with pytest.raises(InputError, match=r"may be 2026-02-01 or 2026-01-02.* Set date_order"):
        read(table, day="2026-01-02")
    assert read(table, day="2026-01-02", date_order="dmy") == [2] * 24
    assert read(table, day="2026-01-02", date_order="mdy") == [1] * 24
    assert read([*table, "13/01/2026 0:00,0"], day="2026-01-02") == [2] * 24
    assert read(table[:25], day="2026-01-02") == [1] * 24


def test_days_that_run_on_outweigh_the_day_asked_for(read):
    table = ["time,price", *(f"0{day}/06/2026 {hour}:00,1" for day in (1, 2, 3) for hour in range(24))]
    with pytest.raises(InputError, match="from 2026-06-01 to 2026-06-03"):
        read(table, day="2026-02-06")


@pytest.mark.parametrize("stamp", ["{}", "2026-06-01 {h}:00"])
@pytest.mark.parametrize("blocks", [False, True])
def test_a_long_table_asks_for_where(read, stamp, blocks):
    north, south = hourly(stamp + ",north,1")[1:], hourly(stamp + ",south,2")[1:]
    table = ["hour,zone,price", *(north + south if blocks else sum(zip(north, south, strict=True), ()))]
    with pytest.raises(InputError, match=r'where = { zone = "north" }'):
        read(table)
    assert read(table, where={"Zone": "South"}) == [2] * 24
    with pytest.raises(InputError, match="Did you mean 'south'"):
        read(table, where={"zone": "sooth"})


def test_names_of_columns(read):
    table = hourly("{},1,2,3", "hour,Price [EUR/MWh],Price [ct/kWh], Wind  Speed (m/s)")
    assert read(table, "wind_speed") == [3] * 24
    assert read(table, "price (ct/kwh)") == [2] * 24
    with pytest.raises(InputError, match="2 columns called 'price'"):
        read(table)
    with pytest.raises(InputError, match=r"Did you mean 'Price \[EUR/MWh\]'"):
        read(table, "Price [USD/MWh]")


@pytest.mark.parametrize(("name", "encoding"), [("Цена", "cp1251"), ("価格", "cp932"), ("Ilość", "cp1250")])
def test_the_column_shows_the_code_page(read, save, name, encoding):
    assert read(save(hourly("{},1", f"hour,{name}"), encoding), name) == [1] * 24
    assert read(save(hourly("{},1," + name, "hour,price,zone"), encoding), where={"zone": name}) == [1] * 24


def test_stray_bytes_do_no_harm(read):
    table = "\n".join(hourly("{},1,x\0", "hour,Größe,caf?")).encode().replace(b"?", b"\xe9")
    assert read(table, "Größe") == [1] * 24


def test_unreadable_times_do_not_pass_for_none(read):
    with pytest.raises(InputError, match="not a time that can be read"):
        read(hourly("week 7 slot {},1", "time,price"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows of numbers"),
        (b"hour,price\n", "no rows of numbers"),
        (b"<!DOCTYPE html><p>Log in", "HTML"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (bytes(range(256)) * 9, "not a text file"),
    ],
)
def test_files_that_are_not_tables(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_missing_and_oversized_files(read, save, tmp_path):
    path = save(hourly("{},1"))
    with pytest.raises(InputError, match=r"Did you mean 'series\.csv'"):
        read(tmp_path / "serie.csv")
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)
    with path.open("ab") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit is 100 MB"):
        read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_in_any_encoding(save, encoding):
    assert text.read_text(save(["größe = '€'\r", "b\rc"], encoding)) == "größe = '€'\nb\nc"


def test_a_file_is_parsed_once_until_it_changes(read, save, monkeypatch):
    parsed, parse = [], columns.read_grids
    monkeypatch.setattr(columns, "read_grids", lambda *args: parsed.append(1) or parse(*args))
    path = save(hourly("{},1,2", "hour,price,load"))
    assert (read(path)[0], read(path, "load")[0], len(parsed)) == (1, 2, 1)
    path.write_text("\n".join(hourly("{},3")))
    assert (read(path)[0], len(parsed)) == (3, 2)


@pytest.mark.parametrize(
    ("header", "unit", "scale", "message"),
    [
        ("Load [MW]", "kW", 1, "scale = 1000"),
        ("Load [MW]", "kW", 0.001, "scale = 1000"),
        ("price_eur_mwh", "EUR/kWh", 0.8, "scale = 0.001"),
        ("Preis (ct/kWh)", "EUR/MWh", 1, "scale = 10"),
        ("Price [€/MWh]", "USD/MWh", 1, "exchange rate"),
        ("Wind (km/h)", "m/s", 1, "scale = 0.277778"),
        ("Air (°F)", "°C", 1, "is in °F"),
        ("Load [MW]", "EUR/MWh", 1, "Check the column"),
        ("Load [MW]", "kW", 1000, None),
        ("P (W)", "kW", 0.05, None),
        ("Price [€/MWh]", "EUR/kWh", 0.0012, None),
        ("Price [$/MWh]", "USD/MWh", 1, None),
        ("Price [€/MWh]", "USD/MWh", 1.1, None),
        ("Use (kWh)", "kW", 1, None),
        ("irradiance_kw_m2", "MW", 1, None),
        ("wind_speed_m_s", "m/s", 1, None),
    ],
)
def test_units(read, header, unit, scale, message):
    table = hourly("{},1", f"hour,{header}")
    if message:
        with pytest.warns(StackgridWarning, match=message):
            read(table, header, unit=unit, scale=scale)
    else:
        assert read(table, header, unit=unit, scale=scale) == [scale] * 24


def test_a_meters_energy_is_not_power(read):
    table = ["time,Use (kWh)", *(f"{half // 2}:{half % 2 * 3}0,1" for half in range(48))]
    with pytest.warns(StackgridWarning, match="kWh per 30 minutes.* scale = 2"):
        read(table, "use", unit="kW")


def test_a_placeholder_for_a_gap_is_reported(read):
    with pytest.warns(StackgridWarning, match="-999"):
        read(hourly("{},-999"))


def test_a_history_with_a_stray_hour_far_ahead_is_refused(save):
    with pytest.raises(InputError, match=r"too many for a history .*line 26"):
        read_history(Source(file=save([*hourly("{},1"), "20220616,1"]), column="price", fill=0), 1)


def test_a_minute_out_of_all_range_leaves_a_gap(read):
    lines = hourly("2026,6,1,{h},30,1", "Year,Month,Day,Hour,Minute,price")
    lines[8] = lines[8].replace(",30,", ",1e308,")
    with pytest.raises(InputError, match="no value at 2026-06-01 07:00"):
        read(lines)


def test_one_very_long_row_does_not_widen_all_the_others(read):
    with pytest.raises(InputError, match="far more cells in line 2"):
        read(["price,x" + ",y" * 5000, "1,2" + ",3" * 5000, *["1,2"] * 5000])
