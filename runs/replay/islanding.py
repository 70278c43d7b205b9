"""The result of a study of outages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stackgrid.report.record import FORMAT
from stackgrid.runs.storable import Storable
from stackgrid.scenarios.case import Case
from stackgrid.simulation.events import MOMENT
from stackgrid.simulation.replay import COLUMNS, Trace


def _table(name: str, meaning: str) -> Any:
    return property(lambda self: self.tables[name].copy(), doc=meaning)


@dataclass(frozen=True, repr=False, eq=False)
class Islanding(Storable):
    """The same event from one start or many: its `summary`, its tables, `plot()` and `save()`.

    In each table, `start` is the hour at which the event begins, and `hour` that at which the row's period does.
    `event` is its row in `events`, which tells two starts apart where a change of clocks repeats an hour.
    """

    kind: ClassVar[str] = "replay"

    case: Case
    traces: Sequence[Trace]
    settings: Mapping[str, Any] = field(default_factory=dict)
    """How the plan was found."""

    events = _table("events", "A row for each start.")
    survival = _table("survival", "The share of the events that is survived, by duration.")
    unserved = _table("unserved", "Unserved energy, by start and duration.")
    steps = _table("steps", "The whole system in each period, until it is back on its plan.")
    buses = _table("buses", "Each bus in each period.")
    lines = _table("lines", "Each closed line in each period.")
    cover = _table("cover", "The energy that each device fed in above its plan, during the event.")
    states = _table("states", "The states that are off their plan when the event ends.")
    dispatch = _table("dispatch", "The variables of each device, in the periods in which it is off its plan.")

    @property
    def summary(self) -> dict[str, Any]:
        event, events = self.traces[0].event, [trace.summary for trace in self.traces]
        return {
            "format": FORMAT,
            "case": self.case.name,
            "units": self.case.units.model_dump(),
            "event": {
                "grid_lost": event.grid_lost,
                "opened": list(event.opened),
                "tripped": [".".join(names) for names in event.tripped],
                "dropped": list(event.dropped),
            },
            "worst_unserved_energy": max(event["unserved_energy"] for event in events),
            "survival": [{"hours": hours, "share": share} for hours, share in self._survival().items()],
            "events": events,
        }

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        events = pd.DataFrame([trace.summary for trace in self.traces]).drop(columns=["unserved_by_bus", "covered_by"])
        events = events.astype(dict.fromkeys(["min_voltage", "max_voltage", "max_loading"], float))
        starts, shares = list(zip(events["start"], self.traces, strict=True)), self._survival()
        energy = np.array([np.cumsum([row.hours * row.unserved for row in trace.during]) for trace in self.traces])
        unserved = [
            (number, start, *row)
            for number, (start, _) in enumerate(starts)
            for row in zip(shares, energy[number], strict=True)
        ]
        survival = {"hours": list(shares), "share": list(shares.values()), "worst_unserved_energy": energy.max(axis=0)}
        return {
            "events": events,
            "survival": pd.DataFrame(survival),
            "unserved": pd.DataFrame(unserved, columns=["event", "start", "hours", "unserved_energy"]),
        } | {
            name: pd.DataFrame(
                [(at, start, *row) for at, (start, trace) in enumerate(starts) for row in trace.rows.get(name, ())],
                columns=["event", "start", *columns],
            )
            for name, columns in COLUMNS.items()
        }

    def _survival(self) -> dict[float, float]:
        """The operator never looks ahead, so a long event begins with every shorter one."""
        survived = np.array([trace.hours_survived for trace in self.traces])
        durations = np.cumsum([row.hours for row in self.traces[0].during]).round(9).tolist()
        return {hours: float(np.mean(survived >= hours - MOMENT)) for hours in durations}

    def __repr__(self) -> str:
        worst, hours = max(trace.unserved_energy for trace in self.traces), self.traces[0].event.hours
        events = f"{len(self.traces)} event{'s' * (len(self.traces) > 1)} of {hours:g} h"
        return f"<Islanding of {self.case.name}: {events}, at worst {worst:.4g} {self.case.units.power}h unserved>"
