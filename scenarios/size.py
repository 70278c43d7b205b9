"""The size of a case, told from its plain tables so that one that is too large is refused before it is built."""

from collections.abc import Sequence
from typing import Any

from stackgrid.errors import InputError
from stackgrid.scenarios.case import MAX_FOLLOWERS
from stackgrid.scenarios.merging import Tables
from stackgrid.scenarios.population.expansion import Expansion

MAX_DEVICE_STEPS = 10_000_000
"""Devices × steps × private scenarios, over all agents: 100,000 homes of four devices for a day."""
MAX_MEMBER_KEYS = 20_000_000
"""Members × keys, over all populations."""
MAX_DRAWN_VALUES = 200_000_000
"""Samples × steps × uncertain series."""

_USE_COUNT = "let one follower with a count stand for those that are alike"


def check_size(tables: Tables, steps: int, label: str, populations: Sequence[Expansion] = ()) -> None:
    """Count what the models and the sampled days would hold, before any profile is read.

    `populations` are those whose members are not yet among the followers of `tables`.
    """
    followers = _table(tables.get("followers")).values()
    if (count := len(followers) + sum(population.size for population in populations)) > MAX_FOLLOWERS:
        raise InputError(f"{label} has {count:,} followers, and the limit is {MAX_FOLLOWERS:,}. Instead, {_USE_COUNT}.")
    devices = sum(map(_devices, [tables.get("leader"), *followers]))
    devices += sum(population.size * _devices(population.smallest_member()) for population in populations)
    if devices * steps > MAX_DEVICE_STEPS:
        raise InputError(
            f"{label} has at least {devices:,} devices (each counted once for every private scenario) and {steps:,} "
            f"steps. The limit on their product is {MAX_DEVICE_STEPS:,}. Use fewer steps or intervals, or {_USE_COUNT}."
        )
    if (keys := sum(population.size * population.key_count for population in populations)) > MAX_MEMBER_KEYS:
        raise InputError(
            f"{label}: the populations' members have {keys:,} keys in all, and the limit is {MAX_MEMBER_KEYS:,}. "
            f"Remove the devices that are switched off, or {_USE_COUNT}."
        )
    uncertainty = _table(tables.get("uncertainty"))
    samples = _whole(uncertainty.get("samples"), 1000)
    series = sum(map(_is_enabled, _table(uncertainty.get("series")).values()))
    if samples * steps * series > MAX_DRAWN_VALUES:
        raise InputError(
            f"{label} draws {samples:,} samples of {series:,} uncertain series over {steps:,} steps. "
            f"The limit on their product is {MAX_DRAWN_VALUES:,}. Lower uncertainty.samples."
        )


def _devices(agent: Any) -> int:
    """An agent's devices times its private scenarios, which are counted no further than the limit."""
    devices = [device for device in _table(_table(agent).get("devices")).values() if _is_enabled(device)]
    scenarios = 1
    for error in filter(None, (_table(_table(device).get("error")) for device in devices)):
        intervals = _whole(error.get("intervals"), 5 if error.get("distribution") == "rayleigh" else 7)
        scenarios = min(scenarios * intervals, MAX_DEVICE_STEPS)
    return max(len(devices), 1) * scenarios * _is_enabled(agent)


def _is_enabled(table: Any) -> bool:
    return _table(table).get("enabled") is not False


def _table(value: Any) -> Tables:
    return value if isinstance(value, dict) else {}


def _whole(value: Any, default: int) -> int:
    return min(max(value, 0), 10**15) if isinstance(value, int) else default
