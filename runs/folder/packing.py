"""A case as it is stored: plain tables, with a copy of each plug-in that it needs."""

import sys
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any

from stackgrid.errors import InputError
from stackgrid.report.record import RunRecord, plain
from stackgrid.runs.folder.placing import safe_name
from stackgrid.runs.loading import CATALOGS, resolve
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.casefile import anchored
from stackgrid.scenarios.plugins import FILE_REFERENCE, Catalog, Plugin

_LEADER_STRATEGY = ("leader", "strategy")


def pack(case: Case) -> tuple[dict[str, Any], dict[str, bytes], list[str]]:
    """The case's tables, the plug-in files that they refer to, and the keys of plug-ins that have no file."""
    tables, fileless = plain(case.tables()), []
    copies: dict[bytes, str] = {}
    references: dict[tuple[type, str], str | None] = {}
    for keys, plugin in _plugins(case):
        catalog = next(catalog for catalog in CATALOGS if isinstance(plugin, catalog.base))
        given = type(plugin), getattr(plugin, catalog.key)
        if given not in references:
            references[given] = _reference(*given, catalog, copies)
        reduce(dict.__getitem__, keys, tables)[catalog.key] = references[given] or type(plugin).__name__
        if references[given] is None:
            fileless.append(".".join(keys))
    return tables, {path: source for source, path in copies.items()}, fileless


def unpack(record: RunRecord) -> Case:
    """The case of a stored record. This runs the folder's plug-in files."""
    assert record.folder is not None
    tables, fileless = anchored(record.case, record.folder), list(record.about.get("fileless", ()))
    if (key := ".".join(_LEADER_STRATEGY)) in fileless:  # the prices are set, so nothing asks the strategy again
        fileless.remove(key)
        del tables["leader"]["strategy"]
    if fileless:
        raise InputError(
            f"{record.folder}: {fileless[0]} was a class with no file of its own, so the case cannot be rebuilt. "
            "Put the class in a file, name it as FILE.py:CLASS, and run again."
        )
    return resolve(tables, str(record.folder / "case.toml"))


def _plugins(case: Case) -> Iterator[tuple[tuple[str, ...], Plugin]]:
    agents: dict[tuple[str, ...], Any] = {("leader",): case.leader}
    agents |= {("followers", name): follower for name, follower in case.followers.items()}
    for keys, agent in agents.items():
        yield (*keys, "strategy"), agent.strategy
        yield from (((*keys, "devices", name), device) for name, device in agent.devices.items())


def _reference(made: type, given: str, catalog: Catalog, copies: dict[bytes, str]) -> str | None:
    """A name that finds the class anywhere, or else the path of a copy of its file, which is added to `copies`."""
    for name in (given, *catalog.built_in):
        try:
            if not FILE_REFERENCE.fullmatch(name) and catalog.find(name) is made:
                return name
        except InputError:
            continue
    module = sys.modules.get(made.__module__)
    file = getattr(module, "__file__", None)
    # Loading a copy of the main script would run the whole study again.
    if file is None or made.__module__ == "__main__" or getattr(module, made.__name__, None) is not made:
        return None
    try:
        source = getattr(module, "__source__", None) or Path(file).read_bytes()
    except OSError:
        return None
    path = copies.setdefault(source, f"plugins/{len(copies) + 1}-{safe_name(Path(file).stem)}.py")
    return f"{path}:{made.__name__}"
