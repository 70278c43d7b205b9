"""What a comparison returns: a league table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from stackgrid.report.record import FORMAT
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Settings
from stackgrid.runs.storable import Storable
from stackgrid.scenarios.case import Case

_FIGURES = ("leader_profit", "followers_cost", "total_cost", "gap", "rounds", "seconds", "unserved_energy")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Storable):
    """Several runs of one case: their `summary`, the `league` table, `plot()` and `save()`."""

    kind: ClassVar[str] = "comparison"

    case: Case
    settings: Settings
    runs: Mapping[str, Result]
    """Each row's result, by its label."""
    interrupted: bool = False

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints: each run's summary with its `label`, in the order in which they ran."""
        return {
            "format": FORMAT,
            "case": self.case.name,
            "status": "interrupted" if self.interrupted else "complete",
            "runs": [{"label": label, **result.summary} for label, result in self.runs.items()],
        }

    @property
    def league(self) -> pd.DataFrame:
        """A row for each run, from the highest profit down. `followers_cost` is that of all members together."""
        rows = {label: _row(result) for label, result in self.runs.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["status", "verdict", *_FIGURES])
        table = table.astype(dict.fromkeys(_FIGURES, float)).rename_axis("label")
        return table.sort_values("leader_profit", ascending=False, kind="stable", key=lambda profit: profit.round(6))

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return {"league": self.league}

    @property
    def parts(self) -> dict[str, Storable]:
        return {f"runs/{number}": result for number, result in enumerate(self.runs.values(), 1)}

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.runs)} runs of {self.case.name}>\n{self.league.to_string()}"


def _row(result: Result) -> list[Any]:
    summary, members = result.summary, result.case.followers
    costs = [members[name].count * follower["cost"] for name, follower in summary["followers"].items()]
    return [
        summary["status"],
        summary["verification"]["verdict"],
        summary["leader_profit"],
        None if summary["leader_profit"] is None else sum(costs),  # without prices there are no bills
        summary["total_cost"],
        summary["verification"]["gap"],
        summary["rounds"] if summary["method"] == "iterative" else None,
        summary["seconds"],
        summary.get("replay", {}).get("worst_unserved_energy"),
    ]
