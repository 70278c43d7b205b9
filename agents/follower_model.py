"""A follower's optimisation model: its devices behind one meter, its best response to prices, and its habit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr import replace_expressions

from stackgrid.agents.diagnosis import explain_site
from stackgrid.agents.portfolio import (
    Dispatch,
    LinearDispatch,
    add_carrier_balances,
    add_devices,
    days_of,
    devices_cost,
    read_dispatch,
)
from stackgrid.agents.products import Named, Products, exchange_name
from stackgrid.arrays import Array, Indices
from stackgrid.errors import InfeasibleError, InputError
from stackgrid.optim.elastic import minimise_in_turn, optimal_face, with_targets
from stackgrid.optim.program import ABSOLUTE, RELATIVE, Compiled, Program, SolverError, uncertified
from stackgrid.optim.scaling import solve_checked
from stackgrid.optim.solver import PRECISE, Solver
from stackgrid.optim.tableau import CostSolver
from stackgrid.scenarios.case import Case, Follower
from stackgrid.scenarios.device import ELECTRICITY, Device, Window, is_electric, ports_of, traits_of
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import blaming
from stackgrid.scenarios.terms import CARRIERS
from stackgrid.scenarios.uncertainty.schema import combine

TIE = 1e-6
"""Two plans tie if their costs differ by less than this share of the money that they move. Likewise, a dual below
this share of the highest price is zero: prices are no more precise than that."""

HABIT_ORDER = ("cuts", "discomfort", "effort", "spill", "cost")
"""What a habit minimises, lexicographically."""


def build_site(
    block: pyo.Block, follower: Follower, horizon: Horizon, products: Products | None = None, billed: bool = True
) -> None:
    """Give `block` one member's `exchange[t]`, positive when it buys, and its `own_cost`. It has no objective.

    It may take the other carriers of `products` too, as in `heat_exchange[t] ≥ 0`. If it is `billed`,
    `block.quantities` is the row of variables on which it pays. With private scenarios, each `block.scenario[s]` is a
    day of its own, and all these are expected values.
    """
    window, carriers = Window.whole(horizon), products.carriers if products else ()
    if follower.errors:
        _build_scenarios(block, follower, window, carriers)
    else:
        _build_day(block, follower, follower.devices, window, carriers)
    strategy: Any = follower.strategy
    with blaming(f"The strategy {strategy.label} of {block.index() or block.name}", type(strategy).__module__):
        strategy.shape(block, follower, horizon)
    _adopt_objective(block, strategy)
    if products and billed:
        block.quantities = np.array(_meter(block, products), dtype=object)


def draw_of(site: pyo.Block, carriers: Sequence[str]) -> list[Any]:
    """The variables of a member's draw: its exchange of electricity, and then of each of `carriers`."""
    return [each for carrier in (ELECTRICITY, *carriers) for each in site.component(exchange_name(carrier)).values()]


def fix_draw(site: pyo.Block, products: Products, draw: Array) -> None:
    """Make an empty block stand for a follower whose draw is given."""
    for carrier, values in zip((ELECTRICITY, *products.carriers), draw.reshape(-1, products.steps), strict=True):
        site.add_component(exchange_name(carrier), exchange := pyo.Var(range(products.steps)))
        for variable, value in zip(exchange.values(), values.tolist(), strict=True):
            variable.fix(value)


def _meter(block: pyo.Block, products: Products) -> list[Any]:
    """Purchases, sales and the peak are found in each scenario, and then averaged."""
    if products.energy_only or not hasattr(block, "scenario"):
        return products.meter(block)
    days = [(probability, products.meter(day)) for probability, day in days_of(block)]
    block.meter = pyo.Block()
    block.meter.expected = pyo.Var(range(products.size))
    block.meter.expectation = pyo.Constraint(
        range(products.size), rule=lambda b, k: b.expected[k] == sum(weight * row[k] for weight, row in days)
    )
    return list(block.meter.expected.values())


def _adopt_objective(block: pyo.Block, strategy: Any) -> None:
    """Make a strategy's own objective the follower's `own_cost`. A benefit is a negative cost."""
    objectives = list(block.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise InputError(f"The strategy {strategy.label} gave a follower {len(objectives)} objectives. Give it one.")
    for objective in objectives:
        # It may well refer to own_cost, which must not come to refer to itself.
        cost = replace_expressions(int(objective.sense) * objective.expr, {}, remove_named_expressions=True)
        block.own_cost.set_value(cost)
        objective.parent_block().del_component(objective.parent_component())


def _build_day(
    block: pyo.Block, follower: Follower, devices: Mapping[str, Any], window: Window, carriers: Sequence[str]
) -> None:
    add_devices(block, devices, window)
    block.exchange = pyo.Var(window.steps, bounds=(-follower.max_export, follower.max_import))
    injections = [block.device[name].injection for name, device in devices.items() if is_electric(device)]
    block.balance = pyo.Constraint(window.steps, rule=lambda b, t: b.exchange[t] + sum(p[t] for p in injections) == 0)
    taken = {carrier: pyo.Var(window.steps, bounds=(0, None)) for carrier in carriers}
    for carrier, exchange in taken.items():
        block.add_component(exchange_name(carrier), exchange)
    add_carrier_balances(block, devices, window.steps, taken)
    block.own_cost = pyo.Expression(expr=devices_cost(block))


def _build_scenarios(block: pyo.Block, follower: Follower, window: Window, carriers: Sequence[str]) -> None:
    scenarios = combine(follower.errors)
    devices: Mapping[str, Any] = follower.devices
    block.scenario = pyo.Block(range(len(scenarios)))
    days = list(block.scenario.values())
    for day, (factors, probability) in zip(days, scenarios, strict=True):
        day.probability = probability
        scaled = {name: d.scaled(factors[name]) if name in factors else d for name, d in devices.items()}
        _build_day(day, follower, scaled, window, carriers)
    for carrier in (ELECTRICITY, *carriers):
        block.add_component(exchange_name(carrier), pyo.Var(window.steps))
    expected, draws = draw_of(block, carriers), [(day.probability, draw_of(day, carriers)) for day in days]
    block.expectation = pyo.Constraint(
        range(len(expected)), rule=lambda _, k: expected[k] == sum(weight * draw[k] for weight, draw in draws)
    )
    block.own_cost = pyo.Expression(expr=sum(day.probability * day.own_cost for day in days))


def site_dispatch(block: pyo.Block) -> Dispatch:
    """The loaded solution's device schedules, as expected values where there are scenarios."""
    if not hasattr(block, "scenario"):
        return read_dispatch(block)
    days = [(day.probability, read_dispatch(day)) for day in block.scenario.values()]
    return {
        device: {name: np.sum([weight * day[device][name] for weight, day in days], axis=0) for name in schedule}
        for device, schedule in days[0][1].items()
    }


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
        model, compiled = self._built
        self._quantities, self._exchange = compiled.columns(model.quantities), compiled.columns(model.exchange.values())
        self._days = [(p, compiled.columns(draw_of(day, self.products.carriers))) for p, day in days_of(model)]
        self.program = compiled.program
        self._solver, self._own_costs = CostSolver(self.program, self._quantities), self.program.cost[self._quantities]
        self._last: tuple[bytes, Plan] | None = None
        self._linear_dispatch: LinearDispatch | None = None
        self.seed = 0

    @cached_property
    def _built(self) -> tuple[pyo.Block, Compiled]:
        """Its Pyomo model. After `drop_model`, it is built again only to name a limit in an error."""
        model = pyo.ConcreteModel(self.name)
        build_site(model, self.follower, self.horizon, self.products)
        model.objective = pyo.Objective(expr=model.own_cost)
        return model, Compiled(model, keep=[*model.quantities, *model.exchange.values()], quadratic=True)

    def drop_model(self) -> None:
        """Free the Pyomo model, which is most of a follower's memory, if its schedules can be read without it."""
        model, compiled = self._built
        self._linear_dispatch = LinearDispatch.of(days_of(model), compiled)
        if self._linear_dispatch:
            del self._built

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that depend on the run's seed and the follower's name, and not on where it runs."""
        return np.random.default_rng([self.seed, *self.name.encode()])

    def best(self, prices: Array) -> Plan:
        """The plan that costs least at a row of prices."""
        costs, last = self._costs(prices), self._last
        if last and last[0] == costs.tobytes():
            return last[1]
        status, values = self._solver.solve(costs)
        if status == "unbounded":
            raise InputError(f"{self.name} can earn without limit. Give it max_import, or bound its devices.")
        if status != "optimal":
            raise InfeasibleError(explain_site(self.name, self.follower, self.horizon, self.units, self._built[1]))
        self._last = costs.tobytes(), last[1] if last and last[1].values is values else self._plan(values)
        return self._last[1]

    def better_than(self, plan: Plan, prices: Array) -> Plan | None:
        """A plan that costs less by more than round-off, if a solve that shares nothing with earlier ones finds one."""
        program = self._priced(prices)
        for solve in (Solver(program, **PRECISE).solve, partial(solve_checked, program)):  # the second is far slower
            if (found := solve()).status == "optimal":
                best = self._plan(found.values)
                round_off = self.round_off(prices, plan.quantities, plan.own_cost, best)
                if plan.cost(prices) - best.cost(prices) <= round_off:
                    return None
        if found.status != "optimal":
            raise SolverError(uncertified(f"solved again, the model of {self.name} is {found.status}"))
        return best

    def round_off(self, prices: Array, quantities: Array, own_cost: float, best: Plan) -> float:
        """How much more than the `best` plan a schedule may cost, and still pass the last check."""
        traded = self.products.turnover(prices, abs(quantities) + abs(best.quantities))
        return float(RELATIVE * (traded + abs(own_cost) + abs(best.own_cost)) + ABSOLUTE)

    def follow(self, exchange: Array) -> Plan | None:
        """The cheapest plan with this exchange, or with this whole row of quantities, if there is one."""
        solution = self._solver.solve_pinned(self._columns_of(exchange), exchange, leeways=(0, 1e-9, 1e-7))
        return self._plan(solution.values) if solution.status == "optimal" else None

    def best_answers(self, prices: Array, like: Plan | None = None) -> Program:
        """The LP whose points are the plans that cost least at `prices`. Integers keep the values of `like`,
        which is one of those plans.
        """
        program = self._priced(prices)
        cost = self._priced(prices * self.products.steering).cost  # a fee, however large, makes no tie
        round_off = TIE * (np.abs(cost - self.program.cost).max() or np.abs(cost).max())
        known = None if program.integer.any() or not like else like.values  # with integers, `like` may merely tie
        face = optimal_face(program.with_integers_at(like.values) if like else program, round_off, known)
        return face.with_objective(np.zeros_like(cost))

    def nearest_best(self, prices: Array, request: Array, like: Plan) -> Plan:
        """Of the `best_answers`, the one nearest to an exchange or a row of quantities, by the sum of distances."""
        nearest = with_targets(self.best_answers(prices, like), self._columns_of(request), request)
        solution = Solver(nearest, **PRECISE).solve()
        return self._plan(solution.values[: len(like.values)]) if solution.status == "optimal" else like

    def dispatch(self, plan: Plan) -> Dispatch:
        """The devices' schedules under a plan, unless it fails the last check."""
        if self._linear_dispatch and not self.program.breach(plan.values):
            return self._linear_dispatch.read(plan.values)
        model, compiled = self._built
        compiled.load(plan.values)
        return site_dispatch(model)

    def _columns_of(self, request: Array) -> Indices:
        return self._exchange if len(request) == self.horizon.steps else self._quantities

    def _priced(self, prices: Array) -> Program:
        cost = self.program.cost.copy()
        cost[self._quantities] = self._costs(prices)
        return self.program.with_objective(cost, self.program.squares)

    def _costs(self, prices: Array) -> Array:
        costs: Array = self._own_costs + self.products.rates(self.products.convex(prices))
        return costs

    def _bill(self, prices: Array, quantities: Array) -> float:
        return float(self.products.bill(prices, quantities))

    def _plan(self, values: Array) -> Plan:
        quantities = exchange = values[self._exchange]
        if not self.products.energy_only:  # where it costs nothing, the LP's own quantities may be overstated
            measured = [weight * self.products.measure(values[columns]) for weight, columns in self._days]
            quantities = np.sum(measured, axis=0)
        exchange.flags.writeable = quantities.flags.writeable = False  # the same plan answers the same prices again
        return Plan(exchange, self.program.objective(values), quantities, values, self._bill)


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
        model, compiled = self._built
        if not load_habit(model, self.follower, self.horizon):
            return self.best(np.ones(self.horizon.steps))  # raises, and says which limit cannot be met
        values = np.array([variable.value or 0.0 for variable in compiled.variables], dtype=float)
        return self._plan(values)

    def best(self, prices: ArrayLike) -> Plan:
        self._solver, self._last = CostSolver(self.program, self._quantities, once=True), None
        return super().best(self._row(prices, "prices"))

    def follow(self, exchange: ArrayLike) -> Plan | None:
        self._solver = CostSolver(self.program, self._quantities, once=True)
        for carrier in self.products.carriers:  # the exchange leaves open how much of these it buys
            place = self.products.places[CARRIERS + carrier]
            self._solver.costs[place] = self._costs(np.zeros(self.horizon.steps))[place]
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
        return self._plan(solution.values) if solution.status == "optimal" else None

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


def load_habit(site: pyo.Block, follower: Follower, horizon: Horizon) -> bool:
    """Load the habit into the variables of a follower's model. False where it cannot meet its own limits."""
    site.habit = habit = pyo.Block()
    habit.size = pyo.VarList(domain=pyo.NonNegativeReals)
    habit.covers = pyo.ConstraintList()
    totals: dict[str, Any] = dict.fromkeys(HABIT_ORDER, 0) | {"cost": site.own_cost}
    for _, day in days_of(site):
        for name, device in follower.devices.items():
            for term, weight, departure in _departures(device, day.device[name], horizon):
                size = habit.size.add()
                habit.covers.add(size >= departure)
                habit.covers.add(size >= -departure)
                totals[term] += weight * size
    compiled = Compiled(site, quadratic=True, objectives=[totals[term] for term in HABIT_ORDER])
    values = minimise_in_turn(compiled.program, compiled.objectives, integer=True)
    if values is not None:
        compiled.load(values)
    site.del_component(habit)
    return values is not None


def _departures(device: Device, block: pyo.Block, horizon: Horizon) -> Iterator[tuple[str, float, Any]]:
    """Each way in which a device can leave its resting state: the term that it harms, a weight, and by how much."""
    habit = traits_of(device).habit
    power = block.component(ports_of(device)[0].power)
    for term, departures in (habit(block, horizon) if habit else {"effort": list(power.values())}).items():
        for place, departure in enumerate(departures):
            lateness = place / len(departures) if term in ("cuts", "effort") else 0  # what must be done is done at once
            yield term, 1 + lateness, departure
