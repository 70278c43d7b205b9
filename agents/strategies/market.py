"""The market as a leader's strategy sees it: posting prices, and breaking the followers' ties in its favour."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NoReturn, get_args

import numpy as np
from numpy.typing import ArrayLike

from stackgrid.agents.leader import LeaderAgent, Round
from stackgrid.agents.strategies.mixing import MixingLP
from stackgrid.agents.supply import ElasticSupply
from stackgrid.arrays import Array
from stackgrid.errors import InputError, hint, listing
from stackgrid.optim.solver import Solution

Ending = Literal["converged", "cycling", "round_limit", "time_limit", "interrupted"]
PENALTY = 10  # times the tariff's highest price, for a unit of energy that the leader cannot supply or take

NUDGE = 1e-5  # of the highest price
REGRET = 1e-7  # of the money that an answer moves: a tenth of what a follower lets pass as a tie
MOST_PROBES = 100


@dataclass(frozen=True)
class Progress:
    """Where the loop stood after a round. `profit` is that of posted prices, and `best_profit` that of the best round.

    `estimate` is the objective that the strategy still hopes for. The last two are None where the aim is plain profit.
    """

    round: int
    profit: float | None
    best_profit: float | None
    estimate: float | None
    objective: float | None = None
    best_objective: float | None = None


class Stop(BaseException):
    """Ends a strategy wherever it is. It is no `Exception`, so that a strategy's own handlers let it pass."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Market:
    """What `LeaderStrategy.play` is given: it posts prices, and remembers the best round that the leader can serve."""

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
        self.nearest: Round | None = None
        """While there is no `best`, the servable round that misses `min_profit` and `max_cost` by least."""
        self.last: Round | None = None
        self.leader = leader
        self.estimate: float | None = None
        self.upper_bound: float | None = None
        self._label, self._max_rounds, self._on_round = label, max_rounds, on_round
        self._deadline = time.monotonic() + (np.inf if max_seconds is None else max_seconds)

    def post(self, prices: ArrayLike, request: ArrayLike | None = None) -> Round:
        """Return the round in which the followers answer prices that keep the tariff rule.

        Args:
            prices: In money per energy: a value a step and then the tariff's other products, in one row or a row for
                each zone.
            request: For each follower, the power that it is asked to buy in each step, or a whole row of quantities. It
                does so only if that costs it no more than its own choice.

        Returns:
            Their `exchange`, and the leader's `profit` and `objective`.
        """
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
        elif posted.breach and (self.nearest is None or posted.breach < self.nearest.breach):
            self.nearest = posted
        return self._reported(posted)

    def probe(self, prices: ArrayLike) -> Round:
        """Return the followers' answers to any prices. They are never dispatched.

        Args:
            prices: In money per energy: a value a step and then the tariff's other products, in one row or a row for
                each follower.

        Returns:
            A round without a profit.
        """
        self._check_limits()
        rows = self.tariff.completed(self._checked(prices, len(self.followers), "prices"))
        return self._reported(self.leader.probe(rows))

    def score(self, posted: Round) -> float:
        """A round's objective, signed so that more is better, for a search to climb. It is always finite.

        Each unit of energy that the leader would fail to supply or to take costs ten times the highest price, and each
        unit of money by which `min_profit` or a `max_cost` is missed costs ten.

        Args:
            posted: A round that `post` returned.

        Returns:
            The score, in money, or in power where the aim is the peak.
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
            return -float(draw[:, : self.horizon.steps].sum(axis=0).max()) - abs(cost) / unit
        return -cost - float(self.leader.counts @ posted.own_cost)

    def stop(self, ending: Ending) -> NoReturn:
        """End at once. The best servable round is committed.

        Args:
            ending: The run's status: `converged`, `cycling`, `round_limit` or `time_limit`.
        """
        if ending not in get_args(Ending):
            raise InputError(f"{self._blame} stopped as {ending!r}. {hint(str(ending), get_args(Ending))}")
        raise Stop(ending)

    @cached_property
    def _elastic(self) -> ElasticSupply:
        return ElasticSupply(self.leader.supply, PENALTY * self.tariff.highest * self.horizon.step_hours)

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
        return np.full(shape, values)

    def _reported(self, played: Round) -> Round:
        best = self.best
        profits = played.profit if played.servable else None, best.profit if best else None
        objectives = () if self.leader.aim.is_profit else (played.objective, best.objective if best else None)
        self._on_round(Progress(played.number, *profits, self.estimate, *objectives))
        return played


def with_best_fee(market: Market, posted: Round) -> Round:
    """The round again, with the highest fees that every `max_cost` allows. A fee changes no follower's answer."""
    leader, tariff = market.leader, market.tariff
    if (place := tariff.products.places.get("fee")) is None:
        return posted
    limit_of, limits = leader.aim.cost_limits(leader.roster)
    costs = tariff.products.bill(posted.prices[tariff.zone_of], posted.quantities) + posted.own_cost
    paid, members = (np.bincount(limit_of + 1, each)[1:] for each in (leader.counts * costs, leader.counts))
    room = np.full(len(tariff.zones), np.inf)
    np.minimum.at(room, tariff.zone_of, np.append((limits - paid) / members, np.inf)[limit_of])
    prices, rise = posted.prices.copy(), room[:, None] / tariff.products.weights[place].sum()
    prices[:, place] = np.clip(prices[:, place] + rise, tariff.min[place], tariff.max[place])
    return posted if np.array_equal(prices, posted.prices) else market.post(prices)


# Breaking the followers' ties in the leader's favour, by asking them.
#
# Prices nudged towards the leader's marginal cost bring out, among a follower's best answers, the one that suits the
# leader. Any mix of a convex follower's best answers is one too, so the leader picks the mix that serves its aim best.
# This is column generation over the followers' optimal faces.


def break_ties(leader: LeaderAgent, posted: Round) -> Round:
    """The round again, with the tied answers requested that suit the leader's aim. It is never worse than `posted`."""
    if not any(follower.linear for follower in leader.roster):
        return posted
    mixes, program = _Mixes(leader, posted), leader.supply.program
    solver, binaries = mixes.lp.solver, np.flatnonzero(program.integer).astype(np.int32)
    if len(binaries):
        mixes.explore()
    solution = mixes.improve()
    while solution.status == "optimal" and len(binaries):
        solver.set_bounds(binaries, program.lower[binaries], program.upper[binaries])
        solver.set_integer(binaries, True)
        solution, known = solver.solve(), len(mixes.answers)
        if solution.status != "optimal":
            break
        solver.set_integer(binaries, False)
        solver.set_bounds(binaries, solution.values[binaries].round(), solution.values[binaries].round())
        solution = mixes.improve()
        if len(mixes.answers) == known:
            break
    if solution.status != "optimal" or not mixes.answers:
        return posted
    return max(posted, leader.post(posted.prices, mixes.request(solution)), key=_rank)


def _rank(posted: Round) -> tuple[bool, float, float]:
    """More is better: to be servable, then to come near the limits, and then the objective."""
    return posted.servable, -posted.breach, posted.merit


class _Mixes:
    """The leader's supply, with a column for each best answer other than the one that was given."""

    def __init__(self, leader: LeaderAgent, posted: Round) -> None:
        self.leader, self.posted, self.products = leader, posted, leader.products
        self.prices, draw = posted.prices[leader.tariff.zone_of], leader.draw(posted).ravel()
        power = float(leader.counts @ np.abs(self.products.draw(posted.quantities)).mean(axis=1))
        self.lp = lp = MixingLP(leader, leader.aim, len(self.prices), max(power, 1e-3))
        lp.solver.set_row_bounds(lp.links.ravel(), -draw / lp.power, -draw / lp.power)
        lp.solver.set_row_bounds(lp.convexity, 0, 1)
        lp.set_revenue(leader.total(self.products.bill(self.prices, posted.quantities), leader.scenario_of))
        self.linear = np.array([follower.linear for follower in leader.roster])
        self.answers: list[tuple[int, int, Array]] = []
        """Each column, its follower, and how its quantities differ from the posted answer."""
        self._seen: set[bytes] = set()
        self._last_round = leader.rounds + MOST_PROBES

    def explore(self) -> None:
        """Marginal costs do not show that a unit could be switched off, so ask about each tied step by itself too."""
        steps = self.products.size
        slope = np.linspace(0.1, 1, steps)  # no two steps are nudged alike, so that ties between them show
        more, less = self._nudge(-slope), self._nudge(slope)
        spread = np.abs(more.quantities - less.quantities).max(axis=0)
        for t in np.flatnonzero(spread > 1e-6 * np.abs(more.quantities).max())[: MOST_PROBES // 4]:
            for sign in (1, -1):
                self._nudge(np.where(np.arange(steps) == t, sign, -sign))

    def improve(self) -> Solution:
        """Probe until no follower has a tied answer that the leader has not heard."""
        leader = self.leader
        while (solution := self.lp.solve()).status == "optimal" and leader.rounds < self._last_round:
            marginal_cost, weights = self.lp.marginal_costs()
            loss = marginal_cost[leader.bus_of] - weights[leader.scenario_of, None] * self.prices
            size = np.maximum(np.abs(loss).max(axis=1, keepdims=True), 1e-9 * leader.tariff.highest)
            known = len(self.answers)
            self._nudge(loss / size)
            if len(self.answers) == known:
                break
        return solution

    def request(self, solution: Solution) -> Array:
        request = self.posted.quantities.copy()
        for column, j, change in self.answers:
            request[j] += max(solution.values[column], 0) * change
        return request

    def _nudge(self, direction: Array) -> Round:
        """Probe with nudged prices, and keep each new answer that ties at the posted ones."""
        posted, probed = self.posted, self.leader.probe(self.prices + NUDGE * self.leader.tariff.highest * direction)
        changes = probed.quantities - posted.quantities
        bills = self.products.bill(self.prices, changes)
        moved = self.products.turnover(self.prices, probed.quantities) + np.abs(probed.own_cost)
        tied = bills + probed.own_cost - posted.own_cost <= REGRET * moved
        changed = np.abs(changes).max(axis=1) > 1e-8 * np.abs(probed.quantities).max(axis=1)
        for j in np.flatnonzero(self.linear & tied & changed).tolist():
            if (key := (np.r_[j, changes[j]].round(9) + 0.0).tobytes()) not in self._seen:
                self._seen.add(key)
                leader, one = self.leader, np.array([j])
                lost = -leader.counts[one] * bills[one]  # on a tie, the bill falls by as much as the own cost rises
                (column,) = self.lp.add_answers(
                    one, leader.bus_of[one], leader.counts[j] * changes[one], lost, leader.aim.cost_weight * lost
                )
                self.answers.append((column, j, changes[j]))
        return probed
