"""The leader's power balance, on one bus or over its network."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from stackgrid.arrays import Array
from stackgrid.network.linear import add_flows
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import converters_of


def add_balance(
    block: pyo.Block,
    case: Case,
    steps: Sequence[int],
    injections: Mapping[str, Any],
    draw: Mapping[tuple[str, int], Any],
    reactive: Mapping[str, Array],
    sources: Collection[str] | None = None,
) -> None:
    """Add `balance[bus, t]` for the devices' `injections` less the `draw`. With `sources`, the network is an island."""
    at_bus: dict[str, list[Any]] = {bus: [] for bus in case.buses}
    for name, injection in injections.items():
        at_bus[case.bus_of(case.leader.devices[name])].append(injection)
    for name, converter in converters_of(case.leader.devices).items():
        at_bus[converter.to_bus].append(block.device[name].to_injection)
    drawing = {bus for bus, _ in draw}

    def active(bus: str, t: int) -> Any:
        return sum(injection[t] for injection in at_bus[bus]) - (draw[bus, t] if bus in drawing else 0)

    if case.network is None:
        block.balance = pyo.Constraint(pyo.Any)
    else:
        add_flows(
            block,
            case.network,
            steps,
            active,
            lambda bus, t: -float(reactive[bus][t]),
            case.units.watts,
            connected=sources is None,
            sources=sources or (),
            margins=case.network.margins if sources is None else None,
        )
    for bus in case.buses[len(case.network.buses) if case.network else 0 :]:  # those that no line reaches
        for t in steps:
            block.balance[bus, t] = EqualityExpression((active(bus, t), 0))
