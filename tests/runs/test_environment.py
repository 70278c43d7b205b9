import runpy
import sys
from pathlib import Path

import pytest
from pytest import approx

import stackgrid
from benchmarks.games import random_game
from tests.agents.strategies.games import OPTIMUM, game

checker = pytest.importorskip("gymnasium.utils.env_checker")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ["disco-microgrids", random_game("homes", 0), game(strategy="margin")])
def test_it_passes_gymnasiums_checker(case):
    checker.check_env(stackgrid.make_env(case, rounds=3))


def test_a_step_is_a_round():
    env = stackgrid.make_env(game(), rounds=2)
    env.reset(seed=0)
    observation, reward, terminated, _, info = env.step([0, 1, 0])
    assert info["prices"].tolist() == [[20, 40, 20]]
    assert observation == approx([1 / 3, 1, 2 / 3, 1, 0.25, 1])
    assert (reward, terminated, env.step([0, 0, 0])[2]) == (approx(50), False, True)
    assert env.evaluate([0, 1, 0]).verification.gap == approx(1 - 50 / OPTIMUM)


def test_an_unservable_step_is_penalised():
    env = stackgrid.make_env(game(), set={"leader.devices.market.max_import": 3})
    env.reset()
    _, reward, _, _, info = env.step([0, 1, 1])
    assert (reward, info["servable"]) == (approx(160 - 80 - 400), False)


def test_bad_input(monkeypatch):
    with pytest.raises(stackgrid.InputError, match=r"The action has shape \(2,\)"):
        stackgrid.make_env(game()).step([0, 0])
    with pytest.raises(stackgrid.InputError, match="no prices to learn"):
        stackgrid.make_env(game(), set={"leader.tariff": None})
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(stackgrid.InputError, match=r"stackgrid\[gym\]"):
        stackgrid.make_env(game())


def test_the_example_learns(capsys):
    learned = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "learn_tariff.py"))
    assert "exact optimum 4,259.09, gap" in capsys.readouterr().out
    assert learned["check"]["gap"] < 0.25  # the best flat price is 37% short
