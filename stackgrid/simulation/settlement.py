"""The settlement of a day: what was delivered, and its bills at the committed prices. Nobody pays for the rest."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.portfolio import Dispatch, add_device, dispatch_cost, read_schedule, schedule_parts
from stackgrid.agents.products import Products
from stackgrid.agents.supply import SupplyDay, carbon_cost
from stackgrid.arrays import Array
from stackgrid.market.outcome import FollowerResult, Outcome, assemble
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, Device, Window, carriers_of, ports_of
from stackgrid.simulation.local_control import demand_charges
from stackgrid.simulation.operator import PeriodResult

Operated = Mapping[int, Sequence[PeriodResult]]
"""The periods of each step that the operator dispatched."""


class Delivery(NamedTuple):
    """What one member of a follower did. Its `draw` is its exchange, and then each other carrier that it may buy."""

    draw: Array
    own_cost: float
    dispatch: Dispatch


@dataclass(frozen=True)
class Settlement:
    """A day's `outcome` as it was delivered. What is unserved, spilled or lost is an energy, by step."""

    outcome: Outcome
    total_cost: float
    unserved_by_carrier: Mapping[str, Array]
    spilled: Array
    """Of any carrier."""
    losses: Array
    """Those of an island's lines, which its own sources supply. On the grid they are not billed, as in a plan."""
    missed: bool = False
    """Whether some device could not keep its own limits."""
    short: Mapping[str, Array] = field(default_factory=dict)
    """What a follower's devices are scheduled to take beyond its draw, because the leader is short of supply."""

    @classmethod
    def of(cls, case: Case, outcome: Outcome) -> "Settlement":
        """That of a day which balances in every step."""
        total_cost = outcome.total_cost(case)
        assert total_cost is not None
        unserved = {carrier: np.zeros(case.horizon.steps) for carrier in (ELECTRICITY, *other_carriers(case))}
        return cls(outcome, total_cost, unserved, *np.zeros((2, case.horizon.steps)))

    @property
    def unserved(self) -> Array:
        """That of electricity, in which a heat pump's draw counts, and the heat that it fails to make does not."""
        return self.unserved_by_carrier[ELECTRICITY]

    def balances(self, step: int) -> bool:
        return bool(self.spilled[step] + sum(each[step] for each in self.unserved_by_carrier.values()) < 1e-7)

    def profits(self, case: Case) -> Array | None:
        """The leader's profit up to the end of each step. Charges on the whole horizon fall due in the last."""
        outcome, products = self.outcome, Products.of(case)
        if outcome.leader_profit is None:
            return None
        steps = -sum((each.get("cost", 0) for each in outcome.dispatch.values()), np.zeros(case.horizon.steps))
        for name, each in outcome.followers.items():
            parts = products.split(each.amounts(products))
            steps += case.followers[name].count * sum(parts[p.name] for p in products if p.direction)
        return np.append(np.cumsum(steps)[:-1], outcome.leader_profit)


def other_carriers(case: Case) -> list[str]:
    """Those beside electricity that any device of a case has."""
    return list(dict.fromkeys(carrier for owner in case.agents.values() for carrier in carriers_of(owner.devices)))


def settle(case: Case, plan: Outcome, supply: SupplyDay, deliveries: Mapping[str, Delivery]) -> Settlement:
    """Bill each follower for what it was delivered, at the prices of `plan`."""
    products, followers = Products.of(case), {}
    for name, (draw, own_cost, dispatch) in deliveries.items():
        if (committed := plan.followers[name]).prices is None:
            followers[name] = FollowerResult.unbilled(
                draw[: products.steps], own_cost, dispatch, products.carried(draw)
            )
            continue
        quantities = products.measure(draw)
        if case.followers[name].errors or name in plan.unseen:  # its quantities are means over private scenarios
            quantities = quantities + (committed.quantity_row(products) - products.measure(committed.draw(products)))
        followers[name] = FollowerResult.billed(products, committed.price_row(products), quantities, own_cost, dispatch)
    return Settlement.of(case, assemble(case, plan.status, [supply], followers, unseen=plan.unseen))


def settle_operated(case: Case, plan: Outcome, scheduled: Settlement, operated: Operated) -> Settlement:
    """The `scheduled` day, with what the operator ordered in place of the schedule in the steps that it dispatched."""
    outcome, horizon, products, leader = scheduled.outcome, case.horizon, Products.of(case), case.leader
    deliveries = {}
    for name, each in outcome.followers.items():
        devices = {} if name in plan.unseen or not each.dispatch else case.followers[name].devices
        dispatch, draw = _delivered(name, devices, each.dispatch, operated, Window.whole(horizon)), each.draw(products)
        for step, results in operated.items():
            draws, hours = [r.readings[name].draw for r in results], [r.period.hours for r in results]
            draw[step :: horizon.steps] = np.dot(hours, draws) / horizon.step_hours
        own_cost = each.own_cost + dispatch_cost(dispatch) - dispatch_cost(each.dispatch)
        deliveries[name] = Delivery(draw, own_cost, dispatch)
    dispatch = _delivered(leader.name, leader.devices, outcome.dispatch, operated, Window.whole(horizon, leader=True))
    now, before = (dispatch_cost(each) + carbon_cost(case, each) for each in (dispatch, outcome.dispatch))
    assert outcome.supply_cost is not None
    settled = settle(case, plan, SupplyDay(outcome.supply_cost + now - before, dispatch), deliveries)

    for step in range(horizon.steps):
        results = operated.get(step, ())
        settled.spilled[step] = 0 if results else scheduled.spilled[step]
        islands = ((r.period.hours, part, flow) for r in results for part, flow in r.flows if part.islanded)
        settled.losses[step] = sum(hours * part.losses(flow) for hours, part, flow in islands)
        for carrier, unserved in settled.unserved_by_carrier.items():
            ordered = sum(r.period.hours * r.unserved[carrier] for r in results)
            unserved[step] = ordered if results else scheduled.unserved_by_carrier[carrier][step]
    return replace(settled, missed=scheduled.missed)


def _delivered(
    owner: str, devices: Mapping[str, Device], scheduled: Dispatch, operated: Operated, window: Window
) -> Dispatch:
    """An owner's schedules as they were carried out. Over a step's periods, costs add up, and powers are averaged."""
    dispatch = dict(scheduled)
    for name, device in devices.items():
        steps: dict[int, dict[str, float]] = defaultdict(dict)
        powers = [port.power for port in ports_of(device)]
        for step, results in operated.items():
            for result in results:
                reading, share = result.readings[owner], result.period.hours / window.hours
                for key, value in reading.departures.get(name, {}).items():
                    if key in powers or key not in reading.states[name]:
                        value = steps[step].get(key, 0.0) + (value if key == "cost" else share * value)
                    steps[step][key] = value
        if not steps:
            continue
        dispatch[name] = schedule = {key: values.copy() for key, values in scheduled[name].items()}
        cost = schedule.get("cost", np.zeros(window.horizon.steps))
        cost -= demand_charges(device, schedule["injection"], window.horizon)
        for key, values in schedule.items():
            values[list(steps)] = [done.get(key, 0.0) for done in steps.values()]
        cost += demand_charges(device, schedule["injection"], window.horizon)
        if unread := {key for key in schedule.keys() - {"cost"} if any(key not in done for done in steps.values())}:
            schedule |= {key: values for key, values in _derived(device, schedule, window).items() if key in unread}
    return dispatch


def _derived(device: Device, schedule: Mapping[str, Array], window: Window) -> dict[str, Array]:
    """A device's schedule with each expression, such as a lossless battery's `charge`, taken from its variables."""
    model = pyo.ConcreteModel()
    model.device = block = pyo.Block()
    add_device(block, device, window)
    for part in schedule_parts(block):
        if isinstance(part, pyo.Var) and part.local_name in schedule:
            part.set_values(dict(enumerate(schedule[part.local_name].tolist())), skip_validation=True)
    return read_schedule(block)
