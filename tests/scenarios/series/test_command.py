import json

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from stackgrid.cli.files import series
from stackgrid.errors import InputError

TIMES = pd.date_range("2026-10-24", "2026-10-26", freq="30min", tz="Europe/Berlin", inclusive="left")
LINES = [
    "Time (CET/CEST);Zone;Price [EUR/MWh]",
    *(
        f"{time:%d.%m.%Y %H:%M};{zone};{n if zone == 'north' else 0},5"
        for n, time in enumerate(TIMES)
        for zone in ("north", "south")
    ),
]
PRICE = ["--column", "price", "--where", "zone=north"]


@pytest.fixture
def run(save):
    app = typer.Typer()
    app.command()(series)
    return lambda *flags, lines=LINES: (
        CliRunner().invoke(app, [str(save(lines)), *flags], catch_exceptions=False).stdout
    )


@pytest.mark.parametrize("zone", [[], ["--timezone", "Europe/Berlin"]])
def test_hourly_means_and_how_the_file_was_read(run, zone):
    read = json.loads(run(*PRICE, "--day", "2026-10-25", *zone, "--json"))
    assert read["values"] == list(range(49, 99, 2))
    assert read["times"][2:4] == ["2026-10-25T02:00:00+02:00", "2026-10-25T02:00:00+01:00"]
    assert (read["unit"], read["separator"], read["row_minutes"]) == ("EUR/MWh", ";", 30)


def test_without_a_day_the_whole_file_is_shown(run):
    assert "49 values: mean 49, from 1 to 97" in run(*PRICE)
    assert json.loads(run("--column", "x", "--json", lines=["x", "1", "2"]))["values"] == [1, 2]


def test_a_remedy_is_given_as_a_flag(run):
    with pytest.raises(InputError, match="as in --where Zone=north"):
        run("--column", "price", "--day", "2026-10-24")


def test_without_a_column_they_are_listed(run):
    assert json.loads(run("--json"))["columns"] == ["Price [EUR/MWh]"]
    assert "Zone = north and south" in run()


@pytest.mark.parametrize(
    "flag", ["--day=tomorrow", "--timezone=Berlin", "--where=north", "--fill=guess", "--decimal=;", "--encoding=rot13"]
)
def test_a_bad_flag_is_named(run, flag):
    with pytest.raises(InputError, match=flag.partition("=")[0]):
        run(*PRICE, flag)
