"""The loop's speed and profit beside those of another checkout, on synthetic games of the size that papers use.

Times are processor seconds from the validated case to the committed answer. The two take turns, each in a process of
its own. Tune with `--first-seed 20`, so that the seeds that are reported stay unseen. For a quick trial:
python -m benchmarks.loop PATH --seeds 1 --followers 5
"""

import argparse
import sys
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.checkout import HERE, ask, start
from benchmarks.games import KINDS, random_game
from stackgrid.cli.console import print_table

SPEED, LOSS = 3.0, 0.001  # the targets

_PLAYER = """
for line in sys.stdin:
    case, started = load_case(json.loads(line)), time.process_time()
    outcome = play(Game(case))
    print(json.dumps([time.process_time() - started, outcome.rounds, outcome.leader_profit]), flush=True)
"""


class Played(NamedTuple):
    seconds: float
    rounds: int
    profit: float | None


def main(checkout: Path, first_seed: int, seeds: int, followers: list[int], kinds: list[str]) -> bool:
    """Whether both targets are met. A game in which the other checkout finds no outcome is left out."""
    rows, speeds, gains = [], [], []
    with start(checkout, _PLAYER) as theirs, start(HERE, _PLAYER) as ours:
        for kind, count, seed in product(kinds, followers, range(first_seed, first_seed + seeds)):
            game = random_game(kind, seed, count, 24)
            old, new = (Played(*ask([player], game)[0]) for player in (theirs, ours))
            if old.profit is not None:
                speeds.append(old.seconds / new.seconds)
                gains.append(-float("inf") if new.profit is None else (new.profit - old.profit) / abs(old.profit))
                figures = f"{old.seconds:.2f}", f"{new.seconds:.2f}", f"{speeds[-1]:.1f}", old.rounds, new.rounds
                rows.append([game["name"], *map(str, figures), f"{gains[-1]:+.3%}"])
    print_table(["Game", "Its seconds", "Ours", "Speed", "Its rounds", "Ours", "Our profit"], rows)
    speed = geometric_mean(speeds)
    print(f"\nSpeed: {speed:.2f} times, as a geometric mean (target {SPEED:g}).")
    print(f"Profit: {sum(gains) / len(gains):+.3%} on average, and {min(gains):+.3%} at worst (target {-LOSS:+.1%}).")
    return speed >= SPEED and min(gains) >= -LOSS


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a folder with the code to compare with, such as a release")
    parser.add_argument("--first-seed", type=int, default=9100)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--followers", type=int, nargs="+", default=[5, 10])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    sys.exit(not main(**vars(parser.parse_args())))
