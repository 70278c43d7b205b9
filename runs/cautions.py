"""What a feasible outcome may hide from its reader."""

from collections import defaultdict
from collections.abc import Sequence
from math import ceil, log10

import numpy as np

from stackgrid.errors import listing
from stackgrid.market.outcome import Outcome
from stackgrid.runs.flows import Breach
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import traits_of


def broken_limits(case: Case, days: Sequence[Sequence[Breach]]) -> list[str]:
    """A warning for each kind of limit that the true power flow breaks, on the one day or in any scenario."""
    by_limit: dict[str | None, list[tuple[int, Breach]]] = defaultdict(list)
    for number, breaches in enumerate(days, 1):
        for breach in breaches:
            by_limit[breach.limit].append((number, breach))
    warnings = []
    for found in by_limit.values():
        number, worst = max(found, key=lambda entry: entry[1].excess)
        when = f"in {len(worst.steps):,} of {case.horizon.steps:,} steps ({case.horizon.spans(worst.steps)})"
        if len(days) > 1:
            when = f"in {len(found):,} of {len(days):,} scenarios; in scenario {number:,}, {when}"
        warnings.append(_worded(case, worst, when))
    return warnings


def _worded(case: Case, worst: Breach, when: str) -> str:
    network = case.network
    assert network
    if worst.limit is None:
        return (
            f"The plan's true power flow has no solution {when}: the lines cannot carry that load. "
            "Raise network.min_voltage, or check their impedances."
        )
    digits = max(4, ceil(-log10(worst.excess)) + 1)
    if worst.limit == "max_current":
        rating = network.lines[worst.name].max_current or 0.0
        what = f"line {worst.name} carries up to {1 + worst.excess:.{digits - 2}%} of its {rating:g} A"
    else:
        limit, (sign, verb) = (
            getattr(network, worst.limit),
            (-1, "falls") if worst.limit == "min_voltage" else (1, "rises"),
        )
        what = f"bus {worst.name} {verb} to {limit + sign * worst.excess:.{digits}f} per unit, against {limit:g}"
    remedy = (
        "Tightening the plan's limits found no plan that keeps it. Widen it, or add supply or storage nearby."
        if network.tighten_limits
        else "Plans are linear and lossless. To keep the limit, solve with --set network.tighten_limits=true."
    )
    return f"The plan's true power flow breaks {worst.limit} {when}: {what}. {remedy}"


def wasteful_batteries(case: Case, outcome: Outcome) -> list[str]:
    """A follower's LP may burn energy in a lossy battery, by charging and discharging it at once."""
    steps: dict[str, list[int]] = defaultdict(list)
    for name, committed in outcome.followers.items():
        if name in outcome.unseen:
            continue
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
