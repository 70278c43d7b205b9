"""The penalty alternating direction method of Kleinert and Schmidt (2021), which raises the penalty σ on regret."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stackgrid.agents.leader import Round
from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.mixing import LIMIT_PENALTY, ProfitRows
from stackgrid.agents.strategies.negotiate.columns import Groups
from stackgrid.agents.strategies.negotiate.master_problems import PriceStep, Schedule, ScheduleStep, rule_program
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.optim.solver import PRECISE, Solver

TIE_BREAKING = 1000.0
"""A weight on regret so heavy that the leader's wishes only break the followers' ties."""
# Tolerances are shares of what the followers' exchange costs over the horizon, at the highest price.
_COARSE, _LOOSE, _ROUGH, _FINE = 1e-3, 3e-4, 1e-5, 1e-10
_ERROR = 0.1  # that a descent's value may have, as a share of its distance from the rival's
_KEPT = 1e-8  # a limit that is missed by less is kept
_CURVED = 1e-3  # columns and cuts reach a quadratic cost only in the limit
_EVALUATIONS = 15  # in one ascent with quadratic followers
_SAME_WEIGHT = 1.3  # weights on regret within about this factor lead the same way
_EITHER_SIMPLEX = 0  # HiGHS then takes the primal after new columns and costs, which halves the pivots
_MANY = 100  # followers, whose thresholds lie so close that light weights on regret need little care
_LIGHTEST, _LIGHT = 0.15, 2.0  # their first weight, and the one up to which each gets one loose turn of the two steps
_HEAVIEST = 1e6
_ROUNDS_BETWEEN_POSTS = 150


@dataclass(frozen=True)
class PartialOptimum:
    """Prices and schedules from which neither step gains, at one weight on regret."""

    prices: Array
    schedule: Schedule
    regret: float
    value: float
    """The signed objective in money, less the penalties. For plain profit it is `Σ V(p) − Σ c − g(x) − σ·regret`."""
    breach: float
    """The money by which `min_profit` and `max_cost` are missed."""


@dataclass
class _Path:
    """One descent's weight on regret. It is given up below `floor`, and at `known` prices, which lead to a rival."""

    weight: float
    growth: float
    floor: float
    known: Sequence[Array]
    lead: float
    """By how much its last value was above `floor`."""


class PenaltyDescent:
    def __init__(self, market: Market, groups: Groups) -> None:
        self._market, self._pool = market, (pool := groups.pool)
        leader, self._groups, self._aim = market.leader, groups, market.leader.aim
        self._schedules, self._prices = ScheduleStep(groups, self._aim), PriceStep(groups, market.tariff, self._aim)
        self._limit_of, self._limits = self._aim.cost_limits(leader.roster)
        self._unit = self._aim.sense * (pool.money / pool.power if self._aim.name == "peak" else 1.0)
        """The value of one unit of the objective."""
        self.curved = any(follower.quadratic for follower in leader.roster)
        """Whether some follower has a quadratic cost."""
        self._plain = self._aim.is_profit and not self._aim.has_limits and not self.curved
        """Whether the game allows the shortcuts. Other aims and quadratic followers are sensitive to the path."""
        self._many = self._plain and len(leader.roster) >= _MANY
        if self._plain:
            self._schedules.lp.solver.set_options(simplex_strategy=_EITHER_SIMPLEX)
        self.turnover = pool.money * market.horizon.steps
        self.misleads = False
        """Whether relaxed binaries have been seen to promise clearly more than integral ones earn."""
        self._made_integral: set[bytes] = set()
        self._visited: set[tuple[bytes, int]] = set()

    def bound(self, prices: Array) -> float:
        """The most that a value can be. With no weight on regret and no limits, both steps are convex, and give it.

        The mean profit bounds its CVaR too. Nothing bounds a peak: no answer shows how low it could be at any cost.
        """
        aim, steps = self._aim, (self._schedules, self._prices)
        if aim.name == "peak":
            return np.inf
        if not aim.is_profit or aim.has_limits:
            steps = ScheduleStep(self._groups), PriceStep(self._groups, self._market.tariff)
        steps[0].relax()
        tolerance = (_CURVED if self.curved else _ROUGH) * self.turnover
        schedule, saving = steps[0].solve(prices, 0, tolerance)
        total_cost = float(schedule.costs.sum()) + schedule.imbalance - saving
        if aim.name == "total_cost":
            return -total_cost
        prices, overrated = steps[1].solve(np.zeros_like(prices), 0, tolerance)
        return float(self._pool.least(prices).sum()) + overrated - total_cost

    def run(
        self, prices: Array, weight: float, growth: float, rival: PartialOptimum | None = None, integral: bool = False
    ) -> PartialOptimum | None:
        """Raise the weight until there is no regret. Give up if it stays, or once `rival` cannot be beaten.

        The leader's binaries are relaxed until the end or, with `integral`, chosen anew at every weight.
        """
        self._schedules.relax()
        floor = rival.value + (2e-5 if self.curved else 1e-7) * self.turnover if rival else -np.inf
        lead = np.inf if weight < TIE_BREAKING else 0.0  # a move starts on a threshold, which a coarse step would miss
        weight = max(weight, _LIGHTEST) if self._many else weight
        path = _Path(weight, growth, floor, [rival.prices] if rival and not integral else [], lead)
        point = self._without_regret(prices, path, _ROUGH, integral)
        if point and not self.curved:
            point = self._without_regret(point.prices, path, _FINE)
        if point is None or (not integral and self._schedules.is_integral()):
            return point
        if not integral and _key(point) in self._made_integral:
            return None  # an earlier descent has already paid for the MILP at these prices
        found = self._with_integral_binaries(point, path)
        if found and not integral:
            self.misleads |= point.value - found.value > 2e-3 * abs(found.value)
        return found

    def drag(self, point: PartialOptimum, zone: int, change: Array) -> Array:
        """`change` to a zone's prices, with those of its other prices that best keep the point's schedule."""
        held = np.full(point.prices.shape, np.nan)
        held[zone] = np.where(change != 0, point.prices[zone] + change, np.nan)
        self._prices.set_costs(point.schedule, point.prices)
        prices = self._prices.solve_held(self._pool.purchases(point.schedule.mix), TIE_BREAKING, held)
        dragged: Array = np.nan_to_num(prices[zone] - point.prices[zone])
        return dragged

    def post(self, point: PartialOptimum) -> Round:
        return self._market.post(self._market.tariff.nearest(point.prices), self._pool.request(point.schedule.mix))

    def _without_regret(
        self, prices: Array, path: _Path, share: float, integral: bool = False
    ) -> PartialOptimum | None:
        racing = self._plain and share == _ROUGH and bool(path.known)
        while path.weight < _HEAVIEST * (30 if self.curved else 1):
            if racing:
                point = self._converge_against_rival(prices, path)
                if self._is_visited(point, path.weight):
                    return None
            elif self._many and share == _ROUGH and path.weight < _LIGHT:
                point = self._alternate(prices, path.weight, _LOOSE * self.turnover / (1 + path.weight))
            else:
                point = self._converge(prices, path.weight, share, path.known)
            if integral and point.value >= path.floor:
                self._schedules.fix_binaries()
                point = self._converge(point.prices, path.weight, share)
            if share == _FINE and ProfitRows.count(self._aim) and not self.curved and self._has_no_regret(point):
                # CVaR and min_profit join the two steps, so that neither may gain alone where both together would.
                point = self._ascend(point.prices, path.weight, 0.05, 1e-7)
            prices, unrivalled = point.prices, path.floor == -np.inf
            if unrivalled and point.schedule.balanced and not point.breach:
                self._market.estimate = point.value / self._unit
            if self._outlook(point, path.weight) < path.floor or self._among(prices, path.known):
                return None
            if self._has_no_regret(point) and (not self.curved or self._is_borne_out(point, path.weight)):
                return point
            path.weight *= self._growth(path)
            if unrivalled:
                self._post_now_and_then(point)
        return None

    def _growth(self, path: _Path) -> float:
        """An ascent moves its prices by about 1/σ, so it can take larger steps in σ than the alternation can."""
        if not self.curved or path.weight < 1:
            return path.growth
        return 4 if path.weight < 100 else 15

    def _has_no_regret(self, point: PartialOptimum) -> bool:
        return point.regret <= 10 * _FINE * self.turnover and point.schedule.balanced

    def _outlook(self, point: PartialOptimum, weight: float) -> float:
        """What a descent may still reach. Quadratic followers' penalty falls as 1/σ, and the value with it."""
        return point.value - weight * point.regret if self.curved and weight > 4 else point.value

    def _is_borne_out(self, point: PartialOptimum, weight: float) -> bool:
        """Whether the penalty has vanished too, and quadratic followers' own answers are as good as the schedule."""
        if weight * point.regret > 1e-6 * self.turnover:
            return False
        convex = self._schedules.is_integral() and all(follower.linear for follower in self._market.leader.roster)
        return self.post(point).feasible or bool(point.breach) or not convex

    def _with_integral_binaries(self, point: PartialOptimum, path: _Path) -> PartialOptimum | None:
        """Fix the binaries and descend again, until they are integral and that gains nothing."""
        while True:
            self._made_integral.add(_key(point))
            self._schedules.fix_binaries()
            found = self._without_regret(point.prices, path, _FINE)
            if found is None or (self._schedules.is_integral() and found.value <= point.value + 1e-7 * self.turnover):
                return found
            point = found

    def _converge(self, prices: Array, weight: float, share: float, known: Sequence[Array] = ()) -> PartialOptimum:
        """Alternate the two steps until neither gains, or the prices are `known`.

        With quadratic followers each turn closes only about 2/σ of the distance, so from σ = 1 an ascent takes over.
        """
        if self.curved and weight >= 1:
            return self._ascend(prices, weight, np.clip(0.3 / weight, 1e-5, 0.1), max(3e-4 / weight, 1e-7))
        share = _CURVED if self.curved else share
        value, tolerance = -np.inf, max(share / (1 + weight), _FINE) * self.turnover
        while True:
            point = self._alternate(prices, weight, tolerance)
            if self._among(point.prices, [prices, *known]) or point.value <= value + 10 * (1 + weight) * tolerance:
                return point
            prices, value = point.prices, point.value

    def _converge_against_rival(self, prices: Array, path: _Path) -> PartialOptimum:
        """Alternate only as long and as closely as it takes to tell whether the path is still ahead of its rival."""
        value, rough = -np.inf, _ROUGH * self.turnover
        while True:
            error = min(max(_ERROR * abs(path.lead), rough), _COARSE * self.turnover)
            point = self._alternate(prices, path.weight, max(error / (1 + path.weight), _FINE * self.turnover))
            path.lead = point.value - path.floor
            if path.lead > 0 or self._among(point.prices, path.known):
                return point
            stalled = self._among(point.prices, [prices]) or point.value <= value + max(error, 10 * rough)
            if stalled and error <= max(-path.lead / 2, rough):
                return point
            prices, value = point.prices, point.value

    def _alternate(self, prices: Array, weight: float, tolerance: float) -> PartialOptimum:
        schedule, _ = self._schedules.solve(prices, weight, tolerance)
        self._prices.set_costs(schedule, prices)
        prices, _ = self._prices.solve(self._pool.purchases(schedule.mix), weight, tolerance)
        return self._valued(prices, schedule, weight)

    def _is_visited(self, point: PartialOptimum, weight: float) -> bool:
        """Whether an earlier descent passed these prices at about this weight. From now on, one has."""
        place = _key(point), round(np.log(weight) / np.log(_SAME_WEIGHT))
        visited = place in self._visited
        self._visited.add(place)
        return visited

    def _ascend(self, prices: Array, weight: float, radius: float, share: float) -> PartialOptimum:
        """Climb the value as a function of the prices alone, with a schedule step at each.

        By the envelope theorem its slope is `(1+σ)·x(p) − σ·x` for plain profit, where `x(p)` are the best answers.
        """
        pool, aim, schedules, found = self._pool, self._aim, self._schedules, []
        tolerance, probes = max(0.1 * share / (1 + weight), 1e-12) * self.turnover, 3 if self.curved else np.inf

        def evaluate(prices: Array) -> tuple[float, Array]:
            pool.ask(prices[pool.zone])
            schedule, _ = schedules.solve(prices, weight, tolerance, probes)
            point = self._valued(prices, schedule, weight)
            weights = (aim.revenue_weight - aim.cost_weight + weight + schedule.cost_weights)[pool.scenario]
            weights -= LIMIT_PENALTY * np.append(self._excess(pool.least(prices)) > 0, False)[self._limit_of]
            slope = -weight * pool.purchases(schedule.mix)
            np.add.at(slope, pool.zone, weights[:, None] * pool.cheapest(prices)[0])
            value = point.value - (schedules.lp.imbalance_weight - 1) * schedule.imbalance
            found.append((value, point))
            return value / self.turnover, pool.products.rates(slope) / self.turnover

        ascent = Ascent(self._market.tariff, evaluate, prices, radius)
        if self.curved:
            ascent.by_move_limits(_EVALUATIONS, share)
        if not aim.is_profit or aim.has_limits:
            ascent.by_cutting_planes(_EVALUATIONS if self.curved else 40 + 4 * prices.size, share)
        return max(found, key=lambda pair: pair[0])[1]

    def _valued(self, prices: Array, schedule: Schedule, weight: float) -> PartialOptimum:
        pool, aim, least = self._pool, self._aim, self._pool.least(prices)
        regret = float(pool.products.bill(prices, pool.purchases(schedule.mix)).sum() + schedule.own_cost - least.sum())
        profits, breach = pool.by_scenario(least) - schedule.costs, float(self._excess(least).sum())
        if aim.min_profit is not None:
            breach += max(aim.min_profit - profits.sum(), 0)
        objective = aim.value(profits / aim.probabilities, float(schedule.costs.sum()), schedule.peak)
        value = self._unit * objective - schedule.imbalance - weight * regret - LIMIT_PENALTY * breach
        return PartialOptimum(prices, schedule, regret, value, breach * (breach > _KEPT * self.turnover))

    def _excess(self, least: Array) -> Array:
        """By how much the followers' least costs pass each `max_cost`."""
        return (np.bincount(self._limit_of + 1, least, len(self._limits) + 1)[1:] - self._limits).clip(min=0)

    def _among(self, prices: Array, others: Sequence[Array]) -> bool:
        return any(np.abs(prices - other).max() <= 1e-12 * self._market.tariff.highest for other in others)

    def _post_now_and_then(self, point: PartialOptimum) -> None:
        """Only a posted round can be committed if the loop is cut short, or if followers have rules of their own."""
        market = self._market
        waited = market.leader.rounds - (market.last.number if market.last else 0)
        if waited > _ROUNDS_BETWEEN_POSTS or not all(f.linear for f in market.leader.roster):
            self.post(point)


def _key(point: PartialOptimum) -> bytes:
    return point.prices.round(9).tobytes()


class Ascent:
    """Climbs by slopes within the tariff rule, where alternating the two steps crawls or stalls.

    `evaluate` gives the value at some prices, and its slope along each. Each method starts from the best prices so far,
    with steps of `radius` times the band. It ends after `most` evaluations, or once a step promises no more than
    `tolerance`.
    """

    def __init__(
        self, tariff: TariffRule, evaluate: Callable[[Array], tuple[float, Array]], start: Array, radius: float
    ) -> None:
        self._tariff, self._evaluate, self._program = tariff, evaluate, rule_program(tariff, 1)
        self._columns = np.arange(start.size + 1, dtype=np.int32)  # the prices, and the gain that the planes promise
        self._best, self._value = start.ravel() / tariff.highest, -np.inf
        self._box = radius * np.tile(tariff.band, len(start)) / tariff.highest

    def by_move_limits(self, most: int, tolerance: float) -> None:
        """Successive linear programming: each price's step grows while it keeps its direction, and halves at a turn.

        That finds the kinks in all steps of the horizon at once, so it needs no more evaluations for more prices.
        """
        solver, point, last, widest = Solver(self._program, **PRECISE), self._best, 0 * self._best, 2 * self._box
        for _ in range(most):
            slope = self._at(point)[1]
            solver.set_costs(self._columns[:-1], -slope / (np.abs(slope).max() or 1))
            turn = (self._solve_near(solver, point)[:-1] - point) * last
            self._box = np.minimum(self._box * np.select([turn < 0, turn > 0], [0.5, 1.2], 1), widest)
            step = self._solve_near(solver, point)[:-1] - point
            if slope @ step <= tolerance:
                return
            point, last = point + step, step

    def by_cutting_planes(self, most: int, tolerance: float) -> None:
        """A trust-region bundle method, which can follow a ridge. A plane counts by its error at the best prices."""
        solver, point, promised = Solver(self._program, **PRECISE), self._best, np.inf
        solver.set_costs(self._columns[-1:], -np.ones(1))
        heights, slopes, rows = np.empty(0), np.empty((0, len(point))), self._columns[:0]
        for _ in range(most):
            before, (value, slope) = self._value, self._at(point)
            heights, slopes = np.append(heights, value - slope @ point), np.vstack([slopes, slope])
            rows = np.append(rows, solver.add_rows(np.append(-slope, 1)[None], self._columns, -np.inf, 0))
            errors = heights + slopes @ self._best - self._value
            if value - before > promised / 2:
                self._box = 2 * self._box
            elif value - before < -promised or errors[-1] < -tolerance:  # too far, or not concave
                self._box = 0.7 * self._box
            solver.set_row_bounds(rows, -np.inf, np.abs(errors) - slopes @ self._best)
            *prices, promised = self._solve_near(solver, self._best)
            if promised <= tolerance:
                return
            point = np.array(prices)

    def _at(self, point: Array) -> tuple[float, Array]:
        unit = self._tariff.highest
        value, slope = self._evaluate(unit * point.reshape(self._tariff.shape))
        if value > self._value:
            self._best, self._value = point, value
        return value, unit * slope.ravel()

    def _solve_near(self, solver: Solver, point: Array) -> Array:
        """The optimum within the box around `point`. Where round-off leaves none, it is `point`, with no gain."""
        lower, upper = self._program.lower[:-1], self._program.upper[:-1]
        solver.set_bounds(
            self._columns[:-1], *(np.clip(point + side, lower, upper) for side in (-self._box, self._box))
        )
        solution = solver.solve()
        return solution.values if solution.status == "optimal" else np.append(point, 0)
