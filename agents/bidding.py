"""A case without a tariff: followers bid what they can do and at what cost, and the leader dispatches them.

A bid here is a follower's whole model, so that one solve plans the day. The bids of `simulation/island_dispatch.py` are
another protocol on purpose: they are ranges of power for one period, since an island's operator cannot look ahead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, cast

import mesa
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from stackgrid.agents.follower_model import build_site, site_dispatch
from stackgrid.agents.messages import Answer, Channel, Introduction, Invitation, Question, Reply
from stackgrid.agents.products import Products, exchange_name
from stackgrid.agents.reserves import offer_reserve
from stackgrid.arrays import Array
from stackgrid.errors import InputError, StackgridError, listing
from stackgrid.optim.program import Compiled
from stackgrid.scenarios.case import Case, Follower
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.terms import CARRIERS

UNLIMITED = 1e20  # messages hold only finite numbers
TOLERANCE = 1e-5  # of the largest value in a schedule; HiGHS keeps a MILP's rows to 1e-6


@dataclass(frozen=True, slots=True)
class CallForBids(Question):
    """The operator asks what each follower can do."""

    reserve: bool
    """Whether it buys operating reserve."""


@dataclass(frozen=True, slots=True)
class Bid(Reply):
    """The range and the price of each quantity on offer, such as `exchange` or `device[battery].charge`, by step."""

    lower: dict[str, Array]
    upper: dict[str, Array]
    cost: dict[str, Array]
    fixed_cost: float
    row_lower: Array
    """With `row_upper`, the bounds on each condition that ties quantities together, such as an energy balance."""
    row_upper: Array
    rows: tuple[int, ...]
    """With `columns` and `coefficients`, the terms of the conditions. Columns count through `lower` from 0."""
    columns: tuple[int, ...]
    coefficients: Array
    integer: tuple[int, ...] = ()
    """The columns that take integer values."""
    square_rows: tuple[int, ...] = ()
    """With `square_columns` and `square_coefficients`, the terms of sums whose squares add to the cost."""
    square_columns: tuple[int, ...] = ()
    square_coefficients: tuple[float, ...] = ()

    def build(self, block: pyo.Block) -> None:
        """Write the bid as a model: a variable for each quantity, under its name, and its `own_cost`."""
        variables = []
        for name, lower in self.lower.items():
            quantity = pyo.Var(range(len(lower)))
            block.add_component(name, quantity)
            for at, variable in quantity.items():
                variable.bounds = _limit(lower[at]), _limit(self.upper[name][at])
                variables.append(variable)
        for column in self.integer:
            variables[column].domain = pyo.Integers
        terms = _terms(variables, len(self.row_lower), self.rows, self.columns, self.coefficients.tolist())
        block.conditions = pyo.ConstraintList()
        for low, parts, high in zip(self.row_lower, terms, self.row_upper, strict=True):
            block.conditions.add((_limit(low), pyo.quicksum(parts) if parts else 0 * variables[0], _limit(high)))
        costs = zip(np.concatenate([self.cost[name] for name in self.lower]).tolist(), variables, strict=True)
        squared = self.square_rows, self.square_columns, self.square_coefficients
        squares = sum(sum(parts) ** 2 for parts in _terms(variables, len(self.square_rows), *squared))
        block.own_cost = pyo.Expression(expr=self.fixed_cost + pyo.quicksum(c * v for c, v in costs if c) + squares)

    def schedule(self, block: pyo.Block) -> dict[str, Array]:
        """The values of its quantities in the solved `block`. One that nothing uses lies as near zero as it may."""
        solved = {name: [v.value or 0.0 for v in block.component(name).values()] for name in self.lower}
        return {name: np.clip(values, self.lower[name], self.upper[name]) for name, values in solved.items()}


@dataclass(frozen=True, slots=True)
class Instruction(Question):
    """What the operator has scheduled, for each quantity of the follower's bid."""

    schedule: dict[str, Array]


def _terms(variables: Sequence[Any], count: int, *entries: Sequence[Any]) -> list[list[Any]]:
    """The terms of each of `count` sums, from the rows, columns and coefficients of a sparse matrix."""
    terms: list[list[Any]] = [[] for _ in range(count)]
    for row, column, coefficient in zip(*entries, strict=True):
        terms[row].append(coefficient * variables[column])
    return terms


def _limit(bound: float) -> float | None:
    return float(bound) if abs(bound) < UNLIMITED else None


class Bidder:
    """One follower's side of the exchange. It accepts an instruction only if that keeps its own limits."""

    def __init__(self, name: str, follower: Follower, horizon: Horizon) -> None:
        self.name, self.follower, self.horizon = name, follower, horizon

    def receive(self, question: CallForBids | Instruction, products: Products) -> Reply:
        """`products` name the carriers that it may take from the leader."""
        return self._bid(question, products) if isinstance(question, CallForBids) else self._obey(question, products)

    def _bid(self, call: CallForBids, products: Products) -> Bid:
        self._model = model = pyo.ConcreteModel()
        build_site(model, self.follower, self.horizon, products, billed=False)
        if call.reserve:
            offer_reserve(model, self.follower, self.horizon)
        model.objective = pyo.Objective(expr=model.own_cost)
        self._quantities = quantities = {v.name: list(v.values()) for v in model.component_objects(pyo.Var) if len(v)}
        self._compiled = Compiled(
            model, keep=[v for variables in quantities.values() for v in variables], quadratic=True
        )
        program, ends = self._compiled.program, list(accumulate(map(len, quantities.values())))
        terms = sparse.coo_array(program.matrix)
        squares = sparse.coo_array((1, 1) if program.squares is None else program.squares)

        def finite(values: Array) -> Array:
            return values.clip(-UNLIMITED, UNLIMITED)

        def named(values: Array) -> dict[str, Array]:
            return dict(zip(quantities, np.split(finite(values), ends[:-1]), strict=True))

        return Bid(
            call.round,
            self.name,
            lower=named(program.lower),
            upper=named(program.upper),
            cost=named(program.cost),
            fixed_cost=program.offset,
            row_lower=finite(program.row_lower),
            row_upper=finite(program.row_upper),
            rows=tuple(terms.row.tolist()),
            columns=tuple(terms.col.tolist()),
            coefficients=terms.data,
            integer=tuple(np.flatnonzero(program.integer).tolist()),
            square_rows=tuple(squares.row.tolist()),
            square_columns=tuple(squares.col.tolist()),
            square_coefficients=tuple(squares.data.tolist()),
        )

    def _obey(self, instruction: Instruction, products: Products) -> Answer:
        program = self._compiled.program
        values = np.concatenate([instruction.schedule[name] for name in self._quantities])
        rows, integers = program.matrix @ values, values[program.integer]
        excess = np.r_[
            program.lower - values, values - program.upper, program.row_lower - rows, rows - program.row_upper
        ]
        accepted = excess.max() <= TOLERANCE * max(np.abs(values).max(), 1) and np.allclose(
            integers, integers.round(), rtol=0, atol=TOLERANCE
        )
        self._compiled.load(values, check=False)
        exchange, own_cost = instruction.schedule["exchange"], program.objective(values)
        carried = {CARRIERS + each: instruction.schedule[exchange_name(each)] for each in products.carriers} or None
        dispatch = site_dispatch(self._model)
        return Answer(instruction.round, self.name, exchange, own_cost, bool(accepted), dispatch, carried)


class Dispatcher(mesa.Agent):
    """Knows of its followers only what they tell it over `channel`."""

    def __init__(self, model: Any, case: Case, channel: Channel) -> None:
        super().__init__(model)
        self.name, self.rounds, self._channel, self._steps = case.leader.name, 1, channel, case.horizon.steps
        everyone, self._products = tuple(channel.followers), Products.of(case)
        names = None if self._products.energy_only else self._products.names
        self.roster = cast(Sequence[Introduction], channel.ask([Invitation(0, everyone, products=names)]))
        call = CallForBids(self.rounds, everyone, reserve=case.leader.operating_reserve is not None)
        self._bids = {bid.sender: bid for bid in cast(Sequence[Bid], channel.ask([call]))}

    def build_follower(self, site: pyo.Block, name: str) -> None:
        offered, others = self._bids[name].lower, [exchange_name(carrier) for carrier in self._products.carriers]
        for exchange in ("exchange", *(other for other in others if other in offered)):
            if len(offered.get(exchange, ())) != self._steps:
                raise InputError(f"{name}'s bid must have an {exchange} for each of the {self._steps} steps.")
        for other in (other for other in others if other not in offered):  # it takes none of that carrier
            site.add_component(other, pyo.Var(range(self._steps), bounds=(0, 0)))
        try:
            self._bids[name].build(site)
        except (LookupError, ValueError) as error:
            raise InputError(f"The parts of {name}'s bid do not fit together: {error!r}.") from error

    def instruct(self, sites: Mapping[str, pyo.Block]) -> Sequence[Answer]:
        """Send each follower the schedule that is loaded into its site, and return what they commit to."""
        self.rounds += 1
        orders = [Instruction(self.rounds, (name,), bid.schedule(sites[name])) for name, bid in self._bids.items()]
        answers = cast(Sequence[Answer], self._channel.ask(orders))
        if refusing := [answer.sender for answer in answers if not answer.accepted]:
            raise StackgridError(f"{listing(refusing)} refused the schedule that {self.name} made from the bids.")
        return answers
