"""How near the loop comes to the optimum, with and without its search, on synthetic games that it was not tuned on.

It is a larger sample than that of `benchmarks.solvers`, and times nothing. For a quick trial: add --seeds 1
"""

import argparse

import numpy as np

from benchmarks.solvers import synthetic
from stackgrid.cli.console import print_table
from stackgrid.market.exact import solve_exact
from stackgrid.market.game import Game, play
from stackgrid.market.verification import OPTIMAL_GAP
from stackgrid.runs.loading import load_case

FIRST_SEED = 5000
EXACT_SECONDS = 15.0
STAGES = {"One descent": {"search": False}, "With the moves": {"restarts": 0}, "With restarts too, as by default": {}}


def main(seeds: int = 8) -> None:
    results, unproved = [], 0
    for case in map(load_case, synthetic(tuple(range(FIRST_SEED, FIRST_SEED + seeds)), quick=False)):
        exact = solve_exact(case, time_limit=EXACT_SECONDS)
        if exact.status != "optimal" or exact.objective is None:
            unproved += 1
            continue
        loops = [play(Game(load_case(case, {"leader.strategy": {"name": "negotiate", **s}}))) for s in STAGES.values()]
        earned = np.array([-np.inf if loop.leader_profit is None else loop.leader_profit for loop in loops])
        results.append([(exact.objective - earned) / abs(exact.objective), [loop.rounds for loop in loops]])
    rows = [
        [stage, f"{np.mean(s <= OPTIMAL_GAP):.0%}", f"{np.mean(s <= 0.0025):.0%}", f"{s.max():.2%}", f"{r.mean():.0f}"]
        for stage, (s, r) in zip(STAGES, np.transpose(results), strict=True)
    ]
    print_table(["", "Optimal", "Within 0.25%", "Worst shortfall", "Mean rounds"], rows)
    print(
        f"\n{len(results)} games. {unproved} more had no proven optimum within {EXACT_SECONDS:g} s, and are left out."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    main(**vars(parser.parse_args()))
