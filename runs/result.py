"""What a run returns, and the warnings that belong with it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from math import isfinite
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stackgrid.agents.aim import conditional_value_at_risk
from stackgrid.errors import listing, warn
from stackgrid.market.outcome import Outcome
from stackgrid.market.ties import Ties
from stackgrid.market.verification import Verification
from stackgrid.report.record import FORMAT, RunRecord
from stackgrid.report.verdict import verdict
from stackgrid.runs.settings import ITERATIVE, Settings
from stackgrid.runs.storable import Storable
from stackgrid.runs.tables import Games, bills_table, flow_tables, outcome_tables, series_table
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of
from stackgrid.simulation.flows import Breach, Flows, broken_limits, flows_of


@dataclass(frozen=True, repr=False, eq=False)
class Result(Storable):
    """What `run` returns: a solved case with its `summary`, its tables, `plot()` and `save()`.

    Figures are in the case's units, and a follower's are those of one member.
    """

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
        strategy: Any = case.leader.strategy
        summary = {
            "format": FORMAT,
            "case": case.name,
            "method": method,
            "strategy": strategy.label if method == ITERATIVE else None,
            "status": outcome.status,
            "leader_profit": outcome.leader_profit,
            "leader_cost": outcome.supply_cost,
            "total_cost": outcome.total_cost(case),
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
            **self._aim,
            "reason": outcome.reason,
            "warnings": self.warnings,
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

    @property
    def _aim(self) -> dict[str, Any]:
        """The summary's `risk` and `limits`. Neither applies where nobody is billed."""
        leader, cvar, billed = self.case.leader, None, self.outcome.leader_profit is not None
        if leader.risk and billed and self.scenarios:
            profits, weights = np.array([(day.outcome.leader_profit, day.probability) for day in self.scenarios]).T
            cvar = conditional_value_at_risk(profits, weights, leader.risk.level)
        most = {name: f.max_cost for name, f in self.case.followers.items() if f.max_cost is not None}
        limited = billed and (bool(most) or leader.min_profit is not None)
        return {
            "risk": leader.risk and leader.risk.model_dump() | {"cvar": cvar},
            "limits": {"min_profit": leader.min_profit, "max_cost": most} if limited else None,
        }

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """Every table, under the name of its CSV file."""
        tables = outcome_tables(self.case, self.outcome, self.verification, self._games)
        tables["series"] = series_table(self.case.horizon, self.case.tables())
        return tables | flow_tables(self.case, self._flows)

    @property
    def _games(self) -> Games:
        return [(game.probability or 0.0, game.outcome) for game in self.scenarios if game.outcome.feasible]

    @cached_property
    def _flows(self) -> Flows | None:
        return flows_of(self.case, self.outcome)

    @property
    def prices(self) -> pd.DataFrame:
        """The buying price in each step, by follower."""
        return self.tables["prices"].copy()

    @property
    def sell_prices(self) -> pd.DataFrame:
        """What a follower is paid for what it feeds in, in each step. Without `tariff.sell`, it is the buying price."""
        return selling_prices(self.prices, [self.summary])

    @property
    def exchange(self) -> pd.DataFrame:
        """The power bought in each step, by follower. It is negative where the follower sells."""
        return self.tables["exchange"].copy()

    @property
    def dispatch(self) -> pd.DataFrame:
        """Every device's schedule, by agent, device and variable: `dispatch["MG1", "battery", "energy"]`."""
        return self.tables["dispatch"].sort_index(axis=1)  # pandas warns of a partial key unless they are sorted

    @property
    def followers(self) -> pd.DataFrame:
        """A row for each follower: the energy that it bought and sold, its bill, its costs and its regret."""
        return self.tables["followers"].copy()

    @property
    def bills(self) -> pd.DataFrame:
        """Each follower's bill, with a row for each product in each step: its price, quantity and amount."""
        stored = self.tables.get("bills")
        return bills_table(self.case, self.outcome, self._games) if stored is None else stored.copy()

    @property
    def history(self) -> pd.DataFrame:
        """A row for each round of the loop: the profit at posted prices, the best so far, and the estimate."""
        return self.tables["history"].copy()

    @property
    def warnings(self) -> list[str]:
        """The warnings that belong with these figures: those of the case, of its schedules and of its replay."""
        games = self.scenarios or (self,)
        breaches = self._breaches or [game._flows.breaches() if game._flows else [] for game in games]
        wasteful = dict.fromkeys(text for game in games for text in wasteful_batteries(game.case, game.outcome))
        replayed = () if self.replay is None else self.replay.warnings
        return [*self.case._warnings, *broken_limits(self.case, breaches), *list(wasteful)[:3], *replayed]

    @property
    def cautions(self) -> list[str]:
        """`warnings`, under its name in release 0.1.0."""
        return self.warnings

    def _warn(self, prefix: str = "") -> None:
        """Issue the warnings about the schedules. The case's own were issued when it was loaded."""
        for warning in self.warnings:
            if warning not in self.case._warnings:
                warn(prefix + warning)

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


def wasteful_batteries(case: Case, outcome: Outcome) -> list[str]:
    """A follower's LP may burn energy in a lossy battery, by charging and discharging it at once."""
    steps: dict[str, list[int]] = defaultdict(list)
    for name, committed in outcome.followers.items():
        if name in outcome.unseen:
            continue
        follower = case.followers[name]
        for key, schedule in committed.dispatch.items():
            device = follower.devices.get(key)  # a follower at a broker may keep its devices to itself
            if device is None or (limits := traits_of(device).one_way) is None:
                continue
            most_in, most_out = limits
            charge, discharge = schedule["charge"], schedule["discharge"]
            both = np.minimum(charge, discharge) > 1e-6 * np.max(most_in)
            if follower.errors:  # means over private scenarios prove it only where no mix of one-way steps gives them
                both &= charge * most_out + discharge * most_in > (1 + 1e-6) * most_in * most_out
            if both.any():
                steps[f"{name}.{key}"] = np.flatnonzero(both).tolist()
    if not steps:
        return []
    when = case.horizon.spans(step for own in steps.values() for step in own)
    verbs = "charges and discharges" if len(steps) == 1 else "charge and discharge"
    return [
        f"{listing(steps, most=4)} {verbs} at once during {when}, which burns energy as a real battery cannot. "
        "A follower's model allows it, and it pays where energy is worth less than nothing. "
        "To stop it, give the battery a cost, or keep the price above zero."
    ]


def selling_prices(buying: pd.DataFrame, summaries: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """A table of buying prices with the selling prices in their place, from the summaries of its consecutive runs."""
    billed = [summary["followers"] for summary in summaries]
    for name in buying:
        entries = [followers[name] for followers in billed if name in followers]
        buying[name] = [price for entry in entries for price in entry.get("sell_prices", entry["prices"]) or ()]
    return buying
