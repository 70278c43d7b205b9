"""The agent that sets prices."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

import mesa
import numpy as np

from stackgrid.agents.aim import Aim
from stackgrid.agents.messages import Answer, Channel, Introduction, Invitation, Offer
from stackgrid.agents.products import ENERGY, Products
from stackgrid.agents.supply import Service, Supply, node_of
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.errors import InputError, listing
from stackgrid.scenarios.case import Case


@dataclass(frozen=True)
class Round:
    """Prices, and what came of them. `exchange`, `own_cost` and `quantities` are per member, by follower."""

    number: int
    prices: Array
    """A row for each zone of the tariff; for a probe, for each follower."""
    exchange: Array
    own_cost: Array
    quantities: Array = field(repr=False)
    """Of each of the tariff's products. With one price a step, they are the exchange."""
    purchases: Array | None = None
    """The quantities of each zone of the tariff, in all."""
    profit: float = -np.inf
    """Minus infinity where the leader cannot serve the answers, and for a probe."""
    objective: float | None = None
    """The value of the leader's aim, where it can serve the answers."""
    breach: float = 0.0
    """The money by which `min_profit` and `max_cost` are missed."""
    breach_reason: str | None = field(default=None, repr=False)
    merit: float = field(default=-np.inf, repr=False)
    """The objective, signed so that more is better. It is minus infinity unless the round is `feasible`."""
    answers: Sequence[Answer] = field(default=(), repr=False)
    service: Service | None = field(default=None, repr=False)

    @property
    def servable(self) -> bool:
        return self.service is not None

    @property
    def feasible(self) -> bool:
        """Whether it is servable, and keeps `min_profit` and every `max_cost`."""
        return self.servable and not self.breach


class LeaderAgent(mesa.Agent):
    """Knows its own devices and network, and of its followers only what they tell it over `channel`."""

    def __init__(self, model: Any, case: Case, channel: Channel) -> None:
        super().__init__(model)
        self.name, self.horizon, self.rounds, self._channel = case.leader.name, case.horizon, 0, channel
        self.products = Products.of(case)
        self.roster = self._invite()
        own = case.model_copy(update={"followers": {}})
        self.supply, self.tariff = Supply(own, self.roster), TariffRule(own, self.roster)
        self.aim = Aim(case, self.roster)
        self.scenario_of = np.array([case.identity_of(follower.sender).scenario for follower in self.roster])
        self.counts = np.array([f.count for f in self.roster]) * self.aim.probabilities[self.scenario_of]
        """Each follower's members, times the probability of its scenario. Totals are thus expected values."""
        self.bus_of = np.array([self.supply.buses.index(node_of(own, follower)) for follower in self.roster])

    def probe(self, prices: Array) -> Round:
        """Ask how each follower would answer its row of `prices`."""
        return self._ask("probe", self.products.convex(prices), None)

    def post(self, prices: Array, request: Array | None = None, final: bool = False) -> Round:
        """Offer each zone its row of `prices`, and work out the profit from the answers.

        `request` asks each follower for an exchange, or for a whole row of quantities.
        """
        asked = self._ask("commit" if final else "post", prices[self.tariff.zone_of], request)
        purchases, aim = self.total(asked.quantities, self.tariff.zone_of), self.aim
        revenue = float(self.products.bill(prices, purchases).sum())
        service = self.supply.serve(self.draw(asked), np.inf if aim.min_profit is None else revenue - aim.min_profit)
        posted = replace(asked, prices=prices, purchases=purchases, service=service)
        if service is None:
            return posted
        profit = objective = revenue - service.cost
        breach, reason = self.breach(asked, profit)
        if aim.risk:
            revenues = self.total(self.products.bill(asked.prices, asked.quantities), self.scenario_of)
            objective = aim.value(revenues / aim.probabilities - self.supply.costs(service), np.nan, np.nan)
        elif not aim.is_profit:
            objective = aim.value(np.empty(0), service.cost + float(self.counts @ asked.own_cost), service.peak)
        merit = -np.inf if breach else aim.sense * objective
        return replace(posted, profit=profit, objective=objective, breach=breach, breach_reason=reason, merit=merit)

    def breach(self, asked: Round, profit: float) -> tuple[float, str | None]:
        """`Aim.breach` for the answers to a row of prices for each follower."""
        if not self.aim.has_limits:
            return 0.0, None
        costs = self.products.bill(asked.prices, asked.quantities) + asked.own_cost
        turnover = float(self.counts @ self.products.turnover(asked.prices, asked.quantities))
        return self.aim.breach(profit, turnover, dict(zip(self._channel.followers, costs.tolist(), strict=True)))

    def draw(self, played: Round) -> Array:
        """What a round's answers draw at each bus."""
        return self.total(self.products.draw(played.quantities), self.bus_of)

    def total(self, values: Array, groups: Any) -> Array:
        """Followers' rows of `values`, times their member counts, summed by group number."""
        totals = np.zeros((groups.max() + 1, *values.shape[1:]))
        np.add.at(totals, groups, (values.T * self.counts).T)
        return totals

    def _invite(self) -> Sequence[Introduction]:
        names = None if self.products.energy_only else self.products.names
        invitation = Invitation(0, tuple(self._channel.followers), products=names)
        roster = cast(Sequence[Introduction], self._channel.ask([invitation]))
        for follower in roster:
            if lacking := [name for name in self.products.names if name not in (follower.products or [ENERGY])]:
                raise InputError(
                    f"The tariff prices {listing(lacking)}, which the agent of {follower.sender} does not understand. "
                    "Update that agent, or leave those keys out of leader.tariff."
                )
        return roster

    def _ask(self, kind: Literal["probe", "post", "commit"], prices: Array, request: Array | None) -> Round:
        self.rounds += 1
        names, products = self._channel.followers, self.products

        def offer(to: Sequence[int]) -> Offer:
            row, wanted, others = prices[to[0]].copy(), None if request is None else request[to[0]], None
            if wanted is not None and (others := products.others(wanted)):
                wanted = products.exchange(wanted)
            recipients = tuple(names[j] for j in to)
            return Offer(self.rounds, recipients, kind, row[: products.steps], wanted, products.others(row), others)

        alike: dict[bytes | int, list[int]] = {}
        for j, row in enumerate(prices):
            alike.setdefault(row.tobytes() if request is None else j, []).append(j)
        answers = cast(Sequence[Answer], self._channel.ask([offer(to) for to in alike.values()]))
        exchange, own_cost = np.array([a.exchange for a in answers]), np.array([a.own_cost for a in answers])
        quantities = exchange if products.energy_only else np.array([self._quantities(a) for a in answers])
        return Round(self.rounds, prices, exchange, own_cost, quantities, answers=answers)

    def _quantities(self, answer: Answer) -> Array:
        try:
            return self.products.quantities(answer.exchange, answer.other_quantities)
        except InputError as error:
            raise InputError(f"In round {self.rounds}, {answer.sender} left its answer incomplete: {error}") from None


class MicrogridOperator(LeaderAgent):
    """Runs a microgrid for the consumers in it."""


class Disco(LeaderAgent):
    """A distribution company, which buys wholesale and sells retail."""


class Dso(LeaderAgent):
    """A distribution system operator."""


ROLES = {"microgrid_operator": MicrogridOperator, "disco": Disco, "dso": Dso}


def make_leader(model: Any, case: Case, channel: Channel) -> LeaderAgent:
    return ROLES.get(case.leader.role, LeaderAgent)(model, case, channel)
