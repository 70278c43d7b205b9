"""How a network hangs together, and how it falls apart when lines open."""

from collections.abc import Collection
from dataclasses import dataclass

import networkx as nx

from stackgrid.scenarios.wires import Network


@dataclass(frozen=True)
class Part:
    """Buses that closed lines join. The slack bus comes first in its part."""

    buses: tuple[str, ...]
    lines: tuple[str, ...]


def parts(network: Network, opened: Collection[str] = ()) -> list[Part]:
    """What is left when the lines in `opened` open. The part with the slack bus comes first."""
    graph = network.graph()
    graph.remove_edges_from([edge for edge in graph.edges(keys=True) if edge[2] in opened])
    order = {bus: at for at, bus in enumerate(sorted(graph, key=lambda bus: bus != network.slack))}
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
