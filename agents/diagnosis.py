"""Why a model has no feasible point, in the user's words."""

from stackgrid.agents.supply import Supply
from stackgrid.arrays import Array
from stackgrid.program import Compiled
from stackgrid.scenarios.case import Case, Follower, Units
from stackgrid.scenarios.horizon import Horizon


def explain_site(name: str, follower: Follower, horizon: Horizon, units: Units, compiled: Compiled) -> str:
    """Why a follower cannot meet its own limits."""
    for device_name, device in follower.devices.items():
        if reason := device.shortfall(horizon):
            return f"{name}.{device_name} {reason.replace('{power}', units.power)}"
    return f"{name} cannot meet its own limits."


def explain_draw(case: Case, supply: Supply, draw: Array) -> str:
    """Why the leader cannot serve `draw`."""
    return f"{case.leader.name} cannot serve the followers' answers."


def explain_joint(case: Case, compiled: Compiled) -> str:
    """Why no schedule of all devices together keeps every limit. `compiled` is a `market.joint` model."""
    return f"No schedule of {case.name}'s devices keeps every limit."
