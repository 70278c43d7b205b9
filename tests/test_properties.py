"""What must hold in every game, tried on small seeded ones with networks, private scenarios, hydrogen and binaries."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

import stackgrid
from benchmarks.counts import FEATURES, figure, play, sized_game
from stackgrid.market.game import Game

seeded = settings(
    max_examples=int(os.environ.get("STACKGRID_EXAMPLES", 4)),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
seeds = st.integers(0, 10_000)
features = st.sets(st.sampled_from(FEATURES))
factors = st.sampled_from([1_000_000, 100_000, 3_000, 70])
methods = st.sampled_from(["exact", "direct", "central", "fixed"])


def assert_same_optimum(game, other, method, factor=1):
    (one, _), (scaled, tolerance) = figure(play(game, method)), figure(play(other, method))
    assert scaled == pytest.approx(factor * one, abs=tolerance)


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
@pytest.mark.parametrize("method", ["exact", "iterative"])
@pytest.mark.parametrize(("name", "profit"), [("optimal", 847_065_333), ("suboptimal", 17_237_822)])
def test_large_counts_give_the_true_optimum(name, profit, method):
    summary = stackgrid.run(Path(__file__).parent / f"scenarios/counts/count_false_{name}.toml", method=method).summary
    check = summary["verification"]
    assert (check["verdict"], check["proven"]) == ("optimal", True)
    assert [summary["leader_profit"], check["exact_profit"], check["upper_bound"]] == pytest.approx([profit] * 3)


@pytest.mark.parametrize("method", ["exact", "direct", "central", "fixed"])
@seeded
@given(seed=seeds, features=features, factor=factors)
@example(seed=2, features=FEATURES, factor=1_000_000)
def test_k_times_the_game_has_k_times_the_optimum(method, seed, features, factor):
    features = {"binaries", *features}
    assert_same_optimum(sized_game(seed, features), sized_game(seed, features, factor), method, factor)


@seeded
@given(seeds, features, factors, methods)
@example(3, FEATURES, 100_000, "exact")
def test_kw_and_mw_give_one_optimum(seed, features, factor, method):
    assert_same_optimum(sized_game(seed, features, factor), sized_game(seed, features, factor, unit=1000), method)


@seeded
@given(seeds, features, factors, methods)
@example(0, FEATURES, 1, "exact")
def test_the_order_of_followers_changes_nothing(seed, features, factor, method):
    game = sized_game(seed, features, factor)
    game["followers"]["lone"] = game["followers"]["f0"] | {"count": 1, "max_export": 0.5}
    assert_same_optimum(game, game | {"followers": dict(reversed(game["followers"].items()))}, method)


@seeded
@given(seeds, features, factors, st.booleans())
@example(0, FEATURES, 1_000_000, True)
def test_no_allowed_prices_beat_a_proven_bound(seed, features, factor, lone):
    tables = sized_game(seed, features, factor)
    if lone:  # one member beside a multitude
        tables["followers"]["lone"] = tables["followers"]["f0"] | {"count": 1}
    result = play(tables)
    bound, tolerance = result.verification.upper_bound, figure(result)[1]
    leader, rng = Game(result.case).leader, np.random.default_rng(seed)
    tariff = leader.tariff
    for _ in range(15):
        prices = tariff.nearest(rng.uniform(-0.3, 1.3, tariff.shape) * tariff.max)
        assert leader.post(prices).profit <= bound + tolerance
