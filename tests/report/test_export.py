"""Figures as files for a paper, and the numbers beside them."""

import asyncio
import json
import re
import shutil
import sys
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import stackgrid
from stackgrid.report import export
from tests.report.test_figures import KINDS
from tests.report.test_stored import STORED
from tests.report.village import HOSTILE, village
from tests.report.year import synthetic


@pytest.fixture
def with_browser():
    pytest.importorskip("playwright.sync_api")
    try:
        export.find_browser()
    except stackgrid.InputError as missing:
        pytest.skip(str(missing))


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of the other files, which need no browser."""
    monkeypatch.setattr(export, "drawings", lambda panels, *_: [b""] * len(panels))


def table(result, name):
    (panel,) = export.panels_to_print(result._record(), [name])
    return export.table_of(panel)


def test_a_released_folder_gives_svg_at_a_columns_width_with_its_data(cli, with_browser):
    folder = shutil.copytree(STORED / "run-1", "run")
    done = cli("report", folder, "--figures", "paper", "--only", "voltage", "--only", "payments", "--json")
    assert [Path(path).name for path in json.loads(done.out)["figures"]] == ["voltage.svg", "payments.svg"]
    text = Path("paper/voltage.svg").read_text(encoding="utf-8")
    svg = ElementTree.fromstring(text)
    width, pixels = float(svg.get("width").removesuffix("mm")), float(svg.get("viewBox").split()[2])
    assert width == pytest.approx(88, abs=0.2)
    assert min(map(float, re.findall(r"font-size: ([\d.]+)px", text))) * width / pixels * 72 / 25.4 > 7.99
    assert "rgb(255, 255, 255)" in svg[0].get("style")
    assert {"Voltage (p.u.)", "Lower limit"} <= set(svg.itertext())
    assert not re.search(r"<image|<script|href=|url\([^#]", text)
    lowest = stackgrid.open_run(folder).tables["buses"].xs("voltage", axis=1, level=1).min()
    assert pd.read_csv("paper/voltage.csv")["Lowest (p.u.)"].tolist() == pytest.approx(lowest.tolist())


def test_a_heat_map_is_one_vector_page_of_pdf_even_from_a_notebooks_event_loop(made, tmp_path, with_browser):
    async def cell():
        return made("replay").save_figures(tmp_path, "pdf", only="unserved", width=120)

    (path,) = asyncio.run(cell())
    pdf = path.read_bytes()
    (width,) = re.findall(rb"/MediaBox \[0 0 ([\d.]+)", pdf)
    assert float(width) * 25.4 / 72 == pytest.approx(120, abs=0.5)
    assert b"/FontFile" in pdf and b"/Subtype /Image" not in pdf


@pytest.mark.parametrize("kind", KINDS)
def test_every_figure_of_every_kind_has_its_numbers(made, kind, tmp_path, undrawn):
    paths = made(kind).save_figures(tmp_path)
    assert len(paths) >= len(made(kind).plot())
    assert len((tmp_path / "captions.txt").read_text(encoding="utf-8").splitlines()) == len(paths)
    for path in paths:
        assert path.parent == tmp_path
        assert pd.read_csv(path.with_suffix(".csv")).select_dtypes("number").notna().any(axis=None), path.name


def test_the_numbers_are_those_of_the_results_tables(made):
    run = made("run")
    exchange = table(run, "exchange").pivot(index="Time (h)", columns="series", values="Power bought (kW)")
    assert list(exchange.index) == ["00:00", "01:00", "02:00", "03:00"]
    assert exchange[list(HOSTILE[1:])].to_numpy() == pytest.approx(run.exchange.to_numpy(), abs=1e-5)
    store = table(made("central"), "dispatch").query("series == 'store'")["Power (kW)"].dropna()
    assert store.min() < 0 < store.max()
    assert store.tolist() == pytest.approx(made("central").dispatch["utility", "store", "injection"].tolist(), abs=1e-5)
    unserved = table(made("replay"), "unserved").query("`Duration (h)` == 3")["Unserved energy (kWh)"]
    assert unserved.tolist() == pytest.approx(made("replay").events["unserved_energy"].tolist(), abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*has a menu")
def test_a_run_of_days_gives_its_numbers_by_date():
    record = synthetic(days=40, step_hours=1, followers=8)
    tables = {panel.name: export.table_of(panel) for panel in export.panels_to_print(record)}
    assert all(len(each) for each in tables.values())
    assert tables["daily money"].query("series != 'No feasible answer'").iloc[:, -1].tolist() == pytest.approx(
        record.tables["days"]["leader_profit"].dropna().tolist(), rel=1e-5
    )
    cell = tables["price map Tariff"].query("date == '2024-01-02 00:00:00' and `Time of day` == '05:00'")
    assert cell.iloc[0, -1] == pytest.approx(record.tables["steps"]["price"].iloc[29], abs=1e-4)
    assert set(tables["bills All 8 followers"]["series"]) == {"Lowest", "P25", "Median", "P75", "Highest"}


def test_names_that_differ_only_in_case_or_signs_get_files_of_their_own(tmp_path, undrawn):
    result = stackgrid.run(village(first="../a", second="A", network=False), method="central")
    assert [path.stem for path in result.save_figures(tmp_path)][-2:] == ["follower-a", "follower-A-2"]


def test_a_long_menu_gives_its_first_figure_and_says_so(crowd):
    with pytest.warns(stackgrid.StackgridWarning, match="--only 'followers'"):
        assert len(export.panels_to_print(stackgrid.open_run(crowd)._record())) < 10
    assert table(stackgrid.open_run(crowd), "followers home 6")["Power (kW)"].max() == 7


def test_no_file_is_replaced_unasked(cli, saved, undrawn):
    Path("paper").mkdir()
    Path("paper/tariff.csv").write_text("mine")
    command = ("report", saved("central"), "--figures")
    assert "already holds tariff.csv" in cli(*command, "paper").err
    assert [path.read_text() for path in Path("paper").iterdir()] == ["mine"]
    assert "is a run folder" in " ".join(cli(*command, saved("central"), "--overwrite").err.split())
    assert cli(*command, "paper", "--overwrite").status == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--format pdf", "Add --figures DIR"),
        ("--figures paper --format png", "svg and pdf"),
        ("--figures paper --width 3.5", "in mm"),
        ("--figures paper --only tarif", "Did you mean 'tariff'"),
        ("--figures paper", "stackgrid[figures]"),
    ],
)
def test_a_wrong_flag_or_a_missing_extra_is_named(cli, saved, monkeypatch, flags, words):
    monkeypatch.setitem(sys.modules, "playwright.sync_api", None)
    done = cli("report", saved("central"), *flags.split())
    assert done.status == 2 and words in " ".join(done.err.split())
    assert not Path("paper").exists()


def test_a_missing_browser_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("STACKGRID_BROWSER", str(tmp_path / "chrome"))
    with pytest.raises(stackgrid.InputError, match=r"needs Chromium or Chrome.*not a program"):
        export.find_browser()
