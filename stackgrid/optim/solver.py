"""The bridge to HiGHS: solves within a time limit, solves with variables held fixed, and rounding."""

import re
import signal
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from time import monotonic
from typing import Any, Literal, Protocol

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.optim.matrices import Mask
from stackgrid.optim.program import ABSOLUTE, RELATIVE, Program, SolverError, uncertified
from stackgrid.optim.quadratic import QuadraticForm, Tangents, rays

Status = Literal["optimal", "infeasible", "unbounded", "time_limit"]
_HIGHS = highspy.HighsModelStatus
_STATUSES: dict[Any, Status] = {
    _HIGHS.kOptimal: "optimal",
    _HIGHS.kInfeasible: "infeasible",
    _HIGHS.kUnbounded: "unbounded",
    _HIGHS.kTimeLimit: "time_limit",
    _HIGHS.kSolutionLimit: "time_limit",  # the option mip_max_nodes
    _HIGHS.kInterrupt: "time_limit",  # by the solver's `watch`
}
# For a second try, from scratch. A warm start or the primal simplex can end without a verdict, and presolve can give a
# wrong one.
_CAREFUL: dict[str, float | str] = {"presolve": "off", "simplex_strategy": 1}

PRECISE = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
"""Equilibria sit on ties between prices, which HiGHS's default of 1e-7 blurs where prices are near 0.01."""
LEAN_MILP = dict.fromkeys(
    [
        "mip_allow_restart",
        *(f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")),
    ],
    False,
)
"""A leader's MILP has few binaries and a tight relaxation, so branching ends sooner than these heuristics do."""
PRIMAL_SIMPLEX = 4
"""The `simplex_strategy` for new costs: they leave the last basis feasible, so it needs no first phase."""

_EXPLORED = re.compile(r"\s*[A-Za-z]?(?:\s+\d+[km]?){3}\s+([\d.]+)%")  # in a line of the log; no callback gives it
_TOLERANCE = 1e-7
_MOST_CUTS = 200  # rounds of tangent cuts


class Watch(Protocol):
    def __call__(self, objective: float, bound: float, /, explored: float = 0.0) -> bool | None:
        """Whether a search's time is up, given its best objective and its bound.

        HiGHS dives, so its bound can stand still until just before a proof. It also gives the most of its tree that
        it may have `explored`.
        """


class Clock:
    """One time limit, shared by every stage of a solve."""

    def __init__(self, seconds: float | None) -> None:
        self._end = inf if seconds is None else monotonic() + seconds

    @property
    def left(self) -> float:
        return max(self._end - monotonic(), 0.0)

    def share(self, part: float) -> "Clock":
        """A clock that runs out after this part of the time that is left."""
        return Clock(part * self.left)

    def stop(self) -> None:
        self._end = -inf


@dataclass(frozen=True)
class Solution:
    """`objective` is infinite where no feasible point is known. No point is better than `bound`."""

    status: Status
    objective: float
    bound: float
    values: Array


class Solver:
    """A program held in HiGHS, to be changed and re-solved from its last basis. `options` are HiGHS's own.

    HiGHS holds the linear part. A program with squares is solved through tangent cuts: see `quadratic`.
    """

    def __init__(self, program: Program, **options: float | str | bool) -> None:
        self._highs = highspy.Highs()
        self.watch: Watch | None = None
        """Follows the search of a linear MILP."""
        self._integer = bool(program.integer.any())
        self._squares, self._duals = program.squares, np.empty(0)
        self._form: QuadraticForm | None = None  # until the matrix or the squares change
        self._relaxation: tuple[Program, Solver] | None = None
        self._options: dict[str, float | str | bool] = {}
        self.set_options(**{"output_flag": False, "threads": 1, "mip_rel_gap": 1e-7, "mip_abs_gap": 0.0, **options})
        matrix = program.matrix
        _check(
            self._highs.passModel(
                *(matrix.shape[1], matrix.shape[0], matrix.nnz),
                *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), program.offset),
                *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
                *(matrix.indptr, matrix.indices, matrix.data, program.integer.astype(np.int32)),
            )
        )

    def set_options(self, **options: float | str | bool) -> None:
        self._options |= options
        for name, value in options.items():
            _check(self._highs.setOptionValue(name, value), f"the option {name} = {value}")

    def set_costs(self, columns: Indices, costs: Array) -> None:
        """Change some linear costs. The squares stay."""
        _check(self._highs.changeColsCost(len(columns), columns, costs))

    def set_objective(self, cost: Array, squares: Any = None, offset: float = 0.0) -> None:
        """Replace the whole objective. `cost` may lack the last columns, which then cost nothing."""
        columns = np.arange(self._highs.getNumCol(), dtype=np.int32)
        self.set_costs(columns, np.r_[cost, np.zeros(len(columns) - len(cost))])
        _check(self._highs.changeObjectiveOffset(offset))
        self._squares = squares.tocsr() if squares is not None and squares.nnz else None
        self._form = None

    def update(self, program: Program) -> None:
        """Take the objective and all bounds of a program with the same matrix. The basis stays."""
        rows, columns = (np.arange(size, dtype=np.int32) for size in program.matrix.shape)
        self.set_objective(program.cost, program.squares, program.offset)
        self.set_bounds(columns, program.lower, program.upper)
        self.set_row_bounds(rows, program.row_lower, program.row_upper)

    def program(self) -> Program:
        """The program as it now stands."""
        lp = self._highs.getLp()
        matrix = self._form.matrix if self._form else _matrix_of(lp)
        integer = np.zeros(lp.num_col_, dtype=bool)
        if self._integer:
            integer[:] = [kind == highspy.HighsVarType.kInteger for kind in lp.integrality_]
        cost, *limits = map(np.array, (lp.col_cost_, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
        row_lower, row_upper, lower, upper = limits
        return Program(cost, matrix, row_lower, row_upper, lower, upper, integer, lp.offset_, self._squares)

    def set_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        _check(self._highs.changeColsBounds(len(columns), columns, *_filled(len(columns), lower, upper)))

    def set_row_bounds(self, rows: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        _check(self._highs.changeRowsBounds(len(rows), rows, *_filled(len(rows), lower, upper)))

    def set_integer(self, columns: Indices, integer: bool) -> None:
        """Switch all of the program's integer columns between integer and continuous values."""
        kinds = np.full(len(columns), integer, dtype=np.uint8)
        _check(self._highs.changeColsIntegrality(len(columns), columns, kinds))
        self._integer = integer and len(columns) > 0

    def add_columns(
        self, entries: Array, rows: Indices, cost: ArrayLike, lower: ArrayLike, upper: ArrayLike
    ) -> Indices:
        """Add a column for each line of `entries`, which holds its coefficients in `rows`."""
        first, count, self._form = self._highs.getNumCol(), len(entries), None
        _check(self._highs.addCols(count, *_filled(count, cost, lower, upper), *_packed(entries, rows)))
        return np.arange(first, first + count, dtype=np.int32)

    def add_rows(self, entries: Array, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> Indices:
        """Add a row for each line of `entries`, which holds its coefficients in `columns`."""
        first, count, self._form = self._highs.getNumRow(), len(entries), None
        _check(self._highs.addRows(count, *_filled(count, lower, upper), *_packed(entries, columns)))
        return np.arange(first, first + count, dtype=np.int32)

    def delete_columns(self, columns: Indices) -> None:
        """Later columns move down to close the gaps."""
        _check(self._highs.deleteCols(len(columns), np.sort(columns).astype(np.int32)))
        self._form = None
        if self._squares is not None:
            self._squares = self._squares[:, np.setdiff1d(np.arange(self._squares.shape[1]), columns)]

    def delete_rows(self, rows: Indices) -> None:
        """Later rows move down to close the gaps."""
        _check(self._highs.deleteRows(len(rows), np.sort(rows).astype(np.int32)))
        self._form = None

    def start_from(self, columns: Indices, values: Array) -> None:
        """Offer a MILP a first solution. HiGHS completes a partial one, and ignores an infeasible one."""
        _check(self._highs.setSolution(len(columns), columns, values))

    def solve(self, time_limit: float | None = None) -> Solution:
        if self._squares is not None:
            program, solve = self.program(), self._solve_miqp if self._integer else self._solve_qp
            self._form = self._form or QuadraticForm(program)
            return solve(program, self._form, Clock(time_limit))
        status = self._run(time_limit)
        if status == "optimal" and not self._integer:
            objective = self._highs.getObjectiveValue()
            return Solution(status, objective, objective, np.array(self._highs.getSolution().col_value))
        if status in ("infeasible", "unbounded"):
            return Solution(status, np.inf, np.inf if status == "infeasible" else -np.inf, np.empty(0))
        info = self._highs.getInfo()
        bound = info.mip_dual_bound if self._integer else -np.inf
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution(status, np.inf, bound, np.empty(0))
        return Solution(status, info.objective_function_value, bound, np.array(self._highs.getSolution().col_value))

    def duals(self) -> Array:
        """After a solve without integers: how much the optimum rises with each row's bound."""
        return np.array(self._highs.getSolution().row_dual) if self._squares is None else self._duals

    def basic(self) -> Mask:
        """After the solve of an LP: whether each column, and then each row, is in the basis."""
        basis, basic = self._highs.getBasis(), highspy.HighsBasisStatus.kBasic.value
        return np.array([status.value == basic for status in basis.col_status + basis.row_status], dtype=bool)

    def _solve_qp(self, program: Program, form: QuadraticForm, clock: Clock) -> Solution:
        """One LP proves a good estimate of the optimum. After a bad one, Kelley's cutting planes go on from there."""
        tangents = Tangents(program, form)
        for _ in range(_MOST_CUTS):
            found = self._solve_relaxation(program, tangents, clock, **PRECISE)
            if found.status != "optimal" or tangents.are_tight_at(found.values):
                return found
            tangents.add(found.values)
        raise SolverError(uncertified("the tangent cuts below the quadratic costs did not converge"))

    def _solve_miqp(self, program: Program, form: QuadraticForm, clock: Clock) -> Solution:
        """Outer approximation (Duran and Grossmann): a MILP of tangents picks the integers, and a QP the rest."""
        tangents, tried = Tangents(program, form), set()
        best, bound, gap = Solution("time_limit", inf, -inf, np.empty(0)), -inf, float(self._options["mip_rel_gap"])
        for _ in range(_MOST_CUTS):
            found = self._solve_relaxation(program, tangents, clock, mip_rel_gap=gap / 2, **LEAN_MILP)
            bound = max(bound, found.bound)
            if found.objective == inf:
                return replace(best, status="time_limit", bound=bound) if found.status == "time_limit" else found
            rest = self._solve_qp(program.with_integers_at(found.values), form, clock)
            point = rest if rest.status == "optimal" else found
            best = min(best, point, key=lambda solution: solution.objective)
            # Integers that come up again have tangents at their own optimum, so only HiGHS's tolerances are left.
            integers = (found.values[program.integer].round() + 0.0).tobytes()
            money = abs(program.cost * best.values).sum() + (program.roots(best.values) ** 2).sum()
            allowed = RELATIVE * money + ABSOLUTE * tangents.unit if integers in tried else gap * abs(best.objective)
            if best.objective - bound <= allowed:
                return replace(best, status="optimal", bound=min(bound, best.objective))
            if found.status == "time_limit":
                return replace(best, status="time_limit", bound=bound)
            if rest.status == "optimal" or tangents.are_tight_at(found.values):
                tried.add(integers)
            tangents.add(point.values)
            tangents.add(found.values)
        raise SolverError(uncertified("the tangent cuts below the quadratic costs did not converge"))

    def _solve_relaxation(self, program: Program, tangents: Tangents, clock: Clock, **options: Any) -> Solution:
        """The optimum over the tangents, with its true objective. The bound holds for the program with its squares."""
        for _ in range(12):
            solver = self._solver_of(tangents.relaxation(), **options)
            found = solver.solve(clock.left)
            if found.status != "unbounded" or Solver(rays(program), **PRECISE).solve().objective < -1e-9:
                values = found.values[: len(program.cost)]
                self._duals = tangents.unit * solver.duals()[: len(program.row_lower)]
                objective = program.objective(values) if len(values) else inf
                return Solution(found.status, objective, min(tangents.unit * found.bound, objective), values)
            tangents.widen()
        raise SolverError(uncertified("no tangent cut bounds the quadratic costs"))

    def _solver_of(self, relaxation: Program, **options: float) -> "Solver":
        """A solver that holds the relaxation: the last one, with its basis, where the matrix is the same."""
        last = self._relaxation
        if last and last[0].matrix is relaxation.matrix and np.array_equal(last[0].integer, relaxation.integer):
            last[1].update(relaxation)
            return last[1]
        self._relaxation = relaxation, Solver(relaxation, **self._options | options)
        return self._relaxation[1]

    def _run(self, time_limit: float | None) -> Status:
        # An LP's clock runs on from one solve to the next; a MILP's starts again.
        spent = 0.0 if self._integer or time_limit is None else self._highs.getRunTime()
        limit = inf if time_limit is None else spent + max(time_limit, 0.0)
        if limit != self._options.get("time_limit", inf):
            self.set_options(time_limit=limit)
        self._search()
        if self._highs.getModelStatus() not in (
            _HIGHS.kOptimal,
            _HIGHS.kTimeLimit,
            _HIGHS.kSolutionLimit,
            _HIGHS.kInterrupt,
        ):
            usual = {name: self._highs.getOptionValue(name)[1] for name in _CAREFUL}
            self._highs.clearSolver()
            self.set_options(**_CAREFUL)
            self._search()
            if self._highs.getModelStatus() == _HIGHS.kUnknown:  # as the dual simplex may on an unbounded LP
                self._highs.clearSolver()
                self.set_options(simplex_strategy=PRIMAL_SIMPLEX)
                self._search()
            self.set_options(**usual)
        status = self._highs.getModelStatus()
        if status == _HIGHS.kModelEmpty:
            model = self._highs.getLp()
            holds = all(
                low <= 1e-9 and high >= -1e-9 for low, high in zip(model.row_lower_, model.row_upper_, strict=True)
            )
            return "optimal" if holds else "infeasible"
        if status == _HIGHS.kUnboundedOrInfeasible:
            return "unbounded" if self._has_a_point() else "infeasible"
        if status not in _STATUSES:
            raise SolverError(
                f"HiGHS ended with the status {self._highs.modelStatusToString(status)!r}. "
                "Look for values of very different sizes in the model."
            )
        return _STATUSES[status]

    def _search(self) -> None:
        """Run HiGHS. A MILP can take long, and Python would see Ctrl-C only afterwards, so it is told to stop."""
        if not self._integer:
            self._run_alone()
            return
        handler = signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
        pressed: list[int] = []
        objective, bound, stop = inf, -inf, False

        def tell(explored: float) -> None:
            nonlocal stop
            stop |= bool(self.watch and self.watch(objective, bound, explored=explored))

        def read(event: Any) -> None:
            if line := _EXPLORED.match(event.message):
                tell(float(line[1]) / 100)

        def listen(event: Any) -> None:
            nonlocal objective, bound
            objective, bound = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
            tell(1.0)  # on several threads the last line of the log may be long past, and the search nearly done
            event.interrupt(stop or bool(pressed))

        if self.watch:
            self.set_options(log_to_console=False, output_flag=True, mip_min_logging_interval=0.5)
            self._highs.cbLogging.subscribe(read)
        if callable(handler):
            signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
        self._highs.cbMipInterrupt.subscribe(listen)
        try:
            self._run_alone()
        finally:
            self._highs.cbMipInterrupt.clear()
            self._highs.cbLogging.clear()
            if callable(handler):
                signal.signal(signal.SIGINT, handler)
        if pressed and callable(handler):
            handler(signal.SIGINT, None)

    def _run_alone(self) -> None:
        """HiGHS keeps one pool of threads for each calling thread, and fails any run that asks for another size.

        So a pool that the user's own solves left is closed first, and ours is closed afterwards.
        """
        highspy.Highs.resetGlobalScheduler(True)
        try:
            self._highs.run()
        finally:
            highspy.Highs.resetGlobalScheduler(True)

    def _has_a_point(self) -> bool:
        cost = np.array(self._highs.getLp().col_cost_)
        columns = np.arange(len(cost), dtype=np.int32)
        self._highs.changeColsCost(len(cost), columns, np.zeros_like(cost))
        self._run_alone()
        found = self._highs.getModelStatus() != _HIGHS.kInfeasible
        self._highs.changeColsCost(len(cost), columns, cost)
        return bool(found)


def _check(status: Any, what: str = "the model: look for a value that is huge or not a number") -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS refused {what}.")


def _matrix_of(lp: Any) -> Any:
    entries = lp.a_matrix_
    kind = sparse.csr_array if entries.format_ == highspy.MatrixFormat.kRowwise else sparse.csc_array
    return kind((entries.value_, entries.index_, entries.start_), (lp.num_row_, lp.num_col_), dtype=float).tocsr()


def _filled(count: int, *values: ArrayLike) -> list[Array]:
    return [np.full(count, value, dtype=float) for value in values]


def _packed(entries: Array, places: Indices) -> tuple[int, Indices, Indices, Array]:
    lines, positions = np.nonzero(entries)
    starts = np.searchsorted(lines, np.arange(len(entries))).astype(np.int32)
    return (
        len(lines),
        starts,
        places[positions] if places.ndim == 1 else places[lines, positions],
        entries[lines, positions],
    )


def solve_pinned(
    solver: Solver, program: Program, columns: Indices, values: Array, leeways: Sequence[float]
) -> Solution:
    """Hold `columns` at `values`. Those carry round-off, so try each leeway in turn, as a share of the largest."""
    lower, upper = program.lower[columns], program.upper[columns]
    size = max(float(np.abs(values).max(initial=0)), 1e-3)
    solution = Solution("infeasible", np.inf, np.inf, np.empty(0))
    for leeway in leeways:
        low, high = np.maximum(values - leeway * size, lower), np.minimum(values + leeway * size, upper)
        if (low <= high).all():
            solver.set_bounds(columns, low, high)
            solution = solver.solve()
            if solution.status != "infeasible":
                break
    solver.set_bounds(columns, lower, upper)
    return solution


class Rounding:
    """Most binaries here only forbid two things at once, which a relaxation seldom wants to do anyway."""

    def __init__(self, program: Program) -> None:
        self._program, self._by_column = program, program.matrix.tocsc()
        self.columns = np.flatnonzero(program.integer).astype(np.int32)
        self._squared = set() if program.squares is None else set(program.squares.indices.tolist())

    def apply(self, values: Array) -> tuple[Array, Indices]:
        """`values` with each integer rounded that can be without breaking a row or adding cost, and those left over."""
        program, values = self._program, values[: len(self._program.cost)].copy()
        activity, stuck = program.matrix @ values, []
        for column in self.columns[np.abs(values[self.columns] - values[self.columns].round()) > 1e-9]:
            entries = slice(*self._by_column.indptr[column : column + 2])
            rows, now = self._by_column.indices[entries], values[column]
            for integer in sorted((np.floor(now), np.ceil(now)), key=lambda integer: abs(integer - now)):
                moved = activity[rows] + self._by_column.data[entries] * (integer - now)
                breach = np.maximum(program.row_lower[rows] - moved, moved - program.row_upper[rows]).max(initial=0)
                free = program.cost[column] * (integer - now) <= 0 and column not in self._squared
                if breach <= _TOLERANCE and free:
                    activity[rows], values[column] = moved, integer
                    break
            else:
                stuck.append(column)
        return values, np.array(stuck, dtype=np.int32)
