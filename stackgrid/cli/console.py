"""The console: results on standard output, and progress and all else on standard error."""

import gc
import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from time import monotonic
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.progress import Progress as Display
from rich.table import Table

from stackgrid.report.verdict import figure, percent
from stackgrid.runs.settings import Observer

if TYPE_CHECKING:
    from stackgrid.agents.strategies.market import Progress


_LOG_SECONDS = 5.0  # between lines on a proof's progress, where standard error is no terminal

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False, default=str))


def print_table(header: Iterable[str], rows: Iterable[Iterable[str]], words: int = 1) -> None:
    """The first `words` columns are text, and the rest figures."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for number, title in enumerate(header):
        table.add_column(title, justify="left" if number < words else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = None if out.is_terminal else 200
    Console(markup=False, highlight=False, emoji=False, width=width).print(table)


class _Live(Observer):
    def __init__(self, display: Display) -> None:
        self._display, self._task, self._doing = display, display.add_task("Starting"), ""
        self._day, self._logged = "", monotonic()

    def day(self, label: str, finished: int, total: int) -> None:
        if not self._day:
            bar = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
            self._display.columns = (SpinnerColumn(), *bar, TextColumn("{task.description}", markup=False))
        self._day = self._doing = label
        self._display.update(self._task, description=label, completed=finished, total=total)
        if not err.is_terminal:
            err.print(f"Day {finished + 1:,} of {total:,}{'' if label.startswith('day') else f', {label}'} ...")

    def stage(self, doing: str) -> None:
        self._doing = f"{self._day}: {doing}" if self._day else doing
        self._logged = monotonic()
        self._display.update(self._task, description=self._doing)
        if not (err.is_terminal or self._day):
            err.print(f"{doing} ...")

    def round(self, progress: "Progress") -> None:
        best = "" if progress.best_profit is None else f", best profit {figure(progress.best_profit)}"
        if progress.best_objective is not None:
            best = f", best objective {figure(progress.best_objective)}"
        self._display.update(self._task, description=f"{self._doing}: round {progress.round}{best}")

    def bracket(self, best: float | None, bound: float | None) -> None:
        figures = [f"{name} {value:,.6g}" for name, value in (("best", best), ("bound", bound)) if value is not None]
        if best is not None and bound:
            figures.append(f"gap {percent(round(abs(bound - best) / abs(bound), 6))}")
        line = f"{self._doing}: {', '.join(figures) or 'no answer yet'}"
        self._display.update(self._task, description=line)
        if not (err.is_terminal or self._day) and monotonic() > self._logged + _LOG_SECONDS:
            self._logged = monotonic()
            err.print(line)


@contextmanager
def watching() -> Iterator[Observer]:
    """Show progress on standard error. Whatever a plug-in prints meanwhile goes there too."""
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with (
        redirect_stdout(sys.stderr),
        Display(*columns, console=err, transient=True, disable=not err.is_terminal) as display,
    ):
        gc.freeze()  # or every full collection walks through all that Pyomo and pandas made on import
        try:
            yield _Live(display)
        finally:
            gc.unfreeze()
