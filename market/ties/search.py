"""The search for the best answers that earn the leader least.

The leader's profit is concave in the followers' exchanges, so its least value lies at a vertex of their optimal
faces, and finding it is hard in general. The search goes downhill from the vertices that are extreme in each step.
"""

from dataclasses import dataclass

import numpy as np

from stackgrid.agents.strategies.elastic import Elastic
from stackgrid.agents.supply import Service, Supply
from stackgrid.arrays import Array
from stackgrid.market.joint import roster_of
from stackgrid.market.ties.ceiling import find_ceiling
from stackgrid.market.ties.faces import Faces
from stackgrid.scenarios.case import Case

MOST_EXTREMES = 2_500  # tied followers × steps; beyond this, neither each step's extremes nor a proof are sought
MOST_STEPS = 200
DESCENTS = 4
PENALTY = 1000  # times the highest price, so that an unservable draw ranks worst


@dataclass(frozen=True)
class Found:
    """One way to break the ties. Without a `service`, the leader cannot serve it."""

    draw: Array
    profit: float
    service: Service | None


class Search:
    def __init__(self, case: Case, faces: Faces) -> None:
        roster, self.faces, self.hours = roster_of(case), faces, case.horizon.step_hours
        self.supply = Supply(case, roster)
        self.counts = np.array([[follower.count] for follower in roster])
        self.bus_of = np.array([self.supply.buses.index(follower.bus) for follower in roster])
        # The search runs on the leader's LP relaxation, and only its finds are costed in full.
        self._relaxed = Elastic(self.supply, PENALTY * self.hours * (np.abs(faces.prices).max() or 1))
        self._relaxed.solver.set_integer(np.flatnonzero(self.supply.program.integer).astype(np.int32), False)

    def worst(self) -> tuple[Found, bool]:
        """The worst that it finds, and whether it has shown that nothing is worse."""
        faces, steps = self.faces, self.faces.committed.shape[1]
        thorough = len(faces.tied) * steps <= MOST_EXTREMES and steps <= MOST_STEPS
        directions = np.r_[faces.askew[None], np.eye(steps)] if thorough else faces.askew[None]
        starts = [faces.committed, *(faces.least(sign * row) for row in directions for sign in (1, -1))]
        ranked = sorted(_distinct(starts), key=lambda exchange: self._slope(exchange)[0])
        ends = _distinct([self._descend(exchange) for exchange in ranked[:DESCENTS]])
        found = self._cost(ends[0])
        for exchange in ends[1:]:
            found = self._worse(found, exchange)
        if not thorough or found.service is None:
            return found, found.service is None
        draws = np.array([self._draw(exchange) for exchange in starts])
        return self._prove(found, draws.min(axis=0), draws.max(axis=0))

    def _prove(self, found: Found, low: Array, high: Array) -> tuple[Found, bool]:
        """Under a ceiling on the cost of supply, the least profit is one more LP, and is a bound on the true one."""
        nearest = np.where(found.draw - low < high - found.draw, low, high)
        round_off = 1e-7 * self._revenue(np.abs(self.faces.committed), np.abs(self.faces.prices))
        for corner in _distinct([nearest, low, high]):
            assert found.service is not None
            if ceiling := find_ceiling(self.supply, found.service, corner, low + high - corner):
                exchange = self.faces.least(self.hours * self.faces.prices - ceiling.slope[self.bus_of])
                cost = ceiling.offset + float((ceiling.slope * self._draw(exchange)).sum())
                found = self._worse(found, exchange)
                if found.profit <= self._revenue(exchange, self.faces.prices) - cost + round_off:
                    return found, True
        return found, False

    def _descend(self, exchange: Array) -> Array:
        profit, slope = self._slope(exchange)
        while True:
            further = self.faces.least(slope)
            lower, slope = self._slope(further)
            if not lower < profit - 1e-9 * abs(profit):
                return exchange
            exchange, profit = further, lower

    def _slope(self, exchange: Array) -> tuple[float, Array]:
        """The relaxed profit, and how it rises with each follower's exchange."""
        cost, prices = self._relaxed.serve(self._draw(exchange)).objective, self.faces.prices
        marginal = self._relaxed.solver.duals()[self._relaxed.link].reshape(-1, prices.shape[1])
        return self._revenue(exchange, prices) - cost, self.hours * prices - marginal[self.bus_of]

    def _worse(self, found: Found, exchange: Array) -> Found:
        return found if found.service is None else min(found, self._cost(exchange), key=lambda one: one.profit)

    def _cost(self, exchange: Array) -> Found:
        service = self.supply.serve(draw := self._draw(exchange))
        return Found(draw, self._revenue(exchange, self.faces.prices) - service.cost if service else -np.inf, service)

    def _revenue(self, exchange: Array, prices: Array) -> float:
        return self.hours * float((self.counts * prices * exchange).sum())

    def _draw(self, exchange: Array) -> Array:
        draw = np.zeros((len(self.supply.buses), exchange.shape[1]))
        np.add.at(draw, self.bus_of, self.counts * exchange)
        return draw


def _distinct(arrays: list[Array]) -> list[Array]:
    return list({(array.round(9) + 0.0).tobytes(): array for array in arrays}.values())
