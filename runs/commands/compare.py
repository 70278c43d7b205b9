"""`stackgrid compare`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from stackgrid.errors import InfeasibleError
from stackgrid.report.verdict import figure
from stackgrid.runs.commands import options
from stackgrid.runs.commands.run import INTERRUPTED
from stackgrid.runs.terminal import out as terminal
from stackgrid.runs.terminal import print_json, print_table

if TYPE_CHECKING:
    from stackgrid.runs.comparison import Comparison

Methods = Annotated[
    list[str] | None,
    Option("--method", metavar="NAME", help="A row for iterative, exact, central, fixed or direct. May be repeated."),
]
Strategies = Annotated[
    list[str] | None,
    Option(
        "--leader-strategy",
        metavar="NAME|FILE.py[:CLASS]",
        help="A row for a strategy, or for a TOML table such as '{name=\"flat\", price=50}'. May be repeated.",
    ),
]


def compare(
    case: options.CaseName,
    methods: Methods = None,
    strategies: Strategies = None,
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
    """Rank methods and strategies on one case: by default exact, every built-in strategy, fixed and central."""
    from stackgrid.runs.compare import compare_case
    from stackgrid.runs.folder import check_free
    from stackgrid.runs.loading import load_case
    from stackgrid.runs.settings import Settings
    from stackgrid.runs.telling import conclude, keeping_partial
    from stackgrid.runs.watcher import watching
    from stackgrid.scenarios.casefile import parse_overrides, parse_value

    settings = Settings("iterative", not no_verify, time_limit, seed, workers, scheduler)
    check_free(out, overwrite)
    with keeping_partial(out, overwrite, as_json), watching() as watcher:
        loaded = load_case(case, parse_overrides(overrides or []))
        comparison = compare_case(loaded, methods or [], list(map(parse_value, strategies or [])), settings, watcher)
    if comparison.runs:
        conclude(comparison, lambda: _tell(comparison), out, overwrite, as_json)
    elif as_json:
        print_json(comparison.summary)
    if comparison.interrupted:
        raise Exit(INTERRUPTED)
    if not any(result.outcome.feasible for result in comparison.runs.values()):
        first = next((f"{label}: {result.outcome.reason}" for label, result in comparison.runs.items()), "")
        raise InfeasibleError(f"No row has a feasible answer. {first}")


def _tell(comparison: "Comparison") -> None:
    from stackgrid.report.verdict import percent, status, study_remarks

    league, units, runs = comparison.league, comparison.case.units, comparison.summary["runs"]
    statuses = {run["label"]: status(run) for run in runs}
    league = league.assign(status=league.index.map(statuses))
    columns: dict[str, tuple[str, Any]] = {
        "status": ("Status", str),
        "verdict": ("Verdict", lambda verdict: "–" if verdict == "not_checked" else verdict),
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
    terminal.print("\n".join(["", *notes, *_doubts(runs, tightened), *study_remarks(runs)]))
    for label, result in comparison.runs.items():
        if result.outcome.reason:
            terminal.print(f"{label}: {result.outcome.reason}")


def _doubts(runs: list[dict[str, Any]], tightened: bool) -> list[str]:
    """What the gaps are measured against."""
    from stackgrid.report.verdict import known_optimum

    bounded = [run["verification"] for run in runs if run["verification"]["gap"] is not None]
    if not bounded:
        return []
    if tightened:
        return ["Each row tightens the network's limits for its own plan, and its gap is to the optimum within those."]
    check = min(reversed(bounded), key=lambda check: check["upper_bound"])
    bound, unproven = figure(check["upper_bound"]), "" if check["proven"] else " The bound is not proven."
    if (best := known_optimum(check)) is None:
        cause = check["reason"] or "The exact solver ran out of time."
        return [f"{cause} So gaps are to a bound: no profit exceeds {bound}.{unproven}"]
    if best < check["upper_bound"] and figure(best) != bound:
        return [f"The optimal profit lies between {figure(best)} and {bound}.{unproven}"]
    return [f"The optimal profit is {figure(best)}.{unproven}"]
