"""Followers taken together, so that the leader's LPs do not grow with their number."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stackgrid.agents.strategies.negotiate.ledger import Ledger, Mix, Numbers
from stackgrid.arrays import Array


@dataclass(frozen=True)
class Sums:
    """Each is the sum of one answer from every follower in a group. `parts` holds their quantities one by one."""

    groups: Numbers
    quantities: Array
    own_cost: Array
    parts: Array

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, places: Any) -> "Sums":
        return Sums(*(values[places] for values in vars(self).values()))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class Groups:
    """About `count` groups, each of followers who share a bus and a price.

    The ledger keeps the followers apart, so a sum can join answers from different rounds. Grouping thus costs the
    leader more LPs, but hardly more rounds.
    """

    def __init__(self, ledger: Ledger, count: int) -> None:
        self.ledger, size = ledger, -(-len(ledger.followers) // count)
        alike: dict[tuple[int, int], list[int]] = {}
        for follower, place in enumerate(zip(ledger.zone.tolist(), ledger.bus.tolist(), strict=True)):
            alike.setdefault(place, []).append(follower)
        rows = [each[at : at + size] for each in alike.values() for at in range(0, len(each), size)]
        size = max(map(len, rows))
        self._followers = np.array([row + row[:1] * (size - len(row)) for row in rows])
        self._real = np.array([np.arange(size) < len(row) for row in rows])  # the rest is padding
        self.all = np.arange(len(rows))
        self.zone: Numbers = ledger.zone[self._followers[:, 0]]
        self.bus: Numbers = ledger.bus[self._followers[:, 0]]
        self.of = np.empty_like(ledger.followers)
        self.of[self._followers] = self.all[:, None]

    def cheapest(self, prices: Array) -> Sums:
        """Each group's sum of the known answers that cost least at its row of `prices`."""
        chosen = self._followers, self.ledger.costs(prices[self.of]).argmin(axis=1)[self._followers]
        parts = self._real[:, :, None] * self.ledger.quantities[chosen]
        return Sums(self.all, parts.sum(axis=1), (self._real * self.ledger.own_cost[chosen]).sum(axis=1), parts)

    def costs(self, sums: Sums, prices: Array) -> Array:
        """What each sum costs its group at that group's row of `prices`."""
        costs: Array = self.ledger.products.bill(prices[sums.groups], sums.quantities) + sums.own_cost
        return costs

    def mix(self, sums: Sums, weights: Array) -> Mix:
        real = self._real[sums.groups]
        return Mix(self._followers[sums.groups][real], weights.repeat(real.sum(axis=1)), sums.parts[real])
