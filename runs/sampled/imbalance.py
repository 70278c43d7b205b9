"""The last resort of a day that cannot be balanced: load left unserved, or a surplus spilled."""

from typing import Any

import pyomo.environ as pyo

from stackgrid.agents.devices.behaviour import Behaviour
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import Device, Window
from stackgrid.scenarios.draws import replaced

IMBALANCE = "(imbalance)"  # how the names of these devices start


class Imbalance(Device):
    """Feeds in `unserved[t] − spilled[t]`."""

    sheds: bool = True
    """Whether there is load here to leave unserved."""

    def build(self, block: pyo.Block, window: Window) -> None:
        block.unserved = pyo.Var(window.steps, bounds=(0, None if self.sheds else 0))
        block.spilled = pyo.Var(window.steps, bounds=(0, None))
        block.injection = pyo.Expression(window.steps, rule=lambda b, t: b.unserved[t] - b.spilled[t])


def with_imbalance(case: Case) -> Case:
    """The case with an `Imbalance` at every bus and behind every meter. It holds no reserve, which is now in use."""
    loaded = {case.bus_of(follower) for follower in case.followers.values()}
    loaded |= {case.bus_of(d) for d in case.leader.devices.values() if Behaviour(d, case.horizon, leader=True).demand}
    at_buses = {f"{IMBALANCE} {bus}": Imbalance(bus=bus, sheds=bus in loaded) for bus in case.buses}
    changes: dict[str, Any] = {
        f"followers.{n}.devices": f.devices | {IMBALANCE: Imbalance()} for n, f in case.followers.items()
    }
    changes["leader.devices"] = case.leader.devices | at_buses
    return replaced(case, changes | {"leader.islanding_reserve": False, "leader.operating_reserve": None})
