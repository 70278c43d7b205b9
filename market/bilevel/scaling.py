"""Bring a problem's numbers near 1, so that the solvers' tolerances mean the same in kW as in MW.

Sizes come from medians, which a huge limit that never binds does not move. They are powers of two, which lose no digit.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.market.bilevel.matrices import components, diagonal, entry_rows
from stackgrid.market.bilevel.problem import OBJECTIVE, Followers, Problem


def scale(problem: Problem) -> Problem:
    size = len(problem.leader.cost)
    problem = problem.substitute(np.ones(size, dtype=bool), diagonal(_column_sizes(problem)), np.zeros(size))
    leader, followers = problem.leader, problem.followers

    rows = typical(entry_rows(leader.matrix), leader.matrix.data, len(leader.row_lower))
    lower, upper = leader.row_lower / rows, leader.row_upper / rows
    leader = replace(leader, matrix=diagonal(1 / rows) @ leader.matrix, row_lower=lower, row_upper=upper)
    products = {row: product if row == OBJECTIVE else product / rows[row] for row, product in problem.products.items()}

    blocks = followers.blocks[1]
    labels = np.r_[blocks, blocks[entry_rows(followers.prices)]]
    costs = typical(labels, np.r_[followers.cost, followers.prices.data], size)[blocks]
    rows = typical(entry_rows(followers.own), followers.own.data, len(followers.row_lower))
    followers = Followers(
        followers.columns,
        followers.cost / costs,
        diagonal(1 / costs) @ followers.prices,
        diagonal(1 / rows) @ followers.own,
        diagonal(1 / rows) @ followers.given,
        followers.row_lower / rows,
        followers.row_upper / rows,
    )
    return replace(problem, leader=leader, products=products, followers=followers)


def typical(labels: Indices, values: Array, count: int) -> Array:
    """The power of two nearest the median magnitude under each label. Zeros and infinities do not count."""
    counted = np.isfinite(values) & (values != 0)
    labels, powers = labels[counted], np.log2(abs(values[counted]))
    powers = np.r_[powers[np.lexsort((powers, labels))], 0]
    sizes = np.bincount(labels, minlength=count)
    middle = np.where(sizes > 0, np.cumsum(sizes) - sizes + (sizes - 1) // 2, -1)
    return np.asarray(np.exp2(powers[middle].round()))


def _column_sizes(problem: Problem) -> Array:
    """Balance the coefficients, then size each connected set of columns by its limits."""
    leader, followers = problem.leader, problem.followers
    matrix = sparse.vstack([leader.matrix, followers.own + followers.given], format="csr")
    matrix = matrix @ diagonal(~leader.integer)
    rows, columns = entry_rows(matrix), matrix.indices
    height, width = matrix.shape
    sizes = np.ones(width)
    for _ in range(3):
        row_sizes = typical(rows, matrix.data * sizes[columns], height)
        sizes = 1 / typical(columns, matrix.data / row_sizes[rows], width)
    row_labels, labels = components(matrix)
    row_limits = np.r_[leader.row_lower, followers.row_lower, leader.row_upper, followers.row_upper]
    limits = np.r_[leader.lower / sizes, leader.upper / sizes, row_limits / np.tile(row_sizes, 2)]
    limits[abs(limits) < 1e-12] = 0  # what substitution leaves of a zero
    level = typical(np.r_[labels, labels, row_labels, row_labels], limits, height + width)
    return np.where(leader.integer, 1, sizes * level[labels])
