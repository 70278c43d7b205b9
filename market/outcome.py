"""What a method arrives at, and the weighted mean of several such outcomes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from stackgrid.agents.aim import Aim
from stackgrid.agents.messages import Answer, Message, Offer
from stackgrid.agents.portfolio import Dispatch
from stackgrid.agents.products import Named, Products
from stackgrid.agents.strategies.market import Ending, Progress
from stackgrid.agents.supply import SupplyDay, grid_links
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.terms import CARRIERS

Status = Ending | Literal["optimal", "infeasible"]

_WORST_FIRST = ("interrupted", "time_limit", "round_limit", "cycling", "converged", "optimal")


@dataclass(frozen=True)
class FollowerResult:
    """What one member of a follower will do and pay. It has no `prices` where the case is solved centrally."""

    prices: Array | None
    exchange: Array
    own_cost: float
    bill: float
    dispatch: Dispatch
    other_prices: Named = field(default_factory=dict)
    """Those of the products beyond energy, by name."""
    other_quantities: Named = field(default_factory=dict)

    @classmethod
    def billed(
        cls, products: Products, prices: Array, quantities: Array, own_cost: float, dispatch: Dispatch
    ) -> "FollowerResult":
        """From a row of prices and a row of quantities."""
        bill = float(products.bill(prices, quantities))
        others = (products.others(row) or {} for row in (prices, quantities))
        return cls(prices[: products.steps], products.exchange(quantities), own_cost, bill, dispatch, *others)

    @classmethod
    def of(cls, offer: Offer, answer: Answer, horizon: Horizon) -> "FollowerResult":
        """From the two messages of a commitment."""
        products = Products(horizon, offer.other_prices or ())
        prices = products.join(offer.prices, offer.other_prices)
        quantities = products.quantities(answer.exchange, answer.other_quantities)
        return cls.billed(products, prices, quantities, answer.own_cost, answer.dispatch or {})

    @classmethod
    def unbilled(
        cls, exchange: Array, own_cost: float, dispatch: Dispatch, carried: Named | None = None
    ) -> "FollowerResult":
        """`carried` is what it takes of other carriers, by the product's name."""
        return cls(None, exchange, own_cost, 0.0, dispatch, {}, carried or {})

    @property
    def cost(self) -> float:
        return self.bill + self.own_cost

    @property
    def price_entries(self) -> dict[str, Any]:
        """Its prices as a summary gives them: `prices`, and then those of the tariff's other products."""
        entries: dict[str, Any] = {"prices": None if self.prices is None else self.prices.tolist()}
        for name, prices in self.other_prices.items():
            if name == "sell":
                entries["sell_prices"] = prices.tolist()
            elif name.startswith(CARRIERS):
                entries.setdefault("carrier_prices", {})[name.removeprefix(CARRIERS)] = prices.tolist()
            else:
                entries[name] = float(prices[0])  # the day's, where a look-ahead has another
        return entries

    def draw(self, products: Products) -> Array:
        """Its exchange, and then what it takes of each other carrier."""
        return np.concatenate([self.exchange, *(self.other_quantities[CARRIERS + each] for each in products.carriers)])

    def price_row(self, products: Products) -> Array:
        assert self.prices is not None
        return products.join(self.prices, self.other_prices)

    def quantity_row(self, products: Products) -> Array:
        return products.quantities(self.exchange, self.other_quantities)

    def amounts(self, products: Products) -> Any:
        """The lines of its bill, as a row."""
        return products.amounts(self.price_row(products), self.quantity_row(products))


@dataclass(frozen=True)
class Outcome:
    """Without a feasible answer, it has a `reason` and no figures."""

    status: Status
    reason: str | None = None
    leader_profit: float | None = None
    supply_cost: float | None = None
    """The leader's own cost, net of its sales to anyone but its followers."""
    dispatch: Dispatch = field(default_factory=dict)
    """The leader's devices."""
    followers: Mapping[str, FollowerResult] = field(default_factory=dict)
    upper_bound: float | None = None
    """A bound on the game's optimal objective that the method itself proved. For an aim that is minimised, it is a
    lower one."""
    objective: float | None = field(default=None, kw_only=True)
    """The value of the leader's aim. A profit has none where nobody is billed."""
    scenarios: Sequence["Outcome"] = field(default=(), kw_only=True, repr=False)
    """Under a stochastic plan, what comes of each scenario, with the followers under their own names."""
    rounds: int = 0
    unseen: Sequence[str] = field(default=(), kw_only=True)
    """Followers behind a broker, of whose models the case holds no true copy. Nothing may be derived from those."""
    history: Sequence[Progress] = ()
    transcript: Sequence[Message] = field(default=(), repr=False)

    @property
    def feasible(self) -> bool:
        return self.supply_cost is not None

    def total_cost(self, case: Case) -> float | None:
        """Everyone's own cost. Bills cancel."""
        own_costs = sum(case.weight_of(name) * follower.own_cost for name, follower in self.followers.items())
        return None if self.supply_cost is None else self.supply_cost + own_costs

    def dispatches(self, case: Case) -> dict[str, Dispatch]:
        """Every agent's schedules, by its name."""
        return {case.leader.name: self.dispatch} | {name: f.dispatch for name, f in self.followers.items()}


def assemble(
    case: Case, status: Status, days: Sequence[SupplyDay], followers: Mapping[str, FollowerResult], **more: Any
) -> Outcome:
    """A feasible outcome, from the leader's supply in each scenario and what each follower commits to.

    Where followers are billed, the leader's profit is their bills less its cost of supply.
    """
    aim, links = Aim(case), grid_links(case.leader) if case.leader.objective == "peak" else []
    parts: list[dict[str, FollowerResult]] = [{} for _ in days]
    bills, own_costs = np.zeros((2, len(days)))
    for name, follower in followers.items():
        who, count = case.identity_of(name), case.followers[name].count
        parts[who.scenario][who.follower] = follower
        bills[who.scenario] += count * follower.bill
        own_costs[who.scenario] += count * follower.own_cost
    costs = np.array([day.cost for day in days])
    imports = [sum((day.dispatch[name]["injection"] for name in links), np.zeros(case.horizon.steps)) for day in days]
    peaks = np.sum(
        [share * np.array(imports)[:, steps].max(axis=1) for steps, share in case.horizon.billing_periods], 0
    )
    billed = any(follower.prices is not None for follower in followers.values())

    def outcome(
        weights: Array, dispatch: Dispatch, present: Mapping[str, FollowerResult], value: Any, **rest: Any
    ) -> Outcome:
        profit = float(weights @ (bills - costs)) if billed else None
        objective = float(value) if billed or aim.name != "profit" else None
        return Outcome(status, None, profit, float(weights @ costs), dispatch, present, objective=objective, **rest)

    value = aim.value(bills - costs, aim.expected(costs + own_costs), aim.expected(peaks))
    if not case.is_stochastic:
        return outcome(aim.probabilities, days[0].dispatch, followers, value, **more)
    values = {"profit": bills - costs, "total_cost": costs + own_costs, "peak": peaks}[aim.name]
    each = zip(np.eye(len(days)), (day.dispatch for day in days), parts, values, strict=True)
    return outcome(aim.probabilities, {}, followers, value, scenarios=[outcome(*one) for one in each], **more)


def weighted_mean(weights: Sequence[float], values: Sequence[Any]) -> Any:
    """The weighted mean of numbers, arrays or tables of them. It is None where any of them is."""
    if not values or any(value is None for value in values):
        return None
    if isinstance(values[0], dict):
        shared = [key for key in values[0] if all(key in value for value in values)]
        return {key: weighted_mean(weights, [value[key] for value in values]) for key in shared}
    return sum(weight * value for weight, value in zip(weights, values, strict=True)) / sum(weights)


def mean_outcome(outcomes: Sequence[Outcome], probabilities: Iterable[float]) -> Outcome:
    """The weighted mean of the feasible outcomes, with the rounds of all."""
    rounds = sum(outcome.rounds for outcome in outcomes)
    weights = [float(p) for p, outcome in zip(probabilities, outcomes, strict=True) if outcome.feasible]
    if not weights:
        reason = f"None of the {len(outcomes):,} scenarios has an answer. In the first: {outcomes[0].reason}"
        return Outcome(outcomes[0].status, reason, rounds=rounds)
    outcomes = [outcome for outcome in outcomes if outcome.feasible]
    figures = ("leader_profit", "supply_cost", "dispatch", "upper_bound", "objective")
    return Outcome(
        min((outcome.status for outcome in outcomes), key=_WORST_FIRST.index),
        followers={
            name: FollowerResult(**weighted_mean(weights, [vars(outcome.followers[name]) for outcome in outcomes]))
            for name in outcomes[0].followers
        },
        rounds=rounds,
        **weighted_mean(weights, [{name: getattr(outcome, name) for name in figures} for outcome in outcomes]),
    )
