"""A direct search on posted prices, which assumes nothing about how followers choose."""

import numpy as np

from stackgrid.agents.leader import Round
from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.settling import settle

STRIDES = (1e-4, 0.01, 0.2, 0.05, 0.01, 0.002)
"""Shares of the tariff's band. The first only tips the ties on which negotiated prices tend to sit."""


def polish(market: Market, start: Round) -> None:
    """Move all prices together, and each step's alone, for as long as the score rises. `market.best` has the result."""
    tariff, best = market.tariff, _settled(market, start)
    score, room = market.score(best), tariff.max - tariff.min
    moves = [sign * move for move in (room, *np.diag(room)) for sign in (-1, 1)]
    for stride in STRIDES:
        before = -np.inf
        while score - before > 0.01 * abs(score):
            before = score
            for move in moves:
                prices = tariff.nearest(best.prices + stride * move)
                if not np.array_equal(prices, best.prices):
                    tried = market.post(prices, best.quantities)
                    if (tried.feasible, reached := market.score(tried)) > (best.feasible, score):
                        best, score = tried, reached
    _settled(market, best)


def _settled(market: Market, posted: Round) -> Round:
    settled = settle(market.leader, posted)
    return posted if settled is posted else market.post(settled.prices, settled.quantities)
