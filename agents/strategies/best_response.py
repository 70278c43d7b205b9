"""The obvious loop, which does not find the Stackelberg equilibrium."""

import numpy as np

from stackgrid.agents.leader import Round
from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market


class BestResponse(LeaderStrategy):
    """Posts the prices that would earn most from the last schedules, until they stand still or come round again."""

    def play(self, market: Market) -> Round:
        tariff, seen = market.tariff, set()
        prices = tariff.nearest(tariff.wholesale)
        while True:
            posted = market.post(prices)
            assert posted.purchases is not None
            seen.add(prices.tobytes())
            prices = tariff.dearest(posted.purchases)
            if np.array_equal(prices, posted.prices):
                return posted
            if prices.tobytes() in seen:
                market.stop("cycling")
