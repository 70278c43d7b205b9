"""What an event leaves of the system: parts of the network, joined into areas by the converters that still run."""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx

from stackgrid.network.topology import Part, parts
from stackgrid.runs.replay.event import Event
from stackgrid.runs.replay.messages import Bids
from stackgrid.runs.replay.wiring import Wiring
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.device import converters_of, traits_of


@dataclass(frozen=True)
class Area:
    """It balances alone. The grid holds the first bus of each part in `held`; an island has none."""

    parts: tuple[Part, ...]
    held: frozenset[Part]
    buses: frozenset[str]


class Areas:
    def __init__(self, case: Case) -> None:
        self._case, self._wired = case, set(case.network.buses if case.network else ())
        self._areas: dict[object, list[Area]] = {}
        self._wirings: dict[tuple[Part, frozenset[str]], Wiring] = {}

    def during(self, event: Event | None) -> list[Area]:
        key = event and (event.grid_lost, event.opened, event.tripped)
        if key not in self._areas:
            self._areas[key] = self._split(event)
        return self._areas[key]

    def wirings(self, area: Area, parties: Sequence[Bids]) -> list[Wiring]:
        """In a part without the grid, reactive power comes from the operator's sources, or else from the followers'."""
        own, others = set[str](), set[str]()
        for party in parties:
            for bid in party.bids.values():
                if bid.kind not in ("grid", "load", "reduction") and (bid.spans or bid.wish):
                    (others if party.meter else own).update([party.bus, *([bid.far_end.bus] if bid.far_end else [])])
        wirings = []
        for part in area.parts:
            suppliers = own.intersection(part.buses) or others.intersection(part.buses) or part.buses[:1]
            key = part, frozenset(() if part in area.held else suppliers)
            if key not in self._wirings:
                network = self._case.network if part.buses[0] in self._wired else None
                self._wirings[key] = Wiring(network, part, self._case.units.watts, key[1])
            wirings.append(self._wirings[key])
        return wirings

    def _split(self, event: Event | None) -> list[Area]:
        case, network, tripped = self._case, self._case.network, event.tripped if event else ()
        running = {name: d for name, d in case.leader.devices.items() if (case.leader.name, name) not in tripped}
        pieces = parts(network, event.opened if event else ()) if network else []
        pieces += [Part((bus,), ()) for bus in case.buses if bus not in self._wired]
        links = {case.bus_of(device) for device in running.values() if traits_of(device).lost_with_grid}
        held = set()
        for at, part in enumerate(pieces):
            linked = [bus for bus in part.buses if event is None or (bus in links and not event.grid_lost)]
            if linked and not (network and part.buses[0] in network.slacks):
                pieces[at] = Part((linked[0], *(bus for bus in part.buses if bus != linked[0])), part.lines)
            held |= {pieces[at]} if linked else set()

        place = {bus: at for at, part in enumerate(pieces) for bus in part.buses}
        graph = nx.empty_graph(len(pieces))
        graph.add_edges_from((place[c.bus or case.main_bus], place[c.to_bus]) for c in converters_of(running).values())
        groups = [tuple(pieces[at] for at in sorted(group)) for group in nx.connected_components(graph)]
        return [
            Area(group, frozenset(held.intersection(group)), frozenset(bus for part in group for bus in part.buses))
            for group in groups
        ]
