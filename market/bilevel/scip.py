"""The bridge to SCIP, for what HiGHS lacks: products of variables, and complementarity with no bound (SOS1)."""

from typing import Any

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.errors import require
from stackgrid.market.bilevel.problem import OBJECTIVE
from stackgrid.optim.matrices import Matrix
from stackgrid.optim.program import Program, SolverError
from stackgrid.optim.solver import Solution


def solve_with_scip(
    program: Program,
    products: dict[int, Matrix],
    pairs: tuple[Indices, Matrix, Array],
    *,
    gap: float,
    time_limit: float,
) -> Solution:
    """Solve globally. `pairs` holds columns, lines and levels: each column is zero, or its line is at its level."""
    scip = require("pyscipopt", "scip", "A product of variables that strong duality cannot remove")
    model = scip.Model()
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": min(time_limit, 1e20), "numerics/feastol": 1e-7})
    kinds = np.where(program.integer, "I", "C").tolist()
    columns = [
        model.addVar(vtype=kind, lb=_finite(lower), ub=_finite(upper))
        for kind, lower, upper in zip(kinds, program.lower, program.upper, strict=True)
    ]

    def line(matrix: Matrix, row: int) -> Any:
        entries = slice(*matrix.indptr[row : row + 2])
        terms = zip(matrix.indices[entries], matrix.data[entries].tolist(), strict=True)
        return scip.quicksum(value * columns[column] for column, value in terms)

    def square(row: int) -> Any:
        terms = products[row].todok().items() if row in products else ()
        return scip.quicksum(float(value) * columns[first] * columns[second] for (first, second), value in terms)

    for row, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        if np.isfinite([lower, upper]).any():
            model.addCons(scip.ExprCons(line(program.matrix, row) + square(row), _finite(lower), _finite(upper)))
    multipliers, lines, levels = pairs
    for row, (column, level) in enumerate(zip(multipliers, levels.tolist(), strict=True)):
        slack = model.addVar()
        model.addCons(line(lines, row) - slack == level)
        model.addConsSOS1([columns[column], slack])
    objective = model.addVar(lb=None, obj=1)  # SCIP's objective must be linear
    model.addCons(line(sparse.csr_array([program.cost]), 0) + square(OBJECTIVE) + program.offset <= objective)
    _optimize(model)
    return _solution(model, columns, objective)


def _optimize(model: Any) -> None:
    try:
        model.optimize()
    except Exception as error:  # PySCIPOpt raises the bare class
        raise SolverError(f"SCIP failed ({error}). Give each variable in a product finite bounds.") from error


def _solution(model: Any, columns: list[Any], objective: Any) -> Solution:
    status = model.getStatus()
    if status == "inforunbd":
        model.freeTransform()
        model.setObjective(0 * objective)
        _optimize(model)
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
