"""One time limit, shared by every stage of a solve."""

from math import inf
from time import monotonic


class Clock:
    def __init__(self, seconds: float | None) -> None:
        self._end = inf if seconds is None else monotonic() + seconds

    @property
    def left(self) -> float:
        return max(self._end - monotonic(), 0.0)

    def share(self, part: float) -> "Clock":
        """A clock that runs out after this part of the time that is left."""
        return Clock(part * self.left)
