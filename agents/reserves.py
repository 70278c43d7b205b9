"""The leader's reserves: the operating reserve against forecast errors, and the islanding reserve."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.devices.common import DIRECTIONS
from stackgrid.agents.messages import Introduction
from stackgrid.agents.portfolio import (
    add_balance,
    add_carrier_balances,
    add_device,
    carrier_inflow,
    days_of,
    limit_export,
    metered_devices,
    schedule_parts,
)
from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.scenarios.case import Case, Follower
from stackgrid.scenarios.device import Device, Window, converters_of, is_electric, traits_of
from stackgrid.scenarios.horizon import Horizon

RESERVE_HOURS = 1.0


def reserve_need(devices: Iterable[Device]) -> dict[str, Array] | None:
    """The `up` and `down` reserve that covers the errors of all these devices at once. None if they have none."""
    needs = [need for device in devices if (need := traits_of(device).reserve_need)]
    return {way: sum((need[way] for need in needs[1:]), needs[0][way]) for way in DIRECTIONS} if needs else None


def offer_reserve(site: pyo.Block, follower: Follower, horizon: Horizon) -> None:
    """Give a follower's model the `up_reserve[t]` and `down_reserve[t]` that it can deliver in all its scenarios."""
    window = Window.whole(horizon)
    days = [day for _, day in days_of(site)]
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
        if not hasattr(own, f"{way}_reserve"):  # a device declares it itself where its own equations hold it
            own.add_component(f"{way}_reserve", pyo.Var(window.steps, bounds=(0, None)))
        held[name] = reserve = own.component(f"{way}_reserve")
        own.add_component(f"max_{way}_reserve", limits := pyo.Constraint(pyo.Any))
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


def add_islanding_reserve(plan: pyo.Block, case: Case, reactive: Mapping[str, Array]) -> None:
    """Add `plan.islanded[start]`: the same devices, entered in their planned state, serving the same draw.

    Other carriers keep their balance. A heat pump is demand, so it keeps to its plan.

    The true losses lie anywhere between none and the margin. So with a margin, its sub-block `lossless` shows that the
    island can also run low enough without them, for which it may curtail the weather's output.
    """
    horizon, margin = case.horizon, case.leader.reserve_margin
    everything = {name: Behaviour(device, horizon, True, name) for name, device in case.leader.devices.items()}
    kept = {name: each for name, each in everything.items() if not each.traits.lost_with_grid}
    # Demand keeps to its plan, and needs no second block unless an outage makes it draw more.
    rebuilt = {name: each for name, each in kept.items() if not each.demand or each.narrowed[1].any()}
    electric = [each for each in kept.values() if is_electric(each.device)]
    sources = {case.bus_of(each.device) for each in electric if not (each.demand or each.traits.reduces_demand)}
    sources |= {ends.to_bus for name, ends in converters_of(case.leader.devices).items() if name in kept}
    devices = {name: each.device for name, each in kept.items()}
    metered = metered_devices(devices)
    length = min(math.ceil(RESERVE_HOURS / horizon.step_hours - 1e-9), horizon.steps)
    hours = min(horizon.step_hours, RESERVE_HOURS)

    def add_operating_point(block: pyo.Block, window: Window, scale: float, curtails: bool) -> None:
        block.device = pyo.Block(list(rebuilt))
        for name, each in rebuilt.items():
            held = () if curtails and each.traits.weather else each.device.held
            _add_islanded(block.device[name], each, replace(window, metered=name in metered), plan.device[name], held)
        blocks = {name: (block if name in rebuilt else plan).device[name] for name in devices}
        for name in rebuilt:
            limit_export(name, blocks, devices, window.steps)
        add_carrier_balances(block, devices, window.steps, carrier_inflow(plan.draw, case, window.steps), blocks)
        injections: dict[str, Any] = {}
        for name, each in kept.items():
            power = blocks[name].injection
            injections[name] = {t: scale * power[t] for t in window.steps} if each.demand else power
        draw = {(bus, t): scale * plan.draw[bus, t] for bus in plan.buses for t in window.steps}
        add_balance(block, case, window.steps, injections, draw, reactive, sources)

    plan.islanded = pyo.Block(range(horizon.steps))
    for start, block in plan.islanded.items():
        steps = [(start + k) % horizon.steps for k in range(length)]
        window = Window(horizon, steps, hours, leader=True, emergency=True, reserve=True)
        add_operating_point(block, window, 1 + margin, curtails=False)
        if margin:
            block.lossless = pyo.Block()
            add_operating_point(block.lossless, window, 1, curtails=True)


def _add_islanded(
    block: pyo.Block, behaviour: Behaviour, window: Window, planned: pyo.Block, held: Sequence[str]
) -> None:
    """Build a device from its planned state. `held` variables keep their planned values, or zero without any."""
    device, start = behaviour.device, window.steps[0]
    variables = {part.local_name: part for part in schedule_parts(planned)}
    add_device(block, device, replace(window, entry=device.entry(variables, start, window.horizon)))
    block.held = pyo.Constraint(pyo.Any)
    for t in window.steps:
        if behaviour.demand and not behaviour.narrowed[0, t]:
            block.held["demand", t] = block.injection[t] <= planned.injection[t]
    for name in held:
        for t, variable in getattr(block, name, {}).items():
            variable.domain = pyo.Reals
            block.held[name, t] = variable == (getattr(planned, name)[t] if hasattr(planned, name) else 0)
