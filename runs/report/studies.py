"""What the reports of comparisons and sweeps share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stackgrid.errors import listing
from stackgrid.runs.report import style
from stackgrid.runs.report.parts import MOST_ROWS, Listing, Panel, Report, Section, Tile, cut_short
from stackgrid.runs.report.prices import MOST_LINES, wholesale_lines
from stackgrid.runs.report.scenarios import mean_tariff
from stackgrid.runs.report.verdict import has_answer, percent, status, study_remarks
from stackgrid.runs.report.view import View
from stackgrid.runs.terminal import figure

Run = dict[str, Any]
MONEY = {"leader_profit": "Leader's profit", "total_cost": "Total cost"}
PANELS = {"leader_profit": "profit", "total_cost": "total cost"}


def study_report(
    view: View, subject: str, runs: list[Run], names: Sequence[str], at: str, sections: list[Section]
) -> Report:
    clauses, tiles = [], []
    for key, sign, word in (("leader_profit", 1, "highest"), ("total_cost", -1, "lowest")):
        if known := [(run[key], name) for run, name in zip(runs, names, strict=True) if run[key] is not None]:
            best = sign * max(sign * value for value, _ in known)
            ties = [name for value, name in known if abs(value - best) <= 1e-6 * abs(best)]
            where = listing(ties, most=3) if at == "under" or not ties[1:] else f"{len(ties):,} points"
            clauses.append(f"The {MONEY[key].lower()} is {word} {at} {where}: {view.money(best)}.")
            tiles.append(Tile(f"{word.title()} {MONEY[key].lower().split()[-1]}", figure(best), view.currency))
    failed = [(name, run) for name, run in zip(names, runs, strict=True) if not has_answer(run)]
    remarks = clauses[1:] + [f"No answer {at} {name}. {run.get('reason', '')}" for name, run in failed[:3]]
    remarks += study_remarks(runs)
    if view.summary.get("status") == "interrupted":
        remarks.append("The study was interrupted. These are the runs that it finished.")
    optimal = sum(run["verification"]["verdict"] == "optimal" for run in runs)
    tiles += [
        Tile("Verified optimal", f"{optimal:,}", f"of {len(runs):,} runs"),
        Tile("Without an answer", f"{len(failed):,}", f"of {len(runs):,} runs"),
    ]
    verdict, tone = (clauses[0], "plain") if clauses else ("No run has a feasible answer.", "bad")
    return Report(subject, verdict, tone, remarks, tiles, sections, _warnings(runs, names, at))


def _warnings(runs: list[Run], names: Sequence[str], at: str) -> list[str]:
    """The first few warnings, each with the runs that carry it, and the names of the runs that carry the rest."""
    carried: dict[str, list[str]] = {}
    for name, run in zip(names, runs, strict=True):
        for warning in run.get("warnings", ()):
            carried.setdefault(warning, []).append(name)
    shown = [f"{at.title()} {listing(where, most=4)}: {warning}" for warning, where in list(carried.items())[:3]]
    if others := dict.fromkeys(name for where in list(carried.values())[3:] for name in where):
        shown.append(f"There are further warnings {at} {listing(others)}. Each run's own report has them.")
    return shown


def tariffs_panel(view: View, runs: list[Run], names: Sequence[str]) -> Panel | None:
    found = [(name, mean_tariff(run)) for name, run in zip(names, runs, strict=True)]
    tariffs = [(name, prices) for name, prices in found if prices is not None and len(prices) == view.horizon.steps]
    # A sweep may move the horizon or the wholesale price, and the record holds the case of its first point.
    if not tariffs or any(key.startswith("horizon.step") for key in runs[0].get("set", ())):
        return None
    wholesale, title = [] if "set" in runs[0] else wholesale_lines(view), f"Price ({view.price})"
    if len(tariffs) <= MOST_LINES:
        data = [view.steps(name, prices, style.pen(at)) for at, (name, prices) in enumerate(tariffs)]
        return Panel("tariff", "Tariffs", "The mean over followers.", view.over_time(data + wholesale, title))
    spread = view.spread("runs", np.array([prices for _, prices in tariffs]).T, style.BLUE)
    drawn = view.over_time(spread + wholesale, title)
    choices = {"All runs": drawn} | {
        name: view.over_time([view.steps(name, prices, style.pen(0)), *wholesale], title)
        for name, prices in tariffs[:MOST_ROWS]
    }
    return Panel("tariff", "Tariffs", "The mean over followers.", drawn, choices=choices)


def runs_listing(view: View, runs: list[Run], keys: Sequence[str], labels: Sequence[Sequence[str]]) -> Listing:
    rows = []
    for label, run in zip(labels[:MOST_ROWS], runs, strict=False):
        check = run["verification"]
        words = [*label, status(run), check["verdict"].replace("_", " ")]
        gap = "–" if check["gap"] is None else percent(round(check["gap"], 6))
        rounds = f"{run['rounds']:,}" if run["strategy"] else "–"
        rows.append([*words, *(figure(run[key]) for key in MONEY), gap, rounds, f"{run['seconds']:,.1f}"])
    money = (f"{name} ({view.currency})" for name in MONEY.values())
    caption = "To draw one run: stackgrid report FOLDER/runs/1." * bool(view.record.under("runs"))
    header = [*keys, "Status", "Verdict", *money, "Gap", "Rounds", "Seconds"]
    return Listing(header, rows, caption + cut_short(runs, "summary.json"), len(keys) + 2)
