"""Many scenarios solved centrally, on one compiled model where that is possible."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from stackgrid.arrays import Array
from stackgrid.market.benchmarks import build_central, read_central, solve_central
from stackgrid.market.outcome import Outcome, mean_outcome
from stackgrid.optim.program import Compiled
from stackgrid.runs.flows import Breach, Flows, flows_of, solve_within_limits, true_flows
from stackgrid.runs.sampled.resolver import NotAffineError, Resolver
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.draws import case_on
from stackgrid.scenarios.scenario_sets import Scenarios

Solved = tuple[Outcome | None, list[tuple[str, float | None]]]
"""The expected outcome of the feasible scenarios, if any, and each scenario's status and total cost."""
Note = Callable[[int, Flows], None]
"""Takes the true power flow of a scenario, with its place."""


def solve_many(
    case: Case, scenarios: Scenarios, time_limit: float | None
) -> tuple[Outcome, list[dict[str, Any]], list[list[Breach]]]:
    """The expected outcome, and for each scenario a row and the limits that its true power flow breaks."""
    breaches: list[list[Breach]] = [[] for _ in range(len(scenarios))]

    def note(at: int, flows: Flows) -> None:
        breaches[at] = flows.breaches()

    try:
        outcome, ends = resolved(case, scenarios, time_limit, note)
    except NotAffineError:
        outcome, ends = rebuilt(case, scenarios, time_limit, note)
    if outcome is None:
        first = solve_central(case_on(case, scenarios[0]), time_limit)
        outcome = Outcome(
            first.status, f"None of the {len(scenarios):,} scenarios has an answer. In the first: {first.reason}"
        )
    rows = [
        {"probability": probability, "status": status, "total_cost": cost}
        for probability, (status, cost) in zip(scenarios.probabilities.tolist(), ends, strict=True)
    ]
    return outcome, rows, breaches


def rebuilt(case: Case, scenarios: Scenarios, time_limit: float | None = None, note: Note | None = None) -> Solved:
    """Build, compile and solve each scenario anew."""
    mean, weight = None, 0.0
    ends: list[tuple[str, float | None]] = []
    for at, probability in enumerate(scenarios.probabilities):
        day, outcome, _ = solve_within_limits(
            case_on(case, scenarios[at]), lambda day: (solve_central(day, time_limit), None), lambda _: None
        )
        if note and (flows := flows_of(day, outcome)):
            note(at, flows)
        if outcome.supply_cost is None:
            ends.append((outcome.status, None))
            continue
        own_costs = sum(case.followers[name].count * f.own_cost for name, f in outcome.followers.items())
        ends.append((outcome.status, outcome.supply_cost + own_costs))
        mean = mean_outcome([mean or outcome, outcome], [weight, probability])
        weight += probability
    return mean, ends


def resolved(case: Case, scenarios: Scenarios, time_limit: float | None = None, note: Note | None = None) -> Solved:
    """Change only the costs and bounds of one program. The mean solution is then a solution of the mean day."""
    if case.network and case.network.tighten_limits:
        raise NotAffineError  # each day has margins of its own
    resolver = Resolver(lambda day: _compiled(case_on(case, day))[1].program, scenarios.days)
    model, compiled = _compiled(case_on(case, scenarios[0]))
    variables, injections = compiled.variables, compiled.columns(model.injection.values())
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
            if note and case.network:
                active = solution.values[injections].reshape(-1, case.horizon.steps)
                note(at, true_flows(case if case.network.type == "dc" else case_on(case, scenarios[at]), active))
        else:
            weights[at] = 0
    if not weights.any():
        return None, ends
    mean = _read(case_on(case, scenarios.mean(weights)), values / weights.sum(), spent / weights.sum(), resolver.priced)
    late = any(status == "time_limit" for status, _ in ends)
    return replace(mean, status="time_limit") if late else mean, ends


def _compiled(day: Case) -> tuple[pyo.ConcreteModel, Compiled]:
    """The central model, with a variable for each bus's `injection` into the network, which a solution then holds."""
    model, network = build_central(day), day.network
    model.injection = pyo.Var(network.buses if network else [], range(day.horizon.steps))
    if network:
        leaving = dict.fromkeys(model.injection, 0)
        for (name, t), flow in model.leader.flow.items():
            leaving[network.lines[name].from_bus, t] += flow
            leaving[network.lines[name].to_bus, t] -= flow
        model.leaving = pyo.Constraint(list(leaving), rule=lambda _, *key: model.injection[key] == leaving[key])
    return model, Compiled(model)


def _read(day: Case, values: Array, spent: Array, priced: list[int]) -> Outcome:
    """Where a price varies, the mean of price × power is not the product of their means. Book the difference."""
    model, compiled = _compiled(day)
    compiled.load(values, check=False)  # each day was checked, and their mean has fractional binaries
    outcome, missing = read_central(day, model, "optimal"), spent - compiled.program.cost * values
    for column in priced:
        variable = compiled.variables[column]
        outcome.dispatch[variable.parent_block().index()]["cost"][variable.index()] += missing[column]
    return replace(outcome, supply_cost=(outcome.supply_cost or 0.0) + float(missing[priced].sum()))
