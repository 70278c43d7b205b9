import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import stackgrid
from stackgrid.agents.tariff import TariffRule
from stackgrid.market.joint import roster_of


def rule(seed):
    rng = np.random.default_rng(seed)
    low = rng.uniform(-1, 1, 6)
    high = low + rng.uniform(0, 2, 6) * (rng.random(6) < 0.8)
    tariff = {"min": low, "max": high, "mean": low + rng.choice([0, 0.3, 0.8, 1]) * (high - low)}
    case = stackgrid.load_case(
        {"horizon": {"steps": 6}, "leader": {"tariff": tariff}, "followers": {"a": {"devices": {}}}}
    )
    return TariffRule(case, roster_of(case)), rng.normal(0, 2, 6)


@pytest.mark.parametrize("seed", range(12))
def test_nearest_is_the_projection_onto_the_rule(seed):
    tariff, wanted = rule(seed)
    nearest = tariff.nearest(wanted)
    solved = minimize(
        lambda prices: ((prices - wanted) ** 2).sum(),
        nearest[0] + 0.1,
        bounds=list(zip(tariff.min, tariff.max, strict=True)),
        constraints={"type": "eq", "fun": lambda prices: prices.mean() - tariff.mean},
        tol=1e-12,
    )
    assert tariff.breach(nearest) is None
    assert nearest[0] == pytest.approx(solved.x, abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_dearest_earns_what_an_lp_does(seed):
    tariff, bought = rule(seed)
    bounds = list(zip(tariff.min, tariff.max, strict=True))
    best = linprog(-bought, A_eq=np.ones((1, 6)), b_eq=[6 * tariff.mean], bounds=bounds)
    assert tariff.dearest(bought[None])[0] @ bought == pytest.approx(-best.fun)
