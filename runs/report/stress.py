"""The report of a stress test: a committed plan on sampled days."""

import numpy as np

from stackgrid.runs.report import style
from stackgrid.runs.report.parts import Listing, Panel, Report, Section, Tile
from stackgrid.runs.report.scenarios import histogram, synthetic
from stackgrid.runs.report.studies import MONEY, PANELS
from stackgrid.runs.report.verdict import percent
from stackgrid.runs.report.view import View
from stackgrid.runs.terminal import figure

MOST_DOTS = 3000


def stress_report(view: View) -> Report:
    summary, days = view.summary, view.tables["days"]
    money = {key: name for key, name in MONEY.items() if summary[key] is not None}
    key, loss, hours = next(iter(money)), summary["loss_of_load"], summary["outage_hours"]
    mean, planned = view.money(summary[key]["mean"]), view.money(summary["planned"][key])
    verdict = (
        f"Over {summary['samples']:,} sampled days, the {money[key].lower()} averages {mean} against a planned "
        f"{planned}, and load is lost on {loss['days'] or 'none'} of them."
    )
    remarks = [
        f"Each day loses the grid for {hours:g} h from a random step." * bool(hours),
        "The case declares no uncertainty, so default forecast errors apply." * (summary["errors"] == "default"),
        "The test was interrupted before it had tried every day." * (summary["status"] == "interrupted"),
    ]
    if missed := summary["missed_limits"]["days"]:
        remarks.append(f"On {missed:,} days, a device misses a limit of its own, such as comfort.")
    tiles = [Tile(f"Mean {name.lower()}", figure(summary[key]["mean"]), view.currency) for key, name in money.items()]
    interval = "95% interval " + " to ".join(map(percent, loss["interval"]))
    tiles += [
        Tile("Mean unserved energy", figure(summary["unserved_energy"]["mean"]), view.energy),
        Tile("Chance of losing load", percent(loss["probability"]), interval),
    ]
    panels = [
        Panel(
            PANELS[key],
            f"{name} on a day",
            "The plan stays as committed, while the day departs from its forecast.",
            histogram(
                *(days[key], np.ones(len(days)), f"{name} ({view.currency})"),
                {"Mean": summary[key]["mean"], "Planned": summary["planned"][key]},
            ),
        )
        for key, name in money.items()
    ]
    sections = [Section("The spread", "", [*panels, _unserved(view)], _spreads(view, money))]
    subject, tone = "A committed plan, on days that it did not expect", "open" if loss["days"] else "good"
    return Report(subject, verdict, tone, [*filter(None, remarks)], tiles, sections, synthetic(summary))


def _unserved(view: View) -> Panel:
    days, title = view.tables["days"], f"Unserved energy ({view.energy})"
    if "outage_start" not in days:
        drawn = histogram(days["unserved_energy"], np.ones(len(days)), title, {})
        return Panel("unserved", "Unserved energy on a day", "The grid stays connected.", drawn)
    some, means = days.head(MOST_DOTS), days.groupby("outage_start")["unserved_energy"].mean()
    dots = {"color": style.faded(style.RED, 0.4), "size": 7}
    data = [
        style.line("A day", some["outage_start"], some["unserved_energy"], "markers", marker=dots),
        style.line("Mean", means.index, means, line={"color": style.INK, "width": 1.8}),
    ]
    x = style.axis("Start of the outage (hour of the day)", dtick=3, zeroline=False)
    y = style.axis(title, **({} if means.any() else {"range": [-0.05, 1]}))
    caption = "A dot for each day." if len(some) == len(days) else f"A dot for each of the first {len(some):,} days."
    return Panel("unserved", "Unserved energy by start hour", caption, style.figure(data, x, y, hovermode="closest"))


def _spreads(view: View, money: dict[str, str]) -> Listing:
    names = {key: f"{name} ({view.currency})" for key, name in money.items()}
    names |= {
        "unserved_energy": f"Unserved energy ({view.energy})",
        "spilled_energy": f"Spilled surplus ({view.energy})",
    }
    rows = [
        [name, figure(view.summary["planned"].get(key, 0)), figure(s["mean"]), " to ".join(map(figure, s["interval"]))]
        + [figure(s[part]) for part in ("sigma", "p5", "median", "p95")]
        for key, name in names.items()
        if (s := view.summary[key])
    ]
    header = ["A day", "Planned", "Mean", "95% interval of the mean", "Standard deviation", "P5", "Median", "P95"]
    return Listing(header, rows)
