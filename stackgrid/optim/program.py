"""Programs as arrays: compiled once from a Pyomo model, or built a row and a column at a time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike, NDArray
from pyomo.core.expr import is_fixed
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components

from stackgrid.arrays import Array, Indices
from stackgrid.errors import InputError, StackgridError

RELATIVE, ABSOLUTE = 1e-5, 2e-6
"""The last check lets each variable be off by this share of its value, plus this much in the model's own units."""


class SolverError(StackgridError):
    """A solver refused a model, gave no verdict on it, or gave an answer that fails the last check."""


def uncertified(fault: str) -> str:
    """The words for an answer that failed the last check."""
    advice = " Look for values of very different sizes in the model."
    return f"Nothing is certified: {fault.removesuffix(advice).rstrip('.')}.{advice}"


class NonlinearError(InputError):
    """A model has a constraint that is not linear, or a cost that is neither linear nor convex quadratic."""


@dataclass(frozen=True)
class Program:
    """Minimise `cost·x + ‖squares·x‖² + offset` where `row_lower ≤ matrix·x ≤ row_upper` and `lower ≤ x ≤ upper`.

    `cost` is only the linear part. Read the objective with `objective`, and change it with `with_objective`.
    """

    cost: Array
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: NDArray[np.bool_]
    offset: float = 0.0
    squares: Any = None
    """A CSR matrix with a row for each square, or None if there is none. It may lack the last columns."""
    _cost_of_squares: Array | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.squares is not None and not self.squares.nnz:
            object.__setattr__(self, "squares", None)
        if self.squares is None:
            return
        if self._cost_of_squares is not None and self._cost_of_squares is not self.cost:
            raise TypeError("This program has squares. Change its cost with with_objective, and keep or drop them.")
        object.__setattr__(self, "squares", self.squares.tocsr())
        object.__setattr__(self, "_cost_of_squares", self.cost)

    @classmethod
    def linear(
        cls, matrix: Any, rows: tuple[Array, Array], columns: tuple[Array, Array], cost: Array | None = None
    ) -> "Program":
        """The LP with these lower and upper bounds on its `rows` and `columns`. By default it costs nothing."""
        size = matrix.shape[1]
        return cls(np.zeros(size) if cost is None else cost, matrix, *rows, *columns, np.zeros(size, dtype=bool))

    def objective(self, values: Array) -> float:
        """The whole objective at a point. Further values, of columns added later, are passed over."""
        # Not dot products, whose rounding would depend on how many threads this process gives to BLAS.
        linear = float((self.cost * values[: len(self.cost)]).sum()) + self.offset
        return linear if self.squares is None else linear + float((self.roots(values) ** 2).sum())

    def roots(self, values: Array) -> Array:
        """`squares·x`: the terms that are squared. All optima of a continuous program share them."""
        return np.empty(0) if self.squares is None else np.asarray(self.squares @ values[: self.squares.shape[1]])

    def gradient(self, values: Array) -> Array:
        """The objective's slope along each column, at a point."""
        slopes = self.cost.copy()
        if self.squares is not None:
            terms = np.repeat(2 * self.roots(values), np.diff(self.squares.indptr)) * self.squares.data
            slopes += np.bincount(self.squares.indices, terms, len(slopes))
        return slopes

    def with_objective(self, cost: Array, squares: Any = None, offset: float = 0.0) -> "Program":
        """The same limits under a whole new objective."""
        return replace(self, cost=cost, squares=squares, offset=offset, _cost_of_squares=None)

    def with_rows(self, matrix: Any, lower: ArrayLike, upper: ArrayLike) -> "Program":
        """The program with further rows. `matrix` may lack the last columns."""
        own, new = self.matrix, matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
        count, starts = new.shape[0], np.append(own.indptr, own.nnz + new.indptr[1:])
        entries = np.append(own.data, new.data), np.append(own.indices, new.indices), starts
        return replace(
            self,
            matrix=sparse.csr_array(entries, shape=(own.shape[0] + count, len(self.cost))),
            row_lower=np.append(self.row_lower, np.full(count, lower)),
            row_upper=np.append(self.row_upper, np.full(count, upper)),
        )

    def with_columns(
        self, cost: Array, lower: ArrayLike, upper: ArrayLike, matrix: Any = None, integer: ArrayLike = False
    ) -> "Program":
        """The program with a further column for each of `cost`. `matrix` holds their entries in its rows, if any."""
        count, own = len(cost), self.matrix
        if matrix is None:
            matrix = sparse.csr_array((own.data, own.indices, own.indptr), shape=(own.shape[0], own.shape[1] + count))
        else:
            matrix = sparse.hstack([own, sparse.csr_array(matrix)], format="csr")
        added = {"cost": cost, "lower": lower, "upper": upper, "integer": integer}
        parts: dict[str, Any] = {
            name: np.append(getattr(self, name), np.full(count, part)) for name, part in added.items()
        }
        return replace(self, matrix=matrix, _cost_of_squares=None, **parts)

    def with_roots_at(self, values: Array, leeway: float = 0.0) -> "Program":
        """The linear program that is left when each squared term keeps its value, to within the share `leeway`."""
        if self.squares is None:
            return self
        roots, sizes = self.roots(values), abs(self.squares).max(axis=1).toarray().ravel()
        linear = self.with_objective(self.cost, offset=self.offset + float((roots**2).sum()))
        roots /= (sizes := np.where(sizes > 0, sizes, 1))
        slack = leeway * max(float(abs(roots).max()), 1e-3)
        return linear.with_rows(sparse.diags_array(1 / sizes) @ self.squares, roots - slack, roots + slack)

    def relaxed(self) -> "Program":
        """The continuous relaxation."""
        return replace(self, integer=np.zeros_like(self.integer))

    def with_integers_at(self, values: Array) -> "Program":
        """The continuous program that is left when the integer columns are fixed at `values`."""
        fixed = values[: len(self.cost)].round()
        lower, upper = np.where(self.integer, fixed, self.lower), np.where(self.integer, fixed, self.upper)
        return replace(self.relaxed(), lower=lower, upper=upper)

    def snapped(self, values: Array) -> Array:
        """`values` moved into their bounds, with the integer ones rounded."""
        return np.clip(np.where(self.integer, values.round(), values), self.lower, self.upper)

    def breach(self, values: Array, rows: Sequence[Any] = (), columns: Sequence[Any] = ()) -> str | None:
        """A limit that `values` break, in words, or None. `rows` and `columns` are the components that name it."""
        if not np.isfinite(values).all():
            return "the answer holds a value that is not a number"
        leeway = RELATIVE * abs(values) + ABSOLUTE + 1e-12 * abs(values).max(initial=0)
        activity = self.matrix @ values
        beyond = np.maximum(self.row_lower - activity, activity - self.row_upper)
        for names, kind, excess, allowed in (
            (columns, "column", abs(values - self.snapped(values)), leeway),
            (rows, "row", beyond, abs(self.matrix) @ leeway + ABSOLUTE),
        ):
            for at in np.flatnonzero(excess > allowed).tolist():
                return f"the answer breaks the limit of {names[at].name if names else f'{kind} {at}'} by {excess[at]:g}"
        return None


class Compiled:
    """A Pyomo block's program, with the variable behind each column and the constraint behind each row.

    A maximisation is negated. Unlike Pyomo's standard-form compiler, this keeps a ranged constraint as one row and a
    constant one as an empty row, so that a conflict can always be named. The variables in `keep` come first, and
    have a column even where nothing uses them. A convex quadratic objective is refused unless the caller says, with
    `quadratic`, that it heeds the program's `squares`.
    """

    def __init__(
        self, block: pyo.Block, keep: Iterable[Any] = (), quadratic: bool = False, objectives: Iterable[Any] = ()
    ) -> None:
        self._block = block  # Pyomo's components hold their model only weakly
        self.variables: list[Any] = []
        self._column: dict[int, int] = {}
        for variable in keep:
            self._place(variable)
        self.constraints = list(block.component_data_objects(pyo.Constraint, active=True))
        starts, columns, values, row_bounds = [0], [], [], []
        for constraint in self.constraints:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            row, coefficients, constant, _ = self._terms(body, constraint)
            columns += row
            values += coefficients
            starts.append(len(columns))
            row_bounds.append([bound - constant for bound in _interval(lower, upper)])

        objective = next(block.component_data_objects(pyo.Objective, active=True), None)
        total = 0 if objective is None else int(objective.sense) * objective.expr
        aims = [self._terms(total, objective, quadratic), *(self._terms(aim, block, True) for aim in objectives)]
        size = len(self.variables)
        own, *others = [
            (np.bincount(np.array(used, int), costs, size).astype(float), squares, offset)
            for used, costs, offset, squares in aims
        ]
        bounds = [(v.value, v.value) if v.fixed else _interval(*v.bounds) for v in self.variables]
        row_lower, row_upper = np.array(row_bounds, dtype=float).reshape(-1, 2).T.copy()
        lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T.copy()
        matrix = sparse.csr_array((np.array(values, dtype=float), columns, starts), shape=(len(row_lower), size))
        integer = np.array([v.is_integer() for v in self.variables], dtype=bool)
        self.program = Program(np.zeros(size), matrix, row_lower, row_upper, lower, upper, integer).with_objective(*own)
        self.objectives = [self.program.with_objective(*other) for other in others]
        """The program under each of the expressions `objectives`, which may be convex quadratic."""

    def columns(self, variables: Iterable[Any]) -> Indices:
        return np.array([self._column[id(variable)] for variable in variables], dtype=np.int32)

    def load(self, values: Array, check: bool = True) -> None:
        """Write a solution into the Pyomo variables, unless it breaks a limit. Every schedule is read out this way.

        `check` is false only for values that are not meant to solve this program, such as the mean of many solutions.
        """
        values = values[: len(self.variables)]
        if check and len(values) and (fault := self.program.breach(values, self.constraints, self.variables)):
            raise SolverError(uncertified(f"in the model of {self._block.model().name}, {fault}"))
        for variable, value in zip(self.variables, values.tolist(), strict=False):
            variable.set_value(value, skip_validation=True)

    def _place(self, variable: Any) -> int:
        column = self._column.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column

    def _terms(self, expression: Any, owner: Any, quadratic: bool = False) -> tuple[list[int], list[float], float, Any]:
        """The columns and coefficients of the linear terms, the constant, and the squares."""
        terms = generate_standard_repn(expression, quadratic=quadratic)
        columns, squares = [self._place(v) for v in terms.linear_vars], None
        if not terms.is_linear() and (squares := _squares_of(terms, self._place)) is None:
            raise NonlinearError(explain_nonlinear(expression, owner, quadratic))
        return columns, list(terms.linear_coefs), float(terms.constant), squares


def factor_squares(form: Any) -> Any:
    """A sparse `F` with `‖F·x‖² = x·form·x`, by Cholesky's method with pivots. None if the form is not convex."""
    form = sparse.csr_array((form + form.T) / 2)
    form.eliminate_zeros()
    diagonal, counts = form.diagonal(), np.diff(form.indptr)
    if (diagonal[counts > 0] <= 0).any():
        return None
    alone = np.flatnonzero(counts == 1)
    starts, columns, values = list(range(len(alone) + 1)), alone.tolist(), np.sqrt(diagonal[alone]).tolist()
    labels = connected_components(form, directed=False)[1]
    for label in np.unique(labels[counts > 1]):
        joined = np.flatnonzero(labels == label)
        sizes = np.sqrt(diagonal[joined])
        block = form[joined][:, joined].toarray() / np.outer(sizes, sizes)
        triangle, order, rank, _ = dpstrf(block, tol=1e-12)
        factor = np.triu(triangle)[:rank, np.argsort(order)]
        if abs(factor.T @ factor - block).max() > 1e-10:
            return None
        for row in factor:
            used = abs(row) > 1e-14
            columns += joined[used].tolist()
            values += (row * sizes)[used].tolist()
            starts.append(len(columns))
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, len(diagonal)), dtype=float)


def _squares_of(terms: Any, place: Callable[[Any], int]) -> Any:
    """The squares in Pyomo's standard form of an expression. None unless it is convex quadratic."""
    if terms.nonlinear_expr is not None:
        return None
    pairs = np.array([[place(left), place(right)] for left, right in terms.quadratic_vars])
    coefficients = np.array(terms.quadratic_coefs, dtype=float)
    return factor_squares(sparse.coo_array((coefficients, tuple(pairs.T)), shape=(pairs.max() + 1,) * 2))


def explain_nonlinear(expression: Any, owner: Any, quadratic: bool = False) -> str:
    """Name the innermost component that is not linear or, with `quadratic`, not convex quadratic, and its term."""

    def refused(node: Any) -> bool:
        terms, places = generate_standard_repn(node, quadratic=quadratic), dict[int, int]()
        return not terms.is_linear() and _squares_of(terms, lambda v: places.setdefault(id(v), len(places))) is None

    def culprit(node: Any) -> Any:
        """The first term that is refused, through sums and constant factors."""
        nonlocal owner
        if node.is_named_expression_type():
            owner = node
        inner = next((part for part in node.args if not is_fixed(part) and refused(part)), None)
        return node if inner is None else culprit(inner)

    term = str(culprit(expression))[:120]
    where = f"In the model of {owner.model().name}, {owner.name}"
    if quadratic:
        return (
            f"{where} is not linear, nor a convex quadratic cost: it holds {term}. Write it as a sum of variables "
            "times constants, and of squares of such sums times positive constants."
        )
    return (
        f"{where} is not linear: it holds {term}. Write it as a sum of variables times constants. Only a cost may "
        "hold squares. For a convex term such as x**2 elsewhere, add a variable y in its place, and a tangent "
        "y >= 2*a*x - a**2 at each of several points a."
    )


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


class LPBuilder:
    """A linear program, written down a row and a column at a time."""

    def __init__(self) -> None:
        self._rows: list[tuple[float, float]] = []
        self._columns: list[tuple[float, float, float]] = []
        self._entries: list[tuple[int, int, float]] = []

    def include(self, program: Program) -> tuple[int, int]:
        """Take in a whole program, and return the numbers of its first row and column."""
        if program.squares is not None:
            raise TypeError("An LPBuilder takes no squares. Include a program with a linear objective.")
        row, column, matrix = len(self._rows), len(self._columns), program.matrix
        rows = row + np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._entries += zip(rows.tolist(), (column + matrix.indices).tolist(), matrix.data.tolist(), strict=True)
        self._rows += zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
        self._columns += zip(program.cost.tolist(), program.lower.tolist(), program.upper.tolist(), strict=True)
        return row, column

    def row(self, lower: float, upper: float, columns: dict[int, float]) -> int:
        self._entries += [(len(self._rows), column, value) for column, value in columns.items()]
        self._rows.append((lower, upper))
        return len(self._rows) - 1

    def column(self, cost: float, lower: float, upper: float, rows: dict[int, float]) -> int:
        self._entries += [(row, len(self._columns), value) for row, value in rows.items() if value]
        self._columns.append((cost, lower, upper))
        return len(self._columns) - 1

    def add_term(self, row: int, column: int, value: float) -> None:
        self._entries.append((row, column, value))

    def add_constant(self, row: int, value: float) -> None:
        lower, upper = self._rows[row]
        self._rows[row] = lower - value, upper - value

    def program(self) -> Program:
        rows, columns, values = zip(*self._entries, strict=True)
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(self._rows), len(self._columns)), dtype=float)
        cost, lower, upper = np.array(self._columns, dtype=float).T.copy()
        row_lower, row_upper = np.array(self._rows, dtype=float).T.copy()
        return Program.linear(matrix, (row_lower, row_upper), (lower, upper), cost)
