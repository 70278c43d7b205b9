"""`stackgrid stress`."""

from typing import Annotated

from typer import Argument, Exit, Option

from stackgrid.runs.commands import options


def stress(
    case: Annotated[str, Argument(metavar="CASE|RUN_DIR", help="A case, which is solved first, or a run folder.")],
    samples: Annotated[int, Option(metavar="N", help="Number of days to draw.")] = 200,
    hours: Annotated[float, Option(metavar="N", help="Length of each day's outage; 0 for none.")] = 1.0,
    seed: options.Seed = 0,
    method: Annotated[str | None, Option(metavar="NAME", help="How a case is solved, as in run.")] = None,
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    workers: options.Workers = 1,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Try a committed plan on sampled days and outage hours: the spread of profit, and the risk of losing load."""
    from stackgrid.runs.folder import check_free
    from stackgrid.runs.run import with_strategy
    from stackgrid.runs.sampled.showing import show_stress
    from stackgrid.runs.stress import stress_case
    from stackgrid.runs.telling import conclude, keeping_partial
    from stackgrid.runs.watcher import watching
    from stackgrid.scenarios.casefile import parse_overrides

    check_free(out, overwrite)
    keys = with_strategy(parse_overrides(overrides or []), leader_strategy)
    with keeping_partial(out, overwrite, as_json), watching() as watcher:
        result = stress_case(case, samples, hours, seed, method, keys, workers, watcher)
    conclude(result, lambda: show_stress(result.summary), out, overwrite, as_json)
    if result.summary["status"] == "interrupted":
        raise Exit(130)
