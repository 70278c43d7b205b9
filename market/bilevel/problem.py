"""A bilevel problem as arrays, over one vector `z` that holds everyone's variables."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.optim.matrices import Mask, Matrix, components, line_at, times
from stackgrid.optim.program import Program

OBJECTIVE = -1


@dataclass(frozen=True)
class Followers:
    """The followers' LPs side by side. Each minimises `(cost + prices·z)·y` over its own columns `y` of `z`.

    Their rows are `row_lower ≤ own·z + given·z ≤ row_upper`, where `given` holds the terms that someone else decides.
    """

    columns: Mask
    cost: Array
    prices: Matrix
    own: Matrix
    given: Matrix
    row_lower: Array
    row_upper: Array

    @cached_property
    def blocks(self) -> tuple[Indices, Indices]:
        """The block of each row and of each column. A block is a part of one LP that shares no row with the rest."""
        return components(self.own)

    def with_rows(self, rows: Mask) -> "Followers":
        lower, upper = self.row_lower[rows], self.row_upper[rows]
        return replace(self, own=self.own[rows], given=self.given[rows], row_lower=lower, row_upper=upper)


@dataclass(frozen=True)
class Problem:
    """`leader` holds the leader's objective and rows, and the bounds of every column.

    `products[r]` adds `z·products[r]·z` to the leader's row `r`, or to its `OBJECTIVE`.
    The variables of the user's model are `origin·z + shift`.
    """

    leader: Program
    products: dict[int, Matrix]
    followers: Followers
    origin: Matrix
    shift: Array

    @property
    def joint(self) -> Program:
        """The leader's program, with the followers' rows after its own. The products are left out."""
        leader, followers = self.leader, self.followers
        return replace(
            leader,
            matrix=sparse.vstack([leader.matrix, followers.own + followers.given], format="csr"),
            row_lower=np.r_[leader.row_lower, followers.row_lower],
            row_upper=np.r_[leader.row_upper, followers.row_upper],
        )

    def substitute(self, kept: Mask, mapping: Matrix, shift: Array) -> "Problem":
        """Put `z = mapping·z + shift`, where the right side uses the `kept` columns alone, and drop the others."""
        leader, followers, mapping = self.leader, self.followers, mapping[:, kept]
        back = mapping.T.tocsr()
        cost, offset = leader.cost, leader.offset + leader.cost @ shift
        matrix, moved = leader.matrix, leader.matrix @ shift
        for row, product in self.products.items():
            slope, constant = (product + product.T) @ shift, shift @ (product @ shift)
            if row == OBJECTIVE:
                cost, offset = cost + slope, offset + constant
            else:
                matrix = matrix + line_at(row, slope, len(moved))
                moved[row] += constant
        size = mapping[kept].diagonal()
        limits = (
            leader.row_lower - moved,
            leader.row_upper - moved,
            leader.lower[kept] / size,
            leader.upper[kept] / size,
        )
        moved = followers.own @ shift + followers.given @ shift
        return Problem(
            Program(back @ cost, times(matrix, mapping), *limits, leader.integer[kept], float(offset)),
            {row: times(back, times(product, mapping)) for row, product in self.products.items()},
            Followers(
                followers.columns[kept],
                back @ (followers.cost + followers.prices @ shift),
                times(back, times(followers.prices, mapping)),
                times(followers.own, mapping),
                times(followers.given, mapping),
                followers.row_lower - moved,
                followers.row_upper - moved,
            ),
            self.origin @ mapping,
            self.origin @ shift + self.shift,
        )
