"""A network's connected parts, its radial order, its referred impedances and its incidence matrix."""

from collections.abc import Collection
from dataclasses import dataclass

import networkx as nx
from scipy import sparse

from stackgrid.scenarios.network import Network


@dataclass(frozen=True)
class Part:
    """Buses that closed lines join. A slack bus comes first in its part."""

    buses: tuple[str, ...]
    lines: tuple[str, ...]


def parts(network: Network, opened: Collection[str] = ()) -> list[Part]:
    """The connected parts that are left without the lines in `opened`. Those with a slack bus come first."""
    graph = network.graph()
    graph.remove_edges_from([edge for edge in graph.edges(keys=True) if edge[2] in opened])
    order = {bus: at for at, bus in enumerate(dict.fromkeys([*network.slacks, *graph]))}
    groups = [sorted(group, key=order.__getitem__) for group in nx.connected_components(graph)]
    return [
        Part(tuple(buses), tuple(name for *_, name in graph.edges(buses, keys=True)))
        for buses in sorted(groups, key=lambda buses: order[buses[0]])
    ]


def graph_of(network: Network, part: Part) -> nx.MultiGraph:
    graph = nx.MultiGraph()
    graph.add_nodes_from(part.buses)
    graph.add_edges_from((network.lines[name].from_bus, network.lines[name].to_bus, name, {}) for name in part.lines)
    return graph


def inward(network: Network, part: Part) -> list[tuple[str, str, str]]:
    """The lines of a radial part as (line, nearer bus, farther bus), from the leaves to its first bus."""
    graph = graph_of(network, part)
    return [(next(iter(graph[near][far])), near, far) for near, far in nx.bfs_edges(graph, part.buses[0])][::-1]


def held_voltage(network: Network, bus: str) -> float:
    """The voltage of the slack bus whose feeder `bus` is on, per unit."""
    slacks = network.slacks
    return slacks.get(bus) or next(slacks[part.buses[0]] for part in parts(network) if bus in part.buses)


@dataclass(frozen=True)
class Referred:
    """A part without its transformers: all is referred to the network's `voltage`, on the side of the first bus.

    Powers stay as they are. A bus's true voltage, per unit, is its `gain` times the referred one. A line's true current
    is its `turns` times the referred one, and its referred `impedance`, in Ω, is `turns²` times its own.
    """

    gain: dict[str, float]
    turns: dict[str, float]
    impedance: dict[str, complex]


def referred(network: Network, part: Part) -> Referred:
    lines, gain = {name: network.lines[name] for name in part.lines}, dict.fromkeys(part.buses, 1.0)
    for name, near, far in reversed(inward(network, part)):
        ratio = lines[name].ratio or 1.0
        gain[far] = gain[near] / ratio if lines[name].to_bus == far else gain[near] * ratio
    turns = {name: network.voltage / network.voltage_of(name) / gain[line.to_bus] for name, line in lines.items()}
    impedance = {name: complex(line.resistance, line.reactance) * turns[name] ** 2 for name, line in lines.items()}
    return Referred(gain, turns, impedance)


def incidence(network: Network, part: Part) -> sparse.csc_array:
    """A row for each line and a column for each bus, with 1 at the line's `from` end and −1 at its `to` end."""
    place, lines = {bus: at for at, bus in enumerate(part.buses)}, [network.lines[name] for name in part.lines]
    buses = sparse.eye_array(len(place), format="csr")
    start, end = [place[line.from_bus] for line in lines], [place[line.to_bus] for line in lines]
    return sparse.csc_array(buses[start] - buses[end])
