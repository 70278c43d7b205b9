"""The parts of the search for better prices."""

import numpy as np
import pytest

import stackgrid
from benchmarks.games import KINDS, random_game
from stackgrid.agents.strategies.negotiate.local_search import LineSearch, list_moves
from stackgrid.agents.tariff import TariffRule
from stackgrid.market.joint import roster_of


def buyer(s):
    """At a price of 1 + s, it buys 1.0 up to s = 0.2, then 0.9 up to 0.7, and then 0.1. Supply costs 0.5."""
    plans = [(1.0, 0.0), (0.9, 0.12), (0.1, 0.12 + 0.8 * 1.7)]
    bought, own_cost = min(plans, key=lambda plan: (1 + s) * plan[0] + plan[1])
    return np.array([[bought + own_cost, bought, 0.5 * bought]])


def test_a_line_finds_the_threshold_that_its_ends_hide():
    line = LineSearch(buyer(0))
    while line.learn(buyer(line.question[0])):
        pass
    assert (line.best, line.gain) == pytest.approx((0.7, 0.9 * 1.2 - 0.5))


def test_a_line_with_no_threshold_takes_one_question():
    fixed = np.array([[1.0, 1.0, 0.5]])
    line = LineSearch(fixed)
    assert not line.learn(fixed)
    assert (line.best, line.gain) == (1, 1)


def rule(game, overrides=None):
    case = stackgrid.load_case(game, overrides)
    return TariffRule(case, roster_of(case))


@pytest.mark.parametrize("kind", KINDS)
def test_every_move_ends_on_the_edge_of_the_rule(kind):
    tariff = rule(random_game(kind, 0))
    prices = tariff.nearest_row(1.3 * tariff.wholesale)
    moves = list_moves(tariff, prices, np.ones(12, dtype=bool), lambda change: change)
    assert len(moves) > 24
    for move in moves:
        assert tariff.breach((prices + move)[None]) is None
        assert tariff.breach((prices + 1.01 * move)[None]) is not None


def test_a_band_of_no_width_leaves_no_move():
    tariff = rule(random_game("microgrids", 0), {"leader.tariff.min": 50, "leader.tariff.max": 50})
    assert list_moves(tariff, tariff.min, np.ones(12, dtype=bool), lambda change: change) == []
