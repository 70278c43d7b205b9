"""A run, from the case to its result."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stackgrid.errors import StackgridError
from stackgrid.runs.checks import refuse_unsolvable
from stackgrid.runs.folder import check_free
from stackgrid.runs.island import with_replay
from stackgrid.runs.loading import CaseLike, load_case, with_strategy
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
    """Return a case's solution, verified and, where there is a network, with an hour of islanding from every step.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        method: `iterative` (the agents' loop), `exact` (the MILP), `fixed` (given prices), `direct` (the leader
            schedules its followers) or `central` (least total cost).
        leader_strategy: How the leader looks for prices: a name, `FILE.py[:CLASS]`, a table, or a `LeaderStrategy`. The
            default is the case's own.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        verify: Whether the exact solver checks the outcome.
        time_limit: Seconds for each exact solve. By default at most 30 when it verifies, 60 for `direct`, and otherwise
            no limit.
        solver: The exact solver's MILP solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads for the exact solver. The default is one a core.
        polish: Whether to commit the better prices, if verification finds any.
        seed: Seed of everything random.
        workers: Number of local processes to work in.
        scheduler: Address of a Dask scheduler whose cluster does the work.
        broker: Address of an MQTT broker at which the followers wait.
        out: A run folder to write, with the report. By default nothing is written.
        overwrite: Whether an earlier run folder there may be replaced.

    Returns:
        The prices, schedules and bills. Where no answer is feasible, its summary has the `status` `infeasible` and a
        `reason`.

    Raises:
        InputError: A file, key or argument cannot be right. The message names it.

    Examples:
        >>> result = stackgrid.run("time-of-use", method="exact")
        >>> result.summary["verification"]["verdict"]
        'optimal'
        >>> prices, figure = result.prices, result.plot("tariff")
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


def run_case(case: Case, settings: Settings, observer: Observer) -> Result:
    refuse_unsolvable(case, settings)
    result = with_replay(solve_case(case, settings, observer), observer)
    result._warn()
    return result
