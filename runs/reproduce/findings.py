"""One of our figures beside a published one, and the rule that judges the pair."""

from dataclasses import dataclass
from typing import Any, Literal

MATCH = 0.01
UNCHANGED = 1e-4
RULE = (
    f"A figure matches if it is within {MATCH:.0%} of the published one, and does not move the other way from its "
    "baseline. Further off, it agrees in direction if both rise, both fall or both stay level against their baselines. "
    f"Any other figure differs. A change under {UNCHANGED:.2%} counts as level."
)

Verdict = Literal["matches", "agrees in direction", "differs"]
VERDICTS: tuple[Verdict, ...] = ("matches", "agrees in direction", "differs")
_MOVES = {1: "rises", 0: "stays level", -1: "falls"}


@dataclass(frozen=True)
class Finding:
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
        theirs, ours = map(_sign, self.changes or (0, 0))
        if abs(_change(self.ours, self.published)) <= MATCH and theirs * ours >= 0:
            return "matches"
        return "agrees in direction" if self.baseline and theirs == ours else "differs"

    @property
    def why(self) -> str:
        if self.verdict == "matches":
            return f"It is within {MATCH:.0%} of the published figure."
        if not self.changes:
            return self.cause
        theirs, ours = (_MOVES[_sign(change)] for change in self.changes)
        both = f"it {ours} in both" if theirs == ours else f"it {theirs} in the paper and {ours} here"
        return f"Against its baseline {both}. {self.cause}"

    @property
    def summary(self) -> dict[str, Any]:
        def pair(finding: Finding) -> dict[str, Any]:
            return {"figure": finding.figure, "published": float(finding.published), "ours": float(finding.ours)}

        baseline = self.baseline and pair(self.baseline)
        return pair(self) | {"unit": self.unit, "baseline": baseline, "verdict": self.verdict, "why": self.why}


def _change(value: float, base: float) -> float:
    """From zero, any change is taken as a share of the new value. A solver's round-off is no change."""
    return (value - base) / (abs(base) if abs(base) > 1e-6 else abs(value)) if abs(value - base) > 1e-6 else 0.0


def _sign(change: float) -> int:
    return int(change > UNCHANGED) - int(change < -UNCHANGED)
