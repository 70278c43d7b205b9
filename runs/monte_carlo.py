"""Monte Carlo over days: many scenarios solved centrally on one compiled program.

Devices take plain numbers, so how a program depends on a day is found by building it for a few probe days. Where its
costs and bounds are affine in the day, as they are for loads, renewables and prices, later days only change those
numbers in HiGHS. Any other program, such as one with a wind turbine's curve, is refused. So is a quadratic cost
or the aim `peak`, whose mean over the days is not its value at the mean schedule.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from stackgrid.arrays import Array
from stackgrid.market.benchmarks import build_central, read_central, solve_central
from stackgrid.market.outcome import Outcome, mean_outcome
from stackgrid.optim.program import Compiled, Program
from stackgrid.optim.scaling import solve_checked
from stackgrid.optim.solver import Rounding, Solution, Solver
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.draws import case_on
from stackgrid.scenarios.scenario_sets import Scenarios
from stackgrid.scenarios.uncertainty.sampling import Days
from stackgrid.simulation.flows import Breach, Flows, flows_of, solve_within_limits, true_flows

Day = Mapping[str, Array]
_PARTS = ("cost", "row_lower", "row_upper", "lower", "upper")

Solved = tuple[Outcome | None, list[tuple[str, float | None]]]
"""The expected outcome of the feasible scenarios, if any, and each scenario's status and total cost."""
Note = Callable[[int, Flows], None]
"""Takes the true power flow of a scenario, with its place."""


class NotAffineError(Exception):
    """The program must be built anew for each day."""


class ParametricProgram:
    """Solves `build(day)` for days within the range of `days`. `priced` lists the columns whose cost varies."""

    def __init__(self, build: Callable[[Day], Program], days: Days) -> None:
        self._build, self._days = build, days
        self._mean = {name: values.mean(axis=0) for name, values in days.items()}
        self._base = build(self._mean)
        if self._base.squares is not None:
            raise NotAffineError
        self._origin = self._numbers(self._base)
        self._slopes = {name: self._probe(name) for name in days}
        self._check()
        self._solver = Solver(self._base.relaxed())
        moved = abs(sparse.hstack(list(self._slopes.values()))).sum(axis=1)
        self.priced: list[int] = np.flatnonzero(moved[: len(self._base.cost)]).tolist()

    def solve(self, day: Day, time_limit: float | None = None) -> tuple[Program, Solution]:
        """The relaxation is solved from the last day's basis, and the MILP where that gives no valid answer."""
        program = self._program(day)
        self._solver.update(program)
        relaxed = self._solver.solve()
        if relaxed.status != "optimal":
            return program, solve_checked(program, time_limit)
        values, stuck = Rounding(program).apply(relaxed.values)
        if len(stuck) or program.breach(values):
            return program, solve_checked(program, time_limit)
        cost = program.objective(values)
        return program, Solution("optimal", cost, cost, values)

    def _program(self, day: Day) -> Program:
        change = self._predicted(day)
        ends = np.cumsum([len(getattr(self._base, part)) for part in _PARTS])
        *parts, offset = np.split(change, ends)
        moved = {name: getattr(self._base, name) + part for name, part in zip(_PARTS, parts, strict=True)}
        return replace(self._base, offset=self._base.offset + float(offset[0]), **moved)

    def _predicted(self, day: Day) -> Array:
        return np.asarray(sum(slopes @ (day[name] - self._mean[name]) for name, slopes in self._slopes.items()))

    def _probe(self, name: str) -> sparse.csc_array:
        """The slope of every number in each step of a series.

        Most numbers depend on one step. Two probes then do: one raises all steps alike, which gives the slope, and the
        other raises each by its own amount, which tells the step. Failing that, each step is probed alone.
        """
        steps, size = len(self._mean[name]), 1e-2 * float(np.abs(self._days[name]).max() or 1)

        def response(shape: Array) -> Array:
            return self._change({**self._mean, name: self._mean[name] + size * shape}) / size

        marks = np.random.default_rng(0).uniform(1, 2, steps)
        slope, marked = response(np.ones(steps)), response(marks)
        moved = np.flatnonzero(np.abs(marked) * size > 1e-12 * np.abs(self._origin))
        misfit = np.abs(marked[moved, None] - slope[moved, None] * marks)
        if (misfit.min(axis=1) <= 1e-7 * np.abs(marked[moved])).all():
            return sparse.csc_array((slope[moved], (moved, misfit.argmin(axis=1))), shape=(len(slope), steps))
        if len(self._days[name]) <= steps * len(self._days):
            raise NotAffineError  # probing would take more builds than it saves
        return sparse.csc_array(np.column_stack([response(step) for step in np.eye(steps)]))

    def _check(self) -> None:
        """Compare with fresh builds where a kink would show: with all series low, all high, and each alone high."""
        low, high = ({name: pick(days, axis=0) for name, days in self._days.items()} for pick in (np.min, np.max))
        for day in (low, high, *(low | {name: high[name]} for name in high)):
            change = self._change(day)
            if (np.abs(change - self._predicted(day)) > 1e-9 * (np.abs(self._origin) + np.abs(change)) + 1e-10).any():
                raise NotAffineError

    def _change(self, day: Day) -> Array:
        program, base = self._build(day), self._base
        if (
            program.squares is not None
            or program.matrix.shape != base.matrix.shape
            or (program.matrix != base.matrix).nnz
        ):
            raise NotAffineError
        if any((np.isinf(getattr(program, part)) != np.isinf(getattr(base, part))).any() for part in _PARTS):
            raise NotAffineError
        return self._numbers(program) - self._origin

    @staticmethod
    def _numbers(program: Program) -> Array:
        numbers = np.concatenate([*(getattr(program, part) for part in _PARTS), [program.offset]])
        return np.where(np.isinf(numbers), 0.0, numbers)


def solve_many(
    case: Case, scenarios: Scenarios, time_limit: float | None
) -> tuple[Outcome, list[dict[str, Any]], list[list[Breach]]]:
    """The expected outcome, and for each scenario a row and the limits that its true power flow breaks."""
    breaches: list[list[Breach]] = [[] for _ in range(len(scenarios))]

    def note(at: int, flows: Flows) -> None:
        breaches[at] = flows.breaches()

    try:
        outcome, ends = solve_parametric(case, scenarios, time_limit, note)
    except NotAffineError:
        outcome, ends = solve_separately(case, scenarios, time_limit, note)
    if outcome is None:
        first = solve_central(case_on(case, scenarios[0]), time_limit)
        outcome = Outcome(
            first.status, f"None of the {len(scenarios):,} scenarios has an answer. In the first: {first.reason}"
        )
    rows = [
        {"probability": probability, "status": status, "total_cost": cost}
        for probability, (status, cost) in zip(scenarios.probabilities.tolist(), ends, strict=True)
    ]
    return outcome, rows, breaches


def solve_separately(
    case: Case, scenarios: Scenarios, time_limit: float | None = None, note: Note | None = None
) -> Solved:
    """Build, compile and solve each scenario anew."""
    mean, weight = None, 0.0
    ends: list[tuple[str, float | None]] = []
    for at, probability in enumerate(scenarios.probabilities):
        day, outcome, _ = solve_within_limits(
            case_on(case, scenarios[at]), lambda day: (solve_central(day, time_limit), None), lambda _: None
        )
        if note and (flows := flows_of(day, outcome)):
            note(at, flows)
        ends.append((outcome.status, outcome.total_cost(case)))
        if outcome.feasible:
            mean = mean_outcome([mean or outcome, outcome], [weight, probability])
            weight += probability
    return mean, ends


def solve_parametric(
    case: Case, scenarios: Scenarios, time_limit: float | None = None, note: Note | None = None
) -> Solved:
    """Change only the costs and bounds of one program. The mean solution is then a solution of the mean day."""
    if case.leader.objective == "peak" or (case.network and case.network.tighten_limits):
        raise NotAffineError  # each day has a peak, or margins, of its own
    parametric = ParametricProgram(lambda day: _compiled(case_on(case, day))[1].program, scenarios.days)
    model, compiled = _compiled(case_on(case, scenarios[0]))
    variables, injections = compiled.variables, compiled.columns(model.injection.values())
    if not all(variables[column].name.startswith("leader.device[") for column in parametric.priced):
        raise NotAffineError  # the mean of price × power could not be booked to a device
    weights = scenarios.probabilities.copy()
    values, spent = np.zeros((2, len(variables)))
    ends: list[tuple[str, float | None]] = []
    for at in range(len(scenarios)):
        program, solution = parametric.solve(scenarios[at], time_limit)
        if solution.status == "unbounded":
            raise NotAffineError  # `solve_central` names the cause
        ends.append((solution.status, solution.objective if len(solution.values) else None))
        if len(solution.values):
            values += weights[at] * solution.values
            spent += weights[at] * solution.values * program.cost
            if note and case.network:
                active = solution.values[injections].reshape(-1, case.horizon.steps)
                note(at, true_flows(case if case.network.type == "dc" else case_on(case, scenarios[at]), active))
        else:
            weights[at] = 0
    if not weights.any():
        return None, ends
    mean = _read(
        case_on(case, scenarios.mean(weights)), values / weights.sum(), spent / weights.sum(), parametric.priced
    )
    late = any(status == "time_limit" for status, _ in ends)
    return replace(mean, status="time_limit") if late else mean, ends


def _compiled(day: Case) -> tuple[pyo.ConcreteModel, Compiled]:
    """The central model, with a variable for each bus's `injection` into the network, which a solution then holds."""
    model, network = build_central(day), day.network
    model.injection = pyo.Var(network.buses if network else [], range(day.horizon.steps))
    if network:
        leaving = dict.fromkeys(model.injection, 0)
        for (name, t), flow in model.leader.flow.items():
            leaving[network.lines[name].from_bus, t] += flow
            leaving[network.lines[name].to_bus, t] -= flow
        model.leaving = pyo.Constraint(list(leaving), rule=lambda _, *key: model.injection[key] == leaving[key])
    return model, Compiled(model, quadratic=True)


def _read(day: Case, values: Array, spent: Array, priced: list[int]) -> Outcome:
    """The outcome of the mean solution, with each varying price's covariance with its power added to that cost."""
    model, compiled = _compiled(day)
    compiled.load(values, check=False)  # each day was checked, and their mean has fractional binaries
    outcome, missing = read_central(day, model, "optimal"), spent - compiled.program.cost * values
    for column in priced:
        variable = compiled.variables[column]
        outcome.dispatch[variable.parent_block().index()]["cost"][variable.index()] += missing[column]
    more = float(missing[priced].sum())
    total_cost = None if outcome.objective is None else outcome.objective + more  # no other aim has a value here
    return replace(outcome, supply_cost=(outcome.supply_cost or 0.0) + more, objective=total_cost)
