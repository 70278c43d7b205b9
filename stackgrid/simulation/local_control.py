"""The local controller of one device: it follows its schedule, bids from its own equations, and carries out orders."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import copysign, inf, isclose, nan, prod
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables, polynomial_degree

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.portfolio import add_device
from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.optim.program import Compiled, Program
from stackgrid.optim.scaling import sizes_if_large, solver_in
from stackgrid.optim.solver import PRECISE
from stackgrid.scenarios.device import ELECTRICITY, Device, Window, ports_of, traits_of
from stackgrid.scenarios.horizon import Horizon
from stackgrid.simulation.events import Period
from stackgrid.simulation.island_dispatch import Bid, Coupling, FarEnd, Kind, Segment, Span

Values = Mapping[str, float]
"""A device's variables in one period, with its `injection` and `cost`."""
Mode = tuple[float, ...]
"""A value for each of a device's integer variables."""
MAX_MODES = 64

_TIE, _HELD, _FORCED = 1e-3, 1e2, 1e5  # weights on missing a target, beside 1 for a state


class _OpenEntry(dict[str, Any]):
    """A `Window.entry` that answers with variables, so that one compiled model serves every state."""

    def __init__(self, variables: Any) -> None:
        self.variables = variables

    def get(self, name: str, initial: Any = None) -> Any:
        self[name] = initial
        return self.variables[name]


class _PeriodWindow(Window):
    """One period, in which no end condition holds."""

    def end_at(self, variable: Any, final: float | None) -> Any:
        return super().end_at(variable, None)


class PeriodModel:
    """A device's equations for one period, compiled once for every state in which it may enter.

    `states` are the variables that carry over from the period before, with their values before the horizon.
    `flows` are those of which `power`, the variable that it bids, is made.
    """

    def __init__(self, behaviour: Behaviour, power: str, period: Period, emergency: bool, usual: float) -> None:
        name, whole, step = behaviour.name, behaviour.window, period.step
        model = pyo.ConcreteModel()
        model.entry, model.device = pyo.Var(pyo.Any, dense=False), pyo.Block([name])
        block, entry = model.device[name], _OpenEntry(model.entry)
        self.power, resumed = power, period.offset > 0
        window = _PeriodWindow(whole.horizon, [step], period.hours, whole.leader, emergency, entry, resumed=resumed)
        add_device(block, behaviour.device, window)
        own = {v.local_name: v[step] for v in block.component_objects(pyo.Var, descend_into=False) if step in v}
        model.output, model.defines = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
        terms = {id(variable) for variable in identify_variables(1.0 * block.component(power)[step])}
        levels = {key for key, variable in model.entry.items() if id(variable) in terms}
        self.flows = {key for key, variable in own.items() if id(variable) in terms} - levels
        curved = [block.cost[step]] if hasattr(block, "cost") and polynomial_degree(block.cost[step]) == 2 else []
        for key in (*(port.power for port in ports_of(behaviour.device)), *["cost"] * (not curved), *entry):
            if key not in own and step in getattr(block, key, ()):
                own[key] = model.output[key]
                model.defines[key] = own[key] == getattr(block, key)[step]

        compiled = Compiled(model, keep=own.values(), objectives=curved)
        self._quadratic_cost = compiled.objectives[0] if curved else None
        used = {id(variable): column for column, variable in enumerate(compiled.variables)}
        self.entries = {key: used[id(variable)] for key, variable in model.entry.items() if id(variable) in used}
        afresh = {key for key in entry if key in own and own[key].is_continuous()}  # such as a car's energy on arrival
        self.states = {key: initial for key, initial in entry.items() if key in self.entries or key in afresh}
        self.columns = {key: column for column, key in enumerate(own)}
        self.integers = np.flatnonzero(compiled.program.integer).astype(np.int32)
        self.program = program = compiled.program.relaxed()
        self.sizes = sizes_if_large(compiled.program, usual)
        ranges = list(zip(program.lower[self.integers], program.upper[self.integers], strict=True))
        if not prod(high - low + 1 for low, high in ranges) <= MAX_MODES:
            raise InputError(f"The device {name} has more than {MAX_MODES} on/off states a step: too many to replay.")
        self.modes: list[Mode] = list(product(*(np.arange(low, high + 1).tolist() for low, high in ranges)))

    def binaries(self, mode: Mode) -> dict[str, float]:
        values = dict(zip(self.integers.tolist(), mode, strict=True))
        return {key: values[column] for key, column in self.columns.items() if column in values}

    def read(self, values: Array) -> Values:
        cost = {"cost": self._quadratic_cost.objective(values)} if self._quadratic_cost else {}
        return dict(zip(self.columns, (values + 0.0).tolist(), strict=False)) | cost

    def bounds(self, before: Values | None) -> tuple[Array, Array]:
        """Those of its columns, entered from the values of the period `before`, or else from any.

        A state that enters outside its bounds may stay where it is, unless it is a flow.
        """
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        for key, entry in self.entries.items() if before is not None else ():
            lower[entry] = upper[entry] = value = (before or {}).get(key, self.states[key]) or 0.0
            if (column := self.columns.get(key)) is not None and key not in self.flows:
                lower[column], upper[column] = min(lower[column], value), max(upper[column], value)
        return lower, upper


class PeriodSolver:
    """Finds a device's operating points from the state `before`. A `stopped` device need keep no minimum power."""

    def __init__(self, equations: PeriodModel, before: Values, stopped: bool = False) -> None:
        self.equations, program, columns = equations, equations.program, equations.columns
        self._lower, self._upper = lower, upper = equations.bounds(before)
        flows = [column for key, column in columns.items() if key not in equations.states and lower[column] >= 0]
        if stopped:
            lower[flows] = 0
        self._power = columns[equations.power]
        self._all = np.arange(len(lower), dtype=np.int32)
        self._effort = np.zeros(len(lower))
        self._effort[flows] = 1e-6
        sizes, program = equations.sizes, replace(program, lower=lower, upper=upper)
        self._solver = solver_in(sizes, program, sizes[self._power], presolve="off", **PRECISE)

    def extreme(self, mode: Mode, sign: int) -> Values | None:
        """The point of least (−1) or most (+1) injection in a mode, if the mode is open."""
        self._enter(mode, None)
        self._solver.set_costs(self._all, -float(sign) * (self._all == self._power))
        solution = self._solver.solve()
        if solution.status == "unbounded":
            return {self.equations.power: sign * np.inf}
        return self.equations.read(solution.values) if solution.status == "optimal" else None

    def nearest(
        self, modes: list[Mode], targets: Mapping[str, tuple[float, float]], injection: float | None = None
    ) -> Values | None:
        """The point that misses each (target, weight) least, and then does least, at an `injection` if one is given."""
        solver, count = self._solver, len(targets)
        aims, weights = np.array(list(targets.values())).reshape(-1, 2).T
        solver.set_costs(self._all, self._effort)
        aimed = [self.equations.columns[key] for key in targets]
        sizes = self.equations.sizes[aimed]  # in which the misses count
        misses = solver.add_columns(np.empty((2 * count, 0)), self._all[:0], np.tile(weights * sizes, 2), 0, np.inf)
        places = np.array([*aimed, *misses], dtype=np.int32)
        rows = solver.add_rows(np.hstack([np.eye(count), np.diag(sizes), -np.diag(sizes)]), places, aims, aims)
        found = []
        for mode in modes:
            self._enter(mode, injection)
            if (solution := solver.solve()).status == "optimal":
                found.append(solution)
        solver.set_row_bounds(rows, -np.inf, np.inf)
        return self.equations.read(min(found, key=lambda solution: solution.objective).values) if found else None

    def _enter(self, mode: Mode, injection: float | None) -> None:
        lower, upper = self._lower.copy(), self._upper.copy()
        lower[self.equations.integers] = upper[self.equations.integers] = mode
        if injection is not None:
            lower[self._power] = upper[self._power] = injection
        self._solver.set_bounds(self._all, lower, upper)


def demand_charges(device: Device, injection: Array, horizon: Horizon) -> Array:
    """By step, what a device's highest injections cost. A billing period's charge stands in its last step."""
    charges = np.zeros(horizon.steps)
    for period in horizon.billing_periods if (price := traits_of(device).demand_charge) else ():
        charges[period.steps[-1]] = period.share * price * injection[period.steps].max(initial=0)
    return charges


class LocalController:
    """It solves nothing while it follows its `plan`.

    It bids on one `port`: that of its `injection`, or for a device without one, such as a gas boiler, its last.
    """

    def __init__(
        self, name: str, device: Device, plan: Mapping[str, Array], horizon: Horizon, leader: bool, usual: float
    ) -> None:
        """`usual` is the largest power that its owner plans for any device, by which its programs are scaled."""
        self.name, self.device, self.plan, self._horizon, self._usual = name, device, plan, horizon, usual
        self.behaviour, self.ports = Behaviour(device, horizon, leader, name), ports_of(device)
        self.port = next((port for port in self.ports if port.power == "injection"), self.ports[-1])
        self._power, self._idle = self.port.power, {self.port.power: 0.0}
        self._others = {port.carrier: port.power for port in self.ports if port.carrier != self.port.carrier}
        self.to_bus = next((port.bus for port in self.ports if port.bus), None)
        if len(self.ports) > 1 + (bool(self.to_bus) or len(self._others)):
            raise InputError(
                f"The device {name} cannot be replayed: it has two ports for one carrier, and is no plain converter "
                "between two buses. Split it into two devices."
            )
        self.kind = self._kind()
        if self.behaviour.traits.demand_charge:  # it is settled for the whole day
            self.plan = {**plan, "cost": plan["cost"] - demand_charges(device, plan["injection"], horizon)}
        self.reactive_demand = device.reactive_demand() + 0 * plan["injection"]
        self._compiled: dict[tuple[Any, ...], PeriodModel] = {}
        self._ranges: dict[tuple[PeriodModel, Mode], tuple[Values | None, Values | None]] = {}

    def _kind(self) -> Kind:
        """Its place in the merit order. The sources of another carrier stand for its grid."""
        traits, electric = self.behaviour.traits, self.port.carrier == ELECTRICITY
        if self.to_bus or traits.lost_with_grid:
            return "converter" if self.to_bus else "grid"
        if self.behaviour.demand:
            return "heat_pump" if self._others else "car" if traits.stores == ELECTRICITY else "load"
        if traits.stores:
            return "battery" if traits.stores == ELECTRICITY else "store"
        if traits.weather or traits.reduces_demand:
            return "renewable" if traits.weather else "reduction"
        return "generator" if electric else "grid"

    def start(self, step: int, carried: Values | None, initial: Values) -> None:
        """Enter a step from a `carried` state, or else on its plan, which starts from `initial`."""
        self.state: Values = self.device.entry(self.plan, step, self._horizon) | {**initial, **(carried or {})}
        self._solver: PeriodSolver | None = None
        self._kept_plan = carried is None

    def begin(self, period: Period, out: bool, islanded: bool, outage: bool) -> None:
        """Work out what it would like to do. A device that is `out` has tripped, and one in an `outage` is cut off."""
        self._period, self.out, self._outage, self._forced = period, out, outage, out
        self._planned = planned = {key: float(values[period.step]) for key, values in self.plan.items()}
        whole = period.hours == self._horizon.step_hours
        if out:
            self.wish: Values = self._idle
        elif whole and (self._kept_plan or self._is_in_planned_state()):
            self.wish = self._allowed(planned)
        elif not self.states:
            cost = planned.get("cost", 0) * period.hours / self._horizon.step_hours
            self.wish = self._allowed(planned | {"cost": cost})
        else:
            states = {key: (planned[key], 1.0) for key in self.states if key in planned}
            steers = whole and not islanded and any(planned[key] for key in (*states, self._power))
            targets = (steers and states) or {self._power: (planned[self._power], 1.0)}
            self.wish = self._solving().nearest(self._modes(self._period), targets | self._held()) or self._idle
            self._forced = outage and not self._plan_holds

    def _allowed(self, planned: Values) -> Values:
        """`planned`, unless its equations for an outage forbid that. Then the nearest point that they allow."""
        if not self._outage or self._plan_holds:
            return planned
        targets = {key: (planned[key], _TIE) for key in (*self.states, "to_injection") if key in planned}
        targets[self._power] = planned[self._power], 1.0
        nearest = self._solving().nearest(self._modes(self._period), targets | self._held())
        if nearest is None and self.behaviour.demand:  # it is still due
            return planned
        self._forced = nearest is None or not all(_same(nearest[key], planned[key]) for key in targets)
        return (nearest or self._idle) if self._forced else planned

    @cached_property
    def _plan_holds(self) -> bool:
        return self.behaviour.keeps(self.plan)

    @property
    def states(self) -> tuple[str, ...]:
        return () if self._is_fixed else tuple(self._equations(self._period).states)

    @cached_property
    def _is_fixed(self) -> bool:
        """Whether it has no variable. A store has one, which saves building it to ask."""
        return not self.behaviour.traits.stores and self.behaviour.is_fixed

    @property
    def wishes_as_planned(self) -> bool:
        return _same(self.wish[self._power], self._planned[self._power])

    def bid(self, flexible: bool) -> Bid:
        """Its wish and, if it is to be `flexible`, all else that its equations allow."""
        wish, planned, behaviour = self.wish[self._power], self._planned[self._power], self.behaviour
        kind, due = self.kind, max(wish, planned) if wish < min(planned, 0) and self.states else wish
        if least := float(behaviour.least_draw[self._period.step]):
            kind, due = "heat_pump" if self._others else "load", max(wish, -least)
        elif kind == "load" and wish > 0:
            kind = "generator"
        reactive = 0.0 if self.out else float(self.reactive_demand[self._period.step])
        far_end = FarEnd(self.to_bus, self.wish.get("to_injection", 0.0)) if self.to_bus else None
        lost = max(min(wish, 0.0) - planned, 0.0) if self._forced else 0.0
        others = {c: self.wish.get(power, 0.0) for c, power in self._others.items()} if self._others else None
        bid = Bid(kind, wish, due, reactive, (), 0.0, due, far_end, lost, self.port.carrier, others)
        if self.out or not flexible:
            return bid
        if far_end:
            return replace(bid, spans=((-inf, inf),), far_end=replace(far_end, curve=tuple(self._curve())))
        sheds_freely = kind == "load" and behaviour.is_continuous
        if sheds_freely and not behaviour.traits.curtailable:
            return replace(bid, spans=((wish, 0.0),))
        ranges = [(low, high) for low, high in map(self._range, self._modes(self._period)) if low and high]
        spans = _joined([(low[self._power], high[self._power]) for low, high in ranges], wish)
        curtailed = spans[-1][1] if behaviour.traits.curtailable else due
        if sheds_freely:
            spans = [(wish, 0.0)]
        elif kind in ("load", "car"):
            spans = [(max(low, min(wish, 0)), high) for low, high in spans if high >= min(wish, 0)]
        if kind == "generator" and set(self.states) - set(self.device.held) - self._equations(self._period).flows:
            kind = "store"
        elif kind == "generator" and not self._outage and behaviour.narrowed[1].any():
            kind = "grid"  # a source that needs the grid stands for it in refilling the stores
        rises = [
            (high.get("cost", 0) - low.get("cost", 0), high[self._power] - low[self._power]) for low, high in ranges
        ]
        cost = max((cost / power for cost, power in rises if 1e-9 < power < inf), default=0.0) / self._period.hours
        bid = replace(bid, kind=kind, spans=tuple(spans), cost=cost, curtailed=curtailed)
        if self._others:
            equations, program = self.program(self._period, self.state)
            columns = {port.carrier: equations.columns[port.power] for port in self.ports}
            bid = replace(bid, equations=Coupling(program, columns))
        return bid if behaviour.traits.export_from is None else replace(bid, export_from=behaviour.traits.export_from)

    def program(self, period: Period, before: Values | None, holds: bool = False) -> tuple[PeriodModel, Program]:
        """Its equations for a period, and their program with the modes that are open, entered from `before` if given.

        With `holds`, what it keeps to its plan while it can, such as the hydrogen that it sells, is fixed there.
        """
        equations = self._equations(period)
        (lower, upper), integer = equations.bounds(before), equations.program.integer.copy()
        integer[equations.integers], upper[equations.integers] = True, np.max(self._modes(period) or [(0.0,)], axis=0)
        for key in (equations.columns.keys() - equations.flows) & {*self.device.held} if holds else ():
            if not integer[column := equations.columns[key]] and key in self.plan:
                lower[column] = upper[column] = np.clip(self.plan[key][period.step], lower[column], upper[column])
        return equations, replace(equations.program, lower=lower, upper=upper, integer=integer)

    def carry_out(self, injection: float, others: Mapping[str, float]) -> Values | None:
        """Obey an order, in which `others` are further carriers. Returns what it did, unless that was its plan."""
        values, planned = self.wish, self._planned
        if others or values is self._idle or not _same(injection, values[self._power]):
            ordered = {self._others[carrier]: power for carrier, power in others.items()} | {self._power: injection}
            if values is self._idle or not all(_same(power, values[key]) for key, power in ordered.items()):
                values = {**self._reach(injection, ordered), **ordered}
        # In the next repeat of the horizon, the plan starts from its initial state again, and the device does not.
        self._kept_plan = values is planned and self._period.step < self._horizon.steps - 1
        self.state, self._solver = values, None
        return None if values is planned else values

    def _is_in_planned_state(self) -> bool:
        planned = self.device.entry(self.plan, self._period.step, self._horizon)
        if self.behaviour.is_built_in:  # it carries the same variables in every step, so this one need not be built
            keys = next((each.states for each in self._compiled.values() if each.states), planned)
            if keys and all(_same(self.state.get(key, nan), planned.get(key, nan)) for key in keys):
                return True
        if not self.states:
            return True
        equations = self._equations(self._period)
        entries = ((key, equations.states[key] or 0.0) for key in equations.entries)
        return all(_same(self.state.get(key, initial), planned.get(key, initial)) for key, initial in entries)

    def _range(self, mode: Mode) -> tuple[Values | None, Values | None]:
        known = {} if self.states else self._ranges
        if (key := (self._equations(self._period), mode)) not in known:
            known[key] = self._solving().extreme(mode, -1), self._solving().extreme(mode, 1)
        return known[key]

    def _curve(self) -> Iterator[Segment]:
        """A converter's segments: in each mode, from its least flow to its most in either direction."""
        for mode in self._modes(self._period):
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

    def _reach(self, injection: float, ordered: Values) -> Values:
        if self._is_fixed:
            return {}
        modes, equations = self._modes(self._period), self._equations(self._period)
        held = self._held() | {key: (power, _FORCED) for key, power in ordered.items() if key != self._power}
        return (
            (None if self.out else self._solving().nearest(modes, held, injection))
            or (None if injection else PeriodSolver(equations, self.state, stopped=True).nearest(modes, held, 0))
            or self._solving().nearest(modes, held | {self._power: (injection, _FORCED)})
            or {key: self.state.get(key, initial) or 0.0 for key, initial in equations.states.items()}
        )

    def _held(self) -> dict[str, tuple[float, float]]:
        """Its `held` variables keep to the plan, but one that has tripped is off and has no flow."""
        equations = self._equations(self._period)
        off = {*equations.flows, *equations.binaries(equations.modes[0])} if self.out else ()
        held = (key for key in self.device.held if key in equations.columns)
        return {key: (0.0 if key in off else self._planned.get(key, 0.0), _HELD) for key in held}

    def _modes(self, period: Period) -> list[Mode]:
        """Early in an event, a binary that the plan has off stays off."""
        equations = self._equations(period)
        if not (period.cold and period.event):
            return equations.modes
        steps = [period.step, period.event.step]
        online = {key: self.plan[key][steps].max() for key in self.device.held if key in self.plan}
        return [
            mode
            for mode in equations.modes
            if all(on < online.get(key, on) + 0.5 for key, on in equations.binaries(mode).items())
        ]

    def _solving(self) -> PeriodSolver:
        self._solver = self._solver or PeriodSolver(self._equations(self._period), self.state)
        return self._solver

    def _equations(self, period: Period) -> PeriodModel:
        """Comfort limits give way until it is back on its plan. What an outage takes away, the grid gives back."""
        emergency = self._outage or not self.behaviour.narrowed.any()
        if (key := (period.step, period.hours, period.offset > 0, emergency)) not in self._compiled:
            try:
                self._compiled[key] = PeriodModel(self.behaviour, self._power, period, emergency, self._usual)
            except InputError:  # its equations for a plan may be written for the whole horizon only
                self._compiled[key] = PeriodModel(self.behaviour, self._power, period, True, self._usual)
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
