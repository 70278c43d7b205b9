"""A published figure beside ours, the rule that judges the pair, and the runner that solves a study's cases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from stackgrid.agents.strategies.market import Progress
from stackgrid.errors import InfeasibleError
from stackgrid.runs.loading import load_case
from stackgrid.runs.methods import solve_case
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Observer, Settings
from stackgrid.scenarios.casefile import bundled_cases

MATCH = 0.01
UNCHANGED = 1e-4
FACTOR = 3
RULE = (
    "A figure agrees in direction if it changes from its baseline the same way as the published one, by a percentage "
    f"within a factor of {FACTOR} of it, or if both stay level (within {UNCHANGED:.2%}). It matches if it is within "
    f"{MATCH:.0%} of the published one and, where it has a baseline, agrees in direction too. Any other figure differs."
)
Verdict = Literal["matches", "agrees in direction", "differs"]
_MOVES = {1: "rises by {:.2%}", 0: "stays level", -1: "falls by {:.2%}"}


@dataclass(frozen=True)
class Finding:
    """One figure of a paper, and ours."""

    figure: str
    unit: str
    published: float
    ours: float
    cause: str
    """What keeps the two apart, where they do not match."""
    baseline: "Finding | None" = None
    """The same figure in the variant that the paper compares this one with."""

    @property
    def changes(self) -> tuple[float, float] | None:
        """The published change and ours, each as a share of its baseline."""
        base = self.baseline
        return (_change(self.published, base.published), _change(self.ours, base.ours)) if base else None

    @property
    def verdict(self) -> Verdict:
        """What `RULE` makes of the numbers."""
        theirs, ours = self.changes or (0, 0)
        alike = _sign(theirs) == _sign(ours) and (not _sign(theirs) or 1 / FACTOR <= ours / theirs <= FACTOR)
        if alike and abs(_change(self.ours, self.published)) <= MATCH:
            return "matches"
        return "agrees in direction" if self.baseline and alike else "differs"

    @property
    def why(self) -> str:
        """The verdict's reason, in a sentence or two."""
        if self.verdict == "matches":
            return f"It is within {MATCH:.0%} of the published figure."
        if not self.changes:
            return self.cause
        theirs, ours = (_MOVES[_sign(change)].format(abs(change)) for change in self.changes)
        return f"Against its baseline it {theirs} in the paper and {ours} here. {self.cause}"

    @property
    def summary(self) -> dict[str, Any]:
        """Its line in the JSON."""

        def pair(finding: Finding) -> dict[str, Any]:
            return {"figure": finding.figure, "published": float(finding.published), "ours": float(finding.ours)}

        theirs, ours = map(float, self.changes) if self.changes else (None, None)
        return pair(self) | {
            "unit": self.unit,
            "baseline": self.baseline and pair(self.baseline),
            "published_change": theirs,
            "our_change": ours,
            "verdict": self.verdict,
            "why": self.why,
            "cause": None if self.verdict == "matches" else self.cause,
        }


def _change(value: float, base: float) -> float:
    """`(value − base) / |base|`. From a base of zero it is ±1, and a solver's round-off is no change."""
    return (value - base) / (abs(base) if abs(base) > 1e-6 else abs(value)) if abs(value - base) > 1e-6 else 0.0


def _sign(change: float) -> int:
    return int(change > UNCHANGED) - int(change < -UNCHANGED)


class StudyRunner(Observer):
    """Solves bundled cases without verifying them. It keeps each run, with what a user needs to repeat it."""

    def __init__(self, study: str, observer: Observer) -> None:
        self._study, self._observer = study, observer
        self.runs: list[dict[str, Any]] = []
        self.results: list[Result] = []

    def round(self, progress: Progress) -> None:
        self._observer.round(progress)

    def announce(self, doing: str) -> None:
        self._observer.stage(f"{self._study}: {doing}")

    def solve(
        self, label: str, case: str, method: str, set: Mapping[str, Any] | None = None, time_limit: float | None = None
    ) -> Result:
        """The result of one of the study's runs, which must be feasible."""
        self.announce(label)
        result = _solve(case, set, Settings(method, verify=False, time_limit=time_limit), self)
        if not result.outcome.feasible:
            raise InfeasibleError(f"{self._study}, {label}: {result.outcome.reason}")
        run = {"label": label, "case": case, "method": method, "set": dict(set or {}), "time_limit": time_limit}
        self.runs.append(run | {"status": result.outcome.status, "seconds": result.seconds})
        self.results.append(result)
        return result

    def sweep(self, case: str, key: str, values: Sequence[float]) -> pd.Series:
        """The central plan's cost at each value of a key. It is NaN where no plan exists."""
        self.announce(f"the cost by {key}")
        return pd.Series({value: _central_cost(case, key, value) for value in values}, dtype=float)

    def least_feasible(self, case: str, key: str, enough: float) -> float:
        """The lowest value of a key at which a central plan exists, by bisection from a value that is `enough`."""
        self.announce(f"the least feasible {key}")
        low, high = 0.0, enough
        while high - low > 1e-4 * enough:
            middle = (low + high) / 2
            low, high = (middle, high) if _central_cost(case, key, middle) is None else (low, middle)
        return high


def _solve(case: str, set: Mapping[str, Any] | None, settings: Settings, observer: Observer) -> Result:
    result = solve_case(load_case(bundled_cases()[case], set), settings, observer)  # never a file of the user's
    if result.outcome.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _central_cost(case: str, key: str, value: float) -> float | None:
    cost: float | None = _solve(case, {key: value}, Settings("central"), Observer()).summary["total_cost"]
    return cost


def energy(result: Result, agent: str, device: str, variable: str = "injection") -> float:
    """The energy that one power of a device comes to over the horizon."""
    return result.case.horizon.step_hours * float(result.dispatch[agent, device, variable].sum())


def followers_cost(result: Result, prefix: str = "") -> float:
    """What the followers whose names start with `prefix` pay in all."""
    chosen = (name for name in result.outcome.followers if name.startswith(prefix))
    return sum(result.case.followers[name].count * result.outcome.followers[name].cost for name in chosen)
