"""Fuzz our parsers: each mutated input must give a result or our own error, within caps on time and memory.

    python -m benchmarks.fuzz [TARGET ...] [--seconds 60] [--seed 0]

It needs a Unix. The first input of each distinct finding is kept under results/fuzz/, to be made into a test.
"""

import argparse
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path

import stackgrid
from benchmarks import messages
from stackgrid.agents.messages import Question, Reply
from stackgrid.scenarios.casefile import BUNDLED, parse_overrides
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series import Source, list_tables, preview, read_history, read_profile

MAX_SECONDS = 5  # of processor time, for one input
MAX_MEMORY = 3 * 2**30
MAX_LENGTH = 200_000
KEPT = Path("results/fuzz").absolute()

TOKEN = re.compile(rb"\"[^\"\n]*\"|[\w.+-]+|\s+|.", re.DOTALL)
WORD = re.compile(rb"\w+|\W")
NUMBERS = [b"0", b"-1", b"0.5", b"1e-320", b"1e15", b"1e308", b"1e999", b"nan", b"-inf", b"99999", b"9" * 400]
MARKS = [*(bytes([mark]) for mark in b"\0\t\n\r \"#%'()*,-./:;=[\\]{}\xff"), "\ufeff".encode(), "é−٣²".encode()]


@dataclass(frozen=True)
class Target:
    """`read` parses one input, in a scratch folder. `seeds` gives valid inputs, and `words` are worth inserting."""

    seeds: Callable[[], Sequence[bytes]]
    read: Callable[[bytes], object]
    words: Sequence[bytes] = ()


def saved(name: str, content: bytes) -> Path:
    """The path of a scratch file that holds `content`."""
    Path(name).write_bytes(content)
    return Path(name).absolute()


# Case files and --set

TOML_WORDS = [
    *b'true false [] {} [[1]] [{}] [1,"a"] "" "*" "x.py" "absent.csv" 2026-03-29 07:00:00 2026-10-25T02:30:00Z'.split(),
    *b'{a=1} {column=1} {file=""} {choice=[]} {choice=[{},1]} {uniform=[0,1e308]} {like="x"} {normal=[0,1]}'.split(),
]
CROWD = b"""format = 1
horizon = { start = 2026-03-29, timezone = "Europe/Berlin" }
leader = { tariff = { min = 0, max = 1 }, devices.market = { type = "grid", price = 0.1 } }
[populations.home]
size = 3
seed = 1
count = { choice = [1, 2], weights = [3, 1] }
devices.demand = { type = "load", power = { uniform = [1, 2], times = { normal = [1, 0.1], min = 0.5 }, plus = 1 } }
devices.sun = { type = "renewable", power = { like = "devices.demand.power" }, enabled = { choice = [true, false] } }
"""
SETTINGS = b"""dc-microgrid leader.tariff.max=80
dc-microgrid horizon.start=2026-03-29T06:00:00 horizon.steps=24 horizon.timezone=Europe/Oslo
dc-microgrid network.lines.*.resistance=0.1 leader.carbon.tiers=3 leader.tariff.mean=none
dso-hydrogen followers.*.devices.diesel.cost=3 followers."MG1".count=2 leader.strategy={name="flat",price=50}
dso-hydrogen followers.MG1.devices.oven={type="load",power=2} leader.devices.market.price.scale=1.2
dso-hydrogen populations.p={size=2,devices.d={type="load",power={uniform=[1,2]}}} populations.p.seed=3
remote-hybrid-a uncertainty.series.wind_ac_kw.sigma=0.1 uncertainty.scenarios=auto leader.operating_reserve.up=1
buy-and-sell leader.tariff.sell.mean=0.06 leader.tariff.demand_charge={max=0.5} leader.tariff.fee.max=2
buy-and-sell leader.devices.market.export_price=0.05 leader.objective=peak leader.min_profit=1 followers.*.max_cost=90
time-of-use leader.tariff.periods={night=[0,1,2,3,4,5],day=[6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23]}
heat leader.tariff.carriers.heat.max=0.2 leader.devices.chp.outputs.heat=0.4 followers.f1.devices.tank.carrier=heat
heat leader.devices.market.quadratic_cost=0.001 leader.devices.market.export_from=["chp"] horizon.committed_steps=4
risk leader.risk.level=0.9 leader.risk.weight=1 uncertainty.plan=stochastic
risk uncertainty.series.sun.history=[[0,0,1,2,2,1,0,0],[0,0,2,4,4,2,0,0],[0,0,0,1,1,0,0,0]]
feeder-33 network.tighten_limits=true network.margins.min_voltage={} network.slack=[1] network.slack_voltage=[1.02]"""


def case_files() -> list[bytes]:
    """The bundled cases, with paths that hold in any folder."""
    named = rf'"{BUNDLED.as_posix()}/\1"'.encode()
    return [CROWD] * 4 + [
        re.sub(rb'"([\w-]+\.(csv|py:?\w*))"', named, file.read_bytes()) for file in sorted(BUNDLED.glob("*.toml"))
    ]


def read_settings(content: bytes) -> object:
    case, *settings = content.decode(errors="surrogateescape").split(" ")
    return stackgrid.load_case(case, parse_overrides(settings))


MEMBERS = b"name;count;devices.demand.power;devices.demand.enabled\nanna;1.200;1,5;true\nbert;3;2;false\n"


def read_members(content: bytes) -> object:
    homes = {"file": saved("homes.csv", content), "devices": {"demand": {"type": "load"}}}
    return stackgrid.load_case({"horizon": {"steps": 2}, "leader": {}, "populations": {"home": homes}})


# Series files

SERIES_WORDS = (
    b"24:00 02:00 2026-03-29 29/02/2024 UTC CET +14:00 Hour Date Total 25 3B 99.9 -9900 Mon 1.234 # LOCATION".split()
)
UNDATED = [
    b"time,price\n00:00,1\n06:30,2\n17:00,3\n24:00,4",
    b"hour;price\n" + b"".join(b"%d;1,5\n" % hour for hour in range(1, 25)),
    b"price\n" + b"7\n" * 24,
    b"day,%s\n2026-03-28%s" % (b",".join(b"H%d" % hour for hour in range(1, 25)), b",5" * 24),
]


def series_files() -> list[bytes]:
    folder = Path(__file__).parents[1] / "tests/scenarios/series/synthetic"
    return UNDATED + [file.read_bytes() for file in sorted(folder.iterdir()) if file.suffix in (".csv", ".txt", ".epw")]


def read_series(content: bytes) -> object:
    """A file's last column as a whole, as one day, repeated over a clock change, and as a history."""
    source = Source(file=saved("series.csv", content), column="")
    columns = [name for table in list_tables(source) for name in table["columns"]] or ["price"]
    source, zone = source.model_copy(update={"column": columns[-1]}), "Europe/Berlin"
    week = Horizon(start=date(2026, 3, 26), timezone=zone, steps=168)
    with suppress(stackgrid.StackgridError):
        read_profile(source.model_copy(update={"repeat": True, "fill": "linear"}), week, "kW")
    with suppress(stackgrid.StackgridError):
        read_history(source, 1)
    whole = preview(source, None, None)
    with suppress(stackgrid.StackgridError):
        first = whole.facts.get("first", "")[:10]
        preview(source, date.fromisoformat(first) if re.fullmatch(r"20\d\d-.*", first) else date(2026, 3, 29), zone)
    return whole


# MATPOWER files

FEEDERS = Path(__file__).parents[1] / "tests" / "network" / "feeders"
MATLAB_WORDS = [*b"Inf pi [] {} 'a' : ... %{ %} ^ .* end sqrt(-1) idx_gen mpc mpc.bus mpc.version 3 4 1e-9".split()]


def read_feeder(content: bytes) -> object:
    """Read, solve and replay it, because a number that the reader lets pass may still break the models."""
    case = stackgrid.load_case(
        {
            "horizon": {"steps": 1, "step_hours": 1},
            "network": {"file": str(saved("feeder.m", content))},
            "leader": {"devices": {"spare": {"type": "generator", "max_power": 100, "cost": 1}}},
        }
    )
    assert case.network
    grids = {f"grid{bus}": {"type": "grid", "bus": bus, "price": 0.1} for bus in case.network.slacks}
    return stackgrid.run(case, set={"leader.devices": grids}).summary


SIDES = ("replies", Reply, messages.leader_hears), ("questions", Question, messages.agent_hears)
TARGETS = {
    "series": Target(series_files, read_series, SERIES_WORDS),
    "case": Target(case_files, lambda content: stackgrid.load_case(saved("case.toml", content)), TOML_WORDS),
    "population": Target(lambda: [MEMBERS], read_members, [*SERIES_WORDS, *TOML_WORDS]),
    "set": Target(SETTINGS.splitlines, read_settings, [*TOML_WORDS, b"none", b"*", b"enabled", b"file", b"choice"]),
    **{
        f"{name}-{game}": Target(partial(messages.samples, kind, game), partial(hears, game=game), messages.WORDS)
        for name, kind, hears in SIDES
        for game in messages.GAMES
    },
    "matpower": Target(lambda: [file.read_bytes() for file in sorted(FEEDERS.glob("*.m"))], read_feeder, MATLAB_WORDS),
}


# The harness


def mutated(seeds: Sequence[bytes], words: Sequence[bytes], rng: random.Random) -> bytes:
    """A seed with a few of its tokens or lines replaced, dropped, repeated or taken from another seed."""
    content = rng.choice(seeds)
    for _ in range(rng.choice([1, 1, 1, 2, 2, 4])):
        split = rng.choice([TOKEN.findall] * 3 + [lambda text: text.splitlines(keepends=True), WORD.findall])
        parts = split(content) or [b""]
        values = [at for at, part in enumerate(parts) if re.match(rb'[\d"-]', part)]
        at = rng.choice(values) if values and rng.random() < 0.6 else rng.randrange(len(parts))
        match rng.randrange(10):
            case 0 | 1 | 2:
                parts[at] = rng.choice(NUMBERS)
            case 3 | 4:
                parts[at] = rng.choice(words or MARKS)
            case 5:
                parts[at] = rng.choice(split(rng.choice(seeds)) or [b""])
            case 6:
                cut = rng.randint(0, len(parts[at]))
                parts[at] = parts[at][:cut] + rng.choice(MARKS) + parts[at][cut:]
            case 7:
                parts[at] = b"".join(parts[at : at + rng.randint(1, 3)])[:1000] * rng.choice([2, 40, 20_000])
            case 8:
                del parts[at : at + rng.choice([1, 1, 3, len(parts)])]
            case _:
                other = rng.randrange(len(parts))
                parts[at], parts[other] = parts[other], parts[at]
        content = b"".join(parts)[:MAX_LENGTH]
    return content


class TooSlow(BaseException):
    """No `Exception`, so that a parser's own handlers let it pass."""


def outcome(target: Target, content: bytes) -> str:
    """`read`, `refused`, or the finding: what was raised, and the last line of ours on its way."""
    signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)
    try:
        target.read(content)
    except stackgrid.StackgridError:
        return "refused"
    except (Exception, TooSlow) as error:
        frames = traceback.walk_tb(error.__traceback__)
        ours = [(name, line) for frame, line in frames if "stackgrid." in (name := frame.f_globals.get("__name__", ""))]
        return "{} in {}, line {}".format(type(error).__name__, *(ours or [("the target", 0)])[-1])
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def fuzz(name: str, seconds: float, rng: random.Random) -> int:
    """The number of distinct findings in `seconds` of processor time. Each is printed, and its input kept."""
    target, counts = TARGETS[name], Counter[str]()
    seeds = target.seeds()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for seed in seeds:
            target.read(seed)  # mutations of a seed that is itself refused would try nothing
        deadline = time.process_time() + seconds
        while time.process_time() < deadline:
            content = mutated(seeds, target.words, rng)
            counts[found := outcome(target, content)] += 1
            if counts[found] == 1 and found not in ("read", "refused"):
                KEPT.mkdir(parents=True, exist_ok=True)
                (file := KEPT / f"{name}-{zlib.crc32(content):08x}").write_bytes(content)
                print(f"{name}: {found}, on {file}", flush=True)
    total, read, refused = counts.total(), counts.pop("read", 0), counts.pop("refused", 0)
    print(f"{name}: {total:,} inputs, {read:,} read, {refused:,} refused, {len(counts)} distinct findings")
    return len(counts)


def _too_slow(*_: object) -> None:
    raise TooSlow


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"Any of {', '.join(TARGETS)}; by default all.")
    parser.add_argument("--seconds", type=float, default=60, help="Processor time for each target.")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.targets) - set(TARGETS):
        parser.error(f"There is no target {min(unknown)}.")
    resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY, MAX_MEMORY))
    signal.signal(signal.SIGPROF, _too_slow)
    warnings.simplefilter("ignore")
    sys.exit(sum(fuzz(name, given.seconds, random.Random(given.seed)) for name in given.targets or TARGETS) > 0)
