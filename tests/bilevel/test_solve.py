import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

from stackgrid import InputError, StackgridError
from stackgrid.bilevel import search, solve_bilevel


def market(values=(3, 5), cap=10, sense=pyo.minimize):
    """A seller with a unit cost of 1, and buyers who each take up to 2 units while the price is below their value."""
    model = pyo.ConcreteModel()
    model.price = pyo.Var(bounds=(0, cap))
    model.buyer = pyo.Block(range(len(values)))
    for buyer, value in zip(model.buyer.values(), values, strict=True):
        buyer.amount = pyo.Var(bounds=(0, 2))
        buyer.goal = pyo.Objective(expr=int(sense) * (model.price - value) * buyer.amount, sense=sense)
    model.sold = pyo.Expression(expr=sum(buyer.amount for buyer in model.buyer.values()))
    model.profit = pyo.Objective(expr=(model.price - 1) * model.sold, sense=pyo.maximize)
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("cap", [10, 1e9, None])
def test_several_followers_of_either_sense(either_install, sense, cap):
    model = market((4, 5), cap, sense)
    result = solve_bilevel(model, list(model.buyer.values()))
    assert result.status == "optimal"
    assert [result.objective, result.bound, model.price.value, model.sold()] == pytest.approx([12, 12, 4, 4])


def test_a_leader_row_on_the_followers_variables_steers_the_price():
    model = market((4, 5))
    model.stock = pyo.Constraint(expr=model.sold <= 2.5)
    assert solve_bilevel(model, model.buyer).objective == pytest.approx(8)
    assert model.price.value == pytest.approx(5)


def test_an_integer_price():
    model = market((4.5, 5.5))
    model.price.domain = pyo.Integers
    assert solve_bilevel(model, model.buyer).objective == pytest.approx(12)
    assert model.price.value == 4


def test_a_fixed_variable_is_a_constant():
    model = market((4, 5))
    model.price.fix(4.5)
    assert solve_bilevel(model, model.buyer).objective == pytest.approx(7)


def test_a_revenue_cap_needs_no_scip(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    model = market((4, 5))
    model.cap = pyo.Constraint(expr=model.price * model.sold <= 9)
    assert solve_bilevel(model, model.buyer).objective == pytest.approx(7.2)
    assert [model.price.value, model.sold()] == pytest.approx([5, 1.8])


def test_other_products_go_to_scip(monkeypatch):
    pytest.importorskip("pyscipopt")
    model = market((4, 5))
    model.profit.expr -= model.price**2 + 0.1 * model.buyer[0].amount * model.buyer[1].amount
    assert solve_bilevel(model, model.buyer).objective == pytest.approx(-0.4, abs=1e-5)  # 4·(p − 1) − p² − 0.4 at p = 2
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(InputError, match=r"stackgrid\[scip\]"):
        solve_bilevel(model, model.buyer)


def test_one_follower_may_depend_on_another():
    model = market((4, 5))
    model.buyer[0].leftover = pyo.Constraint(expr=model.buyer[0].amount <= 3 - model.buyer[1].amount)
    pytest.importorskip("pyscipopt")
    assert solve_bilevel(model, model.buyer).objective == pytest.approx(9, abs=1e-5)


def test_infeasible_although_the_rows_alone_can_be_met(either_install):
    model = market((4, 5), cap=3)
    model.stock = pyo.Constraint(expr=model.sold <= 3)
    result = solve_bilevel(model, model.buyer)
    assert (result.status, result.objective, model.price.value) == ("infeasible", None, None)


def test_unbounded(either_install):
    model = market(cap=None)
    model.buyer[0].amount.setlb(1)
    assert solve_bilevel(model, model.buyer).status == "unbounded"


def test_bounded_although_the_relaxation_is_not(either_install):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 3))
    model.follower = pyo.Block()
    model.follower.y = pyo.Var()
    model.follower.floor = pyo.Constraint(expr=model.follower.y >= 2 * model.x)
    model.follower.cost = pyo.Objective(expr=model.follower.y)
    model.gain = pyo.Objective(expr=model.follower.y, sense=pyo.maximize)
    assert solve_bilevel(model, [model.follower]).objective == pytest.approx(6)


def test_a_leak_through_the_integrality_tolerance_is_caught(monkeypatch):
    plain = search.Solver
    monkeypatch.setattr(
        search, "Solver", lambda program, **more: plain(program, mip_feasibility_tolerance=0.3, presolve="off", **more)
    )
    model = market((2, 3, 4, 5))
    model.stock = pyo.Constraint(expr=model.sold <= 3)
    assert solve_bilevel(model, model.buyer).objective == pytest.approx(9)


def test_with_no_time_nothing_is_claimed():
    model = market()
    result = solve_bilevel(model, model.buyer, time_limit=0)
    assert result.status == "time_limit"
    assert result.bound >= 8


def integer_follower(model):
    model.buyer[0].amount.domain = pyo.Integers


def concave_follower(model):
    model.buyer[0].goal.expr -= model.buyer[0].amount ** 2


def product_in_a_follower_row(model):
    model.buyer[1].budget = pyo.Constraint(expr=model.price * model.buyer[1].amount <= 5)


def nonlinear_leader(model):
    model.odd = pyo.Constraint(expr=pyo.exp(model.price) <= 9)


def special_ordered_set(model):
    model.pick = pyo.Var([0, 1], bounds=(0, 1))
    model.one = pyo.SOSConstraint(var=model.pick, sos=1)


def not_a_number(model):
    model.stock = pyo.Constraint(expr=float("nan") * model.price <= 1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (integer_follower, r"buyer\[0\].amount .* continuous"),
        (concave_follower, r"buyer\[0\].goal multiplies buyer\[0\].amount .* not convex"),
        (product_in_a_follower_row, r"buyer\[1\].budget multiplies"),
        (nonlinear_leader, "odd is nonlinear"),
        (special_ordered_set, "one is a SOSConstraint"),
        (not_a_number, "stock holds a value"),
        (lambda model: model.buyer[1].goal.deactivate(), r"buyer\[1\] has 0 active objectives"),
        (lambda model: model.profit.deactivate(), "The leader has 0 active objectives"),
    ],
)
def test_refusals_name_the_cause(change, words):
    model = market()
    change(model)
    with pytest.raises(InputError, match=words):
        solve_bilevel(model, model.buyer)


def test_refusals_of_the_arguments():
    model = market()
    with pytest.raises(InputError, match=r"buyer\[1\].goal.*among the followers"):
        solve_bilevel(model, [model.buyer[0]])
    with pytest.raises(InputError, match="not an active sub-block"):
        solve_bilevel(model, [market().buyer[0]])
    with pytest.raises(InputError, match="time_limit is -1"):
        solve_bilevel(model, model.buyer, time_limit=-1)
    with pytest.raises(InputError, match="ConcreteModel"):
        solve_bilevel(pyo.AbstractModel(), [])
    model.buyer[0].inner = pyo.Block()
    with pytest.raises(InputError, match="lies inside the follower"):
        solve_bilevel(model, [model.buyer, model.buyer[0].inner])


def test_the_example_in_the_manual(capsys):
    page = (Path(__file__).parents[2] / "docs/solvers.md").read_text(encoding="utf-8")
    code = page.split("```python")[1].split("```")[0]
    exec(code, {})
    assert capsys.readouterr().out.strip() == code.rsplit("# ")[-1].strip()


def test_a_follower_whose_variable_is_declared_on_the_parent_is_refused():  # PAO 92
    model = pyo.ConcreteModel()
    model.offer, model.amount = pyo.Var(bounds=(2, 5)), pyo.Var(bounds=(0, 20))
    model.cost = pyo.Objective(expr=model.offer - 3 * model.amount)
    model.buyer = pyo.Block()
    model.buyer.cost = pyo.Objective(expr=model.amount)
    model.buyer.need = pyo.Constraint(expr=model.amount >= 6 - model.offer)
    with pytest.raises(InputError, match=r"buyer has no variable of its own.*only amount.*declare them on buyer"):
        solve_bilevel(model, [model.buyer])


def test_an_error_inside_scip_becomes_ours(monkeypatch):
    scip = pytest.importorskip("pyscipopt")

    class Failing(scip.Model):
        def optimize(self):
            raise Exception("SCIP: error in LP solver!")

    monkeypatch.setattr(scip, "Model", Failing)
    model = market((4, 5))
    model.profit.expr -= model.buyer[0].amount * model.buyer[1].amount
    with pytest.raises(StackgridError, match=r"SCIP failed.*finite bounds"):
        solve_bilevel(model, model.buyer)


def test_an_unbounded_problem_on_which_scip_fails():
    pytest.importorskip("pyscipopt")
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(2), domain=pyo.Integers, bounds=(-1, 2))
    follower = model.follower = pyo.Block()
    y = follower.y = pyo.Var(range(4), bounds=lambda _, j: [(0, 3), (0, None), (-2, 2), (0, 3)][j])
    rows = y[0] - 4 * y[3] <= 7, 2 * y[0] - 3 * y[1] <= 2, -y[0] + y[2] <= -1, -3 * y[0] <= 1
    follower.rows = pyo.Constraint(range(4), rule=lambda _, row: rows[row])
    bill = -3 * x[1] * y[0] - 4 * x[0] * y[1] + (-x[0] - 3 * x[1]) * y[2] + x[0] * y[3]
    follower.cost = pyo.Objective(expr=bill + 2 * y[0] + 4 * y[3])
    products = x[1] * y[0] - 2 * x[0] * y[1] - 4 * x[1] * y[3]
    model.cost = pyo.Objective(expr=-4 * y[1] - 4 * y[2] - 2 * y[3] + 3 * x[1] + 2 * bill + products)
    assert solve_bilevel(model, [follower]).status == "unbounded"
