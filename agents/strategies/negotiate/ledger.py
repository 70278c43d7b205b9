"""The answers gathered so far."""

import numpy as np

from stackgrid.agents.strategies.market import Market
from stackgrid.arrays import Array

MAX_GROUPS = 24


class Ledger:
    """Each distinct answer `(x_k, c_k)` of a group of followers who share a bus and a price.

    An answer is a column, because any mix of a group's answers is open to it, and a cut, `V(p) ≤ h·p·x_k + c_k`.
    """

    def __init__(self, market: Market) -> None:
        self.market, leader = market, market.leader
        self.hours = market.horizon.step_hours
        size = -(-len(leader.roster) // MAX_GROUPS)
        filled: dict[tuple[int, int], int] = {}
        numbers: dict[tuple[int, int, int], int] = {}
        groups = []
        for place in zip(market.tariff.zone_of.tolist(), leader.bus_of.tolist(), strict=True):
            filled[place] = filled.get(place, -1) + 1
            groups.append(numbers.setdefault((*place, filled[place] // size), len(numbers)))
        self.group_of = np.array(groups)
        self.zone, self.bus, _ = np.array(list(numbers)).T
        self.groups = len(numbers)
        self.group = np.empty(0, dtype=int)
        self.exchange = np.empty((0, market.horizon.steps))
        self.own_cost = np.empty(0)
        self.shares: list[Array] = []
        self._seen: set[bytes] = set()

    def ask(self, prices: Array) -> Array:
        """Send each group its row of `prices`, record the answers, and return each group's least cost."""
        leader = self.market.leader
        answers = self.market.probe(prices[self.group_of])
        exchange, own_cost = (
            leader.total(answers.exchange, self.group_of),
            leader.total(answers.own_cost, self.group_of),
        )
        new = []
        for g in range(self.groups):
            key = np.round(np.r_[g, exchange[g], own_cost[g]], 9).tobytes()
            if key not in self._seen:
                self._seen.add(key)
                self.shares.append(answers.exchange[self.group_of == g])
                new.append(g)
        self.group = np.r_[self.group, np.array(new, dtype=int)]
        self.exchange = np.r_[self.exchange, exchange[new]]
        self.own_cost = np.r_[self.own_cost, own_cost[new]]
        return self.hours * (prices * exchange).sum(axis=1) + own_cost

    def costs(self, prices: Array) -> Array:
        """What each answer costs its group at that group's row of `prices`."""
        return self.hours * np.einsum("kt,kt->k", self.exchange, prices[self.group]) + self.own_cost

    def least(self, costs: Array) -> Array:
        least = np.full(self.groups, np.inf)
        np.minimum.at(least, self.group, costs)
        return least

    def request(self, weights: Array) -> Array:
        """Each follower's part in a mix of the answers."""
        request = np.zeros((len(self.group_of), self.exchange.shape[1]))
        for k in np.flatnonzero(weights):
            request[self.group_of == self.group[k]] += weights[k] * self.shares[k]
        return request
