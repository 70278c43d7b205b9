"""Laying rows over steps: resolution, gaps, spans, pandas series and histories."""

import numpy as np
import pandas as pd
import pytest

from stackgrid.errors import InputError, StackgridWarning
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series import Source, fit_series, read_history

pytestmark = pytest.mark.filterwarnings("error")

DAY = "2026-06-01"
TABLES = {
    "numbered": ["hour,price", *(f"{hour + 1},{hour}" for hour in range(24))],
    "clock": ["time,price", *(f"{hour}:00,{hour}" for hour in range(24))],
    "dated": ["time,price", *(f"{DAY} {hour:02}:00,{hour}" for hour in range(24))],
    "counted": ["step,price", *(f"{hour},{hour}" for hour in range(24))],
    "bare": ["note,price", *(f"x,{hour}" for hour in range(24))],
}
TIMED = ["numbered", "clock", "dated"]


def changed(table, hour, cell):
    lines = list(TABLES[table])
    lines[hour + 1] = lines[hour + 1].rpartition(",")[0] + "," + cell
    return lines


@pytest.mark.parametrize("table", TABLES)
def test_a_file_of_the_horizons_span_needs_no_start(read, table):
    assert read(TABLES[table], scale=2) == list(range(0, 48, 2))


@pytest.mark.parametrize("table", TIMED)
def test_finer_data_is_averaged_and_coarser_held(read, table):
    assert read(TABLES[table], horizon={"steps": 96, "step_hours": 0.25}) == [step // 4 for step in range(96)]
    assert read(TABLES[table], horizon={"steps": 12, "step_hours": 2}) == [2 * step + 0.5 for step in range(12)]
    assert read(TABLES[table], horizon={"steps": 16, "step_hours": 1.5})[:2] == pytest.approx([1 / 3, 5 / 3])


@pytest.mark.parametrize("cell", ["", "inf", "NaN", "-", "#N/A", "1e999", "about 7"])
@pytest.mark.parametrize("table", TABLES)
def test_a_cell_without_a_number_is_named(read, table, cell):
    with pytest.raises(InputError, match=r"series.csv, column 'price' has no value at .*07:00: .*line 9.* fill"):
        read(changed(table, 7, cell))


@pytest.mark.parametrize("table", TABLES)
def test_a_series_one_row_short_is_named(read, table):
    with pytest.raises(InputError, match=r"series.csv, column 'price' .*no value .*23:00"):
        read(TABLES[table][:-1])


@pytest.mark.parametrize("hour", [0, 7])
@pytest.mark.parametrize("table", ["clock", "dated"])
def test_a_missing_row_is_named(read, table, hour):
    with pytest.raises(InputError, match=f"no value at .*0{hour}:00: there is no row"):
        read(TABLES[table][: hour + 1] + TABLES[table][hour + 2 :])


@pytest.mark.parametrize("table", TABLES)
def test_a_series_a_day_too_long_is_refused(read, table):
    later = [line.replace(DAY, "2026-06-02") for line in TABLES[table][1:]]
    with pytest.raises(InputError):
        read(TABLES[table] + [line + "1" for line in later])


@pytest.mark.parametrize(("fill", "value"), [("linear", 7), ("hold", 6), (0, 0), (-2.5, -2.5)])
@pytest.mark.parametrize("table", TABLES)
def test_gaps_are_filled_on_request(read, table, fill, value):
    assert read(changed(table, 7, ""), fill=fill) == [*range(7), value, *range(8, 24)]


def test_a_day_that_the_file_lacks_is_never_filled(read):
    with pytest.raises(InputError, match=f"no rows for 2026-06-03 00:00. Its dates run from {DAY} to {DAY}"):
        read(TABLES["dated"], day="2026-06-03", fill="hold")


def test_a_missing_quarter_is_a_gap_in_its_hour(read):
    quarters = [f"{time},1" for time in pd.date_range(DAY, periods=96, freq="15min")]
    with pytest.raises(InputError, match=f"{DAY} 01:15"):
        read(["time,price", *quarters[:5], *quarters[6:]], day=DAY)


def test_only_rows_that_disagree_conflict(read):
    assert read([*TABLES["dated"], f"{DAY} 07:00,7"], day=DAY) == list(range(24))
    with pytest.raises(InputError, match=rf"2 values for {DAY} 07:00 \(lines 9 and 26\)"):
        read([*TABLES["dated"], f"{DAY} 07:00,8"], day=DAY)


def test_daily_values_are_held(read):
    assert read(["date,price", "2026-05-31,1", f"{DAY},2", "2026-06-02,3"], day=DAY) == [2] * 24


def test_a_column_called_hour_may_count_the_steps(read):
    table = ["hour,price", *(f"{step + 1},{step}" for step in range(96))]
    assert read(table, horizon={"steps": 96, "step_hours": 0.25}) == list(range(96))
    assert read(table[:5], horizon={"steps": 4, "step_hours": 6}) == list(range(4))
    with pytest.warns(StackgridWarning, match="steps = 48"):
        assert read(table[:25], horizon={"step_hours": 0.5}) == list(range(24))


@pytest.mark.parametrize("first", [0, 2])
def test_every_second_hour_is_held(read, first):
    assert read(["hour,price", *(f"{first + 2 * n},{n}" for n in range(12))]) == [hour // 2 for hour in range(24)]


def test_a_gap_in_another_column_does_no_harm(read):
    assert read(["load,price", ",0", "n/a,1", "broken,2", *(f"5,{n}" for n in range(3, 23)), ",23"]) == list(range(24))


def test_a_comma_in_the_only_header_is_no_separator(read):
    assert read(["Price, EUR/MWh", *["12,5"] * 24]) == [12.5] * 24


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2026-10-24", periods=73, freq="h", tz="Europe/Berlin"),
        pd.date_range("2026-10-23 22:00", periods=73, freq="h", tz="UTC"),
        pd.date_range("2026-10-24", periods=73, freq="h", tz="Europe/Berlin").tz_localize(None),
    ],
)
def test_a_dated_pandas_series_is_cut_to_the_day(index):
    values = fit_series(pd.Series(range(73), index), Horizon(start="2026-10-25", timezone="Europe/Berlin"))
    assert list(values) == list(range(24, 49))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 29),
        pd.Index(range(1, 25), name="hour"),
        pd.period_range(DAY, periods=24, freq="h"),
        pd.timedelta_range(0, periods=24, freq="h"),
        pd.date_range(DAY, periods=24, freq="h").time,
        pd.date_range(DAY, periods=24, freq="h", tz="Asia/Tokyo"),
        list("abcdefghijklmnopqrstuvwx"),
    ],
)
def test_a_pandas_series_of_the_horizons_span(index):
    assert list(fit_series(pd.Series(np.arange(24) + 0.125, index), Horizon(steps=24))) == list(np.arange(24) + 0.125)


def test_a_pandas_series_with_a_gap_or_too_few_values():
    with pytest.raises(InputError, match="series 'load' has no value at 01:00"):
        fit_series(pd.Series([1, None, 3], name="load"), Horizon(steps=3))
    with pytest.raises(InputError, match="3 values, but the horizon has 4 steps"):
        fit_series(pd.Series([1, 2, 3]), Horizon(steps=4))


def test_a_history_leaves_out_clock_changes_and_gaps(save):
    times = pd.date_range("2026-03-27", "2026-04-01", freq="h", tz="Europe/Berlin", inclusive="left")
    lines = [f"{time:%F %H:%M},{'' if (time.day, time.hour) == (30, 5) else time.hour}" for time in times]
    source = Source(file=save(["time,price", *lines]), column="price", timezone="Europe/Berlin", scale=2)
    with pytest.warns(StackgridWarning, match=r"1 of 4 days .*2026-03-30"):
        days = read_history(source, 12)
    assert list(days.index.day) == [27, 28, 31]
    assert days.to_numpy() == pytest.approx(np.array([[11, 35]] * 3))
    later = source.model_copy(update={"fill": "linear", "start": times[24].date()})
    assert list(read_history(later, 1).index.day) == [28, 30, 31]


@pytest.mark.parametrize("header", ["hour", "note", "step"])
def test_a_history_without_dates(save, header):
    first = {"hour": lambda row: row % 24 + 1, "note": lambda row: "x", "step": lambda row: row}[header]
    source = Source(file=save([f"{header},price", *(f"{first(row)},{row}" for row in range(72))]), column="price")
    assert read_history(source, 1).to_numpy().tolist() == np.arange(72).reshape(3, 24).tolist()
    with pytest.raises(InputError, match="step_hours"):
        read_history(source, 5)
