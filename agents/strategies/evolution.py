"""The usual metaheuristic of the literature: the leader treats its followers as a black box."""

import numpy as np
from pydantic import Field
from scipy.optimize import differential_evolution

from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market
from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.profiles import Amount, Share

MAX_CANDIDATE_PRICES = 50_000_000  # SciPy keeps several copies, at 8 bytes a price


class DifferentialEvolution(LeaderStrategy):
    """SciPy's differential evolution over every price. Each candidate is moved into the tariff rule, and is a round."""

    max_rounds: int = Field(2000, ge=1)
    """The loop ends as `round_limit` after this many rounds."""
    population: int = Field(30, ge=5)
    """Number of candidates. One starts at the wholesale price, and the others at random around it."""
    recombination: Share = 0.7
    """The chance that a price is taken from the mutant."""
    tolerance: Amount = 1e-4
    """It has converged once the standard deviation of the candidates' scores is below this share of their mean."""

    def play(self, market: Market) -> None:
        tariff = market.tariff
        low, high = tariff.spread(tariff.min).ravel(), tariff.spread(tariff.max).ravel()
        if self.population * len(low) > MAX_CANDIDATE_PRICES:
            raise InputError(
                f"leader.strategy.population is {self.population:,}, and a candidate has {len(low):,} prices. "
                f"The limit on their product is {MAX_CANDIDATE_PRICES:,}. Lower population."
            )
        # Prices drawn one by one would all average mid-band, so each candidate also draws a level of its own.
        levels = market.rng.uniform(-0.5, 1, (self.population, 1))
        scatter = market.rng.uniform(-0.1, 0.1, (self.population, len(low)))
        levels[0] = scatter[0] = 0
        first = np.clip(tariff.nearest(tariff.wholesale).ravel() + (levels + scatter) * (high - low), low, high)

        def loss(prices: Array) -> float:
            return -market.score(market.post(tariff.nearest(prices.reshape(tariff.shape))))

        found = differential_evolution(
            loss,
            np.c_[low, high],
            init=first,
            maxiter=self.max_rounds,
            recombination=self.recombination,
            tol=self.tolerance,
            polish=False,
            rng=market.rng,
        )
        if not found.success:
            market.stop("round_limit")
