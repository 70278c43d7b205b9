import math
import re
import shutil
import tomllib
from datetime import datetime, timedelta
from pathlib import Path

import pytest
import typer

import stackgrid
from stackgrid.cli import app
from stackgrid.scenarios.casefile import bundled_cases, parse_overrides
from tests.docs.pages import FENCE, PAGES, blocks, follow

RUN_ELSEWHERE = ("docs/tutorial.md", "docs/plugins.md")
SLOW = re.compile(
    r"dc-microgrid|feeder-33|-stochastic|[-=]scenarios|^reproduce$|^compare [\w-]+$|^(island day|stress plan)|mine\.py"
)
COMMANDS = typer.main.get_command(app).commands


def _has_cheap_examples(page):
    texts = [b.text for b in blocks(page) if b.runs and b.language == "python" and not b.file]
    texts += [" ".join(arguments) for b in blocks(page) if b.runs for arguments, _ in b.commands()]
    return not all(map(SLOW.search, texts))


@pytest.mark.parametrize("page", [page for page in PAGES if page not in RUN_ELSEWHERE and _has_cheap_examples(page)])
def test_a_pages_examples_run(cli, page):
    if page == "docs/series.md":
        _write_export(datetime(2026, 3, 28), skipped=datetime(2026, 3, 29, 2))
    assert follow(page, cli, SLOW.search)
    for block in blocks(page):
        if block.file and block.file.endswith(".toml"):
            assert stackgrid.check(block.file)["valid"]


def _write_export(first, skipped=None):
    """Three days of synthetic prices, in the layout of ENTSO-E's export."""
    lines = ['"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|XX"']
    for hour in range(72):
        start, end = first + timedelta(hours=hour), first + timedelta(hours=hour + 1)
        price = "" if start == skipped else f"{40 - 25 * math.cos(hour / 3.9):.2f}"
        lines.append(f'"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","{price}","EUR"')
    Path("prices.csv").write_text("\n".join(lines))


def test_the_tutorial_on_a_synthetic_file(cli):
    _write_export(datetime(2020, 6, 16))
    assert follow("docs/tutorial.md", cli, same_figures=False) == 9
    assert "proven optimal" in Path("second/report.html").read_text(encoding="utf-8")


def test_the_tutorial_word_for_word(cli, shared):
    shutil.copy(shared("real/entsoe/Day-ahead Prices_202001010000-202101010000.csv"), "prices.csv")
    assert follow("docs/tutorial.md", cli) == 9


@pytest.mark.parametrize("page", PAGES)
def test_even_examples_that_are_not_run_are_well_formed(page):
    for block in blocks(page):
        if block.language == "python":
            compile(block.text, page, "exec")
        if block.language == "toml" and {"format", "horizon"} <= (tables := tomllib.loads(block.text)).keys():
            assert stackgrid.check(tables)["valid"]
        for (name, *arguments), shown in block.commands():
            if name not in ("new", "--help", "--version") and "Error:" not in shown:
                given = COMMANDS[name].make_context(name, [*arguments]).params
                if given.get("case") in bundled_cases() and ".py" not in " ".join(arguments):
                    stackgrid.load_case(given["case"], parse_overrides(given.get("overrides") or []))


def _anchors(path):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", path.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub("`[^`\n]*`", "", FENCE.sub("", PAGES[page].read_text(encoding="utf-8")))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        assert not anchor or anchor in _anchors(target), f"{file}#{anchor}"


def test_the_sites_menu_and_the_readme_list_every_page():
    menu, readme = (PAGES[page].read_text(encoding="utf-8") for page in ("docs/index.md", "README.md"))
    pages = [page.removeprefix("docs/").removesuffix(".md") for page in PAGES if page.startswith("docs/")]
    assert [page for page in pages if page not in (*menu.splitlines(), "index")] == []
    unlisted = {page for page in pages if f"(docs/{page}.md)" not in readme and "/" not in page}
    assert unlisted == {"index", "api", "commands"}  # which only the site completes
