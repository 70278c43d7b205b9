"""How far an outcome is from the game's optimum, and whether any follower would rather do otherwise."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from stackgrid.agents.planner import Planner
from stackgrid.market.bilevel.clock import Clock
from stackgrid.market.crowding import Tree, plant
from stackgrid.market.exact import Equilibrium, OutOfReach, device_steps, solve_exact
from stackgrid.market.outcome import Outcome
from stackgrid.scenarios.case import Case

OPTIMAL_GAP = 1e-4
TIME_LIMIT = 30.0
_CROWD = 10  # followers; fewer leave the MILP all the time
_MILP_WORTH_TRYING = 50_000  # device steps, or about 700 homes; more take the default time limit just to set up

Verdict = Literal["optimal", "suboptimal", "bounded", "not_checked"]


@dataclass(frozen=True)
class Verification:
    verdict: Verdict
    exact_profit: float | None = None
    """The best profit that the exact solver found. It is the optimum where it meets `upper_bound`."""
    upper_bound: float | None = None
    gap: float | None = None
    proven: bool = False
    max_follower_regret: float | None = None
    follower_regret: dict[str, float] | None = None
    """What a member of each follower could save by a fresh solve at the final prices."""
    reason: str | None = None


def not_checked(reason: str) -> Verification:
    return Verification("not_checked", reason=reason)


def find_optimum(case: Case, outcome: Outcome, time_limit: float | None) -> Equilibrium | str:
    """The exact solver's answer, from `outcome` as its start, or else why there is none."""
    clock, profit = Clock(TIME_LIMIT if time_limit is None else time_limit), outcome.leader_profit
    if profit is not None and len(case.followers) >= _CROWD and (tree := plant(case, clock)):
        return _share_time(case, outcome, tree, clock, profit + OPTIMAL_GAP * abs(profit) / 2)
    try:
        return solve_exact(case, outcome if outcome.feasible else None, clock.left)
    except OutOfReach as refusal:
        return f"The leader's profit was not checked against the optimum. {refusal}"


def _share_time(case: Case, outcome: Outcome, tree: Tree, clock: Clock, enough: float) -> Equilibrium:
    """The MILP goes first, since only it finds better prices. Then the tree lowers the bound toward `enough`."""
    small = device_steps(case) <= _MILP_WORTH_TRYING
    exact = solve_exact(case, outcome, clock.left / 2) if small else Equilibrium("time_limit")
    if exact.status != "time_limit":
        return exact
    tree.search(enough)
    bound = min((each for each in (tree.bound, exact.upper_bound) if each is not None), default=None)
    return replace(exact, upper_bound=bound, proven=bound is not None)


def judge(case: Case, outcome: Outcome, optimum: Equilibrium | str) -> Verification:
    """`optimum` is the exact solver's answer, or why there is none. The tighter of its bound and the loop's counts."""
    refusal, exact = (optimum, Equilibrium("time_limit")) if isinstance(optimum, str) else (None, optimum)
    profit = outcome.leader_profit
    if profit is None or exact.status == "infeasible":
        reason = "The exact solver finds the game infeasible." if exact.status == "infeasible" else refusal
        reason = reason or "There is no feasible outcome to check."
        return Verification("not_checked", exact.profit, exact.upper_bound, proven=exact.proven, reason=reason)

    regrets = _regrets(case, outcome)
    bounds = [(exact.upper_bound, exact.proven), (outcome.upper_bound, True)]
    known = [(bound, proven) for bound, proven in bounds if bound is not None]
    if not known:
        reason = refusal or "The exact solver found no bound within the time limit."
        return Verification("not_checked", exact.profit, reason=reason, **regrets)
    bound, proven = min(known)
    # Around a profit of zero, a relative gap would measure only round-off.
    turnover = sum(case.followers[name].count * abs(f.bill) for name, f in outcome.followers.items())
    size = max(abs(bound), 1e-4 * turnover, 1e-9)
    if profit > bound + OPTIMAL_GAP * size:
        reason = f"The profit of {profit:g} is above the bound of {bound:g}, so one of the two is numerically wrong."
        return Verification("not_checked", exact.profit, reason=reason, **regrets)
    gap = max(bound - profit, 0.0) / size
    beaten = exact.status == "optimal" or (exact.profit is not None and exact.profit > profit + OPTIMAL_GAP * size)
    verdict: Verdict = "optimal" if gap <= OPTIMAL_GAP else "suboptimal" if beaten else "bounded"
    return Verification(verdict, exact.profit, bound, gap, proven, reason=refusal, **regrets)


def _regrets(case: Case, outcome: Outcome) -> dict[str, Any]:
    regrets = {}
    for name, committed in outcome.followers.items():
        assert committed.prices is not None
        best = Planner(name, case.followers[name], case.horizon, case.units).best(committed.prices)
        regrets[name] = max(committed.cost - best.cost(committed.prices), 0.0)
    return {"follower_regret": regrets, "max_follower_regret": max(regrets.values())} if regrets else {}
