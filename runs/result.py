"""What a run returns."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from stackgrid.market.outcome import Outcome
from stackgrid.market.verification import Verification
from stackgrid.runs.settings import Settings
from stackgrid.scenarios.case import Case

FORMAT = 1


@dataclass(frozen=True, repr=False)
class Result:
    """A solved case: its `summary`, and tables with a row for each step."""

    case: Case
    settings: Settings
    outcome: Outcome
    verification: Verification
    seconds: float

    @property
    def summary(self) -> dict[str, Any]:
        case, outcome, method = self.case, self.outcome, self.settings.method
        own_costs = sum(case.followers[name].count * f.own_cost for name, f in outcome.followers.items())
        strategy: Any = case.leader.strategy
        return {
            "format": FORMAT,
            "case": case.name,
            "method": method,
            "strategy": strategy.label if method == "iterative" else None,
            "status": outcome.status,
            **({"reason": outcome.reason} if outcome.reason else {}),
            "leader_profit": outcome.leader_profit,
            "total_cost": None if outcome.supply_cost is None else outcome.supply_cost + own_costs,
            "rounds": outcome.rounds,
            "seconds": self.seconds,
            "followers": {
                name: {
                    "cost": f.cost,
                    "prices": None if f.prices is None else f.prices.tolist(),
                    "exchange": f.exchange.tolist(),
                }
                for name, f in outcome.followers.items()
            },
            "verification": asdict(self.verification),
        }

    @property
    def prices(self) -> pd.DataFrame:
        return self._by_step({name: f.prices for name, f in self.outcome.followers.items() if f.prices is not None})

    @property
    def exchange(self) -> pd.DataFrame:
        return self._by_step({name: f.exchange for name, f in self.outcome.followers.items()})

    def save(self, folder: str | Path) -> Path:
        raise NotImplementedError

    def _by_step(self, columns: dict[Any, Any]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=pd.RangeIndex(self.case.horizon.steps, name="step"))
