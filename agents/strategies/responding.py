"""A follower's strategy at play."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from stackgrid.agents.planner import Plan, Planner
from stackgrid.agents.products import Named, Products
from stackgrid.agents.site import strategy_of
from stackgrid.agents.strategies.habit import load_habit
from stackgrid.arrays import Array
from stackgrid.errors import InputError, StackgridError
from stackgrid.optim.solver import PRECISE, Solution, Solver
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.plugins import blame


class RulePlanner(Planner):
    """The planner of a follower with a rule of its own.

    Every solve starts afresh. A warm start would break ties by history, and the follower could then not be held to
    the answer that it gave when the same prices were first posted.

    Its `prices` are those of energy, one a step. The tariff's other products count at `other_prices`.
    """

    other_prices: Named | None = None
    """The prices on offer beyond those of energy, by the product's name."""

    @cached_property
    def habit(self) -> Plan:
        """The plan of an inflexible follower."""
        self._model.objective.deactivate()
        found = load_habit(self._model, self.follower, self.horizon)
        self._model.objective.activate()
        if not found:
            return self.best(np.ones(self.horizon.steps))  # raises, and says which limit cannot be met
        values = np.array([variable.value or 0.0 for variable in self._compiled.variables], dtype=float)
        return self._plan(Solution("optimal", 0.0, 0.0, values))

    def best(self, prices: ArrayLike) -> Plan:
        self._solver, self._last = Solver(self.program, **PRECISE), None
        return super().best(self._row(prices, "prices"))

    def follow(self, exchange: ArrayLike) -> Plan | None:
        self._solver = Solver(self.program, **PRECISE)
        return super().follow(self._row(exchange, "an exchange"))

    def within(self, prices: ArrayLike, least: ArrayLike = -np.inf, most: ArrayLike = np.inf) -> Plan | None:
        """The cheapest plan whose exchange lies between `least` and `most`, if there is one."""
        program, columns = self.program, self._exchange
        lower, upper = np.maximum(least, program.lower[columns]), np.minimum(most, program.upper[columns])
        if not (lower <= upper + 1e-9).all():
            return None
        solver = Solver(program, **PRECISE)
        solver.set_costs(self._quantities, self._costs(self._row(prices, "prices")))
        solver.set_bounds(columns, np.minimum(lower, upper), upper)
        solution = solver.solve()
        return self._plan(solution) if solution.status == "optimal" else None

    def _costs(self, prices: Array) -> Array:
        return super()._costs(self.products.join(prices, self.other_prices))

    def _bill(self, prices: Array, quantities: Array) -> float:
        whole = len(prices) == len(quantities)
        return super()._bill(prices if whole else self.products.join(prices, self.other_prices), quantities)

    def _row(self, given: ArrayLike, what: str) -> Array:
        values = np.asarray(given, dtype=float)
        if values.shape != (self.horizon.steps,) or not np.isfinite(values).all():
            raise ValueError(f"the planner needs {what} with a finite number for each of {self.horizon.steps} steps")
        return values


def make_planner(case: Case, name: str, products: Products) -> Planner:
    """A follower with a rule gets a copy of it, so that no other follower or game shares its state."""
    follower = case.followers[name]
    if (strategy := strategy_of(follower)).optimises:
        return Planner(case, name, products)
    own = follower.model_copy(update={"strategy": strategy.model_copy(deep=True)})
    return RulePlanner(case.model_copy(update={"followers": {name: own}}), name, products)


def respond(planner: Planner, prices: Array, round_number: int) -> Plan:
    """The plan that the follower's strategy chooses at a row of prices."""
    if not isinstance(planner, RulePlanner):
        return planner.best(prices)
    strategy = strategy_of(planner.follower)
    who = f"In round {round_number}, the strategy {strategy.label} of {planner.name}"
    planner.other_prices = planner.products.others(prices.copy())
    try:
        plan = strategy.respond(planner, prices[: planner.horizon.steps].copy())
    except StackgridError:
        raise
    except (Exception, SystemExit) as error:
        raise blame(who, type(strategy).__module__, error) from error
    if not isinstance(plan, Plan):
        got = "None" if plan is None else type(plan).__name__
        raise InputError(f"{who} returned {got}. Return a plan from its planner, such as planner.best(prices).")
    return plan
