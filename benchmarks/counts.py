"""Whether K times the followers, and K times the leader, earn K times the profit, for K from 1 to a million.

The games are small and synthetic. Each has a leader with a battery and a committed unit. For a quick trial: --seeds 10
"""

import argparse
import sys
from collections.abc import Collection
from typing import Any

import numpy as np

from benchmarks.games import Tables
from stackgrid.errors import StackgridError
from stackgrid.runs.loading import load_case
from stackgrid.runs.methods import solve
from stackgrid.runs.result import Result
from stackgrid.runs.settings import Observer, Settings

FEATURES = ("binaries", "network", "scenarios", "hydrogen")
FACTORS = (1, 1_000, 100_000, 1_000_000)
TOLERANCE = 1e-5  # of the money that changes hands


def sized_game(seed: int, features: Collection[str] = ("binaries",), factor: int = 1, unit: float = 1) -> Tables:
    """A feasible game with `factor` times the followers and the leader, and with `unit` of its units in a MW."""
    rng, size = np.random.default_rng(seed), factor * unit
    steps = int(rng.integers(2, 5))

    def draw(low: float, high: float, scale: float, count: int | None = None) -> Any:
        return (np.round(rng.uniform(low, high, count), 1) * scale).tolist()

    def battery(energy: float) -> Tables:
        ends = dict.fromkeys(("initial_energy", "final_energy", "max_charge", "max_discharge"), energy / 2)
        return {"type": "battery", "max_energy": energy, "charge_efficiency": 0.9, "discharge_efficiency": 0.9, **ends}

    def follower() -> Tables:
        load = {"type": "load", "power": draw(0.2, 4, unit, steps)}
        devices = {"load": load | {"curtail_share": 0.4, "curtail_cost": draw(20, 90, 1 / unit)}}
        if rng.random() < 0.6:
            devices["battery"] = battery(draw(0.5, 2, unit))
        if rng.random() < 0.4:
            devices["unit"] = {"type": "generator", "max_power": draw(0.5, 2, unit), "cost": draw(10, 70, 1 / unit)}
        if "scenarios" in features:
            devices["load"]["error"] = {"distribution": "normal", "sigma": 0.1, "intervals": 3}
        place = {"bus": int(rng.integers(2, 4))} if "network" in features else {}
        limit = float(rng.choice([0, 1, 20])) * unit
        return {"count": int(rng.integers(1, 4)) * factor, "max_export": limit, "devices": devices, **place}

    followers = {f"f{number}": follower() for number in range(rng.integers(1, 3))}
    grid = {"type": "grid", "price": draw(-25, 80, 1 / unit, steps), "max_export": 100 * size}
    devices = {
        "grid": grid | {"max_import": float(rng.choice([4, 200])) * size},
        "peaker": {"type": "generator", "max_power": 50 * size, "cost": 200 / unit},
    }
    if "binaries" in features:
        rating = draw(2, 6, size)
        devices["battery"] = battery(draw(1, 4, size))
        devices["unit"] = {"type": "generator", "commitment": True, "min_power": rating / 2, "max_power": rating}
        devices["unit"] |= {"cost": draw(20, 60, 1 / unit), "no_load_cost": draw(0, 20, factor)}
    if "hydrogen" in features:
        devices["hydrogen"] = {
            "type": "hydrogen",
            "heating_value": 0.033 * unit,
            "demand": draw(1, 10, factor),
            "price": 3,
            "electrolyser": {"max_power": 2 * size, "efficiency": 0.7},
            "fuel_cell": {"min_power": size / 4, "max_power": size, "efficiency": 0.5, "commitment": True},
            "tank": {"max_mass": 100 * factor, "initial_mass": 50 * factor, "final_mass": 50 * factor},
        }
    tariff = {"scope": str(rng.choice(["uniform", "follower"])), "min": 0, "max": draw(5, 100, 1 / unit)}
    if rng.random() < 0.3:
        tariff["mean"] = tariff["max"] / 2
    game: Tables = {
        "units": {"power": "kW" if unit == 1000 else "MW"},
        "horizon": {"steps": steps, "step_hours": float(rng.choice([0.5, 1, 2]))},
        "leader": {"tariff": tariff, "devices": devices},
        "followers": followers,
    }
    if "network" in features:
        lines = {
            f"L{a}{b}": {"from": a, "to": b, "resistance": draw(0.2, 1, 1 / factor), "max_current": 1500 * factor}
            for a, b in ((1, 2), (2, 3), (1, 3))
        }
        game["network"] = {"type": "dc", "voltage": 20_000, "slack": 1, "min_voltage": 0.97, "lines": lines}
        devices["local"] = {"type": "generator", "bus": 3, "max_power": 50 * size, "cost": 300 / unit}
    return game


def play(game: Tables, method: str = "exact") -> Result:
    return solve(load_case(game), Settings(method, verify=False), Observer())


def figure(result: Result) -> tuple[float, float]:
    """The optimum that the method proved (a profit, or else the total cost), and the tolerance to compare it with."""
    summary, outcome = result.summary, result.outcome
    if summary["status"] != "optimal":
        raise StackgridError(f"The status is {summary['status']}. {outcome.reason}")
    check = result.verification
    if summary["method"] == "exact" and not (check.verdict == "optimal" and check.proven):
        raise StackgridError(f"The verdict is {check.verdict}. {check.reason}")
    value = summary["total_cost"] if outcome.leader_profit is None else outcome.leader_profit
    return value, TOLERANCE * (abs(value) + abs(summary["leader_cost"]) + 1e-3)


def main(seeds: int, method: str, features: list[str]) -> int:
    wrong = set()
    for seed in range(seeds):
        base = None
        for factor in FACTORS:
            try:
                value, tolerance = figure(play(sized_game(seed, features, factor), method))
                base = value / factor if base is None else base
                fault = f"{value / factor:g} per K, against {base:g}." if abs(value - factor * base) > tolerance else ""
            except StackgridError as error:
                fault = str(error)
            if fault:
                wrong.add(seed)
                print(f"Seed {seed}, K = {factor:,}: {fault}")
    print(f"{seeds - len(wrong)} of {seeds} games scale with K by the method {method}, for K in {FACTORS}.")
    return int(bool(wrong))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--method", choices=("exact", "central", "fixed", "direct"), default="exact")
    parser.add_argument("--features", nargs="*", choices=FEATURES, default=["binaries"])
    sys.exit(main(**vars(parser.parse_args())))
