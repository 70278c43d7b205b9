"""Figures of the network: its voltages against their limits, and its flows with a slider for the hour."""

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
TOLERANCE = 1e-6  # per unit, as in the run's warning
_VOLTAGE = "Voltage (p.u.)"
_EXTREMES = {"Highest": (style.ORANGE, "diamond"), "Lowest": (style.BLUE, "circle")}
Places = dict[str, tuple[float, float]]
_CLASSES = (  # the name, the highest loading, the colour and the width
    ("Loading below 50%", 0.5, style.SKY, 2.5),
    ("50 to 80%", 0.8, style.BLUE, 4),
    ("80 to 100%", 1 + 1e-6, style.ORANGE, 5.5),
    ("Overloaded", np.inf, style.RED, 7),
)


def network_panel(
    view: View, buses: pd.DataFrame, lines: pd.DataFrame, times: Sequence[str], among: int | None = None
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
    caption = "Arrows show the direction of flow, and a square is a slack bus. It opens at the step of heaviest flow."
    caption += f" The slider covers {len(shown)} of {len(times):,} steps." * (len(shown) < len(times))
    if buses.xs("voltage", axis=1, level=1).isna().all(axis=None):
        caption = "No power flow was solved. An AC power flow needs the extra stackgrid[ac]."
    table = pd.concat({"bus": buses.iloc[peak], "line": lines.iloc[peak]}, names=["element", "name", "variable"])
    units = {"voltage": "p.u.", "loading": "share of rating"}
    table = table.rename("value").reset_index().assign(time=times[peak])
    table["unit"] = [units.get(variable, view.power) for variable in table["variable"]]
    compact = len(network["lines"]) <= 8 and (len(set(xs)) <= 4 or not nx.is_forest(_graph(network)))
    least = 0 if compact else 760  # two columns of a journal
    return Panel("network", "Power flow by step", caption, drawn, wide=True, table=table, least_width=least)


def voltage_profile(view: View, buses: pd.DataFrame, times: Sequence[str]) -> Panel | None:
    """The lowest and the highest voltage of each bus over `times`, against the limits."""
    network, voltage = view.case["network"], buses.xs("voltage", axis=1, level=1)
    if voltage.isna().all(axis=None):
        return None
    graph = _graph(network)

    def breaks(order: Sequence[str]) -> list[int]:
        return [at for at in range(1, len(order)) if not graph.has_edge(order[at - 1], order[at])]

    along_feeders = [bus for bus in nx.dfs_preorder_nodes(graph) if bus in voltage]
    along_feeders += [bus for bus in voltage if bus not in graph]
    order = min(list(voltage), along_feeders, key=lambda order: len(breaks(order)))
    voltage, places, gaps = voltage[order], np.arange(len(order), dtype=float), breaks(order)
    extremes, size = {"Highest": voltage.max(), "Lowest": voltage.min()}, 6 if len(order) <= 50 else 3
    data = [
        style.line(
            name,
            np.insert(places, gaps, np.nan),
            np.insert(extremes[name].to_numpy(), gaps, np.nan),
            "lines+markers",
            line={"color": colour, "width": 1.5},
            marker={"size": size, "symbol": symbol},
        )
        for name, (colour, symbol) in _EXTREMES.items()
    ]
    low, high = network["min_voltage"], network["max_voltage"]
    ends = [-0.5, len(order) - 0.5]
    data += [style.line(name, ends, [limit] * 2, line=pen, hoverinfo="skip") for name, limit, pen in _limits(network)]
    both = np.concatenate(list(extremes.values()))
    if (outside := (both < low - TOLERANCE) | (both > high + TOLERANCE)).any():
        cross = {"color": style.RED, "symbol": "x", "size": size + 3}
        data.append(style.line("Outside limits", np.tile(places, 2)[outside], both[outside], "markers", marker=cross))
    x = style.numbered("Bus", order, 17 if max(map(len, order)) <= 2 else 12) | {"range": ends}
    step, bus = divmod(int(np.nanargmin(voltage.to_numpy())), len(order))
    caption = f"The extremes at each bus. The lowest is {voltage.iat[step, bus]:.4f} p.u., at bus {order[bus]} at "
    caption += f"{times[step]}." + " Neighbours on the axis are joined where a line connects them." * bool(gaps)
    table = pd.DataFrame({f"{name} (p.u.)": values for name, values in extremes.items()}).rename_axis("Bus")
    table = table.reset_index().assign(**{"Lower limit (p.u.)": low, "Upper limit (p.u.)": high})
    return Panel("voltage", "Voltage profile", caption, style.figure(data, x, style.axis(_VOLTAGE)), table=table)


def voltage_over_time(view: View, buses: pd.DataFrame) -> Panel | None:
    """The lowest and the highest voltage in each step, against the limits."""
    voltage = buses.xs("voltage", axis=1, level=1)
    if voltage.isna().all(axis=None):
        return None
    extremes = {"Highest": voltage.max(axis=1), "Lowest": voltage.min(axis=1)}
    data = [view.steps(name, extremes[name], {"color": colour, "width": 2}) for name, (colour, _) in _EXTREMES.items()]
    data += [view.steps(name, view.profile(limit), pen) for name, limit, pen in _limits(view.case["network"])]
    caption = "The extremes over all buses, in each step."
    return Panel("voltage over time", "Voltage over time", caption, view.over_time(data, _VOLTAGE))


def _limits(network: dict[str, Any]) -> list[tuple[str, float, dict[str, Any]]]:
    return [
        (name, network[key], {"color": style.INK, "width": 1.2, "dash": dash})
        for name, key, dash in (("Upper limit", "max_voltage", "dot"), ("Lower limit", "min_voltage", "dash"))
    ]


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
        pens += [("Open or de-energised", {"color": style.GREY, "width": 1, "dash": "dot"})]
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
        marker["line"] = {"width": 0}
        sides = _label_sides(ends) if self._small else np.full(len(ends), "top center")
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
            "colorbar": style.colour_bar(_VOLTAGE),
            "line": {"color": style.INK, "width": 1},
        }
        notes = [
            f"Bus {style.text(bus)}: "
            + ("de-energised" if np.isnan(voltage) else f"{voltage:.4f} p.u., feeds in {fed:,.4g} {self._view.power}")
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


def _label_sides(ends: np.ndarray) -> np.ndarray:
    """Where each line's label stands: above or to the right of it, unless another line is in the way there."""
    ends = ends / (np.ptp(ends, axis=(0, 1)) + 1e-9) * (2.5, 1)  # as the figure is wider than it is high
    along = ends[:, 1] - ends[:, 0]
    across, up = along.T
    shapes = [abs(up) < 0.15 * abs(across), abs(across) < 0.3 * abs(up), across * up > 0]
    kind = np.select(shapes, [0, 1, 2], 3)
    offsets = 0.2 * np.array([(0, 0.4), (1, 0), (-1, 0.4), (1, 0.4)])[kind]
    points = ends[:, :1] + np.linspace(0, 1, 11)[:, None] * along[:, None]

    def room(spots: np.ndarray) -> Any:
        distances = np.linalg.norm(spots[:, None, None] - points, axis=-1).min(axis=-1)
        return np.minimum(distances + np.eye(len(ends)), 0.3).min(axis=1)

    flipped = room(ends.mean(axis=1) - offsets) > room(ends.mean(axis=1) + offsets) + 1e-6
    usual = np.array(["top center", "middle right", "top left", "top right"])
    opposite = np.array(["bottom center", "middle left", "bottom right", "bottom left"])
    return np.asarray(np.where(flipped, opposite[kind], usual[kind]))


def _slacks(network: dict[str, Any]) -> list[str]:
    return network["slack"] if isinstance(network["slack"], list) else [network["slack"]]


def _graph(network: dict[str, Any]) -> nx.Graph:
    """The closed lines, with the slack buses as its first nodes."""
    graph = nx.empty_graph(_slacks(network))
    graph.add_edges_from((line["from"], line["to"]) for line in network["lines"].values() if line["closed"])
    return graph


def _places(network: dict[str, Any]) -> Places:
    """A small mesh is drawn by its distances. Any other network runs from its slack buses to the right, as a feeder."""
    graph, slacks = _graph(network), _slacks(network)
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
