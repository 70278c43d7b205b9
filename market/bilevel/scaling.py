"""Scale a bilevel problem: its columns and rows as one program, and the costs of each block by their own size."""

from dataclasses import replace

import numpy as np

from stackgrid.market.bilevel.problem import OBJECTIVE, Followers, Problem
from stackgrid.optim.matrices import SCALINGS, Scaling, diagonal, divide_rows, entry_rows, row_sizes, typical


def scale(problem: Problem, scaling: Scaling = SCALINGS[0]) -> Problem:
    size = len(problem.leader.cost)
    problem = problem.substitute(np.ones(size, dtype=bool), diagonal(scaling.columns(problem.joint)), np.zeros(size))
    leader, followers = problem.leader, problem.followers

    rows = row_sizes(leader.matrix, leader.integer)
    leader = divide_rows(leader, rows)
    products = {row: product if row == OBJECTIVE else product / rows[row] for row, product in problem.products.items()}

    blocks = followers.blocks[1]
    labels = np.r_[blocks, blocks[entry_rows(followers.prices)]]
    costs = typical(labels, np.r_[followers.cost, followers.prices.data], size)[blocks]
    rows = row_sizes(followers.own, leader.integer)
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
