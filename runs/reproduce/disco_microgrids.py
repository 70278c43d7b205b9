"""A distribution company and three microgrids."""

from collections.abc import Iterator

import numpy as np

from stackgrid.runs.reproduce.bench import Bench, energy, followers_cost
from stackgrid.runs.reproduce.findings import Finding

SOURCE = "Bahramara, Parsa Moghaddam and Haghifam (2015), doi:10.1049/iet-gtd.2015.0327"
PRICES = np.array([90, 40, 37, 37, 37, 35, 35, 41, 49, 76, 80, 85, 87, 80, 70, 65, 65, 80, 80, 85, 49, 37, 37, 37])
ENERGIES = {  # MWh a day, under central planning and in the game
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

WIND = "The paper does not list its wind, and the best price in this hour moves with our stand-in."
WIDTHS = "The wind and the widths of the scenarios are stand-ins, and they move the expected output of the generators."
TOTAL = "The paper does not define its total for the game. Ours is the sum of the microgrids' costs."


def findings(bench: Bench) -> Iterator[Finding]:
    prices = bench.solve("the game at forecast values", "disco-microgrids", "iterative").prices["MG1"].to_numpy()
    same = np.isclose(prices, PRICES, rtol=1e-4)
    if same.any():
        figure = f"Mean of the {same.sum()} equal prices"
        yield Finding(figure, "USD/MWh", PRICES[same].mean(), prices[same].mean(), WIND)
    for step in np.flatnonzero(~same):
        yield Finding(f"Price in hour {step + 1}", "USD/MWh", PRICES[step], prices[step], WIND)

    central = bench.solve("central planning over the scenarios", "disco-microgrids-stochastic", "central")
    game = bench.solve("the game over the scenarios", "disco-microgrids-stochastic", "iterative")
    for figure, (place, planned, played) in ENERGIES.items():
        yield (baseline := Finding(f"{figure}, central", "MWh", planned, energy(central, *place), WIDTHS))
        yield Finding(f"{figure}, game", "MWh", played, energy(game, *place), WIDTHS, baseline)
    yield (baseline := Finding("Total cost, central", "USD", 11_243, central.summary["total_cost"], WIDTHS))
    yield Finding("Total cost, game", "USD", 12_924.8, followers_cost(game), TOTAL, baseline)
