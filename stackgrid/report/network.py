"""The network, with a slider for the hour."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from stackgrid.report import style
from stackgrid.report.parts import Panel, View
from stackgrid.report.verdict import figure, percent

MOST_FRAMES, MOST_MARKS = 200, 30_000
MOST_LABELS = 16
Places = dict[str, tuple[float, float]]
_CLASSES = (  # the name, the highest loading, the colour and the width
    ("Below 50% of its rating", 0.5, style.SKY, 2.5),
    ("50 to 80%", 0.8, style.BLUE, 4),
    ("80 to 100%", 1 + 1e-6, style.ORANGE, 5.5),
    ("Overloaded", np.inf, style.RED, 7),
)


def network_panel(
    view: View, buses: pd.DataFrame, lines: pd.DataFrame, times: Sequence[str], about: str, among: int | None = None
) -> Panel:
    """`buses` and `lines` have a row for each of `times`, and columns by name and variable.

    The slider starts at the heaviest flow `among` the first so many times.
    """
    network, drawing = view.case["network"], _Drawing(view, buses, lines)
    loading, power = (lines.xs(key, axis=1, level=1).abs().max(axis=1) for key in ("loading", "power"))
    peak = int(np.argmax((loading if loading.notna().any() else power).fillna(0).to_numpy()[:among]))
    room = max(1, min(MOST_FRAMES, MOST_MARKS // len(network["lines"])))
    first = max(0, min(peak - room // 2, len(times) - room))
    shown = range(first, min(first + room, len(times)))
    at_once = {"mode": "immediate", "frame": {"duration": 0, "redraw": True}, "transition": {"duration": 0}}
    slider = {
        "active": peak - first,
        "currentvalue": {"prefix": "Time: ", "font": {"size": 14}},
        "pad": {"t": 4, "l": 20, "r": 20},
        "bordercolor": style.PALE,
        "tickcolor": style.PALE,
        "steps": [{"label": times[t], "method": "animate", "args": [[str(t)], at_once]} for t in shown],
    }
    xs, ys = zip(*drawing.places.values(), strict=True)
    layout = {"height": 480, "hovermode": "closest", "sliders": [slider], "showlegend": True}
    drawn = style.figure(drawing.traces(peak), _hidden(xs), _hidden(ys), **layout)
    drawn["frames"] = [{"name": str(t), "data": drawing.traces(t)} for t in shown]
    caption = f"{about} Arrows show where power flows, and a square is a slack bus. It opens at the heaviest flow."
    caption += f" The slider covers {len(shown)} of {len(times):,} steps." * (len(shown) < len(times))
    if buses.xs("voltage", axis=1, level=1).isna().all(axis=None):
        caption = "No power flow was solved. That of an AC network needs the extra stackgrid[ac]."
    return Panel("network", "The network, hour by hour", caption, drawn, wide=True)


def _hidden(values: Sequence[float]) -> dict[str, Any]:
    margin = 0.08 * (max(values) - min(values)) or 1
    return {"visible": False, "range": [min(values) - margin, max(values) + margin]}


class _Drawing:
    def __init__(self, view: View, buses: pd.DataFrame, lines: pd.DataFrame) -> None:
        self._view, self._network = view, view.case["network"]
        self._lines: dict[str, Any] = self._network["lines"]
        self.places = _places(self._network)

        def values(table: pd.DataFrame, key: str, names: Any) -> np.ndarray:
            return np.asarray(table.xs(key, axis=1, level=1).reindex(columns=list(names)), dtype=float)

        self._voltage, self._injection = (values(buses, key, self.places) for key in ("voltage", "injection"))
        self._power, self._loading = (values(lines, key, self._lines) for key in ("power", "loading"))
        self._kinds = np.searchsorted([highest for _, highest, *_ in _CLASSES], self._loading)  # NaN sorts last
        self._kinds[np.isnan(self._power)] = len(_CLASSES) + 1
        self._small = len(self._lines) <= MOST_LABELS

    def traces(self, t: int) -> list[dict[str, Any]]:
        pens = [(name, {"color": colour, "width": width}) for name, _, colour, width in _CLASSES]
        pens += [("No rating", {"color": style.GREY, "width": 2})]
        pens += [("Open or dead", {"color": style.GREY, "width": 1, "dash": "dot"})]
        ends = np.array([[self.places[line[end]] for end in ("from", "to")] for line in self._lines.values()], float)
        traces = []
        for kind in np.unique(self._kinds):
            chosen = ends[self._kinds[t] == kind]
            path = np.pad(chosen, ((0, int(not len(chosen))), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
            traces.append(style.line(pens[kind][0], *path.T, line=pens[kind][1], hoverinfo="skip"))
        return [*traces, self._arrows(t, ends), self._buses(t)]

    def _arrows(self, t: int, ends: np.ndarray) -> dict[str, Any]:
        """An arrow points away from the marker before it, which is hidden at the end that the power comes from."""
        power, unit = self._power[t], style.text(self._view.power)
        sources = np.where((power < 0)[:, None], ends[:, 1], ends[:, 0])
        points = np.stack([sources, ends.mean(axis=1)], axis=1).reshape(-1, 2)
        sizes, labels, notes = [], [], []
        for name, flow, loading in zip(self._lines, np.abs(power), self._loading[t], strict=True):
            amount = "" if np.isnan(flow) else f"{figure(round(flow, 4))} {unit}"
            rated = "" if np.isnan(loading) else f", {percent(loading)} of its rating"
            sizes += [0, (16 if self._small else 10) * bool(flow > 1e-6)]
            labels += ["", f"{style.text(name)}: {amount or 'open'}" * self._small]
            notes += ["", f"Line {style.text(name)}: {amount or 'no flow'}{rated}"]
        marker = {"symbol": "arrow", "angleref": "previous", "size": sizes, "color": style.INK, "opacity": 1}
        across, up = ((ends[:, 1] - ends[:, 0]) / (np.ptp(ends, axis=(0, 1)) + 1e-9) * (2.5, 1)).T
        slanted = np.where(across * up > 0, "top left", "top right")
        sides = np.select(
            [abs(up) < 0.15 * abs(across), abs(across) < 0.3 * abs(up)], ["top center", "middle right"], slanted
        )
        words = {"text": labels, "textposition": sides.repeat(2).tolist(), "hovertext": notes, "hoverinfo": "text"}
        return style.line("Lines", points[:, 0], points[:, 1], "markers+text", marker=marker, showlegend=False, **words)

    def _buses(self, t: int) -> dict[str, Any]:
        known = self._voltage[np.isfinite(self._voltage)]
        reach, labelled = np.abs(known - 1).max(initial=0.001), len(self.places) <= 150
        inside = len(self.places) <= 40 and all(len(bus) <= 2 for bus in self.places)
        marker = {
            "size": 28 if self._small else 22 if inside else 13 if labelled else 7,
            "symbol": ["square" if bus in _slacks(self._network) else "circle" for bus in self.places],
            "color": [style.PALE if value is None else value for value in style.numbers(self._voltage[t])],
            "colorscale": [[0, style.ORANGE], [0.5, "#f7f7f7"], [1, style.SKY]],
            "cmin": 1 - reach,
            "cmax": 1 + reach,
            "colorbar": {"title": {"text": "Voltage (p.u.)", "side": "right"}, "thickness": 12, "outlinewidth": 0},
            "line": {"color": style.INK, "width": 1},
        }
        notes = [
            f"Bus {style.text(bus)}: "
            + ("dead" if np.isnan(voltage) else f"{voltage:.4f} p.u., feeds in {fed:,.4g} {self._view.power}")
            for bus, voltage, fed in zip(self.places, self._voltage[t], self._injection[t], strict=True)
        ]
        labels = [f"<b>{style.text(bus, 14)}</b>" * labelled for bus in self.places]
        words = {
            "text": labels,
            "textposition": f"{'middle' if inside else 'bottom'} center",
            "hovertext": notes,
            "hoverinfo": "text",
        }
        points = np.array(list(self.places.values()))
        return style.line("Buses", points[:, 0], points[:, 1], "markers+text", marker=marker, showlegend=False, **words)


def _slacks(network: dict[str, Any]) -> list[str]:
    return network["slack"] if isinstance(network["slack"], list) else [network["slack"]]


def _places(network: dict[str, Any]) -> Places:
    """A small mesh is drawn by its distances. Any other network runs from its slack buses to the right, as a feeder."""
    graph = nx.Graph((line["from"], line["to"]) for line in network["lines"].values() if line["closed"])
    graph.add_nodes_from(slacks := _slacks(network))
    tree = nx.compose_all(nx.bfs_tree(graph, slack) for slack in slacks)
    size: dict[str, int] = {}
    for bus in reversed(list(tree)):
        size[bus] = 1 + sum(size[child] for child in tree[bus])
    places: Places = {}
    waiting, row = [(slack, 0) for slack in reversed(slacks)], 0
    while waiting:
        bus, depth = waiting.pop()
        places[bus] = depth, -row
        waiting += [(child, depth + 1) for child in sorted(tree[bus], key=size.__getitem__)]
        row += not tree[bus]
    if nx.is_forest(graph) or slacks[1:] or len(graph) > 150:
        return places
    return {bus: (x, y) for bus, (x, y) in nx.kamada_kawai_layout(graph, pos=nx.spectral_layout(graph)).items()}
