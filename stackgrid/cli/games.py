"""The commands that play games: `run`, `compare`, `sweep`, `export`, `reproduce` and `agent`."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from stackgrid.cli import options
from stackgrid.cli.console import err, out, print_json, print_table, watching
from stackgrid.cli.options import INTERRUPTED, AsJson
from stackgrid.errors import InfeasibleError, InputError, hint, warn
from stackgrid.report.verdict import figure
from stackgrid.runs.settings import METHODS

if TYPE_CHECKING:
    from stackgrid.runs.compare import Comparison


Methods = Annotated[
    list[str] | None,
    Option("--method", metavar="NAME", help=f"A row for one of {', '.join(METHODS)}. May be repeated."),
]
Strategies = Annotated[
    list[str] | None,
    Option(
        "--leader-strategy",
        metavar="NAME|FILE.py[:CLASS]",
        help="A row for a strategy, or for a TOML table such as '{name=\"flat\", price=50}'. May be repeated.",
    ),
]

MOST_POINTS = 100  # of a sweep that are all printed
Vary = Annotated[list[str], Option(metavar="KEY=A,B,C", help="A key of the case, and its values. Several make a grid.")]

_STUDIES = "disco-microgrids, dso-hydrogen, dc-microgrid, remote-hybrid or prosumer-reserves. The default is all five."
_STUDY_FOLDER = "The run folder, or for all five the folder of theirs. The default is a new one under results/."


def run(
    case: options.CaseName,
    method: options.Method = "iterative",
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    no_verify: options.NoVerify = False,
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
    """Play a game, verify it, replay islanding where there is a network, and write a run folder."""
    from stackgrid.cli.summaries import conclude, keeping_partial, show_result
    from stackgrid.runs.folder import check_free
    from stackgrid.runs.loading import load_case, with_strategy
    from stackgrid.runs.run import run_case
    from stackgrid.runs.settings import Settings
    from stackgrid.scenarios.casefile import parse_overrides

    settings = Settings(method, not no_verify, time_limit, seed, workers, scheduler, broker, solver, threads, polish)
    settings.checked()
    check_free(out, overwrite)
    with keeping_partial(out, overwrite, as_json), watching() as watcher:
        loaded = load_case(case, with_strategy(parse_overrides(overrides), leader_strategy))
        result = run_case(loaded, settings, watcher)
    conclude(result, lambda: show_result(result), out, overwrite, as_json)
    if result.outcome.status == "interrupted":
        raise Exit(INTERRUPTED)
    if not result.outcome.feasible:
        raise InfeasibleError(result.outcome.reason)


def compare(
    case: options.CaseName,
    methods: Methods = None,
    strategies: Strategies = None,
    overrides: options.Overrides = None,
    no_verify: options.NoVerify = False,
    time_limit: options.TimeLimit = None,
    solver: options.Solver = "highs",
    threads: options.Threads = None,
    seed: options.Seed = 0,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Rank methods and strategies on one case: by default exact, every built-in strategy, fixed and central."""
    from stackgrid.cli.summaries import conclude, keeping_partial
    from stackgrid.runs.compare import compare_case
    from stackgrid.runs.folder import check_free
    from stackgrid.runs.loading import load_case
    from stackgrid.runs.settings import Settings
    from stackgrid.scenarios.casefile import parse_overrides, parse_value

    settings = Settings(
        "iterative", not no_verify, time_limit, seed, workers, scheduler, None, solver, threads
    ).checked()
    check_free(out, overwrite)
    with keeping_partial(out, overwrite, as_json), watching() as watcher:
        loaded = load_case(case, parse_overrides(overrides))
        comparison = compare_case(loaded, methods or [], list(map(parse_value, strategies or [])), settings, watcher)
    if comparison.runs:
        conclude(comparison, lambda: _show_league(comparison), out, overwrite, as_json)
    elif as_json:
        print_json(comparison.summary)
    if comparison.interrupted:
        raise Exit(INTERRUPTED)
    if not any(result.outcome.feasible for result in comparison.runs.values()):
        first = next((f"{label}: {result.outcome.reason}" for label, result in comparison.runs.items()), "")
        raise InfeasibleError(f"No row has a feasible answer. {first}")


def _show_league(comparison: "Comparison") -> None:
    from stackgrid.report.verdict import Objective, percent, status, study_remarks

    league, units, runs = comparison.league, comparison.case.units, comparison.summary["runs"]
    statuses = {run["label"]: status(run) for run in runs}
    league = league.assign(status=league.index.map(statuses))
    aim = Objective.of(runs[0])
    columns: dict[str, tuple[str, Any]] = {
        "status": ("Status", str),
        "verdict": ("Verdict", lambda verdict: "–" if verdict == "not_checked" else verdict),
        **({"objective": (aim.title + f" ({aim.unit})" * (aim.noun == "peak"), figure)} if aim.is_extra else {}),
        "leader_profit": ("Profit", figure),
        "followers_cost": ("Followers' cost", figure),
        "total_cost": ("Total cost", figure),
        "gap": ("Gap", lambda gap: percent(round(gap, 6))),
        "rounds": ("Rounds", "{:,.0f}".format),
        "seconds": ("Seconds", "{:.1f}".format),
    }
    notes = [f"Money is in {units.currency}."]
    if league["unserved_energy"].notna().any():
        columns["unserved_energy"] = ("Unserved", figure)
        notes.append(f"Unserved is the most energy, in {units.power}h, that one hour of islanding would shed.")
    rows = [
        [label, *("–" if missing[key] else show(row[key]) for key, (_, show) in columns.items())]
        for (label, row), (_, missing) in zip(league.iterrows(), league.isna().iterrows(), strict=True)
    ]
    print_table([comparison.case.name, *(title for title, _ in columns.values())], rows, words=3)
    tightened = bool(comparison.case.network and comparison.case.network.tighten_limits)
    out.print("\n".join(["", *notes, *_doubts(runs, tightened), *study_remarks(runs)]))
    for label, result in comparison.runs.items():
        if result.outcome.reason:
            out.print(f"{label}: {result.outcome.reason}")


def _doubts(runs: list[dict[str, Any]], tightened: bool) -> list[str]:
    """What the gaps are measured against."""
    from stackgrid.report.verdict import Objective, known_optimum

    bounded = [run["verification"] for run in runs if run["verification"]["gap"] is not None]
    if not bounded:
        return []
    if tightened:
        return ["Each row tightens the network's limits for its own plan, and its gap is to the optimum within those."]
    aim = Objective.of(runs[0])
    check = min(reversed(bounded), key=lambda check: aim.sense * check["objective_bound"])
    bound, unproven = check["objective_bound"], "" if check["proven"] else " The bound is not proven."
    if (best := known_optimum(check)) is None:
        cause, beyond = (
            check["reason"]
            or f"The exact solver {'stalled, and was stopped early' if check['stalled'] else 'ran out of time'}.",
            "exceeds" if aim.sense > 0 else "is below",
        )
        return [f"{cause} So gaps are to a bound: no {aim.noun} {beyond} {figure(bound)}.{unproven}"]
    if aim.sense * (bound - best) > 0 and figure(best) != figure(bound):
        return [
            f"The optimal {aim.noun} lies between {figure(min(best, bound))} and {figure(max(best, bound))}.{unproven}"
        ]
    return [f"The optimal {aim.noun} is {figure(best)}.{unproven}"]


def sweep(
    case: options.CaseName,
    vary: Vary,
    method: options.Method = "iterative",
    leader_strategy: options.LeaderStrategy = None,
    overrides: options.Overrides = None,
    no_verify: options.NoVerify = False,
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
    """Run a case for each value of some of its keys. After Ctrl-C, the same command resumes."""
    from stackgrid.cli.summaries import save_then_show
    from stackgrid.runs.loading import with_strategy
    from stackgrid.runs.settings import Settings
    from stackgrid.runs.sweep import Checkpoint, grid_points, run_points
    from stackgrid.scenarios.casefile import parse_overrides

    settings = Settings(method, not no_verify, time_limit, seed, workers, scheduler, None, solver, threads, polish)
    settings.checked()
    with watching() as watcher:
        fixed = with_strategy(parse_overrides(overrides), leader_strategy)
        points = grid_points(case, parse_vary(vary), fixed, settings)
        checkpoint = Checkpoint(points[0].case.name, [point.key for point in points], out, overwrite)
        swept = run_points(points, settings, watcher, checkpoint)
    summary = swept.summary
    save_then_show(swept, lambda: checkpoint.close(swept), lambda: _show_sweep(summary), as_json)
    if summary["status"] == "interrupted":
        again = "the same command, without --overwrite," if overwrite else "the same command"
        err.print(f"Interrupted after {len(swept.results)} of {len(points)} points. Run {again} to resume.")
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


def _show_sweep(summary: dict[str, Any]) -> None:
    from stackgrid.report.studies import measures, ranked
    from stackgrid.report.verdict import status, study_remarks

    runs = summary["runs"]
    checked = any(run["verification"]["verdict"] != "not_checked" for run in runs)
    shown = [each for each in measures(runs) if set(each.values) != {None} or each.aim.noun == "total cost"]
    words = [*runs[0]["set"], "Status", *["Verdict"] * checked]
    rows = [
        [f"{value!s:.40}" for value in runs[at]["set"].values()]
        + [status(runs[at]), *[runs[at]["verification"]["verdict"]] * checked]
        + [*(figure(values[at]) for _, values in shown), f"{runs[at]['seconds']:.1f}"]
        for at in (range(len(runs)) if len(runs) <= MOST_POINTS else ranked(runs)[: MOST_POINTS // 5])
    ]
    print_table([*words, *(f"{aim.noun.capitalize()} ({aim.unit})" for aim, _ in shown), "Seconds"], rows, len(words))
    if len(rows) < len(runs):
        out.print(f"These are the best {len(rows)} of {len(runs):,} points; table.csv has them all.")
    for remark in study_remarks(runs):
        out.print(f"\n{remark}")
    unanswered = [run for run in runs if run.get("reason")]
    for run in unanswered[:3]:
        where = ", ".join(f"{key} = {value!s:.40}" for key, value in run["set"].items())
        out.print(f"\nAt {where}: {run['reason']}")
    if len(unanswered) > 3:
        out.print(f"\ntable.csv gives the reasons for {len(unanswered) - 3} more.")
    out.print()


def export(
    case: options.CaseName,
    file: Annotated[Path, Argument(metavar="FILE.mps|.lp", help="The file to write. Its ending says the format.")],
    overrides: options.Overrides = None,
    seed: options.Seed = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Write a game as one MILP, with its derived bounds, for any solver. Its optimum is the leader's objective."""
    from stackgrid.runs.export import export as write
    from stackgrid.scenarios.casefile import parse_overrides

    with watching() as watcher:
        watcher.stage("Deriving the single-level model")
        written = write(case, file, set=parse_overrides(overrides), seed=seed, overwrite=overwrite)
    if as_json:
        print_json(written)
        return
    aim = written["objective"]
    out.print(
        f"Wrote {written['file']}: {written['variables']:,} variables, of which {written['integers']:,} are integer, "
        f"and {written['constraints']:,} constraints. It {aim['sense']}s the {aim['name'].replace('_', ' ')}, "
        f"in {aim['unit']}." + " The objective is quadratic, so it needs a solver of MIQPs." * written["quadratic"]
    )


def reproduce(
    study: Annotated[str | None, Argument(metavar="[STUDY]", help=_STUDIES, show_default=False)] = None,
    folder: Annotated[Path | None, Option("--out", metavar="DIR", help=_STUDY_FOLDER)] = None,
    overwrite: options.Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Set a published study's figures beside ours, and draw its charts in a report."""
    from stackgrid.report.published import comparison
    from stackgrid.runs.folder import REPORT
    from stackgrid.runs.published.findings import RULE
    from stackgrid.runs.reproduce import Reproduction, compute, folders_of

    studies = []
    for name, place in folders_of(study, folder, overwrite).items():
        with watching() as watcher:
            studies.append(found := compute(name, watcher))
        if not as_json:
            header, rows, notes = comparison(found.summary)
            out.print(f"{name}: {found.source}", style="bold", soft_wrap=False)
            print_table(header, rows, words=2)
            out.print("\n".join(notes), soft_wrap=False)
        try:
            (err if as_json else out).print(f"Report: {found.save(place, overwrite=overwrite) / REPORT}\n")
        except InputError as error:  # the figures are still printed, and the other studies still run
            warn(f"The report of {name} was not saved. {error}")
    if as_json:
        print_json(Reproduction(studies).summary)
    else:
        out.print(Reproduction(studies).tally, style="bold")
        out.print(RULE, soft_wrap=False)


def agent(
    case: options.CaseName,
    follower: Annotated[str, Option(metavar="NAME", help="The follower of the case that this program plays.")],
    broker: Annotated[str, Option(metavar="ADDRESS", help="The MQTT broker, as HOST:PORT or mqtts://HOST:PORT/GAME.")],
    overrides: options.Overrides = None,
    private: Annotated[bool, Option("--private", help="Tell the leader nothing about the devices.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Play one follower in this process, for a leader started with `run --broker` or `simulate --broker`."""
    from stackgrid.market.outcome import FollowerResult
    from stackgrid.market.transports.mqtt import RemoteFollower
    from stackgrid.runs.day_ahead import FollowerDays
    from stackgrid.runs.loading import load_case, origin_of
    from stackgrid.scenarios.casefile import parse_overrides

    with watching() as watcher:
        keys: dict[str, Any] = {"leader": {}} | parse_overrides(overrides)  # its own case needs no leader
        loaded, days = load_case(case, keys), FollowerDays(origin_of(case, keys), follower)
        if follower not in loaded.followers:
            raise InputError(f"{case} has no follower {follower!r}. {hint(follower, loaded.followers)}")
        if not loaded.followers[follower].devices:
            raise InputError(f"{case} gives {follower} no devices. Start its agent with the case that holds them.")
        committed = RemoteFollower(loaded, follower, broker, private, days).play(watcher.stage)
    if days.committed:
        rows = [
            {"day": number, "cost": day.cost, **day.price_entries, "exchange": day.exchange.tolist()}
            for number, day in days.committed.items()
        ]
        total = sum(day.cost for day in days.committed.values())
        if as_json:
            print_json({"follower": follower, "cost": total, "days": rows})
        else:
            out.print(
                f"{follower} committed on {len(rows):,} days, at a cost of {figure(total)} {loaded.units.currency}."
            )
        return
    if committed is None:
        raise InputError(f"The leader ended the game before {follower} had committed. Its own message tells why.")
    offer, answer = committed
    own = FollowerResult.of(offer, answer, loaded.horizon)
    if as_json:
        dispatch = {d: {k: v.tolist() for k, v in values.items()} for d, values in own.dispatch.items()}
        series = {**own.price_entries, "exchange": answer.exchange.tolist(), "dispatch": dispatch}
        print_json({"follower": follower, "rounds": answer.round, "cost": own.cost, **series})
    else:
        cost = f"{figure(own.cost)} {loaded.units.currency}"
        out.print(f"{follower} committed in round {answer.round}, at a cost of {cost}.")
