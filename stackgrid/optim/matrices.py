"""Operations on sparse matrices."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stackgrid.arrays import Array, Indices

Matrix = Any  # a scipy csr_array with no stored zeros
Mask = NDArray[np.bool_]
ROUNDING = 1e-12  # relative size below which a difference is taken for rounding error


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
