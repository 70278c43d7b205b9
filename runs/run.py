"""A run, from the case to its result."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stackgrid.errors import StackgridError
from stackgrid.runs.folder import check_free
from stackgrid.runs.island import with_replay
from stackgrid.runs.loading import CaseLike, load_case
from stackgrid.runs.methods import solve_case
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Observer, Settings
from stackgrid.scenarios.case import Case


def run(
    case: CaseLike,
    *,
    method: str = "iterative",
    leader_strategy: Any = None,
    set: Mapping[str, Any] | None = None,
    verify: bool = True,
    time_limit: float | None = None,
    solver: str = "highs",
    threads: int | None = None,
    polish: bool = False,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    broker: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Result:
    """Solve a case, verify the outcome and, where there is a network, replay one hour of islanding from every step.

    The arguments are those of `stackgrid run`. A run folder is written only where `out` names one. A case with no
    feasible answer gives a result whose status is `infeasible`, with the `reason` in its summary.
    """
    settings = Settings(method, verify, time_limit, seed, workers, scheduler, broker, solver, threads, polish).checked()
    check_free(out, overwrite)
    with saving_partial(out, overwrite):
        result = run_case(load_case(case, with_strategy(set, leader_strategy)), settings, Observer())
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


@contextmanager
def saving_partial(folder: str | Path | None, overwrite: bool) -> Iterator[None]:
    """Save in `folder`, if one is named, what a study had done when it lost a follower. The error is raised still."""
    try:
        yield
    except StackgridError as error:
        if folder is not None and error.partial is not None:
            error.add_note(f"The rounds so far are kept in {error.partial.save(folder, overwrite=overwrite)}.")
        raise


def with_strategy(overrides: Mapping[str, Any] | None, leader_strategy: Any) -> dict[str, Any]:
    return ({} if leader_strategy is None else {"leader.strategy": leader_strategy}) | dict(overrides or {})


def run_case(case: Case, settings: Settings, observer: Observer) -> Result:
    result = with_replay(solve_case(case, settings, observer), observer)
    result._warn()
    return result
