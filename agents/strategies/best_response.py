"""The obvious loop, which does not find the Stackelberg equilibrium."""

import numpy as np
from pydantic import Field

from stackgrid.agents.leader import Round
from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market

SAME = 1e-6  # prices that differ by less than this share of the highest


class BestResponse(LeaderStrategy):
    """Posts the prices that would earn most from the last schedules, until they stand still or come round again."""

    max_rounds: int = Field(500, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    damping: float = Field(0.0, ge=0, lt=1)
    """The share of its last prices that it keeps."""

    def play(self, market: Market) -> Round:
        tariff, earlier = market.tariff, []
        prices, same = tariff.nearest(tariff.wholesale), SAME * tariff.highest
        while True:
            posted = market.post(prices)
            assert posted.purchases is not None
            # Round-off must not rank steps with equal purchases, or the prices would wander and never repeat.
            wanted = tariff.dearest((posted.purchases / (np.abs(posted.purchases).max() or 1)).round(7))
            if np.abs(wanted - prices).max() <= same:
                return posted
            earlier.append(prices)
            prices = wanted + self.damping * (prices - wanted)
            if np.abs(np.array(earlier) - prices).max(axis=(1, 2)).min() <= (1 - self.damping) * same:
                market.stop("cycling")


class DampedBestResponse(BestResponse):
    """Moves its prices only part of the way to those that would earn most from the last schedules."""

    damping: float = Field(0.5, ge=0, lt=1)
    """The share of its last prices that it keeps."""
