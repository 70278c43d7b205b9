"""What the leader demands of a reply from a program that it knows nothing about."""

import hashlib
import json
from typing import Any

import pyomo.environ as pyo

from stackgrid.agents.follower_model import build_site, site_dispatch
from stackgrid.agents.messages import Answer, Failure, Introduction, Invitation, Message, Offer, Question, Reply
from stackgrid.agents.portfolio import Dispatch
from stackgrid.errors import listing
from stackgrid.market.wire import NAMES
from stackgrid.scenarios.case import SINGLE_BUS, Case
from stackgrid.scenarios.plugins import FILE_REFERENCE

_REPLY_TO: dict[type, type] = {Invitation: Introduction, Offer: Answer}


def find_fault(reply: Message, name: str, question: Question, steps: int) -> str | None:
    """Why a message is no reply from `name` to this question, if it is none."""
    if not isinstance(reply, Failure | _REPLY_TO.get(type(question), Reply)):
        return f"its type is {NAMES[type(reply)]}, which is no reply to an {NAMES[type(question)]}"
    assert isinstance(reply, Reply)
    if reply.sender != name:
        return f"its sender is {reply.sender!r:.40}"
    series = {key: getattr(reply, key) for key in ("exchange", "reactive_demand") if hasattr(reply, key)}
    series |= {f"reserve_need.{key}": need for key, need in (getattr(reply, "reserve_need", None) or {}).items()}
    for device, schedule in (getattr(reply, "dispatch", None) or {}).items():
        series |= {f"dispatch.{device}.{key}": values for key, values in schedule.items()}
    for key, values in series.items():
        if len(values) != steps:
            return f"its {key} has {len(values)} values, and the game has {steps} steps"
    return None


def disagreement(case: Case, introduction: Introduction) -> str | None:
    """How a follower's place in the game differs from what the leader's case says of it."""
    name, follower = introduction.sender, case.followers[introduction.sender]
    terms = [("count", introduction.count, follower.count)]
    if (
        len(case.buses) > 1 and introduction.bus != SINGLE_BUS
    ):  # without a network, a follower leaves its bus to the leader
        terms.append(("bus", introduction.bus, case.bus_of(follower)))  # type: ignore[arg-type]
    for key, theirs, ours in terms:
        if theirs != ours:
            return f"{name} has {key} = {theirs}, but the leader's case gives it {key} = {ours}. Make them agree."
    if case.leader.operating_reserve and (need := introduction.reserve_need) and not need.keys() >= {"up", "down"}:
        return f"{name} gives a reserve_need for {listing(need)}. It must give one for both up and down."
    return None


def missing_schedules(case: Case, name: str, dispatch: Dispatch) -> list[str]:
    """The `device.variable` of each schedule that the leader's copy of a follower has, and `dispatch` lacks."""
    site = pyo.ConcreteModel()
    build_site(site, case.followers[name], case.horizon)
    expected = ((device, key) for device, schedule in site_dispatch(site).items() for key in schedule)
    return [f"{device}.{key}" for device, key in expected if key not in dispatch.get(device, ())]


def fingerprint(case: Case, name: str) -> str:
    """A hash of a follower's model, by which the leader can tell whether its own case holds a true copy.

    Agents of earlier releases send it too, so a new key of a follower or a device must default to None.
    """
    follower = case.followers[name]
    tables: Any = follower.model_dump(by_alias=True, exclude_none=True, exclude={"bus", "role"})
    plugins = [(tables["strategy"], "name", follower.strategy)]
    plugins += [(tables["devices"][key], "type", device) for key, device in follower.devices.items()]
    for table, key, plugin in plugins:
        if FILE_REFERENCE.fullmatch(table.get(key, "")):
            table[key] = f"{type(plugin).__module__}.{type(plugin).__name__}"  # the module's name hashes its text
    return hashlib.sha256(json.dumps(tables, sort_keys=True, default=str).encode()).hexdigest()
