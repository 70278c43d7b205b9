"""`stackgrid run`."""

from typer import Exit

from stackgrid.errors import InfeasibleError
from stackgrid.runs.commands import options

INTERRUPTED = 130  # as a shell reports Ctrl-C


def run(
    case: options.CaseName,
    method: options.Method = "iterative",
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    no_verify: options.NoVerify = False,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    broker: options.Broker = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Play a game, verify it, replay islanding where there is a network, and write a run folder."""
    from stackgrid.runs.folder import check_free
    from stackgrid.runs.loading import load_case
    from stackgrid.runs.run import run_case, with_strategy
    from stackgrid.runs.settings import Settings
    from stackgrid.runs.telling import conclude, keeping_partial, tell
    from stackgrid.runs.watcher import watching
    from stackgrid.scenarios.casefile import parse_overrides

    settings = Settings(method, not no_verify, time_limit, seed, workers, scheduler, broker)
    check_free(out, overwrite)
    with keeping_partial(out, overwrite, as_json), watching() as watcher:
        loaded = load_case(case, with_strategy(parse_overrides(overrides or []), leader_strategy))
        result = run_case(loaded, settings, watcher)
    conclude(result, lambda: tell(result), out, overwrite, as_json)
    if result.outcome.status == "interrupted":
        raise Exit(INTERRUPTED)
    if not result.outcome.feasible:
        raise InfeasibleError(result.outcome.reason)
