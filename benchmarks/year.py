"""A year of real prices on `dso-hydrogen`: `simulate` against the same days run one by one, and against a month.

Run it as `python -m benchmarks.year [--days N] [--from DATE] [--prices FILE]`. The prices are ENTSO-E's export of
day-ahead prices for 2024, by default under STACKGRID_TEST_DATA. Each of the three runs has a process of its own, and
none verifies. Times are of the CPU, after the imports. Only `simulate` writes a run folder, which counts against it.
"""

import argparse
import os
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import stackgrid

DATA = Path(os.environ.get("STACKGRID_TEST_DATA", Path(__file__).parents[2] / "shared"))
PRICES = DATA / "real/entsoe/GUI_ENERGY_PRICES_202312312300-202412312300.csv"
MOST_TIME, MOST_MEMORY = 0.7, 1.2
MONTH = 31


class Measured(NamedTuple):
    seconds: float
    memory: int
    """The process's peak, in the system's own unit."""
    profits: list[float]


def measure(one_by_one: bool, prices: Path, first: date, days: int) -> Measured:
    price = {"file": prices, "column": "Day-ahead Price"}
    keys: dict[str, Any] = {"horizon.timezone": "Europe/Berlin", "leader.devices.market.price": price}
    run, simulate = stackgrid.run, stackgrid.simulate
    warnings.simplefilter("ignore", stackgrid.StackgridWarning)  # the prices are in EUR, and the case says USD
    started = time.process_time()
    if one_by_one:
        dates = (first + timedelta(days=day) for day in range(days))
        summaries = (run("dso-hydrogen", set=keys | {"horizon.start": day}, verify=False).summary for day in dates)
        profits = [summary["leader_profit"] for summary in summaries]
    else:
        with tempfile.TemporaryDirectory() as folder:
            profits = simulate("dso-hydrogen", start=first, days=days, set=keys, out=folder).days.leader_profit.tolist()
    return Measured(time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, profits)


def in_own_process(label: str, *arguments: Any) -> Measured:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = pool.submit(measure, *arguments).result()
    days, profit = len(found.profits), sum(found.profits)
    print(f"{label:<12} {days:4} days  {found.seconds:7.1f} s of CPU  profit {profit:14,.2f}", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=366)
    parser.add_argument("--from", dest="first", type=date.fromisoformat, default=date(2024, 1, 1))
    parser.add_argument("--prices", type=Path, default=PRICES)
    given = parser.parse_args()
    if not given.prices.exists():
        print(f"Skipped: {given.prices} is absent. Name the file with --prices.")
        return
    fewer = MONTH if given.days >= 2 * MONTH else max(given.days // 4, 1)
    whole = in_own_process("simulate", False, given.prices, given.first, given.days)
    part = in_own_process("simulate", False, given.prices, given.first, fewer)
    apart = in_own_process("one by one", True, given.prices, given.first, given.days)
    slower, larger = whole.seconds / apart.seconds, whole.memory / part.memory
    lost = [(alone - ours) / abs(alone) for alone, ours in zip(apart.profits, whole.profits, strict=True)]
    print(f"The run takes {slower:.2f} of the time of its days one by one (at most {MOST_TIME:g}).")
    print(f"It takes {larger:.2f} times the memory of {fewer} days (at most {MOST_MEMORY:g}).")
    print(
        f"It earns less on {sum(share > 1e-6 for share in lost)} days, by at most {max(*lost, 0):.3%}, "
        f"and more on {sum(share < -1e-6 for share in lost)}, by at most {abs(min(*lost, 0)):.3%}."
    )
    if slower > MOST_TIME or larger > MOST_MEMORY:
        raise SystemExit("A target is missed.")


if __name__ == "__main__":
    main()
