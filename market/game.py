"""The Mesa model in which a leader and its followers play, and the loop that runs the leader's strategy in it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import mesa

from stackgrid.agents.diagnosis import explain_draw
from stackgrid.agents.follower import terms_of
from stackgrid.agents.leader import Round, make_leader
from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Ending, Market, Progress, Stop, break_ties
from stackgrid.arrays import Array
from stackgrid.errors import InputError, StackgridError
from stackgrid.market.bus import InProcess, MessageBus, Transport, release
from stackgrid.market.outcome import FollowerResult, Outcome, Status, assemble
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.plugins import blame


class Game(mesa.Model):
    """The followers live in this model too, unless a `transport` leads to them."""

    def __init__(self, case: Case, seed: int = 0, transport: Transport | None = None) -> None:
        super().__init__(rng=seed)
        self.case = case
        transport = transport or InProcess(self, case, case.followers)
        self.bus = MessageBus(transport, list(case.followers), seed=seed, **terms_of(case.horizon, case.units))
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
            a.sender: FollowerResult.billed(leader.products, own, quantities, a.own_cost, a.dispatch or {})
            for a, own, quantities in zip(final.answers, prices[leader.tariff.zone_of], final.quantities, strict=True)
        }
        return assemble(self.case, status, leader.supply.days(final.service), followers, **more)


def play(game: Game, on_round: Callable[[Progress], None] | None = None) -> Outcome:
    """The iterative method: the leader's strategy plays, and its answer is committed."""
    strategy, history = game.case.leader.strategy, []
    assert isinstance(strategy, LeaderStrategy)

    def record(progress: Progress) -> None:
        history.append(progress)
        if on_round:
            on_round(progress)

    market = Market(game.leader, strategy.label, strategy.max_rounds, strategy.max_seconds, record)
    ending, chosen = _run(strategy._player(), market)
    chosen = chosen or market.best or market.nearest or market.last
    try:
        if ending != "interrupted":
            chosen = chosen or game.leader.post(market.tariff.nearest(market.tariff.fixed))
            # The optimum lets the leader break ties, so a strategy that has not done so itself is granted it.
            if not all(answer.accepted for answer in chosen.answers):
                chosen = break_ties(game.leader, chosen)
    except KeyboardInterrupt:
        ending = "interrupted"
    prices, request = (
        (chosen.prices, chosen.quantities) if chosen else (market.tariff.nearest(market.tariff.fixed), None)
    )
    outcome = game.commit(prices, request, ending, upper_bound=market.upper_bound, history=history)
    if not outcome.feasible and market.nearest and not market.best:
        found = f"The strategy {strategy.label} found no prices that keep min_profit and every max_cost."
        return replace(outcome, reason=f"{found} {outcome.reason}")
    return outcome


def _run(strategy: LeaderStrategy, market: Market) -> tuple[Ending, Round | None]:
    try:
        chosen = strategy.play(market)
    except Stop as stop:
        return stop.ending, None
    except KeyboardInterrupt:
        return "interrupted", None
    except StackgridError:
        raise
    except (Exception, SystemExit) as error:
        who = f"In round {market.leader.rounds + 1}, the strategy {strategy.label}"
        raise blame(who, type(strategy).__module__, error) from error
    if market.last is None:
        raise InputError(f"The strategy {strategy.label} posted no prices. Call market.post(prices) in play().")
    if chosen is not None and not (isinstance(chosen, Round) and chosen.purchases is not None):
        got = "a probe" if isinstance(chosen, Round) else type(chosen).__name__
        raise InputError(
            f"After round {market.leader.rounds}, the strategy {strategy.label} returned {got}. "
            "Return a round from market.post(), or nothing."
        )
    return "converged", chosen
