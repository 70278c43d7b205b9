"""The user's own MILP solver: SCIP, Gurobi, CPLEX or Xpress in place of HiGHS, and model files for any other.

Each reads an MPS file that HiGHS writes, which costs little beside a MILP and needs no model builder for each.
"""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from math import ceil
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, require
from stackgrid.optim.matrices import widened
from stackgrid.optim.program import Program, SolverError
from stackgrid.optim.solver import Clock, Solution, Solver, Status, Watch


class LicenceError(InputError):
    """A solver's licence is missing, or too small for the model."""


@dataclass
class _Task:
    path: str
    names: list[str]
    gap: float
    seconds: float
    threads: int
    start: Array | None
    nodes: int
    watch: Watch | None
    stopped: bool = False

    def tell(self, objective: float, bound: float) -> bool:
        """Whether to stop, once the watch has seen these figures. Each solver has an infinity of its own."""
        objective, bound = np.inf if abs(objective) > 1e19 else objective, -np.inf if abs(bound) > 1e19 else bound
        self.stopped |= bool(self.watch and self.watch(objective, bound))
        return self.stopped

    def interrupted(self) -> Status:
        """The status of a search that was interrupted, unless Ctrl-C did it."""
        if not self.stopped:
            raise KeyboardInterrupt
        return "time_limit"


class _Verdict(NamedTuple):
    """`status` is None where the solver says only that the model is infeasible or unbounded."""

    status: Status | None
    bound: float = -np.inf
    values: Sequence[float] = ()


@dataclass(frozen=True)
class Backend:
    """Which solver runs branch and bound, and on how many threads. LPs always go to HiGHS, on one."""

    name: str = "highs"
    threads: int = 1

    @classmethod
    def of(cls, name: str, threads: int | None) -> "Backend":
        """A user's choice, checked before any work is done. There are never more threads than cores."""
        if name not in (names := ["highs", *_SOLVERS]):
            raise InputError(f"{name!r} is not a solver. {hint(str(name), names)}")
        if threads is not None and (isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1):
            raise InputError(f"The number of threads is {threads!r}, but must be a whole number from 1.")
        backend = cls(name, min(int(threads or cores()), cores()))
        if name != "highs":
            backend._module()
        return backend

    def solve(
        self,
        program: Program,
        clock: Clock,
        gap: float,
        start: Array | None = None,
        most_nodes: int | None = None,
        watch: Watch | None = None,
        **highs_options: Any,
    ) -> Solution:
        """The optimum of a MILP to within the relative `gap`, or the best in the time. `start` is a known point.

        After `most_nodes`, its time counts as up.
        """
        if self.name == "highs" or not program.integer.any():
            solver = Solver(program, mip_rel_gap=gap, **highs_options)
            if self.threads > 1 and program.integer.any():
                solver.set_options(threads=self.threads, parallel="on")
            if most_nodes:
                solver.set_options(mip_max_nodes=most_nodes)
            solver.watch = watch
            if start is not None:
                solver.start_from(np.arange(len(start), dtype=np.int32), start)
            return solver.solve(clock.left)
        status, bound, values = self._ask(program, clock, gap, start, most_nodes, watch)
        if status is None:
            status = self._ask(replace(program, cost=0 * program.cost), clock, gap).status or "infeasible"
            status, bound, values = "unbounded" if status == "optimal" else status, -np.inf, ()
        point = np.array(values, dtype=float)
        bound = np.inf if status == "infeasible" else -np.inf if bound < -1e19 else bound
        return Solution(status, program.objective(point) if len(point) else np.inf, bound, point)

    def _module(self) -> Any:
        return require(_SOLVERS[self.name][0], self.name, f"The solver {self.name}")

    def _ask(
        self,
        program: Program,
        clock: Clock,
        gap: float,
        start: Array | None = None,
        most_nodes: int | None = None,
        watch: Watch | None = None,
    ) -> _Verdict:
        module, names = self._module(), [f"x{column}" for column in range(len(program.cost))]
        with TemporaryDirectory() as folder:
            write_model(program, path := Path(folder, "model.mps"), names)
            task = _Task(
                str(path), names, gap, min(clock.left, 1e9), self.threads, start, most_nodes or 2**31 - 1, watch
            )
            try:
                return _SOLVERS[self.name][1](module, task)
            except Exception as error:  # each has classes of its own, and PySCIPOpt raises the bare one
                said = " ".join(str(error).split())
                if not any(
                    word in said.lower() for word in ("licen", "community edition", "too many rows and columns")
                ):
                    raise SolverError(f"The solver {self.name} failed: {said}") from error
                rows, columns = program.matrix.shape
                raise LicenceError(
                    f"The licence of {self.name} does not cover this model of {columns:,} variables and {rows:,} "
                    f"constraints. Use a full licence, or the solver highs. It said: {said}"
                ) from error


def cores() -> int:
    """The number of cores that this process may use, under its CPU affinity and its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # there is no such file, or its quota is "max"
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text(encoding="ascii").split())
        count = min(count, ceil(quota / period))
    return count


_CHOSEN: ContextVar[Backend | None] = ContextVar("backend", default=None)


def chosen_backend() -> Backend:
    return _CHOSEN.get() or Backend()


@contextmanager
def using(backend: Backend) -> Iterator[None]:
    """Within this block, `chosen_backend` gives `backend`."""
    token = _CHOSEN.set(backend)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def write_model(
    program: Program, path: Path, columns: Sequence[str], rows: Sequence[str] = (), maximise: bool = False
) -> None:
    """Write a program as `.mps` or `.lp`, by the path's ending. With `maximise`, its objective is negated."""
    model, matrix, sign = highspy.HighsLp(), program.matrix.tocsc(), -1 if maximise else 1
    model.num_row_, model.num_col_ = matrix.shape
    model.sense_ = highspy.ObjSense.kMaximize if maximise else highspy.ObjSense.kMinimize
    model.col_cost_, model.offset_ = sign * program.cost, sign * program.offset
    model.col_lower_, model.col_upper_ = program.lower, program.upper
    model.row_lower_, model.row_upper_ = program.row_lower, program.row_upper
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    model.integrality_ = [highspy.HighsVarType(int(integer)) for integer in program.integer]
    model.col_names_, model.row_names_ = list(columns), list(rows) or [f"r{row}" for row in range(matrix.shape[0])]
    highs = highspy.Highs()
    highs.silent()
    statuses = [highs.passModel(model)]
    if program.squares is not None:
        squares = widened(program.squares, len(columns))
        half = sparse.tril(2 * sign * squares.T @ squares, format="csc")
        form = int(highspy.HessianFormat.kTriangular)
        statuses.append(highs.passHessian(len(columns), half.nnz, form, half.indptr, half.indices, half.data))
    if highspy.HighsStatus.kError in (*statuses, highs.writeModel(str(path))):
        raise SolverError(f"The model could not be written to {path}.")


def _known(statuses: dict[Any, Status | None], status: Any) -> Status | None:
    if status not in statuses:
        raise SolverError(f"it ended with the status {status}. Look for values of very different sizes in the model.")
    return statuses[status]


def _scip(scip: Any, task: _Task) -> _Verdict:
    """SCIP searches on one thread."""
    model = scip.Model()
    model.hideOutput()
    model.readProblem(task.path)
    model.setParams({"limits/gap": task.gap, "limits/time": task.seconds, "numerics/feastol": 1e-7})
    model.setParam("limits/totalnodes", task.nodes)
    by_name = {variable.name: variable for variable in model.getVars()}
    variables = [by_name[name] for name in task.names]
    if task.start is not None:
        first = model.createSol()
        for variable, value in zip(variables, task.start.tolist(), strict=True):
            model.setSolVal(first, variable, value)
        model.addSol(first)

    def listen(model: Any, _: Any) -> None:
        if task.tell(model.getPrimalbound(), model.getDualbound()):
            model.interruptSolve()

    model.attachEventHandlerCallback(listen, [scip.SCIP_EVENTTYPE.NODESOLVED])
    model.optimize()
    statuses: dict[Any, Status | None] = {"optimal": "optimal", "gaplimit": "optimal"}
    statuses |= {"timelimit": "time_limit", "totalnodelimit": "time_limit"}
    if model.getStatus() == "userinterrupt":
        statuses["userinterrupt"] = task.interrupted()
    status = _known(statuses | {"infeasible": "infeasible", "unbounded": None, "inforunbd": None}, model.getStatus())
    if status in (None, "infeasible"):
        return _Verdict(status)
    return _Verdict(status, model.getDualbound(), [model.getVal(v) for v in variables] if model.getNSols() else ())


def _gurobi(gurobi: Any, task: _Task) -> _Verdict:
    codes = gurobi.GRB
    with gurobi.Env(params={"OutputFlag": 0}) as environment, gurobi.read(task.path, environment) as model:
        model.Params.MIPGap, model.Params.MIPGapAbs = task.gap, 0
        model.Params.TimeLimit, model.Params.Threads, model.Params.IntFeasTol = task.seconds, task.threads, 1e-7
        variables = [model.getVarByName(name) for name in task.names]
        if task.start is not None:
            model.setAttr("Start", variables, task.start.tolist())

        def listen(model: Any, where: int) -> None:
            asked = codes.Callback.MIP_OBJBST, codes.Callback.MIP_OBJBND
            if where == codes.Callback.MIP and task.tell(*map(model.cbGet, asked)):
                model.terminate()

        model.Params.NodeLimit = task.nodes
        model.optimize(listen)
        statuses: dict[Any, Status | None] = {codes.OPTIMAL: "optimal"}
        statuses |= {codes.TIME_LIMIT: "time_limit", codes.NODE_LIMIT: "time_limit"}
        if model.Status == codes.INTERRUPTED:
            statuses[model.Status] = task.interrupted()
        statuses |= {codes.INFEASIBLE: "infeasible", codes.UNBOUNDED: None, codes.INF_OR_UNBD: None}
        if (status := _known(statuses, model.Status)) in (None, "infeasible"):
            return _Verdict(status)
        return _Verdict(status, model.ObjBound, model.getAttr("X", variables) if model.SolCount else ())


def _cplex(cplex: Any, task: _Task) -> _Verdict:
    def listen(state: Any) -> None:
        best = state.get_incumbent_objective_value() if state.has_incumbent() else np.inf
        if task.tell(best, state.get_best_objective_value()):
            state.abort()

    with cplex.Cplex() as model:
        for stream in ("log", "results", "warning", "error"):
            getattr(model, f"set_{stream}_stream")(None)
        model.read(task.path)
        options, solution = model.parameters, model.solution
        options.mip.tolerances.mipgap.set(task.gap)
        options.mip.tolerances.absmipgap.set(0)
        options.mip.tolerances.integrality.set(1e-7)
        options.timelimit.set(task.seconds)
        options.threads.set(task.threads)
        options.mip.limits.nodes.set(task.nodes)
        model.register_callback(type("Listener", (cplex.callbacks.MIPInfoCallback,), {"__call__": listen}))
        if task.start is not None:
            model.MIP_starts.add([task.names, task.start.tolist()], model.MIP_starts.effort_level.auto)
        model.solve()
        codes = solution.status
        statuses: dict[Any, Status | None] = {codes.MIP_optimal: "optimal", codes.optimal_tolerance: "optimal"}
        statuses |= {codes.MIP_time_limit_feasible: "time_limit", codes.MIP_time_limit_infeasible: "time_limit"}
        statuses |= {codes.node_limit_feasible: "time_limit", codes.node_limit_infeasible: "time_limit"}
        if solution.get_status() in (codes.MIP_abort_feasible, codes.MIP_abort_infeasible):
            statuses[solution.get_status()] = task.interrupted()
        statuses |= {codes.MIP_infeasible: "infeasible", codes.MIP_unbounded: None}
        status = _known(statuses | {codes.MIP_infeasible_or_unbounded: None}, solution.get_status())
        if status in (None, "infeasible"):
            return _Verdict(status)
        values = solution.get_values(task.names) if solution.is_primal_feasible() else ()
        return _Verdict(status, solution.MIP.get_best_objective(), values)


def _xpress(xpress: Any, task: _Task) -> _Verdict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xpress.LicenseWarning)  # it only says that the community licence is in use
        model = xpress.problem()
    model.setControl({"outputlog": 0, "miprelstop": task.gap, "mipabsstop": 0, "miprelcutoff": 0, "miptol": 1e-6})
    model.setControl({"timelimit": max(task.seconds, 1e-3), "threads": task.threads, "mipaddcutoff": 0})
    model.readProb(task.path)
    by_name = {variable.name: variable for variable in model.getVariable()}
    variables = [by_name[name] for name in task.names]
    if task.start is not None:
        model.addMipSol(task.start.tolist(), variables)
    model.setControl({"maxnode": task.nodes})

    def listen(now: Any, _: Any) -> None:
        if task.tell(now.attributes.mipbestobjval, now.attributes.bestbound):
            now.interrupt(xpress.StopType.USER)

    model.addMiplogCallback(listen)
    _, found = model.optimize()
    stop, codes = model.attributes.stopstatus, xpress.SolStatus
    if stop == xpress.StopType.CTRLC:
        raise KeyboardInterrupt
    if found in (codes.INFEASIBLE, codes.UNBOUNDED):
        return _Verdict("infeasible" if found == codes.INFEASIBLE else None)
    statuses: dict[Any, Status | None] = {xpress.StopType.TIMELIMIT: "time_limit", xpress.StopType.MIPGAP: "optimal"}
    statuses |= {xpress.StopType.NODELIMIT: "time_limit", xpress.StopType.USER: "time_limit"}
    status = "optimal" if found == codes.OPTIMAL else _known(statuses, stop)
    return _Verdict(status, model.attributes.bestbound, () if found == codes.NOTFOUND else model.getSolution(variables))


_SOLVERS: dict[str, tuple[str, Callable[[Any, _Task], _Verdict]]] = {
    "scip": ("pyscipopt", _scip),
    "gurobi": ("gurobipy", _gurobi),
    "cplex": ("cplex", _cplex),
    "xpress": ("xpress", _xpress),
}
