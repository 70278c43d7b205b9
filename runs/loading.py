"""Loading a case: files, overrides, feeders and plug-ins brought together."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stackgrid.agents.devices import DEVICES
from stackgrid.agents.strategies import FOLLOWER_STRATEGIES, LEADER_STRATEGIES
from stackgrid.errors import InputError, listing, warn
from stackgrid.network.matpower import expand_feeder
from stackgrid.scenarios.case import FORMAT, Case
from stackgrid.scenarios.casefile import Origin, Tables, anchored
from stackgrid.scenarios.device import traits_of
from stackgrid.scenarios.validation import validate, with_members

CaseLike = Case | str | Path | Mapping[str, Any]
CATALOGS = (DEVICES, LEADER_STRATEGIES, FOLLOWER_STRATEGIES)


def load_case(case: CaseLike, set: Mapping[str, Any] | None = None) -> Case:
    """Read and validate a case: a bundled name, a path, or the tables of a case file as a dict.

    `set` overrides dotted keys, as in `{"leader.tariff.max": 80}`. A profile may be an array or a pandas series.
    """
    if isinstance(case, Case):
        if not set:
            return case
        origin = case._origin
    elif isinstance(case, Mapping):
        tables = anchored({"format": FORMAT, "name": "case", **case}, Path())
        origin = Origin.of_tables(tables, str(tables["name"]))
    elif isinstance(case, str | Path):
        origin = Origin.of_file(case)
    else:
        raise InputError(f"A case is a bundled name, a path or a dict of tables, not {type(case).__name__}.")
    return _build(origin.overridden(set or {}))


def resolve(tables: Tables, label: str) -> Case:
    """The case of tables that extend nothing, and whose paths are absolute."""
    return _build(Origin(tables, label))


def _build(origin: Origin) -> Case:
    case = validate(expand_feeder(with_members(origin, CATALOGS)), origin, CATALOGS)
    case._origin, case._warnings = origin, _device_warnings(case)
    for warning in case._warnings:
        warn(warning)
    return case


def _device_warnings(case: Case) -> tuple[str, ...]:
    """The devices' own warnings, each once however many devices share it."""
    owners = {case.leader.name: case.leader.devices} | {name: f.devices for name, f in case.followers.items()}
    places = defaultdict(list)
    for owner, devices in owners.items():
        for name, device in devices.items():
            if warning := traits_of(device).warning:
                places[warning].append(f"{owner}.{name}")
    return tuple(
        f"{first} {warning}" + f" The same holds for {listing(others, most=3)}." * bool(others)
        for warning, (first, *others) in places.items()
    )
