"""A system operator and four hydrogen microgrids."""

from collections.abc import Iterator
from statistics import mode

from stackgrid.runs.reproduce.bench import Bench, followers_cost
from stackgrid.runs.reproduce.findings import Finding
from stackgrid.runs.result import Result

SOURCE = "Shams, MansourLakouraj, Liu, Javadi and Catalão, doi:10.1109/MIAS.2022.3214010"
PRICES = {"MG1": 55, "MG2": 45, "MG3": 60, "MG4": 60}
MONEY = {  # expected USD a day, at the fixed price and in the game
    "Operator's revenue": (23_596, 24_112),
    "Operator's cost": (19_966, 20_000),
    "Operator's profit": (3_630, 4_112),
    "Microgrids' cost": (24_652, 24_145),
}

SERIES = "The paper only plots its series: our wholesale prices are stand-ins, and our 730 days are synthetic."
DEARER = "At the paper's own prices, three microgrids pay more than 50, and the fourth what its diesel would cost it."


def findings(bench: Bench) -> Iterator[Finding]:
    game = bench.solve("five games, one for each scenario", "dso-hydrogen-scenarios", "iterative")
    fixed = bench.solve("the fixed price of 50", "dso-hydrogen-scenarios", "fixed")
    scenarios = game.summary["scenarios"]
    for name, price in PRICES.items():
        ours = mode(round(p, 2) for scenario in scenarios for p in scenario["followers"][name]["prices"])
        yield Finding(f"Most frequent price for {name}", "USD/MWh", price, ours, SERIES)
    for (figure, published), at_fixed, in_game in zip(MONEY.items(), _money(fixed), _money(game), strict=True):
        yield (baseline := Finding(f"{figure}, fixed price", "USD", published[0], at_fixed, SERIES))
        cause = DEARER if figure == "Microgrids' cost" else SERIES
        yield Finding(f"{figure}, game", "USD", published[1], in_game, cause, baseline)


def _money(result: Result) -> tuple[float, ...]:
    cost, profit = result.summary["leader_cost"], result.summary["leader_profit"]
    return cost + profit, cost, profit, followers_cost(result)
