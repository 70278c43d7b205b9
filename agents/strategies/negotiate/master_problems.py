"""The leader's two LPs over the answers so far: the schedule step at fixed prices, and the price step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stackgrid.agents.strategies.negotiate.columns import ColumnPool, Groups, Mix, Sums
from stackgrid.agents.supply import Supply
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array, Indices
from stackgrid.errors import StackgridError
from stackgrid.optim.program import Program
from stackgrid.optim.solver import LEAN_MILP, PRECISE, Rounding, Solution, Solver

_KEPT, _CROWDED = 2, 4  # sums in the LP, in multiples of the most that a basis can hold
_RECALLED = 0.1  # an LP is cheaper than a round, so the pool is used up to this share of the tolerance

_PENALTY = 100  # on power that the leader can neither supply nor take, in multiples of the dearest price or cost


class MasterProblem(ABC):
    """An LP over some sums of the followers' answers, whose solution implies prices.

    It is solved once no answers, in the pool or from the followers, are cheaper at those prices than those it holds.
    """

    def __init__(self, groups: Groups, basis: int) -> None:
        self.pool, self.groups, self._basis = groups.pool, groups, basis
        self.held = groups.cheapest(np.zeros((len(groups.all), self.pool.products.size)))

    @abstractmethod
    def _solve(self) -> Array:
        """Solve the LP as it stands, and return each group's implied prices."""

    @abstractmethod
    def _add(self, sums: Sums) -> None: ...

    @abstractmethod
    def _drop(self, places: Indices) -> None: ...

    def converge(self, tolerance: float) -> float:
        """Grow the LP until fresh answers save the followers at most `tolerance`, and return what they still save."""
        groups, room = self.groups, _CROWDED * self._basis
        while True:
            prices = self._solve()
            costs, least = groups.costs(self.held, prices), np.full(len(prices), np.inf)
            np.minimum.at(least, self.held.groups, costs)
            savings = least - groups.costs(cheapest := groups.cheapest(prices), prices)
            if savings.sum() <= _RECALLED * tolerance:
                self.pool.ask(prices[groups.of])
                savings = least - groups.costs(cheapest := groups.cheapest(prices), prices)
                if savings.sum() <= tolerance:
                    return max(float(savings.sum()), 0.0)
            if len(self.held) > room:
                self._drop_stale(costs - least[self.held.groups])
                room += 1  # so that no sum can leave and enter for ever
            self._add(entering := cheapest[savings > _RECALLED * tolerance / len(savings) / 2])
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
    own_cost: float
    supply_cost: float
    """It includes the penalty on any imbalance."""
    marginal_cost: Array
    """Of each product, at each bus with followers."""
    balanced: bool


class ScheduleStep(MasterProblem):
    """Minimise `g(x) + Σ c + σ·regret` over mixes of the answers. The leader's binaries are relaxed, or fixed."""

    def __init__(self, groups: Groups, supply: Supply, highest_price: float) -> None:
        own, draws, pool = supply.program, len(supply.draw_columns), groups.pool
        super().__init__(groups, draws + len(groups.all))
        self._own, self._rounding = own, Rounding(own)
        self._links = len(own.row_lower) + np.arange(draws).reshape(len(supply.buses), -1)
        self._touched = np.column_stack([self._links[groups.bus], self._links.max() + 1 + groups.all])
        self._imbalance = len(own.cost) + np.arange(2 * draws, dtype=np.int32)
        self._first = len(own.cost) + 2 * draws
        self._penalty = _PENALTY * max(1, np.abs(own.cost[~own.integer]).max() / pool.hours / highest_price)
        self._contested = self._rounding.columns[:0]
        self._solver = Solver(_with_links(supply, pool, len(groups.all)), **PRECISE, **LEAN_MILP)
        self._prices: Array = np.zeros_like(self.held.quantities)
        self._weight, self._least = 0.0, np.zeros(len(self.held))
        self._add(self.held)

    def solve(self, prices: Array, weight: float, tolerance: float) -> tuple[Schedule, float]:
        """The schedule, and by how much further answers might still lower the objective."""
        pool, self._weight = self.pool, weight
        self._prices = prices[self.groups.zone]
        self._least = self.groups.costs(self.groups.cheapest(self._prices), self._prices)
        self._solver.set_costs(self._imbalance, np.full(len(self._imbalance), self._penalty * (1 + weight)))
        held = self._first + np.arange(len(self.held), dtype=np.int32)
        self._solver.set_costs(held, self._costs(self.held))
        left = self.converge(tolerance)

        values = self._solution.values
        used = np.flatnonzero(values[self._first :] > 0)
        mix = self.groups.mix(self.held[used], values[self._first + used])
        imbalance = float(values[self._imbalance].clip(0).sum())
        supply_cost = self._own.cost @ values[: len(self._own.cost)] + self._own.offset
        supply_cost += imbalance * self._penalty * pool.money
        own_cost = float(values[self._first + used] @ self.held.own_cost[used])
        return Schedule(mix, own_cost, float(supply_cost), self._marginal_cost, imbalance < 1e-8), (1 + weight) * left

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
        costs: Array = (sums.own_cost + self._weight * regret) / self.pool.money
        return costs

    def _solve(self) -> Array:
        pool, self._solution = self.pool, self._checked(self._solver.solve())
        of_draw = -self._solver.duals()[self._links] * pool.money / pool.power / pool.hours
        self._marginal_cost = pool.products.at_cost(of_draw)
        return (self._weight * self._prices + self._marginal_cost[self.groups.bus]) / (1 + self._weight)

    def _checked(self, solution: Solution) -> Solution:
        if solution.status != "optimal":
            raise NoSupply(f"The leader's own model is {solution.status}.")
        return solution

    def _add(self, sums: Sums) -> None:
        entries = np.column_stack([self.pool.products.draw(sums.quantities) / self.pool.power, np.ones(len(sums))])
        self._solver.add_columns(entries, self._touched[sums.groups], self._costs(sums), 0, np.inf)

    def _drop(self, places: Indices) -> None:
        self._solver.delete_columns(places + self._first)


def _with_links(supply: Supply, pool: ColumnPool, groups: int) -> Program:
    """The leader's relaxed model, with a row that ties each draw to the mix, and one for each group's weights."""
    own, draws = supply.program, len(supply.draw_columns)
    drawn = sparse.eye_array(len(own.cost), format="csr")[supply.draw_columns] / pool.power
    imbalance = sparse.hstack([sparse.eye_array(draws), -sparse.eye_array(draws)])
    blocks = [[own.matrix, None], [-drawn, imbalance], [sparse.csr_array((groups, len(own.cost))), None]]
    sides, nothing = np.r_[np.zeros(draws), np.ones(groups)], np.zeros(2 * draws)
    return Program(
        cost=np.r_[own.cost / pool.money, nothing],
        matrix=sparse.block_array(blocks, format="csr"),
        row_lower=np.r_[own.row_lower, sides],
        row_upper=np.r_[own.row_upper, sides],
        lower=np.r_[own.lower, nothing],
        upper=np.r_[own.upper, nothing + np.inf],
        integer=np.zeros(len(own.cost) + 2 * draws, dtype=bool),
    )


class PriceStep(MasterProblem):
    """Maximise `(1+σ)·Σ v_g − σ·bill(p, x)` over the tariff rule and the cuts `v_g ≤ bill(p, x_k) + c_k`."""

    def __init__(self, groups: Groups, tariff: TariffRule) -> None:
        (zones, size), count, rule = tariff.shape, len(groups.all), tariff.program()
        super().__init__(groups, zones * size + count)
        self._tariff, self._columns = tariff, np.arange(zones * size + count, dtype=np.int32)
        self._touched = np.column_stack([groups.zone[:, None] * size + np.arange(size), self._columns[-count:]])
        self._rates = tariff.products.rates(np.ones(size)) / self.pool.hours
        rows, free = sparse.kron(sparse.eye_array(zones), rule.matrix), np.full(count, np.inf)
        self._program = Program(
            cost=np.zeros(len(self._columns)),
            matrix=sparse.hstack([rows, sparse.csr_array((rows.shape[0], count))], format="csr"),
            row_lower=np.tile(rule.row_lower, zones),
            row_upper=np.tile(rule.row_upper, zones),
            lower=np.r_[np.tile(rule.lower, zones), -free],
            upper=np.r_[np.tile(rule.upper, zones), free],
            integer=np.zeros(len(self._columns), dtype=bool),
        )
        self._solver = Solver(self._program, **PRECISE)
        self._add(self.held)

    def solve(self, purchases: Array, weight: float, tolerance: float) -> tuple[Array, float, float]:
        """The prices, the followers' least cost `Σ V(p)` at them, and by how much the cuts overrated it."""
        self._aim(purchases, weight)
        overrated = self.converge(tolerance)
        return self._prices, float(self.pool.costs(self._prices[self.pool.zone]).min(axis=1).sum()), overrated

    def solve_held(self, purchases: Array, weight: float, held: Array) -> Array:
        """The best prices by the cuts at hand, where those that are not NaN in `held` are given, if the rule allows."""
        tariff, given = self._tariff, np.flatnonzero(~np.isnan(held)).astype(np.int32)
        self._aim(purchases, weight)
        self._solver.set_bounds(given, *[held.ravel()[given] / tariff.highest] * 2)
        values = self._solver.solve().values
        self._solver.set_bounds(given, self._program.lower[given], self._program.upper[given])
        return tariff.highest * values[: held.size].reshape(held.shape) if len(values) else held

    def _aim(self, purchases: Array, weight: float) -> None:
        revenue = weight / (1 + weight) * (self._rates * purchases).ravel() / self.pool.power
        self._solver.set_costs(self._columns, np.concatenate([revenue, -np.ones(len(self.groups.all))]))

    def _solve(self) -> Array:
        values = self._solver.solve().values[: -len(self.groups.all)]
        self._prices: Array = self._tariff.highest * values.reshape(self._tariff.shape)
        return self._prices[self.groups.zone]

    def _add(self, sums: Sums) -> None:
        entries = np.column_stack([-self._rates * sums.quantities / self.pool.power, np.ones(len(sums))])
        self._solver.add_rows(entries, self._touched[sums.groups], -np.inf, sums.own_cost / self.pool.money)

    def _drop(self, places: Indices) -> None:
        self._solver.delete_rows(places + len(self._program.row_lower))
