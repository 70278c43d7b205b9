"""A DC microgrid with hydrogen and an islanding reserve: the printed figures, and ours."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from stackgrid.agents.portfolio import add_device
from stackgrid.optim.program import Compiled
from stackgrid.optim.scaling import solve_checked
from stackgrid.report.published import Chart, by_choice
from stackgrid.runs.island import island
from stackgrid.runs.published.findings import Finding, StudyRunner, energy, followers_cost
from stackgrid.runs.result import Result
from stackgrid.scenarios.device import Window

SOURCE = "The thesis chapter on DC microgrid operation with hybrid storage, islanding constraints and demand response"


@dataclass(frozen=True)
class Variant:
    """How we run one of the chapter's variants, and the variant of ours that stands for its game."""

    method: str
    set: Mapping[str, Any] = field(default_factory=dict)
    baseline: str | None = "game"
    time_limit: float | None = None


NO_RESERVE = {"leader.islanding_reserve": False}
VARIANTS = {
    "game": Variant("iterative", baseline=None),
    "direct control": Variant("direct", time_limit=20.0),  # its best answer comes early, and the proof very late
    "wholesale price": Variant("fixed"),
    "no reserve": Variant("iterative", NO_RESERVE),
    "no hydrogen": Variant("iterative", NO_RESERVE | {"leader.devices.hydrogen.enabled": False}, "no reserve"),
    "no battery": Variant("iterative", {"leader.devices.battery.enabled": False}),
    "no demand response": Variant("fixed", {"followers.*.strategy": "inflexible"}),
}
PUBLISHED = {  # USD a day
    "Profit": {
        "game": 138.55,
        "direct control": 143.37,
        "wholesale price": 135.73,
        "no reserve": 141.57,
        "no hydrogen": 2.45,
        "no battery": 137.39,
        "no demand response": 135.54,
    },
    "Homes' cost": {
        "game": 17.30,
        "direct control": 24.39,
        "wholesale price": 15.64,
        "no hydrogen": 16.10,
        "no battery": 17.12,
        "no demand response": 21.11,
    },
    "All consumers' cost": {"game": 209.65, "direct control": 217.67, "wholesale price": 206.01},
}
MEASURES: dict[str, Callable[[Result], float]] = {
    "Profit": lambda result: result.summary["leader_profit"],
    "Homes' cost": lambda result: followers_cost(result, "home"),
    "All consumers' cost": followers_cost,
}
CURTAILED = 36  # % of the renewable output, without hydrogen
SHED = 12.48 + 37.17  # kW at the two load buses, on islanding at 05:00 without the reserve
RESERVE_SOURCES = ("turbine", "battery", "hydrogen")

SERIES = "The chapter only plots its series, so ours are stand-ins, and our fuel cell has losses where its has none."
CALIBRATED = "Wind and load are calibrated to the chapter's results. Prices, homes and other series remain stand-ins."
HYDROGEN = "The reserve is off here and in our baseline, because the first stand-ins need hydrogen to hold it."
HOMES = "The homes' cost follows which hours the leader makes dear, and that turns on the stand-in series."
LINE_LOSSES = "The reserve is planned without line losses, which reserve_margin covers."


def study(runner: StudyRunner) -> Iterator[Finding | Chart]:
    """Every variant against the game: on series that are calibrated to the chapter, and on the first stand-ins."""
    calibrated = _solve_variants(runner, "dc-microgrid-calibrated", ", calibrated")
    first = _solve_variants(runner, "dc-microgrid", "")
    drawn = runner.solve("the mean of 20,000 draws", "dc-microgrid-uncertain", VARIANTS["game"].method)

    runner.announce("islanding from every hour")
    plans = {
        f"{name}, {label}": results[label]
        for name, results in (("Calibrated", calibrated), ("First stand-ins", first))
        for label in ("game", "no reserve")
    }
    deployed = {label: deployed_reserve(plan) for label, plan in plans.items()}

    yield from _findings(first, "", SERIES)
    yield from _shed(deployed, "First stand-ins", "", SERIES)
    yield Finding("Profit, game on drawn days", "USD", PUBLISHED["Profit"]["game"], MEASURES["Profit"](drawn), SERIES)
    yield from _findings(calibrated, ", calibrated", CALIBRATED)
    yield from _shed(deployed, "Calibrated", ", calibrated", CALIBRATED)
    yield from _market_charts({"Calibrated": calibrated, "First stand-ins": first})
    yield from _reserve_charts(plans, deployed)


def _solve_variants(runner: StudyRunner, case: str, suffix: str) -> dict[str, Result]:
    return {
        label: runner.solve(label + suffix, case, variant.method, variant.set, variant.time_limit)
        for label, variant in VARIANTS.items()
    }


def _findings(results: Mapping[str, Result], suffix: str, series: str) -> Iterator[Finding]:
    for figure, published in PUBLISHED.items():
        ours = {label: MEASURES[figure](result) for label, result in results.items()}
        for label, theirs in published.items():
            baseline = None
            if base := VARIANTS[label].baseline:
                name = f"{figure}, game{suffix}" + f" (ours with {base})" * (base != "game")
                baseline = Finding(name, "USD", published["game"], ours[base], series)
            cause = HOMES if figure == "Homes' cost" and base else HYDROGEN if label == "no hydrogen" else series
            yield Finding(f"{figure}, {label}{suffix}", "USD", theirs, ours[label], cause, baseline)
    without = results["no hydrogen"]
    curtailed, used = (
        sum(energy(without, without.case.leader.name, device, variable) for device in ("wind", "solar"))
        for variable in ("curtailed", "injection")
    )
    yield Finding(f"Curtailed, no hydrogen{suffix}", "%", CURTAILED, 100 * curtailed / (curtailed + used), series)


def _shed(deployed: Mapping[str, pd.DataFrame], name: str, suffix: str, series: str) -> Iterator[Finding]:
    without, with_reserve = (deployed[f"{name}, {label}"]["Load shed"].iloc[5] for label in ("no reserve", "game"))
    yield (baseline := Finding(f"Shed at 05:00, no reserve{suffix}", "kW", SHED, without, series))
    cause = LINE_LOSSES if with_reserve > 1e-6 else "At that hour, ours sheds nothing even without the reserve."
    yield Finding(f"Shed at 05:00, with reserve{suffix}", "kW", 0, with_reserve, cause, baseline)


def available_reserve(plan: Result) -> pd.DataFrame:
    """The power that each source could add to its plan through each hour, from its planned state. Lines are ignored.

    The devices are built as for the islanding reserve, so a unit that is off gives nothing, and a store what it holds.
    """
    horizon, planned, model = plan.case.horizon, plan.outcome.dispatch, pyo.ConcreteModel()
    model.source = pyo.Block(RESERVE_SOURCES, steps := range(horizon.steps))
    for (name, t), block in model.source.items():
        device = plan.case.leader.devices[name]
        entry = device.entry(planned[name], t, horizon)
        window = Window(horizon, [t], horizon.step_hours, leader=True, emergency=True, entry=entry, reserve=True)
        add_device(block, device, window)
        for held in device.held:
            variable = getattr(block, held)[t]
            variable.fix(round(planned[name][held][t]) if variable.is_binary() else planned[name][held][t])
    model.power = pyo.Objective(expr=sum(b.injection[t] for (_, t), b in model.source.items()), sense=pyo.maximize)
    compiled = Compiled(model)
    compiled.load(solve_checked(compiled.program).values)
    most = {name: [pyo.value(model.source[name, t].injection[t]) for t in steps] for name in RESERVE_SOURCES}
    return pd.DataFrame({name: most[name] - planned[name]["injection"] for name in RESERVE_SOURCES})


def deployed_reserve(plan: Result) -> pd.DataFrame:
    """The mean power that each source adds to its plan in an hour of islanding from each step, and the load shed."""
    replay = island(plan)
    cover, events = replay.cover, replay.events
    cover = cover[cover["device"] != "converter"]  # the link to the grid, whose loss the others cover
    source = cover["device"].where(cover["device"].isin(RESERVE_SOURCES), "Others")
    added = cover["energy"].groupby([cover["event"], source]).sum().unstack()
    table = added.reindex(index=events.index, columns=[*RESERVE_SOURCES, "Others"]).fillna(0)
    return table.assign(**{"Load shed": events["unserved_energy"]})


def _reserve_charts(plans: Mapping[str, Result], deployed: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
    def beside_import(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        bought = {label: plan.outcome.dispatch["converter"]["injection"] for label, plan in plans.items()}
        return by_choice({label: table.assign(**{"Planned import": bought[label]}) for label, table in tables.items()})

    available = beside_import({label: available_reserve(plan) for label, plan in plans.items()})
    caption = "What each source could add for an hour, were the grid lost. Together they must replace the import."
    yield Chart("reserve-available", "Reserve available", caption, "Power (kW)", available, "areas", ["Planned import"])
    caption = (
        "What each source does add in an hour of islanding from that time, on the true power flow. An island may also "
        "stop the electrolyser, which the reserve keeps at its minimum."
    )
    table = beside_import(deployed)
    yield Chart("reserve-deployed", "Reserve deployed", caption, "Power (kW)", table, "areas", ["Planned import"])


def _market_charts(cases: Mapping[str, Mapping[str, Result]]) -> Iterator[Chart]:
    prices = {
        name: pd.DataFrame(
            {"Bus 4": results["game"].prices["base4"], "Bus 5": results["game"].prices["base5"]}
            | {"Wholesale": results["wholesale price"].prices["base4"]}
        )
        for name, results in cases.items()
    }
    yield Chart("prices", "Prices in the game", "Each load bus has its own.", "Price (USD/kWh)", by_choice(prices))
    shown = "game", "wholesale price", "no demand response"
    homes = {
        name: pd.DataFrame({label: results[label].exchange.filter(like="home").sum(axis=1) for label in shown})
        for name, results in cases.items()
    }
    yield Chart("homes", "The homes' load", "The sum of all eight.", "Power (kW)", by_choice(homes))
    for name, figure in (("profit", "Profit"), ("homes-cost", "Homes' cost")):
        ours = {case: {k: MEASURES[figure](results[k]) for k in PUBLISHED[figure]} for case, results in cases.items()}
        table = pd.DataFrame({"The chapter": PUBLISHED[figure], **ours}).rename_axis("Variant")
        yield Chart(name, f"{figure} by variant", "For one day.", f"{figure} (USD)", table, "bars")
