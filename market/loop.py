"""The iterative method: the leader's strategy plays, and its answer is committed."""

from collections.abc import Callable

from stackgrid.agents.leader import Round
from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Ending, Market, Progress, Stop, break_ties
from stackgrid.errors import InputError, StackgridError
from stackgrid.market.game import Game
from stackgrid.market.outcome import Outcome
from stackgrid.scenarios.plugins import blame


def play(game: Game, on_round: Callable[[Progress], None] | None = None) -> Outcome:
    strategy, history = game.case.leader.strategy, []
    assert isinstance(strategy, LeaderStrategy)

    def record(progress: Progress) -> None:
        history.append(progress)
        if on_round:
            on_round(progress)

    market = Market(game.leader, strategy.label, strategy.max_rounds, strategy.max_seconds, record)
    ending, chosen = _run(strategy._player(), market)
    chosen = chosen or market.best or market.last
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
    return game.commit(prices, request, ending, upper_bound=market.upper_bound, history=history)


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
