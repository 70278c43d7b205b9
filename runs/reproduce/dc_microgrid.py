"""An electricity and hydrogen DC microgrid with an islanding reserve."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from stackgrid.runs.reproduce.bench import Bench, energy, followers_cost
from stackgrid.runs.reproduce.findings import Finding
from stackgrid.runs.result import Result
from stackgrid.simulation.events import Event
from stackgrid.simulation.replay import Replay

SOURCE = "The thesis chapter on DC microgrid operation with hybrid storage, islanding constraints and demand response"
DIRECT_SECONDS = 20.0  # its best answer comes early, and the proof very late

NO_RESERVE = {"leader.islanding_reserve": False}
VARIANTS: dict[str, tuple[str, Mapping[str, Any], str | None]] = {
    # the method, the keys that are set, and the variant that is our baseline
    "game": ("iterative", {}, None),
    "direct control": ("direct", {}, "game"),
    "wholesale price": ("fixed", {}, "game"),
    "no reserve": ("iterative", NO_RESERVE, "game"),
    "no hydrogen": ("iterative", NO_RESERVE | {"leader.devices.hydrogen.enabled": False}, "no reserve"),
    "no battery": ("iterative", {"leader.devices.battery.enabled": False}, "game"),
    "no demand response": ("iterative", {"followers.*.strategy": "inflexible"}, "game"),
}
PUBLISHED = {  # USD a day
    "Profit": {
        "game": 138.55,
        "direct control": 143.37,
        "wholesale price": 135.73,
        "no reserve": 141.57,
        "no hydrogen": 2.45,
        "no battery": 137.39,
        "no demand response": 135.54,
    },
    "Homes' cost": {
        "game": 17.30,
        "direct control": 24.39,
        "wholesale price": 15.64,
        "no hydrogen": 16.10,
        "no battery": 17.12,
        "no demand response": 21.11,
    },
    "All consumers' cost": {"game": 209.65, "direct control": 217.67, "wholesale price": 206.01},
}
MEASURES: dict[str, Callable[[Result], float]] = {
    "Profit": lambda result: result.summary["leader_profit"],
    "Homes' cost": lambda result: followers_cost(result, "home"),
    "All consumers' cost": followers_cost,
}

SERIES = "The chapter only plots its series, so ours are stand-ins, and our fuel cell has losses where its has none."
HYDROGEN = "Without hydrogen our stand-ins cannot hold the reserve, so it is off here and in our baseline."
NIGHT = "Our leader raises prices at the inflexible peak, so it must lower them at night, when the homes buy most."
SHIFT = "The homes' cost only follows which hours the leader makes dear, and that turns on the stand-in series."
CAPTIVE = "Our inflexible homes charge in the evening peak, and their bill rises by more than the cost of supply."
CAUSES = {
    "Profit, no hydrogen": HYDROGEN,
    "Profit, no demand response": CAPTIVE,
    "Homes' cost, wholesale price": NIGHT,
    "Homes' cost, no hydrogen": SHIFT,
    "Homes' cost, no battery": SHIFT,
}
LOSSES = "The reserve is planned without line losses, which reserve_margin covers."


def findings(bench: Bench) -> Iterator[Finding]:
    results = {
        label: bench.solve(label, "dc-microgrid", method, keys, DIRECT_SECONDS if method == "direct" else None)
        for label, (method, keys, _) in VARIANTS.items()
    }
    for figure, published in PUBLISHED.items():
        yield from _variants(figure, published, {label: MEASURES[figure](r) for label, r in results.items()})
    drawn = bench.solve("the mean of 20,000 draws", "dc-microgrid-uncertain", VARIANTS["game"][0]).summary
    yield Finding("Profit, game on drawn days", "USD", PUBLISHED["Profit"]["game"], drawn["leader_profit"], SERIES)

    game = results["game"]
    price = dict(game.case.leader.devices["hydrogen"])["price"]
    yield Finding("Hydrogen sales", "USD", 67.41, float(price @ game.outcome.dispatch["hydrogen"]["sold"]), SERIES)
    yield Finding("Curtailed, no hydrogen", "%", 36, _curtailed(results["no hydrogen"]), SERIES)
    bench.announce("islanding at 05:00")
    yield (shed := Finding("Shed at 05:00, no reserve", "kW", 12.48 + 37.17, _shed(results["no reserve"]), SERIES))
    yield Finding("Shed at 05:00, with reserve", "kW", 0, _shed(game), LOSSES, shed)


def _variants(figure: str, published: Mapping[str, float], ours: Mapping[str, float]) -> Iterator[Finding]:
    """The chapter compares every variant with its game."""
    for label, theirs in published.items():
        name, base = f"{figure}, {label}", VARIANTS[label][2]
        against = f"{figure}, game" + ("" if base == "game" else f" (ours with {base})")
        baseline = Finding(against, "USD", published["game"], ours[base], SERIES) if base else None
        yield Finding(name, "USD", theirs, ours[label], CAUSES.get(name, SERIES), baseline)


def _curtailed(result: Result) -> float:
    curtailed, used = (
        sum(energy(result, result.case.leader.name, device, variable) for device in ("wind", "solar"))
        for variable in ("curtailed", "injection")
    )
    return 100 * curtailed / (curtailed + used)


def _shed(result: Result) -> float:
    """The mean power that goes unserved in one hour of islanding from 05:00."""
    return Replay(result.case, result.outcome).play(Event(5, 1), recover=False).unserved_energy
