"""A device's own block, compiled for one period, and the small LPs that the replay asks of it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.portfolio import add_device
from stackgrid.errors import InputError
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.runs.replay.event import Period
from stackgrid.scenarios.device import Window, ports_of

Values = Mapping[str, float]
"""A device's variables in one period, with its `injection` and `cost`."""
Mode = tuple[float, ...]
"""A value for each of a device's integer variables."""

MAX_MODES = 64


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


class Equations:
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

    def switches(self, mode: Mode) -> dict[str, float]:
        values = dict(zip(self.integers.tolist(), mode, strict=True))
        return {key: values[column] for key, column in self.columns.items() if column in values}


class Situation:
    """A device's equations, entered from the values of the period `before`.

    A state that enters outside its bounds may stay where it is, unless it is a flow.
    A `stopped` device need keep no minimum power.
    """

    def __init__(self, equations: Equations, before: Values, stopped: bool = False) -> None:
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
