"""What can be told of a case without solving it: whether the settings take it, and whether its limits can be kept."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stackgrid.agents.aim import Aim
from stackgrid.agents.diagnosis import SECONDS, explain_joint
from stackgrid.agents.follower_model import Planner
from stackgrid.agents.products import Products
from stackgrid.agents.supply import Supply
from stackgrid.errors import InfeasibleError, InputError, warn
from stackgrid.market.benchmarks import check_direct
from stackgrid.market.exact import check_exact
from stackgrid.market.joint import build_joint, roster_of
from stackgrid.market.transports.broker import parse_address
from stackgrid.network.flow import check_solvable
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import Solver
from stackgrid.runs.loading import CaseLike, load_case
from stackgrid.runs.scenarios import MANY, MAX_GAMES, planned_case
from stackgrid.runs.settings import CENTRAL, DIRECT, EXACT, Settings
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.draws import case_on
from stackgrid.scenarios.scenario_sets import scenarios_of


def refuse_unsolvable(case: Case, settings: Settings, look_ahead: bool = False) -> None:
    """Raise an `InputError` that names the keys which these settings cannot solve. docs/problem.md lists them.

    Every study calls it as soon as it has both, before any connection, worker, folder or solve.
    """
    tightened = bool(case.network and case.network.tighten_limits)
    if settings.broker is not None:
        parse_address(settings.broker, case.name)
        if case.leader.tariff is None:
            raise InputError(
                f"{case.name} has no leader.tariff, so its leader needs the followers' bids, which never pass a "
                "broker. Leave out --broker, or add a tariff."
            )
        if case.plan in ("mean", "scenarios"):
            raise InputError(
                f"{case.name} plans on days that it draws, which followers at a broker have only under one tariff. "
                "Leave out --broker, or set uncertainty.plan to forecast or stochastic."
            )
        if tightened:
            raise InputError(
                "network.tighten_limits plays the game several times, and followers at a broker play once. Run it "
                "without --broker, and then play that run's case.toml, which holds the margins, with "
                "network.tighten_limits=false."
            )
        if look_ahead and Aim(case).has_limits:
            raise InputError(
                "With a look-ahead, min_profit and max_cost need the followers' stores held at midnight, which cannot "
                "be asked over a broker. Leave out --broker or --look-ahead."
            )
    if tightened:
        check_solvable(case.network)
    if case.leader.tariff is not None and settings.method == EXACT:
        check_exact(case)
    if case.leader.tariff is not None and settings.method == DIRECT:
        check_direct(case)


def check(
    case: CaseLike,
    *,
    set: Mapping[str, Any] | None = None,
    method: str = "iterative",
    seed: int = 0,
    broker: str | None = None,
) -> dict[str, Any]:
    """Return a case's size, once each follower, and then all agents together, are seen to meet their limits.

    It tests the days that `uncertainty.plan` names. Only a run tells if allowed prices lead to such a schedule.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        method: The method that must be able to take the case, as in `run`.
        seed: Seed of everything random.
        broker: Address of an MQTT broker over which the case must be playable. No connection is made.

    Returns:
        Its name as `case`, `valid`, the numbers of `followers`, `devices`, `buses` and `steps`, and `step_hours`.

    Raises:
        InputError: A file, key or argument cannot be right. The message names it.
        InfeasibleError: No schedule keeps every limit.

    Examples:
        >>> stackgrid.check("time-of-use")["valid"]
        True
    """
    settings, case = Settings(method, seed=seed, broker=broker), load_case(case, set)
    refuse_unsolvable(case, settings)
    if case.plan in ("forecast", "mean"):
        _check_day(planned_case(case, seed))
    else:
        _check_scenarios(case, settings)
    return {
        "case": case.name,
        "valid": True,
        "followers": len(case.followers),
        "devices": len(case.leader.devices) + sum(len(follower.devices) for follower in case.followers.values()),
        "buses": len(case.buses),
        "steps": case.horizon.steps,
        "step_hours": case.horizon.step_hours,
    }


def _check_scenarios(case: Case, settings: Settings) -> None:
    """One tariff must serve every scenario. Separate games need only one with an answer, as a run does."""
    central = settings.method == CENTRAL or case.leader.tariff is None
    scenarios = scenarios_of(case, settings.seed, most=None if central else MAX_GAMES)
    together, count, faults = case.plan == "stochastic" and not central, len(scenarios), list[str]()
    for at in range(count):
        try:
            _check_day(case_on(case, scenarios[at]))
        except InfeasibleError as error:
            faults.append(f"In scenario {at + 1} of {count:,}: {error}")
            if together or len(faults) == count:
                raise InfeasibleError("No scenario keeps every limit. " * (not together) + faults[0]) from None
        if not together and at + 1 >= MANY and len(faults) <= at < count - 1:
            warn(f"Only the first {at + 1:,} of the {count:,} scenarios were checked.")
            break
    if faults:
        warn(f"A run would leave out {len(faults):,} of the scenarios checked. {faults[0]}")


def _check_day(case: Case) -> None:
    for name in case.followers:
        Planner(case, name).best(np.ones(Products.of(case).size))
    if all(follower.devices for follower in case.followers.values()):
        compiled = Compiled(build_joint(case, scheduled=case.leader.tariff is None))
    else:  # a follower that keeps its devices to itself may draw anything
        compiled = Supply(case, roster_of(case)).compiled
    program = compiled.program.with_objective(np.zeros_like(compiled.program.cost))
    solution = Solver(program).solve(3 * SECONDS)
    if solution.status == "infeasible":
        raise InfeasibleError(explain_joint(case, compiled))
    if solution.status == "time_limit" and not len(solution.values):
        warn(f"In {3 * SECONDS:g} s, no schedule was found or ruled out that keeps every limit at once.")
