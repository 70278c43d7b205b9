"""Prices that were found elsewhere."""

from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market


class GivenPrices(LeaderStrategy):
    """Posts one row of prices for each zone, and no others."""

    prices: list[list[float]]

    def play(self, market: Market) -> None:
        market.post(self.prices)
