"""Pyomo models compiled once into arrays, so that they can be re-solved without Pyomo."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.repn import generate_standard_repn
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.errors import InputError


class NonlinearError(InputError):
    """A model that should be linear is not."""


@dataclass(frozen=True)
class Program:
    """Minimise `cost·x + offset` where `row_lower ≤ matrix·x ≤ row_upper` and `lower ≤ x ≤ upper`."""

    cost: Array
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: NDArray[np.bool_]
    offset: float = 0.0


class Compiled:
    """A Pyomo block's program, with the variable behind each column and the constraint behind each row.

    A maximisation is negated. Unlike Pyomo's standard-form compiler, this keeps a ranged constraint as one row and a
    constant one as an empty row, so that a conflict can always be named. The variables in `keep` come first, and
    have a column even where nothing uses them.
    """

    def __init__(self, block: pyo.Block, keep: Iterable[Any] = ()) -> None:
        self._block = block  # Pyomo's components hold their model only weakly
        self.variables: list[Any] = []
        self._column: dict[int, int] = {}
        for variable in keep:
            self._place(variable)
        self.constraints = list(block.component_data_objects(pyo.Constraint, active=True))
        starts, columns, values, row_bounds = [0], [], [], []
        for constraint in self.constraints:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            row, coefficients, constant = self._terms(body, constraint)
            columns += row
            values += coefficients
            starts.append(len(columns))
            row_bounds.append([bound - constant for bound in _interval(lower, upper)])

        objective = next(block.component_data_objects(pyo.Objective, active=True), None)
        used, costs, offset = self._terms(0 if objective is None else int(objective.sense) * objective.expr, objective)
        cost = np.zeros(len(self.variables))
        cost[used] = costs
        bounds = [(v.value, v.value) if v.fixed else _interval(*v.bounds) for v in self.variables]
        row_lower, row_upper = np.array(row_bounds, dtype=float).reshape(-1, 2).T.copy()
        lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T.copy()
        matrix = sparse.csr_array((np.array(values, dtype=float), columns, starts), shape=(len(row_lower), len(cost)))
        integer = np.array([v.is_integer() for v in self.variables], dtype=bool)
        self.program = Program(cost, matrix, row_lower, row_upper, lower, upper, integer, offset)

    def columns(self, variables: Iterable[Any]) -> Indices:
        return np.array([self._column[id(variable)] for variable in variables], dtype=np.int32)

    def load(self, values: Array) -> None:
        """Write a solution into the Pyomo variables."""
        for variable, value in zip(self.variables, values.tolist(), strict=False):
            variable.set_value(value, skip_validation=True)

    def _place(self, variable: Any) -> int:
        column = self._column.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column

    def _terms(self, expression: Any, owner: Any) -> tuple[list[int], list[float], float]:
        terms = generate_standard_repn(expression, quadratic=False)
        if not terms.is_linear():
            raise NonlinearError(f"{owner.name} is not linear. Write it as a sum of variables times constants.")
        return [self._place(v) for v in terms.linear_vars], list(terms.linear_coefs), float(terms.constant)


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
