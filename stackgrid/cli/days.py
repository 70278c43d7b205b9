"""The commands `simulate` and `federate`, and a run of days as the console shows it."""

from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from stackgrid.cli import options
from stackgrid.cli.console import err, print_json, print_table, watching
from stackgrid.cli.console import out as console
from stackgrid.errors import InfeasibleError, InputError, StackgridError, require
from stackgrid.report.verdict import figure, status

if TYPE_CHECKING:
    from stackgrid.runs.stored import RunOfDays

MOST_DAYS = 31
"""A longer run is shown month by month."""

Start = Annotated[str | None, Option("--from", metavar="DATE", help="The first day. The default is the case's own.")]
End = Annotated[str | None, Option("--to", metavar="DATE", help="The last day, which is included.")]
Days = Annotated[int | None, Option(metavar="N", help="The number of days, in place of --to.")]
LookAhead = Annotated[float, Option(metavar="HOURS", help="Plan this far past midnight, and commit the day only.")]
Outages = Annotated[
    list[str] | None,
    Option(
        "--outage",
        metavar="START/HOURS",
        help="Lose the grid, as in 2024-01-05T17:00/30, or 5T17:00/30 for day 5. May be repeated.",
    ),
]
Subscriptions = Annotated[
    list[str] | None,
    Option(metavar="INPUT=PUBLICATION", help="Feed an input, as in MG1.demand.power=meter/load. May be repeated."),
]
Verify = Annotated[bool, Option("--verify/--no-verify", help="Check each day with the exact solver.")]


def simulate(
    case: options.CaseName,
    start: Start = None,
    end: End = None,
    days: Days = None,
    look_ahead: LookAhead = 0.0,
    outages: Outages = None,
    method: options.Method = "iterative",
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    verify: Verify = False,
    time_limit: options.TimeLimit = None,
    solver: options.Solver = "highs",
    threads: options.Threads = None,
    polish: options.Polish = False,
    seed: options.Seed = 0,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    broker: options.Broker = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Play a game each day, from the state that the last one left. After an interruption, the same command resumes."""
    from stackgrid.runs.simulate import Simulation, run_days
    from stackgrid.scenarios.casefile import parse_overrides

    if end is not None and days is not None:
        raise InputError("--to and --days both say when the run ends. Give only one.")
    advice = f" Run the same command{', without --overwrite,' * overwrite} to resume."
    try:
        with watching() as observer:
            simulation = Simulation(
                case,
                days,
                parse_overrides(overrides),
                seed,
                start=start,
                end=end,
                look_ahead=look_ahead,
                outages=outages,
                method=method,
                leader_strategy=leader_strategy,
                verify=verify,
                time_limit=time_limit,
                solver=solver,
                threads=threads,
                polish=polish,
                workers=workers,
                scheduler=scheduler,
                broker=broker,
                collect=False,
            )
            simulation.observer = observer
            simulation.keep_in(out, overwrite)
            if simulation.day:
                err.print(f"Resuming after {simulation.day:,} of {simulation.calendar.days:,} days.")
            result = run_days(simulation)
    except StackgridError as error:
        if error.partial is not None:
            _conclude(error.partial, as_json, advice)
        raise
    _conclude(result, as_json, advice)
    _exit_unless_answered(result)


def federate(
    case: options.CaseName,
    broker: Annotated[str, Option(metavar="ADDRESS", help="The HELICS broker, as in 127.0.0.1:23404.")],
    name: Annotated[str, Option("--name", metavar="NAME", help="The federate's name.")] = "stackgrid",
    subscribe: Subscriptions = None,
    core_type: Annotated[str, Option(metavar="NAME", help="The broker's type, such as zmq or tcp.")] = "zmq",
    timeout: Annotated[float, Option(metavar="S", help="Seconds to wait for the other federates.")] = 60.0,
    start: Start = None,
    end: End = None,
    days: Days = None,
    look_ahead: LookAhead = 0.0,
    method: options.Method = "iterative",
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    verify: Verify = False,
    time_limit: options.TimeLimit = None,
    solver: options.Solver = "highs",
    threads: options.Threads = None,
    polish: options.Polish = False,
    seed: options.Seed = 0,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Run days as a HELICS federate, which takes measured values and publishes prices, powers and voltages."""
    from stackgrid.runs.cosimulation import CoSimulation
    from stackgrid.runs.federate import Federate
    from stackgrid.scenarios.casefile import parse_overrides

    require("helics", "helics", "federate")
    if end is not None and days is not None:
        raise InputError("--to and --days both say when the run ends. Give only one.")
    feeds: dict[str, str] = {}
    for given in subscribe or ():
        key, _, publication = given.partition("=")
        if not publication or key in feeds:
            raise InputError(f"--subscribe {given}: name each input once, as in MG1.demand.power=meter/load.")
        feeds[key] = publication
    flags = {"method": method, "verify": verify, "time_limit": time_limit, "seed": seed, "workers": workers}
    flags |= {"solver": solver, "threads": threads, "polish": polish}
    flags |= {"leader_strategy": leader_strategy, "scheduler": scheduler, "start": start, "end": end}
    try:
        with watching() as observer:
            model = CoSimulation(case, days, set=parse_overrides(overrides), look_ahead=look_ahead, **flags)
            model.observer = observer
            model.keep_in(out, overwrite)
            observer.stage(f"Waiting for the federation at {broker}")
            result = Federate(model, broker, name, feeds, core_type, timeout).run()
    except StackgridError as error:
        if error.partial is not None:
            _conclude(error.partial, as_json)
        raise
    _conclude(result, as_json)
    _exit_unless_answered(result)


def _exit_unless_answered(result: "RunOfDays") -> None:
    if result._stored.summary["status"] == "interrupted":
        raise Exit(options.INTERRUPTED)
    if result.days["total_cost"].isna().all():
        raise InfeasibleError(f"No day has a feasible answer. On the first: {result.days['reason'].iloc[0]}")


def _conclude(result: "RunOfDays", as_json: bool, advice: str = "") -> None:
    from stackgrid.runs.folder import REPORT

    summary = result._stored.summary
    print_json(summary) if as_json else _show(result)
    (err if as_json else console).print(f"Report: {result.folder / REPORT}")
    if summary["status"] == "interrupted":
        err.print(f"Stopped after {len(summary['days']):,} of {summary['planned_days']:,} days.{advice}")


def _show(result: "RunOfDays") -> None:
    from stackgrid.cli.summaries import MOST_ROWS
    from stackgrid.report.days import days_verdict

    summary, table = result._stored.summary, result.days
    days, currency, energy = summary["days"], summary["units"]["currency"], f"{summary['units']['power']}h"
    titles = {"leader_profit": f"Profit ({currency})"} if summary["leader_profit"] is not None else {}
    titles["total_cost"] = f"Total cost ({currency})"
    if summary["outage_hours"] or summary["unserved_energy"]:
        titles["unserved_energy"] = f"Unserved ({energy})"
    console.print(days_verdict(summary), style="bold")
    console.print()
    if len(days) <= MOST_DAYS:
        rows = [[str(day["date"] or day["day"]), status(day), *(figure(day[key]) for key in titles)] for day in days]
        print_table(["Day", "Status", *titles.values()], rows, words=2)
    else:
        sums = table.groupby("month", sort=False)[list(titles)].sum()
        print_table(["Month", *titles.values()], [[str(month), *map(figure, row)] for month, row in sums.iterrows()])
    console.print()
    if len(bills := result.followers[["bought", "sold", "bill", "cost"]]):
        header = "Follower", f"Bought ({energy})", f"Sold ({energy})", f"Bill ({currency})", f"Cost ({currency})"
        print_table(header, [[str(name), *map(figure, row)] for name, row in bills[:MOST_ROWS].iterrows()])
        console.print(f"followers.csv has {len(bills) - MOST_ROWS:,} more.\n" * (len(bills) > MOST_ROWS))
    for day in [day for day in days if "fallback" in day][:3]:
        console.print(
            f"{day['date'] or 'Day ' + str(day['day'])}: {day['reason']} Fallback: {day['fallback']['rule']}\n"
        )
