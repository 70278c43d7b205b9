"""The lossless linear model of a network, as Pyomo constraints.

Each bus has a level `u`: `v − 1` on a DC network and `(v² − 1)/2` on an AC feeder, with `v` per unit. Along a line,

    u[from] − u[to] = (R·P + X·Q) / V²

which is Ohm's law for DC and the linearised DistFlow equation for AC. The levels are the only variables. They are
counted in what one unit of power drops along a typical line, so that coefficients are near 1 in kW and in MW alike.
"""

from collections.abc import Callable, Collection, Sequence
from math import cos, hypot, inf, pi, sin, sqrt
from statistics import geometric_mean
from typing import Any

import networkx as nx
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from stackgrid.network.topology import Part, graph_of, inward, parts
from stackgrid.scenarios.wires import Network

Injection = Callable[[str, int], Any]

SIDES = 16  # of the polygon inside a line's circle of apparent power; it gives up at most 1.9% of the rating


def add_flows(
    block: pyo.Block,
    network: Network,
    steps: Sequence[int],
    active: Injection,
    reactive: Injection,
    watts: float,
    connected: bool = True,
    sources: Collection[str] = (),
    part: Part | None = None,
) -> None:
    """Add `balance[bus, t]`, `line_limit[line, t]`, `line_polygon[line, side, t]` and `voltage_limit[bus, t]`.

    `active` and `reactive` give a bus's net injection, in units of `watts` W. While `connected`, the slack bus holds
    its voltage and supplies the reactive power. Otherwise no bus is held, and the buses in `sources` (or else the
    slack) supply equal shares of the reactive power. `part` restricts the model to one part of a split network.

    A voltage limit that the lines' ratings already keep has no row. `block.flow[line, t]` is a line's active power.
    """
    part = part or parts(network)[0]
    root, lines = part.buses[0], {name: network.lines[name] for name in part.lines}
    typical = _typical_resistance(network)
    unit = typical * watts / network.voltage**2
    low, held, high = (_level(network, v) for v in (network.min_voltage, network.slack_voltage, network.max_voltage))
    exposed = [bus for bus, swing in _swings(network, part).items() if swing > min(held - low, high - held)]
    floating = bool(exposed) and not connected

    block.level = pyo.Var(part.buses, steps, initialize=held / unit)
    block.flow = pyo.Expression(part.lines, steps)
    for name in ("balance", "line_limit", "line_polygon", "voltage_limit"):
        block.add_component(name, pyo.Constraint(pyo.Any))

    suppliers = [root] if connected else [bus for bus in part.buses if bus in sources] or [root]
    tree = inward(network, part) if network.type == "ac" else []
    for t in steps:
        if not floating:
            block.level[root, t].fix()
        carried = (
            _reactive_flows(network, tree, {bus: reactive(bus, t) for bus in part.buses}, suppliers) if tree else {}
        )
        surplus = {bus: active(bus, t) for bus in part.buses}
        for name, line in lines.items():
            q = carried.get(name, 0.0)
            drop = block.level[line.from_bus, t] - block.level[line.to_bus, t]
            block.flow[name, t] = p = (typical * drop - line.reactance * q) / line.resistance
            surplus[line.from_bus] = surplus[line.from_bus] - p
            surplus[line.to_bus] = surplus[line.to_bus] + p
            _limit_line(block, name, t, p, q, network.rating(name) / watts)
        for bus in part.buses:
            block.balance[bus, t] = EqualityExpression((surplus[bus], 0))  # a lone bus may have no variable
        for bus in part.buses if floating else exposed:
            block.voltage_limit[bus, t] = (low / unit, block.level[bus, t], high / unit)


def _level(network: Network, voltage: float) -> float:
    return voltage - 1 if network.type == "dc" else (voltage**2 - 1) / 2


def _typical_resistance(network: Network) -> float:
    return geometric_mean(line.resistance for line in network.lines.values() if line.closed)


def _swings(network: Network, part: Part) -> dict[str, float]:
    """How far each bus's level can lie from the first bus's, while every line keeps its rating."""

    def widest_drop(_: str, __: str, parallel: Collection[str]) -> float:
        lines = ((network.lines[name], network.rating(name)) for name in parallel)
        return min((hypot(line.resistance, line.reactance) * rating for line, rating in lines), default=inf)

    drops = nx.single_source_dijkstra_path_length(graph_of(network, part), part.buses[0], weight=widest_drop)
    return {bus: drops[bus] / network.voltage**2 for bus in part.buses}


def _reactive_flows(
    network: Network, tree: list[tuple[str, str, str]], injections: dict[str, Any], suppliers: list[str]
) -> dict[str, Any]:
    """On a tree, each line carries what the buses beyond it inject."""
    share = -sum(injections.values()) / len(suppliers)
    beyond = {bus: q + share if bus in suppliers else q for bus, q in injections.items()}
    flows = {}
    for name, near, far in tree:
        flows[name] = beyond[far] if network.lines[name].from_bus == far else -beyond[far]
        beyond[near] = beyond[near] + beyond[far]
    return flows


def _limit_line(block: pyo.Block, name: str, t: int, p: Any, q: Any, rating: float) -> None:
    """`P² + Q² ≤ rating²`: exactly where Q is known, and by an inscribed polygon where it is a decision."""
    if rating == inf:
        return
    if isinstance(q, int | float) and abs(q) <= rating:
        room = sqrt(rating**2 - q**2)
        block.line_limit[name, t] = (-room, p, room)
        return
    apothem = rating * cos(pi / SIDES)
    for side in range(SIDES // 2):
        angle = (2 * side + 1) * pi / SIDES
        block.line_polygon[name, side, t] = (-apothem, cos(angle) * p + sin(angle) * q, apothem)
