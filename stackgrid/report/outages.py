"""The report of a replay: what an outage leaves unserved, by its start and its length."""

from typing import Any

import numpy as np
import pandas as pd

from stackgrid.errors import listing
from stackgrid.report import style
from stackgrid.report.dispatch import FOLLOWERS, colours_of
from stackgrid.report.network import network_panel, voltage_profile
from stackgrid.report.parts import MOST_ROWS, Listing, Panel, Report, Section, Tile, View, cut_short
from stackgrid.report.verdict import clock, figure, outage_verdict, percent

MOST_COVERS = 7


def section(view: View) -> Section:
    """The replay within a run's report."""
    return Section("Islanding", outage_verdict(view.summary, view.energy), [_unserved(view), _cover(view)])


def replay_report(view: View) -> Report:
    events, event = view.tables["events"], view.summary["event"]
    worst = events.loc[events["unserved_energy"].round(9).idxmax()]
    happens = ["the grid is lost"] * event["grid_lost"] + [
        f"{listing(event[key], most=4)} {verb}{'s' * (len(event[key]) == 1)}"
        for key, verb in (("opened", "open"), ("tripped", "trip"), ("dropped", "drop"))
        if event[key]
    ]
    tiles = [
        Tile("Most unserved energy", figure(worst["unserved_energy"]), view.energy),
        Tile("Shortest survival", f"{events['hours_survived'].min():g}", f"of {worst['hours']:g} h"),
    ]
    if events["min_voltage"].notna().any():
        tiles.append(Tile("Lowest voltage", f"{events['min_voltage'].min():.4f}", "p.u."))
    if events["max_loading"].notna().any():
        tiles.append(Tile("Highest loading", percent(events["max_loading"].max()), "of a rating"))
    course, network, start = _course(view, worst.name), _network(view, worst.name), clock(worst["start"])
    if len(events) > 1:
        every = Section("All start times", "", [_unserved(view), _survival(view), _cover(view)], _events(view))
        sections = [every, Section(f"The worst event, from {start}", panels=[course, *network])]
    else:
        sections = [Section(f"The event, from {start}", panels=[course, _cover(view), _unserved(view), *network])]
    tone = "good" if events["converged"].all() and worst["unserved_energy"] == 0 else "open"
    subject, warnings = f"A replay in which {listing(happens) or 'nothing fails'}", view.summary.get("warnings", ())
    return Report(subject, outage_verdict(view.summary, view.energy), tone, [], tiles, sections, warnings)


def _clock_axis(title: str, places: Any, hours: Any) -> dict[str, Any]:
    """An axis that shows an hour of the clock at each of `places`. A change of clocks may repeat one."""
    labels = {f"{place:g}": clock(hour) for place, hour in zip(places, hours, strict=True)}
    ticks = {"tickvals": style.numbers(places)[:: -(-len(labels) // 8)], "labelalias": labels}
    return style.axis(title, zeroline=False, tickformat="~g", hoverformat="~g", **ticks)


def _starts(view: View) -> dict[str, Any]:
    starts = view.tables["events"]["start"]
    return _clock_axis("Start of the event (h)", starts.index, starts)


def _unserved(view: View) -> Panel:
    table = view.tables["unserved"].pivot(index="hours", columns="event", values="unserved_energy")
    title = f"Unserved energy ({view.energy})"
    if len(table) == 1:
        steps = view.tables["steps"].query("in_event")
        demand = (steps["demand"] * steps["hours"]).groupby(steps["event"]).sum()
        data = [
            style.bars("Unserved", table.columns, table.iloc[0], style.RED),
            style.bars("Served", table.columns, demand[table.columns] - table.iloc[0], style.PALE),
        ]
        drawn = style.figure(data, _starts(view), style.axis(f"Energy ({view.energy})"), barmode="stack")
        caption = f"The demand during an event of {table.index[0]:g} h, and how much of it goes unserved."
        return Panel("unserved", "Unserved energy by start hour", caption, drawn)
    hours = style.axis("Duration (h)", showgrid=False, dtick=1 if 2 <= table.index.max() <= 12 else None)
    if table.shape[1] == 1:
        trace = style.line("Unserved", [0, *table.index], [0, *table.iloc[:, 0]], line={"color": style.RED})
        drawn = style.figure([trace], hours, style.axis(title, rangemode="nonnegative"))
        return Panel("unserved", "Unserved energy by duration", "Cumulative, from the start of the event.", drawn)
    heat = {
        "type": "heatmap",
        "x": style.numbers(table.columns),
        "y": style.numbers(table.index),
        "z": style.numbers(table),
        "zmin": 0,
        "zmax": float(table.max(axis=None)) or 1,
        "colorscale": [[0, "#eef1f4"], [1e-6, "#fee8c8"], [0.4, style.ORANGE], [0.7, style.RED], [1, "#5c1a00"]],
        "colorbar": style.colour_bar(title),
        "hovertemplate": f"%{{z:,.4~r}} {view.energy} in %{{y}} h from %{{x}}<extra></extra>",
        **({"xgap": 1, "ygap": 1} if max(table.shape) <= 100 else {}),
    }
    drawn = style.figure([heat], _starts(view), hours, hovermode="closest")
    caption = "Cumulative, from the start of the event. In grey cells, all load is served."
    return Panel("unserved", "Unserved energy by start hour and duration", caption, drawn, wide=True)


def _survival(view: View) -> Panel | None:
    table = view.tables["survival"]
    if len(table) < 2:
        return None
    trace = style.bars("Survived", table["hours"], 100 * table["share"], style.BLUE)
    drawn = style.figure([trace], style.axis("Duration (h)"), style.axis("Starts survived (%)", range=[0, 102]))
    return Panel(
        "survival",
        "Survival",
        "The share of start times for which all load is served for at least this duration.",
        drawn,
    )


def _cover(view: View) -> Panel | None:
    cover, starts = view.tables["cover"], view.tables["events"].index
    if cover.empty:
        return None
    names = cover["device"].where(cover["agent"] == view.leader["name"], "Followers")
    table = cover["energy"].groupby([cover["event"], names]).sum().unstack(fill_value=0).reindex(starts, fill_value=0)
    ranked = table.abs().sum().sort_values(ascending=False).index
    columns = [(name, table[name]) for name in ranked[:MOST_COVERS]]
    columns += [("Other devices", table[ranked[MOST_COVERS:]].sum(axis=1))] * (len(ranked) > MOST_COVERS)
    energy = style.axis(f"Change from the plan ({view.energy})")
    if len(starts) == 1:
        trace = style.bars("Energy", range(len(columns)), [column.iloc[0] for _, column in columns], style.BLUE)
        drawn = style.figure([trace], style.categories("Device", (name for name, _ in columns)), energy)
    else:
        kinds = {name: device["type"] for name, device in view.leader["devices"].items()} | {"Followers": FOLLOWERS}
        colours = colours_of(kinds.get(name, "") for name, _ in columns)
        data = [style.bars(name, starts, v, colour) for (name, v), colour in zip(columns, colours, strict=True)]
        drawn = style.figure(data, _starts(view), energy, barmode="relative", showlegend=True)
    caption = "Energy supplied during the event, less the plan. Negative values are supply that was lost."
    return Panel("cover", "Change in supply", caption, drawn)


def _course(view: View, event: int) -> Panel:
    steps = view.tables["steps"][view.tables["steps"]["event"] == event]
    edges = np.append(0, steps["hours"].cumsum()).round(4)

    def held(name: str, key: str, colour: str, **more: Any) -> dict[str, Any]:
        values = np.append(steps[key], steps[key].iloc[-1])
        return style.line(name, edges, values, line={"color": colour, "width": 2, "shape": "hv"}, **more)

    data = [
        held("Demand", "demand", style.INK),
        held("Grid import", "grid_import", style.BLUE),
        held("Unserved", "unserved", style.RED, fill="tozeroy", fillcolor=style.faded(style.RED, 0.35)),
    ]
    end = float(steps.query("in_event")["hours"].sum())
    shade = {"type": "rect", "x0": 0, "x1": end, "y0": 0, "y1": 1, "yref": "paper", "layer": "below"}
    shade |= {"fillcolor": style.faded(style.ORANGE, 0.12), "line": {"width": 0}}
    x = _clock_axis("Time (h)", edges, [*steps["hour"], steps["hour"].iloc[-1] + steps["hours"].iloc[-1]])
    drawn = style.figure(data, x, style.axis(f"Power ({view.power})"), shapes=[shade])
    caption = "The event is shaded. The figure goes on until every agent is back on its schedule."
    return Panel("course", "Demand and grid import", caption, drawn)


def _network(view: View, event: int) -> list[Panel | None]:
    if "network" not in view.case or view.tables["lines"].empty:
        return []

    steps = view.tables["steps"][view.tables["steps"]["event"] == event]
    periods = pd.MultiIndex.from_arrays([steps["hour"], steps.groupby("hour").cumcount()])

    def wide(name: str, key: str, variables: list[str]) -> pd.DataFrame:
        table = view.tables[name][view.tables[name]["event"] == event]
        table = table.assign(repeat=table.groupby(["hour", key]).cumcount())
        pivoted = table.pivot(index=["hour", "repeat"], columns=key, values=variables).swaplevel(axis=1)
        return pivoted.reindex(periods)

    buses, lines = wide("buses", "bus", ["injection", "voltage"]), wide("lines", "line", ["power", "loading"])
    times, during = [clock(hour) for hour in steps["hour"]], int(steps["in_event"].sum())
    return [voltage_profile(view, buses, times), network_panel(view, buses, lines, times, during)]


def _events(view: View) -> Listing:
    events = view.tables["events"]
    columns = {
        "unserved_energy": (f"Unserved ({view.energy})", figure),
        "hours_survived": ("Survived (h)", "{:g}".format),
        "min_voltage": ("Lowest voltage (p.u.)", "{:.4f}".format),
        "max_loading": ("Highest loading", percent),
    }
    shown = {key: column for key, column in columns.items() if events[key].notna().any()}
    rows = [
        [clock(row["start"]), *("–" if pd.isna(row[key]) else write(row[key]) for key, (_, write) in shown.items())]
        for _, row in events.head(MOST_ROWS).iterrows()
    ]
    return Listing(["Start", *(title for title, _ in shown.values())], rows, cut_short(events, "events.csv"))
