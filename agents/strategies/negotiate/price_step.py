"""The price step: the best prices for given schedules."""

import numpy as np
from scipy import sparse

from stackgrid.agents.pinning import PRECISE
from stackgrid.agents.strategies.negotiate.groups import Groups, Sums
from stackgrid.agents.strategies.negotiate.step import Step
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array, Indices
from stackgrid.program import Program
from stackgrid.solver import Solver


class PriceStep(Step):
    """Maximise `(1+σ)·Σ v_g − σ·h·p·x` over the tariff rule and the cuts `v_g ≤ h·p·x_k + c_k`."""

    def __init__(self, groups: Groups, tariff: TariffRule) -> None:
        (zones, steps), count = tariff.shape, len(groups.all)
        super().__init__(groups, zones * steps + count)
        self._tariff, self._columns = tariff, np.arange(zones * steps + count, dtype=np.int32)
        self._touched = np.column_stack([groups.zone[:, None] * steps + np.arange(steps), self._columns[-count:]])
        means = sparse.kron(sparse.eye_array(zones), np.full((1, steps), 1 / steps))
        low, high = (-np.inf, np.inf) if tariff.mean is None else (tariff.mean / tariff.highest,) * 2
        free = np.full(count, np.inf)
        self._program = Program(
            cost=np.zeros(len(self._columns)),
            matrix=sparse.hstack([means, sparse.csr_array((zones, count))], format="csr"),
            row_lower=np.full(zones, low),
            row_upper=np.full(zones, high),
            lower=np.r_[np.tile(tariff.min, zones) / tariff.highest, -free],
            upper=np.r_[np.tile(tariff.max, zones) / tariff.highest, free],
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
        revenue = weight / (1 + weight) * purchases.ravel() / self.ledger.power
        self._solver.set_costs(self._columns, np.concatenate([revenue, -np.ones(len(self.groups.all))]))

    def _solve(self) -> Array:
        values = self._solver.solve().values[: -len(self.groups.all)]
        self._prices: Array = self._tariff.highest * values.reshape(self._tariff.shape)
        return self._prices[self.groups.zone]

    def _add(self, sums: Sums) -> None:
        entries = np.column_stack([-sums.exchange / self.ledger.power, np.ones(len(sums))])
        self._solver.add_rows(entries, self._touched[sums.groups], -np.inf, sums.own_cost / self.ledger.money)

    def _drop(self, places: Indices) -> None:
        self._solver.delete_rows(places + self._tariff.shape[0])
