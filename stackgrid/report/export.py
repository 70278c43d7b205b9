"""A report's figures for print: each as a vector drawing at a column's width, and the numbers in it as a table.

Plotly draws only in a browser. Playwright drives the user's own Chromium or Chrome through pipes, so nothing is
downloaded and no port is opened.
"""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from plotly.colors import get_colorscale, hex_to_rgb, label_rgb, sample_colorscale
from plotly.offline import get_plotlyjs

from stackgrid.errors import InputError, StackgridError, hint, require, warn
from stackgrid.report import style
from stackgrid.report.page import named_panel, report_of
from stackgrid.report.parts import Panel
from stackgrid.report.record import RunRecord, plain
from stackgrid.report.style import Figure

FORMATS = ("svg", "pdf")
MOST_CHOICES = 20
_PIXEL = 25.4 / 72 * 8 / 12  # in mm, so that the figures' type of 12 px prints at 8 pt
_SHADES = 64
_FONT = "Arial, Helvetica, 'Liberation Sans', sans-serif"
_BOX = {"lowerfence": "Lowest", "q1": "P25", "median": "Median", "q3": "P75", "upperfence": "Highest"}
_PROGRAMS = (
    *("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome", "microsoft-edge"),
    *(f"/Applications/{name}.app/Contents/MacOS/{name}" for name in ("Google Chrome", "Chromium", "Microsoft Edge")),
    *(
        rf"%{root}%\{path}.exe"
        for path in (r"Google\Chrome\Application\chrome", r"Microsoft\Edge\Application\msedge")
        for root in ("ProgramFiles", "ProgramFiles(x86)", "LocalAppData")
    ),
)
_FLAGS = (
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"),
    *("--host-resolver-rules=MAP * ~NOTFOUND", "--disable-gpu", "--font-render-hinting=none"),
)
# The page is left holding the drawing alone, at its size in print, for the browser to print as PDF.
_DRAW = """async ([text, width, pixel]) => {
  const [figure, template] = JSON.parse(text);
  const plot = document.createElement("div");
  plot.style.width = `${width}px`;
  document.body.replaceChildren(plot);
  await drawFigure(plot, figure, template, { staticPlot: true });
  const height = Math.round(plot.layout.height);
  const source = await Plotly.toImage(plot, { format: "svg", width, height, imageDataOnly: true });
  Plotly.purge(plot);
  const svg = new DOMParser().parseFromString(source, "image/svg+xml").documentElement;
  const size = [width, height].map((length) => `${(length * pixel).toFixed(2)}mm`);
  svg.setAttribute("width", size[0]);
  svg.setAttribute("height", size[1]);
  const drawing = new XMLSerializer().serializeToString(svg);
  svg.style.display = "block";
  document.body.replaceChildren(svg);
  document.querySelector("#paper").textContent = `@page { size: ${size.join(" ")}; margin: 0 }`;
  return drawing;
}"""
_PAGE = '<!doctype html><style id="paper"></style><body style="margin: 0; overflow: hidden">'


def panels_to_print(record: RunRecord, names: Sequence[str] = ()) -> list[Panel]:
    """A panel for each figure, and for each entry of a menu. A long menu gives only its first, unless it is named."""
    every = {panel.name: panel for panel in report_of(record).panels()}
    entries = {entry.name: entry for panel in every.values() for entry in _entries(panel)} if names else {}
    found = []
    for panel in [named_panel(record, entries | every, name) for name in dict.fromkeys(names)] or every.values():
        menu = _entries(panel)
        if len(menu) > MOST_CHOICES and not names:
            warn(
                f"The figure {panel.name!r} has a menu of {len(menu):,}, and only the first is written. For another, "
                f"use --only {menu[1].name!r}; for all, --only {panel.name!r}."
            )
            menu = menu[:1]
        found += menu
    return found


def _entries(panel: Panel) -> list[Panel]:
    return [
        replace(panel, name=f"{panel.name} {choice}", title=f"{panel.title}: {choice}", figure=figure, choices={})
        for choice, figure in panel.choices.items()
    ] or [panel]


def drawings(panels: Sequence[Panel], format: str, width: float) -> list[bytes]:
    """The content of each panel's file, `width` mm wide, or wider where the panel has a `least_width`."""
    if format not in FORMATS:
        raise InputError(f"Figures cannot be written as {format!r}. {hint(format, FORMATS)}")
    if not 60 <= width <= 1000:
        raise InputError(f"A figure's width is in mm, from 60 to 1000, and cannot be {width:g}. A column is about 88.")
    driver, program = require("playwright.sync_api", "figures", "Writing figures"), find_browser()
    template = {"layout": style.TEMPLATE["layout"] | {"font": {"family": _FONT, "size": 12, "color": "black"}}}

    def draw() -> Iterator[bytes]:
        with driver.sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=program, args=_FLAGS).new_page(offline=True)
            page.set_content(_PAGE)
            page.add_script_tag(content=get_plotlyjs())
            page.add_script_tag(path=Path(__file__).parent / "templates" / "figure.js")
            for panel in panels:
                pixels = max(round(width / _PIXEL), panel.least_width)
                text = json.dumps([_for_print(panel.figure), template], allow_nan=False, default=plain)
                svg = page.evaluate(_DRAW, [text, pixels, _PIXEL])
                yield svg.encode() if format == "svg" else page.pdf(prefer_css_page_size=True, page_ranges="1")

    try:
        with ThreadPoolExecutor(1) as thread:  # Playwright refuses a thread that has an event loop, as a notebook's has
            return thread.submit(lambda: list(draw())).result()
    except driver.Error as error:
        raise StackgridError(
            f"The browser {program} could not draw the figures: {str(error).splitlines()[0]}. "
            "To use another, set STACKGRID_BROWSER to its path."
        ) from error


def find_browser() -> str:
    """The path of the program that `STACKGRID_BROWSER` names, or else of an installed Chromium, Chrome or Edge."""
    named = os.environ.get("STACKGRID_BROWSER")
    for program in [named] if named else map(os.path.expandvars, _PROGRAMS):
        if found := shutil.which(program):
            return found
    fault = f"STACKGRID_BROWSER is {named}, which is not a program" if named else "neither was found"
    raise InputError(
        f"Writing figures needs Chromium or Chrome, and {fault}. Install one, or set STACKGRID_BROWSER to its path."
    )


def _for_print(figure: Figure) -> Figure:
    """The figure without its controls, over its whole horizon, and with nothing that would be drawn as pixels."""
    layout = {key: value for key, value in figure["layout"].items() if key != "sliders"}
    layout |= {"height": layout["height"] - 60, "margin": {"l": 8, "r": 20, "t": 10, "b": 8} | layout.get("margin", {})}
    for slider in figure["layout"].get("sliders", ()):
        time = {"text": f"Time: {slider['steps'][slider['active']]['label']}", "showarrow": False}
        layout["annotations"] = [time | {"xref": "paper", "yref": "paper", "x": 0, "y": 0, "yanchor": "top"}]
        layout["margin"]["b"] = 24
    if held := next(filter(_holds_steps, figure["data"]), None):
        layout["xaxis"] = layout["xaxis"] | {"range": plain(_places(held, "x")[[0, -1]])}
    if figure["data"] and figure["data"][0].get("type") == "heatmap":
        return _as_polygons(figure["data"][0], layout)
    return {"data": [_unhatched(trace) for trace in figure["data"]], "layout": layout}


def _holds_steps(trace: Mapping[str, Any]) -> bool:
    """Whether a trace has a value for each step, with the last one repeated at the horizon's end."""
    return "x0" in trace and trace.get("line", {}).get("shape") == "hv"


def _unhatched(trace: dict[str, Any]) -> dict[str, Any]:
    """A hatched area as a pale one."""
    pale = {"fillcolor": style.faded(trace["fillpattern"]["fgcolor"], 0.25)} if "fillpattern" in trace else {}
    return {key: value for key, value in trace.items() if key != "fillpattern"} | pale


def _as_polygons(heat: dict[str, Any], layout: dict[str, Any]) -> Figure:
    """A heat map, whose columns are evenly spaced, as one filled path for all the cells of each shade."""
    values, (x, y) = np.array(heat["z"], dtype=float), (_cell_edges(_places(heat, key)) for key in "xy")
    low, high = heat.get("zmin", np.nanmin(values)), heat.get("zmax", np.nanmax(values))
    high = high if high > low else low + 1
    shades = np.ceil(_SHADES * np.clip((values - low) / (high - low), 0, 1))  # only the lowest value has shade 0
    stops = get_colorscale(scale) if isinstance(scale := heat["colorscale"], str) else scale
    stops = [[at, colour if colour.startswith("rgb") else label_rgb(hex_to_rgb(colour))] for at, colour in stops]
    across, up = np.linspace(0, 1, len(x)).round(4), ((y - y[0]) / (y[-1] - y[0])).round(4)
    shapes, reverse = [], heat.get("reversescale", False)
    for shade in np.unique(shades[np.isfinite(shades)]):
        (colour,) = sample_colorscale(stops, [abs(reverse - shade / _SHADES)])
        runs = np.argwhere(np.diff(shades == shade, axis=1, prepend=False, append=False)).reshape(-1, 4)
        path = "".join(f"M{across[a]},{up[row]}H{across[b]}V{up[row + 1]}H{across[a]}Z" for row, a, _, b in runs)
        seams = {"color": colour, "width": 0.4}
        shapes.append({"path": path, "xref": "paper", "yref": "paper", "fillcolor": colour, "line": seams})
    key = {"colorscale": stops, "reversescale": reverse, "cmin": low, "cmax": high, "colorbar": heat["colorbar"]}
    bar = {"mode": "markers", "x": x[:1], "y": y[:1], "marker": {"color": [low], "size": 0, **key}}
    axes = {name: layout[name] | {"range": edges[[0, -1]]} for name, edges in (("xaxis", x), ("yaxis", y))}
    return {"data": [bar], "layout": layout | axes | {"showlegend": False, "shapes": shapes}}


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    if centres.dtype.kind == "U":  # days
        noons = centres.astype("datetime64[s]") - np.timedelta64(12, "h")
        return np.append(noons, noons[-1] + np.timedelta64(24, "h")).astype("datetime64[m]").astype(str)
    if len(centres) == 1:
        return np.array([centres[0] - 0.5, centres[0] + 0.5])
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])


def _places(trace: Mapping[str, Any], key: str) -> np.ndarray:
    """A trace's coordinates along `x` or `y`: numbers, or times as text."""
    if key in trace:
        values = np.array(trace[key])
        return values.astype(float) if values.dtype == object else values
    count = np.shape(trace["z"])[key == "x"] if "z" in trace else len(trace["y"])
    first, offsets = trace.get(f"{key}0", 0), trace.get(f"d{key}", 1) * np.arange(count)
    if isinstance(first, str):
        times = pd.Timestamp(first) + pd.to_timedelta(offsets.round(), unit="ms")
        return np.array(times.strftime("%Y-%m-%d %H:%M:%S"), dtype=str)
    return np.asarray(first + offsets).round(9)


def table_of(panel: Panel) -> pd.DataFrame:
    """The numbers in a panel's figure: a row for each point, with its `series` and a column for each axis."""
    if panel.table is not None:
        return panel.table
    layout, parts = panel.figure["layout"], list[pd.DataFrame]()
    for trace in panel.figure["data"]:
        axes = layout["xaxis"], layout[trace.get("yaxis", "y").replace("y", "yaxis")]
        across, up = (_plain_text(axis.get("title", {}).get("text") or axis.get("type", "name")) for axis in axes)
        x = _labelled(_places(trace, "x"), axes[0])
        if trace.get("type") == "box":
            parts += [pd.DataFrame({"series": name, across: x, up: trace[key]}) for key, name in _BOX.items()]
            continue
        y = _labelled(_places(trace, "y"), axes[1])
        if trace.get("type") == "heatmap":
            cells = {across: np.tile(x, len(y)), up: np.repeat(y, len(x))}
            values = np.array(trace["z"], dtype=float).ravel()
            parts.append(pd.DataFrame(cells | {_plain_text(trace["colorbar"]["title"]["text"]): values}))
            continue
        part = pd.DataFrame(
            {"series": _plain_text(trace.get("meta", trace.get("name", panel.title))), across: x, up: y}
        )
        part = part.iloc[:-1] if _holds_steps(trace) else part
        if "stackgroup" in trace and trace.get("showlegend") is False:  # the half of an area that lies below zero
            parts[-1][up] += part[up]
        elif "x0" not in trace and pd.isna(part[[across, up]]).all().any():  # a level across an axis of names
            parts.append(part.drop_duplicates())
        else:
            parts.append(part.dropna(subset=up))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({"series": []})


def _labelled(places: np.ndarray, axis: Mapping[str, Any]) -> np.ndarray:
    """The names that an axis gives to these places, where it gives any."""
    names = {float(place): name for place, name in axis.get("labelalias", {}).items()}
    names = names or dict(zip(axis.get("tickvals", ()), axis.get("ticktext", ()), strict=False))
    if not names or places.dtype.kind == "U":
        return places
    known = pd.Series(names).sort_index()
    nearest = known.index.astype(float).get_indexer(places.astype(float), method="nearest", tolerance=0.01)
    return np.array([None if at < 0 else _plain_text(known.iloc[at]) for at in nearest], dtype=object)


def _plain_text(markup: str) -> str:
    return unescape(markup.replace("<br>", " "))
