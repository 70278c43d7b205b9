"""Loading a case: files, overrides, feeders and plug-ins brought together."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stackgrid.agents.devices import DEVICES
from stackgrid.agents.strategies.catalog import FOLLOWER_STRATEGIES, LEADER_STRATEGIES
from stackgrid.errors import InputError
from stackgrid.network.matpower import expand_feeder
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.casefile import Tables, anchored, extended, find_case, overridden, read_tables
from stackgrid.scenarios.population.expansion import expand_populations
from stackgrid.scenarios.validation import validate

CaseLike = Case | str | Path | Mapping[str, Any]
CATALOGS = (DEVICES, LEADER_STRATEGIES, FOLLOWER_STRATEGIES)


def load_case(case: CaseLike, set: Mapping[str, Any] | None = None) -> Case:
    """Read and validate a case: a bundled name, a path, or the tables of a case file as a dict.

    `set` overrides dotted keys, as in `{"leader.tariff.max": 80}`. A profile may be an array or a pandas series.
    """
    if isinstance(case, Case):
        if not set:
            return case
        tables, label = case._origin
    elif isinstance(case, Mapping):
        tables = extended(anchored({"format": 1, "name": "case", **case}, Path()), Path())
        label = str(tables["name"])
    elif isinstance(case, str | Path):
        tables, label = read_tables(find_case(case)), str(case)
    else:
        raise InputError(f"A case is a bundled name, a path or a dict of tables, not {type(case).__name__}.")
    return resolve(overridden(tables, set or {}), label)


def resolve(tables: Tables, label: str) -> Case:
    case = validate(expand_feeder(expand_populations(tables, label)), label, CATALOGS)
    case._origin = tables, label
    return case
