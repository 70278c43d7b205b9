"""Monte Carlo on `remote-hybrid-a`: one compiled model re-solved for each draw, against a new model for each.

Run it as `python -m benchmarks.sampling [DRAWS]`. The re-solving side pays for its own probing and compiling.
"""

import sys
import time

import numpy as np

from stackgrid import load_case
from stackgrid.runs.monte_carlo import solve_parametric, solve_separately
from stackgrid.scenarios.scenario_sets import scenarios_of

TARGET = 5.0


def main(draws: int = 1000) -> None:
    case = load_case("remote-hybrid-a", {"uncertainty.plan": "scenarios", "uncertainty.samples": draws})
    scenarios, seconds, costs = scenarios_of(case, seed=0), [], []
    for name, solve in (("re-solved", solve_parametric), ("rebuilt", solve_separately)):
        started = time.process_time()
        _, ends = solve(case, scenarios)
        seconds.append(time.process_time() - started)
        costs.append(np.array([cost for _, cost in ends], dtype=float))
        print(f"{name:<10} {draws:,} draws  {seconds[-1]:6.2f} s of CPU  mean cost {np.nanmean(costs[-1]):.3f} EUR")
    ratio, difference = seconds[1] / seconds[0], np.nanmax(np.abs(costs[0] / costs[1] - 1))
    print(f"Re-solving is {ratio:.1f} times as fast (target {TARGET:g}). Costs differ by {difference:.1e} at most.")
    if ratio < TARGET or not np.allclose(*costs, rtol=1e-6, equal_nan=True):
        raise SystemExit("The target is missed, or the two ways disagree.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
