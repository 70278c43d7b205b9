"""One hour of islanding from every step: on `dc-microgrid`, and on a street of homes.

Run it as `python -m benchmarks.replay [HOMES]`. Times are of the replay alone, with the recovery after each event.
"""

import sys
import time
from typing import Any

from benchmarks.games import random_game
from stackgrid import island, load_case
from stackgrid.runs.methods import solve
from stackgrid.runs.settings import Observer, Settings

RESERVES = {
    "no reserve": {"leader.islanding_reserve": False},
    "reserve": {},
    "reserve, margin 0.01": {"leader.reserve_margin": 0.01},
}
GROWTH = 2.0  # the most that the time per home may grow, from a tenth of the homes to all


def replayed(label: str, case: Any, keys: dict[str, Any], method: str) -> float:
    result = solve(load_case(case, keys), Settings(method, verify=False), Observer())
    started = time.process_time()
    events = island(result).events
    seconds = time.process_time() - started
    print(
        f"{label:<40} profit {result.outcome.leader_profit:8.2f}  survived {events.hours_survived.sum():2.0f} of 24  "
        f"worst {events.unserved_energy.max():8.2f} kWh  {seconds:6.1f} s of CPU",
        flush=True,
    )
    return seconds


def main(homes: int = 1000) -> None:
    for label, keys in RESERVES.items():
        replayed(f"dc-microgrid, {label}", "dc-microgrid", keys, "iterative")
    seconds = {}
    for count, power in ((homes, 10), (homes // 10, 2.5), (homes, 2.5)):
        street = random_game("homes", 0, count, 24)
        keys = {"leader.devices.peaker.max_power": power * count, "leader.devices.market.max_import": 20 * count}
        seconds[count] = replayed(f"{count:,} homes, {power:g} kW of backup each", street, keys, "fixed")
    growth = seconds[homes] / seconds[homes // 10] / 10
    print(f"With ten times the homes, each takes {growth:.2f} times as long (at most {GROWTH:g}).")
    if growth > GROWTH:
        raise SystemExit("The target is missed.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
