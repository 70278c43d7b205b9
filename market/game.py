"""The Mesa model in which a leader and its followers play."""

from typing import Any

import mesa

from stackgrid.agents.diagnosis import explain_draw
from stackgrid.agents.follower import terms_of
from stackgrid.agents.leader import make_leader
from stackgrid.arrays import Array
from stackgrid.market.bus import Bus, InProcess, Transport, release
from stackgrid.market.outcome import Commitment, Outcome, Status, assemble
from stackgrid.scenarios.case import Case


class Game(mesa.Model):
    """The followers live in this model too, unless a `transport` leads to them."""

    def __init__(self, case: Case, seed: int = 0, transport: Transport | None = None) -> None:
        super().__init__(rng=seed)
        self.case = case
        transport = transport or InProcess(self, case, case.followers)
        self.bus = Bus(transport, list(case.followers), seed=seed, **terms_of(case.horizon, case.units))
        try:
            self.leader = make_leader(self, case, self.bus)
        finally:
            release(self)

    def commit(self, prices: Array, request: Array | None, status: Status, **more: Any) -> Outcome:
        """Send final prices, with the quantities that the leader would like, and report what is committed."""
        leader = self.leader
        final = leader.post(prices, request, final=True)
        more |= {"rounds": leader.rounds, "transcript": self.bus.transcript}
        if final.service is None:
            reason = explain_draw(self.case, leader.supply, leader.draw(final))
            return Outcome("infeasible", reason, **more)
        if final.breach:
            return Outcome("infeasible", f"At the final prices, {final.breach_reason}.", **more)
        followers = {
            a.sender: Commitment.billed(leader.products, own, quantities, a.own_cost, a.dispatch or {})
            for a, own, quantities in zip(final.answers, prices[leader.tariff.zone_of], final.quantities, strict=True)
        }
        return assemble(self.case, status, leader.supply.days(final.service), followers, **more)
