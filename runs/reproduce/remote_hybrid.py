"""A remote microgrid with an AC and a DC bus."""

from collections.abc import Iterator

from stackgrid.runs.reproduce.bench import Bench
from stackgrid.runs.reproduce.findings import Finding

SOURCE = "Battistelli, Agalgaonkar and Pal, on the probabilistic dispatch of remote hybrid microgrids"
PRINT = (
    "The paper's own prices cannot give its costs (see docs/systems/remote-hybrid.md), and some loads are stand-ins."
)
CONVERTER = "A smaller converter only removes options, so it cannot lower the cost as the paper prints."
LOADS = "The limit rests on critical and charging loads that the paper does not list."

CASES = {  # what sets it apart, its published cost in EUR, and its baseline
    "a": ("the base", 9_475, None),
    "b": ("one generator", 14_933, "a"),
    "c": ("no battery", 18_637, "a"),
    "d": ("a 500 kW converter", 9_395, "a"),
    "e": ("fewer charging cuts", 9_486, "a"),
    "f": ("residential", 22_492, "a"),
    "g": ("F with vehicle-to-grid", 20_682, "f"),
}


def findings(bench: Bench) -> Iterator[Finding]:
    costs: dict[str | None, Finding] = {}
    for letter, (what, published, baseline) in CASES.items():
        case = letter.upper()
        ours = bench.solve(f"case {case}", f"remote-hybrid-{letter}", "central").summary["total_cost"]
        cause = CONVERTER if letter == "d" else PRINT
        costs[letter] = Finding(f"Cost of {case}, {what}", "EUR", published, ours, cause, costs.get(baseline))
        yield costs[letter]
    sampled = bench.solve("case A over 1,000 draws", "remote-hybrid-a", "central", {"uncertainty.plan": "scenarios"})
    yield Finding("Expected cost of A over 1,000 draws", "EUR", CASES["a"][1], sampled.summary["total_cost"], PRINT)
    rating = bench.least_feasible("remote-hybrid-a", "leader.devices.converter.max_power", 500)
    yield Finding("Smallest feasible converter", "kW", 500, rating, LOADS)
    share = bench.least_feasible("remote-hybrid-a", "leader.devices.station.curtail_share", 1)
    yield Finding("Least feasible share of charging cuts", "%", 45, 100 * share, LOADS)
