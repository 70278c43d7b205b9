"""One device in a replay: its plan, its state, its equations for one period, and its messages to the operator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import copysign, inf, isclose, prod
from typing import Any, Literal, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.messages import Question, Reply
from stackgrid.agents.portfolio import add_device
from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.scenarios.device import ELECTRICITY, Device, Window, ports_of
from stackgrid.scenarios.horizon import Horizon
from stackgrid.simulation.events import Period

Kind = Literal["grid", "renewable", "generator", "battery", "store", "reduction", "load", "car", "converter"]
Span = tuple[float, float]

Values = Mapping[str, float]
"""A device's variables in one period, with its `injection` and `cost`."""
Mode = tuple[float, ...]
"""A value for each of a device's integer variables."""
MAX_MODES = 64

_IDLE: Values = {"injection": 0.0}
_TIE, _HELD, _FORCED = 1e-3, 1e2, 1e5  # weights on missing a target, beside 1 for a state


class Segment(NamedTuple):
    """A straight piece of a converter's curve.

    From the point (`near`, `far`), `injection` may change by up to `reach`, and `to_injection` by `slope` times that.
    """

    near: float
    far: float
    reach: float = 0.0
    slope: float = 0.0

    def holds(self, near: float, far: float) -> bool:
        run = min(max(near - self.near, min(self.reach, 0.0)), max(self.reach, 0.0))
        return abs(self.near + run - near) + abs(self.far + self.slope * run - far) <= 1e-9 * max(abs(near), 1)


@dataclass(frozen=True, slots=True)
class FarEnd:
    """What a converter feeds in at its other bus: as it wishes, and along its curve."""

    bus: str
    wish: float
    curve: tuple[Segment, ...] = ()


@dataclass(frozen=True, slots=True)
class Bid:
    """What one device would like to feed in during a period, and what else it could."""

    kind: Kind
    wish: float
    due: float
    """Its injection without what it draws to catch up with its plan."""
    reactive_demand: float
    spans: tuple[Span, ...] = ()
    """The ranges of injection that are open to it. With none, it stays at `wish`."""
    cost: float = 0.0
    """What one more unit of power costs."""
    curtailed: float = 0.0
    """A load's injection once it has cut all that its contract allows."""
    far_end: FarEnd | None = None
    lost: float = 0.0
    """The part of its planned draw that the event itself took away, which covers for nothing."""

    @property
    def demand(self) -> float:
        return max(-self.due, 0.0) if self.kind in ("load", "car") else 0.0

    def unserved(self, injection: float) -> float:
        short = self.demand - max(-injection, 0.0)
        return short if short > 1e-8 + 1e-7 * self.demand else 0.0  # less is round-off


@dataclass(frozen=True, slots=True)
class Notice(Question):
    """The operator announces a period, and the buses that are without the grid in it."""

    period: Period
    islanded: frozenset[str]
    outage: frozenset[str]
    """Those of them at which the event is known to have cut the grid off."""
    needs_help: bool = False


@dataclass(frozen=True, slots=True)
class Bids(Reply):
    """An agent's bids by device, and the least and most that it may feed in through its meter."""

    bids: dict[str, Bid]
    bus: str
    count: int = 1
    meter: Span | None = None
    """The operator's own devices stand behind none."""
    dropped: bool = False
    on_plan: bool = False


@dataclass(frozen=True, slots=True)
class Order(Question):
    """The injection that each device is to keep."""

    injections: dict[str, float]


@dataclass(frozen=True, slots=True)
class MeterReading(Reply):
    """What the devices did that left their plan, and which of their variables carry over."""

    departures: dict[str, dict[str, float]]
    states: dict[str, tuple[str, ...]]


class _OpenEntry(dict[str, Any]):
    """A `Window.entry` that answers with variables, so that one compiled model serves every state."""

    def __init__(self, variables: Any) -> None:
        self.variables = variables

    def get(self, name: str, initial: Any = None) -> Any:
        self[name] = initial
        return self.variables[name]


class _Period(Window):
    """One period of a replay, in which no end condition holds."""

    def end_at(self, variable: Any, final: float | None) -> Any:
        return super().end_at(variable, None)


class PeriodModel:
    """`states` are the variables that carry over from the period before, with their values before the horizon.

    `flows` are those of which the injection is made.
    """

    def __init__(self, behaviour: Behaviour, period: Period, emergency: bool) -> None:
        name, whole, step = behaviour.name, behaviour.window, period.step
        model = pyo.ConcreteModel()
        model.entry, model.device = pyo.Var(pyo.Any, dense=False), pyo.Block([name])
        block, entry = model.device[name], _OpenEntry(model.entry)
        window = _Period(whole.horizon, [step], period.hours, whole.leader, emergency, entry, resumed=period.offset > 0)
        add_device(block, behaviour.device, window)
        own = {v.local_name: v[step] for v in block.component_objects(pyo.Var, descend_into=False) if step in v}
        model.output, model.defines = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
        terms = {id(variable) for variable in identify_variables(1.0 * block.injection[step])}
        levels = {key for key, variable in model.entry.items() if id(variable) in terms}
        self.flows = {key for key, variable in own.items() if id(variable) in terms} - levels
        for key in (*(port.power for port in ports_of(behaviour.device)), "cost", *entry):
            if key not in own and step in getattr(block, key, ()):
                own[key] = model.output[key]
                model.defines[key] = own[key] == getattr(block, key)[step]

        compiled = Compiled(model, keep=own.values())
        used = {id(variable): column for column, variable in enumerate(compiled.variables)}
        self.entries = {key: used[id(variable)] for key, variable in model.entry.items() if id(variable) in used}
        afresh = {key for key in entry if key in own and own[key].is_continuous()}  # such as a car's energy on arrival
        self.states = {key: initial for key, initial in entry.items() if key in self.entries or key in afresh}
        self.columns = {key: column for column, key in enumerate(own)}
        self.integers = np.flatnonzero(compiled.program.integer).astype(np.int32)
        self.program = program = replace(compiled.program, integer=np.zeros(len(used), dtype=bool))
        ranges = list(zip(program.lower[self.integers], program.upper[self.integers], strict=True))
        if not prod(high - low + 1 for low, high in ranges) <= MAX_MODES:
            raise InputError(f"The device {name} has more than {MAX_MODES} on/off states a step: too many to replay.")
        self.modes: list[Mode] = list(product(*(np.arange(low, high + 1).tolist() for low, high in ranges)))

    def binaries(self, mode: Mode) -> dict[str, float]:
        values = dict(zip(self.integers.tolist(), mode, strict=True))
        return {key: values[column] for key, column in self.columns.items() if column in values}


class Situation:
    """A device's equations, entered from the values of the period `before`.

    A state that enters outside its bounds may stay where it is, unless it is a flow.
    A `stopped` device need keep no minimum power.
    """

    def __init__(self, equations: PeriodModel, before: Values, stopped: bool = False) -> None:
        self.equations = equations
        program, columns = equations.program, equations.columns
        self._lower, self._upper = lower, upper = program.lower.copy(), program.upper.copy()
        flows = [column for key, column in columns.items() if key not in equations.states and lower[column] >= 0]
        if stopped:
            lower[flows] = 0
        for key, entry in equations.entries.items():
            lower[entry] = upper[entry] = value = before.get(key, equations.states[key]) or 0.0
            if (column := columns.get(key)) is not None and key not in equations.flows:
                lower[column], upper[column] = min(lower[column], value), max(upper[column], value)
        self._all = np.arange(len(lower), dtype=np.int32)
        self._effort = np.zeros(len(lower))
        self._effort[flows] = 1e-6
        self._solver = Solver(replace(program, lower=lower, upper=upper), presolve="off", **PRECISE)

    def extreme(self, mode: Mode, sign: int) -> Values | None:
        """The point of least (−1) or most (+1) injection in a mode, if the mode is open."""
        self._enter(mode, None)
        self._solver.set_costs(self._all, -float(sign) * (self._all == self.equations.columns["injection"]))
        solution = self._solver.solve()
        if solution.status == "unbounded":
            return {"injection": sign * np.inf}
        return self._read(solution.values) if solution.status == "optimal" else None

    def nearest(
        self, modes: list[Mode], targets: Mapping[str, tuple[float, float]], injection: float | None = None
    ) -> Values | None:
        """The point that misses each (target, weight) least, and then does least, at an `injection` if one is given."""
        solver, count = self._solver, len(targets)
        aims, weights = np.array(list(targets.values())).reshape(-1, 2).T
        solver.set_costs(self._all, self._effort)
        misses = solver.add_columns(np.empty((2 * count, 0)), self._all[:0], np.tile(weights, 2), 0, np.inf)
        places = np.array([*(self.equations.columns[key] for key in targets), *misses], dtype=np.int32)
        rows = solver.add_rows(np.hstack([np.eye(count), np.eye(count), -np.eye(count)]), places, aims, aims)
        found = []
        for mode in modes:
            self._enter(mode, injection)
            if (solution := solver.solve()).status == "optimal":
                found.append(solution)
        solver.set_row_bounds(rows, -np.inf, np.inf)
        return self._read(min(found, key=lambda solution: solution.objective).values) if found else None

    def _enter(self, mode: Mode, injection: float | None) -> None:
        lower, upper, column = self._lower.copy(), self._upper.copy(), self.equations.columns["injection"]
        lower[self.equations.integers] = upper[self.equations.integers] = mode
        if injection is not None:
            lower[column] = upper[column] = injection
        self._solver.set_bounds(self._all, lower, upper)

    def _read(self, values: Any) -> Values:
        return dict(zip(self.equations.columns, (values + 0.0).tolist(), strict=False))


class Unit:
    """It solves nothing while it follows its `plan`."""

    def __init__(self, name: str, device: Device, plan: Mapping[str, Array], horizon: Horizon, leader: bool) -> None:
        self.name, self.device, self.plan, self._horizon = name, device, plan, horizon
        self._behaviour = Behaviour(device, horizon, leader, name)
        self.to_bus = ports_of(device)[-1].bus
        self.kind: Kind = "converter" if self.to_bus else _kind(self._behaviour)
        self._reactive = device.reactive_demand() + 0 * plan["injection"]
        self._compiled: dict[tuple[Any, ...], PeriodModel] = {}
        self._ranges: dict[tuple[PeriodModel, Mode], tuple[Values | None, Values | None]] = {}

    def start(self, step: int, carried: Values | None, initial: Values) -> None:
        """Enter a step from a `carried` state, or else on its plan, which starts from `initial`."""
        self.state: Values = self.device.entry(self.plan, step, self._horizon) | {**initial, **(carried or {})}
        self._situation: Situation | None = None
        self._kept_plan = carried is None

    def begin(self, period: Period, out: bool, islanded: bool, outage: bool) -> None:
        """Work out what it would like to do. A unit that is `out` has tripped, and one in an `outage` is cut off."""
        self._period, self._out, self._outage, self._forced = period, out, outage, out
        self._planned = planned = {key: float(values[period.step]) for key, values in self.plan.items()}
        whole = period.hours == self._horizon.step_hours
        if out:
            self._wish: Values = _IDLE
        elif whole and (self._kept_plan or self._is_in_planned_state()):
            self._wish = self._allowed(planned)
        elif not self.states:
            cost = planned.get("cost", 0) * period.hours / self._horizon.step_hours
            self._wish = self._allowed(planned | {"cost": cost})
        else:
            states = {key: (planned[key], 1.0) for key in self.states if key in planned}
            steers = whole and not islanded and any(planned[key] for key in (*states, "injection"))
            targets = (steers and states) or {"injection": (planned["injection"], 1.0)}
            self._wish = self._solving().nearest(self._modes(), targets | self._held()) or _IDLE
            self._forced = outage and not self._plan_holds

    def _allowed(self, planned: Values) -> Values:
        """`planned`, unless its equations for an outage forbid that. Then the nearest point that they allow."""
        if not self._outage or self._plan_holds:
            return planned
        targets = {key: (planned[key], _TIE) for key in (*self.states, "to_injection") if key in planned}
        targets["injection"] = planned["injection"], 1.0
        nearest = self._solving().nearest(self._modes(), targets | self._held())
        if nearest is None and self._behaviour.demand:  # it is still due
            return planned
        self._forced = nearest is None or not all(_same(nearest[key], planned[key]) for key in targets)
        return (nearest or _IDLE) if self._forced else planned

    @cached_property
    def _plan_holds(self) -> bool:
        return self._behaviour.keeps(self.plan)

    @property
    def states(self) -> tuple[str, ...]:
        return () if self._behaviour.is_fixed else tuple(self._equations().states)

    @property
    def wishes_as_planned(self) -> bool:
        return _same(self._wish["injection"], self._planned["injection"])

    def bid(self, flexible: bool) -> Bid:
        wish, planned, behaviour = self._wish["injection"], self._planned["injection"], self._behaviour
        kind, due = self.kind, max(wish, planned) if wish < min(planned, 0) and self.states else wish
        if least := float(behaviour.least_draw[self._period.step]):
            kind, due = "load", max(wish, -least)
        elif kind == "load" and wish > 0:
            kind = "generator"
        reactive = 0.0 if self._out else float(self._reactive[self._period.step])
        far_end = FarEnd(self.to_bus, self._wish.get("to_injection", 0.0)) if self.to_bus else None
        lost = max(min(wish, 0.0) - planned, 0.0) if self._forced else 0.0
        bid = Bid(kind, wish, due, reactive, curtailed=due, far_end=far_end, lost=lost)
        if self._out or not flexible:
            return bid
        if far_end:
            return replace(bid, spans=((-inf, inf),), far_end=replace(far_end, curve=tuple(self._curve())))
        sheds_freely = kind == "load" and behaviour.is_continuous
        if sheds_freely and not behaviour.traits.curtailable:
            return replace(bid, spans=((wish, 0.0),))
        ranges = [(low, high) for low, high in map(self._range, self._modes()) if low and high]
        spans = _joined([(low["injection"], high["injection"]) for low, high in ranges], wish)
        curtailed = spans[-1][1] if behaviour.traits.curtailable else due
        if sheds_freely:
            spans = [(wish, 0.0)]
        elif kind in ("load", "car"):
            spans = [(max(low, min(wish, 0)), high) for low, high in spans if high >= min(wish, 0)]
        if kind == "generator" and set(self.states) - set(self.device.held) - self._equations().flows:
            kind = "store"
        elif kind == "generator" and not self._outage and behaviour.narrowed[1].any():
            kind = "grid"  # a source that needs the grid stands for it in refilling the stores
        cost = _marginal_cost(ranges) / self._period.hours
        return replace(bid, kind=kind, spans=tuple(spans), cost=cost, curtailed=curtailed)

    def settle(self, injection: float) -> Values | None:
        """Carry out an order. Returns what it did, unless that was its plan."""
        values, planned = self._wish, self._planned
        if values is _IDLE or not _same(injection, values["injection"]):
            values = {**self._reach(injection), "injection": injection}
        # In the next repeat of the horizon, the plan starts from its initial state again, and the device does not.
        self._kept_plan = values is planned and self._period.step < self._horizon.steps - 1
        self.state, self._situation = values, None
        return None if values is planned else values

    def _is_in_planned_state(self) -> bool:
        if not self.states:
            return True
        planned, equations = self.device.entry(self.plan, self._period.step, self._horizon), self._equations()
        entries = ((key, equations.states[key] or 0.0) for key in equations.entries)
        return all(_same(self.state.get(key, initial), planned.get(key, initial)) for key, initial in entries)

    def _range(self, mode: Mode) -> tuple[Values | None, Values | None]:
        known = {} if self.states else self._ranges
        if (key := (self._equations(), mode)) not in known:
            known[key] = self._solving().extreme(mode, -1), self._solving().extreme(mode, 1)
        return known[key]

    def _curve(self) -> Iterator[Segment]:
        """A converter's segments: in each mode, from its least flow to its most in either direction."""
        for mode in self._modes():
            low, high = self._range(mode)
            if not (low and high):
                continue
            near = min(max(low["injection"], 0.0), high["injection"])
            if (start := self._solving().nearest([mode], {}, near)) is None:
                continue
            ends = [end for end in (low, high) if not _same(end["injection"], near)]
            if not ends:
                yield Segment(near, start["to_injection"])
            for end in ends:
                reach = end["injection"] - near
                point = self._solving().nearest([mode], {}, near + copysign(1, reach)) if abs(reach) == inf else end
                assert point
                slope = (point["to_injection"] - start["to_injection"]) / (point["injection"] - near)
                yield Segment(near, start["to_injection"], reach, slope)

    def _reach(self, injection: float) -> Values:
        if self._behaviour.is_fixed:
            return {}
        modes, held = self._modes(), self._held()
        return (
            (None if self._out else self._solving().nearest(modes, held, injection))
            or (None if injection else Situation(self._equations(), self.state, stopped=True).nearest(modes, held, 0))
            or self._solving().nearest(modes, held | {"injection": (injection, _FORCED)})
            or {key: self.state.get(key, initial) or 0.0 for key, initial in self._equations().states.items()}
        )

    def _held(self) -> dict[str, tuple[float, float]]:
        """Its `held` variables keep to the plan, but a unit that has tripped is off and has no flow."""
        equations = self._equations()
        off = {*equations.flows, *equations.binaries(equations.modes[0])} if self._out else ()
        held = (key for key in self.device.held if key in equations.columns)
        return {key: (0.0 if key in off else self._planned.get(key, 0.0), _HELD) for key in held}

    def _modes(self) -> list[Mode]:
        """Early in an event, a binary that the plan has off stays off."""
        equations, period = self._equations(), self._period
        if not (period.cold and period.event):
            return equations.modes
        steps = [period.step, period.event.step]
        online = {key: self.plan[key][steps].max() for key in self.device.held if key in self.plan}
        return [
            mode
            for mode in equations.modes
            if all(on < online.get(key, on) + 0.5 for key, on in equations.binaries(mode).items())
        ]

    def _solving(self) -> Situation:
        self._situation = self._situation or Situation(self._equations(), self.state)
        return self._situation

    def _equations(self) -> PeriodModel:
        """Comfort limits give way until it is back on its plan. What an outage takes away, the grid gives back."""
        period, emergency = self._period, self._outage or not self._behaviour.narrowed.any()
        if (key := (period.step, period.hours, period.offset > 0, emergency)) not in self._compiled:
            try:
                self._compiled[key] = PeriodModel(self._behaviour, period, emergency)
            except InputError:  # its equations for a plan may be written for the whole horizon only
                self._compiled[key] = PeriodModel(self._behaviour, period, True)
        return self._compiled[key]


def _kind(behaviour: Behaviour) -> Kind:
    """Its place in the merit order."""
    traits = behaviour.traits
    if traits.lost_with_grid:
        return "grid"
    if behaviour.demand:
        return "car" if traits.stores == ELECTRICITY else "load"
    if traits.stores:
        return "battery" if traits.stores == ELECTRICITY else "store"
    return "renewable" if traits.weather else "reduction" if traits.reduces_demand else "generator"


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
