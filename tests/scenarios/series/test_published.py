"""Exports of ENTSO-E, SMARD, PVGIS and CAISO, as they were downloaded."""

import json

import pytest

from stackgrid.errors import InputError, StackgridWarning
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series import Source, read_history, read_profile

pytestmark = pytest.mark.filterwarnings("error")

TYPICAL_YEAR = "real/pvgis/tmy_45.000_8.000_2005_2023.csv"
PV_OUTPUT = "real/pvgis/Timeseries_45.752_4.949_SA2_1kWp_crystSi_14_37deg_-2deg_2018_2020.csv"


@pytest.mark.parametrize("number", range(28))
def test_known_days(shared, number):
    fact = json.loads(shared("real/facts.json").read_text(encoding="utf-8"))[number]
    source = Source(file=shared(f"real/{fact['file']}"), column=fact["column"], where=fact.get("where", {}))
    values = read_profile(source, Horizon(start=fact["day"], timezone=fact["timezone"]))
    assert len(values) == fact["hours"]
    assert values.mean() == pytest.approx(fact["mean"], abs=1e-6)


def test_a_typical_year_names_the_year_of_the_day_and_serves_a_whole_year(shared):
    source = Source(file=shared(TYPICAL_YEAR), column="T2m")
    with pytest.raises(InputError, match="start = 2006-06-15"):
        read_profile(source, Horizon(start="2026-06-15", timezone="UTC"))
    year = read_profile(source, Horizon(steps=8760))
    assert (year[0], year[-1], year.mean()) == pytest.approx((2.04, 2.1, 13.5641), abs=1e-4)
    assert read_history(source, 1).shape == (365, 24)


def test_pv_output_is_in_utc_and_its_unit_stands_in_the_legend(shared):
    source = Source(file=shared(PV_OUTPUT), column="P")
    utc = read_profile(source, Horizon(start="2019-06-12", timezone="UTC"))
    with pytest.warns(StackgridWarning, match="is in W, .* scale = 0.001"):
        paris = read_profile(source, Horizon(start="2019-06-12", timezone="Europe/Paris"), "kW")
    assert list(paris[2:]) == list(utc[:-2])
