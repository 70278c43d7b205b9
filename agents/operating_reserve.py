"""The operating reserve: in every step, room to make up the largest forecast errors in either direction."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from stackgrid.agents.devices.reserve import DIRECTIONS
from stackgrid.agents.messages import Introduction
from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.case import Case, Follower
from stackgrid.scenarios.device import Device, Window, traits_of
from stackgrid.scenarios.horizon import Horizon


def reserve_need(devices: Iterable[Device]) -> dict[str, Array] | None:
    """The `up` and `down` reserve that covers the errors of all these devices at once. None if they have none."""
    needs = [need for device in devices if (need := traits_of(device).reserve_need)]
    return {way: sum((need[way] for need in needs[1:]), needs[0][way]) for way in DIRECTIONS} if needs else None


def offer_reserve(site: pyo.Block, follower: Follower, horizon: Horizon) -> None:
    """Give a follower's model the `up_reserve[t]` and `down_reserve[t]` that it can deliver in all its scenarios."""
    window = Window.whole(horizon)
    days = list(site.scenario.values()) if hasattr(site, "scenario") else [site]
    for way in DIRECTIONS:
        held = [_hold(day, follower.devices, window, way) for day in days]
        if not held[0]:
            continue
        total = pyo.Var(window.steps, bounds=(0, None))
        site.add_component(f"{way}_reserve", total)
        for day, parts in zip(days, held, strict=True):
            day.add_component(f"{way}_reserve_balance", balance := pyo.Constraint(window.steps))
            day.add_component(f"{way}_reserve_delivery", delivery := pyo.Constraint(window.steps))
            for t in window.steps:
                balance[t] = total[t] == sum(part[t] for part in parts.values())
                if way == "up":
                    delivery[t] = total[t] - day.exchange[t] <= follower.max_export
                elif follower.max_import is not None:
                    delivery[t] = total[t] + day.exchange[t] <= follower.max_import


def add_operating_reserve(
    block: pyo.Block, case: Case, roster: Sequence[Introduction], sites: Mapping[str, pyo.Block]
) -> None:
    """Add `up_requirement[t]` and `down_requirement[t]`: the reserve held equals the reserve needed.

    `sites` are the models of the followers that the leader schedules. With absorbers, the leader's own errors leave
    the requirement, and `up_absorption[name, t]` holds an absorber's reserve at `error_share[name, t]` of them.
    """
    table, window = case.leader.operating_reserve, Window.whole(case.horizon, leader=True)
    assert table
    own, absorbers = reserve_need(case.leader.devices.values()), table.absorbers
    if absorbers:
        block.error_share = pyo.Var(absorbers, window.steps, bounds=(0, 1))
        block.error_shares = pyo.Constraint(window.steps, rule=lambda b, t: sum(b.error_share[:, t]) == 1)
    for way in DIRECTIONS:
        devices, followers = _hold(block, case.leader.devices, window, way), _offered(roster, sites, way)
        _check_absorbers(case, roster, sites, [*devices, *followers], way)
        need = getattr(table, way) + sum(f.count * f.reserve_need[way] for f in roster if f.reserve_need)
        if own and not absorbers:
            need = need + own[way]
        pool = [held for name, held in (*devices.items(), *followers.items()) if name not in absorbers]
        block.add_component(f"{way}_requirement", requirement := pyo.Constraint(window.steps))
        block.add_component(f"{way}_absorption", absorption := pyo.Constraint(absorbers, window.steps))
        for t in window.steps:
            requirement[t] = EqualityExpression((sum(held[t] for held in pool), need[t]))  # the pool may be empty
            for name in absorbers:
                share = block.error_share[name, t] * (own[way][t] if own else 0)
                absorption[name, t] = sum(held[name][t] for held in (devices, followers) if name in held) == share


def _hold(block: pyo.Block, devices: Mapping[str, Device], window: Window, way: str) -> dict[str, Any]:
    """Each device's `up_reserve[t]`, or its like for `down`, which this adds to its block with its limits and cost."""
    held = {}
    for name, device in devices.items():
        traits, own = traits_of(device), block.device[name]
        if way not in traits.reserve_cost:
            continue
        assert traits.reserve_room
        held[name] = reserve = pyo.Var(window.steps, bounds=(0, None))
        own.add_component(f"{way}_reserve", reserve)
        own.add_component(f"max_{way}_reserve", limits := pyo.Constraint(pyo.Any))
        if not hasattr(own, "cost"):
            own.cost = pyo.Expression(window.steps, initialize=0)
        for t in window.steps:
            own.cost[t] += window.hours * traits.reserve_cost[way][t] * reserve[t]
            for key, limit in traits.reserve_room(own, t)[way].items():
                limits[key, t] = reserve[t] <= limit
    return held


def _offered(roster: Sequence[Introduction], sites: Mapping[str, pyo.Block], way: str) -> dict[str, Any]:
    """What each follower's members hold together."""
    held = ((f, getattr(sites.get(f.sender), f"{way}_reserve", None)) for f in roster)
    return {f.sender: {t: f.count * each[t] for t in each} for f, each in held if each is not None}


def _check_absorbers(
    case: Case, roster: Sequence[Introduction], sites: Mapping[str, pyo.Block], holders: list[str], way: str
) -> None:
    assert case.leader.operating_reserve
    for name in case.leader.operating_reserve.absorbers:
        if name in holders:
            continue
        key = f"{case.name}: leader.operating_reserve.absorbers"
        if not sites and any(follower.sender == name for follower in roster):
            raise InputError(
                f"{key}: {name} only answers prices here, so it holds no reserve. "
                "Name devices of the leader instead, or use the method central."
            )
        raise InputError(f"{key}: {name} holds no {way} reserve. Give {way}_reserve_cost, which may be 0.")
