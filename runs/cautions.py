"""What a feasible outcome may hide from its reader."""

from collections import defaultdict

import numpy as np

from stackgrid.errors import listing
from stackgrid.market.outcome import Outcome
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of


def wasteful_batteries(case: Case, outcome: Outcome) -> list[str]:
    """A follower's LP may burn energy in a lossy battery, by charging and discharging it at once."""
    steps: dict[str, list[int]] = defaultdict(list)
    for name, committed in outcome.followers.items():
        follower = case.followers[name]
        for key, schedule in committed.dispatch.items():
            device = follower.devices.get(key)  # a follower at a broker may keep its devices to itself
            if device is None or (limits := traits_of(device).one_way) is None:
                continue
            most_in, most_out = limits
            charge, discharge = schedule["charge"], schedule["discharge"]
            both = np.minimum(charge, discharge) > 1e-6 * np.max(most_in)
            if follower.errors:  # means over private scenarios prove it only where no mix of one-way steps gives them
                both &= charge * most_out + discharge * most_in > (1 + 1e-6) * most_in * most_out
            if both.any():
                steps[f"{name}.{key}"] = np.flatnonzero(both).tolist()
    if not steps:
        return []
    when = case.horizon.spans(step for own in steps.values() for step in own)
    verbs = "charges and discharges" if len(steps) == 1 else "charge and discharge"
    return [
        f"{listing(steps, most=4)} {verbs} at once during {when}, which burns energy as a real battery cannot. "
        "A follower's model allows it, and it pays where energy is worth less than nothing. "
        "To stop it, give the battery a cost, or keep the price above zero."
    ]
