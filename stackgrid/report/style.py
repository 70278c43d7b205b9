"""Colours, and the pieces that figures share."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

Figure = dict[str, Any]
"""Plotly's own form: `data`, `layout`, and perhaps `frames`."""

# Okabe and Ito's colours, and three of Paul Tol's: both sets stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#f0e442",
)
INDIGO, WINE, OLIVE = "#332288", "#882255", "#999933"
INK, GREY, PALE = "#1c2733", "#7b8794", "#c5ccd3"
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED, INDIGO, OLIVE, WINE, YELLOW)
DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")
_AXIS = {
    "automargin": True,
    "gridcolor": "#edf0f3",
    "zerolinecolor": PALE,
    "linecolor": PALE,
    "title": {"standoff": 8, "font": {"size": 13}},
    "exponentformat": "power",
    "minexponent": 7,
    "separatethousands": True,
    "hoverformat": ",.6~r",
}
_SLANT = {"autotickangles": [0, -45, -90]}  # crowded labels lean to the left, where there is a margin for them
TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, -apple-system, 'Segoe UI', Roboto, Arial, sans-serif", "size": 12, "color": INK},
        "colorway": COLOURS,
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 62, "r": 22, "t": 30, "b": 44},
        # The toolbar is at the top, so the legend is at the foot, where it can take as many rows as it needs.
        "legend": {
            "orientation": "h",
            "x": 0,
            "yref": "container",
            "y": 0,
            "yanchor": "bottom",
            "traceorder": "normal",
        },
        "modebar": {"remove": ["select", "lasso", "zoomin", "zoomout"]},
        "hoverlabel": {"namelength": -1},
        "xaxis": _AXIS | {"showline": True, "showgrid": False, "ticks": "outside", "tickcolor": PALE} | _SLANT,
        "yaxis": _AXIS | {"ticklabelstandoff": 4},
    }
}


def text(name: object, most: int = 36) -> str:
    """A user's name, which Plotly will read neither as markup, nor as a template, nor as mathematics."""
    words = str(name)
    short = words if len(words) <= most else f"{words[: most // 2]}…{words[-(most // 2) :]}"
    return escape(short, quote=False).replace("%{", "&#37;{").replace("$", "&#36;")


def numbers(values: Any) -> list[Any]:
    """Values to seven digits of the largest, which clears solvers' round-off. Gaps become None."""
    array = np.asarray(values, dtype=float)
    known = np.isfinite(array)
    digits = 6 - int(np.floor(np.log10(max(np.abs(array[known]).max(initial=0), 1e-3))))
    rounded = (array.round(digits) + 0.0).astype(object)
    rounded[~known] = None
    return list(rounded.tolist())


def faded(colour: str, opacity: float) -> str:
    return f"rgba({int(colour[1:3], 16)},{int(colour[3:5], 16)},{int(colour[5:], 16)},{opacity})"


def pen(number: int, width: float = 2) -> dict[str, Any]:
    """Lines differ in dash as well as colour, so that one shows through another that it covers."""
    return {"color": COLOURS[number % len(COLOURS)], "dash": DASHES[number % len(DASHES)], "width": width}


def axis(title: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": text(title, 80)}, **more}


def colour_bar(title: str) -> dict[str, Any]:
    ticks = {key: _AXIS[key] for key in ("exponentformat", "minexponent", "separatethousands")}
    return {"title": {"text": text(title, 80), "side": "right"}, "thickness": 12, "outlinewidth": 0, **ticks}


def categories(title: str, names: Iterable[object], **more: Any) -> dict[str, Any]:
    """An axis with a name at each of 0, 1, 2 and so on. Names may repeat, or look like numbers or dates."""
    labels = [text(name) for name in names]
    return axis(title, tickvals=list(range(len(labels))), ticktext=labels, zeroline=False, **more)


def numbered(title: str, names: Sequence[object], most: int) -> dict[str, Any]:
    """An axis with a name at each of 0, 1, 2 and so on, of which at most `most` are written out."""
    labels = {str(at): text(name) for at, name in enumerate(names)}
    ticks = list(range(0, len(names), -(-len(names) // most)))
    return axis(title, tickvals=ticks, labelalias=labels, tickformat="d", hoverformat="d", zeroline=False)


def figure(data: Iterable[dict[str, Any]], x: dict[str, Any], y: dict[str, Any], **layout: Any) -> Figure:
    return {"data": list(data), "layout": {"xaxis": x, "yaxis": y, "height": 340, "hovermode": "x unified", **layout}}


def line(name: str, x: Any, y: Any, mode: str = "lines", **more: Any) -> dict[str, Any]:
    return {"type": "scatter", "name": text(name, 60), "x": numbers(x), "y": numbers(y), "mode": mode, **more}


def bars(name: str, x: Any, y: Any, colour: Any, **more: Any) -> dict[str, Any]:
    return {"type": "bar", "name": text(name), "x": numbers(x), "y": numbers(y), "marker": {"color": colour}, **more}
