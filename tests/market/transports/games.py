"""A small game, and what it means for two results to be the same."""

import pandas as pd

import stackgrid
from benchmarks.games import random_game
from stackgrid.market.wire import dumps

GAME = random_game("microgrids", 1, followers=3, steps=4)
GAME["leader"]["devices"]["market"]["max_export"] = 60  # so that any prices can be served


def play(game=GAME, **how):
    return stackgrid.run(game, **{"verify": False, **how})


def assert_same(one, other):
    """To the last bit."""
    assert one.summary | {"seconds": 0} == other.summary | {"seconds": 0}
    assert one.tables.keys() == other.tables.keys()
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, other.tables[name], check_exact=True)
    assert list(map(dumps, one.outcome.transcript)) == list(map(dumps, other.outcome.transcript))
