"""The leader's two LPs over the answers so far: the schedule step at fixed prices, and the price step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stackgrid.agents.aim import Aim
from stackgrid.agents.strategies.mixing import LIMIT_PENALTY, NOWHERE, MixingLP, ProfitRows
from stackgrid.agents.strategies.negotiate.columns import Groups, Mix, Sums
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array, Indices
from stackgrid.errors import StackgridError
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Rounding, Solution, Solver

_KEPT, _CROWDED = 2, 4  # sums in the LP, in multiples of the most that a basis can hold
_RECALLED = 0.1  # an LP is cheaper than a round, so the pool is used up to this share of the tolerance
_FEW_PIVOTS = {"simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 1}
"""For an LP that is already scaled, and grows by a few cuts at a time: no scaling, and Devex pricing."""


class MasterProblem(ABC):
    """An LP over some sums of the followers' answers, whose solution implies prices.

    It is solved once no answers, in the pool or from the followers, are cheaper at those prices than those it holds.
    """

    def __init__(self, groups: Groups, basis: int) -> None:
        self.pool, self.groups, self._basis = groups.pool, groups, basis
        self.held = groups.cheapest(np.zeros((len(groups.all), self.pool.products.size)), groups.all)

    @abstractmethod
    def _solve(self) -> Array:
        """Solve the LP as it stands, and return each group's implied prices."""

    @abstractmethod
    def _add(self, sums: Sums) -> None: ...

    @abstractmethod
    def _drop(self, places: Indices) -> None: ...

    def converge(self, tolerance: float, most: float = np.inf) -> float:
        """Grow the LP until fresh answers save the followers at most `tolerance`, and return what they still save.

        After `most` rounds it gives up, and returns infinity.
        """
        groups, room = self.groups, _CROWDED * self._basis
        while True:
            prices = self._solve()
            costs, least = groups.costs(self.held, prices), np.full(len(prices), np.inf)
            np.minimum.at(least, self.held.groups, costs)
            savings = least - groups.least(prices)
            if savings.sum() <= _RECALLED * tolerance:
                if (most := most - 1) < 0:
                    return np.inf
                self.pool.ask(prices[groups.of])
                savings = least - groups.least(prices)
                if savings.sum() <= tolerance:
                    return max(float(savings.sum()), 0.0)
            if len(self.held) > room:
                self._drop_stale(costs - least[self.held.groups])
                room += 1  # so that no sum can leave and enter for ever
            entering = groups.cheapest(prices, groups.all[savings > _RECALLED * tolerance / len(savings) / 2])
            self._add(entering)
            self.held += entering

    def _drop_stale(self, excess: Array) -> None:
        stale = np.argsort(excess, kind="stable")[_KEPT * self._basis :].astype(np.int32)
        stale = stale[excess[stale] > 1e-7 * self.pool.money]
        self._drop(stale)
        self.held = self.held[np.delete(np.arange(len(self.held)), stale)]


class NoSupply(StackgridError):
    """The leader's model has no optimum, whatever its followers do."""


@dataclass(frozen=True)
class Schedule:
    mix: Mix
    costs: Array
    """Everyone's own cost in each scenario, weighted by its probability."""
    own_cost: float
    """The followers' part in those."""
    peak: float
    """Zero unless it is the aim."""
    imbalance: float
    """The penalty on what the leader can neither supply nor take."""
    marginal_cost: Array
    """Of each product, at each bus with followers."""
    cost_weights: Array
    """What the objective loses by one more unit of cost in each scenario. For plain profit it is 1."""
    balanced: bool


class ScheduleStep(MasterProblem):
    """Optimise the aim less `σ·regret` over mixes of the answers. The leader's binaries are relaxed, or fixed.

    For plain profit, that is to minimise `g(x) + Σ c + σ·regret`.
    """

    def __init__(self, groups: Groups, aim: Aim | None = None) -> None:
        """The default `aim` is plain profit."""
        leader = groups.pool.leader
        aim = aim or leader.aim.plain()
        super().__init__(groups, len(leader.supply.draw_columns) + len(groups.all))
        self._supply, self._aim, self._own = leader.supply, aim, leader.supply.program
        self.lp, self._rounding = MixingLP(leader, aim, len(groups.all), self.pool.power), Rounding(self._own)
        self._solver, self._contested = self.lp.solver, self._rounding.columns[:0]
        self._prices: Array = np.zeros_like(self.held.quantities)
        self._weight, self._tolerance, self._least = 0.0, 0.0, np.zeros(len(self.held))
        self._add(self.held)

    def solve(self, prices: Array, weight: float, tolerance: float, most: float = np.inf) -> tuple[Schedule, float]:
        """The schedule, and by how much further answers and tangents might still improve the objective."""
        pool, lp, self._weight, self._tolerance = self.pool, self.lp, weight, tolerance
        self._prices = prices[self.groups.zone]
        self._least = self.groups.least(self._prices)
        lp.weigh_imbalance(weight)
        lp.set_revenue(np.bincount(self.groups.scenario, self._least).astype(float))
        held = lp.first + np.arange(len(self.held), dtype=np.int32)
        self._solver.set_costs(held, self._costs(self.held) / pool.money)
        left = (1 + weight) * self.converge(tolerance, most) + lp.underrated
        lp.drop_slack_tangents()

        values, imbalance = self._solution.values, lp.imbalance(self._solution)
        used = np.flatnonzero(values[lp.first :] > 0)
        mix = self.groups.mix(self.held[used], values[lp.first + used])
        own_costs = pool.by_scenario(mix.weights * mix.own_cost, mix.followers)
        costs, peak = own_costs + lp.supply_costs(self._solution), float(values[self._supply.peak_column].sum())
        penalty = imbalance * lp.penalty * pool.money
        return Schedule(mix, costs, float(own_costs.sum()), peak, penalty, *self._marginal, imbalance < 1e-8), left

    def relax(self) -> None:
        self._solver.set_bounds(self._contested, self._own.lower[self._contested], self._own.upper[self._contested])

    def is_integral(self) -> bool:
        """Whether the last schedule needs no fraction of a binary."""
        return not len(self._rounding.apply(self._solution.values)[1])

    def fix_binaries(self) -> None:
        """Solve the last LP as a MILP, and fix its binaries. Only those that have failed to round freely take part.

        A later schedule can thus be fractional only in a binary that is new to that set, so the fixing comes to an end.
        """
        self.relax()
        solver, stuck = self._solver, self._rounding.apply(self._solution.values)[1]
        self._contested = np.union1d(self._contested, stuck).astype(np.int32)
        while len(self._contested):
            solver.set_integer(self._contested, True)
            values = self._checked(solver.solve()).values
            solver.set_integer(self._contested, False)
            stuck = np.setdiff1d(self._rounding.apply(values)[1], self._contested)
            if not len(stuck):
                solver.set_bounds(self._contested, *[values[self._contested].round()] * 2)
                return
            self._contested = np.union1d(self._contested, stuck).astype(np.int32)

    def _costs(self, sums: Sums) -> Array:
        regret = self.groups.costs(sums, self._prices) - self._least[sums.groups]
        costs: Array = self._aim.cost_weight * sums.own_cost + self._weight * regret
        return costs

    def _solve(self) -> Array:
        self._solution = self._checked(self.lp.solve(_RECALLED * self._tolerance))
        marginal_cost, weights = self._marginal = self.lp.marginal_costs()
        priced = self._weight * self._prices + marginal_cost[self.groups.bus]
        return priced / (weights[self.groups.scenario, None] + self._weight)

    def _checked(self, solution: Solution) -> Solution:
        if solution.status != "optimal":
            raise NoSupply(f"The leader's own model is {solution.status}.")
        return solution

    def _add(self, sums: Sums) -> None:
        buses = self.groups.bus[sums.groups]
        self.lp.add_answers(sums.groups, buses, sums.quantities, sums.own_cost, self._costs(sums))

    def _drop(self, places: Indices) -> None:
        self._solver.delete_columns(places + self.lp.first)


def rule_program(tariff: TariffRule, free: int) -> Program:
    """The tariff rule for every zone, in multiples of the highest price, followed by some `free` columns."""
    zones, rule = len(tariff.zones), tariff.program()
    rows, columns = np.tile([rule.row_lower, rule.row_upper], zones), np.tile([rule.lower, rule.upper], zones)
    matrix = sparse.kron(sparse.eye_array(zones), rule.matrix, format="csr")
    return Program.linear(matrix, tuple(rows), tuple(columns)).with_columns(np.zeros(free), -np.inf, np.inf)


class PriceStep(MasterProblem):
    """Optimise the aim less `σ·regret` over the tariff rule and the cuts `v_g ≤ bill(p, x_k) + c_k`.

    For plain profit, that is to maximise `(1+σ)·Σ v_g − σ·bill(p, x)`. A `max_cost` is held against the cost of one
    schedule, which is linear in the prices and never below the follower's least.
    """

    def __init__(self, groups: Groups, tariff: TariffRule, aim: Aim | None = None) -> None:
        """The default `aim` is plain profit."""
        leader, self._tariff = groups.pool.leader, tariff
        self._aim = aim = aim or leader.aim.plain()
        (zones, size), count = tariff.shape, len(groups.all)
        super().__init__(groups, zones * size + count)
        self._columns = np.arange(zones * size + count, dtype=np.int32)
        self._touched = np.column_stack([groups.zone[:, None] * size + np.arange(size), self._columns[-count:]])
        self._rates = tariff.products.rates(np.ones(size)) / self.pool.hours
        self._program = rule_program(tariff, count)
        self._solver = solver = Solver(self._program, **PRECISE, **_FEW_PIVOTS)
        in_scenario = groups.scenario == np.arange(ProfitRows.count(aim))[:, None]
        rows = solver.add_rows(-1.0 * in_scenario, self._columns[-count:], 0, 0)
        self._profits = ProfitRows(solver, rows, aim, self.pool.money)
        self._limit_of, self._limits = aim.cost_limits(leader.roster)
        self._excess = solver.add_columns(np.empty((len(self._limits), 0)), NOWHERE, 0, 0, np.inf)
        self._cuts, self._limit_rows = NOWHERE, NOWHERE
        self._add(self.held)

    def solve(self, purchases: Array, weight: float, tolerance: float) -> tuple[Array, float]:
        """The prices, and by how much the cuts overrated the followers' least cost `Σ V(p)` at them."""
        self._aim_at(purchases, weight)
        overrated = self.converge(tolerance)
        return self._prices, overrated

    def solve_held(self, purchases: Array, weight: float, held: Array) -> Array:
        """The best prices by the cuts at hand, where those that are not NaN in `held` are given, if the rule allows."""
        tariff, given = self._tariff, np.flatnonzero(~np.isnan(held)).astype(np.int32)
        self._aim_at(purchases, weight)
        self._solver.set_bounds(given, *[held.ravel()[given] / tariff.highest] * 2)
        values = self._solver.solve().values
        self._solver.set_bounds(given, self._program.lower[given], self._program.upper[given])
        return tariff.highest * values[: held.size].reshape(held.shape) if len(values) else held

    def set_costs(self, schedule: Schedule, prices: Array) -> None:
        """Take the costs in the aim and its limits from a schedule.

        For its `max_cost`, a follower who regrets that schedule counts with its best answer to `prices` instead.
        """
        self._profits.set_sides(-schedule.costs / self.pool.money)
        if not len(self._limits):
            return
        pool, size = self.pool, prices.shape[1]
        quantities, own_cost = pool.mixed(schedule.mix)
        best, best_cost = pool.cheapest(prices)
        regret = pool.products.bill(prices[pool.zone], quantities - best) + own_cost - best_cost
        regrets = regret > 1e-8 * pool.money
        quantities[regrets], own_cost[regrets] = best[regrets], best_cost[regrets]

        count, limited = len(self._limits), self._limit_of >= 0
        slopes, columns = np.zeros((count, size)), np.zeros((count, size), dtype=np.int32)
        np.add.at(slopes, self._limit_of[limited], self._rates * quantities[limited] / pool.power)
        columns[self._limit_of[limited]] = pool.zone[limited, None] * size + np.arange(size)
        room = self._limits - np.bincount(self._limit_of[limited], own_cost[limited], count)
        self._delete(self._limit_rows)
        entries, columns = np.column_stack([slopes, -np.ones(count)]), np.column_stack([columns, self._excess])
        self._limit_rows = self._solver.add_rows(entries, columns, -np.inf, room / pool.money)

    def _aim_at(self, purchases: Array, weight: float) -> None:
        """The objective is divided by 1 + σ."""
        pool, solver, scale = self.pool, self._solver, 1 / (1 + weight)
        revenue = weight / (1 + weight) * (self._rates * purchases).ravel() / pool.power
        least = np.full(len(self.groups.all), (self._aim.revenue_weight + weight) / (1 + weight))
        solver.set_costs(self._columns, np.concatenate([revenue, -least]))
        self._profits.scale(scale)
        if len(self._excess):
            solver.set_costs(self._excess, np.full(len(self._excess), scale * LIMIT_PENALTY))

    def _solve(self) -> Array:
        values = self._solver.solve().values[: len(self._columns) - len(self.groups.all)]
        self._prices: Array = self._tariff.highest * values.reshape(self._tariff.shape)
        return self._prices[self.groups.zone]

    def _add(self, sums: Sums) -> None:
        entries = np.column_stack([-self._rates * sums.quantities / self.pool.power, np.ones(len(sums))])
        rows = self._solver.add_rows(entries, self._touched[sums.groups], -np.inf, sums.own_cost / self.pool.money)
        self._cuts = np.concatenate([self._cuts, rows])

    def _drop(self, places: Indices) -> None:
        self._delete(self._cuts[places])

    def _delete(self, rows: Indices) -> None:
        """Delete some cuts or limits, and renumber the others."""
        self._solver.delete_rows(rows)
        kept = (each[~np.isin(each, rows, kind="table")] for each in (self._cuts, self._limit_rows))
        self._cuts, self._limit_rows = ((each - np.sort(rows).searchsorted(each)).astype(np.int32) for each in kept)
