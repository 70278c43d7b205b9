"""The bridge to HiGHS."""

import numpy as np
import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.pinning import PRECISE
from stackgrid.agents.planner import PRIMAL_SIMPLEX, Planner
from stackgrid.solver import Solver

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
