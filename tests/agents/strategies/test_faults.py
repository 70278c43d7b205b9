"""A plug-in that misbehaves is named, with the round and the cause."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import differential_evolution

import stackgrid
from stackgrid import InputError
from tests.agents.strategies.games import game, leader

HERE = r"test_faults\.py, line \d+"


@pytest.mark.parametrize(
    ("misstep", "message"),
    [
        (lambda m: m.post([1, 2]), r"gave prices of shape \(2,\)"),
        (lambda m: m.post(5), r"gave prices of shape \(\)"),
        (lambda m: m.post([1, np.nan, 3]), "gave prices that are not finite, first in step 2"),
        (lambda m: m.probe([1, 2, np.inf]), "gave prices that are not finite, first in step 3"),
        (lambda m: m.post("dear"), "gave prices that are not an array of numbers"),
        (lambda m: m.post([1, 41, 3]), "posted prices that break the rule: 41 in step 2"),
        (lambda m: m.post([1, 2, 3], request=[1]), "gave requested exchanges of shape"),
        (lambda m: m.stop("optimal"), "stopped as 'optimal'"),
        (lambda m: 1 / 0, f"raised ZeroDivisionError at .*{HERE}: division by zero"),
        (lambda m: np.linalg.inv(np.zeros((2, 2))), f"raised LinAlgError at .*{HERE}"),
        (lambda m: m.tariff.nearest([1, 2]), f"raised ValueError at .*{HERE}"),
        (lambda m: exit(0), "raised SystemExit"),
        (lambda m: m.tariff.wholesale.fill(0), "raised ValueError .* Change a copy"),
        (lambda m: m.best.prices.fill(0), "raised ValueError .* Change a copy"),
        (lambda m: differential_evolution(m.post, [(0, 1)]), r"gave prices of shape \(1,\)"),
    ],
)
def test_a_leaders_misstep(misstep, message):
    def play(self, market):
        market.post([20, 20, 20])
        misstep(market)

    with pytest.raises(InputError, match=f"^In round 2, the strategy Mine {message}"):
        stackgrid.run(game(), leader_strategy=leader(play))


@pytest.mark.parametrize(
    ("play", "message"),
    [
        (lambda _, m: None, "posted no prices"),
        (lambda _, m: m.post([1, 2, 3]).prices, "returned ndarray"),
        (lambda _, m: m.post([1, 2, 3]) and m.probe([1, 2, 3]), "returned a probe"),
        (lambda _, m: m.score(m.probe([1, 2, 3])), "asked for the score of a probe"),
    ],
)
def test_a_leaders_wrong_ending(play, message):
    with pytest.raises(InputError, match=f"strategy Mine {message}"):
        stackgrid.run(game(), leader_strategy=leader(play))


def test_the_mean_rule_is_kept():
    with pytest.raises(InputError, match="they average 2, and the tariff's mean is 20"):
        stackgrid.run(
            game(tariff={"min": 0, "max": 40, "mean": 20}), leader_strategy=leader(lambda _, m: m.post([1, 2, 3]))
        )


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda planner, prices: {}["habit"], f"raised KeyError at .*{HERE}"),
        (lambda planner, prices: "dear", "returned str"),
        (lambda planner, prices: prices[:2], "returned an array of shape"),
        (lambda planner, prices: [1, float("nan"), 1], "returned no finite number for 01:00–02:00"),
        (lambda planner, prices: [99, 99, 99], "returned an exchange .* do not allow: 99, 99 and 99"),
        (lambda planner, prices: planner.follow([99, 99, 99]), "returned None"),
        (lambda planner, prices: planner.best(prices * np.nan), f"raised ValueError at .*{HERE}: the planner needs"),
    ],
)
def test_a_followers_misstep(rule, message):
    class Odd(stackgrid.FollowerStrategy):
        def respond(self, planner, prices):
            return rule(planner, prices)

    with pytest.raises(InputError, match=f"^In round 1, the strategy Odd of shop {message}"):
        stackgrid.run(game(strategy=Odd))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda b: b.device["car"], f"strategy Odd of shop raised KeyError at .*{HERE}"),
        (lambda b: b.add_component("aims", pyo.Objective([1, 2], rule=lambda b, _: b.own_cost)), "2 objectives"),
        (lambda b: b.add_component("aim", pyo.Objective(expr=b.exchange[0] ** 3)), "not linear"),
    ],
)
def test_a_wrong_shape(edit, message):
    class Odd(stackgrid.FollowerStrategy):
        def shape(self, block, follower, horizon):
            edit(block)

    with pytest.raises(InputError, match=message):
        stackgrid.run(game(strategy=Odd))


@pytest.mark.parametrize(
    ("build", "message"),
    [(lambda *_: None, r"must define block\.injection"), (lambda *_: 1 / 0, f"raised ZeroDivisionError at .*{HERE}")],
)
def test_a_wrong_device(build, message):
    odd = type("Odd", (stackgrid.Device,), {"build": build, "__module__": __name__})
    with pytest.raises(InputError, match=rf"device thing \(Odd\) {message}"):
        stackgrid.run(game({"thing": odd}))


HEAD = "import stackgrid\nclass A(stackgrid.LeaderStrategy):\n"
PLAY = "    def play(self, market): pass\n"


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        (None, "", "cannot be read"),
        ("x = 1\ndef f(:\n", "", r"SyntaxError at .*mine\.py, line 2"),
        ("\n\nimport absent_module\n", "", r"ModuleNotFoundError at .*mine\.py, line 3"),
        ("x = 1\n", "", "defines no subclass of stackgrid.LeaderStrategy"),
        (HEAD + "    pass\n", "", "must define the method play"),
        (HEAD + PLAY + "class B(A): pass\n", "", r"defines A and B\. Choose one, as in mine\.py:A"),
        (HEAD + PLAY, ":C", "defines A, but no C"),
        (HEAD + PLAY + "    def __init__(self): pass\n", "", "line 2: A must not define __init__"),
        (HEAD + PLAY + "    step = 1\n", "", "line 2: A non-annotated attribute"),
        (HEAD + PLAY + "    step: float\n", "", r"leader\.strategy\.step is missing"),
        (HEAD + "    def play(self): pass\n", "", r"In round 1, the strategy A raised TypeError: .*takes 1 positional"),
    ],
)
def test_a_wrong_file(cli, tmp_path, text, suffix, message):
    if text is not None:
        (tmp_path / "mine.py").write_text(text)
    with pytest.raises(InputError, match=message):
        stackgrid.run(game(), leader_strategy="mine.py" + suffix)


def test_the_command_exits_2_without_a_traceback(cli, tmp_path):
    (tmp_path / "mine.py").write_text(HEAD + "    def play(self, market):\n        print('hello')\n        1 / 0\n")
    done = cli("run", "dso-hydrogen", "--leader-strategy", "mine.py", "--json")
    assert (done.status, done.out) == (2, "")
    assert "mine.py, line 5" in done.err
    assert "Traceback" not in done.err
