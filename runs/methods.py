"""One case, solved by one method and verified."""

import time
from dataclasses import replace

from stackgrid.agents.aim import Aim
from stackgrid.agents.strategies.market import Progress
from stackgrid.errors import InfeasibleError, StackgridError, listing
from stackgrid.market.benchmarks import rule_breach, solve_central, solve_direct, solve_fixed
from stackgrid.market.bus import Transport
from stackgrid.market.exact import Equilibrium, solve_exact
from stackgrid.market.game import Game, play
from stackgrid.market.outcome import Outcome
from stackgrid.market.ties import evaluate_ties
from stackgrid.market.transports import open_transport
from stackgrid.market.verification import Verification, find_optimum, judge, not_checked, shortfall
from stackgrid.optim.matrices import SCALINGS
from stackgrid.optim.program import SolverError, uncertified
from stackgrid.optim.solver import Clock
from stackgrid.runs.flows import solve_within_limits
from stackgrid.runs.result import Result
from stackgrid.runs.scenarios import SolveDay, solve_sampled
from stackgrid.runs.settings import CONTROL_METHODS, Observer, Settings
from stackgrid.scenarios.case import Case

DIRECT_TIME_LIMIT = 60.0


def solve(case: Case, settings: Settings, observer: Observer, optimum: Equilibrium | str | None = None) -> Result:
    """`optimum` is the exact solver's answer to this game, where an earlier run already has it."""
    if case.leader.tariff is None:
        settings = replace(settings, method="central")
    started = time.perf_counter()
    try:
        case, outcome, found = solve_within_limits(
            case, lambda day: _apply_method(day, settings, observer, optimum), observer.stage, settings.broker
        )
    except InfeasibleError as error:
        unmet = Outcome("infeasible", str(error))
        return Result(case, settings, unmet, not_checked("A follower cannot meet its own limits."), _since(started))
    seconds = _since(started)
    outcome, verification = _verify(case, settings, observer, outcome, found or optimum)
    ties = evaluate_ties(case, outcome) if verification.follower_regret else None
    return Result(case, settings, outcome, verification, seconds, ties=ties)


def solve_case(case: Case, settings: Settings, observer: Observer, solve_day: SolveDay = solve) -> Result:
    """Any case: on its own day, or on those that its `uncertainty.plan` names."""
    if case.uncertainty and case.uncertainty.plan != "forecast":
        return solve_sampled(case, settings, observer, solve_day)
    return solve_day(case, settings, observer)


def _since(started: float) -> float:
    return time.perf_counter() - started


def _apply_method(
    case: Case, settings: Settings, observer: Observer, optimum: Equilibrium | str | None
) -> tuple[Outcome, Equilibrium | None]:
    observer.stage(f"Solving {case.name} by the method {settings.method}")
    where = settings.workers, settings.scheduler, settings.broker
    if case.leader.tariff is None and case.followers:
        with open_transport(case, *where, observer.stage) as transport:
            return solve_central(case, settings.time_limit, transport), None
    if settings.method == "central":
        return solve_central(case, settings.time_limit), None
    if settings.method == "direct":
        return solve_direct(case, settings.time_limit or DIRECT_TIME_LIMIT), None
    if settings.method == "iterative":
        with open_transport(case, *where, observer.stage) as transport:
            return _play(case, settings, observer, transport), None
    if settings.method == "fixed":
        return solve_fixed(Game(case, settings.seed)), None
    return _commit_exact(case, settings, optimum if isinstance(optimum, Equilibrium) else None)


def _play(case: Case, settings: Settings, observer: Observer, transport: Transport | None) -> Outcome:
    """The loop's outcome. If a follower in another process is lost, the error's `partial` has the rounds so far."""
    started, game = time.perf_counter(), Game(case, settings.seed, transport)
    history: list[Progress] = []

    def record(progress: Progress) -> None:
        history.append(progress)
        observer.round(progress)

    try:
        return replace(play(game, record), unseen=getattr(transport, "unseen", ()))
    except StackgridError as error:
        if transport is not None and error is game.bus.failure:
            rounds, transcript = game.leader.rounds - 1, game.bus.transcript
            so_far = Outcome("interrupted", str(error), rounds=rounds, history=history, transcript=transcript)
            error.partial = Result(case, settings, so_far, not_checked("Nothing was committed."), _since(started))
        raise


def _commit_exact(case: Case, settings: Settings, known: Equilibrium | None) -> tuple[Outcome, Equilibrium]:
    """Post the exact solver's prices. If the followers themselves do not bear it out, try the next scaling."""
    game, clock = Game(case, settings.seed), Clock(settings.time_limit)
    faults: list[str] = []
    for first in range(len(SCALINGS)):
        found = known if known and not first else solve_exact(case, None, clock.left, SCALINGS[first:])
        if found.prices is None:
            if faults:
                break
            reason = found.reason or "The exact solver found no feasible outcome in time. Raise the time limit."
            return Outcome(found.status, reason), found
        outcome = game.commit(game.leader.tariff.nearest(found.prices), found.quantities, found.status)
        if not (fault := shortfall(case, outcome, found)):
            return outcome, found
        faults.append(fault)
    raise SolverError(uncertified(faults[0]))


def _verify(
    case: Case, settings: Settings, observer: Observer, outcome: Outcome, optimum: Equilibrium | str | None
) -> tuple[Outcome, Verification]:
    if settings.method in CONTROL_METHODS:
        return outcome, not_checked(f"Under the method {settings.method}, followers do not choose for themselves.")
    if outcome.unseen:
        lacking = f"The leader's case holds no true copy of the model of {listing(outcome.unseen, most=4)}."
        return outcome, not_checked(f"Neither the optimum nor the followers' answers could be checked. {lacking}")
    if settings.method == "fixed" and outcome.feasible and (breach := rule_breach(case)):
        return outcome, judge(case, outcome, breach) if settings.verify else not_checked(breach)
    if optimum is None:
        if not settings.verify or outcome.status == "interrupted":
            return outcome, not_checked("The run was interrupted." if settings.verify else "Verification was off.")
        observer.stage("Verifying with the exact solver")
        try:
            optimum = find_optimum(case, outcome, settings.time_limit)
        except KeyboardInterrupt:
            return outcome, not_checked("Verification was interrupted.")
    if not outcome.feasible and isinstance(optimum, Equilibrium):
        if optimum.status == "infeasible":
            outcome = replace(outcome, status="infeasible", reason=optimum.reason)
        elif optimum.objective is not None:
            outcome = replace(outcome, reason=f"{outcome.reason} {_other_prices(case, optimum.objective)}")
    return outcome, judge(case, outcome, optimum)


def _other_prices(case: Case, objective: float) -> str:
    aim, unit = Aim(case), case.units.power if case.leader.objective == "peak" else case.units.currency
    feasible = "are feasible" if aim.has_limits else "can be served"
    reaches = "earns" if aim.is_profit else "reaches an objective of"
    return f"Other prices {feasible}: the method exact {reaches} {objective:,.2f} {unit}."
