"""The lossless linear model of a network, as Pyomo constraints.

Each bus has a level `u`: `v − 1` on a DC network and `(v² − 1)/2` on an AC feeder, with `v` per unit. Along a line,

    u[from] − u[to] = (R·P + X·Q) / V²

which is Ohm's law for DC and the linearised DistFlow equation for AC. Behind a transformer, `v`, `R` and `X` are the
referred ones. The variables are the levels, and `P` only on a line with too little resistance to tell it from them.
Levels are counted in what one unit of power drops along a typical line, so that coefficients are near 1 in kW and MW.
"""

from collections.abc import Callable, Collection, Sequence
from math import cos, inf, pi, sin, sqrt
from statistics import geometric_mean
from typing import Any

import networkx as nx
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression
from scipy import sparse
from scipy.sparse.linalg import splu

from stackgrid.arrays import Array
from stackgrid.network.topology import Part, Referred, graph_of, held_voltage, incidence, inward, parts, referred
from stackgrid.scenarios.network import Limit, Margins, Network

Injection = Callable[[str, int], Any]

SIDES = 16  # of the polygon inside a line's circle of apparent power; it gives up at most 1.9% of the rating
LOW_RESISTANCE = 1e-3  # as a share of the typical one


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
    margins: Margins | None = None,
) -> None:
    """Add `balance[bus, t]`, `line_limit[line, t]`, `line_polygon[line, side, t]` and `voltage_limit[bus, t]`.

    `active` and `reactive` give a bus's net injection, in units of `watts` W. While `connected`, a slack bus holds
    its voltage and supplies the reactive power. Otherwise no bus is held, and the buses in `sources` (or else the
    slack) supply equal shares of the reactive power. `part` restricts the model to one part of a split network, and
    `margins` tighten its limits.

    A voltage limit that the lines' ratings already keep has no row. `block.flow[line, t]` is a line's active power. On
    a line without resistance it is a variable, and `voltage_drop[line, t]` ties the levels of the two ends.
    """
    pieces = [part] if part else parts(network)
    typical = _typical_resistance(network)
    unit = typical * watts / network.voltage**2
    block.level = pyo.Var([bus for piece in pieces for bus in piece.buses], steps)
    block.flow = pyo.Expression([name for piece in pieces for name in piece.lines], steps)
    block.through = pyo.Var(pyo.Any, dense=False)
    for name in ("balance", "voltage_drop", "line_limit", "line_polygon", "voltage_limit"):
        block.add_component(name, pyo.Constraint(pyo.Any))

    def margin(limit: Limit, name: str, t: int) -> float:
        by_step = (margins or {}).get(limit, {}).get(name)
        return by_step[t] if by_step else 0.0

    def band(bus: str, gain: float, t: int) -> tuple[float, float]:
        high = network.max_voltage - margin("max_voltage", bus, t)
        low = min(network.min_voltage + margin("min_voltage", bus, t), high)
        return _level(network, low / gain), _level(network, high / gain)

    for piece in pieces:
        root, equivalent = piece.buses[0], referred(network, piece)
        held = _level(network, held_voltage(network, root))
        bands = {bus: {t: band(bus, gain, t) for t in steps} for bus, gain in equivalent.gain.items()}
        exposed = [
            bus
            for bus, drop in _largest_drops(network, piece, equivalent).items()
            if any(drop > min(held - low, high - held) for low, high in bands[bus].values())
        ]
        floating = bool(exposed) and not connected
        suppliers = [root] if connected else [bus for bus in piece.buses if bus in sources] or [root]
        tree = inward(network, piece) if network.type == "ac" else []
        for t in steps:
            for bus in piece.buses:
                block.level[bus, t].value = held / unit
            if not floating:
                block.level[root, t].fix()
            carried = (
                _reactive_flows(network, tree, {bus: reactive(bus, t) for bus in piece.buses}, suppliers)
                if tree
                else {}
            )
            surplus = {bus: active(bus, t) for bus in piece.buses}
            for name, impedance in equivalent.impedance.items():
                line, q = network.lines[name], carried.get(name, 0.0)
                drop = block.level[line.from_bus, t] - block.level[line.to_bus, t]
                if impedance.real > LOW_RESISTANCE * typical:
                    p = (typical * drop - impedance.imag * q) / impedance.real
                else:
                    p = block.through[name, t]
                    block.voltage_drop[name, t] = drop == (impedance.real * p + impedance.imag * q) / typical
                block.flow[name, t] = p
                surplus[line.from_bus] = surplus[line.from_bus] - p
                surplus[line.to_bus] = surplus[line.to_bus] + p
                _limit_line(block, name, t, p, q, (1 - margin("max_current", name, t)) * network.rating(name) / watts)
            for bus in piece.buses:
                block.balance[bus, t] = EqualityExpression((surplus[bus], 0))  # a lone bus may have no variable
            for bus in piece.buses if floating else exposed:
                low, high = bands[bus][t]
                block.voltage_limit[bus, t] = (low / unit, block.level[bus, t], high / unit)


def linear_flow(network: Network, part: Part, active: Array, reactive: Array) -> tuple[Array, Array]:
    """What the model makes of a connected part: each bus's voltage, and each line's loading, per unit.

    The injections, in W and var, have a row for each bus and a column for each step. The results have the same form.
    """
    equivalent, ends = referred(network, part), incidence(network, part)[:, 1:]
    impedance = np.array(list(equivalent.impedance.values()), dtype=complex)
    levels = np.full(active.shape, _level(network, held_voltage(network, part.buses[0])))
    p, q = np.zeros((2, len(impedance), active.shape[1]))
    if part.lines:
        equations = splu(
            sparse.block_array([[sparse.diags_array(-impedance.real), ends], [ends.T, None]], format="csc")
        )
        if network.type == "ac":
            q = equations.solve(np.vstack([q, reactive[1:]]))[: len(q)]
        p, rise = np.split(equations.solve(np.vstack([impedance.imag[:, None] * q, active[1:]])), [len(p)])
        levels[1:] += rise / network.voltage**2
    voltage = 1 + levels if network.type == "dc" else np.sqrt(np.maximum(1 + 2 * levels, 0))
    ratings = np.array([network.rating(name) for name in part.lines])
    return np.array(list(equivalent.gain.values()))[:, None] * voltage, np.hypot(p, q) / ratings[:, None]


def _level(network: Network, voltage: float) -> float:
    return voltage - 1 if network.type == "dc" else (voltage**2 - 1) / 2


def _typical_resistance(network: Network) -> float:
    """In Ω at the network's voltage. Switches are left out, and reactance stands in where no line has resistance."""
    closed = {name: line for name, line in network.lines.items() if line.closed}
    for key in ("resistance", "reactance"):
        ohms = [abs(getattr(line, key)) * (network.voltage / network.voltage_of(n)) ** 2 for n, line in closed.items()]
        if largest := max(ohms, default=0):
            return geometric_mean(value for value in ohms if value > 1e-6 * largest)
    return 1.0


def _largest_drops(network: Network, part: Part, equivalent: Referred) -> dict[str, float]:
    """The most by which each bus's level can differ from the first bus's, while every line keeps its rating."""

    def widest_drop(_: str, __: str, parallel: Collection[str]) -> float:
        ohms = {name: abs(equivalent.impedance[name]) for name in parallel}
        return min(size * network.rating(name) if size else 0 for name, size in ohms.items())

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
