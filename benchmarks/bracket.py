"""How far verification narrows the range of the optimum for many homes, beside the MILP alone in the same time.

For a quick trial: python -m benchmarks.bracket --homes 200 --seconds 20
"""

import argparse
import sys

from benchmarks.games import Tables, random_game
from benchmarks.scale import STEPS, population
from stackgrid.cli.console import print_table
from stackgrid.market.exact import Equilibrium, solve_exact
from stackgrid.market.game import Game, play
from stackgrid.market.verification import TIME_LIMIT, find_optimum
from stackgrid.runs.loading import load_case

SEEDS = range(6000, 6004)  # nothing was tuned on these


def measure(name: str, tables: Tables, limits: list[float]) -> list[list[str]]:
    case = load_case(tables)
    outcome = play(Game(case))
    profit, first = outcome.leader_profit, outcome.upper_bound
    assert profit is not None
    assert first is not None

    def cells(found: Equilibrium) -> list[str]:
        bound = first if found.bound is None else min(found.bound, first)
        if bound < profit:
            sys.exit(f"{name}: the bound of {bound:g} is below the profit of {profit:g}.")
        return [f"{bound:.2f}", f"{(first - bound) / (first - profit):.0%}"]

    rows = []
    for limit in limits:
        verified = find_optimum(case, outcome, limit)
        assert isinstance(verified, Equilibrium)
        bounds = *cells(solve_exact(case, outcome, limit)), *cells(verified)
        rows.append([name, f"{limit:g}", f"{profit:.2f}", f"{first:.2f}", *bounds])
    return rows


def main(homes: int = 1000, seconds: float = 120) -> None:
    few, short = homes // 10, min(TIME_LIMIT, seconds / 4)
    rows = measure(f"{homes:,} as a population", population(homes), [short, seconds])
    for seed in SEEDS:
        rows += measure(f"{few:,}, seed {seed}", random_game("homes", seed, few, STEPS), [short])
    print_table(["Homes", "Seconds", "Profit", "Loop's bound", "MILP alone", "Closed", "Verified", "Closed"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=120)
    main(**vars(parser.parse_args()))
