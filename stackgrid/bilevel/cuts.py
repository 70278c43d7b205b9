"""Inequalities that every answer obeys, and that the LP relaxation of the KKT model does not.

That relaxation lets each block answer a mix of prices, and each block another mix. Both kinds of inequality here
multiply a limit on prices or multipliers by a limit on schedules, which ties the mixes together.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.kkt import SingleLevel
from stackgrid.bilevel.multiplier_bounds import Bounds
from stackgrid.bilevel.problem import Problem
from stackgrid.bilevel.slack_bounds import Limits
from stackgrid.optim.matrices import (
    Mask,
    Matrix,
    column_counts,
    diagonal,
    entry_rows,
    fingerprints,
    largest,
    members,
    places_within,
    row_counts,
    widened,
)
from stackgrid.optim.program import Program

_ALIKE = 1e-4  # costs that differ by a smaller share give a cut that is mostly round-off


def with_ordering_cuts(problem: Problem, limits: Limits, bounds: Bounds, model: SingleLevel) -> SingleLevel:
    """`model` with cuts between blocks that have one matrix and the same prices, whatever their costs and limits.

    The multipliers of such a block A are feasible in the dual of another, B, if B had A's costs. So by weak duality
    `levels_B·λ_A ≤ bill_B + cost_A·y_B`, which is linear. It makes a cheap generator run before a dear one does.
    Blocks are sorted by cost, and neighbours get a cut each way.
    """
    followers, blocks = problem.followers, problem.followers.blocks[1]
    size, count = len(blocks), len(limits.lower)
    # Undo the scaling, which differs from block to block.
    sizes = problem.origin[problem.column_sources].diagonal()
    own = (limits.own @ diagonal(1 / sizes)).sorted_indices()
    leading, prices = own.data[own.indptr[:-1]], diagonal(1 / sizes) @ followers.prices
    units = largest(blocks[entry_rows(prices)], prices.data, model.bills.shape[0])
    costs, prices = followers.cost / sizes / units[blocks], diagonal(1 / units[blocks]) @ prices

    columns_of, limits_of = members(blocks), members(limits.block)
    sides_of, ends = members(limits.block[model.sides % count]), np.r_[bounds.lowest, -bounds.highest]
    paired = np.unique(limits.block[model.sides[model.pairs.columns - size] % count])
    paired = np.setdiff1d(paired, np.r_[limits.block[~limits.steady], blocks[followers.quadratic]])
    own.data /= leading[entry_rows(own)]
    own.indices = places_within(blocks)[own.indices]
    row_keys, price_keys = fingerprints(own), fingerprints(prices.sorted_indices())
    kinds, families = np.c_[limits.lower == limits.upper, leading > 0], defaultdict(list)
    for block in paired.tolist():
        rows, columns = limits_of[block], columns_of[block]
        key = *(row_keys[at] for at in rows), *(price_keys[at] for at in columns), kinds[rows].tobytes()
        families[key].append(block)

    def cut(a: int, b: int) -> tuple[Indices, Array]:
        """The columns and entries of `cost_A·y_B − levels_B·λ_A`, in the units of B's bill."""
        upper, mine = np.divmod(model.sides[sides_of[a]], count)
        theirs = limits_of[b][np.searchsorted(limits_of[a], mine)]
        levels = ends[upper * count + theirs] * leading[mine] / leading[theirs] / units[a]
        entries = np.r_[costs[columns_of[a]] * sizes[columns_of[b]], -levels]
        return np.r_[columns_of[b], size + sides_of[a]], units[b] * entries

    cuts = []
    for family in families.values():
        for a, b in pairwise(sorted(family, key=lambda block: costs[columns_of[block]].sum())):
            if not np.allclose(costs[columns_of[a]], costs[columns_of[b]], rtol=_ALIKE, atol=0):
                cuts += [(b, *cut(a, b)), (a, *cut(b, a))]
    if not (cuts := [each for each in cuts if np.isfinite(each[2]).all()]):
        return model
    billed, places, entries = zip(*cuts, strict=True)
    starts, shape = np.cumsum([0, *map(len, places)]), (len(cuts), model.bills.shape[1])
    matrix = model.bills[list(billed)] + sparse.csr_array((np.hstack(entries), np.hstack(places), starts), shape)
    return replace(model, program=model.program.with_rows(matrix, 0, np.inf))


# The reformulation-linearisation technique (Sherali and Adams).
#
# The product of two limits is again a limit. Each product of a price with a quantity gets a column of its own, in
# which the bills are linear. Only products within one step are taken.


@dataclass(frozen=True)
class Factors:
    """`rows·z − levels` is zero where `equal`, and else no less."""

    rows: Matrix
    levels: Array
    equal: Mask

    @classmethod
    def within(cls, program: Program, columns: Mask) -> "Factors":
        """The rows and bounds of `program` that use only these columns."""
        rows = sparse.vstack([program.matrix, sparse.eye_array(len(columns))], format="csr")
        rows.eliminate_zeros()
        lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
        inside, equal = (abs(rows) @ ~columns == 0) & (row_counts(rows) > 0), lower == upper
        low, high = inside & np.isfinite(lower), inside & np.isfinite(upper) & ~equal
        rows = sparse.vstack([rows[low], -rows[high]], format="csr")
        return cls(rows, np.r_[lower[low], -upper[high]], np.r_[equal[low], equal[high]])

    def __getitem__(self, chosen: Indices) -> "Factors":
        return Factors(self.rows[chosen], self.levels[chosen], self.equal[chosen])

    @property
    def basic(self) -> Mask:
        """One bound of each column. An equation's products with these imply its products with all other limits."""
        single = np.flatnonzero(row_counts(self.rows) == 1)
        return np.isin(np.arange(len(self.levels)), single[np.unique(self.rows[single].indices, return_index=True)[1]])


def product_relaxation(problem: Problem, model: SingleLevel, relaxed: Program, most: int) -> Program:
    """The LP `relaxed`, whose first columns are the model's, with the prices' products unless there are over `most`.

    The model must be linear, its blocks steady, and its prices the leader's.
    """
    program, followers = model.program, problem.followers
    width, size = len(program.cost), len(followers.columns)
    prices = widened(followers.prices, width).T.tocsr()
    dual = (row_counts(prices) > 0) | (np.arange(width) >= size)
    priced = widened(_pattern(prices), width)
    products = _with_nearest(priced, program.matrix[: len(problem.leader.row_lower)], dual, followers.columns)
    if products.nnz > most:
        return relaxed

    duals, primals = Factors.within(program, dual), Factors.within(program, ~dual)
    covered = (_pattern(duals.rows) @ products @ _pattern(primals.rows).T).tocoo()
    left, right = covered.row, covered.col
    whole = covered.data == row_counts(duals.rows)[left] * row_counts(primals.rows)[right]
    needed = whole & (~duals.equal[left] | primals.basic[right]) & (~primals.equal[right] | duals.basic[left])
    program = _with_products(relaxed, products, duals[left[needed]], primals[right[needed]])
    terms = followers.prices.tocoo()
    places = followers.blocks[1][terms.row], _find(products, terms.col, terms.row)
    bills = sparse.csr_array((terms.data, places), shape=(model.bills.shape[0], products.nnz))
    rows = sparse.hstack([widened(model.bills, len(relaxed.cost)), -bills], format="csr")
    return program.with_rows(rows[row_counts(bills) > 0], 0, 0)


def _with_nearest(priced: Matrix, rows: Matrix, dual: Mask, followers: Mask) -> Matrix:
    """For each price, the columns that it prices, and the leader's columns that its `rows` join soonest to those."""
    rows, front = _pattern(rows[abs(rows) @ dual == 0]), priced
    free = ~dual
    free[: len(followers)] &= ~followers
    while (front := _pattern(front @ rows.T @ rows @ diagonal(free))).nnz:
        priced, free = priced + front, free & (column_counts(front) == 0)
    return _pattern(priced)


def _with_products(program: Program, products: Matrix, left: Factors, right: Factors) -> Program:
    """`program` with the columns of `products`, and a row for each factor on the `left` times that on the `right`."""
    lengths, across = row_counts(left.rows) * row_counts(right.rows), row_counts(right.rows)
    row = np.repeat(np.arange(len(lengths)), lengths)
    one, other = np.divmod(np.arange(len(row)) - (np.cumsum(lengths) - lengths)[row], across[row])
    one, other = left.rows.indptr[row] + one, right.rows.indptr[row] + other
    places = row, _find(products, left.rows.indices[one], right.rows.indices[other])
    lifted = sparse.csr_array((left.rows.data[one] * right.rows.data[other], places), (len(lengths), products.nnz))
    linear = widened(-diagonal(right.levels) @ left.rows - diagonal(left.levels) @ right.rows, len(program.cost))
    program = program.with_columns(np.zeros(products.nnz), -np.inf, np.inf)
    levels = -left.levels * right.levels
    upper = np.where(left.equal | right.equal, levels, np.inf)
    return program.with_rows(sparse.hstack([linear, lifted], format="csr"), levels, upper)


def _find(pattern: Matrix, rows: Indices, columns: Indices) -> Indices:
    """The places of some of a pattern's entries."""
    keys = np.ravel_multi_index((entry_rows(pattern), pattern.indices), pattern.shape)
    return np.searchsorted(keys, np.ravel_multi_index((rows, columns), pattern.shape)).astype(np.int32)


def _pattern(matrix: Matrix) -> Matrix:
    return sparse.csr_array(matrix != 0, dtype=float).sorted_indices()
