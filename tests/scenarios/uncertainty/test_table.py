import numpy as np
import pytest

from stackgrid import load_case
from stackgrid.errors import InputError, StackgridWarning
from stackgrid.scenarios.draws import case_on, draw
from stackgrid.scenarios.scenario_sets import scenarios_of
from tests.scenarios.uncertainty.small import LOAD, flat_days, shop, write_history


def random_history(path, days=20, **columns):
    load, solar, wind = np.random.default_rng(0).uniform(0.2, 0.8, (3, 24 * days))
    return write_history(path, days, **{"load": load, "solar": solar, "wind": wind} | columns)


def test_every_profile_that_reads_a_column_moves_with_it_at_its_own_scale():
    case = load_case("dso-hydrogen-scenarios")
    day = case_on(case, {"load": np.full(24, 0.5), "solar": np.full(24, 0.1), "wind": np.full(24, 0.2)})
    assert [follower.devices["demand"].power[0] for follower in day.followers.values()] == [3.25] * 4
    assert day.followers["MG4"].devices["wind"].power[0] == 0.4
    assert case.followers["MG1"].devices["demand"].power[0] == pytest.approx(6.5 * 0.74)


def test_a_series_goes_with_the_last_device_that_reads_it():
    off = {f"followers.{name}.devices.wind.enabled": False for name in ("MG1", "MG4")}
    assert list(load_case("dso-hydrogen-scenarios", off).uncertainty.series) == ["load", "solar"]


def test_a_series_is_never_dropped_for_its_spelling(tmp_path):
    day = write_history(tmp_path / "day.csv", 1, **{"Load [kW]": np.arange(24)})
    keys = {"series": str(day), "horizon.start": "2025-01-01", LOAD: "Load [kW]"}
    assert load_case(shop(series={"load_kw": {"sigma": 0.1}}), keys).uncertainty.series["load_kw"].keys == {LOAD: 1}
    with pytest.raises(InputError, match=r"no profile reads a column of that name.*Load \[kW\]"):
        load_case(shop(series={"load": {"sigma": 0.1}}), keys)


def test_a_history_file_takes_the_place_of_the_synthetic_one_and_travels_with_the_case(tmp_path):
    history = random_history(tmp_path / "past.csv", load=np.repeat([0.5, 0.5, 0.5, 0.9], 24))
    (tmp_path / "mine.toml").write_text('extends = "dso-hydrogen-scenarios"\nuncertainty.history = "past.csv"')
    tables = load_case(tmp_path / "mine.toml", {"uncertainty.scenarios": 2}).tables()
    history.unlink()
    scenarios = scenarios_of(load_case(tables), seed=0)
    assert scenarios.probabilities.tolist() == [0.75, 0.25]
    assert scenarios.days["load"][:, 0] == pytest.approx([0.5, 0.9])
    assert (scenarios.facts["days"], scenarios.facts["synthetic"]) == (20, [])


def test_a_history_is_read_on_the_clock_of_the_case(tmp_path):
    past = write_history(tmp_path / "past.csv", 3, load=np.arange(72))
    horizon = {"horizon": {"steps": 4, "step_hours": 6, "start": "2025-01-01T06:00:00"}, "series": str(past)}
    case = shop(series={"load": {}}, history=str(past)) | horizon
    days = load_case(case, {LOAD: "load"}).uncertainty.series["load"].history
    assert days[1] == pytest.approx([32.5, 38.5, 44.5, 26.5])


def test_a_history_in_another_unit_is_pointed_out(tmp_path):
    history = random_history(tmp_path / "past.csv", load=np.arange(20_000, 20_480))
    with pytest.warns(StackgridWarning, match=r"set uncertainty\.series\.load\.history\.scale"):
        load_case("dso-hydrogen-scenarios", {"uncertainty.history": str(history)})
    case = load_case(
        "dso-hydrogen-scenarios", {"uncertainty.history": str(history), "uncertainty.series.load.history.scale": 4e-5}
    )
    assert case.uncertainty.series["load"].history[0, 0] == pytest.approx(0.8)


def test_the_dc_microgrid_draws_correlated_days_whose_mean_settles_on_its_own_day():
    case = load_case("dc-microgrid-uncertain")
    mean, days = scenarios_of(case, seed=0), draw(case, np.random.default_rng(1), 2000)
    needed = (1.96 * days["wind"].std(axis=0).max() / (0.01 * 0.3)) ** 2  # wind, which peaks at 0.3, varies most
    assert (mean.facts["days"], mean.facts["settled_after"]) == (20_000, pytest.approx(needed, rel=0.1))
    for name, series in case.uncertainty.series.items():
        assert mean[0][name] == pytest.approx(series.forecast, rel=0.015, abs=1e-9)
    correlation = np.corrcoef([days[name][:, 12] for name in ("outdoor_temperature", "load", "wind")])[0]
    assert correlation[1] > 0.5 > -0.3 > correlation[2]
    assert days["trips.arrival"].std(axis=0) == pytest.approx([1] * 8, rel=0.06)
    assert days["trips.distance"].std(axis=0) == pytest.approx([0.3] * 8, rel=0.08)


def test_a_mean_that_has_not_settled_is_a_warning():
    case = load_case(shop(plan="mean", samples=40, series={"load": {"keys": {LOAD: 1}, "sigma": 0.2}}))
    with pytest.warns(StackgridWarning, match="40 drawn days has not settled to within 1%"):
        assert scenarios_of(case, seed=0).facts["settled_after"] is None


@pytest.mark.parametrize(
    ("trip", "after"), [((24.6, 7.1, 1.5), (0.5, 7, 4)), ((30, 5, 1), (6, 7, 8)), ((23, 7, 9), (23, 7, 0))]
)
def test_a_trip_leaves_a_stay_that_the_car_can_keep(trip, after):
    car = {"type": "ev", "arrival": 23, "departure": 7, "max_energy": 10, "max_charge": 2}
    energy = {"initial_energy": 6, "final_energy": 10}
    case = load_case(shop(trips={"arrival_sigma": 1}), {"followers.home.devices": {"car": car | energy}})
    day = dict(zip(("trips.arrival", "trips.departure", "trips.distance"), np.array(trip)[:, None], strict=True))
    car = case_on(case, day).followers["home"].devices["car"]
    assert (car.arrival, car.departure, car.initial_energy) == after


def test_a_day_that_breaks_a_devices_rule_names_it():
    with pytest.raises(InputError, match=f"on one of its days, {LOAD}: is -1 at 00:00, but must be at least 0"):
        case_on(load_case(shop(series=flat_days(9, -1))), {"load": np.full(4, -1.0)})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"series.lod.sigma": 0.1}, "series.lod: no profile reads a column of that name. Did you mean 'load'"),
        ({"series.load.sigma": 0.1}, "cannot go with synthetic"),
        ({"series.load.synthetic": None}, "series.load has no source of days"),
        ({"series.load.keys": {"leader.price": 1}}, "has no profile leader.price"),
        ({"series.load.history": [[0.5] * 24, [0.6] * 24]}, "solar is synthetic, so its days cannot be paired"),
        ({"series.load.history": [[0.5, 0.6]]}, "2 values a day, but the horizon has 24 steps"),
        ({"series.load.history": [[0.5], ["x"]]}, "must be a table of numbers"),
        ({"trips.arrival_sigma": 1}, "no ev device"),
        ({"scenarios": 0}, "from 1 to 10,000"),
        ({"scenarios": 731}, "731 scenarios cannot be made from 730 days"),
        ({"history": "x.csv"} | {f"series.{n}.history": "y.csv" for n in ("load", "solar", "wind")}, "not be read"),
        ({"history": "absent.csv"}, "absent.csv"),
    ],
)
def test_a_bad_table_names_the_cause(overrides, message):
    with pytest.raises(InputError, match=message):
        scenarios_of(load_case("dso-hydrogen-scenarios", {f"uncertainty.{k}": v for k, v in overrides.items()}), 0)


@pytest.mark.parametrize(
    ("days", "columns", "message"), [(4, {}, "too short: it has 4 whole days"), (12, {"wind": 0.3}, "wind is constant")]
)
def test_a_poor_history_file_is_refused_when_the_case_loads(tmp_path, days, columns, message):
    history = random_history(tmp_path / "past.csv", days, **columns)
    keys = {"uncertainty.history": str(history), "uncertainty.series.wind.distribution": "weibull"}
    with pytest.raises(InputError, match=message):
        load_case("dso-hydrogen-scenarios", keys)
