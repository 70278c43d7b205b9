"""The default strategy, which learns its followers from their answers: its parameters, and the order of its stages."""

import numpy as np
from pydantic import Field

from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.negotiate.columns import ColumnPool, Groups
from stackgrid.agents.strategies.negotiate.local_search import LocalSearch, compass_search
from stackgrid.agents.strategies.negotiate.master_problems import NoSupply

_FEW_FOLLOWERS = 24
_SMALL_MILP = 1000  # rows
_FIRST_WEIGHT = 0.02


class Negotiate(LeaderStrategy):
    """Learns the followers from their answers, and raises the weight on their regret until there is none."""

    max_rounds: int = Field(default=20_000, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    growth: float = Field(default=1.5, ge=1.01)
    """The factor by which the weight on regret rises in the first descent. Smaller is slower and more careful."""
    search: bool | None = None
    """Whether to look for better prices after the first descent. The default is yes, unless the game is large."""
    restarts: int | None = Field(default=None, ge=0)
    """The search ends after this many restarts in a row without gain. The default is 0 to 90, by what it has found."""
    groups: int = Field(default=50, ge=1)
    """With more followers than this, the leader's LPs sum the answers of those who share a bus and a price."""

    def play(self, market: Market) -> None:
        start = market.tariff.nearest(market.tariff.wholesale)
        linear = all(follower.linear for follower in market.leader.roster)
        try:
            search = LocalSearch(market, Groups(ColumnPool(market), self.groups), start)
            if linear and search.bound < np.inf:
                market.upper_bound = market.leader.aim.sense * search.bound
            search.descend(start, _FIRST_WEIGHT, self.growth)
            if self._searches(market):
                search.improve(self.restarts)
        except NoSupply:
            market.post(start)  # the commit says what is wrong
            return
        if not linear:  # mixes of their answers may not be open to them, so only posted prices can be trusted
            compass_search(market, market.best or market.last or market.post(start))
        elif search.best is None:
            market.post(start)
            market.stop("cycling")

    def _searches(self, market: Market) -> bool:
        """Many followers make rounds dear, and leave little to find. A large MILP makes each descent dear."""
        if self.search is not None:
            return self.search
        own = market.leader.supply.program
        large = len(market.followers) > _FEW_FOLLOWERS or (own.integer.any() and len(own.row_lower) > _SMALL_MILP)
        return self.restarts is not None or not large
