"""A bilevel problem as arrays, over one vector `z` that holds everyone's variables, and its reader for Pyomo models.

What the solver cannot take is refused here, by name.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.repn import generate_standard_repn
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.errors import InputError, listing, warn
from stackgrid.optim.matrices import Mask, Matrix, components, diagonal, line_at, row_counts, times
from stackgrid.optim.program import NonlinearError, Program, factor_squares

OBJECTIVE = -1

LEADER = -1
_TIE = 1e-9  # what is left where a fixed price cancels a cost is round-off, which scaling would blow up
_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
Entries = list[tuple[int, int, float]]


@dataclass(frozen=True)
class Followers:
    """The followers side by side. Each minimises `(cost + prices·z)·y + y·hessian·y / 2` over its columns `y` of `z`.

    Their rows are `row_lower ≤ own·z + given·z ≤ row_upper`, where `given` holds the terms that someone else decides.
    """

    columns: Mask
    cost: Array
    prices: Matrix
    hessian: Matrix
    own: Matrix
    given: Matrix
    row_lower: Array
    row_upper: Array
    sources: Indices
    """The place of each row's constraint in `ParsedModel.constraints`."""

    @cached_property
    def blocks(self) -> tuple[Indices, Indices]:
        """The block of each row and of each column. A block shares no row and no square with the rest."""
        rows, columns = components(sparse.vstack([self.own, self.hessian[self.quadratic]], format="csr"))
        return rows[: self.own.shape[0]], columns

    @property
    def quadratic(self) -> Mask:
        """The columns whose cost is not linear."""
        return row_counts(self.hessian) > 0

    def with_rows(self, rows: Mask) -> "Followers":
        lower, upper = self.row_lower[rows], self.row_upper[rows]
        own, given, sources = self.own[rows], self.given[rows], self.sources[rows]
        return replace(self, own=own, given=given, row_lower=lower, row_upper=upper, sources=sources)


@dataclass(frozen=True)
class Problem:
    """`leader` holds the leader's objective and rows, and the bounds of every column.

    `products[r]` adds `z·products[r]·z` to the leader's row `r`, or to its `OBJECTIVE`.
    The variables of the user's model are `origin·z + shift`.
    """

    leader: Program
    products: dict[int, Matrix]
    followers: Followers
    origin: Matrix
    shift: Array
    row_sources: Indices
    """The place of each of the leader's rows in `ParsedModel.constraints`."""
    column_sources: Indices
    """The place of each column in `ParsedModel.variables`."""

    @property
    def joint(self) -> Program:
        """The leader's program, with the followers' rows after its own. The products are left out."""
        leader, followers = self.leader, self.followers
        return replace(
            leader,
            matrix=sparse.vstack([leader.matrix, followers.own + followers.given], format="csr"),
            row_lower=np.r_[leader.row_lower, followers.row_lower],
            row_upper=np.r_[leader.row_upper, followers.row_upper],
        )

    def substitute(self, kept: Mask, mapping: Matrix, shift: Array) -> "Problem":
        """Put `z = mapping·z + shift`, where the right side uses the `kept` columns alone, and drop the others."""
        leader, followers, mapping = self.leader, self.followers, mapping[:, kept]
        back = mapping.T.tocsr()
        cost, offset = leader.cost, leader.offset + leader.cost @ shift
        matrix, moved = leader.matrix, leader.matrix @ shift
        for row, product in self.products.items():
            slope, constant = (product + product.T) @ shift, shift @ (product @ shift)
            if row == OBJECTIVE:
                cost, offset = cost + slope, offset + constant
            else:
                matrix = matrix + line_at(row, slope, len(moved))
                moved[row] += constant
        size = mapping[kept].diagonal()
        limits = (
            leader.row_lower - moved,
            leader.row_upper - moved,
            leader.lower[kept] / size,
            leader.upper[kept] / size,
        )
        moved = followers.own @ shift + followers.given @ shift
        slopes = followers.prices + followers.hessian
        costs = back @ (followers.cost + slopes @ shift)
        costs[abs(costs) < _TIE * (abs(back) @ (abs(followers.cost) + abs(slopes) @ abs(shift)))] = 0
        return Problem(
            Program(back @ cost, times(matrix, mapping), *limits, leader.integer[kept], float(offset)),
            {row: times(back, times(product, mapping)) for row, product in self.products.items()},
            Followers(
                followers.columns[kept],
                costs,
                times(back, times(followers.prices, mapping)),
                times(back, times(followers.hessian, mapping)),
                times(followers.own, mapping),
                times(followers.given, mapping),
                followers.row_lower - moved,
                followers.row_upper - moved,
                followers.sources,
            ),
            self.origin @ mapping,
            self.origin @ shift + self.shift,
            self.row_sources,
            self.column_sources[kept],
        )


class ParsedModel:
    """A model's `problem`, with the variable and the owner of each column, and the constraint behind each row.

    `sense` is -1 where the leader maximises.
    """

    def __init__(self, model: Any, followers: Iterable[Any]) -> None:
        self.variables: list[Any] = []
        self._columns: dict[int, int] = {}
        self.owners: list[int] = []
        self.followers = _blocks(model, followers)
        self._places = {id(block): place for place, block in enumerate(self.followers)}
        self._refuse_structure(model)
        for variable in model.component_data_objects(pyo.Var, active=True):
            if not variable.fixed:
                self.column(variable)

        constraints, objectives = (self._by_owner(model, kind) for kind in (pyo.Constraint, pyo.Objective))
        self.constraints = [row for rows in (constraints[LEADER], *constraints[:LEADER]) for row in rows]
        objective = _only(objectives[LEADER], "The leader")
        self.sense = int(objective.sense)
        products: dict[int, Entries] = {}
        cost, products[OBJECTIVE], offset = self._terms(self.sense * objective.expr, objective)
        entries: Entries = []
        limits = []
        for row, constraint in enumerate(constraints[LEADER]):
            linear, products[row], limit = self._row(constraint)
            entries += [(row, column, value) for column, value in linear]
            limits.append(limit)
        lower_level = self._read_followers(constraints, objectives)

        size = len(self.variables)
        bounds = _sides([variable.bounds for variable in self.variables])
        integer = np.array([variable.is_integer() for variable in self.variables], dtype=bool)
        matrix = _matrix(entries, len(limits), size)
        leader = Program(_vector(cost, size), matrix, *_sides(limits), *bounds, integer, offset)
        squares = {row: _matrix(terms, size, size) for row, terms in products.items() if terms}
        sources = np.arange(len(limits), dtype=np.int32), np.arange(size, dtype=np.int32)
        self.problem = Problem(leader, squares, lower_level, diagonal(np.ones(size)), np.zeros(size), *sources)

    def _read_followers(self, constraints: list[list[Any]], objectives: list[list[Any]]) -> Followers:
        own: Entries = []
        given: Entries = []
        prices: Entries = []
        hessian: Entries = []
        cost: list[tuple[int, float]] = []
        limits: list[list[float | None]] = []
        for place, block in enumerate(self.followers):
            in_rows: list[set[int]] = []
            for constraint in constraints[place]:
                linear, products, limit = self._row(constraint)
                if products:
                    raise NonlinearError(
                        f"{constraint.name} multiplies two variables. A follower's rows must be linear."
                    )
                for column, value in linear:
                    (own if self.owners[column] == place else given).append((len(limits), column, value))
                limits.append(limit)
                in_rows.append({column for column, _ in linear})
            objective = _only(objectives[place], f"The follower {block.name}")
            linear, products, _ = self._terms(int(objective.sense) * objective.expr, objective)
            used = {column for column, _ in linear}.union(*(term[:2] for term in products))
            self._check_decides(place, used, in_rows)
            cost += [(column, value) for column, value in linear if self.owners[column] == place]
            slopes = [(y, x, value) for a, b, value in products for y, x in ((a, b), (b, a)) if self.owners[y] == place]
            prices += [entry for entry in slopes if self.owners[entry[1]] != place]
            hessian += self._convex([entry for entry in slopes if self.owners[entry[1]] == place], objective)
        size, rows = len(self.variables), len(limits)
        costs = _vector(cost, size), _matrix(prices, size, size), _matrix(hessian, size, size)
        matrices = _matrix(own, rows, size), _matrix(given, rows, size)
        sources = len(constraints[LEADER]) + np.arange(rows, dtype=np.int32)
        return Followers(np.array(self.owners) != LEADER, *costs, *matrices, *_sides(limits), sources)

    def _convex(self, hessian: Entries, objective: Any) -> Entries:
        size = len(self.variables)
        if hessian and factor_squares(_matrix(hessian, size, size)) is None:
            names = listing((self.variables[column].name for column in sorted({entry[0] for entry in hessian})), most=4)
            raise NonlinearError(
                f"{objective.name} multiplies {names} in a way that is not convex. A follower's cost must be linear "
                "or convex quadratic in its own variables, and a benefit concave."
            )
        return hessian

    def _check_decides(self, place: int, objective: set[int], rows: list[set[int]]) -> None:
        """A variable belongs to the block that declares it. One declared on the parent would pass to the leader."""
        block = self.followers[place]

        def foreign(columns: set[int]) -> bool:
            return bool(columns) and all(self.owners[column] != place for column in columns)

        if not foreign(objective) or any(variable.fixed for variable in block.component_data_objects(pyo.Var)):
            return
        names = listing((self.variables[column].name for column in sorted(objective)), most=4)
        cause = (
            f"The follower {block.name} has no variable of its own in its objective, which uses only {names}. "
            f"A follower decides the variables that are declared on its block: declare them on {block.name}."
        )
        if foreign(objective.union(*rows)):
            raise InputError(cause)
        if any(foreign(row) for row in rows):
            warn(cause)

    def _refuse_structure(self, model: Any) -> None:
        for block in self.followers:
            if (outer := self._owner(block)) != LEADER:
                raise InputError(
                    f"The follower {block.name} lies inside the follower {self.followers[outer].name}. "
                    "Only two levels can be solved: put the followers side by side."
                )
        for part in model.component_objects(active=True):
            if isinstance(part, ActiveComponent) and part.ctype not in _UNDERSTOOD:
                raise InputError(
                    f"{part.name} is a {part.ctype.__name__}, which cannot be solved. Restate it as linear constraints."
                )

    def _owner(self, part: Any) -> int:
        while (part := part.parent_block()) is not None:
            if id(part) in self._places:
                return self._places[id(part)]
        return LEADER

    def _by_owner(self, model: Any, kind: Any) -> list[list[Any]]:
        """Each follower's components, and last the leader's."""
        parts: list[list[Any]] = [[] for _ in range(len(self.followers) + 1)]
        for part in model.component_data_objects(kind, active=True):
            parts[self._owner(part)].append(part)
        return parts

    def column(self, variable: Any) -> int:
        column = self._columns.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            owner = self._owner(variable)
            if not variable.is_continuous() and (owner != LEADER or not variable.is_integer()):
                raise InputError(
                    f"{variable.name} takes separate values, which only the leader's integer variables may. "
                    "Optimality conditions describe a follower only if its variables are continuous."
                )
            self.variables.append(variable)
            self.owners.append(owner)
        return column

    def _row(self, constraint: Any) -> tuple[list[tuple[int, float]], Entries, list[float | None]]:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        linear, products, constant = self._terms(body, constraint)
        return linear, products, [None if limit is None else limit - constant for limit in (lower, upper)]

    def _terms(self, expression: Any, part: Any) -> tuple[list[tuple[int, float]], Entries, float]:
        terms = generate_standard_repn(expression, quadratic=True)
        if terms.nonlinear_expr is not None:
            raise NonlinearError(
                f"{part.name} is nonlinear. Only sums of variables and of products of two can be solved."
            )
        if not np.isfinite(sum(terms.linear_coefs) + sum(terms.quadratic_coefs) + terms.constant):
            raise InputError(f"{part.name} holds a value that is infinite or not a number.")
        linear = [(self.column(v), value) for v, value in zip(terms.linear_vars, terms.linear_coefs, strict=True)]
        pairs = zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True)
        return linear, [(self.column(a), self.column(b), value) for (a, b), value in pairs], float(terms.constant)


def _blocks(model: Any, followers: Any) -> list[Any]:
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise InputError("The model must be a Pyomo ConcreteModel, or an instance of an AbstractModel.")
    inside = {id(block) for block in model.block_data_objects(active=True)} - {id(model)}
    blocks = {}
    for entry in [followers] if isinstance(followers, pyo.Block | BlockData | str) else followers:
        for block in entry.values() if isinstance(entry, pyo.Block) else [entry]:
            if id(block) not in inside:
                raise InputError(
                    f"The follower {getattr(block, 'name', block)!r} is not an active sub-block of the model."
                )
            blocks[id(block)] = block
    return list(blocks.values())


def _only(objectives: list[Any], who: str) -> Any:
    if len(objectives) != 1:
        names = f" ({', '.join(objective.name for objective in objectives)})" if objectives else ""
        advice = " List each block that has its own objective among the followers." if objectives else ""
        raise InputError(f"{who} has {len(objectives)} active objectives{names}, and needs exactly one.{advice}")
    return objectives[0]


def _matrix(entries: Entries, rows: int, columns: int) -> Matrix:
    table = np.array(entries, dtype=float).reshape(-1, 3)
    matrix = sparse.csr_array((table[:, 2], table[:, :2].T.astype(np.int32)), shape=(rows, columns))
    matrix.eliminate_zeros()
    return matrix


def _vector(terms: list[tuple[int, float]], size: int) -> Any:
    return _matrix([(0, column, value) for column, value in terms], 1, size).toarray()[0]


def _sides(limits: list[Any]) -> tuple[Any, Any]:
    lower, upper = np.array(limits, dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
