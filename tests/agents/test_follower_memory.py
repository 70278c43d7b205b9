"""A follower that has dropped its Pyomo model."""

import gc
from dataclasses import replace

import mesa
import numpy as np
import pyomo.environ as pyo
import pytest

import stackgrid
from benchmarks.games import random_game
from stackgrid.agents.follower_model import Planner
from stackgrid.market.bus import InProcess
from stackgrid.optim.program import SolverError


class Pump(stackgrid.Device):
    shown: str = "linear"

    def build(self, block, window):
        block.running = pyo.Var(window.steps, bounds=(1, 2))
        block.idle = pyo.Var(window.steps, initialize={0: 7})
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: -b.running[t])
        shown = {"linear": lambda b, t: 3 - b.running[t], "square": lambda b, t: b.running[t] ** 2}
        block.shown = pyo.Expression(window.steps, rule=shown.get(self.shown, lambda b, t: b.idle[t] + 1))


def planners(kind="homes", **devices):
    overrides = {f"followers.f1.devices.{key}": value for key, value in devices.items()}
    case = stackgrid.load_case(random_game(kind, 1, 1, 6), overrides)
    whole, light = Planner(case, "f1"), Planner(case, "f1")
    light.drop_model()
    return whole, light, whole.best(case.leader.tariff.max)


@pytest.mark.parametrize(
    ("kind", "devices", "drops"),
    [
        ("homes", {"pump": Pump()}, True),
        ("microgrids", {}, True),
        ("prosumers", {"demand.error": {"distribution": "normal", "sigma": 0.1, "intervals": 3}}, True),
        ("homes", {"pump": Pump(shown="square")}, False),
        ("homes", {"pump": Pump(shown="unused")}, False),
    ],
)
def test_schedules_are_those_of_the_model(kind, devices, drops):
    whole, light, plan = planners(kind, **devices)
    expected, read = whole.dispatch(plan), light.dispatch(plan)
    assert [(name, list(each)) for name, each in read.items()] == [(n, list(each)) for n, each in expected.items()]
    for name, schedule in expected.items():
        np.testing.assert_allclose(list(read[name].values()), list(schedule.values()), atol=1e-12)
    assert ("_built" not in vars(light)) == drops


def test_a_broken_limit_is_still_named():
    _, light, plan = planners()
    with pytest.raises(SolverError, match=r"in the model of f1, the answer breaks the limit of device\["):
        light.dispatch(replace(plan, values=plan.values + 50))


def test_a_batch_of_followers_leaves_no_model_behind():
    def models():
        return sum(type(each) is pyo.ConcreteModel for each in gc.get_objects())

    case = stackgrid.load_case(random_game("homes", 1, 5, 6))
    gc.collect()
    before = models()
    batch = InProcess(mesa.Model(rng=0), case, case.followers)
    assert (len(batch.agents), models()) == (5, before)
