import numpy as np
import pytest

from stackgrid.scenarios.uncertainty.sampling import noisy, settled_after, trips


def test_noise_is_a_share_of_the_daily_mean_and_keeps_the_sign():
    days = noisy(np.array([0.0, 100, 200]), 0.05, 20_000, np.random.default_rng(0))
    assert days[:, 1:].std(axis=0) == pytest.approx([5, 5], rel=0.02)
    assert (days[:, 0] == 0).mean() == pytest.approx(0.5, abs=0.02)
    assert noisy(np.array([-50.0, 50]), 0.05, 9, np.random.default_rng(0))[:, 0].max() < 0


def test_trips_have_their_means_and_spreads():
    arrival, departure, energy = trips(23.5, 7, 8, (1.5, 0.5, 0.4), 40_000, np.random.default_rng(0))
    assert [arrival.mean(), departure.mean(), energy.mean()] == pytest.approx([23.5, 7, 8], rel=0.01)
    assert [arrival.std(), departure.std(), energy.std()] == pytest.approx([1.5, 0.5, 3.2], rel=0.02)
    assert np.median(energy) == pytest.approx(8 / np.sqrt(1.16), rel=0.01)


def test_the_running_mean_settles_when_theory_says():
    days = {"load": np.random.default_rng(0).normal(10, 2, (5000, 1)), "certain": np.zeros((5000, 3))}
    assert settled_after(days, 0.01) == pytest.approx((1.96 * 2 / 0.1) ** 2, rel=0.1)
    assert settled_after(days, 0.001) is None
    assert settled_after(days, 10) == 30
