"""Loading a case from files, overrides, feeders and plug-ins."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

from stackgrid.agents.devices import DEVICES
from stackgrid.agents.strategies import FOLLOWER_STRATEGIES, LEADER_STRATEGIES
from stackgrid.errors import InputError, listing, warn
from stackgrid.network.matpower import expand_feeder
from stackgrid.network.pypsa import expand_pypsa, with_network_copied
from stackgrid.scenarios.case import FORMAT, Case
from stackgrid.scenarios.casefile import Origin, Tables, anchored
from stackgrid.scenarios.days import Day
from stackgrid.scenarios.device import carriers_of, traits_of
from stackgrid.scenarios.edits import as_loaded, edits_of, with_edits
from stackgrid.scenarios.table import dotted
from stackgrid.scenarios.validation import validate, with_members

CaseLike = Case | str | Path | Mapping[str, Any]
CATALOGS = (DEVICES, LEADER_STRATEGIES, FOLLOWER_STRATEGIES)
_IDLE = "supplies {}, but nothing takes it. Give its owner a load of that carrier, or set enabled = false."
_YIELDS = "is the installed plug-in {}, not the built-in device of that name. For the built-in, rename the plug-in."
_REPEATED = (
    "Edited in the loaded case, {} holds only that case's steps, which are repeated. To read each day from a file or a "
    "dated series, give that with set."
)


def load_case(case: CaseLike, set: Mapping[str, Any] | None = None) -> Case:
    """Return a validated case, or a variant of one.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key. `*`
            stands for every name. A profile may be an array or a pandas series.

    Returns:
        The case, with every profile read into one value a step.

    Raises:
        InputError: A file, key or argument cannot be right. The message names it.

    Examples:
        >>> case = stackgrid.load_case("disco-microgrids", set={"leader.tariff.max": 80})
        >>> float(case.leader.tariff.max[0])
        80.0
    """
    return case if isinstance(case, Case) and not set and not edits_of(case) else _build(origin_of(case, set))


def with_strategy(overrides: Mapping[str, Any] | None, leader_strategy: Any) -> dict[str, Any]:
    """The overrides with the argument `leader_strategy` among them."""
    return ({} if leader_strategy is None else {"leader.strategy": leader_strategy}) | dict(overrides or {})


def origin_of(case: CaseLike, set: Mapping[str, Any] | None = None) -> Origin:
    """A case's tables with the overrides, before they are validated."""
    if isinstance(case, Case):
        origin = _edited_origin(case)
    elif isinstance(case, Mapping):
        tables = dict(with_network_copied(anchored({"format": FORMAT, "name": "case", **case}, Path())))
        origin = Origin.of_tables(tables, str(tables["name"]))
    elif isinstance(case, str | Path):
        origin = Origin.of_file(case)
    else:
        raise InputError(f"A case is a bundled name, a path or a dict of tables, not {type(case).__name__}.")
    return origin.overridden(with_network_copied(set) if isinstance(set, Mapping) else set or {})


def _edited_origin(case: Case) -> Origin:
    """The tables that a case was loaded from, with whatever has been edited in it since."""
    if case._origin is None:  # one day of a run of days is all that it holds
        return Origin(dict(anchored(case, Path())), case.name)
    origin: Origin = replace(case._origin, snapshot=None)
    if not (edits := edits_of(case)):
        return origin
    tables = origin.tables

    def is_implied(*keys: str) -> bool:
        """Whether an edit concerns an entry of this table that a population or a network's file gives."""
        given = reduce(lambda table, key: table.get(key) or {}, keys, tables)
        return any(edit[: len(keys)] == keys and not given.keys() >= set(edit[len(keys) :][:1]) for edit in edits)

    if is_implied("followers") or ("followers",) in edits:
        tables = with_members(origin, CATALOGS)
    if is_implied("leader", "devices") or any(edit[0] == "network" for edit in edits):
        tables = expand_feeder(expand_pypsa(tables))
    return with_edits(replace(origin, tables=tables), case, edits)


def load_day(origin: Origin, day: Day) -> Case:
    """The case on one day of a run of days."""
    tables = origin.tables | {"horizon": day.horizon.model_dump(exclude_none=True)}
    if isinstance(leader := tables.get("leader"), dict) and isinstance(tariff := leader.get("tariff"), dict):
        try:
            tables["leader"] = leader | {"tariff": _with_periods_cut(tariff, day)}
        except ValueError as error:
            raise InputError(f"{origin.holder(['leader', 'tariff'])}: leader.tariff: periods {error}") from None
    repeated = [_REPEATED.format(listing(map(dotted, origin.edited), most=3))] * bool(origin.edited)
    return _build(replace(origin, tables=tables, day=day), repeated)


def _with_periods_cut(band: Tables, day: Day) -> Tables:
    cut = {key: _with_periods_cut(value, day) if isinstance(value, dict) else value for key, value in band.items()}
    labels = band.get("periods")
    return cut | {"periods": day.cut(labels)} if isinstance(labels, list) and len(labels) > 1 else cut


def resolve(tables: Tables, label: str) -> Case:
    """The case of tables that extend nothing, and whose paths are absolute."""
    return _build(Origin(tables, label))


def _build(origin: Origin, warnings: Sequence[str] = ()) -> Case:
    case = validate(expand_feeder(expand_pypsa(with_members(origin, CATALOGS))), origin, CATALOGS)
    case._warnings = (*warnings, *_device_warnings(case))
    for warning in case._warnings:
        warn(warning)
    return case if origin.day else as_loaded(case, origin)  # a day's origin holds every series, too much for workers


def _device_warnings(case: Case) -> tuple[str, ...]:
    """The devices' own warnings, each once however many devices share it."""
    places: dict[str, list[str]] = defaultdict(list)
    for owner, agent in case.agents.items():
        sold = case.leader.traded_carriers if owner == case.leader.name and case.followers else ()
        for carrier, ports in carriers_of(agent.devices).items():
            if carrier not in sold and not any(port.draws for _, port in ports):
                places[_IDLE.format(carrier)] += [f"{owner}.{name}" for name, _ in ports]
        for name, device in agent.devices.items():
            if warning := traits_of(device).warning:
                places[warning].append(f"{owner}.{name}")
            if DEVICES.yields(device.type):
                places[_YIELDS.format(device.type)].append(f"{owner}.{name}")
    return tuple(
        f"{first} {warning}" + f" The same holds for {listing(others, most=3)}." * bool(others)
        for warning, (first, *others) in places.items()
    )
