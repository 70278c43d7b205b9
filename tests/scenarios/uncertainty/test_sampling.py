import numpy as np
import pytest

from stackgrid.scenarios.uncertainty.sampling import additive_noise, ar1_scores, lognormal_factors, settled_after


def test_noise_is_a_share_of_the_daily_mean_and_keeps_the_sign():
    days = additive_noise(np.array([0.0, 100, 200]), 0.05, 20_000, np.random.default_rng(0))
    assert days[:, 1:].std(axis=0) == pytest.approx([5, 5], rel=0.02)
    assert (days[:, 0] == 0).mean() == pytest.approx(0.5, abs=0.02)
    assert additive_noise(np.array([-50.0, 50]), 0.05, 9, np.random.default_rng(0))[:, 0].max() < 0


def test_lasting_lognormal_errors_have_their_mean_spread_and_memory():
    scores = ar1_scores(20_000, 13, 0.5, np.random.default_rng(0))
    factors = lognormal_factors(scores[:, -1], 0.4)
    assert [factors.mean(), factors.std(), np.median(factors)] == pytest.approx([1, 0.4, 1.16**-0.5], rel=0.02)
    assert np.corrcoef(scores[:, 0], scores[:, 12])[0, 1] == pytest.approx(np.exp(-1), abs=0.02)


def test_the_running_mean_settles_when_theory_says():
    days = {"load": np.random.default_rng(0).normal(10, 2, (5000, 1)), "certain": np.zeros((5000, 3))}
    assert settled_after(days, 0.01) == pytest.approx((1.96 * 2 / 0.1) ** 2, rel=0.1)
    assert settled_after(days, 0.001) is None
    assert settled_after(days, 10) == 30
