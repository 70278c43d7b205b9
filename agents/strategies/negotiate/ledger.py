"""The answers gathered so far."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stackgrid.agents.strategies.market import Market
from stackgrid.arrays import Array

Numbers = NDArray[np.intp]


@dataclass(frozen=True)
class Mix:
    """A weight on each of some answers. Each group's weights sum to one."""

    groups: Numbers
    answers: Numbers
    weights: Array


class Ledger:
    """Each group's distinct answers, `exchange[g, k]` and `own_cost[g, k]`, summed over its members.

    A group is one follower or, to keep the LPs small, several who share a bus and a price. An answer is a column,
    because any mix of a group's answers is open to it, and a cut, `V(p) ≤ h·p·x + c`. Empty places cost infinity.
    """

    def __init__(self, market: Market, groups: int) -> None:
        self._market, self.hours = market, market.horizon.step_hours
        leader, tariff = market.leader, market.tariff
        size = -(-len(leader.roster) // groups)
        filled: dict[tuple[int, int], int] = {}
        numbers: dict[tuple[int, int, int], int] = {}
        group_of = []
        for place in zip(tariff.zone_of.tolist(), leader.bus_of.tolist(), strict=True):
            filled[place] = filled.get(place, -1) + 1
            group_of.append(numbers.setdefault((*place, filled[place] // size), len(numbers)))
        self._group_of = np.array(group_of)
        self.zone, self.bus, _ = np.array(list(numbers)).T
        self.groups = np.arange(len(numbers))
        self.exchange = np.zeros((len(numbers), 0, market.horizon.steps))
        self.own_cost = np.zeros((len(numbers), 0))
        self._members: list[dict[bytes, Array]] = [{} for _ in numbers]
        self._asked: set[bytes] = set()

        for prices in (tariff.nearest(tariff.wholesale), tariff.spread(tariff.min), tariff.spread(tariff.max)):
            self.ask(prices[self.zone])
        self.power = float(np.abs(self.exchange).mean(axis=2).max(axis=1).sum()) or 1.0
        """The size of the followers' exchange in a step. The LPs count in it, so that kW and MW play alike."""
        self.money = self.hours * tariff.highest * self.power
        """What that exchange costs at the highest price."""

    def ask(self, prices: Array) -> None:
        """Send each group its row of `prices`, unless these have been sent before, and record the answers."""
        question = _key(prices / self._market.tariff.highest)
        if question in self._asked:
            return
        self._asked.add(question)
        answers = self._market.probe(prices[self._group_of])
        totals = self._market.leader.total(np.column_stack([answers.exchange, answers.own_cost]), self._group_of)
        for g, (total, members) in enumerate(zip(totals, self._members, strict=True)):
            if (key := _key(total)) in members:
                continue
            k = len(members)
            if k == self.own_cost.shape[1]:
                self.exchange = np.pad(self.exchange, ((0, 0), (0, 32), (0, 0)))
                self.own_cost = np.pad(self.own_cost, ((0, 0), (0, 32)), constant_values=np.inf)
            self.exchange[g, k], self.own_cost[g, k] = total[:-1], total[-1]
            members[key] = answers.exchange[self._group_of == g]

    def costs(self, prices: Array) -> Array:
        """What each answer costs its group at that group's row of `prices`."""
        costs: Array = (self.exchange @ (self.hours * prices[:, :, None]))[:, :, 0] + self.own_cost
        return costs

    def purchases(self, mix: Mix) -> Array:
        """What each zone of the tariff buys under a mix."""
        purchases = np.zeros(self._market.tariff.shape)
        np.add.at(purchases, self.zone[mix.groups], mix.weights[:, None] * self.exchange[mix.groups, mix.answers])
        return purchases

    def request(self, mix: Mix) -> Array:
        """Each follower's part in a mix. One who cannot mix its answers is asked for the weightiest."""
        mixed = np.zeros((len(self._group_of), self.exchange.shape[2]))
        weightiest = mixed.copy()
        for at in np.argsort(mix.weights):
            g = mix.groups[at]
            weightiest[self._group_of == g] = answer = list(self._members[g].values())[mix.answers[at]]
            mixed[self._group_of == g] += mix.weights[at] / mix.weights[mix.groups == g].sum() * answer
        return np.where([[follower.linear] for follower in self._market.leader.roster], mixed, weightiest)


def _key(values: Array) -> bytes:
    return (values.round(11) + 0.0).tobytes()  # adding zero turns −0.0 into 0.0
