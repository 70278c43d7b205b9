"""What a run tells whoever is waiting for it."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the console imports this module, and `--help` must not wait for Mesa
    from stackgrid.agents.strategies.market import Progress


class Watcher:
    """Hears of a run's progress. This one keeps quiet."""

    def stage(self, doing: str) -> None:
        """A new part of the run has begun."""

    def round(self, progress: "Progress") -> None:
        """The loop has finished a round."""


class Labelled(Watcher):
    """Passes on the progress of one run among several, under its label."""

    def __init__(self, watcher: Watcher, label: str) -> None:
        self._watcher, self._label = watcher, label

    def stage(self, doing: str) -> None:
        self._watcher.stage(f"{self._label}: {doing}")

    def round(self, progress: "Progress") -> None:
        self._watcher.round(progress)
