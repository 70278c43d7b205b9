"""What a run returns, the warnings that belong with it, and results read back from their run folders."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import date
from functools import cached_property
from itertools import accumulate
from math import ceil, isfinite, log10
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stackgrid.agents.aim import conditional_value_at_risk
from stackgrid.errors import InputError, listing, warn
from stackgrid.market.outcome import Outcome
from stackgrid.market.ties import Ties
from stackgrid.market.verification import Verification
from stackgrid.report.days import days_verdict
from stackgrid.report.page import render, report_of
from stackgrid.report.record import FORMAT, RunRecord
from stackgrid.report.verdict import verdict
from stackgrid.runs.days_folder import KIND, copy_days, on_run_steps, stored_days, summed
from stackgrid.runs.flows import Breach, Flows, flow_tables, flows_of
from stackgrid.runs.folder import REPORT, read_record
from stackgrid.runs.settings import Settings
from stackgrid.runs.storable import Storable, unpack
from stackgrid.runs.tables import Games, bills_table, outcome_of, outcome_tables, series_table
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of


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
        return _selling(self.prices, [self.summary])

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
        """The warnings that belong with these figures: those of the case, and those about its schedules."""
        games = self.scenarios or (self,)
        breaches = self._breaches or [game._flows.breaches() if game._flows else [] for game in games]
        wasteful = dict.fromkeys(text for game in games for text in wasteful_batteries(game.case, game.outcome))
        return [*self.case._warnings, *broken_limits(self.case, breaches), *list(wasteful)[:3]]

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


def broken_limits(case: Case, days: Sequence[Sequence[Breach]]) -> list[str]:
    """A warning for each kind of limit that the true power flow breaks, on the one day or in any scenario."""
    by_limit: dict[str | None, list[tuple[int, Breach]]] = defaultdict(list)
    for number, breaches in enumerate(days, 1):
        for breach in breaches:
            by_limit[breach.limit].append((number, breach))
    warnings = []
    for found in by_limit.values():
        number, worst = max(found, key=lambda entry: entry[1].excess)
        when = f"in {len(worst.steps):,} of {case.horizon.steps:,} steps ({case.horizon.spans(worst.steps)})"
        if len(days) > 1:
            when = f"in {len(found):,} of {len(days):,} scenarios; in scenario {number:,}, {when}"
        warnings.append(_worded(case, worst, when))
    return warnings


def _worded(case: Case, worst: Breach, when: str) -> str:
    network = case.network
    assert network
    if worst.limit is None:
        return (
            f"The plan's true power flow has no solution {when}: the lines cannot carry that load. "
            "Raise network.min_voltage, or check their impedances."
        )
    digits = max(4, ceil(-log10(worst.excess)) + 1)
    if worst.limit == "max_current":
        rating = network.lines[worst.name].max_current or 0.0
        what = f"line {worst.name} carries up to {1 + worst.excess:.{digits - 2}%} of its {rating:g} A"
    else:
        limit, (sign, verb) = (
            getattr(network, worst.limit),
            (-1, "falls") if worst.limit == "min_voltage" else (1, "rises"),
        )
        what = f"bus {worst.name} {verb} to {limit + sign * worst.excess:.{digits}f} per unit, against {limit:g}"
    remedy = (
        "Tightening the plan's limits found no plan that keeps it. Widen it, or add supply or storage nearby."
        if network.tighten_limits
        else "Plans are linear and lossless. To keep the limit, solve with --set network.tighten_limits=true."
    )
    return f"The plan's true power flow breaks {worst.limit} {when}: {what}. {remedy}"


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


def open_run(folder: str | Path) -> "Result | StoredResult":
    """Return the result that a run folder holds.

    Opening runs no code. Using `.case`, as a replay does, runs the plug-in files that the folder holds.

    Args:
        folder: The run folder, or its summary, manifest or report.

    Returns:
        A `Result` for a run, a `RunOfDays` for a simulation, and otherwise a `StoredResult`.

    Examples:
        >>> folder = stackgrid.run("time-of-use", method="fixed", verify=False).save("first")
        >>> stackgrid.open_run(folder).summary["method"]
        'fixed'
    """
    return _reopened(summed(read_record(Path(folder).expanduser().absolute())))


def _reopened(record: RunRecord) -> "StoredResult":
    kinds: dict[str, type[StoredResult]] = {"run": ReopenedResult, KIND: RunOfDays}
    return kinds.get(record.kind, StoredResult)(record)


class StoredResult(Storable):
    """What `open_run` returns for a study of any kind: its `summary`, its `tables`, `plot()` and `save()`.

    Each table is also an attribute. A sweep has its `results`, and a comparison its `runs`.
    """

    _stored: RunRecord

    def __init__(self, record: RunRecord) -> None:
        vars(self).update(_stored=record, kind=record.kind)

    @property
    def summary(self) -> dict[str, Any]:
        return deepcopy(self._stored.summary)

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return self._stored.tables

    @cached_property
    def case(self) -> Case:
        return unpack(self._stored)

    @cached_property
    def parts(self) -> dict[str, Storable]:
        return {path: _reopened(part) for path, part in self._stored.parts.items()}

    @property
    def results(self) -> tuple[Result, ...]:
        """The runs of a sweep, a comparison or a reproduced study, in the order of `summary["runs"]`."""
        if "runs" not in self._stored.summary:
            raise AttributeError("results")
        return tuple(part for part in self.parts.values() if isinstance(part, Result))

    @property
    def runs(self) -> Mapping[str, Result]:
        """The runs of a comparison, by label."""
        if self.kind != "comparison":
            raise AttributeError("runs")
        return {run["label"]: result for run, result in zip(self._stored.summary["runs"], self.results, strict=True)}

    def _record(self) -> RunRecord:
        return self._stored

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.tables})

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.tables:
            return self.tables[name].copy()
        raise AttributeError(f"A stored {vars(self).get('kind')} has no attribute {name!r}.")

    def __repr__(self) -> str:
        return f"<Stored {self.kind} of {self._stored.case['name']}, with the tables {', '.join(self.tables)}>"


class ReopenedResult(StoredResult, Result):
    def __init__(self, record: RunRecord) -> None:
        super().__init__(record)
        summary, parts = record.summary, self.parts
        extra = ["uncertainty", "fixed", "series", *([] if record.under("scenarios") else ["scenarios"])]
        vars(self).update(
            settings=_filled(Settings, record.about["settings"]),
            verification=_filled(Verification, summary["verification"]),
            seconds=summary["seconds"],
            replay=parts.get("replay"),
            scenarios=tuple(part for path, part in parts.items() if path.startswith("scenarios/")),
            probability=summary.get("probability"),
            ties=_filled(Ties, summary["ties"]) if "ties" in summary else None,
            uncertainty={key: summary[key] for key in extra if key in summary},
        )

    @cached_property
    def outcome(self) -> Outcome:
        return outcome_of(self._stored)

    @property
    def warnings(self) -> list[str]:
        return list(self._stored.summary.get("warnings", ()))

    __repr__ = Result.__repr__


_JOINED = ("prices", "exchange", "dispatch")  # the tables that a run of days joins from those of its days


class RunOfDays(StoredResult):
    """A run of days: its `summary`, the tables `days`, `steps`, `storage`, `bills` and `followers`, and each `day()`.

    `prices`, `exchange` and `dispatch` are those of a run, over all the days.
    """

    def __init__(self, record: RunRecord, keeper: Any = None) -> None:
        """`keeper` holds a temporary folder in being."""
        super().__init__(record)
        assert record.folder
        self.folder, self._keeper = record.folder, keeper
        self._days = list(stored_days(record.folder, record.about["run"]))[: len(record.summary["days"])]

    def day(self, which: int | str | date) -> Result:
        """Return one day as a run.

        Args:
            which: Its date, or its number from 1.

        Returns:
            That day's `Result`.
        """
        named = {path.name: path for path in self._days} | {str(n): path for n, path in enumerate(self._days, 1)}
        if (path := named.get(str(which)[:10])) is None:
            held = f"from {self._days[0].name} to {self._days[-1].name}" if self._days else "none"
            raise InputError(f"The run has no day {which}. Its days are {held}.")
        result = ReopenedResult(read_record(path))
        vars(result)["_keeper"] = self._keeper
        return result

    @property
    def sell_prices(self) -> pd.DataFrame:
        """What a follower is paid for what it feeds in, in each step. Without `tariff.sell`, it is the buying price."""
        return _selling(self.prices, self._stored.summary["days"])

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_JOINED})

    def __getattr__(self, name: str) -> Any:
        if name not in _JOINED:
            return super().__getattr__(name)
        firsts = accumulate((day["steps"] for day in self._stored.summary["days"]), initial=0)
        tables = (read_record(path, only=[name]).tables[name] for path in self._days)
        whole = pd.concat(map(on_run_steps, tables, firsts))
        return whole.sort_index(axis=1) if name == "dispatch" else whole

    def save(self, folder: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write a copy of the run folder, with every day.

        Args:
            folder: A new or empty folder. The default is a fresh one under `results/`.
            overwrite: Whether an earlier run folder there may be replaced.

        Returns:
            The folder's path.
        """
        return copy_days(self._stored, self._days, folder, overwrite)

    def __repr__(self) -> str:
        return f"<Run of days of {self._stored.summary['case']}. {days_verdict(self._stored.summary)}>"


def _selling(buying: pd.DataFrame, summaries: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """A table of buying prices with the selling prices in their place, from the summaries of its consecutive runs."""
    billed = [summary["followers"] for summary in summaries]
    for name in buying:
        entries = [followers[name] for followers in billed if name in followers]
        buying[name] = [price for entry in entries for price in entry.get("sell_prices", entry["prices"]) or ()]
    return buying


def _filled(made: Any, given: Mapping[str, Any]) -> Any:
    """A dataclass from those of `given` that it knows: a later release may have stored more."""
    return made(**{field.name: given[field.name] for field in fields(made) if field.name in given})


def redraw(folder: Path) -> tuple[Path, str]:
    """Replace a run folder's report. Returns its path and its verdict."""
    record = summed(read_record(folder))
    assert record.folder is not None
    try:
        report = report_of(record)
        page = render(record, report)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{record.folder} cannot be drawn, and may be damaged: {error!r:.200}") from error
    path = record.folder / REPORT
    try:
        with TemporaryDirectory(prefix=".writing-", dir=record.folder) as scratch:
            (Path(scratch) / REPORT).write_text(page, encoding="utf-8")
            (Path(scratch) / REPORT).replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error
    return path, report.verdict
