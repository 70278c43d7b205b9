"""The bridge to SCIP, for what HiGHS lacks: products of variables, and complementarity with no bound (SOS1)."""

from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import require
from stackgrid.market.bilevel.matrices import Matrix
from stackgrid.market.bilevel.problem import OBJECTIVE
from stackgrid.program import Program
from stackgrid.solver import Solution, SolverError


def solve_with_scip(
    program: Program,
    products: dict[int, Matrix],
    pairs: list[tuple[int, int]],
    *,
    gap: float,
    time_limit: float,
    start: Array | None = None,
) -> Solution:
    """Solve globally. In each pair, the column is zero or the row is at its lower limit."""
    scip = require("pyscipopt", "scip", "A product of variables that strong duality cannot remove")
    model = scip.Model()
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": min(time_limit, 1e20), "numerics/feastol": 1e-7})
    kinds = np.where(program.integer, "I", "C").tolist()
    columns = [
        model.addVar(vtype=kind, lb=_finite(lower), ub=_finite(upper))
        for kind, lower, upper in zip(kinds, program.lower, program.upper, strict=True)
    ]

    def expression(row: int) -> Any:
        if row == OBJECTIVE:
            terms = [(column, program.cost[column]) for column in np.flatnonzero(program.cost)]
        else:
            entries = slice(*program.matrix.indptr[row : row + 2])
            terms = list(zip(program.matrix.indices[entries], program.matrix.data[entries], strict=True))
        total = scip.quicksum(float(value) * columns[column] for column, value in terms)
        if row in products:
            square = products[row].tocoo()
            triples = zip(square.row, square.col, square.data.tolist(), strict=True)
            total += scip.quicksum(value * columns[first] * columns[second] for first, second, value in triples)
        return total

    for row, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        if np.isfinite([lower, upper]).any():
            model.addCons(scip.ExprCons(expression(row), _finite(lower), _finite(upper)))
    for column, row in pairs:
        slack = model.addVar()
        model.addCons(expression(row) - slack == program.row_lower[row])
        model.addConsSOS1([columns[column], slack])
    objective = model.addVar(lb=None, obj=1)  # SCIP's objective must be linear
    model.addCons(expression(OBJECTIVE) + program.offset <= objective)
    if start is not None:
        known = model.createPartialSol()
        for column, value in zip(columns, start.tolist(), strict=True):
            model.setSolVal(known, column, value)
        model.addSol(known)
    model.optimize()
    return _solution(model, columns, objective)


def _solution(model: Any, columns: list[Any], objective: Any) -> Solution:
    status = model.getStatus()
    if status == "inforunbd":
        model.freeTransform()
        model.setObjective(0 * objective)
        model.optimize()
        if model.getStatus() == "timelimit":
            return Solution("time_limit", np.inf, -np.inf, np.empty(0))
        status = "unbounded" if model.getNSols() else "infeasible"
    if status in ("infeasible", "unbounded"):
        return Solution(status, np.inf, np.inf if status == "infeasible" else -np.inf, np.empty(0))
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status not in ("optimal", "gaplimit", "timelimit"):
        raise SolverError(
            f"SCIP ended with the status {status!r}. Look for values of very different sizes in the model."
        )
    bound = -np.inf if model.isInfinity(-model.getDualbound()) else model.getDualbound()
    if not model.getNSols():
        return Solution("time_limit", np.inf, bound, np.empty(0))
    values = np.array([model.getVal(column) for column in columns])
    return Solution("time_limit" if status == "timelimit" else "optimal", model.getObjVal(), bound, values)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
