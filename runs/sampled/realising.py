"""What becomes of a committed plan on a day that it did not expect.

Prices, reserve payments and which units are on stay as committed. Followers that choose for themselves answer those
prices anew. All other devices keep as near to their schedules as the day allows, while grids, converters and
renewables take up the difference. Only then is load left unserved, or a surplus spilled.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from stackgrid.agents.follower_model import build_site
from stackgrid.agents.portfolio import Dispatch
from stackgrid.agents.products import Products
from stackgrid.agents.strategies.base import strategy_of
from stackgrid.arrays import Array
from stackgrid.market.joint import join, roster_of
from stackgrid.market.outcome import Outcome
from stackgrid.optim.elastic import minimise_breach_first, minimise_in_turn
from stackgrid.optim.program import Compiled, SolverError
from stackgrid.runs.sampled.imbalance import IMBALANCE, with_imbalance
from stackgrid.runs.sampled.settling import Realised, settle
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import ELECTRICITY, ports_of, traits_of

_TIE = 1e-5  # of the highest price: what a follower would give to keep the exchange that it committed to
_AIMS = ("imbalance", "departure", "cost")


def realise(day: Case, plan: Outcome, followers_choose: bool, steady: Collection[str] = ()) -> Realised:
    """`followers_choose` is false where the leader schedules their devices, as under `central` and `direct`.

    The `steady` followers do as they committed to, and need no model.
    """
    case, products = with_imbalance(day), Products.of(day)

    def build_follower(site: pyo.Block, name: str) -> None:
        if name in steady:
            exchange = plan.followers[name].exchange
            site.exchange = pyo.Var(range(len(exchange)), bounds=lambda _, t: (exchange[t], exchange[t]))
        else:
            build_site(site, case.followers[name], case.horizon, products)

    model = join(case, roster_of(case), build_follower, scheduled=False)
    aims = _Aims(model)
    aims.keep(model.leader, case.leader.devices, plan.dispatch, "leader", 1)
    aims.add("leader", "cost", model.leader.cost)
    for name, follower in case.followers.items():
        if name in steady:
            continue
        site, committed, hours = model.follower[name], plan.followers[name], case.horizon.step_hours
        side, weight = ("followers", 1) if followers_choose else ("leader", follower.count)
        answers = followers_choose and strategy_of(follower).optimises
        aims.keep(site, follower.devices, committed.dispatch, side, weight, free=answers)
        aims.add(side, "cost", weight * site.own_cost)
        if followers_choose and committed.prices is not None:
            tie = _TIE * hours * float(np.abs(committed.prices).max() or 1)
            aims.add(side, "cost", products.bill(committed.price_row(products), site.quantities))
            for t, exchange in site.exchange.items():
                aims.add(side, "cost", tie * aims.distance(exchange, committed.exchange[t]))

    compiled = Compiled(model, keep=aims.variables())
    objectives = [aims.cost(side, aim, compiled) for side in ("followers", "leader") for aim in _AIMS]
    values = minimise_in_turn(compiled.program, objectives)
    if missed := values is None:
        rows = [row for row, rule in enumerate(compiled.constraints) if hasattr(rule.parent_block(), "injection")]
        values = minimise_breach_first(compiled.program, objectives, np.array(rows, dtype=np.int32))
    if values is None:
        raise SolverError(f"{case.name}: a sampled day has no schedule at all, even with load unserved.")
    compiled.load(values, check=False)  # they were checked against the relaxed or elastic program that they solve
    return settle(case, model, plan, missed, steady)


class _Aims:
    """The terms of each side's objectives."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._model, self._terms = model, defaultdict[tuple[str, str], list[tuple[Any, float]]](list)
        model.departure, model.departures = pyo.VarList(bounds=(0, None)), pyo.ConstraintList()

    def add(self, side: str, aim: str, expression: Any) -> None:
        linear = generate_standard_repn(expression, quadratic=False)
        self._terms[side, aim] += zip(linear.linear_vars, linear.linear_coefs, strict=True)

    def distance(self, expression: Any, target: float) -> Any:
        """`|expression − target|`, once it is minimised."""
        above, below = self._model.departure.add(), self._model.departure.add()
        self._model.departures.add(expression - above + below == target)
        return above + below

    def keep(self, owner: pyo.Block, devices: Any, plan: Dispatch, side: str, weight: int, free: bool = False) -> None:
        for name, device in devices.items():
            block, traits = owner.device[name], traits_of(device)
            if name.startswith(IMBALANCE):
                self.add(side, "imbalance", weight * (sum(block.unserved.values()) + sum(block.spilled.values())))
            elif not (traits.lost_with_grid or traits.weather or len(ports_of(device)) > 1):
                _hold_switches(block, device, plan[name])
                part = "cut" if hasattr(block, "cut") else "injection"  # a load's own error is no departure
                if not free and next(block.component_objects(pyo.Var), None) is not None:
                    departures = (self.distance(p, plan[name][part][t]) for t, p in getattr(block, part).items())
                    self.add(side, "departure", weight * sum(departures))

    def variables(self) -> list[Any]:
        return [variable for terms in self._terms.values() for variable, _ in terms]

    def cost(self, side: str, aim: str, compiled: Compiled) -> Array:
        terms = self._terms[side, aim]
        columns = compiled.columns(variable for variable, _ in terms)
        return np.bincount(columns, [weight for _, weight in terms], len(compiled.variables)).astype(float)


def _hold_switches(block: pyo.Block, device: Any, schedule: dict[str, Array]) -> None:
    """Fix what is on or off. A battery's direction is no commitment, and is relaxed."""
    if traits_of(device).stores == ELECTRICITY:
        return
    for name, values in schedule.items():
        if isinstance(switches := block.component(name), pyo.Var):
            for t, switch in switches.items():
                if switch.is_integer():
                    switch.fix(round(values[t]))
