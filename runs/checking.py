"""Checking a case without playing it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stackgrid.agents.planner import Planner
from stackgrid.agents.supply import Supply
from stackgrid.market.joint import roster_of
from stackgrid.runs.loading import CaseLike, load_case


def check(case: CaseLike, *, set: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Load a case, build every agent's model, and solve each follower alone. Returns the case's size, or raises."""
    case = load_case(case, set)
    for name, follower in case.followers.items():
        Planner(name, follower, case.horizon, case.units).best(np.ones(case.horizon.steps))
    Supply(case, roster_of(case))
    return {
        "case": case.name,
        "valid": True,
        "followers": len(case.followers),
        "devices": len(case.leader.devices) + sum(len(follower.devices) for follower in case.followers.values()),
        "buses": len(case.buses),
        "steps": case.horizon.steps,
        "step_hours": case.horizon.step_hours,
    }
