"""The game as one bilevel program, solved exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite, prod
from typing import Literal

import numpy as np
import pyomo.environ as pyo
from pydantic import BaseModel

from stackgrid.agents.diagnosis import explain_draw, explain_joint
from stackgrid.agents.follower_model import Planner, build_site
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.supply import Supply, node_of
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.bilevel import solve_model
from stackgrid.errors import InfeasibleError, InputError
from stackgrid.market.joint import add_game, build_joint, exchange_of, join, roster_of, values_of
from stackgrid.market.outcome import Outcome
from stackgrid.optim.matrices import SCALINGS, Scaling
from stackgrid.optim.program import Compiled
from stackgrid.optim.solver import Clock
from stackgrid.scenarios.case import Case, Follower

MOST_DEVICE_STEPS = 100_000  # each takes about 10 kB across Pyomo, the arrays and HiGHS
DIAGNOSIS_SECONDS = 10.0


class OutOfReach(InputError):
    """The exact solver cannot take this game. The message names the follower, and why."""


@dataclass(frozen=True)
class Equilibrium:
    """The best outcome that the exact solver found, and a bound on any other."""

    status: Literal["optimal", "infeasible", "time_limit"]
    upper_bound: float | None = None
    proven: bool = False
    profit: float | None = None
    prices: Array | None = None
    """A row for each zone of the tariff."""
    quantities: Array | None = None
    """A row for each follower."""
    reason: str | None = None
    """For an infeasible game, the limit and the hours."""


def solve_exact(
    case: Case, start: Outcome | None = None, time_limit: float | None = None, scalings: Sequence[Scaling] = SCALINGS
) -> Equilibrium:
    """The game's optimum, from the first of `scalings` whose answer passes the last check.

    `start` is a committed outcome of the same game, whose prices the search starts from.
    """
    clock = Clock(time_limit)
    _check_reach(case)
    roster = roster_of(case)
    tariff, building = TariffRule(case, roster), clock.share(0.3)

    def build_follower(site: pyo.Block, name: str) -> None:
        if not building.left:
            raise TimeoutError
        build_site(site, case.followers[name], case.horizon, tariff.products)
        _check_continuous(site, name, case.followers[name])

    try:
        model = join(case, roster, build_follower, scheduled=False)
    except TimeoutError:  # reading the model takes longer than building it
        return Equilibrium("time_limit")
    add_game(model, case, tariff)
    result = solve_model(model, model.follower, clock, _post(model, tariff, start) if start else (), scalings)
    if result.status == "unbounded":
        raise InputError(f"{case.name} can earn without limit. Give each grid a max_import.")
    if result.status == "infeasible":
        return Equilibrium("infeasible", proven=True, reason=_explain(case, model, clock))
    bound = result.bound if isfinite(result.bound) else None
    if result.objective is None:
        return Equilibrium(result.status, bound, bound is not None)
    quantities = np.array([values_of(site.quantities) for site in model.follower.values()])
    return Equilibrium(result.status, bound, bound is not None, result.objective, values_of(model.prices), quantities)


def device_steps(case: Case) -> int:
    """The followers' devices × steps × scenarios."""
    days = (len(f.devices) * prod(error.intervals for error in f.errors.values()) for f in case.followers.values())
    return case.horizon.steps * sum(days)


def _check_reach(case: Case) -> None:
    for name, follower in case.followers.items():
        if not (strategy := strategy_of(follower)).optimises:
            raise OutOfReach(
                f"{name} answers by a rule of its own ({strategy.label}), and the exact solver needs followers that "
                "minimise their cost. Use the method iterative."
            )
    if (size := device_steps(case)) > MOST_DEVICE_STEPS:
        raise OutOfReach(
            f"The followers have {size:,} device steps (devices × steps × scenarios), and the exact solver takes "
            f"{MOST_DEVICE_STEPS:,}. Use the method iterative, or give identical followers a count."
        )


def _check_continuous(site: pyo.Block, name: str, follower: Follower) -> None:
    for variable in site.component_data_objects(pyo.Var):
        if variable.is_continuous() or variable.fixed:
            continue
        block = variable.parent_block()
        while block is not site and block.parent_component().local_name != "device":
            block = block.parent_block()
        device = None if block is site else follower.devices[block.index()]
        key = device and _commitment_key(device)
        remedy = (
            f"set {key} = false" if key else f"make its variable {variable.parent_component().local_name} continuous"
        )
        raise OutOfReach(
            f"{name if device is None else f'{name}.{block.index()}'} has on/off decisions, and the exact solver needs "
            f"followers that are linear programs. Use the method iterative, or {remedy}."
        )


def _commitment_key(table: BaseModel) -> str | None:
    """The key `commitment` that is true in a device's table or in one inside it, if there is one."""
    for key, value in table:
        if key == "commitment" and value is True:
            return key
        if isinstance(value, BaseModel) and (inner := _commitment_key(value)):
            return f"{key}.{inner}"
    return None


def _post(model: pyo.ConcreteModel, tariff: TariffRule, start: Outcome) -> list[pyo.Var]:
    for name, zone in zip(model.follower, tariff.zone_of.tolist(), strict=True):
        for variable, price in zip(model.prices[zone], start.followers[name].price_row(tariff.products), strict=True):
            variable.set_value(float(price), skip_validation=True)
    return list(model.price.values())


def _explain(case: Case, model: pyo.ConcreteModel, clock: Clock) -> str:
    """Let the leader serve a draw other than its followers', find the prices that bring the two closest, and name the
    limit that their answers then break."""
    try:
        for name in case.followers:
            Planner(case, name).best(np.zeros(model.prices.shape[1]))
    except InfeasibleError as error:
        return str(error)
    meters = model.metering.index_set()
    model.over, model.under = pyo.Var(meters, bounds=(0, None)), pyo.Var(meters, bounds=(0, None))
    for meter, row in model.metering.items():
        row.set_value(row.body + model.over[meter] - model.under[meter] == row.upper)
    model.profit.deactivate()
    model.mismatch = pyo.Objective(expr=pyo.quicksum(model.over[meter] + model.under[meter] for meter in meters))
    closest = solve_model(model, model.follower, Clock(min(clock.left, DIAGNOSIS_SECONDS)))
    if closest.status == "infeasible":
        return explain_joint(case, Compiled(build_joint(case)))
    verdict = f"At no allowed prices can {case.leader.name} serve the followers' best answers."
    if closest.objective is None:
        return verdict
    supply = Supply(case, roster := roster_of(case))
    draw = np.zeros((len(supply.buses), case.horizon.steps))
    for member in roster:
        draw[supply.buses.index(node_of(case, member))] += case.weight_of(member.sender) * exchange_of(
            model.follower[member.sender]
        )
    limit = explain_draw(case, supply, draw)
    return f"{verdict} At the closest prices{'' if closest.status == 'optimal' else ' found'}, {limit}"
