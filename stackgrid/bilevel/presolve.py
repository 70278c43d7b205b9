"""Presolve: drop what cannot matter to the followers, merge blocks that differ only in size, and scale the rest."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stackgrid.arrays import Indices
from stackgrid.bilevel.problem import OBJECTIVE, Followers, Problem
from stackgrid.optim.matrices import (
    ROUNDING,
    Matrix,
    column_counts,
    diagonal,
    entry_rows,
    fingerprints,
    largest,
    members,
    narrowed,
    places_within,
    rounded,
    row_counts,
    span,
)
from stackgrid.optim.scaling import SCALINGS, Scaling, divide_rows, row_sizes, typical

_NO_COST = 1e-8  # of a block's largest cost; a smaller one must not set its unit


def reduce_problem(problem: Problem) -> Problem:
    """Take out of the followers' LPs what cannot matter, so that they fall apart into small blocks.

    A microgrid whose import limit can never bind is no longer one LP: its generator, its battery and each hour's load
    cut answer the price on their own.
    """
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
    sources = np.r_[problem.row_sources, followers.sources[empty]]
    followers = replace(followers, row_lower=row_lower, row_upper=row_upper).with_rows(needed)
    return replace(problem, leader=leader, followers=followers, row_sources=sources)


def _without_sums(problem: Problem) -> Problem:
    """Substitute each variable that one equation defines, that no other row uses, and whose bounds cannot bind."""
    leader, followers = problem.leader, problem.followers
    own, rows = followers.own, entry_rows(followers.own)
    equation = (followers.row_lower == followers.row_upper) & (row_counts(followers.given) == 0)
    entries = np.flatnonzero(equation[rows] & ((column_counts(own) == 1) & ~followers.quadratic)[own.indices])
    rows, columns, pivots = rows[entries], own.indices[entries], own.data[entries]
    # One row for each candidate: column = terms·z + constant.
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


def merge_twins(problem: Problem) -> Problem:
    """Merge blocks that differ only in size: the same battery in 35 scenarios, or load cuts that cost the same.

    Such blocks have the same set of best answers, up to scale. The set is convex, so where the leader sees only a
    weighted sum of their answers, it loses nothing if they all give the same one.
    """
    leader, followers = problem.leader, problem.followers
    row_blocks, blocks = followers.blocks
    count = len(row_blocks) + len(blocks)
    limits = np.r_[leader.lower, leader.upper, followers.row_lower, followers.row_upper]
    size = largest(np.r_[blocks, blocks, row_blocks, row_blocks], limits, count)

    # Each column as bytes: its bounds, its rows, its cost, and how the leader sees it.
    rows_of, own = members(row_blocks), followers.own.T.tocsr()
    own.indices = places_within(row_blocks)[own.indices]
    costs = sparse.hstack([sparse.csr_array(followers.cost[:, None]), followers.prices], format="csr")
    seen = [sparse.csr_array(leader.cost[:, None]), leader.matrix.T, *(p + p.T for p in problem.products.values())]
    parts = [
        fingerprints(own),
        fingerprints(_normalised(costs, blocks)),
        fingerprints(_normalised(sparse.hstack(seen, "csr"), blocks)),
    ]
    bounds = rounded(np.c_[leader.lower, leader.upper] / size[blocks, None])
    row_limits = rounded(np.c_[followers.row_lower, followers.row_upper] / size[row_blocks, None])

    tied = ~followers.columns | (column_counts(followers.given) > 0) | (column_counts(followers.prices) > 0)
    tied |= followers.quadratic
    for product in problem.products.values():
        tied |= abs(product + product.T) @ followers.columns > 0
    apart = {*blocks[tied].tolist(), *row_blocks[row_counts(followers.given) > 0].tolist()}
    first: dict[object, Indices] = {}
    twin = np.arange(len(blocks))
    for block, columns in members(blocks).items():
        if block not in apart:
            columns_as_bytes = tuple(part[column] for column in columns.tolist() for part in parts)
            key = columns_as_bytes, bounds[columns].tobytes(), row_limits[rows_of.get(block, [])].tobytes()
            twin[columns] = first.setdefault(key, columns)

    kept = twin == np.arange(len(twin))
    if kept.all():
        return problem
    mapping = sparse.csr_array((size[blocks] / size[blocks[twin]], (np.arange(len(twin)), twin)), (len(twin),) * 2)
    problem = replace(problem, followers=followers.with_rows(np.isin(row_blocks, blocks[kept])))
    return problem.substitute(kept, mapping, np.zeros(len(twin)))


def _normalised(matrix: Matrix, blocks: Indices) -> Matrix:
    matrix.sort_indices()
    labels = blocks[entry_rows(matrix)]
    matrix.data = matrix.data / largest(labels, matrix.data, len(blocks))[labels]
    return matrix


def scale(problem: Problem, scaling: Scaling = SCALINGS[0]) -> Problem:
    """Scale a bilevel problem: its columns and rows as one program, and the costs of each block by their own size."""
    size, sizes = len(problem.leader.cost), scaling.columns(problem.joint)
    # However small a price's bounds are, they are no epsilon: it multiplies quantities that may be as large.
    reach = np.maximum(abs(problem.leader.lower), abs(problem.leader.upper))
    tiny = (column_counts(problem.followers.prices) > 0) & (reach > 0) & (reach < sizes / 1024)
    sizes[tiny] = np.exp2(np.log2(reach[tiny]).round())
    problem = problem.substitute(np.ones(size, dtype=bool), diagonal(sizes), np.zeros(size))
    leader, followers = problem.leader, problem.followers

    rows = row_sizes(leader.matrix, leader.integer)
    leader = divide_rows(leader, rows)
    products = {row: product if row == OBJECTIVE else product / rows[row] for row, product in problem.products.items()}

    blocks = followers.blocks[1]
    slopes = followers.prices + followers.hessian
    labels, terms = np.r_[blocks, blocks[entry_rows(slopes)]], abs(np.r_[followers.cost, slopes.data])
    terms[terms < _NO_COST * largest(labels, terms, labels.max(initial=0) + 1)[labels]] = 0
    costs = typical(labels, terms, size)[blocks]
    rows = row_sizes(followers.own, leader.integer)
    followers = Followers(
        followers.columns,
        followers.cost / costs,
        diagonal(1 / costs) @ followers.prices,
        diagonal(1 / costs) @ followers.hessian,
        diagonal(1 / rows) @ followers.own,
        diagonal(1 / rows) @ followers.given,
        followers.row_lower / rows,
        followers.row_upper / rows,
        followers.sources,
    )
    return replace(problem, leader=leader, products=products, followers=followers)
