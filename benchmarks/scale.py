"""Time and memory for many differing homes, what a second worker gains, and what a round costs.

Each game runs in a fresh process. Name some of the parts to measure them alone; parts that need the same game share it.
For a quick trial: python -m benchmarks.scale --homes 200
"""

import argparse
import resource
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import mesa
import numpy as np

import stackgrid
from benchmarks.checkout import HERE, ask, start
from benchmarks.games import Tables, random_game
from stackgrid.agents.messages import Answer, Offer, Question, Reply
from stackgrid.cli.console import print_table
from stackgrid.market import wire
from stackgrid.market.bus import Answers, InProcess, MessageBus, Transport
from stackgrid.market.game import Game, play
from stackgrid.market.transports import open_transport
from stackgrid.parallel import Pool
from stackgrid.parallel.workers import unwrap

STEPS = 24
THOROUGH: dict[str, Any] = {"growth": 1.2, "search": True, "restarts": 1}
"""Parameters of `negotiate` for the slow run that the default one is held against."""

_PLAYER = """
import stackgrid
small, tables, overrides = json.loads(input())
stackgrid.load_case(small)
started = time.process_time()
outcome = stackgrid.run(tables, set=overrides, verify=False).outcome
print(json.dumps([time.process_time() - started, outcome.rounds, outcome.leader_profit]))
"""

Target = tuple[str, str, str, bool]
"""What was measured, its figure, the target, and whether it is met."""


def listed(homes: int) -> Tables:
    """The first homes of one game, whose leader is scaled to match, so that every size faces the same prices."""
    drawn = max(homes, 1000)
    game = random_game("homes", 1, drawn, STEPS)
    game["leader"]["devices"]["market"]["max_import"] *= homes / drawn
    game["leader"]["devices"]["peaker"]["max_power"] *= homes / drawn
    return game | {"followers": dict(list(game["followers"].items())[:homes])}


def population(homes: int) -> Tables:
    """The same leader, with homes drawn from the same ranges."""
    game = listed(homes)
    devices = game.pop("followers")["f1"]["devices"]
    shape = np.array(devices["demand"]["power"])
    devices["demand"]["power"] = {"uniform": [0.35, 0.75], "times": (shape / shape.mean()).tolist()}
    devices["cooling"] |= {"inertia": {"uniform": [0.9, 0.95]}, "conductance": {"uniform": [0.2, 0.3]}}
    devices["car"] |= {
        "arrival": {"choice": [16, 18, 20, 22]},
        "departure": {"choice": [6, 8]},
        "max_charge": {"choice": [3.3, 6.6]},
        "max_discharge": {"like": "max_charge"},
        "initial_energy": {"uniform": [7, 12]},
        "final_energy": {"like": "initial_energy", "plus": {"uniform": [8, 12]}},
    }
    return game | {"populations": {"home": {"size": homes, "devices": devices}}}


@dataclass(frozen=True)
class Measured:
    """`seconds` runs from reading the case to the commit. `setup` ends when the followers have been introduced."""

    seconds: float
    cpu: float
    """Seconds of CPU in the leader's process."""
    setup: float
    followers: float
    rounds: int
    profit: float
    megabytes: float

    @property
    def leader(self) -> float:
        return self.seconds - self.setup - self.followers

    @property
    def cells(self) -> list[str]:
        times = (f"{seconds:.1f}" for seconds in (self.seconds, self.cpu, self.setup, self.followers, self.leader))
        return [*times, str(self.rounds), f"{self.megabytes:,.0f}", f"{self.profit:.4f}"]


class _Timed:
    def __init__(self, transport: Transport) -> None:
        self._transport, self.seconds = transport, 0.0

    def deliver(self, questions: Sequence[Question]) -> list[Reply]:
        started = time.perf_counter()
        replies = list(self._transport.deliver(questions))
        self.seconds += time.perf_counter() - started
        return replies


def measure(tables: Tables, overrides: dict[str, Any], workers: int, scheduler: str | None = None) -> Measured:
    stackgrid.load_case(listed(1))  # the schema is built on first use
    started, cpu = time.perf_counter(), time.process_time()
    case = stackgrid.load_case(tables, overrides)
    with open_transport(case, workers, scheduler, None, print) as remote:
        timed = _Timed(remote or InProcess(mesa.Model(rng=0), case, case.followers))
        game = Game(case, transport=timed)
        setup, timed.seconds = time.perf_counter() - started, 0.0
        outcome = play(game)
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    megabytes = _peak_memory() + (workers * _peak_memory(resource.RUSAGE_CHILDREN) if remote else 0)
    return Measured(seconds, cpu, setup, timed.seconds, outcome.rounds, outcome.leader_profit or np.nan, megabytes)


def _peak_memory(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def _afresh(*arguments: Any) -> Measured:
    with closing(Pool(1, None)) as pool:
        measured: Measured = unwrap(pool.submit(0, measure, *arguments).result())
        return measured


def _json_cost(repeats: int = 2000) -> tuple[float, int]:
    """The leader's seconds, and the bytes, for one offer and its answer."""
    values = np.random.default_rng(0).random(STEPS)
    offer, answer = Offer(1, ("home1",), "probe", values), wire.dumps(Answer(1, "home1", values, 0.0))
    started = time.process_time()
    for _ in range(repeats):
        wire.dumps(offer), wire.loads(answer)
    return (time.process_time() - started) / repeats, len(wire.dumps(offer)) + len(answer)


def _bus_cost(followers: int = 100_000, rounds: int = 3) -> float:
    """The leader's seconds to take in one answer of a batch, among very many."""
    names = tuple(f"home{number}" for number in range(followers))
    answers = Answers(1, names, np.zeros((followers, STEPS)), np.zeros(followers))
    bus, started = MessageBus(SimpleNamespace(deliver=lambda _: answers), names), time.process_time()
    for _ in range(rounds):
        bus.ask([Offer(1, names, "probe", np.zeros(STEPS))])
    return (time.process_time() - started) / rounds / followers


@dataclass
class Parts:
    """Each public method is a part of the benchmark, and returns its targets."""

    homes: int
    drawn: bool
    overrides: dict[str, Any]
    checkout: Path | None
    runs: dict[str, Measured] = field(default_factory=dict)

    def growth(self) -> list[Target]:
        small, large = self._played(self.homes // 10), self._played(self.homes)
        growth = large.cpu / small.cpu
        return [
            ("CPU time for ten times the homes", f"{growth:.1f}×", "at most 12×", growth <= 12),
            ("Memory", f"{large.megabytes:,.0f} MB", "at most 4,000 MB", large.megabytes <= 4000),
        ]

    def workers(self) -> list[Target]:
        """It needs two idle cores, so it also says what two unrelated games gain by running at once."""
        one, two, small = self._played(self.homes), self._played(self.homes, 2), self._played(self.homes // 10)
        with closing(Pool(2, None)) as pool:
            games = [pool.submit(lane, measure, self._tables(self.homes // 10), self.overrides, 1) for lane in range(2)]
            together = max(unwrap(game.result()).seconds for game in games)
        print(f"Two unrelated games at once gain {2 * small.seconds / together:.2f}× on this machine.")
        gain, more = one.seconds / two.seconds, two.profit - one.profit
        return [
            ("Speed on two workers", f"{gain:.2f}×", "at least 1.5×", gain >= 1.5),
            ("Profit on two workers, less that on one", f"{more:g}", "0", more == 0),
        ]

    def release(self) -> list[Target]:
        """Whole runs without verification, by CPU time. Both run at once, so that the machine treats them alike."""
        if self.checkout is None:
            sys.exit("The part release needs --checkout, a folder that holds another version of Stackgrid.")
        with start(self.checkout, _PLAYER) as other, start(HERE, _PLAYER) as own:
            theirs, ours = ask([other, own], [listed(1), self._tables(self.homes), self.overrides])
        for name, (cpu, rounds, profit) in {"That": theirs, "This": ours}.items():
            print(f"{name} checkout: {cpu:.1f} s of CPU, {rounds} rounds, a profit of {profit:.4f}.")
        gain, short = theirs[0] / ours[0], 1 - ours[2] / theirs[2]
        return [
            ("Speed beside the other checkout", f"{gain:.2f}×", "at least 2×", gain >= 2),
            ("Profit short of the other checkout's", f"{short:.3%}", "at most 0.1%", short <= 0.001),
        ]

    def dask(self) -> list[Target]:
        """Two workers on this machine, one of which leaves in the course of the game."""
        from distributed import Client, LocalCluster

        on_loopback = {"host": "127.0.0.1", "protocol": "tcp://", "processes": True, "dashboard_address": None}
        with LocalCluster(n_workers=2, threads_per_worker=1, **on_loopback) as cluster, Client(cluster) as client:
            over = threading.Event()

            def lose_a_worker() -> None:
                while not over.wait(0.2):
                    if cluster.scheduler.n_tasks > 20:
                        cluster.sync(cluster.workers[0].close)
                        return

            threading.Thread(target=lose_a_worker, daemon=True).start()
            run = _afresh(self._tables(self.homes), self.overrides, 1, cluster.scheduler_address)
            over.set()
            left = client.run(_peak_memory)
        self.runs[f"{self.homes:,}, Dask (MB without its workers)"] = run
        print(f"The Dask worker that was left took {max(left.values()):,.0f} MB.")
        more = run.profit - self._played(self.homes).profit
        return [
            ("Dask workers lost", str(2 - len(left)), "1", len(left) == 1),
            ("Profit on Dask, less that in one process", f"{more:g}", "0", more == 0),
        ]

    def thorough(self) -> list[Target]:
        overrides = self.overrides | {f"leader.strategy.{key}": value for key, value in THOROUGH.items()}
        slow = self.runs[f"{self.homes:,}, two workers, thorough"] = _afresh(self._tables(self.homes), overrides, 2)
        short = 1 - self._played(self.homes).profit / slow.profit
        return [("Profit short of the thorough run", f"{short:.3%}", "at most 0.3%", short <= 0.003)]

    def costs(self) -> list[Target]:
        """The costs of one home and of one round, which have no targets."""
        homes, few, (json_seconds, json_bytes) = self.homes, self.homes // 10, _json_cost()
        small, large = self._played(few), self._played(homes)
        print(
            f"For one home: set-up {1e3 * large.setup / homes:.1f} ms, "
            f"memory {(large.megabytes - small.megabytes) / (homes - few):.2f} MB, "
            f"an answer {1e3 * large.followers / large.rounds / homes:.3f} ms, "
            f"passing it over the bus {1e3 * _bus_cost():.4f} ms, "
            f"an offer and its answer as JSON {1e3 * json_seconds:.3f} ms and {json_bytes:,} bytes.\n"
            f"The leader's part of a round: {1e3 * small.leader / small.rounds:.1f} ms with {few:,} homes, "
            f"{1e3 * large.leader / large.rounds:.1f} ms with {homes:,}."
        )
        return []

    def _tables(self, homes: int) -> Tables:
        return population(homes) if self.drawn else listed(homes)

    def _played(self, homes: int, workers: int = 1) -> Measured:
        if (name := f"{homes:,}" + ", two workers" * (workers == 2)) not in self.runs:
            self.runs[name] = _afresh(self._tables(homes), self.overrides, workers)
        return self.runs[name]


def main(
    parts: Sequence[str] = (),
    homes: int = 1000,
    rounds: int | None = None,
    drawn: bool = False,
    checkout: Path | None = None,
) -> bool:
    """Print the figures, and say whether every target is met."""
    bench = Parts(homes, drawn, {} if rounds is None else {"leader.strategy.max_rounds": rounds}, checkout)
    parts = parts or ["growth", "workers", "thorough", "costs", *["release"] * bool(checkout)]
    targets = [target for part in parts for target in getattr(bench, part)()]
    if rows := [[name, *run.cells] for name, run in bench.runs.items()]:
        print_table(["Homes", "Seconds", "CPU", "Set-up", "Followers", "Leader", "Rounds", "MB", "Profit"], rows)
    print_table(["", "Measured", "Target", "Met"], [[*row, "yes" if met else "NO"] for *row, met in targets])
    return all(met for *_, met in targets)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    every = ["growth", "workers", "release", "dask", "thorough", "costs"]
    parser.add_argument("--part", dest="parts", action="append", choices=every, help="it may be given several times")
    parser.add_argument("--homes", type=int, default=1000, help="growth compares these with a tenth of them")
    parser.add_argument("--rounds", type=int, help="cut each game short")
    parser.add_argument("--drawn", action="store_true", help="draw the homes as a population, and do not list them")
    parser.add_argument("--checkout", type=Path, help="another version of Stackgrid, for the part release")
    sys.exit(not main(**vars(parser.parse_args())))
