"""The gap that verification proves, beside that of another checkout, on games of the size that papers use.

Both verify at the same moment, each in a process of its own, so that the machine treats them alike. Tune with
`--first-seed 20`. Real days come as case files. For a quick trial:
python -m benchmarks.gaps PATH --seeds 1 --followers 5 --kinds microgrids
"""

import argparse
import sys
from itertools import product
from pathlib import Path
from statistics import geometric_mean

from benchmarks.checkout import HERE, ask, start
from benchmarks.games import KINDS, Tables, random_game
from stackgrid.cli.console import print_table
from stackgrid.market.verification import OPTIMAL_GAP

RATIO, WIDEST = 0.5, 0.1  # the targets

_VERIFIER = """
from stackgrid.market.verification import find_optimum, judge

for line in sys.stdin:
    game, seconds = json.loads(line)
    outcome = play(Game(case := load_case(game)))
    print("null", flush=True)
    sys.stdin.readline()
    verified = judge(case, outcome, find_optimum(case, outcome, seconds))
    print(json.dumps([verified.verdict, verified.gap]), flush=True)
"""


def main(
    checkout: Path,
    first_seed: int,
    seeds: int,
    followers: list[int],
    kinds: list[str],
    cases: list[Path],
    seconds: float | None,
) -> bool:
    """Whether both targets are met, on the games that the other checkout leaves `bounded`."""
    drawn = product(kinds, followers, range(first_seed, first_seed + seeds))
    games: dict[str, Tables | str] = {path.stem: str(path.resolve()) for path in cases}
    games |= {game["name"]: game for game in (random_game(kind, seed, count, 24) for kind, count, seed in drawn)}
    rows, gaps = [], []
    with start(checkout, _VERIFIER) as theirs, start(HERE, _VERIFIER) as ours:
        for name, game in games.items():
            print(f"Verifying {name}", file=sys.stderr)
            ask([theirs, ours], [game, seconds])
            (was, old), (now, new) = ask([theirs, ours], "verify")
            rows.append([name, was, now, *("" if gap is None else f"{gap:.3%}" for gap in (old, new))])
            if was == "bounded":
                gaps.append((old, float("inf") if new is None else max(new, OPTIMAL_GAP)))
    print_table(["Game", "Other verdict", "Verdict", "Other gap", "Gap"], rows, words=3)
    if not gaps:
        print("The other checkout leaves no game bounded.")
        return True
    ratio, widest = geometric_mean(new / old for old, new in gaps), max(new for _, new in gaps)
    print(f"Gap over the other's, on {len(gaps)} bounded games: {ratio:.2f} (geometric mean, target {RATIO})")
    print(f"Widest gap: {widest:.2%} (target {WIDEST:.0%})")
    return ratio <= RATIO and widest <= WIDEST


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a folder that holds another version of Stackgrid")
    parser.add_argument("--first-seed", type=int, default=9100)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--followers", type=int, nargs="+", default=[3, 5, 10])
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=["microgrids", "homes"])
    parser.add_argument("--cases", type=Path, nargs="+", default=[], help="case files to verify as well")
    parser.add_argument("--seconds", type=float, help="a time limit other than the default")
    sys.exit(not main(**vars(parser.parse_args())))
