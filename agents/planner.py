"""A follower's model, compiled once and re-solved with new prices."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.diagnosis import explain_site
from stackgrid.agents.portfolio import Dispatch
from stackgrid.agents.products import Products
from stackgrid.agents.site import build_site, days_of, site_dispatch
from stackgrid.arrays import Array
from stackgrid.errors import InfeasibleError, InputError
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import PRECISE, Solution, Solver, solve_pinned
from stackgrid.scenarios.case import Case

PRIMAL_SIMPLEX = 4  # new prices leave the last basis feasible, so it needs a few pivots and no first phase


@dataclass(frozen=True)
class Plan:
    """One way for a follower to spend the horizon."""

    exchange: Array
    """The power that it buys in each step, negative where it sells."""
    own_cost: float
    """Its cost apart from its bill."""
    quantities: Array = field(repr=False)
    """What it is billed on: a row of the tariff's products."""
    values: Array = field(repr=False)
    bill: Callable[[Array, Array], float] = field(repr=False)

    def cost(self, prices: Array) -> float:
        """Its bill at these prices, plus its own cost."""
        return self.bill(prices, self.quantities) + self.own_cost


class Planner:
    """Finds one follower's plans. `products` are the case's own, unless its leader names others."""

    def __init__(self, case: Case, name: str, products: Products | None = None) -> None:
        self.name, self.follower, self.horizon, self.units = name, case.followers[name], case.horizon, case.units
        self.products = products or Products.of(case)
        self._model = model = pyo.ConcreteModel(name)
        build_site(model, self.follower, self.horizon, self.products)
        model.objective = pyo.Objective(expr=model.own_cost)
        self._compiled = compiled = Compiled(model, keep=[*model.quantities, *model.exchange.values()])
        self._quantities, self._exchange = compiled.columns(model.quantities), compiled.columns(model.exchange.values())
        self._days = [(weight, compiled.columns(day.exchange.values())) for weight, day in days_of(model)]
        self.program = compiled.program
        self._solver = Solver(self.program, **PRECISE)
        self._last: tuple[bytes, Plan] | None = None
        self.seed = 0

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that depend on the run's seed and the follower's name, and not on where it runs."""
        return np.random.default_rng([self.seed, *self.name.encode()])

    def best(self, prices: Array) -> Plan:
        """The plan that costs least at a row of prices."""
        costs = self._costs(prices)
        if self._last and self._last[0] == costs.tobytes():
            return self._last[1]
        self._solver.set_costs(self._quantities, costs)
        solution = self._solver.solve()
        if solution.status == "unbounded":
            raise InputError(f"{self.name} can earn without limit. Give it max_import, or bound its devices.")
        if solution.status != "optimal":
            raise InfeasibleError(explain_site(self.name, self.follower, self.horizon, self.units, self._compiled))
        if self._last is None and not self.program.integer.any():
            self._solver.set_options(simplex_strategy=PRIMAL_SIMPLEX)
        self._last = costs.tobytes(), self._plan(solution)
        return self._last[1]

    def follow(self, exchange: Array) -> Plan | None:
        """The cheapest plan with this exchange, or with this whole row of quantities, if there is one."""
        columns = self._exchange if len(exchange) == self.horizon.steps else self._quantities
        try:
            solution = solve_pinned(self._solver, self.program, columns, exchange, leeways=(0, 1e-9, 1e-7))
        except KeyboardInterrupt:  # the leader will still commit its best round
            self._solver, self._last = Solver(self.program, **PRECISE), None
            raise
        return self._plan(solution) if solution.status == "optimal" else None

    def dispatch(self, plan: Plan) -> Dispatch:
        self._compiled.load(plan.values)
        return site_dispatch(self._model)

    def _costs(self, prices: Array) -> Array:
        costs: Array = self.program.cost[self._quantities] + self.products.rates(self.products.convex(prices))
        return costs

    def _bill(self, prices: Array, quantities: Array) -> float:
        return float(self.products.bill(prices, quantities))

    def _plan(self, solution: Solution) -> Plan:
        # Not a dot product, whose rounding would depend on how many threads this process gives to BLAS.
        own_cost = float((self.program.cost * solution.values).sum()) + self.program.offset
        quantities = exchange = solution.values[self._exchange]
        if not self.products.energy_only:  # where it costs nothing, the LP's own quantities may be overstated
            measured = [weight * self.products.measure(solution.values[columns]) for weight, columns in self._days]
            quantities = np.sum(measured, axis=0)
        exchange.flags.writeable = quantities.flags.writeable = False  # the same plan answers the same prices again
        return Plan(exchange, own_cost, quantities, solution.values, self._bill)
