"""How a command ends: its result is saved, and then shown on the console."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackgrid.errors import InputError, StackgridError
from stackgrid.report.verdict import (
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
from stackgrid.runs.folder.placing import REPORT
from stackgrid.runs.sampled.showing import show_uncertainty
from stackgrid.runs.terminal import err, out, print_json, print_table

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


def tell(result: "Result") -> None:
    summary = result.summary
    out.print(verdict(summary), style=_STYLES[tone(summary)])
    if not has_answer(summary):  # the reason follows, as the command's error
        return
    for remark in remarks(summary):
        out.print(remark)
    out.print()
    _print_methods(summary)
    out.print()
    show_uncertainty(summary)
    if result.outcome.followers:
        _print_followers(result)
        out.print()
    if "replay" in summary:
        out.print(outage_verdict(summary["replay"], f"{summary['units']['power']}h"))


def _print_methods(summary: dict[str, Any]) -> None:
    check, currency = summary["verification"], summary["units"]["currency"]
    name = f"loop ({summary['strategy']})" if summary["strategy"] else summary["method"]
    money = figure(summary["leader_profit"]), figure(summary["total_cost"])
    rounds = f"{summary['rounds']:,}" if summary["strategy"] else "–"
    rows = [[name, status(summary), *money, rounds, f"{summary['seconds']:.1f}"]]
    best, bound = check["exact_profit"], check["upper_bound"]
    solved = known_optimum(check) is not None
    proof = "proven" if check["proven"] else "not proven"
    if best is not None and summary["method"] != "exact":
        rows.append(["exact optimum" if solved else "exact solver", proof if solved else "best found", figure(best)])
    if bound is not None and not solved:
        rows.append(["upper bound", proof, figure(bound)])
    header = summary["case"], "Status", f"Profit ({currency})", f"Total cost ({currency})", "Rounds", "Seconds"
    print_table(header, rows, words=2)
    if check["gap"] is not None:
        regret = f"{figure(round(check['max_follower_regret'] or 0, 6))} {currency}"
        out.print(f"Gap: {percent(round(check['gap'], 6))}. Largest regret of a follower: {regret}.")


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
