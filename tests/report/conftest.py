import pytest

import stackgrid
from tests.report.village import HOSTILE, uncertain, village

_MAKERS = {
    "run": lambda get: stackgrid.run(village(*HOSTILE)),
    "central": lambda get: stackgrid.run(village(), method="central"),
    "infeasible": lambda get: stackgrid.run(village(), set={"leader.devices.grid.max_import": 1}, method="fixed"),
    "scenarios": lambda get: stackgrid.run(uncertain(), verify=False),
    "replay": lambda get: stackgrid.island(get("run"), at="all", hours=3),
    "event": lambda get: stackgrid.island(get("run"), at=2, hours=2),
    "stress": lambda get: stackgrid.stress(get("run"), samples=6),
    "comparison": lambda get: stackgrid.compare(
        village(network=False), methods=["central"], leader_strategies=["negotiate", "best-response"]
    ),
    "sweep": lambda get: stackgrid.sweep(
        village(network=False), {"leader.devices.grid.max_import": [1, 40, 50]}, method="fixed", verify=False
    ),
}


@pytest.fixture(scope="session")
def made():
    """A result of each kind, solved once."""
    results = {}

    def get(kind):
        if kind not in results:
            results[kind] = _MAKERS[kind](get)
        return results[kind]

    return get


@pytest.fixture(scope="session")
def saved(made, tmp_path_factory):
    """The run folder of each kind. Tests must leave it as it is."""
    root = tmp_path_factory.mktemp("folders")
    return lambda kind: root / kind if (root / kind).exists() else made(kind).save(root / kind)


@pytest.fixture(scope="session")
def crowd(tmp_path_factory):
    """The run folder of 1,000 followers."""
    homes = {f"home {n}": {"devices": {"demand": {"type": "load", "power": n + 1}}} for n in range(1000)}
    result = stackgrid.run(village(network=False) | {"followers": homes}, method="central")
    return result.save(tmp_path_factory.mktemp("crowd"))
