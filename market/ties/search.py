"""The search for the best answers that earn the leader least.

The leader's profit is concave in the followers' quantities, so its least value lies at a vertex of their optimal
faces, and finding it is hard in general. The search goes downhill from the vertices that are extreme in each step.
"""

from dataclasses import dataclass

import numpy as np

from stackgrid.agents.supply import ElasticSupply, Service, Supply, node_of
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
        self.products, self.supply = faces.products, Supply(case, roster)
        self.counts = np.array([[case.weight_of(follower.sender)] for follower in roster])
        self.bus_of = np.array([self.supply.buses.index(node_of(case, follower)) for follower in roster])
        # The search runs on the leader's LP relaxation, and only its finds are costed in full.
        self._relaxed = ElasticSupply(self.supply, PENALTY * self.hours * (np.abs(faces.prices).max() or 1))
        self._relaxed.solver.set_integer(np.flatnonzero(self.supply.program.integer).astype(np.int32), False)

    def worst(self) -> tuple[Found, bool]:
        """The worst that it finds, and whether it has shown that nothing is worse."""
        faces, steps = self.faces, len(self.faces.askew)
        thorough = len(faces.tied) * steps <= MOST_EXTREMES and steps <= MOST_STEPS
        directions = np.r_[faces.askew[None], np.eye(steps)] if thorough else faces.askew[None]
        starts = [faces.committed, *(faces.least(faces.of_draw(sign * row)) for row in directions for sign in (1, -1))]
        ranked = sorted(_distinct(starts), key=lambda quantities: self._slope(quantities)[0])
        ends = _distinct([self._descend(quantities) for quantities in ranked[:DESCENTS]])
        found = self._cost(ends[0])
        for quantities in ends[1:]:
            found = self._worse(found, quantities)
        if not thorough or found.service is None:
            return found, found.service is None
        draws = np.array([self._draw(quantities) for quantities in starts])
        return self._prove(found, draws.min(axis=0), draws.max(axis=0))

    def _prove(self, found: Found, low: Array, high: Array) -> tuple[Found, bool]:
        """Under a ceiling on the cost of supply, the least profit is one more LP, and is a bound on the true one."""
        nearest = np.where(found.draw - low < high - found.draw, low, high)
        round_off = 1e-7 * float(self.counts[:, 0] @ self.products.turnover(self.faces.prices, self.faces.committed))
        for corner in _distinct([nearest, low, high]):
            assert found.service is not None
            if ceiling := find_ceiling(self.supply, found.service, corner, low + high - corner):
                quantities = self.faces.least(self._margins(ceiling.slope))
                cost = ceiling.offset + float((ceiling.slope * self._draw(quantities)).sum())
                found = self._worse(found, quantities)
                if found.profit <= self._revenue(quantities) - cost + round_off:
                    return found, True
        return found, False

    def _descend(self, quantities: Array) -> Array:
        profit, slope = self._slope(quantities)
        while True:
            further = self.faces.least(slope)
            lower, slope = self._slope(further)
            if not lower < profit - 1e-9 * abs(profit):
                return quantities
            quantities, profit = further, lower

    def _slope(self, quantities: Array) -> tuple[float, Array]:
        """The relaxed profit, and how it rises with each follower's quantities."""
        cost = self._relaxed.serve(self._draw(quantities)).objective
        marginal = self._relaxed.solver.duals()[self._relaxed.link].reshape(len(self.supply.buses), -1)
        return self._revenue(quantities) - cost, self._margins(marginal)

    def _margins(self, marginal_cost: Array) -> Array:
        """What a unit of each follower's quantities earns, at a marginal cost of each bus's draw."""
        margins: Array = self.products.rates(self.faces.prices) - self.faces.of_draw(marginal_cost)[self.bus_of]
        return margins

    def _worse(self, found: Found, quantities: Array) -> Found:
        return found if found.service is None else min(found, self._cost(quantities), key=lambda one: one.profit)

    def _cost(self, quantities: Array) -> Found:
        service = self.supply.serve(draw := self._draw(quantities))
        return Found(draw, self._revenue(quantities) - service.cost if service else -np.inf, service)

    def _revenue(self, quantities: Array) -> float:
        return float(self.counts[:, 0] @ self.products.bill(self.faces.prices, quantities))

    def _draw(self, quantities: Array) -> Array:
        draw = np.zeros((len(self.supply.buses), len(self.faces.askew)))
        np.add.at(draw, self.bus_of, self.counts * self.products.draw(quantities))
        return draw


def _distinct(arrays: list[Array]) -> list[Array]:
    return list({(array.round(9) + 0.0).tobytes(): array for array in arrays}.values())
