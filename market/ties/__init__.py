"""What the leader would earn if its followers broke their ties against it."""

from stackgrid.market.ties.weighing import Ties, mean_ties, weigh_ties

__all__ = ["Ties", "mean_ties", "weigh_ties"]
