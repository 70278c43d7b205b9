"""One device in a replay: its plan, its state, and its answers to the operator."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf, isclose
from typing import Any

from stackgrid.agents.devices.air_conditioner import AirConditioner
from stackgrid.agents.devices.battery import Battery
from stackgrid.agents.devices.ev import ElectricVehicle
from stackgrid.agents.devices.grid import Grid
from stackgrid.agents.devices.hydrogen import Hydrogen
from stackgrid.agents.devices.load import Load, LoadReduction
from stackgrid.agents.devices.renewable import WeatherDriven
from stackgrid.arrays import Array
from stackgrid.runs.replay.equations import Equations, Mode, Situation, Values
from stackgrid.runs.replay.event import Period
from stackgrid.runs.replay.messages import Bid, FarEnd, Kind, Span
from stackgrid.scenarios.device import Device
from stackgrid.scenarios.horizon import Horizon

_KINDS: dict[type, Kind] = {
    Grid: "grid",
    WeatherDriven: "renewable",
    ElectricVehicle: "car",
    Battery: "battery",
    Hydrogen: "store",
    LoadReduction: "reduction",
    Load: "load",
    AirConditioner: "load",
}
_IDLE: Values = {"injection": 0.0}
_HELD, _FORCED = 1e2, 1e5  # weights on missing a target, beside 1 for a state


class Unit:
    """It solves nothing while it follows its `plan`."""

    def __init__(self, name: str, device: Device, plan: Mapping[str, Array], horizon: Horizon) -> None:
        self.name, self.device, self.plan, self._horizon = name, device, plan, horizon
        only_draws = plan["injection"].max() <= 0 < -plan["injection"].min()
        kinds = (kind for base, kind in _KINDS.items() if isinstance(device, base))
        self.kind: Kind = next(kinds, "load" if only_draws else "generator")
        self.to_bus: str | None = vars(device).get("to_bus")
        self.kind = "converter" if self.to_bus else self.kind
        self._fixed_load = isinstance(device, Load) and device.curtail_cost is None
        self._reactive = device.reactive_demand() + 0 * plan["injection"]
        self._compiled: dict[tuple[Any, ...], Equations] = {}
        self._ranges: dict[tuple[int, float, Mode], tuple[Values | None, Values | None]] = {}

    def start(self, step: int) -> None:
        self._before: Values = self.device.entry(self.plan, step, self._horizon)
        self._situation: Situation | None = None
        self._kept_plan = True

    def begin(self, period: Period, out: bool, islanded: bool) -> None:
        """Work out what it would like to do. A unit that is `out` has tripped."""
        self._period, self._out = period, out
        self._planned = planned = {key: float(values[period.step]) for key, values in self.plan.items()}
        whole = period.hours == self._horizon.step_hours
        if out:
            self._wish: Values = _IDLE
        elif whole and (self._kept_plan or self._is_in_planned_state()):
            self._wish = planned
        elif not self.states:
            self._wish = planned | {"cost": planned.get("cost", 0) * period.hours / self._horizon.step_hours}
        else:
            states = {key: (planned[key], 1.0) for key in self.states if key in planned}
            steers = whole and not islanded and any(planned[key] for key in (*states, "injection"))
            targets = (steers and states) or {"injection": (planned["injection"], 1.0)}
            self._wish = self._solving().nearest(self._modes(), targets | self._held()) or _IDLE

    @property
    def states(self) -> tuple[str, ...]:
        return () if self._fixed_load else tuple(self._equations().states)

    @property
    def wishes_as_planned(self) -> bool:
        return _same(self._wish["injection"], self._planned["injection"])

    def bid(self, flexible: bool) -> Bid:
        wish, planned = self._wish["injection"], self._planned["injection"]
        due = max(wish, planned) if wish < min(planned, 0) and self.states else wish
        reactive = 0.0 if self._out else float(self._reactive[self._period.step])
        far_end = FarEnd(self.to_bus, self._wish.get("to_injection", 0.0)) if self.to_bus else None
        if self._out or not flexible:
            return Bid(self.kind, wish, due, reactive, far_end=far_end)
        if self._fixed_load or isinstance(self.device, AirConditioner):
            return Bid(self.kind, wish, due, reactive, ((wish, 0.0),), curtailed=due)
        ranges = [(low, high) for low, high in map(self._range, self._modes()) if low and high]
        spans = _joined([(low["injection"], high["injection"]) for low, high in ranges], wish)
        if far_end:
            points = sorted((point["injection"], point["to_injection"]) for pair in ranges for point in pair)
            far_end = replace(far_end, ends=(points[0][1], points[-1][1]))
        curtailed = spans[-1][1] if isinstance(self.device, Load) else due
        if self.kind == "load" and not len(self._equations().integers):
            spans = [(wish, 0.0)]
        elif self.kind in ("load", "car"):
            spans = [(max(low, min(wish, 0)), high) for low, high in spans if high >= min(wish, 0)]
        kind: Kind = "store" if self.kind == "generator" and set(self.states) - set(self.device.held) else self.kind
        cost = _marginal_cost(ranges) / self._period.hours
        return Bid(kind, wish, due, reactive, tuple(spans), cost, curtailed, far_end)

    def settle(self, injection: float) -> Values | None:
        """Carry out an order. Returns what it did, unless that was its plan."""
        values, planned = self._wish, self._planned
        if values is _IDLE or not _same(injection, values["injection"]):
            values = {**self._reach(injection), "injection": injection}
        # In the next repeat of the horizon, the plan starts from its initial state again, and the device does not.
        self._kept_plan = values is planned and self._period.step < self._horizon.steps - 1
        self._before, self._situation = values, None
        return None if values is planned else values

    def _is_in_planned_state(self) -> bool:
        if not self.states:
            return True
        planned, equations = self.device.entry(self.plan, self._period.step, self._horizon), self._equations()
        entries = ((key, equations.states[key] or 0.0) for key in equations.entries)
        return all(_same(self._before.get(key, initial), planned.get(key, initial)) for key, initial in entries)

    def _range(self, mode: Mode) -> tuple[Values | None, Values | None]:
        known = {} if self.states else self._ranges
        if (key := (self._period.step, self._period.hours, mode)) not in known:
            known[key] = self._solving().extreme(mode, -1), self._solving().extreme(mode, 1)
        return known[key]

    def _reach(self, injection: float) -> Values:
        if self._fixed_load:
            return {}
        modes, held = self._modes(), self._held()
        return (
            (None if self._out else self._solving().nearest(modes, held, injection))
            or (None if injection else Situation(self._equations(), self._before, stopped=True).nearest(modes, held, 0))
            or self._solving().nearest(modes, held | {"injection": (injection, _FORCED)})
            or {key: self._before.get(key, initial) or 0.0 for key, initial in self._equations().states.items()}
        )

    def _held(self) -> dict[str, tuple[float, float]]:
        targets = {key: 0.0 if self._out else self._planned.get(key, 0.0) for key in self.device.held}
        if isinstance(self.device, Hydrogen):
            targets["sold"] = self.device.demand[self._period.step]
        return {key: (target, _HELD) for key, target in targets.items() if key in self._equations().columns}

    def _modes(self) -> list[Mode]:
        """Early in an event, a switch that the plan has off stays off."""
        equations, period = self._equations(), self._period
        if not (period.cold and period.event):
            return equations.modes
        steps = [period.step, period.event.step]
        online = {key: self.plan[key][steps].max() for key in self.device.held if key in self.plan}
        return [
            mode
            for mode in equations.modes
            if all(on < online.get(key, on) + 0.5 for key, on in equations.switches(mode).items())
        ]

    def _solving(self) -> Situation:
        self._situation = self._situation or Situation(self._equations(), self._before)
        return self._situation

    def _equations(self) -> Equations:
        period, device, again = self._period, self.device, {}
        if period.offset and isinstance(device, ElectricVehicle):  # a car arrives once in a step, however that is cut
            again = {"initial_energy": self._before["energy"]}
        if (key := (period.step, period.hours, *again.values())) not in self._compiled:
            device = device.model_copy(update=again)
            self._compiled[key] = Equations(self.name, device, self._horizon, period.step, period.hours)
        return self._compiled[key]


def _same(a: float, b: float) -> bool:
    return isclose(a, b, rel_tol=1e-8, abs_tol=1e-8)


def _joined(spans: list[Span], wish: float) -> list[Span]:
    """Overlapping spans as one. The nearest takes in `wish`, which round-off or a mean of scenarios may put outside."""
    low, high = min(spans, key=lambda span: max(span[0] - wish, wish - span[1]), default=(wish, wish))
    joined: list[Span] = []
    for start, end in sorted([*spans, (min(low, wish), max(high, wish))]):
        if joined and start <= joined[-1][1] + 1e-9:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((start, end))
    return joined


def _marginal_cost(ranges: list[tuple[Values, Values]]) -> float:
    rises = [(high.get("cost", 0) - low.get("cost", 0), high["injection"] - low["injection"]) for low, high in ranges]
    return max((cost / power for cost, power in rises if 1e-9 < power < inf), default=0.0)
