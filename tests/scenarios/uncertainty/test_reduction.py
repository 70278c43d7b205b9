import numpy as np
import pytest
from scipy.spatial.distance import cdist

from stackgrid.errors import InputError
from stackgrid.scenarios.uncertainty.reduction import reduce_days


@pytest.fixture
def planted():
    """Four kinds of day. The series differ a millionfold in size, and each tells only half of the kinds apart."""
    rng = np.random.default_rng(0)
    kinds = rng.permutation(np.repeat([0, 1, 2, 3], [80, 60, 40, 20]))
    centres = {"load": 1e3 * rng.random((2, 24))[[0, 0, 1, 1]], "wind": 1e-3 * rng.random((2, 24))[[0, 1, 0, 1]]}
    return {name: c[kinds] + 0.03 * c.max() * rng.normal(size=(200, 24)) for name, c in centres.items()}, centres, kinds


@pytest.mark.parametrize(("method", "off"), [("k-means", 0.03), ("selection", 0.12)])
def test_planted_clusters_and_their_number_are_recovered(planted, method, off):
    history, centres, kinds = planted
    reduced = reduce_days(history, method=method)
    assert reduced.probabilities.tolist() == [0.4, 0.3, 0.2, 0.1]
    assert reduced.labels.tolist() == kinds.tolist()
    assert reduced.scores.index.tolist() == list(range(2, 11))
    for name, values in centres.items():
        assert reduced.days[name] == pytest.approx(values, abs=off * values.max())


@pytest.mark.parametrize("k", [1, 7, 200])
def test_k_means_keeps_the_mean_day(planted, k):
    reduced = reduce_days(planted[0], k)
    assert len(reduced.probabilities) == k
    assert reduced.probabilities @ reduced.days["load"] == pytest.approx(planted[0]["load"].mean(axis=0))


def test_scores_worked_out_on_paper():
    scores = reduce_days({"x": [[0], [2], [10], [12]]}, 2).scores.loc[2]
    assert scores.tolist() == pytest.approx([100 / 104, (9 / 11 + 7 / 9) / 2])


def test_selection_keeps_the_days_that_the_plain_algorithm_keeps():
    days = np.random.default_rng(3).normal(size=(400, 6))
    distances, nearest, kept = cdist(days, days), np.inf, []
    for _ in range(15):
        kept.append(np.minimum(distances, nearest).sum(axis=1).argmin())
        nearest = distances[kept].min(axis=0)
    assert sorted(reduce_days({"x": days}, 15, "selection").days["x"].tolist()) == sorted(days[kept].tolist())


@pytest.mark.parametrize("method", ["k-means", "selection"])
def test_repeated_days_add_up(method):
    reduced = reduce_days({"x": [[1, 1], [5, 0], [1, 1], [1, 1], [2, 2], [5, 0]]}, 3, method)
    assert reduced.days["x"].tolist() == [[1, 1], [5, 0], [2, 2]]
    assert reduced.probabilities == pytest.approx([1 / 2, 1 / 3, 1 / 6])


@pytest.mark.parametrize(
    ("days", "k", "message"),
    [
        ([[1], [2], [3]], 5, "5 scenarios cannot be made from 3 days"),
        ([[1], [1], [3]], 3, "2 different days among 3"),
        ([[1], [2], [3]], 0, "whole number from 1"),
        ([[1], [1], [1]], 2, "x is constant at 1"),
        ([[1], [2]], "auto", "too short"),
    ],
)
def test_impossible_reductions_name_the_cause(days, k, message):
    with pytest.raises(InputError, match=message):
        reduce_days({"x": days}, k)
