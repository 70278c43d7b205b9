"""A prosumer microgrid with reserves and aggregators: the printed figures, and ours."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from stackgrid.report.published import Chart, by_choice
from stackgrid.runs.published.findings import Finding, StudyRunner, energy
from stackgrid.runs.result import Result

SOURCE = "Damisa, Nwulu and Sun, on robust energy and reserve dispatch for prosumer microgrids"

CASES = (1, 2, 3)  # the second adds aggregators, and the third is robust
PUBLISHED = {
    ("Cost", "USD"): (486.41, 461.76, 400.779),
    ("Diesel output", "kWh"): (4623.94, 3032.50, 2453.72),
    ("Peak of diesel 1", "kW"): (150, 121.80, 137.36),
    ("Peak of diesel 2", "kW"): (140.64, 62.74, 0),
}
DIESELS = "diesel1", "diesel2"
BATTERY_SIZES: dict[str, dict[str, tuple[float, ...]]] = {  # kWh, besides the case's own
    "max_energy": {"industrial": (40, 50), "commercial": (20, 25)},
    "min_energy": {"industrial": (15, 25), "commercial": (7.5, 12.5)},
}

SERIES = "The paper does not list its series, so ours are stand-ins."
CORRECTED = "The series are stand-ins, and we correct the paper's battery and ramp equations."


def study(runner: StudyRunner) -> Iterator[Finding | Chart]:
    """The three cases, with the battery and ramp equations corrected, and as printed."""
    corrected = {f"case {n}": runner.solve(f"case {n}", f"prosumer-reserves-{n}", "central") for n in CASES}
    printed = {
        (label := f"case {n}, as printed"): runner.solve(label, f"prosumer-reserves-{n}-printed", "central")
        for n in CASES
    }
    yield from _findings(corrected, CORRECTED)
    yield from _findings(printed, SERIES)

    results = {label.capitalize(): result for label, result in (corrected | printed).items()}
    for way, caption in (
        ("up", "Power held ready for less wind and sun, or more demand."),
        ("down", "Power that can be given up. It is free, so other shares would cost the same."),
    ):
        held = by_choice({label: _reserve(result, way) for label, result in results.items()})
        caption += " In case 3, the aggregators' part is their unpaid standby."
        yield Chart(f"{way}-reserve", f"{way.capitalize()} reserve by source", caption, "Power (kW)", held, "areas")
    output = {
        diesel: pd.DataFrame({label: result.dispatch["MGO", diesel, "injection"] for label, result in results.items()})
        for diesel in DIESELS
    }
    yield Chart("diesels", "The diesels' output", "In each case.", "Power (kW)", by_choice(output))
    yield from _battery_sweeps(runner, corrected["case 2"])


def _battery_sweeps(runner: StudyRunner, base: Result) -> Iterator[Chart]:
    for key, sizes in BATTERY_SIZES.items():
        costs = {}
        for name, values in sizes.items():
            costs[name] = runner.sweep(base.case.name, f"followers.{name}.devices.battery.{key}", values)
            own = dict(base.case.followers[name].devices["battery"])[key].max()
            costs[name] = pd.concat([costs[name], pd.Series({own: base.summary["total_cost"]})])
        table = pd.DataFrame(costs).sort_index().rename_axis(f"{key} (kWh)")
        yield Chart(key, f"Cost by a battery's {key}", "Case 2, one battery at a time.", "Cost (USD)", table, "sweep")


def _findings(results: Mapping[str, Result], cause: str) -> Iterator[Finding]:
    """Each case is the baseline of the next."""
    ours = {label: _figures(result) for label, result in results.items()}
    for at, ((figure, unit), published) in enumerate(PUBLISHED.items()):
        finding = None
        for label, theirs in zip(ours, published, strict=True):
            yield (finding := Finding(f"{figure}, {label}", unit, theirs, ours[label][at], cause, finding))


def _figures(result: Result) -> Sequence[float]:
    """Our figures, in the order of `PUBLISHED`."""
    peaks = (result.outcome.dispatch[diesel]["injection"].max() for diesel in DIESELS)
    return result.summary["total_cost"], sum(energy(result, "MGO", diesel) for diesel in DIESELS), *peaks


def _reserve(result: Result, way: str) -> pd.DataFrame:
    held = result.dispatch.xs(f"{way}_reserve", axis=1, level="variable")
    return held.set_axis([f"{agent} {device}" for agent, device in held], axis=1)
