"""The price step: the best prices for given schedules."""

import numpy as np
from scipy import sparse

from stackgrid.agents.strategies.negotiate.groups import Groups, Sums
from stackgrid.agents.strategies.negotiate.step import Step
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array, Indices
from stackgrid.optim.program import Program
from stackgrid.optim.solver import PRECISE, Solver


class PriceStep(Step):
    """Maximise `(1+σ)·Σ v_g − σ·bill(p, x)` over the tariff rule and the cuts `v_g ≤ bill(p, x_k) + c_k`."""

    def __init__(self, groups: Groups, tariff: TariffRule) -> None:
        (zones, size), count, rule = tariff.shape, len(groups.all), tariff.program()
        super().__init__(groups, zones * size + count)
        self._tariff, self._columns = tariff, np.arange(zones * size + count, dtype=np.int32)
        self._touched = np.column_stack([groups.zone[:, None] * size + np.arange(size), self._columns[-count:]])
        self._rates = tariff.products.rates(np.ones(size)) / self.ledger.hours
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
        return self._prices, float(self.ledger.costs(self._prices[self.ledger.zone]).min(axis=1).sum()), overrated

    def solve_held(self, purchases: Array, weight: float, held: Array) -> Array:
        """The best prices by the cuts at hand, where those that are not NaN in `held` are given, if the rule allows."""
        tariff, given = self._tariff, np.flatnonzero(~np.isnan(held)).astype(np.int32)
        self._aim(purchases, weight)
        self._solver.set_bounds(given, *[held.ravel()[given] / tariff.highest] * 2)
        values = self._solver.solve().values
        self._solver.set_bounds(given, self._program.lower[given], self._program.upper[given])
        return tariff.highest * values[: held.size].reshape(held.shape) if len(values) else held

    def _aim(self, purchases: Array, weight: float) -> None:
        revenue = weight / (1 + weight) * (self._rates * purchases).ravel() / self.ledger.power
        self._solver.set_costs(self._columns, np.concatenate([revenue, -np.ones(len(self.groups.all))]))

    def _solve(self) -> Array:
        values = self._solver.solve().values[: -len(self.groups.all)]
        self._prices: Array = self._tariff.highest * values.reshape(self._tariff.shape)
        return self._prices[self.groups.zone]

    def _add(self, sums: Sums) -> None:
        entries = np.column_stack([-self._rates * sums.quantities / self.ledger.power, np.ones(len(sums))])
        self._solver.add_rows(entries, self._touched[sums.groups], -np.inf, sums.own_cost / self.ledger.money)

    def _drop(self, places: Indices) -> None:
        self._solver.delete_rows(places + len(self._program.row_lower))
