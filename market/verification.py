"""How far an outcome is from the game's optimum, and whether any follower would rather do otherwise."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

from stackgrid.agents.follower_model import Planner
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.market.exact import Equilibrium, OutOfReach, device_steps, solve_exact
from stackgrid.market.outcome import Outcome
from stackgrid.market.price_branching import PriceTree, build_price_tree
from stackgrid.optim.matrices import SCALINGS
from stackgrid.optim.program import ABSOLUTE, RELATIVE, SolverError, uncertified
from stackgrid.optim.solver import Clock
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
    """The exact solver's answer, from `outcome` as its start, or else why there is none.

    An answer that `outcome` contradicts is sought again under the next scaling, while there is time.
    """
    clock, profit = Clock(TIME_LIMIT if time_limit is None else time_limit), outcome.leader_profit
    start = outcome if outcome.feasible else None
    try:
        if profit is not None and len(case.followers) >= _CROWD and (tree := build_price_tree(case, clock)):
            exact = _share_time(case, outcome, tree, clock, profit + OPTIMAL_GAP * abs(profit) / 2)
        else:
            exact = solve_exact(case, start, clock.left)
        for first in range(1, len(SCALINGS)):
            if clock.left and contradiction(case, outcome, exact):
                exact = solve_exact(case, start, clock.left, SCALINGS[first:])
    except (OutOfReach, SolverError) as refusal:
        return f"The leader's profit was not checked against the optimum. {refusal}"
    return exact


def _share_time(case: Case, outcome: Outcome, tree: PriceTree, clock: Clock, enough: float) -> Equilibrium:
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
    if profit is None:
        reason = "The exact solver finds the game infeasible." if exact.status == "infeasible" else refusal
        reason = reason or "There is no feasible outcome to check."
        return Verification("not_checked", exact.profit, exact.upper_bound, proven=exact.proven, reason=reason)

    regrets, deviation = _regrets(case, outcome)
    if fault := deviation or contradiction(case, outcome, exact):
        return Verification("not_checked", reason=uncertified(fault), **regrets)
    bounds = [(exact.upper_bound, exact.proven), (outcome.upper_bound, True)]
    known = [(bound, proven) for bound, proven in bounds if bound is not None]
    if not known:
        reason = refusal or "The exact solver found no bound within the time limit."
        return Verification("not_checked", exact.profit, reason=reason, **regrets)
    bound, proven = min(known)
    size = _size(case, outcome, bound)
    gap = max(bound - profit, 0.0) / size
    beaten = exact.status == "optimal" or (exact.profit is not None and exact.profit > profit + OPTIMAL_GAP * size)
    verdict: Verdict = "optimal" if gap <= OPTIMAL_GAP else "suboptimal" if beaten else "bounded"
    return Verification(verdict, exact.profit, bound, gap, proven, reason=refusal, **regrets)


def contradiction(case: Case, outcome: Outcome, exact: Equilibrium) -> str | None:
    """How the figures break the order `profit ≤ exact optimum ≤ every bound`, or None if they keep it."""
    if outcome.feasible and exact.status == "infeasible":
        return "the exact solver finds the game infeasible, though this outcome is feasible"
    profits = {"the profit": outcome.leader_profit, "the exact solver's profit": exact.profit}
    bounds = {
        "the exact solver's bound": exact.upper_bound,
        "the exact optimum": exact.profit if exact.status == "optimal" else None,
        "the loop's bound": outcome.upper_bound,
    }
    for (earned, profit), (ceiling, bound) in product(profits.items(), bounds.items()):
        if profit is not None and bound is not None and profit > bound + _leeway(case, outcome, bound):
            return f"{earned} of {profit:g} is above {ceiling} of {bound:g}, so one of the two is numerically wrong"
    return None


def shortfall(case: Case, outcome: Outcome, exact: Equilibrium) -> str | None:
    """How `outcome`, the followers' own answer to the exact solver's prices, differs from what that solver claims."""
    profit, claimed = outcome.leader_profit, exact.profit if exact.status == "optimal" else None
    if profit is None:
        return f"the followers' own answers to the exact solver's prices cannot be served. {outcome.reason}"
    if claimed is not None and profit < claimed - _leeway(case, outcome, claimed):
        return f"the exact solver's prices earn {profit:g} from the followers themselves, and it claims {claimed:g}"
    return contradiction(case, outcome, exact)


def _leeway(case: Case, outcome: Outcome, profit: float) -> float:
    """How far two figures for one `profit` may differ. Where nothing is traded, round-off alone must not part them."""
    return OPTIMAL_GAP * _size(case, outcome, profit) + ABSOLUTE


def _size(case: Case, outcome: Outcome, profit: float) -> float:
    """What a gap is a share of. Around a profit of zero, a relative gap would measure only round-off."""
    turnover = sum(case.weight_of(name) * abs(f.bill) for name, f in outcome.followers.items())
    return max(abs(profit), 1e-4 * turnover, 1e-9)


def _regrets(case: Case, outcome: Outcome) -> tuple[dict[str, Any], str | None]:
    """The fields on regret, from a fresh solve of each follower, and words for one that optimises and yet has some."""
    regrets, deviation = {}, None
    for name, committed in outcome.followers.items():
        planner = Planner(case, name)
        products = planner.products
        best = planner.best(prices := committed.price_row(products))
        regrets[name] = max(committed.cost - best.cost(prices), 0.0)
        volume = abs(committed.quantity_row(products)) + abs(best.quantities)
        moved = products.turnover(prices, volume) + abs(committed.own_cost) + abs(best.own_cost)
        if regrets[name] > RELATIVE * moved + ABSOLUTE and strategy_of(case.followers[name]).optimises:
            deviation = f"solved again, {name} would save {regrets[name]:g} {case.units.currency} by another schedule"
    return {"follower_regret": regrets, "max_follower_regret": max(regrets.values())} if regrets else {}, deviation
