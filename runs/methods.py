"""One case, solved by one method and verified."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

from stackgrid.agents.aim import Aim
from stackgrid.agents.strategies.market import Progress
from stackgrid.errors import InfeasibleError, StackgridError, listing, warn
from stackgrid.market.benchmarks import rule_breach, solve_central, solve_direct, solve_fixed
from stackgrid.market.bus import Transcript, Transport
from stackgrid.market.exact import Equilibrium
from stackgrid.market.game import Game, play
from stackgrid.market.outcome import Outcome
from stackgrid.market.ties import evaluate_ties
from stackgrid.market.transports import keep_workers, open_transport
from stackgrid.market.verification import (
    OPTIMAL_GAP,
    Verification,
    find_optimum,
    gain,
    is_undecided,
    judge,
    not_checked,
    prove,
    shortfall,
    with_windows,
)
from stackgrid.optim.backends import using
from stackgrid.optim.program import SolverError, uncertified
from stackgrid.optim.scaling import SCALINGS
from stackgrid.optim.solver import Clock
from stackgrid.runs.result import Result
from stackgrid.runs.scenarios import SolveDay, solve_sampled
from stackgrid.runs.settings import CENTRAL, CONTROL_METHODS, DIRECT, EXACT, FIXED, ITERATIVE, Observer, Settings
from stackgrid.scenarios.case import Case
from stackgrid.simulation.flows import solve_within_limits

DIRECT_TIME_LIMIT = 60.0
_WORTH_POLISHING = OPTIMAL_GAP / 100
_INTERRUPTED = "Verification was interrupted."


class _Solved(NamedTuple):
    """What is known of a game besides its outcome."""

    optimum: Equilibrium | str | None
    unpolished: Outcome | None = None


def solve(case: Case, settings: Settings, observer: Observer, optimum: Equilibrium | str | None = None) -> Result:
    """`optimum` is the exact solver's answer to this game, where an earlier run already has it."""
    if case.leader.tariff is None:
        settings = replace(settings, method=CENTRAL)
    where = (settings.workers, settings.scheduler) if settings.method == ITERATIVE else (1, None)
    with using(settings.backend), keep_workers(case, *where):
        return _solve(case, settings, observer, optimum)


def _solve(case: Case, settings: Settings, observer: Observer, optimum: Equilibrium | str | None) -> Result:
    polishes = settings.verify and (settings.method == EXACT or (settings.polish and settings.method == ITERATIVE))

    def solve_once(day: Case) -> tuple[Outcome, _Solved]:
        outcome, found = _apply_method(day, settings, observer, optimum)
        if polishes and outcome.status != "interrupted":
            return _polish(day, settings, observer, outcome, found or optimum)
        return outcome, _Solved(found or optimum)

    started = time.perf_counter()
    try:
        case, outcome, solved = solve_within_limits(case, solve_once, observer.stage)
    except InfeasibleError as error:
        unmet = Outcome("infeasible", str(error))
        return Result(case, settings, unmet, not_checked("A follower cannot meet its own limits."), _since(started))
    seconds = _since(started)
    outcome, verification = _verify(case, settings, observer, outcome, solved.optimum, not polishes)
    if solved.unpolished and settings.method == ITERATIVE:
        verification = replace(verification, polished=True, loop_objective=solved.unpolished.objective)
    ties = evaluate_ties(case, outcome) if verification.follower_regret else None
    return Result(case, settings, outcome, verification, seconds, ties=ties)


def solve_case(case: Case, settings: Settings, observer: Observer, solve_day: SolveDay = solve) -> Result:
    """Any case: on its own day, or on those that its `uncertainty.plan` names."""
    if case.plan != "forecast":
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
    if settings.method == CENTRAL:
        return solve_central(case, settings.time_limit), None
    if settings.method == DIRECT:
        return solve_direct(case, settings.time_limit or DIRECT_TIME_LIMIT), None
    if settings.method == ITERATIVE:
        with open_transport(case, *where, observer.stage) as transport:
            return _play(case, settings, observer, transport), None
    if settings.method == FIXED:
        return solve_fixed(Game(case, settings.seed)), None
    return _commit_exact(case, settings, observer, optimum if isinstance(optimum, Equilibrium) else None)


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


def _commit_exact(
    case: Case, settings: Settings, observer: Observer, known: Equilibrium | None
) -> tuple[Outcome, Equilibrium]:
    """Post the exact solver's prices. If the followers themselves do not bear it out, try the next scaling."""
    game, clock = Game(case, settings.seed), Clock(settings.time_limit)
    faults: list[str] = []
    for first in range(len(SCALINGS)):
        found = known if known and not first else prove(case, None, clock, SCALINGS[first:], observer.bracket)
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


def _polish(
    case: Case, settings: Settings, observer: Observer, first: Outcome, optimum: Equilibrium | str | None
) -> tuple[Outcome, _Solved]:
    """The outcome of the best prices that the exact solver and then the windows find, which may be the `first`."""
    outcome = first
    try:
        optimum = optimum or _find_optimum(case, settings, observer, outcome)
        if isinstance(optimum, Equilibrium):
            outcome = _commit_better(case, settings, outcome, optimum)
            optimum = _with_windows(case, settings, observer, outcome, optimum, climb=True)
            outcome = _commit_better(case, settings, outcome, optimum)
    except KeyboardInterrupt:
        optimum = optimum or _INTERRUPTED
    return outcome, _Solved(optimum, None if outcome is first else first)


def _commit_better(case: Case, settings: Settings, outcome: Outcome, found: Equilibrium) -> Outcome:
    """The outcome of one more round at the prices `found`, if they are better and the followers bear that out."""
    if found.prices is None or gain(case, outcome, found.objective) <= _WORTH_POLISHING:
        return outcome
    game = Game(case, settings.seed)
    game.leader.rounds = outcome.rounds
    kept: dict[str, Any] = {"upper_bound": outcome.upper_bound, "history": outcome.history}
    status = outcome.status if outcome.feasible else found.status
    better = game.commit(game.leader.tariff.nearest(found.prices), found.quantities, status, **kept)
    if (fault := shortfall(case, better, found)) or gain(case, outcome, better.objective) <= 0:
        warn(f"The better prices were not taken: {fault or 'the followers do not answer them as foreseen'}.")
        return outcome
    transcript = Transcript()
    transcript.add(outcome.transcript, better.transcript)
    return replace(better, transcript=transcript)


def _find_optimum(case: Case, settings: Settings, observer: Observer, outcome: Outcome) -> Equilibrium | str:
    observer.stage("Verifying with the exact solver")
    return find_optimum(case, outcome, settings.time_limit, observer.bracket)


def _with_windows(
    case: Case, settings: Settings, observer: Observer, outcome: Outcome, exact: Equilibrium, climb: bool
) -> Equilibrium:
    if not is_undecided(case, outcome, exact):
        return exact
    observer.stage(f"The proof {'has stalled' if exact.stalled else 'is out of time'}. Solving windows of steps")
    return with_windows(case, outcome, exact, settings.time_limit, climb, observer.bracket)


def _verify(
    case: Case,
    settings: Settings,
    observer: Observer,
    outcome: Outcome,
    optimum: Equilibrium | str | None,
    windows: bool,
) -> tuple[Outcome, Verification]:
    if settings.method in CONTROL_METHODS:
        return outcome, not_checked(f"Under the method {settings.method}, followers do not choose for themselves.")
    if outcome.unseen:
        lacking = f"The leader's case holds no true copy of the model of {listing(outcome.unseen, most=4)}."
        return outcome, not_checked(f"Neither the optimum nor the followers' answers could be checked. {lacking}")
    if settings.method == FIXED and outcome.feasible and (breach := rule_breach(case)):
        return outcome, judge(case, outcome, breach) if settings.verify else not_checked(breach)
    checking = settings.verify and outcome.status != "interrupted"
    if optimum is None and not checking:
        return outcome, not_checked("The run was interrupted." if settings.verify else "Verification was off.")
    try:
        optimum = optimum or _find_optimum(case, settings, observer, outcome)
        if windows and checking and isinstance(optimum, Equilibrium):
            optimum = _with_windows(case, settings, observer, outcome, optimum, climb=False)
    except KeyboardInterrupt:
        optimum = optimum or _INTERRUPTED
    if optimum == _INTERRUPTED:
        return outcome, not_checked(_INTERRUPTED)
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
