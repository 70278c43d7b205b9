"""The true power flow of a plan on the grid, the limits that it breaks, and the margins that make it keep them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, log10
from typing import TypeVar

import numpy as np

from stackgrid.arrays import Array
from stackgrid.errors import InputError
from stackgrid.market.joint import roster_of
from stackgrid.market.outcome import Outcome
from stackgrid.network.flow import DivergenceError, check_solvable, power_flow
from stackgrid.network.linear import linear_flow
from stackgrid.network.topology import Part, parts
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import converters_of, is_electric
from stackgrid.scenarios.network import Limit, Margins, Network

TOLERANCE = 1e-6  # per unit: a limit that is passed by less counts as kept
MOST_SOLVES = 12
MOST_FAILURES = 3  # each halves the step in the margins
SAFETY = 1.01  # on the measured error, which moves with the plan

Extra = TypeVar("Extra")


@dataclass(frozen=True)
class Breach:
    """A limit that the true flow passes in some `steps`, most of all at the bus or line `name`, by `excess`."""

    limit: Limit | None
    """None where the flow has no solution at all."""
    steps: list[int]
    excess: float = 0.0
    name: str = ""


@dataclass(frozen=True)
class Flows:
    """Arrays with a row for each of `buses` or `lines`, and a column for each step. Power is in the case's unit."""

    network: Network
    watts: float
    buses: list[str]
    lines: list[str]
    active: Array
    reactive: Array
    voltage: Array
    power: Array
    loading: Array
    diverged: list[int]
    """The steps whose flow has no solution."""

    def excess(self) -> dict[Limit, Array]:
        """How far each limit is passed, per unit. It is NaN where there is no flow or no rating."""
        return _excess(self.network, self.voltage, self.loading)

    def planned_excess(self) -> dict[Limit, Array]:
        """The same in the linear model, without its margins."""
        voltage, loading = np.zeros_like(self.voltage), np.zeros_like(self.loading)
        for part in parts(self.network):
            buses, lines = _rows(part, self.buses, self.lines)
            injections = self.watts * self.active[buses], self.watts * self.reactive[buses]
            voltage[buses], loading[lines] = linear_flow(self.network, part, *injections)
        return _excess(self.network, voltage, loading)

    def breaches(self) -> list[Breach]:
        found = [Breach(None, self.diverged)] if self.diverged else []
        for limit, excess in self.excess().items():
            if steps := np.flatnonzero((excess > TOLERANCE).any(axis=0)).tolist():
                worst, step = divmod(int(np.nanargmax(excess)), excess.shape[1])
                found.append(Breach(limit, steps, float(excess[worst, step]), self.names(limit)[worst]))
        return found

    def names(self, limit: Limit) -> list[str]:
        return self.lines if limit == "max_current" else self.buses


def _excess(network: Network, voltage: Array, loading: Array) -> dict[Limit, Array]:
    return {
        "min_voltage": network.min_voltage - voltage,
        "max_voltage": voltage - network.max_voltage,
        "max_current": loading - 1,
    }


def flows_of(case: Case, outcome: Outcome) -> Flows | None:
    """The true flow of a plan, where there is a network and a plan."""
    if case.network is None or not outcome.feasible:
        return None
    place = {bus: at for at, bus in enumerate(case.buses)}
    active = np.zeros((len(place), case.horizon.steps))
    for name, device in case.leader.devices.items():
        if is_electric(device):
            active[place[case.bus_of(device)]] += outcome.dispatch[name]["injection"]
    for name, converter in converters_of(case.leader.devices).items():
        active[place[converter.to_bus]] += outcome.dispatch[name]["to_injection"]
    for follower in roster_of(case):
        active[place[follower.bus]] -= follower.count * outcome.followers[follower.sender].exchange
    return true_flows(case, active)


def true_flows(case: Case, active: Array) -> Flows:
    """The true flow of these injections, which have a row for each of the case's buses.

    A step whose flow has no solution is left blank, and so is an AC network without the extra that solves it.
    """
    network, steps, watts = case.network, case.horizon.steps, case.units.watts
    assert network
    buses, lines = network.buses, [name for name, line in network.lines.items() if line.closed]
    active, reactive = active[: len(buses)], _reactive(case)[: len(buses)]  # those on the network come first
    voltage, (power, current) = np.full((len(buses), steps), np.nan), np.full((2, len(lines), steps), np.nan)
    diverged = set()
    with suppress(InputError):
        for part in parts(network):
            (own, carrying), slack = _rows(part, buses, lines), part.buses[0]
            solver = power_flow(network, part, slack)
            for t in range(steps):
                try:
                    flow = solver.solve(watts * active[own, t], watts * reactive[own, t], network.slacks[slack])
                except DivergenceError:
                    diverged.add(t)
                    continue
                voltage[own, t], power[carrying, t], current[carrying, t] = flow.voltage, flow.power, flow.current
    loading = current / np.array([network.lines[name].max_current or np.nan for name in lines])[:, None]
    return Flows(network, watts, buses, lines, active, reactive, voltage, power / watts, loading, sorted(diverged))


def _reactive(case: Case) -> Array:
    place = {bus: at for at, bus in enumerate(case.buses)}
    reactive = np.zeros((len(place), case.horizon.steps))
    for device in case.leader.devices.values():
        reactive[place[case.bus_of(device)]] -= device.reactive_demand()
    for follower in roster_of(case):
        reactive[place[follower.bus]] -= follower.count * follower.reactive_demand
    return reactive


def _rows(part: Part, buses: list[str], lines: list[str]) -> tuple[list[int], list[int]]:
    bus_at, line_at = ({name: at for at, name in enumerate(names)} for names in (buses, lines))
    return [bus_at[bus] for bus in part.buses], [line_at[line] for line in part.lines]


def broken_limits(case: Case, days: Sequence[Sequence[Breach]], sampled: bool = False) -> list[str]:
    """A warning for each kind of limit that the true power flow breaks, on one day, in scenarios or on sampled days."""
    by_limit: dict[str | None, list[tuple[int, Breach]]] = defaultdict(list)
    for number, breaches in enumerate(days, 1):
        for breach in breaches:
            by_limit[breach.limit].append((number, breach))
    warnings = []
    for found in by_limit.values():
        number, worst = max(found, key=lambda entry: entry[1].excess)
        when = f"in {len(worst.steps):,} of {case.horizon.steps:,} steps ({case.horizon.spans(worst.steps)})"
        if sampled:
            when = f"on {len(found):,} of {len(days):,} sampled days; on the worst, {when}"
        elif len(days) > 1:
            when = f"in {len(found):,} of {len(days):,} scenarios; in scenario {number:,}, {when}"
        warnings.append(breach_warning(case, worst, when, planned=not sampled))
    return warnings


def breach_warning(case: Case, worst: Breach, when: str, planned: bool = True) -> str:
    """The words for a breach by the plan itself, or else by what is dispatched when things go otherwise."""
    network, flow = case.network, "The plan's true power flow" if planned else "The true power flow"
    assert network
    if worst.limit is None:
        return (
            f"{flow} has no solution {when}: the lines cannot carry that load. "
            "Raise network.min_voltage, or check their impedances."
        )
    digits = max(4, ceil(-log10(worst.excess)) + 1)
    if worst.limit == "max_current":
        rating = network.lines[worst.name].max_current or 0.0
        what = f"line {worst.name} carries up to {1 + worst.excess:.{digits - 2}%} of its {rating:g} A"
    else:
        limit = getattr(network, worst.limit)
        sign, verb = (-1, "falls") if worst.limit == "min_voltage" else (1, "rises")
        what = f"bus {worst.name} {verb} to {limit + sign * worst.excess:.{digits}f} per unit, against {limit:g}"
    if not planned:
        return f"{flow} breaks {worst.limit} {when}: {what}. On the grid, dispatch is linear and lossless."
    remedy = (
        "Tightening the plan's limits found no plan that keeps it. Widen it, or add supply or storage nearby."
        if network.tighten_limits
        else "Plans are linear and lossless. To keep the limit, solve with --set network.tighten_limits=true."
    )
    return f"{flow} breaks {worst.limit} {when}: {what}. {remedy}"


def solve_within_limits(
    case: Case, solve: Callable[[Case], tuple[Outcome, Extra]], stage: Callable[[str], None]
) -> tuple[Case, Outcome, Extra]:
    """The case that was solved last with success, and what `solve` made of it.

    Under `network.tighten_limits`, that case holds the `margins` with which the true flow keeps its limits. Where none
    are found, it has the tightest that still gave a plan, and the breach remains.
    """
    if not (case.network and case.network.tighten_limits):
        return case, *solve(case)
    check_solvable(case.network)
    (outcome, extra), failures = solve(case), 0
    for attempt in range(2, MOST_SOLVES + 1):
        days = [(case.in_scenario(s), day) for s, day in enumerate(outcome.scenarios)] or [(case, outcome)]
        flows = [flow for day in days if (flow := flows_of(*day))]
        if not flows or outcome.status == "interrupted" or failures == MOST_FAILURES:
            break
        network, margins = flows[0].network, _margins(flows, 0.5**failures)
        if margins == (network.margins or {}):
            break
        stage(f"Tightening the limits that the true power flow breaks, for solve {attempt}")
        tighter = case.model_copy(update={"network": network.model_copy(update={"margins": margins})})
        found = solve(tighter)
        if found[0].feasible or found[0].status == "interrupted":
            case, (outcome, extra) = tighter, found
        else:
            failures += 1
    return case, outcome, extra


def _margins(days: list[Flows], share: float) -> Margins:
    """The network's margins, raised by a `share` of the way to the linear model's error, if a limit is broken.

    Every bus or line that comes within its own error of a limit gets one in every step, or the breach would only move.
    The scenarios under one tariff share their margins.
    """
    margins: Margins = {limit: dict(by_name) for limit, by_name in (days[0].network.margins or {}).items()}
    if not any(flows.breaches() for flows in days):
        return margins
    true, planned = [flows.excess() for flows in days], [flows.planned_excess() for flows in days]
    for limit in true[0]:
        excess = np.array([day[limit] for day in true])
        errors = _error(limit, excess, np.array([day[limit] for day in planned]))
        error = errors.max(axis=0)
        for at in np.flatnonzero((excess + errors > TOLERANCE).any(axis=(0, 2))):
            by_name, name = margins.setdefault(limit, {}), days[0].names(limit)[at]
            old = np.array(by_name.get(name, 0.0))
            by_name[name] = np.round(old + share * np.maximum(error[at] - old, 0), 8).tolist()
    return margins


def _error(limit: Limit, true: Array, planned: Array) -> Array:
    """How much further the true flow goes than the linear one. An overload's error shrinks with its current."""
    error = (true - planned) / (1 + np.maximum(true, 0) if limit == "max_current" else 1)
    return np.asarray(np.clip(SAFETY * np.nan_to_num(error), 0, 0.99))
