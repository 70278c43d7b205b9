"""The record of a long run of days, with synthetic figures: nothing is solved."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import stackgrid
from stackgrid.runs.days_folder import _days_table, _summary
from tests.report.village import village

ZONE = "Europe/Berlin"


@cache
def _seed():
    return stackgrid.simulate(village(network=False), method="fixed")._stored


def synthetic(first="2024-01-01", days=366, step_hours=0.25, followers=3, stores=2):
    """Each step has noise in every digit. The second day has no answer, and the third an outage from 22:00 for 5 h."""
    record, rng = _seed(), np.random.default_rng(0)
    start = pd.Timestamp(first, tz=ZONE)
    index = pd.date_range(start, start + pd.DateOffset(days=days), freq=f"{60 * step_hours:g}min", inclusive="left")
    number = pd.factorize(index.date)[0]
    shape = 1.5 + np.sin((index.hour.to_numpy() - 11) / 3.82) + 0.4 * np.cos(number / 58)
    scales = {
        "price": 0.1,
        "wholesale_price": -0.06,
        "load": 900,
        "grid_import": 700,
        "stored_energy": 50,
        "exchange": 600,
    }
    steps = pd.DataFrame({key: s * shape * rng.uniform(0.9, 1.1, len(index)) for key, s in scales.items()}, index)
    lost = start + pd.DateOffset(days=2, hour=22)
    during = (index >= lost) & (index < lost + pd.Timedelta(hours=5))
    steps = steps.assign(unserved_energy=40.0 * step_hours * during, outage_hours=step_hours * during, day=number + 1)
    names = [f"household {n}" for n in range(followers)]
    storage = pd.DataFrame({f"{name}.battery": rng.uniform(0, 9, len(index)) for name in names[:stores]}, index)

    summaries, sums = [], steps.groupby("day").sum()
    for day, (date, count) in enumerate(pd.Series(index.date).value_counts(sort=False).items(), 1):
        own = {"day": day, "date": str(date), "steps": count, "leader_profit": sums["load"][day] / 97}
        own |= sums.loc[day, ["unserved_energy", "outage_hours"]].to_dict()
        if day == 2:
            own |= {"status": "infeasible", "reason": "The line is full.", "fallback": {"rule": "Fixed prices."}}
            own |= dict.fromkeys(("leader_profit", "leader_cost", "total_cost"))
        summaries.append(record.summary["days"][0] | own)
    run = {"first": first, "days": days, "look_ahead": 0}
    table = _days_table(summaries, run)
    rows = pd.MultiIndex.from_product([table["month"].unique(), names], names=["month", "follower"])
    bills = pd.DataFrame(rng.lognormal(6, 0.4, (len(rows), 5)), rows, ["bought", "sold", "bill", "own_cost", "cost"])
    tables = {"days": table, "steps": steps, "storage": storage, "bills": bills.reset_index()}
    tables["followers"] = bills.groupby("follower", sort=False).sum()
    horizon = {"start": start.date(), "timezone": ZONE, "step_hours": step_hours}
    case = record.case | {"horizon": horizon, "followers": dict.fromkeys(names, record.case["followers"]["farm"])}
    return replace(record, summary=_summary(record.summary, run, summaries), tables=tables, case=case)
