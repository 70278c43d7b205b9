"""The game as one bilevel program, solved exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite, prod
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from pydantic import BaseModel
from scipy import sparse

from stackgrid.agents.aim import Aim
from stackgrid.agents.diagnosis import explain_draw, explain_joint
from stackgrid.agents.follower_model import Planner, build_site
from stackgrid.agents.portfolio import days_of
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.agents.supply import Supply, node_of
from stackgrid.agents.tariff import TariffRule
from stackgrid.arrays import Array
from stackgrid.bilevel import BilevelResult, solve_model
from stackgrid.bilevel.slack_bounds import greatest
from stackgrid.errors import InfeasibleError, InputError, listing
from stackgrid.market.joint import add_game, build_joint, drawn_by, join, roster_of, values_of
from stackgrid.market.outcome import Outcome
from stackgrid.optim.program import Compiled
from stackgrid.optim.scaling import SCALINGS, Scaling
from stackgrid.optim.solver import Clock, Watch
from stackgrid.scenarios.case import Case, Follower

MOST_DEVICE_STEPS = 100_000  # each takes about 10 kB across Pyomo, the arrays and HiGHS
DIAGNOSIS_SECONDS = 10.0
FEW_PRICES = 10


class OutOfReach(InputError):
    """The exact solver cannot take this game. The message names the follower, and why."""


@dataclass(frozen=True)
class LocalOptimum:
    """No change to `prices` within any `steps` consecutive steps gives a better objective than `bound`."""

    prices: Array
    steps: int
    bound: float


@dataclass(frozen=True)
class Equilibrium:
    """The best outcome that the exact solver found, and a bound on any other."""

    status: Literal["optimal", "infeasible", "time_limit"]
    bound: float | None = None
    """No objective is better: an upper bound on a profit, and a lower one on an aim that is minimised."""
    proven: bool = False
    objective: float | None = None
    """The value of the leader's aim."""
    prices: Array | None = None
    """A row for each zone of the tariff."""
    quantities: Array | None = None
    """A row for each follower."""
    reason: str | None = None
    """For an infeasible game, the limit and the hours."""
    stalled: bool = False
    """The proof was given up before its time limit."""
    local: LocalOptimum | None = None


def solve_exact(
    case: Case,
    start: Outcome | None = None,
    time_limit: float | None = None,
    scalings: Sequence[Scaling] = SCALINGS,
    watch: Watch | None = None,
) -> Equilibrium:
    """The game's optimum, from the first of `scalings` whose answer passes the last check.

    `start` is a committed outcome of the same game, whose prices the search starts from.
    """
    clock = Clock(time_limit)
    try:
        model = build_game(case, clock.share(0.3))  # reading the model takes longer than building it
    except TimeoutError:
        return Equilibrium("time_limit")
    found = solve_game(case, model, clock, posted_prices(case, start) if start else None, scalings, watch)
    return replace(found, reason=_explain(case, model, clock)) if found.status == "infeasible" else found


def build_game(case: Case, building: Clock) -> pyo.ConcreteModel:
    """The bilevel model, whose followers are the blocks of `model.follower`. A `TimeoutError` if time runs out."""
    _check_reach(case)
    roster = roster_of(case)
    tariff = TariffRule(case, roster)

    def build_follower(site: pyo.Block, name: str) -> None:
        if not building.left:
            raise TimeoutError
        build_site(site, case.followers[name], case.horizon, tariff.products)
        _check_continuous(site, name, case.followers[name])
        _bound_peaks(site, building)

    model = join(case, roster, build_follower, scheduled=False)
    add_game(model, case, tariff)
    return model


def solve_game(
    case: Case,
    model: pyo.ConcreteModel,
    clock: Clock,
    start: Array | None,
    scalings: Sequence[Scaling] = SCALINGS,
    watch: Watch | None = None,
    quick: bool = False,
) -> Equilibrium:
    """The optimum of a `build_game` model, from the prices `start`."""
    posted = () if start is None else _post(model, start)
    result = solve_model(
        model, model.follower, clock, posted, scalings, few_prices=_has_few_prices(model), watch=watch, quick=quick
    )
    if result.status == "unbounded":
        raise InputError(f"{case.name} can earn without limit. Give each grid a max_import.")
    if result.status == "infeasible":
        return Equilibrium("infeasible", proven=True)
    bound = result.bound if isfinite(result.bound) else None
    if result.objective is None:
        return Equilibrium(result.status, bound, bound is not None)
    quantities = np.array([values_of(site.quantities) for site in model.follower.values()])
    return Equilibrium(result.status, bound, bound is not None, result.objective, values_of(model.prices), quantities)


def posted_prices(case: Case, outcome: Outcome) -> Array:
    """A committed outcome's prices, with a row for each zone of the tariff."""
    tariff = TariffRule(case, roster_of(case))
    prices = np.empty(tariff.shape)
    prices[tariff.zone_of] = [outcome.followers[name].price_row(tariff.products) for name in case.followers]
    return prices


def device_steps(case: Case) -> int:
    """The followers' devices × steps × scenarios."""
    days = (len(f.devices) * prod(error.intervals for error in f.errors.values()) for f in case.followers.values())
    return case.horizon.steps * sum(days)


def check_exact(case: Case) -> None:
    """Raise `OutOfReach` as `build_game` would, from one follower of each make."""
    _check_reach(case)
    makes: dict[Any, str] = {}
    for name, follower in case.followers.items():
        switches = ((type(d), _commitment_key(d), *(v for _, v in d if v is True)) for d in follower.devices.values())
        makes.setdefault(frozenset(switches), name)
    for name in makes.values():
        build_site(site := pyo.ConcreteModel(), case.followers[name], case.horizon, Products.of(case))
        _check_continuous(site, name, case.followers[name])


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
            f"followers without them. Use the method iterative, or {remedy}."
        )


def _commitment_key(table: BaseModel) -> str | None:
    """The key `commitment` that is true in a device's table or in one inside it, if there is one."""
    for key, value in table:
        if key == "commitment" and value is True:
            return key
        if isinstance(value, BaseModel) and (inner := _commitment_key(value)):
            return f"{key}.{inner}"
    return None


def _bound_peaks(site: pyo.Block, clock: Clock) -> None:
    """Bound each billed peak by the most that the follower can import, which gives its rows finite slacks."""
    for _, day in days_of(site):
        if (peaks := getattr(getattr(day, "meter", None), "peak", None)) is not None:
            program = Compiled(day, keep=day.exchange.values()).program
            most = greatest(program, sparse.eye_array(len(day.exchange), len(program.cost), format="csr"), clock).max()
            for peak in peaks.values() if isfinite(most) else ():
                peak.setub(max(most, peak.lb))


def _has_few_prices(model: pyo.ConcreteModel) -> bool:
    """Whether tariff periods leave so few prices that it pays to branch on them."""
    free = sum(price.lb < price.ub for price in model.price.values())
    return bool(free <= FEW_PRICES and len(model.price) < model.prices.size)


def _post(model: pyo.ConcreteModel, prices: Array) -> list[pyo.Var]:
    for variable, price in zip(model.prices.flat, prices.flat, strict=True):
        variable.set_value(float(price), skip_validation=True)
    return list(model.price.values())


def _explain(case: Case, model: pyo.ConcreteModel, clock: Clock) -> str:
    """Why the game is infeasible: a follower's own limits, `min_profit`, a `max_cost`, or else the supply."""
    try:
        for name in case.followers:
            Planner(case, name).best(np.zeros(model.prices.shape[1]))
    except InfeasibleError as error:
        return str(error)
    model.objective.deactivate()
    clock = Clock(min(clock.left, DIAGNOSIS_SECONDS))
    return (
        _explain_min_profit(case, model, clock)
        or _explain_max_cost(case, model, clock)
        or _explain_supply(case, model, clock)
    )


def _solve_for(model: pyo.ConcreteModel, loss: Any, clock: Clock) -> BilevelResult:
    """The game's solution where the leader minimises `loss`."""
    model.del_component("loss")
    model.loss = pyo.Objective(expr=loss)
    return solve_model(model, model.follower, clock, few_prices=_has_few_prices(model))


def _explain_min_profit(case: Case, model: pyo.ConcreteModel, clock: Clock) -> str | None:
    """How near the profit comes to `min_profit`, or None if the game is infeasible without that limit too."""
    if (wanted := case.leader.min_profit) is None:
        return None
    model.min_profit.deactivate()
    best, currency = _solve_for(model, -model.profit, clock), case.units.currency
    if best.status == "infeasible":
        return None
    limited = " that keep every max_cost" if len(model.max_cost) else ""
    if best.objective is None:
        return f"No allowed prices{limited} can be served and earn leader.min_profit ({wanted:g} {currency})."
    most = f"The most that {case.leader.name} " + ("can earn" if best.status == "optimal" else "was found to earn")
    return (
        f"leader.min_profit ({wanted:g} {currency}) cannot be reached. {most} at allowed prices{limited} is "
        f"{-best.objective + 0.0:,.6g} {currency}, which is {wanted + best.objective:,.4g} short. "
        "Lower min_profit, or widen the tariff."
    )


def _explain_max_cost(case: Case, model: pyo.ConcreteModel, clock: Clock) -> str | None:
    """How near the followers come to their `max_cost`, or None if the game is infeasible without those limits too."""
    limits, currency = Aim(case).max_cost, case.units.currency
    if not limits:
        return None
    model.excess = pyo.Var(list(limits), bounds=(0, None))
    for name, row in model.max_cost.items():
        row.set_value(model.member_cost[name] - model.excess[name] <= limits[name])
    closest = _solve_for(model, pyo.quicksum(model.excess.values()), clock)
    if closest.status == "infeasible":
        model.max_cost.deactivate()
        return None
    if not closest.objective:
        return f"No allowed prices can be served and keep the max_cost of {listing(limits, most=4)}."
    missed = [
        f"{name} pays {limits[name] + excess.value:,.6g} {currency}, which is {excess.value:,.4g} more than "
        f"followers.{name}.max_cost ({limits[name]:g})"
        for name, excess in model.excess.items()
        if excess.value > 1e-6 * closest.objective
    ]
    return (
        f"No allowed prices keep every max_cost. At the closest{'' if closest.status == 'optimal' else ' found'}, "
        f"{listing(missed, most=3)}. Raise max_cost, or allow lower prices."
    )


def _explain_supply(case: Case, model: pyo.ConcreteModel, clock: Clock) -> str:
    """Let the leader serve a draw other than its followers', find the prices that bring the two closest, and name the
    limit that their answers then break."""
    meters = model.metering.index_set()
    model.over, model.under = pyo.Var(meters, bounds=(0, None)), pyo.Var(meters, bounds=(0, None))
    for meter, row in model.metering.items():
        row.set_value(row.body + model.over[meter] - model.under[meter] == row.upper)
    closest = _solve_for(model, pyo.quicksum(model.over[meter] + model.under[meter] for meter in meters), clock)
    if closest.status == "infeasible":
        return explain_joint(case, Compiled(build_joint(case)))
    verdict = f"At no allowed prices can {case.leader.name} serve the followers' best answers."
    if closest.objective is None:
        return verdict
    supply = Supply(case, roster := roster_of(case))
    products = Products.of(case)
    draw = np.zeros((len(supply.buses), products.draw_size))
    for member in roster:
        own = drawn_by(model.follower[member.sender], products)
        draw[supply.buses.index(node_of(case, member))] += case.weight_of(member.sender) * own
    limit = explain_draw(case, supply, draw)
    return f"{verdict} At the closest prices{'' if closest.status == 'optimal' else ' found'}, {limit}"
