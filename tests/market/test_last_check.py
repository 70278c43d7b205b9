"""The last check, shown to fail: each test makes a solver lie, and the lie must not reach the user."""

from dataclasses import replace

import numpy as np
import pytest

import stackgrid
from stackgrid import bilevel
from stackgrid.agents import follower_model
from stackgrid.bilevel import search
from stackgrid.market import verification
from stackgrid.market.exact import Equilibrium
from stackgrid.optim.solver import Solution, Solver
from stackgrid.optim.tableau import CostSolver
from tests.agents.strategies.test_negotiate import one_step
from tests.bilevel.test_solve import market
from tests.scenarios.uncertainty.small import flat_days, shop

NOTHING = "Nothing is certified"
INFEASIBLE = Solution("infeasible", np.inf, np.inf, np.empty(0))


def lie(monkeypatch, owner, name, change, times=np.inf):
    """Pass the first `times` results of a function through `change`. Returns a list that grows with each call."""
    honest, calls = getattr(owner, name), []

    def lying(*given, **more):
        calls.append(name)
        found = honest(*given, **more)
        return change(found) if len(calls) <= times else found

    monkeypatch.setattr(owner, name, lying)
    return calls


def shifted(found):
    return replace(found, values=found.values + 0.01 * np.arange(len(found.values)))


@pytest.mark.parametrize("method", ["iterative", "exact", "central", "fixed", "direct"])
def test_no_method_reports_a_schedule_that_breaks_a_limit(monkeypatch, method):
    lie(monkeypatch, Solver, "solve", shifted)
    with pytest.raises(stackgrid.StackgridError, match=NOTHING):
        stackgrid.run(shop(), method=method, verify=False, leader_strategy="best-response")


@pytest.mark.parametrize("method", ["iterative", "fixed"])
@pytest.mark.parametrize("study", [stackgrid.run, stackgrid.simulate])
def test_without_verification_a_follower_still_commits_its_best_answer(monkeypatch, method, study):
    home = {"devices": {"demand": {"type": "load", "power": 2, "curtail_cost": 0.3}}}
    leader = {"devices": {"grid": {"type": "grid", "price": 0.1}}, "tariff": {"min": 0.5, "max": 0.5}}
    case = {"horizon": {"steps": 1}, "leader": leader, "followers": {"home": home}}
    honest = CostSolver.solve
    monkeypatch.setattr(CostSolver, "solve", lambda self, costs: honest(self, 0 * costs))  # it keeps every limit
    with pytest.warns(stackgrid.StackgridWarning, match="Solved again, home saves 0.4 USD"):
        result = study(case, method=method, verify=False)
    assert result.exchange["home"].tolist() == [0]
    assert result.summary["leader_profit"] == 0


def test_a_follower_is_solved_again_under_other_scalings_before_it_fails(monkeypatch):
    planner = follower_model.Planner(stackgrid.load_case(one_step(max=9)), "site")
    plan = planner.best(prices := np.ones(1))
    lie(monkeypatch, Solver, "solve", lambda _: INFEASIBLE, times=1)
    assert planner.better_than(plan, prices) is None
    lie(monkeypatch, Solver, "solve", lambda _: INFEASIBLE)
    with pytest.raises(stackgrid.StackgridError, match=f"{NOTHING}: solved again, the model of site is infeasible"):
        planner.better_than(plan, prices)


def test_nor_do_many_sampled_days(monkeypatch):
    case = shop(plan="scenarios", samples=60, series=flat_days(8, 9, 10))
    assert stackgrid.run(case, method="central").summary["status"] == "optimal"
    lie(monkeypatch, Solver, "solve", shifted)
    with pytest.raises(stackgrid.StackgridError, match=NOTHING):
        stackgrid.run(case, method="central")


@pytest.mark.parametrize("change", [shifted, lambda found: replace(found, objective=0.0), lambda _: INFEASIBLE])
def test_one_wrong_central_answer_is_replaced_under_another_scaling(monkeypatch, change):
    lie(monkeypatch, Solver, "solve", change, times=1)
    assert stackgrid.run(shop(), method="central").summary["total_cost"] == pytest.approx(24)


def dearest_price(found):
    """The buyers keep buying at a price above their value. Every limit holds."""
    return replace(found, values=np.r_[10, found.values[1:]], objective=-36.0, bound=-36.0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dearest_price, r"buyer\[0\] would save 12"),
        (lambda found: replace(found, values=found.values + 1), r"breaks the limit of buyer\[0\].amount by 1"),
        (lambda found: replace(found, objective=-13.0, bound=-13.0), "the objective is 12, where the solver gives 13"),
        (lambda found: replace(found, bound=-11.0), "better than its own bound"),
    ],
)
def test_a_wrong_bilevel_answer_is_solved_again_and_then_refused(monkeypatch, change, words):
    model = market((4, 5))
    lie(monkeypatch, bilevel, "_solve", change, times=2)
    assert stackgrid.solve_bilevel(model, model.buyer).objective == pytest.approx(12)
    model = market((4, 5))
    lie(monkeypatch, bilevel, "_solve", change)
    with pytest.raises(stackgrid.StackgridError, match=f"{NOTHING}.*{words}"):
        stackgrid.solve_bilevel(model, model.buyer)
    assert model.price.value is None


def test_infeasibility_needs_a_second_scaling(monkeypatch):
    model = market((4, 5))
    lie(monkeypatch, bilevel, "_solve", lambda _: INFEASIBLE, times=1)
    assert stackgrid.solve_bilevel(model, model.buyer).objective == pytest.approx(12)


def test_scip_is_checked_too(monkeypatch):
    pytest.importorskip("pyscipopt")
    model = market((4, 5))
    model.profit.expr -= model.buyer[0].amount * model.buyer[1].amount
    lie(monkeypatch, search, "solve_with_scip", lambda found: replace(found, objective=found.objective - 1))
    with pytest.raises(stackgrid.StackgridError, match=NOTHING):
        stackgrid.solve_bilevel(model, model.buyer)


@pytest.mark.parametrize(
    "change",
    [
        lambda found: replace(found, objective=20, bound=20),
        lambda found: replace(found, objective=40),
        lambda _: Equilibrium("infeasible", proven=True),
    ],
)
def test_figures_out_of_order_are_solved_again_and_then_certify_nothing(monkeypatch, change):
    calls = lie(monkeypatch, verification, "solve_exact", change, times=1)
    assert (stackgrid.run(one_step(max=9)).verification.verdict, len(calls)) == ("optimal", 2)
    lie(monkeypatch, verification, "solve_exact", change)
    result = stackgrid.run(one_step(max=9))
    check = result.verification
    assert (check.verdict, check.proven, check.exact_profit, check.upper_bound) == ("not_checked", False, None, None)
    assert check.reason.startswith(NOTHING)
    assert result.outcome.leader_profit == pytest.approx(30)


def test_an_optimum_that_the_followers_do_not_bear_out_is_not_reported(monkeypatch):
    def dearer(found):
        return replace(found, prices=found.prices + 1)

    lie(monkeypatch, verification, "solve_exact", dearer, times=1)
    assert stackgrid.run(one_step(max=9), method="exact").outcome.leader_profit == pytest.approx(30)
    lie(monkeypatch, verification, "solve_exact", dearer)
    with pytest.raises(stackgrid.StackgridError, match=f"{NOTHING}.*profit of 16.*claims 30"):
        stackgrid.run(one_step(max=9), method="exact")
