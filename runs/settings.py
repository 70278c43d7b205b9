"""What a run takes besides its case: its settings, and an observer of its progress."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from stackgrid.errors import InputError, hint

if TYPE_CHECKING:
    from stackgrid.agents.strategies.market import Progress
    from stackgrid.optim.backends import Backend


METHODS = ITERATIVE, EXACT, CENTRAL, FIXED, DIRECT = "iterative", "exact", "central", "fixed", "direct"
GAME_METHODS = (ITERATIVE, EXACT)
"""The leader looks for its best prices, and followers answer them."""
CONTROL_METHODS = (CENTRAL, DIRECT)
"""Followers do not choose: one planner schedules their devices."""


@dataclass(frozen=True)
class Settings:
    method: str = ITERATIVE
    verify: bool = True
    time_limit: float | None = None
    seed: int = 0
    workers: int = 1
    scheduler: str | None = None
    broker: str | None = field(default=None, repr=False)  # it may hold a password
    solver: str = "highs"
    threads: int | None = None
    polish: bool = False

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
        if self.broker is not None and self.method != ITERATIVE:
            raise InputError(
                f"The method {self.method} needs the followers' models, which never pass a broker. "
                "Leave out the broker, or use the method iterative."
            )
        if self.polish and (not self.verify or self.method in (FIXED, DIRECT)):
            lacking = f"the method {self.method} does not look for them" if self.verify else "verification is off"
            raise InputError(f"Polishing takes the best prices that verification finds, and {lacking}. Leave one out.")
        if self.polish and self.broker is not None:
            raise InputError("Polishing commits again, and followers at a broker commit once. Leave one of them out.")

    @property
    def backend(self) -> "Backend":
        """The solver and its threads on this machine. An `InputError` if it is unknown or not installed."""
        from stackgrid.optim.backends import Backend  # only now, so that `--help` is quick

        return Backend.of(self.solver, self.threads)

    def checked(self) -> "Settings":
        """These settings, once their solver is seen to be there. Those of a stored run need not have theirs."""
        _ = self.backend
        return self

    def for_one_of(self, jobs: int) -> "Settings":
        """The settings of each of several jobs. Local workers share the threads, and a cluster's take one each."""
        threads = self.threads
        if self.scheduler is not None:
            threads = threads or 1
        elif self.workers > 1:
            threads = max(self.backend.threads // min(self.workers, jobs), 1)
        return replace(self, workers=1, scheduler=None, threads=threads)


class Observer:
    """Is told of a run's progress. This base class ignores it."""

    def stage(self, doing: str) -> None:
        """A new part of the run has begun."""

    def round(self, progress: "Progress") -> None:
        """The loop has finished a round."""

    def bracket(self, best: float | None, bound: float | None) -> None:
        """The exact solver knows that the optimum lies between these two objectives."""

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

    def bracket(self, best: float | None, bound: float | None) -> None:
        self._observer.bracket(best, bound)
