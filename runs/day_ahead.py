"""One day of a run of days: the state that it starts from, its plan with look-ahead, and the part that is committed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pydantic import BaseModel

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.portfolio import Dispatch, add_devices, dispatch_cost, schedule_parts
from stackgrid.agents.products import Products
from stackgrid.agents.supply import SupplyDay, carbon_cost
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.market.joint import roster_of
from stackgrid.market.outcome import FollowerResult, Outcome, assemble
from stackgrid.runs.days_folder import OF_THE_PLAN
from stackgrid.runs.methods import solve_case
from stackgrid.runs.result import Result
from stackgrid.runs.settings import CONTROL_METHODS, Observer, Settings
from stackgrid.runs.sweep import noting_ctrl_c
from stackgrid.runs.tables import by_step, step_index
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, Device, Window, is_electric, traits_of
from stackgrid.scenarios.terms import CARRIERS
from stackgrid.simulation.flows import Flows, flows_of
from stackgrid.simulation.settlement import Settlement
from stackgrid.simulation.stepping import State

MOST_STORES = 20
"""Those that have a column of their own in the table `storage`."""


class _Role(NamedTuple):
    states: Mapping[str, float | None]
    """The variables that carry over, each with its initial value."""
    levels: list[str]
    """Those of them that measure what is stored: all but its power, and whether it is on."""
    demand: bool


class States:
    """Which variables carry over from day to day: those that a device reads through `window.before`."""

    def __init__(self, case: Case) -> None:
        self._roles: dict[tuple[str, str], _Role] = {}
        for owner, agent in case.agents.items():
            for name, device in agent.devices.items():
                behaviour = Behaviour(device, case.horizon, agent is case.leader, name)
                levels = [key for key in behaviour.states if key not in ("injection", *device.held)]
                self._roles[owner, name] = _Role(behaviour.states, levels, is_electric(device) and behaviour.demand)

    def __bool__(self) -> bool:
        return any(role.states for role in self._roles.values())

    def _each(self, case: Case, outcome: Outcome) -> Iterator[tuple[str, str, _Role, Device, Mapping[str, Array]]]:
        agents, dispatch = case.agents, outcome.dispatches(case)
        for (owner, name), role in self._roles.items():
            yield owner, name, role, agents[owner].devices[name], dispatch[owner][name]

    def at(self, step: int, case: Case, outcome: Outcome, levels_only: bool = False) -> State:
        """The state in which a schedule begins `step`, which may be the one after its last."""
        state: dict[str, dict[str, dict[str, float]]] = {}
        for owner, name, role, device, schedule in self._each(case, outcome):
            known = {**role.states, **device.entry(schedule, step, case.horizon)} if role.states else {}
            if keys := [key for key in (role.levels if levels_only else role.states) if known[key] is not None]:
                state.setdefault(owner, {})[name] = {key: float(known[key]) + 0.0 for key in keys}
        return state

    def levels(self, case: Case, outcome: Outcome) -> dict[str, tuple[float | None, Array]]:
        """What each store began with, and held after each step. A device's second level has its variable's name too."""
        start, found = self.at(0, case, outcome), {}
        for owner, name, role, _, schedule in self._each(case, outcome):
            for number, key in enumerate(role.levels):
                label = f"{owner}.{name}" + f".{key}" * bool(number)
                found[label] = start.get(owner, {}).get(name, {}).get(key), schedule[key]
        return found

    def totals(self, case: Case, outcome: Outcome) -> dict[str, Array]:
        """The electric `load`, `grid_import` and `stored_energy` of all members together, in each step."""
        load, imported, stored = np.zeros((3, case.horizon.steps))
        for owner, _, role, device, schedule in self._each(case, outcome):
            count, traits = case.followers[owner].count if owner in case.followers else 1, traits_of(device)
            load -= count * role.demand * schedule["injection"].clip(max=0)
            imported += count * traits.lost_with_grid * schedule["injection"]
            stored += count * (traits.stores == ELECTRICITY) * schedule.get("energy", 0)
        return {"load": load, "grid_import": imported, "stored_energy": stored}


def with_state(case: Case, state: State, key: str = "carried_state") -> Case:
    """The case with each device's part of `state` under `key`."""

    def given(name: str, agent: Any) -> Any:
        own = {n: agent.devices[n].model_copy(update={key: dict(values)}) for n, values in state.get(name, {}).items()}
        return agent.model_copy(update={"devices": agent.devices | own}) if own else agent

    followers = {name: given(name, follower) for name, follower in case.followers.items()}
    return case.model_copy(update={"leader": given(case.leader.name, case.leader), "followers": followers})


@dataclass(frozen=True)
class DayPlan:
    """The `result` of a day's game, and the `schedule` of `case` that is carried out. They differ in a fallback."""

    result: Result
    case: Case
    schedule: Outcome
    fallback: str | None = None
    """How the day is run, where its game has no feasible answer."""
    idle: bool = False
    """Whether the schedule has every device at rest, and has yet to be balanced."""
    warnings: tuple[str, ...] = ()

    @property
    def followers_choose(self) -> bool:
        return self.result.settings.method not in CONTROL_METHODS


def plan_day(case: Case, day_alone: Case, states: States, settings: Settings, observer: Observer) -> DayPlan:
    """The plan for `case`, which is `day_alone` with its look-ahead, if it has any."""
    spent: list[Result] = []

    def solve(game: Case, settings: Settings = settings) -> Result:
        with noting_ctrl_c() as presses:
            spent.append(solve_case(game, settings, observer))
        if presses or spent[-1].outcome.status == "interrupted":
            raise KeyboardInterrupt
        outcome = replace(spent[-1].outcome, rounds=sum(each.outcome.rounds for each in spent), transcript=())
        return replace(spent[-1], outcome=outcome, seconds=sum(each.seconds for each in spent))

    warnings: tuple[str, ...] = ()
    if case.horizon.steps > day_alone.horizon.steps:
        limited = settings.method != "central" and bool(_limits(case))
        result = solve(_with_limits(case, sum(period.share for period in case.horizon.billing_periods)))
        if limited and result.outcome.feasible:
            # Money over part of a plan is bilinear even for the exact solver, so the limits were pooled over all of it.
            start, end = (states.at(t, result.case, result.outcome, t > 0) for t in (0, day_alone.horizon.steps))
            result = solve(with_state(with_state(day_alone, start), end, "planned_state"))
        if result.outcome.feasible:
            return DayPlan(result, result.case, result.outcome)
        warnings = (
            f"The day was planned without its look-ahead, with which it has no answer: {result.outcome.reason}",
        )

    result = solve(day_alone)
    if result.outcome.feasible:
        return DayPlan(result, result.case, result.outcome, warnings=warnings)
    free = _with_limits(day_alone, None)
    unreserved = free.leader.model_copy(update={"islanding_reserve": False, "operating_reserve": None, "risk": None})
    free = free.model_copy(update={"leader": unreserved, "uncertainty": None})
    planner = result.settings.method in CONTROL_METHODS
    rule = "One planner schedules every device" if planner else "The followers answer the tariff's fixed prices"
    rule += ", without reserves, min_profit or max_cost."
    second = solve(free, replace(settings, method="central" if planner else "fixed", verify=False, polish=False))
    if second.outcome.feasible:
        return DayPlan(result, second.case, second.outcome, rule)
    rule += " Devices keep as near to their own limits as they can, and load that cannot be supplied is unserved."
    return DayPlan(result, free, _idle(free, billed=not planner), rule, idle=True)


def _limits(case: Case) -> list[float]:
    limits = case.leader.min_profit, *(follower.max_cost for follower in case.followers.values())
    return [limit for limit in limits if limit is not None]


def _with_limits(case: Case, factor: float | None) -> Case:
    """The case with `min_profit` and each `max_cost` times `factor`, or else without them."""

    def scaled(agent: Any, key: str) -> Any:
        limit = getattr(agent, key)
        return agent if limit is None else agent.model_copy(update={key: factor and factor * limit})

    followers = {name: scaled(follower, "max_cost") for name, follower in case.followers.items()}
    return case.model_copy(update={"leader": scaled(case.leader, "min_profit"), "followers": followers})


def _idle(case: Case, billed: bool) -> Outcome:
    """Every device at rest, at the tariff's fixed prices: what the recourse of a fallback departs from."""
    products = Products.of(case)

    def at_rest(agent: Any) -> Dispatch:
        """It says nothing of integer variables, which would be held as they are."""
        model = pyo.ConcreteModel()
        add_devices(model, agent.devices, Window.whole(case.horizon, agent is case.leader))
        return {
            name: {
                part.local_name: np.zeros(products.steps)
                for part in schedule_parts(block)
                if not (isinstance(part, pyo.Var) and part[0].is_integer())
            }
            for name, block in model.device.items()
        }

    followers = {n: FollowerResult.unbilled(np.zeros(products.steps), 0, at_rest(f)) for n, f in case.followers.items()}
    if billed:
        tariff = TariffRule(case, roster_of(case))
        for name, prices in zip(case.followers, tariff.fixed[tariff.zone_of], strict=True):
            followers[name] = FollowerResult.billed(products, prices, 0 * prices, 0, followers[name].dispatch)
    return assemble(case, "converged", [SupplyDay(0.0, at_rest(case.leader))], followers)


def committed(case: Case, outcome: Outcome) -> tuple[Case, Outcome]:
    """A case and its outcome without the look-ahead, with the bills and costs of the day alone."""
    steps, count = case.horizon.steps, case.horizon.committed_steps
    if not count or count == steps:
        return case, outcome

    def cut(value: Any) -> Any:
        if isinstance(value, np.ndarray | list):
            return value[:count] if len(value) == steps else value
        if isinstance(value, BaseModel):
            changes = {key: cut(getattr(value, key)) for key in type(value).model_fields if key != "strategy"}
            return value.model_copy(update=changes)
        return {key: cut(inner) for key, inner in value.items()} if isinstance(value, dict) else value

    def first_period(parts: Mapping[str, Array]) -> dict[str, Array]:
        return {name: values[: count if len(values) == steps else 1] for name, values in parts.items()}

    day: Case = cut(case.model_copy(update={"uncertainty": None}))
    day = day.model_copy(update={"horizon": case.horizon.model_copy(update={"steps": count})})
    products, followers = Products.of(day), {}
    for name, whole in outcome.followers.items():
        dispatch = cut(whole.dispatch)
        of_strategy = whole.own_cost - dispatch_cost(whole.dispatch)
        own_cost = dispatch_cost(dispatch) + of_strategy * count / steps
        prices, quantities = first_period(whole.other_prices), first_period(whole.other_quantities)
        part = FollowerResult(cut(whole.prices), cut(whole.exchange), own_cost, 0.0, dispatch, prices, quantities)
        bill = 0.0 if part.prices is None else products.bill(part.price_row(products), part.quantity_row(products))
        followers[name] = replace(part, bill=float(bill))
    dispatch = cut(outcome.dispatch)
    return day, assemble(
        day, outcome.status, [SupplyDay(dispatch_cost(dispatch) + carbon_cost(day, dispatch), dispatch)], followers
    )


@dataclass(frozen=True, repr=False, eq=False)
class DayResult(Result):
    """A day as it was delivered. Its `verification` is that of its plan."""

    further: Mapping[str, Any] = field(default_factory=dict)
    """The keys that its summary has beyond a run's."""
    further_tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, plan: DayPlan, settled: Settlement, true_case: Case, states: States, outage: Array) -> "DayResult":
        """`outage` is the hours without the grid in each step of the day."""
        result, (case, day) = plan.result, committed(true_case, settled.outcome)
        lost = {carrier: energies[: len(outage)] for carrier, energies in settled.unserved_by_carrier.items()}
        unserved = lost.pop(ELECTRICITY)
        planned, horizon, levels = result.outcome, case.horizon, states.levels(case, day)
        notes = plan.warnings
        further: dict[str, Any] = {
            "date": horizon.start and f"{horizon.start:%Y-%m-%d}",
            "steps": horizon.steps,
            "storage": {name: {"start": start, "end": float(held[-1]) + 0.0} for name, (start, held) in levels.items()},
            "unserved_energy": float(unserved.sum()),
            "outage_hours": float(outage.sum()),
        }
        if lost:
            further["unserved_carriers"] = {carrier: float(energies.sum()) for carrier, energies in lost.items()}
        if settled.missed and not plan.fallback:
            notes += ("Some device could not keep its own limits, such as a final energy, on the measured values.",)
        if plan.fallback:
            money = {"leader_profit": day.leader_profit, "total_cost": day.total_cost(case)}
            further["fallback"] = {"rule": plan.fallback, **money}
        elif day is not planned:
            figures = {"leader_profit": planned.leader_profit, "objective": planned.objective}
            further["plan"] = {"steps": result.case.horizon.steps, **figures}
            if result.verification.verdict != "not_checked":
                notes += (OF_THE_PLAN,)

        steps = _mean_prices(case, day) | {"wholesale_price": _wholesale_price(case)} | states.totals(case, day)
        exchange = sum(case.followers[name].count * each.exchange for name, each in day.followers.items())
        steps |= {"exchange": exchange + 0 * outage, "unserved_energy": unserved, "outage_hours": outage}
        steps |= {f"unserved_carriers.{carrier}": energies for carrier, energies in lost.items()}
        shown = {name: held for name, (_, held) in list(levels.items())[:MOST_STORES]}
        tables = {"steps": pd.DataFrame(steps, step_index(horizon)) + 0.0, "storage": by_step(horizon, shown, "store")}
        if planned.feasible and day is not planned:
            result = replace(result, case=case, outcome=replace(day, rounds=planned.rounds, history=planned.history))
        kept = {name: getattr(result, name) for name in Result.__dataclass_fields__ if name != "kind"}
        return cls(**kept, further=further, further_tables=tables, notes=notes)

    @property
    def summary(self) -> dict[str, Any]:
        return super().summary | dict(self.further)

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return {**super().tables, **self.further_tables}

    @property
    def warnings(self) -> list[str]:
        return [*super().warnings, *self.notes]

    @cached_property
    def _flows(self) -> Flows | None:
        """Those of the connected network, which say nothing about an island, so its steps are left blank."""
        if (flows := flows_of(self.case, self.outcome)) is None:
            return None
        islanded = self.further_tables["steps"]["outage_hours"].to_numpy() > 0
        blank: Any = {key: np.where(islanded, np.nan, getattr(flows, key)) for key in ("voltage", "power", "loading")}
        return replace(flows, diverged=[t for t in flows.diverged if not islanded[t]], **blank)


def _mean_prices(case: Case, outcome: Outcome) -> dict[str, Array]:
    """The buying `price` in each step, and any `sell_price` and `CARRIER_price`, as means over all members."""
    products = Products.of(case)
    billed = {name: each.price_row(products) for name, each in outcome.followers.items() if each.prices is not None}
    counts = [case.followers[name].count for name in billed]
    mean = np.average(list(billed.values()), axis=0, weights=counts) if billed else np.full(products.size, np.nan)
    energy, *others = (product.name for product in products if product.direction)
    parts = products.split(mean)
    return {"price": parts[energy]} | {f"{name.removeprefix(CARRIERS)}_price": parts[name] for name in others if billed}


def _wholesale_price(case: Case) -> Array:
    prices = (traits_of(device).wholesale_price for device in case.leader.devices.values())
    return next((price for price in prices if price is not None), np.full(case.horizon.steps, np.nan))
