"""The loop beside the exact solver on the bundled games, through the command line, each run in a fresh process."""

import json
import resource
import subprocess
import sys
import tempfile
from statistics import median
from typing import Any

from stackgrid.cli.console import print_table
from stackgrid.report.verdict import figure

GAMES = ("disco-microgrids", "dso-hydrogen", "aggregator-game")
REPEATS = 3


def _run(game: str, *flags: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "stackgrid", "run", game, "--json", "--out", folder, *flags]
        summary: dict[str, Any] = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return summary


def main() -> bool:
    """Print the figures, and say whether every target is met."""
    rows, loop_total, exact_total = [], 0.0, 0.0
    for game in GAMES:
        pairs = [(_run(game), _run(game, "--method", "exact")) for _ in range(REPEATS)]
        loop, exact = (median(run["seconds"] for run in runs) for runs in zip(*pairs, strict=True))
        loop_total, exact_total = loop_total + loop, exact_total + exact
        played, solved = pairs[0]
        profits = figure(played["leader_profit"]), figure(solved["leader_profit"])
        rows.append([game, *profits, str(played["rounds"]), f"{loop:.2f}", f"{exact:.2f}"])
    print_table(["Game", "Loop's profit", "Optimum", "Rounds", "Loop s", "Exact s"], rows)

    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    share = loop_total / exact_total
    print(f"\nIn all, the loop takes {share:.2f} of the exact solver's time (target 0.5).")
    print(f"The largest run, with verification and report, needs {megabytes:,.0f} MB (target 1,000).")
    return share <= 0.5 and megabytes < 1000


if __name__ == "__main__":
    sys.exit(not main())
