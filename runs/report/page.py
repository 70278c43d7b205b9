"""A record as one HTML file, which needs no other and no network."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape
from plotly.offline import get_plotlyjs

from stackgrid.errors import InputError, warn
from stackgrid.runs.folder.placing import REPORT
from stackgrid.runs.folder.reading import read_record
from stackgrid.runs.folder.record import Record, plain
from stackgrid.runs.report.gallery import report_of
from stackgrid.runs.report.parts import Report
from stackgrid.runs.report.style import TEMPLATE
from stackgrid.runs.report.view import View

_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def redraw(folder: Path) -> tuple[Path, str]:
    """Replace a run folder's report. Returns its path and its verdict."""
    record = read_record(folder)
    assert record.folder is not None
    try:
        report = report_of(record)
        page = render(record, report)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{record.folder} cannot be drawn, and may be damaged: {error!r:.200}") from error
    path = record.folder / REPORT
    try:
        with TemporaryDirectory(prefix=".writing-", dir=record.folder) as scratch:
            (Path(scratch) / REPORT).write_text(page, encoding="utf-8")
            (Path(scratch) / REPORT).replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error
    return path, report.verdict


def first_page(record: Record) -> str:
    """The page for a new run folder. A fault in drawing must not cost the user a long run."""
    try:
        return render(record, report_of(record))
    except Exception as error:
        fault = f"The report could not be drawn: {error!r}. The summary and the tables are saved in full."
        warn(fault)
        return f'<!doctype html><meta charset="utf-8"><title>Stackgrid</title><p>{escape(fault)}</p>'


def render(record: Record, report: Report) -> str:
    return _TEMPLATES.get_template("report.html").render(
        name=record.case["name"],
        report=report,
        sections=[section for section in report.sections if section.drawn or section.listing],
        scope=_scope(View(record)),
        facts=_facts(record),
        figures=_embedded(report),
        plotly=Markup(get_plotlyjs()),
    )


def _embedded(report: Report) -> Markup:
    """The figures as JSON that cannot end its script element. A panel's choices share its time axis."""
    figures = [[panel.figure, *map(_without_clock, [*panel.choices.values()][1:])] for panel in report.panels()]
    text = json.dumps({"template": TEMPLATE, "figures": figures}, separators=(",", ":"), allow_nan=False, default=plain)
    return Markup(text.replace("<", "\\u003c"))


def _without_clock(figure: dict[str, Any]) -> dict[str, Any]:
    return figure | {"layout": figure["layout"] | {"xaxis": {"anchor": figure["layout"]["xaxis"].get("anchor", "y")}}}


def _scope(view: View) -> str:
    horizon, count = view.horizon, len(view.followers)
    members = sum(follower["count"] for follower in view.followers.values())
    followers = f" and {count:,} follower{'s' * (count > 1)}" + f" ({members:,} members)" * (members > count)
    start = f" from {horizon.edges()[0]:%Y-%m-%d %H:%M}" if horizon.start else ""
    step = f"{horizon.step_hours:g} h" if horizon.step_hours >= 1 else f"{60 * horizon.step_hours:.4g} min"
    zoom = " · Figures open on the first week: double-click one for the whole" * view.is_long
    return f"{view.leader['name']}{followers * bool(count)} · {horizon.steps:,} steps of {step}{start}{zoom}"


def _facts(record: Record) -> dict[str, str]:
    about = record.about
    settings = (f"{key} = {json.dumps(value)}" for key, value in about["settings"].items() if value is not None)
    return {
        "Made": about["created"].replace("T", " "),
        "Settings": ", ".join(settings),
        "Versions": ", ".join(f"{name} {version}" for name, version in about["versions"].items()),
        "Data": ", ".join(["summary.json", "case.toml", *(f"{name}.csv" for name in record.tables)]),
    }
