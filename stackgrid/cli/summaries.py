"""The results of runs and stress tests, as the console shows them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackgrid.cli.console import err, out, print_json, print_table
from stackgrid.errors import InputError, StackgridError, listing
from stackgrid.report.bills import tariff_listing
from stackgrid.report.parts import View
from stackgrid.report.record import RunRecord
from stackgrid.report.verdict import (
    Objective,
    best_and_bound,
    figure,
    has_answer,
    known_optimum,
    outage_verdict,
    percent,
    remarks,
    status,
    tone,
    verdict,
)
from stackgrid.runs.folder import REPORT
from stackgrid.scenarios.scenario_sets import DEFAULT_ERRORS

if TYPE_CHECKING:
    from stackgrid.runs.result import Result
    from stackgrid.runs.storable import Storable


MOST_ROWS = 10
_STYLES = {"good": "bold green", "open": "bold yellow", "bad": "bold red"}


def save_then_show(result: "Storable", save: Callable[[], Path], show: Callable[[], None], as_json: bool) -> None:
    """Write the run folder, print the result, and name the report. A result that cannot be saved is still printed."""
    try:
        folder = save()
    finally:
        print_json(result.summary) if as_json else show()
    (err if as_json else out).print(f"Report: {folder / REPORT}")


def conclude(result: "Storable", show: Callable[[], None], folder: Path | None, overwrite: bool, as_json: bool) -> None:
    """`save_then_show` into `folder`. If that was taken during the run, a fresh one is used, and an error names it."""

    def save() -> Path:
        try:
            return result.save(folder, overwrite=overwrite)
        except InputError as error:
            if folder is None:
                raise
            raise InputError(f"{error} This run was saved in {result.save()} instead.") from error

    save_then_show(result, save, show, as_json)


@contextmanager
def keeping_partial(folder: Path | None, overwrite: bool, as_json: bool) -> Iterator[None]:
    """Save what a study had done when it lost a follower, before the error is printed."""
    try:
        yield
    except StackgridError as error:
        if error.partial is not None:
            kept = "The run was interrupted. Its folder keeps the rounds so far, and the transcript."
            conclude(error.partial, partial(out.print, kept, style=_STYLES["bad"]), folder, overwrite, as_json)
        raise


def show_result(result: "Result") -> None:
    summary = result.summary
    out.print(verdict(summary), style=_STYLES[tone(summary)])
    if not has_answer(summary):  # the reason follows, as the command's error
        return
    for remark in remarks(summary):
        out.print(remark)
    out.print()
    _print_methods(summary)
    out.print()
    _print_tariff(result, summary)
    show_uncertainty(summary)
    if result.outcome.followers:
        _print_followers(result)
        out.print()
    if "replay" in summary:
        worst = "The worst scenario for an outage: " * ("scenarios" in summary)
        out.print(worst + outage_verdict(summary["replay"], f"{summary['units']['power']}h"))


def _print_methods(summary: dict[str, Any]) -> None:
    check, currency, aim = summary["verification"], summary["units"]["currency"], Objective.of(summary)
    name = f"loop ({summary['strategy']})" if summary["strategy"] else summary["method"]
    name += ", polished" * bool(check.get("polished"))
    figures = {f"{aim.noun.capitalize()} ({aim.unit})": aim.value}  # the aim comes first, above its optimum
    figures |= {f"Profit ({currency})": summary["leader_profit"], f"Total cost ({currency})": summary["total_cost"]}
    rounds = f"{summary['rounds']:,}" if summary["strategy"] else "–"
    rows = [[name, status(summary), *map(figure, figures.values()), rounds, f"{summary['seconds']:.1f}"]]
    best, bound = best_and_bound(check)
    solved = known_optimum(check) is not None
    proof = "proven" if check["proven"] else "not proven"
    if best is not None and summary["method"] != "exact":
        rows.append(["exact optimum" if solved else "exact solver", proof if solved else "best found", figure(best)])
    if bound is not None and not solved:
        rows.append(["upper bound" if aim.sense > 0 else "lower bound", proof, figure(bound)])
    print_table([summary["case"], "Status", *figures, "Rounds", "Seconds"], rows, words=2)
    if check["gap"] is not None:
        regret = f"{figure(round(check['max_follower_regret'] or 0, 6))} {currency}"
        out.print(f"Gap: {percent(round(check['gap'], 6))}. Largest regret of a follower: {regret}.")


def _print_tariff(result: "Result", summary: dict[str, Any]) -> None:
    """Each product's price and what it brings in, where the tariff is more than a price of energy in each step."""
    if "bills" in result.tables:
        record = RunRecord(result.kind, summary, result.tables, result.case.tables(), {})
        if listed := tariff_listing(View(record)):
            print_table(listed.header, listed.rows)
            out.print()


def _print_followers(result: "Result") -> None:
    table, units = result.followers, result.case.units
    energy, money = f"({units.power}h)", f"({units.currency})"
    columns = {"bought": f"Bought {energy}", "sold": f"Sold {energy}", "bill": f"Bill {money}", "cost": f"Cost {money}"}
    if result.outcome.leader_profit is None:
        del columns["bill"]
    totals = table[list(columns)].mul(table["count"], axis=0).sum()
    rows = [
        [name if row["count"] == 1 else f"{name} (each of {row['count']:,})", *(figure(row[key]) for key in columns)]
        for name, row in table.head(MOST_ROWS if len(table) <= MOST_ROWS else MOST_ROWS // 2).iterrows()
    ]
    if len(rows) < len(table):
        rows.append([f"and {len(table) - len(rows):,} more"])
    if table["count"].sum() > 1:
        rows.append([f"all {table['count'].sum():,}", *map(figure, totals)])
    print_table(["Follower", *columns.values()], rows)


def show_uncertainty(summary: dict[str, Any]) -> None:
    """How a run's days were made, and what came of each. It prints nothing for a run on one known day."""
    if not (facts := summary.get("uncertainty")):
        return
    days, scenarios = f"{facts['days']:,} {'drawn' if facts['drawn'] else 'past'} days", summary.get("scenarios", [])
    if facts["plan"] == "mean":
        settled = facts.get("settled_after")
        out.print(f"Planned on the mean of {days}" + (f", which had settled after {settled:,}." if settled else "."))
    elif "reduction" in facts:
        score = max(facts["scores"], key=lambda score: score["silhouette"])
        out.print(
            f"Expected values over {score['k']:,} scenarios, reduced from {days} by {facts['reduction']} "
            f"(silhouette {score['silhouette']:.2f})."
        )
    else:
        out.print(f"Expected values over {days}.")
    if facts["plan"] == "stochastic" and summary["leader_profit"] is not None:
        out.print("One tariff is posted for all of them.")
    _name_synthetic(facts["synthetic"])
    if 0 < len(scenarios) <= MOST_ROWS:
        _print_scenarios(summary)
    elif "total_cost" in facts:
        name = "leader_profit" if "leader_profit" in facts else "total_cost"
        spread, error = facts[name], facts[name].get("standard_error")
        out.print(
            f"{'Profit' if name == 'leader_profit' else 'Total cost'}: standard deviation {figure(spread['sigma'])}, "
            f"90% of days from {figure(spread['p5'])} to {figure(spread['p95'])}"
            + ("" if error is None else f", standard error of the mean {figure(error)}")
            + f". Infeasible scenarios: {facts['infeasible']['count']:,}."
        )
        if "fixed" in summary:
            out.print(f"Expected profit at fixed prices: {_fixed_profit(summary)}.")
    out.print()


def _print_scenarios(summary: dict[str, Any]) -> None:
    currency, compared = summary["units"]["currency"], "fixed" in summary
    aim = Objective.of(summary)
    peaks = aim.noun == "peak"

    def row(name: str, run: dict[str, Any], probability: str) -> list[str]:
        money = [figure(Objective.of(run).value)] * peaks + [figure(run["leader_profit"]), figure(run["total_cost"])]
        return [name, run["status"], probability, *money, *[_fixed_profit(run)] * compared]

    header = ["Scenario", "Status", "Probability", *[f"Peak ({aim.unit})"] * peaks]
    header += [f"Profit ({currency})", f"Total cost ({currency})"]
    rows = [row(str(number), run, f"{run['probability']:.3f}") for number, run in enumerate(summary["scenarios"], 1)]
    print_table(header + ["Profit at fixed prices"] * compared, [*rows, row("expected", summary, "")], words=2)


def _fixed_profit(summary: dict[str, Any]) -> str:
    fixed = summary.get("fixed", {"status": "–", "leader_profit": None})
    return fixed["status"] if fixed["leader_profit"] is None else figure(fixed["leader_profit"])


def _name_synthetic(names: list[str]) -> None:
    if names:
        out.print(f"The history of {listing(names)} is synthetic.")


def show_stress(summary: dict[str, Any]) -> None:
    hours, currency, energy = summary["outage_hours"], summary["units"]["currency"], summary["units"]["power"] + "h"
    outages = f", each with one outage of {hours:g} h" if hours else ""
    out.print(
        f"The plan of {summary['case']} ({summary['method']}) on {summary['samples']:,} days{outages}.", style="bold"
    )
    if summary["errors"] == "default":
        errors = listing(f"{kind} {key} {sigma:.0%}" for kind, (key, sigma) in DEFAULT_ERRORS.items())
        out.print(f"The case declares no uncertainty, so these default errors apply: {errors}.")
    _name_synthetic(summary["synthetic"])
    planned, connected = summary["planned"], summary["without_outage"]
    figures = [
        (f"Profit ({currency})", planned["leader_profit"], summary["leader_profit"]),
        (f"Total cost ({currency})", planned["total_cost"], summary["total_cost"]),
        (f"Peak ({summary['units']['power']})", planned.get("peak"), summary.get("peak")),
        (f"Unserved energy ({energy})", 0, summary["unserved_energy"]),
        ("  without the outage", 0, connected["unserved_energy"] if hours else None),
        *((f"Unserved {name} ({energy})", 0, spread) for name, spread in summary.get("unserved_carriers", {}).items()),
        (f"Spilled surplus ({energy})", 0, summary["spilled_energy"] if summary["spilled_energy"]["max"] else None),
    ]
    rows = [
        [name, figure(plan), figure(s["mean"]), " to ".join(map(figure, s["interval"]))]
        + [figure(s[key]) for key in ("sigma", "p5", "p95")]
        for name, plan, s in figures
        if s
    ]
    out.print()
    print_table(["A day", "Planned", "Mean", "95% interval", "Std", "P5", "P95"], rows)
    out.print()
    _print_chance("Chance of losing load", summary["loss_of_load"])
    if hours:
        _print_chance("  without the outage", connected["loss_of_load"])
    if summary["missed_limits"]["days"]:
        _print_chance("Chance that a device misses a limit of its own, such as comfort", summary["missed_limits"])


def _print_chance(name: str, chance: dict[str, Any]) -> None:
    low, high = chance["interval"]
    out.print(f"{name}: {chance['probability']:.1%} (95% interval {low:.1%} to {high:.1%})")
