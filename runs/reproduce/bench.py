"""The runs behind a study's figures."""

from collections.abc import Mapping
from typing import Any

from stackgrid.errors import InfeasibleError
from stackgrid.runs.loading import load_case
from stackgrid.runs.result import Result
from stackgrid.runs.sampled.planning import solve_sampled
from stackgrid.runs.settings import Settings
from stackgrid.runs.watcher import Watcher


class Bench(Watcher):
    """Solves bundled cases without verifying them, and notes each run so that a user can repeat it."""

    def __init__(self, study: str, watcher: Watcher) -> None:
        self._study, self._watcher = study, watcher
        self.runs: list[dict[str, Any]] = []

    def round(self, progress: Any) -> None:
        self._watcher.round(progress)

    def announce(self, doing: str) -> None:
        self._watcher.stage(f"{self._study}: {doing}")

    def solve(
        self, label: str, case: str, method: str, set: Mapping[str, Any] | None = None, time_limit: float | None = None
    ) -> Result:
        self.announce(label)
        result = self._attempt(case, Settings(method, verify=False, time_limit=time_limit), set)
        if not result.outcome.feasible:
            raise InfeasibleError(f"{self._study}, {label}: {result.outcome.reason}")
        run = {"label": label, "case": case, "method": method, "set": dict(set or {}), "time_limit": time_limit}
        self.runs.append(run | {"status": result.outcome.status, "seconds": result.seconds})
        return result

    def least_feasible(self, case: str, key: str, enough: float) -> float:
        """The lowest value of a key at which a central plan exists, to 1e-4 of a value that is `enough`."""
        self.announce(f"the least feasible {key}")
        low, high = 0.0, enough
        while high - low > 1e-4 * enough:
            middle = (low + high) / 2
            feasible = self._attempt(case, Settings("central"), {key: middle}).outcome.feasible
            low, high = (low, middle) if feasible else (middle, high)
        return high

    def _attempt(self, name: str, settings: Settings, set: Mapping[str, Any] | None) -> Result:
        result = solve_sampled(load_case(name, set), settings, self)
        if result.outcome.status == "interrupted":
            raise KeyboardInterrupt
        return result


def energy(result: Result, agent: str, device: str, variable: str = "injection") -> float:
    """A power of one device, summed over the horizon."""
    return result.case.horizon.step_hours * float(result.dispatch[agent, device, variable].sum())


def followers_cost(result: Result, prefix: str = "") -> float:
    """What the followers whose names start with `prefix` pay in all."""
    return sum(follower.cost for name, follower in result.outcome.followers.items() if name.startswith(prefix))
