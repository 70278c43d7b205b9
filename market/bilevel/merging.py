"""Merge blocks that differ only in size: the same battery in 35 scenarios, or load cuts that cost the same.

Such blocks have the same set of best answers, up to scale. The set is convex, so where the leader sees only a weighted
sum of their answers, it loses nothing if they all give the same one.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stackgrid.arrays import Indices
from stackgrid.market.bilevel.problem import Problem
from stackgrid.optim.matrices import (
    Matrix,
    column_counts,
    entry_rows,
    fingerprints,
    largest,
    members,
    rounded,
    row_counts,
)


def merge_twins(problem: Problem) -> Problem:
    leader, followers = problem.leader, problem.followers
    row_blocks, blocks = followers.blocks
    count = len(row_blocks) + len(blocks)
    limits = np.r_[leader.lower, leader.upper, followers.row_lower, followers.row_upper]
    size = largest(np.r_[blocks, blocks, row_blocks, row_blocks], limits, count)

    # Each column as a line of bytes: its bounds, its rows, its cost, and how the leader sees it.
    rows_of, place = members(row_blocks), np.zeros(len(row_blocks), dtype=np.int32)
    for rows in rows_of.values():
        place[rows] = np.arange(len(rows))
    own = followers.own.T.tocsr()
    own.indices = place[own.indices]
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
    for product in problem.products.values():
        tied |= abs(product + product.T) @ followers.columns > 0
    apart = {*blocks[tied].tolist(), *row_blocks[row_counts(followers.given) > 0].tolist()}
    first: dict[object, Indices] = {}
    twin = np.arange(len(blocks))
    for block, columns in members(blocks).items():
        if block not in apart:
            lines = tuple(part[column] for column in columns.tolist() for part in parts)
            key = lines, bounds[columns].tobytes(), row_limits[rows_of.get(block, [])].tobytes()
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
