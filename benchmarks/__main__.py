"""Run the benchmarks that are named, or all of them, each in a process of its own."""

import subprocess
import sys

BENCHMARKS = (
    "bundled",
    "solvers",
    "search",
    "features",
    "scale",
    "bracket",
    "counts",
    "sampling",
    "replay",
    "series",
    "year",
)

if __name__ == "__main__":
    missed = []
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            missed.append(name)
    print(f"\nA target was missed, or a run failed, in: {', '.join(missed)}." if missed else "\nEvery target is met.")
