"""One compiled program, re-solved for many days.

Devices take plain numbers, so how a program depends on a day is found by building it for a few probe days. Where its
costs and bounds are affine in the day, as they are for loads, renewables and prices, later days only change those
numbers in HiGHS. Any other program, such as one with a wind turbine's curve, is refused.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array
from stackgrid.optim.program import Program
from stackgrid.optim.solver import Rounding, Solution, Solver, solve_checked
from stackgrid.scenarios.uncertainty.sampling import Days

Day = Mapping[str, Array]
_PARTS = ("cost", "row_lower", "row_upper", "lower", "upper")


class NotAffineError(Exception):
    """The program must be built anew for each day."""


class Resolver:
    """Solves `build(day)` for days within the range of `days`. `priced` lists the columns whose cost varies."""

    def __init__(self, build: Callable[[Day], Program], days: Days) -> None:
        self._build, self._days = build, days
        self._mean = {name: values.mean(axis=0) for name, values in days.items()}
        self._base = build(self._mean)
        self._origin = self._numbers(self._base)
        self._slopes = {name: self._probe(name) for name in days}
        self._check()
        self._solver = Solver(replace(self._base, integer=np.zeros_like(self._base.integer), offset=0.0))
        moved = abs(sparse.hstack(list(self._slopes.values()))).sum(axis=1)
        self.priced: list[int] = np.flatnonzero(moved[: len(self._base.cost)]).tolist()

    def solve(self, day: Day, time_limit: float | None = None) -> tuple[Program, Solution]:
        """The relaxation is solved from the last day's basis, and the MILP where that gives no valid answer."""
        program, solver = self._program(day), self._solver
        rows, columns = (np.arange(size, dtype=np.int32) for size in program.matrix.shape)
        solver.set_costs(columns, program.cost)
        solver.set_bounds(columns, program.lower, program.upper)
        solver.set_row_bounds(rows, program.row_lower, program.row_upper)
        relaxed = solver.solve()
        if relaxed.status != "optimal":
            return program, solve_checked(program, time_limit)
        values, stuck = Rounding(program).apply(relaxed.values)
        if len(stuck) or program.breach(values):
            return program, solve_checked(program, time_limit)
        cost = float((program.cost * values).sum()) + program.offset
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
        if program.matrix.shape != base.matrix.shape or (program.matrix != base.matrix).nnz:
            raise NotAffineError
        if any((np.isinf(getattr(program, part)) != np.isinf(getattr(base, part))).any() for part in _PARTS):
            raise NotAffineError
        return self._numbers(program) - self._origin

    @staticmethod
    def _numbers(program: Program) -> Array:
        numbers = np.concatenate([*(getattr(program, part) for part in _PARTS), [program.offset]])
        return np.where(np.isinf(numbers), 0.0, numbers)
