"""The report of a run of days: its totals, its patterns by day and hour, and each day in turn.

A year of quarter hours must fit in 10 MB, half of which is Plotly. So only the heat maps and the days hold every step,
to five digits, and a run of more steps than that is drawn in longer ones.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from itertools import accumulate, cycle
from math import gcd
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stackgrid.arrays import Array
from stackgrid.errors import listing
from stackgrid.report import style
from stackgrid.report.parts import Aside, Listing, Panel, Report, Section, Tile, View
from stackgrid.report.style import Figure
from stackgrid.report.verdict import figure, status

MOST_STEPS = 36_000
MOST_FOLLOWERS = 1_000

_FEW_STEPS = 750  # up to which a store is drawn step by step
_FEW_FOLLOWERS = 6
_MOST_BILLS = 13_000  # followers × months
_NOISE = 1e-9
_OPENS_A_DAY = {"meta": {"opens": "day"}}
_PRICES = {
    "price": ("Tariff", style.pen(0, 2.5)),
    "sell_price": ("Selling price", {"color": style.GREEN}),
    "wholesale_price": ("Wholesale", {"color": style.INK, "dash": "dot"}),
}
_POWERS = {"load": ("Load served", {"color": style.ORANGE}), "grid_import": ("Grid import", {"color": style.INDIGO})}
_EXCHANGE = {"exchange": ("Exchange", {"color": style.GREEN, "dash": "dash"})}


def days_verdict(summary: Mapping[str, Any]) -> str:
    """A run of days in a few sentences."""
    days, currency = summary["days"], summary["units"]["currency"]
    span = f"{len(days):,} day{'s' * (len(days) != 1)}"
    span += f" of {summary['planned_days']:,}" * (summary["status"] == "interrupted")
    if summary["total_cost"] is None:
        return f"In {span}, none has a feasible answer."
    earned = (
        ""
        if summary["leader_profit"] is None
        else f"the leader earns {figure(summary['leader_profit'])} {currency}, and "
    )
    sentences = [f"In {span}, {earned}the total cost is {figure(summary['total_cost'])} {currency}."]
    if count := summary["infeasible_days"]:
        sentences.append(f"That leaves out {count:,} day{'s' * (count > 1)} with no feasible answer.")
    if summary["outage_hours"] or summary["unserved_energy"]:
        lost = f"{figure(summary['unserved_energy'])} {summary['units']['power']}h went unserved"
        sentences.append(lost + f", with {summary['outage_hours']:g} h of outage" * bool(summary["outage_hours"]) + ".")
    for carrier, energy in _lost_carriers(summary).items():
        sentences.append(f"Of {carrier}, {figure(energy)} {summary['units']['power']}h went unserved.")
    if set(verdicts := summary["verdicts"]) != {"not_checked"}:
        counts = (f"{count:,} {verdict.replace('_', ' ')}" for verdict, count in verdicts.items())
        sentences.append(f"The days' verdicts: {listing(counts)}.")
    return " ".join(sentences)


def _lost_carriers(summary: Mapping[str, Any]) -> dict[str, float]:
    """The unserved energy of each carrier beside electricity that has some, in a run or in one of its days."""
    return {carrier: energy for carrier, energy in summary.get("unserved_carriers", {}).items() if energy > _NOISE}


def days_report(view: View) -> Report:
    summary = view.summary
    proved = set(summary["verdicts"]) == {"optimal"}
    tone = "open" if summary["status"] == "interrupted" else "good" if proved else "plain"
    head = "A run of days", days_verdict(summary), "bad" if summary["infeasible_days"] else tone
    if not summary["days"]:
        return Report(*head, [], [], [])
    run = _Days(view)
    maps = [run.heat_map("price", run.prices, view.price), run.heat_map("load", _POWERS, view.power)]
    curves = [run.duration("price", run.prices, view.price), run.duration("load", _POWERS, view.power)]
    sections = [
        Section("Money", panels=[run.daily_money(), run.monthly_money()], listing=run.months()),
        Section("Prices and load", run.about_steps(), [run.tariff(), *maps, *curves]),
        Section("Followers", panels=[run.bills()], listing=run.accounts()),
        Section("Storage", panels=[run.storage()]),
        Section("Outages and unserved energy", panels=[run.unserved()], listing=run.outages()),
        Section("Days with no feasible answer", listing=run.infeasible()),
        Section("Day by day", panels=[run.each_day()], listing=run.all_days()),
    ]
    return Report(*head, [], _tiles(view), sections, summary.get("warnings", ()))


def _tiles(view: View) -> list[Tile]:
    summary, steps = view.summary, view.tables["steps"]
    money = {"Leader's profit": summary["leader_profit"], "Total cost": summary["total_cost"]}
    tiles = [Tile(name, figure(value), view.currency) for name, value in money.items() if value is not None]
    tiles.append(Tile("Load served", figure(steps["load"].sum() * view.horizon.step_hours), view.energy))
    tiles += [Tile("Peak import", figure(steps["grid_import"].max()), view.power)] * bool(steps["grid_import"].any())
    lost = {"energy": summary["unserved_energy"], **_lost_carriers(summary)}
    return [*tiles, *(Tile(f"Unserved {name}", figure(energy), view.energy) for name, energy in lost.items())]


def _short(values: ArrayLike) -> Array:
    """Values to five digits of the largest."""
    array = np.asarray(values, dtype=float)
    largest = np.abs(array[np.isfinite(array)]).max(initial=1e-3)
    return array.round(4 - int(np.floor(np.log10(largest))))


def _figures(values: Any) -> list[str]:
    return [figure(None if pd.isna(value) else value) for value in values]


def _clock(hours: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(60 * hours), 60))


def _choosing(name: str, title: str, caption: str, choices: Mapping[str, Figure]) -> Panel | None:
    if not choices:
        return None
    return Panel(name, title, caption, next(iter(choices.values())), True, choices if len(choices) > 1 else {})


class _Days:
    """The panels and tables of a run that has at least one day."""

    def __init__(self, view: View) -> None:
        self.view, self.days, self.steps = view, view.tables["days"], view.tables["steps"]
        counts: list[int] = self.days["steps"].tolist()
        self.edges = [0, *accumulate(counts)]
        self.dated = view.horizon.start is not None
        self.labels = [str(day["date"] or f"day {day['day']}") for day in view.summary["days"]]
        self.month_names = {m: f"{pd.Timestamp(m):%b\xa0%Y}" if self.dated else m for m in self.days["month"].unique()}
        self.money = {"total_cost": "Total cost"}
        if view.summary["leader_profit"] is not None:
            self.money = {"leader_profit": "Leader's profit"} | self.money
        carriers = [key for key in self.steps if key.endswith("_price") and key not in _PRICES]
        self.prices = _PRICES | {
            key: (f"Price of {key.removesuffix('_price')}", {"color": style.RED, "dash": dash})
            for key, dash in zip(carriers, cycle(("solid", "dash", "dashdot")))
        }
        self.lost = {"unserved_energy": "Unserved"}
        self.lost |= {f"unserved_carriers.{name}": f"Unserved {name}" for name in _lost_carriers(view.summary)}

        common = gcd(*counts)
        fits = (n for n in range(1, common) if common % n == 0 and len(self.steps) <= n * MOST_STEPS)
        self.joined = next(fits, common)
        """The number of the run's steps in each that is drawn."""
        blocks = self.steps.groupby(np.arange(len(self.steps)) // self.joined)
        self.drawn = blocks.mean().assign(stored_energy=blocks["stored_energy"].last())
        self.hours = view.horizon.step_hours * self.joined
        self.views = [self._view(day, count // self.joined, self.hours) for day, count in enumerate(counts)]

    def _view(self, day: int, steps: int, hours: float) -> View:
        """One whose clock runs for `steps` of `hours` from the start of a day."""
        horizon, record = self.view.horizon, self.view.record
        start = horizon.start and horizon.start + timedelta(days=day)
        own = {"start": start, "timezone": horizon.timezone, "steps": steps, "step_hours": hours}
        return View(replace(record, case=record.case | {"horizon": own}))

    def _by_day(self, data: list[dict[str, Any]], y: dict[str, Any], **layout: Any) -> Figure:
        """A figure whose traces have a value for each day. A click on one opens that day."""
        count = len(self.labels)
        x: dict[str, Any]
        if self.dated:
            origin = {"x0": self.labels[0], "dx": 86_400_000}
            x = {"type": "date", "hoverformat": "%a %-d %b %Y"} | ({"tickformat": "%-d %b"} if count < 90 else {})
        else:
            origin, x = {"x0": 1, "dx": 1}, style.axis("Day (number)", zeroline=False)
        x |= {"dtick": origin["dx"]} if count <= 7 else {}
        return style.figure([trace | origin for trace in data], x, y, **_OPENS_A_DAY | layout)

    def _by_month(self, data: list[dict[str, Any]], title: str, **layout: Any) -> Figure:
        months = list(self.month_names.values())
        x = style.categories("", months) if len(months) <= 6 else style.numbered("", months, 12)
        return style.figure(data, x, style.axis(f"{title} ({self.view.currency})", rangemode="tozero"), **layout)

    def _known(self, series: Mapping[str, Any]) -> dict[str, Any]:
        return {key: look for key, look in series.items() if key in self.steps and self.steps[key].fillna(0).any()}

    def daily_money(self) -> Panel | None:
        if self.view.summary["total_cost"] is None:
            return None
        key, title = next(iter(self.money.items()))
        data = [_bars(title, self.days[key], style.BLUE)]
        if (missing := self.days["total_cost"].isna()).any():
            cross = {"mode": "markers", "marker": {"color": style.RED, "symbol": "x", "size": 9}, "hoverinfo": "x+name"}
            data.append({"name": "No feasible answer", "y": style.numbers(np.where(missing, 0, np.nan)), **cross})
        drawn = self._by_day(data, style.axis(f"{title} ({self.view.currency})"), bargap=0.2 * (len(missing) < 100))
        return Panel("daily money", f"{title} by day", "Click a day to open it.", drawn)

    def _monthly(self, *keys: str) -> pd.DataFrame:
        return self.days.groupby("month", sort=False)[list(keys)].sum(min_count=1)

    def monthly_money(self) -> Panel | None:
        key, title = next(iter(self.money.items()))
        if (sums := self._monthly(key)[key]).count() < 2:
            return None
        caption = "The sum of the days that have an answer. The table gives their number."
        return Panel(
            "monthly money", f"{title} by month", caption, self._by_month([_bars(title, sums, style.BLUE)], title)
        )

    def months(self) -> Listing | None:
        sums, answered = self._monthly(*self.money, "unserved_energy"), self.days.groupby("month")["total_cost"].count()
        rows = [[self.month_names[month], str(answered[month]), *_figures(row)] for month, row in sums.iterrows()]
        return Listing(["Month", "Days answered", *self._titles()], rows) if len(rows) > 1 else None

    def _titles(self) -> list[str]:
        return [*(f"{title} ({self.view.currency})" for title in self.money.values()), f"Unserved ({self.view.energy})"]

    def about_steps(self) -> str:
        words = "The tariff is the mean over all members, and the load is that of all agents together."
        words += " A day with no feasible answer shows its fallback." * bool(self.view.summary["infeasible_days"])
        return words + f" Heat maps and days show means over {self.hours:g} h; steps.csv has more." * (self.joined > 1)

    def tariff(self) -> Panel | None:
        """The prices through the whole run: step by step, or in a long run, each day's mean."""
        if not (known := self._known(self.prices)):
            return None
        title = f"Price ({self.view.price})"
        if len(self.steps) <= _FEW_STEPS:
            whole = self._view(0, len(self.steps), self.view.horizon.step_hours)
            data = [whole.steps(name, self.steps[key], line | {"width": 1.6}) for key, (name, line) in known.items()]
            drawn = whole.over_time(data, title)
            drawn["layout"]["xaxis"] = {k: v for k, v in whole.time_axis.items() if k != "range"}
            return Panel("tariff", "Prices over time", "In each step.", drawn, wide=True)
        means = self.steps.groupby("day")[list(known)].mean()
        data = [
            {"name": name, "y": style.numbers(_short(means[key])), "mode": "lines", "line": line | {"width": 1.6}}
            for key, (name, line) in known.items()
        ]
        drawn = self._by_day(data, style.axis(title), showlegend=True)
        return Panel("tariff", "Prices over time", "Each day's mean. Click a day to open it.", drawn, wide=True)

    def heat_map(self, name: str, series: Mapping[str, Any], unit: str) -> Panel | None:
        """Rows go by the local clock, so a day of 23 hours has a gap, and one of 25 has two steps in some rows."""
        clock = np.concatenate([view.horizon.clock() for view in self.views])
        cells = self.drawn.groupby([(clock / self.hours + 1e-6).astype(int), self.drawn["day"].to_numpy()])
        choices, clipped = {}, False
        for key, (title, _) in self._known(series).items():
            grid = cells[key].mean().unstack()
            grid = _short(grid.reindex(range(grid.index.max() + 1)))
            trace = {"type": "heatmap", "z": style.numbers(grid), "y0": self.hours / 2, "dy": self.hours}
            trace |= {"colorscale": "Viridis", "hoverongaps": False, "colorbar": style.colour_bar(f"{title} ({unit})")}
            trace["hovertemplate"] = f"%{{x}}, %{{y}}: %{{z}} {style.text(unit)}<extra></extra>"
            least, low, high, most = np.nanpercentile(grid, [0, 1, 99, 100])
            if most - least > 2 * (high - low) > 0:
                trace, clipped = trace | {"zmin": low, "zmax": high}, True
            choices[title] = self._by_day([trace], self._hour_axis(len(grid)), hovermode="closest")
        caption = "Click a day to open it."
        if self.days["steps"].nunique() > 1:
            caption += " The hour that the clocks skip is blank, and the one that they repeat is the mean of both."
        caption += " Where spikes would wash out the rest, colours stop at the 1st and 99th percentiles." * clipped
        title = next(iter(choices)) if len(choices) == 1 else name.capitalize()
        return _choosing(f"{name} map", f"{title} by day and hour", caption, choices)

    def _hour_axis(self, rows: int) -> dict[str, Any]:
        ticks = self.hours * np.arange(
            0, rows + 1, next(n for n in range(1, rows + 1) if rows % n == 0 and rows <= 8 * n)
        )
        starts = {f"{(row + 0.5) * self.hours:.4f}": _clock(row * self.hours) for row in range(rows)}
        labels = {"tickvals": ticks, "ticktext": list(map(_clock, ticks)), "hoverformat": ".4f", "labelalias": starts}
        return style.axis("Time of day", range=[0, rows * self.hours], showgrid=False, zeroline=False, **labels)

    def duration(self, name: str, series: Mapping[str, Any], unit: str) -> Panel | None:
        data, hours = [], self.view.horizon.step_hours
        for key, (title, line) in self._known(series).items():
            ranked = np.sort(self.steps[key].dropna())[::-1]
            ranks = np.arange(len(ranked))
            shown = np.unique(np.r_[ranks[:60], ranks[:: len(ranks) // 500 + 1], ranks[-60:]])  # the steep ends in full
            x, y = hours * np.r_[shown, len(ranks)], np.r_[ranked[shown], ranked[-1]]
            data.append(style.line(title, x, y, line=line | {"shape": "hv"}))
        drawn = style.figure(
            data, style.axis("Duration (h)"), style.axis(f"{name.capitalize()} ({unit})"), showlegend=True
        )
        caption = "The number of hours at or above each level."
        return Panel(f"{name} duration", f"{name.capitalize()} duration curve", caption, drawn) if data else None

    def bills(self) -> Panel | None:
        if (table := self.view.tables["bills"]).empty:
            return None
        key, title = ("bill", "Bill") if "leader_profit" in self.money else ("own_cost", "Own cost")
        amounts = table.pivot(index="month", columns="follower", values=key)
        amounts = amounts.reindex(index=list(self.month_names), columns=table["follower"].unique())
        caption, count = "Per member. Negative amounts are income.", amounts.shape[1]
        if count <= _FEW_FOLLOWERS:
            data = [_bars(name, amounts[name], colour) for name, colour in zip(amounts, style.COLOURS, strict=False)]
            choices = {"": self._by_month(data, title, showlegend=True)}
        else:
            parts = np.nanpercentile(amounts.dropna(how="all"), [0, 25, 50, 75, 100], axis=1)
            box = dict(zip(("lowerfence", "q1", "median", "q3", "upperfence"), map(style.numbers, parts), strict=True))
            box["x"] = np.flatnonzero(amounts.notna().any(axis=1)).tolist()
            whole = self._by_month([{"type": "box", "name": title, **box}], title, hovermode="closest")
            choices = {f"All {count:,} followers": whole}
            for name in amounts.columns[: min(MOST_FOLLOWERS, _MOST_BILLS // len(amounts))]:
                choices[name] = whole | {"data": [{"type": "bar", "y": style.numbers(_short(amounts[name]))}]}
            caption += " A box spans the middle half of the followers, and its whiskers all of them."
        return _choosing("bills", f"Each follower's {title.lower()} by month", caption, choices)

    def accounts(self) -> Listing | None:
        view, table = self.view, self.view.tables["followers"]
        titles = {"bought": f"Bought ({view.energy})", "sold": f"Sold ({view.energy})"}
        money = {"bill": "Bill", "cost": "Cost"} if "leader_profit" in self.money else {"own_cost": "Own cost"}
        titles |= {key: f"{title} ({view.currency})" for key, title in money.items()}
        shown = table[list(titles)].head(MOST_FOLLOWERS).round(7)
        rows = [[str(name), *_figures(row)] for name, *row in shown.itertuples()]
        caption = "Sums for one member. bills.csv has each month."
        caption += f" followers.csv has {len(table) - len(rows):,} more followers." * (len(table) > len(rows))
        return Listing(["Follower", *titles.values()], rows, caption) if rows else None

    def storage(self) -> Panel | None:
        view, stores = self.view, self.view.tables["storage"]
        agents = {view.leader["name"]: view.leader, **view.followers}
        devices = {f"{owner}.{name}": d for owner, agent in agents.items() for name, d in agent["devices"].items()}
        in_use_first = sorted(stores, key=lambda name: np.ptp(stores[name].to_numpy()) < _NOISE)
        levels = {name: (stores[name], devices.get(name, {}).get("max_energy")) for name in in_use_first}
        if len(levels) > 1 and self.steps["stored_energy"].any():
            levels = {"All stores of electricity": (self.steps["stored_energy"], 0)} | levels
        whole = self._view(0, len(self.steps), view.horizon.step_hours) if len(self.steps) <= _FEW_STEPS else None
        choices = {}
        for name, (held, capacity) in levels.items():
            title = "Level (the device's own unit)" if capacity is None else f"Stored energy ({view.energy})"
            if whole:
                start = view.summary["days"][0]["storage"].get(name, {}).get("start")
                drawn = whole.over_time(
                    [whole.levels(name, np.r_[np.nan if start is None else start, held], {})], title
                )
                drawn["layout"]["xaxis"] = {k: v for k, v in whole.time_axis.items() if k != "range"}
            else:
                by_day = held.groupby(self.steps["day"].to_numpy())
                edge = {"mode": "lines", "line": {"width": 0, "color": style.SKY, "shape": "hvh"}}
                shade = {"fill": "tonexty", "fillcolor": style.faded(style.SKY, 0.4)}
                data = [
                    {"name": "Lowest", "y": style.numbers(_short(by_day.min())), **edge},
                    {"name": "Highest", "y": style.numbers(_short(by_day.max())), **edge, **shade},
                    {"name": "At midnight", "y": style.numbers(_short(by_day.last())), "line": style.pen(0, 1.5)},
                ]
                drawn = self._by_day(data, style.axis(title))
            drawn["layout"]["showlegend"] = False
            if np.any(capacity):
                drawn["layout"]["yaxis"]["range"] = [0, 1.02 * max(np.max(capacity), held.max())]
            choices[name] = drawn
        caption = "At the end of each step." if whole else "The line is each day's end, and the band its range."
        stored = len(view.summary["days"][0]["storage"])
        caption += f" The first {stores.shape[1]} of {stored:,} stores are offered." * (stored > stores.shape[1])
        title = "State of charge" + f" of {next(iter(choices), '')}" * (len(choices) == 1)
        return _choosing("storage", title, caption, choices)

    def unserved(self) -> Panel | None:
        if not (self.days[list(self.lost)].to_numpy() > _NOISE).any():
            return None
        colours = cycle((style.RED, style.ORANGE, style.INDIGO))
        data = [_bars(title, self.days[key], next(colours)) for key, title in self.lost.items()]
        drawn = self._by_day(data, style.axis(f"Unserved ({self.view.energy})"), height=240, bargap=0.1)
        return Panel("unserved", "Unserved energy by day", "Click a day to open it.", drawn, wide=True)

    def outages(self) -> Listing | None:
        steps, length = self.steps.reset_index(drop=True), self.view.horizon.step_hours
        during = steps["outage_hours"] > 0
        begins = during & (steps["outage_hours"].shift(fill_value=0) < length - 1e-6)
        rows = []
        for _, outage in steps[during].groupby(begins.cumsum()[during]):
            day = int(outage["day"].iloc[0]) - 1
            horizon = self._view(day, self.edges[day + 1] - self.edges[day], length).horizon
            start, sums = horizon.label(outage.index[0] - self.edges[day]), outage.sum()
            rows.append([self.labels[day], start, f"{sums['outage_hours']:g}", *_figures(sums[list(self.lost)])])
        rest = steps["unserved_energy"][~during].sum()
        caption = f"Another {figure(rest)} {self.view.energy} went unserved with the grid in place." * bool(
            rest > _NOISE
        )
        header = ["Day", "Start", "Hours", *(f"{title} ({self.view.energy})" for title in self.lost.values())]
        return Listing(header, rows, caption, words=2, opens="day") if rows else None

    def infeasible(self) -> Listing | None:
        days = zip(self.labels, self.view.summary["days"], strict=True)
        failed = {label: day for label, day in days if day["total_cost"] is None}
        rows = [[label, day.get("reason") or status(day)] for label, day in failed.items()]
        caption = "The sums of money leave them out. Open one for the fallback on which it was run."
        return Listing(["Day", "Reason"], rows, caption, words=2, opens="day") if rows else None

    def all_days(self) -> Listing:
        checked = bool(set(self.view.summary["verdicts"]) - {"not_checked"})
        rows = [
            [label, status(day), *[day["verification"]["verdict"].replace("_", " ")] * checked]
            + [figure(day[key]) for key in (*self.money, "unserved_energy")]
            for label, day in zip(self.labels, self.view.summary["days"], strict=True)
        ]
        return Listing(["Day", "Status", *["Verdict"] * checked, *self._titles()], rows, words=2 + checked, opens="day")

    def each_day(self) -> Panel:
        prices, powers = self._known(self.prices), self._known(_POWERS | _EXCHANGE)
        stores = bool(self.steps["stored_energy"].any())
        choices = {label: self._day(day, prices, powers, stores) for day, label in enumerate(self.labels)}
        days = zip(self.labels, self.view.summary["days"], strict=True)
        caption = "For a day's full report, with every device and follower, run: stackgrid report FOLDER/days/DAY"
        asides = {label: self._aside(day) for label, day in days}
        return Panel("day", "One day", caption, choices[self.labels[0]], True, choices, asides)

    def _day(self, day: int, prices: Mapping[str, Any], powers: Mapping[str, Any], stores: bool) -> Figure:
        """Prices, powers and stored energy, one above the other."""
        view, first = self.views[day], self.edges[day] // self.joined
        steps = self.drawn.iloc[first : first + view.horizon.steps]
        lost = steps["unserved_energy"] / self.view.horizon.step_hours
        rows = {
            f"Price ({view.price})": [view.steps(n, _short(steps[key]), line) for key, (n, line) in prices.items()],
            f"Power ({view.power})": [view.steps(n, _short(steps[key]), line) for key, (n, line) in powers.items()],
        }
        if lost.max() > _NOISE:
            rows[f"Power ({view.power})"].append(view.steps("Unserved", lost, {"color": style.RED}, fill="tozeroy"))
        if stores:
            held = np.r_[self.drawn["stored_energy"].iloc[first - 1] if first else np.nan, steps["stored_energy"]]
            rows[f"Stored ({view.energy})"] = [
                view.levels("Stored", _short(held), {"color": style.SKY}, showlegend=False)
            ]
        rows = {title: traces for title, traces in rows.items() if traces} or {f"Power ({view.power})": []}
        drawn = view.over_time([], "", height=130 + 140 * len(rows), hoversubplots="axis")
        for number, (title, traces) in enumerate(reversed(rows.items())):
            suffix, span = str(number + 1) * bool(number), [number / len(rows), (number + 0.88) / len(rows)]
            drawn["layout"][f"yaxis{suffix}"] = style.axis(title, domain=np.round(span, 3))
            drawn["data"][:0] = [trace | {"yaxis": f"y{suffix}"} for trace in traces]
            drawn["layout"][f"yaxis{suffix}"] |= {} if title.startswith("Price") else {"rangemode": "tozero"}
        islanded = np.flatnonzero(np.diff(np.r_[0, steps["outage_hours"] > 0, 0])).reshape(-1, 2) * self.hours
        shade = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "layer": "below", "line": {"width": 0}}
        shade["fillcolor"] = style.faded(style.RED, 0.1)
        drawn["layout"]["shapes"] = [shade | {"x0": start, "x1": end} for start, end in islanded]
        return drawn

    def _aside(self, day: Mapping[str, Any]) -> Aside:
        files = ["summary.json", "steps.csv"]
        if day["total_cost"] is None:
            text = f"No feasible answer. {day.get('reason') or ''} Fallback: {day['fallback']['rule']}"
        else:
            text = " ".join(f"{title}: {self.view.money(day[key])}." for key, title in self.money.items())
            files += ["prices.csv"] * ("leader_profit" in self.money) + ["dispatch.csv"]
        if day["outage_hours"]:
            text += f" The grid is lost for {day['outage_hours']:g} h (shaded)."
        if day["unserved_energy"] > _NOISE:
            text += f" Unserved: {figure(day['unserved_energy'])} {self.view.energy}."
        for carrier, energy in _lost_carriers(day).items():
            text += f" Unserved {carrier}: {figure(energy)} {self.view.energy}."
        return Aside(text, {file: f"days/{day['date'] or day['day']}/{file}" for file in files})


def _bars(name: str, values: ArrayLike, colour: str) -> dict[str, Any]:
    return {"type": "bar", "name": style.text(name), "y": style.numbers(values), "marker": {"color": colour}}
