"""A bound on the profit in games too large for the MILP, by branch and bound on the prices alone."""

from stackgrid.market.crowding.tree import Tree, plant

__all__ = ["Tree", "plant"]
