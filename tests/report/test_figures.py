"""What the figures say, read from `plot()`."""

from dataclasses import replace

import numpy as np
import pytest

import stackgrid
from stackgrid.report.page import plot, report_of
from tests.report.village import village

HOURS = ["00:00", "01:00", "02:00", "02:00"]
KINDS = ["run", "central", "infeasible", "scenarios", "replay", "event", "stress", "comparison", "sweep"]


def traces(figure):
    return {trace.name: trace for trace in figure.data}


@pytest.mark.parametrize("kind", KINDS)
def test_a_folder_redraws_to_the_same_page_and_the_same_figures(cli, made, saved, kind):
    page = saved(kind) / "report.html"
    first = page.read_bytes()
    page.unlink()
    assert cli("report", saved(kind)).out.endswith(f"Report: {page}\n")
    assert page.read_bytes() == first

    figures = stackgrid.open_run(saved(kind)).plot()
    assert first.count(b"<figure ") == len(figures) > 0
    for name, figure in figures.items():
        titles = [axis.title.text or "" for axis in (*figure.select_xaxes(), *figure.select_yaxes())]
        assert name in ("payments", "network") or any(title.endswith(")") for title in titles), name


def test_the_tariff_stands_beside_the_wholesale_price(made):
    lines = traces(made("run").plot("tariff"))
    assert lines["Wholesale"].y[:4] == (0.1, 0.12, 0.3, 0.2)
    assert lines["Tariff"].y[:4] == pytest.approx(made("run").prices.iloc[:, 0].tolist())


def test_the_leaders_income_equals_what_it_pays_and_keeps(made):
    result = made("run")
    sankey = result.plot("payments").data[0]
    hub, values = len(sankey.node.label) - 1, np.array(sankey.link.value)
    income = values[np.array(sankey.link.target) == hub].sum()
    assert income == pytest.approx(result.followers["bill"] @ result.followers["count"])
    assert income == pytest.approx(values.sum() - income)
    assert values[-1] == pytest.approx(result.summary["leader_profit"])


def test_a_central_runs_costs_add_up(made):
    assert sum(made("central").plot("costs").data[0].x) == pytest.approx(made("central").summary["total_cost"], 1e-5)


def test_dispatch_balances_and_storage_starts_from_its_initial_level(made):
    data = made("central").plot("dispatch").data
    assert np.sum([trace.y for trace in data if trace.stackgroup], axis=0) == pytest.approx(0, abs=1e-4)
    (stored,) = (trace.y for trace in data if trace.yaxis == "y2")
    assert stored == pytest.approx([3, *made("central").dispatch["utility", "store", "energy"]], abs=1e-5)


def test_the_heat_map_holds_the_replays_unserved_energy(made):
    heat = made("replay").plot("unserved").data[0]
    assert heat.y == (1, 2, 3)
    assert heat.z[-1] == pytest.approx([event["unserved_energy"] for event in made("replay").summary["events"]], 1e-5)
    assert max(heat.z[-1]) > 0


def test_the_networks_flow_carries_the_demand_and_the_losses(made):
    lines, buses = (made("central").tables[name] for name in ("lines", "buses"))
    far_end = 400 * buses["3", "voltage"].to_numpy()
    current = 2e3 * np.array([1, 2, 5, 3]) / far_end
    assert lines["b", "loading"].to_numpy() == pytest.approx(current / 100)
    assert lines["b", "power"].to_numpy() == pytest.approx((far_end + 0.05 * current) * current / 1e3)


def test_the_voltage_profile_shows_each_buses_extremes_and_marks_those_outside_the_limits():
    case = village()
    case["network"] |= {"min_voltage": 0.9844}  # which the linear plan keeps, and the full power flow does not
    case["network"]["lines"]["c"] = {"from": 1, "to": 4, "resistance": 0.05}
    case["followers"] = {"homes": {"bus": 3, "devices": {"demand": {"type": "load", "power": [1, 2, 24.9, 3]}}}}
    with pytest.warns(stackgrid.StackgridWarning, match="min_voltage"):
        result = stackgrid.run(case, method="central")
    far_end = 0.5 + np.sqrt(0.25 - 0.1 * np.array([1, 2, 24.9, 3]) * 1e3 / 400**2)
    lines = traces(result.plot("voltage"))
    assert lines["Lowest"].x == (0, 1, 2, None, 3)
    assert (lines["Lowest"].y[2], lines["Highest"].y[2]) == pytest.approx((far_end.min(), far_end.max()), abs=1e-6)
    assert (lines["Lower limit"].y[0], lines["Upper limit"].y[0], lines["Outside limits"].x) == (0.9844, 1.1, (2,))
    assert traces(result.plot("voltage over time"))["Lowest"].y[:4] == pytest.approx(far_end, abs=1e-6)


@pytest.mark.parametrize("spread", [0, 1e-3])
def test_a_rise_in_one_price_among_many_is_drawn(spread):
    homes = {f"home {n}": {"bus": 3, "devices": {"demand": {"type": "load", "power": 1}}} for n in range(20)}
    case = village() | {"followers": homes}
    case["leader"]["tariff"] |= {"scope": "follower", "max": 100}
    record = stackgrid.run(case, method="fixed", verify=False)._record()
    prices = 0 * record.tables["prices"] + 0.22 + (spread + 1e-12) * np.arange(20)
    prices["home 7"] = [0.18, 0.18, 0.21, 0.18]
    figure = plot(replace(record, tables=record.tables | {"prices": prices}), "tariff")
    assert traces(figure)["home 7 (bus 3)"].y[:4] == (0.18, 0.18, 0.21, 0.18)
    assert ("All 20 tariffs" if spread else "home 0 and 18 more") in traces(figure)
    assert 0.3 < figure.layout.yaxis.range[1] < 0.4


def test_figures_are_found_by_name_or_by_follower(made):
    assert "engine" in traces(made("central").plot("farm"))
    with pytest.raises(stackgrid.InputError, match="Did you mean 'dispatch'"):
        made("central").plot("dispach")


def test_the_repeated_hour_of_a_clock_change_is_drawn_twice():
    case = village() | {"horizon": {"steps": 4, "start": "2026-10-25", "timezone": "Europe/Berlin"}}
    result = stackgrid.run(case, method="central")
    assert list(result.plot("dispatch").layout.xaxis.labelalias.values()) == [*HOURS, "03:00"]
    replay = stackgrid.island(result).plot()
    assert list(replay["unserved"].layout.xaxis.labelalias.values()) == HOURS
    unserved = result.replay.events["unserved_energy"].tolist()
    assert traces(replay["unserved"])["Unserved"].y == pytest.approx(unserved, abs=1e-4)
    assert unserved[2] > unserved[3] + 1
    assert [step.label for step in replay["network"].layout.sliders[0].steps][:2] == HOURS[2:]


def test_a_follower_that_keeps_its_devices_to_itself_is_drawn_and_stays_unseen(made, tmp_path):
    result = made("central")
    followers = {name: replace(own, dispatch={}) for name, own in result.outcome.followers.items()}
    hidden = replace(result, outcome=replace(result.outcome, followers=followers, unseen=tuple(followers)))
    opened = stackgrid.open_run(hidden.save(tmp_path))
    assert opened.outcome.unseen == ("farm", "homes")
    assert traces(opened.plot("homes"))["Undisclosed devices"].y[:4] == (-1, -2, -5, -3)


def test_a_crowds_report_stays_small(crowd):
    assert (crowd / "report.html").stat().st_size < 8e6
    assert all(len(figure.data) < 10 for figure in stackgrid.open_run(crowd).plot().values())


def test_a_fault_in_drawing_does_not_lose_the_run(made, tmp_path, monkeypatch):
    monkeypatch.setattr("stackgrid.report.page.report_of", lambda record: 1 / 0)
    with pytest.warns(stackgrid.StackgridWarning, match="could not be drawn"):
        folder = made("central").save(tmp_path / "run")
    assert stackgrid.open_run(folder).summary == made("central").summary


def test_round_off_picks_no_best_run(made):
    record = made("sweep")._record()
    runs = [run | {"leader_profit": 1e-13 * at} for at, run in enumerate(record.summary["runs"])]
    runs = [run | {"objective": {"name": "profit", "value": run["leader_profit"]}} for run in runs]
    assert f"highest at {len(runs)} points" in report_of(replace(record, summary={"runs": runs})).verdict
