"""Why a model is infeasible, in the case's own words: which limits must give way, whose they are, and when.

Each device's own check of its keys is tried first, then an elastic solve.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import reduce
from typing import Any

import numpy as np

from stackgrid.agents.supply import Supply
from stackgrid.arrays import Array
from stackgrid.errors import listing
from stackgrid.optim.elastic import Conflict, Side, find_conflict
from stackgrid.optim.program import Compiled, Program, SolverError
from stackgrid.scenarios.case import SINGLE_BUS, Case, Follower, Leader, Units
from stackgrid.scenarios.device import ELECTRICITY, Device, ports_of, traits_of
from stackgrid.scenarios.horizon import Horizon

_ON_OFF_ROWS = ("min_power", "max_power")
_STATES = ("energy", "mass", "temperature", "thermal")


_MOST_FAULTS = 3
_MOST_PARTNERS = 3

SECONDS = 10.0
"""What the solves of one analysis may take on a small model. A large one gets up to six times as long."""


class Rank(IntEnum):
    """The order in which limits are relaxed: requirements such as reserves first, a device's own equations last."""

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
    carrier: str | None = None
    """Of a balance, unless it is electricity's."""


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
    elif has_keys and is_row and name in _ON_OFF_ROWS:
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


def site_limit(who: str, follower: Any, name: str, upper: bool) -> Limit | None:
    """The limit behind one side of a follower's own constraint or variable, or of its strategy's."""
    if name == "exchange" or name.endswith("_reserve_delivery"):
        key = "max_import" if (upper if name == "exchange" else name.startswith("down")) else "max_export"
        return Limit(Rank.CONNECTION, who, key, True, True, getattr(follower, key))
    if name.endswith(("balance", "expectation", "_reserve", "_exchange")):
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


@dataclass(frozen=True)
class Place:
    """A limit in one step. In the islanding reserve, `step` is the one in which the outage starts."""

    limit: Limit
    step: int | None
    scenario: int | None
    """Which of a follower's private scenarios."""
    bus: str | None
    """Where a voltage limit holds."""


@dataclass(frozen=True)
class Agents:
    """The agents of a compiled model. They are given, because a model of one agent has no block with its name."""

    followers: Mapping[str, Follower]
    leader: Leader | None = None

    def by_name(self) -> dict[str, Leader | Follower]:
        return {**({self.leader.name: self.leader} if self.leader else {}), **self.followers}


def sides_of(compiled: Compiled, agents: Agents, steps: int) -> Iterator[tuple[Side, Place]]:
    """Each finite side that stands for a limit."""
    program, known = compiled.program, dict[Any, Limit | None]()
    for is_row, parts, bounds in (
        (True, compiled.constraints, (program.row_lower, program.row_upper)),
        (False, compiled.variables, (program.lower, program.upper)),
    ):
        for upper in (False, True):
            for at in np.flatnonzero(np.isfinite(bounds[upper]) & (is_row or ~program.integer)).tolist():
                part = parts[at]
                index = part.index() if isinstance(part.index(), tuple) else (part.index(),)
                component, path = part.parent_component(), _path(part)
                if (kind := (id(component), index[:-1], upper)) not in known:
                    known[kind] = _limit(agents, path, component.local_name, index, is_row, upper)
                if limit := known[kind]:
                    step = path.get("islanded", index[-1])
                    step = step if isinstance(step, int) and 0 <= step < steps else None
                    bus = index[0] if component.local_name == "voltage_limit" else None
                    yield Side(at, is_row, upper, limit.rank, limit), Place(limit, step, path.get("scenario"), bus)


def _path(part: Any) -> dict[str, Any]:
    """The blocks around a constraint or a variable, with their indices: `{"device": "car", "follower": "home"}`."""
    path, block = {}, part.parent_block()
    while block.parent_block() is not None:
        path[block.parent_component().local_name] = block.index()
        block = block.parent_block()
    return path


def _limit(agents: Agents, path: Mapping[str, Any], name: str, index: Any, is_row: bool, upper: bool) -> Limit | None:
    owner: Follower | Leader
    if agents.leader and "follower" not in path:
        who, owner = agents.leader.name, agents.leader
    else:
        who = path["follower"] if "follower" in path else next(iter(agents.followers))
        owner = agents.followers[who]
    if "meter" in path:
        return None
    if "device" in path:
        limit = device_limit(f"{who}.{path['device']}", owner.devices[path["device"]], name, is_row, upper)
        return in_island(limit) if limit and "islanded" in path else limit
    if name == "carrier_balance":
        islanded = "islanded" in path
        return Limit(Rank.RESERVE if islanded else Rank.BALANCE, who, name, upper, islanded=islanded, carrier=index[0])
    if isinstance(owner, Follower):
        return site_limit(who, owner, name, upper)
    return supply_limit(who, name, index, upper, "islanded" in path) if is_row else None


@dataclass
class _Part:
    """One limit's part in a conflict."""

    peak: float = 0.0
    weight: float = 0.0
    places: list[Place] = field(default_factory=list)


def describe(conflict: Conflict, places: Sequence[Place], agents: Agents, horizon: Horizon, power: str) -> str:
    """The limits that must give way, the worst first, and then the remedies."""
    parts: dict[Limit, _Part] = defaultdict(_Part)
    for place, excess, weight in zip(places, conflict.excess, conflict.weight, strict=True):
        if excess or weight:
            part = parts[place.limit]
            part.peak, part.weight = max(part.peak, excess), part.weight + weight
            part.places += [place] * bool(weight)
    noise = 1e-7 * conflict.excess.max()
    faults = sorted((limit for limit, part in parts.items() if part.peak > noise), key=lambda x: -parts[x].peak)
    clauses = [_clause(limit, parts[limit], horizon, power) for limit in faults[:_MOST_FAULTS]]
    if more := len(faults[_MOST_FAULTS:]):
        clauses.append(f"and there {'are' if more > 1 else 'is'} {more} more")
    named = {(limit.who, limit.name) for limit in faults}
    others = sorted((x for x in parts if x.is_key and (x.who, x.name) not in named), key=lambda x: -parts[x].weight)
    partners = list(dict.fromkeys(_change(limit, f"{limit.who}.{limit.name}") for limit in others))[:_MOST_PARTNERS]
    surplus = faults[0].rank == Rank.BALANCE and faults[0].upper
    if faults[0].name == "max_export" or surplus:
        partners += _uncurtailable(agents, faults[0])[:1]
    text = f"{'; '.join(clauses)}. {_remedies(faults[:_MOST_FAULTS])}"
    if partners:
        text += f" It may also help to {' or '.join(filter(None, [', '.join(partners[:-1]), partners[-1]]))}."
    return text + ("" if conflict.least else " The analysis ran out of time, so a smaller change may do.")


def _clause(limit: Limit, part: _Part, horizon: Horizon, power: str) -> str:
    unit = _unit(limit, power)
    size, when = f"{_rounded_up(part.peak)}{unit}", _when(limit, part.places, horizon)
    if limit.carrier:
        fault = "exceed" if limit.upper else "fall short of"
        return f"{limit.who}'s supply of {limit.carrier} would {fault} demand by {size}{when}"
    if limit.name == "balance" and limit.rank in (Rank.RESERVE, Rank.BALANCE):
        where = "" if limit.who == SINGLE_BUS else f" at bus {limit.who}"
        return f"supply{where} would {'exceed' if limit.upper else 'fall short of'} demand by {size}{when}"
    if limit.rank == Rank.RESERVE:
        return f"{limit.who} would lack {size} of {limit.name}{when}"
    if limit.name == "max_current":
        return f"line {limit.who.removeprefix('network.lines.')} would carry {size} more than max_current allows{when}"
    if buses := list(dict.fromkeys(place.bus for place in part.places if place.bus)):
        where = f"bus{'es' * (len(buses) > 1)} {listing(buses, most=6)}"
        return f"the voltage at {where} would {'rise above' if limit.upper else 'fall below'} {limit.name}{when}"
    if not limit.is_key:
        breach = "exceed the upper" if limit.upper else "fall below the lower"
        return f"{limit.who} would {breach} limit of {limit.name} by {size}{when}"
    value = "" if limit.value is None else f" ({limit.value:g}{unit})"
    return f"{limit.who} would {'exceed' if limit.upper else 'fall short of'} {limit.name}{value} by {size}{when}"


def _rounded_up(size: float) -> str:
    """`size` rounded up to four digits, so that moving a limit by the printed amount is enough."""
    digit = 10.0 ** (math.floor(math.log10(size)) - 3)
    return f"{math.ceil(size / digit - 1e-4) * digit:.10g}"


def _unit(limit: Limit, power: str) -> str:
    for words, unit in (
        (("energy",), f" {power}h"),
        (("mass",), " kg"),
        (("temperature", "thermal"), " °C"),
        (("power", "charge", "import", "export", "ramp", "current", "curtail", "input"), f" {power}"),
    ):
        if limit.is_key and any(word in limit.name for word in words):
            return unit
    return f" {power}" if limit.rank in (Rank.RESERVE, Rank.BALANCE) else ""


def _when(limit: Limit, places: Sequence[Place], horizon: Horizon) -> str:
    steps = sorted({place.step for place in places if place.step is not None})
    scenarios = {place.scenario for place in places} - {None}
    among = f", in {len(scenarios)} of its scenarios" if scenarios else ""
    if not steps:
        return among
    if limit.islanded:
        return f" in an outage that starts during {horizon.spans(steps)}"
    if "final_" in limit.name:
        return f" at {listing((horizon.label(step + 1) for step in steps), most=6)}{among}"
    return f" during {horizon.spans(steps)}{among}"


def _remedies(faults: Sequence[Limit]) -> str:
    """One sentence for the keys, and one for each other kind of fault."""
    alone = len({limit.who for limit in faults}) == 1 and not faults[0].who.startswith("network")
    keys = listing(_change(x, x.name if alone else f"{x.who}.{x.name}") for x in faults if x.is_key)
    sentences = dict.fromkeys([keys, *(_remedy(limit) for limit in faults if not limit.is_key)])
    return " ".join(f"{sentence[0].upper()}{sentence[1:]}." for sentence in sentences if sentence)


def _remedy(limit: Limit) -> str:
    if limit.islanded:
        return "give the island more generation or storage, or set leader.islanding_reserve = false"
    if limit.rank == Rank.RESERVE:
        return "give more devices an up_reserve_cost or a down_reserve_cost, or lower max_error or operating_reserve"
    if limit.rank == Rank.BALANCE:
        return (
            "add demand, storage or a grid with max_export"
            if limit.upper
            else "add supply, or give loads a curtail_cost"
        )
    return f"change the keys of {limit.who} on which {limit.name} depends"


def _change(limit: Limit, key: str) -> str:
    if limit.name == "export_from":
        return f"name more devices in {key}"
    return f"{'raise' if limit.upper else 'lower'} {key}"


def _uncurtailable(agents: Agents, fault: Limit) -> list[str]:
    """Remedies for output that cannot be curtailed. It is a constant of the model, so no conflict names it."""
    owners = agents.by_name()
    return [
        f"make {who}.{name} curtailable"
        for who, owner in ({fault.who: owners[fault.who]} if fault.who in agents.followers else owners).items()
        for name, device in owner.devices.items()
        if not getattr(device, "curtailable", True) and ports_of(device)[0].carrier == (fault.carrier or ELECTRICITY)
    ]


def explain_site(name: str, follower: Follower, horizon: Horizon, units: Units, compiled: Compiled) -> str:
    """Why a follower cannot meet its own limits."""
    verdict = f"{name} cannot meet its own limits"
    return _explain(verdict, Agents({name: follower}), horizon, units, compiled, compiled.program)


def explain_draw(case: Case, supply: Supply, draw: Array) -> str:
    """Why the leader cannot serve `draw`. It starts with the leader's name."""
    lower, upper = supply.program.lower.copy(), supply.program.upper.copy()
    lower[supply.draw_columns] = upper[supply.draw_columns] = draw.ravel()
    pinned = replace(supply.program, lower=lower, upper=upper)
    verdict = f"{case.leader.name} cannot serve the followers' answers"
    return _explain(verdict, Agents({}, case.leader), case.horizon, case.units, supply.compiled, pinned)


def explain_joint(case: Case, compiled: Compiled) -> str:
    """Why no schedule of all devices together keeps every limit. `compiled` is a `market.joint` model or a supply."""
    agents = Agents(case.followers, case.leader)
    return _explain("No schedule keeps every limit", agents, case.horizon, case.units, compiled, compiled.program)


def _explain(verdict: str, agents: Agents, horizon: Horizon, units: Units, compiled: Compiled, program: Program) -> str:
    for who, owner in agents.by_name().items():
        for name, device in owner.devices.items():
            if reason := device.shortfall(horizon, units.power):
                return f"{who}.{name} {reason}"
    # A meter's bounds only repeat the follower's own limits, which could not give way while they held.
    metered = [at for at, variable in enumerate(compiled.variables) if variable.parent_block().local_name == "meter"]
    program = replace(program, upper=np.where(np.isin(np.arange(len(program.upper)), metered), np.inf, program.upper))
    found = list(sides_of(compiled, agents, horizon.steps))
    seconds = round(SECONDS * min(1 + len(program.row_lower) / 10_000, 6))
    try:
        conflict = find_conflict(program, [side for side, _ in found], seconds) if found else None
    except SolverError:
        conflict = None
    if conflict is None:
        return (
            f"{verdict}, and {seconds} s of analysis did not single out a limit. "
            "Look for values of very different sizes, or leave devices out with enabled = false until it is feasible."
        )
    return f"{verdict}: {describe(conflict, [place for _, place in found], agents, horizon, units.power)}"
