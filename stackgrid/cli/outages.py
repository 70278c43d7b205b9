"""The commands that test a committed plan: `island` and `stress`."""

from typing import Annotated, Any

from typer import Argument, Exit, Option

from stackgrid.cli import options
from stackgrid.cli.console import out, print_table, watching
from stackgrid.errors import listing
from stackgrid.report.verdict import figure

MOST_ROWS = 48


def _names(flag: str, metavar: str, does: str) -> Any:
    return Option(flag, metavar=metavar, help=f"{does} May be repeated.")


def island(
    case: Annotated[str, Argument(metavar="CASE|RUN_DIR", help="A case to solve, or a run folder with a plan.")],
    at: Annotated[str, Option(metavar="HOUR|all", help="When the event starts: 5 is 05:00.")] = "all",
    hours: Annotated[float, Option(metavar="N", help="How long it lasts.")] = 1.0,
    open_line: Annotated[list[str] | None, _names("--open-line", "NAME", "A line that opens.")] = None,
    trip: Annotated[list[str] | None, _names("--trip", "DEVICE", "A device, or FOLLOWER.DEVICE, that trips.")] = None,
    drop: Annotated[list[str] | None, _names("--drop", "FOLLOWER", "A follower that disconnects.")] = None,
    keep_grid: Annotated[bool, Option("--keep-grid", help="Leave the grid in place.")] = False,
    method: Annotated[str | None, Option(metavar="NAME", help="How a case is solved: iterative by default.")] = None,
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    time_limit: options.TimeLimit = None,
    solver: options.SolverIfAny = None,
    threads: options.Threads = None,
    seed: Annotated[int | None, Option(metavar="N", help="Seed of everything random: 0 by default.")] = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Replay an outage on a committed plan, hour by hour, and report what goes unserved."""
    from stackgrid.cli.summaries import conclude
    from stackgrid.runs.folder import check_free
    from stackgrid.runs.island import replay_outages
    from stackgrid.scenarios.casefile import parse_overrides

    check_free(out, overwrite)
    solving = {"method": method, "leader_strategy": leader_strategy, "time_limit": time_limit, "seed": seed}
    keys = {"set": parse_overrides(overrides), "solver": solver, "threads": threads}
    with watching() as observer:
        found = replay_outages(
            case, (at, hours, keep_grid, open_line or (), trip or (), drop or ()), solving | keys, observer
        )
    conclude(found, lambda: _show_outages(found.summary), out, overwrite, as_json)


def _show_outages(summary: dict[str, Any]) -> None:
    from stackgrid.report.verdict import clock, percent

    events, energy = summary["events"], f"{summary['units']['power']}h"
    worst, share = max(events, key=lambda event: event["unserved_energy"]), summary["survival"][-1]["share"]
    verdict = "all demand is served"
    if share < 1:
        verdict = f"{figure(worst['unserved_energy'])} {energy} go unserved"
    if share < 1 and len(events) > 1:
        verdict = f"{round(share * len(events))} of {len(events)} starts are survived, and at worst {verdict}"
    headline = f"{summary['case']} for {worst['hours']:g} h {_faults(summary['event'])}: {verdict}."
    out.print(headline, style="bold green" if share == 1 else "bold yellow")
    out.print()

    wired = any(event["min_voltage"] is not None for event in events)
    header = ["Start", "Covered mostly by", f"Unserved ({energy})", "Hours survived"]
    rows = [
        [
            clock(event["start"]),
            max(event["covered_by"], key=event["covered_by"].get, default="–")
            if event["converged"]
            else "no power flow",
            figure(event["unserved_energy"]),
            f"{event['hours_survived']:g}",
            *(_formatted(event[key], form) for key, form in (("min_voltage", ".4f"), ("max_loading", ".0%")) if wired),
        ]
        for event in events[:MOST_ROWS]
    ]
    print_table(header + ["Lowest voltage", "Highest loading"] * wired, rows, words=2)
    if len(events) > MOST_ROWS:
        out.print(f"events.csv has all {len(events):,} starts.")
    out.print()
    if len(events) == 1:
        for title, key in (("Unserved at each bus", "unserved_by_bus"), ("Covered by", "covered_by")):
            if worst[key]:
                out.print(f"{title}, in {energy}: {listing(f'{n} ({figure(e)})' for n, e in worst[key].items())}.")
    elif len(summary["survival"]) > 1:
        shares = {point["share"]: point["hours"] for point in summary["survival"] if point["share"]}
        out.print(f"Survived: {listing(f'{percent(s)} for {h:g} h' for s, h in shares.items()) or 'none'}.")
    if after := max(event["unserved_after"] for event in events):
        out.print(f"Up to {figure(after)} {energy} more go unserved after the event.")


def _faults(event: dict[str, Any]) -> str:
    others = [
        f"{listing(event[key])} {word}"
        for key, word in (("opened", "open"), ("tripped", "tripped"), ("dropped", "dropped"))
        if event[key]
    ]
    return ", ".join(["without the grid"] * event["grid_lost"] + [f"with {listing(others)}"] * bool(others))


def _formatted(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def stress(
    case: Annotated[str, Argument(metavar="CASE|RUN_DIR", help="A case, which is solved first, or a run folder.")],
    samples: Annotated[int, Option(metavar="N", help="Number of days to draw.")] = 200,
    hours: Annotated[float, Option(metavar="N", help="Length of each day's outage; 0 for none.")] = 1.0,
    seed: options.Seed = 0,
    method: Annotated[str | None, Option(metavar="NAME", help="How a case is solved, as in run.")] = None,
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    solver: options.Solver = "highs",
    threads: options.Threads = None,
    workers: options.Workers = 1,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Try a committed plan on sampled days and outage hours: the spread of profit, and the risk of losing load."""
    from stackgrid.cli.summaries import conclude, keeping_partial, show_stress
    from stackgrid.runs.folder import check_free
    from stackgrid.runs.loading import with_strategy
    from stackgrid.runs.settings import Settings
    from stackgrid.runs.stress import stress_case
    from stackgrid.scenarios.casefile import parse_overrides

    check_free(out, overwrite)
    keys = with_strategy(parse_overrides(overrides), leader_strategy)
    settings = Settings(verify=False, seed=seed, workers=workers, solver=solver, threads=threads)
    with keeping_partial(out, overwrite, as_json), watching() as observer:
        result = stress_case(case, samples, hours, method, keys, settings, observer)
    conclude(result, lambda: show_stress(result.summary), out, overwrite, as_json)
    if result.summary["status"] == "interrupted":
        raise Exit(options.INTERRUPTED)
