"""What a run returns."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from math import isfinite
from typing import Any, ClassVar

import pandas as pd

from stackgrid.market.outcome import Outcome
from stackgrid.market.ties import Ties
from stackgrid.market.verification import Verification
from stackgrid.report.record import FORMAT, RunRecord
from stackgrid.report.verdict import verdict
from stackgrid.runs.cautions import broken_limits, wasteful_batteries
from stackgrid.runs.flows import Breach, Flows, flow_tables, flows_of
from stackgrid.runs.frames import outcome_tables, series_table
from stackgrid.runs.settings import Settings
from stackgrid.runs.storable import Storable
from stackgrid.scenarios.case import Case


@dataclass(frozen=True, repr=False, eq=False)
class Result(Storable):
    """A solved case: its `summary`, its tables, `plot()` and `save()`. Followers' figures are those of one member."""

    kind: ClassVar[str] = "run"

    case: Case
    settings: Settings
    outcome: Outcome
    verification: Verification
    seconds: float
    replay: Any = None
    """One hour of islanding from every step, where there is a network."""
    scenarios: tuple["Result", ...] = ()
    """The separate games of which this result is the weighted mean."""
    probability: float | None = None
    """Its weight, where it is one of those games."""
    ties: Ties | None = None
    """What the leader would earn if followers broke their ties against it."""
    uncertainty: Mapping[str, Any] = field(default_factory=dict)
    """Further keys of the summary: how its days were drawn, and what came of each."""
    _breaches: Sequence[Sequence[Breach]] = ()
    """Those of each scenario, where there are too many to keep whole."""

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints and `summary.json` holds."""
        case, outcome, method = self.case, self.outcome, self.settings.method
        own_costs = sum(case.followers[name].count * f.own_cost for name, f in outcome.followers.items())
        strategy: Any = case.leader.strategy
        summary = {
            "format": FORMAT,
            "case": case.name,
            "method": method,
            "strategy": strategy.label if method == "iterative" else None,
            "status": outcome.status,
            "leader_profit": outcome.leader_profit,
            "leader_cost": outcome.supply_cost,
            "total_cost": None if outcome.supply_cost is None else outcome.supply_cost + own_costs,
            "rounds": outcome.rounds,
            "seconds": self.seconds,
            "units": case.units.model_dump(),
            "followers": {
                name: {"cost": f.cost, **f.price_entries, "exchange": f.exchange.tolist()}
                for name, f in outcome.followers.items()
            },
            "verification": {key: _finite(value) for key, value in asdict(self.verification).items()},
        }
        optional = {
            "objective": case.leader.tariff and {"name": case.leader.objective, "value": outcome.objective},
            "reason": outcome.reason,
            "warnings": [*case._warnings, *self.cautions],
            "unseen": list(outcome.unseen),
            "ties": self.ties and asdict(self.ties),
            "probability": self.probability,
            "replay": None if self.replay is None else self.replay.summary,
            "scenarios": [game.summary for game in self.scenarios],
        }
        return (
            summary
            | {key: value for key, value in optional.items() if value not in (None, [])}
            | dict(self.uncertainty)
        )

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """Every table, under the name of its CSV file."""
        tables = outcome_tables(self.case, self.outcome, self.verification)
        tables["series"] = series_table(self.case.horizon, self.case.tables())
        return tables | flow_tables(self.case, self._flows)

    @cached_property
    def _flows(self) -> Flows | None:
        return flows_of(self.case, self.outcome)

    @property
    def prices(self) -> pd.DataFrame:
        """The price in each step, by follower."""
        return self.tables["prices"].copy()

    @property
    def exchange(self) -> pd.DataFrame:
        """The power bought in each step, by follower. It is negative where the follower sells."""
        return self.tables["exchange"].copy()

    @property
    def dispatch(self) -> pd.DataFrame:
        """Every device's schedule, by agent, device and variable: `dispatch["MG1", "battery", "energy"]`."""
        return self.tables["dispatch"].copy()

    @property
    def followers(self) -> pd.DataFrame:
        """A row for each follower: the energy that it bought and sold, its bill, its costs and its regret."""
        return self.tables["followers"].copy()

    @property
    def history(self) -> pd.DataFrame:
        """A row for each round of the loop: the profit at posted prices, the best so far, and the estimate."""
        return self.tables["history"].copy()

    @property
    def cautions(self) -> list[str]:
        """The warnings that belong with these figures."""
        games = self.scenarios or (self,)
        breaches = self._breaches or [game._flows.breaches() if game._flows else [] for game in games]
        wasteful = dict.fromkeys(caution for game in games for caution in wasteful_batteries(game.case, game.outcome))
        return broken_limits(self.case, breaches) + list(wasteful)[:3]

    @property
    def parts(self) -> dict[str, Storable]:
        games = {f"scenarios/{number}": game for number, game in enumerate(self.scenarios, 1)}
        return ({} if self.replay is None else {"replay": self.replay}) | games

    def _record(self) -> RunRecord:
        return replace(super()._record(), transcript=self.outcome.transcript)

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Result of {summary['case']} by the method {summary['method']}. {verdict(summary)}>"


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    return None if isinstance(value, float) and not isfinite(value) else value
