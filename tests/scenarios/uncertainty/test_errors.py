import pytest

from stackgrid import InputError
from stackgrid.scenarios.uncertainty.schema import ForecastError, combine

NORMAL = ForecastError(distribution="normal", sigma=0.05)
RAYLEIGH = ForecastError(distribution="rayleigh")


def test_normal_intervals_are_one_deviation_wide_and_the_outer_ones_take_the_tails():
    factors, probabilities = zip(*NORMAL.outcomes(), strict=True)
    assert factors == pytest.approx([0.85, 0.9, 0.95, 1, 1.05, 1.1, 1.15])
    assert probabilities == pytest.approx([0.00621, 0.0606, 0.24173, 0.38292, 0.24173, 0.0606, 0.00621], abs=1e-5)


def test_rayleigh_intervals_are_half_the_mean_wide():
    factors, probabilities = zip(*RAYLEIGH.outcomes(), strict=True)
    assert factors == (0.25, 0.75, 1.25, 1.75, 2.25)
    assert probabilities == pytest.approx([0.17828, 0.36579, 0.28512, 0.12761, 0.04321], abs=1e-5)


def test_combinations_multiply():
    scenarios = combine({"demand": NORMAL, "wind": RAYLEIGH})
    assert len(scenarios) == 35
    assert sum(p for _, p in scenarios) == pytest.approx(1)
    assert scenarios[15] == ({"demand": 1, "wind": 0.25}, pytest.approx(0.38292 * 0.17828, abs=1e-5))
    assert combine({}) == [({}, 1)]


def test_too_many_combinations_are_refused_before_any_is_made():
    with pytest.raises(ValueError, match=r"load0 \(7\).*the limit is 1,000"):
        combine({f"load{n}": NORMAL for n in range(40)})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"distribution": "normal"}, "needs sigma"),
        ({"distribution": "normal", "sigma": 5}, "at most 0.333"),
        ({"distribution": "normal", "sigma": 0.1, "intervals": 0}, "at least 1"),
        ({"distribution": "rayleigh", "sigma": 0.1}, "takes no sigma"),
        ({"distribution": "rayleigh", "intervals": 1}, "at least 3"),
    ],
)
def test_bad_errors_name_the_cause(keys, message):
    with pytest.raises(InputError, match=message):
        ForecastError(**keys)
