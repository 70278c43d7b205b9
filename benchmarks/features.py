"""How near the loop comes to the optimum on synthetic games with other tariffs, aims and costs, on untuned seeds.

For a quick trial: add --seeds 1
"""

import argparse
import sys
import time

import numpy as np

from benchmarks.games import FEATURE_KINDS, feature_game
from stackgrid.agents.aim import Aim
from stackgrid.cli.console import print_table
from stackgrid.market.exact import solve_exact
from stackgrid.market.game import Game, play

FIRST_SEED = 7000
NEAR, SHARE_NEAR, FAR = 0.001, 0.8, 0.01  # the targets


def main(seeds: int, seconds: float) -> bool:
    """Whether both targets are met. Where the optimum is not proved in `seconds`, the best known point stands in."""
    rows, everything = [], []
    for kind in FEATURE_KINDS:
        results = []
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            game, started = feature_game(kind, seed), time.process_time()
            loop, spent = play(Game(game)), time.process_time() - started
            exact = solve_exact(game, loop if loop.feasible else None, seconds)
            if exact.objective is not None:
                short = np.inf if loop.objective is None else Aim(game).sense * (exact.objective - loop.objective)
                results.append((max(short, 0) / abs(exact.objective), exact.status == "optimal", loop.rounds, spent))
        shares, proved, rounds, times = np.reshape(results, (-1, 4)).T
        everything += shares.tolist()
        counts = len(shares), int(proved.sum()), int((shares <= NEAR).sum())
        rows.append(
            [kind, *map(str, counts), f"{shares.max(initial=0):.3%}", f"{rounds.mean():.0f}", f"{times.mean():.1f}"]
        )
    print_table(["Kind", "Games", "Proved", "Within 0.1%", "Worst shortfall", "Mean rounds", "Seconds"], rows)
    near, worst = float(np.mean(np.array(everything) <= NEAR)), max(everything)
    print(f"\nWithin {NEAR:.1%}: {near:.0%} (target {SHARE_NEAR:.0%}). Worst: {worst:.2%} short (target {FAR:.0%}).")
    return near >= SHARE_NEAR and worst <= FAR


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=60.0)
    sys.exit(not main(**vars(parser.parse_args())))
