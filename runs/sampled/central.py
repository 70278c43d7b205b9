"""Many scenarios solved centrally, on one compiled model where that is possible."""

from dataclasses import replace
from typing import Any

import numpy as np

from stackgrid.arrays import Array
from stackgrid.market.central import build_central, read_central, solve_central
from stackgrid.market.outcome import Outcome
from stackgrid.program import Compiled
from stackgrid.runs.sampled.resolver import NotAffineError, Resolver
from stackgrid.runs.weighting import mean_outcome
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.uncertainty.draws import case_on
from stackgrid.scenarios.uncertainty.scenarios import Scenarios

Solved = tuple[Outcome | None, list[tuple[str, float | None]]]
"""The expected outcome of the feasible scenarios, if any, and each scenario's status and total cost."""


def solve_many(case: Case, scenarios: Scenarios, time_limit: float | None) -> tuple[Outcome, list[dict[str, Any]]]:
    """The expected outcome, and a row for each scenario."""
    try:
        outcome, ends = resolved(case, scenarios, time_limit)
    except NotAffineError:
        outcome, ends = rebuilt(case, scenarios, time_limit)
    if outcome is None:
        first = solve_central(case_on(case, scenarios[0]), time_limit)
        outcome = Outcome(
            first.status, f"None of the {len(scenarios):,} scenarios has an answer. In the first: {first.reason}"
        )
    return outcome, [
        {"probability": probability, "status": status, "total_cost": cost}
        for probability, (status, cost) in zip(scenarios.probabilities.tolist(), ends, strict=True)
    ]


def rebuilt(case: Case, scenarios: Scenarios, time_limit: float | None = None) -> Solved:
    """Build, compile and solve each scenario anew."""
    mean, weight = None, 0.0
    ends: list[tuple[str, float | None]] = []
    for at, probability in enumerate(scenarios.probabilities):
        outcome = solve_central(case_on(case, scenarios[at]), time_limit)
        if outcome.supply_cost is None:
            ends.append((outcome.status, None))
            continue
        own_costs = sum(case.followers[name].count * f.own_cost for name, f in outcome.followers.items())
        ends.append((outcome.status, outcome.supply_cost + own_costs))
        mean = mean_outcome([mean or outcome, outcome], [weight, probability])
        weight += probability
    return mean, ends


def resolved(case: Case, scenarios: Scenarios, time_limit: float | None = None) -> Solved:
    """Change only the costs and bounds of one program. The mean solution is then a solution of the mean day."""
    resolver = Resolver(lambda day: Compiled(build_central(case_on(case, day))).program, scenarios.days)
    variables = Compiled(build_central(case_on(case, scenarios[0]))).variables
    if not all(variables[column].name.startswith("leader.device[") for column in resolver.priced):
        raise NotAffineError  # the mean of price × power could not be booked to a device
    weights = scenarios.probabilities.copy()
    values, spent = np.zeros((2, len(variables)))
    ends: list[tuple[str, float | None]] = []
    for at in range(len(scenarios)):
        program, solution = resolver.solve(scenarios[at], time_limit)
        if solution.status == "unbounded":
            raise NotAffineError  # `solve_central` names the cause
        ends.append((solution.status, solution.objective if len(solution.values) else None))
        if len(solution.values):
            values += weights[at] * solution.values
            spent += weights[at] * solution.values * program.cost
        else:
            weights[at] = 0
    if not weights.any():
        return None, ends
    mean = _read(case_on(case, scenarios.mean(weights)), values / weights.sum(), spent / weights.sum(), resolver.priced)
    late = any(status == "time_limit" for status, _ in ends)
    return replace(mean, status="time_limit") if late else mean, ends


def _read(day: Case, values: Array, spent: Array, priced: list[int]) -> Outcome:
    """Where a price varies, the mean of price × power is not the product of their means. Book the difference."""
    model = build_central(day)
    compiled = Compiled(model)
    compiled.load(values)
    outcome, missing = read_central(day, model, "optimal"), spent - compiled.program.cost * values
    for column in priced:
        variable = compiled.variables[column]
        outcome.dispatch[variable.parent_block().index()]["cost"][variable.index()] += missing[column]
    return replace(outcome, supply_cost=(outcome.supply_cost or 0.0) + float(missing[priced].sum()))
