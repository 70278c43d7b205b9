"""A record's report, and its figures for a notebook."""

from typing import Any

from stackgrid.errors import InputError, hint
from stackgrid.runs.folder.record import Record
from stackgrid.runs.report import style
from stackgrid.runs.report.comparison import comparison_report
from stackgrid.runs.report.dispatch import Dispatch
from stackgrid.runs.report.outages import replay_report
from stackgrid.runs.report.parts import Figure, Report
from stackgrid.runs.report.run import run_report
from stackgrid.runs.report.stress import stress_report
from stackgrid.runs.report.sweep import sweep_report
from stackgrid.runs.report.view import View

_REPORTS = {
    "run": run_report,
    "replay": replay_report,
    "comparison": comparison_report,
    "sweep": sweep_report,
    "stress": stress_report,
}


def report_of(record: Record) -> Report:
    if record.kind not in _REPORTS:
        raise InputError(f"This version of Stackgrid cannot draw a result of the kind {record.kind!r}. Upgrade it.")
    return _REPORTS[record.kind](View(record))


class Gallery(dict[str, Any]):
    """Plotly figures by name. A notebook displays them all."""

    def show(self) -> None:
        for figure in self.values():
            figure.show()

    _ipython_display_ = show

    def __repr__(self) -> str:
        return f"<Figures: {', '.join(self)}>"


def plot(record: Record, name: str | None) -> Any:
    panels = {panel.name: panel for panel in report_of(record).panels()}
    if name is None:
        return Gallery({key: _titled(panel.figure, panel.title) for key, panel in panels.items()})
    if name in panels:
        return _titled(panels[name].figure, panels[name].title)
    follower = name.removeprefix("follower ")
    if record.kind == "run" and follower in record.tables["exchange"]:
        return _titled(Dispatch(View(record)).follower(follower), follower)
    raise InputError(f"There is no figure {name!r}. {hint(name, panels)}")


def _titled(figure: Figure, title: str) -> Any:
    from plotly.graph_objects import Figure as Plotted

    heading = {"text": style.text(title, 90), "x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 12}}
    layout = figure["layout"] | {
        "template": style.TEMPLATE,
        "title": heading,
        "height": figure["layout"]["height"] + 60,
    }
    return Plotted(figure | {"layout": layout | {"margin": layout.get("margin", {}) | {"t": 88}}})
