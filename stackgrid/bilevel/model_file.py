"""The single-level model as an MPS or LP file, for any other solver, in the names and the units of the user's model."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from stackgrid.bilevel.kkt import SingleLevel, single_level
from stackgrid.bilevel.multiplier_bounds import bound_prices, bound_quadratic_columns, derive_bounds
from stackgrid.bilevel.presolve import merge_twins, reduce_problem, scale
from stackgrid.bilevel.problem import OBJECTIVE, ParsedModel, Problem
from stackgrid.bilevel.search import OPEN, has_bounds, node_program
from stackgrid.bilevel.slack_bounds import list_limits
from stackgrid.errors import InputError, listing
from stackgrid.optim.backends import write_model
from stackgrid.optim.matrices import diagonal, row_counts, widened
from stackgrid.optim.program import Program, factor_squares
from stackgrid.optim.scaling import divide_rows, row_sizes
from stackgrid.optim.solver import Clock

_LONGEST = 200  # characters of a name; readers take 255


@dataclass(frozen=True)
class ModelSize:
    variables: int
    integers: int
    constraints: int
    quadratic: bool
    """Whether the objective is."""


def write_single_level(model: Any, followers: Iterable[Any], path: Path, shown: Iterable[Any] = ()) -> ModelSize:
    """Write the MILP that the exact solver would search, whose optimum is the leader's objective.

    Presolve removes some variables. Those of them that are `shown` get a column again, and a row that defines it.
    """
    reading, clock = ParsedModel(model, followers), Clock(None)
    problem = bound_quadratic_columns(bound_prices(scale(merge_twins(reduce_problem(reading.problem))), clock))
    limits = list_limits(problem)
    single = single_level(problem, limits, derive_bounds(problem, limits, clock))
    names = _Names(reading, problem, single)
    squares = _check_writable(single, names)
    pairs = len(single.pairs.columns)
    program = node_program(single, np.full(pairs, OPEN, dtype=np.int8), np.ones(pairs, dtype=bool))
    program = _in_own_units(program.with_objective(program.cost, squares, program.offset), problem, single.unit)

    removed = np.setdiff1d(np.fromiter(map(reading.column, shown), dtype=int), problem.column_sources)
    terms = problem.origin[removed] @ diagonal(1 / _sizes(problem))
    definitions = sparse.hstack([-widened(terms, len(program.cost)), sparse.eye_array(len(removed))], format="csr")
    program = program.with_columns(np.zeros(len(removed)), -np.inf, np.inf)
    program = program.with_rows(definitions, problem.shift[removed], problem.shift[removed])
    restored = [reading.variables[at].name for at in removed]
    columns = [*names.columns, *restored]
    if program.offset:  # readers differ on the sign of an objective's constant, and some drop it
        program = replace(program.with_columns(np.array([program.offset]), 1, 1), offset=0.0)
        columns.append("constant")
    rows = [*names.rows, *(f"definition.{name}" for name in restored)]

    lower, upper = program.row_lower, program.row_upper
    kept = np.isfinite([lower, upper]).any(axis=0) & ((row_counts(program.matrix) > 0) | (lower > 0) | (upper < 0))
    program = replace(program, matrix=program.matrix[kept], row_lower=lower[kept], row_upper=upper[kept])
    legal = _legal([*columns, *(name for name, keep in zip(rows, kept, strict=True) if keep)])
    write_model(program, path, legal[: len(columns)], legal[len(columns) :], maximise=reading.sense < 0)
    return ModelSize(len(columns), int(program.integer.sum()), int(kept.sum()), squares is not None)


class _Names:
    """The names of the columns and the rows of `node_program`, where every pair has a binary."""

    def __init__(self, reading: ParsedModel, problem: Problem, single: SingleLevel) -> None:
        followers, pairs = problem.followers, single.pairs
        variables = [reading.variables[at].name for at in problem.column_sources]
        constraints = [reading.constraints[at].name for at in np.r_[problem.row_sources, followers.sources]]
        decided = [variables[at] for at in np.flatnonzero(followers.columns)]
        limits, numbered = constraints[len(problem.row_sources) :] + decided, list_limits(problem)
        sides = [
            name if equal else f"{name}.lower"
            for name, equal in zip(limits, numbered.lower == numbered.upper, strict=True)
        ]
        sides += [f"{name}.upper" for name in limits]
        sides = [sides[at] for at in single.sides]
        self.paired = [sides[column - len(variables)] for column in pairs.columns]
        height, width = single.program.matrix.shape

        self.columns = _padded(variables + [f"multiplier.{name}" for name in sides], width, "auxiliary")
        self.columns += [f"binds.{self.paired[at]}" for at in np.unique(pairs.groups, return_index=True)[1]]
        rows = constraints + [f"always_binds.{sides[at]}" for at in single.held]
        self.rows = _padded(rows + [f"stationarity.{name}" for name in decided], height, "cut")
        self.rows += [f"{kind}_bound.{name}" for kind in ("multiplier", "slack") for name in self.paired]


def _padded(names: list[str], size: int, stem: str) -> list[str]:
    return names + [f"{stem}[{at}]" for at in range(size - len(names))]


def _check_writable(single: SingleLevel, names: _Names) -> Any:
    """The objective's squares, if it has any. What else is not linear is refused."""
    if unbounded := [names.paired[at] for at in np.flatnonzero(~has_bounds(single))]:
        raise InputError(
            f"No bound can be derived for the slack or the multiplier of {listing(unbounded, most=3)}, so the model "
            "needs SOS constraints, which are not written. Give those quantities limits, or use the method exact."
        )
    if quadratic := [names.rows[row] for row in single.products if row != OBJECTIVE]:
        raise InputError(
            f"Quadratic costs stand in {listing(quadratic, most=3)}, and quadratic constraints are not written. "
            "Make the costs linear, or use the method exact."
        )
    squares = factor_squares(single.products[OBJECTIVE]) if single.products else None
    if single.products and squares is None:
        raise InputError("The leader's objective is not convex, so it is not written. Use the method exact.")
    return squares


def _sizes(problem: Problem) -> Any:
    """What one unit of each scaled column is in the model that was read."""
    return problem.origin[problem.column_sources].diagonal()


def _in_own_units(program: Program, problem: Problem, unit: float) -> Program:
    """`program` with the model's own variables and objective unscaled. The multipliers keep their scale."""
    sizes = np.r_[_sizes(problem), np.ones(len(program.cost) - len(problem.column_sources))]
    inverse = diagonal(1 / sizes)
    squares = None if program.squares is None else unit**0.5 * widened(program.squares, len(sizes)) @ inverse
    program = program.with_objective(unit * program.cost / sizes, squares, unit * program.offset)
    matrix = program.matrix @ inverse
    program = replace(program, matrix=matrix, lower=program.lower * sizes, upper=program.upper * sizes)
    # A row is scaled up where its entries have become small, and never down, which would loosen it.
    return divide_rows(program, np.minimum(row_sizes(matrix, program.integer), 1))


def _legal(names: Sequence[str]) -> list[str]:
    """Names that every reader takes, no two alike: `follower[Süd 1].exchange[3]` is `follower(Sud_1).exchange(3)`."""
    taken: dict[str, None] = {}
    for name in names:
        plain = re.sub("['\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
        plain = re.sub(r"[^A-Za-z0-9_.,()@]", "_", plain.replace("[", "(").replace("]", ")"))
        if len(plain) > _LONGEST:
            plain = f"{plain[: _LONGEST // 2]}...{plain[-_LONGEST // 2 :]}"
        numbered = (f"{plain}_{number}" for number in count(2))
        taken[next(each for each in numbered if each not in taken) if plain in taken else plain] = None
    return list(taken)
