"""Each kind of report, in a real browser."""

import shutil

import pytest

import stackgrid
from tests.report.village import HOSTILE, village

FLAGS = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
MARKS = ".js-line, .js-fill, .point, .sankey-link, .hm image"
FIGURES = {
    "run": {"tariff", "exchange", "payments", "progress", "dispatch", "network", "unserved", "cover"},
    "infeasible": {"tariff"},
    "scenarios": {"tariff", "payments", "scenarios", "scenario tariffs", "scenario series", "dispatch"},
    "replay": {"unserved", "survival", "cover", "course", "network"},
    "stress": {"profit", "total cost", "unserved"},
    "comparison": {"profit", "total cost", "tariff", "progress"},
    "sweep": {"profit", "total cost", "tariff"},
}


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS.split())


@pytest.fixture
def visit(browser):
    """Open a folder's report. The test fails on any error in the console, dialog, or request for anything else."""
    page, faults, requests = browser.new_page(), [], []
    page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))

    def open_report(folder):
        page.goto((folder / "report.html").as_uri(), timeout=120_000)
        page.wait_for_selector("body[data-drawn]", timeout=120_000)
        return page

    yield open_report
    assert faults == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [page.url.partition("#")[0]]
    page.close()


def drawn(page):
    script = f"all => all.map(panel => [panel.dataset.name, panel.querySelectorAll('{MARKS}').length])"
    return dict(page.eval_on_selector_all("figure", script))


@pytest.mark.parametrize("kind", [kind for kind in FIGURES if kind != "run"])
def test_every_figure_is_drawn(visit, saved, kind):
    marks = drawn(visit(saved(kind)))
    assert FIGURES[kind] <= marks.keys()
    assert all(marks.values()), marks


def test_a_run_is_drawn_with_names_as_text_and_its_slider_moves(visit, saved, made):
    page = visit(saved("run"))
    marks = drawn(page)
    assert marks.keys() == FIGURES["run"] | {f"follower {name}" for name in HOSTILE[1:]}
    assert all(marks.values()), marks
    assert page.inner_text("#verdict").startswith("The outcome is proven optimal")
    assert page.inner_text("h1") == HOSTILE[0]
    assert page.locator("[data-name=exchange] .legendtext").all_text_contents() == list(HOSTILE[1:])

    network, flows = page.locator("[data-name=network]"), made("run").tables["lines"]["a", "power"]
    rail = network.locator(".slider-rail-touch-rect")
    for step, x in ((0, 2), (3, rail.bounding_box()["width"] - 2)):
        rail.click(position={"x": x, "y": 10}, force=True)
        network.get_by_text(f"Time: 0{step}:00").wait_for()
        network.get_by_text(f"a: {flows[step]:.2f} kW").wait_for()
    assert flows[0] != pytest.approx(flows[3], abs=0.01)


def test_a_follower_can_be_chosen_from_a_crowd(visit, crowd):
    page = visit(crowd)
    legend = page.locator("[data-name=followers] .legendtext")
    assert legend.all_text_contents() == ["load (1,000)", "Exchange"]
    page.select_option("[data-name=followers] select", label="home 999")
    page.locator("[data-name=followers]").get_by_text("demand", exact=True).wait_for()
    assert page.eval_on_selector("[data-name=followers] .plot", "plot => plot.data[0].y[0]") == -1000
    assert all(drawn(page).values())
    assert page.locator(".legendtext").count() < 20


def test_any_day_of_a_run_opens_from_its_page_which_fits_a_phone(visit, tmp_path):
    stackgrid.simulate(village(*HOSTILE), days=3, method="fixed", outages="2T1:00/2", out=tmp_path)
    page = visit(tmp_path)
    marks = drawn(page)
    assert {"daily money", "price map", "load map", "load duration", "bills", "storage", "day"} <= marks.keys()
    assert all(marks.values()), marks
    shown = page.locator(".aside:visible")

    def opens(day):
        page.wait_for_selector(f".aside:visible a[href^='days/{day}/']")
        paths = shown.locator("a").evaluate_all("links => links.map(link => link.getAttribute('href'))")
        return shown.count() == 1 and all((tmp_path / path).is_file() for path in paths)

    page.get_by_role("link", name="day 2").first.click()
    assert opens(2) and "The grid is lost for 2 h" in shown.inner_text()
    assert page.locator("[data-name=day] .shapelayer path").count() == 1
    page.get_by_label("Previous").click()
    assert opens(1)
    cells = page.locator("[data-name='load map'] .nsewdrag")
    cells.click(position={"x": 0.9 * cells.bounding_box()["width"], "y": 20}, force=True)
    assert opens(3)
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 390")
