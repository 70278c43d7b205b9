"""The leader's tiered carbon cost."""

from typing import Any

import pyomo.environ as pyo

from stackgrid.scenarios.case import Leader
from stackgrid.scenarios.device import Window


def add_carbon(block: pyo.Block, leader: Leader, window: Window) -> Any:
    """Split the net emission into `carbon_tier[k]`, and return `Σ (price + k·tier_increment)·carbon_tier[k]`.

    Tiers grow dearer, so the cheapest split fills them in order without binaries.
    """
    carbon = leader.carbon
    if carbon is None:
        return 0
    net = sum(
        window.hours * (emission[t] - carbon.free_quota) * block.device[name].injection[t]
        for name, device in leader.devices.items()
        if (emission := getattr(device, "emission", None)) is not None
        for t in window.steps
    )
    tiers = range(carbon.tiers)
    block.carbon_tier = pyo.Var(
        tiers, bounds=lambda _, k: (None if k == 0 else 0, None if k == tiers[-1] else carbon.tier_size)
    )
    block.net_emission = pyo.Constraint(expr=sum(block.carbon_tier.values()) == net)
    return sum((carbon.price + k * carbon.tier_increment) * block.carbon_tier[k] for k in tiers)
