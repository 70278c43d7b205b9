"""The report of a run of days."""

from dataclasses import replace

import numpy as np
import pytest

import stackgrid
from stackgrid.report.page import render, report_of
from tests.report.village import uncertain, village
from tests.report.year import synthetic
from tests.runs.days import game, with_devices


def panels(record):
    return {panel.name: panel for panel in report_of(record).panels()}


def listings(record):
    return {section.title: section.listing for section in report_of(record).sections}


def test_a_year_of_quarter_hours_and_1000_followers_is_under_10_mb():
    record = synthetic(followers=1000, stores=20)
    report = report_of(record)
    assert len(render(record, report).encode()) < 10_000_000
    drawn = {panel.name: panel for panel in report.panels()}
    assert np.shape(drawn["price map"].figure["data"][0]["z"]) == (96, 366)
    assert len(drawn["day"].choices) == 366
    bills = record.tables["bills"].query("follower == 'household 999'")["bill"]
    assert drawn["bills"].choices["household 999"]["data"][0]["y"] == pytest.approx(bills.tolist(), rel=1e-3)
    months = drawn["monthly money"].figure["data"][0]["y"]
    assert len(months) == 12 and sum(months) == pytest.approx(record.summary["leader_profit"])


@pytest.mark.parametrize("step_hours", [1, 1 / 3, 0.25])
@pytest.mark.parametrize(("first", "change"), [("2024-03-28", -1), ("2024-10-24", 1)])
def test_heat_maps_and_days_follow_the_local_clock(first, change, step_hours):
    record, each_hour = synthetic(first, 5, step_hours), round(1 / step_hours)
    load, drawn = record.tables["steps"]["load"], panels(record)
    cells = np.array(drawn["load map"].figure["data"][0]["z"], dtype=float)
    assert cells.shape == (24 * each_hour, 5)
    assert np.isnan(cells).sum() == np.isnan(cells[2 * each_hour : 3 * each_hour, 3]).sum() == each_hour * (change < 0)
    assert cells[3 * each_hour] == pytest.approx(load.at_time("03:00").tolist(), abs=0.06)
    assert cells[-1] == pytest.approx(load.groupby(load.index.date).last().tolist(), abs=0.06)
    if change > 0:
        assert cells[2 * each_hour, 3] == pytest.approx(load["2024-10-27"].at_time("02:00").mean(), abs=0.06)
    label, day = list(drawn["day"].choices.items())[3]
    assert day["layout"]["xaxis"]["range"] == pytest.approx([0, 24 + change])
    (trace,) = (trace for trace in day["data"] if trace["name"] == "Load served")
    assert trace["y"][:-1] == pytest.approx(load[label].tolist(), abs=0.06)


def test_too_many_steps_are_drawn_as_means_but_duration_curves_keep_the_peak(monkeypatch):
    monkeypatch.setattr("stackgrid.report.days.MOST_STEPS", 250)
    record = synthetic("2024-03-28", 5)
    load, drawn = record.tables["steps"]["load"], panels(record)
    cells = drawn["load map"].figure["data"][0]["z"]
    assert len(cells) == 48 and cells[-1][-1] == pytest.approx(load[-2:].mean(), abs=0.06)
    curve = drawn["load duration"].figure["data"][0]
    assert (curve["y"][0], curve["y"][-1], curve["x"][-1]) == pytest.approx((load.max(), load.min(), 119), abs=1e-3)
    assert curve["y"] == sorted(curve["y"], reverse=True)


@pytest.mark.parametrize("days", [5, 40])
def test_the_tariff_is_drawn_by_step_or_in_a_long_run_by_day(days):
    record = synthetic(days=days, step_hours=1)
    price = record.tables["steps"]["price"]
    wanted = price if days == 5 else price.groupby(price.index.date).mean()
    drawn = np.array(panels(record)["tariff"].figure["data"][0]["y"], dtype=float)
    assert drawn[: len(wanted)] == pytest.approx(wanted.to_numpy(), rel=1e-3, nan_ok=True)


def test_outages_and_infeasible_days_are_listed():
    record = synthetic(days=5)
    tables = listings(record)
    assert tables["Outages and unserved energy"].rows == [["2024-01-03", "22:00", "5", "200.00"]]
    assert tables["Days with no feasible answer"].rows == [["2024-01-02", "The line is full."]]
    assert "Fallback: Fixed prices." in panels(record)["day"].asides["2024-01-02"].text


@pytest.mark.parametrize(
    ("case", "options", "present", "absent"),
    [
        (village(), {"method": "central"}, {"daily money", "bills", "storage"}, {"unserved"}),
        (
            {"horizon": {"steps": 4}, "leader": {"devices": village()["leader"]["devices"]}},
            {"method": "central"},
            {"price map"},
            {"bills", "load map"},
        ),
        (village(), {"set": {"leader.devices.grid.max_import": 1}}, {"unserved"}, {"daily money", "bills"}),
        (village(), {"look_ahead": 2}, {"price map", "bills"}, {"monthly money"}),
        (uncertain(), {}, {"price map", "load map"}, set()),
    ],
)
@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
def test_every_kind_of_run_is_drawn(case, options, present, absent):
    result = stackgrid.simulate(case, days=2, **{"method": "fixed"} | options)
    record, figures = result._stored, result.plot()
    assert present | {"day"} <= figures.keys() and not absent & figures.keys()
    assert "8 steps of 1 h" in render(record, report_of(record))


def test_a_run_that_was_killed_before_its_first_day_was_kept():
    record = synthetic(days=3)
    empty = replace(record, summary=record.summary | {"days": [], "status": "interrupted"}, tables={})
    assert "0 days of 3" in render(empty, report_of(empty))


def test_a_day_is_drawn_from_the_energy_that_the_day_before_left():
    store = {"type": "battery", "max_energy": 10, "max_charge": 2, "max_discharge": 2}
    case = with_devices(game(), leader={"store": store | {"initial_energy": 2, "final_energy": 7}})
    record = stackgrid.simulate(case, days=2, method="central").day(2)._stored
    (level,) = (trace for trace in panels(record)["dispatch"].figure["data"] if trace.get("yaxis") == "y2")
    assert level["y"][0] == pytest.approx(7)
