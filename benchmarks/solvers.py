"""The exact solver and the loop against the textbook model, on the bundled games and on seeded synthetic ones.

Times are processor seconds from the validated case to the answer, all set-up included. Tune with `--tuning`, so that
the seeds that are reported stay unseen. For a quick trial: python -m benchmarks.solvers --tuning --quick
With `--checkout`, they race against another version of themselves instead.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean, median
from typing import TypeVar

import numpy as np

from benchmarks.checkout import HERE, ask, start
from benchmarks.games import Tables, random_game
from benchmarks.textbook import solve_textbook
from stackgrid.cli.console import print_table
from stackgrid.market.exact import Equilibrium, solve_exact
from stackgrid.market.game import Game, play
from stackgrid.market.verification import OPTIMAL_GAP
from stackgrid.optim.solver import Status
from stackgrid.report.verdict import figure
from stackgrid.runs.loading import load_case
from stackgrid.scenarios.case import Case

BUNDLED = ("disco-microgrids", "dso-hydrogen", "aggregator-game", "dc-microgrid", "disco-microgrids-stochastic")
SIZES = {  # followers and steps
    "microgrids": ((2, 12), (3, 12), (4, 12), (2, 24)),
    "prosumers": ((3, 12), (5, 12), (3, 24), (5, 24)),
    "homes": ((2, 8), (4, 8), (2, 12)),
}
TUNING_SEEDS, REPORTING_SEEDS = (10, 11, 12), (4000, 4001, 4002)
BASELINE_SECONDS = 40.0  # a baseline that is cut short counts with this time, which understates the ratios
EXACT_SECONDS = 120.0

T = TypeVar("T")

_RACER = f"""
from stackgrid.market.exact import solve_exact

for line in sys.stdin:
    case, seconds = load_case(json.loads(line)), []
    for solve in (lambda: solve_exact(case, time_limit={EXACT_SECONDS}), lambda: play(Game(case))):
        started = time.process_time()
        solve()
        seconds.append(time.process_time() - started)
    print(json.dumps(seconds), flush=True)
"""


@dataclass(frozen=True)
class Race:
    game: str
    baseline_seconds: float
    exact_seconds: float
    loop_seconds: float
    baseline_status: Status
    baseline_profit: float
    exact: Equilibrium
    loop_profit: float | None
    rounds: int

    @property
    def shortfall(self) -> float:
        """The share of the optimum that the loop misses. Without a proof, it is measured from the bound."""
        best = self.exact.bound
        if best is None or self.loop_profit is None:
            return 0.0 if self.exact.status == "infeasible" else float("inf")
        return max(best - self.loop_profit, 0) / abs(best)

    @property
    def refuted(self) -> bool:
        """Whether the baseline or the loop earned more than the exact solver says that anyone can."""
        best = self.exact.bound
        earned = max(self.baseline_profit, -float("inf") if self.loop_profit is None else self.loop_profit)
        if best is None:
            return self.exact.status == "infeasible" and earned > -float("inf")
        return earned > best + OPTIMAL_GAP * abs(best)

    @property
    def cells(self) -> list[str]:
        cut = ">" if self.baseline_status == "time_limit" else ""
        seconds = self.exact_seconds, self.loop_seconds
        return [
            *(self.game, self.exact.status, figure(self.exact.objective), f"{cut}{self.baseline_seconds:.2f}"),
            *(f"{spent:.2f}" for spent in seconds),
            *(f"{cut}{self.baseline_seconds / spent:.1f}" for spent in seconds),
            *(str(self.rounds), f"{self.shortfall:.3%}"),
        ]


def _timed(solve: Callable[[], T]) -> tuple[T, float]:
    started = time.process_time()
    return solve(), time.process_time() - started


def race(case: Case) -> Race:
    print(f"Timing {case.name}", file=sys.stderr)
    baseline, baseline_seconds = _timed(lambda: solve_textbook(case, BASELINE_SECONDS))
    exact, exact_seconds = _timed(lambda: solve_exact(case, time_limit=EXACT_SECONDS))
    loop, loop_seconds = _timed(lambda: play(Game(case)))
    seconds = baseline_seconds, exact_seconds, loop_seconds
    return Race(case.name, *seconds, *baseline, exact, loop.leader_profit, loop.rounds)


def synthetic(seeds: tuple[int, ...], quick: bool) -> Iterator[Tables]:
    for kind, sizes in SIZES.items():
        for size in sizes[:1] if quick else sizes:
            for seed in seeds[:1] if quick else seeds:
                yield random_game(kind, seed, *size)


def beside(checkout: Path, games: list[Tables | str]) -> bool:
    """Whether neither method is slower than that of another checkout."""
    with start(checkout, _RACER) as theirs, start(HERE, _RACER) as ours:
        speeds = [np.divide(*ask([theirs, ours], game)) for game in games]
    means = [geometric_mean(each) for each in np.transpose(speeds)]
    for method, mean, least in zip(("The exact solver", "The loop"), means, np.min(speeds, axis=0), strict=True):
        print(f"{method} is {mean:.2f} times as fast as the other's on {len(games)} games, and {least:.2f} at worst.")
    return min(means) >= 1


def main(tuning: bool = False, quick: bool = False, checkout: Path | None = None) -> bool:
    """Print the figures, and say whether every target is met. `quick` takes only the smallest game of each kind."""
    names, games = () if quick else BUNDLED, list(synthetic(TUNING_SEEDS if tuning else REPORTING_SEEDS, quick))
    if checkout:
        return beside(checkout, [*names, *games])
    bundled, seeded = ([race(load_case(game)) for game in each] for each in (names, games))
    races = bundled + seeded
    header = [
        "Game",
        "Status",
        "Profit",
        "Baseline s",
        "Exact s",
        "Loop s",
        "Exact ×",
        "Loop ×",
        "Rounds",
        "Loop short",
    ]
    print_table(header, [one.cells for one in races], words=2)

    slow = [one for one in races if one.baseline_seconds >= 1] or races
    exact_ratio = geometric_mean(one.baseline_seconds / one.exact_seconds for one in slow)
    loop_ratio = geometric_mean(one.baseline_seconds / one.loop_seconds for one in slow)
    proved = sum(one.exact.proven and one.exact.status != "time_limit" and not one.refuted for one in races)
    shortfalls = [one.shortfall for one in seeded if one.exact.status != "infeasible"]
    hits = sum(shortfall <= OPTIMAL_GAP for shortfall in shortfalls) / len(shortfalls)
    targets = {
        f"Exact solver over baseline, on the {len(slow)} slow games: {exact_ratio:.1f}× (target 10)": exact_ratio >= 10,
        f"Loop over baseline, on the same games: {loop_ratio:.1f}× (target 3)": loop_ratio >= 3,
        f"Games proved, with no other method above the bound: {proved} of {len(races)}": proved == len(races),
        f"Loop optimal on {hits:.0%} of {len(shortfalls)} synthetic games (target 90%)": hits >= 0.9,
        f"Loop's shortfall: median {median(shortfalls):.3%}, worst {max(shortfalls):.3%} (target 0.25%)": (
            max(shortfalls) <= 0.0025
        ),
    }
    print("\nRatios are geometric means. A slow game takes the baseline a second or more.")
    for line, met in targets.items():
        print(f"{'met   ' if met else 'MISSED'} {line}")
    return all(targets.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the seeds that are set aside for tuning")
    parser.add_argument("--quick", action="store_true", help="only the smallest game of each kind")
    parser.add_argument("--checkout", type=Path, help="a folder that holds another version of Stackgrid")
    sys.exit(0 if main(**vars(parser.parse_args())) else 1)
