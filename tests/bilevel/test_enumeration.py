from functools import cache

import numpy as np
import pytest

from stackgrid.bilevel import solve_bilevel
from tests.bilevel.problems import build, enumerate_active_sets, random_table

SEEDS = range(20, 45)


@cache
def reference(seed, pricing):
    return enumerate_active_sets(random_table(seed, pricing))


@pytest.mark.parametrize("pricing", [False, True])
def test_agrees_with_an_enumeration_of_active_sets(either_install, pricing):
    statuses = set()
    for seed in SEEDS:
        model = build(random_table(seed, pricing))
        result = solve_bilevel(model, [model.follower])
        statuses.add(result.status)
        found = {"infeasible": np.inf, "unbounded": -np.inf}.get(result.status, result.objective)
        assert found == pytest.approx(reference(seed, pricing), abs=1e-5), seed
    assert statuses == {"optimal", "infeasible", "unbounded"}
