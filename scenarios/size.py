"""The size of a case, told from its plain tables so that one that is too large is refused before it is built."""

from math import prod
from typing import Any

from stackgrid.errors import InputError
from stackgrid.scenarios.case import MAX_FOLLOWERS
from stackgrid.scenarios.merging import Tables

MAX_DEVICE_STEPS = 10_000_000
"""Devices × steps × private scenarios, over all agents: 100,000 homes of four devices for a day."""
MAX_DRAWN_VALUES = 200_000_000
"""Samples × steps × uncertain series."""


def check_followers(tables: Tables, label: str) -> None:
    """Count the followers before the populations' members are made. Each population checks its own size."""
    sizes = [_whole(_table(population).get("size"), 0) for population in _table(tables.get("populations")).values()]
    if (count := len(_table(tables.get("followers"))) + sum(s for s in sizes if s <= MAX_FOLLOWERS)) > MAX_FOLLOWERS:
        raise InputError(
            f"{label} has {count:,} followers, and the limit is {MAX_FOLLOWERS:,}. "
            "Let one follower with a count stand for those that are alike."
        )


def check_size(tables: Tables, steps: int, label: str) -> None:
    """Count what the models and the sampled days would hold, before any profile is read."""
    check_followers(tables, label)  # now with the members that files gave
    agents = [tables.get("leader"), *_table(tables.get("followers")).values()]
    devices = sum(_devices(agent) for agent in agents if _is_enabled(agent))
    if devices * steps > MAX_DEVICE_STEPS:
        raise InputError(
            f"{label} has {devices:,} devices (each counted once for every private scenario) and {steps:,} steps. "
            f"The limit on their product is {MAX_DEVICE_STEPS:,}. Use fewer steps or intervals, "
            "or let one follower with a count stand for those that are alike."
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
    devices = [device for device in _table(_table(agent).get("devices")).values() if _is_enabled(device)]
    errors = [error for device in devices if (error := _table(_table(device).get("error")))]
    intervals = (_whole(e.get("intervals"), 5 if e.get("distribution") == "rayleigh" else 7) for e in errors)
    return max(len(devices), 1) * prod(intervals)


def _is_enabled(table: Any) -> bool:
    return _table(table).get("enabled") is not False


def _table(value: Any) -> Tables:
    return value if isinstance(value, dict) else {}


def _whole(value: Any, default: int) -> int:
    return max(value, 0) if isinstance(value, int) else default
