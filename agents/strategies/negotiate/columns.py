"""The followers' answers so far, each a column and a cut, and the groups that keep the leader's LPs small."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackgrid.agents.strategies.market import Market
from stackgrid.arrays import Array

Numbers = NDArray[np.intp]
_MOST_ANSWERS, _MOST_ROUNDS = 30_000, 800


@dataclass(frozen=True)
class Mix:
    """A weight on each of some answers. Each follower's weights sum to one."""

    followers: Numbers
    weights: Array
    quantities: Array
    own_cost: Array


class ColumnPool:
    """The followers' answers in the latest rounds, `quantities[j, k]` and `own_cost[j, k]`, summed over their members.

    An answer is a column, because any mix of a follower's answers is open to it, and a cut, `V(p) ≤ bill(p, x) + c`.
    The pool is searched after every LP, so the more followers there are, the fewer rounds it keeps.
    """

    def __init__(self, market: Market, fewest_rounds: int = 32) -> None:
        self._market, self.products, self.hours = market, market.leader.products, market.horizon.step_hours
        leader, tariff = market.leader, market.tariff
        self.leader, self.scenario = leader, leader.scenario_of
        self.zone, self.bus, self.followers = tariff.zone_of, leader.bus_of, np.arange(len(leader.roster))
        depth = max(min(_MOST_ANSWERS // len(self.followers), _MOST_ROUNDS), fewest_rounds)
        self._quantities = np.empty((len(self.followers), depth, self.products.size))
        self._own_cost = np.empty((len(self.followers), depth))
        self._places: dict[bytes, int] = {}
        """Where the answers to each question stand, oldest first."""
        self._rates, self._costs = np.zeros((len(self.followers), self.products.size, 1)), np.empty_like(self._own_cost)
        """What the answers cost at the prices of the last search, which the next one often repeats."""

        for prices in (tariff.nearest(tariff.wholesale), tariff.spread(tariff.min), tariff.spread(tariff.max)):
            self.ask(prices[self.zone])
        self.power = float(np.abs(self.products.draw(self.quantities)).mean(axis=2).max(axis=1).sum()) or 1.0
        """The size of the followers' exchange in a step. The LPs count in it, so that kW and MW play alike."""
        self.money = self.hours * tariff.highest * self.power
        """What that exchange costs at the highest price."""

    @property
    def quantities(self) -> Array:
        return self._quantities[:, : len(self._places)]

    @property
    def own_cost(self) -> Array:
        return self._own_cost[:, : len(self._places)]

    def ask(self, prices: Array) -> tuple[Array, Array]:
        """Each follower's quantities and own cost at its row of `prices`. Unless known, that takes a round."""
        shares = self.products.steering * prices / self._market.tariff.highest
        question = (shares.round(11) + 0.0).tobytes()  # adding 0 turns −0.0 into 0.0
        if (place := self._places.get(question)) is None:
            answers, counts, place = self._market.probe(prices), self._market.leader.counts, len(self._places)
            if place == self._own_cost.shape[1]:
                place = self._places.pop(next(iter(self._places)))
            self._places[question] = place
            self._quantities[:, place] = counts[:, None] * answers.quantities
            self._own_cost[:, place] = counts * answers.own_cost
            self._cost_at(slice(place, place + 1))
        return self._quantities[:, place].copy(), self._own_cost[:, place].copy()

    def costs(self, prices: Array) -> Array:
        """What each answer costs its follower at that follower's row of `prices`, until the next call."""
        rates, known = self.products.rates(prices)[:, :, None], slice(len(self._places))
        if rates.tobytes() != self._rates.tobytes():
            self._rates = rates
            self._cost_at(known)
        return self._costs[:, known]

    def _cost_at(self, places: slice) -> None:
        np.add((self._quantities[:, places] @ self._rates)[:, :, 0], self._own_cost[:, places], self._costs[:, places])

    def cheapest(self, prices: Array) -> tuple[Array, Array]:
        """Each follower's quantities and own cost in its best known answer to its zone's row of `prices`."""
        chosen = self.followers, self.costs(prices[self.zone]).argmin(axis=1)
        return self.quantities[chosen], self.own_cost[chosen]

    def least(self, prices: Array) -> Array:
        """Each follower's least cost by the known answers, at its zone's row of `prices`."""
        least: Array = self.costs(prices[self.zone]).min(axis=1)
        return least

    def by_scenario(self, values: Array, followers: Any = slice(None)) -> Array:
        """The sum in each scenario of a value for each of `followers`."""
        return np.bincount(self.scenario[followers], values, self.scenario.max() + 1).astype(float)

    def mixed(self, mix: Mix) -> tuple[Array, Array]:
        """Each follower's quantities and own cost under a mix."""
        quantities = np.zeros((len(self.followers), self.products.size))
        np.add.at(quantities, mix.followers, mix.weights[:, None] * mix.quantities)
        return quantities, np.bincount(mix.followers, mix.weights * mix.own_cost, len(self.followers)).astype(float)

    def purchases(self, mix: Mix) -> Array:
        """What each zone of the tariff buys under a mix."""
        purchases = np.zeros(self._market.tariff.shape)
        np.add.at(purchases, self.zone[mix.followers], mix.weights[:, None] * mix.quantities)
        return purchases

    def request(self, mix: Mix) -> Array:
        """A member's part in a mix, for each follower. One who cannot mix its answers is asked for the weightiest."""
        leader, order = self._market.leader, np.argsort(mix.weights)
        shares = mix.weights / np.bincount(mix.followers, mix.weights)[mix.followers]
        mixed, weightiest = np.zeros((2, len(self.followers), self.products.size))
        np.add.at(mixed, mix.followers, shares[:, None] * mix.quantities)
        weightiest[mix.followers[order]] = mix.quantities[order]
        linear = [[follower.linear] for follower in leader.roster]
        asked: Array = np.where(linear, mixed, weightiest) / leader.counts[:, None]
        return asked


@dataclass(frozen=True)
class Sums:
    """Each is the sum of one answer from every follower in a group. The `parts` are theirs one by one."""

    groups: Numbers
    quantities: Array
    own_cost: Array
    parts: Array
    part_costs: Array

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, places: Any) -> "Sums":
        return Sums(*(values[places] for values in vars(self).values()))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class Groups:
    """About `count` groups, each of followers who share a bus and a price.

    The pool keeps the followers apart, so a sum can join answers from different rounds. Grouping thus costs the
    leader more LPs, but hardly more rounds.
    """

    def __init__(self, pool: ColumnPool, count: int) -> None:
        self.pool, size = pool, -(-len(pool.followers) // count)
        alike: dict[tuple[int, int], list[int]] = {}
        for follower, place in enumerate(zip(pool.zone.tolist(), pool.bus.tolist(), strict=True)):
            alike.setdefault(place, []).append(follower)
        rows = [each[at : at + size] for each in alike.values() for at in range(0, len(each), size)]
        size = max(map(len, rows))
        self._followers = np.array([row + row[:1] * (size - len(row)) for row in rows])
        self._real = np.array([np.arange(size) < len(row) for row in rows])  # the rest is padding
        self.all = np.arange(len(rows))
        self.zone: Numbers = pool.zone[self._followers[:, 0]]
        self.bus: Numbers = pool.bus[self._followers[:, 0]]
        self.scenario: Numbers = pool.scenario[self._followers[:, 0]]
        self.of = np.empty_like(pool.followers)
        self.of[self._followers] = self.all[:, None]

    def least(self, prices: Array) -> Array:
        """Each group's least cost by the known answers, at its row of `prices`."""
        return np.bincount(self.of, self.pool.costs(prices[self.of]).min(axis=1)).astype(float)

    def cheapest(self, prices: Array, groups: Numbers) -> Sums:
        """The sum of the known answers that cost least, for each of `groups`. `prices` has a row for every group."""
        followers, real = self._followers[groups], self._real[groups]
        chosen = followers, self.pool.costs(prices[self.of]).argmin(axis=1)[followers]
        parts, costs = real[:, :, None] * self.pool.quantities[chosen], real * self.pool.own_cost[chosen]
        return Sums(groups, parts.sum(axis=1), costs.sum(axis=1), parts, costs)

    def costs(self, sums: Sums, prices: Array) -> Array:
        """What each sum costs its group at that group's row of `prices`."""
        costs: Array = self.pool.products.bill(prices[sums.groups], sums.quantities) + sums.own_cost
        return costs

    def mix(self, sums: Sums, weights: Array) -> Mix:
        real = self._real[sums.groups]
        followers = self._followers[sums.groups][real]
        return Mix(followers, weights.repeat(real.sum(axis=1)), sums.parts[real], sums.part_costs[real])
