"""A follower's model, compiled once and re-solved with new prices."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.diagnosis import explain_site
from stackgrid.agents.pinning import PRECISE, solve_pinned
from stackgrid.agents.portfolio import Dispatch
from stackgrid.agents.site import build_site, site_dispatch
from stackgrid.arrays import Array
from stackgrid.errors import InfeasibleError, InputError
from stackgrid.program import Compiled
from stackgrid.scenarios.case import Follower, Units
from stackgrid.scenarios.horizon import Horizon
from stackgrid.solver import Solution, Solver

PRIMAL_SIMPLEX = 4  # new prices leave the last basis feasible, so it needs a few pivots and no first phase


@dataclass(frozen=True)
class Plan:
    """One way for a follower to spend the horizon."""

    exchange: Array
    """The power that it buys in each step, negative where it sells."""
    own_cost: float
    """Its cost apart from its bill."""
    step_hours: float = field(repr=False)
    values: Array = field(repr=False)

    def cost(self, prices: Array) -> float:
        """Its bill at these prices, plus its own cost."""
        return self.step_hours * float(prices @ self.exchange) + self.own_cost


class Planner:
    """Finds one follower's plans."""

    def __init__(self, name: str, follower: Follower, horizon: Horizon, units: Units) -> None:
        self.name, self.follower, self.horizon, self.units = name, follower, horizon, units
        self._model = model = pyo.ConcreteModel(name)
        build_site(model, follower, horizon)
        model.objective = pyo.Objective(expr=model.own_cost)
        self._compiled = Compiled(model, keep=model.exchange.values())
        self._exchange = self._compiled.columns(model.exchange.values())
        self.program = self._compiled.program
        self._solver = Solver(self.program, **PRECISE)
        self._own_costs = self.program.cost[self._exchange]
        self._last: tuple[bytes, Plan] | None = None
        self.seed = 0

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that depend on the run's seed and the follower's name, and not on where it runs."""
        return np.random.default_rng([self.seed, *self.name.encode()])

    def best(self, prices: Array) -> Plan:
        """The plan that costs least at these prices."""
        costs = self._own_costs + self.horizon.step_hours * np.asarray(prices)
        if self._last and self._last[0] == costs.tobytes():
            return self._last[1]
        self._solver.set_costs(self._exchange, costs)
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
        """The cheapest plan with this exchange, if there is one."""
        try:
            solution = solve_pinned(self._solver, self.program, self._exchange, exchange, leeways=(0, 1e-9, 1e-7))
        except KeyboardInterrupt:  # the leader will still commit its best round
            self._solver = Solver(self.program, **PRECISE)
            raise
        return self._plan(solution) if solution.status == "optimal" else None

    def dispatch(self, plan: Plan) -> Dispatch:
        self._compiled.load(plan.values)
        return site_dispatch(self._model)

    def _plan(self, solution: Solution) -> Plan:
        # Not a dot product, whose rounding would depend on how many threads this process gives to BLAS.
        own_cost = float((self.program.cost * solution.values).sum()) + self.program.offset
        exchange = solution.values[self._exchange]
        exchange.flags.writeable = False  # the same plan answers the same prices again
        return Plan(exchange, own_cost, self.horizon.step_hours, solution.values)
