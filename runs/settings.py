"""The choices that a run takes besides its case."""

from dataclasses import dataclass

from stackgrid.errors import InputError, hint

METHODS = ("iterative", "exact", "central", "fixed", "direct")


@dataclass(frozen=True)
class Settings:
    method: str = "iterative"
    verify: bool = True
    time_limit: float | None = None
    seed: int = 0
    workers: int = 1
    scheduler: str | None = None
    broker: str | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"{self.method!r} is not a method. {hint(str(self.method), METHODS)}")
        if self.time_limit is not None and not self.time_limit > 0:
            raise InputError(f"The time limit is {self.time_limit}, but must be a positive number of seconds.")
        if self.seed < 0:
            raise InputError(f"The seed is {self.seed}, but must be 0 or more.")
        if self.workers < 1:
            raise InputError(f"The number of workers is {self.workers}, but must be at least 1.")
