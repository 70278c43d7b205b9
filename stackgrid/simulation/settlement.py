"""The settlement of a day: what was delivered, and its bills at the committed prices. Nobody pays for the rest."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.portfolio import Dispatch, add_device, read_schedule, schedule_parts
from stackgrid.agents.products import Products
from stackgrid.agents.supply import SupplyDay
from stackgrid.arrays import Array
from stackgrid.market.outcome import FollowerResult, Outcome, assemble
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Device, Window, ports_of
from stackgrid.simulation.operator import PeriodResult

Operated = Mapping[int, Sequence[PeriodResult]]
"""The periods of each step that the operator dispatched."""


@dataclass(frozen=True)
class Settlement:
    """A day's `outcome` as it was delivered. `unserved`, `spilled` and `losses` are energies, by step."""

    outcome: Outcome
    total_cost: float
    unserved: Array
    spilled: Array
    losses: Array
    """Those of an island's lines, which its own sources supply. On the grid they are not billed, as in a plan."""
    missed: bool = False
    """Whether some device could not keep its own limits."""
    short: Mapping[str, Array] = field(default_factory=dict)
    """The power that a follower's schedule asks for beyond its exchange, because its bus is short of supply."""

    @classmethod
    def of(cls, case: Case, outcome: Outcome) -> "Settlement":
        """That of a day which balances in every step."""
        assert outcome.supply_cost is not None
        own_costs = sum(case.followers[name].count * each.own_cost for name, each in outcome.followers.items())
        unserved, spilled, losses = np.zeros((3, case.horizon.steps))
        return cls(outcome, outcome.supply_cost + own_costs, unserved, spilled, losses)

    def profits(self, case: Case) -> Array | None:
        """The leader's profit up to the end of each step. Charges on the whole horizon fall due in the last."""
        outcome, products = self.outcome, Products.of(case)
        if outcome.leader_profit is None:
            return None
        steps = -sum((each.get("cost", 0) for each in outcome.dispatch.values()), np.zeros(case.horizon.steps))
        for name, each in outcome.followers.items():
            parts = products.split(products.rates(each.price_row(products)) * each.quantity_row(products))
            steps += case.followers[name].count * sum(parts[p.name] for p in products if p.direction)
        return np.append(steps.cumsum()[:-1], outcome.leader_profit)


def settle(case: Case, plan: Outcome, supply: SupplyDay, delivered: Mapping[str, FollowerResult]) -> Settlement:
    """Bill each follower's delivered exchange at the prices of `plan`."""
    products, followers = Products.of(case), dict(delivered)
    for name, each in delivered.items():
        if (committed := plan.followers[name]).prices is None:
            continue
        quantities = products.measure(each.exchange)
        if case.followers[name].errors or name in plan.unseen:  # its quantities are means over private scenarios
            quantities = quantities + (committed.quantity_row(products) - products.measure(committed.exchange))
        prices = committed.price_row(products)
        followers[name] = FollowerResult.billed(products, prices, quantities, each.own_cost, each.dispatch)
    return Settlement.of(case, assemble(case, plan.status, [supply], followers, unseen=plan.unseen))


def settle_operated(case: Case, plan: Outcome, scheduled: Settlement, operated: Operated) -> Settlement:
    """The `scheduled` day, with what the operator ordered in place of the schedule in the steps that it dispatched."""
    outcome, horizon = scheduled.outcome, case.horizon
    unserved, spilled, losses = scheduled.unserved.copy(), scheduled.spilled.copy(), scheduled.losses.copy()
    exchanges = {name: each.exchange.copy() for name, each in outcome.followers.items()}
    for step, results in operated.items():
        unserved[step] = sum(result.period.hours * result.unserved for result in results)
        spilled[step], losses[step] = 0, sum(result.period.hours * result.island_losses for result in results)
        for name, exchange in exchanges.items():
            exchange[step] = sum(r.period.hours / horizon.step_hours * r.exchange(name) for r in results)

    followers = {}
    for name, each in outcome.followers.items():
        devices = {} if name in plan.unseen or not each.dispatch else case.followers[name].devices
        dispatch = _delivered(name, devices, each.dispatch, operated, Window.whole(horizon))
        own_cost = each.own_cost + _cost(dispatch) - _cost(each.dispatch)
        followers[name] = FollowerResult.unbilled(exchanges[name], own_cost, dispatch)
    leader = case.leader
    dispatch = _delivered(leader.name, leader.devices, outcome.dispatch, operated, Window.whole(horizon, leader=True))
    costs = [_cost(each) + _carbon_cost(case, each) for each in (dispatch, outcome.dispatch)]
    assert outcome.supply_cost is not None
    settled = settle(case, plan, SupplyDay(outcome.supply_cost + costs[0] - costs[1], dispatch), followers)
    return replace(settled, unserved=unserved, spilled=spilled, losses=losses, missed=scheduled.missed)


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
        for key, values in schedule.items():
            values[list(steps)] = [done.get(key, 0.0) for done in steps.values()]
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


def _cost(dispatch: Dispatch) -> float:
    return float(sum(schedule["cost"].sum() for schedule in dispatch.values() if "cost" in schedule))


def _carbon_cost(case: Case, dispatch: Dispatch) -> float:
    """The cost of the leader's net emission. Each tier adds its increment to all that lies above its start."""
    if (carbon := case.leader.carbon) is None:
        return 0.0
    net = case.horizon.step_hours * sum(
        (emission - carbon.free_quota) @ dispatch[name]["injection"]
        for name, device in case.leader.devices.items()
        if (emission := getattr(device, "emission", None)) is not None
    )
    above = sum(max(net - tier * (carbon.tier_size or 0), 0) for tier in range(1, carbon.tiers))
    return float(carbon.price * net + carbon.tier_increment * above)
