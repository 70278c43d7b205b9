"""How far an outcome is from the game's optimum, and whether any follower would rather do otherwise."""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import inf, isfinite
from time import monotonic
from typing import Any, Literal

import numpy as np

from stackgrid.agents.aim import Aim
from stackgrid.agents.follower_model import Planner
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.tariff import TOLERANCE, TariffRule
from stackgrid.arrays import Array
from stackgrid.market.exact import MOST_DEVICE_STEPS, Equilibrium, OutOfReach, device_steps, posted_prices, solve_exact
from stackgrid.market.joint import roster_of
from stackgrid.market.outcome import FollowerResult, Outcome
from stackgrid.market.price_branching import build_price_tree
from stackgrid.market.transports import map_followers
from stackgrid.market.windows import search_windows
from stackgrid.optim.backends import LicenceError
from stackgrid.optim.program import ABSOLUTE, SolverError, uncertified
from stackgrid.optim.scaling import SCALINGS, Scaling
from stackgrid.optim.solver import Clock
from stackgrid.scenarios.case import Case

OPTIMAL_GAP = 1e-4
TIME_LIMIT = 30.0
_SEVERAL, _CROWD = 5, 10  # followers: enough for the price tree, and for it to get at least half of the time
_WIDE_GAP = 0.02  # the MILP seldom closes much of a wider one in the last two thirds of its time
_MILP_WORTH_TRYING = 50_000  # device steps, or about 700 homes; more take the default time limit just to set up
_WINDOWS_WORTH_TRYING = 200  # device steps for each second; in a larger game one pass would not end
_WINDOWS_SECONDS = 10.0  # after the proof; no more than its limit, and no less than a third of that
_STALL_CLOSED, _STALL_GAP, _STALL_EXPLORED = 0.02, 0.005, 0.15

Show = Callable[[float | None, float | None], None]
"""Is told the best objective and the bound, as they close in."""
Verdict = Literal["optimal", "suboptimal", "bounded", "not_checked"]


@dataclass(frozen=True)
class Verification:
    verdict: Verdict
    exact_profit: float | None = None
    """`exact_objective`, where the aim is plain profit."""
    upper_bound: float | None = None
    """`objective_bound`, where the aim is plain profit."""
    gap: float | None = None
    """`|objective_bound − objective| / |objective_bound|`."""
    proven: bool = False
    max_follower_regret: float | None = None
    follower_regret: dict[str, float] | None = None
    """What a member of each follower could save by a fresh solve at the final prices."""
    reason: str | None = None
    exact_objective: float | None = None
    """The best objective that the exact solver found. It is the optimum where it meets `objective_bound`."""
    objective_bound: float | None = None
    """No objective is better. It is a lower bound where the aim is minimised."""
    better_prices: dict[str, dict[str, Any]] | None = None
    """Under the verdict `suboptimal`, each zone's prices that give `exact_objective`."""
    locally_optimal_steps: int | None = None
    """Under the verdict `bounded`: no change of prices within any this many consecutive steps does better."""
    stalled: bool = False
    """The proof was given up before its time limit."""
    polished: bool = False
    """The outcome is that of better prices than the loop's."""
    loop_objective: float | None = None
    """Where the outcome is `polished`, the objective that the loop had reached."""

    def __post_init__(self) -> None:
        if self.exact_objective is None and self.objective_bound is None:  # older run folders hold only profits
            vars(self).update(exact_objective=self.exact_profit, objective_bound=self.upper_bound)

    @classmethod
    def of(cls, aim: Aim, verdict: Verdict, best: float | None, bound: float | None, **more: Any) -> "Verification":
        """From the exact solver's `best` objective and a `bound` on any other."""
        profits = (best, bound) if aim.is_profit else (None, None)
        return cls(verdict, *profits, exact_objective=best, objective_bound=bound, **more)


def not_checked(reason: str) -> Verification:
    return Verification("not_checked", reason=reason)


class Bracket:
    """The best objective and the tightest bound so far, in all stages of a proof. Call it with each stage's figures."""

    def __init__(self, case: Case, start: Outcome | None = None, show: Show | None = None) -> None:
        self._sense, self._show, self._shown = Aim(case).sense, show, -inf
        self._best, self._bound = -inf, inf  # as if maximised
        if start and start.objective is not None:
            self(start.objective, self._sense * inf if start.upper_bound is None else start.upper_bound)

    def __call__(self, objective: float, bound: float, explored: float = 0.0) -> None:
        self._best, self._bound = max(self._best, self._sense * objective), min(self._bound, self._sense * bound)
        if self._show and monotonic() > self._shown + 0.1:
            best, limit = (self._sense * each if isfinite(each) else None for each in (self._best, self._bound))
            self._show(best, limit)
            self._shown = monotonic()

    @property
    def is_wide(self) -> bool:
        return self._bound - self._best > _WIDE_GAP * abs(self._best)


class Stall:
    """Tells when a search has stalled, which it can only in the last third of its `seconds`.

    Its gap is then still wide and has hardly closed for a third of that time, and most of its tree is still open.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds, self._started, self.happened = seconds, monotonic(), False
        self._times: list[float] = []
        self._gaps: list[float] = []

    def __call__(self, objective: float, bound: float, explored: float = 0.0) -> bool:
        now, gap = monotonic() - self._started, abs(bound - objective)
        if isfinite(gap) and self._gaps[-1:] != [gap]:
            self._times.append(now)
            self._gaps.append(gap)
        earlier = bisect(self._times, now - self._seconds / 3)
        if earlier and 2 / 3 * self._seconds < now < 0.95 * self._seconds and explored < _STALL_EXPLORED:
            self.happened |= self._gaps[-1] > max(
                (1 - _STALL_CLOSED) * self._gaps[earlier - 1], _STALL_GAP * abs(bound)
            )
        return self.happened


def find_optimum(case: Case, outcome: Outcome, time_limit: float | None, show: Show | None = None) -> Equilibrium | str:
    """The exact solver's answer, from `outcome` as its start, or else why there is none.

    Without a `time_limit` it takes `TIME_LIMIT`, or less if it stalls. An answer that `outcome` contradicts is sought
    again under the next scaling, while there is time.
    """
    clock, start = Clock(TIME_LIMIT if time_limit is None else time_limit), outcome if outcome.feasible else None
    try:
        exact = prove(case, start, clock, show=show, may_stall=time_limit is None)
        for first in range(1, len(SCALINGS)):
            if clock.left and contradiction(case, outcome, exact):
                exact = solve_exact(case, start, clock.left, SCALINGS[first:])
    except (OutOfReach, SolverError, LicenceError) as refusal:
        return f"The leader's {_noun(case)} was not checked against the optimum. {refusal}"
    return exact


def prove(
    case: Case,
    start: Outcome | None,
    clock: Clock,
    scalings: Sequence[Scaling] = SCALINGS,
    show: Show | None = None,
    may_stall: bool = False,
) -> Equilibrium:
    """The best answer, and the tightest of all bounds, that the time allows.

    The MILP goes first, since only it finds prices. Where the price tree applies, that takes over once the MILP
    has stalled. With a `start`, it does so after a third of the time if the gap is wide, and in a crowd after half.
    """
    bracket, several = Bracket(case, start, show), len(case.followers) >= _SEVERAL and clock.left < inf
    tree = build_price_tree(case, clock) if several and (start or device_steps(case) <= MOST_DEVICE_STEPS) else None
    halved, turn = bool(tree and start) and len(case.followers) >= _CROWD, clock.share(1 / 3)
    stall = Stall(clock.left if (may_stall or tree) and not halved else inf)

    def watch(objective: float, bound: float, explored: float = 0.0) -> bool:
        bracket(objective, bound)
        return stall(objective, bound, explored)

    def watch_milp(objective: float, bound: float, explored: float = 0.0) -> bool:
        return watch(objective, bound, explored) or bool(tree and start and not turn.left and bracket.is_wide)

    exact = Equilibrium("time_limit")
    if not halved or device_steps(case) <= _MILP_WORTH_TRYING:
        exact = solve_exact(case, start, clock.left / (1 + halved), scalings, watch_milp)
    if exact.status != "time_limit":
        return exact
    if not tree:
        return replace(exact, stalled=stall.happened)
    profits = [each for each in (start.leader_profit if start else None, exact.objective) if each is not None]
    profit, stall = max(profits, default=-inf), Stall(clock.left if may_stall else inf)
    tree.search(
        profit + OPTIMAL_GAP * abs(profit) / 2 if profits else -inf,
        watch=lambda _, bound, explored=0.0: watch(profit, bound),
    )
    bound = min((each for each in (tree.bound, exact.bound) if each is not None), default=None)
    return replace(exact, bound=bound, proven=bound is not None, stalled=stall.happened)


def with_windows(
    case: Case, outcome: Outcome, exact: Equilibrium, time_limit: float | None, climb: bool, show: Show | None = None
) -> Equilibrium:
    """`exact` with the better prices, or the local certificate, that windows of steps give around `outcome`."""
    assert outcome.objective is not None
    limit, sense, bracket = time_limit or TIME_LIMIT, Aim(case).sense, Bracket(case, outcome, show)
    seconds = min(max(_WINDOWS_SECONDS, limit / 3), limit)
    if device_steps(case) > _WINDOWS_WORTH_TRYING * max(seconds, _WINDOWS_SECONDS):
        return exact
    bracket(outcome.objective, sense * inf if exact.bound is None else exact.bound)
    around = posted_prices(case, outcome), outcome.objective, OPTIMAL_GAP * _size(case, outcome, outcome.objective)
    found = search_windows(case, *around, Clock(seconds), climb, bracket)
    if found.objective is not None and (exact.objective is None or sense * (found.objective - exact.objective) > 0):
        exact = replace(exact, objective=found.objective, prices=found.prices, quantities=found.quantities)
    return replace(exact, local=found.local)


def gain(case: Case, outcome: Outcome, objective: float | None) -> float:
    """How much better `objective` is than that of `outcome`, as a share of it like a gap."""
    if objective is None or outcome.objective is None:
        return -inf if objective is None else inf
    return Aim(case).sense * (objective - outcome.objective) / _size(case, outcome, outcome.objective)


def is_undecided(case: Case, outcome: Outcome, exact: Equilibrium) -> bool:
    """Whether the proof has ended with `outcome` neither beaten nor proved optimal."""
    if exact.status != "time_limit" or outcome.objective is None or gain(case, outcome, exact.objective) > OPTIMAL_GAP:
        return False
    bounds = (bound for bound in (exact.bound, outcome.upper_bound) if bound is not None)
    return all(gain(case, outcome, bound) > OPTIMAL_GAP for bound in bounds)


def judge(case: Case, outcome: Outcome, optimum: Equilibrium | str) -> Verification:
    """`optimum` is the exact solver's answer, or why there is none. The tighter of its bound and the loop's counts."""
    refusal, exact = (optimum, Equilibrium("time_limit")) if isinstance(optimum, str) else (None, optimum)
    aim, value = Aim(case), outcome.objective
    if value is None:
        reason = "The exact solver finds the game infeasible." if exact.status == "infeasible" else refusal
        reason = reason or "There is no feasible outcome to check."
        return Verification.of(aim, "not_checked", exact.objective, exact.bound, proven=exact.proven, reason=reason)

    regrets, deviation = _regrets(case, outcome)
    if fault := deviation or contradiction(case, outcome, exact):
        return Verification("not_checked", reason=uncertified(fault), **regrets)
    bounds = [(exact.bound, exact.proven), (outcome.upper_bound, True)]
    known = [(bound, proven) for bound, proven in bounds if bound is not None]
    if not known:
        reason = refusal or "The exact solver found no bound within the time limit."
        return Verification.of(aim, "not_checked", exact.objective, None, reason=reason, **regrets)
    bound, proven = min(known, key=lambda each: aim.sense * each[0])
    size = _size(case, outcome, bound)
    gap = max(aim.sense * (bound - value), 0.0) / size  # the last check leaves only round-off beyond the bound
    beaten = exact.status == "optimal" or gain(case, outcome, exact.objective) > OPTIMAL_GAP
    verdict: Verdict = "optimal" if gap <= OPTIMAL_GAP else "suboptimal" if beaten else "bounded"
    more = regrets | {"stalled": exact.stalled and verdict != "optimal"}
    if verdict == "suboptimal" and exact.prices is not None:
        more["better_prices"] = _by_zone(case, exact.prices)
    if verdict == "bounded":
        more["locally_optimal_steps"] = _certified_steps(case, outcome, exact)
    return Verification.of(aim, verdict, exact.objective, bound, gap=gap, proven=proven, reason=refusal, **more)


def _by_zone(case: Case, prices: Array) -> dict[str, dict[str, Any]]:
    tariff = TariffRule(case, roster_of(case))
    rows = (FollowerResult.billed(tariff.products, row, 0 * row, 0, {}) for row in tariff.nearest(prices))
    return {str(zone): row.price_entries for zone, row in zip(tariff.zones, rows, strict=True)}


def _certified_steps(case: Case, outcome: Outcome, exact: Equilibrium) -> int | None:
    """The steps of the local certificate, if it is one for this outcome."""
    if (local := exact.local) is None or gain(case, outcome, local.bound) > OPTIMAL_GAP:
        return None
    apart = np.abs(posted_prices(case, outcome) - local.prices).max()
    return local.steps if apart <= TOLERANCE * np.abs(local.prices).max() else None


def contradiction(case: Case, outcome: Outcome, exact: Equilibrium) -> str | None:
    """How an objective is better than the exact optimum or than a bound, or None if none is."""
    if outcome.feasible and exact.status == "infeasible":
        return "the exact solver finds the game infeasible, though this outcome is feasible"
    sense, noun = Aim(case).sense, _noun(case)
    values = {f"the {noun}": outcome.objective, f"the exact solver's {noun}": exact.objective}
    bounds = {
        "the exact solver's bound": exact.bound,
        "the exact optimum": exact.objective if exact.status == "optimal" else None,
        "the loop's bound": outcome.upper_bound,
    }
    for (reached, value), (limit, bound) in product(values.items(), bounds.items()):
        if value is not None and bound is not None and sense * (value - bound) > _leeway(case, outcome, bound):
            beyond = "above" if sense > 0 else "below"
            return f"{reached} of {value:g} is {beyond} {limit} of {bound:g}, so one of the two is numerically wrong"
    return None


def shortfall(case: Case, outcome: Outcome, exact: Equilibrium) -> str | None:
    """How `outcome`, the followers' own answer to the exact solver's prices, differs from what that solver claims."""
    value, claimed = outcome.objective, exact.objective if exact.status == "optimal" else None
    if value is None:
        return f"the followers' own answers to the exact solver's prices are not feasible. {outcome.reason}"
    if claimed is not None and Aim(case).sense * (claimed - value) > _leeway(case, outcome, claimed):
        return (
            f"the exact solver's prices give a {_noun(case)} of {value:g} with the followers themselves, "
            f"and it claims {claimed:g}"
        )
    return contradiction(case, outcome, exact)


def _noun(case: Case) -> str:
    return "risk-weighted profit" if case.leader.risk else case.leader.objective.replace("_", " ")


def _leeway(case: Case, outcome: Outcome, value: float) -> float:
    """How far two figures for one objective may differ. Where nothing is traded, round-off alone must not part them."""
    return OPTIMAL_GAP * _size(case, outcome, value) + ABSOLUTE


def _size(case: Case, outcome: Outcome, value: float) -> float:
    """What a gap is a share of. Around an objective of zero, a relative gap would measure only round-off."""
    traded = sum(
        case.weight_of(name) * float(abs(f.exchange).max() if case.leader.objective == "peak" else abs(f.bill))
        for name, f in outcome.followers.items()
    )
    return max(abs(value), 1e-4 * traded, 1e-9)


def _regrets(case: Case, outcome: Outcome) -> tuple[dict[str, Any], str | None]:
    """The fields on regret, from a fresh solve of each follower, and words for one that optimises and yet has some."""
    results = {name: replace(result, dispatch={}) for name, result in outcome.followers.items()}
    regrets, deviation = {}, None
    for name, (regret, round_off) in map_followers(_regret, case, results).items():
        regrets[name] = regret
        if regret > round_off and strategy_of(case.followers[name]).optimises:
            deviation = f"solved again, {name} would save {regret:g} {case.units.currency} by another schedule"
    return {"follower_regret": regrets, "max_follower_regret": max(regrets.values())} if regrets else {}, deviation


def _regret(case: Case, name: str, committed: FollowerResult) -> tuple[float, float]:
    """What a follower would save by a fresh solve at its prices, and how much of that round-off may explain."""
    planner = Planner(case, name)
    products = planner.products
    best = planner.best(prices := committed.price_row(products))
    round_off = planner.round_off(prices, committed.quantity_row(products), committed.own_cost, best)
    return max(committed.cost - best.cost(prices), 0.0), round_off
