"""What a run tells whoever is waiting for it."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from rich.progress import Progress as Display
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

from stackgrid.agents.strategies.market import Progress
from stackgrid.report.verdict import figure
from stackgrid.runs.terminal import err


class Watcher:
    """Hears of a run's progress. This one keeps quiet."""

    def stage(self, doing: str) -> None:
        """A new part of the run has begun."""

    def round(self, progress: Progress) -> None:
        """The loop has finished a round."""


class Labelled(Watcher):
    """Passes on the progress of one run among several, under its label."""

    def __init__(self, watcher: Watcher, label: str) -> None:
        self._watcher, self._label = watcher, label

    def stage(self, doing: str) -> None:
        self._watcher.stage(f"{self._label}: {doing}")

    def round(self, progress: Progress) -> None:
        self._watcher.round(progress)


class _Live(Watcher):
    def __init__(self, display: Display) -> None:
        self._display, self._task, self._doing = display, display.add_task("Starting"), ""

    def stage(self, doing: str) -> None:
        self._doing = doing
        self._display.update(self._task, description=doing)
        if not err.is_terminal:
            err.print(f"{doing} ...")

    def round(self, progress: Progress) -> None:
        best = "" if progress.best_profit is None else f", best profit {figure(progress.best_profit)}"
        self._display.update(self._task, description=f"{self._doing}: round {progress.round}{best}")


@contextmanager
def watching() -> Iterator[Watcher]:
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
