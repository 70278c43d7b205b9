"""The followers as one demand, known only by its answers."""

import sys
from collections.abc import Iterator

import mesa
import numpy as np

from stackgrid.agents.strategies.market import Market, Stop
from stackgrid.agents.strategies.negotiate.columns import ColumnPool, Groups
from stackgrid.arrays import Array
from stackgrid.bilevel.multiplier_bounds import has_substitutes
from stackgrid.errors import StackgridError
from stackgrid.market.bus import InProcess, release
from stackgrid.market.game import Game
from stackgrid.market.transcript import Transcript
from stackgrid.optim.solver import Clock
from stackgrid.scenarios.case import Case

_ROUNDS_KEPT, _GROUPS = 128, 50


class Unfit(StackgridError):
    """The bound does not apply to this game."""


class Demand:
    """It counts prices in `tariff.highest`, exchanges in `ledger.power` and costs in `ledger.money`.

    Once the clock has run out, a question raises `Stop`.
    """

    def __init__(self, case: Case, clock: Clock) -> None:
        followers = InProcess(model := mesa.Model(rng=0), case, _in_time(case, clock.share(0.5)))
        release(model)
        for name, agent in followers.agents.items():
            if not (agent.strategy.optimises and has_substitutes(agent.planner.program, case.horizon.steps)):
                raise Unfit(f"A higher price in one step may lower what {name} draws in another.")
        self._game = Game(case, transport=followers)
        self.leader, self.tariff = self._game.leader, self._game.leader.tariff
        self.ledger = ColumnPool(Market(self.leader, "crowding", sys.maxsize, clock.left, lambda _: None), _ROUNDS_KEPT)
        self.groups = Groups(self.ledger, _GROUPS)

    def ask(self, prices: Array) -> tuple[Array, float]:
        """The total exchange and the least cost `V`, at one row of prices or a row for each bus."""
        ledger = self.ledger
        rows = np.broadcast_to(prices, (len(self.leader.supply.buses), prices.shape[-1]))[ledger.bus]
        exchange, own_cost = ledger.ask(self.tariff.highest * rows)
        self._game.bus.transcript = Transcript()  # nobody reads it
        exchange /= ledger.power
        return exchange.sum(axis=0), float((rows * exchange).sum() + own_cost.sum() / ledger.money)

    def recall(self, prices: Array) -> tuple[Array, Array]:
        """For each row of `prices`, the total exchange and own cost of the known answers that cost least."""
        ledger = self.ledger
        bills = ledger.quantities @ ledger.products.rates(self.tariff.highest * prices).T
        chosen = ledger.followers[:, None], (bills + ledger.own_cost[:, :, None]).argmin(axis=1)
        return ledger.quantities[chosen].sum(axis=0) / ledger.power, ledger.own_cost[chosen].sum(axis=0) / ledger.money


def _in_time(case: Case, clock: Clock) -> Iterator[str]:
    for name in case.followers:
        if not clock.left:
            raise Stop("time_limit")
        yield name
