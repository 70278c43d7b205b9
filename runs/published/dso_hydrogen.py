"""A system operator and four hydrogen microgrids: the printed figures, and ours."""

from collections.abc import Iterator, Mapping
from statistics import mode

import pandas as pd

from stackgrid.report.published import Chart, by_choice
from stackgrid.runs.published.findings import Finding, StudyRunner, followers_cost
from stackgrid.runs.result import Result

SOURCE = "Shams, MansourLakouraj, Liu, Javadi and Catalão, doi:10.1109/MIAS.2022.3214010"

PRICES = {"MG1": 55, "MG2": 45, "MG3": 60, "MG4": 60}  # USD/MWh, in nearly every hour
MONEY = {  # expected USD a day, at the fixed price and in the game
    "Operator's revenue": (23_596, 24_112),
    "Operator's cost": (19_966, 20_000),
    "Operator's profit": (3_630, 4_112),
    "Microgrids' cost": (24_652, 24_145),
}
FULL_TANK = 100  # kg, which the tanks of its figure 8 reach

SERIES = "The paper only plots its series: our wholesale prices are stand-ins, and our 730 days are synthetic."
DEARER = "At the paper's own prices, three microgrids pay more than 50, and the fourth what its diesel would cost it."
LOSSES = (
    "With losses no hydrogen plant runs: a round trip returns 47% × 68% = 32% of the power, so it pays only where one "
    "price is over three times another. The paper's round trip loses nothing."
)


def study(runner: StudyRunner) -> Iterator[Finding | Chart]:
    """Five weighted games against a fixed price of 50: with losses of conversion, and without them, as printed."""
    printed = runner.solve("five games, as printed", "dso-hydrogen-printed", "iterative")
    printed_fixed = runner.solve("the fixed price of 50, as printed", "dso-hydrogen-printed", "fixed")
    game = runner.solve("five games, one for each scenario", "dso-hydrogen-scenarios", "iterative")
    fixed = runner.solve("the fixed price of 50", "dso-hydrogen-scenarios", "fixed")

    for name, price in PRICES.items():
        ours = mode(round(posted, 2) for day in game.scenarios for posted in day.prices[name])
        yield Finding(f"Most frequent price for {name}", "USD/MWh", price, ours, SERIES)
    yield from _money_findings(fixed, game, "")
    yield Finding("Fullest tank", "kg", FULL_TANK, _fullest_tank(game), LOSSES)
    yield from _money_findings(printed_fixed, printed, ", as printed")
    yield Finding("Fullest tank, as printed", "kg", FULL_TANK, _fullest_tank(printed), SERIES)
    yield from _charts({"as printed": printed, "with losses": game})


def _money_findings(fixed: Result, game: Result, variant: str) -> Iterator[Finding]:
    for (figure, published), at_fixed, in_game in zip(MONEY.items(), _money(fixed), _money(game), strict=True):
        yield (baseline := Finding(f"{figure}, fixed price{variant}", "USD", published[0], at_fixed, SERIES))
        cause = DEARER if figure == "Microgrids' cost" else SERIES
        yield Finding(f"{figure}, game{variant}", "USD", published[1], in_game, cause, baseline)


def _money(result: Result) -> tuple[float, ...]:
    """Our figures, in the order of `MONEY`."""
    cost, profit = result.summary["leader_cost"], result.summary["leader_profit"]
    return cost + profit, cost, profit, followers_cost(result)


def _tanks(day: Result) -> pd.DataFrame:
    return pd.DataFrame({name: day.dispatch[name, "hydrogen", "mass"] for name in PRICES})


def _fullest_tank(game: Result) -> float:
    return max(float(_tanks(day).max(axis=None)) for day in game.scenarios)


def _charts(games: Mapping[str, Result]) -> Iterator[Chart]:
    days = {
        f"Scenario {number}, {variant}": day
        for variant, game in games.items()
        for number, day in enumerate(game.scenarios, 1)
    }
    prices = by_choice({label: day.prices for label, day in days.items()})
    yield Chart("prices", "Prices", "The operator's price for each microgrid.", "Price (USD/MWh)", prices)
    tanks = by_choice({label: _tanks(day) for label, day in days.items()})
    caption = f"At the end of each hour. {LOSSES}"
    yield Chart("tanks", "Hydrogen in the tanks", caption, "Hydrogen (kg)", tanks)
    series = {
        f"Scenario {number} ({day.probability:.0%})": pd.DataFrame(day.summary["series"])
        for number, day in enumerate(games["with losses"].scenarios, 1)
    }
    table = by_choice(series).swaplevel(axis=1).rename_axis(columns=["choice", "series"])
    caption = "The centres that k-means finds among 730 synthetic days, with their probabilities."
    yield Chart("scenarios", "The five scenarios", caption, "Share of the rating", table)
