"""Figures of what each agent's devices do, and what they store."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.report import style
from stackgrid.report.parts import Panel, View
from stackgrid.report.style import Figure
from stackgrid.scenarios.device import ELECTRICITY

MOST_SIDE_BY_SIDE = 4
MOST_DEVICES = 9
MOST_CHOICES, MOST_VALUES = 1000, 600_000  # keep the page to a few MB
_HATCH = {"shape": "/", "size": 5, "solidity": 0.25, "bgcolor": "white"}
_EXCHANGE, FOLLOWERS = "the exchange", "the followers"
_COLOURS = {
    _EXCHANGE: style.BLUE,
    FOLLOWERS: style.GREY,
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
    "shiftable_load": style.WINE,
    "energy_converter": style.PINK,
}


@dataclass
class _Unit:
    """A device, or several of one type. `states` have a value before the first step too."""

    name: str
    type: str
    power: Array
    states: dict[str, Array] = field(default_factory=dict)
    forgone: Any = 0.0
    """The power that it would also have fed in or drawn, had none been curtailed or cut."""
    travels: bool = False


def other_carriers(view: View) -> list[str]:
    """Those beside electricity that some device draws or feeds in."""
    agents = view.record.about.get("ports", {}).values()
    return list(dict.fromkeys(c for devices in agents for ports in devices.values() for c in ports if c != ELECTRICITY))


class Dispatch:
    """The balance of one carrier."""

    def __init__(self, view: View, carrier: str = ELECTRICITY) -> None:
        self._view, self._carrier, table = view, carrier, view.tables["dispatch"]
        self._ports = view.record.about.get("ports", {})
        self._schedules: dict[tuple[str, str], dict[str, Array]] = defaultdict(dict)
        for (agent, device, variable), values in zip(table, table.to_numpy().T, strict=True):
            self._schedules[agent, device][variable] = values
        self._exchange = dict(zip(view.tables["exchange"], view.tables["exchange"].to_numpy().T, strict=True))
        self._states = {"energy": f"Stored ({view.energy})", "mass": "Hydrogen (kg)", "temperature": "Temp. (°C)"}
        self._states["shift"] = f"Shifted ({view.power})"
        if carrier != ELECTRICITY:  # it balances exactly, so a follower buys what its devices lack
            own = {name: units for name in self._exchange if (units := self._devices(name, view.followers[name]))}
            self._exchange = {name: -np.sum([unit.power for unit in units], axis=0) for name, units in own.items()}

    def panels(self) -> list[Panel]:
        view, names, leader = self._view, list(self._exchange), self._view.leader["name"]
        units, tag = self._units(leader, view.leader), f" {self._carrier}" * (self._carrier != ELECTRICITY)
        if tag and self._carrier in view.leader.get("tariff", {}).get("carriers", ()):
            units.append(_Unit("Followers", FOLLOWERS, -np.sum([0 * self._demand, *(u.power for u in units)], axis=0)))
        elif names and (not tag or (units and "tariff" not in view.leader)):
            units.append(_Unit("Followers", FOLLOWERS, -self._demand))
        few = len(names) <= MOST_SIDE_BY_SIDE
        wide = not few or len(names) % 2 == 0
        first = [Panel(f"dispatch{tag}", leader, "The leader.", self._figure(units), wide)] if units or not tag else []
        if few:
            return [*first, *(self.follower_panel(name, tag) for name in names)]
        return [*first, replace(self._crowd(names), name=f"followers{tag}")]

    def follower_panel(self, name: str, tag: str = "") -> Panel:
        return Panel(f"follower {name}{tag}", name, self._describe(name), self.follower(name))

    def follower(self, name: str) -> Figure:
        units = self._units(name, self._view.followers[name])
        return self._figure([*units, _Unit("Exchange", _EXCHANGE, self._exchange[name])])

    def _crowd(self, names: list[str]) -> Panel:
        view = self._view
        units = [u for name in names for u in self._units(name, view.followers[name], view.followers[name]["count"])]
        drawn = self._figure([*_merged(units, 0), _Unit("Exchange", _EXCHANGE, self._demand)])
        values_each = 2 * view.horizon.steps * (len(units) / len(names) + 1)
        offered = names[: min(MOST_CHOICES, int(MOST_VALUES / values_each))]
        caption = "All followers, summed by type of device, or one member of a single follower."
        caption += f" The first {len(offered):,} are listed; dispatch.csv has them all." * (offered != names)
        choices = {f"All {len(names):,} followers": drawn} | {name: self.follower(name) for name in offered}
        return Panel("followers", "Followers", caption, drawn, True, choices)

    @cached_property
    def _demand(self) -> Array:
        zero = np.zeros(self._view.horizon.steps)
        return sum((self._view.followers[name]["count"] * own for name, own in self._exchange.items()), zero)

    def _describe(self, name: str) -> str:
        follower = self._view.followers[name]
        members = f", one of {follower['count']:,} identical members" * (follower["count"] > 1)
        errors = any("error" in device for device in follower["devices"].values())
        means = " These are means over its private scenarios." * errors
        return f"A follower ({follower['role']}){members}.{means}"

    def _units(self, agent: str, table: dict[str, Any], members: int = 1) -> list[_Unit]:
        if agent in self._exchange and not any((agent, name) in self._schedules for name in table["devices"]):
            # A follower at a broker may keep its devices to itself.
            return [_Unit("Undisclosed devices", "undisclosed", -members * self._exchange[agent])]
        return self._devices(agent, table, members)

    def _devices(self, agent: str, table: dict[str, Any], members: int = 1) -> list[_Unit]:
        units = []
        for name, device in table["devices"].items():
            flow = self._ports.get(agent, {}).get(name, {ELECTRICITY: "injection"}).get(self._carrier)
            if flow not in (schedule := self._schedules.get((agent, name), {})):
                continue
            kind, far_end = PurePath(device["type"]).name.rpartition(":")[2], schedule.get("to_injection")
            if far_end is not None and np.allclose(schedule[flow], -far_end):
                continue  # a converter that loses nothing adds nothing to the balance
            label, power = (name, schedule[flow]) if far_end is None else (f"{name} (loss)", schedule[flow] + far_end)
            unit = _Unit(label, kind, members * power)
            unit.travels = {"arrival", "departure"} <= device.keys()
            unit.forgone = members * (schedule.get("curtailed", 0.0) - schedule.get("cut", 0.0))
            for state in (state for state in self._states if state in schedule and schedule[state].any()):
                values = schedule[state]
                given = device.get("tank", device).get(f"initial_{state}", np.nan)
                first = given if isinstance(given, int | float) else np.nan
                first = values[-1] if unit.travels or device.get("cyclic") else first
                if state == "shift":  # a power, which holds for its step
                    values = np.append(values, values[-1])
                else:
                    values = np.append(device.get("carried_state", {}).get(state, first), values)
                unit.states[state] = values * (1 if state == "temperature" else members)
            units.append(unit)
        return units

    def _figure(self, units: list[_Unit]) -> Figure:
        view, units = self._view, _merged(units, MOST_DEVICES)
        rows = [state for state in self._states if any(state in unit.states for unit in units)]
        noise = 1e-7 * max((np.abs(unit.power).max() for unit in units), default=0)
        data = []
        for unit, colour in zip(units, colours_of(unit.type for unit in units), strict=True):
            group = {"legendgroup": style.text(unit.name, 200)}
            sides = [side for side in (1, -1) if (side * unit.power).max() > noise]
            name = unit.name if sides else f"{unit.name} (idle)"
            for at, side in enumerate(sides or [1]):
                area = {"stackgroup": str(side), "fillcolor": style.faded(colour, 0.85), "showlegend": at == 0}
                one_way = side * (side * unit.power).clip(min=0)
                data.append(view.steps(name, one_way, {"width": 0, "color": colour}, **area, **group))
            for state, levels in unit.states.items():
                shown = np.where(levels > 0, levels, np.nan) if unit.travels else levels  # a car that is away
                place = {"yaxis": f"y{rows.index(state) + 2}", "showlegend": False}
                line = {"color": colour, "width": 2} | ({"shape": "hv"} if state == "shift" else {})
                data.append(view.levels(unit.name, shown, line, **place, **group))
        for name, side, colour in (("Curtailed", 1, style.GREEN), ("Load cut", -1, style.GREY)):
            if np.max(forgone := sum(np.maximum(side * unit.forgone, 0) for unit in units)) > noise:
                hatched = {"stackgroup": str(side), "fillpattern": _HATCH | {"fgcolor": colour}}
                data.append(view.steps(name, side * forgone, {"width": 0, "color": colour}, **hatched))
        height = 340 + 115 * len(rows)
        drawn = view.over_time(data, f"Power ({view.power})", height=height)
        layout, share = drawn["layout"], 115 / (height - 90)
        layout["yaxis"]["domain"] = [share * len(rows), 1]
        for at, state in enumerate(rows):
            foot, scale = share * (len(rows) - 1 - at), "normal" if state == "temperature" else "tozero"
            domain = [foot, foot + 0.78 * share]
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
        power = np.sum([unit.power for unit in alike], axis=0)
        merged = _Unit(label, kind, power, states, sum(unit.forgone for unit in alike), alike[0].travels)
        units = [*(unit for unit in units if unit.type != kind), merged]
    return units


def colours_of(kinds: Iterable[str]) -> list[str]:
    """The first device of a type has that type's colour, and the others take those that are left."""
    chosen: list[str | None] = []
    for kind in kinds:
        chosen.append(None if (own := _COLOURS.get(kind)) in chosen else own)
    spare = [colour for colour in (style.YELLOW, style.SKY, *reversed(style.COLOURS)) if colour not in chosen]
    left = iter(dict.fromkeys(spare))
    return [colour or next(left, style.GREY) for colour in chosen]
