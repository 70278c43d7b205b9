"""The market as a leader's strategy sees it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NoReturn, get_args

import numpy as np
from numpy.typing import ArrayLike

from stackgrid.agents.leader import LeaderAgent, Round
from stackgrid.agents.strategies.elastic import Elastic
from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, listing

Ending = Literal["converged", "cycling", "round_limit", "time_limit", "interrupted"]

PENALTY = 10  # times the tariff's highest price, for a unit of energy that the leader cannot supply or take


@dataclass(frozen=True)
class Progress:
    """Where the loop stood after a round. `profit` is that of posted prices, and `estimate` the strategy's own hope."""

    round: int
    profit: float | None
    best_profit: float | None
    estimate: float | None


class Stop(BaseException):
    """Ends a strategy wherever it is. It is no `Exception`, so that a strategy's own handlers let it pass."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Market:
    """Posts prices to the followers, and remembers the best round that the leader could serve."""

    def __init__(
        self,
        leader: LeaderAgent,
        label: str,
        max_rounds: int,
        max_seconds: float | None,
        on_round: Callable[[Progress], None],
    ) -> None:
        self.tariff, self.horizon, self.rng = leader.tariff, leader.horizon, leader.rng
        for name in ("min", "max", "wholesale", "fixed"):
            setattr(self.tariff, name, view := getattr(self.tariff, name).view())
            view.flags.writeable = False  # a strategy that wrote to them would change the case
        self.followers = [follower.sender for follower in leader.roster]
        self.best: Round | None = None
        self.last: Round | None = None
        self.leader = leader
        self.estimate: float | None = None
        self.upper_bound: float | None = None
        self._label, self._max_rounds, self._on_round = label, max_rounds, on_round
        self._deadline = time.monotonic() + (np.inf if max_seconds is None else max_seconds)

    def post(self, prices: ArrayLike, request: ArrayLike | None = None) -> Round:
        """Offer prices within the tariff rule, and learn the profit. `request` asks each for an exchange, or
        for a whole row of quantities."""
        self._check_limits()
        rows = self.tariff.completed(self._checked(prices, len(self.tariff.zones), "prices"))
        if breach := self.tariff.breach(rows):
            raise InputError(f"{self._blame} posted prices that break the rule: {breach}. Use market.tariff.nearest().")
        wanted = None if request is None else self._checked(request, len(self.followers), "requested exchanges")
        self.last = posted = self.leader.post(np.clip(rows, self.tariff.min, self.tariff.max), wanted)
        for values in (posted.prices, posted.exchange, posted.quantities):
            values.flags.writeable = False  # they may yet be committed
        if posted.feasible and (self.best is None or posted.merit > self.best.merit):
            self.best = posted
        return self._reported(posted)

    def probe(self, prices: ArrayLike) -> Round:
        """Ask about any prices, in one row or a row for each follower. The answers are never dispatched."""
        self._check_limits()
        rows = self.tariff.completed(self._checked(prices, len(self.followers), "prices"))
        return self._reported(self.leader.probe(rows))

    def score(self, posted: Round) -> float:
        """A round's objective, signed so that more is better, for a search to climb. It is always finite.

        Each unit of energy that the leader would fail to supply or to take costs ten times the highest price, and each
        unit of money by which `min_profit` or a `max_cost` is missed costs ten.
        """
        if posted.purchases is None:
            raise InputError(f"{self._blame} asked for the score of a probe. Only market.post() earns a profit.")
        aim, energy_price = self.leader.aim, self.tariff.highest * self.horizon.step_hours
        unit = energy_price if aim.name == "peak" else 1.0  # the money that counts as one unit of the objective
        if posted.objective is not None:
            return aim.sense * posted.objective - PENALTY * posted.breach / unit
        draw = self.leader.draw(posted)
        cost = self._elastic.serve(draw).objective
        if not np.isfinite(cost):  # the leader cannot keep its own limits, whatever is drawn
            cost = PENALTY * energy_price * float(np.abs(draw).sum())
        if aim.name == "profit":
            return float(self.tariff.products.bill(posted.prices, posted.purchases).sum()) - cost
        if aim.name == "peak":
            return -float(draw.sum(axis=0).max()) - abs(cost) / unit
        return -cost - float(self.leader.counts @ posted.own_cost)

    def stop(self, ending: Ending) -> NoReturn:
        """End at once, with this status. The best servable round is committed."""
        if ending not in get_args(Ending):
            raise InputError(f"{self._blame} stopped as {ending!r}. {hint(str(ending), get_args(Ending))}")
        raise Stop(ending)

    @cached_property
    def _elastic(self) -> Elastic:
        return Elastic(self.leader.supply, PENALTY * self.tariff.highest * self.horizon.step_hours)

    @property
    def _blame(self) -> str:
        return f"In round {self.leader.rounds + 1}, the strategy {self._label}"

    def _check_limits(self) -> None:
        if self.leader.rounds >= self._max_rounds:
            self.stop("round_limit")
        if time.monotonic() > self._deadline:
            self.stop("time_limit")

    def _checked(self, given: ArrayLike, rows: int, what: str) -> Array:
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self._blame} gave {what} that are not an array of numbers: {error}") from error
        steps, size = self.horizon.steps, self.tariff.products.size
        shape = rows, (steps if values.shape[-1:] == (steps,) else size)
        if values.shape not in (shape, shape[1:], (1, shape[1])):
            others = "" if size == steps else f" and then {size - steps} for {listing(self.tariff.products.names[1:])}"
            raise InputError(
                f"{self._blame} gave {what} of shape {values.shape}. "
                f"Give one for each of the {steps} steps{others}, in one row or in shape {shape}."
            )
        if not np.isfinite(values).all():
            step = np.argwhere(~np.isfinite(values))[0][-1] + 1
            raise InputError(f"{self._blame} gave {what} that are not finite, first in step {step}.")
        return np.array(np.broadcast_to(values, shape))

    def _reported(self, played: Round) -> Round:
        best = self.best.profit if self.best else None
        self._on_round(Progress(played.number, played.profit if played.servable else None, best, self.estimate))
        return played
