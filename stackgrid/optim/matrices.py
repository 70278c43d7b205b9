"""Operations on sparse matrices, and the scaling of a program's rows and columns."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stackgrid.arrays import Array, Indices
from stackgrid.optim.program import Program

Matrix = Any  # a scipy csr_array with no stored zeros
Mask = NDArray[np.bool_]
ROUNDING = 1e-12  # relative size below which a difference is taken for rounding error

_NARROWEST = 64  # no column's size exceeds its own bounds by more than this factor
_LARGEST_ENTRY = 1024  # of a continuous column in a scaled row
_NEGLIGIBLE = 1e-12  # a limit this small is the rounding error of a substitution


def diagonal(values: Array | Mask) -> Matrix:
    matrix = sparse.diags_array(values.astype(float), format="csr")
    matrix.eliminate_zeros()
    return matrix


def times(left: Matrix, right: Matrix) -> Matrix:
    """The product, without the rounding errors that remain where terms cancel."""
    product = left @ right
    return sparse.csr_array(product.multiply(abs(product) > ROUNDING * (abs(left) @ abs(right))))


def widened(matrix: Matrix, width: int) -> Matrix:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


def line_at(row: int, values: Array, height: int) -> Matrix:
    """A matrix with `values` in one row, which counts from the end if negative."""
    columns = np.flatnonzero(values)
    return sparse.csr_array((values[columns], (np.full(len(columns), row % height), columns)), (height, len(values)))


def rounded(values: Array) -> Array:
    """To eleven significant digits, so that values which differ by rounding error compare equal."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(fraction.round(11), exponent) + 0.0


def fingerprints(matrix: Matrix) -> list[bytes]:
    """Bytes that are equal for equal rows."""
    entries = np.c_[matrix.indices, rounded(matrix.data)]
    return [entries[start:end].tobytes() for start, end in pairwise(matrix.indptr.tolist())]


def row_counts(matrix: Matrix) -> Indices:
    return np.asarray(np.diff(matrix.indptr), dtype=np.int32)


def column_counts(matrix: Matrix) -> Indices:
    return np.bincount(matrix.indices, minlength=matrix.shape[1]).astype(np.int32)


def entry_rows(matrix: Matrix) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), row_counts(matrix))


def span(matrix: Matrix, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each row over a box."""
    ends = matrix.data * lower[matrix.indices], matrix.data * upper[matrix.indices]
    rows, count = entry_rows(matrix), matrix.shape[0]
    least, most = (np.bincount(rows, end, count).astype(float) for end in (np.minimum(*ends), np.maximum(*ends)))
    return least, most


def narrowed(lower: Array, upper: Array, places: Indices, factors: Array, *ends: Array) -> tuple[Array, Array]:
    """Intersect the intervals at `places` with `factors` times the intervals between `ends`."""
    lower, upper, (low, high) = lower.copy(), upper.copy(), (factors * end for end in ends)
    np.maximum.at(lower, places, np.where(factors > 0, low, high))
    np.minimum.at(upper, places, np.where(factors > 0, high, low))
    return lower, np.where(np.isclose(lower, upper, rtol=ROUNDING, atol=0), lower, upper)


def components(matrix: Matrix) -> tuple[Indices, Indices]:
    """Label the rows and the columns, so that no entry joins two labels. Every label is below the sum of both sizes."""
    rows, columns = matrix.shape
    graph = sparse.csr_array(
        (np.ones(matrix.nnz), matrix.indices, np.r_[np.zeros(columns, dtype=int), matrix.indptr]),
        shape=(columns + rows, columns + rows),
    )
    labels = connected_components(graph, directed=False)[1]
    return labels[columns:], labels[:columns]


def members(labels: Indices) -> dict[int, Indices]:
    """The positions that hold each label."""
    order = np.argsort(labels, kind="stable").astype(np.int32)
    names, starts = np.unique(labels[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=False))


def places_within(labels: Indices) -> Indices:
    """The place of each position among those with its label."""
    places = np.zeros(len(labels), dtype=np.int32)
    for positions in members(labels).values():
        places[positions] = np.arange(len(positions))
    return places


def largest(labels: Indices, values: Array, count: int) -> Array:
    """The largest finite magnitude under each label, or 1 where there is none."""
    sizes = np.zeros(count)
    np.maximum.at(sizes, labels, np.where(np.isfinite(values), abs(values), 0))
    return np.where(sizes > 0, sizes, 1)


# Bring a program's numbers near 1, so that a solver's tolerances mean the same for one home as for a million.
#
# Sizes come from medians, which a huge limit that never binds does not move. They are powers of two, which lose no
# digit.


@dataclass(frozen=True)
class Scaling:
    """Columns are sized in groups, each by the `quantile` of its own limits.

    A row joins its columns in one group, unless its coefficients differ by more than the factor `spread`. Such a row
    converts between two scales, as `draw = count·exchange` does, and each side keeps its own.
    """

    quantile: float
    spread: float

    def columns(self, program: Program) -> Array:
        """The size of each column. That of an integer column is 1."""
        matrix = abs(program.matrix @ diagonal(~program.integer))
        rows, (height, width) = entry_rows(matrix), matrix.shape
        joins = _greatest(rows, matrix.data, height) * _greatest(rows, 1 / matrix.data, height) <= self.spread
        inner = diagonal(joins) @ matrix
        sizes, row_sizes = _balanced(inner)
        row_groups, groups = components(inner)
        row_limits = np.where(joins, [program.row_lower, program.row_upper], 0) / row_sizes
        limits = np.r_[program.lower / sizes, program.upper / sizes, row_limits.ravel()]
        labels = np.r_[groups, groups, row_groups, row_groups]
        level = typical(labels, np.where(abs(limits) < _NEGLIGIBLE, 0, limits), height + width, self.quantile, np.inf)
        level = _coupled(program, matrix @ diagonal(sizes), ~joins, groups, level)
        reach = np.maximum(abs(program.lower), abs(program.upper))
        cap = np.exp2(np.log2(np.where(reach > _NEGLIGIBLE, _NARROWEST * reach, np.inf)).round())
        return np.where(program.integer, 1, np.minimum(sizes * level[groups], cap))


@dataclass(frozen=True)
class AsWritten(Scaling):
    """Leaves the columns in the model's own units."""

    quantile: float = 0
    spread: float = 0

    def columns(self, program: Program) -> Array:
        return np.ones(len(program.cost))


SCALINGS = (Scaling(0.5, 128), Scaling(0.1, 8), AsWritten())
"""In the order in which they are tried."""


def scaled(program: Program, columns: Array) -> tuple[Program, float]:
    """The program over `x / columns` with its rows and its objective near 1, and the unit of that objective."""
    cost, squares = program.cost * columns, program.squares
    if squares is not None:
        squares = widened(squares, len(cost)) @ diagonal(columns)
    sizes = cost if squares is None else abs(cost) + squares.power(2).sum(axis=0)
    unit = float(typical(np.zeros(len(cost), dtype=np.int32), sizes, 1)[0])
    program = program.with_objective(
        cost / unit, None if squares is None else squares / unit**0.5, program.offset / unit
    )
    matrix, lower, upper = program.matrix @ diagonal(columns), program.lower / columns, program.upper / columns
    program = replace(program, matrix=matrix, lower=lower, upper=upper)
    return divide_rows(program, row_sizes(matrix, program.integer)), unit


def row_sizes(matrix: Matrix, integer: Mask) -> Array:
    """Each row's median entry, raised where a few negligible entries would blow up the others."""
    rows, height = entry_rows(matrix), matrix.shape[0]
    largest = _greatest(rows, abs(matrix.data) * ~integer[matrix.indices], height)
    floor = typical(np.arange(height, dtype=np.int32), largest / _LARGEST_ENTRY, height, default=0)
    return np.asarray(np.maximum(typical(rows, matrix.data, height), floor))


def divide_rows(program: Program, sizes: Array) -> Program:
    lower, upper = program.row_lower / sizes, program.row_upper / sizes
    return replace(program, matrix=diagonal(1 / sizes) @ program.matrix, row_lower=lower, row_upper=upper)


def typical(labels: Indices, values: Array, count: int, quantile: float = 0.5, default: float = 1) -> Array:
    """The power of two nearest a quantile of the magnitudes under each label. Zeros and infinities do not count."""
    counted = np.isfinite(values) & (values != 0)
    labels, powers = labels[counted], np.log2(abs(values[counted]))
    ranked = np.r_[np.exp2(powers[np.lexsort((powers, labels))].round()), default]
    sizes = np.bincount(labels, minlength=count)
    return np.asarray(ranked[np.where(sizes > 0, np.cumsum(sizes) - sizes + ((sizes - 1) * quantile).astype(int), -1)])


def _balanced(matrix: Matrix) -> tuple[Array, Array]:
    """Sizes of the columns and of the rows that bring the median entry of each near 1."""
    rows, (height, width) = entry_rows(matrix), matrix.shape
    columns = np.ones(width)
    for _ in range(3):
        sizes = typical(rows, matrix.data * columns[matrix.indices], height)
        columns = 1 / typical(matrix.indices, matrix.data / sizes[rows], width)
    return columns, sizes


def _coupled(program: Program, matrix: Matrix, coupling: Mask, groups: Indices, level: Array) -> Array:
    """Each group's level, corrected by the rows between groups. It comes in infinite for a group with no limit.

    No term of an equation is much greater than all the others, whatever its own limits allow. And a group with no
    limit is as large as the terms beside it.
    """
    matrix = sparse.csr_array(matrix[coupling])
    rows, group, height = entry_rows(matrix), groups[matrix.indices], matrix.shape[0]
    ends = abs(np.array([program.row_lower, program.row_upper])[:, coupling])
    limit = np.where(np.isfinite(ends), ends, 0).max(axis=0)[rows]
    equation = (program.row_lower == program.row_upper)[coupling][rows]

    def beside(terms: Array) -> Array:
        """For each entry, the level at which it would equal the largest other term of its row."""
        top = _greatest(rows, terms, height)[rows]
        alone = (terms == top) & (np.bincount(rows, terms == top, height)[rows] == 1)
        others = np.where(alone, _greatest(rows, np.where(alone, 0, terms), height)[rows], top)
        return np.asarray(np.maximum(others, limit) / matrix.data)

    caps = np.where(equation, beside(matrix.data * level[group]), np.inf)
    level = np.minimum(level, typical(group, caps, len(level), default=np.inf))
    for _ in range(3):
        known = np.where(np.isfinite(level), level, 0)
        level = np.where(known > 0, level, typical(group, beside(matrix.data * known[group]), len(level), 0.5, np.inf))
    return np.where(np.isfinite(level), level, 1)


def _greatest(labels: Indices, values: Array, count: int) -> Array:
    greatest = np.zeros(count)
    np.maximum.at(greatest, labels, values)
    return greatest
