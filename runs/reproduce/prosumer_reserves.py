"""A prosumer microgrid with reserves and aggregators."""

from collections.abc import Iterator

from stackgrid.runs.reproduce.bench import Bench, energy
from stackgrid.runs.reproduce.findings import Finding
from stackgrid.runs.result import Result

SOURCE = "Damisa, Nwulu and Sun, on robust energy and reserve dispatch for prosumer microgrids"
CASES = (1, 2, 3)
PUBLISHED = {
    ("Cost", "USD"): (486.41, 461.76, 400.779),
    ("Diesel output", "kWh"): (4623.94, 3032.50, 2453.72),
    ("Peak of diesel 1", "kW"): (150, 121.80, 137.36),
    ("Peak of diesel 2", "kW"): (140.64, 62.74, 0),
}

CAUSE = "The series are stand-ins, and we correct the paper's battery and ramp equations."
RAMP = "As printed, the ramp limits output plus reserve, and no diesel can start or stop. We correct both."


def findings(bench: Bench) -> Iterator[Finding]:
    """Each case is the baseline of the next: the second adds aggregators, and the third is robust."""
    ours = [_figures(bench.solve(f"case {case}", f"prosumer-reserves-{case}", "central")) for case in CASES]
    for at, ((figure, unit), published) in enumerate(PUBLISHED.items()):
        finding, cause = None, RAMP if figure == "Peak of diesel 1" else CAUSE
        for case, theirs, figures in zip(CASES, published, ours, strict=True):
            yield (finding := Finding(f"{figure}, case {case}", unit, theirs, figures[at], cause, finding))


def _figures(result: Result) -> tuple[float, ...]:
    diesels = "diesel1", "diesel2"
    peaks = (result.outcome.dispatch[diesel]["injection"].max() for diesel in diesels)
    return result.summary["total_cost"], sum(energy(result, "MGO", diesel) for diesel in diesels), *peaks
