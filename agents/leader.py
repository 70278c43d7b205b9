"""The agent that sets prices."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, cast

import mesa
import numpy as np

from stackgrid.agents.messages import Answer, Channel, Introduction, Invitation, Offer
from stackgrid.agents.supply import Service, Supply
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case


@dataclass(frozen=True)
class Round:
    """Prices, and what came of them. `exchange` and `own_cost` have a row for each follower, per member."""

    number: int
    prices: Array
    """A row for each zone of the tariff; for a probe, for each follower."""
    exchange: Array
    own_cost: Array
    purchases: Array | None = None
    """What each zone of the tariff bought in all."""
    profit: float = -np.inf
    """Minus infinity where the leader cannot serve the answers, and for a probe."""
    answers: Sequence[Answer] = field(default=(), repr=False)
    service: Service | None = field(default=None, repr=False)

    @property
    def servable(self) -> bool:
        return self.service is not None


class LeaderAgent(mesa.Agent):
    """Knows its own devices and network, and of its followers only what they tell it over `channel`."""

    def __init__(self, model: Any, case: Case, channel: Channel) -> None:
        super().__init__(model)
        self.name, self.horizon, self.rounds, self._channel = case.leader.name, case.horizon, 0, channel
        self.roster = cast(Sequence[Introduction], channel.ask([Invitation(0, tuple(channel.followers))]))
        own = case.model_copy(update={"followers": {}})
        self.supply, self.tariff = Supply(own, self.roster), TariffRule(own, self.roster)
        self.counts = np.array([follower.count for follower in self.roster], dtype=float)
        self.bus_of = np.array([self.supply.buses.index(follower.bus) for follower in self.roster])

    def probe(self, prices: Array) -> Round:
        """Ask how each follower would answer its row of `prices`."""
        return self._ask("probe", prices, None)

    def post(self, prices: Array, request: Array | None = None, final: bool = False) -> Round:
        """Offer each zone its row of `prices`, and work out the profit from the answers."""
        asked = self._ask("commit" if final else "post", prices[self.tariff.zone_of], request)
        purchases = self.total(asked.exchange, self.tariff.zone_of)
        service = self.supply.serve(self.total(asked.exchange, self.bus_of))
        profit = self.horizon.step_hours * float((prices * purchases).sum()) - service.cost if service else -np.inf
        return Round(asked.number, prices, asked.exchange, asked.own_cost, purchases, profit, asked.answers, service)

    def total(self, values: Array, groups: Any) -> Array:
        """Followers' rows of `values`, times their member counts, summed by group number."""
        totals = np.zeros((groups.max() + 1, *values.shape[1:]))
        np.add.at(totals, groups, (values.T * self.counts).T)
        return totals

    def _ask(self, kind: Literal["probe", "post", "commit"], prices: Array, request: Array | None) -> Round:
        self.rounds += 1
        names = self._channel.followers
        if request is not None:
            offers = [Offer(self.rounds, (name,), kind, prices[j], request[j]) for j, name in enumerate(names)]
        else:
            alike: dict[bytes, list[int]] = {}
            for j, row in enumerate(prices):
                alike.setdefault(row.tobytes(), []).append(j)
            offers = [
                Offer(self.rounds, tuple(names[j] for j in js), kind, prices[js[0]].copy()) for js in alike.values()
            ]
        answers = cast(Sequence[Answer], self._channel.ask(offers))
        exchange, own_cost = np.array([a.exchange for a in answers]), np.array([a.own_cost for a in answers])
        return Round(self.rounds, prices, exchange, own_cost, answers=answers)


class MicrogridOperator(LeaderAgent):
    """Runs a microgrid for the consumers in it."""


class Disco(LeaderAgent):
    """A distribution company, which buys wholesale and sells retail."""


class Dso(LeaderAgent):
    """A distribution system operator."""


ROLES = {"microgrid_operator": MicrogridOperator, "disco": Disco, "dso": Dso}


def make_leader(model: Any, case: Case, channel: Channel) -> LeaderAgent:
    return ROLES[case.leader.role](model, case, channel)
