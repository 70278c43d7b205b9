"""Each kind of report, in a real browser."""

import pytest

import stackgrid
from stackgrid.report.export import find_browser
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
    try:
        program = find_browser()
    except stackgrid.InputError as missing:
        pytest.skip(str(missing))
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


def assert_legends_are_clear(page):
    """Each legend is whole, and lies clear of its figure's toolbar, title and axes."""
    script = """plots => plots.map(plot => [".legend .bg", ".modebar, .gtitle, .xtitle, .xtick text, .nsewdrag", "svg"]
        .map(parts => [...plot.querySelectorAll(parts)].map(part => part.getBoundingClientRect().toJSON())))"""
    found = [boxes for boxes in page.eval_on_selector_all(".js-plotly-plot", script) if boxes[0]]
    assert found and page.locator(".modebar-btn").count()
    for (legend,), others, (whole, *_) in found:
        assert (
            legend["height"] > 0 and legend["right"] <= whole["right"] + 1 and legend["bottom"] <= whole["bottom"] + 1
        )
        assert all(other["bottom"] <= legend["top"] + 1 for other in others)


def drawn(page):
    script = f"all => all.map(panel => [panel.dataset.name, panel.querySelectorAll('{MARKS}').length])"
    return dict(page.eval_on_selector_all("figure", script))


@pytest.mark.parametrize("kind", [kind for kind in FIGURES if kind != "run"])
def test_every_figure_is_drawn(visit, saved, kind):
    marks = drawn(page := visit(saved(kind)))
    assert_legends_are_clear(page)
    assert FIGURES[kind] <= marks.keys()
    assert all(marks.values()), marks


def test_a_run_is_drawn_with_names_as_text_and_its_slider_moves(visit, saved, made):
    page = visit(saved("run"))
    marks = drawn(page)
    assert marks.keys() == FIGURES["run"] | {"voltage", "voltage over time"} | {
        f"follower {name}" for name in HOSTILE[1:]
    }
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


def test_the_toolbar_covers_no_legend_on_a_laptop_or_a_phone(visit, saved):
    page = visit(saved("central"))
    assert_legends_are_clear(page)
    page.set_viewport_size({"width": 360, "height": 740})
    page.wait_for_function("() => [...document.querySelectorAll('.plot')].every(p => p.layout.width == p.clientWidth)")
    assert_legends_are_clear(page)
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 360


def test_the_toolbar_covers_no_legend_in_a_notebook(browser):
    homes = {f"a home with a long name {n}": {"devices": {"demand": {"type": "load", "power": n}}} for n in range(1, 7)}
    figure = stackgrid.run(village(network=False) | {"followers": homes}, method="central").plot("exchange")
    parts = (figure.to_html(full_html=False, include_plotlyjs=w == 360, default_width=w) for w in (360, 700, 1200))
    page = browser.new_page()
    page.set_content("".join(parts), timeout=120_000)
    page.wait_for_function("() => document.querySelectorAll('.modebar').length == 3")
    assert_legends_are_clear(page)
    page.close()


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


def test_a_small_network_fits_a_phone(visit, saved):
    page = visit(saved("run"))
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("() => document.querySelector('[data-name=network] .plot').layout?.width < 390")
    assert page.eval_on_selector("[data-name=network] .frame", "frame => frame.scrollWidth <= frame.clientWidth")
