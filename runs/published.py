"""The five published studies: their printed figures, the runs that give ours, and the rule that judges each pair."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from statistics import mode
from typing import Any, Literal

import numpy as np

from stackgrid.errors import InfeasibleError
from stackgrid.runs.loading import load_case
from stackgrid.runs.methods import solve_case
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Settings, Watcher
from stackgrid.simulation.events import Event
from stackgrid.simulation.replay import Replay

MATCH = 0.01
UNCHANGED = 1e-4
RULE = (
    f"A figure matches if it is within {MATCH:.0%} of the published one, and does not move the other way from its "
    "baseline. Further off, it agrees in direction if both rise, both fall or both stay level against their baselines. "
    f"Any other figure differs. A change under {UNCHANGED:.2%} counts as level."
)
Verdict = Literal["matches", "agrees in direction", "differs"]
VERDICTS: tuple[Verdict, ...] = ("matches", "agrees in direction", "differs")
_MOVES = {1: "rises", 0: "stays level", -1: "falls"}


@dataclass(frozen=True)
class Finding:
    figure: str
    unit: str
    published: float
    ours: float
    cause: str
    """What keeps the two apart, where they do not match."""
    baseline: "Finding | None" = None
    """The same figure in the variant that the paper compares this one with."""

    @property
    def changes(self) -> tuple[float, float] | None:
        """The published change and ours, each as a share of its baseline."""
        base = self.baseline
        return (_change(self.published, base.published), _change(self.ours, base.ours)) if base else None

    @property
    def verdict(self) -> Verdict:
        theirs, ours = map(_sign, self.changes or (0, 0))
        if abs(_change(self.ours, self.published)) <= MATCH and theirs * ours >= 0:
            return "matches"
        return "agrees in direction" if self.baseline and theirs == ours else "differs"

    @property
    def why(self) -> str:
        if self.verdict == "matches":
            return f"It is within {MATCH:.0%} of the published figure."
        if not self.changes:
            return self.cause
        theirs, ours = (_MOVES[_sign(change)] for change in self.changes)
        both = f"it {ours} in both" if theirs == ours else f"it {theirs} in the paper and {ours} here"
        return f"Against its baseline {both}. {self.cause}"

    @property
    def summary(self) -> dict[str, Any]:
        def pair(finding: Finding) -> dict[str, Any]:
            return {"figure": finding.figure, "published": float(finding.published), "ours": float(finding.ours)}

        baseline = self.baseline and pair(self.baseline)
        return pair(self) | {"unit": self.unit, "baseline": baseline, "verdict": self.verdict, "why": self.why}


def _change(value: float, base: float) -> float:
    """From zero, any change is taken as a share of the new value. A solver's round-off is no change."""
    return (value - base) / (abs(base) if abs(base) > 1e-6 else abs(value)) if abs(value - base) > 1e-6 else 0.0


def _sign(change: float) -> int:
    return int(change > UNCHANGED) - int(change < -UNCHANGED)


class StudyRunner(Watcher):
    """Solves bundled cases without verifying them, and notes each run so that a user can repeat it."""

    def __init__(self, study: str, watcher: Watcher) -> None:
        self._study, self._watcher = study, watcher
        self.runs: list[dict[str, Any]] = []

    def round(self, progress: Any) -> None:
        self._watcher.round(progress)

    def announce(self, doing: str) -> None:
        self._watcher.stage(f"{self._study}: {doing}")

    def solve(
        self, label: str, case: str, method: str, set: Mapping[str, Any] | None = None, time_limit: float | None = None
    ) -> Result:
        self.announce(label)
        result = self._attempt(case, Settings(method, verify=False, time_limit=time_limit), set)
        if not result.outcome.feasible:
            raise InfeasibleError(f"{self._study}, {label}: {result.outcome.reason}")
        run = {"label": label, "case": case, "method": method, "set": dict(set or {}), "time_limit": time_limit}
        self.runs.append(run | {"status": result.outcome.status, "seconds": result.seconds})
        return result

    def least_feasible(self, case: str, key: str, enough: float) -> float:
        """The lowest value of a key at which a central plan exists, to 1e-4 of a value that is `enough`."""
        self.announce(f"the least feasible {key}")
        low, high = 0.0, enough
        while high - low > 1e-4 * enough:
            middle = (low + high) / 2
            feasible = self._attempt(case, Settings("central"), {key: middle}).outcome.feasible
            low, high = (low, middle) if feasible else (middle, high)
        return high

    def _attempt(self, name: str, settings: Settings, set: Mapping[str, Any] | None) -> Result:
        result = solve_case(load_case(name, set), settings, self)
        if result.outcome.status == "interrupted":
            raise KeyboardInterrupt
        return result


def energy(result: Result, agent: str, device: str, variable: str = "injection") -> float:
    """A power of one device, summed over the horizon."""
    return result.case.horizon.step_hours * float(result.dispatch[agent, device, variable].sum())


def followers_cost(result: Result, prefix: str = "") -> float:
    """What the followers whose names start with `prefix` pay in all."""
    return sum(follower.cost for name, follower in result.outcome.followers.items() if name.startswith(prefix))


DISCO_SOURCE = "Bahramara, Parsa Moghaddam and Haghifam (2015), doi:10.1049/iet-gtd.2015.0327"


DISCO_PRICES = np.array(
    [90, 40, 37, 37, 37, 35, 35, 41, 49, 76, 80, 85, 87, 80, 70, 65, 65, 80, 80, 85, 49, 37, 37, 37]
)


DISCO_ENERGIES = {  # MWh a day, under central planning and in the game
    "Generation of MG1": (("MG1", "dg", "injection"), 70.29, 73.29),
    "Generation of MG2": (("MG2", "dg", "injection"), 73.16, 74.41),
    "Generation of MG3": (("MG3", "dg", "injection"), 123.11, 123.11),
    "Load cut in MG1": (("MG1", "demand", "cut"), 0.322, 1.073),
    "Load cut in MG2": (("MG2", "demand", "cut"), 0.391, 0.978),
    "Load cut in MG3": (("MG3", "demand", "cut"), 0.491, 1.479),
    "Battery charge": (("MG1", "battery", "charge"), 2.68, 3.079),
    "Battery discharge": (("MG1", "battery", "discharge"), 2.425, 2.77),
    "Bought wholesale": (("Disco", "market", "injection"), 28.86, 22.32),
}


DISCO_WIND = "The paper does not list its wind, and the best price in this hour moves with our stand-in."


DISCO_WIDTHS = (
    "The wind and the widths of the scenarios are stand-ins, and they move the expected output of the generators."
)


DISCO_TOTAL = "The paper does not define its total for the game. Ours is the sum of the microgrids' costs."


def disco_microgrids(runner: StudyRunner) -> Iterator[Finding]:
    """A distribution company and three microgrids."""
    prices = runner.solve("the game at forecast values", "disco-microgrids", "iterative").prices["MG1"].to_numpy()
    same = np.isclose(prices, DISCO_PRICES, rtol=1e-4)
    if same.any():
        figure = f"Mean of the {same.sum()} equal prices"
        yield Finding(figure, "USD/MWh", DISCO_PRICES[same].mean(), prices[same].mean(), DISCO_WIND)
    for step in np.flatnonzero(~same):
        yield Finding(f"Price in hour {step + 1}", "USD/MWh", DISCO_PRICES[step], prices[step], DISCO_WIND)

    central = runner.solve("central planning over the scenarios", "disco-microgrids-stochastic", "central")
    game = runner.solve("the game over the scenarios", "disco-microgrids-stochastic", "iterative")
    for figure, (place, planned, played) in DISCO_ENERGIES.items():
        yield (baseline := Finding(f"{figure}, central", "MWh", planned, energy(central, *place), DISCO_WIDTHS))
        yield Finding(f"{figure}, game", "MWh", played, energy(game, *place), DISCO_WIDTHS, baseline)
    yield (baseline := Finding("Total cost, central", "USD", 11_243, central.summary["total_cost"], DISCO_WIDTHS))
    yield Finding("Total cost, game", "USD", 12_924.8, followers_cost(game), DISCO_TOTAL, baseline)


DSO_SOURCE = "Shams, MansourLakouraj, Liu, Javadi and Catalão, doi:10.1109/MIAS.2022.3214010"


DSO_PRICES = {"MG1": 55, "MG2": 45, "MG3": 60, "MG4": 60}


DSO_MONEY = {  # expected USD a day, at the fixed price and in the game
    "Operator's revenue": (23_596, 24_112),
    "Operator's cost": (19_966, 20_000),
    "Operator's profit": (3_630, 4_112),
    "Microgrids' cost": (24_652, 24_145),
}


DSO_SERIES = "The paper only plots its series: our wholesale prices are stand-ins, and our 730 days are synthetic."


DSO_DEARER = (
    "At the paper's own prices, three microgrids pay more than 50, and the fourth what its diesel would cost it."
)


def dso_hydrogen(runner: StudyRunner) -> Iterator[Finding]:
    """A system operator and four hydrogen microgrids."""
    game = runner.solve("five games, one for each scenario", "dso-hydrogen-scenarios", "iterative")
    fixed = runner.solve("the fixed price of 50", "dso-hydrogen-scenarios", "fixed")
    scenarios = game.summary["scenarios"]
    for name, price in DSO_PRICES.items():
        ours = mode(round(p, 2) for scenario in scenarios for p in scenario["followers"][name]["prices"])
        yield Finding(f"Most frequent price for {name}", "USD/MWh", price, ours, DSO_SERIES)
    for (figure, published), at_fixed, in_game in zip(DSO_MONEY.items(), _money(fixed), _money(game), strict=True):
        yield (baseline := Finding(f"{figure}, fixed price", "USD", published[0], at_fixed, DSO_SERIES))
        cause = DSO_DEARER if figure == "Microgrids' cost" else DSO_SERIES
        yield Finding(f"{figure}, game", "USD", published[1], in_game, cause, baseline)


def _money(result: Result) -> tuple[float, ...]:
    cost, profit = result.summary["leader_cost"], result.summary["leader_profit"]
    return cost + profit, cost, profit, followers_cost(result)


DC_SOURCE = (
    "The thesis chapter on DC microgrid operation with hybrid storage, islanding constraints and demand response"
)


DIRECT_SECONDS = 20.0  # its best answer comes early, and the proof very late


NO_RESERVE = {"leader.islanding_reserve": False}


DC_VARIANTS: dict[str, tuple[str, Mapping[str, Any], str | None]] = {
    # the method, the keys that are set, and the variant that is our baseline
    "game": ("iterative", {}, None),
    "direct control": ("direct", {}, "game"),
    "wholesale price": ("fixed", {}, "game"),
    "no reserve": ("iterative", NO_RESERVE, "game"),
    "no hydrogen": ("iterative", NO_RESERVE | {"leader.devices.hydrogen.enabled": False}, "no reserve"),
    "no battery": ("iterative", {"leader.devices.battery.enabled": False}, "game"),
    "no demand response": ("iterative", {"followers.*.strategy": "inflexible"}, "game"),
}


DC_PUBLISHED = {  # USD a day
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


DC_SERIES = "The chapter only plots its series, so ours are stand-ins, and our fuel cell has losses where its has none."


DC_HYDROGEN = "Without hydrogen our stand-ins cannot hold the reserve, so it is off here and in our baseline."


DC_NIGHT = "Our leader raises prices at the inflexible peak, so it must lower them at night, when the homes buy most."


DC_SHIFT = "The homes' cost only follows which hours the leader makes dear, and that turns on the stand-in series."


DC_CAPTIVE = "Our inflexible homes charge in the evening peak, and their bill rises by more than the cost of supply."


DC_CAUSES = {
    "Profit, no hydrogen": DC_HYDROGEN,
    "Profit, no demand response": DC_CAPTIVE,
    "Homes' cost, wholesale price": DC_NIGHT,
    "Homes' cost, no hydrogen": DC_SHIFT,
    "Homes' cost, no battery": DC_SHIFT,
}


DC_LOSSES = "The reserve is planned without line losses, which reserve_margin covers."


def dc_microgrid(runner: StudyRunner) -> Iterator[Finding]:
    """An electricity and hydrogen DC microgrid with an islanding reserve."""
    results = {
        label: runner.solve(label, "dc-microgrid", method, keys, DIRECT_SECONDS if method == "direct" else None)
        for label, (method, keys, _) in DC_VARIANTS.items()
    }
    for figure, published in DC_PUBLISHED.items():
        yield from _variants(figure, published, {label: MEASURES[figure](r) for label, r in results.items()})
    drawn = runner.solve("the mean of 20,000 draws", "dc-microgrid-uncertain", DC_VARIANTS["game"][0]).summary
    yield Finding(
        "Profit, game on drawn days", "USD", DC_PUBLISHED["Profit"]["game"], drawn["leader_profit"], DC_SERIES
    )

    game = results["game"]
    price = dict(game.case.leader.devices["hydrogen"])["price"]
    yield Finding("Hydrogen sales", "USD", 67.41, float(price @ game.outcome.dispatch["hydrogen"]["sold"]), DC_SERIES)
    yield Finding("Curtailed, no hydrogen", "%", 36, _curtailed(results["no hydrogen"]), DC_SERIES)
    runner.announce("islanding at 05:00")
    yield (shed := Finding("Shed at 05:00, no reserve", "kW", 12.48 + 37.17, _shed(results["no reserve"]), DC_SERIES))
    yield Finding("Shed at 05:00, with reserve", "kW", 0, _shed(game), DC_LOSSES, shed)


def _variants(figure: str, published: Mapping[str, float], ours: Mapping[str, float]) -> Iterator[Finding]:
    """The chapter compares every variant with its game."""
    for label, theirs in published.items():
        name, base = f"{figure}, {label}", DC_VARIANTS[label][2]
        against = f"{figure}, game" + ("" if base == "game" else f" (ours with {base})")
        baseline = Finding(against, "USD", published["game"], ours[base], DC_SERIES) if base else None
        yield Finding(name, "USD", theirs, ours[label], DC_CAUSES.get(name, DC_SERIES), baseline)


def _curtailed(result: Result) -> float:
    curtailed, used = (
        sum(energy(result, result.case.leader.name, device, variable) for device in ("wind", "solar"))
        for variable in ("curtailed", "injection")
    )
    return 100 * curtailed / (curtailed + used)


def _shed(result: Result) -> float:
    """The mean power that goes unserved in one hour of islanding from 05:00."""
    return Replay(result.case, result.outcome).play(Event(5, 1), recover=False).unserved_energy


REMOTE_SOURCE = "Battistelli, Agalgaonkar and Pal, on the probabilistic dispatch of remote hybrid microgrids"


REMOTE_PRINT = (
    "The paper's own prices cannot give its costs (see docs/systems/remote-hybrid.md), and some loads are stand-ins."
)


REMOTE_CONVERTER = "A smaller converter only removes options, so it cannot lower the cost as the paper prints."


REMOTE_LOADS = "The limit rests on critical and charging loads that the paper does not list."


REMOTE_CASES = {  # what sets it apart, its published cost in EUR, and its baseline
    "a": ("the base", 9_475, None),
    "b": ("one generator", 14_933, "a"),
    "c": ("no battery", 18_637, "a"),
    "d": ("a 500 kW converter", 9_395, "a"),
    "e": ("fewer charging cuts", 9_486, "a"),
    "f": ("residential", 22_492, "a"),
    "g": ("F with vehicle-to-grid", 20_682, "f"),
}


def remote_hybrid(runner: StudyRunner) -> Iterator[Finding]:
    """A remote microgrid with an AC and a DC bus."""
    costs: dict[str | None, Finding] = {}
    for letter, (what, published, baseline) in REMOTE_CASES.items():
        case = letter.upper()
        ours = runner.solve(f"case {case}", f"remote-hybrid-{letter}", "central").summary["total_cost"]
        cause = REMOTE_CONVERTER if letter == "d" else REMOTE_PRINT
        costs[letter] = Finding(f"Cost of {case}, {what}", "EUR", published, ours, cause, costs.get(baseline))
        yield costs[letter]
    sampled = runner.solve("case A over 1,000 draws", "remote-hybrid-a", "central", {"uncertainty.plan": "scenarios"})
    yield Finding(
        "Expected cost of A over 1,000 draws", "EUR", REMOTE_CASES["a"][1], sampled.summary["total_cost"], REMOTE_PRINT
    )
    rating = runner.least_feasible("remote-hybrid-a", "leader.devices.converter.max_power", 500)
    yield Finding("Smallest feasible converter", "kW", 500, rating, REMOTE_LOADS)
    share = runner.least_feasible("remote-hybrid-a", "leader.devices.station.curtail_share", 1)
    yield Finding("Least feasible share of charging cuts", "%", 45, 100 * share, REMOTE_LOADS)


PROSUMER_SOURCE = "Damisa, Nwulu and Sun, on robust energy and reserve dispatch for prosumer microgrids"


PROSUMER_CASES = (1, 2, 3)


PROSUMER_PUBLISHED = {
    ("Cost", "USD"): (486.41, 461.76, 400.779),
    ("Diesel output", "kWh"): (4623.94, 3032.50, 2453.72),
    ("Peak of diesel 1", "kW"): (150, 121.80, 137.36),
    ("Peak of diesel 2", "kW"): (140.64, 62.74, 0),
}


PROSUMER_CAUSE = "The series are stand-ins, and we correct the paper's battery and ramp equations."


PROSUMER_RAMP = "As printed, the ramp limits output plus reserve, and no diesel can start or stop. We correct both."


def prosumer_reserves(runner: StudyRunner) -> Iterator[Finding]:
    """Each case is the baseline of the next: the second adds aggregators, and the third is robust."""
    ours = [_figures(runner.solve(f"case {case}", f"prosumer-reserves-{case}", "central")) for case in PROSUMER_CASES]
    for at, ((figure, unit), published) in enumerate(PROSUMER_PUBLISHED.items()):
        finding, cause = None, PROSUMER_RAMP if figure == "Peak of diesel 1" else PROSUMER_CAUSE
        for case, theirs, figures in zip(PROSUMER_CASES, published, ours, strict=True):
            yield (finding := Finding(f"{figure}, case {case}", unit, theirs, figures[at], cause, finding))


def _figures(result: Result) -> tuple[float, ...]:
    diesels = "diesel1", "diesel2"
    peaks = (result.outcome.dispatch[diesel]["injection"].max() for diesel in diesels)
    return result.summary["total_cost"], sum(energy(result, "MGO", diesel) for diesel in diesels), *peaks
