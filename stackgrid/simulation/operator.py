"""The agents of the stepping model, and one period's exchange between them: notice, bids, orders, meter readings."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, floor, inf
from typing import Any, cast

import mesa
import numpy as np

from stackgrid.agents.devices.load import Load
from stackgrid.agents.devices.renewable import Renewable
from stackgrid.agents.messages import Question, Reply
from stackgrid.agents.portfolio import largest_power
from stackgrid.agents.products import Products
from stackgrid.agents.reserves import RESERVE_HOURS
from stackgrid.arrays import Array
from stackgrid.market.bus import MessageBus, Transport
from stackgrid.market.outcome import Outcome
from stackgrid.network.flow import Flow
from stackgrid.optim.program import LPBuilder
from stackgrid.optim.scaling import sizes_if_large, solver_in
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, Device
from stackgrid.scenarios.horizon import Horizon
from stackgrid.simulation.events import MOMENT, Period
from stackgrid.simulation.island_dispatch import (
    DEMAND,
    OPTIONS,
    Bids,
    Coupling,
    OperatingPoint,
    as_scheduled,
    blackout,
    redispatch,
)
from stackgrid.simulation.island_network import Area, Areas, Balances, NetworkModel, ScheduledDraw
from stackgrid.simulation.local_control import LocalController

_NO_REACTIVE_SUPPLY = ("grid", "load", "heat_pump", "reduction")
_ROUND_OFF, _ROUND_OFF_PRICE = 1e-6, 40.0  # a plan keeps its reserve only within a solver's tolerance


@dataclass(frozen=True, slots=True)
class Notice(Question):
    """The operator announces a period, and the buses that are without the grid in it."""

    period: Period
    islanded: frozenset[str]
    outage: frozenset[str]
    """Those of them at which the event is known to have cut the grid off."""
    needs_help: bool = False


@dataclass(frozen=True, slots=True)
class Order(Question):
    """The injection that each device is to keep, and for some, what they feed in of further carriers."""

    injections: Mapping[str, float]
    other_carriers: Mapping[str, Mapping[str, float]]


@dataclass(frozen=True, slots=True)
class MeterReading(Reply):
    """What the devices did that left their schedule, and which of their variables carry over."""

    departures: dict[str, dict[str, float]]
    states: dict[str, tuple[str, ...]]
    draw: Sequence[float] = ()
    """What a follower's member took: electricity, and then each carrier that the leader sells."""


@dataclass(frozen=True)
class PeriodResult:
    """All that passed in one period. `orders` are by agent and device, and `readings` by agent."""

    period: Period
    parties: Sequence[Bids]
    points: Sequence[OperatingPoint]
    orders: Mapping[str, Mapping[str, float]]
    readings: Mapping[str, MeterReading]

    @cached_property
    def unserved(self) -> dict[str, float]:
        """By carrier, the power that demand went without."""
        unserved = defaultdict[str, float](float)
        for party in (party for party in self.parties if not party.dropped):
            for name, bid in party.bids.items():
                unserved[bid.carrier] += party.count * bid.unserved(self.orders[party.sender][name])
        return unserved

    @property
    def flows(self) -> list[tuple[NetworkModel, Flow]]:
        return [(part, flow) for point in self.points for part, flow in point.flows.items() if flow is not None]

    @property
    def voltages(self) -> dict[str, float]:
        """Those of the live buses: a part without the grid is live while something feeds it."""
        fed = set()
        for party in self.parties if any(part.islanded for part, _ in self.flows) else ():
            for name, bid in party.bids.items():
                if (power := self.orders[party.sender][name]) > 0 and bid.carrier == ELECTRICITY and not party.dropped:
                    fed.add(party.bus)
                elif power < 0 and bid.far_end:
                    fed.add(bid.far_end.bus)
        live = ((part, flow) for part, flow in self.flows if not part.islanded or fed.intersection(part.buses))
        return {bus: level for part, flow in live for bus, level in zip(part.buses, flow.voltage.tolist(), strict=True)}


class Owner(mesa.Agent):
    """An agent with devices. `price` and `exchange` are a follower's own, in the last step."""

    model: Any
    devices: Sequence[LocalController]

    def __init__(self, model: Any, name: str) -> None:
        super().__init__(model)
        self.name = name

    @property
    def price(self) -> float | None:
        return self._in_last_step("prices")

    @property
    def exchange(self) -> float | None:
        return self._in_last_step("exchange")

    def _in_last_step(self, figure: str) -> float | None:
        if (step := self.model.last_step) is None:
            return None
        values = getattr(self.model.settlement.outcome.followers.get(self.name), figure, None)
        return None if values is None else float(values[step])

    def _begin(self, devices: Iterable[LocalController], period: Period, islanded: bool, outage: bool) -> None:
        event = period.event
        for device in devices:
            lost = event and event.grid_lost and device.behaviour.traits.lost_with_grid
            device.begin(period, bool(lost or (event and (self.name, device.name) in event.tripped)), islanded, outage)

    def _carry_out(self, order: Order, carriers: Sequence[str] = ()) -> MeterReading:
        departures, states, draw = {}, {}, dict.fromkeys([ELECTRICITY, *carriers], 0.0)
        for device in self.devices:
            name = device.name
            if values := device.carry_out(order.injections[name], order.other_carriers.get(name, {})):
                departures[name], states[name] = dict(values), device.states
            for port in device.ports:
                if port.carrier in draw:
                    draw[port.carrier] -= device.state.get(port.power, 0.0)
        return MeterReading(order.round, self.name, departures, states, list(draw.values()))


class Customer(Owner):
    """A follower. It bids for no more than its wishes, until the operator needs help or its own limits do."""

    def equip(self, case: Case, schedule: Outcome, products: Products, short: Array | float) -> None:
        """Take up the schedules of its devices, which ask for `short` more than its scheduled draw."""
        follower, committed = case.followers[self.name], schedule.followers[self.name]
        self._bus, self._count, self._carriers = case.bus_of(follower), follower.count, products.carriers
        self._meter = -inf if follower.max_import is None else -follower.max_import, follower.max_export
        devices: dict[str, Device] = follower.devices
        dispatch = committed.dispatch
        if self.name in schedule.unseen or not dispatch:  # it keeps its devices to itself, so these stand in
            exchange, *others = (committed.draw(products) + short).reshape(-1, products.steps)
            bought, sold, self._meter = exchange.clip(min=0), (-exchange).clip(min=0), (-inf, inf)
            devices = {"import": Load(power=bought), "export": Renewable(power=sold)}
            dispatch = {"import": {"injection": -bought}, "export": {"injection": sold}}
            for carrier, taken in zip(products.carriers, others, strict=True):
                devices[f"{carrier} import"] = Load(power=taken.clip(min=0), carrier=carrier)
                dispatch[f"{carrier} import"] = {"injection": -taken}
        usual = largest_power(dispatch)
        self.devices = [
            LocalController(name, d, dispatch[name], case.horizon, False, usual) for name, d in devices.items()
        ]
        self._limits_exports = any(each.behaviour.traits.export_from is not None for each in self.devices)

    def receive(self, question: Question) -> Reply:
        if isinstance(question, Order):
            return self._carry_out(question, self._carriers)
        assert isinstance(question, Notice)
        event, bus = question.period.event, self._bus
        dropped = event is not None and self.name in event.dropped
        if not question.needs_help:
            self._begin(
                self.devices, question.period, dropped or bus in question.islanded, dropped or bus in question.outage
            )
        on_plan, meter = all(each.wishes_as_planned for each in self.devices), (0.0, 0.0) if dropped else self._meter
        fits = self._fits(meter, round_off=on_plan and not dropped) and (on_plan or not self._limits_exports)
        bids = {each.name: each.bid(question.needs_help or not fits) for each in self.devices}
        return Bids(question.round, self.name, bids, bus, self._count, meter, dropped, on_plan and fits, self._carriers)

    def _fits(self, meter: tuple[float, float], round_off: bool) -> bool:
        """Whether its devices' wishes balance behind its meters. A plan may do so only up to its `round_off`."""
        totals = defaultdict[str, float](float)
        for device in self.devices:
            for port in device.ports:
                totals[port.carrier] += device.wish.get(port.power, 0.0)
        for carrier, total in totals.items():
            least, most = meter if carrier == ELECTRICITY else (-inf if carrier in self._carriers else 0, 0)
            leeway = 1e-5 * abs(total) + 1e-6 if round_off else 0.0
            if not least - leeway <= total <= most + leeway:
                return False
        return True


class Operator(Owner):
    """The leader. It knows its followers by their schedules and bids alone, and never when an event will end."""

    def equip(self, case: Case, schedule: Outcome) -> None:
        """Take up the schedules of its devices."""
        self._case, self._schedule, self._areas, self._round = case, schedule, Areas(case), 0
        self._draws: dict[tuple[str, ...], ScheduledDraw] = {}
        self._at_bus: dict[str, list[LocalController]] = defaultdict(list)
        usual = largest_power(schedule.dispatch)
        self.devices = [
            LocalController(name, device, schedule.dispatch[name], case.horizon, True, usual)
            for name, device in case.leader.devices.items()
        ]
        for each in self.devices:
            self._at_bus[case.bus_of(each.device)].append(each)
        self._linked = any(each.behaviour.traits.lost_with_grid for each in self.devices)

    def operate(self, period: Period, transport: Transport, balanced: bool) -> PeriodResult:
        """Announce the period, find an operating point for each area, and give the orders.

        `balanced` says whether the schedule itself balances in it.
        """
        self._channel = MessageBus(transport, names := list(self._case.followers))
        areas = self._areas.during(period.event)
        outage = islanded = frozenset[str]().union(*(area.islanded for area in areas))
        if period.event and not (period.event.grid_lost or self._linked):  # a plug-in may be the grid, and not say so
            outage -= next(area.buses for area in areas if self._case.main_bus in area.buses)
        for bus, devices in self._at_bus.items():
            self._begin(devices, period, bus in islanded, bus in outage)
        notice = Notice(0, (), period, islanded, outage)
        followers = self._call(names, notice)
        parties = self._own_bids(self._at_bus, flexible=False) + followers

        on_plan = balanced and period.event is None and all(party.on_plan for party in parties)
        points = [
            (as_scheduled(self._areas.models(area), parties) if on_plan else None)
            or self._redispatch(area, [party for party in followers if party.bus in area.buses], notice)
            for area in areas
        ]
        orders: dict[str, dict[str, float]] = {name: {} for name in (self.name, *names)}
        others: dict[str, dict[str, Mapping[str, float]]] = defaultdict(dict)
        for point in points:
            for (agent, device), injection in point.injections.items():
                orders[agent][device] = injection
            for (agent, device), powers in point.other_carriers.items():
                others[agent][device] = powers
        own, *theirs = (Order(self._round + 1, (name,), order, others.get(name, {})) for name, order in orders.items())
        readings = [self._carry_out(own), *cast(Sequence[MeterReading], self._ask(theirs))]
        return PeriodResult(period, parties, points, orders, {reading.sender: reading for reading in readings})

    def _redispatch(self, area: Area, followers: list[Bids], notice: Notice) -> OperatingPoint:
        """Re-dispatch its own devices. Only if that leaves demand unserved, ask the followers for help."""
        own = self._own_bids(area.buses, flexible=True)
        models = self._models(area, parties := own + followers)
        found = redispatch(models, parties, area.islanded)
        if found and _serves(found, parties):
            return self._with_look_ahead(found, area, models, parties, notice.period)
        if followers:
            parties = own + self._call([party.sender for party in followers], replace(notice, needs_help=True))
            found = redispatch(models := self._models(area, parties), parties, area.islanded)
        return found or blackout(models, parties)

    def _with_look_ahead(
        self, found: OperatingPoint, area: Area, models: Sequence[NetworkModel], parties: Sequence[Bids], now: Period
    ) -> OperatingPoint:
        """`found`, unless only another dispatch that serves as much leaves a way through the rest of the hour."""
        case, later = self._case, rest_of_hour(self._case.horizon, now)
        if not (later and now.event and area.islanded):
            return found
        devices = {each: bus for bus in self._at_bus if bus in area.buses for each in self._at_bus[bus] if not each.out}
        if not any(each.states for each in devices):
            return found
        if (dropped := now.event.dropped) not in self._draws:
            self._draws[dropped] = ScheduledDraw(case, self._schedule, (n for n in case.followers if n not in dropped))
        # The true losses lie between none and the reserve's margin. Where there is no room for both, one must do.
        margin = 1 + case.leader.reserve_margin
        for scales in ([margin, 1], [margin], [1]) if case.network and margin > 1 else ([1],):
            ahead = look_ahead(devices, models, self._draws[dropped], [now, *later], scales)
            if allows(ahead, {name: found.injections[self.name, name] for name in ahead.columns}):
                return found
            if (point := redispatch(models, parties, area.islanded, ahead)) and _serves(point, parties):
                return point
        return found

    def _models(self, area: Area, parties: Sequence[Bids]) -> list[NetworkModel]:
        own, others = set[str](), set[str]()
        for party in parties if len(area.held) < len(area.parts) else ():
            for bid in party.bids.values():
                if bid.kind not in _NO_REACTIVE_SUPPLY and (bid.spans or bid.wish) and bid.carrier == ELECTRICITY:
                    (others if party.meter else own).update([party.bus, *([bid.far_end.bus] if bid.far_end else [])])
        return self._areas.models(area, own, others)

    def _own_bids(self, buses: Collection[str], flexible: bool) -> list[Bids]:
        return [
            Bids(
                0, self.name, {d.name: d.bid(flexible) for d in own}, bus, on_plan=all(d.wishes_as_planned for d in own)
            )
            for bus, own in self._at_bus.items()
            if bus in buses
        ]

    def _call(self, names: Sequence[str], notice: Notice) -> list[Bids]:
        return cast(list[Bids], list(self._ask([replace(notice, round=self._round + 1, to=tuple(names))])))

    def _ask(self, questions: Sequence[Question]) -> Sequence[Reply]:
        self._round += 1
        return self._channel.ask(questions)


def _serves(point: OperatingPoint, parties: Sequence[Bids]) -> bool:
    """Whether it leaves no demand unserved."""
    bids = ((p.sender, name, bid) for p in parties if not p.dropped for name, bid in p.bids.items())
    return not any(bid.unserved(point.injections[sender, name]) for sender, name, bid in bids)


# The operator's look-ahead where steps are shorter than an hour: to the end of the hour, as the islanding reserve's.
#
# A merit order sees one period, and may empty the one store that has the power for a later peak. So a dispatch must
# leave a way to serve every later step of the hour from the operator's own devices, where there is one.


def rest_of_hour(horizon: Horizon, period: Period) -> list[Period]:
    """The later steps of an event's current hour, whenever the event ends. A period that is cut short has none."""
    length = horizon.step_hours
    left = RESERVE_HOURS * (floor(period.elapsed / RESERVE_HOURS + MOMENT) + 1) - period.elapsed
    count = min(ceil(left / length - MOMENT), horizon.steps) if period.event and period.hours == length else 0
    return [
        replace(period, step=(period.step + ahead) % horizon.steps, elapsed=period.elapsed + ahead * length)
        for ahead in range(1, count)
    ]


def look_ahead(
    devices: Mapping[LocalController, str],
    models: Sequence[NetworkModel],
    draw: ScheduledDraw,
    periods: Sequence[Period],
    scales: Sequence[float],
) -> Coupling:
    """The program in which `devices`, each at its bus, serve all but the first of `periods`.

    They must be able to do so for the scheduled demand times each of `scales`. Its columns are the injections, in the
    first period, of the devices that carry a state.
    """
    builder, integers = LPBuilder(), list[int]()

    def include(device: LocalController, period: Period, before: Mapping[str, int] | None) -> dict[str, int]:
        """A device's columns in a period, entered from the columns `before`, or else from its state."""
        equations, program = device.program(period, device.state if before is None else None, holds=True)
        _, first = builder.include(program)
        integers.extend(first + np.flatnonzero(program.integer))
        for key, entry in equations.entries.items() if before is not None else ():
            terms = {before[key]: -1.0} if before and key in before else {}
            initial = 0.0 if terms else equations.states[key] or 0.0
            builder.row(initial, initial, {first + entry: 1.0} | terms)
        return {key: first + column for key, column in equations.columns.items()}

    # Demand keeps to its plan, unless an outage changes what it draws.
    fixed = {device for device in devices if device.kind in DEMAND and not device.behaviour.narrowed.any()}
    now = {device: include(device, periods[0], None) for device in devices if device.states and device not in fixed}
    injections = {device.name: columns[device.port.power] for device, columns in now.items()}
    for scale in scales:
        before = dict(now)
        for period in periods[1:]:
            rows, step = Balances(builder, models), period.step
            for bus, row in rows.active.items():
                builder.add_constant(row, -scale * draw.active[bus][step])
                builder.add_constant(rows.reactive[bus], -draw.reactive[bus][step])
            for carrier, taken in draw.carriers.items():
                builder.add_constant(rows.carriers[carrier], -taken[step])
            for device, bus in devices.items():
                builder.add_constant(rows.reactive[bus], -device.reactive_demand[step])
                if device not in fixed:
                    before[device] = columns = include(device, period, before.get(device, {}))
                    if device.kind in DEMAND and not device.behaviour.narrowed[0, step]:
                        builder.row(-np.inf, device.plan["injection"][step], {columns["injection"]: 1})
                for port in device.ports:
                    electric = port.carrier == ELECTRICITY
                    row = rows.active[port.bus or bus] if electric else rows.carriers[port.carrier]
                    weight = scale if electric and device.kind in DEMAND else 1
                    if device in fixed:
                        builder.add_constant(row, weight * device.plan[port.power][step])
                    else:
                        builder.add_term(row, before[device][port.power], weight)
            for row in rows.active.values():
                builder.column(_ROUND_OFF_PRICE, 0, _ROUND_OFF, {row: 1})
    program = builder.program()
    return Coupling(replace(program, integer=np.isin(np.arange(len(program.cost)), integers)), injections)


def allows(ahead: Coupling, injections: Mapping[str, float]) -> bool:
    """Whether the later periods can be served after the present one's `injections`."""
    lower, upper = ahead.program.lower.copy(), ahead.program.upper.copy()
    for name, column in ahead.columns.items():
        lower[column] = upper[column] = injections[name]
    program = replace(ahead.program, lower=lower, upper=upper)
    demand = abs(program.row_lower[program.row_lower == program.row_upper]).max(initial=0)
    return solver_in(sizes_if_large(program, demand), program, **OPTIONS).solve().status == "optimal"
