"""Where each row and column of a compiled model stands: whose it is, which limit, and in which step."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stackgrid.agents.diagnosis.limits import Limit, device_limit, in_island, site_limit, supply_limit
from stackgrid.optim.elastic import Side
from stackgrid.optim.program import Compiled
from stackgrid.scenarios.case import Follower, Leader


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
    """Those whose models were compiled. A model of one agent alone has no block that names it."""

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
    if isinstance(owner, Follower):
        return site_limit(who, owner, name, is_row, upper)
    return supply_limit(who, name, index, upper, "islanded" in path) if is_row else None
