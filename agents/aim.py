"""What the leader optimises, and the limits on its profit and on its followers' costs."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from stackgrid.agents.messages import Introduction
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case

TOLERANCE = 1e-6
"""A limit on money holds if it is missed by less than this share of the money that it is made of."""


class Aim:
    """The leader's objective. Under a stochastic plan, it and the limits apply to expected values."""

    def __init__(self, case: Case, roster: Sequence[Introduction] = ()) -> None:
        """`roster` adds the limits that followers have stated themselves."""
        leader, self._case = case.leader, case
        self.name, self.risk, self.min_profit = leader.objective, leader.risk, leader.min_profit
        self.sense = 1 if self.name == "profit" else -1
        """1 where the objective is maximised, and −1 where it is minimised."""
        self.probabilities = np.array([scenario.probability for scenario in case.scenarios])
        limits = [(name, f.max_cost) for name, f in case.followers.items()] + [(f.sender, f.max_cost) for f in roster]
        self.max_cost: dict[str, float] = {}
        """The most that one member may pay, by the follower's own name."""
        self._counts: dict[str, int] = {}
        for name, limit in limits:
            if limit is not None:
                own = case.identity_of(name).follower
                self.max_cost[own] = min(limit, self.max_cost.get(own, np.inf))
                self._counts[own] = case.followers[name].count

    @property
    def is_profit(self) -> bool:
        """Whether the objective is the expected profit."""
        return self.name == "profit" and not self.risk

    @property
    def has_limits(self) -> bool:
        return self.min_profit is not None or bool(self.max_cost)

    @property
    def revenue_weight(self) -> float:
        """What one more unit of expected revenue adds to the signed objective, CVaR apart."""
        return 1 - self.risk.weight if self.risk else float(self.name == "profit")

    @property
    def cost_weight(self) -> float:
        """What one more unit of expected cost takes from it, CVaR apart."""
        return 1.0 if self.name == "total_cost" else self.revenue_weight

    def plain(self) -> "Aim":
        """The expected profit, without limits."""
        aim = copy(self)
        aim.name, aim.sense, aim.risk, aim.min_profit, aim.max_cost = "profit", 1, None, None, {}
        return aim

    def value(self, profits: Array, total_cost: float, peak: float) -> float:
        """The objective, from the profit in each scenario, and the expected total cost and peak."""
        if self.name != "profit":
            return total_cost if self.name == "total_cost" else peak
        mean = float(self.probabilities @ profits)
        if not self.risk:
            return mean
        tail = conditional_value_at_risk(profits, self.probabilities, self.risk.level)
        return (1 - self.risk.weight) * mean + self.risk.weight * tail

    def build(self, block: pyo.Block, profits: Sequence[Any], total_cost: Any, peak: Any) -> Any:
        """`value` as a Pyomo expression. CVaR takes the form of Rockafellar and Uryasev, whose parts go in `block`:

        CVaR = max over v of  v − Σ probability·max(v − profit, 0) / (1 − level)
        """
        if self.name != "profit":
            return total_cost if self.name == "total_cost" else peak
        mean = self.expected(profits)
        if not self.risk:
            return mean
        scenarios = range(len(profits))
        block.value_at_risk, block.shortfall = pyo.Var(), pyo.Var(scenarios, bounds=(0, None))
        block.tail = pyo.Constraint(scenarios, rule=lambda b, s: b.shortfall[s] >= b.value_at_risk - profits[s])
        tail = block.value_at_risk - self.expected(list(block.shortfall.values())) / (1 - self.risk.level)
        return (1 - self.risk.weight) * mean + self.risk.weight * tail

    def expected(self, by_scenario: Sequence[Any] | Array) -> Any:
        return sum(p * value for p, value in zip(self.probabilities.tolist(), by_scenario, strict=True))

    def cost_limits(self, roster: Sequence[Introduction]) -> tuple[NDArray[np.intp], Array]:
        """The number of each follower's `max_cost`, or −1, and what each of those allows for all members together."""
        numbers, totals = {name: number for number, name in enumerate(self.max_cost)}, list(self.max_cost.values())
        limit_of = np.array([numbers.get(self._case.identity_of(follower.sender).follower, -1) for follower in roster])
        counts = np.zeros(len(totals) + 1)
        counts[limit_of] = [follower.count for follower in roster]
        return limit_of, counts[:-1] * totals

    def expected_costs(self, costs: Mapping[str, Any]) -> dict[str, Any]:
        """From one member's cost for each name of the game, the expected cost of each follower with a `max_cost`."""
        expected: dict[str, Any] = dict.fromkeys(self.max_cost, 0.0)
        for name, cost in costs.items() if expected else ():
            if (who := self._case.identity_of(name)).follower in expected:
                expected[who.follower] += who.probability * cost
        return expected

    def breach(self, profit: float, turnover: float, costs: Mapping[str, float]) -> tuple[float, str | None]:
        """The money by which the limits are missed, and the first of them in words. `turnover` is that of all bills."""
        missed, currency = [], self._case.units.currency
        if self.min_profit is not None and (short := self.min_profit - profit) > TOLERANCE * turnover:
            words = f"the profit is {profit:,.6g} {currency}, {short:,.4g} short of min_profit ({self.min_profit:,g})"
            missed.append((short, words))
        for name, cost in self.expected_costs(costs).items():
            if (over := cost - (limit := self.max_cost[name])) > TOLERANCE * max(abs(cost), 1e-3):
                words = f"{name} pays {cost:,.6g} {currency}, {over:,.4g} more than its max_cost ({limit:,g})"
                missed.append((over * self._counts[name], words))
        return sum(amount for amount, _ in missed), missed[0][1] if missed else None


def conditional_value_at_risk(profits: Array, probabilities: Array, level: float) -> float:
    """The mean profit of the worst `1 − level` of the probability."""
    order = np.argsort(profits)
    shares = np.diff(np.minimum(np.cumsum(probabilities[order]), 1 - level), prepend=0)
    return float(shares @ profits[order] / shares.sum())
