"""Every agent's model joined into one, for the methods that see them all."""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from stackgrid.agents.follower import introduce
from stackgrid.agents.messages import Introduction
from stackgrid.agents.site import build_site
from stackgrid.agents.supply import build_supply
from stackgrid.arrays import Array
from stackgrid.scenarios.case import Case


def roster_of(case: Case) -> Sequence[Introduction]:
    return [introduce(case, name) for name in case.followers]


def build_joint(case: Case) -> pyo.ConcreteModel:
    """`model.leader` supplies what the `model.follower[name]` blocks exchange. There is no objective yet."""
    model, roster = pyo.ConcreteModel(case.name), roster_of(case)
    model.leader = pyo.Block()
    build_supply(model.leader, case, roster)
    model.follower = pyo.Block(list(case.followers))
    for name, follower in case.followers.items():
        build_site(model.follower[name], follower, case.horizon)
    at_bus = {bus: [f for f in roster if f.bus == bus] for bus in model.leader.buses}
    model.metering = pyo.Constraint(
        model.leader.draw.index_set(),
        rule=lambda m, bus, t: (
            m.leader.draw[bus, t] == sum(f.count * m.follower[f.sender].exchange[t] for f in at_bus[bus])
        ),
    )
    return model


def exchange_of(site: pyo.Block) -> Array:
    """A follower's exchange in the loaded solution."""
    return np.array([variable.value for variable in site.exchange.values()], dtype=float)
