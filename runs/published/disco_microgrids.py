"""A distribution company and three microgrids: the printed figures, and ours."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stackgrid.errors import listing
from stackgrid.report.published import Chart, by_choice
from stackgrid.runs.published.findings import Finding, StudyRunner, energy, followers_cost
from stackgrid.runs.result import Result

SOURCE = "Bahramara, Parsa Moghaddam and Haghifam (2015), doi:10.1049/iet-gtd.2015.0327"

PRICES = [90, 40, 37, 37, 37, 35, 35, 41, 49, 76, 80, 85, 87, 80, 70, 65, 65, 80, 80, 85, 49, 37, 37, 37]  # USD/MWh
ENERGIES = {  # the place in our dispatch, and the paper's MWh a day under central planning and in the game
    "Generation of MG1": (("MG1", "dg", "injection"), 70.29, 73.29),
    "Generation of MG2": (("MG2", "dg", "injection"), 73.16, 74.41),
    "Generation of MG3": (("MG3", "dg", "injection"), 123.11, 123.11),
    "Load cut in MG1": (("MG1", "demand", "cut"), 0.322, 1.073),
    "Load cut in MG2": (("MG2", "demand", "cut"), 0.391, 0.978),
    "Load cut in MG3": (("MG3", "demand", "cut"), 0.491, 1.479),
    "Battery charge": (("MG1", "battery", "charge"), 2.68, 3.079),
    "Battery discharge": (("MG1", "battery", "discharge"), 2.425, 2.77),
    "Bought wholesale": (("Disco", "market", "injection"), 28.86, 22.32),
}
CENTRAL_COST, GAME_COST = 11_243, 12_924.8  # USD

WIDTHS = "The wind and the widths of the scenarios are stand-ins, and they move the expected output of the generators."
TOTAL = "The paper does not define its total for the game. Ours is the microgrids' costs plus the wholesale purchases."


def study(runner: StudyRunner) -> Iterator[Finding | Chart]:
    """The game against central planning, over the microgrids' private scenarios, and its prices at forecast values."""
    game = runner.solve("the game over the scenarios", "disco-microgrids-stochastic", "iterative")
    central = runner.solve("central planning over the scenarios", "disco-microgrids-stochastic", "central")
    yield from _prices(runner.solve("the game at forecast values", "disco-microgrids", "iterative"))

    for figure, (place, planned, played) in ENERGIES.items():
        yield (baseline := Finding(f"{figure}, central", "MWh", planned, energy(central, *place), WIDTHS))
        yield Finding(f"{figure}, game", "MWh", played, energy(game, *place), WIDTHS, baseline)
    yield (baseline := Finding("Total cost, central", "USD", CENTRAL_COST, central.summary["total_cost"], WIDTHS))
    total = followers_cost(game) + game.summary["leader_cost"]
    yield Finding("Total cost, game", "USD", GAME_COST, total, TOTAL, baseline)

    results = {"The game": game, "Central planning": central}
    bought = pd.DataFrame({name: result.dispatch["Disco", "market", "injection"] for name, result in results.items()})
    yield Chart("purchases", "Bought wholesale", "The company's expected purchases.", "Power (MW)", bought)
    exchange = by_choice({name: result.exchange for name, result in results.items()})
    yield Chart("exchange", "The microgrids' exchange", "Below zero, a microgrid sells.", "Power (MW)", exchange)


def _prices(game: Result) -> Iterator[Finding | Chart]:
    wholesale = dict(game.case.leader.devices["market"])["price"]
    prices = pd.DataFrame({"Ours": game.prices["MG1"], "Published": PRICES, "Wholesale": wholesale})
    same = np.isclose(prices["Ours"], PRICES, rtol=1e-4)
    others = (f"{prices['Ours'].iloc[t]:.4g} for {PRICES[t]} in hour {t + 1}" for t in np.flatnonzero(~same))
    cause = f"We post {listing(others)}. The paper does not list its wind, and the best price moves with our stand-in."
    yield Finding("Hours at the published price", "h", len(PRICES), same.sum(), cause)
    yield Chart("prices", "The company's price", "At forecast values.", "Price (USD/MWh)", prices)
