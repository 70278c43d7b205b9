"""One day of a run of days: its plan, the fallback where it has none, and its result as it was delivered."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from stackgrid.agents.messages import Answer, Offer
from stackgrid.agents.portfolio import Dispatch, add_devices, schedule_parts
from stackgrid.agents.products import Products
from stackgrid.agents.supply import SupplyDay
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.errors import InputError, StackgridWarning
from stackgrid.market.joint import roster_of
from stackgrid.market.outcome import FollowerResult, Outcome, assemble
from stackgrid.runs.days_folder import AT_MIDNIGHT, OF_THE_PLAN
from stackgrid.runs.loading import load_day
from stackgrid.runs.methods import solve_case
from stackgrid.runs.result import Result
from stackgrid.runs.rolling_horizon import (
    LookAhead,
    States,
    as_delivered,
    committed,
    committed_part,
    committed_result,
    with_limits,
    with_state,
    without_uncertainty,
)
from stackgrid.runs.settings import CENTRAL, CONTROL_METHODS, FIXED, Observer, Settings
from stackgrid.runs.sweep import noting_ctrl_c
from stackgrid.runs.tables import by_step, step_index
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.casefile import Origin
from stackgrid.scenarios.days import Calendar, DateLike, Day, parse_date
from stackgrid.scenarios.device import ELECTRICITY, Window, traits_of
from stackgrid.scenarios.terms import CARRIERS
from stackgrid.scenarios.validation import horizon_of
from stackgrid.simulation.flows import Flows, flows_of
from stackgrid.simulation.settlement import Settlement
from stackgrid.simulation.stepping import State

MOST_STORES = 20
"""Those that have a column of their own in the table `storage`."""


def with_first_day(origin: Origin, start: DateLike | None) -> Origin:
    """A case whose horizon gives neither steps nor a start takes the run's first day."""
    horizon = origin.tables.get("horizon", {})
    if start is None or not isinstance(horizon, dict) or horizon.get("steps") or horizon.get("start"):
        return origin
    return replace(origin, tables=origin.tables | {"horizon": horizon | {"start": parse_date(start, "first")}})


def load_quietly(origin: Origin, day: Day) -> Case:
    """The case on a day, without the warnings that were given when it was first loaded."""
    with catch_warnings(action="ignore", category=StackgridWarning):
        return load_day(origin, day)


@dataclass(frozen=True)
class DayPlan:
    """The `result` of a day's game, and the `schedule` of `case` that is carried out. They differ in a fallback."""

    result: Result
    case: Case
    schedule: Outcome
    committed: Result | None = None
    """The result without its look-ahead, where it has one."""
    fallback: str | None = None
    """How the day is run, where its game has no feasible answer."""
    idle: bool = False
    """Whether the schedule has every device at rest, and has yet to be balanced."""
    warnings: tuple[str, ...] = ()

    @property
    def followers_choose(self) -> bool:
        return self.result.settings.method not in CONTROL_METHODS


def plan_day(
    case: Case, day_alone: Case, hours_after: Callable[[], Case], states: States, settings: Settings, observer: Observer
) -> DayPlan:
    """The plan for `case`, which is `day_alone` and then its look-ahead, `hours_after`, if it has any."""
    spent: list[tuple[int, float]] = []

    def solve(game: Case, settings: Settings = settings) -> Result:
        with noting_ctrl_c() as presses:
            result = solve_case(game, settings, observer)
        if presses or result.outcome.status == "interrupted":
            raise KeyboardInterrupt
        spent.append((result.outcome.rounds, result.seconds))
        return result

    def summed(result: Result) -> Result:
        """With the rounds and the time of every solve so far."""
        rounds, seconds = map(sum, zip(*spent, strict=True))
        return replace(result, outcome=replace(result.outcome, rounds=rounds, transcript=()), seconds=seconds)

    warnings: tuple[str, ...] = ()
    if case.horizon.steps > day_alone.horizon.steps:
        look_ahead = LookAhead(case, day_alone, hours_after, states, settings, solve)
        if (result := summed(look_ahead.plan())).outcome.feasible:
            if look_ahead.warning:
                warnings = (
                    f"min_profit and max_cost hold for the day, but not for its look-ahead. {look_ahead.warning}",
                )
            if result.case.horizon.steps < case.horizon.steps and states and settings.verify:
                warnings += (AT_MIDNIGHT,)
            return DayPlan(result, result.case, result.outcome, committed_result(result, day_alone), warnings=warnings)
        warnings = (
            f"The day was planned without its look-ahead, with which it has no answer: {result.outcome.reason}",
        )

    result = summed(solve(day_alone))
    if result.outcome.feasible:
        return DayPlan(result, result.case, result.outcome, warnings=warnings)
    free = without_uncertainty(with_limits(day_alone, None))
    unreserved = free.leader.model_copy(update={"islanding_reserve": False, "operating_reserve": None})
    free = free.model_copy(update={"leader": unreserved})
    planner = result.settings.method in CONTROL_METHODS
    rule = "One planner schedules every device" if planner else "The followers answer the tariff's fixed prices"
    rule += ", without reserves, min_profit or max_cost."
    second = solve(
        free, replace(settings, method=CENTRAL if planner else FIXED, verify=False, polish=False, broker=None)
    )
    if second.outcome.feasible:
        return DayPlan(result, second.case, second.outcome, fallback=rule)
    rule += " Devices keep as near to their own limits as they can, and load that cannot be supplied is unserved."
    return DayPlan(result, free, _idle(free, billed=not planner), fallback=rule, idle=True)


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
        result, as_planned = plan.result, settled.outcome is plan.schedule and not plan.fallback
        if as_planned:
            delivered = plan.committed or result
            case, day = delivered.case, delivered.outcome
        else:
            case, day = committed(without_uncertainty(true_case), settled.outcome)
            delivered = result if plan.fallback else as_delivered(result, case, day)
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
        kept = {name: getattr(delivered, name) for name in Result.__dataclass_fields__ if name != "kind"}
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


class _Invited(BaseModel):
    """What an invitation says of a day. See docs/protocol.md."""

    number: int = Field(ge=1)
    days: int
    first: str | None = None
    look_ahead: float = 0.0
    state: dict[str, dict[str, FiniteFloat]] | None = None


class FollowerDays:
    """The days of a follower at a broker, from its own case. `committed` has its result on each, by the day's number.

    A day starts from the state that the leader reports, which reflects outages, or else from its own last commitment.
    """

    def __init__(self, origin: Origin, name: str) -> None:
        self._origin, self._name = origin, name
        self._calendar: Calendar | None = None
        self._ends: dict[int, State] = {}
        self.committed: dict[int, FollowerResult] = {}

    def case_on(self, day: Mapping[str, Any], steps: int | None) -> Case:
        try:
            given = _Invited.model_validate(day)
        except ValidationError as error:
            raise InputError(f"The invitation's day.{error.errors()[0]['loc'][0]} is missing or malformed.") from None
        if self._calendar is None:
            self._origin = with_first_day(self._origin, given.first)
            self._calendar = Calendar(horizon_of(self._origin), given.first, None, given.days, given.look_ahead)
            load_quietly(self._origin, self._calendar.day(0, look_ahead=False))  # which finds where its series end
        if given.number > self._calendar.days:
            raise InputError(f"The invitation is for day {given.number} of {self._calendar.days}.")
        own = self._calendar.day(given.number - 1)
        if steps and (own.horizon.committed_steps or 0) <= steps < own.horizon.steps:
            own = replace(own, horizon=own.horizon.model_copy(update={"steps": steps}))
        case = load_quietly(self._origin, own)
        self._states, self._number = States(case, [self._name]), given.number
        state = dict(self._ends.get(given.number - 1, {}).get(self._name, {}))
        state |= {name: each for name, each in (given.state or {}).items() if name in case.agents[self._name].devices}
        if given.number > 1 and self._states and not state:
            raise InputError(
                f"{self._name} did not play the day before {self._calendar.label(given.number - 1)}, and the leader "
                "does not know the state of its devices. Start the run afresh, with --overwrite."
            )
        self._case = with_state(case, {self._name: state})
        return self._case

    def commit(self, offer: Offer, answer: Answer) -> None:
        horizon, whole = self._case.horizon, FollowerResult.of(offer, answer, self._case.horizon)
        outcome = Outcome("converged", followers={self._name: whole})
        self._ends[self._number] = self._states.at(horizon.committed_steps or horizon.steps, self._case, outcome)
        self.committed[self._number] = replace(committed_part(whole, horizon), dispatch={})
