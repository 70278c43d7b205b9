"""From plain tables to a validated case, or to a message that names the file, the key and the remedy.

A case that is too large is refused from its tables, before it is built.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

from stackgrid.errors import InputError, hint
from stackgrid.scenarios.case import FORMAT, MAX_FOLLOWERS, Case, Follower, Heading
from stackgrid.scenarios.casefile import Origin, Tables
from stackgrid.scenarios.draws import bind
from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.plugins import Catalog
from stackgrid.scenarios.population import Expansion, expand_populations, read_populations
from stackgrid.scenarios.profiles import ProfileContext
from stackgrid.scenarios.table import Table, describe_fault, dotted
from stackgrid.scenarios.uncertainty.schema import DEFAULT_INTERVALS, DEFAULT_SAMPLES

_MOST_FAULTS = 8
_MANY_MEMBERS = 200

MAX_DEVICE_STEPS = 10_000_000
"""Devices × steps × private scenarios, over all agents: 100,000 homes of four devices for a day."""
MAX_MEMBER_KEYS = 20_000_000
"""Members × keys, over all populations."""
MAX_DRAWN_VALUES = 200_000_000
"""Samples × steps × uncertain series."""
_USE_COUNT = "let one follower with a count stand for those that are alike"


def with_members(origin: Origin, catalogs: Iterable[Catalog]) -> Tables:
    """The origin's tables with its populations written out.

    That is slow where they are large, so their size is checked first, and then the first member of each large one.
    """
    _check_top(origin.tables, origin)
    populations = read_populations(origin.tables, origin.holder(["populations"]))
    with _reported(origin):
        heading = _heading(origin.tables)
        check_size(origin.tables, heading.horizon.steps, origin.label, populations)
        firsts = (each.first_member() for each in populations if each.size > _MANY_MEMBERS)
        enabled = {name: member for name, member in firsts if member.get("enabled") is not False}
        _Followers.model_validate({"followers": enabled}, context=_context(heading, origin, catalogs))
    return expand_populations(origin.tables, populations)


def validate(tables: Tables, origin: Origin, catalogs: Iterable[Catalog]) -> Case:
    """The case of `tables`, which are the origin's with its populations and feeder written out."""
    with _reported(origin):
        heading = _heading(tables)
        check_size(tables, heading.horizon.steps, origin.label)
        context = _context(heading, origin, catalogs)
        case = Case.model_validate(tables, context=context)
    try:
        return bind(case, context["reading"])
    except InputError as error:
        raise InputError(f"{origin.holder((), str(error))}: {error}") from None


def horizon_of(origin: Origin) -> Horizon:
    """The case's horizon, read before any profile is."""
    _check_top(origin.tables, origin)
    with _reported(origin):
        return _heading(origin.tables).horizon


class _Followers(Table):
    followers: dict[str, Follower]


def _heading(tables: Tables) -> Heading:
    return Heading.model_validate({key: tables[key] for key in Heading.model_fields if key in tables})


def _context(heading: Heading, origin: Origin, catalogs: Iterable[Catalog]) -> dict[str, Any]:
    units = heading.units
    reading = ProfileContext(heading.horizon, heading.series, units.power, units.currency, day=origin.day)
    return {"reading": reading, "catalogs": {catalog.kind: catalog for catalog in catalogs}}


@contextmanager
def _reported(origin: Origin) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise InputError(_report(error, origin)) from None


def _check_top(tables: Tables, origin: Origin) -> None:
    given = tables.get("format", FORMAT)
    if isinstance(given, bool) or not isinstance(given, int | float) or given != FORMAT:
        raise InputError(
            f"{origin.holder(['format'])}: format = {given!r} is unknown to this version of Stackgrid, "
            f"which reads format = {FORMAT}. Correct it, or upgrade Stackgrid."
        )
    known = [*Case.model_fields, "extends", "populations"]
    for key in tables.keys() - set(known):
        raise InputError(f"{origin.holder([key])}: {key!r} is not a known key. {hint(str(key), known)}")
    if "extends" in tables:
        raise InputError(f"{origin.label}: extends cannot be overridden. Change it in the file.")
    if "format" not in tables:
        raise InputError(f"{origin.label}: format is missing. Start the file with: format = {FORMAT}")


def _report(error: ValidationError, origin: Origin) -> str:
    """A line for each fault. One that many keys share, such as a missing file, is told once."""
    alike: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
    for fault in error.errors(include_url=False):
        keys, text = describe_fault(fault)
        alike.setdefault((text, None if text.startswith(": ") else keys[-1:]), []).append(keys)
    lines = []
    for (text, _), places in list(alike.items())[:_MOST_FAULTS]:
        keys, member = _as_written(places[0], origin.tables)
        line = f"{dotted(keys)}{member}{text}".removeprefix(": ")
        others = f" The same holds in {more:,} more place{'s' * (more > 1)}." if (more := len(places) - 1) else ""
        lines.append(f"{origin.holder(keys, text)}: {line}{others}")
    if len(alike) > _MOST_FAULTS:
        lines.append(f"There are {len(alike) - _MOST_FAULTS:,} more faults.")
    return "\n".join(lines)


def _as_written(keys: tuple[Any, ...], tables: Tables) -> tuple[tuple[Any, ...], str]:
    """A numbered member's key stands in the file under its population."""
    if keys[:1] != ("followers",) or len(keys) < 2 or not tables.get("populations"):
        return keys, ""
    member, populations = str(keys[1]), tables["populations"]
    found = [name for name in populations if re.fullmatch(rf"{re.escape(str(name))}\d+", member)]
    if keys[1] in tables.get("followers", {}) or len(found) != 1:
        return keys, ""
    return ("populations", found[0], *keys[2:]), f" (of {member})"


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
    samples = _integer(uncertainty.get("samples"), DEFAULT_SAMPLES)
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
        intervals = _integer(error.get("intervals"), DEFAULT_INTERVALS.get(str(error.get("distribution")), 1))
        scenarios = min(scenarios * intervals, MAX_DEVICE_STEPS)
    return max(len(devices), 1) * scenarios * _is_enabled(agent)


def _is_enabled(table: Any) -> bool:
    return _table(table).get("enabled") is not False


def _table(value: Any) -> Tables:
    return value if isinstance(value, dict) else {}


def _integer(value: Any, default: int) -> int:
    return min(max(value, 0), 10**15) if isinstance(value, int) else default
