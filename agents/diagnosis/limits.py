"""The case's keys behind a model's constraints and bounds."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce
from typing import Any

import numpy as np

from stackgrid.scenarios.device import Device, traits_of


class Rank(IntEnum):
    """The order in which limits are blamed: what is asked of a system comes before what it is made of."""

    RESERVE = 0
    ISLAND = 1
    CONNECTION = 2
    BALANCE = 3
    STATE = 4
    RATING = 5
    EQUATION = 6


@dataclass(frozen=True)
class Limit:
    """One side of a limit, in all steps."""

    rank: Rank
    who: str
    """An agent, `agent.device`, a line or a bus."""
    name: str
    """The key of the case, or else the constraint's or the variable's own name."""
    upper: bool
    is_key: bool = False
    value: float | None = None
    islanded: bool = False


_SWITCHES = ("min_power", "max_power")
_STATES = ("energy", "mass", "temperature", "thermal")


def device_limit(who: str, device: Device, name: str, is_row: bool, upper: bool) -> Limit | None:
    """The limit behind one side of a device's constraint or variable. None where it cannot give way."""
    key, traits = _key(device, name, is_row, upper), traits_of(device)
    has_keys = traits.limit_keys is not None
    if not key:
        if has_keys:
            return Limit(Rank.EQUATION, who, name, upper) if is_row else None
        return Limit(Rank.EQUATION if name.endswith("balance") else Rank.RATING, who, name, upper)
    value = _constant(reduce(getattr, key.split("."), device))
    if "min_" in key and "temperature" not in key and value == 0:
        return None
    rank = Rank.STATE if any(state in key for state in _STATES) else Rank.RATING
    if traits.lost_with_grid:
        rank = Rank.CONNECTION
    elif has_keys and is_row and name in _SWITCHES:
        rank = Rank.EQUATION
    return Limit(
        rank, who, key, upper if key.startswith(("final", "tank.final")) else _is_ceiling(key, upper), True, value
    )


def _key(device: Device, name: str, is_row: bool, upper: bool) -> str:
    if keys := (traits_of(device).limit_keys or {}).get(name):
        return keys[upper]
    key = name if is_row else f"{'max' if upper else 'min'}_{name}"
    return key if key in type(device).model_fields else ""


def _is_ceiling(key: str, upper: bool) -> bool:
    last = key.rpartition(".")[2]
    return last.startswith("max") or (upper and not last.startswith("min"))


def _constant(value: Any) -> float | None:
    """A key's value, where it is the same number in every step."""
    return float(np.max(value)) if isinstance(value, int | float | np.ndarray) and not np.ptp(value * 1.0) else None


def site_limit(who: str, follower: Any, name: str, is_row: bool, upper: bool) -> Limit | None:
    """The limit behind one side of a follower's own constraint or variable, or of its strategy's."""
    if name == "exchange" or name.endswith("_reserve_delivery"):
        key = "max_import" if (upper if name == "exchange" else name.startswith("down")) else "max_export"
        return Limit(Rank.CONNECTION, who, key, True, True, getattr(follower, key))
    if name.endswith(("balance", "expectation", "_reserve")):
        return None
    return Limit(Rank.RATING, who, name, upper)


def supply_limit(who: str, name: str, index: Any, upper: bool, islanded: bool) -> Limit | None:
    """The limit behind one side of a constraint of the leader's balance, network or reserves."""
    match name:
        case "balance":
            return Limit(Rank.RESERVE if islanded else Rank.BALANCE, index[0], name, upper, islanded=islanded)
        case "line_limit" | "line_polygon":
            limit = Limit(Rank.CONNECTION, f"network.lines.{index[0]}", "max_current", True, True)
        case "voltage_limit":
            limit = Limit(Rank.CONNECTION, "network", "max_voltage" if upper else "min_voltage", upper, True)
        case "up_requirement" | "down_requirement" | "up_absorption" | "down_absorption" if not upper:
            return Limit(Rank.RESERVE, who, f"{name.partition('_')[0]} reserve", upper)
        case _:
            return None
    return in_island(limit) if islanded else limit


def in_island(limit: Limit) -> Limit:
    return replace(limit, rank=Rank.ISLAND, islanded=True)
