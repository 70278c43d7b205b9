"""The bridge to HiGHS."""

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.follower_model import Planner
from stackgrid.optim.solver import PRECISE, PRIMAL_SIMPLEX, Solver
from tests.scenarios.uncertainty.small import shop

NEAR_TIES = """
    0.125214881074041 0.1252380946325557 0.1252289878534723 0.12521825659551486
    0.1252288825048816 0.12521773699434038 0.1329595151483182 0.13644583462784765
    0.16407770514166703 0.14752591792878178 0.1190164943767895 0.10313036948142583
    0.09812127075963588 0.09812194246977664 0.10589919008013803 0.11265483721468468
    0.12349315276600223 0.13888341266371138 0.15033906349166776 0.16105984649078836
    0.15060892355241823 0.12523246563327847 0.125222403265871 0.13434667564767389
"""


def test_an_lp_on_which_the_primal_simplex_stalls_is_still_solved():
    game, prices = random_game("homes", 1, 1000, 24), np.array(NEAR_TIES.split(), dtype=float)
    case = stackgrid.load_case(game | {"followers": {"home": game["followers"]["f57"]}})
    planner = Planner(case, "home")
    solver = Solver(planner.program, **PRECISE, presolve="off", simplex_strategy=PRIMAL_SIMPLEX)
    solver.set_costs(np.arange(24, dtype=np.int32), prices)
    assert solver.solve().objective == pytest.approx(planner.best(prices).cost(prices), rel=1e-9)


def test_a_users_own_solves_on_several_threads_work_before_and_after_ours():
    def own(threads):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", threads)
        highs.maximize(highs.addVariable(0, 3))
        return highs.getModelStatus(), highs.getObjectiveValue()

    for threads in (4, 2):
        assert own(threads) == (highspy.HighsModelStatus.kOptimal, 3)
        assert stackgrid.run(shop(), method="exact").outcome.leader_profit == pytest.approx(48)


@pytest.mark.parametrize("method", ["iterative", "exact", "central"])
@pytest.mark.parametrize("owner", ["leader", "followers.home"])
def test_a_square_in_a_plug_ins_constraint_is_named_with_a_remedy(method, owner):
    with pytest.raises(stackgrid.InputError, match=r"device\[pump\]\.losses is not linear.*\*\*2"):
        stackgrid.run(shop(), method=method, set={f"{owner}.devices.pump": Pump(square="constraint")})


@pytest.mark.parametrize("method", ["iterative", "central"])
@pytest.mark.parametrize("owner", ["leader", "followers.home"])
def test_a_concave_cost_in_a_plug_in_is_named(method, owner):
    with pytest.raises(stackgrid.InputError, match=r"device\[pump\]\.cost\[0\] is not linear, nor a convex.*\*\*2"):
        stackgrid.run(shop(), method=method, set={f"{owner}.devices.pump": Pump(square="cost")})


def test_an_on_off_plug_in_is_told_of_its_own_variable_and_of_no_key_that_it_lacks():
    with pytest.raises(stackgrid.InputError, match=r"home\.pump has on/off.*or make its variable running continuous"):
        stackgrid.run(shop(), method="exact", set={"followers.home.devices.pump": Pump(switched=True)})


class Pump(stackgrid.Device):
    square: str = ""
    switched: bool = False

    def build(self, block, window):
        block.running = pyo.Var(window.steps, domain=pyo.Binary if self.switched else pyo.UnitInterval)
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: -b.running[t])
        if self.square == "cost":
            block.cost = pyo.Expression(window.steps, rule=lambda b, t: -3 * b.running[t] ** 2)
        if self.square == "constraint":
            block.losses = pyo.Constraint(expr=block.running[0] + block.running[1] ** 2 <= 1)
