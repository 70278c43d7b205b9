"""How far an outcome is from the game's optimum, and whether any follower would rather do otherwise."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

from stackgrid.agents.aim import Aim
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
        return f"The leader's {_noun(case)} was not checked against the optimum. {refusal}"
    return exact


def _share_time(case: Case, outcome: Outcome, tree: PriceTree, clock: Clock, enough: float) -> Equilibrium:
    """The MILP goes first, since only it finds better prices. Then the tree lowers the bound toward `enough`."""
    small = device_steps(case) <= _MILP_WORTH_TRYING
    exact = solve_exact(case, outcome, clock.left / 2) if small else Equilibrium("time_limit")
    if exact.status != "time_limit":
        return exact
    tree.search(enough)
    bound = min((each for each in (tree.bound, exact.bound) if each is not None), default=None)
    return replace(exact, bound=bound, proven=bound is not None)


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
    gain = 0.0 if exact.objective is None else aim.sense * (exact.objective - value)
    beaten = exact.status == "optimal" or gain > OPTIMAL_GAP * size
    verdict: Verdict = "optimal" if gap <= OPTIMAL_GAP else "suboptimal" if beaten else "bounded"
    return Verification.of(aim, verdict, exact.objective, bound, gap=gap, proven=proven, reason=refusal, **regrets)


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
