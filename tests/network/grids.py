"""Small networks for the tests."""

import numpy as np

from stackgrid.scenarios.network import Network


def line(start, end, resistance=0.1, **keys):
    return {"from": start, "to": end, "resistance": resistance, **keys}


def network(kind="dc", **keys):
    lines = {"a": line(1, 2), "b": line(2, 3)}
    return Network(**{"type": kind, "voltage": 400, "slack": 1, "lines": lines, **keys})


def random_network(kind, seed, buses=9):
    """A random tree, with four more lines where it is DC."""
    rng = np.random.default_rng(seed)
    ends = [rng.permutation([bus, rng.integers(bus)]) for bus in range(1, buses)]
    ends += [rng.choice(buses, 2, replace=False) for _ in range(4 if kind == "dc" else 0)]
    lines = {
        f"L{at}": line(int(a), int(b), rng.uniform(0.01, 0.1), reactance=rng.uniform(0, 0.1) * (kind == "ac"))
        for at, (a, b) in enumerate(ends)
    }
    return network(kind, lines=lines, slack=int(rng.integers(buses))), rng
