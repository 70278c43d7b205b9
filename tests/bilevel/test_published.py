import json

import pytest

from stackgrid.bilevel import solve_bilevel
from tests.bilevel.problems import build


@pytest.mark.parametrize(("rows", "objective"), [(1, 1), (1e4, 1), (1e-4, 1), (1, 1e4), (1, 1e-4)])
def test_published_optima_survive_scaling(shared, rows, objective):
    paths = sorted(shared("bilevel").glob("*.json"))
    assert len(paths) >= 61
    for path in paths:
        table = json.loads(path.read_text())
        model = build(table, rows, objective)
        result = solve_bilevel(model, [model.follower])
        assert result.status == table["status"], path.name
        if result.status == "optimal":
            assert [result.objective, model.cost()] == pytest.approx([table["objective"]] * 2, abs=1e-6), path.name
