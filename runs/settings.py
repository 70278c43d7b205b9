"""What a run takes besides its case: its settings, and an observer of its progress."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from stackgrid.errors import InputError, hint

if TYPE_CHECKING:
    from stackgrid.agents.strategies.market import Progress


METHODS = ("iterative", "exact", "central", "fixed", "direct")
GAME_METHODS = ("iterative", "exact")
"""The leader looks for its best prices, and followers answer them."""
CONTROL_METHODS = ("central", "direct")
"""Followers do not choose: one planner schedules their devices."""


@dataclass(frozen=True)
class Settings:
    method: str = "iterative"
    verify: bool = True
    time_limit: float | None = None
    seed: int = 0
    workers: int = 1
    scheduler: str | None = None
    broker: str | None = field(default=None, repr=False)  # it may hold a password

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"{self.method!r} is not a method. {hint(str(self.method), METHODS)}")
        if self.time_limit is not None and not self.time_limit > 0:
            raise InputError(f"The time limit is {self.time_limit}, but must be a positive number of seconds.")
        if self.seed < 0:
            raise InputError(f"The seed is {self.seed}, but must be 0 or more.")
        if self.workers < 1:
            raise InputError(f"The number of workers is {self.workers}, but must be at least 1.")
        if (self.workers > 1) + (self.scheduler is not None) + (self.broker is not None) > 1:
            raise InputError("Workers, a scheduler and a broker each say where the work is done. Give only one.")
        if self.broker is not None and self.method != "iterative":
            raise InputError(
                f"The method {self.method} needs the followers' models, which never pass a broker. "
                "Leave out the broker, or use the method iterative."
            )


class Observer:
    """Is told of a run's progress. This base class ignores it."""

    def stage(self, doing: str) -> None:
        """A new part of the run has begun."""

    def round(self, progress: "Progress") -> None:
        """The loop has finished a round."""

    def day(self, label: str, finished: int, total: int) -> None:
        """A run of days has begun another."""


class Labelled(Observer):
    """Passes on the progress of one run among several, under its label."""

    def __init__(self, observer: Observer, label: str) -> None:
        self._observer, self._label = observer, label

    def stage(self, doing: str) -> None:
        self._observer.stage(f"{self._label}: {doing}")

    def round(self, progress: "Progress") -> None:
        self._observer.round(progress)
