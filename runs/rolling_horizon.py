"""Where one day meets the next: the states that carry over, the part of a plan that is committed, and the limits on
money that hold on each side of midnight."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from stackgrid.agents.aim import Aim
from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.agents.devices.common import added_value
from stackgrid.agents.portfolio import dispatch_cost
from stackgrid.agents.products import Products
from stackgrid.agents.supply import SupplyDay, carbon_cost
from stackgrid.arrays import Array
from stackgrid.market.benchmarks import cheapest_during
from stackgrid.market.outcome import FollowerResult, Outcome, assemble, mean_outcome, weighted_mean
from stackgrid.runs.result import Result
from stackgrid.runs.settings import CENTRAL, FIXED, Settings
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, Device, is_electric, traits_of
from stackgrid.scenarios.horizon import Horizon
from stackgrid.simulation.stepping import State

BISECTIONS = 6
"""A store that gives way to a limit ends within 1/64 of its way from where that limit binds."""

_OF_THE_WHOLE_PLAN = ("leader_profit", "total_cost")


class _Role(NamedTuple):
    states: Mapping[str, float | None]
    """The variables that carry over, each with its initial value."""
    levels: list[str]
    """Those of them that measure what is stored: all but its power, and whether it is on."""
    demand: bool


class States:
    """Which variables carry over from day to day: those that a device reads through `window.before`."""

    def __init__(self, case: Case, owners: Iterable[str] | None = None) -> None:
        """By default, those of every agent."""
        agents = case.agents
        self._roles: dict[tuple[str, str], _Role] = {}
        for owner, agent in ((owner, agents[owner]) for owner in owners or agents):
            for name, device in agent.devices.items():
                behaviour = Behaviour(device, case.horizon, agent is case.leader, name)
                levels = [key for key in behaviour.states if key not in ("injection", *device.held)]
                self._roles[owner, name] = _Role(behaviour.states, levels, is_electric(device) and behaviour.demand)

    def __bool__(self) -> bool:
        return any(role.states for role in self._roles.values())

    def _each(self, case: Case, outcome: Outcome) -> Iterator[tuple[str, str, _Role, Device, Mapping[str, Array]]]:
        agents, dispatch = case.agents, outcome.dispatches(case)
        for (owner, name), role in self._roles.items():
            if owner not in outcome.unseen:  # one at a broker carries its own state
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


def without_uncertainty(case: Case) -> Case:
    """The case as one day that is known."""
    return case.model_copy(update={"uncertainty": None, "leader": case.leader.model_copy(update={"risk": None})})


def committed(case: Case, outcome: Outcome) -> tuple[Case, Outcome]:
    """A case and its outcome without the look-ahead, with the bills and costs of the day alone."""
    steps, count = case.horizon.steps, case.horizon.committed_steps
    if not count or count == steps:
        return case, outcome

    def cut(value: Any) -> Any:
        if isinstance(value, np.ndarray | list):
            return value[:count] if len(value) == steps else value
        if isinstance(value, BaseModel):
            return value.model_copy(update={key: cut(own) for key, own in value if _may_be_by_step(key, own)})
        return {key: cut(inner) for key, inner in value.items()} if isinstance(value, dict) else value

    day: Case = cut(without_uncertainty(case))
    day = day.model_copy(update={"horizon": case.horizon.model_copy(update={"steps": count})})
    if not outcome.feasible:
        return day, outcome
    followers = {name: committed_part(whole, case.horizon) for name, whole in outcome.followers.items()}
    supply = SupplyDay(dispatch_cost(dispatch := cut(outcome.dispatch)) + carbon_cost(day, dispatch), dispatch)
    return day, assemble(day, outcome.status, [supply], followers, unseen=outcome.unseen)


def _may_be_by_step(key: str, value: Any) -> bool:
    """Lists of clock hours, buses or devices have as many entries as the plan has steps only by chance."""
    if key == "periods":
        return isinstance(value, list)
    return key not in ("strategy", "export_from", "slack", "slack_voltage")


def committed_part(whole: FollowerResult, horizon: Horizon) -> FollowerResult:
    """A follower's result without the look-ahead. Costs that stand in no schedule are split by the number of steps."""
    steps, count = horizon.steps, horizon.committed_steps or horizon.steps

    def first_period(parts: Mapping[str, Array]) -> dict[str, Array]:
        return {name: values[: count if len(values) == steps else 1] for name, values in parts.items()}

    dispatch = {name: first_period(schedule) for name, schedule in whole.dispatch.items()}
    own_cost = dispatch_cost(dispatch) + (whole.own_cost - dispatch_cost(whole.dispatch)) * count / steps
    exchange, quantities = whole.exchange[:count], first_period(whole.other_quantities)
    if whole.prices is None:
        return FollowerResult.unbilled(exchange, own_cost, dispatch, quantities)
    products = Products(horizon.model_copy(update={"steps": count}), whole.other_prices)
    prices = products.join(whole.prices[:count], first_period(whole.other_prices))
    return FollowerResult.billed(products, prices, products.quantities(exchange, quantities), own_cost, dispatch)


def committed_result(result: Result, day_alone: Case) -> Result:
    """A plan's result without the look-ahead, in each of its scenarios too."""
    case, outcome = committed(result.case, result.outcome)
    if outcome is result.outcome:
        return result
    parts = ((game, *committed(game.case, game.outcome)) for game in result.scenarios)
    games = tuple(replace(game, case=own, outcome=day, uncertainty={}) for game, own, day in parts)
    if games:
        weights = [game.probability or 0.0 for game in games]
        outcome = mean_outcome([game.outcome for game in games], weights)
        leader = case.leader.model_copy(update={"risk": day_alone.leader.risk})
        case = case.model_copy(update={"leader": leader, "uncertainty": day_alone.uncertainty})
        if leader.risk and case.plan == "stochastic" and outcome.leader_profit is not None:
            aim = Aim(case.over([(weight, case) for weight in weights]))
            profits = np.array([game.outcome.leader_profit for game in games])
            outcome = replace(outcome, objective=aim.value(profits, np.nan, np.nan))
    return replace(as_delivered(result, case, outcome), scenarios=games)


def as_delivered(result: Result, case: Case, outcome: Outcome) -> Result:
    """A plan's result with another outcome, and without the figures that held for the plan alone."""
    planned, facts = result.outcome, result.uncertainty.get("uncertainty", {})
    facts = {key: value for key, value in facts.items() if key not in _OF_THE_WHOLE_PLAN}
    if facts and case.uncertainty is None:
        facts["plan"] = "mean"  # which is the day that the outcome belongs to
    kept: dict[str, Any] = {"status": planned.status, "rounds": planned.rounds, "history": planned.history}
    outcome = replace(outcome, unseen=planned.unseen, **kept)
    return replace(result, case=case, outcome=outcome, scenarios=(), uncertainty=facts and {"uncertainty": facts})


def with_limits(case: Case, factor: float | None) -> Case:
    """The case with `min_profit` and each `max_cost` times `factor`, or else without them."""

    def scaled(agent: Any, key: str) -> Any:
        limit = getattr(agent, key)
        return agent if limit is None else agent.model_copy(update={key: factor and factor * limit})

    followers = {name: scaled(follower, "max_cost") for name, follower in case.followers.items()}
    return case.model_copy(update={"leader": scaled(case.leader, "min_profit"), "followers": followers})


@dataclass
class LookAhead:
    """A plan for `case`, whose `min_profit` and `max_cost` hold for `day_alone`, and again for the hours after it.

    Strong duality makes a follower's cost linear over a whole plan, but over a part of one it leaves the product of a
    store's level at midnight and that level's shadow price. So the limits are first pooled, which relaxes them. If that
    plan keeps them on both sides, it stands. Otherwise its levels at midnight are fixed, which makes the two sides
    separate games, each with its own limits. Where one has no answer, the levels give way to it by bisection.
    """

    case: Case
    day_alone: Case
    hours_after: Callable[[], Case]
    states: States
    settings: Settings
    solve: Callable[[Case, Settings], Result]
    warning: str | None = None
    """Why the look-ahead's own limits were given up, if they were."""

    def plan(self) -> Result:
        """The result of the whole plan, or of the day up to fixed levels. It is infeasible where neither is found."""
        case, (day, ahead) = self.case, self.case.horizon.billing_periods
        if self.settings.method == CENTRAL or not Aim(case).has_limits:
            return self.solve(case, self.settings)
        whole = self.solve(with_limits(case, 1 + ahead.share), self.settings)
        if whole.outcome.feasible and self._keeps_limits(whole, ahead.share):
            return replace(whole, case=self._with_own_limits(whole.case))
        if not whole.outcome.feasible:
            self.warning = f"With the limits of the day and of the look-ahead added up: {whole.outcome.reason}"
            if not (whole := self._probe(with_limits(case, None))).outcome.feasible:
                return whole
        self._whole, levels = whole, self.states.at(len(day.steps), whole.case, whole.outcome, levels_only=True)

        result = self._day(levels)
        if not result.outcome.feasible:
            if (moved := self._give_way(levels, day.steps, lambda at: self._day(at, self._probe))) is None:
                return result
            levels, result = moved, self._day(moved)
        if self.warning or not result.outcome.feasible or (later := self._ahead(levels)).outcome.feasible:
            return result
        moved = self._give_way(levels, ahead.steps, self._ahead)
        if moved is not None and (again := self._day(moved)).outcome.feasible:
            return again
        self.warning = f"With its share of {ahead.share:.3g}: {later.outcome.reason}"
        return result

    def _keeps_limits(self, whole: Result, share: float) -> bool:
        first = committed_result(whole, self.day_alone)
        separate = self.case.plan == "scenarios"
        pairs = zip(whole.scenarios, first.scenarios, strict=True) if separate else [(whole, first)]
        aims = Aim(self.case), Aim(with_limits(self.case, share))
        for both, day in ((both.outcome, day.outcome) for both, day in pairs if both.outcome.feasible):
            turnover = sum(self.case.followers[name].count * abs(each.bill) for name, each in both.followers.items())
            profit, costs = day.leader_profit or 0.0, {name: each.cost for name, each in day.followers.items()}
            later = {name: each.cost - costs[name] for name, each in both.followers.items()}
            sides = (profit, costs), ((both.leader_profit or 0.0) - profit, later)
            if any(aim.breach(earned, turnover, paid)[0] for aim, (earned, paid) in zip(aims, sides, strict=True)):
                return False
        return True

    def _with_own_limits(self, solved: Case) -> Case:
        leader = solved.leader.model_copy(update={"min_profit": self.case.leader.min_profit})
        followers = {
            name: each.model_copy(update={"max_cost": self.case.followers[name].max_cost})
            for name, each in solved.followers.items()
        }
        return solved.model_copy(update={"leader": leader, "followers": followers})

    def _probe(self, game: Case) -> Result:
        return self.solve(game, replace(self.settings, verify=False, polish=False))

    def _day(self, levels: State, solve: Callable[[Case], Result] | None = None) -> Result:
        start = self.states.at(0, self._whole.case, self._whole.outcome)
        game = with_state(with_state(self.day_alone, start), levels, "planned_state")
        return solve(game) if solve else self.solve(game, self.settings)

    def _ahead(self, levels: State) -> Result:
        """The look-ahead as a game of its own. A cyclic store ends it where the day began."""
        whole, (day, ahead) = self._whole, self.case.horizon.billing_periods
        start, midnight = (self.states.at(step, whole.case, whole.outcome) for step in (0, len(day.steps)))
        state, cyclic = {}, {}
        for owner, own in midnight.items():
            devices = self.case.agents[owner].devices
            state[owner] = {name: {**values, **levels.get(owner, {}).get(name, {})} for name, values in own.items()}
            cyclic[owner] = {name: start[owner][name] for name in own if added_value(devices[name], "cyclic", False)}
        game = with_state(with_state(self.hours_after(), state), cyclic, "planned_state")
        return self._probe(with_limits(game, ahead.share))

    def _give_way(self, levels: State, steps: range, play: Callable[[State], Result]) -> State | None:
        """The levels nearest to `levels` at which `play` has an answer, on the way to those that make `steps` cheapest.

        A follower's stores move only for its own `max_cost`, and not at fixed prices, to which it has its answer.
        """
        case, method = self._whole.case, self.settings.method
        movers = [case.leader.name]
        movers += [name for name, each in self.case.followers.items() if each.max_cost is not None and method != FIXED]
        if not levels.keys() & movers or not (cheapest := cheapest_during(case, steps)).feasible:
            return None
        best = self.states.at(self.day_alone.horizon.steps, case, cheapest, levels_only=True)
        goal = {owner: (best if owner in movers else levels)[owner] for owner in levels}

        def at(share: float) -> State:
            return weighted_mean([1 - share, share], [levels, goal])  # type: ignore[no-any-return]

        if goal == levels or not play(goal).outcome.feasible:
            return None
        low, high = 0.0, 1.0
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if play(at(middle)).outcome.feasible else (middle, high)
        return at(high)
