"""The followers' limits in one form: each finite side of a row or of a bound, with one multiplier."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.market.bilevel.matrices import Mask, Matrix, diagonal
from stackgrid.market.bilevel.problem import Problem


@dataclass(frozen=True)
class Sides:
    """`slack = own·z + given·z − limit ≥ 0`, and `= 0` where `equal`. The two sides of one range share a `source`."""

    own: Matrix
    given: Matrix
    limit: Array
    equal: Mask
    block: Indices
    source: Indices


def list_sides(problem: Problem) -> Sides:
    leader, followers = problem.leader, problem.followers
    mine = followers.columns
    bounds = diagonal(mine)[mine]
    own = sparse.vstack([followers.own, bounds], format="csr")
    given = sparse.vstack([followers.given, sparse.csr_array(bounds.shape)], format="csr")
    lower, upper = np.r_[followers.row_lower, leader.lower[mine]], np.r_[followers.row_upper, leader.upper[mine]]
    floors, ceilings = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper) & (lower != upper))
    source = np.r_[floors, ceilings].astype(np.int32)
    sign = diagonal(np.r_[np.ones(len(floors)), -np.ones(len(ceilings))])
    block = np.r_[followers.blocks[0], followers.blocks[1][mine]][source]
    limit = np.r_[lower[floors], -upper[ceilings]]
    return Sides(sign @ own[source], sign @ given[source], limit, (lower == upper)[source], block, source)
