"""Every agent's model joined into one, for the methods that see them all."""

from collections.abc import Callable, Sequence

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.follower import introduce
from stackgrid.agents.follower_model import build_site
from stackgrid.agents.messages import Introduction
from stackgrid.agents.products import Products
from stackgrid.agents.reserves import offer_reserve
from stackgrid.agents.supply import build_supply, node_of
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case


def roster_of(case: Case) -> Sequence[Introduction]:
    return [introduce(case, name) for name in case.followers]


def build_joint(case: Case, scheduled: bool = False) -> pyo.ConcreteModel:
    """`model.leader` supplies what the `model.follower[name]` blocks exchange. There is no objective yet.

    Followers hold operating reserve only where the leader has them `scheduled`: a price for energy buys none.
    Otherwise each has the `quantities` on which it is billed.
    """

    def build_follower(site: pyo.Block, name: str) -> None:
        build_site(site, case.followers[name], case.horizon, None if scheduled else Products.of(case))
        if scheduled and case.leader.operating_reserve:
            offer_reserve(site, case.followers[name], case.horizon)

    return join(case, roster_of(case), build_follower, scheduled)


def join(
    case: Case, roster: Sequence[Introduction], build_follower: Callable[[pyo.Block, str], None], scheduled: bool
) -> pyo.ConcreteModel:
    """The leader of `case` and the followers of `roster`, each of whose blocks `build_follower` fills."""
    model = pyo.ConcreteModel(case.name)
    model.leader = pyo.Block()
    model.follower = pyo.Block([follower.sender for follower in roster])
    for name, site in model.follower.items():
        build_follower(site, name)
    build_supply(model.leader, case, roster, dict(model.follower.items()) if scheduled else None)
    weights = {f.sender: f.count * case.identity_of(f.sender).probability for f in roster}
    at_bus = {bus: [f for f in roster if node_of(case, f) == bus] for bus in model.leader.buses}
    model.metering = pyo.Constraint(
        model.leader.draw.index_set(),
        rule=lambda m, bus, t: (
            m.leader.draw[bus, t] == sum(weights[f.sender] * m.follower[f.sender].exchange[t] for f in at_bus[bus])
        ),
    )
    return model


def exchange_of(site: pyo.Block) -> Array:
    """A follower's exchange in the loaded solution."""
    return np.array([variable.value for variable in site.exchange.values()], dtype=float)
