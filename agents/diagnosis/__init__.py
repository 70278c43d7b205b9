"""Why a model has no feasible point, in the case's own words: simple sums first, then conflict analysis."""

from dataclasses import replace

import numpy as np

from stackgrid.agents.diagnosis.places import Agents, sides_of
from stackgrid.agents.diagnosis.wording import describe
from stackgrid.agents.supply import Supply
from stackgrid.arrays import Array
from stackgrid.optim.elastic import find_conflict
from stackgrid.optim.program import Compiled, Program, SolverError
from stackgrid.scenarios.case import Case, Follower, Units
from stackgrid.scenarios.horizon import Horizon

SECONDS = 10.0
"""What the solves of one analysis may take on a small model. A large one gets up to six times as long."""


def explain_site(name: str, follower: Follower, horizon: Horizon, units: Units, compiled: Compiled) -> str:
    """Why a follower cannot meet its own limits."""
    verdict = f"{name} cannot meet its own limits"
    return _explain(verdict, Agents({name: follower}), horizon, units, compiled, compiled.program)


def explain_draw(case: Case, supply: Supply, draw: Array) -> str:
    """Why the leader cannot serve `draw`. It starts with the leader's name."""
    lower, upper = supply.program.lower.copy(), supply.program.upper.copy()
    lower[supply.draw_columns] = upper[supply.draw_columns] = draw.ravel()
    pinned = replace(supply.program, lower=lower, upper=upper)
    verdict = f"{case.leader.name} cannot serve the followers' answers"
    return _explain(verdict, Agents({}, case.leader), case.horizon, case.units, supply.compiled, pinned)


def explain_joint(case: Case, compiled: Compiled) -> str:
    """Why no schedule of all devices together keeps every limit. `compiled` is a `market.joint` model or a supply."""
    agents = Agents(case.followers, case.leader)
    return _explain("No schedule keeps every limit", agents, case.horizon, case.units, compiled, compiled.program)


def _explain(verdict: str, agents: Agents, horizon: Horizon, units: Units, compiled: Compiled, program: Program) -> str:
    for who, owner in agents.by_name().items():
        for name, device in owner.devices.items():
            if reason := device.shortfall(horizon, units.power):
                return f"{who}.{name} {reason}"
    # A meter's bounds only repeat the follower's own limits, which could not give way while they held.
    metered = [at for at, variable in enumerate(compiled.variables) if variable.parent_block().local_name == "meter"]
    program = replace(program, upper=np.where(np.isin(np.arange(len(program.upper)), metered), np.inf, program.upper))
    found = list(sides_of(compiled, agents, horizon.steps))
    seconds = round(SECONDS * min(1 + len(program.row_lower) / 10_000, 6))
    try:
        conflict = find_conflict(program, [side for side, _ in found], seconds) if found else None
    except SolverError:
        conflict = None
    if conflict is None:
        return (
            f"{verdict}, and {seconds} s of analysis did not single out a limit. "
            "Look for values of very different sizes, or leave devices out with enabled = false until it is feasible."
        )
    return f"{verdict}: {describe(conflict, [place for _, place in found], agents, horizon, units.power)}"
