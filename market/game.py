"""The Mesa model in which a leader and its followers play."""

from typing import Any

import mesa

from stackgrid.agents.diagnosis import explain_draw
from stackgrid.agents.follower import terms_of
from stackgrid.agents.leader import make_leader
from stackgrid.arrays import Array
from stackgrid.market.bus import Bus, InProcess, Transport, release
from stackgrid.market.outcome import Commitment, Outcome, Status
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
        """Send final prices, with the exchanges that the leader would like, and report what the followers commit to."""
        leader, hours = self.leader, self.case.horizon.step_hours
        final = leader.post(prices, request, final=True)
        more |= {"rounds": leader.rounds, "transcript": self.bus.transcript}
        if final.service is None:
            reason = explain_draw(self.case, leader.supply, leader.total(final.exchange, leader.bus_of))
            return Outcome("infeasible", reason, **more)
        followers = {
            a.sender: Commitment(own, a.exchange, a.own_cost, hours * float(own @ a.exchange), a.dispatch or {})
            for a, own in zip(final.answers, prices[leader.tariff.zone_of], strict=True)
        }
        dispatch = leader.supply.dispatch(final.service)
        return Outcome(status, None, final.profit, final.service.cost, dispatch, followers, **more)
