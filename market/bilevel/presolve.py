"""Take out of the followers' LPs what cannot matter, so that they fall apart into small blocks.

A microgrid whose import limit can never bind is no longer one LP: its generator, its battery and each hour's load cut
answer the price on their own.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stackgrid.market.bilevel.problem import Problem
from stackgrid.optim.matrices import (
    ROUNDING,
    column_counts,
    diagonal,
    entry_rows,
    fingerprints,
    narrowed,
    row_counts,
    span,
)


def presolve(problem: Problem) -> Problem:
    while True:
        size = problem.followers.own.shape
        problem = _without_sums(_without_idle_rows(_without_fixed_columns(problem)))
        if problem.followers.own.shape == size:
            return _with_ranges(problem)


def _without_fixed_columns(problem: Problem) -> Problem:
    leader = problem.leader
    fixed = (leader.lower == leader.upper) & ~leader.integer
    return problem.substitute(~fixed, diagonal(~fixed), np.where(fixed, leader.lower, 0)) if fixed.any() else problem


def _without_idle_rows(problem: Problem) -> Problem:
    """Turn rows of one variable into bounds, drop limits that the bounds imply, and hand over rows of no variable."""
    leader, followers = problem.leader, problem.followers
    alone = row_counts(followers.given) == 0
    single, empty = alone & (row_counts(followers.own) == 1), row_counts(followers.own) == 0
    entries = followers.own[single]
    ends = followers.row_lower[single], followers.row_upper[single]
    lower, upper = narrowed(leader.lower, leader.upper, entries.indices, 1 / entries.data, *ends)
    leader = replace(
        leader,
        matrix=sparse.vstack([leader.matrix, followers.given[empty]], format="csr"),
        row_lower=np.r_[leader.row_lower, followers.row_lower[empty]],
        row_upper=np.r_[leader.row_upper, followers.row_upper[empty]],
        lower=lower,
        upper=upper,
    )
    least, most = span(followers.own + followers.given, lower, upper)
    ranged = followers.row_lower != followers.row_upper
    row_lower = np.where(ranged & (least >= followers.row_lower), -np.inf, followers.row_lower)
    row_upper = np.where(ranged & (most <= followers.row_upper), np.inf, followers.row_upper)
    needed = ~single & ~empty & (np.isfinite(row_lower) | np.isfinite(row_upper))
    followers = replace(followers, row_lower=row_lower, row_upper=row_upper).with_rows(needed)
    return replace(problem, leader=leader, followers=followers)


def _without_sums(problem: Problem) -> Problem:
    """Substitute each variable that one equation defines, that no other row uses, and whose bounds cannot bind."""
    leader, followers = problem.leader, problem.followers
    own, rows = followers.own, entry_rows(followers.own)
    equation = (followers.row_lower == followers.row_upper) & (row_counts(followers.given) == 0)
    entries = np.flatnonzero(equation[rows] & (column_counts(own)[own.indices] == 1))
    rows, columns, pivots = rows[entries], own.indices[entries], own.data[entries]
    # One line for each candidate: column = terms·z + constant.
    terms = own[rows]
    terms.data = np.where(terms.indices == columns[entry_rows(terms)], 0, -terms.data / pivots[entry_rows(terms)])
    terms.eliminate_zeros()
    constants = followers.row_lower[rows] / pivots
    least, most = span(terms, leader.lower, leader.upper)
    lower, upper = leader.lower[columns], leader.upper[columns]
    free = (least + constants >= lower - ROUNDING * abs(lower)) & (most + constants <= upper + ROUNDING * abs(upper))
    chosen = np.flatnonzero(free)[np.unique(rows[free], return_index=True)[1]]
    if not len(chosen):
        return problem
    kept = ~np.isin(np.arange(own.shape[1]), columns[chosen])
    places = diagonal(np.ones(len(kept)))[:, columns[chosen]]
    problem = replace(problem, followers=followers.with_rows(~np.isin(np.arange(own.shape[0]), rows[chosen])))
    return problem.substitute(kept, diagonal(kept) + places @ terms[chosen], places @ constants[chosen])


def _with_ranges(problem: Problem) -> Problem:
    """Join rows that are multiples of each other, such as a ramp's two directions, into one row with two limits."""
    followers = problem.followers
    rows = sparse.hstack([followers.own, followers.given], format="csr").sorted_indices()
    leading = rows.data[rows.indptr[:-1]]
    rows.data = rows.data / leading[entry_rows(rows)]
    first: dict[bytes, int] = {}
    twin = np.array([first.setdefault(key, row) for row, key in enumerate(fingerprints(rows))], dtype=np.int32)
    ratio = leading[twin] / leading
    lower, upper = narrowed(
        followers.row_lower, followers.row_upper, twin, ratio, followers.row_lower, followers.row_upper
    )
    followers = replace(followers, row_lower=lower, row_upper=upper).with_rows(twin == np.arange(len(twin)))
    return replace(problem, followers=followers)
