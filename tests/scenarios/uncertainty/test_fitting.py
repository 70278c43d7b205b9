import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stackgrid.errors import InputError
from stackgrid.scenarios.uncertainty.fitting import fit_days, fit_vine, frank_tau, frank_theta, join


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def tau(first, second):
    return stats.kendalltau(first, second).statistic


@pytest.mark.parametrize(
    ("distribution", "truth", "parameters"),
    [
        ("normal", stats.norm([-5, 40], [2, 7]), {"mean": [-5, 40], "sigma": [2, 7]}),
        ("weibull", stats.weibull_min([1.6, 3], scale=[5, 9]), {"shape": [1.6, 3], "scale": [5, 9]}),
        ("lognormal", stats.lognorm([0.1, 0.6], scale=[25, 3]), {"sigma": [0.1, 0.6], "median": [25, 3]}),
    ],
)
def test_marginals_are_recovered_step_by_step_and_drawn_again(distribution, truth, parameters, rng):
    model = fit_days({"x": truth.rvs((8000, 2), random_state=rng)}, {"x": distribution})
    for name, values in parameters.items():
        assert model.parameters["x", name].tolist() == pytest.approx(values, rel=0.03)
    assert stats.kstest(truth.cdf(model.sample(8000)["x"]).ravel(), "uniform").statistic < 0.02


@pytest.mark.parametrize("distribution", ["normal", "weibull", "lognormal"])
def test_steps_that_never_vary_keep_their_value(distribution, rng):
    history = np.column_stack([np.zeros(50), np.full(50, 0.3), rng.weibull(1, 50)])
    days = fit_days({"sun": history, "load": rng.random((50, 3))}, {"sun": distribution}).sample(500)["sun"]
    assert days[:, :2] == pytest.approx(np.tile([0, 0.3], (500, 1)))
    assert days.min() == 0
    assert days[:, 2].std() > 0.3


def test_calm_hours_keep_their_share(rng):
    history = 6 * rng.weibull(2, (4000, 1)) * (rng.random((4000, 1)) > 0.2)
    model = fit_days({"wind": history}, {"wind": "weibull"})
    assert model.parameters["wind"].iloc[0].tolist() == pytest.approx([6, 2, 0.2], rel=0.06)
    assert (model.sample(4000)["wind"] == 0).mean() == pytest.approx(0.2, abs=0.025)


@pytest.mark.parametrize(
    ("known_tau", "theta"), [(0.5, 5.7363), (-0.5, -5.7363), (0.1, 0.9074), (0, 0), (-0.9, -38.281)]
)
def test_frank_parameters_of_either_sign(known_tau, theta, rng):
    assert frank_theta(known_tau) == pytest.approx(theta, rel=1e-4)
    assert frank_tau(theta) == pytest.approx(known_tau, abs=1e-4)
    assert tau(*join(rng.random((2, 8000)), np.array([[0, theta], [0, 0]]))) == pytest.approx(known_tau, abs=0.02)


def test_the_vine_draws_what_pyvinecopulib_draws_and_is_recovered(rng):
    pv = pytest.importorskip("pyvinecopulib")
    theta = np.array([[0, 6, -4], [0, 0, -2.5], [0, 0, 0]])

    def frank(value):
        return pv.Bicop(family=pv.BicopFamily.frank, parameters=np.array([[value]]))

    pairs = [[frank(theta[0, 2]), frank(theta[0, 1])], [frank(theta[1, 2])]]
    vine = pv.Vinecop.from_structure(structure=pv.CVineStructure([3, 2, 1]), pair_copulas=pairs)
    independent = rng.random((3, 4000))
    theirs = vine.inverse_rosenblatt(independent.T).T
    assert join(independent, theta) == pytest.approx(theirs, abs=1e-6)
    assert fit_vine(theirs)[0] == pytest.approx(theta, abs=0.35)


def test_drawn_days_keep_the_dependence_between_series_and_between_steps(rng):
    between_series = np.array([[1, 0.7, -0.6], [0.7, 1, -0.3], [-0.6, -0.3, 1]])
    scores = rng.multivariate_normal(np.zeros(6), np.kron(between_series, [[1, 0.8], [0.8, 1]]), 3000)
    history = {"load": scores[:, :2], "price": scores[:, 2:4], "wind": np.exp(scores[:, 4:])}
    model = fit_days(history, {"wind": "lognormal"})
    days, known = model.sample(6000), 2 / np.pi * np.arcsin(between_series)
    assert model.tau.to_numpy() == pytest.approx(known, abs=0.03)
    assert np.array([[tau(a[:, 1], b[:, 1]) for a in days.values()] for b in days.values()]) == pytest.approx(
        known, abs=0.04
    )
    assert [tau(*values.T) for values in days.values()] == pytest.approx([2 / np.pi * np.arcsin(0.8)] * 3, abs=0.04)


def test_twin_series_and_fewer_days_than_steps_still_fit(rng):
    load = rng.random((12, 24))
    days = fit_days({"load": load, "twin": 2 * load, "mirror": -load}).sample(300)
    assert tau(days["load"][:, 0], days["twin"][:, 0]) > 0.95
    assert tau(days["load"][:, 0], days["mirror"][:, 0]) < -0.95


def test_a_seed_fixes_the_days_and_more_draws_only_add_to_them(rng):
    model = fit_days({"a": rng.random((20, 3)), "b": rng.random((20, 3))})
    assert model.sample(9, seed=4)["b"][:5] == pytest.approx(model.sample(5, seed=4)["b"])
    assert model.sample(5, seed=5)["b"] != pytest.approx(model.sample(5, seed=4)["b"])


def test_dated_histories_are_matched_by_date(rng):
    table = pd.DataFrame(rng.random((60, 2)), index=pd.date_range("2025-01-01", periods=60))
    assert fit_days({"early": table[:40], "late": table[20:]}).tau.loc["early", "late"] == pytest.approx(1)
    with pytest.raises(InputError, match="share no date: early covers 2025-01-01 to 2025-01-20"):
        fit_days({"early": table[:20], "late": table[20:]})


RAMP = np.arange(40.0).reshape(20, 2)


@pytest.mark.parametrize(
    ("history", "distributions", "message"),
    [
        ({"load": RAMP[:3]}, {}, "load is too short: it has 3 whole days.*at least 10"),
        ({"load": RAMP * 0 + 7}, {}, "load is constant at 7"),
        ({"load": RAMP % 2}, {}, "load is constant: every day is the same"),
        ({"cold": RAMP - 4}, {"cold": "lognormal"}, "cold has -4 on day 1, step 1"),
        ({"load": RAMP}, {"load": "weibul"}, "Did you mean 'weibull'"),
        ({"load": RAMP}, {"wind": "weibull"}, "no history of wind"),
        ({"load": RAMP, "wind": RAMP[:15]}, {}, "load has 20 and wind has 15"),
        ({"load": np.where(RAMP == 5, np.nan, RAMP)}, {}, "nan on day 3, step 2"),
        ({"load": RAMP.ravel()}, {}, "one row a day"),
    ],
)
def test_a_bad_history_names_the_cause(history, distributions, message):
    with pytest.raises(InputError, match=message):
        fit_days(history, distributions)
