"""Outages replayed on a case's plan, or on a stored one."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.errors import InfeasibleError, InputError, listing, warn
from stackgrid.network.flow import check_solvable
from stackgrid.runs.folder import check_free, is_run_folder
from stackgrid.runs.loading import CaseLike, load_case
from stackgrid.runs.reopening import Reopened, open_run
from stackgrid.runs.replay.islanding import Islanding
from stackgrid.runs.result import Result
from stackgrid.runs.sampled.planning import solve_sampled
from stackgrid.runs.settings import Settings
from stackgrid.runs.watcher import Watcher
from stackgrid.scenarios.case import Case
from stackgrid.simulation.events import Event, Names, make_events
from stackgrid.simulation.replay import Replay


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
    seed: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Islanding:
    """Lose the grid for `hours`, from the hour `at` or from every step, and see what is still served.

    `case` is a result or a run folder, whose plan is replayed, or a case, which is solved first by `method`
    (`iterative`). The other arguments are those of `stackgrid island`. A folder is written only where `out` names one.
    """
    check_free(out, overwrite)
    solving = {"method": method, "leader_strategy": leader_strategy, "time_limit": time_limit, "seed": seed}
    found = study(case, (at, hours, keep_grid, open_line, trip, drop), solving | {"set": set}, Watcher())
    if out is not None:
        found.save(out, overwrite=overwrite)
    return found


def study(source: Any, faults: Sequence[Any], solving: Mapping[str, Any], watcher: Watcher) -> Islanding:
    """`faults` are the arguments of `make_events`. They are checked before anything is solved."""
    given = {key: value for key, value in solving.items() if value not in (None, {})}
    if isinstance(source, str | Path) and is_run_folder(source):
        source = open_run(source)
    if isinstance(source, Reopened | Islanding) and not isinstance(source, Result):
        raise InputError(f"This is a {source.kind}, which holds no single plan to replay. Name a run or a case.")
    if isinstance(source, Result) and given:
        raise InputError(f"This run is solved already, so {listing(given)} cannot apply. Name its case instead.")
    keys = {"leader.strategy": given.pop("leader_strategy")} if "leader_strategy" in given else {}
    case = source.case if isinstance(source, Result) else load_case(source, keys | dict(given.pop("set", {})))
    events = make_events(case, *faults)
    check_solvable(case.network)
    if _has_many_plans(case):
        raise InputError(
            f"{case.name} has a plan for each of its scenarios, and a replay needs one. "
            "Name a folder under its run's scenarios/, set uncertainty.plan=mean, or use stackgrid stress."
        )
    if not isinstance(source, Result):
        source = solve_sampled(case, Settings(verify=False, **given), watcher)
    if source.outcome.status == "interrupted":
        warn("The search for prices was interrupted, so the plan that is replayed may not be the equilibrium.")
    if not source.outcome.feasible:
        raise InfeasibleError(f"There is no plan to replay. {source.outcome.reason or ''}".strip())
    for caution in source.cautions:
        warn(caution)
    return _replayed(source, events, watcher)


def with_replay(result: Result, watcher: Watcher) -> Result:
    """A run with one hour of islanding from every step, where it has a network and a plan."""
    case, outcome = result.case, result.outcome
    if case.network is None or not outcome.feasible or outcome.status == "interrupted" or _has_many_plans(case):
        return result
    try:
        check_solvable(case.network)
        return replace(result, replay=_replayed(result, [Event(step) for step in range(case.horizon.steps)], watcher))
    except InputError as error:
        warn(f"Islanding was not replayed. {error}")
    except KeyboardInterrupt:
        warn("The replay of islanding was interrupted. The run stands without it.")
    return result


def _has_many_plans(case: Case) -> bool:
    return case.uncertainty is not None and case.uncertainty.plan == "scenarios"


def _possible_links(case: Case) -> list[str]:
    """Where an outage takes nothing from the leader, its plug-ins that may be a grid link without saying so."""
    devices = [Behaviour(device, case.horizon, True, name) for name, device in case.leader.devices.items()]
    if any(each.needs_grid for each in devices):
        return []
    return [each.name for each in devices if not (each.is_stated or each.demand or each.states)]


def _replayed(result: Result, events: Sequence[Event], watcher: Watcher) -> Islanding:
    watcher.stage(f"Replaying {len(events):,} event{'s' * (len(events) > 1)} of {events[0].hours:g} h")
    if unseen := result.outcome.unseen:
        warn(
            f"The devices of {listing(unseen, most=4)} are not in the case. The replay takes each one's exchange as a "
            "load or a source that offers no help, so it may overstate what goes unserved."
        )
    if events[0].grid_lost and (names := _possible_links(result.case)):
        warn(
            f"{result.case.name} has no device that is lost with the grid, so {listing(names, most=4)} supplies the "
            "island. If it is a link to the grid, let its __traits__ return stackgrid.Traits(lost_with_grid=True); "
            "if not, Traits(demand=False)."
        )
    replay = Replay(result.case, result.outcome)
    traces = [replay.play(event) for event in events]
    if failed := {row.step for trace in traces for row in trace.rows["steps"] if not row.converged}:
        warn(
            f"The power flow did not converge at {result.case.horizon.spans(failed)}, and the load there counts as "
            "unserved. The lines cannot carry it: raise min_voltage, or check their resistances."
        )
    return Islanding(result.case, traces, asdict(result.settings))
