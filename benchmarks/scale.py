"""Time and memory from 100 to 1,000 differing homes, what a second worker gains, and what a round costs.

Each game runs in a fresh process. The games take turns, several times over, so that a machine whose speed drifts treats
them alike, and the run with the median time counts. For a quick trial: python -m benchmarks.scale --homes 200
"""

import argparse
import resource
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import mesa
import numpy as np

import stackgrid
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
        times = (f"{seconds:.1f}" for seconds in (self.seconds, self.setup, self.followers, self.leader))
        return [*times, str(self.rounds), f"{self.megabytes:,.0f}", f"{self.profit:.4f}"]


class _Timed:
    def __init__(self, transport: Transport) -> None:
        self._transport, self.seconds = transport, 0.0

    def deliver(self, questions: Sequence[Question]) -> list[Reply]:
        started = time.perf_counter()
        replies = list(self._transport.deliver(questions))
        self.seconds += time.perf_counter() - started
        return replies


def measure(tables: Tables, workers: int, strategy: dict[str, Any]) -> Measured:
    stackgrid.load_case(listed(1))  # the schema is built on first use
    started = time.perf_counter()
    case = stackgrid.load_case(tables, {f"leader.strategy.{key}": value for key, value in strategy.items()})
    with open_transport(case, workers, None, None, print) as remote:
        timed = _Timed(remote or InProcess(mesa.Model(rng=0), case, case.followers))
        game = Game(case, transport=timed)
        setup, timed.seconds = time.perf_counter() - started, 0.0
        outcome = play(game)
    seconds = time.perf_counter() - started
    own, largest = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    megabytes = (own + (workers * largest if remote else 0)) * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Measured(seconds, setup, timed.seconds, outcome.rounds, outcome.leader_profit or np.nan, megabytes)


def _afresh(tables: Tables, workers: int, strategy: dict[str, Any]) -> Measured:
    with closing(Pool(1, None)) as pool:
        measured: Measured = unwrap(pool.submit(0, measure, tables, workers, strategy).result())
        return measured


def _second_core(tables: Tables, strategy: dict[str, Any]) -> float:
    """What the machine gains by playing two unrelated games at once. It is 2 where both cores are free."""
    with closing(Pool(2, None)) as pool:
        games = [pool.submit(lane, measure, tables, 1, strategy) for lane in range(2)]
        together = max(unwrap(game.result()).seconds for game in games)
    return float(2 * _afresh(tables, 1, strategy).seconds / together)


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


def main(homes: int = 1000, rounds: int | None = None, repeats: int = 3) -> bool:
    """Print the figures, and say whether every target is met. `rounds` cuts each game short."""
    few, cut = homes // 10, {} if rounds is None else {"max_rounds": rounds}
    plays = {f"{n:,} {make.__name__}": (make(n), 1) for make in (listed, population) for n in (few, homes)}
    plays[f"{homes:,} listed, two workers"] = listed(homes), 2
    turns, ceilings = [], []
    for _ in range(repeats):
        turns.append([_afresh(*game, cut) for game in plays.values()])
        ceilings.append(_second_core(listed(few), cut))
    runs = {name: sorted(each, key=lambda run: run.seconds) for name, *each in zip(plays, *turns, strict=True)}
    runs[f"{homes:,} listed, two workers, thorough"] = [_afresh(listed(homes), 2, THOROUGH | cut)]
    small, large, small_drawn, large_drawn, two, slow = medians = [each[len(each) // 2] for each in runs.values()]
    spans = [f"{each[0].seconds:.1f} to {each[-1].seconds:.1f}" for each in runs.values()]
    rows = [[name, span, *run.cells] for name, span, run in zip(runs, spans, medians, strict=True)]
    print_table(["Homes", "Range", "Seconds", "Set-up", "Followers", "Leader", "Rounds", "MB", "Profit"], rows)

    json_seconds, json_bytes = _json_cost()
    print(
        f"\nFor one home: set-up {1e3 * large.setup / homes:.1f} ms, "
        f"memory {(large.megabytes - small.megabytes) / (homes - few):.2f} MB, "
        f"an answer {1e3 * large.followers / large.rounds / homes:.3f} ms, "
        f"passing it over the bus {1e3 * _bus_cost():.4f} ms, "
        f"an offer and its answer as JSON {1e3 * json_seconds:.3f} ms and {json_bytes:,} bytes.\n"
        f"The leader's part of a round: {1e3 * small.leader / small.rounds:.1f} ms with {few:,} homes, "
        f"{1e3 * large.leader / large.rounds:.1f} ms with {homes:,}.\n"
        f"Two unrelated games at once gain {min(ceilings):.2f}× to {max(ceilings):.2f}× on this machine.\n"
    )
    growth = max(large.seconds / small.seconds, large_drawn.seconds / small_drawn.seconds)
    memory = max(large.megabytes, large_drawn.megabytes)
    gain, short = large.seconds / two.seconds, 1 - large.profit / slow.profit
    targets = [
        ("Time for ten times the homes", f"{growth:.1f}×", "at most 12×", growth <= 12),
        ("Memory", f"{memory:,.0f} MB", "under 2,000 MB", memory < 2000),
        ("Speed on two workers", f"{gain:.2f}×", "at least 1.3×", gain >= 1.3),
        ("Profit on two workers, less that on one", f"{two.profit - large.profit:g}", "0", two.profit == large.profit),
        ("Profit short of the thorough run", f"{short:.3%}", "at most 0.3%", short <= 0.003),
    ]
    print_table(["", "Measured", "Target", "Met"], [[*row, "yes" if met else "NO"] for *row, met in targets])
    return all(met for *_, met in targets)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=1000)
    parser.add_argument("--rounds", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    sys.exit(not main(**vars(parser.parse_args())))
