"""Checking a case without playing it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stackgrid.agents.diagnosis import SECONDS, explain_joint
from stackgrid.agents.follower_model import Planner
from stackgrid.agents.products import Products
from stackgrid.agents.supply import Supply
from stackgrid.errors import InfeasibleError, warn
from stackgrid.market.joint import build_joint, roster_of
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import Solver
from stackgrid.runs.loading import CaseLike, load_case
from stackgrid.scenarios.case import Case


def check(case: CaseLike, *, set: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Load a case, and see that each follower, and then all agents together, can meet their limits.

    Returns the case's size, or raises. Whether some allowed prices lead to such a schedule, only a run tells.
    """
    case = load_case(case, set)
    for name in case.followers:
        Planner(case, name).best(np.ones(Products.of(case).size))
    _check_together(case)
    return {
        "case": case.name,
        "valid": True,
        "followers": len(case.followers),
        "devices": len(case.leader.devices) + sum(len(follower.devices) for follower in case.followers.values()),
        "buses": len(case.buses),
        "steps": case.horizon.steps,
        "step_hours": case.horizon.step_hours,
    }


def _check_together(case: Case) -> None:
    if all(follower.devices for follower in case.followers.values()):
        compiled = Compiled(build_joint(case, scheduled=case.leader.tariff is None))
    else:  # a follower that keeps its devices to itself may draw anything
        compiled = Supply(case, roster_of(case)).compiled
    program = replace(compiled.program, cost=np.zeros_like(compiled.program.cost))
    solution = Solver(program).solve(3 * SECONDS)
    if solution.status == "infeasible":
        raise InfeasibleError(explain_joint(case, compiled))
    if solution.status == "time_limit" and not len(solution.values):
        warn(f"In {3 * SECONDS:g} s, no schedule was found or ruled out that keeps every limit at once.")
