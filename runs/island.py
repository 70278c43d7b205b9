"""`island`: outages replayed on a case's plan or on a stored one, and their result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.errors import InfeasibleError, InputError, listing, warn
from stackgrid.network.flow import check_solvable
from stackgrid.report.record import FORMAT
from stackgrid.report.verdict import clock
from stackgrid.runs.checks import refuse_unsolvable
from stackgrid.runs.folder import check_free, is_run_folder
from stackgrid.runs.loading import CaseLike, load_case, with_strategy
from stackgrid.runs.methods import solve_case
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Observer, Settings
from stackgrid.runs.storable import Storable
from stackgrid.runs.stored import StoredResult, open_run
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.network import Limit
from stackgrid.scenarios.uncertainty.schema import MANY_PLANS
from stackgrid.simulation.events import MOMENT, Event, Names, make_events
from stackgrid.simulation.flows import TOLERANCE, Breach, breach_warning
from stackgrid.simulation.replay import COLUMNS, Replay, Trace

_INTERRUPTED = "The search for prices was interrupted, so the plan that is replayed may not be the equilibrium."


def _table(name: str, meaning: str) -> Any:
    return property(lambda self: self.tables[name].copy(), doc=meaning)


@dataclass(frozen=True, repr=False, eq=False)
class Islanding(Storable):
    """The same event from one start or many: its `summary`, its tables, `plot()` and `save()`.

    In each table, `start` is the hour at which the event begins, and `hour` that at which the row's period does.
    `event` is its row in `events`, which tells two starts apart where a change of clocks repeats an hour.
    """

    kind: ClassVar[str] = "replay"

    case: Case
    traces: Sequence[Trace]
    settings: Mapping[str, Any] = field(default_factory=dict)
    """How the plan was found."""
    warnings: Sequence[str] = ()
    """Those of the replay. One that stands alone has those of its plan too."""

    events = _table("events", "A row for each start.")
    survival = _table("survival", "The share of the events that is survived, by duration.")
    unserved = _table("unserved", "Unserved energy, by start and duration.")
    steps = _table("steps", "The whole system in each period, until it is back on its plan.")
    buses = _table("buses", "Each bus in each period.")
    lines = _table("lines", "Each closed line in each period.")
    cover = _table("cover", "The energy that each device fed in above its plan, during the event.")
    states = _table("states", "The states that are off their plan when the event ends.")
    dispatch = _table("dispatch", "The variables of each device, in the periods in which it is off its plan.")

    @property
    def summary(self) -> dict[str, Any]:
        event, events = self.traces[0].event, [trace.summary for trace in self.traces]
        return {
            "format": FORMAT,
            "case": self.case.name,
            "units": self.case.units.model_dump(),
            "event": {
                "grid_lost": event.grid_lost,
                "opened": list(event.opened),
                "tripped": [".".join(names) for names in event.tripped],
                "dropped": list(event.dropped),
            },
            "worst_unserved_energy": max(event["unserved_energy"] for event in events),
            "survival": [{"hours": hours, "share": share} for hours, share in self._survival().items()],
            "events": events,
        } | ({"warnings": list(self.warnings)} if self.warnings else {})

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        events = pd.json_normalize([trace.summary | {"unserved_by_bus": {}, "covered_by": {}} for trace in self.traces])
        events = events.astype(dict.fromkeys(["min_voltage", "max_voltage", "max_loading"], float))
        starts, shares = list(zip(events["start"], self.traces, strict=True)), self._survival()
        energy = np.array([np.cumsum([row.hours * row.unserved for row in trace.during]) for trace in self.traces])
        unserved = [
            (number, start, *row)
            for number, (start, _) in enumerate(starts)
            for row in zip(shares, energy[number], strict=True)
        ]
        survival = {"hours": list(shares), "share": list(shares.values()), "worst_unserved_energy": energy.max(axis=0)}
        return {
            "events": events,
            "survival": pd.DataFrame(survival),
            "unserved": pd.DataFrame(unserved, columns=["event", "start", "hours", "unserved_energy"]),
        } | {
            name: pd.DataFrame(
                [(at, start, *row) for at, (start, trace) in enumerate(starts) for row in trace.rows.get(name, ())],
                columns=["event", "start", *columns],
            )
            for name, columns in COLUMNS.items()
        }

    def _survival(self) -> dict[float, float]:
        """The operator never knows when an event ends, so a long event begins with every shorter one."""
        survived = np.array([trace.hours_survived for trace in self.traces])
        durations = np.cumsum([row.hours for row in self.traces[0].during]).round(9).tolist()
        return {hours: float(np.mean(survived >= hours - MOMENT)) for hours in durations}

    def __repr__(self) -> str:
        worst, hours = max(trace.unserved_energy for trace in self.traces), self.traces[0].event.hours
        events = f"{len(self.traces)} event{'s' * (len(self.traces) > 1)} of {hours:g} h"
        return f"<Islanding of {self.case.name}: {events}, at worst {worst:.4g} {self.case.units.power}h unserved>"


def island(
    case: CaseLike | Result,
    *,
    at: float | str = "all",
    hours: float = 1.0,
    open_line: Names = (),
    trip: Names = (),
    drop: Names = (),
    keep_grid: bool = False,
    method: str | None = None,
    leader_strategy: Any = None,
    set: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    solver: str | None = None,
    threads: int | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Islanding:
    """Return what is still served when the grid is lost, from one hour or from every step.

    Args:
        case: A `Result` or a run folder, whose plan is used, or a case, which is solved first.
        at: The hour at which the event starts, such as 5 for 05:00, or `all` for one event from each step.
        hours: Its length, in hours.
        open_line: Names of lines that open as well.
        trip: Devices that fail as well, each as `DEVICE` or `AGENT.DEVICE`.
        drop: Names of followers that are disconnected as well.
        keep_grid: Whether the grid stays, so that only those faults happen.
        method: How a case is solved, as in `run`. The default is `iterative`.
        leader_strategy: How the leader looks for prices: a name, `FILE.py[:CLASS]`, a table, or a `LeaderStrategy`. The
            default is the case's own.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        time_limit: Seconds for each exact solve. By default at most 30 when it verifies, 60 for `direct`, and otherwise
            no limit.
        solver: The exact solver's MILP solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads for the exact solver. The default is one a core.
        seed: Seed of everything random. The default is 0.
        out: A run folder to write, with the report. By default nothing is written.
        overwrite: Whether an earlier run folder there may be replaced.

    Returns:
        The `events`, a row for each start, with the unserved energy and the hours survived, and each period's flows.

    Examples:
        >>> replay = stackgrid.island("time-of-use", at=18, hours=2, method="fixed")
        >>> len(replay.events)
        1
    """
    check_free(out, overwrite)
    solving = {"method": method, "leader_strategy": leader_strategy, "time_limit": time_limit, "seed": seed}
    solving |= {"solver": solver, "threads": threads}
    found = replay_outages(case, (at, hours, keep_grid, open_line, trip, drop), solving | {"set": set}, Observer())
    if out is not None:
        found.save(out, overwrite=overwrite)
    return found


def replay_outages(source: Any, faults: Sequence[Any], solving: Mapping[str, Any], observer: Observer) -> Islanding:
    """`faults` are the arguments of `make_events`. They are checked before anything is solved."""
    given = {key: value for key, value in solving.items() if value not in (None, {})}
    if isinstance(source, str | Path) and is_run_folder(source):
        source = open_run(source)
    if isinstance(source, StoredResult | Islanding) and not isinstance(source, Result):
        raise InputError(f"This is a {source.kind}, which holds no single plan to replay. Name a run or a case.")
    if isinstance(source, Result) and given:
        raise InputError(f"This run is solved already, so {listing(given)} cannot apply. Name its case instead.")
    overrides = with_strategy(given.pop("set", None), given.pop("leader_strategy", None))
    case = source.case if isinstance(source, Result) else load_case(source, overrides)
    events = make_events(case, *faults)
    check_solvable(case.network)
    if case.plan in MANY_PLANS:
        raise InputError(
            f"{case.name} has a plan for each of its scenarios, and a replay needs one. "
            "Name a folder under its run's scenarios/, set uncertainty.plan=mean, or use stackgrid stress."
        )
    if not isinstance(source, Result):
        refuse_unsolvable(case, settings := Settings(verify=False, **given).checked())
        source = solve_case(case, settings, observer)
    if not source.outcome.feasible:
        raise InfeasibleError(f"There is no plan to replay. {source.outcome.reason or ''}".strip())
    found = _replayed(source, events, observer)
    earlier = () if source.replay is None else source.replay.warnings
    warnings = [_INTERRUPTED] * (source.outcome.status == "interrupted")
    warnings += [text for text in source.warnings if text not in earlier] + list(found.warnings)
    for warning in warnings:
        if warning not in case._warnings:  # those were issued when it was loaded
            warn(warning)
    return replace(found, warnings=warnings)


def with_replay(result: Result, observer: Observer) -> Result:
    """A run with one hour of islanding from every step, where it has a network and a plan.

    Under one tariff for several scenarios, each has its own, and the run has that of the worst.
    """
    case, outcome = result.case, result.outcome
    one_tariff = bool(result.scenarios) and case.plan == "stochastic"
    if case.network is None or not outcome.feasible or outcome.status == "interrupted":
        return result
    if case.plan in MANY_PLANS and not one_tariff:
        return result
    events = [Event(step) for step in range(case.horizon.steps)]
    try:
        check_solvable(case.network)
        if not one_tariff:
            return replace(result, replay=_replayed(result, events, observer))
        days = [
            replace(d, replay=_replayed(d, events, observer)) if d.outcome.feasible else d for d in result.scenarios
        ]
        worst = max((day.replay for day in days if day.replay), key=lambda one: one.summary["worst_unserved_energy"])
        return replace(result, scenarios=tuple(days), replay=worst)
    except InputError as error:
        warn(f"Islanding was not replayed. {error}")
    except KeyboardInterrupt:
        warn("The replay of islanding was interrupted. The run stands without it.")
    return result


def _possible_links(case: Case) -> list[str]:
    """Where an outage takes nothing from the leader, its plug-ins that may be a grid link without saying so."""
    devices = [Behaviour(device, case.horizon, True, name) for name, device in case.leader.devices.items()]
    if any(each.needs_grid for each in devices):
        return []
    return [each.name for each in devices if not (each.is_stated or each.demand or each.states)]


def _replayed(result: Result, events: Sequence[Event], observer: Observer) -> Islanding:
    observer.stage(f"Replaying {len(events):,} event{'s' * (len(events) > 1)} of {events[0].hours:g} h")
    warnings = []
    if unseen := result.outcome.unseen:
        warnings.append(
            f"The devices of {listing(unseen, most=4)} are not in the case. The replay takes each one's exchange as a "
            "load or a source that offers no help, so it may overstate what goes unserved."
        )
    if events[0].grid_lost and (names := _possible_links(result.case)):
        warnings.append(
            f"{result.case.name} has no device that is lost with the grid, so {listing(names, most=4)} supplies the "
            "island. If it is a link to the grid, let its __traits__ return stackgrid.Traits(lost_with_grid=True); "
            "if not, Traits(demand=False)."
        )
    replay = Replay(result.case, result.outcome)
    traces = [replay.play(event) for event in events]
    if failed := {row.step for trace in traces for row in trace.rows["steps"] if not row.converged}:
        warnings.append(
            f"The power flow did not converge at {result.case.horizon.spans(failed)}, and the load there counts as "
            "unserved. The lines cannot carry it: raise min_voltage, or check their resistances."
        )
    for carrier in traces[0].unserved_carriers:
        if worst := max(trace.unserved_carriers[carrier] for trace in traces):
            warnings.append(
                f"Up to {worst:.4g} {result.case.units.power}h of {carrier} go unserved in an event. Unserved energy "
                "and survival count electricity alone: see unserved_carriers."
            )
    return Islanding(result.case, traces, asdict(result.settings), warnings + _broken_limits(result, traces))


def _broken_limits(plan: Result, traces: Sequence[Trace]) -> list[str]:
    """A warning for each limit that the true flow passes by more than the plan's does. Only the grid's parts can."""
    if (network := plan.case.network) is None:
        return []
    planned = {breach.limit: breach.excess for breach in (plan._flows.breaches() if plan._flows else ())}
    excesses: dict[Limit, tuple[str, Callable[[Any], float]]] = {
        "min_voltage": ("buses", lambda row: network.min_voltage - row.voltage),
        "max_voltage": ("buses", lambda row: row.voltage - network.max_voltage),
        "max_current": ("lines", lambda row: row.loading - 1),
    }
    warnings = []
    for limit, (table, excess) in excesses.items():
        least = planned.get(limit, 0.0) + TOLERANCE
        events = [rows for trace in traces if (rows := [r for r in trace.rows.get(table, ()) if excess(r) > least])]
        if events:
            worst = max(chain(*events), key=excess)
            when = f"during or after {len(events):,} of {len(traces):,} events, most of all at {clock(worst.hour)}"
            breach = Breach(limit, [], excess(worst), worst.bus if table == "buses" else worst.line)
            warnings.append(breach_warning(plan.case, breach, when, planned=False))
    return warnings
