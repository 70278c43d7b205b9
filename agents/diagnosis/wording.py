"""A conflict in sentences: who, what, when, and what to do."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from stackgrid.agents.diagnosis.limits import Limit, Rank
from stackgrid.agents.diagnosis.places import Agents, Place
from stackgrid.errors import listing
from stackgrid.optim.elastic import Conflict
from stackgrid.scenarios.case import SINGLE_BUS
from stackgrid.scenarios.horizon import Horizon

_MOST_FAULTS = 3
_MOST_PARTNERS = 3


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
    if faults[0].name == "max_export" or (faults[0].name == "balance" and faults[0].upper and not faults[0].islanded):
        partners += _uncurtailable(agents, faults[0])[:1]
    text = f"{'; '.join(clauses)}. {_remedies(faults[:_MOST_FAULTS])}"
    if partners:
        text += f" It may also help to {' or '.join(filter(None, [', '.join(partners[:-1]), partners[-1]]))}."
    return text + ("" if conflict.least else " The analysis ran out of time, so a smaller change may do.")


def _clause(limit: Limit, part: _Part, horizon: Horizon, power: str) -> str:
    unit = _unit(limit, power)
    size, when = f"{_rounded_up(part.peak)}{unit}", _when(limit, part.places, horizon)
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
    """Four digits, so that a limit that is moved by this much is kept."""
    digit = 10.0 ** (math.floor(math.log10(size)) - 3)
    return f"{math.ceil(size / digit - 1e-4) * digit:.10g}"


def _unit(limit: Limit, power: str) -> str:
    for words, unit in (
        (("energy",), f" {power}h"),
        (("mass",), " kg"),
        (("temperature", "thermal"), " °C"),
        (("power", "charge", "import", "export", "ramp", "current", "curtail"), f" {power}"),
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
    return f"{'raise' if limit.upper else 'lower'} {key}"


def _uncurtailable(agents: Agents, fault: Limit) -> list[str]:
    """Power that must be taken has no variable, so no conflict shows it."""
    owners = agents.by_name()
    return [
        f"make {who}.{name} curtailable"
        for who, owner in ({fault.who: owners[fault.who]} if fault.who in agents.followers else owners).items()
        for name, device in owner.devices.items()
        if not getattr(device, "curtailable", True)
    ]
