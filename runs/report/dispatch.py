"""Figures of what each agent's devices do, and what they store."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.runs.report import style
from stackgrid.runs.report.parts import Figure, Panel
from stackgrid.runs.report.view import View

MOST_SIDE_BY_SIDE = 4
MOST_DEVICES = 8
MOST_CHOICES, MOST_VALUES = 1000, 600_000  # keep the page to a few MB
_COLOURS = {
    "grid": style.BLUE,
    "load": style.PALE,
    "renewable": style.GREEN,
    "wind": style.SKY,
    "generator": style.RED,
    "battery": style.ORANGE,
    "ev": style.INDIGO,
    "hydrogen": style.PINK,
    "air_conditioner": style.SKY,
    "load_reduction": style.OLIVE,
}


@dataclass
class _Unit:
    """A device, or several of one type. `states` have a value before the first step too."""

    name: str
    type: str
    power: Array
    states: dict[str, Array] = field(default_factory=dict)


class Dispatch:
    def __init__(self, view: View) -> None:
        self._view, table = view, view.tables["dispatch"]
        self._schedules: dict[tuple[str, str], dict[str, Array]] = defaultdict(dict)
        for (agent, device, variable), values in zip(table, table.to_numpy().T, strict=True):
            self._schedules[agent, device][variable] = values
        self._exchange = dict(zip(view.tables["exchange"], view.tables["exchange"].to_numpy().T, strict=True))
        self._states = {"energy": f"Stored ({view.energy})", "mass": "Hydrogen (kg)", "temperature": "Temp. (°C)"}

    def leader(self) -> Panel:
        view, name = self._view, self._view.leader["name"]
        drawn = self._figure(self._units(name, view.leader), "Followers' demand", self._demand)
        caption = "Above zero, devices feed power in; below, they draw it."
        caption += " Their sum meets what the followers buy." * bool(view.followers)
        return Panel("dispatch", f"Dispatch and storage of {name}", caption, drawn, wide=True)

    def followers(self) -> list[Panel]:
        view, names = self._view, list(self._exchange)
        if len(names) <= MOST_SIDE_BY_SIDE:
            return [
                Panel(f"follower {name}", name, self._describe(name), self.follower(name)) for name in self._exchange
            ]
        units = [u for name in names for u in self._units(name, view.followers[name], view.followers[name]["count"])]
        drawn = self._figure(_merged(units, 0), "Sold to the leader", -self._demand)
        offered = names[: min(MOST_CHOICES, MOST_VALUES * len(names) // ((len(units) + 1) * 2 * view.horizon.steps))]
        caption = "All followers together, by type of device. Choose one to see a single member."
        caption += f" The first {len(offered):,} are listed; dispatch.csv has them all." * (offered != names)
        choices = {f"All {len(names):,} followers": drawn} | {name: self.follower(name) for name in offered}
        return [Panel("followers", "Followers' dispatch and storage", caption, drawn, True, choices)]

    def follower(self, name: str) -> Figure:
        units = self._units(name, self._view.followers[name])
        return self._figure(units, "Sold to the leader", -self._exchange[name])

    @cached_property
    def _demand(self) -> Array:
        zero = np.zeros(self._view.horizon.steps)
        return sum((self._view.followers[name]["count"] * own for name, own in self._exchange.items()), zero)

    def _describe(self, name: str) -> str:
        follower = self._view.followers[name]
        members = f"One of {follower['count']:,} identical members. " * (follower["count"] > 1)
        errors = any("error" in device for device in follower["devices"].values())
        means = " These are means over its private scenarios." * errors
        return f"{members}Where its devices sum to less than zero, this {follower['role']} buys.{means}"

    def _units(self, agent: str, table: dict[str, Any], members: int = 1) -> list[_Unit]:
        units = []
        for name, device in table["devices"].items():
            if not (schedule := self._schedules.get((agent, name))):
                continue
            kind = PurePath(device["type"]).name.rpartition(":")[2]
            label = f"{name} (loss)" if "to_injection" in schedule else name
            unit = _Unit(label, kind, members * (schedule["injection"] + schedule.get("to_injection", 0)))
            for state in (state for state in self._states if state in schedule):
                values = schedule[state]
                given = device.get("tank", device).get(f"initial_{state}", np.nan)
                first = values[-1] if kind == "ev" else given if isinstance(given, int | float) else np.nan
                unit.states[state] = np.append(first, values) * (1 if state == "temperature" else members)
            units.append(unit)
        return units

    def _figure(self, units: list[_Unit], total: str, values: Array) -> Figure:
        view, units = self._view, _merged(units, MOST_DEVICES)
        rows = [state for state in self._states if any(state in unit.states for unit in units)]
        noise = 1e-7 * max((np.abs(unit.power).max() for unit in units), default=0)
        data = []
        for unit, colour in zip(units, _colours(units), strict=True):
            group = {"legendgroup": style.text(unit.name, 200)}
            sides = [side for side in (1, -1) if (side * unit.power).max() > noise] or [1]
            for side in sides:
                area = {"stackgroup": str(side), "fillcolor": style.faded(colour, 0.85), "showlegend": side == sides[0]}
                one_way = side * (side * unit.power).clip(min=0)
                data.append(view.steps(unit.name, one_way, {"width": 0, "color": colour}, **area, **group))
            for state, levels in unit.states.items():
                place = {"yaxis": f"y{rows.index(state) + 2}", "showlegend": False}
                data.append(view.levels(unit.name, levels, {"color": colour, "width": 2}, **place, **group))
        if view.followers:
            data.append(view.steps(total, values, {"color": style.INK, "width": 1.8}))
        height = 340 + 105 * len(rows)
        drawn = view.over_time(data, f"Power fed in ({view.power})", height=height)
        layout, share = drawn["layout"], 105 / (height - 90)
        layout["yaxis"]["domain"] = [share * len(rows), 1]
        for at, state in enumerate(rows):
            foot, scale = share * (len(rows) - 1 - at), "normal" if state == "temperature" else "tozero"
            domain = [foot, foot + 0.8 * share]
            layout[f"yaxis{at + 2}"] = style.axis(self._states[state], domain=domain, rangemode=scale, nticks=4)
        layout["xaxis"] = view.time_axis | {"anchor": f"y{len(rows) + 1}" if rows else "y"}
        return drawn


def _merged(units: list[_Unit], most: int) -> list[_Unit]:
    """Sum the devices of the commonest types until at most `most` are left. Temperatures are averaged."""
    for kind, count in Counter(unit.type for unit in units).most_common():
        if len(units) <= most:
            break
        alike = [unit for unit in units if unit.type == kind]
        states = {
            state: (np.mean if state == "temperature" else np.sum)(
                [unit.states[state] for unit in alike if state in unit.states], axis=0
            )
            for state in {state for unit in alike for state in unit.states}
        }
        label = kind.replace("_", " ") + f" ({count:,})" * (count > 1)
        merged = _Unit(label, kind, np.sum([unit.power for unit in alike], axis=0), states)
        units = [*(unit for unit in units if unit.type != kind), merged]
    return units


def _colours(units: list[_Unit]) -> list[str]:
    """The first device of a type has that type's colour, and the others take those that are left."""
    chosen: list[str | None] = []
    for unit in units:
        chosen.append(None if (own := _COLOURS.get(unit.type)) in chosen else own)
    spare = [colour for colour in (style.YELLOW, style.SKY, *reversed(style.COLOURS)) if colour not in chosen]
    left = iter(dict.fromkeys(spare))
    return [colour or next(left, style.GREY) for colour in chosen]
