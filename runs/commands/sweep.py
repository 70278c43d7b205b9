"""`stackgrid sweep`."""

import tomllib
from collections.abc import Iterable
from typing import Annotated, Any

from typer import Exit, Option

from stackgrid.errors import InputError
from stackgrid.report.verdict import figure
from stackgrid.runs import terminal
from stackgrid.runs.commands import options
from stackgrid.runs.commands.run import INTERRUPTED

Vary = Annotated[list[str], Option(metavar="KEY=A,B,C", help="A key of the case, and its values. Several make a grid.")]


def sweep(
    case: options.CaseName,
    vary: Vary,
    method: options.Method = "iterative",
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    no_verify: options.NoVerify = False,
    time_limit: options.TimeLimit = None,
    seed: options.Seed = 0,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Run a case for each value of some of its keys. After Ctrl-C, the same command resumes."""
    from stackgrid.runs.journal import Journal
    from stackgrid.runs.points import lay_out
    from stackgrid.runs.run import with_strategy
    from stackgrid.runs.settings import Settings
    from stackgrid.runs.sweep import run_points
    from stackgrid.runs.telling import save_then_show
    from stackgrid.runs.watcher import watching
    from stackgrid.scenarios.casefile import parse_overrides

    settings = Settings(method, not no_verify, time_limit, seed, workers, scheduler)
    with watching() as watcher:
        fixed = with_strategy(parse_overrides(overrides or []), leader_strategy)
        points = lay_out(case, parse_vary(vary), fixed, settings)
        journal = Journal(points[0].case.name, [point.key for point in points], out, overwrite)
        swept = run_points(points, settings, watcher, journal)
    summary = swept.summary
    save_then_show(swept, lambda: journal.close(swept), lambda: _tell(summary, swept.case.units.currency), as_json)
    if summary["status"] == "interrupted":
        again = "the same command, without --overwrite," if overwrite else "the same command"
        terminal.err.print(f"Interrupted after {len(swept.results)} of {len(points)} points. Run {again} to resume.")
        raise Exit(INTERRUPTED)


def parse_vary(flags: Iterable[str]) -> dict[str, list[Any]]:
    """Values are TOML where they all are, so lists and tables may hold commas. Otherwise commas part them."""
    from stackgrid.scenarios.casefile import load_toml, parse_value

    vary = {}
    for flag in flags:
        key, _, text = (part.strip() for part in flag.partition("="))
        if not key or not text.strip(", "):
            raise InputError(f"--vary {flag} is not KEY=A,B,C. Write it as in --vary leader.tariff.max=60,80,100.")
        if key in vary:
            raise InputError(f"--vary names {key} twice. Give all its values at once.")
        try:
            vary[key] = load_toml(f"values = [{text}]", f"--vary {key}")["values"]
        except tomllib.TOMLDecodeError:
            vary[key] = [parse_value(part) for part in text.split(",") if part.strip()]
    return vary


def _tell(summary: dict[str, Any], currency: str) -> None:
    from stackgrid.report.verdict import status, study_remarks

    runs = summary["runs"]
    priced = any(run["leader_profit"] is not None for run in runs)
    checked = any(run["verification"]["verdict"] != "not_checked" for run in runs)
    money = {"leader_profit": "Profit"} if priced else {}
    money["total_cost"] = "Total cost"
    words = [*runs[0]["set"], "Status", *["Verdict"] * checked]
    rows = [
        [f"{value!s:.40}" for value in run["set"].values()]
        + [status(run), *[run["verification"]["verdict"]] * checked]
        + [*(figure(run[key]) for key in money), f"{run['seconds']:.1f}"]
        for run in runs
    ]
    terminal.print_table([*words, *(f"{title} ({currency})" for title in money.values()), "Seconds"], rows, len(words))
    for remark in study_remarks(runs):
        terminal.out.print(f"\n{remark}")
    unanswered = [run for run in runs if run.get("reason")]
    for run in unanswered[:3]:
        where = ", ".join(f"{key} = {value!s:.40}" for key, value in run["set"].items())
        terminal.out.print(f"\nAt {where}: {run['reason']}")
    if len(unanswered) > 3:
        terminal.out.print(f"\ntable.csv gives the reasons for {len(unanswered) - 3} more.")
    terminal.out.print()
