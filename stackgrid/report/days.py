"""The report of a run of days."""

from collections.abc import Mapping
from typing import Any

from stackgrid.errors import listing
from stackgrid.report.parts import Listing, Report, Section, Tile, View, cut_short
from stackgrid.report.verdict import figure, status


def days_verdict(summary: Mapping[str, Any]) -> str:
    """A run of days in a few sentences."""
    days, currency = summary["days"], summary["units"]["currency"]
    span = f"{len(days):,} day{'s' * (len(days) != 1)}"
    span += f" of {summary['planned_days']:,}" * (summary["status"] == "interrupted")
    if summary["total_cost"] is None:
        return f"In {span}, none has a feasible answer."
    earned = (
        ""
        if summary["leader_profit"] is None
        else f"the leader earns {figure(summary['leader_profit'])} {currency}, and "
    )
    sentences = [f"In {span}, {earned}the total cost is {figure(summary['total_cost'])} {currency}."]
    if count := summary["infeasible_days"]:
        sentences.append(f"That leaves out {count:,} day{'s' * (count > 1)} with no feasible answer.")
    if summary["outage_hours"] or summary["unserved_energy"]:
        lost = f"{figure(summary['unserved_energy'])} {summary['units']['power']}h went unserved"
        sentences.append(lost + f", with {summary['outage_hours']:g} h of outage" * bool(summary["outage_hours"]) + ".")
    if set(verdicts := summary["verdicts"]) != {"not_checked"}:
        counts = (f"{count:,} {verdict.replace('_', ' ')}" for verdict, count in verdicts.items())
        sentences.append(f"The days' verdicts: {listing(counts)}.")
    return " ".join(sentences)


def days_report(view: View) -> Report:
    summary, days = view.summary, view.summary["days"]
    money = {"Leader's profit": "leader_profit", "Total cost": "total_cost"}
    tiles = [Tile(name, figure(summary[key]), view.currency) for name, key in money.items() if summary[key] is not None]
    tiles.append(Tile("Unserved energy", figure(summary["unserved_energy"]), view.energy))
    keys = [*money.values(), "unserved_energy"]
    rows = [[str(day["date"] or day["day"]), status(day), *(figure(day[key]) for key in keys)] for day in days]
    caption = "Each day is a run folder under days/." + cut_short(rows, "days.csv")
    table = Listing(["Day", "Status", *money, "Unserved"], rows, caption, words=2)
    tone = "bad" if summary["infeasible_days"] else "open" if summary["status"] == "interrupted" else "good"
    sections = [Section("Days", listing=table)]
    return Report("A run of days", days_verdict(summary), tone, [], tiles, sections, summary.get("warnings", ()))
